"""The stage of epochs."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from noisyvr_jax._arrays import in_numpy, while_loop
from noisyvr_jax._checks import all_finite, is_in_trace, is_traced
from noisyvr_jax._grids import largest
from noisyvr_jax._progress import progress_bar
from noisyvr_jax.epochs.inputs import Tuning
from noisyvr_jax.epochs.plan import Rule
from noisyvr_jax.solver.goal import Verdict
from noisyvr_jax.training import checks, programs, stopping
from noisyvr_jax.training.call import EPOCHS, Call, in_strides
from noisyvr_jax.training.job import Job
from noisyvr_jax.training.loop import Run
from noisyvr_jax.training.report import Outcome
from noisyvr_jax.training.result import FitResult

# A noise that has spoilt a run once is then found at it again 98 times in 100.
_SEARCHED_RUNS = 4
_QUICK_WORK = 2**24  # Entries times outputs: about a quarter of a second.
_LEAST_LENGTH = 8  # A row costs as much as so many entries, however short it is.
_RETRY_DAMPING, _MOST_RETRIES = 4.0, 12
_LEAST_SEARCHED_SAMPLES = 2**16  # Twice those of a window.


def epochs(call: Call, before: None = None) -> Outcome:
    """Runs the job's epochs. If default steps diverge, it runs them again with shorter ones."""
    job = call.job
    tuning = programs.tune(job)
    if is_in_trace():
        return Outcome(_traced(call, tuning))
    for retries in range(_MOST_RETRIES + 1):
        caution = np.asarray(_RETRY_DAMPING**retries, job.task.dtype)
        run = _driven(call, tuning, programs.start(job, tuning, call.init, call.resume, caution))
        outcome = _outcome(job, programs.finish(job, run), run)
        if is_traced(outcome.result):
            break
        if job.task.custom_noise:
            _check_noise(job, outcome)
        if not (job.plan.default_steps and outcome.result.diverged and math.isfinite(run.limit)):
            break
    return outcome


def _traced(call: Call, tuning: Tuning) -> FitResult:
    job = dataclasses.replace(call.job, checks=checks.checks_of(call.job))
    first = programs.start(job, tuning, call.init, call.resume)

    @jax.jit
    def attempt(damping: Any) -> FitResult:
        run = first._replace(damping=first.damping * damping)
        return programs.finish(job, programs.advance(job, tuning, run, 0, job.epochs))

    one = np.ones((), job.task.dtype)
    if not job.plan.default_steps:
        return attempt(one)

    def is_due(carry: tuple[Any, Any, FitResult]) -> Any:
        tries, _, result = carry
        has_failed = largest(result.diverged & jnp.isfinite(first.limit))
        return (tries == 0) | has_failed & (tries <= _MOST_RETRIES)

    def retry(carry: tuple[Any, Any, FitResult]) -> tuple[Any, Any, FitResult]:
        result = attempt(carry[1])  # A grid's other runs keep their damping, and so their result.
        return carry[0] + 1, carry[1] * jnp.where(result.diverged, _RETRY_DAMPING, 1), result

    blank = jax.tree.map(jnp.zeros_like, attempt.eval_shape(one))
    return while_loop(jnp, is_due, retry, (np.int32(0), one, blank))[2]


def _driven(call: Call, tuning: Tuning, run: Run) -> Run:
    """Returns to Python for each check that falls due, for the bar, and for Ctrl-C."""
    job, observer = call.job, call.observer
    known = dataclasses.replace(job, **in_numpy({"step": job.step, "epoch": job.epoch}))
    due = checks.checks_of(known)

    def advance(run: Run, done: int, stop: int) -> tuple[Run, Any]:
        nonlocal job
        while done < stop and not run.converged:
            until = checks.next_due(known, due, done, stop)
            # A first look further ahead spares a usual run a second compilation.
            ahead = until if done else max(until, min(job.epochs, EPOCHS))
            job = _with_room(job, tuning, done, ahead)
            run, done = programs.advance(job, tuning, run, done, until), until
            for check in due:
                if check.is_due(known, np.int32(done)):
                    run = programs.Program(check.make, Run, donate=2)(job, tuning, run)
        stopped = observer and observer(jax.device_get(programs.answer(job, run)))
        if run.window is not None and not bar.disable:
            bar.total = stopping.expected_epochs(stop, run.window, job.epochs)
            if bar.total is not None:
                bar.set_postfix_str(f"gap {run.window.gap:.1e}, goal {run.window.goal:.1e}", False)
        return run, stopped or run.converged

    total = None if job.settles else job.epochs
    with progress_bar(total, show=call.progress, unit="epoch", leave=False) as bar:
        stride = None if observer else _quick_epochs(job)
        return in_strides(advance, run, job.epochs, bar, stride)


def _with_room(job: Job, tuning: Tuning, first: int, stop: int) -> Job:
    """The job with a `capacity` for these epochs' batches, if padding their rows would be dear.

    It starts at what nearly every key needs, as each new capacity compiles.
    """
    plan, task = job.plan, job.in_jax().task
    if plan.in_kernel or not task.sparse_steps:
        return job
    count, longest = plan.batch_size * task.sides, task.rows.longest
    capacity = plan.capacity or int(1.25 * count * task.rows.mean_length) + longest
    if capacity >= count * longest:
        return job
    needed = int(programs.most_entries(job, tuning, np.int32(first), np.int32(stop)))
    while capacity < needed:
        capacity += capacity // 4 + 1
    return dataclasses.replace(job, plan=dataclasses.replace(plan, capacity=capacity))


def _quick_epochs(job: Job) -> int:
    """How many epochs are sure to take a moment. A user's noise may be a network."""
    task = job.in_jax().task
    is_sparse = task.sparse_steps and (job.plan.in_kernel or job.plan.rule is Rule.TOUCHED)
    length = task.rows.mean_length if is_sparse else task.width
    work = task.num_samples * max(int(length), _LEAST_LENGTH) * math.prod(task.output_shape)
    return 1 if task.custom_noise else max(_QUICK_WORK // work, 1)


def _outcome(job: Job, result: FitResult, run: Run) -> Outcome:
    if is_traced(result):
        return Outcome(result)
    outcome = Outcome(result, epochs=int(result.epochs_run))
    if job.converges or job.tol is None:
        return outcome._replace(gap=run.window and float(run.window.gap))
    if run.converged and not (result.converged or result.diverged):
        return outcome._replace(verdict=Verdict.IMPRECISE)
    verdict = Verdict.CONVERGED if result.converged else Verdict.UNFINISHED
    return outcome._replace(verdict=verdict)


def _check_noise(job: Job, outcome: Outcome) -> None:
    """Raises if a run is not finite, and a user's noise is seen to give NaN or infinity."""
    finite = all_finite(jax.device_get(outcome.result.params))
    if finite and not np.isnan(outcome.gap or 0):
        return
    copies = max(
        _SEARCHED_RUNS * (outcome.epochs + 1), _LEAST_SEARCHED_SAMPLES // job.task.num_samples
    )
    if (row := int(programs.spoilt_row(job, copies))) >= 0:
        where = f" for row {row}" if job.mesh is None else ""
        raise ValueError(f"The noise gave NaN or infinity{where}, so the run has no answer.")
    if finite and not outcome.result.diverged:
        raise ValueError(
            "The sampled objective is NaN: the noise or the loss gave NaN or infinity."
        )
