"""Finds Newton's step under each kind of penalty, and damps it after one has failed.

Zero under L1, and a bound, are kinks of the objective. There a step moves a working set of
coefficients with fixed signs, as an active-set method does, and keeps each between two kinks. See
"Newton's method" in `docs/derivations.md`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from noisyvr_jax._arrays import expand, inverse_root
from noisyvr_jax.exact.curvature import overstatement
from noisyvr_jax.problems.params import is_coef
from noisyvr_jax.problems.penalties import Projection, Regulariser
from noisyvr_jax.solver.convergence import move_bounds
from noisyvr_jax.solver.criteria import Tolerances
from noisyvr_jax.solver.line_search import Displacement, Iterate, Proposal
from noisyvr_jax.solver.model import Model, NewtonStep, without_shift
from noisyvr_jax.solver.passes import Passes
from noisyvr_jax.solver.vectors import dot, stack

_FIRST_DAMPING, _RAISED_DAMPING = 1e-3, 1e-5  # After a failed step, damping exceeds the second.
# Under L1, an undamped solve on text can take thousands of products. It is put off until steps gain
# under this share of the goal, by when the slopes alone have mostly shown convergence.
_STALLED = 1e-4
_MAX_KINK_ROUNDS = 6  # Solves for one step on a working set.
_MAX_ROUNDS, _MAX_FACES, _MAX_HALVINGS = 30, 10, 21  # For one step under a user's penalty.


class StepFinder:
    """Proposes each step, and adapts the damping and the L1 stage from one to the next.

    Attributes:
        damping: μ. Under L1 or bounds the Hessian is H + μ·diag H.
        row_damping: ν. Where the loss has linear parts, each row has at least ν times the curvature
            of a parabola that falls to the row's floor.
        weight: The largest L1 weight of the present stage.
        effort: As in `Model`.
        secants: Under a `FixedSample`, what `observe` adds to the Hessian's diagonal, or None.
    """

    def __init__(self, passes: Passes, regulariser: Regulariser, start: np.ndarray | None) -> None:
        self._passes, self._regulariser = passes, regulariser
        # Far less than any curvature that the dtype resolves, but enough to keep steps finite.
        self._least_damping = passes.eps**1.5
        self.damping = self.row_damping = _FIRST_DAMPING
        self.weight, self.effort = np.inf if regulariser.has_l1 else 0.0, 0
        self.secants: np.ndarray | None = None
        self._learns_secants = False
        # A start with few non-zeros needs no damping, which would cost a path a step in three.
        if start is not None and 0 < np.count_nonzero(start[:-1]) <= _most_entering(passes, start):
            self.damping = self._least_damping

    def propose(self, here: Iterate, tols: Tolerances) -> Proposal:
        passes, regulariser = self._passes, self._regulariser
        weight, damping, secants = self.weight, self.damping, self.secants
        if secants is not None:
            sums = here.evaluation.columns._replace(noise=here.evaluation.columns.noise + secants)
            here = here._replace(evaluation=here.evaluation._replace(columns=sums))
        if regulariser.has_kinks:
            model, solved, slopes = self._on_working_set(here, tols)
        else:
            hessian = passes.hessian(here.point, here.evaluation, regulariser.l2, self.row_damping)
            model = Model(passes, regulariser, hessian, here.gradient, tols, self.effort)
            is_smooth, slopes = regulariser.is_smooth, None
            solved = model.minimise() if is_smooth else _minimise_by_prox(model, here.point)
        move = self._path(here.point, solved.step, slopes)

        factor = overstatement(passes.problem, here.evaluation.columns, here.point[:-1])
        gap: float = np.float64(factor) * solved.gain + solved.remainder
        in_use = max(damping * regulariser.has_kinks, self.row_damping * passes.loss.linear_parts)
        if in_use > 2 * self._least_damping or secants is not None:
            gap = np.inf

        # Damping falls, and at the end vanishes, since a damped model understates what is left.
        lowered = damping / 10 if solved.gain > _STALLED * tols.accepted else 0
        raised = 10 * max(damping, _RAISED_DAMPING)
        self.damping = np.clip(raised if solved.cut_short else lowered, self._least_damping, 1)
        lowered = self.row_damping / 10 if solved.gain > tols.accepted else 0
        self.row_damping = max(lowered, self._least_damping)
        self.effort = model.effort
        self.secants = None if secants is None else secants / 2
        self._learns_secants = passes.is_sampled and solved.gain > tols.accepted / 4
        lowers_l1, undamps = self.weight < weight, regulariser.has_kinks and self.damping < damping
        return Proposal(solved.step, solved.gain, solved.longest, move, gap, lowers_l1, undamps)

    def observe(self, here: Iterate, trial: Iterate) -> None:
        """Takes in a point that the line search has tried.

        A sample's loss rises steeply where a step turns a copy of a long row the wrong way, which
        no Hessian foresees. The secant shows the columns in which that happened. On raw word
        counts, remembering them halves the passes and the products.
        """
        if not self._learns_secants:
            self.secants = None
            return
        step, sums = (trial.point - here.point)[:-1], here.evaluation.columns
        change = (trial.gradient - here.gradient)[:-1]
        rows = [x.reshape(len(x), -1) for x in (change, step)]
        secants = np.einsum("jk,jk->j", *rows) / np.einsum("jk,jk->j", rows[1], rows[1])
        secants = expand(np.nan_to_num(secants, posinf=0), step.ndim)
        known = sums.squares + sums.noise + self._regulariser.l2_for(step)
        self.secants = np.maximum(secants - 2 * known, 0 if self.secants is None else self.secants)

    def after_short_step(self, length: float) -> None:
        """Raises the damping, or where the loss has linear parts the `row_damping`."""
        name = "row_damping" if self._passes.loss.linear_parts else "damping"
        setattr(self, name, min(max(getattr(self, name), _RAISED_DAMPING) / max(length, 1e-2), 1))

    def _on_working_set(
        self, here: Iterate, tols: Tolerances
    ) -> tuple[Model, NewtonStep, np.ndarray]:
        passes, regulariser = self._passes, self._regulariser
        signs, slopes = self._choose_working_set(here.point[:-1], here.gradient[:-1])
        wanted = signs[:-1].reshape(len(signs) - 1, -1).any(axis=1)
        at = here.evaluation
        hessian = passes.hessian(here.point, at, regulariser.l2, self.row_damping, wanted)
        columns = hessian.rows.columns
        point, signs, slopes = map(columns.take, (here.point, signs, slopes))
        gradient = (columns.take(here.gradient) + slopes) * ((signs != 0) | ~is_coef(point))
        own = regulariser.on(columns.kept)
        max_moves = move_bounds(own, point[:-1], tols)
        model = Model(passes, own, hessian, gradient, tols, self.effort, self.damping, max_moves)
        solved = _minimise_on_working_set(model, point, signs)
        remainder = np.inf if self.weight > regulariser.l1.max() else solved.remainder
        step = without_shift(passes, regulariser, columns.put(solved.step))
        return model, solved._replace(step=step, remainder=remainder), columns.put(slopes)

    def _choose_working_set(
        self, coef: np.ndarray, slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Takes the coefficients off a kink, and up to half as many again by their KKT violations.

        It also lowers `weight`, at least by half, towards the problem's. Each stage then starts
        near its own optimum, with few signs to settle.

        Returns:
            The sign that each coefficient of the set has or is to take, and 0 for all others; and
            the slopes of this stage's penalty with those signs. Both are stacked.
        """
        regulariser = self._regulariser
        l1, top, zeros = regulariser.l1_for(coef), np.max(regulariser.l1), coef == 0
        held = regulariser.at_kink(coef)
        # The stage at which each zero would enter. One that only a bound holds always would.
        sizes = abs(regulariser.projected_gradient(coef, slopes))
        sizes = np.where(l1 > 0, sizes * (top / l1), sizes + top * (sizes > 0))
        waiting = sizes[zeros & held & (sizes > top)]
        most = max(int(np.count_nonzero(coef)) // 2, _most_entering(self._passes, coef))
        threshold = np.partition(waiting, -1 - most)[-1 - most] if len(waiting) > most else 0
        self.weight = max(min(min(self.weight, sizes.max()) / 2, threshold), top) if top > 0 else 0
        staged = l1 * (self.weight / top if top > 0 else 1)
        downhill = -regulariser._replace(l1=staged).min_norm_subgradient(coef, slopes)
        moves = ~held | ((downhill != 0) & (~zeros | (sizes >= threshold)))
        signs = moves * np.where(np.where(zeros, downhill, coef) < 0, -1.0, 1.0)
        return stack(signs), stack(staged * signs)

    def _path(
        self, point: np.ndarray, step: np.ndarray, slopes: np.ndarray | None
    ) -> Callable[[float], Displacement]:
        """The curve for the line search. `slopes` are L1's on a working set, or None."""
        regulariser, rates = self._regulariser, self._passes.tilt_rates
        if regulariser.custom is not None:
            rise = _penalty_rise(regulariser, point, step)
            return functools.partial(_straight, step, rise)
        if rates is None:
            return functools.partial(_straight, step, 0 if slopes is None else dot(slopes, step))
        slopes = np.zeros_like(step) if slopes is None else slopes
        lower, upper = regulariser.kinks_around(np.sign(slopes[:-1]))
        end = (point + step)[:-1]  # What ends on a kink goes there straight.
        rates = expand(rates, step.ndim) * ((end > lower) & (end < upper))
        least = stack(lower - point[:-1], np.full(step.shape[1:], -np.inf))
        return functools.partial(_curved, step, slopes, stack(rates), least)


def _straight(step: np.ndarray, rise: float, length: float) -> Displacement:
    return Displacement(length * step, step, length * rise, rise)


def _curved(
    step: np.ndarray, slopes: np.ndarray, rates: np.ndarray, least: np.ndarray, length: float
) -> Displacement:
    """A move that is straight in exp(rate·θ), until that has halved. It stays above `least`.

    Under a log link and Poisson noise, the scores are linear in those. On a straight line, the
    score of a long row would curve away from the model, and allow only tiny steps.
    """
    straight = length * step
    near = np.maximum(rates * straight, -0.5)
    change = np.maximum(straight + np.where(rates > 0, (np.log1p(near) - near) / rates, 0), least)
    moves = (change > least) | (rates == 0) | (length == 0)
    tangent = np.where(near > -0.5, step / (1 + near), step) * moves
    return Displacement(change, tangent, dot(slopes, change), dot(slopes, tangent))


def _most_entering(passes: Passes, coef: np.ndarray) -> int:
    """So many coefficients can enter at once: far fewer columns than rows are near independent."""
    return max(4, passes.num_rows // 16) * coef[0].size


def _minimise_on_working_set(model: Model, point: np.ndarray, signs: np.ndarray) -> NewtonStep:
    """Solves on the working set, puts what would cross a kink on it, and solves again.

    The model's gradient includes the penalty's, with the `signs` fixed.
    """
    lower, upper = model.regulariser.kinks_around(signs[:-1])
    endless = np.full(signs.shape[1:], np.inf)
    kinks = (stack(lower, -endless), stack(upper, endless))
    beyond = 1 + 4 * model.hessian.eps
    step, gain, remainder = np.zeros_like(point), 0.0, np.inf
    downhill, free = -model.gradient, model.free & ((signs != 0) | ~model.is_coef)
    for _ in range(_MAX_KINK_ROUNDS):
        at, solved = point + step, model.solve(downhill, free, gain)
        kink, crossing = _next_kinks(kinks, at, solved.step)
        crosses = (first := crossing.min()) < 1
        length, move, more = 1.0, solved.step, solved.gain
        # Ever shorter moves are projected. The one to the first crossing always gains.
        while crosses:
            move = np.where(crossing <= length, kink - at, length * solved.step)
            product = model.multiply(move)
            if (more := dot(move, downhill - product / 2)) > 0 or length <= first:
                downhill = downhill - product
                break
            length = first if length < 2**-5 else max(length / 2, first)
        # Rounding must not leave it short of a bound. The line search clips it.
        to_kink = np.where(kink == 0, -point, beyond * (kink - point))
        step, gain = np.where(crossing <= length, to_kink, step + move), gain + more
        if not crosses:
            remainder = solved.remainder
            break
        free = free & (crossing > length)
    longest = max(_next_kinks(kinks, point, step)[1].min(), 1)
    return NewtonStep(model.hessian.uncentre(step), gain, remainder, longest, cut_short=crosses)


def _next_kinks(kinks: Sequence[np.ndarray], at: np.ndarray, step: np.ndarray) -> list[np.ndarray]:
    """The kink that each entry moves towards, and the length of step that reaches it."""
    kink = np.where(step < 0, *kinks)
    return [kink, np.where(abs(step) > 0, np.maximum((kink - at) / step, 0), np.inf)]


def _penalty_rise(regulariser: Regulariser, point: np.ndarray, step: np.ndarray) -> float:
    """r(θ + Δ) − r(θ), where both are in the penalty's domain."""
    if regulariser.custom is not None and isinstance(regulariser.custom.open(), Projection):
        return 0  # Rounding may leave a point off the set.
    rise = regulariser.penalty_value((point + step)[:-1]) - regulariser.penalty_value(point[:-1])
    return float(rise) if np.isfinite(float(rise)) else 0


class _Point(NamedTuple):
    """Where a round has come to, with the model's slope there."""

    at: np.ndarray
    slope: np.ndarray


class _Move(NamedTuple):
    """From a point to `new`, the proximal point of `target`.

    Attributes:
        product: H times the move.
        gain: The model's, with the penalty.
    """

    target: np.ndarray
    new: np.ndarray
    product: np.ndarray
    gain: float

    @property
    def scaled_subgradient(self) -> np.ndarray:
        """The rate times a subgradient of the penalty at `new`."""
        return self.target - self.new


def _minimise_by_prox(model: Model, point: np.ndarray) -> NewtonStep:
    """For a user's penalty: rounds of a proximal gradient step and a Newton step on its face.

    A proximal gradient step alone crawls where the columns have different units. But the map's
    Jacobian J shows the face that the step has landed on, and a Newton step along that does not.
    """
    hessian, diagonal = model.hessian, model.hessian.variances + model.ridge
    # With an intercept, a constant column has no variance to bound the rate by.
    largest = inverse_root(diagonal + hessian.eps**0.5 * hessian.squares)[:-1].max()
    rate = longest = largest**2 or 1
    here, gain, scales = _Point(point, model.gradient), 0.0, inverse_root(diagonal)
    for _ in range(_MAX_ROUNDS):
        rate, first = _prox_gradient_step(model, here, min(4 * rate, longest))
        here = _Point(first.new, here.slope + first.product)
        solved, second = _newton_on_faces(model, here, first.target, rate, gain + first.gain)
        # The face may be wrong. The residual is a subgradient, so its size would show that.
        residual = (here.slope + first.scaled_subgradient / rate) * model.free
        likely = solved.gain + ((scales * residual) ** 2 * ~model.is_constant(residual)).sum() / 2
        remainder = np.fmin(likely + solved.remainder, model.remainder_bound(residual))
        here = _Point(second.new, here.slope + second.product)
        gain = gain + first.gain + second.gain
        if model.is_enough(gain, likely, remainder) or not first.gain + second.gain > 0:
            break
    # At the optimum, rounding can make the gain negative. Zero says that there is no step to check.
    return NewtonStep(hessian.uncentre(here.at - point), np.maximum(gain, 0), remainder)


def _prox_move(model: Model, start: _Point, target: np.ndarray, rate: float) -> _Move:
    new = stack(model.regulariser.prox(target[:-1], rate), target[-1])
    product = model.multiply(step := new - start.at)
    fall = -dot(step, start.slope + product / 2)
    return _Move(target, new, product, fall - _penalty_rise(model.regulariser, start.at, step))


def _prox_gradient_step(model: Model, start: _Point, rate: float) -> tuple[float, _Move]:
    """A proximal gradient step, and its rate: the largest up to `rate` that does not overshoot.

    A negligible overshoot is allowed. Beside one huge column, a rate without any would be too small
    to change the other coefficients' last digit, and so to show their face.
    """
    while True:
        move = _prox_move(model, start, start.at - rate * start.slope * model.is_coef, rate)
        curvature = dot(step := move.new - start.at, move.product)
        if not (rate * curvature > dot(step, step) and curvature > model.tols.desired / 100):
            return rate, move
        rate /= 4


def _newton_on_faces(
    model: Model, start: _Point, target: np.ndarray, rate: float, gain: float
) -> tuple[NewtonStep, _Move]:
    """Newton's step on the face of `target`, and a move from it that does not lose.

    If the step leaves its face and loses, it is solved again on the one that it was mapped to.
    If that loses too, it is shortened until it gains, and solved on the face just beyond, as an
    active-set method would. Beside one long row, the shortened step alone gains next to nothing.
    """

    def across_faces(move: _Move) -> tuple[NewtonStep, _Move]:
        """The step on the first face, and the move from the last."""
        steps = []
        for _ in range(_MAX_FACES):
            residual = -(start.slope + move.product + move.scaled_subgradient / rate) * model.free
            steps.append(solved := _along_face(model, move.target, rate, residual, gain))
            old, move = move, _prox_move(model, start, move.target + solved.step, rate)
            bend = abs(move.scaled_subgradient - old.scaled_subgradient).max()
            left = bend > model.hessian.eps**0.5 * abs(solved.step).max()
            if not (left and solved.gain > 0) or move.gain > 0:
                break
        return steps[0], move

    moves = [_Move(target, start.at, np.zeros_like(target), 0)]
    solved, move = across_faces(moves[0])
    if solved.gain > 0 and not move.gain > 0:
        for halvings in range(_MAX_HALVINGS):
            lost, move = move, _prox_move(model, start, target + 0.5**halvings * solved.step, rate)
            if move.gain > 0:
                break
        moves.append(across_faces(lost)[1])
    return solved, max([*moves, move], key=lambda x: x.gain)


def _along_face(
    model: Model, target: np.ndarray, rate: float, residual: np.ndarray, gain: float
) -> NewtonStep:
    """J·e, where (JHJ + J(I − J)/rate)·e = J·residual. The second term is for a curved face."""

    def jacobian(vector: np.ndarray) -> np.ndarray:
        change = model.regulariser.prox_jacobian(target[:-1], rate, vector[:-1])
        return stack(change, vector[-1])

    def multiply(vector: np.ndarray) -> np.ndarray:
        along = jacobian(vector)
        return jacobian(model.multiply(along) + (vector - along) / rate)

    # J applied to a generic vector shows which entries can move, and how curved the face is.
    probe = np.sin(1 + np.arange(target.size)).reshape(target.shape)
    along = jacobian(probe * model.is_coef)
    curved = dot(along, probe - along) / dot(along, along)
    ridge = model.ridge + (curved / rate if curved > 64 * model.hessian.eps else 0) * model.is_coef
    free = model.free & ((along != 0) | ~model.is_coef) & ~model.is_constant(residual)
    solved = model.solve(jacobian(residual), free, gain, multiply, ridge)
    return solved._replace(step=jacobian(solved.step))
