"""Lets steps far below a float32 coefficient's last digit act, such as those of `l2=1e-8`."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax import _hashing as hashing

_EXPONENT_BITS = 0x7F800000


def dithers(counts: Array, dtype: Any) -> Array | None:
    """A number in ±2⁻²⁴ for each step; None in float64, which has digits enough."""
    if dtype != jnp.float32:
        return None
    return (hashing.uniform(hashing.stream(jnp.uint32(0), counts), dtype) - 0.5) * 2.0**-23


def stepped(theta: Array, change: Array, threshold: Array | None, dither: Array | None) -> Array:
    """θ + change, soft-thresholded if there is a threshold, and rounded without bias."""
    if threshold is None:
        return theta + dithered(change, theta, dither)
    free = theta + change
    change -= jnp.clip(free, -threshold, threshold)
    return jnp.where(jnp.abs(free) <= threshold, 0, theta + dithered(change, theta, dither))


def dithered(change: Array, theta: Array, dither: Array | None) -> Array:
    """`change`, moved by under half of θ's last digit, so that θ + change rounds without bias."""
    if dither is None:
        return change
    power = lax.bitcast_convert_type(theta, jnp.int32) & _EXPONENT_BITS
    # Under a power of two the digits are finer, and a coefficient at rest must stay so.
    return change + jnp.where(change == 0, 0, dither * lax.bitcast_convert_type(power, jnp.float32))
