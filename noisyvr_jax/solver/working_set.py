"""Steps under L1 and bounds, on a working set of coefficients whose signs are fixed.

Zero under L1, and a bound, are kinks of the objective. A step keeps each coefficient between two.

See "Newton's method" in `docs/derivations.md`.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.regulariser import Regulariser
from noisyvr_jax.problems.stacked import stack
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver.model import Model, NewtonStep
from noisyvr_jax.solver.preconditioning import least_share
from noisyvr_jax.solver.state import Goal

_MAX_ROUNDS = 6


class WorkingSet(NamedTuple):
    """The entries that a step may move.

    Attributes:
        weight: The largest L1 weight of the stage that the step is for.
        signs: The sign that each coefficient has or is to take; 0 for the others and the intercept.
        slopes: The penalty's at that stage, with those signs.
    """

    weight: Any
    signs: Any
    slopes: Any


def independent(task: Task) -> int:
    """So many coefficients can enter at once: far fewer columns than rows are near independent."""
    return max(4, task.num_samples // 16) * math.prod(task.output_shape)


def choose(task: Task, point: Array, gradient: Array, weight: Any) -> WorkingSet:
    """Those off a kink, and those that most want to leave one, up to half as many again.

    The L1 weights come down in stages to the task's, at least by half from `weight`, the last
    step's. Each stage then starts near its own optimum, with few signs to settle.
    """
    xp, regulariser, coef, slopes = task.xp, task.regulariser, point[:-1], gradient[:-1]
    l1, top, zeros = regulariser.l1_for(coef), regulariser.l1.max(), coef == 0
    held = regulariser.at_kink(coef)
    # The stage at which each zero would leave its place. One that only a bound holds always would.
    sizes = abs(regulariser.unblocked(coef, slopes))
    sizes = xp.where(l1 > 0, sizes * (top / l1), sizes + top * (sizes > 0))
    ranked = xp.sort(stack(Params(sizes * (zeros & held))).ravel())
    entering = xp.maximum(xp.count_nonzero(coef) // 2, independent(task))
    bar = ranked[xp.maximum(len(ranked) - 1 - entering, 0)]
    weight = xp.maximum(xp.minimum(xp.minimum(weight, sizes.max()) / 2, bar) * (top > 0), top)
    staged = l1 * xp.where(top > 0, weight / top, 1)
    downhill = -regulariser._replace(l1=staged).least_slopes(coef, slopes)
    moves = ~held | ((downhill != 0) & (~zeros | (sizes >= bar)))
    signs = moves * (1 - 2 * (xp.where(zeros, downhill, coef) < 0).astype(coef.dtype))
    return WorkingSet(weight, stack(Params(signs)), stack(Params(staged * signs)))


def rest_at_kinks(
    task: Task, point: Array, slopes: Sequence[Array], squares: Array, goal: Goal, eps: float
) -> Array:
    """The most that F could fall by coefficients that would leave a kink under any of the `slopes`.

    Where no setting limits a move, its curvature is presumed to be at least the share of its
    column's, `squares`, that `by_diagonal` presumes.
    """
    xp, coef, regulariser = task.xp, point[:-1], task.regulariser
    l1, l2 = regulariser.l1_for(coef), regulariser.l2_for(coef)
    lenient = regulariser._replace(l1=l1 * (1 + eps**0.5 * (coef == 0)).astype(coef.dtype))
    over = functools.reduce(xp.maximum, [abs(lenient.least_slopes(coef, x)) for x in slopes])
    over = over * regulariser.at_kink(coef)
    penalised, others = (over > 0) & (l1 > 0), (over > 0) & (l1 == 0)
    by_l2 = xp.where(penalised, over**2 / (2 * l2), 0).sum()
    by_l1 = 2 * goal.excess * xp.where(penalised, over / l1, 0).max()
    curvature = l2 + least_share(coef.dtype) * squares
    unaided = xp.fmin(over**2 / (2 * curvature), over * _widths(regulariser, coef))
    return xp.fmin(by_l2, by_l1) + xp.where(others, unaided, 0).sum()


def reaches(task: Task, point: Array, goal: Goal) -> Array:
    """How far each coefficient may move: its size, and its share of the most that L1 can be."""
    xp, coef, regulariser = task.xp, point[:-1], task.regulariser
    share = goal.excess / xp.maximum(xp.count_nonzero(coef), 1)
    return xp.fmin(abs(coef) + share / regulariser.l1_for(coef), _widths(regulariser, coef))


def rest_by_slopes(task: Task, point: Array, gradient: Array, goal: Goal) -> Array:
    """The most that F could fall, by convexity, if no coefficient moves beyond its reach.

    It needs no Hessian, which is singular where columns of the working set depend on each other.
    """
    xp, coef, regulariser = task.xp, point[:-1], task.regulariser
    slopes = abs(regulariser.least_slopes(coef, gradient[:-1]))
    moves = xp.fmin(reaches(task, point, goal), slopes / (2 * regulariser.l2_for(coef)))
    return xp.where(slopes == 0, 0, slopes * moves).sum()


def _widths(regulariser: Regulariser, coef: Array) -> Any:
    lower, upper = regulariser.bounds_for(coef)
    return upper - lower


def _walls(task: Task, signs: Array) -> tuple[Array, Array]:
    """The kinks below and above each entry, or infinity."""
    xp, own = task.xp, signs[:-1] * (task.regulariser.l1_for(signs) > 0)
    lower, upper = (0 * own + bound for bound in task.regulariser.bounds_for(signs))
    lower, upper = (
        xp.where(own > 0, lower.clip(0), lower),
        xp.where(own < 0, upper.clip(max=0), upper),
    )
    endless = xp.full(signs.shape[1:], xp.inf, signs.dtype)
    return stack(Params(lower, -endless)), stack(Params(upper, endless))


def minimise(model: Model, point: Array, signs: Array, effort: Any) -> NewtonStep:
    """Solves on the working set, puts what would cross a kink on it, and solves again.

    The model's gradient includes the penalty's, with the `signs` fixed.
    """
    task, xp, dot = model.task, model.task.xp, model.task.backend.dot
    walls, beyond = _walls(task, signs), 1 + 4 * float(np.finfo(point.dtype).eps)

    def ahead(at: Array, step: Array) -> tuple[Array, Array]:
        """The kink that each entry moves towards, and the length of step that reaches it."""
        wall = xp.where(step < 0, *walls)
        return wall, xp.where(abs(step) > 0, xp.maximum((wall - at) / step, 0), xp.inf)

    def one_round(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        rounds, last, downhill, free = carry
        at, found = point + last.step, model.solve(downhill, free, last.effort, gain=last.gain)
        wall, crossing = ahead(at, found.step)
        first = crossing.min()

        def shorten(trial: Any) -> Any:
            """Projects ever shorter moves. The one to the first crossing always gains."""
            length = xp.where(trial[0] < 2**-5, first, xp.maximum(trial[0] / 2, first))
            move = xp.where(crossing <= length, wall - at, length * found.step)
            product = model.multiply(move)
            return length, move, product, dot(move, downhill - product / 2)

        def project() -> Any:
            start = 2 + 0 * first, *whole[1:3], -1 + 0 * first
            return task.backend.while_loop(lambda t: ~(t[3] > 0) & (t[0] > first), shorten, start)

        whole = xp.ones_like(first), found.step, xp.zeros_like(at), found.gain
        length, move, product, more = task.backend.when(first < 1, project, whole)
        stopped = crossing <= length
        # Rounding must not leave it short of a bound. The line search clips it.
        to_wall = xp.where(wall == 0, -point, beyond * (wall - point))
        step = xp.where(stopped, to_wall, last.step + move)
        rest = xp.where(first < 1, xp.inf, found.rest)
        found = NewtonStep(step, last.gain + more, rest, found.effort, cut_short=first < 1)
        return rounds + 1, found, downhill - product, free & ~stopped

    def going(carry: tuple[Any, ...]) -> Array:
        return carry[1].cut_short & (carry[0] < _MAX_ROUNDS)

    zero = xp.zeros((), point.dtype)
    none = NewtonStep(xp.zeros_like(point), zero, zero, effort, cut_short=np.True_)
    start = np.int32(0), none, -model.gradient, model.free & ((signs != 0) | ~model.is_coef)
    found = task.backend.while_loop(going, one_round, start)[1]
    longest = ahead(point, found.step)[1].min()
    return found._replace(step=model.hessian.uncentre(found.step), longest=xp.maximum(longest, 1))
