"""When a search has converged, and why else it stops. See "Converged" in `docs/derivations.md`."""

from typing import Any

import numpy as np
from jax import Array

from noisyvr_jax._arrays import scale_rows
from noisyvr_jax.problems import certificate, means
from noisyvr_jax.problems.casting import lacks_digits, was_erased
from noisyvr_jax.problems.constant import label_means
from noisyvr_jax.problems.expectation import needs_quadrature, quadrature_dtype
from noisyvr_jax.problems.objective import evaluate
from noisyvr_jax.problems.quadrature import digits_of, least_curvature
from noisyvr_jax.problems.rows import squared
from noisyvr_jax.problems.stacked import unstack
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver import working_set
from noisyvr_jax.solver.line_search import Trial
from noisyvr_jax.solver.state import RELATIVE_GAP, Goal, Search, Target, Verdict

FADED = 16
"""Without a regulariser, rows that lose curvature over this many full steps have no optimum."""

_ENDLESS = 90  # After so many, even the largest entry that float32 can square has faded.
_MARGIN = 0.4  # Along an exponential tail the true gap is twice the model's gain.
_IDLE_STEPS = 5


def goal_at(task: Task, target: Target, old: Search, value: Array, excess: Array) -> Goal:
    """The goal where F is `value`, which is `excess` above its floor."""
    xp, eps = task.xp, float(np.finfo(task.dtype).eps)
    gained = abs(old.baseline - value) + eps * abs(old.baseline)
    scale = xp.minimum(gained, excess)
    # Where the data can be fitted exactly, only rounding ends the fall. float64 stops at ten digits
    # of the scores, since more would double the products and change nothing.
    least = max(1e-20, eps**2) * (old.baseline - old.floor)
    least = least + eps**2 * old.size + eps * abs(old.floor)
    if task.loss.log_link is not None:  # Even a constant model's exponential is rounded.
        curvature = task.total(scale_rows(task.shares(), old.curvatures).sum(axis=0))
        least = least + (4 * eps) ** 2 * (curvature * (1 + old.line.point[-1] ** 2)).sum()
    claim = aim = xp.maximum(_MARGIN * target.share * scale, 4 * least)
    if target.polish:
        aim = xp.minimum(claim, xp.maximum(float(np.finfo(target.dtype).eps) * scale, least))
    if target.tol is not None:  # The certificate may need a far smaller gap than it proves.
        aim = xp.fmin(xp.minimum(aim, xp.asarray(target.tol / 16, task.dtype)), old.gain / 100)
    # Each row's term of the gradient is off by about eps. A squared slope is on average about the
    # curvature, times twice the loss where that has a unit. On random ill-conditioned problems,
    # the gap that rounding hid was up to 16 times this guess.
    unit = 1 if task.loss.flat_tails else 2 * excess / max((1, *task.output_shape))
    return Goal(gained, excess, claim, aim, 8 * pass_eps(task, old) ** 2 * unit / task.count)


def pass_eps(task: Task, search: Search) -> float:
    """The rounding of the search's next pass."""
    return float(np.finfo(quadrature_dtype(task, search.digits)).eps)


def fades(task: Task, old: Search, trial: Trial) -> Array:
    """Whether a row or a column lost half of its curvature, over a step of length 1.

    Its curvature may be all that kept the step short. The step's small gain then does not show
    that the optimum is near.
    """
    xp, new = task.xp, trial.curvature
    least = np.finfo(task.dtype).tiny ** 0.5
    if needs_quadrature(task):
        least = least_curvature(old.digits)
    share, had = (
        0.5 ** xp.minimum(trial.length, 1),
        scale_rows(task.shares() > 0, old.curvatures > least),
    )
    found = task.total((had & (new.watched < share * old.curvatures)).sum()) > 0
    if old.moments is None:
        return found
    l2 = task.regulariser.l2
    return found | (xp.maximum(new.moments, 0) + l2 < share * (old.moments + l2)).any()


