"""Complex numbers as pairs of real arrays, which XLA vectorises where it does not its own."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial


@jax.tree_util.register_dataclass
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

    def squared_size(self) -> Array:
        return self.real * self.real + self.imag * self.imag

    def inverse(self) -> "Complex":
        return Complex(self.real, -self.imag) * (1 / self.squared_size())

    def exp(self) -> "Complex":
        return (1 + chord(self.imag / (2 * math.pi))) * jnp.exp(self.real)


def chord(turns: Array) -> Complex:
    """exp(2πi·turns) − 1, which keeps its digits near 0. Unlike libm's sine, it vectorises."""
    x = turns - jnp.round(turns)
    square = x * x

    def series(first: int) -> Array:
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
