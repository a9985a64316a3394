"""Steps under L1, on a working set of coefficients whose signs are fixed.

See "Newton's method" in `docs/derivations.md`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from noisyvr_jax.problems.stacked import is_coef
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver.model import Model, NewtonStep
from noisyvr_jax.solver.state import Goal

_MAX_ROUNDS = 6


class WorkingSet(NamedTuple):
    """The entries that a step may move.

    Attributes:
        weight: The L1 weight that the step is for.
        signs: The sign that each coefficient has or is to take; 0 for the others and the intercept.
    """

    weight: Any
    signs: Any


def choose(task: Task, point: Array, gradient: Array, weight: Any) -> WorkingSet:
    """The non-zeros, and the zeros whose slopes most exceed the weight, up to half as many again.

    The weight comes down in stages to the task's, at least by half from `weight`, the last step's.
    Each stage then starts near its own optimum, with few signs to settle.
    """
    xp, coefs = task.xp, is_coef(point)
    sizes = abs(gradient) * coefs
    slopes = xp.sort((sizes * (point == 0)).ravel())
    # Far fewer columns than rows are all but independent, so that many can enter at once.
    least = max(4, task.num_samples // 16) * math.prod(task.output_shape)
    entering = xp.maximum(xp.count_nonzero(point[:-1]) // 2, least)
    bar = slopes[xp.maximum(len(slopes) - 1 - entering, 0)]
    weight = xp.maximum(xp.minimum(xp.minimum(weight, sizes.max()) / 2, bar), task.regulariser.l1)
    enters = (sizes > weight) & (sizes >= bar)
    return WorkingSet(
        weight, xp.where(point == 0, -xp.sign(gradient) * enters, xp.sign(point) * coefs)
    )


def rest_at_zeros(task: Task, point: Array, slopes: Array, goal: Goal, eps: float) -> Array:
    """The most that F could fall by the sizes of slopes that exceed the weight at zeros."""
    l1, convexity = task.regulariser.l1, task.regulariser.convexity
    over = task.xp.maximum(slopes - l1 * (1 + eps**0.5), 0) * (point[:-1] == 0)
    bound = task.xp.fmin((over**2).sum() / (2 * convexity), 2 * goal.excess * (over / l1).max())
    return task.xp.where(over.any(), bound, 0)


def reaches(task: Task, point: Array, goal: Goal) -> Array:
    """How far each coefficient may move: its size, and its share of the most that ‖θ‖₁ can be."""
    count = task.xp.maximum(task.xp.count_nonzero(point[:-1]), 1)
    return abs(point[:-1]) + goal.excess / (task.regulariser.l1 * count)


def rest_by_slopes(task: Task, point: Array, gradient: Array, goal: Goal) -> Array:
    """The most that F could fall, by convexity, if no coefficient moves beyond its reach.

    It needs no Hessian, which is singular where columns of the working set depend on each other.
    """
    xp, coef, slopes = task.xp, point[:-1], gradient[:-1]
    at_zeros = xp.maximum(abs(slopes) - task.regulariser.l1, 0)
    slopes = xp.where(coef == 0, at_zeros, abs(slopes + task.regulariser.l1 * xp.sign(coef)))
    return task.backend.dot(slopes, reaches(task, point, goal))


def minimise(model: Model, point: Array, signs: Array, effort: Any) -> NewtonStep:
    """Solves on the working set, puts what would cross zero at zero, and solves again.

    The model's gradient includes the penalty's, with the `signs` fixed.
    """
    task, xp, dot = model.task, model.task.xp, model.task.backend.dot
    walls = signs * (task.regulariser.l1 > 0)

    def one_round(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        rounds, last, downhill, free = carry
        at, found = point + last.step, model.solve(downhill, free, last.effort, gain=last.gain)
        crossing = xp.where(walls * found.step < 0, -at / found.step, xp.inf)
        first = crossing.min()

        def shorten(trial: Any) -> Any:
            """Projects ever shorter moves. The one to the first crossing always gains."""
            length = xp.where(trial[0] < 2**-5, first, xp.maximum(trial[0] / 2, first))
            move = xp.where(crossing <= length, -at, length * found.step)
            product = model.multiply(move)
            return length, move, product, dot(move, downhill - product / 2)

        def project() -> Any:
            start = 2 + 0 * first, *whole[1:3], -1 + 0 * first
            return task.backend.while_loop(lambda t: ~(t[3] > 0) & (t[0] > first), shorten, start)

        whole = xp.ones_like(first), found.step, xp.zeros_like(at), found.gain
        length, move, product, more = task.backend.when(first < 1, project, whole)
        stopped = crossing <= length
        step = xp.where(stopped, -point, last.step + move)
        rest = xp.where(first < 1, xp.inf, found.rest)
        found = NewtonStep(step, last.gain + more, rest, found.effort, cut_short=first < 1)
        return rounds + 1, found, downhill - product, free & ~stopped

    def going(carry: tuple[Any, ...]) -> Array:
        return carry[1].cut_short & (carry[0] < _MAX_ROUNDS)

    zero = xp.zeros((), point.dtype)
    none = NewtonStep(xp.zeros_like(point), zero, zero, effort, cut_short=np.True_)
    start = np.int32(0), none, -model.gradient, model.free & ((signs != 0) | ~model.is_coef)
    found = task.backend.while_loop(going, one_round, start)[1]
    longest = xp.where(walls * found.step < 0, -point / found.step, xp.inf).min()
    return found._replace(step=model.hessian.uncentre(found.step), longest=xp.maximum(longest, 1))
