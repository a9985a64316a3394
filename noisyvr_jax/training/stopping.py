"""The measures that stop a run: a sampled objective's fall, a stall, and failure.

See "Windows" and "Default steps" in `docs/derivations.md`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from noisyvr_jax._arrays import barrier, expand, in_dtype, reciprocal
from noisyvr_jax.epochs.plan import Plan
from noisyvr_jax.exact.kinds import needs_quadrature
from noisyvr_jax.problems import estimates, means
from noisyvr_jax.problems.casting import lacks_digits
from noisyvr_jax.problems.constant import baseline_loss
from noisyvr_jax.problems.losses import FAMILIES
from noisyvr_jax.problems.noises import EntryNoise
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.rows import squared
from noisyvr_jax.problems.smoothness import curvature_bound
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver.goal import SAMPLED_GAP

_LEAST_CAP, _MOST_EPOCHS = 160, 1280
_MOST_WORK = 2**32  # Sparse entries times outputs: about 40 seconds.
_DENSE_SPEED = 16  # Matrix products take an entry about so many times sooner.

_FIRST_WINDOWS = 7, 10  # A sampled objective is measured after so many epochs, and their doubles.
_LEAST_EPOCHS = 14  # The first window whose fall can be compared with that of another.

# The ratio of one window's fall to that of the one before. Noise alone makes the gap shrink as
# 1/epochs, which gives the slowest. The start's error fades sooner, and leaves the noise behind.
_FASTEST, _SLOWEST = 0.5, 10 / 14
_WINDOW_SAMPLES = 2**15  # With fewer, sampling error can make a fall look small.
_GAP_BY_CURVATURE = 2.5  # The gap over the second difference was 1.3 to 2.9 on exact objectives.
_STALL_DAMPING, _MOST_DAMPING = 1 / 0.6, 8.0  # The boldest default is 8 times a provable rate.


def certificate_interval(task: Task, plan: Plan) -> int:
    """Epochs between certificates, so that they take about a third of the run or less."""
    passes = (2 if task.intercept else 1) * plan.views
    if not needs_quadrature(task):
        return passes * 2
    fast_epochs = plan.batch_size > 1 and not task.sparse_steps
    return passes * (40 if fast_epochs else 16)


def most_epochs(task: Task) -> int:
    """The cap of a run that is to settle, which is a window's end. Costly epochs get fewer."""
    n, rows = task.num_samples, task.rows
    work = n * (rows.mean_length if task.sparse_steps else task.width / _DENSE_SPEED)
    affordable = _MOST_WORK / max(work * math.prod(task.output_shape), 1)
    most = np.clip(affordable, _LEAST_CAP, _MOST_EPOCHS)
    return max(end for end in _window_ends() if end <= most)


def _window_ends() -> list[int]:
    return sorted(first << k for first in _FIRST_WINDOWS for k in range(32))


