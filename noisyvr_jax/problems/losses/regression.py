"""The losses of real targets. See "Huber's loss" and "Log links" in `docs/derivations.md`."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from noisyvr_jax._arrays import cast_like, expand, exprel, namespace, normal_cdf, normal_density
from noisyvr_jax._checks import check_all, check_level, is_known_number
from noisyvr_jax._pytrees import EqualByValue, pytree
from noisyvr_jax.problems.losses.base import Expectation, Loss, sum_outputs
from noisyvr_jax.problems.noises import EntryNoise

_WIDE = 8  # Above a deviation of this many δ, four nodes are exact to float64's rounding.
_NODES = np.polynomial.legendre.leggauss(4)
_FAR = 30  # Deviations, beyond which the normal density is negligible.
_SAFE_EXPONENT = 40.0  # Float32 holds its exponential, times any likely target.

Exponent = int | float | Array
"""A Python integer is never traced, which spares the Poisson and gamma losses an exponential."""


@pytree
@dataclasses.dataclass(frozen=True)
class Squared(Loss):
    name, max_curvature, quadratic, of_residual = "squared", 1.0, True, True

    def value(self, z: Array, y: Array) -> Array:
        return sum_outputs((z - y) ** 2 / 2)

    def slope(self, z: Array, y: Array) -> Array:
        return z - y

    def curvature(self, z: Array, y: Array) -> Array:
        return namespace(z).ones_like(z)

    def expectation(self, noise: EntryNoise) -> Expectation:
        return Expectation.MOMENTS

    def best_constant(self, means: Array) -> Array:
        return means

    def kernel(self) -> tuple[str, float]:
        return self.name, 0.0


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Huber(EqualByValue, Loss):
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
    name, max_curvature, of_residual, linear_parts = "huber", 1.0, True, True

    def __post_init__(self) -> None:
        if self.delta is not None:
            check_level(self, "delta", "Huber's `delta` must be finite and positive")

    def in_range(self) -> Array | bool:
        return (self.delta > 0) & (self.delta < math.inf)

    def value(self, z: Array, y: Array) -> Array:
        slope = self.slope(z, y)
        return sum_outputs(slope * (z - y - slope / 2))

    def slope(self, z: Array, y: Array) -> Array:
        delta = cast_like(self.delta, z)
        return namespace(z, y, delta).clip(z - y, -delta, delta)

    def curvature(self, z: Array, y: Array) -> Array:
        return (abs(z - y) <= self.delta).astype(z.dtype)

    def smoothed(self, z: Array, variance: Array, y: Array) -> tuple[Array, Array]:
        _, slope, curvature, *_ = self.under_normal(z, variance, y)
        return slope, curvature

    def expectation(self, noise: EntryNoise) -> Expectation | None:
        return Expectation.NORMAL if noise.is_normal else None

    def under_normal(self, z: Array, variance: Array, y: Array) -> list[Array]:
        """Of three forms, each row takes the one in which nothing cancels."""
        xp, delta = namespace(z, variance, y, self.delta), cast_like(self.delta, z)
        sign = xp.where(z < y, -1, 1).astype(z.dtype)
        size, deviation = sign * (z - y), xp.sqrt(variance + np.finfo(z.dtype).tiny ** 0.5)
        # The loss is a parabola or a line, less or plus the square of a ramp at δ, less one at −δ.
        inside = size <= delta
        side, zero = xp.where(inside, 1, -1).astype(z.dtype), xp.zeros_like(size)
        parabola = (size * size + variance) / 2, size, zero + 1, zero, zero
        line = delta * (size - delta / 2), zero + delta, zero, zero, zero
        near = _squared_ramp(side * (size - delta), deviation)
        far = _squared_ramp(-size - delta, deviation)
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

    def kernel(self) -> tuple[str, float]:
        return self.name, self.delta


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


class TweedieFamily(Loss):
    """Half the deviance of y from the mean exp(z), where y's variance grows as mean^`power`.

    With a = 2 − power and b = 1 − power, φ′ = exp(a·z) − y·exp(b·z). Under noise, E exp(t·ẑ) is
    written exp(t·z_t). Methods that take z_a as `up` and z_b as `down` thus give expectations.
    """

    power: Exponent
    log_link = True

    def exponents(self, z: Array) -> tuple[Exponent, Exponent]:
        """a and b, in the dtype of `z`."""
        a, b = 2 - self.power, 1 - self.power
        return (a, b) if isinstance(self.power, int) else (cast_like(a, z), cast_like(b, z))

    def value(self, z: Array, y: Array) -> Array:
        return sum_outputs(self.tilted_value(z, z, y))

    def slope(self, z: Array, y: Array) -> Array:
        return self._derivatives(z, z, y, [1])[0]

    def curvature(self, z: Array, y: Array) -> Array:
        return self._derivatives(z, z, y, [2])[0]

    def smoothed(self, z: Array, variance: Array, y: Array) -> tuple[Array, Array]:
        """Wide dropout has far lighter tails than a normal noise of its variance."""
        _, slope, curvature, *_ = self.under_normal(z, variance.clip(max=1), y)
        return slope, curvature

    def expectation(self, noise: EntryNoise) -> Expectation | None:
        if noise.is_counted:
            return Expectation.TILTED
        return Expectation.NORMAL if noise.is_normal else None

    def under_normal(self, z: Array, variance: Array, y: Array) -> list[Array]:
        up, down = (z + t * variance / 2 for t in self.exponents(z))
        return [self.tilted_value(up, down, y), *self._derivatives(up, down, y, [1, 2, 3, 4])]

    def tilted_value(self, up: Array, down: Array, y: Array) -> Array:
        """φ, by way of z − log y, so that it keeps its digits where the fit is close."""
        (a, b), xp, zero = self.exponents(up), namespace(up, y), y == 0
        log_y = xp.log(y := y + zero)
        over = xp.where(zero, 0, up - log_y)
        under = over if down is up else xp.where(zero, 0, down - log_y)
        at_zero = xp.exp(a * up) / (a + (a == 0)) + cast_like(xp.where(a == 0, np.inf, 0), up)
        if xp is not np:  # This term is zero, but has the slope by a target of zero.
            at_zero -= (y - 1) * _growth(b, xp.clip(down, -_SAFE_EXPONENT, _SAFE_EXPONENT))
        return xp.where(zero, at_zero, y**a * (_growth(a, over) - _growth(b, under)))

    def tempered(
        self, z: Array, variance: Array | float, y: Array, ceiling: Array
    ) -> tuple[Array, Array]:
        """E φ′ and E φ″ for a normal z, with each exponential's curvature held to a `ceiling`.

        Above that it goes on as a straight line. See "Default steps" in `docs/derivations.md`.
        """

        def term(size: Array, t: Any) -> tuple[Array, Array]:
            exponent, scale = t * (z + t * variance / 2), abs(t) * size
            limit = jnp.log(ceiling / jnp.where(scale > 0, scale, 1))
            near = jnp.where(t == 0, 0, jnp.minimum(exponent, limit))
            value = size * jnp.exp(near)
            return value * (1 + exponent - near), t * value

        rising, falling = map(term, (jnp.ones_like(y), y), self.exponents(z))
        return rising[0] - falling[0], rising[1] - falling[1]

    def kernel(self) -> tuple[str, Exponent]:
        return "log_link", self.power

    def check_targets(self, y: np.ndarray) -> None:
        needs = f"The {self.name} loss needs"
        if is_known_number(self.power) and np.all(np.asarray(self.power) == 2):
            check_all(y > 0, f"{needs} positive targets, none zero or negative", y)
        check_all(y >= 0, f"{needs} targets that are not negative", y)

    def clip_zero_weight_scores(self, z: Array, weights: Array | None) -> Array:
        if weights is None:
            return z
        xp, is_ignored = namespace(z, weights), expand(weights, z.ndim) == 0
        return xp.where(is_ignored, xp.clip(z, -_SAFE_EXPONENT, _SAFE_EXPONENT), z)

    def _derivatives(self, up: Array, down: Array, y: Array, orders: list[int]) -> list[Array]:
        (a, b), xp = self.exponents(up), namespace(up, y)
        if is_zero(b):
            rising, falling = xp.exp(up), -y
        else:
            exponent = xp.where(y == 0, xp.minimum(b * down, _SAFE_EXPONENT), b * down)
            rising, falling = xp.exp(a * up), -y * xp.exp(exponent)
        return [a ** (k - 1) * rising + b ** (k - 1) * falling for k in orders]


def is_zero(exponent: Exponent) -> bool:
    """Whether it is zero whatever values are traced."""
    return isinstance(exponent, int) and exponent == 0


def _growth(t: Exponent, z: Array) -> Array:
    """(exp(t·z) − 1)/t, which is z where t is 0."""
    if isinstance(t, int):
        return namespace(z).expm1(t * z) / t if t else z
    return z * exprel(t * z)


@pytree
@dataclasses.dataclass(frozen=True)
class PoissonLoss(TweedieFamily):
    name, power = "poisson", 1


@pytree
@dataclasses.dataclass(frozen=True)
class GammaLoss(TweedieFamily):
    name, power = "gamma", 2


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Tweedie(EqualByValue, TweedieFamily):
    """The loss for targets whose mean is exp(z), and whose variance grows as mean^`power`.

    `power` lies from 1, which is `"poisson"`, to 2, which is `"gamma"`. Between them the targets
    are amounts that may be zero, such as insurance claims. Other powers are not convex.

    Examples:
        >>> problem = nv.Problem(X, y * 2.5, loss=nv.Tweedie(1.5), noise=nv.Dropout(0.2), l2=1e-3)
        >>> bool(nv.fit(problem, key=key).converged)
        True
    """

    power: float | Array
    name = "tweedie"

    def __post_init__(self) -> None:
        check_level(self, "power", "Tweedie's `power` must be in [1, 2], where the loss is convex")

    def in_range(self) -> Array | bool:
        return (self.power >= 1) & (self.power <= 2)
