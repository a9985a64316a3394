"""What follows a run's last stage: the result of Newton's steps, of refits, or of sampled steps."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from noisyvr_jax._arrays import select, while_loop
from noisyvr_jax.epochs.transformations import first_state
from noisyvr_jax.optimizers.averaging import AverageState
from noisyvr_jax.problems import resampling
from noisyvr_jax.problems.params import Params
from noisyvr_jax.solver import sampled
from noisyvr_jax.solver.goal import Found, Verdict
from noisyvr_jax.training import stopping
from noisyvr_jax.training.job import Job
from noisyvr_jax.training.result import FitResult, FitState

_LEAST_SAMPLES = 2**15  # In a sampled step, whose sampling error is then within the tolerance.


def conclude(job: Job, found: Found, epochs_run: Any) -> FitResult:
    """The result, without its history. Under "auto", epochs can resume from its state."""
    task, plan, params, xp = job.task, job.plan, found.params, job.task.xp
    if plan is None:
        optimizer = average = None
        step, epoch = job.step + found.steps, job.epoch + found.steps
    else:
        step, epoch = job.step + epochs_run * plan.steps, job.epoch + epochs_run
        optimizer = first_state(task, plan, params, True)
        average = AverageState(step, params, task.zero_params()) if plan.average == "fit" else None
    state = FitState(
        optimizer, average, xp.zeros((), task.dtype), step, epoch, xp.asarray(job.shape)
    )
    sound = stopping.is_sound(task, params) & xp.isfinite(found.value)
    converged = sound & (found.verdict == np.int32(Verdict.CONVERGED))
    epochs_run = xp.where(epochs_run > 0, epochs_run, found.steps)
    return FitResult(params, params, state, None, epochs_run, ~sound, converged)


def draw_sample(
    job: Job, params: Params, columns: Array | None, number: Array
) -> resampling.Sample:
    return resampling.draw_sample(job.task, params, columns, job.seed, number)


def refitted(
    job: Job, result: FitResult, columns: Array | None, mean: Params, better: Array, verdict: Array
) -> FitResult:
    """The epochs' result, with the refits' `mean` if that is `better`, and with their verdict."""
    mean = job.task.clipped(resampling.with_columns(result.params, columns, mean))
    params = select(better, mean, result.params)
    diverged = job.task.xp.where(better, ~stopping.is_sound(job.task, params), result.diverged)
    converged = verdict == np.int32(Verdict.CONVERGED)
    if columns is not None:  # Refits of a few columns can refute convergence, but not show it.
        converged = result.converged & ~better
    return result._replace(
        params=params,
        last_params=select(result.diverged, params, result.last_params),
        history=job.recorded(result.history, result.epochs_run, params),
        diverged=diverged,
        converged=converged & ~diverged,
    )


def descend(
    job: Job, descent: sampled.Descent, history: Any, epochs_run: Array, stop: Array
) -> tuple[sampled.Descent, Any]:
    """Steps until `stop`, each on an eighth of the epochs' samples."""
    task = job.task
    least = task.xp.ceil(_LEAST_SAMPLES / task.count).astype(jnp.int32)
    copies = task.xp.maximum(epochs_run // 8, least)
    descent = while_loop(
        task.xp,
        lambda at: ~at.done & (at.steps + at.retries < stop),
        lambda at: sampled.advance(task, at, job.seed, copies),
        descent,
    )
    return descent, job.recorded(history, epochs_run, descent.params)
