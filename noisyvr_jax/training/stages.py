"""Chooses the stages of a call: its epochs, Newton's steps, or both."""

import dataclasses

import numpy as np

from noisyvr_jax.problems.objective import why_inexact
from noisyvr_jax.training import (
    arguments,
    diagnosis,
    epoch_stage,
    newton_stage,
    refit_stage,
    stopping,
)
from noisyvr_jax.training.call import Call, Stage
from noisyvr_jax.training.report import Outcome

EPOCHS = 20
"""How many a run has if nothing else says."""

_BEFORE_COMPILED_NEWTON = 6  # Then one step is enough on the benchmarks' sets.
_FEW_COLUMNS = 320  # With no more, a factor of the Hessian takes about a millisecond.
_MOST_RESTARTS = 2


def choose(call: Call, epochs: int | None, asks_for_epochs: bool) -> tuple[Call, list[Stage]]:
    """The call with its number of epochs, and its stages.

    Args:
        call: Its job has no epochs yet.
        epochs: `fit`'s.
        asks_for_epochs: Whether a monitor or a setting of the epochs was given.
    """
    job, plan = call.job, call.job.plan
    if plan is None:
        return call, [newton_stage.steps]
    stages: list[Stage] = [epoch_stage.epochs, *[diagnosis.check_noise] * job.task.custom_noise]
    is_narrow = job.task.width <= _FEW_COLUMNS
    if not job.converges:
        epochs = EPOCHS if epochs is None else epochs
        stages += [newton_stage.steps] * (call.newton_steps > 0)
    elif why_inexact(job.task) is not None:
        watched = job.monitor_box.open() is not None or call.observer is not None
        epochs = stopping.most_epochs(job.task, watched)
        stages += [refit_stage.refit, *[_epochs_after_refit] * _MOST_RESTARTS]
        stages += [epoch_stage.descent] * epoch_stage.descends(job)
    elif asks_for_epochs:
        epochs, stages = EPOCHS, [*stages, newton_stage.steps]
    elif newton_stage.is_compiled(call) and not (newton_stage.is_small(job.task) and is_narrow):
        epochs = _BEFORE_COMPILED_NEWTON * plan.views  # A Newton step visits every view.
        stages += [newton_stage.steps]
    else:  # On the host, Newton's method alone ends before an epoch would have compiled.
        return call, [newton_stage.steps]
    if job.converges:
        epochs = min(epochs, arguments.epochs_left(job.step, int(plan.steps)))
    arguments.check_step_count(job.step, epochs, int(plan.steps))
    return call._replace(job=dataclasses.replace(job, epochs=epochs)), stages


def _epochs_after_refit(call: Call, before: Outcome) -> Outcome:
    """Starts anew from heavy columns that a refit has moved, so that the others can follow."""
    if not before.refitted:
        return before
    job = dataclasses.replace(call.job, step=np.int32(0), epoch=np.int32(0))
    call = call._replace(job=job, init=before.result.params, resume=None)
    again = refit_stage.refit(call, epoch_stage.epochs(call, None))
    epochs = before.epochs + again.epochs
    result = again.result._replace(epochs_run=again.result.epochs_run + before.epochs)
    return again._replace(result=result, epochs=epochs)
