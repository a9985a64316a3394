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
from noisyvr_jax.optimizers.features import last_occurrence
from noisyvr_jax.optimizers.ssag import beta_at
from noisyvr_jax.problems.samples import read_labels
from noisyvr_jax.problems.sampling import Deck, draw
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training import defaults, miso_table
from noisyvr_jax.training.averages import Weighting
from noisyvr_jax.training.columns import Lazy, Pace
from noisyvr_jax.training.defaults import Tuning
from noisyvr_jax.training.folding import fold, refresh
from noisyvr_jax.training.kernels import fused, largest, vectorising
from noisyvr_jax.training.methods import Step
from noisyvr_jax.training.packing import Packed, column_rule, layout_of
from noisyvr_jax.training.plan import Plan
from noisyvr_jax.training.stepping import Chunk, recall, take_step
from noisyvr_jax.training.tables import Fields, over_lanes

_FUSED_DENSE_LIMIT = 2**12  # Beyond this many coefficients, XLA's own scheduling costs little.


class _Source(NamedTuple):
    """What decides which rows an epoch reads."""

    rows: Any
    deck: Deck
    seed: Array
    start: Array


class _Schedule(NamedTuple):
    """The averaging weights, and for each of an epoch's steps its rate and the user's β."""

    weighting: Weighting
    rates: Array
    betas: Array | None


def epoch(
    task: Task, plan: Plan, tuning: Tuning, packed: Packed, seed: Array, start: Array, number: Array
) -> Packed:
    """Takes `plan.steps` steps from step `start`, as epoch `number` of the run."""
    packed = refresh(task, plan, packed, start, number)
    # A user's schedule may close over traced values, so it is evaluated outside `over_lanes`.
    counts = start + jnp.arange(plan.steps, dtype=jnp.int32)
    rates, beta = defaults.rates(task, plan, tuning, counts), plan.beta_box.open()
    if plan.default_steps and plan.method in ("ssaga", "taylor_saga"):
        coef, mean = map(packed.column_field, ("coef", "mean"))
        rates *= defaults.headroom(task, packed.slopes(), coef, mean)
    betas = None if beta is None else jax.vmap(lambda t: beta_at(beta, t, task.dtype))(counts)

    def run(source: _Source, own: tuple[Task, Plan, _Schedule], packed: Packed) -> Packed:
        return _run(_with_rows(own[0], source.rows), own[1], source, own[2], packed)

    source = _Source(task.rows, tuning.deck, seed, start)
    own = _with_rows(task, None), plan, _Schedule(tuning.weighting, rates, betas)
    return (over_lanes(run) if _fuses(task, plan) else run)(source, own, packed)


def _with_rows(task: Task, rows: Any) -> Task:
    return dataclasses.replace(task, rows=rows)


def _fuses(task: Task, plan: Plan) -> bool:
    """A user's loss may hold operations that `fused` cannot compile."""
    small = task.sparse_steps or task.width * math.prod(task.output_shape) <= _FUSED_DENSE_LIMIT
    return plan.batch_size == 1 and task.axis is None and small and task.loss.name != "custom"


def _run(task: Task, plan: Plan, source: _Source, schedule: _Schedule, packed: Packed) -> Packed:
    miso = plan.method == "smiso"
    length = min(layout_of(task, plan).chunk_steps(task, plan.batch_size), plan.steps)
    if miso:
        length = min(length, miso_table.chunk_steps(task, plan))

    def run_chunk(carry: tuple[Array, Packed]) -> tuple[Array, Packed]:
        done, packed = carry
        offsets = jnp.minimum(done + jnp.arange(length, dtype=jnp.int32), plan.steps - 1)
        chunk = _read(task, plan, source, schedule, vectorising(offsets))
        count = jnp.minimum(chunk.layout.complete_steps, plan.steps - done).astype(jnp.int32)
        if miso:
            count = jnp.minimum(count, miso_table.steps_without_repeat(chunk.ids))
        count = -task.largest(largest(-count))  # All shards, and all runs of a grid, keep in step.
        if not miso:
            return done + count, _take_steps(task, plan, chunk, count, packed)
        entries = miso_table.Entries(chunk.layout, chunk.ids, packed.z)
        packed = _take_steps(task, plan, chunk, count, packed._replace(z=None))
        z = entries.updated(task, chunk.steps, count, packed.memory)
        return done + count, packed._replace(z=z)

    return lax.while_loop(lambda carry: carry[0] < plan.steps, run_chunk, (jnp.int32(0), packed))[1]


