"""The weights of a regulariser that a path or a cross-validation goes through."""

import numbers
import warnings
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from noisyvr_jax._arrays import namespace, scale_rows
from noisyvr_jax._checks import check_count, check_sizes
from noisyvr_jax._pytrees import box
from noisyvr_jax._tracing import is_traced
from noisyvr_jax.exact.evaluation import why_inexact
from noisyvr_jax.exact.objective import evaluate
from noisyvr_jax.problems import means, placement
from noisyvr_jax.problems.constant import constant_scores
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.rows import is_entry, squared, unchanged
from noisyvr_jax.solver.criteria import Criteria
from noisyvr_jax.training.optimum import optimum

T = TypeVar("T")
Weights = np.ndarray | Array
"""One for each fit, or a row by column for each. They are JAX's only under a trace."""

_MARGIN = 1 + 2e-5  # Exceeds the gradient's rounding, so that the first model is exactly zero.
_L2_SPAN = 1e5  # The ratio of the ends of a search's first `l2s`, on columns of like size.
_MAX_ADDED = 30  # Weights that a search may add. Only a score that rises for ever needs so many.
_NEGLIGIBLE = 1e-4  # As a fraction of what the best weight gains over the heavily penalised ones.


class InitialGrid(NamedTuple):
    """The weights that a search starts with.

    Attributes:
        step: The ratio that neighbours should have, or None if the search may add no weights.
        largest: No added weight may exceed this.
    """

    weights: np.ndarray
    step: float | None = None
    largest: float = np.inf


def check_grid(name: str, grid: ArrayLike) -> int | Weights:
    """A count, or an array with a weight for each fit, or with one for each fit and column."""
    if isinstance(grid, numbers.Integral):
        return check_count(name, grid)
    rule = f"`{name}` must be a count or a list of numbers, got {grid!r}."
    try:
        weights = check_sizes(name, grid)
    except TypeError:
        raise TypeError(rule) from None
    if np.ndim(weights) not in (1, 2) or not len(weights):
        raise TypeError(rule)
    return _to_numpy(weights)


def column_factors(weight: float | Weights) -> float | Weights:
    """What a grid's numbers are multiplied by: a problem's own weight, if it differs by column."""
    if not np.ndim(weight):
        return 1.0
    return _to_numpy(weight)


def l1_grid(problem: Problem, count: int, backend: str) -> Weights:
    """From the weight that zeroes every penalised coefficient, down to a thousandth of that.

    With more columns than rows it ends at a hundredth, as glmnet's does: the rows are then soon
    fitted exactly.
    """
    l1 = problem.penalty.weight if problem.has_l1 else 1.0
    plain = problem.views_as_rows().with_fields(penalty_box=box(None))
    if why_inexact(plain) is not None:  # At zero, the noise does not change the slopes.
        plain = plain.without_noise()
    plain, factors = _stop_gradient((plain, np.ones(problem.width) * column_factors(l1)))
    null = optimum(
        _held_at_zero(plain, factors > 0), Criteria(problem.dtype, polish=True), None, backend
    )
    top = _to_numpy(placement.exactly(_zeroing_weight, plain, null.params, factors))
    least = 1e-2 if problem.width > problem.num_samples else 1e-3
    return namespace(top).where(top > 0, top * _MARGIN, 1) * np.geomspace(1, least, count)


def l2_grid(problem: Problem, count: int) -> Weights:
    """From an `l2` that leaves the model nearly constant, to one that barely shrinks any.

    The columns' total variance bounds the curvature in any direction, so ten times it shrinks
    each to under a tenth. A thousandth of a column's variance takes 0.1% off its coefficient.
    With a hundredth, or a millionth of the total, the best value for `housing` or `sms` is cut off.
    """
    variances, sizes = _column_sizes(problem, column_factors(problem.l2))
    xp = namespace(variances)
    total, least = variances.sum(), xp.where(sizes > 0, sizes, np.inf).min()
    ends = xp.where(total > 0, 10 * total, 1), xp.minimum(1e-7 * total, 1e-3 * least)
    return xp.geomspace(ends[0], xp.where(total > 0, ends[1], 1e-6), count)


