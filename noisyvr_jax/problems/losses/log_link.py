"""The Poisson, gamma and Tweedie losses: half the deviance of y from the mean exp(z).

See "Log links" in `docs/derivations.md`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from noisyvr_jax._arrays import expand, namespace
from noisyvr_jax._checks import check_all, check_level, is_known_number
from noisyvr_jax._pytrees import EqualByValue, pytree
from noisyvr_jax._special import cast_like, exprel
from noisyvr_jax.problems.losses.record import Loss

_SAFE_EXPONENT = 40.0  # Float32 holds its exponential, times any likely target.


class Exponents(NamedTuple):
    """a = 2 − power and b = 1 − power, so that φ′ = exp(a·z) − y·exp(b·z).

    Under noise, E exp(t·ẑ) is written exp(t·z_t). The methods take z_a as `up` and z_b as `down`,
    and so give expectations. Without noise both are z. An exponent that is a Python integer is
    never traced, which spares the Poisson and gamma losses one of the two exponentials.
    """

    rising: Any
    falling: Any

    def like(self, z: Array) -> "Exponents":
        """In the dtype of `z`."""
        return Exponents(*(t if isinstance(t, int) else cast_like(t, z) for t in self))

    def value(self, up: Array, down: Array, y: Array) -> Array:
        """φ, by way of z − log y, so that it keeps its digits where the fit is close."""
        (a, b), xp, zero = self.like(up), namespace(up, y), y == 0
        log_y = xp.log(y := y + zero)
        over = xp.where(zero, 0, up - log_y)
        under = over if down is up else xp.where(zero, 0, down - log_y)
        at_zero = xp.exp(a * up) / (a + (a == 0)) + cast_like(xp.where(a == 0, np.inf, 0), up)
        if xp is not np:  # This term is zero, but has the slope by a target of zero.
            at_zero -= (y - 1) * growth(b, xp.clip(down, -_SAFE_EXPONENT, _SAFE_EXPONENT))
        return xp.where(zero, at_zero, y**a * (growth(a, over) - growth(b, under)))

    def parts(self, up: Array, down: Array, y: Array) -> tuple[Array, Array]:
        """The two terms of φ′, with their signs."""
        (a, b), xp = self.like(up), namespace(up, y)
        if is_zero(b):
            return xp.exp(up), -y
        falling = xp.where(y == 0, xp.minimum(b * down, _SAFE_EXPONENT), b * down)
        return xp.exp(a * up), -y * xp.exp(falling)

    def derivative(self, order: int, parts: tuple[Array, Array]) -> Array:
        """Of φ by z, from the first on."""
        a, b = self.like(parts[0])
        return a ** (order - 1) * parts[0] + b ** (order - 1) * parts[1]

    def under_normal(self, z: Array, variance: Array, y: Array) -> list[Array]:
        up, down = (z + t * variance / 2 for t in self.like(z))
        parts = self.parts(up, down, y)
        return [self.value(up, down, y), *(self.derivative(k, parts) for k in range(1, 5))]

    def tempered(self, z: Array, variance: Any, y: Array, ceiling: Array) -> tuple[Array, Array]:
        """E φ′ and E φ″ for a normal z, with each exponential's curvature held to a `ceiling`.

        Above that it goes on as a straight line. See "Default steps" in `docs/derivations.md`.
        """

        def term(size: Array, t: Any) -> tuple[Array, Array]:
            exponent, scale = t * (z + t * variance / 2), abs(t) * size
            limit = jnp.log(ceiling / jnp.where(scale > 0, scale, 1))
            near = jnp.where(t == 0, 0, jnp.minimum(exponent, limit))
            value = size * jnp.exp(near)
            return value * (1 + exponent - near), t * value

        rising, falling = map(term, (jnp.ones_like(y), y), self.like(z))
        return rising[0] - falling[0], rising[1] - falling[1]

    def check_targets(self, name: str, y: np.ndarray) -> None:
        if is_known_number(self.rising) and np.all(np.asarray(self.rising) == 0):
            check_all(y > 0, f"The {name} loss needs positive targets, none zero or negative", y)
        check_all(y >= 0, f"The {name} loss needs targets that are not negative", y)


def is_zero(exponent: Any) -> bool:
    """Whether it is known to be."""
    return isinstance(exponent, int) and exponent == 0


def growth(t: Any, z: Array) -> Array:
    """(exp(t·z) − 1)/t, which is z where t is 0."""
    if isinstance(t, int):
        return namespace(z).expm1(t * z) / t if t else z
    return z * exprel(t * z)


def finite_if_weightless(loss: Loss, weights: Array | None, z: Array) -> Array:
    """The scores, cut short in rows without weight. An infinite loss times 0 would be NaN."""
    if loss.log_link is None or weights is None:
        return z
    xp = namespace(z, weights)
    return xp.where(expand(weights, z.ndim) == 0, xp.clip(z, -_SAFE_EXPONENT, _SAFE_EXPONENT), z)


def _record(name: str, power: Any) -> Loss:
    link = Exponents(2 - power, 1 - power)

    def smoothed(z: Array, variance: Array, y: Array) -> tuple[Array, Array]:
        """Wide dropout has far lighter tails than a normal noise of its variance."""
        _, slope, curvature, *_ = link.under_normal(z, variance.clip(max=1), y)
        return slope, curvature

    return Loss(
        name=name,
        labels="real",
        value=lambda z, y: link.value(z, z, y),
        slope=lambda z, y: link.derivative(1, link.parts(z, z, y)),
        curvature=None,
        smoothed=smoothed,
        diagonal=lambda z, y: link.derivative(2, link.parts(z, z, y)),
        takes_rows=True,
        by_output=True,
        under_normal=link.under_normal,
        log_link=link,
    )


POISSON, GAMMA = _record("poisson", 1), _record("gamma", 2)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Tweedie(EqualByValue):
    """The loss for targets whose mean is exp(z), and whose variance grows as mean^`power`.

    `power` lies from 1, which is `"poisson"`, to 2, which is `"gamma"`. Between them the targets
    are amounts that may be zero, such as insurance claims. Other powers are not convex.

    Examples:
        >>> problem = nv.Problem(X, y * 2.5, loss=nv.Tweedie(1.5), noise=nv.Dropout(0.2), l2=1e-3)
        >>> bool(nv.fit(problem, key=key).converged)
        True
    """

    power: Any

    def __post_init__(self) -> None:
        check_level(self, "power", "Tweedie's `power` must be in [1, 2], where the loss is convex")

    def in_range(self) -> Any:
        return (self.power >= 1) & (self.power <= 2)

    def record(self) -> Loss:
        return _record("tweedie", self.power)
