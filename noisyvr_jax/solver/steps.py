"""Finds Newton's step under each kind of penalty, and damps it after one has failed.

Zero under L1, and a bound, are kinks of the objective. There a step moves a working set of
coefficients with fixed signs, and keeps each between two kinks. See "Newton's method" in
`docs/derivations.md`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from noisyvr_jax._arrays import expand, inverse_root
from noisyvr_jax.problems.params import Params, is_coef, stack
from noisyvr_jax.problems.penalties import Projection, Regulariser
from noisyvr_jax.solver.criteria import Tolerances
from noisyvr_jax.solver.line_search import Displacement, Iterate, Proposal
from noisyvr_jax.solver.model import Model, NewtonStep, dot, without_shift
from noisyvr_jax.solver.passes import Passes

_FIRST_DAMPING, _RAISED_DAMPING = 1e-3, 1e-5  # After a failed step it is at least the second.
# Under L1, an undamped solve on text can take thousands of products. It is put off until steps gain
# under this share of the goal, by when the slopes alone have mostly shown convergence.
_STALLED = 1e-4

_MAX_KINK_ROUNDS = 6

_MAX_ROUNDS, _MAX_FACES, _MAX_HALVINGS = 30, 10, 21


class Stepper:
    """What one step hands on to the next.

    Attributes:
        damping: μ. Under L1 or bounds the Hessian is H + μ·diag H.
        row_damping: ν. Where the loss has linear parts, each row has at least ν times the curvature
            of a parabola that falls to the row's floor.
        weight: The largest L1 weight of the present stage.
        effort: As in `Model`.
        secants: Under a `Sample`, what `observe` adds to the Hessian's diagonal, or None.
    """

    def __init__(self, passes: Passes, regulariser: Regulariser, start: np.ndarray | None) -> None:
        self._passes, self._regulariser = passes, regulariser
        # Far less than any curvature that the dtype resolves, but enough to keep steps finite.
        self._least = passes.eps**1.5
        self.damping = self.row_damping = _FIRST_DAMPING
        self.weight, self.effort = np.inf if regulariser.has_l1 else 0.0, 0
        self.secants: np.ndarray | None = None
        self._observes = False
        # A start with few non-zeros needs no damping, which would cost a path a step in three.
        if start is not None:
            few = _most_entering(passes.num_rows, start)
            if 0 < np.count_nonzero(start[:-1]) <= few:
                self.damping = self._least

    def propose(self, here: Iterate, goal: Tolerances) -> Proposal:
        passes, regulariser = self._passes, self._regulariser
        weight, damping, secants = self.weight, self.damping, self.secants
        if secants is not None:
            sums = here.evaluation.columns._replace(noise=here.evaluation.columns.noise + secants)
            here = here._replace(evaluation=here.evaluation._replace(columns=sums))
        if regulariser.has_kinks:
            model, found, slopes = self._on_working_set(here, goal)
        else:
            hessian = passes.hessian(here.point, here.evaluation, regulariser.l2, self.row_damping)
            model = Model(passes, regulariser, hessian, here.gradient, goal, self.effort)
            is_smooth, slopes = regulariser.is_smooth, None
            found = model.minimise() if is_smooth else _minimise_by_prox(model, here.point)
        move = self._path(here.point, found.step, slopes)

        gap = passes.overstatement(here.point, here.evaluation) * found.gain + found.rest
        in_use = max(damping * regulariser.has_kinks, self.row_damping * passes.has_linear_parts)
        if in_use > 2 * self._least or secants is not None:
            gap = np.inf

        # Damping falls, and at the end vanishes, since a damped model understates what is left.
        lowered = damping / 10 if found.gain > _STALLED * goal.claim else 0
        raised = 10 * max(damping, _RAISED_DAMPING)
        self.damping = np.clip(raised if found.cut_short else lowered, self._least, 1)
        self.row_damping = max(self.row_damping / 10 if found.gain > goal.claim else 0, self._least)
        self.effort = model.effort
        self.secants = None if secants is None else secants / 2
        self._observes = passes.is_sampled and found.gain > goal.claim / 4
        undamps = regulariser.has_kinks and self.damping < damping
        return Proposal(
            found.step, found.gain, found.longest, move, gap, self.weight < weight, undamps
        )

    def observe(self, here: Iterate, trial: Iterate) -> None:
        """Takes in a point that the line search has tried.

        A sample's loss rises steeply where a step turns a copy of a long row the wrong way, which
        no Hessian foresees. The secant shows the columns in which that happened. On raw word
        counts, remembering them halves the passes and the products.
        """
        if not self._observes:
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
        """More damping; by row, where the loss has linear parts."""
        name = "row_damping" if self._passes.has_linear_parts else "damping"
        setattr(self, name, min(max(getattr(self, name), _RAISED_DAMPING) / max(length, 1e-2), 1))

    def _on_working_set(
        self, here: Iterate, goal: Tolerances
    ) -> tuple[Model, NewtonStep, np.ndarray]:
        passes, regulariser = self._passes, self._regulariser
        self.weight, signs, slopes = _choose_working_set(
            regulariser, here.point, here.gradient, self.weight, passes.num_rows
        )
        wanted = signs[:-1].reshape(len(signs) - 1, -1).any(axis=1)
        hessian = passes.hessian(
            here.point, here.evaluation, regulariser.l2, self.row_damping, wanted
        )
        columns = hessian.rows.columns
        point, signs, slopes, gradient = map(
            columns.take, (here.point, signs, slopes, here.gradient)
        )
        gradient = (gradient + slopes) * ((signs != 0) | ~is_coef(point))
        own = regulariser.on(columns.kept)
        reaches = move_bounds(own, point[:-1], goal)
        model = Model(passes, own, hessian, gradient, goal, self.effort, self.damping, reaches)
        found = _minimise_on_working_set(model, point, signs)
        rest = np.inf if self.weight > regulariser.l1.max() else found.rest
        step = without_shift(passes, regulariser, columns.put(found.step))
        return model, found._replace(step=step, rest=rest), columns.put(slopes)

    def _path(
        self, point: np.ndarray, step: np.ndarray, slopes: Any
    ) -> Callable[[float], Displacement]:
        """`slopes` are L1's on a working set, and otherwise None."""
        regulariser, rates = self._regulariser, self._passes.tilt_rates
        if regulariser.own is not None:
            rise = _penalty_rise(regulariser, point, step)
            return functools.partial(_straight, step, rise)
        if rates is None:
            return functools.partial(_straight, step, 0 if slopes is None else dot(slopes, step))
        slopes = np.zeros_like(step) if slopes is None else slopes
        lower, upper = regulariser.walls(np.sign(slopes[:-1]))
        end = (point + step)[:-1]  # What ends on a kink goes there straight.
        rates = expand(rates, step.ndim) * ((end > lower) & (end < upper))
        least = stack(Params(lower - point[:-1], np.full(step.shape[1:], -np.inf)))
        return functools.partial(_curved, step, slopes, stack(Params(rates)), least)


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


