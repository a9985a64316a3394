"""Which rows a step draws, and the chance that its batch has an entry in each column."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import barrier, namespace, resized, take
from noisyvr_jax._pytrees import pytree, static
from noisyvr_jax.problems.rows import AXIS, is_entry

if TYPE_CHECKING:
    from noisyvr_jax.problems.problem import Problem


class Draws(NamedTuple):
    """Samples that have been chosen but not yet read.

    Attributes:
        ids: Row numbers, shape (samples, sides).
        seeds: The seed of each row's noise, of the same shape.
        importance: 1/(n·p_i) for each sample, or None where sampling is uniform.
    """

    ids: Array
    seeds: Array
    importance: Array | None = None


class FixedSample(NamedTuple):
    """A fixed sample: perturbed `copies` of each row, a power of two in number, from one `seed`."""

    seed: Array
    copies: Array

    def seed_of(self, problem: Problem) -> Array:
        """Each shard numbers its rows from 0, so it needs a seed of its own."""
        if problem.rows.mesh is None:
            return self.seed
        return hashing.stream(self.seed, lax.axis_index(AXIS))

    def phase(self, copy: Array) -> Array:
        """The copies' phases are spread evenly over the 32-bit words."""
        copy, copies = (namespace(x).asarray(x).astype(np.uint32) for x in (copy, self.copies))
        return copy * (np.uint32(2**31) // copies) * np.uint32(2)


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


def draw_chances(problem: Problem) -> Array:
    """The chance that a uniform sample includes each row."""
    n, is_positive = problem.num_samples, problem.targets > 0
    if problem.rows_per_sample == 1:
        return problem.rows.mask() / n
    positives = is_positive.sum().astype(problem.dtype)
    return 1 / problem.xp.where(is_positive, positives, n - positives)


def make_pool(problem: Problem, copies: Array | None = None) -> Pool:
    """Each row once, or `copies` of each, which must add up to no more than 1.5 a row."""
    xp, n, positive = problem.xp, problem.rows.shape[0], problem.targets > 0
    pairs, order = problem.loss_fn.pairs, problem.positives_first

    def by_stratum(counts: Array) -> Array:
        strata = [counts * positive, counts * ~positive] if pairs else [counts]
        return xp.stack([x.sum(dtype=jnp.int32) for x in strata])

    real = problem.rows.mask().astype(jnp.int32)
    counts = real if copies is None else real * copies
    pool = Pool(by_stratum(real), by_stratum(counts), None, None)
    if copies is not None:
        spare = counts - real if order is None else take(counts - real, order)
        ids, room = xp.arange(n, dtype=np.int32), n // 2 + 1
        if xp is np:
            extras = resized(ids.repeat(spare), room)
        else:
            extras = jnp.repeat(ids, spare, total_repeat_length=room)
        pool = pool._replace(extras=extras if order is None else take(order, extras))
    elif problem.rows.mesh is None:
        return pool
    size = xp.where(positive, pool.sizes[0], pool.sizes[1]) if pairs else pool.sizes[0]
    rarity = (size / xp.maximum(counts, 1)).astype(problem.dtype)
    return pool._replace(importance=draw_chances(problem) * problem.rows.shards * rarity)


def draw(
    problem: Problem,
    pool: Pool,
    seed: Array,
    steps: Array,
    batch_size: int,
    epoch_start: Array | None = None,
) -> Draws:
    """The samples of some steps, one step's after another's.

    Args:
        problem: The rows, or this shard's.
        pool: What to draw from.
        seed: From `hashing.seed_from`.
        steps: The step numbers.
        batch_size: Samples a step, on this shard.
        epoch_start: If given, the pool is shuffled at this step and read in order from there.
            Otherwise, and always for pairs, samples are drawn with replacement.
    """
    shard = 0 if problem.rows.mesh is None else lax.axis_index(AXIS)
    sides = problem.rows_per_sample
    slots = problem.xp.arange(batch_size * sides, dtype=jnp.int32).reshape(1, batch_size, sides)
    step_seeds = hashing.stream(seed[0], steps)[:, None, None] ^ seed[1]
    seeds = hashing.stream(step_seeds, slots + shard * slots.size).reshape(-1, sides)

    if epoch_start is None or sides == 2:
        places = hashing.below(hashing.stream(~seeds, 0), pool.sizes[None])
    else:
        order = ((steps - epoch_start)[:, None, None] * batch_size + slots).reshape(-1, 1)
        shuffle = hashing.stream(hashing.stream(seed[1], epoch_start) ^ seed[0], shard)
        positions = order.astype(jnp.uint32) % pool.sizes[0].astype(jnp.uint32)
        places = hashing.permute(shuffle, positions, pool.sizes[0])

    ids = _rows_at(problem, pool, places)
    importance = None if pool.importance is None else take(pool.importance, ids).prod(axis=1)
    return Draws(ids, seeds, importance)


def _rows_at(problem: Problem, pool: Pool, places: Array) -> Array:
    """The rows at places of shape (samples, sides), each counted within its own stratum."""

    def firsts(lengths: Array) -> Array:
        return (problem.xp.cumsum(lengths, dtype=jnp.int32) - lengths)[None]

    beyond = places - pool.rows[None]
    ids = problem.xp.where(beyond < 0, places, 0) + firsts(pool.rows)
    ids = ids if problem.positives_first is None else take(problem.positives_first, ids)
    if pool.extras is None:
        return ids
    extras = take(pool.extras, problem.xp.maximum(beyond, 0) + firsts(pool.sizes - pool.rows))
    return problem.xp.where(beyond < 0, ids, extras)


@pytree
@dataclasses.dataclass(frozen=True)
class TouchChances:
    """Each column's chance, and the batch size that it holds for."""

    values: Array
    batch_size: int = static()


def touch_chances(problem: Problem, batch_size: ArrayLike, shuffled: bool = False) -> Array:
    """The chance that a batch, of `batch_size` uniform samples a shard, touches each column."""
    xp, pool = problem.xp, make_pool(problem)
    if not problem.sparse_steps:
        return xp.ones(problem.width, problem.dtype)
    counts = entry_counts(problem)
    if not shuffled or problem.rows_per_sample == 2:
        log_miss = batch_size * _log_miss_once(problem, counts, pool.rows)
    else:  # Each of a column's rows in turn must fall outside the batch.
        left = xp.maximum(pool.rows[0] - xp.arange(problem.rows.shape[0]), batch_size)
        by_count = xp.cumsum(_log_miss(batch_size / left.astype(problem.dtype)), dtype=float)
        log_miss = take(xp.pad(by_count, (1, 0)), counts[:, 0].clip(max=len(by_count)))
    return abs(xp.expm1(problem.rows.psum(log_miss))).astype(problem.dtype)


def shuffled_chances(problem: Problem, batch_size: ArrayLike) -> Array:
    """`touch_chances` for batches that are cut from a shuffle."""
    return touch_chances(problem, batch_size, shuffled=True)


def sample_chances(problem: Problem, counts: Array, sizes: Array) -> Array:
    """`touch_chances` of one sample on any shard, from `counts` of entries and strata's `sizes`."""
    if not problem.keeps_zeros:
        return problem.xp.ones(problem.width, problem.dtype)
    own = abs(problem.xp.expm1(_log_miss_once(problem, counts, sizes)))
    return barrier(problem.rows.psum(own) / problem.rows.shards)


def entry_counts(problem: Problem, copies: Array | None = None) -> Array:
    """Each column's entries in each stratum of this shard, counting `copies` of each row."""
    copies = problem.rows.mask() if copies is None else copies
    marks, is_positive = copies.astype(problem.dtype)[:, None], problem.targets > 0
    if problem.rows_per_sample == 2:
        marks = marks * problem.xp.stack([is_positive, ~is_positive], axis=1)
    return problem.rows.column_sums(marks, is_entry).astype(np.int32)


def _log_miss_once(problem: Problem, counts: Array, sizes: Array) -> Array:
    """The logarithm of the chance that one sample has no entry in each column."""
    shares = counts.astype(problem.dtype) / problem.xp.maximum(sizes, 1).astype(problem.dtype)[None]
    first, *others = (_log_miss(shares[:, k]) for k in range(problem.rows_per_sample))
    return sum(others, first)


def _log_miss(chance: Array) -> Array:
    xp = namespace(chance)
    return xp.log1p(-xp.minimum(chance, 1))  # XLA may round n/n to just over 1.
