"""A batch whose rows the user has chosen."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from noisyvr_jax._arrays import namespace, replicated, scale_rows
from noisyvr_jax._checks import check_all, check_count, is_traced
from noisyvr_jax.problems.gradients import Samples, read_samples
from noisyvr_jax.problems.rows import Draws
from noisyvr_jax.problems.task import Task


def checked_batch(
    task: Task, batch_size: Any, indices: Any, importance: Any
) -> tuple[int, Any, Any]:
    """The batch's size, and the `ids` and `importance` of its `Draws` if they were given."""
    size = None if batch_size is None else check_count("batch_size", batch_size)
    if indices is None:
        if importance is not None:
            raise ValueError("`importance` goes with your own `indices`.")
        return size or 1, None, None

    ids = _as_array(indices)
    shape = (size or (len(ids) if ids.ndim and len(ids) else 1), 2)[: task.sides]
    if ids.shape != shape:
        pairs = ", as (positive, negative) pairs" * (task.sides == 2)
        raise ValueError(f"`indices` must have the shape {shape}{pairs}, got {ids.shape}.")
    if not jnp.issubdtype(ids.dtype, jnp.integer):
        raise TypeError(f"`indices` must be integers, got {ids.dtype}.")
    ids = ids.reshape(len(ids), task.sides).astype(int)  # A narrow dtype might not hold n.
    if not is_traced((ids, task.targets)):
        rule = f"`indices` must lie in [0, {task.num_samples})"
        rule += ", with a positive row and then a negative one" * (task.sides == 2)
        check_all(_are_valid(task, ids).reshape(shape), rule, ids.reshape(shape))

    if importance is not None:
        importance = _as_array(importance).astype(task.dtype)
        if importance.shape != shape[:1]:
            raise ValueError(
                f"`importance` must have the shape {shape[:1]}, got {importance.shape}."
            )
        if not is_traced(importance):
            valid = (importance > 0) & (importance < np.inf)
            check_all(valid, "`importance` must be finite and positive", importance)
    return len(ids), ids, importance


def read(task: Task, draws: Draws) -> Samples:
    """`read_samples`, for rows that may not have been checked. A bad one gets the weight NaN."""
    valid = _are_valid(task, draws.ids)
    samples = read_samples(task, draws._replace(ids=jnp.where(valid, draws.ids, 0).astype("int32")))
    marks = jnp.where(valid.all(axis=1), 1, jnp.nan).astype(task.dtype)
    labels = samples.labels._replace(weights=scale_rows(samples.labels.weights, marks))
    return samples._replace(labels=labels)


def _as_array(values: Any) -> Any:
    return replicated(jnp.asarray(values)) if is_traced(values) else np.asarray(values)


def _are_valid(task: Task, ids: Array) -> Array:
    xp, inside = namespace(ids), (ids >= 0) & (ids < task.num_samples)
    if task.sides == 1:
        return inside
    positive = xp.asarray(task.targets)[xp.where(inside, ids, 0)] > 0
    return inside & (positive == np.array([[True, False]]))
