"""The weights of a regulariser that a path or a cross-validation goes through."""

import dataclasses
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from noisyvr_jax._arrays import namespace, scale_rows
from noisyvr_jax._checks import check_count, check_sizes, is_traced
from noisyvr_jax.exact.kinds import why_inexact
from noisyvr_jax.exact.objective import evaluate
from noisyvr_jax.problems import hosting, means
from noisyvr_jax.problems.boxes import box
from noisyvr_jax.problems.constant import constant_scores
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.rows import is_entry, squared, stored
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver.goal import Target
from noisyvr_jax.training.optimum import optimum

_MARGIN = 1 + 2e-5  # Over the slopes' rounding, so that the first model is exactly zero.

_L2_SPAN = 1e5  # Of a search's first `l2s`, on columns of like size.


class FirstGrid(NamedTuple):
    """The weights that a search starts with.

    Attributes:
        step: If the search may add weights, the ratio that neighbours should have.
        largest: A limit on those.
    """

    weights: np.ndarray
    step: float | None = None
    largest: float = np.inf


def checked(name: str, grid: Any) -> Any:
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
    return weights if is_traced(weights) else np.asarray(weights, float)


def factors(weight: Any) -> Any:
    """What a grid's numbers are multiplied by: a problem's own weight, if it differs by column."""
    if not np.ndim(weight):
        return 1.0
    return weight if is_traced(weight) else np.asarray(weight, float)


def l1_grid(task: Task, count: int, backend: str) -> Any:
    """From the weight that zeroes every penalised coefficient, down to a thousandth of that.

    With more columns than rows it ends at a hundredth, as glmnet's does: the rows are then soon
    fitted exactly.
    """
    own = task.penalty.weight if task.has_l1 else 1.0
    plain = dataclasses.replace(task.separated(), penalty_box=box(None))
    if why_inexact(plain) is not None:  # At zero, the noise does not change the slopes.
        plain = plain.without_noise()
    plain, scales = _fixed((plain, np.ones(task.width) * factors(own)))
    null = optimum(_pinned(plain, scales > 0), Target(task.dtype, polish=True), None, backend)
    top = _known(hosting.exactly(_zeroing_weight, plain, null.params, scales))
    least = 1e-2 if task.width > task.num_samples else 1e-3
    return namespace(top).where(top > 0, top * _MARGIN, 1) * np.geomspace(1, least, count)


def l2_grid(task: Task, count: int) -> Any:
    """From an `l2` that leaves the model nearly constant, to one that spares every column.

    The columns' total variance bounds the curvature in any direction, so ten times it shrinks
    each to under a tenth. A thousandth of a column's variance takes 0.1% off its coefficient.
    With a hundredth, or a millionth of the total, the best value for `housing` or `sms` is cut off.
    """
    variances, sizes = _column_sizes(task, factors(task.l2))
    xp = namespace(variances)
    total, least = variances.sum(), xp.where(sizes > 0, sizes, np.inf).min()
    ends = xp.where(total > 0, 10 * total, 1), xp.minimum(1e-7 * total, 1e-3 * least)
    return xp.geomspace(ends[0], xp.where(total > 0, ends[1], 1e-6), count)


def l2_search(task: Task, count: int) -> FirstGrid:
    """From an `l2` that shrinks the median column to a tenth, to one that spares every column.

    No few large columns can move the median, as they do the total.
    """
    sizes = _known_sizes(task, 1.0)
    top = 10 * np.median(sizes)
    weights = np.geomspace(top, min(top / _L2_SPAN, 1e-3 * sizes.min()), count)
    return FirstGrid(weights, _L2_SPAN ** (1 / max(count - 1, 1)))


def l1_search(task: Task, count: int) -> FirstGrid:
    """A path's grid, which goes on further if some columns are over ten times the size of others.

    A column enters the model at a weight that is in proportion to its size. Only the n largest
    count: they can fit n rows exactly, before any other has entered.
    """
    top, end = l1_grid(task, 2, "auto")
    own = factors(task.penalty.weight) if task.has_l1 else 1.0
    sizes = np.sqrt(np.sort(_known_sizes(task, own**2))[-task.num_samples :])
    weights = np.geomspace(top, end * min(1, 10 * sizes[0] / sizes[-1]), count)
    return FirstGrid(weights, (top / end) ** (1 / max(count - 1, 1)), top)


def _known_sizes(task: Task, own: Any) -> np.ndarray:
    """The sizes of the penalised columns that vary, or a single 1 if there are none."""
    sizes = _column_sizes(task, own)[1]
    return sizes[sizes > 0] if sizes.any() else np.ones(1)


def _column_sizes(task: Task, own: Any) -> tuple[Any, Any]:
    """Each column's variance over its `own` weight, and that over its share of non-zeros.

    By the second, a rare column counts by the size of its entries: few rows set its coefficient,
    so it needs shrinking. Both are zero in a column that is not penalised.
    """
    variances, densities = _known(hosting.computed(_spreads, _fixed(task)))
    xp = namespace(variances, own)
    variances = xp.where(own > 0, variances / xp.where(own > 0, own, 1), 0)
    return variances, variances / xp.where(variances > 0, densities, 1)


def _fixed(tree: Any) -> Any:
    """A grid has no derivative."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def _known(found: Array) -> Any:
    """In NumPy's float64 unless it is traced."""
    return found if is_traced(found) else np.asarray(found, float)


def _pinned(task: Task, columns: Array) -> Task:
    """The task with some coefficients held as near to zero as their bounds allow."""
    xp: Any = jnp if is_traced((task.bounds, columns)) else np
    bounds = [xp.asarray(x) for x in task.bounds or (-np.inf, np.inf)]
    return dataclasses.replace(
        task, bounds=tuple(xp.where(columns, xp.clip(0, *bounds), x) for x in bounds)
    )


def _zeroing_weight(task: Task, params: Params, factors: Array) -> Array:
    """The largest slope for its factor, at `params` that fit all that is not penalised."""
    xp, regulariser = task.xp, task.regulariser
    slopes = evaluate(task, params).gradient[:-1] + regulariser.ridge_gradient(params.coef)
    sizes = abs(regulariser.unblocked(params.coef, slopes)).reshape(task.width, -1).max(axis=1)
    return xp.where(factors > 0, sizes / factors, 0).max()


def _spreads(task: Task) -> Any:
    """Each column's variance, about zero if there is no intercept, and its share of non-zeros.

    Under a log link, the variances are multiplied by the loss's mean curvature.
    """
    mean, square, density = (means.column_means(task, f) for f in (stored, squared, is_entry))
    variance = square - mean**2 if task.intercept else square
    variance = variance * (variance > 64 * np.finfo(task.dtype).eps * square)
    if task.loss.log_link is not None:
        curvatures = task.over_rows("curvature_at", constant_scores(task), task.targets)
        variance = variance * scale_rows(task.shares(), curvatures).sum(axis=0).max()
    return task.xp.stack([variance, density])
