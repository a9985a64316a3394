"""Newton's steps: `begin` them, and `advance` until the verdict is in.

See "Newton's method" in `docs/derivations.md`.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from noisyvr_jax.problems import means
from noisyvr_jax.problems.constant import best_constant, constant_loss, first_guess, row_floors
from noisyvr_jax.problems.expectation import is_counted, needs_quadrature
from noisyvr_jax.problems.objective import largest_change
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.quadrature import digits_of
from noisyvr_jax.problems.rows import squared
from noisyvr_jax.problems.stacked import levelled, stack, unstack, within_bounds
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver import steps, verdict
from noisyvr_jax.solver.line_search import Trial, search_line
from noisyvr_jax.solver.state import Goal, Line, Search, Target

# An easier problem that only gives a starting point is solved to this relative gap. At 0.05, a
# third of the real sets then took one more exact pass.
_ROUGH_GAP = 0.01
_SOFT_MARGIN = 0.05  # With `l2` over this times ‖x‖²/n, a hinge on text takes under 20 steps.
_SHORT = 0.5  # A score that moves by no more keeps over half of its curvature.
# A row with a huge entry can hold most of the curvature and lose it with every step, so that the
# steps look converged while F could still fall far. A step this many times as long shows that.
_LEAP = 8
_MORE_DIGITS = 8  # All of float64's at once would make a pass half as dear again.


def begin(task: Task, target: Target, params: Params | None) -> Search:
    """A search from `params`, or from the best constant if that is better or they are None."""
    xp, constant = task.xp, best_constant(task)
    zero, count = xp.zeros((), task.dtype), np.int32(0)
    baseline, floors = constant_loss(task, constant.intercept), row_floors(task)
    floor = zero if floors is None else task.total((task.shares() * floors).sum())
    if params is not None and not task.fits_intercept:  # AUC ignores it, so it keeps its start.
        constant = constant._replace(intercept=params.intercept)
    if params is None and target.warms:
        if is_counted(task) and not target.polish:
            params = _normal_optimum(task, target)
        elif task.loss.labels == "binary" and not task.loss.flat_tails:
            params = _softer_optimum(task, target, constant)
    point = stack(first_guess(task, constant))
    step = xp.zeros_like(point)
    if params is not None:
        step = within_bounds(task, levelled(task, stack(params))) - point
    step = xp.where(xp.isfinite(step).all(), step, 0)
    rise = task.regulariser.penalty_value((point + step)[:-1]) - task.regulariser.penalty_value(
        point[:-1]
    )
    # Under a constraint that excludes zero, the start has no known value, so any other is taken.
    value = xp.where(point[:-1].any(), np.finfo(task.dtype).max, baseline)
    lengths = {"first": zero + step.any(), "longest": zero + 1}
    first = Line(point, step, value, zero - rise, zero + rise, error=zero, slack=zero, **lengths)
    return Search(
        line=first,
        controls=steps.first_controls(task, params),
        value=baseline,
        baseline=baseline,
        floor=floor,
        floors=floors,
        curvatures=xp.zeros((task.rows.shape[0], *task.output_shape), task.dtype),
        moments=xp.zeros(task.width, task.dtype) if is_counted(task) and not target.rough else None,
        digits=zero + _digits(task, target, abs(baseline) / 4),
        **dict.fromkeys(("gain", "least_gain", "least_value", "gap"), zero + xp.inf),
        **dict.fromkeys(("near", "done"), np.False_),
        **dict.fromkeys(("verdict", "idle"), count),
        **dict.fromkeys(("size", "fading"), zero),
        steps=count - 1,
    )


def _normal_optimum(task: Task, target: Target) -> Params:
    """A start that costs no quadrature: the optimum if each score were normal."""
    line = minimise(task, Target(target.dtype, share=_ROUGH_GAP, rough=True), None).line
    return unstack(task, line.point + task.xp.minimum(line.first, 1) * line.step)


def _softer_optimum(task: Task, target: Target, params: Params) -> Params:
    """A start for a hinge with a tiny `l2`: the optima of ever smaller ones, each from the last.

    Only rows inside the margin have curvature, so far from the optimum a step finds few of those
    that will end there. A larger `l2` keeps more rows inside.
    """
    rough, l2 = Target(target.dtype, share=_ROUGH_GAP), task.regulariser.l2.max()
    soft = _SOFT_MARGIN * means.column_means(task, squared).sum() / task.count

    def stage(carry: tuple[Array, Params]) -> tuple[Array, Params]:
        softer = dataclasses.replace(task, l2=task.regulariser.l2 / l2 * carry[0])
        return carry[0] / 10, answer(task, minimise(softer, rough, carry[1]))

    first = task.xp.minimum(soft, 1e6 * l2), params
    return task.backend.while_loop(lambda carry: carry[0] > 3 * l2, stage, first)[1]


def minimise(task: Task, target: Target, params: Params | None) -> Search:
    start = begin(task, target, params)
    return task.backend.while_loop(lambda at: ~at.done, lambda at: advance(task, target, at), start)


def answer(task: Task, search: Search) -> Params:
    """The last iterate. Before there is one, the parameters that the search was to begin at."""
    line = search.line
    point = task.xp.where(search.steps < 0, line.point + line.step, line.point)
    return unstack(task, within_bounds(task, point))


def advance(task: Task, target: Target, old: Search) -> Search:
    """Moves along the last step, judges where that has led, and finds the next step."""
    with jax.default_matmul_precision("highest"):
        trial = search_line(task, old.line, old.steps < 0, digits=old.digits, rough=target.rough)
        new, goal, settled = _arrive(task, target, old, trial)
        planned = ~settled | (target.tol is not None) | (target.polish & (old.gain > goal.aim))
        leaps = new.fading > old.fading
        new = task.backend.when(planned, lambda: _plan(task, new, trial, goal, leaps), new)
        checks_cheaply = (
            not (is_counted(task) or task.loss.log_link) or target.rough or target.polish
        )
        if not (checks_cheaply or task.has_kinks or target.tol is not None):
            new, settled = _end_early(task, new, settled, planned)
        new = verdict.judge(task, target, old, new, goal, settled, planned)
    return _with_enough_digits(task, target, new, goal) if needs_quadrature(task) else new


def _with_enough_digits(task: Task, target: Target, search: Search, goal: Goal) -> Search:
    """Sets the digits of the next quadrature. Far from the optimum, the gain needs only two."""
    xp, most = task.xp, digits_of(task.dtype)
    scale = xp.fmax(xp.minimum(goal.gained, goal.excess), search.gain / (100 * target.share))
    digits = xp.maximum(search.digits, _digits(task, target, scale))
    # A step that gained nothing may have been misled by the quadrature's error. More digits are
    # then taken, and the least F so far, which has that error too, is forgotten.
    doubts = (search.idle > 0) & (digits < most)
    return search._replace(
        digits=xp.minimum(digits + doubts * _MORE_DIGITS, most),
        least_value=xp.where(doubts, xp.inf, search.least_value),
    )


def _arrive(task: Task, target: Target, old: Search, trial: Trial) -> tuple[Search, Goal, Array]:
    """The search at the end of its step, the goal there, and whether it is met."""
    xp, coef = task.xp, trial.point[:-1]
    regulariser = task.regulariser.value_near_set(coef)
    value, excess = trial.loss + regulariser, abs(trial.loss - old.floor) + abs(regulariser)
    goal, fades = verdict.goal_at(task, target, old, value, excess), verdict.fades(task, old, trial)
    holds = ~fades & (trial.length >= 0.5) & (old.steps >= 0)

    fading = old.fading + (old.near & fades) * trial.length
    forgotten = (value < old.value - goal.claim) | (holds & (fading < verdict.FADED))
    mattered = (old.steps >= 0) & (old.gain > goal.claim)
    new = old._replace(
        line=old.line._replace(point=trial.point),
        controls=steps.after_line_search(task, old.controls, xp.where(mattered, trial.length, 1)),
        value=value,
        curvatures=trial.curvature.watched,
        moments=trial.curvature.moments,
        # `_plan` adds the model's gain. Under a penalty that covers only some of the coefficients,
        # and so is no estimate of the gap.
        gap=xp.where(holds & task.is_smooth, 0, xp.inf),
        steps=old.steps + 1,
        fading=xp.where(forgotten, 0, fading),
    )
    return new, goal, verdict.is_settled(task, target, old, trial, goal, holds)


def _plan(task: Task, search: Search, trial: Trial, goal: Goal, leaps: Array) -> Search:
    """Adds the next step."""
    xp, dot, eps, point = task.xp, task.backend.dot, np.finfo(task.dtype).eps, trial.point
    found, rise, gap, size, weight = steps.propose(
        task, point, trial.gradient, trial.curvature, search.floors, goal, search.controls
    )
    slope, near = dot(trial.gradient, found.step), gap <= goal.claim
    error: Any = 0
    if needs_quadrature(task):
        error = xp.exp(-search.digits) + 16 * verdict.pass_eps(task, search)
    # A step that promises far more than there is to gain is too long.
    first = xp.where(slope + rise < 0, xp.minimum(4 * goal.excess / -(slope + rise), 1), near)
    slack = xp.minimum(error + 16 * eps * abs(search.value), goal.claim / 4)
    line = Line(
        point=point,
        step=found.step,
        value=trial.loss + task.regulariser.ridge(point[:-1]),
        slope=slope,
        rise=rise,
        first=xp.where(near & leaps, xp.minimum(_LEAP, found.longest), first),
        longest=xp.where(near, 1, found.longest),
        error=error + 256 * eps * (abs(search.value) + xp.sqrt(size * goal.excess)),
        slack=xp.where(near, slack, -xp.inf),
    )
    return search._replace(
        line=line,
        controls=steps.after_step(task, search.controls._replace(weight=weight), found, goal),
        gain=found.gain,
        size=size,
        gap=xp.where(gap <= 4 * found.gain, search.gap + found.gain, xp.inf),
        near=near,
    )


def _end_early(task: Task, search: Search, settled: Array, planned: Array) -> tuple[Search, Array]:
    """Takes a last step without the dear pass that checks it, if it hardly moves any score."""
    line = search.line

    def is_short() -> Array:
        return largest_change(task, unstack(task, line.step)) <= _SHORT

    short = task.backend.when(planned & search.near, is_short, np.False_)
    point = task.xp.where(short, line.point + line.step, line.point)
    return search._replace(line=line._replace(point=point)), settled | short


def _digits(task: Task, target: Target, scale: Array) -> Any:
    """As many as keep a quadrature's error, exp(−digits)/8, within the gap to be claimed."""
    if target.polish or target.tol is not None:
        wanted = digits_of(target.dtype) + 4 * target.polish
    else:
        wanted = -task.xp.log(8 * target.share * scale)
    return task.xp.fmin(task.xp.maximum(wanted, 8), digits_of(task.dtype))
