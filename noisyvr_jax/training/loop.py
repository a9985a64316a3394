"""The compiled parts of a run of epochs: `start` it, `advance` it, and `finish` it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from noisyvr_jax._grids import largest, update_if
from noisyvr_jax.engines import rates
from noisyvr_jax.engines.averages import Average
from noisyvr_jax.engines.base import Snapshot, Tuning
from noisyvr_jax.methods.chain import evaluation_params
from noisyvr_jax.optimizers.averaging import AverageState, averaged_params
from noisyvr_jax.problems import certificate
from noisyvr_jax.problems.casting import was_erased
from noisyvr_jax.problems.constant import best_constant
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
    task, plan = job.task, job.plan
    deck, scales = plan.engine.tune(task, plan)
    shared = plan.default_steps and (scales is None or plan.method.keeps_vectors)
    weighting = rates.weighting(task, plan, job.rate_box.open())
    tuning = Tuning(deck, weighting, smoothness(task, worst_case=False) if shared else None)

    limit, one = stopping.divergence_limit(task, init), jnp.ones((), task.dtype)
    damping, value = one, jnp.inf * one
    if resume is None:
        first = best_constant(task) if job.converges else task.zero_params()
        params = first if init is None else init
        primed = not plan.default_steps and plan.method.starts_primed
        blank = Average(task.zero_params(), task.zero_params(), 0 * one)
        state = plan.engine.init(task, plan, params, primed)
        snapshot = Snapshot(params, state, blank if plan.average == "fit" else None)
    else:
        snapshot, damping = resumed_from(resume), jnp.maximum(-resume.state.weight, 1)
        if snapshot.average is not None:  # A damping was stored in the place of the weights' sum.
            total = jnp.where(
                damping > 1, weighting.total(job.step, task.dtype), snapshot.average.weight
            )
            snapshot = snapshot._replace(average=snapshot.average._replace(weight=total))
        value = stopping.clean_objective(task, resume.params)
        # The first call may have begun far away.
        limit = jnp.where(resume.diverged, limit, jnp.maximum(limit, value))
    packed = plan.engine.pack(task, plan, scales, snapshot, job.step)
    unknown = jnp.inf * one
    window = stopping.Window(snapshot.params, unknown, unknown, unknown) if job.is_sampled else None
    history, zero = job.blank_history(), jnp.int32(0)
    return tuning, Run(packed, history, zero, zero > 0, limit, damping, value, window)


def advance(job: Job, tuning: Tuning, run: Run, first: Array, stop: Array) -> Run:
    """Runs this call's epochs from `first` up to `stop`, or until it has converged."""
    task, plan = job.task, job.plan

    def one_epoch(carry: tuple[Array, Run]) -> tuple[Array, Run]:
        k, old = carry
        step, epoch = job.step + k * plan.steps, job.epoch + k
        damped = tuning._replace(damping=old.damping)
        packed = plan.engine.epoch(
            task, plan, damped, old.packed, job.seed, job.rate_box.open(), step, epoch
        )
        run = _checked(job, old._replace(packed=packed, epochs_run=k + 1))
        if run.history is not None:
            run = run._replace(history=job.recorded(run.history, k, answer(job, run)))
        stops_early = job.is_sampled or (job.tol is not None and not job.converges)
        return k + 1, update_if(~old.converged, run, old) if stops_early else run

    def unfinished(carry: tuple[Array, Run]) -> Array:
        return (carry[0] < stop) & largest(~carry[1].converged)

    return lax.while_loop(unfinished, one_epoch, (jnp.asarray(first, jnp.int32), run))[1]


def finish(job: Job, run: Run) -> FitResult:
    task, snapshot = job.task, _snapshot(job, run)
    params, average = _answer_in(job, snapshot), snapshot.average
    weight = jnp.zeros((), task.dtype) if average is None else average.weight
    step = job.step + run.epochs_run * job.plan.steps
    state = FitState(
        optimizer=snapshot.optimizer,
        average=average and AverageState(step, params, average.residual),
        weight=jnp.where(run.damping > 1, -run.damping, weight),
        step=step,
        epoch=job.epoch + run.epochs_run,
        shape=jnp.asarray(job.shape),
    )
    sound = stopping.is_sound(task, snapshot.params)
    sound &= stopping.clean_objective(task, params) <= run.limit
    converged = run.converged & sound
    if job.converges and task.custom_noise:  # Its draws are rounded as the rows are.
        converged &= ~stopping.lacks_digits(task, params)
    elif job.tol is not None:  # The certificate is of the rows as they were cast.
        converged &= ~was_erased(task)
    return FitResult(params, snapshot.params, state, run.history, run.epochs_run, ~sound, converged)


def answer(job: Job, run: Run) -> Any:
    """The average, once it has begun, and otherwise the last iterate."""
    return _answer_in(job, _snapshot(job, run))


def _answer_in(job: Job, snapshot: Snapshot) -> Any:
    if job.plan.average == "chain":
        return averaged_params(snapshot.optimizer)
    if snapshot.average is None:
        return evaluation_params(snapshot.optimizer, snapshot.params)
    return optax.tree.where(snapshot.average.weight > 0, snapshot.average.mean, snapshot.params)


def resumed_from(result: FitResult) -> Snapshot:
    state, weight = result.state, jnp.maximum(result.state.weight, 0)
    average = state.average and Average(state.average.average, state.average.residual, weight)
    return Snapshot(result.last_params, state.optimizer, average)


def _snapshot(job: Job, run: Run) -> Snapshot:
    step = job.step + run.epochs_run * job.plan.steps
    return job.plan.engine.unpack(job.task, job.plan, run.packed, step)


def _checked(job: Job, run: Run) -> Run:
    """Makes the checks that are due after an epoch."""
    task, plan, done = job.task, job.plan, run.epochs_run

    def when(due: Array, check: Any, *names: str) -> Run:
        """Sets the fields `names` by `check`. A grid skips it too, unless a run is due."""
        old = tuple(getattr(run, name) for name in names)
        new = lax.cond(largest(due), lambda: optax.tree.where(due, check(), old), lambda: old)
        return run._replace(**dict(zip(names, new, strict=True)))

    def settled() -> tuple[Array, stopping.Window]:
        assert run.window is not None
        stops, window = stopping.after_window(task, run.window, answer(job, run), done, job.epoch)
        return stops & (done >= job.history_length), window  # A history has no blanks.

    if job.is_sampled:
        return when(stopping.ends_window(done), settled, "converged", "window")
    if job.converges:
        return run
    if stopping.can_stall(task, plan):
        epoch, within = jnp.divmod(job.epoch + done, plan.views)  # It goes by whole passes.
        epoch -= 1
        run = when(
            stopping.watches_for_stall(epoch) & (within == 0) & jnp.logical_not(task.noise_acts()),
            lambda: stopping.damping_after(task, answer(job, run), epoch, run.value, run.damping),
            "value",
            "damping",
        )
    if job.tol is None:
        return run
    due = (done % stopping.certificate_interval(task, plan) == 0) | (done == job.epochs)
    exact = task.separated()
    return when(
        due, lambda: (certificate.gap_bound(exact, answer(job, run)) <= job.tol,), "converged"
    )
