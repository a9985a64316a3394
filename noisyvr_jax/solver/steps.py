"""Finds a Newton step, in the way that the penalty needs."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from noisyvr_jax._arrays import expand
from noisyvr_jax.problems.objective import Curvature
from noisyvr_jax.problems.stacked import Columns, is_coef
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver import proximal, working_set
from noisyvr_jax.solver.hessian import Hessian
from noisyvr_jax.solver.model import Model, Step
from noisyvr_jax.solver.state import Controls, Goal


class Proposal(NamedTuple):
    """A step, with what the Hessian showed on the way.

    Attributes:
        rise: How much the penalty rises along the step, at the stage's weight.
        gap: F − F* by the model, or infinity where it was damped or not solved.
        size: As in `Search`.
        weight: The L1 weight that the step is for.
    """

    step: Step
    rise: Any
    gap: Any
    size: Any
    weight: Any


def least_damping(dtype: Any) -> float:
    """Far less than any curvature that the dtype resolves, but enough to keep steps finite."""
    return float(np.finfo(dtype).eps) ** 1.5


def propose(
    task: Task,
    point: Array,
    gradient: Array,
    curvature: Curvature,
    floors: Any,
    goal: Goal,
    controls: Controls,
) -> Proposal:
    """The step from `point`, where F without the penalty has this gradient and curvature."""
    xp, (damping, weight, effort) = task.xp, controls
    least = damping * _secants(task, curvature.scores, floors) if has_linear_parts(task) else None
    if task.has_l1:
        weight, signs = working_set.choose(task, point, gradient, weight)
        columns = Columns.covering(task, (signs[:-1] != 0).reshape(task.width, -1).any(axis=1))
        point, signs, gradient = map(columns.take, (point, signs, gradient))
        hessian = Hessian(task, point[:-1], curvature, least, columns)
        gradient = (gradient + weight * signs) * ((signs != 0) | ~is_coef(point))
        found = working_set.minimise(Model(hessian, gradient, goal, damping), point, signs, effort)
        rise = weight * (signs * found.step).sum()
        rest = xp.where(weight > task.l1, xp.inf, found.rest)
        found = found._replace(step=columns.put(found.step), rest=rest)
    else:
        hessian = Hessian(task, point[:-1], curvature, least)
        model, rise = Model(hessian, gradient, goal), 0.0
        if task.penalty is None:
            found = model.minimise(effort)
        else:
            found = proximal.minimise(model, point, effort)
            rise = proximal.penalty_rise(task, point, found.step)
    gap = hessian.overstatement * found.gain + found.rest
    if task.has_l1 or has_linear_parts(task):
        gap = xp.where(damping > 2 * least_damping(task.dtype), xp.inf, gap)
    return Proposal(found, rise, gap, (hessian.squares * point * point).sum(), weight)


def has_linear_parts(task: Task) -> bool:
    """The logistic and softmax losses are nearly linear only where a row is far wrong."""
    return not (task.loss.quadratic or task.loss.flat_tails)


def _secants(task: Task, scores: Array, floors: Any) -> Array:
    """The curvature of the parabola that has each row's loss and slope, and its floor."""
    xp, info = task.xp, np.finfo(task.dtype)
    values, slopes = (task.over_rows(part, scores, task.targets) for part in ("value", "slope"))
    excess = values if floors is None else values - floors
    excess = xp.maximum(excess, 64 * info.eps * abs(values) + info.tiny)
    return slopes**2 / expand(2 * excess, slopes.ndim)
