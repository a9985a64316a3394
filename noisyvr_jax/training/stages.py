"""Drives a run from Python, which it returns to now and then for the bar and for Ctrl-C."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from noisyvr_jax._checks import is_traced
from noisyvr_jax._progress import progress_bar
from noisyvr_jax.engines.newton.sampled import Descent
from noisyvr_jax.engines.newton.search import Verdict
from noisyvr_jax.problems.objective import why_inexact
from noisyvr_jax.problems.params import Params
from noisyvr_jax.training import programs
from noisyvr_jax.training.finishing import MOST_STEPS
from noisyvr_jax.training.job import Job
from noisyvr_jax.training.report import Outcome
from noisyvr_jax.training.result import FitResult

Observer = Callable[[Params], Any]
"""Gets the answer after each epoch or Newton step, and ends the run by returning True."""

_SECONDS_A_CALL = 0.25  # Often enough for a bar, and too seldom to cost anything.


def run(
    job: Job,
    init: Params | None,
    resume: FitResult | None,
    newton_steps: int | None,
    progress: bool | None,
    observer: Observer | None,
) -> Outcome:
    """Runs the job's epochs. Unless they converge, up to `newton_steps` steps follow."""
    with warnings.catch_warnings():
        # `vmap` may widen the run's arrays, whose memory then cannot be used again.
        warnings.filterwarnings("ignore", module=r"jax\._src\.interpreters", category=UserWarning)
        _precompile(job, init, resume, newton_steps)
        params = init if resume is None else resume.params
        ran: Any = None, np.int32(0)
        if _has_epochs(job, newton_steps):
            run = _epochs(job, init, resume, progress, observer)
            if job.converges and newton_steps:
                params = programs.answer(job, run)
                ran = run.history, run.epochs_run
            else:
                result = programs.finish(job, run)
                outcome = _outcome_of_epochs(job, result, run)
                if _descends(job):
                    return _descent(job, outcome, progress)
                if not newton_steps or (not is_traced(result) and result.converged):
                    return outcome
                params, ran = result.params, (result.history, result.epochs_run)
            del run
        assert newton_steps is not None
        finished = _newton(job, params, ran, newton_steps, progress, observer)
    if job.converges or not job.plan.method.stochastic or not is_traced(finished.result):
        return finished
    # A run that its epochs certified ends as it would without the trace.
    chosen = jax.tree.map(
        lambda a, b: jax.numpy.where(result.converged, a, b), result, finished.result
    )
    return finished._replace(result=chosen)


def outline(job: Job) -> FitResult:
    """The shapes of the job's result."""

    def blank(job: Job) -> FitResult:
        if job.plan.method.stochastic:
            return programs.finish(job, programs.start(job, None, None)[1])
        return programs.conclude(job, programs.begin(job, None), None, 0)

    return jax.eval_shape(blank, job)


def _has_epochs(job: Job, newton_steps: int | None) -> bool:
    return job.plan.method.stochastic and (job.epochs > 0 or not newton_steps)


def _descends(job: Job) -> bool:
    """A user's noise may be dear, and its Hessian would call it for every product."""
    return job.converges and why_inexact(job.task) is not None and not job.task.custom_noise


def _precompile(job: Job, init: Any, resume: Any, newton_steps: int | None) -> None:
    """Newton's steps take the longest to compile, so they go first."""
    has_epochs = _has_epochs(job, newton_steps)
    is_sure_of_newton = not has_epochs or (job.converges and newton_steps)
    with programs.rehearsal(job) as rehearse:
        if is_sure_of_newton:
            params = init if resume is None else resume.params
            search = rehearse(programs.begin, _params_outline(job) if has_epochs else params)
            history = jax.eval_shape(job.blank_history) if has_epochs else None
            search, history = rehearse(programs.take_steps, search, history, 1)
        if has_epochs:
            tuning, run = rehearse(programs.start, init, resume)
            if job.epochs > 0:
                rehearse(programs.advance, tuning, run, 0, 1)
            result = rehearse(programs.answer if is_sure_of_newton else programs.finish, run)
            if _descends(job):
                rehearse(programs.descend, *first_descent(job, result), result.epochs_run, 1)
        if is_sure_of_newton:
            rehearse(programs.conclude, search, history, np.int32(0))