def ends_window(epochs: Array) -> Array:
    """Whether `epochs` is one of `_FIRST_WINDOWS` times a power of two."""
    short, long = (
        (epochs % k == 0) & ((epochs // k) & (epochs // k - 1) == 0) for k in _FIRST_WINDOWS
    )
    return short | long


class Window(NamedTuple):
    """What was measured of a sampled objective when the last window ended.

    Attributes:
        params: The answer then.
        fall: How far the objective fell in the window, under one fixed key.
        gap: An estimate of F − F*.
        goal: The gap that counts as converged.
    """

    params: Params
    fall: Array
    gap: Array
    goal: Array


def after_window(
    task: Task, last: Window, params: Params, epochs: Array, before: Any
) -> tuple[Array, Window]:
    """Whether to stop, and the new window, after `epochs` of this call and `before` of others.

    The copies of each row grow as the falls shrink.
    """
    xp = task.xp
    copies = xp.maximum(xp.ceil(_WINDOW_SAMPLES / task.count).astype(jnp.int32), epochs // 32)
    copies *= epochs > _FIRST_WINDOWS[0]  # The fall from the start is never used.
    move, seed = optax.tree.sub(params, last.params), xp.zeros(2, jnp.uint32)
    values = task.drawing(estimates.along, last.params, move, seed, copies)
    old, new, middle = values
    fall, goal = old - new, SAMPLED_GAP * xp.abs(baseline_loss(task) - new)
    ratio = xp.where(fall > 0, fall * reciprocal(xp.abs(last.fall)), 1)
    shrinkage = xp.clip((ratio + _SLOWEST) / 2, _FASTEST, _SLOWEST)
    # Sampling error can hide the fall, but cancels in the second difference along the move. That
    # measures how far the noise still moves the answer.
    wander = _GAP_BY_CURVATURE * (old - 2 * middle + new)
    gap = xp.maximum(xp.abs(fall) * shrinkage / (1 - shrinkage), wander)
    gap *= (1 + before / (_SLOWEST * epochs)).astype(gap.dtype)  # A resumed run falls more slowly.
    # A run that creeps along a flat direction falls more in each longer window. It has not
    # settled, however small the falls are.
    settled = (gap <= goal) & (fall <= xp.abs(last.fall)) & (epochs >= _LEAST_EPOCHS)
    return settled | xp.isnan(fall), in_dtype(Window(params, fall, gap, goal), task.dtype)


def expected_epochs(done: int, window: Window, most: int) -> int | None:
    """About how long a sampled run will be, if its gap shrinks as 1/epochs from here."""
    gap, goal = float(window.gap), float(window.goal)
    if done < _LEAST_EPOCHS or not (math.isfinite(gap) and goal > 0):
        return None
    ends = _window_ends()
    needed = max(max(end for end in ends if end <= done) * gap / goal, done)
    return min([most, *(end for end in ends if end >= needed)])


def can_stall(task: Task, plan: Plan) -> bool:
    """Whether the rates are default ones that stay constant when there is no noise."""
    return plan.default_steps and plan.method.has_slopes and not task.custom_noise


def damping_after(task: Task, params: Params, before: Array, damping: Array) -> tuple[Array, Array]:
    """The clean objective, and the damping, which grows if that is over `before`."""
    value = clean_objective(task, params)
    rose = value - before > 16 * np.finfo(task.dtype).eps * abs(before)
    damped = task.xp.maximum(task.xp.minimum(damping * _STALL_DAMPING, _MOST_DAMPING), damping)
    return value, task.xp.where(rose, damped, damping)


def clean_objective(task: Task, params: Params, z: Array | None = None) -> Array:
    """The objective without noise: one cheap pass. Of the penalties it counts only L1."""
    z, regulariser = means.scores(task, params) if z is None else z, task.regulariser
    rest = regulariser.value if task.separable_penalty else regulariser.ridge
    value = estimates.mean_loss(task, z, task.xp.zeros(2, jnp.uint32)) + rest(params.coef)
    return value.astype(task.dtype)


def divergence_limit(task: Task, init: Params | None) -> Array:
    """A run has diverged if it ends above this: ten times the worst place it may have begun.

    It is NaN if a setting is not valid.
    """
    zeros = task.zero_params()
    # Without the barrier XLA takes seconds to work out a softmax of these while it compiles.
    z = barrier(task.xp.zeros((task.rows.shape[0], *task.output_shape), task.dtype))
    values = [clean_objective(task, zeros, z + task.shifts(None))]
    if not task.separable_penalty or task.bounds is not None:
        values.append(
            clean_objective(task, zeros._replace(coef=task.regulariser.prox(zeros.coef, 1.0)))
        )
    if init is not None:
        values.append(clean_objective(task, task.clipped(init)))
    worst = task.xp.max(task.xp.asarray(values))
    # A user's loss may be zero or negative at the start, which gives no scale.
    limit = worst + 9 * task.xp.abs(worst) + task.loss.opaque + jnp.finfo(task.dtype).tiny
    return task.xp.where(is_sound(task, Params(None)), limit, np.nan)


def is_imprecise(task: Task, params: Params) -> Array:
    """`lacks_digits` for the answer of epochs, with a bound in the Hessian's place."""
    squares = means.column_means(task, squared)
    size = (expand(squares, params.coef.ndim) * params.coef**2).sum()
    size += (params.intercept**2).sum() if task.intercept else 0
    baseline = abs(baseline_loss(task))
    targets_vary = (baseline > 0) | (task.target_rest is not None)
    size *= curvature_bound(task) * targets_vary
    return lacks_digits(task, size, (task.origin or task).dtype, SAMPLED_GAP * baseline)


def is_sound(task: Task, params: Params) -> Any:
    """Whether the parameters are finite, and the settings valid: traced ones go unchecked."""
    valid = task.regulariser.convexity >= 0
    for setting in (task.noise, task.penalty, task.loss_family):
        if isinstance(setting, (EntryNoise, L1, *FAMILIES)):
            valid &= task.xp.all(setting.in_range())
    if task.bounds is not None:
        valid &= task.xp.all(task.bounds[0] <= task.bounds[1])
    for x in jax.tree.leaves(params):
        valid &= task.xp.isfinite(x).all()
    return valid
