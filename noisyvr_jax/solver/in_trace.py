"""Newton's steps as one `lax.while_loop`, for a trace that cannot call the host.

That is a trace with a user's code, a mesh or `backend="jax"`, or without the kernels. The steps are
those of `traced_step.py`. They work in the rows' dtype with a diagonal preconditioner, so they may
give up where `newton.py` succeeds, and then say so.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import select
from noisyvr_jax.exact import certificate, curvature, kinds
from noisyvr_jax.exact.evaluation import Evaluation
from noisyvr_jax.exact.objective import evaluate
from noisyvr_jax.problems.casting import lacks_digits
from noisyvr_jax.problems.constant import Baseline, survey
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.stacked import stack, unstack
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver.goal import FADED, MARGIN, Found, Target, Verdict
from noisyvr_jax.solver.traced_step import TracedStep, propose

_MAX_HALVINGS, _IDLE_STEPS = 40, 8


class _State(NamedTuple):
    """The last iterate, and the step from there.

    Attributes:
        fall: As in `Found`.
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
    task: Task,
    target: Target,
    start: Params | None,
    history: Any = None,
    record: Callable[[Any, Array, Params], Any] = lambda history, *_: history,
) -> tuple[Found, Any]:
    """As `newton.minimise`. After a step, the history is `record(history, number, params)`."""
    (baseline, floors), regulariser = survey(task), task.regulariser
    info, zero, count = jnp.finfo(task.dtype), jnp.zeros((), task.dtype), jnp.int32(0)

    def visit(point: Array) -> tuple[Array, Evaluation]:
        at = evaluate(task, unstack(point, task.intercept), 2, floors=floors)
        return at.value + regulariser.value_near_set(point[:-1]), at

    def try_length(old: _State) -> _State:
        """One turn of a backtracking line search."""
        step, length = old.step, old.length
        point = jnp.where(length == 1, step.end, old.point + length * (step.end - old.point))
        point = jnp.where(length == 0, old.point, point)
        value, at = visit(point)
        # Near the optimum, rounding hides F's fall.
        scale = abs(old.value) + kinds.needs_quadrature(task) + jnp.sqrt(step.size * abs(old.value))
        fell = value <= old.value - 0.1 * length * step.gain + 16 * info.eps * scale
        # A start that is worse than the guess is not shortened, but dropped.
        shorter = jnp.where((old.steps >= 0) & (length > 0.5**_MAX_HALVINGS), length / 2, 0)
        return lax.cond(
            (task.agreed(fell * 1) > 0) | (length == 0),
            lambda: _arrive(task, target, baseline, old, point, value, at, record),
            lambda: old._replace(length=shorter),
        )

    # The start is tried as a step from the best constant model.
    guess = end = baseline.guess.astype(task.dtype)
    if start is not None:
        end = task.agreed(stack(task.clipped(start)))
        guess = guess if task.fits_intercept else guess.at[-1].set(end[-1])
        end = jnp.where(jnp.isfinite(regulariser.penalty_value(end[:-1])), end, guess)
    constant = baseline.value.astype(task.dtype)
    first = _State(
        point=guess,
        # Under a constraint that excludes zero, the guess has no known value: any other is taken.
        value=jnp.where(guess[:-1].any(), info.max / 2, constant).astype(task.dtype),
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
        history=history,
    )

    def going(state: _State) -> Array:
        return (state.verdict == Verdict.UNFINISHED) & (state.steps < target.most_steps)

    with jax.default_matmul_precision("highest"):
        last = lax.while_loop(going, try_length, first)
    params = unstack(jnp.where(target.most_steps > 0, last.point, end), task.intercept)
    numbers = last.value, constant - last.value, last.fall, zero + jnp.inf
    return Found(params, *numbers, last.steps, last.verdict), last.history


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
    regulariser, coef, params = task.regulariser, point[:-1], unstack(point, task.intercept)
    info = jnp.finfo(task.dtype)
    eps = info.eps

    # These three are as in `Goal`.
    excess = abs(at.value - baseline.floor) + abs(value - at.value)
    gained = abs(baseline.value - value) + eps * abs(baseline.value)
    rounding = max(1e-20, eps**2) * (baseline.value - baseline.floor) + eps**2 * old.step.size
    rounding += eps * abs(baseline.floor)
    fall = jnp.where(old.steps < 0, 0, old.fall + (old.value - value))
    goal = jnp.maximum(target.share * jnp.minimum(gained, excess), target.slack * gained)
    claim = jnp.maximum(MARGIN * goal, 4 * rounding)

    damping = _next_damping(old, claim, least=eps**1.5).astype(task.dtype)
    gradient = at.gradient + stack(Params(regulariser.ridge_gradient(coef)))
    step = propose(task, point, gradient, at, damping, claim, excess)
    near = (step.gap <= claim) & (damping <= 2 * eps**1.5)

    fades = _fades(task, old.at, at)
    fading = jnp.where(value < old.value - claim, 0, old.fading + (old.near & fades))
    moves = (value < old.value - 4 * eps * abs(value)) | (fading > old.fading)
    idle = jnp.where(moves | (step.gap < 0.7 * old.step.gap), 0, old.idle + 1)
    stuck = (idle >= _IDLE_STEPS) | ~jnp.isfinite(value + step.gain)

    is_fitted = excess <= claim
    converged = settled = (old.near & near & (old.length == 1) & ~fades) | is_fitted
    allowed = jnp.maximum(
        target.share * jnp.clip(excess, gained / 100, gained), target.slack * gained
    )
    if target.tol is not None:
        due = settled | near | (step.gap <= target.tol) & (not task.has_kinks)
        allowed = jnp.asarray(jnp.inf)
        converged = lax.cond(
            due, lambda: certificate.gap_bound(task, params) <= target.tol, lambda: False
        )
    # The scores are rounded too, which was seen to cost up to eight times the answer's rounding.
    is_rough = lacks_digits(task, 16 * step.size, task.dtype, allowed)

    is_free = (regulariser.l2_for(coef) == 0) & (regulariser.l1_for(coef) == 0) & (coef != 0)
    can_grow = is_free.any() & (task.loss.flat_tails | baseline.has_zeros)
    endless = can_grow & (regulariser.own is None) & (is_fitted | (settled & (fading >= FADED)))
    endless |= baseline.runaway & (near | stuck | is_fitted)
    verdict = jnp.select(
        [endless, converged & ~is_rough, converged | stuck],
        [jnp.int32(x) for x in (Verdict.UNBOUNDED, Verdict.CONVERGED, Verdict.IMPRECISE)],
        jnp.int32(Verdict.UNFINISHED),
    )

    # A step that promises far more than there is to gain is too long.
    length = jnp.minimum(2 * excess / jnp.maximum(step.gain, info.tiny), 1)
    length = jnp.where(step.gain > -claim, length, 0).astype(task.dtype)
    is_recorded = (old.steps >= 0) | (verdict > 0)
    history = select(is_recorded, record(old.history, old.steps + 1, params), old.history)
    counts = fading, idle, old.steps + 1, task.agreed(verdict)
    return _State(point, value, fall, at, step, length, damping, near, *counts, history)


