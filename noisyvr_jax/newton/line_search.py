"""Finds how far to go along a step."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from noisyvr_jax.newton.vectors import stack, unstack
from noisyvr_jax.problems.objective import Curvature, evaluate
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.task import Task

_MAX_TRIES = 60  # Enough to find, by halving, where one huge entry's loss sets in.
_STEEP, _UNCHANGED = 0.25, 0.9  # Shares of the first slope. In an exponential tail, 1/e is left.


class Line(NamedTuple):
    """A step, and what is known of F along it.

    Attributes:
        value: F without the penalty, at the start.
        slope: The slope of that along the step.
        rise: The penalty's rise over the whole step.
        first: The length to try first.
        longest: The largest length to try.
        error: How far off a value of F may be.
    """

    point: Any
    step: Any
    value: Any
    slope: Any
    rise: Any
    first: Any
    longest: Any
    error: Any


class Trial(NamedTuple):
    """A point on the line, with the mean loss there, and F's gradient without the penalty's."""

    length: Any
    point: Any
    loss: Any
    gradient: Any
    curvature: Curvature


def search_line(task: Task, line: Line, once: Any, **options: Any) -> Trial:
    """A point where F has fallen and is no longer steep; else the start.

    Near the optimum rounding hides F's fall, so the slope decides: F is convex. With `once`, only
    the first length is tried. `options` are those of `evaluate`.
    """
    xp, dot, l2 = task.xp, task.backend.dot, task.xp.asarray(task.l2, task.dtype)
    start = line.slope + line.rise

    def at(length: Array) -> Trial:
        point = xp.where(length > 0, line.point + length * line.step, line.point)
        loss, gradient, curvature = evaluate(task, params := unstack(task, point), 2, **options)
        gradient = stack(Params(gradient.coef + l2 * params.coef, gradient.intercept))
        return Trial(length, point, loss, gradient, curvature)

    def attempt(carry: Any) -> Any:
        tries, length, (low, low_change, low_slope), high, _, _ = carry
        trial, coef = at(length), (line.point + length * line.step)[:-1]
        change = trial.loss + l2 / 2 * dot(coef, coef) - line.value + length * line.rise
        slope = dot(trial.gradient, line.step) + line.rise
        fell = change <= xp.minimum(1e-4 * length * start, low_change)
        level = (change <= low_change + line.error) & (slope <= -0.8 * start)
        good = (fell | (level & ~once)) & xp.isfinite(change + slope)
        steep = slope < xp.where(xp.isinf(high), _STEEP, _UNCHANGED) * start
        goes_on = steep & (length < line.longest) & (tries < _MAX_TRIES)
        done = (good & ~goes_on) | (length == low)

        # Where the secant of the slope crosses zero, as a multiple of the way from `low`.
        secant = xp.nan_to_num(low_slope / (low_slope - slope), nan=0, posinf=0, neginf=0)
        further = xp.minimum(
            length * xp.clip(xp.where(secant > 1, 1.2 * secant, 8), 1.5, 8), line.longest
        )
        further = xp.where(xp.isinf(high), further, (length + high) / 2)
        back = low + (length - low) * xp.clip(secant, xp.where(low > 0, 0.5, 0.1), 0.5)
        back = xp.where(once | (tries >= _MAX_TRIES), low, back)
        lows = (low, length), (low_change, xp.minimum(change, low_change)), (low_slope, slope)
        lows = tuple(xp.where(good, new, old) for old, new in lows)
        return (
            tries + 1,
            xp.where(good, further, back),
            lows,
            xp.where(good, high, length),
            done,
            trial,
        )

    zero = xp.zeros((), task.dtype)
    blank = task.backend.blank(lambda: at(zero))
    carry = (
        np.int32(0),
        zero + line.first,
        (zero, zero, zero + start),
        zero + xp.inf,
        np.False_,
        blank,
    )
    return task.backend.while_loop(lambda carry: ~carry[4], attempt, carry)[5]