def is_settled(
    task: Task, target: Target, old: Search, trial: Trial, goal: Goal, holds: Any
) -> Array:
    """Whether the trial meets the target. `holds` says that the curvature lasted up to it."""
    coef, regulariser, when = trial.point[:-1], task.regulariser, task.backend.when

    def by_convexity() -> Array:
        """Strong convexity bounds the gap by ‖gradient‖²/(2λ), however the loss curves."""
        slopes = trial.gradient[:-1]
        if task.has_kinks:
            slopes = regulariser.least_slopes(coef, slopes) * ~regulariser.at_kink(coef)
        return (slopes**2 / regulariser.l2_for(coef)).sum() / 2 < goal.claim

    def by_slopes() -> Array:
        return working_set.rest_by_slopes(task, trial.point, trial.gradient, goal) <= goal.claim

    settled = old.near & (holds | (old.gain == 0))
    if task.separable_penalty:
        # That bound does not cover an intercept or a change of signs, which must have settled.
        at_rest = not (task.fits_intercept or task.has_kinks or target.polish)
        settled = when(~settled & (old.near | at_rest), by_convexity, settled)
    if task.has_kinks:
        settled = when(
            settled, lambda: _rest_at_kinks(task, old, trial, goal) <= goal.claim, np.False_
        )
        # The intercept is never damped, so a small gain shows that it has settled.
        settled = when(~settled & (old.gain <= goal.claim), by_slopes, settled)
    return settled | (goal.excess <= goal.claim) | (old.verdict == Verdict.CONVERGED)


def _rest_at_kinks(task: Task, old: Search, trial: Trial, goal: Goal) -> Array:
    """It allows for how far rounding of the scores may have moved each coefficient's slope."""
    weights = scale_rows(task.shares(), trial.curvature.rows)
    squares = task.xp.maximum(means.combine_rows(task, weights, squared).coef, 0)
    rounding = np.finfo(task.dtype).eps * task.xp.sqrt(squares * (old.size / task.count))
    slopes = trial.gradient[:-1] - rounding, trial.gradient[:-1] + rounding
    return working_set.rest_at_kinks(task, trial.point, slopes, squares, goal, pass_eps(task, old))


def judge(
    task: Task, target: Target, old: Search, new: Search, goal: Goal, settled: Any, planned: Any
) -> Search:
    """`new` with its verdict. `planned` says that it has a step of its own."""
    xp, eps, last = task.xp, np.finfo(task.dtype).eps, new.steps >= target.most_steps
    moves = (new.value < old.least_value - 4 * eps * abs(new.value)) | (new.fading > old.fading)
    moves |= (new.gain < 0.7 * old.least_gain) | (new.controls.weight < old.controls.weight)
    undamps = task.has_kinks & (new.controls.damping < old.controls.damping)
    idle = xp.where(moves, 0, old.idle + ~undamps)
    stuck = (idle >= _IDLE_STEPS) | ~xp.isfinite(new.value + new.gain + new.line.slope)

    converged = settled = settled & ~(planned & (_MARGIN * new.gain > goal.claim))
    if target.tol is not None:  # Under L1 a loose one would be met before the zeros are right.
        due = settled | last | ((new.gain <= target.tol) & (not task.has_kinks))
        converged = task.backend.when(due, lambda: _is_certified(task, target, new), np.False_)
    verdict: Any = Verdict.UNFINISHED.value
    for condition, kind in (  # The last that applies counts.
        (stuck, Verdict.IMPRECISE),
        (stuck & (settled | new.near) & (target.tol is not None), Verdict.UNCERTIFIED),
        (converged, Verdict.CONVERGED),
        ((converged | stuck) & _is_imprecise(task, target, new, goal), Verdict.IMPRECISE),
        (_is_unbounded(task, new, goal, settled, stuck), Verdict.UNBOUNDED),
    ):
        verdict = xp.where(condition, kind.value, verdict)

    # Under L1 or bounds a run can converge while its steps are still damped, and so not `near`.
    polishes = (verdict == Verdict.CONVERGED) & planned & (new.near | task.has_kinks)
    polishes &= (new.gain < old.gain / 10) & (target.polish and target.tol is None)
    if target.rough:  # Its Hessian is approximate too, so it stops once the gains stop halving.
        last |= (new.near | (2 * new.gain > old.gain)) & (
            old.controls.weight <= task.regulariser.l1.max()
        )
    return new._replace(
        least_gain=xp.fmin(new.gain, old.least_gain),
        least_value=xp.fmin(new.value, old.least_value),
        verdict=verdict,
        done=((verdict != Verdict.UNFINISHED) & ~polishes) | last,
        idle=idle,
    )


