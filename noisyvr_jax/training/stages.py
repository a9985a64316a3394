"""Chooses the stages of a call: its epochs, Newton's steps, or both."""

import dataclasses

import numpy as np
from jax import Array

from noisyvr_jax import _hashing as hashing
from noisyvr_jax.epochs.plan import warn_if_idle
from noisyvr_jax.exact.kinds import why_inexact
from noisyvr_jax.problems import resampling
from noisyvr_jax.training import arguments, epoch_stage, newton_stage, sampled_stages, stopping
from noisyvr_jax.training.call import Call, Stage
from noisyvr_jax.training.hosted import prepared
from noisyvr_jax.training.report import Outcome

EPOCHS = 20
"""How many a run has if nothing else says."""

_MOST_RESTARTS = 2


def choose(
    call: Call, key: Array, epochs: int | None, asks_for_epochs: bool
) -> tuple[Call, list[Stage]]:
    """The call with its number of epochs, and its stages.

    Args:
        call: Its job has no epochs yet.
        key: `fit`'s.
        epochs: `fit`'s.
        asks_for_epochs: Whether a monitor or a setting of the epochs was given.
    """
    job, plan = call.job, call.job.plan
    if plan is None:
        return call, [newton_stage.steps]
    stages: list[Stage] = [_epochs]
    if not job.converges:
        epochs = EPOCHS if epochs is None else epochs
        stages += [newton_stage.steps] * (call.newton_steps > 0)
    elif why_inexact(job.task) is not None:
        watched = job.monitor_box.open() is not None or call.observer is not None
        epochs = stopping.most_epochs(job.task, watched)
        stages = [_sampled]
    elif asks_for_epochs:
        epochs, stages = EPOCHS, [*stages, newton_stage.steps]
    else:
        return call, [newton_stage.steps]
    if job.converges:
        epochs = min(epochs, arguments.epochs_left(job.step, plan.steps))
    arguments.check_step_count(job.step, epochs, plan.steps)
    warn_if_idle(job.task, plan, job.mesh.size if job.mesh else 1)
    return call._replace(
        job=dataclasses.replace(job, seed=hashing.seed_from(key), epochs=epochs)
    ), stages


_epochs = prepared(epoch_stage.epochs)


@prepared
def _sampled(call: Call, before: None) -> Outcome:
    """Epochs until a sampled objective has settled, and then Newton's check of their answer."""
    outcome = sampled_stages.refit(call, epoch_stage.epochs(call))
    for _ in range(_MOST_RESTARTS):
        if outcome.refitted:
            outcome = _restarted(call, outcome)
    if resampling.is_narrow(call.job.task):
        return outcome
    return sampled_stages.descent(call, outcome)[0]


def _restarted(call: Call, before: Outcome) -> Outcome:
    """Starts anew from heavy columns that a refit has moved, so that the others can follow."""
    job = dataclasses.replace(call.job, step=np.int32(0), epoch=np.int32(0))
    call = call._replace(job=job, init=before.result.params, resume=None)
    again = sampled_stages.refit(call, epoch_stage.epochs(call))
    result = again.result._replace(epochs_run=again.result.epochs_run + before.epochs)
    return again._replace(result=result, epochs=before.epochs + again.epochs)
