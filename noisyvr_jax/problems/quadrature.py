"""The expected logistic loss of a block of rows, by a Fourier integral.

With softplus(−z) = −z/2 + log 2 + ∫₀^∞ (1 − cos ωz)/(ω sinh πω) dω, the expectation needs only
ψ(ω) = E exp(iωz), which is a product over the row's entries. `docs/derivations.md` has the rest.

Complex numbers are pairs of real arrays whose last axis runs over the rows. Sums and products
over entries or nodes are scans of element-wise steps: XLA vectorises those, but not reductions.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import take
from noisyvr_jax.problems.noises import Dropout, EntryNoise, Poisson
from noisyvr_jax.problems.rows import TILE, Block

Complex = tuple[Array, Array]

MAX_REACH = 2.0**17
"""The node count grows with the largest |z|. Beyond this, the loss is only bounded from above."""

_NODES = 8


class Moments(NamedTuple):
    """The mean and the variance of each row's prediction."""

    mean: Array
    variance: Array


def digits_of(dtype: Any) -> float:
    """The quadrature aims at an error of exp(−digits)."""
    return 16.0 if dtype == jnp.float32 else 28.0


def choose_grid(reach: Array, digits: float) -> tuple[Array, Array]:
    """The number of groups of nodes, and the period in z. Node k lies at ω = 2πk/period."""
    last_node = digits / 3.4
    period_per_group = 2 * math.pi * _NODES / last_node
    groups = jnp.ceil((digits + reach) / period_per_group)
    return jnp.where(jnp.isfinite(groups), groups, 0).astype(jnp.int32), groups * period_per_group


