"""Finds a Newton step, in the way that the penalty needs."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from noisyvr_jax._arrays import expand
from noisyvr_jax.problems.objective import Curvature
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.stacked import Columns, is_coef, levelled
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver import proximal, working_set
from noisyvr_jax.solver.model import Model, NewtonStep
from noisyvr_jax.solver.output_hessians import hessian_at
from noisyvr_jax.solver.state import Controls, Goal

_FIRST_DAMPING, _RAISED_DAMPING = 1e-3, 1e-5  # After a failed step it is at least the second.
# Under L1, an undamped solve on text can take thousands of products. It is put off until steps gain
# under this share of the goal, by when the slopes alone have mostly shown convergence.
_STALLED = 1e-4


class Proposal(NamedTuple):
    """A step, with what the Hessian showed on the way.

    Attributes:
        rise: How much the penalty rises along the step, at the stage's weight.
        gap: F − F* by the model, or infinity where it was damped or not solved.
        size: As in `Search`.
        weight: As in `WorkingSet`.
    """

    step: NewtonStep
    rise: Any
    gap: Any
    size: Any
    weight: Any


def least_damping(dtype: Any) -> float:
    """Far less than any curvature that the dtype resolves, but enough to keep steps finite."""
    return float(np.finfo(dtype).eps) ** 1.5


def first_controls(task: Task, start: Params | None) -> Controls:
    """A `start` with few non-zeros needs no damping, which would cost a path a step in three."""
    zero = task.xp.zeros((), task.dtype)
    damping, weight = zero + _FIRST_DAMPING, zero + (np.inf if task.has_l1 else 0)
    controls = Controls(damping, damping, weight, np.int32(0))
    if start is None or not task.has_kinks:
        return controls
    count = task.xp.count_nonzero(start.coef)
    few = (count > 0) & (count <= working_set.independent(task))
    return controls._replace(damping=task.xp.where(few, zero + least_damping(task.dtype), damping))


def after_line_search(task: Task, controls: Controls, length: Array) -> Controls:
    """More damping if under half of the step was taken; by row, where the loss has linear parts."""
    xp, name = task.xp, "row_damping" if has_linear_parts(task) else "damping"
    old = getattr(controls, name)
    raised = xp.minimum(xp.maximum(old, _RAISED_DAMPING) / xp.maximum(length, 1e-2), 1)
    return controls._replace(**{name: xp.where(length < 0.5, raised, old)})


def after_step(task: Task, controls: Controls, found: NewtonStep, goal: Goal) -> Controls:
    """Less damping, and at the end none, since a damped model understates what is left."""
    xp, least, (damping, row_damping, *_) = task.xp, least_damping(task.dtype), controls
    lowered = (found.gain > _STALLED * goal.claim) * damping / 10
    damping = xp.where(found.cut_short, 10 * xp.maximum(damping, _RAISED_DAMPING), lowered)
    return controls._replace(
        damping=xp.clip(damping, least, 1),
        row_damping=xp.maximum((found.gain > goal.claim) * row_damping / 10, least),
        effort=found.effort,
    )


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
    xp, (damping, row_damping, weight, effort), least = task.xp, controls, None
    if has_linear_parts(task):
        least = row_damping * _secants(task, curvature.scores, floors)
    if task.has_kinks:
        weight, signs, slopes = working_set.choose(task, point, gradient, weight)
        columns = Columns.covering(task, (signs[:-1] != 0).reshape(task.width, -1).any(axis=1))
        point, signs, slopes, gradient = map(columns.take, (point, signs, slopes, gradient))
        hessian = hessian_at(task, point[:-1], curvature, least, columns)
        gradient = (gradient + slopes) * ((signs != 0) | ~is_coef(point))
        reaches = working_set.reaches(hessian.task, point, goal)
        model = Model(hessian, gradient, goal, damping, reaches)
        found = working_set.minimise(model, point, signs, effort)
        rise = (slopes * found.step).sum()
        rest = xp.where(weight > task.regulariser.l1.max(), xp.inf, found.rest)
        found = found._replace(step=levelled(task, columns.put(found.step)), rest=rest)
    else:
        hessian = hessian_at(task, point[:-1], curvature, least)
        model, rise = Model(hessian, gradient, goal), 0.0
        if task.penalty is None:
            found = model.minimise(effort)
        else:
            found = proximal.minimise(model, point, effort)
            rise = proximal.penalty_rise(task, point, found.step)
    gap = hessian.overstatement * found.gain + found.rest
    applied = xp.maximum(damping * task.has_kinks, row_damping * has_linear_parts(task))
    gap = xp.where(applied > 2 * least_damping(task.dtype), xp.inf, gap)
    return Proposal(found, rise, gap, (hessian.squares * point * point).sum(), weight)


def has_linear_parts(task: Task) -> bool:
    """The logistic and softmax losses are nearly linear only where a row is far wrong.

    A pair's loss is curved wherever it has a slope, and a log link everywhere.
    """
    loss = task.loss
    return not (loss.quadratic or loss.flat_tails or loss.pairs) and loss.log_link is None


def _secants(task: Task, scores: Array, floors: Any) -> Array:
    """The curvature of the parabola that has each row's loss and slope, and its floor."""
    xp, info = task.xp, np.finfo(task.dtype)
    values, slopes = (task.over_rows(part, scores, task.targets) for part in ("value", "slope"))
    excess = values if floors is None else values - floors
    excess = xp.maximum(excess, 64 * info.eps * abs(values) + info.tiny)
    return slopes**2 / expand(2 * excess, slopes.ndim)
