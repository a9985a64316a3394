"""The working form of a run, and how a `Snapshot` goes in and out of it."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from noisyvr_jax._arrays import spread
from noisyvr_jax._backend import namespace
from noisyvr_jax.engines.averages import Average, join_average, split_average
from noisyvr_jax.engines.base import Plan, Snapshot
from noisyvr_jax.engines.columns.layouts import PENDING, Dense, Serial, Tiled, Traversal
from noisyvr_jax.engines.columns.rules import (
    INTERCEPT_RULE,
    LazyScaling,
    Ledger,
    MeanOfVectors,
    Rule,
    TouchedOnly,
)
from noisyvr_jax.engines.columns.tables import VECTOR, Fields, Table
from noisyvr_jax.engines.scaling import ColumnScales
from noisyvr_jax.methods.base import Memory
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.task import Task


class Packed(NamedTuple):
    """A run between steps.

    Attributes:
        columns: Each column's fields: a `Table` if steps are sparse, and otherwise a dict.
        intercept: The intercept's fields.
        ledger: What the columns share.
        slopes: `Memory.slopes`, as a table.
        stats: `Memory.stats`.
        vectors: `Memory.vectors`.
        average: The average up to the last flush.
        unflushed: Steps since the last flush.
    """

    columns: Any
    intercept: Fields | None
    ledger: Ledger
    slopes: Table | None
    stats: Any
    vectors: Array | None
    average: Average | None
    unflushed: Any

    def column_field(self, name: str) -> Array:
        return self.columns.field(name) if isinstance(self.columns, Table) else self.columns[name]

    def plain_slopes(self) -> Any:
        return self.slopes and self.slopes.unpack()["a"]


def layout_of(task: Task, batch_size: int) -> type[Traversal]:
    if not task.sparse_steps:
        return Dense
    return Serial if batch_size == 1 and task.axis is None else Tiled


def column_rule(task: Task, plan: Plan) -> Rule:
    settings = _settings(task)
    if plan.method.keeps_vectors:
        return MeanOfVectors(settings)
    lazy = _only_scales(task) and not _by_column(plan)
    return LazyScaling(settings["l2"]) if lazy else TouchedOnly(settings)


def _settings(task: Task) -> dict[str, Any]:
    regulariser = task.regulariser
    settings = {"l2": regulariser.l2} | ({"l1": regulariser.l1} if task.has_l1 else {})
    return settings | dict(zip(("lower", "upper"), regulariser.bounds or (), strict=False))


def _only_scales(task: Task) -> bool:
    """Whether a step's regulariser multiplies all columns by one number."""
    return task.is_smooth and not np.ndim(task.l2)


def _by_column(plan: Plan) -> bool:
    return plan.default_steps or plan.method.expands


def skips_zeros(task: Task, plan: Plan) -> bool:
    """Whether `TouchedOnly` leaves out a column in which the sample has a zero.

    Dense rows do so too, to match sparse ones, except where the paper's step would visit every
    column of sparse rows, as under L1.
    """
    if plan.method.keeps_vectors or not task.keeps_zeros:
        return False
    return _by_column(plan) or not (_only_scales(task) or task.rows.is_dense)


def pack(task: Task, plan: Plan, scales: ColumnScales, snapshot: Snapshot, step: Array) -> Packed:
    params, memory = snapshot.params, plan.method.unpack(task, snapshot.optimizer, step)
    # The fields that steps change come first, where `Table.add_at` reaches them.
    fields = {
        "coef": params,
        "mean": memory.mean,
        "lag": None if snapshot.average is None else task.zero_params(),
        "stiffness": scales.bounds and _with_ridge(task, scales.bounds.stiffness),
    }

    def part(name: str) -> Fields:
        shape = getattr(params, name).shape
        present = {field: getattr(x, name) for field, x in fields.items() if x is not None}
        return {
            field: spread(task.xp.asarray(x, task.dtype), shape) for field, x in present.items()
        }

    return Packed(
        columns=_columns(task, plan, part("coef"), scales.rarity),
        intercept=part("intercept") if task.intercept else None,
        ledger=Ledger.fresh(task),
        slopes=None if memory.slopes is None else Table.pack({"a": memory.slopes}),
        stats=memory.stats,
        vectors=memory.vectors,
        average=snapshot.average,
        unflushed=np.int32(0),
    )