def _turn(turns: Array) -> Complex:
    """exp(2πi·turns), by a series that vectorises where libm's sine does not."""
    x = turns - jnp.round(turns)
    square = x * x

    def series(first: int) -> Array:
        """cos πx from the power 0, and sin(πx)/x from the power 1."""
        powers = range(first, 14 if x.dtype == jnp.float32 else 22, 2)
        terms: list[Any] = [(-1) ** (k // 2) * math.pi**k / math.factorial(k) for k in powers]
        return functools.reduce(lambda total, term: total * square + term, reversed(terms))

    cos, sin = series(0), x * series(1)
    return 1 - 2 * sin * sin, 2 * sin * cos


def _times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _factor(noise: EntryNoise, x: Array, phase: Complex) -> Complex:
    """An entry's factor of ψ, where one jump of x̂ multiplies exp(iωz) by `phase`."""
    if isinstance(noise, Poisson):
        rate = noise.rate(x)
        size, angle = jnp.exp(rate * (phase[0] - 1)), _turn(rate * phase[1] / (2 * math.pi))
        return size * angle[0], size * angle[1]
    assert isinstance(noise, Dropout)
    keep = jnp.asarray(1 - noise.p, x.dtype)
    real, imag = 1 + keep * (phase[0] - 1), keep * phase[1]
    # At p = ½ a factor can vanish. Nudged off zero, it still divides out of ψ.
    return jnp.where(real * real + imag * imag > 1e-24, real, 1e-12), imag


def _slope(noise: EntryNoise, x: Array, phase: Complex, psi: Complex) -> Array:
    """The derivative of −Re ψ by an entry's coefficient, divided by ω·x."""
    if isinstance(noise, Poisson):
        return _times(psi, phase)[1]
    real, imag = _factor(noise, x, phase)
    return _times(psi, _times(phase, (real, -imag)))[1] / (real * real + imag * imag)


def _log_growth(noise: EntryNoise, x: Array, jumps: Array) -> Array:
    """log E exp(x̂·θ) for each entry, where one jump of x̂ moves x̂·θ by `jumps`."""
    if isinstance(noise, Poisson):
        return noise.rate(x) * (jnp.exp(jumps) - 1)
    assert isinstance(noise, Dropout)
    return jnp.log(1 + jnp.asarray(1 - noise.p, x.dtype) * (jnp.exp(jumps) - 1))


def _reach(
    noise: EntryNoise, block: Block, coef: Array, intercept: Array, moments: Moments, digits: float
) -> Array:
    """For each row, an R such that a period of `digits` + R costs an error of about exp(−digits).

    The error is E softplus(|z| − period). So log E exp|z| serves as R, and so does Bernstein's
    bound on |z|, which is the smaller of the two where the variance is large.
    """
    size, spread = jnp.abs(moments.mean), 2 * digits * moments.variance
    if not noise.keeps_zeros:
        return size + jnp.minimum(moments.variance / 2, jnp.sqrt(spread))

    def visit(carry: tuple[Array, ...], columns: Array, x: Array) -> tuple[Array, ...]:
        largest, total, up, down = carry
        jumps = noise.jump(x) * take(coef, columns)
        return (
            jnp.maximum(largest, jnp.abs(jumps)),
            total + jnp.abs(jumps),
            up + _log_growth(noise, x, jumps),
            down + _log_growth(noise, x, -jumps),
        )

    zeros: tuple[Array, ...] = (jnp.zeros((len(size), TILE), size.dtype),) * 4
    largest, *sums = block.fold(visit, zeros)
    total, up, down = (x.sum(axis=1) for x in sums)
    linear = largest.max(axis=1) * digits / 3
    radius = linear + jnp.sqrt(linear**2 + spread)
    if isinstance(noise, Dropout):
        radius = jnp.minimum(radius, total)
    growth = jnp.maximum(up + intercept, down - intercept)
    return jnp.minimum(size + radius, jnp.where(jnp.isfinite(up + down), growth, jnp.inf))


def expected_logistic(
    noise: EntryNoise,
    block: Block,
    coef: Array,
    intercept: Any,
    moments: Moments,
    weights: Array,
    gradient: Array | None,
) -> tuple[Array, Array, Array, Array | None, Array]:
    """E log(2 cosh(z/2)) for each row, which does not depend on the label.

    Returns:
        The values; their partial derivatives by the mean and by the variance; `gradient` plus the
        rest of their derivative by `coef`, in a sum with `weights`; and that by the intercept.
    """
    dtype, digits = coef.dtype, digits_of(coef.dtype)
    reach = jnp.where(weights != 0, _reach(noise, block, coef, intercept, moments, digits), 0)
    reach = lax.stop_gradient(reach.max())
    # Past MAX_REACH, s·softplus(z/s) stands in: it is larger, by at most s·log 2.
    stretch = jnp.maximum(reach / MAX_REACH, 1)
    groups, period = choose_grid(reach / stretch, digits)

    def add_nodes(group: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        values, by_shift, by_variance, gradient = carry
        k = (1 + group * _NODES + jnp.arange(_NODES, dtype=jnp.int32)).astype(dtype)[:, None]
        cycles = k / (period * stretch)
        omega = 2 * math.pi * cycles
        node = stretch / (k * jnp.sinh(2 * math.pi**2 * k / period))

        def multiply(psi: Complex, columns: Array, x: Array) -> Complex:
            def by_entry(psi: Complex, entry: tuple[Array, Array]) -> tuple[Complex, None]:
                x, jumps = entry
                return _times(psi, _factor(noise, x[None], _turn(cycles * jumps[None]))), None

            return lax.scan(by_entry, psi, (x.T, (noise.jump(x) * take(coef, columns)).T))[0]

        if noise.keeps_zeros:
            shift = jnp.broadcast_to(intercept, moments.mean.shape)
            psi = block.fold(multiply, _turn(cycles * shift[None]))
        else:
            size = jnp.exp(-(omega**2) * moments.variance[None] / 2)
            angle = _turn(cycles * moments.mean[None])
            psi = size * angle[0], size * angle[1]
            by_variance += jnp.sum(node * omega**2 / 2 * psi[0], axis=0)
        real, imag = (node * omega * part for part in psi)

        def differentiate(gradient: Array, columns: Array, x: Array) -> Array:
            x, jumps = x.T, (noise.jump(x) * take(coef, columns)).T

            def by_node(slopes: Array, at: tuple[Array, Array, Array]) -> tuple[Array, None]:
                cycle, real, imag = at
                phase = _turn(cycle[None] * jumps)
                return slopes + _slope(noise, x, phase, (real[None], imag[None])), None

            slopes = lax.scan(by_node, jnp.zeros_like(jumps), (cycles, real, imag))[0]
            terms = (weights[None] * x * slopes).T
            return gradient.at[columns].add(terms, mode="promise_in_bounds")

        if gradient is not None and noise.keeps_zeros:
            gradient = block.fold(differentiate, gradient)
        values += jnp.sum(node * (1 - psi[0]), axis=0)
        return values, by_shift + imag.sum(axis=0), by_variance, gradient

    zeros = jnp.zeros_like(moments.mean)
    start = zeros, zeros, zeros, gradient
    values, by_shift, by_variance, gradient = lax.fori_loop(0, groups, add_nodes, start)

    # The trapezoid rule's half node at ω = 0, where the integrand is E z²/2π.
    origin = 1 / (2 * period * stretch)
    values += stretch * math.log(2) + origin * (moments.mean**2 + moments.variance)
    by_mean = 2 * origin * moments.mean
    if not noise.keeps_zeros:
        by_mean, by_shift = by_mean + by_shift, zeros
    return values, by_mean, by_variance + origin, gradient, by_shift
