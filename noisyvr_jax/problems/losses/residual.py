"""The losses of a residual z − y: the squared one, and Huber's.

See "Huber's loss" in `docs/derivations.md`.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from jax import Array

from noisyvr_jax._arrays import namespace
from noisyvr_jax._checks import check_level
from noisyvr_jax._pytrees import EqualByValue, pytree
from noisyvr_jax._special import cast_like, normal_cdf, normal_density
from noisyvr_jax.problems.losses.record import Loss

_WIDE = 8  # Under a deviation of so many times δ, four nodes are exact to float64's rounding.
_NODES = np.polynomial.legendre.leggauss(4)
_FAR = 30  # Deviations, beyond which the normal density is nothing.

SQUARED = Loss(
    name="squared",
    labels="real",
    value=lambda z, y: (z - y) ** 2 / 2,
    slope=lambda z, y: z - y,
    curvature=1.0,
    smoothed=lambda z, variance, y: (z - y, namespace(z).ones_like(z)),
    best_constant=lambda mean: mean,
    quadratic=True,
    diagonal=lambda z, y: namespace(z).ones_like(z),
    takes_rows=True,
    by_output=True,
    of_residual=True,
)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Huber(EqualByValue):
    """The loss ½r² of a residual r up to `delta`, and delta·(|r| − delta/2) beyond.

    An outlier in the targets pulls on the model no harder than a residual of `delta`, which is in
    the targets' units. Without one, the estimators take it from a robust scale of the residuals,
    and a `Problem` takes 1.

    Examples:
        >>> problem = nv.Problem([[1.0]], [3.0], loss=nv.Huber(1.0))
        >>> float(problem.objective(problem.init_params()))
        2.5
    """

    delta: Any = None

    def __post_init__(self) -> None:
        if self.delta is not None:
            check_level(self, "delta", "Huber's `delta` must be finite and positive")

    def in_range(self) -> Any:
        return (self.delta > 0) & (self.delta < math.inf)

    def settled(self) -> "Huber":
        """The loss with a `delta`, which is 1 if none was given."""
        return Huber(1.0) if self.delta is None else self

    def record(self) -> Loss:
        def slope(z: Array, y: Array) -> Array:
            delta = cast_like(self.delta, z)
            return namespace(z, y, delta).clip(z - y, -delta, delta)

        under_normal = functools.partial(_under_normal, self.delta)
        return Loss(
            name="huber",
            labels="real",
            value=lambda z, y: (pull := slope(z, y)) * (z - y - pull / 2),
            slope=slope,
            curvature=1.0,
            smoothed=lambda *moments: tuple(under_normal(*moments)[1:3]),  # type: ignore[arg-type,return-value]
            diagonal=lambda z, y: (abs(z - y) <= self.delta).astype(z.dtype),
            takes_rows=True,
            by_output=True,
            of_residual=True,
            under_normal=under_normal,
        )


def _under_normal(delta: Any, z: Array, variance: Array, y: Array) -> list[Array]:
    """Of three forms, each row takes the one in which nothing cancels."""
    xp, delta = namespace(z, variance, y, delta), cast_like(delta, z)
    sign = xp.where(z < y, -1, 1).astype(z.dtype)
    size, deviation = sign * (z - y), xp.sqrt(variance + np.finfo(z.dtype).tiny ** 0.5)
    # The loss is a parabola or a line, less or plus the square of a ramp at δ, less one at −δ.
    inside = size <= delta
    side, zero = xp.where(inside, 1, -1).astype(z.dtype), xp.zeros_like(size)
    parabola = (size * size + variance) / 2, size, zero + 1, zero, zero
    line = delta * (size - delta / 2), zero + delta, zero, zero, zero
    near, far = (_squared_ramp(gap, deviation) for gap in (side * (size - delta), -size - delta))
    narrow = [
        xp.where(inside, parabola[k], line[k]) - side ** (k + 1) * near[k] - (-1) ** k * far[k]
        for k in range(5)
    ]
    # It is also δ·|r| averaged over shifts of up to δ, less δ²/2.
    is_wide = deviation > _WIDE * delta
    deviation, wide = xp.maximum(deviation, _WIDE * delta), [-delta * delta / 2, 0, 0, 0, 0]
    for node, weight in np.transpose(_NODES).tolist():
        terms = _absolute(size + node * delta, deviation)
        wide = [total + weight / 2 * delta * x for total, x in zip(wide, terms, strict=True)]
    return [sign**k * xp.where(is_wide, wide[k], narrow[k]) for k in range(5)]


def _squared_ramp(gap: Array, deviation: Array) -> tuple[Array, ...]:
    """E max(0, gap + noise)²/2 and four derivatives, for a gap that is not positive."""
    seen = gap > -_FAR * deviation
    u = seen * gap / deviation
    below, density = seen * normal_cdf(u), seen * normal_density(u)
    ramp = deviation * (u * below + density)
    value = deviation * (u * ramp + deviation * below) / 2
    return value, ramp, below, density / deviation, -u * density / deviation / deviation


def _absolute(mean: Array, deviation: Array) -> tuple[Array, ...]:
    """E |mean + noise| and four derivatives."""
    u = (mean / deviation).clip(-_FAR, _FAR)
    slope, curvature = 2 * normal_cdf(u) - 1, 2 * normal_density(u) / deviation
    third, fourth = -u * curvature / deviation, (u * u - 1) * curvature / deviation / deviation
    return mean * slope + deviation * deviation * curvature, slope, curvature, third, fourth
