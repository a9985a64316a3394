"""The working form of a direct run, and its conversion from and to a `Snapshot`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from noisyvr_jax._arrays import expand
from noisyvr_jax.optimizers.smiso import SMISOState
from noisyvr_jax.optimizers.ssag import SSAGState
from noisyvr_jax.optimizers.ssaga import SSAGAState
from noisyvr_jax.problems.objective import first_pass
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.rows import SparseRows
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training import miso_table
from noisyvr_jax.training.averages import Average, Snapshot
from noisyvr_jax.training.columns import FIXED, Lazy, Ledger, MisoMean, Rule, Touched
from noisyvr_jax.training.scaling import ColumnScales
from noisyvr_jax.training.kernels import VECTOR, Fields, Table, largest
from noisyvr_jax.training.layouts import PENDING, Dense, Layout, Serial, Tiled
from noisyvr_jax.training.methods import METHODS, running_count
from noisyvr_jax.training.plan import Plan

INTERCEPT_RULE = Touched(0.0, None)

_REFRESH_EPOCHS = 16
_BLOCK = 2**10


class Packed(NamedTuple):
    """A direct run between steps.

    Attributes:
        columns: Each column's fields: a `Table` if steps are sparse, and otherwise a dict.
        intercept: The intercept's fields.
        ledger: What the columns share.
        memory: What the method keeps for each row.
        stats: The method's other statistics.
        z: S-MISO's table.
        average: The average up to the last fold.
        unfolded: Steps since the last fold.
    """

    columns: Any
    intercept: Fields | None
    ledger: Ledger
    memory: Table | None
    stats: Fields
    z: Array | None
    average: Average | None
    unfolded: Any


def layout_of(task: Task, plan: Plan) -> type[Layout]:
    if not task.sparse_steps:
        return Dense
    return Serial if plan.batch_size == 1 and task.axis is None else Tiled


def column_rule(task: Task, plan: Plan) -> Rule:
    l2 = jnp.asarray(task.l2, task.dtype)
    l1 = None if task.penalty is None else jnp.asarray(task.penalty.weight, task.dtype)
    if plan.method == "smiso":
        return MisoMean(l2, l1)
    return Touched(l2, l1) if _by_column(plan) or l1 is not None else Lazy(l2)


def _by_column(plan: Plan) -> bool:
    return plan.default_steps or plan.method == "taylor_saga"


def skips_zeros(task: Task, plan: Plan) -> bool:
    """Whether `Touched` leaves out a column in which the sample has a zero.

    Dense rows do so too, to match sparse ones, except that under L1 they keep the paper's step.
    """
    sparse_l1 = task.penalty is not None and isinstance(task.rows, SparseRows)
    return (
        plan.direct
        and plan.method != "smiso"
        and task.keeps_zeros
        and (_by_column(plan) or sparse_l1)
    )


def first_state(task: Task, plan: Plan, params: Params) -> Any:
    """The method's state before its first step."""
    zeros, count = task.zero_params(), jnp.int32(0)
    table = jnp.zeros((task.rows.shape[0], *task.output_shape), task.dtype)
    match plan.method:
        case "ssag" | "running_ssag":
            mean = zeros if plan.method == "running_ssag" else None
            return SSAGState(table[0], jnp.zeros((), task.dtype), count, mean)
        case "ssaga":
            return (
                SSAGAState(table, zeros)
                if plan.default_steps
                else SSAGAState(*first_pass(task, params))
            )
        case "taylor_saga":
            return SSAGAState(table, zeros)
        case "smiso":
            return SMISOState(miso_table.zeros(task), zeros, count)
    return None


