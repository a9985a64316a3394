"""The parts of a run of epochs: `start` it, `advance` it, and `finish` it.

With the kernel they all run on the host. With the scan, `advance` is compiled.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from noisyvr_jax._arrays import expand, in_dtype, select
from noisyvr_jax._checks import is_traced
from noisyvr_jax._grids import largest
from noisyvr_jax.epochs import scan, schedule, transformations
from noisyvr_jax.epochs.averages import Average
from noisyvr_jax.epochs.chains import evaluation_params
from noisyvr_jax.epochs.inputs import Snapshot, Tuning
from noisyvr_jax.epochs.native import KernelRun
from noisyvr_jax.epochs.plan import Rule
from noisyvr_jax.optimizers.averaging import AverageState, averaged_params
from noisyvr_jax.problems.casting import was_erased
from noisyvr_jax.problems.constant import best_constant, first_guess
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training import stopping
from noisyvr_jax.training.job import Job
from noisyvr_jax.training.result import FitResult, FitState

_ENDLESS_STEP = 1e30  # A proximal step this long ends at the penalty's minimum.
_ROUNDING = 256  # In last digits. On the same rows a mean stays, so a run resumes bit for bit.


class Run(NamedTuple):
    """What changes from epoch to epoch.

    Attributes:
        state: A `Snapshot`, or a `KernelRun`.
        limit: The clean objective above which the run has diverged.
        damping: What default rates are divided by.
        value: The clean objective when it was last watched.
        window: The last one, for a sampled objective.
    """

    state: Any
    history: Any
    epochs_run: Array
    converged: Array
    limit: Array
    damping: Array
    value: Array
    window: stopping.Window | None


def tune(job: Job) -> Tuning:
    return schedule.tune(job.task, job.plan, job.rate_box.open())


def start(
    job: Job, tuning: Tuning, init: Params | None, resume: FitResult | None, caution: Any = 1
) -> Run:
    """Default rates are divided by the `caution`, beyond what `resume` has divided them by."""
    task, plan, xp = job.task, job.plan, job.task.xp
    one = xp.ones((), task.dtype)
    limit, damping, value = stopping.divergence_limit(task, init), one, xp.inf * one
    if resume is None:
        params = _with_empty_columns_solved(job, tuning, _first_params(job, init))
        primed = not plan.default_steps and plan.method.name == "ssaga"
        blank = Average(task.zero_params(), task.zero_params(), 0 * one)
        state = transformations.first_state(task, plan, params, primed)
        snapshot = Snapshot(params, state, blank if plan.average == "fit" else None)
    else:
        snapshot, damping = _resumed(job, tuning, resume), xp.maximum(-resume.state.weight, 1)
        value = stopping.clean_objective(task, resume.params)
        # The first call may have begun far away.
        limit = xp.where(resume.diverged, limit, xp.maximum(limit, value))
    unknown, damping = xp.inf * one, damping * caution
    window = stopping.Window(snapshot.params, unknown, unknown, unknown) if job.settles else None
    numbers: Any = in_dtype((np.int32(0), np.False_, limit, damping, value, window), task.dtype)
    return Run(working_form(job, tuning, snapshot), job.blank_history(), *numbers)


def working_form(job: Job, tuning: Tuning, snapshot: Snapshot) -> Any:
    """A run's `state`."""
    if job.plan.in_kernel:
        return KernelRun(job.task, job.plan, tuning, snapshot, job.seed)
    return snapshot


def _first_params(job: Job, init: Params | None) -> Params:
    """The default steps under a log link suit the curvature near the best constant."""
    task = job.task
    if init is not None:
        return task.clipped(init)
    if not (job.converges or (job.plan.default_steps and task.loss.log_link is not None)):
        return task.clipped(task.zero_params())
    constant = best_constant(task)
    return in_dtype(first_guess(task, constant) if task.separable_penalty else constant, task.dtype)


def _with_empty_columns_solved(job: Job, tuning: Tuning, params: Params) -> Params:
    """No step touches a column without entries, so it goes to the regulariser's minimum at once."""
    if job.plan.rule not in (Rule.TOUCHED, Rule.LAZY):
        return params
    xp, regulariser = job.task.xp, job.task.regulariser
    best = xp.where(regulariser.l2_for(params.coef) > 0, 0, params.coef)
    if not job.task.is_smooth:
        best = regulariser.prox(best, xp.minimum(1 / regulariser.convexity, _ENDLESS_STEP))
    return params._replace(coef=xp.where(expand(tuning.rarity > 0, best.ndim), params.coef, best))


