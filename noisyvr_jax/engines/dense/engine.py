"""Runs the library's methods on batches of dense rows. This is the path for a GPU or a TPU."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from noisyvr_jax._arrays import scale_rows, spread, take
from noisyvr_jax.engines import rates
from noisyvr_jax.engines.averages import Average
from noisyvr_jax.engines.base import Engine, Epoch, Plan, Snapshot, Tuning, init_method
from noisyvr_jax.engines.chain import epoch_draws
from noisyvr_jax.engines.dense.metric import Inverse, Metric, measure
from noisyvr_jax.engines.dense.stepping import Features, direction, moved
from noisyvr_jax.engines.levelling import levels, shared_part
from noisyvr_jax.engines.rounding import dithers
from noisyvr_jax.methods.base import Memory, Step
from noisyvr_jax.optimizers.adaptive import Slopes, curvature_share
from noisyvr_jax.optimizers.averaging import compensated_add
from noisyvr_jax.optimizers.features import last_occurrence
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.samples import read_labels
from noisyvr_jax.problems.sampling import make_pool
from noisyvr_jax.problems.task import Task


class _Fixed(NamedTuple):
    """The results of `measure`, and what multiplies θ in each column's gradient."""

    metric: Metric | None
    scatter: Any
    shrink: Array


class DenseRun(NamedTuple):
    """A run between epochs. `mean`, `slopes` and `stats` are those of `Memory`."""

    params: Params
    mean: Params | None
    slopes: Array | None
    stats: Any
    average: Average | None


def _tune(task: Task, plan: Plan) -> Tuning:
    pool, metric, scatter = make_pool(task), None, None
    if plan.default_steps:
        pool, metric, scatter = measure(task, plan.batch_size, plan.sampling == "importance")
    shrink, more = task.xp.full(task.width, task.regulariser.l2), plan.method.shrinkage(task)
    return Tuning(pool, _Fixed(metric, scatter, shrink if more is None else shrink + more))


def _pack(task: Task, plan: Plan, fixed: _Fixed, snapshot: Snapshot, step: Array) -> DenseRun:
    memory = plan.method.unpack(task, snapshot.optimizer, step)
    mean = memory.mean and _shaped_like(memory.mean, snapshot.params)
    return DenseRun(snapshot.params, mean, memory.slopes, memory.stats, snapshot.average)


def _unpack(task: Task, plan: Plan, packed: DenseRun, step: Array) -> Snapshot:
    memory = Memory(packed.mean, packed.slopes, packed.stats)
    return Snapshot(packed.params, plan.method.pack(task, memory, step), packed.average)


def _shaped_like(mean: Params, params: Params) -> Params:
    return jax.tree.map(lambda x, like: spread(x.astype(like.dtype), like.shape), mean, params)


def _default_steps(
    task: Task, plan: Plan, tuning: Tuning, packed: DenseRun, number: Array
) -> Inverse:
    """They stay the same through an epoch, at what `rates` gives for its middle."""
    metric, scatter, _ = tuning.scales
    assert metric is not None
    middle = (number.astype(task.dtype)[None] + 0.5) * plan.steps
    pace = rates.pacing(task, plan)
    # Curvature that all batches share adds no noise, so its rate does not decay.
    noisy, exact = rates.rates(task, plan, tuning, None, middle)[0], 2 * pace.steady_rate
    slowness = scatter / noisy + (1 - scatter) * tuning.damping / exact
    if rates.adapts(task, plan):  # One matrix serves all coefficients, so the steepest decide.
        assert packed.slopes is not None
        table = jnp.abs(packed.slopes)
        slope = task.total(table.sum(axis=0)).max() / task.count
        least = pace.least_share(number * plan.steps, Slopes.of(table, 1, task.count, task.total))
        slowness *= jnp.where(slope > 0, curvature_share(slope, least), 1)
    # A large `l2` must not overshoot, even at a bold rate.
    decay = jnp.maximum(slowness, 1) + rates.decays(task, plan, middle)[0]
    return metric.times(slowness).inverse(task.backend, task.regulariser.l2 * decay)


def _plain_steps(task: Task, rate: Array) -> Inverse:
    zeros = jnp.zeros(task.width, task.dtype)
    return Inverse(zeros, zeros + rate, jnp.zeros((0, task.width), task.dtype), rate)


def _transposed(tree: Any) -> Any:
    return jax.tree.map(jnp.transpose, tree)


def _epoch(task: Task, plan: Plan, tuning: Tuning, packed: DenseRun, epoch: Epoch) -> DenseRun:
    method = plan.method
    counts, draws = epoch_draws(task, plan, tuning, epoch)
    weights = tuning.weighting.weights(counts, task.dtype) * (counts - epoch.start < plan.steps)
    each_rate = rates.rates(task, plan, tuning, epoch.learning_rate, counts)
    inputs = draws, counts, each_rate, method.schedule(task, counts), weights
    default = (
        _default_steps(task, plan, tuning, packed, epoch.number) if plan.default_steps else None
    )

    def recall(slopes: Array | None, t: Any) -> Array | None:
        return None if slopes is None else take(slopes, draws.ids[t, :, 0])

    def take_step(t: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        params, mean, slopes, recalled, stats, past = carry
        batch, count, rate, scheduled, weight = jax.tree.map(lambda x: x[t], inputs)
        labels, ids = read_labels(task, batch), batch.ids[:, 0]
        shares = jnp.full(len(ids), 1 / (len(ids) * task.shards), task.dtype)
        shares, last = scale_rows(batch.importance, shares), last_occurrence(ids)
        step = Step(
            labels, shares, batch.importance, last.astype(task.dtype), count, rate, scheduled
        )

        features = Features(task, batch, labels)
        move = method.move(task, step, features.sums(params, method.reads), recalled, stats)
        totals = features.totals(move)
        gradient = direction(params, totals, move.kappa, mean, tuning.scales.shrink)
        if past is not None:
            past = compensated_add(past[0], past[1], optax.tree.scale(weight, params))
        steps = default or _plain_steps(task, rate)
        params = moved(task, params, gradient, steps, dithers(count, task.dtype))
        if "mean" in totals:
            mean = optax.tree.add(mean, totals["mean"])
        if slopes is not None:
            slopes = slopes.at[jnp.where(last, ids, len(slopes))].set(move.slopes, mode="drop")
        # Reading the next rows' slopes after this write, and not before theirs, spares a copy.
        return params, mean, slopes, recall(slopes, t + 1), move.stats, past

    params, mean = _transposed((packed.params, packed.mean))
    past: Any = packed.average and (optax.tree.zeros_like(params),) * 2
    carry = params, mean, packed.slopes, recall(packed.slopes, 0), packed.stats, past
    params, mean, slopes, _, stats, past = lax.fori_loop(jnp.int32(0), plan.steps, take_step, carry)
    average = packed.average and packed.average.including(_transposed(past[0]), weights.sum())
    params, mean = _transposed((params, mean))
    if levels(task, plan):
        params = params._replace(coef=params.coef - shared_part(task, params.coef))
    return DenseRun(params, mean, slopes, stats, average)


DENSE = Engine(
    tune=_tune,
    init=init_method,
    pack=_pack,
    epoch=_epoch,
    unpack=_unpack,
    packed_type=DenseRun,
    row_fields=("slopes",),
)
