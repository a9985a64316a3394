"""The working form of a direct run, and how a `Snapshot` is put into it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from noisyvr_jax._arrays import spread
from noisyvr_jax.optimizers.smiso import SMISOState
from noisyvr_jax.optimizers.ssag import SSAGState
from noisyvr_jax.optimizers.ssaga import SSAGAState
from noisyvr_jax.problems.objective import first_pass
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.rows import SparseRows
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training import miso_table
from noisyvr_jax.training.averages import Average, Snapshot
from noisyvr_jax.training.columns import Lazy, Ledger, MisoMean, Rule, Touched
from noisyvr_jax.training.layouts import PENDING, Dense, Layout, Serial, Tiled
from noisyvr_jax.training.methods import METHODS, Method, running_count
from noisyvr_jax.training.plan import Plan
from noisyvr_jax.training.scaling import ColumnScales
from noisyvr_jax.training.tables import VECTOR, Fields, Table


class Packed(NamedTuple):
    """A direct run between steps.

    Attributes:
        columns: Each column's fields: a `Table` if steps are sparse, and otherwise a dict.
        intercept: The intercept's fields.
        ledger: What the columns share.
        memory: The slope that the method keeps for each row.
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

    def column_fields(self) -> Fields:
        return self.columns.unpack() if isinstance(self.columns, Table) else self.columns

    def column_field(self, name: str) -> Array:
        return self.columns.field(name) if isinstance(self.columns, Table) else self.columns[name]

    def slopes(self) -> Array:
        assert self.memory is not None
        return self.memory.unpack()["a"]


def method_of(task: Task, plan: Plan) -> Method:
    """Default logistic steps expand to the second order, but not in batches, where it is dear."""
    refined = plan.method == "taylor_saga" and plan.default_steps and task.loss.name == "logistic"
    return METHODS["quadratic_saga" if refined and plan.batch_size == 1 else plan.method]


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
    if not plan.direct or plan.method == "smiso" or not task.keeps_zeros:
        return False
    return _by_column(plan) or (task.penalty is not None and isinstance(task.rows, SparseRows))


def _blank_slopes(task: Task) -> Array:
    return jnp.zeros((task.rows.shape[0], *task.output_shape), task.dtype)


def first_state(task: Task, plan: Plan, params: Params) -> Any:
    """The method's state before its first step."""
    zeros, count = task.zero_params(), jnp.int32(0)
    match plan.method:
        case "ssag" | "running_ssag":
            a_tilde, s = jnp.zeros(task.output_shape, task.dtype), jnp.zeros((), task.dtype)
            return SSAGState(a_tilde, s, count, zeros if plan.method == "running_ssag" else None)
        case "ssaga" if not plan.default_steps:
            return SSAGAState(*first_pass(task, params))
        case "ssaga" | "taylor_saga":
            return SSAGAState(_blank_slopes(task), zeros)
        case "smiso":
            return SMISOState(miso_table.zeros(task), zeros, count)
    return None


def pack(task: Task, plan: Plan, scales: ColumnScales, snapshot: Snapshot, step: Array) -> Packed:
    """Undone by `folding.unpack`."""
    params, state = snapshot.params, snapshot.optimizer
    # The fields that steps change come first, where `Table.add_at` reaches them.
    fields = {
        "coef": params,
        "mean": _mean(task, plan, state, step),
        "lag": None if snapshot.average is None else task.zero_params(),
        "stiffness": scales.stiffness,
    }

    def part(name: str) -> Fields:
        shape = getattr(params, name).shape
        present = {field: getattr(x, name) for field, x in fields.items() if x is not None}
        return {field: spread(jnp.asarray(x, task.dtype), shape) for field, x in present.items()}

    slopes = state.a if isinstance(state, SSAGAState) else _blank_slopes(task)
    return Packed(
        columns=_columns(task, plan, part("coef"), scales.rarity),
        intercept=part("intercept") if task.intercept else None,
        ledger=Ledger.fresh(task.output_shape, task.dtype),
        memory=Table.pack({"a": slopes}) if method_of(task, plan).remembers else None,
        stats={"a_tilde": state.a_tilde, "s": state.s} if isinstance(state, SSAGState) else {},
        z=state.z if isinstance(state, SMISOState) else None,
        average=snapshot.average,
        unfolded=jnp.int32(0),
    )


def _mean(task: Task, plan: Plan, state: Any, step: Array) -> Params | None:
    """The vector that a method's step has κ times: x̃, t·x̃, m or mean(z)."""
    match plan.method:
        case "ssag":
            return task.feature_mean() if plan.feature_mean is None else plan.feature_mean
        case "running_ssag":
            return optax.tree.scale(running_count(step, task.dtype).astype(task.dtype), state.mean)
        case "ssaga" | "taylor_saga":
            return state.m
        case "smiso":
            return state.z_mean
    return None


def _columns(task: Task, plan: Plan, fields: Fields, rarity: Array | None) -> Table | Fields:
    """Adds the fields that only coefficients have, and puts them all in the layout's form."""
    zeros, layout = jnp.zeros_like(fields["coef"]), layout_of(task, plan)
    if plan.method == "taylor_saga" and task.loss.name == "squared":
        fields["shrink"] = spread(task.mean_variance(), zeros.shape)
    if rarity is not None:
        fields["rarity"] = spread(rarity, zeros.shape)
        # No step will visit a column that has no entries, so it goes straight to its optimum.
        regularised = (task.l2 > 0) | (task.penalty is not None and task.penalty.weight > 0)
        fields["coef"] = jnp.where(regularised & (fields["rarity"] == 0), 0, fields["coef"])
    if layout is Dense:
        return fields
    if layout is Tiled and not column_rule(task, plan).linear:
        pending = method_of(task, plan).changes + (() if rarity is None else ("count",))
        fields |= {PENDING + name: zeros for name in pending}
    if layout is Serial and len(fields) == VECTOR - 1 and not task.output_shape:
        fields["spare"] = zeros
    return Table.pack(fields)
