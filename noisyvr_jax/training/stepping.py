"""One direct step: read the rows' sums, ask the method for its move, and settle the columns."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import expand, scale_rows
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training.columns import INTERCEPT_RULE, Pace
from noisyvr_jax.training.layouts import Layout, at
from noisyvr_jax.training.methods import Step, Terms
from noisyvr_jax.training.packing import Packed, column_rule, method_of, skips_zeros
from noisyvr_jax.training.plan import Plan
from noisyvr_jax.training.tables import Fields, Table


class Chunk(NamedTuple):
    """Some steps, read ahead. But for `layout`, each array has a leading axis for the step."""

    layout: Layout
    ids: Array
    steps: Step
    paces: Pace


def recall(chunk: Chunk, t: Array, memory: Table | None) -> Fields:
    """What the method remembers of the rows of step t."""
    if memory is None:
        return {}
    ids = at(chunk.ids, t)
    if len(ids) > 1:
        return memory.read(ids)
    return {name: x[None] for name, x in memory.read(ids[0]).items()}


def take_step(
    task: Task, plan: Plan, chunk: Chunk, t: Array, packed: Packed, recalled: Fields
) -> Packed:
    method, rule = method_of(task, plan), column_rule(task, plan)
    step, pace = jax.tree.map(lambda x: at(x, t), (chunk.steps, chunk.paces))
    signs, intercept = step.labels.signs, packed.intercept

    coef = functools.partial(rule.coef, shared=packed.ledger.values)
    sums = chunk.layout.row_sums(t, packed.columns, coef, method.sums)
    if intercept is not None:
        shift = expand(signs, sums["noisy"].ndim) * intercept["coef"][None]
        extra = {"noisy": shift, "clean": shift, "square": signs**2}
        sums = {name: x + extra[name] if name in extra else x for name, x in sums.items()}
    move = method.move(task, step, sums, recalled, packed.stats)

    pace = pace._replace(kappa=move.kappa)
    ledger, terms = rule.advance(packed.ledger, pace), move.terms
    if intercept is not None:
        changes = task.total(_intercept_sums(terms, signs))
        intercept = INTERCEPT_RULE.update(ledger.values, pace).apply(intercept, changes)
    if skips_zeros(task, plan):
        share = jnp.full_like(sums["noisy"], 1 / (len(signs) * task.shards))
        terms = terms | {"count": {"touched": share}}
    return packed._replace(
        columns=chunk.layout.update(t, packed.columns, terms, rule.update(ledger.values, pace)),
        intercept=intercept,
        ledger=ledger,
        memory=_remember(packed.memory, at(chunk.ids, t), step.last, move.memory),
        stats=move.stats,
    )


def _intercept_sums(terms: Terms, signs: Array) -> Fields:
    """The intercept is a column that holds each sample's sign, and has no noise."""
    return {
        field: scale_rows(signs, functools.reduce(jnp.add, terms[field].values())).sum(axis=0)
        for field in ("grad", "mean")
        if field in terms
    }


def _remember(memory: Table | None, ids: Array, last: Array | None, new: Fields) -> Table | None:
    """A row that a batch holds twice keeps its last sample's memory."""
    if memory is None:
        return None
    if last is None:
        return memory.write(ids[0], {name: x[0] for name, x in new.items()})
    return memory.write(jnp.where(last > 0, ids, len(memory.data)), new)
