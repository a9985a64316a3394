"""An upper bound on F − F*. `docs/derivations.md` proves it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import scale_rows
from noisyvr_jax.problems.checks import is_known_number
from noisyvr_jax.problems.objective import loss_and_gradient, scores, why_inexact
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.task import Task

_MAX_TRIES = 60


def why_uncertified(task: Task) -> str | None:
    """Why there is no bound; None if there is one, or if a traced `l2` hides the answer."""
    if (reason := why_inexact(task)) is not None:
        return f"the objective can only be sampled, since {reason}"
    if is_known_number(task.l2) and float(task.l2) == 0:
        return "it needs the strong convexity of l2 > 0"
    return None


@jax.jit
def gap_bound(task: Task, params: Params) -> Array:
    """The bound, or infinity where there is none."""
    gradient = loss_and_gradient(task, params)[1]
    if not task.intercept:
        gain, slope = jnp.zeros((), task.dtype), gradient.coef
    elif task.output_shape:
        gain, slope = _minimise_intercepts(task, params, gradient)
    else:
        gain, slope = _bracket_intercept(task, params, gradient)
    bound = gain + _strong_convexity_bound(task, params.coef, slope)
    return jnp.where((task.l2 > 0) & ~jnp.isnan(bound), jnp.maximum(bound, 0), jnp.inf)


def _strong_convexity_bound(task: Task, coef: Array, loss_gradient: Array) -> Array:
    """How far below F(θ) the minimum of the linearised loss plus the regulariser lies."""
    l2, penalty = jnp.asarray(task.l2, task.dtype), task.penalty
    gradient = loss_gradient + l2 * coef
    if penalty is None:
        return jnp.sum(gradient**2) / (2 * l2)
    if isinstance(penalty, L1):
        # The same bound, as a sum of terms that are each non-negative, so that nothing cancels.
        weight = jnp.asarray(penalty.weight, task.dtype)
        subgradient = jnp.clip(-loss_gradient, -weight, weight)
        slack = weight * jnp.abs(coef) - subgradient * coef
        return jnp.sum((gradient + subgradient) ** 2 / (2 * l2) + slack)
    best = penalty.prox(-loss_gradient / l2, 1 / l2)
    move = best - coef
    return penalty.value(coef) - penalty.value(best) - jnp.sum(move * (gradient + l2 / 2 * move))


def _bracket_intercept(task: Task, params: Params, gradient: Params) -> tuple[Array, Array]:
    """Finds an intercept whose slope has the other sign, and mixes the two gradients to cancel it.

    Returns a bound on what moving the intercept gains, and the mixed gradient.
    """
    slope = gradient.intercept
    least = 4 * jnp.finfo(task.dtype).eps * jnp.abs(params.intercept)
    first = jnp.maximum(jnp.abs(slope) * (8 / (task.loss.curvature or 1)), least)
    if task.loss.name == "squared":
        first = jnp.maximum(jnp.abs(slope) * 1.01, least)

    def reach_further(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        tries, distance, other = carry
        # A little beyond where the secant crosses zero.
        secant = jnp.nan_to_num(1.5 * slope / (slope - other.intercept), nan=16)
        distance = jnp.where(tries == 0, first, distance * jnp.clip(jnp.abs(secant), 2, 16))
        moved = params._replace(intercept=params.intercept - jnp.sign(slope) * distance)
        return tries + 1, distance, loss_and_gradient(task, moved)[1]

    def same_side(other: Params) -> Array:
        return jnp.sign(slope) * other.intercept > 0

    start = jnp.int32(0), jnp.zeros_like(slope), gradient
    _, distance, other = lax.while_loop(
        lambda carry: same_side(carry[2]) & (carry[0] < _MAX_TRIES), reach_further, start
    )
    share = jnp.where(slope == 0, 0, slope / (slope - other.intercept))
    gain = jnp.where(same_side(other), jnp.inf, jnp.abs(slope) * distance)
    return gain, gradient.coef + share * (other.coef - gradient.coef)


def _minimise_intercepts(task: Task, params: Params, gradient: Params) -> tuple[Array, Array]:
    """As `_bracket_intercept`, for K outputs: by Newton's method, to rounding.

    With several outputs the objective is exact only if the noise leaves the intercepts' slope
    unchanged, so the clean scores are enough.
    """
    z = scores(task, params)
    weights = task.row_weights(jnp.arange(len(z))) / task.num_samples
    eps = jnp.finfo(task.dtype).eps

    def row_slopes(shift: Array) -> Array:
        return scale_rows(weights, jax.vmap(task.loss.slope)(z + shift[None], task.targets))

    def slope_at(shift: Array) -> Array:
        return task.total(row_slopes(shift).sum(axis=0))

    def settled(shift: Array) -> Array:
        size = task.total(jnp.abs(row_slopes(shift)).sum())
        rounding = eps * (64 * size + 4 * task.total(jnp.abs(scale_rows(weights, z)).sum()))
        return jnp.abs(slope_at(shift)).max() <= rounding

    def newton(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, shift = carry
        slope = slope_at(shift)
        hessian = lax.map(
            lambda e: jax.jvp(slope_at, (shift,), (e,))[1], jnp.eye(len(shift), dtype=z.dtype)
        )
        # Damping by the slope's size keeps a softmax step within the range of its curvature.
        damping = jnp.sqrt(eps) * jnp.trace(hessian)
        damping += 0 if task.loss.name == "squared" else jnp.linalg.norm(slope)
        hessian += damping * jnp.eye(len(shift), dtype=z.dtype)
        return tries + 1, shift - jnp.linalg.solve(hessian, slope)

    start = jnp.int32(0), jnp.zeros_like(params.intercept)
    shift = lax.while_loop(lambda c: ~settled(c[1]) & (c[0] < 4 * _MAX_TRIES), newton, start)[1]
    moved = params._replace(intercept=params.intercept + shift)
    gain = jnp.where(settled(shift), jnp.abs(jnp.sum(gradient.intercept * shift)), jnp.inf)
    return gain, loss_and_gradient(task, moved)[1].coef
