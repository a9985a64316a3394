"""Newton steps with a line search, and the verdict on where they stand."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax import _hashing as hashing
from noisyvr_jax.engines.newton.model import Goal, Model, penalty_rise
from noisyvr_jax.problems import certificate
from noisyvr_jax.problems.constant import best_constant, constant_loss, label_means
from noisyvr_jax.problems.hessian import Hessian, least_draws, stack, takes_draws, unstack
from noisyvr_jax.problems.objective import loss_and_gradient, needs_quadrature
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.quadrature import digits_of
from noisyvr_jax.problems.task import Task

RELATIVE_GAP = 1e-5
"""Converged means F − F* ≤ this·(F₀ − F*), where F₀ is the best constant model's objective."""

_MARGIN = 0.4  # Along an exponential tail the true gap is twice the model's gain.
_MAX_TRIES = 24
_IDLE_STEPS = 5
# A row in an exponential tail loses a factor e of curvature a step, so an outlier that hides the
# other rows' gain is gone after this many. With no regulariser, a tail that stays is endless.
_FADING_STEPS = 16
_ENDLESS_STEPS = 8


class Verdict(enum.IntEnum):
    UNFINISHED = 0
    CONVERGED = 1
    UNBOUNDED = 2  # There is no finite optimum.
    IMPRECISE = 3  # The dtype cannot hold the optimum, or cannot tell that it does.


class Search(NamedTuple):
    """Where the steps stand. Vectors are stacked parameters.

    Attributes:
        point: The last iterate.
        step: Where to look next, from there.
        value: F at `point`.
        baseline: F₀.
        slope: An upper bound on F's slope along `step`.
        gap: An estimate of F − F*; infinite if there is none.
        least_gap: The least of those so far.
        verdict: A `Verdict`.
        done: Whether to stop. Small problems go on for a while after they have converged.
        steps: How many steps were taken.
        idle: How many in a row gained nothing.
        fading: How many in a row looked converged, but for a row that was losing its curvature.
        draws: How often to perturb the wide rows for the Hessian.
    """

    point: Any
    step: Any
    value: Any
    baseline: Any
    slope: Any
    gap: Any
    least_gap: Any
    verdict: Any
    done: Any
    steps: Any
    idle: Any
    fading: Any
    draws: Any


def begin(task: Task, params: Params | None) -> Search:
    """A search from `params`, or from the best constant if that is better or they are None."""
    constant, infinite = best_constant(task), jnp.full((), jnp.inf, task.dtype)
    value = constant_loss(task, constant.intercept)
    if task.penalty is not None:
        constant = constant._replace(coef=task.penalty.prox(constant.coef, 1.0).astype(task.dtype))
    point, zero = stack(constant), jnp.int32(0)
    step = jnp.zeros_like(point) if params is None else stack(params) - point
    step = jnp.where(jnp.isfinite(step).all(), step, 0)
    return Search(
        point,
        step,
        value,
        value,
        0 * value,
        infinite,
        infinite,
        zero,
        zero > 0,
        zero,
        zero,
        zero,
        least_draws(task),
    )


def answer(task: Task, search: Search, tol: Any) -> Params:
    """The last iterate. With an exact Hessian, the step after it is a gain that needs no check."""
    sure = search.steps == 0  # That step leads to where the search was to begin.
    if tol is None and not takes_draws(task):
        sure |= (search.verdict == Verdict.CONVERGED) & (search.fading == 0)
    return unstack(task, jnp.where(sure, search.point + search.step, search.point))