def pack(task: Task, plan: Plan, scales: ColumnScales, snapshot: Snapshot, step: Array) -> Packed:
    params, state, method = snapshot.params, snapshot.optimizer, METHODS[plan.method or ""]
    fields: dict[str, Any] = {"coef": params}
    match plan.method:
        case "ssag":
            fields["mean"] = task.feature_mean() if plan.feature_mean is None else plan.feature_mean
        case "running_ssag":
            fields["mean"] = optax.tree.scale(
                running_count(step, task.dtype).astype(task.dtype), state.mean
            )
        case "ssaga" | "taylor_saga":
            fields["mean"] = state.m
        case "smiso":
            fields["mean"] = state.z_mean
    if snapshot.average is not None:
        fields["lag"] = task.zero_params()
    if scales.stiffness is not None:
        fields["stiffness"] = scales.stiffness

    def part(k: int) -> Fields:
        shape = params[k].shape
        return {name: _spread(jnp.asarray(x[k], task.dtype), shape) for name, x in fields.items()}

    columns, rule = part(0), column_rule(task, plan)
    if plan.method == "taylor_saga" and task.loss.name == "squared":
        columns["shrink"] = _spread(task.mean_variance(), params.coef.shape)
    if scales.rarity is not None:
        columns["rarity"] = _spread(scales.rarity, params.coef.shape)
        # No step will visit a column that has no entries, so it goes straight to its optimum.
        regularised = (task.l2 > 0) | (task.penalty is not None and task.penalty.weight > 0)
        columns["coef"] = jnp.where(regularised & (columns["rarity"] == 0), 0, columns["coef"])
    if layout_of(task, plan) is Tiled and not rule.linear:
        pending = method.changes + (("count",) if "rarity" in columns else ())
        columns |= {PENDING + name: jnp.zeros_like(params.coef) for name in pending}
    if layout_of(task, plan) is Serial and len(columns) == VECTOR - 1 and not task.output_shape:
        columns["spare"] = jnp.zeros_like(params.coef)
    columns = dict(sorted(columns.items(), key=lambda item: item[0] in FIXED))

    blank = jnp.zeros((task.rows.shape[0], *task.output_shape), task.dtype)
    memory = {name: getattr(state, name, blank) for name in method.memory}
    return Packed(
        columns=Table.pack(columns) if task.sparse_steps else columns,
        intercept=part(1) if task.intercept else None,
        ledger=Ledger.fresh(task.output_shape, task.dtype),
        memory=Table.pack(memory) if memory else None,
        stats={"a_tilde": state.a_tilde, "s": state.s} if isinstance(state, SSAGState) else {},
        z=state.z if isinstance(state, SMISOState) else None,
        average=snapshot.average,
        unfolded=jnp.int32(0),
    )


