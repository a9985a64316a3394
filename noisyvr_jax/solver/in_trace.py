"""Newton's steps as one `lax.while_loop`, for a trace that cannot call the host.

That is a trace with a user's code, a mesh or `backend="jax"`, or without the kernels. The steps
work in the rows' dtype with a diagonal preconditioner, so they may give up where `newton.py`
succeeds, and then say so.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import Setting, expand, reciprocal, scale_rows, select
from noisyvr_jax.exact import certificate, curvature
from noisyvr_jax.exact.evaluation import (
    Evaluation,
    digits_of,
    has_entry_quadrature,
    least_curvature,
    needs_quadrature,
)
from noisyvr_jax.exact.objective import evaluate
from noisyvr_jax.optimizers.newton import Solve, conjugate_gradients, fixed
from noisyvr_jax.problems.casting import lacks_digits
from noisyvr_jax.problems.constant import Baseline, baseline_of
from noisyvr_jax.problems.params import Params, is_coef, stack, unstack
from noisyvr_jax.problems.penalties import Regulariser
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.solver.criteria import GAIN_MARGIN, UNBOUNDED_STEPS, Criteria, Solution, Verdict
from noisyvr_jax.solver.hessian import least_share

_MAX_HALVINGS, _IDLE_STEPS = 40, 8
_LEAST_PRODUCTS, _MAX_PRODUCTS, _MAX_FACES = 8, 500, 8


class TracedStep(NamedTuple):
    """A step to `end`, which the penalty allows.

    Attributes:
        gain: The decrease that the damped model predicts.
        gap: A bound on what that model could gain.
        size: Σ_j θ_j²·H_jj without the damping, as `lacks_digits` takes it.
    """

    end: Array
    gain: Array
    gap: Array
    size: Array


class Recorder(Protocol):
    """Keeps a history of the iterates, as `fit`'s monitor does."""

    def blank(self, problem: Problem, xp: ModuleType) -> Any: ...

    def recorded(self, history: Any, count: Array, params: Params) -> Any: ...


class _State(NamedTuple):
    """The last iterate, and the step from there.

    Attributes:
        fall: As in `Solution`.
        length: The share of the step to try next.
        near: Whether the undamped model puts the iterate within the goal.
        fading: How many steps looked converged but for a row that lost its curvature, since F fell.
        idle: How many in a row gained nothing.
        steps: How many were taken. Before the first iterate it is −1.
    """

    point: Array
    value: Array
    fall: Array
    at: Evaluation
    step: TracedStep
    length: Array
    damping: Array
    near: Array
    fading: Array
    idle: Array
    steps: Array
    verdict: Array
    history: Any


