"""Finds how far to go along a step.

See "Newton's method" in `docs/derivations.md`.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from noisyvr_jax.problems.objective import Curvature, evaluate
from noisyvr_jax.problems.stacked import stack, unstack, within_bounds
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver.state import Line

_MAX_TRIES = 60  # Enough to find, by halving, where one huge entry's loss sets in.
_ARMIJO = 0.1  # At the usual 1e-4, steps can jump from side to side of a loss like |z| for ever.
# A step is lengthened while F keeps over this share of its first slope: 0.25, as a full step along
# an exponential tail leaves 1/e, or 0.9 once a longer step has failed.
_STEEP, _UNCHANGED = 0.25, 0.9


class Trial(NamedTuple):
    """A point on the line, with the mean loss there, and F's gradient without the penalty's."""

    length: Any
    point: Any
    loss: Any
    gradient: Any
    curvature: Curvature


class _Bracket(NamedTuple):
    """The best length so far with F's change and slope there, and a length that is too long."""

    low: Any
    change: Any
    slope: Any
    high: Any


def search_line(task: Task, line: Line, once: Any, **options: Any) -> Trial:
    """A point where F has fallen and is no longer steep; else the start.

    Near the optimum rounding hides F's fall, so the slope decides: F is convex. With `once`, only
    the first length is tried. `options` are those of `evaluate`.
    """
    xp, dot, regulariser = task.xp, task.backend.dot, task.regulariser
    start = line.slope + line.rise

    def at(length: Array) -> Trial:
        point = xp.where(length > 0, line.point + length * line.step, line.point)
        point = within_bounds(task, point)
        loss, gradient, curvature = evaluate(task, params := unstack(task, point), 2, **options)
        gradient = gradient._replace(coef=gradient.coef + regulariser.ridge_gradient(params.coef))
        return Trial(length, point, loss, stack(gradient), curvature)

    def attempt(carry: Any) -> Any:
        tries, length, old, _, _ = carry
        trial = at(length)
        change = trial.loss + regulariser.ridge(trial.point[:-1]) - line.value + length * line.rise
        slope = dot(trial.gradient, line.step) + line.rise
        fell = change <= xp.maximum(xp.minimum(_ARMIJO * length * start, old.change), line.slack)
        # After four failures, a huge entry's loss probably rises steeply just ahead. Any point that
        # is no worse is then taken, so that the next Hessian has that row's curvature.
        blocked = (old.low == 0) & (tries >= 4)
        # F cannot have risen where it still falls, or where its whole change is within the error.
        hidden = (slope <= 0) | (-length * start <= 2 * line.error)
        level = change <= old.change + hidden * line.error
        level &= (blocked | (slope <= -0.8 * start)) & ~once
        good = (fell | level) & xp.isfinite(change + slope)
        steep = slope < xp.where(xp.isinf(old.high), _STEEP, _UNCHANGED) * start
        goes_on = steep & (length < line.longest) & (tries < _MAX_TRIES)
        done = (good & ~goes_on) | (length == old.low)

        def further() -> tuple[Array, _Bracket]:
            longer = length * xp.clip(xp.where(secant > 1, 1.2 * secant, 8), 1.5, 8)
            longer = xp.where(xp.isinf(old.high), longer, (length + old.high) / 2)
            best = _Bracket(length, xp.minimum(change, old.change), slope, old.high)
            return xp.minimum(longer, line.longest), best

        def back() -> tuple[Array, _Bracket]:
            shorter = xp.where(length > 1, 1, length * xp.clip(secant, 0.1, 0.5))
            shorter = xp.where(old.low > 0, (old.low + length) / 2, shorter)
            gives_up = once | (tries >= _MAX_TRIES)
            return xp.where(gives_up, old.low, shorter), old._replace(high=length)

        # Where the secant of the slope crosses zero, as a multiple of the way from the best length.
        secant = old.slope / (old.slope - slope)
        secant = xp.where(xp.isfinite(secant), secant, 0)
        following = task.backend.when(
            ~done, lambda: task.backend.when(good, further, back()), (length, old)
        )
        return tries + 1, *following, done, trial

    zero = xp.zeros((), task.dtype)
    bracket, blank = (
        _Bracket(zero, zero, zero + start, zero + xp.inf),
        task.backend.blank(lambda: at(zero)),
    )
    first = np.int32(0), zero + line.first, bracket, np.False_, blank
    return task.backend.while_loop(lambda carry: ~carry[3], attempt, first)[4]
