"""The built-in perturbations.

Each perturbs the entries of a row independently and leaves their means unchanged. Its level is one
number, or one for each column. Beyond the `sample` and `mean` that any noise has, they give what
exact expectations and Taylor steps need.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import Setting, angle, cast_like, exprel, namespace, of_columns, sinc
from noisyvr_jax._checks import check_level
from noisyvr_jax._pytrees import EqualByValue, pytree

T = TypeVar("T")

_INVERSION_LIMIT = 16.0
_MOST_COUNT = 48  # At that rate, larger counts have chances under 1e-9.
_MOST_ATTEMPTS = 16  # Each succeeds three times in four, or more often.


class EntryNoise(abc.ABC):
    """Unbiased noise that acts on each entry alone.

    Attributes:
        keeps_zeros: Whether a zero stays zero. If not, all entries have the same variance.
        variance_power: The variance is proportional to |x| to this power.
        is_normal: Whether x̂ is normal.
        is_counted: Whether x̂ is `jump(x)` times a random count. It then has
            `log_characteristic` and `tilted_score`, which make exact objectives.
        max_count: The largest such count.
        needs_counts: Whether the data must not be negative.
    """

    keeps_zeros: ClassVar[bool] = True
    variance_power: ClassVar[int]
    is_normal: ClassVar[bool] = False
    is_counted: ClassVar[bool] = False
    max_count: ClassVar[float] = math.inf
    needs_counts: ClassVar[bool] = False

    def at(self, columns: Array) -> Self:
        """The noise of entries in these columns, whose levels may differ from column to column.

        The methods that take entries must be called on the result.
        """
        return jax.tree.map(lambda level: of_columns(level, columns), self)

    def sample(self, key: Array, row: Array) -> Array:
        """One perturbed copy of a dense row."""
        row = jnp.asarray(row)
        dtype = jnp.result_type(row, float)
        wide = row.astype(jnp.promote_types(dtype, jnp.float32))
        return self.perturb(jax.random.bits(key, row.shape, jnp.uint32), wide).astype(dtype)

    def mean(self, row: Array) -> Array:
        """E[x̂], which is the row itself."""
        return row

    @abc.abstractmethod
    def perturb(self, bits: Array, x: Array) -> Array:
        """x̂ for each entry, from one random word each."""

    @abc.abstractmethod
    def variance(self, x: Array) -> Array:
        """Var[x̂] for each entry."""

    @abc.abstractmethod
    def skew(self, x: Array) -> Array:
        """E[(x̂ − x)³]/Var[x̂] for each entry. The third moment itself could overflow."""

    @abc.abstractmethod
    def jump(self, x: Array) -> Array:
        """The largest single move of x̂, as Bernstein's inequality needs it."""

    @abc.abstractmethod
    def in_range(self) -> ArrayLike:
        """Whether the level is valid. A traced level cannot be refused up front."""

    def log_characteristic(self, x: Array, t: Array) -> tuple[Array, Array]:
        """The real and the imaginary part of log E exp(i·t·x̂), for each entry."""
        raise NotImplementedError

    def tilted_score(self, x: Array, coef: Array, t: Setting) -> Array:
        """log E exp(t·coef·x̂)/t, which tends to coef·x. Unless it is an `int`, `t` may be 0."""
        raise NotImplementedError


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Dropout(EqualByValue, EntryNoise):
    """Zeroes each entry with probability `p`, and divides the others by 1 − p.

    `p` is one number, or one for each column.

    Examples:
        >>> sorted(set(nv.Dropout(0.5).sample(key, jnp.ones(64)).tolist()))
        [0.0, 2.0]
    """

    p: Setting | np.ndarray
    variance_power: ClassVar[int] = 2
    is_counted: ClassVar[bool] = True
    max_count: ClassVar[float] = 1

    def __post_init__(self) -> None:
        check_level(self, "p", "Dropout's `p` must be in [0, 1)")

    def in_range(self) -> ArrayLike:
        return (self.p >= 0) & (self.p < 1)

    def perturb(self, bits: Array, x: Array) -> Array:
        return jnp.where(hashing.at_least(bits, jnp.asarray(self.p, x.dtype)), self.jump(x), 0)

    def variance(self, x: Array) -> Array:
        return x * x * cast_like(self.p / (1 - self.p), x)

    def skew(self, x: Array) -> Array:
        return x * jnp.asarray((2 * self.p - 1) / (1 - self.p), x.dtype)

    def jump(self, x: Array) -> Array:
        return x * cast_like(1 / (1 - self.p), x)

    def log_characteristic(self, x: Array, t: Array) -> tuple[Array, Array]:
        # p + (1 − p)·exp(2i·half) is exp(i·half)·(cos half + i·(1 − 2p)·sin half).
        p, half = cast_like(self.p, x), t * self.jump(x) / 2
        real, imaginary = jnp.cos(half), (1 - 2 * p) * (sine := jnp.sin(half))
        square = real**2 + imaginary**2
        # Near 1, the square has lost digits that the many entries of a long row would add up.
        lost = lax.stop_gradient(1 - square - 4 * p * (1 - p) * sine**2)
        return (jnp.log(square) + lost) / 2, half + angle(real, imaginary)

    def tilted_score(self, x: Array, coef: Array, t: Setting) -> Array:
        p, jump = cast_like(self.p, x), self.jump(x)
        exponent = jump * (t * coef)
        # Where the exponential would overflow or vanish, the logarithm goes on as a line.
        limit = 0.7 * math.log(np.finfo(x.dtype).max)
        near = exponent.clip(-limit, limit)
        kept = (1 - p) * jnp.exp(near)
        whole = jnp.log(p + kept) + lax.stop_gradient(kept / (p + kept)) * (exponent - near)
        if isinstance(t, int):
            return whole / t
        # Dividing by a small t would magnify rounding. The series of a coin's cumulants does not.
        small = abs(exponent) < 0.02
        s, spread = jnp.where(small, exponent, 0), p * (1 - p)
        tail = (1 - 6 * spread) / 24 + s * (2 * p - 1) * (1 - 12 * spread) / 120
        series = 1 + p * s * (1 / 2 + s * ((2 * p - 1) / 6 + s * tail))
        return jnp.where(small, x * coef * series, whole / jnp.where(small, 1, t))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Gaussian(EqualByValue, EntryNoise):
    """Adds N(0, sigma²) to every entry, zeros included: a step costs O(d) on any input.

    `sigma` is one number, or one for each column.
    """

    sigma: Setting | np.ndarray
    keeps_zeros: ClassVar[bool] = False
    variance_power: ClassVar[int] = 0
    is_normal: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_level(self, "sigma", "Gaussian's `sigma` must be finite and not negative")

    def in_range(self) -> ArrayLike:
        return (self.sigma >= 0) & (self.sigma < math.inf)

    def perturb(self, bits: Array, x: Array) -> Array:
        normal = lax.erf_inv(2 * hashing.uniform(bits, x.dtype) - 1)
        return x + jnp.asarray(self.sigma * math.sqrt(2), x.dtype) * normal

    def variance(self, x: Array) -> Array:
        return namespace(self.sigma, x).full_like(x, self.sigma**2)

    def skew(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def jump(self, x: Array) -> Array:
        return namespace(x).zeros_like(x)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Poisson(EqualByValue, EntryNoise):
    """Resamples counts: x̂ = scale · Poisson(x/scale). The data must not be negative.

    `scale` is one number, or one for each column. At 0 an entry stays as it is. This is a noise on
    the features; `loss="poisson"` is the loss for targets that are counts.
    """

    scale: Setting | np.ndarray = 1.0
    variance_power: ClassVar[int] = 1
    is_counted: ClassVar[bool] = True
    needs_counts: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_level(self, "scale", "Poisson's `scale` must be finite and not negative")

    def in_range(self) -> ArrayLike:
        return (self.scale >= 0) & (self.scale < math.inf)

    def perturb(self, bits: Array, x: Array) -> Array:
        scale = cast_like(self.scale, x)
        rate = self._or_at_zero(abs(x) / (scale + (scale == 0)), 0)
        small = rate <= _INVERSION_LIMIT
        counts = _poisson_by_inversion(hashing.uniform(bits, x.dtype), jnp.where(small, rate, 0))
        counts = jnp.where(small, counts, _poisson_by_rejection(bits, rate))
        return self._or_at_zero(self.jump(x) * counts, x)

    def variance(self, x: Array) -> Array:
        return abs(x) * cast_like(self.scale, x)

    def skew(self, x: Array) -> Array:
        return self.jump(x)

    def jump(self, x: Array) -> Array:
        # Rows may have been multiplied by their labels.
        return namespace(x).sign(x) * cast_like(self.scale, x)

    def log_characteristic(self, x: Array, t: Array) -> tuple[Array, Array]:
        turn = t * cast_like(self.scale, x)
        return -x * t * turn * sinc(turn / 2) ** 2 / 2, x * t * sinc(turn)

    def tilted_score(self, x: Array, coef: Array, t: Setting) -> Array:
        exponent = t * cast_like(self.scale, x) * coef
        # Where x is zero, the exponential must not overflow.
        return x * (coef * exprel(jnp.where(x == 0, jnp.minimum(exponent, 40), exponent)))

    def _or_at_zero(self, value: Array, limit: Setting) -> Array:
        """`value`, or its `limit` in the columns whose scale is 0."""
        if namespace(self.scale) is np and np.all(self.scale):
            return value
        return namespace(self.scale, value).where(self.scale == 0, limit, value)


def _repeated(step: Callable[[T], T], carry: T, going: Callable[[T], Array], most: int) -> T:
    """Applies `step` `most` times. Once `going` is false, further steps must change no result.

    A CPU skips them. An accelerator would wait for the host at each test of `going`.
    """

    def while_going(carry: T) -> T:
        return lax.while_loop(
            lambda x: (x[0] < most) & going(x[1]), lambda x: (x[0] + 1, step(x[1])), (0, carry)
        )[1]

    def all_of_them(carry: T) -> T:
        return lax.fori_loop(0, most, lambda _, x: step(x), carry, unroll=True)

    return lax.platform_dependent(carry, cpu=while_going, default=all_of_them)


def _poisson_by_inversion(u: Array, rate: Array) -> Array:
    """Counts the values of the distribution function that lie under `u`."""

    def going(carry: tuple[Array, ...]) -> Array:
        _, mass, left, _ = carry
        return (left > 0) & (mass > 1e-9)

    def next_count(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, mass, left, counts = carry
        mass *= rate / k
        return k + 1, mass, left - mass, counts + going(carry)

    mass = jnp.exp(-rate)
    start: tuple[Array, ...] = jnp.ones((), u.dtype), mass, u - mass, jnp.zeros_like(u - mass)
    return _repeated(next_count, start, lambda carry: going(carry).any(), _MOST_COUNT)[3]


def _poisson_by_rejection(bits: Array, rate: Array) -> Array:
    """Hörmann's transformed rejection (PTRS), for large rates, on each entry's own stream."""
    wanted, rate = rate > _INVERSION_LIMIT, jnp.maximum(rate, _INVERSION_LIMIT)
    b = 0.931 + 2.53 * jnp.sqrt(rate)
    a = -0.059 + 0.02483 * b

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, counts = carry
        u, v = (hashing.uniform(hashing.stream(bits, turn + k), rate.dtype) for k in (0, 1))
        margin = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * a / margin + b) * (u - 0.5) + rate + 0.43)
        hat = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / margin**2 + b)
        # Stirling's form of the log-mass does not cancel at large rates.
        m = k + 1
        log_mass = (m - rate) - k * jnp.log1p((m - rate) / rate) - jnp.log(2 * math.pi * m) / 2
        accept = (k >= 0) & (jnp.log(hat) <= log_mass - 1 / (12 * m))
        return turn + 2, jnp.where((counts < 0) & accept, k, counts)

    start = jnp.uint32(0), jnp.zeros_like(rate + bits.astype(rate.dtype)) - wanted
    counts = _repeated(attempt, start, lambda carry: jnp.any(carry[1] < 0), _MOST_ATTEMPTS)[1]
    return jnp.where(counts < 0, rate, counts)
