"""The values of `l2` that a cross-validation tries, and the best of them."""

import numbers
import warnings
from typing import Any

import numpy as np

from noisyvr_jax._checks import check_count, check_scalar
from noisyvr_jax.problems import hosting, means
from noisyvr_jax.problems.problem import Problem, task_of
from noisyvr_jax.problems.rows import is_entry, squared, stored
from noisyvr_jax.problems.task import Task


def checked_l2s(l2s: Any) -> int | np.ndarray:
    if isinstance(l2s, numbers.Integral):
        return check_count("l2s", l2s)
    if np.ndim(l2s) != 1 or not len(l2s):
        raise TypeError(f"`l2s` must be a count or a list of numbers, got {l2s!r}.")
    return np.array([check_scalar("l2s", l2) for l2 in l2s])


def scaled_l2s(problem: Problem, count: int) -> np.ndarray:
    """From an `l2` that leaves the model nearly constant, to one that spares every column.

    The columns' total variance bounds the curvature in any direction, so ten times it shrinks
    each to under a tenth. A thousandth of a column's variance takes 0.1% off its coefficient.
    With a hundredth, or a millionth of the total, the best value for `housing` or `sms` is cut off.
    """
    variances, densities = np.asarray(hosting.computed(_spreads, task_of(problem)), float)
    varying = variances > 0
    if not varying.any():
        return np.geomspace(1, 1e-6, count)
    # A rare column counts by the size of its entries: few rows set it, so it needs shrinking.
    total, least = variances.sum(), np.min(variances[varying] / densities[varying])
    return np.geomspace(10 * total, min(1e-7 * total, 1e-3 * least), count)


def _spreads(task: Task) -> Any:
    """Each column's variance, about zero if there is no intercept, and its share of non-zeros."""
    mean, square, density = (means.column_means(task, f) for f in (stored, squared, is_entry))
    variance = square - mean**2 if task.intercept else square
    is_rounding = variance <= 64 * np.finfo(task.dtype).eps * square
    return task.xp.stack([task.xp.where(is_rounding, 0, variance), density])


def best_place(scores: np.ndarray, l2s: np.ndarray) -> tuple[int, int]:
    """The noise and the `l2` with the highest score. Of equal ones, it has the largest `l2`."""
    if np.isnan(scores).all():
        raise ValueError("Every setting has a score of NaN on some fold. Check `cv` and `scoring`.")
    i, j = max(np.argwhere(scores == np.nanmax(scores)), key=lambda place: l2s[place[1]])
    return int(i), int(j)


def warn_at_edge(scores: np.ndarray, l2s: np.ndarray) -> None:
    """Warns if a better `l2` may lie beyond the grid. One of two values has only edges."""
    i, j = best_place(scores, l2s)
    values = np.unique(l2s)
    if len(values) < 3 or l2s[j] == 0 or values[0] < l2s[j] < values[-1]:
        return
    end, beside = ("largest", values[-2]) if l2s[j] == values[-1] else ("least", values[1])
    gain = scores[i, j] - scores[i, np.argmax(l2s == beside)]
    warnings.warn(
        f"The best `l2`, {l2s[j]:.3g}, lies at the edge of the grid: it is the {end} of `l2s`, and "
        f"scores {gain:.2g} more than the next. If that matters, try values beyond it.",
        stacklevel=3,
    )
