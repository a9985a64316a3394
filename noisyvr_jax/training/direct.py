"""Runs the library's methods on the columns directly, so that a step costs its entries."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import expand, scale_rows
from noisyvr_jax.optimizers.features import last_occurrence
from noisyvr_jax.optimizers.ssag import beta_at
from noisyvr_jax.problems.samples import Draws, read_labels
from noisyvr_jax.problems.sampling import draw
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training import defaults, miso_table
from noisyvr_jax.training.columns import Lazy, Pace
from noisyvr_jax.training.defaults import Tuning
from noisyvr_jax.training.kernels import Fields, Table, fused, largest, over_lanes
from noisyvr_jax.training.layouts import Layout, at
from noisyvr_jax.training.methods import METHODS, Step, Terms
from noisyvr_jax.training.packing import (
    INTERCEPT_RULE,
    Packed,
    column_rule,
    fold,
    layout_of,
    refresh,
)
from noisyvr_jax.training.plan import Plan

_FUSED_DENSE_LIMIT = 2**12  # Beyond this many coefficients, XLA's own scheduling costs little.


class _Epoch(NamedTuple):
    """What decides which rows an epoch reads."""

    rows: Any
    deck: Any
    seed: Array
    start: Array


class _Chunk(NamedTuple):
    """Some steps, read ahead. Each array of `steps` has a leading axis for the step."""

    layout: Layout
    ids: Array
    steps: Step
    paces: Pace


def epoch(
    task: Task, plan: Plan, tuning: Tuning, packed: Packed, seed: Array, start: Array, number: Array
) -> Packed:
    """Takes `plan.steps` steps from step `start`, as epoch `number` of the run."""
    packed = refresh(task, plan, packed, start, number)
    # A user's schedule may close over traced values, so it is evaluated outside `over_lanes`.
    counts = start + jnp.arange(plan.steps, dtype=jnp.int32)
    rates, beta = defaults.rates(task, plan, tuning, counts), plan.beta_box.open()
    if plan.default_steps and plan.method in ("ssaga", "taylor_saga"):
        rates *= defaults.headroom(task, packed.memory.unpack()["a"])
    betas = None if beta is None else jax.vmap(lambda t: beta_at(beta, t, task.dtype))(counts)

    def run(shared: _Epoch, own: Any, packed: Packed) -> Packed:
        task, plan, *rest = own
        return _run(dataclasses.replace(task, rows=shared.rows), plan, shared, *rest, packed)  # type: ignore[call-arg]

    shared = _Epoch(task.rows, tuning.deck, seed, start)
    own = dataclasses.replace(task, rows=None), plan, tuning.weighting, rates, betas  # type: ignore[arg-type]
    return (over_lanes(run) if _fuses(task, plan) else run)(shared, own, packed)


def _fuses(task: Task, plan: Plan) -> bool:
    """A user's loss may hold operations that `fused` cannot compile."""
    small = task.sparse_steps or task.width * math.prod(task.output_shape) <= _FUSED_DENSE_LIMIT
    return plan.batch_size == 1 and task.axis is None and small and task.loss.name != "custom"


def _run(
    task: Task, plan: Plan, shared: _Epoch, weighting: Any, rates: Array, betas: Any, packed: Packed
) -> Packed:
    layout_type, size = layout_of(task, plan), plan.batch_size
    length = min(layout_type.chunk_steps(task, size), plan.steps)
    if plan.method == "smiso":
        length = min(length, miso_table.chunk_steps(task, plan))

    def read(done: Array) -> tuple[_Chunk, Draws]:
        offsets = jnp.minimum(done + jnp.arange(length, dtype=jnp.int32), plan.steps - 1)
        counts = shared.start + offsets
        shuffled_at = None if plan.sampling == "uniform" else shared.start
        draws = draw(task, shared.deck, shared.seed, counts, size, shuffled_at)
        ids, labels, importance = jax.tree.map(
            lambda x: x.reshape(length, size, *x.shape[1:]),
            (draws.ids[:, 0], read_labels(task, draws), draws.importance),
        )
        steps = Step(
            labels=labels,
            shares=scale_rows(
                importance, jnp.full(ids.shape, 1 / (size * task.shards), task.dtype)
            ),
            importance=importance,
            last=None if size == 1 else jax.vmap(last_occurrence)(ids).astype(task.dtype),
            count=counts,
            rate=rates[offsets],
            beta=None
            if not packed.stats
            else beta_at(None, counts, task.dtype)
            if betas is None
            else betas[offsets],
        )
        decays = (
            defaults.decays(task, plan, counts)
            if plan.default_steps
            else jnp.zeros(length, task.dtype)
        )
        paces = Pace(steps.rate, None, weighting.weights(counts, task.dtype), decays)
        return _Chunk(layout_type(task, draws, size), ids, steps, paces), draws

    def run_chunk(carry: tuple[Array, Packed]) -> tuple[Array, Packed]:
        done, packed = carry
        chunk, _ = read(done)
        count = jnp.minimum(chunk.layout.complete_steps, plan.steps - done).astype(jnp.int32)
        if plan.method == "smiso":
            count = jnp.minimum(count, miso_table.steps_without_repeat(chunk.ids))
        count = task.largest(largest(-count)) * -1
        if plan.method != "smiso":
            return done + count, _take_steps(task, plan, chunk, count, packed)
        entries = miso_table.Entries(chunk.layout, chunk.ids, packed.z)
        packed = _take_steps(task, plan, chunk, count, packed._replace(z=None))
        return done + count, packed._replace(
            z=entries.updated(task, chunk.steps, count, packed.memory)
        )

    return lax.while_loop(lambda carry: carry[0] < plan.steps, run_chunk, (jnp.int32(0), packed))[1]


