"""Turns a user's arrays into checked JAX arrays, with one copy."""

from typing import Any

import jax
import numpy as np
from jax import Array

from noisyvr_jax._arrays import aligned_zeros


def check_unmasked(name: str, value: Any) -> None:
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"`{name}` has masked values. Fill them in, or drop their rows, first.")


def numeric(name: str, value: Any) -> np.ndarray:
    check_unmasked(name, value)
    try:
        array = np.asarray(value)
        array = array.astype(np.float64) if array.dtype.kind in "OSU" else array
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a numeric array: {error}") from None
    check_real(name, array.dtype)
    return array


def check_real(name: str, dtype: np.dtype) -> None:
    if dtype.kind in "cmM":
        raise TypeError(f"`{name}` must hold real numbers, got {dtype}.")


def to_device(name: str, array: np.ndarray, dtype: Any, length: int | None = None) -> Array:
    """Copies `array`, with zeros after it up to `length`."""
    copy = aligned_zeros((len(array) if length is None else length, *array.shape[1:]), dtype)
    filled = copy[: len(array)]
    with np.errstate(over="ignore"):
        filled[...] = array
    if copy.dtype.kind not in "biu" and not _is_finite(filled):
        raise ValueError(
            f"`{name}` contains NaN or infinity, or a value too large for {copy.dtype}."
        )
    with jax.ensure_compile_time_eval():
        return jax.device_put(copy)


def in_pieces(array: np.ndarray) -> list[np.ndarray]:
    """Views of a contiguous array that are small enough to work on in the cache."""
    return np.array_split(array.reshape(-1), 1 + array.size // 2**18)


def _is_finite(array: np.ndarray) -> bool:
    return all(np.isfinite(piece).all() for piece in in_pieces(array))
