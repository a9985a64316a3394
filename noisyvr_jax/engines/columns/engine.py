"""Runs the library's methods on the columns directly, so that a step costs its entries.

An epoch is a loop over chunks, each of which reads its rows and their noise at once.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import scale_rows
from noisyvr_jax._grids import largest
from noisyvr_jax._xla import fused, vectorising
from noisyvr_jax.engines import rates, scaling
from noisyvr_jax.engines.averages import Weighting
from noisyvr_jax.engines.base import Engine, Epoch, Plan, Tuning, init_method
from noisyvr_jax.engines.columns import vectors
from noisyvr_jax.engines.columns.flushing import adapted, flush, levelled
from noisyvr_jax.engines.columns.packing import (
    Packed,
    column_rule,
    layout_of,
    pack,
    skips_zeros,
    unpack,
)
from noisyvr_jax.engines.columns.rules import LazyScaling, Pace
from noisyvr_jax.engines.columns.stepping import Chunk, recall, take_step
from noisyvr_jax.engines.columns.tables import over_lanes
from noisyvr_jax.engines.levelling import levels
from noisyvr_jax.engines.rounding import dithers
from noisyvr_jax.methods.base import Step
from noisyvr_jax.optimizers.features import last_occurrence
from noisyvr_jax.problems.samples import read_labels
from noisyvr_jax.problems.sampling import Pool, draw, make_pool
from noisyvr_jax.problems.task import Task

_FUSED_DENSE_LIMIT = 2**12  # Beyond this many coefficients, XLA's own scheduling costs little.


class _Source(NamedTuple):
    """What decides which rows an epoch reads."""

    rows: Any
    pool: Pool
    seed: Array
    start: Array
    steps: Array


class _Schedule(NamedTuple):
    """The averaging weights, and for each of an epoch's steps its rate and the method's values."""

    weighting: Weighting
    rates: Array
    scheduled: Any


def _tune(task: Task, plan: Plan) -> Tuning:
    skips = skips_zeros(task, plan)
    if not plan.default_steps or plan.method.keeps_vectors:
        return Tuning(
            make_pool(task), scaling.ColumnScales(scaling.rarities(task) if skips else None)
        )
    pool, (rarity, bounds, row_sizes) = scaling.scale_columns(
        task, plan.batch_size, plan.sampling == "importance"
    )
    scales = scaling.ColumnScales(rarity if skips else None, bounds)
    return Tuning(pool, scales, row_sizes if rates.adapts(task, plan) else None)


def _epoch(task: Task, plan: Plan, tuning: Tuning, packed: Packed, epoch: Epoch) -> Packed:
    # A user's schedule may close over traced values, so it is evaluated outside `over_lanes`.
    counts = epoch.start + jnp.arange(plan.most_steps, dtype=jnp.int32)
    each_rate = rates.rates(task, plan, tuning, epoch.learning_rate, counts)
    if rates.adapts(task, plan):
        packed = adapted(task, plan, tuning, packed, epoch.start)
    schedule = _Schedule(tuning.weighting, each_rate, plan.method.schedule(task, counts))

    source = _Source(task.rows, tuning.pool, epoch.seed, epoch.start, plan.steps)
    own = _with_rows(task, None), plan, schedule
    packed = (over_lanes(_run) if _fuses(task, plan) else _run)(source, own, packed)
    return levelled(task, packed) if levels(task, plan) else packed


def _with_rows(task: Task, rows: Any) -> Task:
    return dataclasses.replace(task, rows=rows)


def _fuses(task: Task, plan: Plan) -> bool:
    """A user's loss may hold operations that `fused` cannot compile."""
    small = task.sparse_steps or task.width * math.prod(task.output_shape) <= _FUSED_DENSE_LIMIT
    return plan.batch_size == 1 and task.axis is None and small and not task.loss.opaque


