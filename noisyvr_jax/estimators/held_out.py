"""The rows that a cross-validation scores, perhaps perturbed by `test_noise`, and their loss."""

import contextlib
import dataclasses
import math
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import Array

from noisyvr_jax._arrays import in_float64
from noisyvr_jax._memory import check_fits
from noisyvr_jax.problems import hosting
from noisyvr_jax.problems.augmentation import Views, draw_features
from noisyvr_jax.problems.constant import constant_loss
from noisyvr_jax.problems.noises import EntryNoise
from noisyvr_jax.problems.problem import Problem, task_of
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training.precision import can_widen

_BATCH = 128  # Rows a call of a user's noise, which bounds the memory of a network's activations.
_SUREST = -np.log(np.finfo(float).eps)  # The largest log loss of a row, as in scikit-learn.


def rows_to_score(X: Any, has_views: bool, noise: Any, key: Array) -> Any:
    """One copy of each row, so that all settings are scored on the same one."""
    if has_views and not isinstance(noise, Views):
        X = X.mean(axis=1, dtype=float)
    if noise is None:
        return X
    try:
        task = task_of(Problem(X, np.zeros(X.shape[0]), loss="squared", noise=noise))
        if not (scipy.sparse.issparse(X) and task.keeps_zeros):
            size = math.prod(task.rows.shape) * X.dtype.itemsize
            check_fits(
                "The perturbed rows, which are dense,", size, "Use a noise that keeps zeros."
            )
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"`test_noise` cannot be used. {error}") from error
    key = jax.random.fold_in(key, 1)
    if isinstance(noise, EntryNoise):
        return _by_entry(X, noise, key)

    def draw(rows: Any, ids: Array, seeds: Array) -> Array:
        return draw_features(noise, None, seeds, rows.sources(ids, rows.dense(ids)))

    draw, seeds = jax.jit(draw), np.asarray(jax.random.bits(key, X.shape[:1], np.uint32))
    batches = np.split(np.arange(len(seeds), dtype=np.uint32), range(_BATCH, len(seeds), _BATCH))
    return np.concatenate([np.asarray(draw(task.rows, ids, seeds[ids])) for ids in batches])


def loss_task(problem: Problem, y: np.ndarray, weights: np.ndarray) -> Task:
    """The problem's loss on other targets, with no features. `y` holds the classes' numbers."""
    kept = {"loss": problem.loss, "classes": problem.classes}
    return task_of(Problem(np.zeros((len(y), 1)), y, sample_weight=weights, **kept))


def mean_loss(rows: Task, scores: np.ndarray, y: np.ndarray) -> float:
    """That of a `loss_task` at these scores, in float64. `y` has the targets' own digits."""
    if rows.loss.flat_tails:  # One row with a huge entry must not outweigh all the others.
        relative = scores - scores.max(axis=1, keepdims=True) if rows.output_shape else scores
        scores = relative.clip(-_SUREST, _SUREST)
    with hosting.on_host(rows) as task:  # A model without coefficients scores by its offsets.
        offsets: Any = scores.reshape(len(y), *task.output_shape).astype(float)
        targets: Any = y.astype(float) if task.loss.labels == "real" else task.targets
        return float(
            constant_loss(dataclasses.replace(task, offsets=offsets, targets=targets), None)
        )


def _by_entry(X: Any, noise: EntryNoise, key: Array) -> Any:
    """In the rows' own dtype, if the device has it. Sparse rows stay sparse if they can."""
    is_sparse = scipy.sparse.issparse(X)
    with in_float64() if can_widen(noise) else contextlib.nullcontext():
        if not (is_sparse and noise.keeps_zeros):
            return np.asarray(noise.sample(key, X.toarray() if is_sparse else X))
        X = X.copy()
        X.sum_duplicates()
        X.data = np.array(noise.at(X.indices).sample(key, X.data))
        return X