def advance(task: Task, search: Search, seed: Array, tol: Any, polish: bool) -> Search:
    """Moves along the last step, and finds the next.

    Args:
        task: The problem.
        search: From `begin` or an earlier call.
        seed: For the Hessian's draws.
        tol: A gap to certify, in place of the relative one that is estimated.
        polish: Whether to go on past convergence, for as long as each step gains a digit.
    """
    eps, smooth = jnp.finfo(task.dtype).eps, jnp.asarray(task.l2, task.dtype)
    digits = _digits(task, search) if tol is None and not polish else None
    length, point, value, loss_gradient = _line_search(task, search, digits)
    params = unstack(task, point)
    gradient = loss_gradient + smooth * stack(Params(params.coef))

    baseline = search.baseline
    gained = jnp.abs(baseline - value) + eps * jnp.abs(baseline)
    claim = _MARGIN * RELATIVE_GAP * gained
    aim = eps * gained if polish else claim
    if tol is not None:  # The certificate may need a far smaller gap than it proves.
        claim = aim = jnp.fmin(jnp.asarray(tol / 16, task.dtype), search.gap / 100)

    hessian = Hessian(task, params, search.draws, hashing.stream(seed, search.steps))
    goal = Goal(gained, claim, aim, _rounding(task, value))
    step, gain, rest = Model(task, hessian, point, gradient).minimise(goal)
    slope = jnp.vdot(gradient, step) + penalty_rise(task, point, step)

    fell = value < search.value - 4 * eps * jnp.abs(value)
    idle = jnp.where(fell | (gain < 0.7 * search.least_gap), 0, search.idle + 1)
    near = gain + rest <= claim
    if digits is not None:  # The first guess at `gained` may have been too large.
        near &= (search.steps > 0) | (gained >= baseline / 32)
    steady = lax.cond(
        near, lambda: hessian.holds_at(unstack(task, point + step)), lambda: jnp.asarray(False)
    )
    if isinstance(task.penalty, L1) and takes_draws(task):  # The answer must have its zeros.
        steady &= jnp.all((point + step != 0) | (point == 0))
    fading = jnp.where(near & ~steady, search.fading + 1, 0)
    stuck = (idle >= _IDLE_STEPS) | ~jnp.isfinite(gain + slope)

    if tol is None:
        converged = steady | (fading >= _FADING_STEPS) | (near & stuck)
    else:
        converged = lax.cond(
            gain <= tol,
            lambda: certificate.gap_bound(task, params) <= tol,
            lambda: jnp.asarray(False),
        )
    converged |= search.verdict == Verdict.CONVERGED
    allowed = RELATIVE_GAP * gained if tol is None else jnp.inf
    imprecise = converged & lacks_digits(task, hessian, point, allowed)
    unbounded = _has_no_floor(task) & (
        (value <= RELATIVE_GAP * baseline) | (fading >= _ENDLESS_STEPS) | ((fading > 0) & stuck)
    )
    if task.loss.flat_tails and task.intercept:  # The intercept of a class with no weight.
        unbounded |= (converged | stuck) & jnp.any(label_means(task) == 0)
    verdict = jnp.select(
        [unbounded, imprecise, converged, stuck],
        [Verdict.UNBOUNDED, Verdict.IMPRECISE, Verdict.CONVERGED, Verdict.IMPRECISE],
    ).astype(jnp.int32)
    worth_more = polish & (verdict == Verdict.CONVERGED) & (gain > aim) & (gain < search.gap / 10)
    slow = (length < 1) | (gain > search.gap / 10)
    return Search(
        point=point,
        step=step,
        value=value,
        baseline=baseline,
        slope=slope,
        gap=jnp.where((verdict == Verdict.IMPRECISE) & was_erased(task), jnp.inf, gain),
        least_gap=jnp.fmin(gain, search.least_gap),
        verdict=verdict,
        done=(verdict != Verdict.UNFINISHED) & ~worth_more,
        steps=search.steps + 1,
        idle=idle,
        fading=fading,
        draws=jnp.minimum(jnp.where(slow & (search.steps > 0), 2, 1) * search.draws, 2**20),
    )