def _take_steps(task: Task, plan: Plan, chunk: _Chunk, count: Array, packed: Packed) -> Packed:
    """Takes a chunk's first `count` steps, pausing to fold where the lazy rule needs it."""
    lazy = isinstance(column_rule(task, plan), Lazy)
    # Dividing by α magnifies rounding errors.
    least_alpha = 0.125 if task.dtype == jnp.float32 else 2.0**-7

    def faded(packed: Packed) -> Array:
        return (
            largest(jnp.abs(packed.ledger.values["alpha"]) < least_alpha)
            if lazy
            else jnp.asarray(False)
        )

    def recall(packed: Packed, t: Array) -> Fields:
        if packed.memory is None:
            return {}
        ids = at(chunk.ids, t)
        if plan.batch_size > 1:
            return packed.memory.read(ids)
        return {name: x[None] for name, x in packed.memory.read(ids[0]).items()}

    def step(carry: tuple[Array, Packed, Fields]) -> tuple[Array, Packed, Fields]:
        t, packed, memory = carry
        packed = _step(task, plan, chunk, t, packed, memory)
        # Reading the next rows' memory after this write, and not before theirs, spares a copy.
        return t + 1, packed, recall(packed, t + 1)

    def steps(carry: tuple[Array, Packed]) -> tuple[Array, Packed]:
        t, packed = carry
        return lax.while_loop(
            lambda c: (c[0] < count) & ~faded(c[1]), step, (t, packed, recall(packed, t))
        )[:2]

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


def _step(
    task: Task, plan: Plan, chunk: _Chunk, t: Array, packed: Packed, memory: Fields
) -> Packed:
    method, rule = METHODS[plan.method or ""], column_rule(task, plan)
    step, pace = jax.tree.map(lambda x: at(x, t), (chunk.steps, chunk.paces))
    signs, intercept = step.labels.signs, packed.intercept

    sums = chunk.layout.row_sums(
        t, packed.columns, lambda column: rule.coef(column, packed.ledger.values), method.sums
    )
    if intercept is not None:
        shift = expand(signs, sums["noisy"].ndim) * intercept["coef"][None]
        extra = {"noisy": shift, "clean": shift, "square": signs**2}
        sums = {name: x + extra[name] if name in extra else x for name, x in sums.items()}
    move = method.move(task, step, sums, memory, packed.stats)

    pace = pace._replace(kappa=move.kappa)
    ledger, terms = rule.advance(packed.ledger, pace), move.terms
    if intercept is not None:
        changes = task.total(_intercept_sums(terms, signs))
        intercept = INTERCEPT_RULE.settle(intercept, changes, ledger.values, pace)
    names = packed.columns.names if isinstance(packed.columns, Table) else packed.columns
    if "rarity" in names:
        terms = terms | {
            "count": {"touched": jnp.full_like(sums["noisy"], 1 / (len(signs) * task.shards))}
        }
    columns = chunk.layout.update(
        t,
        packed.columns,
        terms,
        lambda column, sums: rule.settle(column, sums, ledger.values, pace),
        rule.linear,
    )
    table = packed.memory
    if table is not None and step.last is None:
        table = table.write(at(chunk.ids, t)[0], {name: x[0] for name, x in move.memory.items()})
    elif table is not None:
        table = table.write(
            jnp.where(step.last > 0, at(chunk.ids, t), len(table.data)), move.memory
        )
    return packed._replace(
        columns=columns, intercept=intercept, ledger=ledger, memory=table, stats=move.stats
    )


def _intercept_sums(terms: Terms, signs: Array) -> Fields:
    """The intercept is a column that holds each sample's sign, and has no noise."""
    return {
        field: scale_rows(signs, sum(terms[field].values())).sum(axis=0)  # type: ignore[arg-type]
        for field in ("grad", "mean")
        if field in terms
    }
