"""The stages of a run that are compiled for padded shapes: its epochs, and a sampled descent."""

from typing import Any

import jax
import numpy as np

from noisyvr_jax._checks import is_traced
from noisyvr_jax._progress import progress_bar
from noisyvr_jax.problems import resampling
from noisyvr_jax.solver.sampled import Descent
from noisyvr_jax.solver.state import MOST_STEPS, Verdict
from noisyvr_jax.training import arguments, programs, stopping
from noisyvr_jax.training.call import Call, in_strides, with_padding
from noisyvr_jax.training.job import Job
from noisyvr_jax.training.report import Outcome
from noisyvr_jax.training.result import FitResult


def descends(job: Job) -> bool:
    """Whether a sampled Newton step checks the columns that a refit has no room for."""
    return job.is_sampled and not resampling.is_narrow(job.task)


@with_padding
def epochs(call: Call, before: None) -> Outcome:
    """Runs the job's epochs."""
    job, observer = call.job, call.observer
    if call.resume is not None:
        blank = jax.eval_shape(
            lambda job: programs.finish(job, programs.start(job, None, None)[1]), job
        )
        arguments.check_same_state(call.resume, blank)
    _precompile(call)
    tuning, run = programs.start(job, call.init, call.resume)

    def advance(run: Any, first: int, stop: int) -> tuple[Any, Any]:
        run = programs.advance(job, tuning, run, first, stop)
        stopped = observer and observer(jax.device_get(programs.answer(job, run)))
        if job.is_sampled and not (bar.disable or is_traced(run)):
            bar.total = stopping.expected_epochs(stop, run.window, job.epochs)
            if bar.total is not None:
                bar.set_postfix_str(f"gap {run.window.gap:.1e}, goal {run.window.goal:.1e}", False)
        return run, stopped or run.converged

    total = None if job.is_sampled else job.epochs
    with progress_bar(total, show=call.progress, unit="epoch", leave=False) as bar:
        run = in_strides(advance, run, job.epochs, bar, observer is not None)
    return _outcome(job, programs.finish(job, run), run)


@with_padding
def descent(call: Call, before: Outcome) -> Outcome:
    """Checks the epochs' answer by sampled Newton steps. The state stays that of the epochs."""
    job, result = call.job, before.result

    def advance(carry: Any, first: int, stop: int) -> tuple[Any, Any]:
        carry = programs.descend(job, *carry, result.epochs_run, stop)
        return carry, carry[0].done

    with progress_bar(None, show=call.progress, unit=" Newton steps", leave=False) as bar:
        found, history = in_strides(advance, first_descent(job, result), MOST_STEPS, bar, False)
    result = result._replace(params=found.params, history=history, converged=found.converged)
    if is_traced(result):
        return Outcome(result)
    verdict = Verdict.IMPRECISE if found.imprecise else Verdict.UNFINISHED
    gap = max(float(found.gap), before.gap or 0)
    return Outcome(result, Verdict.CONVERGED if result.converged else verdict, gap, before.epochs)


def first_descent(job: Job, result: FitResult) -> tuple[Descent, Any]:
    count, zero = np.int32(0), np.zeros((), job.task.dtype)
    flags = result.converged, np.False_, result.diverged
    return Descent(result.params, *flags, count, count, zero, zero), result.history


def _precompile(call: Call) -> None:
    job = call.job
    with programs.rehearsal(job) as rehearse:
        tuning, run = rehearse(programs.start, call.init, call.resume)
        if job.epochs > 0:
            rehearse(programs.advance, tuning, run, 0, 1)
        result = rehearse(programs.finish, run)
        if job.is_sampled and resampling.is_narrow(job.task):
            rehearse(programs.draw_sample, result.params, None, np.int32(0))
        elif job.is_sampled:
            rehearse(programs.heavy_columns)
        if descends(job):
            rehearse(programs.descend, *first_descent(job, result), result.epochs_run, 1)


def _outcome(job: Job, result: FitResult, run: Any) -> Outcome:
    if is_traced(result):
        return Outcome(result)
    outcome = Outcome(result, epochs=int(result.epochs_run))
    if not (job.converges or job.tol is not None):
        return outcome
    if run.converged and not (result.converged or result.diverged):
        return outcome._replace(verdict=Verdict.IMPRECISE)
    verdict = Verdict.CONVERGED if result.converged else Verdict.UNFINISHED
    return outcome._replace(verdict=verdict, gap=run.window and float(run.window.gap))
