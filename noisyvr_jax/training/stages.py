"""Chooses the stages of a call: its epochs, Newton's steps, or both."""

import dataclasses

from jax import Array

from noisyvr_jax import _hashing as hashing
from noisyvr_jax.epochs.plan import warn_if_idle
from noisyvr_jax.exact.kinds import why_inexact
from noisyvr_jax.training import arguments, epoch_stage, newton_stage, sampled, stopping
from noisyvr_jax.training.call import EPOCHS, Call, Stage
from noisyvr_jax.training.hosted import prepared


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
        settles = not sampled.is_quick(job.task, call.backend)
        job = dataclasses.replace(job, settles=settles)
        epochs = stopping.most_epochs(job.task) if settles else EPOCHS
        stages.append(newton_stage.on_samples)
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
