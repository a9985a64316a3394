"""Checks the settings of a `Problem`, which can change while its data stays.

Where a setting and `X` both come from pandas, the setting is matched to the columns by name.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np

from noisyvr_jax._arrays import Setting
from noisyvr_jax._checks import (
    as_numbers,
    check_all,
    check_sizes,
    check_width,
    is_known_number,
    labels_of,
)
from noisyvr_jax._pytrees import box
from noisyvr_jax._tracing import is_traced
from noisyvr_jax.problems import augmentation
from noisyvr_jax.problems.noises import EntryNoise
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.rows import Rows, decoded

if TYPE_CHECKING:
    from noisyvr_jax.problems.problem import Problem

T = TypeVar("T")

NAMES = ("l2", "noise", "penalty", "bounds", "intercept")

Names = tuple[Hashable, ...] | None


def checked_fields(rows: Rows, **settings: Any) -> dict[str, Any]:
    """The fields of a `Problem` for those of `NAMES` that are given."""
    fields: dict[str, object] = {}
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


def _check_parts(name: str, value: object, *methods: str) -> None:
    if value is None:
        return
    if isinstance(value, type) or not all(callable(getattr(value, m, None)) for m in methods):
        raise TypeError(f"`{name}` must be an object with {' and '.join(methods)}, got {value!r}.")


def check_together(problem: Problem) -> None:
    """Checks what depends on more than one argument."""
    check_width("`l2`", problem.l2, problem.width)
    if problem.has_l1:
        check_width("L1's `weight`", problem.penalty.weight, problem.width)
    if problem.noise_by_column:
        level, *others = jax.tree.leaves(problem.noise_box)
        check_width(f"{type(problem.noise).__name__}'s level", level, problem.width)
        if others:
            raise TypeError("Only a noise with a single setting can have one for each column.")
    for side, bound in zip(("lower", "upper"), problem.bounds or (), strict=False):
        check_width(f"The {side} of the `bounds`", bound, problem.width)
    if problem.bounds is not None and not problem.separable_penalty:
        raise ValueError(
            "`bounds` go with L1 or no penalty. Make them a part of your penalty's own `prox`."
        )
    if any(map(np.ndim, jax.tree.leaves(problem.loss_fn))):
        raise ValueError(f"{problem.loss_fn} must have one setting. Use jax.vmap for a grid.")


def checked_bounds(bounds: Any) -> tuple[Setting, Setting] | None:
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


def _placed(tree: T) -> T:
    """Arrays go to the device once, so that a call which reads a few columns does not copy all."""

    def place(x: object) -> object:
        if not isinstance(x, np.ndarray):
            return x
        with jax.ensure_compile_time_eval():
            return jax.device_put(x.astype(float)) if x.ndim else float(x)

    return jax.tree.map(place, tree)


def _with_levels_placed(setting: object) -> object:
    return _placed(setting) if isinstance(setting, EntryNoise | L1) else setting


def is_custom(noise: object) -> bool:
    return not isinstance(noise, EntryNoise | None)


def check_noise(noise: object) -> None:
    if isinstance(noise, type) or hasattr(noise, "sample") or not callable(noise):
        _check_parts("noise", noise, "sample")


def _noise_fields(noise: Any, rows: Rows) -> dict[str, object]:
    with jax.ensure_compile_time_eval():
        raw = augmentation.raw_rows(rows)
    if is_custom(noise):
        rows = augmentation.rows_for(noise, raw)
        constants = augmentation.closed_over_arrays(noise, rows)
        return {"rows": rows, "noise_box": box(noise), "noise_constants": constants}
    if raw.values.ndim > 2:
        raise ValueError(
            f"`X` has shape {raw.values.shape}, which needs `Views` or a noise that maps a row to "
            "a vector. Pass another `X` too."
        )
    needs_counts = getattr(noise, "needs_counts", False)
    if needs_counts and not is_traced(raw) and np.min(decoded(np.asarray(raw.values))) < 0:
        name = type(noise).__name__
        raise ValueError(f"{name} noise resamples counts, but `X` has negative values.")
    return {"rows": raw, "noise_box": box(_with_levels_placed(noise)), "noise_constants": None}


def by_name(what: str, setting: T, names: Names) -> T:
    """A Series, or a noise or `L1` that was made from one, in the order of the columns' `names`."""
    has_level = isinstance(setting, EntryNoise | L1)
    labels = getattr(setting, "labels", None) if has_level else labels_of(setting)
    if labels is None or names is None or (order := _order(what, labels, names)) is None:
        return setting
    return jax.tree.map(lambda x: np.asarray(x)[..., order], setting)


def rows_by_name(what: str, rows: Any, names: Names) -> Any:
    """`by_name` for a pair of bounds or a grid: a DataFrame, or a list of Series."""
    if isinstance(rows, list | tuple) and names is not None:
        return [by_name(what, row, names) for row in rows]
    return by_name(what, rows, names) if getattr(rows, "ndim", 0) == 2 else rows


def settings_by_name(settings: dict[str, Any], names: Names) -> dict[str, Any]:
    """`by_name` for each of some keywords."""
    return {
        what: (rows_by_name if what == "bounds" else by_name)(what, setting, names)
        for what, setting in settings.items()
    }


def _order(what: str, labels: Sequence[Hashable], names: Sequence[Hashable]) -> list[int] | None:
    """The place of each name among the labels, or None to go by position."""
    places, known = {label: k for k, label in enumerate(labels)}, set(names)
    if places.keys() == known and len(places) == len(labels) == len(names):
        return [places[name] for name in names]
    is_unnamed = any(x == tuple(range(len(x))) for x in (labels, names))  # As pandas numbers them.
    # A noise may map the rows to another number of features, which the setting is then for.
    is_of_others = len(labels) != len(names) and known.isdisjoint(labels)
    if labels == names or is_unnamed or is_of_others:
        return None
    if missing := [name for name in names if name not in places]:
        fault = f"it has nothing for the column {missing[0]!r}"
    elif unknown := [label for label in labels if label not in known]:
        fault = f"`X` has no column {unknown[0]!r}"
    else:
        fault = "a name is repeated"
    raise ValueError(
        f"`{what}` is matched to the columns of `X` by name, but {fault}. To go by position, pass "
        "a plain array."
    )