def minimise(
    problem: Problem, criteria: Criteria, start: Params | None, monitor: Recorder | None = None
) -> tuple[Solution, Any]:
    """As `newton.minimise`. It also gives the monitor's history."""
    (baseline, floors), regulariser = baseline_of(problem), problem.regulariser
    info, zero, count = jnp.finfo(problem.dtype), jnp.zeros((), problem.dtype), jnp.int32(0)

    def visit(point: Array) -> tuple[Array, Evaluation]:
        at = evaluate(problem, unstack(point, problem.intercept), 2, floors=floors)
        return at.value + regulariser.value_near_set(point[:-1]), at

    def try_length(old: _State) -> _State:
        """One turn of a backtracking line search."""
        step, length = old.step, old.length
        point = jnp.where(length == 1, step.end, old.point + length * (step.end - old.point))
        point = jnp.where(length == 0, old.point, point)
        value, at = visit(point)
        # Near the optimum, rounding hides F's fall.
        scale = abs(old.value) + needs_quadrature(problem) + jnp.sqrt(step.size * abs(old.value))
        fell = value <= old.value - 0.1 * length * step.gain + 16 * info.eps * scale
        # A start that is worse than the guess is not shortened, but dropped.
        shorter = jnp.where((old.steps >= 0) & (length > 0.5**_MAX_HALVINGS), length / 2, 0)
        return lax.cond(
            (problem.rows.from_first_shard(fell * 1) > 0) | (length == 0),
            lambda: _arrive(problem, criteria, baseline, old, point, value, at, monitor),
            lambda: old._replace(length=shorter),
        )

    # The start is tried as a step from the best constant model.
    guess = end = baseline.guess.astype(problem.dtype)
    if start is not None:
        end = problem.rows.from_first_shard(stack(problem.clipped(start)))
        guess = guess if problem.fits_intercept else guess.at[-1].set(end[-1])
        end = jnp.where(jnp.isfinite(regulariser.penalty_value(end[:-1])), end, guess)
    constant = baseline.value.astype(problem.dtype)
    first = _State(
        point=guess,
        # Under a constraint that excludes zero, the guess has no known value: any other is taken.
        value=jnp.where(guess[:-1].any(), info.max / 2, constant).astype(problem.dtype),
        fall=zero,
        at=jax.tree.map(jnp.zeros_like, jax.eval_shape(visit, guess)[1]),
        step=TracedStep(end, zero, zero + jnp.inf, zero),
        length=zero + (start is not None),
        damping=zero + 1e-2,
        near=jnp.asarray(False),
        fading=count,
        idle=count,
        steps=count - 1,
        verdict=count,
        history=monitor and monitor.blank(problem, jnp),
    )

    def going(state: _State) -> Array:
        return (state.verdict == Verdict.UNFINISHED) & (state.steps < criteria.most_steps)

    with jax.default_matmul_precision("highest"):
        last = lax.while_loop(going, try_length, first)
    params = unstack(jnp.where(criteria.most_steps > 0, last.point, end), problem.intercept)
    numbers = last.value, constant - last.value, last.fall, zero + jnp.inf
    return Solution(params, *numbers, last.steps, last.verdict), last.history


def _arrive(
    problem: Problem,
    criteria: Criteria,
    baseline: Baseline,
    old: _State,
    point: Array,
    value: Array,
    at: Evaluation,
    monitor: Recorder | None,
) -> _State:
    """Judges a new iterate by the rules of `convergence.py`, and finds the step from there."""
    regulariser, coef, params = problem.regulariser, point[:-1], unstack(point, problem.intercept)
    info = jnp.finfo(problem.dtype)
    eps = info.eps

    # These three are as in `Tolerances`.
    excess = abs(at.value - baseline.floor) + abs(value - at.value)
    gained = abs(baseline.value - value) + eps * abs(baseline.value)
    rounding = max(1e-20, eps**2) * (baseline.value - baseline.floor) + eps**2 * old.step.size
    rounding += eps * jnp.abs(baseline.floor)
    fall = jnp.where(old.steps < 0, 0, old.fall + (old.value - value))
    goal = jnp.maximum(criteria.share * jnp.minimum(gained, excess), criteria.slack * gained)
    accepted = jnp.maximum(GAIN_MARGIN * goal, 4 * rounding)

    damping = _next_damping(old, accepted, least=eps**1.5).astype(problem.dtype)
    gradient = at.gradient + stack(Params(regulariser.ridge_gradient(coef)))
    step = _propose(problem, point, gradient, at, damping, accepted, excess)
    near = (step.gap <= accepted) & (damping <= 2 * eps**1.5)

    lost = _lost_curvature(problem, old.at, at)
    fading = jnp.where(value < old.value - accepted, 0, old.fading + (old.near & lost))
    moves = (value < old.value - 4 * eps * abs(value)) | (fading > old.fading)
    idle = jnp.where(moves | (step.gap < 0.7 * old.step.gap), 0, old.idle + 1)
    stuck = (idle >= _IDLE_STEPS) | ~jnp.isfinite(value + step.gain)

    is_fitted = excess <= accepted
    converged = settled = (old.near & near & (old.length == 1) & ~lost) | is_fitted
    allowed = criteria.share * jnp.clip(excess, gained / 100, gained)
    allowed = jnp.maximum(allowed, criteria.slack * gained)
    if (tol := criteria.tol) is not None:
        due = settled | near | (step.gap <= tol) & (not problem.has_kinks)
        allowed = jnp.asarray(jnp.inf)
        converged = lax.cond(
            due, lambda: certificate.gap_bound(problem, params) <= tol, lambda: False
        )
    # The scores are rounded too, which was seen to cost up to eight times the answer's rounding.
    is_imprecise = lacks_digits(problem, 16 * step.size, problem.dtype, allowed)

    is_free = (regulariser.l2_for(coef) == 0) & (regulariser.l1_for(coef) == 0) & (coef != 0)
    can_grow = is_free.any() & (problem.loss_fn.flat_tails | baseline.has_zeros)
    keeps_falling = is_fitted | (settled & (fading >= UNBOUNDED_STEPS))
    endless = can_grow & (regulariser.custom is None) & keeps_falling
    endless |= baseline.intercept_diverges & (near | stuck | is_fitted)
    verdict = jnp.select(
        [endless, converged & ~is_imprecise, converged | stuck],
        [jnp.int32(x) for x in (Verdict.UNBOUNDED, Verdict.CONVERGED, Verdict.IMPRECISE)],
        jnp.int32(Verdict.UNFINISHED),
    )

    # A step that promises far more than there is to gain is too long.
    length = jnp.minimum(2 * excess / jnp.maximum(step.gain, info.tiny), 1)
    length = jnp.where(step.gain > -accepted, length, 0).astype(problem.dtype)
    is_recorded = (old.steps >= 0) | (verdict > 0)
    history = monitor and monitor.recorded(old.history, old.steps + 1, params)
    history = select(is_recorded, history, old.history)
    counts = fading, idle, old.steps + 1, problem.rows.from_first_shard(verdict)
    return _State(point, value, fall, at, step, length, damping, near, *counts, history)