def _read(task: Task, plan: Plan, source: _Source, schedule: _Schedule, offsets: Array) -> Chunk:
    """Reads the steps at these offsets into the epoch."""
    counts, size = source.start + offsets, plan.batch_size
    shuffled_at = None if plan.sampling == "uniform" else source.start
    draws = draw(task, source.deck, source.seed, counts, size, shuffled_at)
    ids, labels, importance = jax.tree.map(
        lambda x: x.reshape(len(counts), size, *x.shape[1:]),
        (draws.ids[:, 0], read_labels(task, draws), draws.importance),
    )
    betas = schedule.betas
    steps = Step(
        labels=labels,
        shares=scale_rows(importance, jnp.full(ids.shape, 1 / (size * task.shards), task.dtype)),
        importance=importance,
        last=None if size == 1 else jax.vmap(last_occurrence)(ids).astype(task.dtype),
        taken=counts,
        rate=schedule.rates[offsets],
        beta=beta_at(None, counts, task.dtype) if betas is None else betas[offsets],
    )
    decays = (
        defaults.decays(task, plan, counts) if plan.default_steps else jnp.zeros_like(steps.rate)
    )
    paces = Pace(steps.rate, None, schedule.weighting.weights(counts, task.dtype), decays)
    return Chunk(layout_of(task, plan)(task, draws, size), ids, steps, paces)


def _take_steps(task: Task, plan: Plan, chunk: Chunk, count: Array, packed: Packed) -> Packed:
    """Takes a chunk's first `count` steps, pausing to fold where the lazy rule needs it."""
    lazy = isinstance(column_rule(task, plan), Lazy)

    def faded(packed: Packed) -> Array:
        """Whether α is so small that dividing by it would magnify rounding errors."""
        least = 0.125 if task.dtype == jnp.float32 else 2.0**-7
        return (
            largest(jnp.abs(packed.ledger.values["alpha"]) < least) if lazy else jnp.asarray(False)
        )

    def step(carry: tuple[Array, Packed, Fields]) -> tuple[Array, Packed, Fields]:
        t, packed, recalled = carry
        packed = take_step(task, plan, chunk, t, packed, recalled)
        # Reading the next rows' memory after this write, and not before theirs, spares a copy.
        return t + 1, packed, recall(chunk, t + 1, packed.memory)

    def steps(carry: tuple[Array, Packed]) -> tuple[Array, Packed]:
        t, packed = carry
        start = t, packed, recall(chunk, t, packed.memory)
        return lax.while_loop(lambda c: (c[0] < count) & ~faded(c[1]), step, start)[:2]

    def stretch(carry: tuple[Array, Packed]) -> tuple[Array, Packed]:
        first, packed = carry
        hot = first, packed._replace(average=None, unfolded=None)
        t, stepped = fused(steps, hot) if _fuses(task, plan) else steps(hot)
        packed = stepped._replace(average=packed.average, unfolded=packed.unfolded + (t - first))
        # Folding visits every column, so it waits until the steps have done several times as much.
        entries = plan.batch_size * max(1, task.rows.num_entries // task.rows.shape[0])
        due = largest(packed.unfolded > min(8 * task.width // entries, 2**30)) | faded(packed)
        return t, fold(task, plan, packed, due) if lazy else packed

    start = jnp.int32(0), packed
    return (lax.while_loop(lambda c: c[0] < count, stretch, start) if lazy else stretch(start))[1]
