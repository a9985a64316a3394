"""The expected logistic loss of a block of rows, by a Fourier integral.

With softplus(−z) = −z/2 + log 2 + ∫₀^∞ (1 − cos ωz)/(ω sinh πω) dω, the expectation needs only
ψ(ω) = E exp(iωz), which is a product over the row's entries. `docs/derivations.md` has the rest.
Complex numbers are pairs of real arrays, which XLA vectorises, of shape (..., nodes, rows).
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import take
from noisyvr_jax.problems.noises import Dropout, EntryNoise, Poisson
from noisyvr_jax.problems.rows import Block

Complex = tuple[Array, Array]

MAX_REACH = 2.0**17
"""The node count grows with the largest |z|. Beyond this, the loss is only bounded from above."""

_NODES = 8


class Moments(NamedTuple):
    """The mean and the variance of each row's prediction."""

    mean: Array
    variance: Array


def _turn(turns: Array) -> Complex:
    """exp(2πi·turns), by a series that vectorises where libm's sine does not."""
    half = math.pi * (turns - jnp.round(turns))
    square, cos, sin = half * half, jnp.ones_like(half), jnp.ones_like(half)
    for k in range(6 if half.dtype == jnp.float32 else 11, 0, -1):
        cos = 1 - cos * square * (1 / ((2 * k - 1) * 2 * k))
        sin = 1 - sin * square * (1 / (2 * k * (2 * k + 1)))
    sin *= half
    return 1 - 2 * sin * sin, 2 * sin * cos


def _times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _entry_terms(
    noise: EntryNoise, x: Array, coef: Array, cycles: Array
) -> tuple[Complex, Complex]:
    """Each entry's factor of ψ, and the t for which ∂ log(factor)/∂θ = iω·x·t."""
    phase = _turn((noise.jump(x) * coef).T[:, None] * cycles[None, :, None])
    if isinstance(noise, Poisson):
        rate = (jnp.abs(x) / jnp.asarray(noise.scale, x.dtype)).T[:, None]
        size, angle = jnp.exp(rate * (phase[0] - 1)), _turn(rate * phase[1] / (2 * math.pi))
        return (size * angle[0], size * angle[1]), phase
    assert isinstance(noise, Dropout)
    keep = jnp.asarray(1 - noise.p, x.dtype)
    real, imag = 1 + keep * (phase[0] - 1), keep * phase[1]
    # At p = ½ a factor can vanish. Nudged off zero, it still divides out of ψ.
    real = jnp.where(real * real + imag * imag > 1e-24, real, 1e-12)
    norm = 1 / (real * real + imag * imag)
    return (real, imag), _times(phase, (real * norm, -imag * norm))


def _reach(noise: EntryNoise, block: Block, coef: Array, moments: Moments, digits: float) -> Array:
    """A bound on each |z| that fails with a chance below exp(−digits), by Bernstein."""

    def visit(carry: tuple[Array, Array], columns: Array, x: Array) -> tuple[Array, Array]:
        jumps = jnp.abs(noise.jump(x) * take(coef, columns))
        return jnp.maximum(carry[0], jumps.max(axis=1)), carry[1] + jumps.sum(axis=1)

    largest, total = block.fold(visit, (jnp.zeros_like(moments.mean),) * 2)
    linear = largest * digits / 3
    radius = linear + jnp.sqrt(linear**2 + 2 * digits * moments.variance)
    return jnp.abs(moments.mean) + (
        jnp.minimum(radius, total) if isinstance(noise, Dropout) else radius
    )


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
    dtype = coef.dtype
    digits = 16.0 if dtype == jnp.float32 else 28.0
    reach = jnp.where(weights != 0, _reach(noise, block, coef, moments, digits), 0).max()
    # Past MAX_REACH, s·softplus(z/s) stands in: it is larger, by at most s·log 2.
    stretch = jnp.maximum(reach / MAX_REACH, 1)
    period = digits + reach / stretch
    spacing = 2 * math.pi / period
    last = jnp.where(jnp.isfinite(reach), jnp.ceil(digits / 3.4 / spacing), 0).astype(jnp.int32)

    def add_nodes(group: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        values, by_shift, by_variance, gradient = carry
        k = (1 + group * _NODES + jnp.arange(_NODES, dtype=jnp.int32)).astype(dtype)
        cycles = k / (period * stretch)
        omega = 2 * math.pi * cycles[:, None]
        node = (stretch / (k * jnp.sinh(math.pi * k * spacing)))[:, None]

        def multiply(psi: Complex, columns: Array, x: Array) -> Complex:
            (real, imag), _ = _entry_terms(noise, x, take(coef, columns), cycles)
            one = jnp.ones((), dtype), jnp.zeros((), dtype)
            return _times(psi, lax.reduce((real, imag), one, _times, (0,)))

        if noise.keeps_zeros:
            shift = jnp.broadcast_to(intercept, moments.mean.shape)
            psi = block.fold(multiply, _turn(cycles[:, None] * shift[None]))
        else:
            size = jnp.exp(-(omega**2) * moments.variance[None] / 2)
            psi = tuple(size * part for part in _turn(cycles[:, None] * moments.mean[None]))  # type: ignore[assignment]
            by_variance += jnp.sum(node * omega**2 / 2 * psi[0], axis=0)
        real, imag = (node * omega * part for part in psi)

        def differentiate(gradient: Array, columns: Array, x: Array) -> Array:
            _, tilt = _entry_terms(noise, x, take(coef, columns), cycles)
            slopes = jnp.sum(real[None] * tilt[1] + imag[None] * tilt[0], axis=1).T
            return gradient.at[columns].add(weights[:, None] * x * slopes, mode="promise_in_bounds")

        if gradient is not None and noise.keeps_zeros:
            gradient = block.fold(differentiate, gradient)
        values += jnp.sum(node * (1 - psi[0]), axis=0)
        return values, by_shift + imag.sum(axis=0), by_variance, gradient

    zeros = jnp.zeros_like(moments.mean)
    start = zeros, zeros, zeros, gradient
    values, by_shift, by_variance, gradient = lax.fori_loop(0, -(-last // _NODES), add_nodes, start)

    # The trapezoid rule's half node at ω = 0, where the integrand is E z²/2π.
    origin = 1 / (2 * period * stretch)
    values += stretch * math.log(2) + origin * (moments.mean**2 + moments.variance)
    by_mean = 2 * origin * moments.mean
    if not noise.keeps_zeros:
        by_mean, by_shift = by_mean + by_shift, zeros
    return values, by_mean, by_variance + origin, gradient, by_shift