def _next_damping(old: _State, accepted: Array, least: float) -> Array:
    """It falls after a whole step, and at the end vanishes, as it understates what is left."""
    is_first = old.steps < 0
    matters = is_first | ~(abs(old.step.gain) <= accepted) | (old.step.gap > 100 * accepted)
    raised = jnp.maximum(old.damping, 1e-5) / jnp.clip(old.length, 1e-2, 0.3)
    damping = jnp.where((old.length == 1) | is_first, old.damping / 10, raised)
    return jnp.clip(jnp.where(matters, damping, 0), least, 1e6)


def _lost_curvature(problem: Problem, old: Evaluation, new: Evaluation) -> Array:
    """Whether a row, or under noise a column, has lost half of its curvature."""
    least = jnp.finfo(problem.dtype).tiny ** 0.5
    if needs_quadrature(problem):
        least = least_curvature(digits_of(problem.dtype))
    l2 = problem.regulariser.l2_for(new.columns.squares)
    if problem.sample is not None:
        return curvature.column_lost_curvature(old.columns, new.columns, l2, 0.5)
    lost = curvature.row_lost_curvature(problem, (old.rows, new.rows), 0.5, least)
    if not has_entry_quadrature(problem):
        return lost
    return lost | curvature.column_lost_curvature(old.columns, new.columns, l2, 0.5)