def initial_l2s(problem: Problem, count: int) -> InitialGrid:
    """From an `l2` that shrinks the median column to a tenth, to one that barely shrinks any.

    No few large columns can move the median, as they do the total.
    """
    sizes = _positive_sizes(problem, 1.0)
    top = 10 * np.median(sizes)
    weights = np.geomspace(top, min(top / _L2_SPAN, 1e-3 * sizes.min()), count)
    return InitialGrid(weights, _L2_SPAN ** (1 / max(count - 1, 1)))


def initial_l1s(problem: Problem, count: int) -> InitialGrid:
    """A path's grid, which goes on further if some columns are over ten times the size of others.

    A column enters the model at a weight that is in proportion to its size. Only the n largest
    count: they can fit n rows exactly, before any other has entered.
    """
    top, end = l1_grid(problem, 2, "auto").tolist()
    l1 = column_factors(problem.penalty.weight) if problem.has_l1 else 1.0
    sizes = np.sqrt(np.sort(_positive_sizes(problem, l1**2))[-problem.num_samples :])
    weights = np.geomspace(top, end * min(1, 10 * sizes[0] / sizes[-1]), count)
    return InitialGrid(weights, (top / end) ** (1 / max(count - 1, 1)), top)


def _positive_sizes(problem: Problem, factors: float | Weights) -> np.ndarray:
    """The sizes of the penalised columns that vary, or a single 1 if there are none."""
    sizes = np.asarray(_column_sizes(problem, factors)[1])
    return sizes[sizes > 0] if sizes.any() else np.ones(1)


def _column_sizes(problem: Problem, factors: float | Weights) -> tuple[Weights, Weights]:
    """Each column's variance over its penalty factor, and its size: that over its density.

    A rare column's size is that of its non-zero entries: few rows set its coefficient, so it needs
    shrinking. Both are zero in a column that is not penalised.
    """
    variances, densities = _to_numpy(
        placement.computed(_variances_and_densities, _stop_gradient(problem))
    )
    xp = namespace(variances, factors)
    variances = xp.where(factors > 0, variances / xp.where(factors > 0, factors, 1), 0)
    return variances, variances / xp.where(variances > 0, densities, 1)


def _stop_gradient(tree: T) -> T:
    """A grid has no derivative."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def _to_numpy(found: float | Weights) -> Weights:
    """In NumPy's float64 unless it is traced."""
    return jnp.asarray(found) if is_traced(found) else np.asarray(found, float)


def _held_at_zero(problem: Problem, columns: np.ndarray | Array) -> Problem:
    """The problem with some coefficients held as near to zero as their bounds allow."""
    xp = jnp if is_traced((problem.bounds, columns)) else np
    bounds = [xp.asarray(x) for x in problem.bounds or (-np.inf, np.inf)]
    return problem.with_fields(
        bounds=tuple(xp.where(columns, xp.clip(0, *bounds), x) for x in bounds)
    )


def _zeroing_weight(problem: Problem, params: Params, factors: Array) -> Array:
    """The least L1 weight that zeroes all: max |gradient|/factor, at the null model `params`."""
    xp, regulariser = problem.xp, problem.regulariser
    slopes = evaluate(problem, params).gradient[:-1] + regulariser.ridge_gradient(params.coef)
    sizes = (
        abs(regulariser.projected_gradient(params.coef, slopes))
        .reshape(problem.width, -1)
        .max(axis=1)
    )
    return xp.where(factors > 0, sizes / factors, 0).max()


