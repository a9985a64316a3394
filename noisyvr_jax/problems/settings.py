"""Checks those of a `Problem`'s arguments that can change while its data stays."""

from typing import Any

import jax
import numpy as np

from noisyvr_jax._checks import (
    as_numbers,
    check_all,
    check_sizes,
    check_width,
    is_known_number,
    is_traced,
)
from noisyvr_jax.problems import augmentation
from noisyvr_jax.problems.boxes import box
from noisyvr_jax.problems.noises import EntryNoise
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.rows import Rows, decoded
from noisyvr_jax.problems.task import Task

NAMES = ("l2", "noise", "penalty", "bounds", "intercept")


def checked_fields(rows: Rows, **settings: Any) -> dict[str, Any]:
    """The fields of a `Task` for those of `NAMES` that are given."""
    fields = {}
    if "l2" in settings:
        fields["l2"] = _placed(check_sizes("l2", settings["l2"]))
    if "bounds" in settings:
        fields["bounds"] = _placed(checked_bounds(settings["bounds"]))
    if "intercept" in settings:
        if not isinstance(settings["intercept"], bool | np.bool_):
            raise TypeError(f"`intercept` must be True or False, got {settings['intercept']!r}.")
        fields["intercept"] = bool(settings["intercept"])
    if "noise" in settings:
        fields |= _noise_fields(settings["noise"], rows)
    if "penalty" in settings:
        _check_parts("penalty", settings["penalty"], "prox", "value")
        fields["penalty_box"] = box(_with_levels_placed(settings["penalty"]))
    return fields


def _check_parts(name: str, value: Any, *methods: str) -> None:
    if value is None:
        return
    if isinstance(value, type) or not all(callable(getattr(value, m, None)) for m in methods):
        raise TypeError(f"`{name}` must be an object with {' and '.join(methods)}, got {value!r}.")


def check_together(task: Task) -> None:
    """Checks what depends on more than one argument."""
    check_width("`l2`", task.l2, task.width)
    if task.has_l1:
        check_width("L1's `weight`", task.penalty.weight, task.width)
    if task.noise_by_column:
        level, *others = jax.tree.leaves(task.noise_box)
        check_width(f"{type(task.noise).__name__}'s level", level, task.width)
        if others:
            raise TypeError("Only a noise with a single setting can have one for each column.")
    for side, bound in zip(("lower", "upper"), task.bounds or (), strict=False):
        check_width(f"The {side} of the `bounds`", bound, task.width)
    if task.bounds is not None and not task.separable_penalty:
        raise ValueError(
            "`bounds` go with L1 or no penalty. Make them a part of your penalty's own `prox`."
        )
    if any(map(np.ndim, jax.tree.leaves(task.loss_family))):
        raise ValueError(f"{task.loss_family} must have one setting. Use jax.vmap for a grid.")


def checked_bounds(bounds: Any) -> tuple[Any, Any] | None:
    """(lower, upper), where infinity has taken the place of None."""
    if bounds is None:
        return None
    rule = "`bounds` must be a pair (lower, upper), each a number or one for each column"
    if not (isinstance(bounds, tuple | list) or getattr(bounds, "ndim", 0) > 0):
        raise TypeError(f"{rule}, got {bounds!r}.")
    if len(bounds) != 2:
        raise ValueError(f"{rule}, but has length {len(bounds)}.")
    sides = zip(bounds, (-np.inf, np.inf), strict=True)
    lower, upper = (as_numbers(endless if x is None else x, rule) for x, endless in sides)
    if is_known_number(lower):
        check_all(np.asarray(lower) < np.inf, "The lower `bounds` must be below infinity", lower)
    if is_known_number(upper):
        check_all(np.asarray(upper) > -np.inf, "The upper `bounds` must be above −infinity", upper)
    comparable = np.shape(lower) == np.shape(upper) or not (np.ndim(lower) and np.ndim(upper))
    if is_known_number(lower) and is_known_number(upper) and comparable:
        low, high = np.broadcast_arrays(lower, upper)
        rule = "The `bounds` are crossed: a lower one must not be above its upper one"
        check_all(low <= high, rule, low)
    return lower, upper


def _placed(tree: Any) -> Any:
    """Arrays go to the device once, so that a call which reads a few columns does not copy all."""

    def place(x: Any) -> Any:
        if not isinstance(x, np.ndarray):
            return x
        with jax.ensure_compile_time_eval():
            return jax.device_put(x.astype(float)) if x.ndim else float(x)

    return jax.tree.map(place, tree)


def _with_levels_placed(setting: Any) -> Any:
    return _placed(setting) if isinstance(setting, EntryNoise | L1) else setting


def is_custom(noise: Any) -> bool:
    return not isinstance(noise, EntryNoise | None)


def check_noise(noise: Any) -> None:
    if isinstance(noise, type) or hasattr(noise, "sample") or not callable(noise):
        _check_parts("noise", noise, "sample")


def _noise_fields(noise: Any, rows: Rows) -> dict[str, Any]:
    with jax.ensure_compile_time_eval():
        raw = augmentation.raw_rows(rows)
    if is_custom(noise):
        rows = augmentation.rows_for(noise, raw)
        return {
            "rows": rows,
            "noise_box": box(noise),
            "held": augmentation.held_arrays(noise, rows),
        }
    if raw.values.ndim > 2:
        raise ValueError(
            f"`X` has shape {raw.values.shape}, which needs `Views` or a noise that maps a row to "
            "a vector. Pass another `X` too."
        )
    if (
        getattr(noise, "needs_counts", False)
        and not is_traced(raw)
        and np.min(decoded(np.asarray(raw.values))) < 0
    ):
        raise ValueError(
            f"{type(noise).__name__} noise resamples counts, but `X` has negative values."
        )
    return {"rows": raw, "noise_box": box(_with_levels_placed(noise)), "held": None}
