"""The stages that check the epochs' answer to a sampled objective: refits, and Newton steps."""

from typing import Any

import jax
import numpy as np
from jax import lax

from noisyvr_jax._checks import is_traced
from noisyvr_jax._progress import progress_bar
from noisyvr_jax.problems import resampling
from noisyvr_jax.problems.params import Params
from noisyvr_jax.solver.goal import MOST_STEPS, Verdict
from noisyvr_jax.solver.sampled import Descent
from noisyvr_jax.training import programs, refits
from noisyvr_jax.training.call import Call, in_strides
from noisyvr_jax.training.job import Job
from noisyvr_jax.training.refits import Refits
from noisyvr_jax.training.report import Outcome
from noisyvr_jax.training.result import FitResult


def refit(call: Call, before: Outcome) -> Outcome:
    """Refits all columns, or the heavy ones of wide rows. The state stays that of the epochs."""
    job, task, result = call.job, call.job.task, before.result
    narrow = resampling.is_narrow(task)
    if before.verdict == Verdict.IMPRECISE or not (narrow or task.separable_penalty):
        return before
    columns, idle = (None, np.False_) if narrow else _heavy_columns(job)
    width = task.width if columns is None else len(columns)
    coef = np.zeros((width, *task.output_shape), task.dtype)
    found = refits.begin(Params(coef, coef[0] if task.intercept else None), result.converged, idle)

    def advance(old: Refits) -> Refits:
        return refits.advance(
            programs.draw_sample(job, result.params, columns, old.count), old, call.backend
        )

    if is_traced(result):
        found = lax.while_loop(lambda at: ~at.done, advance, found)
        return Outcome(_refitted(job, result, columns, found))
    with progress_bar(refits.MOST_REFITS, show=call.progress, unit="refit", leave=False) as bar:
        while not found.done:
            found = advance(found)
            bar.update()
    return _outcome(call, before, columns, jax.device_get(found))


def descent(call: Call, before: Outcome, most_steps: int = MOST_STEPS) -> tuple[Outcome, Descent]:
    """Sampled Newton steps, for rows too wide to refit. The state stays that of the epochs."""
    job, result = call.job, before.result

    def advance(carry: Any, first: int, stop: int) -> tuple[Any, Any]:
        carry = programs.descend(job, *carry, result.epochs_run, stop)
        return carry, carry[0].done

    count, zero = np.int32(0), np.zeros((), job.task.dtype)
    flags = result.converged, np.False_, result.diverged
    first = Descent(result.params, *flags, count, count, zero, zero), result.history
    with progress_bar(None, show=call.progress, unit=" Newton steps", leave=False) as bar:
        found, history = in_strides(advance, first, most_steps, bar, 1)
    result = result._replace(params=found.params, history=history, converged=found.converged)
    if is_traced(result):
        return Outcome(result), found
    verdict = Verdict.IMPRECISE if found.imprecise else Verdict.UNFINISHED
    gap = max(float(found.gap), before.gap or 0)
    verdict = Verdict.CONVERGED if result.converged else verdict
    return Outcome(result, verdict, gap, before.epochs), found


def _heavy_columns(job: Job) -> tuple[Any, Any]:
    """The columns to refit, and whether there are none. Blank places cost as much as the others."""
    columns = programs.heavy_columns(job)
    if is_traced(columns):
        return columns, columns[0] == job.task.width
    count = np.count_nonzero((columns := np.asarray(columns)) < job.task.width)
    return columns[: 1 << int(count).bit_length()], np.bool_(count == 0)


def _refitted(job: Job, result: FitResult, columns: Any, found: Refits) -> FitResult:
    return programs.refitted(job, result, columns, found.mean, found.better, found.verdict)


def _outcome(call: Call, before: Outcome, columns: Any, found: Refits) -> Outcome:
    if columns is not None and not found.better:
        return before
    result, verdict = before.result, Verdict(int(found.verdict))
    if found.better or result.converged != (verdict == Verdict.CONVERGED):
        result = _refitted(call.job, result, columns, found)
    if columns is not None:  # The other columns have yet to follow.
        return before._replace(result=result, verdict=Verdict.UNFINISHED, gap=None, refitted=True)
    gap = float(found.gap) if found.better and found.gap > 0 else before.gap
    return before._replace(result=result, verdict=verdict, gap=gap)
