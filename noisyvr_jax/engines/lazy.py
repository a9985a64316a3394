"""Runs a `lazy` transformation on sparse rows. A step costs its batch's entries.

The iterates are those of `lazy`'s own `update`. Here all that a column owns lies in one row of a
table, so that a step has one gather and one scatter, and a column costs one cache miss.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from noisyvr_jax._arrays import expand, spread, take
from noisyvr_jax._checks import is_traced
from noisyvr_jax._pytrees import pytree
from noisyvr_jax._xla import FUSES_LOOPS, GATHER_LIMIT
from noisyvr_jax.engines.averages import Average
from noisyvr_jax.engines.base import Engine, Plan, Snapshot, Tuning
from noisyvr_jax.engines.chain import CHAIN, epoch_draws
from noisyvr_jax.optimizers.lazy import LazyState, update_slices
from noisyvr_jax.optimizers.slices import settled
from noisyvr_jax.optimizers.touched import Touched, weighted
from noisyvr_jax.problems.gradients import (
    batch_objective,
    gradient_of,
    read_samples,
    with_objective,
)
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.sampling import Deck, make_deck
from noisyvr_jax.problems.task import Task
from noisyvr_jax.problems.touches import touch_chances

_ENDLESS_STEP = 1e30  # A proximal step this long ends at the penalty's minimum.


class Fields(NamedTuple):
    """What columns own. Each array has the coefficients' shape.

    Attributes:
        slot: Scratch space, in which a step numbers its columns.
        weight: 1/(the chance of being touched).
        lag: See `_epoch`. None without an average.
        state: The leaves of the chain's state that are shaped like the coefficients.
    """

    slot: Any
    weight: Any
    coef: Any
    lag: Any
    state: list[Any]


@pytree
@dataclasses.dataclass(frozen=True)
class Table:
    """The bits of `Fields`, interleaved. `like` has their dtypes, in arrays without rows."""

    bits: Array
    like: Fields

    @classmethod
    def pack(cls, fields: Fields) -> "Table":
        leaves = jax.tree.leaves(fields)
        word = _unsigned(max(x.dtype.itemsize for x in leaves))
        words = [x.view(_unsigned(x.dtype.itemsize)).astype(word) for x in leaves]
        return cls(jnp.stack(words, 1), jax.tree.map(lambda x: x[:0], fields))

    def unpack(self) -> Fields:
        leaves, structure = jax.tree.flatten(self.like)
        pairs = zip(jnp.unstack(self.bits, axis=1), leaves, strict=True)
        return jax.tree.unflatten(
            structure, [x.astype(_unsigned(y.dtype.itemsize)).view(y.dtype) for x, y in pairs]
        )

    def read(self, columns: Array) -> Array:
        """The bits of some columns."""

        def one_by_one() -> Array:
            def row(column: Array) -> Array:
                return lax.dynamic_index_in_dim(self.bits, column, keepdims=False)

            return lax.map(row, columns.astype(jnp.uint32))

        return self._either(lambda: take(self.bits, columns), one_by_one)

    def write(self, columns: Array, bits: Array) -> "Table":
        """Sets as many leading fields and outputs as `bits` has. Any one of a repeat wins."""
        columns = columns.astype(jnp.uint32)

        def at_once() -> Array:
            return self.bits.at[columns, *map(slice, bits.shape[1:])].set(
                bits, mode="promise_in_bounds"
            )

        def write_one(table: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
            corner = entry[0], *[jnp.uint32(0)] * (table.ndim - 1)
            return lax.dynamic_update_slice(table, entry[1][None], corner), None

        new = self._either(at_once, lambda: lax.scan(write_one, self.bits, (columns, bits))[0])
        return Table(new, self.like)

    def _either(self, at_once: Callable[[], Array], one_by_one: Callable[[], Array]) -> Array:
        """A step has a gather and two scatters, each of which counts towards `GATHER_LIMIT`."""
        if not FUSES_LOOPS or self.bits.nbytes <= GATHER_LIMIT // 3:
            return at_once()
        return lax.platform_dependent(cpu=one_by_one, default=at_once)


def _unsigned(size: int) -> Any:
    return jnp.dtype(f"uint{8 * size}")


class Packed(NamedTuple):
    """A run. The table ends in a spare row for blank slots, and `state` lacks what it holds."""

    table: Table
    intercept: Array | None
    state: LazyState
    average: Average | None


def _parts(task: Task, plan: Plan) -> Any:
    """The chain inside `lazy`, where its columns are, and what the probe found."""
    lazy: Any = plan.method.transformation(task, lambda count: 1.0)
    return lazy.inner, *lazy.examine(jax.eval_shape(task.zero_params))


def _chances(task: Task, plan: Plan) -> Array:
    return touch_chances(task, plan.batch_size, shuffled=plan.sampling != "uniform")


def _tune(task: Task, plan: Plan) -> tuple[Deck, Array]:
    return make_deck(task), _chances(task, plan)


def _with_empty_columns_solved(task: Task, params: Params, chances: Array) -> Params:
    """No step touches a column without entries, so it goes to the regulariser's minimum at once."""
    l2 = jnp.asarray(task.l2, task.dtype)
    best = jnp.where(l2 > 0, 0, params.coef)
    if task.penalty is not None:
        best = task.penalty.prox(best, jnp.minimum(1 / l2, _ENDLESS_STEP))
    return params._replace(coef=jnp.where(expand(chances > 0, best.ndim), params.coef, best))