def _variances_and_densities(problem: Problem) -> Array:
    """Each column's variance, about zero if there is no intercept, and its share of non-zeros.

    Under a log link, the variances are multiplied by the loss's mean curvature.
    """
    mean, square, density = (means.column_means(problem, f) for f in (unchanged, squared, is_entry))
    variance = square - mean**2 if problem.intercept else square
    variance = variance * (variance > 64 * np.finfo(problem.dtype).eps * square)
    if problem.loss_fn.log_link:
        curvatures = problem.loss_fn.curvature(constant_scores(problem), problem.targets)
        variance = variance * scale_rows(problem.shares(), curvatures).sum(axis=0).max()
    return problem.xp.stack([variance, density])


class GrowingGrid:
    """The scores of a grid of `l2s` by `l1s`, which grows around its best weights.

    Attributes:
        weights: The `l2s` and the `l1s` that have been scored.
        scores: Shape (noises, l2s, l1s, folds).
        pending: The `l2s` and the `l1s` to score next, or None at the end.
    """

    def __init__(self, l2s: InitialGrid, l1s: InitialGrid) -> None:
        self._initial = l2s, l1s
        self._slot: tuple[int, int] | None = None  # The axis and the place of the weight to add.
        self.weights = [l2s.weights, l1s.weights]
        self.pending: list[np.ndarray] | None = self.weights

    def record(self, scores: np.ndarray) -> None:
        """Takes the scores of the `pending` weights, and decides on the next."""
        assert self.pending is not None
        if self._slot is not None:
            axis, place = self._slot
            self.weights[axis] = np.insert(self.weights[axis], place, self.pending[axis])
            scores = np.insert(self.scores, [place], scores, axis=axis + 1)
        self.scores: np.ndarray = scores
        self.pending = None
        if sum(map(len, self.weights)) - sum(len(x.weights) for x in self._initial) >= _MAX_ADDED:
            return
        for axis in (0, 1):
            if (weight := self._next_weight(axis)) is not None:
                self._slot = axis, int(np.sum(self.weights[axis] > weight))
                self.pending = [*self.weights]
                self.pending[axis] = np.array([weight])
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
        """Warns if a better weight may lie beyond a list. Two weights are too few to tell."""
        for axis, name in enumerate(("l2", "l1")):
            (_, scores, best), grid = self._profiles(axis), self.weights[axis]
            values, chosen = np.unique(grid), grid[best]
            if self._initial[axis].step is not None and self._next_weight(axis) is None:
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

    def _profiles(self, axis: int) -> tuple[np.ndarray, np.ndarray, int]:
        """The mean scores along one axis, with the other weight at its best.

        Returns a row of them for each noise, the best noise's row, and the best index in that.
        """
        noise, *place = self.best()
        profiles = self.scores.mean(axis=3).take(place[1 - axis], axis=2 - axis)
        return profiles, profiles[noise], place[axis]

    def _next_weight(self, axis: int) -> float | None:
        """A weight beyond an edge where a score still rises, or in a wide gap beside the best."""
        grid, weights = self._initial[axis], self.weights[axis]
        profiles, scores, best = self._profiles(axis)
        if grid.step is None or len(weights) == 1 or np.isinf(scores[best]):
            return None
        # Only the heavily penalised half sets the scale: overfitting can make a score of any size.
        heavy = scores[(weights >= np.median(grid.weights)) & np.isfinite(scores)]
        negligible = _NEGLIGIBLE * (scores[best] - heavy.min(initial=scores[best]))
        for edge, inner, side in ((0, 1, 1), (-1, -2, -1)):
            # Even if the best is elsewhere: nearly collinear columns give a second peak far below.
            beyond = weights[edge] * np.clip(grid.step, 2, 10) ** side
            if (
                np.any(profiles[:, edge] > profiles[:, inner] + negligible)
                and beyond <= grid.largest
            ):
                return float(beyond)
        for other in (max(best - 1, 0), min(best + 1, len(weights) - 1)):
            is_far = abs(np.log(weights[best] / weights[other])) > 1.5 * np.log(grid.step)
            if is_far and scores[best] > scores[other] + negligible:
                return float(np.sqrt(weights[best] * weights[other]))
        return None
