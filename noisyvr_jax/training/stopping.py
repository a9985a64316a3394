"""Tests on a run of epochs: whether a sampled objective has settled, a stall, and divergence.

See "Windows" and "Default steps" in `docs/derivations.md`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from noisyvr_jax._arrays import expand, in_dtype, reciprocal
from noisyvr_jax._pytrees import box
from noisyvr_jax.epochs.methods import Method
from noisyvr_jax.exact.copies import estimate_objective
from noisyvr_jax.exact.evaluation import needs_quadrature
from noisyvr_jax.exact.moments import by_moments
from noisyvr_jax.problems import means, placement
from noisyvr_jax.problems.casting import lacks_digits
from noisyvr_jax.problems.constant import baseline_loss, constant_loss
from noisyvr_jax.problems.losses.base import Loss
from noisyvr_jax.problems.noises import EntryNoise
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.rows import squared
from noisyvr_jax.problems.smoothness import curvature_bound
from noisyvr_jax.solver.criteria import SAMPLED_GAP

_LEAST_CAP, _MOST_EPOCHS = 160, 1280
_MOST_WORK = 2**32  # Sparse entries times outputs: about 40 seconds.
_DENSE_SPEED = 16  # Matrix products take an entry about so many times sooner.

_FIRST_WINDOWS = 7, 10  # A sampled objective is measured after so many epochs, and their doubles.
_LEAST_EPOCHS = 20  # As for any other run. The first fall to compare with another is at 14.

# The ratio of one window's fall to that of the one before. Noise alone makes the gap shrink as
# 1/epochs, which gives the slowest. The start's error fades sooner, and leaves the noise behind.
_FASTEST, _SLOWEST = 0.5, 10 / 14
_WINDOW_SAMPLES = 2**15  # With fewer, sampling error can make a fall look small.
_GAP_BY_CURVATURE = 2.5  # The gap over the second difference was 1.3 to 2.9 on exact objectives.
_STALL_DAMPING, _MOST_DAMPING = 1 / 0.6, 8.0  # The boldest default is 8 times a provable rate.


def certificate_interval(problem: Problem, method: Method) -> int:
    """Epochs between certificates, so that they take about a third of the run or less."""
    passes = (2 if problem.intercept else 1) * method.views
    if not needs_quadrature(problem):
        return passes * 2
    fast_epochs = method.batch_size > 1 and not problem.sparse_steps
    return passes * (40 if fast_epochs else 16)


def most_epochs(problem: Problem) -> int:
    """The cap on a run that is to settle, at a window's end. Costly epochs get fewer."""
    n, rows = problem.num_samples, problem.rows
    work = n * (rows.mean_length if problem.sparse_steps else problem.width / _DENSE_SPEED)
    affordable = _MOST_WORK / max(work * math.prod(problem.output_shape), 1)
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
    problem: Problem, last: Window, params: Params, epochs: Array, before: Array
) -> tuple[Array, Window]:
    """Whether to stop, and the new window, after `epochs` of this call and `before` of others.

    The copies of each row grow as the falls shrink.
    """
    xp = problem.xp
    least = xp.ceil(_WINDOW_SAMPLES / problem.num_samples).astype(jnp.int32)
    copies = xp.maximum(least, epochs // 32)
    copies *= epochs > _FIRST_WINDOWS[0]  # The fall from the start is never used.
    old, middle, new = placement.drawing(problem, _along, last.params, params, copies)
    fall, goal = old - new, SAMPLED_GAP * xp.abs(baseline_loss(problem) - new)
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
    return settled | xp.isnan(fall), in_dtype(Window(params, fall, gap, goal), problem.dtype)


def _along(problem: Problem, old: Params, new: Params, copies: Array) -> Array:
    """The objective at two points and halfway between, on the same perturbed copies."""

    def at(t: ArrayLike) -> Array:
        params = jax.tree.map(lambda a, b: a + t * (b - a), old, new)
        return estimate_objective(problem, params, problem.xp.zeros(2, np.uint32), copies)

    xp, places = problem.xp, np.array([0, 0.5, 1], problem.dtype)
    return xp.array([at(t) for t in places]) if xp is np else jax.vmap(at)(places)


def expected_epochs(done: int, window: Window, most: int) -> int | None:
    """About how long a sampled run will be, if its gap shrinks as 1/epochs from here."""
    gap, goal = float(window.gap), float(window.goal)
    if done < 2 * _FIRST_WINDOWS[0] or not (math.isfinite(gap) and goal > 0):
        return None
    ends = _window_ends()
    needed = max(max(end for end in ends if end <= done) * gap / goal, done)
    return min([most, *(end for end in ends if end >= needed)])


def can_stall(problem: Problem, method: Method) -> bool:
    """Whether the rates are default ones that stay constant when there is no noise."""
    return method.default_steps and method.has_slopes and not problem.custom_noise


def damping_after(
    problem: Problem, params: Params, before: Array, damping: Array
) -> tuple[Array, Array]:
    """The clean objective, and the damping, which grows if the objective is above `before`."""
    xp, value = problem.xp, clean_objective(problem, params)
    rose = value - before > 16 * np.finfo(problem.dtype).eps * abs(before)
    damped = xp.maximum(xp.minimum(damping * _STALL_DAMPING, _MOST_DAMPING), damping)
    return value, xp.where(rose, damped, damping)


def clean_objective(problem: Problem, params: Params) -> Array:
    """The objective without noise: one cheap pass. Of the penalties it counts only L1."""
    regulariser = problem.regulariser
    rest = regulariser.value if problem.separable_penalty else regulariser.ridge
    loss = by_moments(problem.with_fields(noise_box=box(None)), params, order=0).value
    return (loss + rest(params.coef)).astype(problem.dtype)


def divergence_limit(problem: Problem, init: Params | None) -> Array:
    """A run has diverged if it ends above this: ten times the worst place it may have begun.

    It is NaN if a setting is not valid.
    """
    xp, zeros, values = problem.xp, problem.zero_params(), [constant_loss(problem, None)]
    if not problem.separable_penalty or problem.bounds is not None:
        feasible = zeros._replace(coef=problem.regulariser.prox(zeros.coef, 1.0))
        values.append(clean_objective(problem, feasible))
    if init is not None:
        values.append(clean_objective(problem, problem.clipped(init)))
    worst = xp.max(xp.asarray(values))
    # A user's loss may be zero or negative at the start, which gives no scale.
    limit = worst + 9 * xp.abs(worst) + problem.loss_fn.is_custom + jnp.finfo(problem.dtype).tiny
    return xp.where(is_sound(problem, Params(None)), limit, np.nan)


def is_imprecise(problem: Problem, params: Params) -> Array:
    """Whether the dtype is too coarse for this answer. A bound stands in for the Hessian."""
    squares = means.column_means(problem, squared)
    size = (expand(squares, params.coef.ndim) * params.coef**2).sum()
    size += (params.intercept**2).sum() if problem.intercept else 0
    baseline = abs(baseline_loss(problem))
    targets_vary = (baseline > 0) | (problem.target_rest is not None)
    size *= curvature_bound(problem) * targets_vary
    return lacks_digits(problem, size, placement.off_host(problem).dtype, SAMPLED_GAP * baseline)


def is_sound(problem: Problem, params: Params) -> Array:
    """Whether the parameters are finite, and the settings valid, which a trace could not check."""
    valid = problem.regulariser.convexity >= 0
    for setting in (problem.noise, problem.penalty, problem.loss_fn):
        if isinstance(setting, EntryNoise | L1 | Loss):
            valid &= problem.xp.all(setting.in_range())
    if problem.bounds is not None:
        valid &= problem.xp.all(problem.bounds[0] <= problem.bounds[1])
    for x in jax.tree.leaves(params):
        valid &= problem.xp.isfinite(x).all()
    return valid
