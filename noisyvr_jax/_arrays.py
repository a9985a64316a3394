"""Small array helpers for the problems and the training loops."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def take(array: Array, indices: Array) -> Array:
    """`array[indices]` for indices known to be in bounds. Unsigned ones need no wrapping."""
    return array.at[indices.astype(jnp.uint32)].get(mode="promise_in_bounds")


def expand(x: Any, ndim: int) -> Array:
    """Appends axes of length one, up to `ndim`."""
    return jnp.reshape(x, jnp.shape(x) + (1,) * (ndim - jnp.ndim(x)))


def spread(x: Any, shape: tuple[int, ...]) -> Array:
    """Broadcasts along trailing axes."""
    return jnp.broadcast_to(expand(x, len(shape)), shape)


def scale_rows(factors: Any, x: Array) -> Array:
    """Multiplies along the leading axes. None stands for ones."""
    return x if factors is None else expand(factors, x.ndim) * x