def _with_ridge(task: Task, stiffness: Params) -> Params:
    return stiffness._replace(coef=stiffness.coef + task.regulariser.l2_for(stiffness.coef))


def unpack(task: Task, plan: Plan, packed: Packed, step: Array) -> Snapshot:
    coef_average, intercept_average = split_average(packed.average)
    columns = packed.columns.unpack() if task.sparse_steps else packed.columns
    columns, coef_average = flush_columns(
        column_rule(task, plan), packed.ledger, columns, coef_average
    )
    intercept, intercept_average = flush_intercept(packed, intercept_average)

    def field(name: str) -> Params | None:
        return Params(columns[name], intercept and intercept[name]) if name in columns else None

    memory = Memory(field("mean"), packed.plain_slopes(), packed.stats, packed.vectors)
    state = plan.method.pack(task, memory, step)
    return Snapshot(field("coef"), state, join_average(coef_average, intercept_average))


def flush_columns(
    rule: Rule, ledger: Ledger, columns: Fields, average: Average | None
) -> tuple[Fields, Average | None]:
    """Moves the ledger into the columns, and their past values into the average."""
    by_column = {name: x[None] if x.ndim else x for name, x in ledger.values.items()}
    columns, past = _flushed(rule, ledger._replace(values=by_column), columns)
    return columns, average and average.including(past, ledger.values["weight"])


def flush_intercept(packed: Packed, average: Average | None) -> tuple[Any, Average | None]:
    """Without an intercept, its average still keeps the sum of the weights."""
    intercept, past = None, None
    if packed.intercept is not None:
        intercept, past = _flushed(INTERCEPT_RULE, packed.ledger, packed.intercept)
    return intercept, average and average.including(past, packed.ledger.values["weight"])


def _flushed(rule: Rule, ledger: Ledger, column: Fields) -> tuple[Fields, Array | None]:
    """A column that no longer needs the ledger, and the weighted sum of its past values."""
    flushed = column | {"coef": rule.coef(column, ledger.values)}
    if "lag" not in column:
        return flushed, None
    return flushed | {"lag": namespace(column["lag"]).zeros_like(column["lag"])}, rule.past(
        column, ledger.values
    )


def _columns(task: Task, plan: Plan, fields: Fields, rarity: Array | None) -> Table | Fields:
    """Adds the fields that only coefficients have, and puts them all in the layout's form."""
    zeros, layout = task.xp.zeros_like(fields["coef"]), layout_of(task, plan.batch_size)
    fields |= {name: spread(x, zeros.shape) for name, x in _settings(task).items() if x.ndim}
    if (shrinkage := plan.method.shrinkage(task)) is not None:
        fields["shrink"] = spread(shrinkage, zeros.shape)
    if rarity is not None:
        fields["rarity"] = spread(rarity, zeros.shape)
        # No step will visit a column that has no entries, so it goes straight to its optimum.
        regularised = task.regulariser.l2_for(zeros) + task.regulariser.l1_for(zeros) > 0
        empty, best = regularised & (fields["rarity"] == 0), task.regulariser.clipped(zeros)
        fields["coef"] = task.xp.where(empty, best, fields["coef"])
    if layout is Dense:
        return fields
    if layout is Tiled and not column_rule(task, plan).linear:
        pending = plan.method.writes + (() if rarity is None else ("count",))
        fields |= {PENDING + name: zeros for name in pending}
    if layout is Serial and len(fields) == VECTOR - 1 and not task.output_shape:
        fields["spare"] = zeros
    return Table.pack(fields)