def lacks_digits(task: Task, hessian: Hessian, point: Array, allowed: Any) -> Array:
    """Whether the cast erased a direction that matters, or rounding moves F by over `allowed`."""
    # What rounding of the rows and of the products does to the scores, squared.
    blur = jnp.sum(hessian.squares * point * point) * (jnp.finfo(task.dtype).eps ** 2 / 8)
    return was_erased(task) | (blur > allowed)


def was_erased(task: Task) -> Array:
    """Whether the cast took a direction from the rows that neither `l2` nor the noise drowns."""
    lost = task.largest(jnp.asarray(task.lost_variance, task.dtype))
    drowning = jnp.asarray(task.l2, task.dtype)
    if task.noise is not None and not task.custom_noise:  # A lost direction has entries this large.
        drowning += task.noise.variance(jnp.sqrt(lost) * 2**20)
    return lost > RELATIVE_GAP * drowning


def _rounding(task: Task, value: Array) -> Array:
    """As in `Goal`: each row's term of the gradient is off by about eps.

    A squared slope is on average about the curvature, times twice the loss where that has a unit.
    On random ill-conditioned problems, the gap that rounding hid was up to 16 times this guess.
    """
    unit = 1 if task.loss.flat_tails else 2 * jnp.abs(value) / max((1, *task.output_shape))
    return jnp.asarray(8 * jnp.finfo(task.dtype).eps ** 2 * unit / task.count, task.dtype)


def _has_no_floor(task: Task) -> Any:
    """Whether nothing but the data keeps the coefficients finite."""
    if not task.loss.flat_tails or not task.separable_penalty:
        return jnp.asarray(False)
    return (task.l2 == 0) & (task.penalty is None or task.penalty.weight == 0)


def _digits(task: Task, search: Search) -> Array | None:
    """As many as keep a quadrature's error, exp(−digits)/8, well under the gap to be claimed.

    That is usually 12 or 13, which saves a quarter of the time of float32's 16.
    """
    if not needs_quadrature(task) or task.dtype != jnp.float32:
        return None
    gained = jnp.where(search.steps == 0, search.baseline / 4, search.baseline - search.value)
    digits = -jnp.log(RELATIVE_GAP * jnp.minimum(gained, 4 * search.value))
    return jnp.fmin(digits, digits_of(task.dtype))


def _line_search(task: Task, search: Search, digits: Any) -> tuple[Array, Array, Array, Array]:
    """The length taken, the new point, F there, and the loss's gradient.

    Near the optimum rounding hides F's fall, so the slope decides: F is convex.
    """
    eps, first = jnp.finfo(task.dtype).eps, search.steps == 0
    rise = penalty_rise(task, search.point, search.step)

    def attempt(carry: Any) -> Any:
        tries, _, length = carry[:3]
        point = search.point + length * search.step
        params = unstack(task, point)
        loss, parts = loss_and_gradient(task, params, digits=digits)
        value, gradient = loss + task.regulariser(params.coef), stack(parts)
        slope = jnp.vdot(gradient, search.step) + rise
        slope += jnp.asarray(task.l2, task.dtype) * jnp.vdot(params.coef, search.step[:-1])

        change = value - search.value
        level = change <= jnp.sqrt(eps) * jnp.abs(search.value)
        good = (change <= 1e-4 * length * search.slope) | (level & (slope <= -0.8 * search.slope))
        good = (good & jnp.isfinite(value) & jnp.isfinite(slope)) | (length == 0)
        secant = jnp.nan_to_num(search.slope / (search.slope - slope))
        shorter = jnp.where(first | (tries >= _MAX_TRIES), 0, length * jnp.clip(secant, 0.1, 0.5))
        return tries + 1, good, jnp.where(good, length, shorter), point, value, gradient

    one, vector = jnp.ones((), task.dtype), search.point
    start = jnp.int32(0), jnp.asarray(False), one, vector, one, vector
    return lax.while_loop(lambda carry: ~carry[1], attempt, start)[2:]
