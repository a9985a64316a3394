"""One step: read the rows' sums, ask the method for its move, and settle the columns."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import scale_rows
from noisyvr_jax._xla import after
from noisyvr_jax.engines.base import Plan
from noisyvr_jax.engines.columns.layouts import Serial, Terms, Traversal, at
from noisyvr_jax.engines.columns.packing import Packed, column_rule, skips_zeros
from noisyvr_jax.engines.columns.rules import INTERCEPT_RULE, Pace
from noisyvr_jax.engines.columns.tables import Fields, Table
from noisyvr_jax.methods.base import Step, Sums, terms_of
from noisyvr_jax.problems.task import Task


class Chunk(NamedTuple):
    """Some steps, read ahead. But for `layout`, each array has a leading axis for the step."""

    layout: Traversal
    ids: Array
    steps: Step
    paces: Pace


def recall(chunk: Chunk, t: Array, memory: Table | None) -> Array | None:
    """What the method remembers of the rows of step t."""
    if memory is None:
        return None
    ids = at(chunk.ids, t)
    if len(ids) > 1:
        return memory.read(ids)["a"]
    return memory.read(ids[0])["a"][None]


def take_step(
    task: Task, plan: Plan, chunk: Chunk, t: Array, packed: Packed, recalled: Array | None
) -> Packed:
    method, rule = plan.method, column_rule(task, plan)
    step, pace = jax.tree.map(lambda x: at(x, t), (chunk.steps, chunk.paces))
    signs, intercept = step.labels.signs, packed.intercept

    coef = functools.partial(rule.coef, shared=packed.ledger.values)
    sums = chunk.layout.row_sums(t, packed.columns, coef, method.reads)
    per_output = jnp.zeros((len(signs), *task.output_shape), task.dtype)
    shifts = step.labels.shifts(intercept and intercept["coef"])
    extra = {"noisy": shifts, "clean": shifts, "square": task.intercept * signs**2}
    if method.copies > 1:
        extra["noisy"] = (per_output + shifts)[:, None]
    sums = {name: x + extra[name] if name in extra else x for name, x in sums.items()}
    move = method.move(task, step, Sums(**sums), recalled, packed.stats)

    pace = pace._replace(kappa=move.kappa)
    ledger, terms = rule.advance(packed.ledger, pace), terms_of(move)
    if intercept is not None:
        changes = task.total(_intercept_sums(terms, signs, method.copies))
        intercept = INTERCEPT_RULE.update(ledger.values, pace).apply(intercept, changes)
    if skips_zeros(task, plan):
        terms = terms | {"count": {"touched": per_output + 1 / (len(signs) * task.shards)}}
    columns = chunk.layout.update(t, packed.columns, terms, rule.update(ledger.values, pace))
    ids = at(chunk.ids, t)
    if isinstance(chunk.layout, Serial) and isinstance(columns, Table):
        ids = after(columns.data, ids)
    return packed._replace(
        columns=columns,
        intercept=intercept,
        ledger=ledger,
        slopes=_remember(packed.slopes, ids, step.last, move.slopes),
        stats=move.stats,
    )


def _intercept_sums(terms: Terms, signs: Array, copies: int) -> Fields:
    """The intercept is a column that holds each sample's sign, and has no noise."""

    def total(factors: Fields) -> Array:
        parts = [factors[name] for name in ("noisy", "clean") if name in factors]
        if copies > 1 and "noisy" in factors:
            parts[0] = parts[0].sum(axis=1)
        return scale_rows(signs, functools.reduce(jnp.add, parts)).sum(axis=0)

    return {field: total(terms[field]) for field in ("grad", "mean") if field in terms}


def _remember(memory: Table | None, ids: Array, last: Array | None, new: Array) -> Table | None:
    """A row that a batch holds twice keeps its last sample's memory."""
    if memory is None:
        return None
    if last is None:
        return memory.write(ids[0], {"a": new[0]})
    return memory.write(jnp.where(last > 0, ids, len(memory.data)), {"a": new})