def _run(source: _Source, own: tuple[Task, Plan, _Schedule], packed: Packed) -> Packed:
    task, schedule = _with_rows(own[0], source.rows), own[2]
    plan = dataclasses.replace(own[1], steps=source.steps)
    keeps_vectors = plan.method.keeps_vectors
    length = min(
        layout_of(task, plan.batch_size).chunk_steps(task, plan.batch_size), plan.most_steps
    )
    if keeps_vectors:
        length = min(length, vectors.chunk_steps(task, plan))

    def run_chunk(carry: tuple[Array, Packed]) -> tuple[Array, Packed]:
        done, packed = carry
        offsets = jnp.minimum(done + jnp.arange(length, dtype=jnp.int32), plan.steps - 1)
        chunk = _read(task, plan, source, schedule, vectorising(offsets))
        count = jnp.minimum(chunk.layout.complete_steps, plan.steps - done).astype(jnp.int32)
        if keeps_vectors:
            count = jnp.minimum(count, vectors.steps_without_repeat(chunk.ids))
        count = -task.largest(largest(-count))  # All shards, and all runs of a grid, keep in step.
        if not keeps_vectors:
            return done + count, _take_steps(task, plan, chunk, count, packed)
        entries = vectors.Entries(chunk.layout, chunk.ids, packed.vectors)
        packed = _take_steps(task, plan, chunk, count, packed._replace(vectors=None))
        z = entries.updated(task, chunk.steps, count, packed.slopes)
        return done + count, packed._replace(vectors=z)

    return lax.while_loop(lambda carry: carry[0] < plan.steps, run_chunk, (jnp.int32(0), packed))[1]


def _read(task: Task, plan: Plan, source: _Source, schedule: _Schedule, offsets: Array) -> Chunk:
    """Reads the steps at these offsets into the epoch."""
    counts, size = source.start + offsets, plan.batch_size
    draws = draw(task, source.pool, source.seed, counts, size, plan.shuffled_at(source.start))
    ids, labels, importance = jax.tree.map(
        lambda x: x.reshape(len(counts), size, *x.shape[1:]),
        (draws.ids[:, 0], read_labels(task, draws), draws.importance),
    )
    steps = Step(
        labels=labels,
        shares=scale_rows(importance, jnp.full(ids.shape, 1 / (size * task.shards), task.dtype)),
        importance=importance,
        last=None if size == 1 else jax.vmap(last_occurrence)(ids).astype(task.dtype),
        taken=counts,
        rate=schedule.rates[offsets],
        scheduled=jax.tree.map(lambda x: x[offsets], schedule.scheduled),
    )
    weights, decays = (
        schedule.weighting.weights(counts, task.dtype),
        rates.decays(task, plan, counts),
    )
    paces = Pace(steps.rate, None, weights, decays, dithers(counts, task.dtype))
    layout = layout_of(task, size)(task, draws, size, plan.method.copies)
    return Chunk(layout, ids, steps, paces)


def _take_steps(task: Task, plan: Plan, chunk: Chunk, count: Array, packed: Packed) -> Packed:
    """Takes a chunk's first `count` steps, pausing to flush where the lazy rule needs it."""
    lazy = isinstance(column_rule(task, plan), LazyScaling)

    def faded(packed: Packed) -> Array:
        """Whether α is so small that dividing by it would magnify rounding errors."""
        least = 0.125 if task.dtype == jnp.float32 else 2.0**-7
        return (
            largest(jnp.abs(packed.ledger.values["alpha"]) < least) if lazy else jnp.asarray(False)
        )

    def step(carry: tuple[Array, Packed, Any]) -> tuple[Array, Packed, Any]:
        t, packed, recalled = carry
        packed = take_step(task, plan, chunk, t, packed, recalled)
        # Reading the next rows' memory after this write, and not before theirs, spares a copy.
        return t + 1, packed, recall(chunk, t + 1, packed.slopes)

    def steps(carry: tuple[Array, Packed]) -> tuple[Array, Packed]:
        t, packed = carry
        start = t, packed, recall(chunk, t, packed.slopes)
        return lax.while_loop(lambda c: (c[0] < count) & ~faded(c[1]), step, start)[:2]

    def stretch(carry: tuple[Array, Packed]) -> tuple[Array, Packed]:
        first, packed = carry
        hot = first, packed._replace(average=None, unflushed=None)
        t, stepped = fused(steps, hot) if _fuses(task, plan) else steps(hot)
        packed = stepped._replace(average=packed.average, unflushed=packed.unflushed + (t - first))
        # Flushing visits every column, so it waits until the steps have done several times as much.
        entries = plan.batch_size * max(1, int(task.rows.mean_length))
        due = largest(packed.unflushed > min(8 * task.width // entries, 2**30)) | faded(packed)
        return t, flush(task, plan, packed, due) if lazy else packed

    start = jnp.int32(0), packed
    return (lax.while_loop(lambda c: c[0] < count, stretch, start) if lazy else stretch(start))[1]


COLUMNS = Engine(
    tune=_tune,
    init=init_method,
    pack=pack,
    epoch=_epoch,
    unpack=unpack,
    packed_type=Packed,
    row_fields=("slopes", "vectors"),
)
