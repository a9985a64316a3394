"""The passes of `formula`, by the kernels, for a task on the host."""

import functools
from typing import Any

import numpy as np

from noisyvr_jax import kernels
from noisyvr_jax.exact.evaluation import ColumnCurvature, Evaluation, RowCurvature, joined
from noisyvr_jax.exact.kinds import is_counted, is_tilted
from noisyvr_jax.exact.moments import by_moments
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.task import Task

FLOAT32_DIGITS = 13
"""Up to so many, a quadrature is taken in float32. On long rows it rounds by over exp(−this)."""

# At the paper's shapes, a second array of entries would add a fifth to the peak memory.
_MOST_KEPT = 2**26


def evaluate(
    task: Task, params: Params, order: int, digits: float, rough: bool = False, floors: Any = None
) -> Evaluation:
    """See `objective.evaluate`."""
    if is_tilted(task) and task.output_shape:
        return joined([evaluate(*output, order, digits) for output in task.outputs(params)])
    matrix = task.rows.matrix  # type: ignore[union-attr]
    is_plain = task.noise is None and (task.loss.name == "logistic" or task.loss.log_link)
    is_plain = is_plain and not task.output_shape and matrix.native
    if is_plain or is_tilted(task) or is_counted(task):
        return _in_one_kernel(task, matrix, params, order, digits, rough)
    normal = functools.partial(_normal_logistic, task, matrix, digits)
    return by_moments(task, matrix, params, order, digits, normal, floors)


def _normal_logistic(task: Task, matrix: Any, digits: float, z: Any, variance: Any) -> list[Any]:
    terms = np.empty((len(z), 5))
    matrix.native.normal_logistic(z, variance, digits, digits <= FLOAT32_DIGITS, terms)
    return list(terms.T * task.shares())


def _in_one_kernel(
    task: Task, matrix: Any, params: Params, order: int, digits: float, rough: bool
) -> Evaluation:
    """It reads each row once, for its score, its loss and its terms of the columns' sums."""
    native, coef, noise = matrix.native, params.coef, type(task.noise).__name__
    h, sums = np.empty(matrix.shape[0]), np.empty((task.width + 1, 4))
    levels = np.zeros(1) if task.noise is None else np.atleast_1d(task.noise_box.traced[0])
    intercept = float(params.intercept) if task.intercept else 0.0
    is_padded = task.rows.count is not None
    weights = task.row_weights(task.xp.arange(len(h))) if is_padded else task.weights
    arrays = kernels.extension.Pass(
        coef, task.targets, levels, weights, task.offsets, intercept, 1 / task.count, h, sums
    )
    has_tilts = order == 2 and task.noise is not None and not rough
    has_room = is_tilted(task) or matrix.num_entries <= _MOST_KEPT
    entries = np.empty(matrix.num_entries, matrix.values.dtype) if has_tilts and has_room else None
    power = task.loss.log_link and 2 - float(task.loss.log_link.rising)

    if task.noise is None:
        native.log_link(arrays, power) if power else native.logistic(arrays)
    elif power:
        native.tilted_log_link(arrays, noise, power, entries)
    elif rough:
        native.smoothed_logistic(arrays, noise, task.unit_variances() * coef**2)
        sums[:-1, 3] *= task.unit_variances()
        sums[:-1, 0] += sums[:-1, 3] * coef
    else:
        l2 = task.regulariser.convexity
        native.counted_logistic(arrays, noise, digits, digits <= FLOAT32_DIGITS, l2, entries)

    (_, total, value, _), (gradient, *columns) = sums[-1], np.ascontiguousarray(sums.T)
    gradient[-1] *= task.intercept
    first, squares, spreads = (x[:-1] for x in columns)
    rows = RowCurvature(h, None if entries is None else (entries,))
    if has_tilts and not has_room:  # A factor for each column keeps the diagonal exact.
        _, first, untilted = matrix.moments(h, h)
        rows = rows._replace(tilts=np.sqrt(squares / np.maximum(untilted, np.finfo(float).tiny)))
        first = first * rows.tilts
    found = ColumnCurvature(total, first, squares, None if task.noise is None else spreads)
    return Evaluation(value, gradient, found, rows)
