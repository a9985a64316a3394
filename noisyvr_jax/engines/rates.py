"""A run's rates and averaging weights: the user's, or those of `optimizers.adaptive`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax.engines.averages import Weighting
from noisyvr_jax.engines.base import Plan, Tuning
from noisyvr_jax.optimizers.adaptive import Pacing
from noisyvr_jax.optimizers.schedules import InverseTime, rate_at
from noisyvr_jax.problems.task import Task

_EPOCHS_BEFORE_AVERAGING = 2  # The iterates before that are mostly the start's error.


def pacing(task: Task, plan: Plan) -> Pacing:
    noisy, outputs = plan.method.stays_noisy(task), math.prod(task.output_shape)
    return Pacing(plan.steps, noisy, task.loss.flat_tails, outputs, task.dtype, plan.views)


def adapts(task: Task, plan: Plan) -> bool:
    """Whether default steps follow a table of slopes. A loss of real targets need not flatten."""
    has_table = plan.method.remembers and not plan.method.keeps_vectors
    return plan.default_steps and has_table and task.loss.labels != "real"


def rates(
    task: Task, plan: Plan, tuning: Tuning, learning_rate: Any, counts: Array, shared: bool = False
) -> Array:
    """The rate at some steps. Default ones still need each column's stiffness, unless `shared`."""
    if not plan.default_steps:
        return jax.vmap(lambda count: rate_at(learning_rate, count, task.dtype))(counts)
    pace = pacing(task, plan)
    own = plan.method.default_rate(task, tuning.smoothness, pace.late(counts), plan.steps)
    if own is not None:
        return own
    rate = pace.rate(counts) / tuning.damping
    if not shared:
        return rate
    return 1 / (tuning.smoothness / rate + task.regulariser.smoothness * pace.decay(counts))


def decays(task: Task, plan: Plan, counts: Array) -> Array:
    """What λ is multiplied by in a step's denominator."""
    if not plan.default_steps:
        return jnp.zeros(counts.shape, task.dtype)
    return pacing(task, plan).decay(counts)


def weighting(task: Task, plan: Plan, learning_rate: Any) -> Weighting:
    """The averaging weights: the paper's for its schedule, and t² for default steps."""
    if isinstance(rate := learning_rate, InverseTime):
        return Weighting(rate.gamma, rate.constant_steps, 1, rate.gamma + plan.steps)
    if not plan.default_steps:
        return Weighting(0.0, 0, 0, 1.0)
    never = jnp.iinfo(jnp.int32).max
    start = _EPOCHS_BEFORE_AVERAGING * task.xp.minimum(
        plan.steps, never // _EPOCHS_BEFORE_AVERAGING
    )
    if plan.method.has_noise_floor(task):
        start = task.xp.where(plan.method.stays_noisy(task), start, never)
    return Weighting(1.0, start, 2, task.xp.asarray(plan.steps, task.dtype))
