"""Huber's δ from the data, for the estimators and the command when the user gives none.

It is 1.345 standard deviations of the residuals, which keeps 95% of the efficiency of least squares
on normal errors. The deviation comes from their median size, so no wild target can move it.
"""

import dataclasses
from typing import Any

import numpy as np
import scipy.special

from noisyvr_jax.problems import casting, hosting, means
from noisyvr_jax.problems.losses import Huber
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem, task_of
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver.goal import Target
from noisyvr_jax.training.optimum import optimum

_PER_MEDIAN = 1.345 / scipy.special.ndtri(0.75)
_LEAST_SHARE = 1 / 30  # Of the targets' own δ. Rows that can be fitted exactly would take it to 0.
_SETTLED = 0.05  # A relative change of δ.
_MOST_FITS = 25  # `housing` takes 2, and six rows of which one is wild take 16.
_ROWS_A_COLUMN = 3  # With fewer, a fit's residuals are far smaller than the errors.


def is_wanted(loss: Any) -> bool:
    return isinstance(loss, Huber) and loss.delta is None


def of_problem(problem: Problem) -> float:
    """Fits the rows without noise, and takes δ from the residuals, in turn until it has settled.

    Where those would mislead, it is the δ of the targets about their median.
    """
    task = task_of(problem).without_noise()
    start, is_tied = _of_targets(task)
    rows = task.num_samples if task.weights is None else np.count_nonzero(np.asarray(task.weights))
    if is_tied or rows < _ROWS_A_COLUMN * task.width:
        return start or 1.0
    delta, params = start, None
    for _ in range(_MOST_FITS):
        task = dataclasses.replace(task, loss_family=Huber(delta))
        params = optimum(task, Target(task.dtype), params).params
        last, delta = delta, max(_LEAST_SHARE * start, _of_model(task, params))
        if abs(delta - last) <= _SETTLED * last:
            break
    return delta


def of_chunk(problem: Problem, params: Params, last: float, share: float) -> float:
    """Moves a stream's `last` δ by a `share` of the way to that of a chunk at the model so far."""
    task = task_of(problem).without_noise()
    start, is_tied = _of_targets(task)
    own = start if is_tied and start else max(_LEAST_SHARE * start, _of_model(task, params))
    return last * (own / last) ** share if own else last


def _of_targets(task: Task) -> tuple[float, bool]:
    """δ for the constant model, and whether that fits half of the weight exactly.

    A δ from the residuals would then shrink with the coefficients, until both were zero.
    """
    targets, weights = _counted(task, _shifted_targets(task))
    if task.intercept:
        targets = targets - (_median(targets, weights) - _median(-targets, weights)) / 2
    has_scale = np.count_nonzero(targets, axis=0) > 1  # A single one may be wild.
    is_tied = not _median(abs(targets), weights).any()
    return _of_residuals(targets * has_scale, weights), is_tied or not has_scale.any()


def _of_model(task: Task, params: Params) -> float:
    fitted = hosting.computed(means.scores, dataclasses.replace(task, offsets=None), params)
    residuals = _shifted_targets(task) - np.asarray(fitted)
    return _of_residuals(*_counted(task, residuals))


def _of_residuals(residuals: np.ndarray, weights: np.ndarray) -> float:
    """By those that are not zero. Outputs share the largest δ, which holds none of them back."""
    medians = [_median(abs(x[x != 0]), weights[x != 0]) for x in residuals.T if x.any()]
    return float(_PER_MEDIAN * max(medians, default=0))


def _shifted_targets(task: Task) -> np.ndarray:
    targets = np.asarray(casting.restored(task.targets, task.target_rest), float)
    offsets = casting.restored(task.offsets, task.offset_rest)
    return targets if offsets is None else targets - np.asarray(offsets)


def _counted(task: Task, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values of the rows that have weight, with a column for each output, and the weights."""
    weights = np.ones(len(values)) if task.weights is None else np.asarray(task.weights, float)
    return values.reshape(len(values), -1)[weights > 0], weights[weights > 0]


def _median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The lower of two middle values, however the weights were rounded."""
    return np.quantile(values, 0.5 - 1e-6, axis=0, weights=weights, method="inverted_cdf")
