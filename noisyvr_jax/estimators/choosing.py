"""Which settings a cross-validation tries, and which of them it chooses."""

import warnings

import numpy as np

from noisyvr_jax.tuning.grids import FirstGrid

_MOST_ADDED = 30  # Only a score that rises for ever needs so many.
_NEGLIGIBLE = 1e-4  # Of what the best weight gains over the heavily penalised ones.


class Search:
    """The scores of a grid of `l2s` by `l1s`, which grows around its best weights.

    Attributes:
        weights: The `l2s` and the `l1s` that have been scored.
        scores: Shape (noises, l2s, l1s, folds).
        wanted: The `l2s` and the `l1s` to score next, or None at the end.
    """

    def __init__(self, l2s: FirstGrid, l1s: FirstGrid) -> None:
        self._grids = l2s, l1s
        self._slot: tuple[int, int] | None = None  # The axis and the place of the weight to add.
        self.weights = [l2s.weights, l1s.weights]
        self.wanted: list[np.ndarray] | None = self.weights

    def record(self, scores: np.ndarray) -> None:
        """Takes the scores of the `wanted` weights, and decides on the next."""
        assert self.wanted is not None
        if self._slot is not None:
            axis, place = self._slot
            self.weights[axis] = np.insert(self.weights[axis], place, self.wanted[axis])
            scores = np.insert(self.scores, [place], scores, axis=axis + 1)
        self.scores: np.ndarray = scores
        self.wanted = None
        if sum(map(len, self.weights)) - sum(len(x.weights) for x in self._grids) >= _MOST_ADDED:
            return
        for axis in (0, 1):
            if (weight := self._next_weight(axis)) is not None:
                self._slot = axis, int(np.sum(self.weights[axis] > weight))
                self.wanted = [*self.weights]
                self.wanted[axis] = np.array([weight])
                return

    def best(self) -> tuple[int, int, int]:
        """The noise, `l2` and L1 weight that score highest. Of equals, the most penalised."""
        means, (l2s, l1s) = self.scores.mean(axis=3), self.weights
        if np.isnan(means).all():
            raise ValueError(
                "Every setting has a score of NaN on some fold. Check `cv` and `scoring`."
            )
        places = np.argwhere(means == np.nanmax(means))
        i, j, k = max(places, key=lambda at: (np.sum(l2s[at[1]]), np.sum(l1s[at[2]])))
        return int(i), int(j), int(k)

    def warn_at_edge(self) -> None:
        """Warns if a better weight may lie beyond a list. One of two values has only edges."""
        for axis, name in enumerate(("l2", "l1")):
            (_, scores, best), grid = self._lines(axis), self.weights[axis]
            values, chosen = np.unique(grid), grid[best]
            if self._grids[axis].step is not None and self._next_weight(axis) is None:
                continue
            if grid.ndim > 1 or len(values) < 3 or chosen == 0 or values[0] < chosen < values[-1]:
                continue
            end, beside = ("largest", values[-2]) if chosen == values[-1] else ("least", values[1])
            gain = scores[best] - scores[np.argmax(grid == beside)]
            warnings.warn(
                f"The best `{name}`, {chosen:.3g}, lies at the edge of the grid: it is the {end} "
                f"of `{name}s`, and scores {gain:.2g} more than the next. If that matters, try "
                "values beyond it.",
                stacklevel=3,
            )

    def _lines(self, axis: int) -> tuple[np.ndarray, np.ndarray, int]:
        """The mean scores along an axis through the best weights.

        They are those of every noise, those of the best one, and the best place.
        """
        noise, *place = self.best()
        lines = self.scores.mean(axis=3).take(place[1 - axis], axis=2 - axis)
        return lines, lines[noise], place[axis]

    def _next_weight(self, axis: int) -> float | None:
        """One beyond an edge where a score still rises, or one that fills a gap by the best."""
        grid, weights = self._grids[axis], self.weights[axis]
        lines, scores, best = self._lines(axis)
        if grid.step is None or len(weights) == 1 or np.isinf(scores[best]):
            return None
        # The lightly penalised half is no yardstick, as overfitting can make a score of any size.
        heavy = scores[(weights >= np.median(grid.weights)) & np.isfinite(scores)]
        negligible = _NEGLIGIBLE * (scores[best] - heavy.min(initial=scores[best]))
        for edge, inner, side in ((0, 1, 1), (-1, -2, -1)):
            # Not only if the best is there: nearly collinear columns give a second peak far below.
            beyond = weights[edge] * np.clip(grid.step, 2, 10) ** side
            if np.any(lines[:, edge] > lines[:, inner] + negligible) and beyond <= grid.largest:
                return float(beyond)
        for other in (max(best - 1, 0), min(best + 1, len(weights) - 1)):
            is_far = abs(np.log(weights[best] / weights[other])) > 1.5 * np.log(grid.step)
            if is_far and scores[best] > scores[other] + negligible:
                return float(np.sqrt(weights[best] * weights[other]))
        return None
