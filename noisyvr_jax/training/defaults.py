"""How default steps and averaging weights change over a run. See `docs/derivations.md`.

A column's default step is 1/(stiffness/rate + μ·decay), where μ is its strong convexity.
`scaling` gives the stiffness, and this module the rate and the decay.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import scale_rows
from noisyvr_jax.optimizers.schedules import InverseTime, rate_at
from noisyvr_jax.problems.sampling import Deck, make_deck
from noisyvr_jax.problems.smoothness import smoothness
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training import scaling
from noisyvr_jax.training.averages import Weighting
from noisyvr_jax.training.plan import Plan, has_noise_floor
from noisyvr_jax.training.scaling import ColumnScales

_SIGMOID_LOSSES = ("logistic", "softmax")  # Their slope is bounded, and they flatten far from 0.

# As shares of the largest stable step. At a share r, an epoch leaves about r/(2 − r) of the
# squared error that S-SAGA's table holds, so r must stay well under 1.
_RATE = 0.5
_SIGMOID_RATE = 0.65
_HEADROOM_NEAR, _HEADROOM_FAR = 2.2, 8.0  # The most, near the optimum and far from it.

_CONSTANT_EPOCHS = 1
_EPOCHS_BEFORE_AVERAGING = 2


class Tuning(NamedTuple):
    """What stays fixed through a run.

    Attributes:
        deck: What rows are drawn from.
        weighting: The averaging weights.
        stiffness: For default steps that all columns share, 1/(the largest stable step).
    """

    deck: Deck
    weighting: Weighting
    stiffness: Array


def tune(task: Task, plan: Plan, with_rarity: bool) -> tuple[Tuning, ColumnScales]:
    shared = jnp.ones((), task.dtype)
    if plan.default_steps and plan.direct and plan.method != "smiso":
        deck, scales = scaling.scale_columns(task, plan)
        scales = scales if with_rarity else scales._replace(rarity=None)
    else:
        deck, scales = (
            make_deck(task),
            ColumnScales(scaling.rarities(task) if with_rarity else None),
        )
        shared = smoothness(task, worst_case=False) if plan.default_steps else shared
    return Tuning(deck, _weighting(task, plan), shared), scales


def rates(task: Task, plan: Plan, tuning: Tuning, counts: Array) -> Array:
    """The learning rate at some steps. Default steps by column still need their stiffness."""
    if not plan.default_steps:
        return jax.vmap(lambda count: rate_at(plan.learning_rate, count, task.dtype))(counts)
    l2, late = jnp.asarray(task.l2, task.dtype), _late_epochs(task, plan, counts)
    if plan.method == "smiso":
        first = jnp.minimum(0.5, plan.steps / (4 * tuning.stiffness / l2 - 2))
        return 1 / (1 / first + late / 2)
    rate = lax.rsqrt(1 + late / 2)
    if task.loss.name in _SIGMOID_LOSSES:
        # A bold start cannot blow up, and the average forgets it.
        rate = _SIGMOID_RATE * jnp.where(_stays_noisy(task, plan), 2 * rate, rate)
    else:
        rate *= _RATE
    return rate if plan.direct else 1 / (tuning.stiffness / rate + l2 * decays(task, plan, counts))


def decays(task: Task, plan: Plan, counts: Array) -> Array:
    """With noise, a step tends to 4/(μt). Without, it stays under 1/(μn), as in SAGA's theory."""
    late = _late_epochs(task, plan, counts)
    return plan.steps * jnp.where(_stays_noisy(task, plan), late / 4, 1)


def headroom(task: Task, slopes: Array, coef: Array, m: Array) -> Any:
    """How much larger a default rate can be, where a table of slopes shows the loss is flat."""
    if task.loss.name not in _SIGMOID_LOSSES:
        return 1
    weights = task.row_weights(jnp.arange(len(slopes)))
    chances = scale_rows(jnp.where(weights > 0, 1 / weights, 0), jnp.abs(slopes))
    bend = 4 * chances * (1 - chances)
    first, second = task.total(
        (scale_rows(weights, bend).sum(), scale_rows(weights, bend**2).sum())
    )
    # A few rows that are not flat oscillate at large steps, which matters only near the optimum.
    # There the regulariser's pull on θ balances the loss's push.
    pull = task.regulariser(coef) + jnp.asarray(task.l2, task.dtype) / 2 * jnp.sum(coef**2)
    imbalance = jnp.nan_to_num(-jnp.sum(m * coef) / pull, nan=1)
    most = jnp.minimum(_HEADROOM_NEAR * jnp.sqrt(jnp.maximum(imbalance, 1)), _HEADROOM_FAR)
    return jnp.where(second > 0, jnp.clip(first / second, 1, most), 1)


def _late_epochs(task: Task, plan: Plan, counts: Array) -> Array:
    """Epochs since the constant phase ended. Without noise it never does."""
    late = jnp.maximum(counts.astype(task.dtype) / plan.steps - _CONSTANT_EPOCHS, 0)
    return jnp.where(_stays_noisy(task, plan), late, 0)


def _stays_noisy(task: Task, plan: Plan) -> Any:
    """`has_noise_floor`, but false for a noise whose level, which may be traced, is zero."""
    if not has_noise_floor(task, plan.method):
        return False
    if task.custom_noise or plan.method in ("sgd", "ssag", "running_ssag"):
        return True
    return task.unit_variance() > 0


def _weighting(task: Task, plan: Plan) -> Weighting:
    rate = plan.learning_rate
    if isinstance(rate, InverseTime):
        return Weighting(rate.gamma, rate.constant_steps, 1, rate.gamma + plan.steps)
    if not plan.default_steps:
        return Weighting(0.0, 0, 0, 1.0)
    never = jnp.iinfo(jnp.int32).max
    start = jnp.int32(min(_EPOCHS_BEFORE_AVERAGING * plan.steps, never))
    if has_noise_floor(task, plan.method):
        start = jnp.where(_stays_noisy(task, plan), start, never)
    return Weighting(1.0, start, 2, float(plan.steps))
