"""Checks on arguments that may be traced. A traced value passes unchecked."""

import numbers
from typing import Any

import jax
import jax.extend.core
import numpy as np

_trace_state = (
    getattr(jax.extend.core, "get_opaque_trace_state", None)
    or vars(jax.core)["get_opaque_trace_state"]
)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_in_trace() -> bool:
    """Whether `jit`, `vmap` or the like is at work, even if only on what a function closes over."""
    with jax.core.eval_context():
        outside = _trace_state()
    return _trace_state() != outside


def is_known_number(value: Any) -> bool:
    """Whether `value` is a number or an array whose contents can be read now."""
    if isinstance(value, jax.Array) and (is_traced(value) or not value.is_fully_addressable):
        return False
    return isinstance(value, numbers.Real | np.ndarray | jax.Array)


def check_level(owner: Any, field: str, rule: str) -> None:
    """Checks the one number of a noise or penalty with its `in_range`, and makes it a float."""
    value = getattr(owner, field)
    if not isinstance(value, numbers.Real | np.ndarray | jax.Array):
        raise TypeError(f"{rule}, got {value!r}.")
    if is_known_number(value):
        with jax.ensure_compile_time_eval():
            if not np.all(jax.device_get(owner).in_range()):  # NumPy has nothing to compile.
                raise ValueError(f"{rule}, got {value}.")
        if isinstance(value, numbers.Real):
            object.__setattr__(owner, field, float(value))


def check_scalar(name: str, value: Any, *, positive: bool = False) -> Any:
    """Returns one finite number that is not negative, or else positive."""
    if (
        not isinstance(value, numbers.Real | np.ndarray | jax.Array)
        or getattr(value, "ndim", 0) != 0
    ):
        raise TypeError(f"`{name}` must be one number, got {value!r}. Use jax.vmap for a grid.")
    if not is_known_number(value):
        return value
    number = float(value)
    if not 0 <= number < np.inf or (positive and number == 0):
        rule = "positive" if positive else "not negative"
        raise ValueError(f"`{name}` must be finite and {rule}, got {value}.")
    return number


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a Python integer, got {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, got {value}.")
    return int(value)


def all_finite(tree: Any) -> bool:
    """Whether no leaf has NaN or infinity. None may be traced."""
    return all(np.isfinite(x).all() for x in jax.tree.leaves(tree))


def check_name(kind: str, name: Any, known: Any) -> None:
    if not isinstance(name, str) or name not in known:
        raise ValueError(f"Unknown {kind} {name!r}. The known ones are {', '.join(known)}.")


class InputError(ValueError):
    """Bad input, whose message names Python's arguments. `for_command` names flags instead."""

    def __init__(self, message: str, for_command: str | None = None) -> None:
        super().__init__(message)
        self.for_command = for_command or message
