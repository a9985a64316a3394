"""Which rows a step uses."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import repeat_places, take
from noisyvr_jax.problems.rows import Draws
from noisyvr_jax.problems.task import Task


class Pool(NamedTuple):
    """The list of rows that samples are drawn from, with a stratum for each side of a sample.

    A stratum lists each of its rows once, and then the extra copies by which importance sampling
    draws large rows more often.

    Attributes:
        rows: The number of rows in each stratum.
        sizes: The length of each stratum, with its extra copies.
        extras: The row of each extra copy, one stratum after the other.
        importance: 1/(n·p_i) for each row. None if sampling is uniform.
    """

    rows: Array
    sizes: Array
    extras: Array | None
    importance: Array | None


def make_pool(task: Task, copies: Array | None = None) -> Pool:
    """Each row once, or `copies` of each, which must add up to no more than 1.5 a row."""
    xp, n, positive = task.xp, task.rows.shape[0], task.targets > 0

    def by_stratum(counts: Array) -> Array:
        strata = [counts] if task.sides == 1 else [counts * positive, counts * ~positive]
        return xp.stack([x.sum(dtype=jnp.int32) for x in strata])

    real = task.real_rows().astype(jnp.int32)
    counts = real if copies is None else real * copies
    pool = Pool(by_stratum(real), by_stratum(counts), None, None)
    if copies is not None:
        spare = counts - real if task.by_class is None else take(counts - real, task.by_class)
        extras = repeat_places(spare, n // 2 + 1)
        extras = extras if task.by_class is None else take(task.by_class, extras)
        pool = pool._replace(extras=extras)
    elif task.axis is None:
        return pool
    size = pool.sizes[0] if task.sides == 1 else xp.where(positive, pool.sizes[0], pool.sizes[1])
    rarity = (size / xp.maximum(counts, 1)).astype(task.dtype)
    return pool._replace(importance=task.draw_chances() * task.shards * rarity)


def draw(
    task: Task,
    pool: Pool,
    seed: Array,
    steps: Array,
    batch_size: int,
    epoch_start: Array | None = None,
) -> Draws:
    """The samples of some steps, one step's after another's.

    Args:
        task: The rows, or this shard's.
        pool: What to draw from.
        seed: From `hashing.seed_from`.
        steps: The step numbers.
        batch_size: Samples a step, on this shard.
        epoch_start: If given, the pool is shuffled at this step and read in order from there.
            Otherwise, and always for pairs, samples are drawn with replacement.
    """
    shard = 0 if task.axis is None else lax.axis_index(task.axis)
    shape = (len(steps), batch_size, task.sides)
    slots = task.xp.arange(batch_size * task.sides, dtype=jnp.int32).reshape(1, *shape[1:])
    step_seeds = hashing.stream(seed[0], steps)[:, None, None] ^ seed[1]
    seeds = hashing.stream(step_seeds, slots + shard * slots.size).reshape(-1, task.sides)

    if epoch_start is None or task.sides == 2:
        places = hashing.below(hashing.stream(~seeds, 0), pool.sizes[None])
    else:
        order = ((steps - epoch_start)[:, None, None] * batch_size + slots).reshape(-1, 1)
        shuffle = hashing.stream(hashing.stream(seed[1], epoch_start) ^ seed[0], shard)
        places = hashing.permute(
            shuffle, order.astype(jnp.uint32) % pool.sizes[0].astype(jnp.uint32), pool.sizes[0]
        )

    ids = _rows_on(task, pool, places)
    importance = None if pool.importance is None else take(pool.importance, ids).prod(axis=1)
    return Draws(ids, seeds, importance)


def _rows_on(task: Task, pool: Pool, places: Array) -> Array:
    """The rows at places of shape (samples, sides), each counted within its own stratum."""

    def firsts(lengths: Array) -> Array:
        return (task.xp.cumsum(lengths, dtype=jnp.int32) - lengths)[None]

    beyond = places - pool.rows[None]
    ids = task.xp.where(beyond < 0, places, 0) + firsts(pool.rows)
    ids = ids if task.by_class is None else take(task.by_class, ids)
    if pool.extras is None:
        return ids
    extras = take(pool.extras, task.xp.maximum(beyond, 0) + firsts(pool.sizes - pool.rows))
    return task.xp.where(beyond < 0, ids, extras)