def _init(task: Task, plan: Plan, params: Params, primed: bool) -> Any:
    """A chain may keep a copy of the parameters, such as their average."""
    solved = _with_empty_columns_solved(task, params, _chances(task, plan))
    return CHAIN.init(task, plan, solved, primed)


def _pack(task: Task, plan: Plan, chances: Array, snapshot: Snapshot, step: Array) -> Packed:
    (params, state, average), layout = snapshot, _parts(task, plan)[1]
    coef = _with_empty_columns_solved(task, params, chances).coef
    fields = Fields(
        slot=jnp.zeros(coef.shape, jnp.int32),
        weight=spread(1 / chances, coef.shape),
        coef=coef,
        lag=None if average is None else jnp.zeros_like(coef),
        state=layout.columns_of(state.inner_state),
    )
    table = Table.pack(jax.tree.map(lambda x: jnp.concatenate([x, x[:1]]), fields))
    rest = layout.with_columns(state.inner_state, table.like.state)
    return Packed(
        table, params.intercept, LazyState(rest, state.slots[:0], state.findings), average
    )


def _unpack(task: Task, plan: Plan, packed: Packed, step: Array) -> Snapshot:
    fields, layout = jax.tree.map(lambda x: x[:-1], packed.table.unpack()), _parts(task, plan)[1]
    inner = layout.with_columns(packed.state.inner_state, fields.state)
    state = LazyState(inner, jnp.zeros(task.width, jnp.int32), packed.state.findings)
    return Snapshot(Params(fields.coef, packed.intercept), state, packed.average)


def _take_columns(table: Table, listed: Array) -> tuple[Table, Array, Array, Fields]:
    """One of a column's entries wins it a slot, and the other entries' slots stay blank.

    Returns the table, each entry's slot, each slot's column, and the slots' fields.
    """
    places, spare = jnp.arange(len(listed), dtype=jnp.int32), len(table.bits) - 1
    table = table.write(listed, expand(places.astype(table.bits.dtype), table.bits.ndim))
    listed, rows = settled((listed, table.read(listed)))
    fields = Table(rows, table.like).unpack()
    slots = fields.slot.reshape(len(listed), -1)[:, 0]
    used = (slots == places) & (listed < spare)
    fields = jax.tree.map(lambda x: jnp.where(expand(used, x.ndim), x, jnp.zeros_like(x)), fields)
    return table, slots, jnp.where(used, listed, spare), fields


def _epoch(
    task: Task,
    plan: Plan,
    tuning: Tuning,
    packed: Packed,
    seed: Array,
    learning_rate: Any,
    start: Array,
    number: Array,
) -> Packed:
    """Sums the iterates by parts: Σ w_t·θ_t = W·θ − lag, where lag = Σ (w_1 + … + w_t)·Δθ_t."""
    chain, layout, findings = _parts(task, plan)
    findings = packed.state.findings if is_traced(findings) else findings
    counts, draws = epoch_draws(task, plan, tuning, seed, start)
    totals = jnp.cumsum(tuning.weighting.weights(counts, task.dtype))
    loss_only, averages = dataclasses.replace(task, l2=0.0), packed.average is not None

    def step(carry: tuple[Table, Any, Any, Any], inputs: Any) -> tuple[Any, None]:
        (table, intercept, intercept_lag, state), (draws, total) = carry, inputs
        samples = read_samples(task, draws)
        table, slots, columns, old = _take_columns(table, samples.batch.touched_columns())
        samples = samples._replace(batch=samples.batch.renumbered(slots))
        touched = Touched(columns, old.weight.reshape(len(columns), -1)[:, 0])
        params, lag = Params(old.coef, intercept), Params(old.lag, intercept_lag)

        def objective(params: Params) -> Array:
            ridge = task.l2 / 2 * weighted(touched, params.coef**2).sum()
            return batch_objective(loss_only, samples)(params) + ridge.astype(task.dtype)

        grads, extras = gradient_of(loss_only, params, samples)
        extras = with_objective(task, params, grads, extras, objective)
        state = layout.with_columns(state, old.state)
        updates, state = update_slices(
            chain, layout, findings, touched, grads, state, params, extras
        )
        params = optax.apply_updates(params, updates)
        lag = optax.apply_updates(lag, optax.tree.scale(total, updates)) if averages else lag
        fields = old._replace(coef=params.coef, lag=lag.coef, state=layout.columns_of(state))
        new = Table.pack(settled(fields))  # Without `settled`, a step of Adam takes 15% longer.
        state = layout.with_columns(state, new.like.state)
        return (table.write(columns, new.bits), params.intercept, lag.intercept, state), None

    table, intercept, state, average = packed
    lag = optax.tree.zeros_like(intercept) if averages else None
    carry = table, intercept, lag, state.inner_state
    table, intercept, lag, inner = lax.scan(step, carry, (draws, totals))[0]
    if average is not None:
        fields = table.unpack()
        last, lags = Params(fields.coef[:-1], intercept), Params(fields.lag[:-1], lag)
        past = optax.tree.sub(optax.tree.scale(totals[-1], last), lags)
        average = average.including(past, totals[-1])
        table = Table.pack(fields._replace(lag=jnp.zeros_like(fields.lag)))
    return Packed(table, intercept, state._replace(inner_state=inner), average)


LAZY = Engine(tune=_tune, init=_init, pack=_pack, epoch=_epoch, unpack=_unpack, packed_type=Packed)
