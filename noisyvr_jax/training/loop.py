"""The parts of a run of epochs: `start` it, `advance` it, and `finish` it.

Only `advance` must be compiled. The others also run on the host.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from noisyvr_jax._arrays import in_dtype, select
from noisyvr_jax._grids import largest, update_if
from noisyvr_jax.engines import rates
from noisyvr_jax.engines.averages import Average
from noisyvr_jax.engines.base import Epoch, Snapshot, Tuning
from noisyvr_jax.methods.chain import evaluation_params
from noisyvr_jax.optimizers.averaging import AverageState, averaged_params
from noisyvr_jax.problems.casting import was_erased
from noisyvr_jax.problems.constant import best_constant, first_guess
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.smoothness import smoothness
from noisyvr_jax.training import stopping
from noisyvr_jax.training.job import Job
from noisyvr_jax.training.result import FitResult, FitState


class Run(NamedTuple):
    """What changes from epoch to epoch.

    Attributes:
        packed: The engine's working form.
        limit: The clean objective above which the run has diverged.
        damping: As in `Tuning`.
        value: The clean objective when it was last watched.
        window: The last one, for a sampled objective.
    """

    packed: Any
    history: Any
    epochs_run: Array
    converged: Array
    limit: Array
    damping: Array
    value: Array
    window: stopping.Window | None


def start(job: Job, init: Params | None, resume: FitResult | None) -> tuple[Tuning, Run]:
    task, plan, xp = job.task, job.plan, job.task.xp
    tuning, one = _tuning(job), xp.ones((), task.dtype)
    limit, damping, value = stopping.divergence_limit(task, init), one, xp.inf * one
    if resume is None:
        init = _first_params(job) if init is None else task.clipped(init)
        primed = not plan.default_steps and plan.method.starts_primed
        blank = Average(task.zero_params(), task.zero_params(), 0 * one)
        state = plan.engine.init(task, plan, tuning.scales, init, primed)
        snapshot = Snapshot(init, state, blank if plan.average == "fit" else None)
    else:
        snapshot, damping = _resumed(job, tuning, resume), xp.maximum(-resume.state.weight, 1)
        value = stopping.clean_objective(task, resume.params)
        # The first call may have begun far away.
        limit = xp.where(resume.diverged, limit, xp.maximum(limit, value))
    packed, unknown = plan.engine.pack(task, plan, tuning.scales, snapshot, job.step), xp.inf * one
    window = stopping.Window(snapshot.params, unknown, unknown, unknown) if job.is_sampled else None
    numbers: Any = in_dtype((np.int32(0), np.False_, limit, damping, value, window), task.dtype)
    return tuning, Run(packed, job.blank_history(), *numbers)


def _first_params(job: Job) -> Params:
    """The default steps under a log link suit the curvature near the best constant."""
    task = job.task
    if not (job.converges or (job.plan.default_steps and task.loss.log_link is not None)):
        return task.clipped(task.zero_params())
    constant = best_constant(task)
    return in_dtype(first_guess(task, constant) if task.separable_penalty else constant, task.dtype)


def _tuning(job: Job) -> Tuning:
    task, plan = job.task, job.plan
    tuning = plan.engine.tune(task, plan)
    tuning = tuning._replace(weighting=rates.weighting(task, plan, job.rate_box.open()))
    if plan.default_steps and (tuning.scales is None or plan.method.keeps_vectors):
        tuning = tuning._replace(smoothness=smoothness(task, worst_case=False))
    return in_dtype(tuning, task.dtype)


def _resumed(job: Job, tuning: Tuning, result: FitResult) -> Snapshot:
    state, xp = result.state, job.task.xp
    # A damping is stored in the place of the weights' sum, which then follows from the step.
    weight = xp.where(
        state.weight < 0, tuning.weighting.total(job.step, job.task.dtype), state.weight
    )
    average = state.average and Average(state.average.average, state.average.residual, weight)
    return Snapshot(job.task.clipped(result.last_params), state.optimizer, average)


def advance(job: Job, tuning: Tuning, run: Run, first: Array, stop: Array) -> Run:
    """Runs this call's epochs from `first` up to `stop`, or until one of `job.checks` ends them."""
    task, plan = job.task, job.plan

    def one_epoch(carry: tuple[Array, Run]) -> tuple[Array, Run]:
        k, old = carry
        epoch = Epoch(job.seed, job.rate_box.open(), job.step + k * plan.steps, job.epoch + k)
        damped = tuning._replace(damping=old.damping)
        packed = plan.engine.epoch(task, plan, damped, old.packed, epoch)
        run = old._replace(packed=packed, epochs_run=k + 1)
        if run.history is not None:
            run = run._replace(history=job.recorded(run.history, k + 1, answer(job, run)))
        for check in job.checks:
            run = _when(check.is_due(job, k + 1), functools.partial(check.make, job, tuning), run)
        stops_early = any(check.can_stop for check in job.checks)
        return k + 1, update_if(~old.converged, run, old) if stops_early else run

    def unfinished(carry: tuple[Array, Run]) -> Array:
        return (carry[0] < stop) & largest(~carry[1].converged)

    return lax.while_loop(unfinished, one_epoch, (jnp.asarray(first, jnp.int32), run))[1]


def _when(due: Array, change: Callable[[Run], Run], run: Run) -> Run:
    """A grid skips the change too, unless a run is due. A `cond` would copy the columns."""

    def once(carry: tuple[Array, Run]) -> tuple[Array, Run]:
        return jnp.asarray(False), select(due, change(carry[1]), carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (largest(jnp.asarray(due)), run))[1]


def finish(job: Job, run: Run) -> FitResult:
    task, xp, snapshot = job.task, job.task.xp, snapshot_of(job, run)
    params, average, step = _answer_in(job, snapshot), snapshot.average, steps_taken(job, run)
    weight = xp.zeros((), task.dtype) if average is None else average.weight
    state = FitState(
        optimizer=snapshot.optimizer,
        average=average and AverageState(step, params, average.residual),
        weight=xp.where(run.damping > 1, -run.damping, weight),
        step=step,
        epoch=job.epoch + run.epochs_run,
        shape=xp.asarray(job.shape),
    )
    last_params = task.agreed(snapshot.params)
    sound = stopping.is_sound(task, last_params)
    sound &= stopping.clean_objective(task, params) <= run.limit
    converged = run.converged & sound
    if job.converges and task.custom_noise:  # Its draws are rounded as the rows are.
        converged &= ~stopping.is_imprecise(task, params)
    elif job.tol is not None:  # The certificate is of the rows as they were cast.
        converged &= ~was_erased(task)
    return FitResult(
        params, task.clipped(last_params), state, run.history, run.epochs_run, ~sound, converged
    )


def answer(job: Job, run: Run) -> Any:
    """The average, once it has begun, and otherwise the last iterate."""
    return _answer_in(job, snapshot_of(job, run))


def _answer_in(job: Job, snapshot: Snapshot) -> Any:
    if job.plan.average == "chain":
        params = averaged_params(snapshot.optimizer)
    elif snapshot.average is None:
        params = evaluation_params(snapshot.optimizer, snapshot.params)
    else:
        params = select(snapshot.average.weight > 0, snapshot.average.mean, snapshot.params)
    # Rounding may have left it just beyond a bound.
    return job.task.clipped(job.task.agreed(params))


def steps_taken(job: Job, run: Run) -> Array:
    return job.step + run.epochs_run * job.plan.steps


def snapshot_of(job: Job, run: Run) -> Snapshot:
    return job.plan.engine.unpack(job.task, job.plan, run.packed, steps_taken(job, run))