class TracedHessian:
    """`Hessian` in JAX, with a `damping` as in `StepFinder`. Its intercept is centred too.

    Attributes:
        damping: The share of its diagonal that is added to it.
    """

    def __init__(
        self, problem: Problem, point: Array, at: Evaluation, damping: Setting = 0
    ) -> None:
        self._problem, sums, rows = problem, at.columns, at.rows
        total, first, squares = sums[:3]
        if rows.secants is not None:
            (total, first, squares), rows = curvature.damped(problem, rows, damping)
        self._rows, self._matrices = rows, curvature.matrices_of(problem.rows, rows)

        mean = first.reshape(len(first), -1).sum(axis=1) * reciprocal(total.sum())
        mean = expand(mean, first.ndim) * (problem.fits_intercept or problem.rows_per_sample == 2)
        variances = squares - mean * (2 * first - mean * total[None])
        variances = jnp.maximum(variances, 4 * jnp.finfo(problem.dtype).eps * squares)
        self._mean, self.squares = stack(Params(mean)), stack(Params(squares))

        l2 = problem.regulariser.l2_for(first) + jnp.zeros_like(first)
        self.ridge = stack(Params(l2 if sums.noise is None else l2 + sums.noise))
        self.diagonal = self.ridge + stack(Params(variances, total * problem.fits_intercept))
        self.convexity = stack(Params(l2, total))
        # Where damping by row will do, a long row's share of the diagonal would freeze the step.
        self.damping = 0 if rows.secants is not None and problem.is_smooth else damping
        self.ridge += self.damping * is_coef(point) * self.diagonal

        self._projection = self._coupling = None
        if problem.loss_fn.shift_invariant and sums.noise is not None:
            self._projection = curvature.ShiftProjection.of(sums.noise, squares, total)
        if sums.third is not None:
            along = stack(Params(scale_rows(problem.unit_variances(), point[:-1])))
            self._coupling = along, self.centre(sums.third) + sums.fourth[None] / 2 * along

    def centre(self, gradient: Array) -> Array:
        problem = self._problem
        is_fitted = is_coef(gradient) | problem.fits_intercept
        gradient = (gradient - self._mean * gradient[-1:]) * is_fitted
        if not problem.loss_fn.shift_invariant:
            return gradient
        ignores_shift = problem.is_smooth | ~is_coef(gradient)
        return gradient - gradient.mean(axis=1, keepdims=True) * ignores_shift

    def uncentre(self, step: Array) -> Array:
        return step.at[-1].add(-(self._mean * step).sum(axis=0) * self._problem.fits_intercept)

    def __matmul__(self, v: Array) -> Array:
        multiply = functools.partial(curvature.product, self._problem, self._matrices, self._rows)
        if (projection := self._projection) is None:
            product = self.centre(multiply(self.uncentre(v)))
        else:
            product = self.centre(projection.times(multiply, self.uncentre(v)))
            product -= projection.noise * v
        for a, b in () if self._coupling is None else (self._coupling, self._coupling[::-1]):
            product += a * (b * v).sum(axis=0, keepdims=True)
        return product + self.ridge * v

    def remainder(self, solve: Solve) -> Array:
        """The most that a residual could gain, by `l2` or by the curvature that rounding shows."""
        presumed = solve.size / least_share(float(jnp.finfo(solve.size.dtype).eps)) / 2
        return jnp.fmin(self.remainder_bound(solve), presumed)

    def remainder_bound(self, solve: Solve) -> Array:
        return jnp.where(solve.residual == 0, 0, solve.residual**2 / self.convexity).sum() / 2


class _Prox(NamedTuple):
    """The penalty's proximal map. The methods take stacked vectors, and the fields coefficients.

    Attributes:
        rate: Its step size.
        of_coef: The map.
        derivative: `derivative(at, v)` is its Jacobian times v.
    """

    rate: Array
    of_coef: Callable[[Array], Array]
    derivative: Callable[[Array, Array], Array]

    def apply(self, x: Array) -> Array:
        return stack(Params(self.of_coef(x[:-1]), x[-1]))

    def jacobian(self, at: Array, v: Array) -> Array:
        return stack(Params(self.derivative(at[:-1], v[:-1]), v[-1]))


