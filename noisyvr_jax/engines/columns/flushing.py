"""What visits every column: settling the ledger, and adapting the steps.

Flushing moves the ledger into the columns, and their past values into the average.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from noisyvr_jax._arrays import expand
from noisyvr_jax._grids import largest
from noisyvr_jax.engines import rates
from noisyvr_jax.engines.averages import Average, join_average, split_average
from noisyvr_jax.engines.base import Plan, Tuning
from noisyvr_jax.engines.columns.packing import Packed, column_rule, flush_columns, flush_intercept
from noisyvr_jax.engines.columns.rules import Ledger, Rule
from noisyvr_jax.engines.columns.tables import Fields, Table
from noisyvr_jax.engines.levelling import shared_part
from noisyvr_jax.optimizers.adaptive import Bounds, Slopes, adapted_stiffness
from noisyvr_jax.problems import means
from noisyvr_jax.problems.rows import squared
from noisyvr_jax.problems.task import Task

_BLOCK = 2**10  # Columns that stay in the cache while they are worked on.


def flush(task: Task, plan: Plan, packed: Packed, due: Array) -> Packed:
    """Flushes if that is due. Dense columns always are: it costs them no more than a step."""
    rule, (coef_average, old_average) = column_rule(task, plan), split_average(packed.average)
    columns: Table | Fields
    if task.sparse_steps:
        columns, coef_average = _flush_table(rule, packed.ledger, packed.columns, coef_average, due)
    else:
        columns, coef_average = flush_columns(rule, packed.ledger, packed.columns, coef_average)
        due = jnp.asarray(True)
    fresh = Ledger.fresh(task), jnp.int32(0)
    intercept, intercept_average, ledger, unflushed = optax.tree.where(
        due,
        (*flush_intercept(packed, old_average), *fresh),
        (packed.intercept, old_average, packed.ledger, packed.unflushed),
    )
    average = join_average(coef_average, intercept_average)
    return packed._replace(
        columns=columns, intercept=intercept, ledger=ledger, average=average, unflushed=unflushed
    )


def _flush_table(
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

    def flush_block(k: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (table, sums, old), start = carry, start_of(k)
        part = average and average._replace(mean=old[1][0], residual=old[1][1])
        columns, part = flush_columns(rule, ledger, old[0], part)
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
    table, flushed, _ = lax.fori_loop(
        0, count, flush_block, (table, sums, read(jnp.int32(0), table, sums))
    )
    return table, average and average._replace(mean=flushed[0], residual=flushed[1])


def adapted(task: Task, plan: Plan, tuning: Tuning, packed: Packed, step: Array) -> Packed:
    """Sets each coefficient's stiffness from the table of slopes, in one pass over the rows.

    The table is all that it depends on, so a run resumes from the method's own state.
    """
    bounds, table = tuning.scales.bounds, jnp.abs(packed.plain_slopes())
    slopes, sums = Slopes.of(table, tuning.row_sizes, task.count, task.total), task.zero_params()
    if task.keeps_zeros:
        sums = task.backend.when(  # The first epoch's table is empty.
            largest(slopes.mean > 0),
            lambda: means.combine_rows(task, table / task.count, squared),
            sums,
        )

    def stiffness(part: int) -> Array:
        own = Bounds(*(x[part] for x in bounds))
        return adapted_stiffness(own, sums[part], slopes, rates.pacing(task, plan), step)

    coef = stiffness(0) + task.regulariser.l2_for(sums.coef)
    intercept: Any = packed.intercept and _with_field(packed.intercept, "stiffness", stiffness(1))
    columns = _with_field(packed.columns, "stiffness", coef)
    return packed._replace(columns=columns, intercept=intercept)


def levelled(task: Task, packed: Packed) -> Packed:
    """Takes `shared_part` out of columns that store θ itself, and keeps the sum of past values."""
    coef = packed.column_field("coef")
    shift = shared_part(task, coef)
    columns = _with_field(packed.columns, "coef", coef - shift)
    if packed.average is not None:
        lag = packed.column_field("lag") + packed.ledger.values["weight"] * shift
        columns = _with_field(columns, "lag", lag)
    return packed._replace(columns=columns)


def _with_field(fields: Table | Fields, name: str, values: Array) -> Table | Fields:
    return fields.with_field(name, values) if isinstance(fields, Table) else fields | {name: values}
