"""Newton's steps: `begin` them, and `advance` until the verdict is in."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from noisyvr_jax._arrays import static
from noisyvr_jax.problems import certificate
from noisyvr_jax.problems.casting import was_erased
from noisyvr_jax.problems.constant import best_constant, constant_loss, label_means, row_floors
from noisyvr_jax.problems.expectation import is_counted, needs_quadrature, quadrature_dtype
from noisyvr_jax.problems.objective import largest_change
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.quadrature import digits_of, least_curvature
from noisyvr_jax.problems.stacked import levelled, stack, unstack
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver import steps, working_set
from noisyvr_jax.solver.line_search import Line, Trial, search_line
from noisyvr_jax.solver.model import Goal

RELATIVE_GAP = 1e-5
"""Converged means F − F* ≤ this·min(F₀ − F*, F* − floor), with F₀ the best constant model's F."""

MOST_STEPS = 200  # Raw tables take 10 to 40.

_MARGIN = 0.4  # Along an exponential tail the true gap is twice the model's gain.
_ROUGH_GAP = 0.05  # The optimum of the normal approximation is no nearer to the true one.
_IDLE_STEPS = 5
_SHORT = 0.5  # A score that moves by no more keeps over half of its curvature.
# A row in an exponential tail loses a factor e of curvature in a step of length 1. Where one does so
# near the optimum, a longer step is tried, to see what lies beyond.
_LEAP = 8
# With no regulariser, a tail that has faded over such a length is endless, unless F falls again.
_FADED, _ENDLESS = 16, 90


class Verdict(enum.IntEnum):
    UNFINISHED = 0
    CONVERGED = 1
    UNBOUNDED = 2  # There is no finite optimum.
    IMPRECISE = 3  # The dtype cannot hold the optimum, or cannot tell that it does.
    UNCERTIFIED = 4  # The optimum was reached, but rounding keeps the certificate above `tol`.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Target:
    """What a search is to reach.

    Attributes:
        dtype: That of the answer, which may be narrower than the one that it is found in.
        tol: A gap to certify, or None.
        most_steps: After so many it stops.
        share: The relative gap that counts as converged.
        polish: Whether to go on past that, for as long as each step gains a digit.
        rough: Whether the objective is the normal approximation of the task's.
    """

    dtype: Any = static()
    tol: Any = None
    most_steps: Any = MOST_STEPS
    share: float = static(RELATIVE_GAP)
    polish: bool = static(False)
    rough: bool = static(False)


class Search(NamedTuple):
    """Where the steps stand.

    Attributes:
        line: The last iterate, and the step from there.
        controls: For the step after that.
        value: F at the last iterate.
        baseline: F₀.
        floor: The mean of `floors`.
        floors: As `row_floors` gives them.
        curvatures: Each row's at the last iterate.
        moments: Each column's, where a single entry can lose its curvature; else None.
        digits: Those of the next quadrature.
        gain: What the model gains by the step.
        least_gain: The least of those so far.
        least_value: The least F so far.
        size: As in `Proposal`.
        gap: An estimate of F − F*, good to a small factor; infinite if there is none.
        near: Whether the model puts the last iterate within the target.
        verdict: A `Verdict`.
        done: Whether to stop.
        steps: How many steps were taken; −1 before the first iterate has been looked at.
        idle: How many in a row gained nothing.
        fading: The total length of those that looked converged but for a row that was losing its
            curvature, since F last fell.
    """

    line: Line
    controls: steps.Controls
    value: Any
    baseline: Any
    floor: Any
    floors: Any
    curvatures: Any
    moments: Any
    digits: Any
    gain: Any
    least_gain: Any
    least_value: Any
    size: Any
    gap: Any
    near: Any
    verdict: Any
    done: Any
    steps: Any
    idle: Any
    fading: Any


ROW_FIELDS = ("floors", "curvatures")
"""The fields of a `Search` that have an entry for each row."""