def _resumed(job: Job, tuning: Tuning, result: FitResult) -> Snapshot:
    task, plan, state = job.task, job.plan, result.state
    # A damping is stored in the place of the weights' sum, which then follows from the step.
    weight = task.xp.where(
        state.weight < 0, tuning.weighting.total(job.step, task.dtype), state.weight
    )
    average = state.average and Average(state.average.average, state.average.residual, weight)
    params = _with_empty_columns_solved(job, tuning, task.clipped(result.last_params))
    slack = _ROUNDING * float(np.finfo(task.dtype).eps)
    optimizer = transformations.with_means_rebuilt(task, plan, state.optimizer, slack)
    if not plan.stores_chain and plan.method.name in ("ssag", "smiso"):
        optimizer = optimizer._replace(count=job.step)
    if not plan.stores_chain and plan.method.name == "smiso" and task.sparse_steps:
        params = params._replace(coef=params.coef + _poison_unless_own_rows(task, optimizer))
    return Snapshot(params, optimizer, average)


def _poison_unless_own_rows(task: Task, state: Any) -> Any:
    """Zero, if S-MISO's table lies on these sparse rows' entries. If not, it raises or is NaN."""
    xp, columns = task.xp, task.rows.columns[: len(state.z)]  # type: ignore[union-attr]
    marks = xp.cos(xp.arange(task.width, dtype=task.dtype))
    z = state.z[: len(columns)].reshape(len(columns), -1)[:, 0] * marks[columns] / task.count
    mean = state.z_mean.coef.reshape(task.width, -1)[:, 0]
    differs = abs(task.total(z.sum()) - (mean * marks).sum()) > 1e-3 * xp.sqrt((mean * mean).sum())
    if not is_traced(differs) and differs:
        raise ValueError(
            "Cannot resume: S-MISO's table belongs to rows with other entries. Use the same rows, "
            "or S-SAGA."
        )
    return xp.where(differs, np.nan, 0).astype(task.dtype)


def one_epoch(job: Job, tuning: Tuning, run: Run, k: Array) -> Run:
    """Runs this call's `k`th epoch."""
    task, plan, state = job.task, job.plan, run.state
    table = state.table if plan.in_kernel else getattr(state.optimizer, "a", None)
    first = job.step + k * plan.steps
    epoch = schedule.epoch_at(task, plan, tuning, job.rate_box.open(), first, table, run.damping)
    if plan.in_kernel:
        state.run_epoch(epoch)
    else:
        state = scan.run_epoch(task, plan, tuning, state, job.seed, epoch)
    run = run._replace(state=state, epochs_run=k + 1)
    if run.history is None:
        return run
    return run._replace(history=job.recorded(run.history, k + 1, answer(job, run)))


def advance(job: Job, tuning: Tuning, run: Run, first: Array, stop: Array) -> Run:
    """Runs this call's epochs from `first` up to `stop`, or until one of `job.checks` ends them."""
    if job.plan.in_kernel:
        for k in range(first, stop):
            run = one_epoch(job, tuning, run, np.int32(k))  # type: ignore[arg-type]
        return run

    def checked_epoch(carry: tuple[Array, Run]) -> tuple[Array, Run]:
        k, old = carry
        run = one_epoch(job, tuning, old, k)
        for check in job.checks:
            run = _when(check.is_due(job, k + 1), functools.partial(check.make, job, tuning), run)
        stops_early = any(check.can_stop for check in job.checks)
        # In a grid, the loop goes on for the sake of the other runs.
        return k + 1, select(old.converged, old, run) if stops_early else run

    def unfinished(carry: tuple[Array, Run]) -> Array:
        return (carry[0] < stop) & largest(~carry[1].converged)

    return lax.while_loop(unfinished, checked_epoch, (jnp.asarray(first, jnp.int32), run))[1]


def _when(due: Array, change: Callable[[Run], Run], run: Run) -> Run:
    """A grid skips the change too, unless a run is due."""
    return lax.cond(largest(jnp.asarray(due)), lambda: select(due, change(run), run), lambda: run)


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
    if job.tol is not None:  # The certificate is of the rows as they were cast.
        converged &= ~was_erased(task)
    return FitResult(
        params, task.clipped(last_params), state, run.history, run.epochs_run, ~sound, converged
    )


def answer(job: Job, run: Run) -> Any:
    """The average, once it has begun, and otherwise the last iterate."""
    if job.plan.in_kernel:
        return job.task.clipped(run.state.answer())
    return _answer_in(job, run.state)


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
    return run.state.snapshot() if job.plan.in_kernel else run.state
