"""Matches a setting by column to the columns of `X` by name, where both come from pandas."""

from typing import Any

import jax
import numpy as np

from noisyvr_jax._checks import labels_of
from noisyvr_jax.problems.noises import EntryNoise
from noisyvr_jax.problems.penalties import L1

Names = tuple[Any, ...] | None


def by_name(what: str, setting: Any, names: Names) -> Any:
    """A Series, or a noise or `L1` that was made from one, in the order of the columns' `names`."""
    has_level = isinstance(setting, EntryNoise | L1)
    labels = getattr(setting, "labels", None) if has_level else labels_of(setting)
    if labels is None or names is None or (order := _order(what, labels, names)) is None:
        return setting
    return jax.tree.map(lambda x: np.asarray(x)[..., order], setting)


def rows_by_name(what: str, rows: Any, names: Names) -> Any:
    """The same for a pair of bounds or a grid: a DataFrame, or a list of Series."""
    if isinstance(rows, list | tuple) and names is not None:
        return [by_name(what, row, names) for row in rows]
    return by_name(what, rows, names) if getattr(rows, "ndim", 0) == 2 else rows


def settings_by_name(settings: dict[str, Any], names: Names) -> dict[str, Any]:
    """The same for each of some keywords."""
    return {
        what: (rows_by_name if what == "bounds" else by_name)(what, setting, names)
        for what, setting in settings.items()
    }


def _order(what: str, labels: tuple[Any, ...], names: tuple[Any, ...]) -> list[int] | None:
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
