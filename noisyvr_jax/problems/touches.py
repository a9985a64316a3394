"""The chance that a batch has an entry in each column."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from noisyvr_jax._arrays import barrier, namespace, scale_rows, take
from noisyvr_jax._pytrees import pytree, static
from noisyvr_jax.problems.passes import column_sums
from noisyvr_jax.problems.rows import is_entry
from noisyvr_jax.problems.sampling import make_pool
from noisyvr_jax.problems.task import Task


@pytree
@dataclasses.dataclass(frozen=True)
class TouchChances:
    """Each column's chance, and the batch size that it holds for."""

    values: Array
    batch_size: int = static()


def touch_chances(task: Task, batch_size: Any, shuffled: bool = False) -> Array:
    """For `batch_size` samples on each shard, as `sampling.draw` takes them from a plain pool."""
    xp, pool = task.xp, make_pool(task)
    if not task.sparse_steps:
        return xp.ones(task.width, task.dtype)
    counts = entry_counts(task)
    if not shuffled or task.sides == 2:
        log_miss = batch_size * _log_miss_once(task, counts, pool.rows)
    else:  # Each of a column's rows in turn must fall outside the batch.
        left = xp.maximum(pool.rows[0] - xp.arange(task.rows.shape[0]), batch_size)
        by_count = xp.cumsum(_log_miss(batch_size / left.astype(task.dtype)), dtype=float)
        log_miss = take(xp.pad(by_count, (1, 0)), counts[:, 0].clip(max=len(by_count)))
    return abs(xp.expm1(task.total(log_miss))).astype(task.dtype)


def shuffled_chances(task: Task, batch_size: Any) -> Array:
    """`touch_chances` for batches that are cut from a shuffle."""
    return touch_chances(task, batch_size, shuffled=True)


def sample_chances(task: Task, counts: Array, sizes: Array) -> Array:
    """For one sample, from the `counts` of entries in strata of these `sizes`, on any shard."""
    if not task.keeps_zeros:
        return task.xp.ones(task.width, task.dtype)
    own = abs(task.xp.expm1(_log_miss_once(task, counts, sizes)))
    return barrier(task.total(own) / task.shards)


def entry_counts(task: Task, copies: Array | None = None) -> Array:
    """Each column's entries in each stratum of this shard, with so many `copies` of each row."""
    copies = task.real_rows() if copies is None else copies
    marks = scale_rows(copies.astype(task.dtype), task.strata(task.xp.arange(len(copies))))
    return column_sums(task.rows, marks, is_entry, rough=True).astype(np.int32)


def _log_miss_once(task: Task, counts: Array, sizes: Array) -> Array:
    """The logarithm of the chance that one sample has no entry in each column."""
    shares = counts.astype(task.dtype) / task.xp.maximum(sizes, 1).astype(task.dtype)[None]
    return sum(_log_miss(shares[:, k]) for k in range(task.sides))  # type: ignore[return-value]


def _log_miss(chance: Array) -> Array:
    xp = namespace(chance)
    return xp.log1p(-xp.minimum(chance, 1))  # XLA may round n/n to just over 1.
