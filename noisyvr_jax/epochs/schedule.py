"""Works out a run's `Tuning` and each of its `Epoch`s, for the scan and the kernel alike."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import in_dtype, reciprocal
from noisyvr_jax.epochs import metric, scaling
from noisyvr_jax.epochs.averages import Weighting
from noisyvr_jax.epochs.inputs import Epoch, Pace, Tuning, absorbing
from noisyvr_jax.epochs.plan import Plan, Rule, absorbs_noise
from noisyvr_jax.optimizers.adaptive import Pacing, Slopes, slope_sums
from noisyvr_jax.optimizers.schedules import InverseTime, rates_at
from noisyvr_jax.problems import means
from noisyvr_jax.problems.sampling import make_pool
from noisyvr_jax.problems.smoothness import row_curvatures, smoothness
from noisyvr_jax.problems.task import Task
from noisyvr_jax.problems.touches import touch_chances

_EPOCHS_BEFORE_AVERAGING = 2  # The iterates before that are mostly the start's error.


def tune(task: Task, plan: Plan, learning_rate: Any) -> Tuning:
    """It takes a few passes over the rows."""
    method, weighting, l2 = plan.method, _weighting(task, plan, learning_rate), None
    if absorbs_noise(task, method):
        task = absorbing(task, l2 := task.regulariser.l2 + means.mean_variance(task))
    tuning = _scaled(task, plan) if plan.scales_columns else Tuning(make_pool(task))
    if plan.rule is Rule.LAZY:
        chances = touch_chances(task, plan.batch_size, plan.sampling != "uniform")
        tuning = tuning._replace(rarity=reciprocal(chances))
    elif plan.rule is Rule.TOUCHED and not plan.scales_columns:
        tuning = tuning._replace(rarity=scaling.rarities(task))
    elif plan.default_steps and not plan.scales_columns:
        tuning = tuning._replace(smoothness=smoothness(task, worst_case=False))
    if method.name == "ssag" and not method.running:
        given = method.feature_mean
        tuning = tuning._replace(feature_mean=means.feature_mean(task) if given is None else given)
    return in_dtype(tuning._replace(l2=l2, weighting=weighting), task.dtype)


def epoch_at(
    task: Task, plan: Plan, tuning: Tuning, learning_rate: Any, start: Any, table: Any, damping: Any
) -> Epoch:
    """The epoch that begins at the step `start`.

    `table` has S-SAGA's slopes, which are all that default steps adapt to, so a run resumes from
    the method's own state. Default rates are divided by the `damping`.
    """
    xp, pace = task.xp, pacing(task, plan)
    table = abs(table) if plan.method.has_slopes and plan.scales_columns else None

    def pace_at(counts: Array) -> Pace:
        decays = xp.zeros(counts.shape, task.dtype)
        if plan.rule is Rule.METRIC or (learning_rate is None and not plan.default_steps):
            rates = decays + 1  # The metric, or a user's chain, has its own.
        elif not plan.default_steps:
            rates = rates_at(learning_rate, counts, task.dtype)
        elif plan.scales_columns:
            rates, decays = pace.rate(counts) / damping, pace.decay(counts)
        else:
            rates = _shared_rates(task, plan, tuning.smoothness * damping, counts)
        weights = tuning.weighting.weights(counts, task.dtype)
        return Pace(*(x.astype(task.dtype) for x in (rates, decays, weights)))

    epoch, slopes = Epoch(start, pace_at), None
    if adapts(task, plan):
        slopes = Slopes.of(task.total(slope_sums(table, tuning.row_sizes)), task.count)
    if plan.rule is Rule.METRIC:
        steepest = slopes and (task.total(table.sum(axis=0)).max() / task.count, slopes)
        slowness = tuning.bounds.slowness(pace, start, steepest, damping)
        l2 = tuning.of_steps(task).regulariser.l2
        inverse = tuning.bounds.inverse(pace, start, slowness.astype(task.dtype), l2)
        epoch = epoch._replace(inverse=inverse)
    elif slopes is not None:
        epoch = epoch._replace(adaptation=pace.adaptation(start, slopes))
    if tuning.curvatures is None:
        return epoch
    # Shorter steps bear more curvature. The slopes so far keep the ceiling clear of the optimum.
    ceilings = tuning.curvatures * damping / pace.fading(start) + jnp.finfo(task.dtype).tiny
    if table is not None:
        weights = task.row_weights(xp.arange(len(table)))
        ceilings += 2 * table.reshape(len(table), -1).max(axis=1) * reciprocal(weights)
    return epoch._replace(ceilings=ceilings.astype(task.dtype))


def pacing(task: Task, plan: Plan) -> Pacing:
    noisy, outputs = plan.method.stays_noisy(task), math.prod(task.output_shape)
    return Pacing(plan.steps, noisy, task.loss.flat_tails, outputs, task.dtype, plan.views, task.xp)


def adapts(task: Task, plan: Plan) -> bool:
    """Whether default steps follow a table of slopes. A loss of real targets need not flatten."""
    return plan.scales_columns and plan.method.has_slopes and task.loss.labels != "real"


def levels(task: Task, plan: Plan) -> bool:
    """Whether an epoch ends by taking out of each column what all its outputs share.

    Softmax ignores that part, but the Taylor correction's noise grows with it and feeds it. On raw
    iris under dropout, 20 epochs leave a gap of 0.05 with it, and 0.001 without.
    """
    return plan.scales_columns and plan.method.expands(task) and task.loss.shift_invariant


def _scaled(task: Task, plan: Plan) -> Tuning:
    by_importance = plan.sampling == "importance"
    curvatures = None if task.loss.log_link is None else row_curvatures(task)
    if plan.rule is Rule.METRIC:
        pool, dense = metric.measure(task, plan.batch_size, by_importance)
        return Tuning(pool, None, dense, None, curvatures)
    pool, (rarity, bounds, sizes) = scaling.scale_columns(task, plan.batch_size, by_importance)
    return Tuning(pool, rarity if plan.rule is Rule.TOUCHED else None, bounds, sizes, curvatures)


def _shared_rates(task: Task, plan: Plan, smoothness: Array, counts: Array) -> Array:
    """Default rates that all columns share."""
    pace, regulariser = pacing(task, plan), task.regulariser
    if plan.method.name == "smiso":  # The largest α that its theorem allows, and then its decay.
        first = task.xp.minimum(0.5, plan.steps / (4 * smoothness / regulariser.convexity - 2))
        return 1 / (1 / first + pace.late(counts) / 2)
    return 1 / (smoothness / pace.rate(counts) + regulariser.smoothness * pace.decay(counts))


def _weighting(task: Task, plan: Plan, learning_rate: Any) -> Weighting:
    """The averaging weights: the paper's for its schedule, and t² for default steps."""
    if isinstance(rate := learning_rate, InverseTime):
        return Weighting(rate.gamma, rate.constant_steps, 1, rate.gamma + plan.steps)
    if not plan.default_steps:
        return Weighting(0.0, 0, 0, 1.0)
    never = jnp.iinfo(jnp.int32).max
    start = min(_EPOCHS_BEFORE_AVERAGING * plan.steps, never)
    if plan.method.has_noise_floor(task):
        start = task.xp.where(plan.method.stays_noisy(task), start, never)
    return Weighting(1.0, start, 2, float(plan.steps))
