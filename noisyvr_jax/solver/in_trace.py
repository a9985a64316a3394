"""Newton's steps as one `lax.while_loop`, for a trace that cannot call the host.

That is a trace with a user's code, a mesh or `backend="jax"`, or without the kernels. The steps are
those of `nv.newton`, damped, and kept to a face of the penalty. They work in the rows' dtype with a
diagonal preconditioner, so they may give up where `newton.py` succeeds, and then say so.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import expand, reciprocal, scale_rows, select
from noisyvr_jax.exact import certificate, curvature, kinds
from noisyvr_jax.exact.blocks import FlatMatrix
from noisyvr_jax.exact.evaluation import Evaluation
from noisyvr_jax.exact.objective import evaluate
from noisyvr_jax.optimizers.newton import Solve, conjugate_gradients, fixed
from noisyvr_jax.problems.casting import lacks_digits
from noisyvr_jax.problems.constant import Baseline, survey
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.stacked import is_coef, stack, unstack
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver.goal import FADED, MARGIN, Found, Target, Verdict
from noisyvr_jax.solver.preconditioning import least_share

_MAX_PRODUCTS, _MAX_FACES, _MAX_HALVINGS, _IDLE_STEPS = 500, 8, 40, 8


class Quadratic:
    """`Hessian` in JAX, with a `damping` times its diagonal added. Its intercept is centred too."""

    def __init__(self, task: Task, point: Array, at: Evaluation, damping: Any = 0.0) -> None:
        self._task, sums, rows, matrix = task, at.columns, at.rows, FlatMatrix(task.rows)
        total, first, squares = sums[:3]
        if rows.secants is not None:
            (total, first, squares), rows = curvature.damped(task, matrix, rows, damping)
        self._rows, self._matrices = rows, curvature.matrices_of(matrix, rows)
        mean = expand(
            first.reshape(len(first), -1).sum(axis=1) * reciprocal(total.sum()), first.ndim
        )
        mean *= task.fits_intercept or task.sides == 2
        variances = squares - mean * (2 * first - mean * total[None])
        variances = jnp.maximum(variances, 4 * jnp.finfo(task.dtype).eps * squares)
        l2 = task.regulariser.l2_for(first) + jnp.zeros_like(first)
        self._mean, self.squares = stack(Params(mean)), stack(Params(squares))
        self.ridge = stack(Params(l2 if sums.noise is None else l2 + sums.noise))
        self.diagonal = self.ridge + stack(Params(variances, total * task.fits_intercept))
        self.convexity = stack(Params(l2, total))
        self.ridge += damping * is_coef(point) * self.diagonal
        self._coupling = None
        if sums.third is not None:
            along = stack(Params(scale_rows(task.unit_variances(), point[:-1])))
            self._coupling = along, self.centre(sums.third) + sums.fourth[None] / 2 * along

    def centre(self, gradient: Array) -> Array:
        task = self._task
        gradient = (gradient - self._mean * gradient[-1:]) * (
            is_coef(gradient) | task.fits_intercept
        )
        if not task.loss.shift_invariant:
            return gradient
        return gradient - gradient.mean(axis=1, keepdims=True) * (
            task.is_smooth | ~is_coef(gradient)
        )

    def uncentre(self, step: Array) -> Array:
        return step.at[-1].add(-(self._mean * step).sum(axis=0) * self._task.fits_intercept)

    def __matmul__(self, v: Array) -> Array:
        product = self.centre(
            curvature.product(self._task, self._matrices, self._rows, self.uncentre(v))
        )
        for a, b in () if self._coupling is None else (self._coupling, self._coupling[::-1]):
            product += a * (b * v).sum(axis=0, keepdims=True)
        return product + self.ridge * v

    def rest(self, solve: Solve) -> Array:
        """The most that a residual could gain, by `l2` or by the curvature that rounding shows."""
        presumed = solve.size / least_share(float(jnp.finfo(solve.size.dtype).eps)) / 2
        return jnp.fmin(self.proven_rest(solve), presumed)

    def proven_rest(self, solve: Solve) -> Array:
        return jnp.where(solve.residual == 0, 0, solve.residual**2 / self.convexity).sum() / 2


class TracedStep(NamedTuple):
    """A step to `end`, which the penalty allows.

    Attributes:
        gain: What the damped model gains by it.
        gap: A bound on what that model could gain.
        size: Σ_j θ_j²·H_jj, as `lacks_digits` takes it.
    """

    end: Array
    gain: Array
    gap: Array
    size: Array


def propose(
    task: Task,
    point: Array,
    gradient: Array,
    at: Evaluation,
    damping: Any,
    claim: Array,
    excess: Array,
    probes: bool = True,
) -> TracedStep:
    """The step from a point where F without the penalty has this `gradient`.

    A proximal gradient step finds a face of the penalty. The step along it is J·e, where J is the
    proximal map's Jacobian and (JHJ + J(I − J)/rate)·e = −J·(a subgradient). If that leaves the
    face, it is solved again on the next. If it `probes`, the gap counts what is `hidden`.
    """
    H, regulariser, coef = Quadratic(task, point, at, damping), task.regulariser, point[:-1]
    gradient, eps = H.centre(gradient), jnp.finfo(task.dtype).eps
    # Where the loss is linear, a coefficient gets enough curvature to keep its gain within reach.
    extra = jnp.maximum(gradient**2 * reciprocal(4 * excess) - H.diagonal, 0)
    H.ridge, inverse = H.ridge + extra, reciprocal((1 + damping) * H.diagonal + extra)
    if regulariser.own is None:  # With the signs fixed, L1 is linear, and its kinks are bounds.
        downhill = -regulariser.least_slopes(coef, gradient[:-1])
        signs = jnp.sign(jnp.where(coef == 0, downhill, coef))
        gradient += stack(Params(regulariser.l1_for(coef) * signs))
        held, walls = regulariser.at_kink(coef) & (downhill == 0), regulariser.walls(signs)
        walls = jnp.where(held, coef, walls[0]), jnp.where(held, coef, walls[1])
        rate = inverse[:-1]
    else:
        usable = inverse[:-1] > 0
        rate = jnp.sqrt(inverse[:-1].max()) * jnp.sqrt(inverse[:-1].min(where=usable, initial=1e30))
        rate = jnp.where(usable.any(), rate, 1)

    def prox(target: Array) -> Array:
        own = (
            jnp.clip(target[:-1], *walls)
            if regulariser.own is None
            else regulariser.prox(target[:-1], rate)
        )
        return stack(Params(own, target[-1]))

    def hidden(multiply: Callable[[Array], Array], b: Array, solve: Solve) -> Array:
        """What a direction much flatter than H's diagonal could gain, which `rest` presumes away.

        For a generic b, twice the gain of a solve is about the sum of the inverse eigenvalues.
        """
        is_due = (solve.gain <= claim) & (damping <= eps) & (H.proven_rest(solve) > claim / 10)
        unseen = solve.size + rounding / point.size

        def enough(probe: Solve) -> Array:
            return (probe.size <= 1e-4) | (unseen * probe.gain > claim)

        scaling = fixed(lambda r: inverse * r)
        return (
            unseen * conjugate_gradients(multiply, is_due * b, scaling, enough, _MAX_PRODUCTS).gain
        )

    def on_face(carry: Any) -> Any:
        faces, target, _, first_gap = carry

        def jacobian(v: Array) -> Array:
            if regulariser.own is None:
                inside = (target[:-1] >= walls[0]) & (target[:-1] <= walls[1]) & ~held
                return stack(Params(inside * v[:-1], v[-1]))
            return stack(Params(regulariser.prox_jacobian(target[:-1], rate, v[:-1]), v[-1]))

        def multiply(v: Array) -> Array:
            along = jacobian(v)
            return jacobian(H @ along + (v - along) * per_rate)

        def enough(solve: Solve) -> Array:
            rough = solve.size / 2 <= 1e-3 * solve.gain
            # Without `l2`, more products could only follow rounding along a flat direction.
            sharp = (H.rest(solve) <= claim / 10) & (rough | (regulariser.convexity == 0))
            return sharp | (rough & ((solve.gain > claim) | (damping > eps)))

        new = prox(target)
        slope = gradient + H @ (move := new - point)
        residual = -(slope + (target - new) * per_rate)
        solve = conjugate_gradients(
            multiply, jacobian(residual), fixed(lambda r: inverse * r), enough, _MAX_PRODUCTS
        )
        along = jacobian(solve.x)

        left = (
            abs(prox(target + along) - new - along).max()
            > eps**0.5 * abs(along).max() + 4 * eps * abs(new).max()
        )
        # The face may be wrong. The residual is a subgradient, so its size would show that.
        gap = (
            abs(jnp.vdot(move, H.diagonal * move))
            + solve.gain
            + jnp.maximum(
                H.rest(solve), hidden(multiply, jacobian(generic), solve) if probes else 0
            )
            + jnp.vdot(residual, inverse * residual) / 2
        )
        return faces + 1, target + along, left, jnp.where(faces == 0, gap, first_gap)

    unit = 1 if task.loss.flat_tails else 2 * excess  # As for `Goal.rounding`.
    rounding = 4 * eps**2 * unit / task.count * jnp.vdot(H.squares, inverse)
    generic = jnp.sin(jnp.arange(1, point.size + 1, dtype=point.dtype) ** 1.5).reshape(point.shape)
    generic = H.centre(generic * jnp.sqrt(H.diagonal) * is_coef(point))
    per_rate = stack(Params(reciprocal(rate) + jnp.zeros_like(coef)))
    target = point if task.is_smooth else point - stack(Params(rate * gradient[:-1]))
    start = jnp.int32(0), target, jnp.asarray(True), jnp.zeros((), task.dtype)
    _, target, _, gap = lax.while_loop(lambda x: x[2] & (x[0] < _MAX_FACES), on_face, start)
    end = prox(target)
    gain = -jnp.vdot(move := end - point, gradient + H @ move / 2)
    if regulariser.own is not None:
        gain -= jnp.nan_to_num(
            regulariser.penalty_value(end[:-1]) - regulariser.penalty_value(coef),
            posinf=0,
            neginf=0,
        )
    gap = jnp.maximum(gap, gain) + rounding
    end = stack(Params(end[:-1], point[-1] + H.uncentre(move)[-1]))
    if task.loss.shift_invariant and task.is_smooth:  # Only `l2` sees the outputs' mean.
        end -= end.mean(axis=1, keepdims=True)
    return TracedStep(
        end,
        gain,
        gap * curvature.overstatement(task, at.columns, coef),
        jnp.vdot(H.squares, point**2),
    )


class _State(NamedTuple):
    """The last iterate, and the step from there.

    Attributes:
        length: The share of the step to try next.
        near: Whether the undamped model puts the iterate within the goal.
        fading: How many steps looked converged but for a row that lost its curvature, since F fell.
        idle: How many in a row gained nothing.
    """

    point: Array
    value: Array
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
    task: Task,
    target: Target,
    start: Params | None,
    history: Any = None,
    record: Callable[[Any, Array, Params], Any] = lambda history, *_: history,
) -> tuple[Found, Any]:
    """As `newton.minimise`. After a step, the history is `record(history, number, params)`."""
    (baseline, floors), regulariser = survey(task), task.regulariser
    eps, zero, count = jnp.finfo(task.dtype).eps, jnp.zeros((), task.dtype), jnp.int32(0)

    def visit(point: Array) -> tuple[Array, Evaluation]:
        at = evaluate(task, unstack(point, task.intercept), 2, floors=floors)
        return at.value + regulariser.value_near_set(point[:-1]), at

    def attempt(old: _State) -> _State:
        point = jnp.where(
            old.length == 1, old.step.end, old.point + old.length * (old.step.end - old.point)
        )
        value, at = visit(point := jnp.where(old.length == 0, old.point, point))
        # Near the optimum, rounding hides F's fall.
        error = (
            16
            * eps
            * (
                abs(old.value)
                + kinds.needs_quadrature(task)
                + jnp.sqrt(old.step.size * abs(old.value))
            )
        )
        fell = value <= old.value - 0.1 * old.length * old.step.gain + error
        # A start that is worse than the guess is not shortened, but dropped.
        shorter = jnp.where((old.steps >= 0) & (old.length > 0.5**_MAX_HALVINGS), old.length / 2, 0)
        arrives = task.agreed(fell * 1) > 0
        return lax.cond(
            arrives | (old.length == 0),
            lambda: _arrive(task, target, baseline, old, point, value, at, record),
            lambda: old._replace(length=shorter),
        )

    guess = end = baseline.guess.astype(task.dtype)
    if start is not None:
        end = task.agreed(stack(task.clipped(start)))
        guess = guess if task.fits_intercept else guess.at[-1].set(end[-1])
        end = jnp.where(jnp.isfinite(regulariser.penalty_value(end[:-1])), end, guess)
    # Under a constraint that excludes zero, the guess has no known value, so any other is taken.
    value = jnp.where(guess[:-1].any(), jnp.finfo(task.dtype).max / 2, baseline.value).astype(
        task.dtype
    )
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(visit, guess)[1])
    first = _State(
        point=guess,
        value=value,
        at=blank,
        step=TracedStep(end, zero, zero + jnp.inf, zero),
        length=zero + (start is not None),
        damping=zero + 1e-2,
        near=jnp.asarray(False),
        fading=count,
        idle=count,
        steps=count - 1,
        verdict=count,
        history=history,
    )

    def going(state: _State) -> Array:
        return (state.verdict == Verdict.UNFINISHED) & (state.steps < target.most_steps)

    with jax.default_matmul_precision("highest"):
        last = lax.while_loop(going, attempt, first)
    params = unstack(jnp.where(target.most_steps > 0, last.point, end), task.intercept)
    numbers = (
        last.value,
        baseline.value.astype(task.dtype),
        zero + jnp.inf,
        last.steps,
        last.verdict,
    )
    return Found(params, *numbers), last.history


def _arrive(
    task: Task,
    target: Target,
    baseline: Baseline,
    old: _State,
    point: Array,
    value: Array,
    at: Evaluation,
    record: Callable[..., Any],
) -> _State:
    """Judges a new iterate by the rules of `convergence.py`, and finds the step from there."""
    regulariser, coef = task.regulariser, point[:-1]
    info = jnp.finfo(task.dtype)
    whole = old.length == 1
    excess = abs(at.value - baseline.floor) + abs(value - at.value)
    gained = abs(baseline.value - value) + info.eps * abs(baseline.value)
    rounding = (
        max(1e-20, info.eps**2) * (baseline.value - baseline.floor) + info.eps**2 * old.step.size
    )
    claim = jnp.maximum(
        MARGIN * target.share * jnp.minimum(gained, excess),
        4 * (rounding + info.eps * abs(baseline.floor)),
    )

    # Damping falls after a whole step, and at the end vanishes, as it understates what is left.
    least = info.eps**1.5
    matters = (old.steps < 0) | ~(abs(old.step.gain) <= claim) | (old.step.gap > 100 * claim)
    raised = jnp.maximum(old.damping, 1e-5) / jnp.clip(old.length, 1e-2, 0.3)
    damping = jnp.where(whole | (old.steps < 0), old.damping / 10, raised)
    damping = jnp.clip(jnp.where(matters, damping, 0), least, 1e6).astype(task.dtype)
    gradient = at.gradient + stack(Params(regulariser.ridge_gradient(coef)))
    step = propose(task, point, gradient, at, damping, claim, excess)
    near = (step.gap <= claim) & (damping <= 2 * least)

    floor = (
        kinds.least_curvature(kinds.digits_of(task.dtype))
        if kinds.needs_quadrature(task)
        else info.tiny**0.5
    )
    fades = curvature.has_faded(task, old.at.rows, at.rows, 0.5, floor)
    if kinds.is_counted(task):
        before, after = (x.columns.squares + x.columns.noise + regulariser.l2 for x in (old.at, at))
        fades |= (after < before / 2).any()
    fell = value < old.value - claim
    fading = jnp.where(fell, 0, old.fading + (old.near & fades))
    moves = (
        (value < old.value - 4 * info.eps * abs(value))
        | (fading > old.fading)
        | (step.gap < 0.7 * old.step.gap)
    )
    idle = jnp.where(moves, 0, old.idle + 1)
    stuck = (idle >= _IDLE_STEPS) | ~jnp.isfinite(value + step.gain)

    is_fitted = excess <= claim
    converged = settled = (old.near & near & whole & ~fades) | is_fitted
    params = unstack(point, task.intercept)
    allowed = target.share * jnp.clip(excess, gained / 100, gained)
    if target.tol is not None:
        due = settled | near | (step.gap <= target.tol) & (not task.has_kinks)
        allowed = jnp.asarray(jnp.inf)
        converged = lax.cond(
            due, lambda: certificate.gap_bound(task, params) <= target.tol, lambda: False
        )
    is_free = (
        (regulariser.l2_for(coef) == 0) & (regulariser.l1_for(coef) == 0) & (coef != 0)
    ).any()
    is_free &= (task.loss.flat_tails | baseline.has_zeros) & (regulariser.own is None)
    endless = (baseline.runaway & (near | stuck | is_fitted)) | (
        is_free & (is_fitted | (settled & (fading >= FADED)))
    )
    # The scores are rounded too, which was seen to cost up to eight times the answer's rounding.
    is_rough = lacks_digits(task, 16 * step.size, task.dtype, allowed)
    verdict = jnp.select(
        [
            endless,
            converged & ~is_rough,
            converged | stuck,
        ],
        [jnp.int32(x) for x in (Verdict.UNBOUNDED, Verdict.CONVERGED, Verdict.IMPRECISE)],
        jnp.int32(Verdict.UNFINISHED),
    )
    length = jnp.where(
        step.gain > -claim, jnp.minimum(2 * excess / jnp.maximum(step.gain, info.tiny), 1), 0
    )
    history = select(
        (old.steps >= 0) | (verdict > 0), record(old.history, old.steps + 1, params), old.history
    )
    counts = fading, idle, old.steps + 1, task.agreed(verdict)
    return _State(
        point, value, at, step, length.astype(task.dtype), damping, near, *counts, history
    )
