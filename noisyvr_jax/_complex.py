"""Complex numbers: NumPy's own, or under JAX pairs of real arrays, which XLA vectorises."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from noisyvr_jax._pytrees import pytree


@pytree
@dataclasses.dataclass(frozen=True)
class Complex:
    """It adds to and multiplies with its own kind and with real numbers."""

    real: Any
    imag: Any

    def __add__(self, other: Any) -> "Complex":
        if isinstance(other, Complex):
            return Complex(self.real + other.real, self.imag + other.imag)
        return Complex(self.real + other, self.imag)

    def __mul__(self, other: Any) -> "Complex":
        if isinstance(other, Complex):
            real = self.real * other.real - self.imag * other.imag
            return Complex(real, self.real * other.imag + self.imag * other.real)
        return Complex(self.real * other, self.imag * other)

    __radd__, __rmul__ = __add__, __mul__


def from_parts(real: Any, imag: Any) -> Any:
    if not isinstance(real, np.ndarray):
        return Complex(real, imag)
    z = np.empty(real.shape, np.result_type(real.dtype, np.complex64))
    z.real, z.imag = real, imag
    return z


def from_real(x: Any) -> Any:
    """NumPy's real arrays already behave as complex ones."""
    return x if isinstance(x, np.ndarray) else Complex(x, jnp.zeros_like(x))


def inverse(z: Any) -> Any:
    if isinstance(z, np.ndarray):  # NumPy's complex division takes three times as long.
        return z.conj() * (1 / np.square(np.abs(z)))
    return Complex(z.real, -z.imag) * (1 / (z.real * z.real + z.imag * z.imag))


def off_zero(z: Any) -> Any:
    """`z`, nudged by less than its rounding so that it has an inverse."""
    if isinstance(z, np.ndarray):
        return z + 1e-18j
    # A derivative of the inverse divides by the fourth power, which must not underflow.
    least = 1e-9 if z.real.dtype == jnp.float32 else 1e-12
    return Complex(jnp.where(z.real**2 + z.imag**2 > least**2, z.real, least), z.imag)


def exp(z: Any) -> Any:
    """NumPy's own is not vectorised for complex numbers."""
    xp = jnp if isinstance(z, Complex) else np
    if xp is np and z.dtype.kind == "f":
        return np.exp(z)
    return (1 + chord(z.imag / (2 * math.pi))) * xp.exp(z.real)


def chord(turns: Any) -> Any:
    """exp(2πi·turns) − 1, which keeps its digits near 0."""
    if isinstance(turns, np.ndarray):
        tangent = np.tan(math.pi * turns)  # Unlike its sine, NumPy vectorises this in float64.
        sine = 2 * tangent / (1 + tangent * tangent)
        return from_parts(-tangent * sine, sine)
    # Unlike XLA's own sine, a polynomial vectorises.
    x = turns - jnp.round(turns)
    square = x * x

    def series(first: int) -> Any:
        terms: Any = _series(first, 5 if x.dtype == jnp.float32 else 9)  # Exact to rounding.
        return functools.reduce(lambda total, term: total * square + term, reversed(terms))

    cos, sin = series(0), x * series(1)
    return Complex(-2 * sin * sin, 2 * sin * cos)


@functools.cache
def _series(first: int, length: int) -> tuple[float, ...]:
    """A polynomial in x² for |x| ≤ ½: cos πx from the power 0, and sin(πx)/x from the power 1."""
    taylor = [(-1) ** (k // 2) * math.pi**k / math.factorial(k) for k in range(first, 26, 2)]
    short = Polynomial(taylor).convert(domain=[0, 0.25], kind=Chebyshev).truncate(length)
    return tuple(short.convert(kind=Polynomial).coef.tolist())