def _is_certified(task: Task, target: Target, search: Search) -> Array:
    """Whether `Problem.gap_bound` of the answer, as it will be returned, is within `tol`."""
    point = search.line.point.astype(target.dtype).astype(task.dtype)
    return certificate.gap_bound(task, unstack(task, point), digits_of(target.dtype)) <= target.tol


def _is_imprecise(task: Task, target: Target, search: Search, goal: Goal) -> Array:
    """Whether the answer, in the dtype that it is returned in, may be too far from the optimum."""
    if target.tol is not None:
        return was_erased(task)
    # A hundredth of the relative gap is about float32's rounding of F's fall.
    allowed = target.share * task.xp.clip(goal.excess, goal.gained / 100, goal.gained)
    if task.sides == 2:  # An exact fit has no `size`, yet rounding may move a long row off it.
        rounded = unstack(task, search.line.point.astype(target.dtype).astype(task.dtype))
        fitted = goal.excess <= goal.claim
        allowed -= task.backend.when(fitted, lambda: evaluate(task, rounded, 0).value, 0 * allowed)
    return lacks_digits(task, search.size, target.dtype, allowed)


def _is_unbounded(task: Task, search: Search, goal: Goal, settled: Array, stuck: Array) -> Any:
    """Only a loss that falls for ever can be: that of a label, or of a count of zero."""
    if not task.loss.flat_tails and task.loss.log_link is None:
        return np.False_
    xp, shares = task.xp, task.shares()

    def intercept_falls() -> Array:
        """That of a class with no weight, or of an output with no counts."""
        if task.loss.log_link is None:
            return (label_means(task) == 0).any()
        return (task.total(scale_rows(shares, task.targets).sum(axis=0)) == 0).any()

    found = task.intercept and task.backend.when(
        search.near | settled | stuck, intercept_falls, np.False_
    )
    if not task.separable_penalty:
        return xp.asarray(found)
    endless = (search.fading >= _ENDLESS) | ((search.fading >= FADED) & settled)
    endless |= ((search.fading > 0) & stuck) | (goal.excess <= goal.claim)
    separated: Any = np.False_
    if task.loss.log_link is not None:
        endless &= task.total(scale_rows(shares, task.targets == 0).sum()) > 0
    elif task.offsets is None:
        # A misclassified row costs at least log 2 times its share, so a lower F proves separation.
        lightest = -task.largest(-xp.where(shares > 0, shares, 1).min())
        separated = search.value <= xp.minimum(RELATIVE_GAP * search.baseline, lightest / 2)

    def nothing_holds_it() -> Array:
        coef, regulariser = search.line.point[:-1], task.regulariser
        lower, upper = regulariser.bounds_for(coef)
        can_grow = xp.where(coef < 0, xp.isinf(lower), xp.isinf(upper)) & (coef != 0)
        can_grow &= (regulariser.l2_for(coef) == 0) & (regulariser.l1_for(coef) == 0)
        return can_grow.any() & (endless | (can_grow | (coef == 0)).all())

    return found | task.backend.when(endless | separated, nothing_holds_it, np.False_)