def begin(task: Task, target: Target, params: Params | None) -> Search:
    """A search from `params`, or from the best constant if that is better or they are None."""
    xp, constant = task.xp, best_constant(task)
    zero, count = xp.zeros((), task.dtype), np.int32(0)
    baseline, floors = constant_loss(task, constant.intercept), row_floors(task)
    floor = zero if floors is None else task.total((task.shares() * floors).sum())
    if params is None and is_counted(task) and not (target.rough or target.polish):
        rough = Target(target.dtype, share=_ROUGH_GAP, rough=True)
        line = minimise(task, rough, None).line
        params = unstack(task, line.point + xp.minimum(line.first, 1) * line.step)
    if not task.separable_penalty:
        constant = constant._replace(coef=task.prox(constant.coef, 1.0))
    point = stack(constant)
    step = xp.zeros_like(point) if params is None else levelled(task, stack(params)) - point
    step = xp.where(xp.isfinite(step).all(), step, 0)
    rise = task.penalty_value((point + step)[:-1]) - task.penalty_value(point[:-1])
    # Under a constraint that excludes zero, the start has no known value, so any other is taken.
    value = xp.where(point[:-1].any(), np.finfo(task.dtype).max, baseline)
    first = Line(
        point, step, value, -(zero + rise), zero + rise, zero + step.any(), zero + 1, zero, zero
    )
    return Search(
        line=first,
        controls=steps.Controls(zero + 1e-3, zero + (xp.inf if task.has_l1 else 0), count),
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


def minimise(task: Task, target: Target, params: Params | None) -> Search:
    start = begin(task, target, params)
    return task.backend.while_loop(lambda at: ~at.done, lambda at: advance(task, target, at), start)


def answer(task: Task, search: Search) -> Params:
    """The last iterate. Before there is one, the parameters that the search was to begin at."""
    line = search.line
    return unstack(task, task.xp.where(search.steps < 0, line.point + line.step, line.point))


def advance(task: Task, target: Target, old: Search) -> Search:
    """Moves along the last step, judges where that has led, and finds the next step."""
    with jax.default_matmul_precision("highest"):
        trial = search_line(task, old.line, old.steps < 0, digits=old.digits, rough=target.rough)
        search, goal, settled = _arrive(task, target, old, trial)
        fades = search.fading > old.fading
        goes_on = ~settled | (target.tol is not None) | _is_worth_more(target, old, goal)
        search = task.backend.when(goes_on, lambda: _plan(task, search, trial, goal, fades), search)
        if (
            is_counted(task)
            and not (task.has_l1 or target.polish or target.rough)
            and target.tol is None
        ):
            search, settled = _end_early(task, search, settled, goes_on)
        return _judge(task, target, old, search, goal, settled, ~goes_on)


def _end_early(task: Task, search: Search, settled: Array, planned: Array) -> tuple[Search, Array]:
    """Takes a last step without the dear pass that checks it, if no row's curvature can change."""
    line = search.line

    def is_short() -> Array:
        return largest_change(task, unstack(task, line.step)) <= _SHORT

    short = task.backend.when(planned & search.near, is_short, np.False_)
    point = task.xp.where(short, line.point + line.step, line.point)
    return search._replace(line=line._replace(point=point)), settled | short


def _arrive(task: Task, target: Target, old: Search, trial: Trial) -> tuple[Search, Goal, Array]:
    """The search at the end of its step, the goal there, and whether the model has proved right."""
    xp, coef = task.xp, trial.point[:-1]
    regulariser = task.regulariser(coef)
    if not task.separable_penalty:  # Rounding may leave a projected point just off its set.
        regulariser = xp.where(xp.isinf(regulariser), task.l2 / 2 * (coef**2).sum(), regulariser)
    value = trial.loss + regulariser
    goal = _goal(task, target, old, value, abs(trial.loss - old.floor) + abs(regulariser))

    # The model is right only if the curvature lasts. A row that loses its own may be all that made
    # the step short, and hide any fall beyond.
    rows, moments = trial.curvature.rows, None if old.moments is None else trial.curvature.columns
    had = old.curvatures > np.finfo(task.dtype).tiny ** 0.5
    if needs_quadrature(task):  # Below this, curvature only flickers, and counts for nothing.
        had = old.curvatures > least_curvature(old.digits)
    least = 0.5 ** xp.minimum(trial.length, 1)
    fades = task.total(((rows < least * old.curvatures) & had).sum()) > 0
    if moments is not None:
        fades |= (xp.maximum(moments, 0) + task.l2 < least * (old.moments + task.l2)).any()
    holds = ~fades & (trial.length >= 0.5)
    at_rest = old.near | (not (task.intercept or task.has_l1 or target.polish))
    settled = (old.near & (holds | (old.gain == 0))) | (at_rest & _is_certain(task, trial, goal))
    if task.has_l1:
        eps = float(np.finfo(quadrature_dtype(task, old.digits)).eps)
        settled &= (
            working_set.rest_at_zeros(task, trial.point, trial.gradient, goal, eps) <= goal.claim
        )
    settled |= (goal.excess <= goal.claim) | (old.verdict == Verdict.CONVERGED)

    damping, cut = old.controls.damping, xp.where(old.steps < 0, 1, trial.length)
    damping = xp.where(cut < 0.5, xp.maximum(damping, 1e-5) / xp.maximum(cut, 1e-2), damping)
    fading = xp.where(
        value < old.value - goal.claim, 0, old.fading + (old.near & fades) * trial.length
    )
    search = old._replace(
        line=old.line._replace(point=trial.point),
        controls=old.controls._replace(damping=xp.minimum(damping, 1)),
        value=value,
        curvatures=rows,
        moments=moments,
        gap=xp.where(holds & (old.steps >= 0), 0, xp.inf),
        steps=old.steps + 1,
        fading=xp.where(holds & (fading < _FADED), 0, fading),
    )
    return search, goal, settled


def _is_certain(task: Task, trial: Trial, goal: Goal) -> Array:
    """Whether `l2` alone proves the claim, however the loss curves. The intercept must be at rest."""
    gradient = trial.gradient[:-1]
    if not task.separable_penalty:
        return np.False_
    gradient = (gradient + task.l1 * task.xp.sign(trial.point[:-1])) * (
        (trial.point[:-1] != 0) | (task.l1 == 0)
    )
    return (gradient**2).sum() < 2 * task.l2 * goal.claim


def _is_worth_more(target: Target, search: Search, goal: Goal) -> Array:
    return target.polish & (search.gain > goal.aim)


def _goal(task: Task, target: Target, old: Search, value: Array, excess: Array) -> Goal:
    xp, eps = task.xp, float(np.finfo(task.dtype).eps)
    gained = abs(old.baseline - value) + eps * abs(old.baseline)
    scale = xp.minimum(gained, excess)
    # Where the data can be fitted exactly, only rounding ends the fall.
    least = (
        max(1e-20, eps**2) * (old.baseline - old.floor) + eps**2 * old.size + eps * abs(old.floor)
    )
    claim = aim = xp.maximum(_MARGIN * target.share * scale, 4 * least)
    if target.polish:
        aim = xp.minimum(claim, xp.maximum(float(np.finfo(target.dtype).eps) * scale, least))
    if target.tol is not None:  # The certificate may need a far smaller gap than it proves.
        aim = xp.fmin(xp.minimum(aim, xp.asarray(target.tol / 16, task.dtype)), old.gain / 100)
    # Each row's term of the gradient is off by about eps. A squared slope is on average about the
    # curvature, times twice the loss where that has a unit. On random ill-conditioned problems,
    # the gap that rounding hid was up to 16 times this guess.
    unit = 1 if task.loss.flat_tails else 2 * excess / max((1, *task.output_shape))
    rounding = 8 * float(np.finfo(quadrature_dtype(task, old.digits)).eps) ** 2 * unit / task.count
    return Goal(gained, excess, claim, aim, rounding)


def _plan(task: Task, search: Search, trial: Trial, goal: Goal, fades: Array) -> Search:
    """Adds the next step."""
    xp, eps, point, controls = task.xp, np.finfo(task.dtype).eps, trial.point, search.controls
    found, rise, gap, size, weight = steps.propose(
        task, point, trial.gradient, trial.curvature, search.floors, goal, controls
    )
    slope, near = task.backend.dot(trial.gradient, found.step), gap <= goal.claim
    error: Any = 0
    if needs_quadrature(task):
        error = xp.exp(-search.digits) + 16 * np.finfo(quadrature_dtype(task, search.digits)).eps
    first = xp.where(slope + rise < 0, xp.minimum(4 * goal.excess / -(slope + rise), 1), near)
    first = xp.where(near & fades, xp.minimum(_LEAP, found.longest), first)
    line = Line(
        point=point,
        step=found.step,
        value=trial.loss + task.l2 / 2 * task.backend.dot(point[:-1], point[:-1]),
        slope=slope,
        rise=rise,
        first=first,
        longest=xp.where(near, 1, found.longest),
        error=error + eps**0.5 * abs(search.value),
        slack=xp.where(
            near, xp.minimum(error + 16 * eps * abs(search.value), goal.claim / 4), -xp.inf
        ),
    )
    damping = xp.where(found.gain <= goal.claim, 0, controls.damping / 10)
    damping = xp.where(found.cut_short, xp.maximum(controls.damping, 1e-5) * 10, damping)
    damping = xp.clip(damping, steps.least_damping(task.dtype), 1)
    return search._replace(
        line=line,
        controls=steps.Controls(damping, weight, found.effort),
        gain=found.gain,
        size=size,
        gap=xp.where(gap <= 4 * found.gain, search.gap + found.gain, xp.inf),
        near=near,
    )


def _judge(
    task: Task, target: Target, old: Search, search: Search, goal: Goal, settled: Any, ends: Any
) -> Search:
    """Gives the verdict. `settled` says that the target is met, and `ends` that no step follows."""
    xp, eps, last = task.xp, np.finfo(task.dtype).eps, search.steps >= target.most_steps
    moves = search.value < old.least_value - 4 * eps * abs(search.value)
    moves |= search.fading > old.fading
    moves |= (search.gain < 0.7 * old.least_gain) | (search.controls.weight < old.controls.weight)
    idle = xp.where(moves, 0, old.idle + 1)
    stuck = (idle >= _IDLE_STEPS) | ~xp.isfinite(search.value + search.gain + search.line.slope)

    converged = settled
    if target.tol is not None:  # Under L1 a loose one would be met before the zeros are right.
        due = settled | last | ((search.gain <= target.tol) & (not task.has_l1))
        converged = task.backend.when(due, lambda: _is_certified(task, target, search), np.False_)
    # What rounding of the rows and of the answer does to the scores, squared.
    narrow = float(np.finfo(target.dtype).eps)
    allowed = target.share * xp.maximum(xp.minimum(goal.gained, goal.excess), goal.gained / 100)
    blurred = (search.size * narrow**2 / 8 > allowed) & (target.tol is None)
    imprecise = (converged | stuck) & (was_erased(task) | blurred)

    faded = (search.fading >= _FADED) & (settled | stuck) | (search.fading >= _ENDLESS)
    shares = task.shares()
    lightest = -task.largest(-xp.where(shares > 0, shares, 1).min())
    separated = search.value <= xp.minimum(RELATIVE_GAP * search.baseline, lightest / 2)
    unbounded = _has_no_floor(task) & (separated | faded | ((search.fading > 0) & stuck))
    if task.loss.flat_tails and task.intercept:  # The intercept of a class with no weight.
        unbounded |= (label_means(task) == 0).any() & (search.near | settled | stuck)

    verdict: Any = Verdict.UNFINISHED.value
    for condition, kind in (
        (stuck, Verdict.IMPRECISE),
        (stuck & (settled | search.near) & (target.tol is not None), Verdict.UNCERTIFIED),
        (converged, Verdict.CONVERGED),
        (imprecise, Verdict.IMPRECISE),
        (unbounded, Verdict.UNBOUNDED),
    ):
        verdict = xp.where(condition, kind.value, verdict)
    more = (verdict == Verdict.CONVERGED) & ~ends & target.polish & (target.tol is None)
    more &= (search.gain < old.gain / 10) & search.near
    if target.rough:  # Its Hessian is a rough one too, so it only goes on while that serves.
        last |= (search.near | (2 * search.gain > old.gain)) & (old.controls.weight <= task.l1)
    # A step that gained nothing may have been misled by a quadrature's error.
    digits = xp.maximum(old.digits, _digits(task, target, xp.minimum(goal.gained, goal.excess)))
    return search._replace(
        digits=xp.where(idle > 0, digits_of(task.dtype), digits),
        least_gain=xp.fmin(search.gain, old.least_gain),
        least_value=xp.fmin(search.value, old.least_value),
        verdict=verdict,
        done=((verdict != Verdict.UNFINISHED) & ~more) | last,
        idle=idle,
    )


def _is_certified(task: Task, target: Target, search: Search) -> Array:
    """Whether `Problem.gap_bound` of the answer, as it will be returned, is within `tol`."""
    point = search.line.point.astype(target.dtype).astype(task.dtype)
    return certificate.gap_bound(task, unstack(task, point), digits_of(target.dtype)) <= target.tol


def _has_no_floor(task: Task) -> Any:
    """Whether nothing but the data keeps the coefficients finite."""
    if not task.loss.flat_tails or not task.separable_penalty:
        return np.False_
    return (task.l2 == 0) & (task.l1 == 0)


def _digits(task: Task, target: Target, scale: Array) -> Any:
    """As many as keep a quadrature's error, exp(−digits)/8, within the gap to be claimed."""
    if target.polish or target.tol is not None:
        wanted = digits_of(target.dtype) + 4 * target.polish
    else:
        wanted = -task.xp.log(8 * target.share * scale)
    return task.xp.fmin(task.xp.maximum(wanted, 8), digits_of(task.dtype))