def _params_outline(job: Job) -> Params:
    task = job.task
    shapes = (task.width, *task.output_shape), task.output_shape if task.intercept else None
    return Params(*(x if x is None else jax.ShapeDtypeStruct(x, task.dtype) for x in shapes))


def _epochs(job: Job, init: Any, resume: Any, progress: Any, observer: Observer | None) -> Any:
    tuning, run = programs.start(job, init, resume)

    def advance(run: Any, first: int, stop: int) -> tuple[Any, Any]:
        run = programs.advance(job, tuning, run, first, stop)
        stopped = observer and observer(jax.device_get(programs.answer(job, run)))
        return run, stopped or run.converged

    known_length = not job.converges or why_inexact(job.task) is None
    with progress_bar(
        job.epochs if known_length else None, show=progress, unit="epoch", leave=False
    ) as bar:
        return _in_strides(advance, run, job.epochs, bar, observer is not None)


def _newton(
    job: Job, params: Any, ran: Any, steps: int, progress: Any, observer: Observer | None
) -> Outcome:
    def advance(carry: Any, first: int, stop: int) -> tuple[Any, Any]:
        search, history = programs.take_steps(job, *carry, stop)
        if observer is not None:
            observer(jax.device_get(programs.conclude(job, search, history, ran[1]).params))
        return (search, history), search.done

    with progress_bar(None, show=progress, unit=" Newton steps", leave=False) as bar:
        carry = programs.begin(job, params), ran[0]
        if steps == 0:  # Only gives the history its shape.
            carry = programs.take_steps(job, *carry, -1)
        search, history = _in_strides(advance, carry, steps, bar, observer is not None)
    result = programs.conclude(job, search, history, ran[1])
    if is_traced(result):
        return Outcome(result)
    verdict, gap, steps = jax.device_get((search.verdict, search.gap, search.steps))
    gap = float(gap) if np.isfinite(gap) else None
    return Outcome(result, Verdict(int(verdict)), gap, max(int(steps) - 1, 0))


def _descent(job: Job, outcome: Outcome, progress: Any) -> Outcome:
    """Checks the epochs' answer by sampled Newton steps. The state stays that of the epochs."""
    result = outcome.result

    def advance(carry: Any, first: int, stop: int) -> tuple[Any, Any]:
        carry = programs.descend(job, *carry, result.epochs_run, stop)
        return carry, carry[0].done

    with progress_bar(None, show=progress, unit=" Newton steps", leave=False) as bar:
        descent, history = _in_strides(advance, first_descent(job, result), MOST_STEPS, bar, False)
    result = result._replace(params=descent.params, history=history, converged=descent.converged)
    if is_traced(result):
        return Outcome(result)
    verdict = Verdict.IMPRECISE if descent.imprecise else Verdict.UNFINISHED
    gap = float(descent.gap) if descent.steps else outcome.gap
    return Outcome(result, Verdict.CONVERGED if result.converged else verdict, gap)


def first_descent(job: Job, result: FitResult) -> tuple[Descent, Any]:
    count, zero = np.int32(0), np.zeros((), job.task.dtype)
    flags = result.converged, np.False_, result.diverged
    return Descent(result.params, *flags, count, count, zero, zero), result.history


def _in_strides(advance: Any, state: Any, total: int, bar: Any, one_by_one: bool) -> Any:
    """Calls `advance(state, first, stop) -> (state, done)` up to `total`; once, if it is traced."""
    first, stride = 0, total if is_traced(state) else 1
    while first < total:
        began, stop = time.perf_counter(), min(first + stride, total)
        state, done = advance(state, first, stop)
        if is_traced(state):  # The optimizer or the monitor may close over a traced value.
            return advance(state, stop, total)[0] if stop < total else state
        if done:
            break
        bar.update(stop - first)
        # Processes must make the same calls, so they cannot go by their own clocks.
        quick = time.perf_counter() - began < _SECONDS_A_CALL and jax.process_count() == 1
        first, stride = stop, stride * (4 if quick and not one_by_one else 1)
    return state


def _outcome_of_epochs(job: Job, result: FitResult, run: Any) -> Outcome:
    if is_traced(result) or not (job.converges or job.tol is not None):
        return Outcome(result)
    if run.converged and not (result.converged or result.diverged):
        return Outcome(result, Verdict.IMPRECISE)
    verdict = Verdict.CONVERGED if result.converged else Verdict.UNFINISHED
    return Outcome(result, verdict, abs(float(run.value)) if job.converges else None)
