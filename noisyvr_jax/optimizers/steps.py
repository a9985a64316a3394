"""What turns a direction into a proximal step: a length for each coefficient, or a metric.

See "Steps on the touched columns" and "Dense steps" in `docs/derivations.md`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import expand, inner, matmul, namespace, reciprocal, scale_rows
from noisyvr_jax.optimizers.keywords import Touched, map_touched, prune
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.regulariser import Regulariser

_EXPONENT_BITS = 0x7F800000


class Step(NamedTuple):
    """A step's number, its rate, and what λ is multiplied by in the denominator of its length."""

    count: Array  # type: ignore[assignment]
    rate: Array
    decay: Any = 0


class Metric(NamedTuple):
    """diag(`diagonal`) + `factors`ᵀ·`factors` for θ, and `intercept` for b + `centre`ᵀθ."""

    centre: Array
    diagonal: Array
    factors: Array
    intercept: Array

    def times(self, number: Array) -> "Metric":
        factors = number**0.5 * self.factors
        return Metric(self.centre, number * self.diagonal, factors, number * self.intercept)

    def inverse(self, ridge: Any = 0) -> "Inverse":
        """That of the metric plus `ridge` on θ, by Woodbury's identity."""
        diagonal = reciprocal(self.diagonal + ridge)
        xp, scaled = namespace(diagonal), self.factors * diagonal[None]
        if len(scaled):
            wide = (
                np.float64 if xp is np else scaled.dtype
            )  # NumPy would raise where JAX gives NaN.
            core = xp.nan_to_num(inner(scaled.astype(wide), self.factors))
            factor = xp.linalg.cholesky(xp.eye(len(core), dtype=wide) + core)
            scaled = matmul(xp.linalg.inv(factor).astype(scaled.dtype), scaled)
        return Inverse(self.centre, diagonal, scaled, 1 / self.intercept)


class Inverse(NamedTuple):
    """diag(`diagonal`) − `factors`ᵀ·`factors`, and the rest as in `Metric`."""

    centre: Array
    diagonal: Array
    factors: Array
    intercept: Array

    def of_coef(self, vectors: Array) -> Array:
        scaled = scale_rows(self.diagonal, vectors)
        if not len(self.factors):
            return scaled
        return scaled - matmul(self.factors.T, matmul(self.factors, vectors))


def steps_by_column(
    directions: Any, params: Any, stiffness: Any, regularisers: Any, step: Step, touched: Any
) -> optax.Updates:
    """Each coefficient's update, for a step of about `step.rate`/stiffness.

    The first four arguments have the parameters' structure, and the stiffness includes λ. Without
    `params` there is no proximal map.
    """

    def update(part: Touched | None, v: Array, theta: Any, stiffness: Any, own: Regulariser) -> Any:
        visits = 1
        if part is not None:
            visits = expand(part.weights, v.ndim)  # type: ignore[assignment]
            own = own.on(part.columns)
        # Shrinkage beyond one step's worth is implicit, so that a rare column cannot overshoot.
        implicit = jnp.maximum(visits, 1) + (step.decay - 1)
        length = step.rate / (stiffness + implicit * (step.rate * own.l2_for(v)))
        if theta is None:
            return -length * v
        return _proximal(theta, -length * v, length * visits, own, step.count) - theta

    params = jax.tree.map(lambda _: None, directions) if params is None else params
    regularisers = prune(regularisers, directions)
    return map_touched(update, touched, directions, params, stiffness, regularisers)


def steps_in_metric(
    directions: Params, params: Any, inverse: Inverse, regulariser: Regulariser, step: Step
) -> Params:
    """The updates for a step of `step.rate` times the `inverse`."""
    (v, slope), has_intercept = directions, bool(jax.tree.leaves(directions.intercept))
    if has_intercept:  # The slope by θ, at a fixed b + centreᵀθ.
        v = v - scale_rows(inverse.centre, slope[None])
    change = -step.rate * inverse.of_coef(v)
    if params is not None:
        length = expand(step.rate * inverse.diagonal, v.ndim)
        change = _proximal(params.coef, change, length, regulariser, step.count) - params.coef
    if not has_intercept:
        return Params(change, slope)
    return Params(change, -step.rate * inverse.intercept * slope - matmul(inverse.centre, change))


def with_free_intercept(regulariser: Regulariser, has_intercept: bool) -> Params:
    """A regulariser for each parameter."""
    zero = regulariser.xp.zeros((), regulariser.l2.dtype)
    return Params(
        regulariser, Regulariser(zero, zero, False, None, None) if has_intercept else None
    )


def dithered(change: Array, theta: Array, count: Array) -> Array:
    """`change`, moved by under half of θ's last digit, so that θ + change rounds without bias.

    Steps far below that digit then act, such as those of `l2=1e-8`. Only float32 needs it.
    """
    if theta.dtype != jnp.float32:
        return change
    dither = (hashing.uniform(hashing.stream(np.uint32(0), count), theta.dtype) - 0.5) * 2.0**-23
    power = lax.bitcast_convert_type(theta, jnp.int32) & _EXPONENT_BITS
    # Under a power of two the digits are finer, and a coefficient at rest must stay so.
    return change + jnp.where(change == 0, 0, dither * lax.bitcast_convert_type(power, jnp.float32))


def _proximal(theta: Array, change: Array, length: Any, own: Regulariser, count: Array) -> Array:
    """θ + change, under L1's threshold for a step of this `length`, and within the bounds."""
    if not own.has_l1:
        return own.clipped(theta + dithered(change, theta, count))
    free, threshold = theta + change, length * own.l1_for(theta)
    moved = theta + dithered(change - jnp.clip(free, -threshold, threshold), theta, count)
    return own.clipped(jnp.where(abs(free) <= threshold, 0, moved))
