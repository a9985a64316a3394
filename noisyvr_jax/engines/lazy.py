"""Runs a `lazy` transformation on sparse rows. A step costs its batch's entries.

The iterates are those of `lazy`'s own `update`. Here all that a column owns lies in one row of a
table, so that a step has one gather and one scatter, and a column costs one cache miss.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from noisyvr_jax._arrays import expand, spread
from noisyvr_jax._checks import is_traced
from noisyvr_jax._xla import settled
from noisyvr_jax.engines.averages import Average
from noisyvr_jax.engines.base import Engine, Epoch, Plan, Snapshot, Tuning
from noisyvr_jax.engines.chain import CHAIN, epoch_draws
from noisyvr_jax.engines.records import Record, Records, encoded
from noisyvr_jax.optimizers.lazy import LazyState, update_slices
from noisyvr_jax.optimizers.slices import gather, slot_columns
from noisyvr_jax.optimizers.touched import Touched, weighted
from noisyvr_jax.problems.gradients import (
    batch_objective,
    gradient_of,
    read_samples,
    with_objective,
)
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.sampling import make_pool
from noisyvr_jax.problems.task import Task
from noisyvr_jax.problems.touches import touch_chances

_ENDLESS_STEP = 1e30  # A proximal step this long ends at the penalty's minimum.


class LazyRun(NamedTuple):
    """A run. The table ends in a spare row for blank slots, and `state` lacks what it holds."""

    table: Records
    intercept: Array | None
    state: LazyState
    average: Average | None


def _parts(task: Task, plan: Plan) -> Any:
    """The chain inside `lazy`, where its columns are, and what the probe found."""
    lazy: Any = plan.method.chain  # type: ignore[attr-defined]
    return lazy.inner, *lazy.examine(task.params_outline())


def _tune(task: Task, plan: Plan) -> Tuning:
    return Tuning(make_pool(task), touch_chances(task, plan.batch_size, plan.sampling != "uniform"))


def _with_empty_columns_solved(task: Task, params: Params, chances: Array) -> Params:
    """No step touches a column without entries, so it goes to the regulariser's minimum at once."""
    l2 = task.regulariser.l2_for(params.coef)
    best = task.xp.where(l2 > 0, 0, params.coef)
    if not task.is_smooth:
        best = task.regulariser.prox(
            best, task.xp.minimum(1 / task.regulariser.convexity, _ENDLESS_STEP)
        )
    return params._replace(coef=task.xp.where(expand(chances > 0, best.ndim), params.coef, best))


def _init(task: Task, plan: Plan, chances: Any, params: Params, primed: bool) -> Any:
    """A chain may keep a copy of the parameters, such as their average."""
    solved = params if chances is None else _with_empty_columns_solved(task, params, chances)
    return CHAIN.init(task, plan, None, solved, primed)


def _pack(task: Task, plan: Plan, chances: Array, snapshot: Snapshot, step: Array) -> LazyRun:
    (params, state, average), layout = snapshot, _parts(task, plan)[1]
    coef = _with_empty_columns_solved(task, params, chances).coef
    fields = Record(
        slot=task.xp.zeros(coef.shape, jnp.int32),
        weight=spread(1 / chances, coef.shape),
        coef=coef,
        lag=None if average is None else task.xp.zeros_like(coef),
        state=layout.columns_of(state.inner_state),
    )
    table = Records.pack(jax.tree.map(lambda x: task.xp.concatenate([x, x[:1]]), fields))
    rest = layout.with_columns(state.inner_state, table.like.state)
    return LazyRun(
        table, params.intercept, LazyState(rest, state.slots[:0], state.findings), average
    )


def _unpack(task: Task, plan: Plan, packed: LazyRun, step: Array) -> Snapshot:
    fields, layout = jax.tree.map(lambda x: x[:-1], packed.table.unpack()), _parts(task, plan)[1]
    inner = layout.with_columns(packed.state.inner_state, fields.state)
    state = LazyState(inner, task.xp.zeros(task.width, jnp.int32), packed.state.findings)
    return Snapshot(Params(fields.coef, packed.intercept), state, packed.average)


