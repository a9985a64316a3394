"""The chance that a batch has an entry in each column."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import take
from noisyvr_jax._pytrees import pytree, static
from noisyvr_jax.problems.passes import sum_rows
from noisyvr_jax.problems.rows import Block
from noisyvr_jax.problems.task import Task


@pytree
@dataclasses.dataclass(frozen=True)
class TouchChances:
    """Each column's chance, and the batch size that it holds for."""

    values: Array
    batch_size: int = static()


def touch_chances(task: Task, batch_size: int, shuffled: bool = False) -> Array:
    """For `batch_size` samples on each shard, as `sampling.draw` takes them from a plain deck."""
    if not task.sparse_steps:
        return jnp.ones(task.width, task.dtype)
    real, positive = task.real_rows() > 0, task.targets > 0
    piles = [real] if task.sides == 1 else [real & positive, real & ~positive]
    log_miss = jnp.zeros(task.width, task.dtype)
    for pile in piles:
        counts, size = _column_counts(task, pile), jnp.maximum(pile.sum(), 1)
        if shuffled and task.sides == 1:
            # Each of a column's rows in turn must fall outside the batch.
            left = jnp.maximum(size - jnp.arange(len(pile)), batch_size).astype(task.dtype)
            by_count = jnp.cumsum(_log_miss(batch_size / left))
            log_miss += take(jnp.pad(by_count, (1, 0)), counts)
        else:
            log_miss += batch_size * _log_miss(counts.astype(task.dtype) / size.astype(task.dtype))
    return jnp.abs(jnp.expm1(task.total(log_miss)))


def _log_miss(chance: Array) -> Array:
    return jnp.log1p(-jnp.minimum(chance, 1))  # XLA may round n/n to just over 1.


def _column_counts(task: Task, pile: Array) -> Array:
    """How many of the marked rows have an entry in each column."""

    def visit(counts: Array, block: Block, ids: Array, fresh: Array) -> Array:
        marks = (take(pile, ids) & fresh).astype(jnp.int32)
        return block.add_rmatvec(counts, marks, lambda x, _: (x != 0).astype(jnp.int32))

    return sum_rows(task.rows, visit, jnp.zeros(task.width, jnp.int32))
