"""An upper bound on F − F*. `docs/derivations.md` proves it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import scale_rows
from noisyvr_jax._checks import is_known_number
from noisyvr_jax.problems.means import scores
from noisyvr_jax.problems.objective import loss_and_gradient, why_inexact
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1, Projection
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
    if not task.intercept:
        gain, slope = jnp.zeros((), task.dtype), loss_and_gradient(task, params)[1].coef
    elif task.output_shape:
        gain, slope = _minimise_intercepts(task, params)
    else:
        gain, slope = _bracket_intercept(task, params)
    bound = gain + _strong_convexity_bound(task, params.coef, slope)
    return jnp.where((task.l2 > 0) & jnp.isfinite(bound), jnp.maximum(bound, 0), jnp.inf)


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
    # Rounding may leave the projection of a far point just off the set.
    saved = penalty.value(coef) - (0 if isinstance(penalty, Projection) else penalty.value(best))
    return saved - jnp.sum(move * (gradient + l2 / 2 * move))


class _Search(NamedTuple):
    """The gradients at the given intercept and at one that lies `distance` downhill from it."""

    tries: Array
    distance: Array
    near: Params
    far: Params

    def same_side(self) -> Array:
        return jnp.sign(self.near.intercept) * self.far.intercept > 0


def _bracket_intercept(task: Task, params: Params) -> tuple[Array, Array]:
    """Finds an intercept whose slope has the other sign, and mixes the two gradients to cancel it.

    Returns a bound on what moving the intercept gains, and the mixed gradient.
    """
    least = 4 * jnp.finfo(task.dtype).eps * jnp.abs(params.intercept)
    stride = 1.01 if task.loss.quadratic else 8 / (task.loss.curvature or 1)

    # The first try is at distance zero, so that the gradient is compiled only once.
    def reach_further(search: _Search) -> _Search:
        tries, slope = search.tries, search.near.intercept
        # A little beyond where the secant crosses zero.
        secant = jnp.nan_to_num(1.5 * slope / (slope - search.far.intercept), nan=16)
        further = search.distance * jnp.clip(jnp.abs(secant), 2, 16)
        distance = jnp.where(tries == 1, jnp.maximum(jnp.abs(slope) * stride, least), further)
        moved = params._replace(intercept=params.intercept - jnp.sign(slope) * distance)
        far = loss_and_gradient(task, moved)[1]
        near = jax.tree.map(functools.partial(jnp.where, tries == 0), far, search.near)
        return _Search(tries + 1, distance, near, far)

    def going(search: _Search) -> Array:
        return (search.tries == 0) | (search.same_side() & (search.tries < _MAX_TRIES))

    zeros = task.zero_params()
    found = lax.while_loop(
        going, reach_further, _Search(jnp.int32(0), zeros.intercept, zeros, zeros)
    )
    near, far = found.near, found.far
    share = jnp.where(near.intercept == 0, 0, near.intercept / (near.intercept - far.intercept))
    gain = jnp.where(found.same_side(), jnp.inf, jnp.abs(near.intercept) * found.distance)
    return gain, near.coef + share * (far.coef - near.coef)


def _minimise_intercepts(task: Task, params: Params) -> tuple[Array, Array]:
    """As `_bracket_intercept`, for K outputs: by Newton's method, to rounding.

    With several outputs the objective is exact only if the noise leaves the intercepts' slope
    unchanged, so the clean scores are enough.
    """
    z = scores(task, params)
    weights = task.row_weights(jnp.arange(len(z))) / task.count
    eps = jnp.finfo(task.dtype).eps

    def row_slopes(shift: Array) -> Array:
        return scale_rows(weights, jax.vmap(task.loss.slope)(z + shift[None], task.targets))

    def slope_at(shift: Array) -> Array:
        return task.total(row_slopes(shift).sum(axis=0))

    def settled(shift: Array) -> Array:
        size = task.total(jnp.abs(row_slopes(shift)).sum())
        rounding = eps * (64 * size + 4 * task.total(jnp.abs(scale_rows(weights, z)).sum()))
        return jnp.abs(slope_at(shift)).max() <= rounding

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries, shift, radius = carry
        slope, identity = slope_at(shift), jnp.eye(len(shift), dtype=z.dtype)
        hessian = lax.map(lambda e: jax.jvp(slope_at, (shift,), (e,))[1], identity)
        # Damping keeps the step within the radius. At 1, softmax's curvature holds that far.
        damping = jnp.sqrt(eps) * jnp.trace(hessian)
        damping += 0 if task.loss.quadratic else jnp.linalg.norm(slope) / radius
        step = -jnp.linalg.solve(hessian + damping * identity, slope)
        downhill = jnp.sum(slope_at(shift + step) * step) <= 0
        shift = jnp.where(downhill | (radius == 1), shift + step, shift)
        return tries + 1, shift, jnp.where(downhill, 2 * radius, jnp.maximum(radius / 4, 1))

    start = jnp.int32(0), jnp.zeros_like(params.intercept), jnp.ones((), z.dtype)
    shift = lax.while_loop(lambda c: ~settled(c[1]) & (c[0] < 4 * _MAX_TRIES), newton, start)[1]
    moved = params._replace(intercept=params.intercept + shift)
    gain = jnp.where(settled(shift), jnp.abs(jnp.sum(slope_at(start[1]) * shift)), jnp.inf)
    return gain, loss_and_gradient(task, moved)[1].coef
