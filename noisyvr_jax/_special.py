"""Special functions that take JAX's arrays or NumPy's, and give back the same kind."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array

from noisyvr_jax._arrays import namespace


def cast_like(number: Any, x: Array) -> Array:
    """A setting in the dtype of `x`, as NumPy's if both are."""
    return namespace(number, x).asarray(number, x.dtype)


def sigmoid(z: Array) -> Array:
    return 1 / (1 + np.exp(-z)) if namespace(z) is np else jax.nn.sigmoid(z)


def softplus(z: Array) -> Any:
    if namespace(z) is np:  # NumPy's `logaddexp` is not vectorised.
        return np.maximum(z, 0) + np.log1p(np.exp(-np.abs(z)))
    return jax.nn.softplus(z)


def exprel(x: Array) -> Array:
    """(eˣ − 1)/x. Near 0 it is a series, so that its derivative keeps its digits too."""
    xp, small = namespace(x), abs(x) < 0.02
    near, far = xp.where(small, x, 0), xp.where(small, 1, x)
    series = functools.reduce(lambda total, k: 1 + total * near / k, range(7, 1, -1), 1)
    return xp.where(small, series, xp.expm1(far) / far)


def sinc(x: Array) -> Array:
    """(sin x)/x, likewise."""
    small = abs(x) < 0.5
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = functools.reduce(
        lambda total, k: 1 - total * near**2 / (k * k + k), range(14, 0, -2), near**0
    )
    return jnp.where(small, series, jnp.sin(far) / far)


@jax.custom_jvp
def angle(real: Array, imaginary: Array) -> Array:
    """`arctan2` up to a whole turn, if `real` is not 0. On a CPU it is 14 times as fast."""
    return jnp.arctan(imaginary / real) + jnp.where(real < 0, math.pi, 0)


@angle.defjvp
def _angle_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    return angle(x, y), (x * dy - y * dx) / (x * x + y * y)


def normal_cdf(x: Array) -> Any:
    return (scipy.special if namespace(x) is np else jax.scipy.special).ndtr(x)


def normal_density(x: Array) -> Array:
    return namespace(x).exp(-x * x / 2) / math.sqrt(2 * math.pi)