def _spread(x: Array, shape: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(expand(x, len(shape)), shape)


def unpack(task: Task, plan: Plan, packed: Packed, step: Array) -> Snapshot:
    columns = packed.columns.unpack() if task.sparse_steps else packed.columns
    columns, coef_average = _fold_columns(
        column_rule(task, plan), packed, columns, _part(packed.average, 0)
    )
    intercept, average = _fold_intercept(packed, coef_average)
    memory = {} if packed.memory is None else packed.memory.unpack()

    def field(name: str) -> Params:
        return Params(columns[name], None if intercept is None else intercept[name])

    state: Any = None
    match plan.method:
        case "ssag":
            state = SSAGState(**packed.stats, count=step)
        case "running_ssag":
            mean = optax.tree.scale(
                1 / jnp.maximum(running_count(step, task.dtype), 1).astype(task.dtype),
                field("mean"),
            )
            state = SSAGState(**packed.stats, count=step, mean=mean)
        case "ssaga" | "taylor_saga":
            state = SSAGAState(memory["a"], field("mean"))
        case "smiso":
            state = SMISOState(packed.z, field("mean"), step)
    return Snapshot(field("coef"), state, average)


def _part(average: Average | None, k: int) -> Average | None:
    return (
        None if average is None else Average(average.mean[k], average.residual[k], average.weight)
    )


def _folded(rule: Rule, ledger: Ledger, column: Fields) -> tuple[Fields, Array | None]:
    """A column that no longer needs the ledger, and the weighted sum of its past values."""
    folded = column | {"coef": rule.coef(column, ledger.values)}
    if "lag" not in column:
        return folded, None
    return folded | {"lag": jnp.zeros_like(column["lag"])}, rule.past(column, ledger.values)


def _fold_columns(
    rule: Rule, packed: Packed, columns: Fields, average: Average | None
) -> tuple[Fields, Any]:
    columns, past = jax.vmap(lambda column: _folded(rule, packed.ledger, column))(columns)
    return columns, None if average is None else average.including(
        past, packed.ledger.values["weight"]
    )


def _fold_intercept(packed: Packed, coef_average: Any) -> tuple[Fields | None, Average | None]:
    """The folded intercept, and the whole average, given the coefficients' part of it."""
    intercept, own = packed.intercept, _part(packed.average, 1)
    if intercept is not None:
        intercept, past = _folded(INTERCEPT_RULE, packed.ledger, intercept)
    if own is None:
        return intercept, None
    own = own.including(None if intercept is None else past, packed.ledger.values["weight"])
    mean, residual = (Params(coef_average[k], own[k]) for k in (0, 1))
    return intercept, Average(mean, residual, own.weight)


def fold(task: Task, plan: Plan, packed: Packed, due: Array) -> Packed:
    """If it is due, moves the ledger into the columns and the average, a block at a time in place."""
    rule, size = column_rule(task, plan), min(_BLOCK, task.width)

    def block_start(k: Array) -> Array:
        return jnp.minimum(k * size, task.width - size)

    def read(k: Array, table: Table, arrays: Any) -> tuple[Fields, Any]:
        start = block_start(k)
        blocks = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), arrays)
        return table.read_block(start, size), blocks

    def fold_block(k: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (table, arrays, old), start = carry, block_start(k)
        average = packed.average and Average(*old[1], packed.average.weight)
        columns, average = _fold_columns(rule, packed, old[0], average)
        # The last block overlaps the one before it.
        fresh = start + jnp.arange(size) >= k * size
        new = jax.tree.map(
            lambda a, b: jnp.where(expand(fresh, a.ndim), a, b),
            (columns, average and average[:2]),
            old,
        )
        table = table.write_block(start, new[0])
        arrays = jax.tree.map(
            lambda x, a: lax.dynamic_update_slice_in_dim(x, a, start, 0), arrays, new[1]
        )
        return table, arrays, read(k + 1, table, arrays)

    average = _part(packed.average, 0)
    if task.sparse_steps:
        blocks = jnp.where(due, -(-task.width // size), 0).astype(jnp.int32)
        whole = packed.columns, average and average[:2]
        columns, average, _ = lax.fori_loop(
            0, blocks, fold_block, (*whole, read(jnp.int32(0), *whole))
        )
    else:
        due = jnp.asarray(True)
        columns, average = _fold_columns(rule, packed, packed.columns, average)

    intercept, whole = _fold_intercept(packed, average)
    small = intercept, Ledger.fresh(task.output_shape, task.dtype), _part(whole, 1), jnp.int32(0)
    unchanged = packed.intercept, packed.ledger, _part(packed.average, 1), packed.unfolded
    intercept, ledger, own, unfolded = jax.tree.map(
        lambda a, b: jnp.where(due, a, b), small, unchanged
    )
    if own is not None:
        whole = Average(Params(average[0], own.mean), Params(average[1], own.residual), own.weight)
    return packed._replace(
        columns=columns, intercept=intercept, ledger=ledger, average=whole, unfolded=unfolded
    )


def refresh(task: Task, plan: Plan, packed: Packed, step: Array, epoch: Array) -> Packed:
    """In float32, now and then recomputes the sums that steps keep up to date, as they drift."""
    if task.dtype != jnp.float32 or plan.method not in ("ssaga", "taylor_saga", "running_ssag"):
        return packed
    if plan.method == "running_ssag":
        count = running_count(step, task.dtype)
        due = (count < step) & (step - plan.steps <= count)
    else:
        due = (epoch > 0) & (epoch % _REFRESH_EPOCHS == 0)

    def recompute(carry: tuple[Array, Packed]) -> tuple[Array, Packed]:
        packed = carry[1]
        if packed.memory is None:
            mean = optax.tree.scale(count.astype(task.dtype), task.feature_mean())
        else:
            mean = task.combine_rows(packed.memory.unpack()["a"] / task.num_samples)
        exact = {}
        exact["mean"] = _spread(mean.coef, (task.width, *task.output_shape))
        columns = packed.columns.unpack() if task.sparse_steps else packed.columns
        columns = columns | {name: jnp.where(due, x, columns[name]) for name, x in exact.items()}
        intercept = packed.intercept
        if intercept is not None:
            intercept = intercept | {"mean": jnp.where(due, mean.intercept, intercept["mean"])}
        columns = Table.pack(columns) if task.sparse_steps else columns
        return jnp.asarray(False), packed._replace(columns=columns, intercept=intercept)

    needed = largest(due)
    if isinstance(column_rule(task, plan), Lazy):
        packed = fold(task, plan, packed, needed)
    return lax.while_loop(lambda carry: carry[0], recompute, (needed, packed))[1]
