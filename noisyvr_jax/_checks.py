"""Checks on arguments. A traced value passes unchecked."""

import numbers
import os
from collections.abc import Collection, Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from noisyvr_jax._tracing import is_traced

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def is_known_number(value: object) -> bool:
    """Whether `value` is a number or an array whose contents can be read now."""
    if isinstance(value, jax.Array) and (is_traced(value) or not value.is_fully_addressable):
        return False
    return isinstance(value, numbers.Real | np.ndarray | jax.Array)


def has_zero(value: object) -> bool:
    """Whether a number or an array is known to hold a zero."""
    return is_known_number(value) and not np.asarray(value).all()


def as_numbers(value: Any, rule: str) -> Any:
    """A float, a JAX array, or a copy of any other array or list of real numbers."""
    if isinstance(value, numbers.Real):
        return float(value)
    if is_traced(value) or (isinstance(value, jax.Array) and value.dtype.kind != "c"):
        return jax.numpy.asarray(value) if isinstance(value, list | tuple) else value
    try:
        array = np.array(value)
    except ValueError:  # The list is ragged.
        array = np.array(None)
    if array.dtype.kind not in "biuf" or np.ma.is_masked(value):
        raise TypeError(f"{rule}, got {value!r}.")
    return array if array.dtype.kind == "f" else array.astype(float)


def labels_of(value: Any) -> tuple[Hashable, ...] | None:
    """The index of a pandas Series, or the columns of a DataFrame."""
    return tuple(value.axes[-1]) if hasattr(value, "iloc") else None


def check_all(valid: ArrayLike, rule: str, values: ArrayLike) -> None:
    """Raises unless all are `valid`, and names the first of the `values` that is not."""
    if not np.all(valid):
        place = np.unravel_index(np.argmin(valid), np.shape(valid))
        where = f" at index {', '.join(map(str, place))}" if place else ""
        raise ValueError(f"{rule}, got {np.asarray(values)[place]}{where}.")


def check_level(owner: object, field: str, rule: str) -> None:
    """Checks the setting of a noise, a loss or a penalty with its `in_range`.

    The owner keeps the index of a Series as its `labels`.
    """
    if (labels := labels_of(getattr(owner, field))) is not None:
        object.__setattr__(owner, "labels", labels)
    object.__setattr__(owner, field, value := as_numbers(getattr(owner, field), rule))
    if is_known_number(value):
        with jax.ensure_compile_time_eval():  # NumPy has nothing to compile.
            check_all(jax.device_get(owner).in_range(), rule, value)


def check_sizes(name: str, value: object) -> Any:
    """Returns a number or an array of them, each finite and not negative."""
    value = as_numbers(value, f"`{name}` must be a number, or one for each column")
    if is_known_number(value):
        known, rule = np.asarray(value), f"`{name}` must be finite and not negative"
        check_all((known >= 0) & (known < np.inf), rule, known)
    return value


def check_width(name: str, value: Any, width: int) -> None:
    if np.shape(value) not in ((), (width,)):
        raise ValueError(
            f"{name} must be one number, or one for each of the {width} columns, but has shape "
            f"{np.shape(value)}. Use jax.vmap for a grid."
        )


def check_scalar(name: str, value: Any, *, positive: bool = False) -> Any:
    """Returns one finite number that is not negative, or else positive."""
    is_numeric = isinstance(value, numbers.Real | np.ndarray | jax.Array)
    if not is_numeric or getattr(value, "ndim", 0) != 0:
        raise TypeError(f"`{name}` must be one number, got {value!r}. Use jax.vmap for a grid.")
    if not is_known_number(value):
        return value
    number = float(value)
    if not 0 <= number < np.inf or (positive and number == 0):
        rule = "positive" if positive else "not negative"
        raise ValueError(f"`{name}` must be finite and {rule}, got {value}.")
    return number


def check_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a Python integer, got {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, got {value}.")
    return int(value)


def all_finite(tree: object) -> bool:
    """Whether no leaf has NaN or infinity. The leaves must not be traced."""
    return all(np.isfinite(x).all() for x in jax.tree.leaves(tree))


def check_name(kind: str, name: object, known: Collection[str], *others: str) -> None:
    """Raises unless `name` is `known`. The message also lists `others`, such as classes."""
    if not isinstance(name, str) or name not in known:
        listed = ", ".join((*known, *others))
        raise ValueError(f"Unknown {kind} {name!r}. The known ones are {listed}.")


class InputError(ValueError):
    """Bad input, whose message names Python's arguments. `for_command` names flags instead."""

    def __init__(self, message: str, for_command: str | None = None) -> None:
        super().__init__(message)
        self.for_command = for_command or message


def check_fits(what: str, num_bytes: int, remedy: str) -> None:
    """Refuses an array that would run the process out of memory. Two copies of it must fit."""
    if num_bytes < 2**28 or (memory := _device_bytes()) is None or 2 * num_bytes <= memory:
        return
    raise ValueError(
        f"{what} would take {num_bytes / 2**30:,.1f} GiB, more than half of the "
        f"{memory / 2**30:,.1f} GiB of memory here. {remedy}"
    )


def _device_bytes() -> int | None:
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit is not None or not hasattr(os, "sysconf"):
        return limit
    texts = [path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if path.exists()]
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([physical, *(int(text) for text in texts if text.isdigit())])
