"""The best of the settings that a cross-validation has tried."""

import warnings

import numpy as np


def best_place(scores: np.ndarray, l2s: np.ndarray, l1s: np.ndarray) -> tuple[int, int, int]:
    """The noise, `l2` and L1 weight with the highest score. Of equal ones, the most penalised."""
    if np.isnan(scores).all():
        raise ValueError("Every setting has a score of NaN on some fold. Check `cv` and `scoring`.")
    places = np.argwhere(scores == np.nanmax(scores))
    i, j, k = max(places, key=lambda at: (np.sum(l2s[at[1]]), np.sum(l1s[at[2]])))
    return int(i), int(j), int(k)


def warn_at_edge(name: str, scores: np.ndarray, grid: np.ndarray, best: int) -> None:
    """Warns if a better weight may lie beyond the grid. One of two values has only edges."""
    values, chosen = np.unique(grid), grid[best]
    if grid.ndim > 1 or len(values) < 3 or chosen == 0 or values[0] < chosen < values[-1]:
        return
    end, beside = ("largest", values[-2]) if chosen == values[-1] else ("least", values[1])
    gain = scores[best] - scores[np.argmax(grid == beside)]
    warnings.warn(
        f"The best `{name}`, {chosen:.3g}, lies at the edge of the grid: it is the {end} of "
        f"`{name}s`, and scores {gain:.2g} more than the next. If that matters, try values beyond "
        "it.",
        stacklevel=3,
    )