def _propose(
    problem: Problem,
    point: Array,
    gradient: Array,
    at: Evaluation,
    damping: Array,
    accepted: Array,
    excess: Array,
) -> TracedStep:
    """The step from a point where F without the penalty has this `gradient`.

    A proximal gradient step finds a face of the penalty. The step along it is J·e, where J is the
    proximal map's Jacobian and (JHJ + J(I − J)/rate)·e = −J·(a subgradient). If that leaves the
    face, it is solved again on the next. The gap counts nearly flat directions too.
    `accepted` and `excess` are as in `Tolerances`.
    """
    regulariser, coef = problem.regulariser, point[:-1]
    H = TracedHessian(problem, point, at, damping)
    gradient, eps = H.centre(gradient), jnp.finfo(problem.dtype).eps
    if regulariser.custom is None:  # With the signs fixed, L1 is linear, and its kinks are bounds.
        downhill = -regulariser.min_norm_subgradient(coef, gradient[:-1])
        signs = jnp.sign(jnp.where(coef == 0, downhill, coef))
        gradient += stack(Params(regulariser.l1_for(coef) * signs))
    # Where F is linear, a coefficient gets enough curvature to keep its gain within reach.
    extra = jnp.maximum(gradient**2 * reciprocal(4 * excess) - H.diagonal, 0)
    H.ridge, inverse = H.ridge + extra, reciprocal((1 + H.damping) * H.diagonal + extra)
    jacobi = fixed(lambda r: inverse * r)

    if regulariser.custom is None:
        held = regulariser.at_kink(coef) & (downhill == 0)
        prox = _clipping(regulariser.kinks_around(signs), held, coef, inverse[:-1])
    else:
        prox = _own_prox(regulariser, inverse[:-1])
    per_rate = stack(Params(reciprocal(prox.rate) + jnp.zeros_like(coef)))

    unit = 1 if problem.loss_fn.flat_tails else 2 * excess  # As for `Tolerances.rounding`.
    rounding = 4 * eps**2 * unit / problem.num_samples * jnp.vdot(H.squares, inverse)
    generic = jnp.sin(jnp.arange(1, point.size + 1, dtype=point.dtype) ** 1.5).reshape(point.shape)
    generic = H.centre(generic * jnp.sqrt(H.diagonal) * is_coef(point))

    def flat_gain(multiply: Callable[[Array], Array], b: Array, solve: Solve) -> Array:
        """What a direction much flatter than H's diagonal could gain, which `remainder` omits.

        For a generic b, twice the gain of a solve is about the sum of the inverse eigenvalues.
        """
        is_unproven = H.remainder_bound(solve) > accepted / 10
        is_due = (solve.gain <= accepted) & (damping <= eps) & is_unproven
        unseen = solve.size + rounding / point.size

        def is_probed(probe: Solve) -> Array:
            return (probe.size <= 1e-4) | (unseen * probe.gain > accepted)

        probe = conjugate_gradients(multiply, is_due * b, jacobi, is_probed, _MAX_PRODUCTS)
        return unseen * probe.gain

    def is_solved(solve: Solve) -> Array:
        rough, remainder = solve.size / 2 <= 1e-3 * solve.gain, H.remainder(solve)
        # A long row swells the diagonal, so the residual looks small once that row is solved for.
        # Stopping there left one such Huber fit in six far from its optimum.
        rough &= (solve.products >= _LEAST_PRODUCTS) | (remainder <= solve.gain)
        # Without `l2`, more products could only follow rounding along a flat direction.
        sharp = (remainder <= accepted / 10) & (rough | (regulariser.convexity == 0))
        return sharp | (rough & ((solve.gain > accepted) | (damping > eps)))

    def on_face(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        faces, target, _, first_gap = carry

        def multiply(v: Array) -> Array:
            along = prox.jacobian(target, v)
            return prox.jacobian(target, H @ along + (v - along) * per_rate)

        new = prox.apply(target)
        move = new - point
        residual = -(gradient + H @ move + (target - new) * per_rate)
        b = prox.jacobian(target, residual)
        solve = conjugate_gradients(multiply, b, jacobi, is_solved, _MAX_PRODUCTS)
        along = prox.jacobian(target, solve.x)

        bend = abs(prox.apply(target + along) - new - along).max()
        has_left = bend > eps**0.5 * abs(along).max() + 4 * eps * abs(new).max()
        flat = flat_gain(multiply, prox.jacobian(target, generic), solve)
        gap = abs(jnp.vdot(move, H.diagonal * move)) + solve.gain
        gap += jnp.maximum(H.remainder(solve), flat)
        # The face may be wrong. The residual is a subgradient, so its size would show that.
        gap += jnp.vdot(residual, inverse * residual) / 2
        # A user's penalty may still pull on a coefficient that has neither a slope nor curvature.
        gap += abs(residual * new).sum(where=inverse == 0)
        return faces + 1, target + along, has_left, jnp.where(faces == 0, gap, first_gap)

    target = point if problem.is_smooth else point - stack(Params(prox.rate * gradient[:-1]))
    start: tuple[Array, ...] = jnp.int32(0), target, jnp.asarray(True), jnp.zeros((), problem.dtype)
    _, target, _, gap = lax.while_loop(lambda x: x[2] & (x[0] < _MAX_FACES), on_face, start)

    end = prox.apply(target)
    move = end - point
    gain = -jnp.vdot(move, gradient + H @ move / 2)
    if regulariser.custom is not None:
        rise = regulariser.penalty_value(end[:-1]) - regulariser.penalty_value(coef)
        gain -= jnp.nan_to_num(rise, posinf=0, neginf=0)
    gap = (jnp.maximum(gap, gain) + rounding) * curvature.overstatement(problem, at.columns, coef)
    end = stack(Params(end[:-1], point[-1] + H.uncentre(move)[-1]))
    if problem.loss_fn.shift_invariant and regulariser.custom is None:
        end = stack(Params(_best_shift(regulariser, end[:-1]), end[-1] - end[-1].mean()))
    return TracedStep(end, gain, gap, jnp.vdot(at.columns.squares, coef**2))


def _best_shift(regulariser: Regulariser, coef: Array) -> Array:
    """Adds to each column's outputs the amount at which the regulariser is least.

    Softmax does not see it, so beside a huge column's curvature a solve would miss it. The
    minimum of a parabola plus K kinks is a median of 2K + 1 points (Li and Osher, 2009).
    """
    outputs, (lower, upper) = coef.shape[1], regulariser.bounds_for(coef)
    pulls = regulariser.l1_for(coef) * jnp.arange(-outputs, outputs + 1, 2)[None] / outputs
    moves = jnp.where(pulls == 0, 0, pulls / regulariser.l2_for(coef))
    vertices = coef.mean(axis=1, keepdims=True) + moves
    centre = jnp.sort(jnp.concatenate([coef, vertices], axis=1), axis=1)[:, outputs, None]
    least, most = coef.max(axis=1, keepdims=True) - upper, coef.min(axis=1, keepdims=True) - lower
    return regulariser.clipped(coef - jnp.clip(centre, least, most))


def _clipping(kinks: tuple[Array, Array], held: Array, coef: Array, rates: Array) -> _Prox:
    """It keeps each coefficient between its `kinks`, and where it is if it is `held`."""
    lower, upper = (jnp.where(held, coef, kink) for kink in kinks)
    return _Prox(
        rates,
        lambda x: jnp.clip(x, lower, upper),
        lambda at, v: ((at >= lower) & (at <= upper) & ~held) * v,
    )


def _own_prox(regulariser: Regulariser, rates: Array) -> _Prox:
    """A user's penalty takes one rate: the geometric mean of the columns' largest and least."""
    usable = rates > 0
    rate = jnp.sqrt(rates.max()) * jnp.sqrt(rates.min(where=usable, initial=1e30))
    rate = jnp.where(usable.any(), rate, 1)
    return _Prox(
        rate,
        lambda x: regulariser.prox(x, rate),
        lambda at, v: regulariser.prox_jacobian(at, rate, v),
    )