def _next_damping(old: _State, claim: Array, least: Any) -> Array:
    """It falls after a whole step, and at the end vanishes, as it understates what is left."""
    is_first = old.steps < 0
    matters = is_first | ~(abs(old.step.gain) <= claim) | (old.step.gap > 100 * claim)
    raised = jnp.maximum(old.damping, 1e-5) / jnp.clip(old.length, 1e-2, 0.3)
    damping = jnp.where((old.length == 1) | is_first, old.damping / 10, raised)
    return jnp.clip(jnp.where(matters, damping, 0), least, 1e6)


def _fades(task: Task, old: Evaluation, new: Evaluation) -> Array:
    """Whether a row, or under noise a column, has lost half of its curvature."""
    least = jnp.finfo(task.dtype).tiny ** 0.5
    if kinds.needs_quadrature(task):
        least = kinds.least_curvature(kinds.digits_of(task.dtype))
    l2 = task.regulariser.l2_for(new.columns.squares)
    if task.sample is not None:
        return curvature.has_column_faded(old.columns, new.columns, l2, 0.5)
    fades = curvature.has_faded(task, old.rows, new.rows, 0.5, least)
    if not kinds.is_counted(task):
        return fades
    return fades | curvature.has_column_faded(old.columns, new.columns, l2, 0.5)