class WorkingSet(NamedTuple):
    """The entries that a step may move.

    Attributes:
        weight: The largest L1 weight of the stage that the step is for.
        signs: The sign that each coefficient has or is to take; 0 for the others and the intercept.
        slopes: The penalty's at that stage, with those signs.
    """

    weight: float
    signs: np.ndarray
    slopes: np.ndarray


def _most_entering(num_rows: int, coef: np.ndarray) -> int:
    """So many coefficients can enter at once: far fewer columns than rows are near independent."""
    return max(4, num_rows // 16) * coef[0].size


def _choose_working_set(
    regulariser: Regulariser, point: np.ndarray, gradient: np.ndarray, weight: float, num_rows: int
) -> WorkingSet:
    """Those off a kink, and those that most want to leave one, up to half as many again.

    The L1 weights come down in stages to the problem's, at least by half from `weight`, the last
    step's. Each stage then starts near its own optimum, with few signs to settle.
    """
    coef, slopes = point[:-1], gradient[:-1]
    l1, top, zeros = regulariser.l1_for(coef), regulariser.l1.max(), coef == 0
    held = regulariser.at_kink(coef)
    # The stage at which each zero would leave its place. One that only a bound holds always would.
    sizes = abs(regulariser.unblocked(coef, slopes))
    sizes = np.where(l1 > 0, sizes * (top / l1), sizes + top * (sizes > 0))
    waiting = sizes[zeros & held & (sizes > top)]
    entering = max(int(np.count_nonzero(coef)) // 2, _most_entering(num_rows, coef))
    bar = np.partition(waiting, -1 - entering)[-1 - entering] if len(waiting) > entering else 0
    weight = max(min(min(weight, sizes.max()) / 2, bar), top) if top > 0 else 0
    staged = l1 * (weight / top if top > 0 else 1)
    downhill = -regulariser._replace(l1=staged).least_slopes(coef, slopes)
    moves = ~held | ((downhill != 0) & (~zeros | (sizes >= bar)))
    signs = moves * np.where(np.where(zeros, downhill, coef) < 0, -1.0, 1.0)
    return WorkingSet(weight, stack(Params(signs)), stack(Params(staged * signs)))


def move_bounds(regulariser: Regulariser, coef: np.ndarray, goal: Tolerances) -> np.ndarray:
    """How far each coefficient may move: its size, and its share of the most that L1 can be."""
    share = goal.excess / max(int(np.count_nonzero(coef)), 1)
    return np.fmin(abs(coef) + share / regulariser.l1_for(coef), bound_widths(regulariser, coef))


def bound_widths(regulariser: Regulariser, coef: np.ndarray) -> Any:
    lower, upper = regulariser.bounds_for(coef)
    return upper - lower


def _minimise_on_working_set(model: Model, point: np.ndarray, signs: np.ndarray) -> NewtonStep:
    """Solves on the working set, puts what would cross a kink on it, and solves again.

    The model's gradient includes the penalty's, with the `signs` fixed.
    """
    (lower, upper), endless = model.regulariser.walls(signs[:-1]), np.full(signs.shape[1:], np.inf)
    walls = (stack(Params(lower, -endless)), stack(Params(upper, endless)))
    beyond = 1 + 4 * model.hessian.eps
    step, gain, rest = np.zeros_like(point), 0.0, np.inf
    downhill, free = -model.gradient, model.free & ((signs != 0) | ~model.is_coef)
    for _ in range(_MAX_KINK_ROUNDS):
        at, found = point + step, model.solve(downhill, free, gain)
        wall, crossing = _ahead(walls, at, found.step)
        crosses, length, move, more = (first := crossing.min()) < 1, 1.0, found.step, found.gain
        # Ever shorter moves are projected. The one to the first crossing always gains.
        while crosses:
            move = np.where(crossing <= length, wall - at, length * found.step)
            product = model.multiply(move)
            if (more := dot(move, downhill - product / 2)) > 0 or length <= first:
                downhill = downhill - product
                break
            length = first if length < 2**-5 else max(length / 2, first)
        # Rounding must not leave it short of a bound. The line search clips it.
        to_wall = np.where(wall == 0, -point, beyond * (wall - point))
        step, gain = np.where(crossing <= length, to_wall, step + move), gain + more
        if not crosses:
            rest = found.rest
            break
        free = free & (crossing > length)
    longest = max(_ahead(walls, point, step)[1].min(), 1)
    return NewtonStep(model.hessian.uncentre(step), gain, rest, longest, cut_short=crosses)


def _ahead(walls: Any, at: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kink that each entry moves towards, and the length of step that reaches it."""
    wall = np.where(step < 0, *walls)
    return wall, np.where(abs(step) > 0, np.maximum((wall - at) / step, 0), np.inf)


def _penalty_rise(regulariser: Regulariser, point: np.ndarray, step: np.ndarray) -> float:
    """r(θ + Δ) − r(θ), where both are in the penalty's domain."""
    if isinstance(regulariser.own.open(), Projection):  # Rounding may leave a point off the set.
        return 0
    rise = regulariser.penalty_value((point + step)[:-1]) - regulariser.penalty_value(point[:-1])
    return rise if np.isfinite(rise) else 0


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
    def push(self) -> np.ndarray:
        """The rate times a subgradient of the penalty at `new`."""
        return self.target - self.new


def _minimise_by_prox(model: Model, point: np.ndarray) -> NewtonStep:
    """For a user's penalty: rounds of a proximal gradient step and a Newton step on its face.

    A proximal gradient step alone crawls where the columns have different units. But the map's
    Jacobian J shows the face that the step has landed on, and a Newton step along that does not.
    """
    hessian, diagonal = model.hessian, model.hessian.variances + model.ridge
    # With an intercept, a constant column has no variance to bound the rate by.
    rate = longest = (
        inverse_root(diagonal + hessian.eps**0.5 * hessian.squares)[:-1].max() ** 2 or 1
    )
    here, gain, scales = _Point(point, model.gradient), 0.0, inverse_root(diagonal)
    for _ in range(_MAX_ROUNDS):
        rate, first = _descend(model, here, min(4 * rate, longest))
        here = _Point(first.new, here.slope + first.product)
        found, second = _newton(model, here, first.target, rate, gain + first.gain)
        # The face may be wrong. The residual is a subgradient, so its size would show that.
        residual = (here.slope + first.push / rate) * model.free
        likely = found.gain + ((scales * residual) ** 2 * ~model.is_constant(residual)).sum() / 2
        rest = np.fmin(likely + found.rest, model.proven_rest(residual))
        here = _Point(second.new, here.slope + second.product)
        gain = gain + first.gain + second.gain
        if model.is_enough(gain, likely, rest) or not first.gain + second.gain > 0:
            break
    # At the optimum, rounding can make the gain negative. Zero says that there is no step to check.
    return NewtonStep(hessian.uncentre(here.at - point), np.maximum(gain, 0), rest)


def _towards(model: Model, start: _Point, target: np.ndarray, rate: float) -> _Move:
    new = stack(Params(model.regulariser.prox(target[:-1], rate), target[-1]))
    product = model.multiply(step := new - start.at)
    fall = -dot(step, start.slope + product / 2)
    return _Move(target, new, product, fall - _penalty_rise(model.regulariser, start.at, step))


def _descend(model: Model, start: _Point, rate: float) -> tuple[float, _Move]:
    """A proximal gradient step, and its rate: the largest up to `rate` that does not overshoot.

    A negligible overshoot is allowed. Beside one huge column, a rate without any would be too small
    to change the other coefficients' last digit, and so to show their face.
    """
    while True:
        move = _towards(model, start, start.at - rate * start.slope * model.is_coef, rate)
        curvature = dot(step := move.new - start.at, move.product)
        if not (rate * curvature > dot(step, step) and curvature > model.goal.aim / 100):
            return rate, move
        rate /= 4


def _newton(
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
            residual = -(start.slope + move.product + move.push / rate) * model.free
            steps.append(found := _along_face(model, move.target, rate, residual, gain))
            old, move = move, _towards(model, start, move.target + found.step, rate)
            left = abs(move.push - old.push).max() > model.hessian.eps**0.5 * abs(found.step).max()
            if not (left and found.gain > 0) or move.gain > 0:
                break
        return steps[0], move

    moves = [_Move(target, start.at, np.zeros_like(target), 0)]
    found, move = across_faces(moves[0])
    if found.gain > 0 and not move.gain > 0:
        for halvings in range(_MAX_HALVINGS):
            lost, move = move, _towards(model, start, target + 0.5**halvings * found.step, rate)
            if move.gain > 0:
                break
        moves.append(across_faces(lost)[1])
    return found, max([*moves, move], key=lambda x: x.gain)


def _along_face(
    model: Model, target: np.ndarray, rate: float, residual: np.ndarray, gain: float
) -> NewtonStep:
    """J·e, where (JHJ + J(I − J)/rate)·e = J·residual. The second term is for a curved face."""

    def jacobian(vector: np.ndarray) -> np.ndarray:
        change = model.regulariser.prox_jacobian(target[:-1], rate, vector[:-1])
        return stack(Params(change, vector[-1]))

    def multiply(vector: np.ndarray) -> np.ndarray:
        along = jacobian(vector)
        return jacobian(model.multiply(along) + (vector - along) / rate)

    # J applied to a generic vector shows which entries can move, and how curved the face is.
    probe = np.sin(1 + np.arange(target.size)).reshape(target.shape)
    along = jacobian(probe * model.is_coef)
    curved = dot(along, probe - along) / dot(along, along)
    ridge = model.ridge + (curved / rate if curved > 64 * model.hessian.eps else 0) * model.is_coef
    free = model.free & ((along != 0) | ~model.is_coef) & ~model.is_constant(residual)
    found = model.solve(jacobian(residual), free, gain, multiply, ridge)
    return found._replace(step=jacobian(found.step))
