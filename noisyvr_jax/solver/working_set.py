"""Steps under L1 and bounds, on a working set of coefficients whose signs are fixed.

Zero under L1, and a bound, are kinks of the objective. A step keeps each coefficient between two.

See "Newton's method" in `docs/derivations.md`.
"""

from typing import Any, NamedTuple

import numpy as np

from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.regulariser import Regulariser
from noisyvr_jax.problems.stacked import stack
from noisyvr_jax.solver.goal import Goal
from noisyvr_jax.solver.model import Model, NewtonStep, dot

_MAX_ROUNDS = 6


class WorkingSet(NamedTuple):
    """The entries that a step may move.

    Attributes:
        weight: The largest L1 weight of the stage that the step is for.
        signs: The sign that each coefficient has or is to take; 0 for the others and the intercept.
        slopes: The penalty's at that stage, with those signs.
    """

    weight: float
    signs: np.ndarray
    slopes: np.ndarray


def independent(num_rows: int, coef: np.ndarray) -> int:
    """So many coefficients can enter at once: far fewer columns than rows are near independent."""
    return max(4, num_rows // 16) * coef[0].size


def choose(
    regulariser: Regulariser, point: np.ndarray, gradient: np.ndarray, weight: float, num_rows: int
) -> WorkingSet:
    """Those off a kink, and those that most want to leave one, up to half as many again.

    The L1 weights come down in stages to the task's, at least by half from `weight`, the last
    step's. Each stage then starts near its own optimum, with few signs to settle.
    """
    coef, slopes = point[:-1], gradient[:-1]
    l1, top, zeros = regulariser.l1_for(coef), regulariser.l1.max(), coef == 0
    held = regulariser.at_kink(coef)
    # The stage at which each zero would leave its place. One that only a bound holds always would.
    sizes = abs(regulariser.unblocked(coef, slopes))
    sizes = np.where(l1 > 0, sizes * (top / l1), sizes + top * (sizes > 0))
    waiting = sizes[zeros & held & (sizes > top)]
    entering = max(int(np.count_nonzero(coef)) // 2, independent(num_rows, coef))
    bar = np.partition(waiting, -1 - entering)[-1 - entering] if len(waiting) > entering else 0
    weight = max(min(min(weight, sizes.max()) / 2, bar), top) if top > 0 else 0
    staged = l1 * (weight / top if top > 0 else 1)
    downhill = -regulariser._replace(l1=staged).least_slopes(coef, slopes)
    moves = ~held | ((downhill != 0) & (~zeros | (sizes >= bar)))
    signs = moves * np.where(np.where(zeros, downhill, coef) < 0, -1.0, 1.0)
    return WorkingSet(weight, stack(Params(signs)), stack(Params(staged * signs)))


def reaches(regulariser: Regulariser, coef: np.ndarray, goal: Goal) -> np.ndarray:
    """How far each coefficient may move: its size, and its share of the most that L1 can be."""
    share = goal.excess / max(int(np.count_nonzero(coef)), 1)
    return np.fmin(abs(coef) + share / regulariser.l1_for(coef), widths(regulariser, coef))


def widths(regulariser: Regulariser, coef: np.ndarray) -> Any:
    lower, upper = regulariser.bounds_for(coef)
    return upper - lower


def minimise(model: Model, point: np.ndarray, signs: np.ndarray) -> NewtonStep:
    """Solves on the working set, puts what would cross a kink on it, and solves again.

    The model's gradient includes the penalty's, with the `signs` fixed.
    """
    (lower, upper), endless = model.regulariser.walls(signs[:-1]), np.full(signs.shape[1:], np.inf)
    walls = (stack(Params(lower, -endless)), stack(Params(upper, endless)))
    beyond = 1 + 4 * model.hessian.eps
    step, gain, rest = np.zeros_like(point), 0.0, np.inf
    downhill, free = -model.gradient, model.free & ((signs != 0) | ~model.is_coef)
    for _ in range(_MAX_ROUNDS):
        at, found = point + step, model.solve(downhill, free, gain)
        wall, crossing = _ahead(walls, at, found.step)
        crosses, length, move, more = (first := crossing.min()) < 1, 1.0, found.step, found.gain
        # Ever shorter moves are projected. The one to the first crossing always gains.
        while crosses:
            move = np.where(crossing <= length, wall - at, length * found.step)
            product = model.multiply(move)
            if (more := dot(move, downhill - product / 2)) > 0 or length <= first:
                downhill = downhill - product
                break
            length = first if length < 2**-5 else max(length / 2, first)
        # Rounding must not leave it short of a bound. The line search clips it.
        to_wall = np.where(wall == 0, -point, beyond * (wall - point))
        step, gain = np.where(crossing <= length, to_wall, step + move), gain + more
        if not crosses:
            rest = found.rest
            break
        free = free & (crossing > length)
    longest = max(_ahead(walls, point, step)[1].min(), 1)
    return NewtonStep(model.hessian.uncentre(step), gain, rest, longest, cut_short=crosses)


def _ahead(walls: Any, at: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kink that each entry moves towards, and the length of step that reaches it."""
    wall = np.where(step < 0, *walls)
    return wall, np.where(abs(step) > 0, np.maximum((wall - at) / step, 0), np.inf)
