"""Newton's method: a start, and then steps with a line search until the verdict is in.

See "Newton's method" in `docs/derivations.md`.
"""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np

from noisyvr_jax.problems.params import Params, unstack
from noisyvr_jax.problems.penalties import Regulariser
from noisyvr_jax.solver.convergence import Termination
from noisyvr_jax.solver.criteria import Criteria, Solution
from noisyvr_jax.solver.line_search import Iterate, Line, Proposal, search_line
from noisyvr_jax.solver.model import without_shift
from noisyvr_jax.solver.passes import Passes
from noisyvr_jax.solver.steps import StepFinder
from noisyvr_jax.solver.vectors import dot, stack

Watch = Callable[[int, Params], object]
"""Gets the number of each step, and the parameters after it. True ends the run."""

# An easier problem that only gives a starting point is solved to this relative gap. At 0.05, a
# third of the real sets then took one more exact pass.
_ROUGH_GAP = 0.01
_SOFT_MARGIN = 0.05  # With `l2` over this times ‖x‖²/n, a hinge on text takes under 20 steps.
# A row with a huge entry can hold most of the curvature and lose it with every step, so that the
# steps look converged while F could still fall far. A step this many times as long shows that.
_PROBE_LENGTH = 8


def minimise(
    passes: Passes,
    criteria: Criteria,
    start: Params | None,
    watch: Watch | None = None,
    regulariser: Regulariser | None = None,
) -> Solution:
    """Steps from `start`, or from the best constant model if that is better or there is none."""
    regulariser = regulariser or passes.regulariser
    if start is None and criteria.warm_starts:
        start = _easier_optimum(passes, criteria)
    termination = Termination(passes, regulariser, criteria)
    finder = StepFinder(passes, regulariser, start and stack(*start))

    def visit(point: np.ndarray) -> Iterate:
        if regulariser.bounds is not None:
            point = stack(regulariser.clipped(point[:-1]), point[-1])
        at, coef = passes.evaluate(point, termination.digits, criteria.rough), point[:-1]
        ridge_gradient = regulariser.ridge_gradient(coef)
        at.gradient[:-1] += ridge_gradient
        return Iterate(point, at.value + dot(coef, ridge_gradient) / 2, at.gradient, at)

    def try_point(point: np.ndarray) -> Iterate:
        finder.observe(here, trial := visit(point))
        return trial

    may_move = bool(criteria.most_steps > 0)
    here, length = _first_iterate(passes, regulariser, visit, start, may_move), 1.0
    previous: Iterate | None = None
    for steps in itertools.count():
        termination.arrive(here, previous, length)
        if length < 0.5 and termination.gain > termination.tols.accepted:
            finder.after_short_step(length)
        previous = None  # Its arrays may be large.
        is_stopped = watch and steps > 0 and watch(steps, unstack(here.point, passes.intercept))
        wants_step = termination.wants_step and not is_stopped
        proposal = finder.propose(here, termination.tols) if wants_step else None
        is_over = termination.judge(here, proposal, is_last=steps >= int(criteria.most_steps))
        if watch is not None and steps == 0 and is_over and may_move:
            watch(steps, unstack(here.point, passes.intercept))
        if is_over or proposal is None:
            break
        previous = here
        here, length = search_line(try_point, here, _line(passes, termination, here, proposal))

    point = termination.answer(here)
    if criteria.rough and proposal is not None:  # A start needs no check of its last step.
        point = point + min(_line(passes, termination, here, proposal).first, 1) * proposal.step
    params, gained = unstack(point, passes.intercept), passes.baseline.value - termination.value
    numbers = termination.value, gained, termination.fall, termination.gap
    return Solution._make([params, *numbers, steps, termination.verdict.value])


def _first_iterate(
    passes: Passes,
    regulariser: Regulariser,
    visit: Callable[[np.ndarray], Iterate],
    start: Params | None,
    may_move: bool,
) -> Iterate:
    guess = np.array(passes.baseline.guess)
    if start is None or not np.isfinite(point := stack(*start)).all():
        return visit(guess)
    if not passes.fits_intercept:  # AUC ignores it, so it keeps its start.
        guess[-1] = point[-1]
    here = visit(without_shift(passes, regulariser, point))
    value = here.smooth + regulariser.penalty_value(here.point[:-1])
    # Under a constraint that excludes zero, the guess has no known value, so any other is taken.
    is_better = value <= (np.finfo(float).max if guess[:-1].any() else passes.baseline.value)
    if not may_move or (is_better and np.isfinite(here.gradient).all()):
        return here
    return visit(guess)


def _easier_optimum(passes: Passes, criteria: Criteria) -> Params | None:
    """A warm start that spares expensive steps, if there is one."""
    loose = Criteria(criteria.dtype, share=_ROUGH_GAP)
    if passes.has_entry_quadrature and not criteria.polish:  # Normal scores need no quadrature.
        return minimise(passes, dataclasses.replace(loose, rough=True), None).params
    is_wide = passes.baseline.guess.size > passes.num_rows and not criteria.polish
    has_ridge_alone = passes.regulariser.is_smooth and passes.regulariser.l2.max() > 0
    if passes.loss.shift_invariant and is_wide and has_ridge_alone:
        return _along_path(passes, loose)
    if passes.loss.labels != "binary" or passes.loss.flat_tails:
        return None
    # Under a hinge only rows inside the margin have curvature, so far from the optimum a step finds
    # few of those that will end there. A larger `l2` keeps more rows inside.
    regulariser, start, l2 = passes.regulariser, None, np.max(passes.regulariser.l2)
    softer = min(_SOFT_MARGIN * passes.mean_square_norm() / passes.num_rows, 1e6 * l2)
    while softer > 3 * l2:
        stage = regulariser._replace(l2=regulariser.l2 / l2 * softer)
        start = minimise(passes, loose, start, None, stage).params
        softer /= 10
    return start


def _along_path(passes: Passes, criteria: Criteria) -> Params | None:
    """Continuation: `l2` falls to the problem's by quarters, and each start is extrapolated.

    Softmax on wide rows is nearly separable, so steps from far away keep overshooting. On text this
    is up to twice as fast. On tables it is slower, and with tenths it gains nothing.
    """
    regulariser = passes.regulariser
    ratio = _SOFT_MARGIN * passes.mean_square_norm() / passes.num_rows / regulariser.l2.max()
    start = last = None
    for k in range(int(np.log(np.clip(ratio, 1, 1e6)) / np.log(4)), 0, -1):
        stage = regulariser._replace(l2=regulariser.l2 * 4**k)
        last, before = stack(*minimise(passes, criteria, start, None, stage).params), last
        start = unstack(last if before is None else 2 * last - before, passes.intercept)
    return start


def _line(passes: Passes, termination: Termination, here: Iterate, proposal: Proposal) -> Line:
    tols, near = termination.tols, termination.is_near
    eps, value = passes.eps, abs(termination.value)
    slope, error = proposal.move(0).slope(here.gradient), 0.0
    if passes.needs_quadrature:
        error = np.exp(-termination.digits) + 16 * passes.quadrature_eps(termination.digits)
    # A step that promises far more than there is to gain is too long.
    first = min(4 * tols.excess / -slope, 1) if slope < 0 else float(near)
    return Line(
        move=proposal.move,
        first=min(_PROBE_LENGTH, proposal.longest) if near and termination.is_fading else first,
        longest=1 if near else proposal.longest,
        error=error + 256 * eps * (value + np.sqrt(termination.size * tols.excess)),
        slack=min(error + 16 * eps * value, tols.accepted / 4) if near else -np.inf,
    )
