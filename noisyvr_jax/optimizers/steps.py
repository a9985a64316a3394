"""What turns a direction into a proximal step: a length for each coefficient, or a metric.

See "Steps on the touched columns" and "Dense steps" in `docs/derivations.md`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import expand, inner, matmul, namespace, reciprocal, scale_rows
from noisyvr_jax.optimizers.keywords import Touched, TouchedTree, map_touched, prune
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import Regulariser

_EXPONENT_BITS = 0x7F800000


class Step(NamedTuple):
    """The schedules' values at one step, whose length is rate/(stiffness + decay·rate·λ).

    Attributes:
        count: The step's number, which seeds its stochastic rounding.
        rate: The share of the largest stable step.
        decay: It grows with the count, so that the length tends to 1/(decay·λ).
    """

    count: Array  # type: ignore[assignment]
    rate: Array | float
    decay: ArrayLike = 0


class Metric(NamedTuple):
    """A diagonal plus low-rank bound on the Hessian, in coordinates where the rows are centred.

    For θ it is diag(`diagonal`) + `factors`ᵀ·`factors`. For the centred intercept, b + `centre`ᵀθ,
    it is the number `intercept`.
    """

    centre: Array
    diagonal: Array
    factors: Array
    intercept: Array

    def times(self, number: Array) -> "Metric":
        factors = number**0.5 * self.factors
        return Metric(self.centre, number * self.diagonal, factors, number * self.intercept)

    def inverse(self, ridge: ArrayLike = 0) -> "Inverse":
        """The inverse of the metric with `ridge` added for θ, by Woodbury's identity."""
        diagonal = reciprocal(self.diagonal + ridge)
        xp, scaled = namespace(diagonal), self.factors * diagonal[None]
        if len(scaled):
            # NumPy's Cholesky raises where JAX's gives NaN, so it gets more digits and no NaN.
            wide = np.float64 if xp is np else scaled.dtype
            core = xp.nan_to_num(inner(scaled.astype(wide), self.factors))
            factor = xp.linalg.cholesky(xp.eye(len(core), dtype=wide) + core)
            scaled = matmul(xp.linalg.inv(factor).astype(scaled.dtype), scaled)
        return Inverse(self.centre, diagonal, scaled, 1 / self.intercept)


class Inverse(NamedTuple):
    """The inverse of a `Metric`. For θ it is diag(`diagonal`) − `factors`ᵀ·`factors`."""

    centre: Array
    diagonal: Array
    factors: Array
    intercept: Array

    def of_coef(self, vectors: Array) -> Array:
        """Multiplies by the block for θ."""
        scaled = scale_rows(self.diagonal, vectors)
        if not len(self.factors):
            return scaled
        return scaled - matmul(self.factors.T, matmul(self.factors, vectors))


def steps_by_column(
    directions: optax.Updates,
    params: optax.Params | None,
    stiffness: optax.Params,
    regularisers: optax.Params,
    step: Step,
    touched: TouchedTree | None,
) -> optax.Updates:
    """Each coefficient's update, for a step of about `step.rate`/stiffness.

    The first four arguments have the parameters' structure, and the stiffness includes λ. Without
    `params` there is no proximal map.
    """

    def update(
        part: Touched | None,
        v: Array,
        theta: Array | None,
        stiffness: ArrayLike,
        regulariser: Regulariser,
    ) -> Array:
        # A touch stands for 1/(its chance) steps of the regulariser.
        visits = 1 if part is None else expand(part.weights, v.ndim)
        regulariser = regulariser if part is None else regulariser.on(part.columns)
        # Shrinkage beyond one step's worth is implicit, so that a rare column cannot overshoot.
        implicit = jnp.maximum(visits, 1) + (step.decay - 1)
        length = jnp.divide(step.rate, stiffness + implicit * (step.rate * regulariser.l2_for(v)))
        if theta is None:
            return -length * v
        return _proximal(theta, -length * v, length * visits, regulariser, step.count) - theta

    params = jax.tree.map(lambda _: None, directions) if params is None else params
    regularisers = prune(regularisers, directions)
    return map_touched(update, touched, directions, params, stiffness, regularisers)


def steps_in_metric(
    directions: Params,
    params: Params | None,
    inverse: Inverse,
    regulariser: Regulariser,
    step: Step,
) -> Params:
    """The updates for a step of `step.rate` times the `inverse`."""
    (v, slope), has_intercept = directions, bool(jax.tree.leaves(directions.intercept))
    if has_intercept:  # The gradient in θ at a fixed b + centreᵀθ.
        v = v - scale_rows(inverse.centre, slope[None])
    change = -step.rate * inverse.of_coef(v)
    if params is not None:
        length = expand(step.rate * inverse.diagonal, v.ndim)
        change = _proximal(params.coef, change, length, regulariser, step.count) - params.coef
    if not has_intercept:
        return Params(change, slope)
    return Params(change, -step.rate * inverse.intercept * slope - matmul(inverse.centre, change))


def with_free_intercept(regulariser: Regulariser, has_intercept: bool) -> Params:
    """A regulariser for each parameter: this one for θ, and a zero one for the intercept."""
    zero = regulariser.xp.zeros((), regulariser.l2.dtype)
    return Params(
        regulariser, Regulariser(zero, zero, False, None, None) if has_intercept else None
    )


def dithered(change: Array, theta: Array, count: Array) -> Array:
    """Stochastic rounding: adds under half an ulp of θ, so that θ + change rounds without bias.

    Steps far below an ulp then act, such as those of `l2=1e-8`. Only float32 needs it.
    """
    if theta.dtype != jnp.float32:
        return change
    dither = (hashing.uniform(hashing.stream(np.uint32(0), count), theta.dtype) - 0.5) * 2.0**-23
    power = lax.bitcast_convert_type(theta, jnp.int32) & _EXPONENT_BITS
    # Just below a power of two the ulp halves, so noise could move a coefficient that is at rest.
    return change + jnp.where(change == 0, 0, dither * lax.bitcast_convert_type(power, jnp.float32))


def _proximal(
    theta: Array, change: Array, length: ArrayLike, regulariser: Regulariser, count: Array
) -> Array:
    """θ + change, under L1's threshold for a step of this `length`, and within the bounds."""
    if not regulariser.has_l1:
        return regulariser.clipped(theta + dithered(change, theta, count))
    free, threshold = theta + change, length * regulariser.l1_for(theta)
    moved = theta + dithered(change - jnp.clip(free, -threshold, threshold), theta, count)
    return regulariser.clipped(jnp.where(abs(free) <= threshold, 0, moved))