def _take_columns(table: Records, listed: Array) -> tuple[Records, Array, Array, Record]:
    """The table, each entry's slot, each slot's column, and the slots' fields."""
    places, spare = jnp.arange(len(listed), dtype=jnp.int32), len(table.words) - 1
    table = table.write(listed, expand(encoded(places, table.words.dtype), table.words.ndim))
    listed, rows = settled((listed, table.read(listed)))
    fields = Records(rows, table.like).unpack()
    slots = fields.slot.reshape(len(listed), -1)[:, 0]
    columns = slot_columns(listed, slots, spare)
    used = columns < spare
    fields = jax.tree.map(lambda x: jnp.where(expand(used, x.ndim), x, jnp.zeros_like(x)), fields)
    return table, slots, columns, fields


def _epoch(task: Task, plan: Plan, tuning: Tuning, packed: LazyRun, epoch: Epoch) -> LazyRun:
    """Sums the iterates by parts: Σ w_t·θ_t = W·θ − lag, where lag = Σ (w_1 + … + w_t)·Δθ_t."""
    chain, layout, findings = _parts(task, plan)
    findings = packed.state.findings if is_traced(findings) else findings
    blank = layout.blank_column(chain, task.params_outline())
    counts, draws = epoch_draws(task, plan, tuning, epoch)
    totals = jnp.cumsum(tuning.weighting.weights(counts, task.dtype))
    loss_only, averages = dataclasses.replace(task, l2=0.0), packed.average is not None

    def step(carry: tuple[Records, Any, Any, Any], inputs: Any) -> tuple[Any, None]:
        (table, intercept, intercept_lag, state), (draws, total) = carry, inputs
        samples = read_samples(task, draws)
        table, slots, columns, old = _take_columns(table, samples.batch.touched_columns())
        samples = samples._replace(batch=samples.batch.renumbered(slots))
        touched = Touched(columns, old.weight.reshape(len(columns), -1)[:, 0])
        params, lag = Params(old.coef, intercept), Params(old.lag, intercept_lag)

        on_slots = task.with_column_settings(lambda x: gather(x, columns))

        def objective(params: Params) -> Array:
            squares = params.coef * on_slots.regulariser.ridge_gradient(params.coef)
            ridge = weighted(touched, squares).sum() / 2
            return batch_objective(loss_only, samples)(params) + ridge.astype(task.dtype)

        grads, extras = gradient_of(loss_only, params, samples)
        extras = with_objective(task, params, grads, extras, objective)
        state = layout.with_slots(state, old.state, touched.weights > 0, blank)
        updates, state = update_slices(
            chain, layout, findings, touched, grads, state, params, extras
        )
        params = on_slots.clipped(optax.apply_updates(params, updates))
        if task.bounds is not None:
            updates = updates._replace(coef=params.coef - old.coef)
        lag = optax.apply_updates(lag, optax.tree.scale(total, updates)) if averages else lag
        fields = old._replace(coef=params.coef, lag=lag.coef, state=layout.columns_of(state))
        new = Records.pack(settled(fields))  # Without `settled`, a step of Adam takes 15% longer.
        state = layout.with_columns(state, new.like.state)
        return (table.write(columns, new.words), params.intercept, lag.intercept, state), None

    table, intercept, state, average = packed
    lag = optax.tree.zeros_like(intercept) if averages else None
    carry = table, intercept, lag, state.inner_state
    table, intercept, lag, inner = lax.scan(step, carry, (draws, totals))[0]
    if average is not None:
        fields = table.unpack()
        last, lags = Params(fields.coef[:-1], intercept), Params(fields.lag[:-1], lag)
        past = optax.tree.sub(optax.tree.scale(totals[-1], last), lags)
        average = average.including(past, totals[-1])
        table = Records.pack(fields._replace(lag=jnp.zeros_like(fields.lag)))
    return LazyRun(table, intercept, state._replace(inner_state=inner), average)


LAZY = Engine(tune=_tune, init=_init, pack=_pack, epoch=_epoch, unpack=_unpack, packed_type=LazyRun)
