"""How default steps and averaging weights change over a run. See `docs/derivations.md`.

A column's default step is 1/(stiffness/rate + μ·decay), where μ is its strong convexity and its
stiffness is 1/(its largest stable step). An engine gives the stiffness, and this module the rest.
The constants were chosen by experiment on the benchmarks' sets.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import scale_rows
from noisyvr_jax.engines.averages import Weighting
from noisyvr_jax.engines.base import Plan, Tuning
from noisyvr_jax.optimizers.schedules import InverseTime, rate_at
from noisyvr_jax.problems.task import Task

# As shares of the largest stable step. At a share r, an epoch leaves about r/(2 − r) of the
# squared error that S-SAGA's table holds, so r must stay well under 1. A loss with flat tails has
# less curvature than its bound.
_RATE = 0.5
_FLAT_TAILS_RATE = 0.65
_HEADROOM_NEAR, _HEADROOM_FAR = 2.2, 8.0  # Beyond these, a few rows that are not flat oscillate.

_CONSTANT_EPOCHS = 1  # The first epoch fills the table, and has most of the way to go.
_EPOCHS_BEFORE_AVERAGING = 2  # The iterates before that are mostly the start's error.


def rates(
    task: Task, plan: Plan, tuning: Tuning, learning_rate: Any, counts: Array, shared: bool = False
) -> Array:
    """The rate at some steps. Default ones still need each column's stiffness, unless `shared`."""
    if not plan.default_steps:
        return jax.vmap(lambda count: rate_at(learning_rate, count, task.dtype))(counts)
    late = _late_epochs(task, plan, counts)
    if (own := plan.method.default_rate(task, tuning.smoothness, late, plan.steps)) is not None:
        return own
    rate = lax.rsqrt(1 + late / 2) / tuning.damping
    if task.loss.flat_tails:
        # A bold start cannot blow up, and the average forgets it.
        rate = _FLAT_TAILS_RATE * jnp.where(plan.method.stays_noisy(task), 2 * rate, rate)
    else:
        rate *= _RATE
    if not shared:
        return rate
    return 1 / (
        tuning.smoothness / rate + jnp.asarray(task.l2, task.dtype) * decays(task, plan, counts)
    )


def exact_rate(task: Task, tuning: Tuning) -> Any:
    """The default rate for curvature that all batches share. It adds no noise, so it stays."""
    return 2 * (_FLAT_TAILS_RATE if task.loss.flat_tails else _RATE) / tuning.damping


def decays(task: Task, plan: Plan, counts: Array) -> Array:
    """With noise, a step tends to 4/(μt). Without, it stays under 1/(μn), as in SAGA's theory."""
    if not plan.default_steps:
        return jnp.zeros(counts.shape, task.dtype)
    late = _late_epochs(task, plan, counts)
    return plan.steps * jnp.where(plan.method.stays_noisy(task), late / 4, plan.views)


def headroom(task: Task, slopes: Array, coef: Array, m: Array) -> Any:
    """How much larger a default rate can be, where a table of slopes shows the loss is flat."""
    if not task.loss.flat_tails:
        return 1
    weights = task.row_weights(jnp.arange(len(slopes)))
    chances = scale_rows(jnp.where(weights > 0, 1 / weights, 0), jnp.abs(slopes))
    bend = 4 * chances * (1 - chances)
    first, second = task.total(
        (scale_rows(weights, bend).sum(), scale_rows(weights, bend**2).sum())
    )
    # Oscillation matters only near the optimum, where the regulariser's pull on θ balances the
    # loss's push.
    pull = task.regulariser(coef) + jnp.asarray(task.l2, task.dtype) / 2 * jnp.sum(coef**2)
    imbalance = jnp.nan_to_num(-jnp.sum(m * coef) / pull, nan=1)
    most = jnp.minimum(_HEADROOM_NEAR * jnp.sqrt(jnp.maximum(imbalance, 1)), _HEADROOM_FAR)
    return jnp.where(second > 0, jnp.clip(first / second, 1, most), 1)


def weighting(task: Task, plan: Plan, learning_rate: Any) -> Weighting:
    """The averaging weights: the paper's for its schedule, and t² for default steps."""
    if isinstance(rate := learning_rate, InverseTime):
        return Weighting(rate.gamma, rate.constant_steps, 1, rate.gamma + plan.steps)
    if not plan.default_steps:
        return Weighting(0.0, 0, 0, 1.0)
    never = jnp.iinfo(jnp.int32).max
    start = _EPOCHS_BEFORE_AVERAGING * jnp.minimum(plan.steps, never // _EPOCHS_BEFORE_AVERAGING)
    if plan.method.has_noise_floor(task):
        start = jnp.where(plan.method.stays_noisy(task), start, never)
    return Weighting(1.0, start, 2, jnp.asarray(plan.steps, task.dtype))


def _late_epochs(task: Task, plan: Plan, counts: Array) -> Array:
    """Epochs since the constant phase ended. Without noise it never does."""
    late = jnp.maximum(counts.astype(task.dtype) / plan.steps - _CONSTANT_EPOCHS, 0)
    return jnp.where(plan.method.stays_noisy(task), late, 0)
