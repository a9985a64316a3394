"""Settles what a direct run has put off: the ledger, and sums that drift.

Folding moves the ledger into the columns, and their past values into the average.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from noisyvr_jax._arrays import expand, spread
from noisyvr_jax.optimizers.smiso import SMISOState
from noisyvr_jax.optimizers.ssag import SSAGState
from noisyvr_jax.optimizers.ssaga import SSAGAState
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training.averages import Average, Snapshot
from noisyvr_jax.training.columns import INTERCEPT_RULE, Lazy, Ledger, Rule
from noisyvr_jax.training.kernels import largest, update_if
from noisyvr_jax.training.methods import running_count
from noisyvr_jax.training.packing import Packed, column_rule
from noisyvr_jax.training.plan import Plan
from noisyvr_jax.training.tables import Fields, Table

_REFRESH_EPOCHS = 16
_BLOCK = 2**10


def unpack(task: Task, plan: Plan, packed: Packed, step: Array) -> Snapshot:
    """Undoes `packing.pack`."""
    coef_average, intercept_average = _split(packed.average)
    columns, coef_average = _fold_columns(
        column_rule(task, plan), packed.ledger, packed.column_fields(), coef_average
    )
    intercept, intercept_average = _fold_intercept(packed, intercept_average)

    def field(name: str) -> Params:
        return Params(columns[name], None if intercept is None else intercept[name])

    state: Any = None
    match plan.method:
        case "ssag":
            state = SSAGState(packed.stats["a_tilde"], packed.stats["s"], step)
        case "running_ssag":
            count = jnp.maximum(running_count(step, task.dtype), 1).astype(task.dtype)
            mean = optax.tree.scale(1 / count, field("mean"))
            state = SSAGState(packed.stats["a_tilde"], packed.stats["s"], step, mean)
        case "ssaga" | "taylor_saga":
            state = SSAGAState(packed.slopes(), field("mean"))
        case "smiso":
            state = SMISOState(packed.z, field("mean"), step)
    return Snapshot(field("coef"), state, _join(coef_average, intercept_average))


def fold(task: Task, plan: Plan, packed: Packed, due: Array) -> Packed:
    """Folds if that is due. Dense columns are always folded: it costs them no more than a step."""
    rule, (coef_average, old_average) = column_rule(task, plan), _split(packed.average)
    columns: Table | Fields
    if task.sparse_steps:
        columns, coef_average = _fold_table(rule, packed.ledger, packed.columns, coef_average, due)
    else:
        columns, coef_average = _fold_columns(rule, packed.ledger, packed.columns, coef_average)
        due = jnp.asarray(True)
    fresh = Ledger.fresh(task.output_shape, task.dtype), jnp.int32(0)
    intercept, intercept_average, ledger, unfolded = optax.tree.where(
        due,
        (*_fold_intercept(packed, old_average), *fresh),
        (packed.intercept, old_average, packed.ledger, packed.unfolded),
    )
    average = _join(coef_average, intercept_average)
    return packed._replace(
        columns=columns, intercept=intercept, ledger=ledger, average=average, unfolded=unfolded
    )


def _split(average: Average | None) -> tuple[Average | None, ...]:
    """The average of the coefficients, and that of the intercept."""
    if average is None:
        return None, None
    pairs = zip(average.mean, average.residual, strict=True)
    return tuple(Average(mean, residual, average.weight) for mean, residual in pairs)


def _join(coef: Average | None, intercept: Average | None) -> Average | None:
    if coef is None or intercept is None:
        return None
    mean, residual = Params(coef.mean, intercept.mean), Params(coef.residual, intercept.residual)
    return Average(mean, residual, intercept.weight)


def _folded(rule: Rule, ledger: Ledger, column: Fields) -> tuple[Fields, Array | None]:
    """A column that no longer needs the ledger, and the weighted sum of its past values."""
    folded = column | {"coef": rule.coef(column, ledger.values)}
    if "lag" not in column:
        return folded, None
    return folded | {"lag": jnp.zeros_like(column["lag"])}, rule.past(column, ledger.values)


def _fold_columns(
    rule: Rule, ledger: Ledger, columns: Fields, average: Average | None
) -> tuple[Fields, Average | None]:
    columns, past = jax.vmap(lambda column: _folded(rule, ledger, column))(columns)
    return columns, average and average.including(past, ledger.values["weight"])


def _fold_intercept(packed: Packed, average: Average | None) -> tuple[Any, Average | None]:
    """Without an intercept, its average still keeps the sum of the weights."""
    intercept, past = None, None
    if packed.intercept is not None:
        intercept, past = _folded(INTERCEPT_RULE, packed.ledger, packed.intercept)
    return intercept, average and average.including(past, packed.ledger.values["weight"])


def _fold_table(
    rule: Rule, ledger: Ledger, table: Table, average: Average | None, due: Array
) -> tuple[Table, Average | None]:
    """Goes a block at a time, so that XLA works in place, and spends nothing unless it is due."""
    width = len(table.data)
    size = min(_BLOCK, width)

    def start_of(k: Array) -> Array:
        """The last block overlaps the one before it."""
        return jnp.minimum(k * size, width - size)

    def read(k: Array, table: Table, sums: Any) -> tuple[Fields, Any]:
        blocks = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start_of(k), size), sums)
        return table.read_block(start_of(k), size), blocks

    def fold_block(k: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (table, sums, old), start = carry, start_of(k)
        part = average and average._replace(mean=old[1][0], residual=old[1][1])
        columns, part = _fold_columns(rule, ledger, old[0], part)
        fresh = start + jnp.arange(size) >= k * size
        columns, blocks = jax.tree.map(
            lambda a, b: jnp.where(expand(fresh, a.ndim), a, b), (columns, part and part[:2]), old
        )
        table = table.write_block(start, columns)
        sums = jax.tree.map(
            lambda x, a: lax.dynamic_update_slice_in_dim(x, a, start, 0), sums, blocks
        )
        return table, sums, read(k + 1, table, sums)

    count = jnp.where(due, -(-width // size), 0).astype(jnp.int32)
    sums = average and average[:2]
    table, folded, _ = lax.fori_loop(
        0, count, fold_block, (table, sums, read(jnp.int32(0), table, sums))
    )
    return table, average and average._replace(mean=folded[0], residual=folded[1])


def refresh(task: Task, plan: Plan, packed: Packed, step: Array, epoch: Array) -> Packed:
    """In float32, now and then recomputes the mean that steps keep up to date, as it drifts."""
    if task.dtype != jnp.float32 or plan.method not in ("ssaga", "taylor_saga", "running_ssag"):
        return packed
    count = running_count(step, task.dtype)
    if plan.method == "running_ssag":
        due = (count < step) & (step - plan.steps <= count)
    else:
        due = (epoch > 0) & (epoch % _REFRESH_EPOCHS == 0)

    def recompute(carry: tuple[Array, Packed]) -> tuple[Array, Packed]:
        packed = carry[1]
        if plan.method == "running_ssag":
            mean = optax.tree.scale(count.astype(task.dtype), task.feature_mean())
        else:
            mean = task.combine_rows(packed.slopes() / task.num_samples)

        def with_mean(fields: Any, exact: Array) -> Any:
            old = (fields.unpack() if isinstance(fields, Table) else fields)["mean"]
            new = update_if(due, spread(exact, old.shape), old)
            return (
                fields.with_field("mean", new)
                if isinstance(fields, Table)
                else fields | {"mean": new}
            )

        return jnp.asarray(False), packed._replace(
            columns=with_mean(packed.columns, mean.coef),
            intercept=packed.intercept and with_mean(packed.intercept, mean.intercept),
        )

    needed = largest(due)
    if isinstance(column_rule(task, plan), Lazy):
        packed = fold(task, plan, packed, needed)
    # Unlike a `cond`, a loop that runs at most once does not copy the columns.
    return lax.while_loop(lambda carry: carry[0], recompute, (needed, packed))[1]
