"""Makes the result of Newton's steps."""

from typing import Any

import numpy as np

from noisyvr_jax._arrays import select
from noisyvr_jax.epochs.transformations import first_state
from noisyvr_jax.optimizers.averaging import AverageState
from noisyvr_jax.problems.params import Params
from noisyvr_jax.solver.goal import Found, Verdict
from noisyvr_jax.training import stopping
from noisyvr_jax.training.job import Job
from noisyvr_jax.training.result import FitResult, FitState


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


def sampled_fields(job: Job, found: Found, last_params: Params, diverged: Any) -> dict[str, Any]:
    """What a sampled objective's answer changes in the epochs' result. Their state stays."""
    sound = stopping.is_sound(job.task, found.params) & job.task.xp.isfinite(found.value)
    return {
        "params": found.params,
        "last_params": select(diverged, found.params, last_params),
        "diverged": ~sound,
        "converged": sound & (found.verdict == np.int32(Verdict.CONVERGED)),
    }
