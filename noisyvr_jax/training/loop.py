"""The compiled parts of a run: `start` it, `advance` it by epochs, and `finish` it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from noisyvr_jax.optimizers.averaging import AverageState, averaged_params
from noisyvr_jax.problems import certificate, objective
from noisyvr_jax.problems.boxes import Box
from noisyvr_jax.problems.noises import EntryNoise
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training import chained, defaults, direct, folding, packing
from noisyvr_jax.training.averages import Average, Snapshot
from noisyvr_jax.training.defaults import Tuning
from noisyvr_jax.training.kernels import largest, update_if
from noisyvr_jax.training.plan import Plan
from noisyvr_jax.training.result import FitResult, FitState


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Job:
    """One call of `fit`. `step` and `epoch` are the counts that it starts from."""

    task: Task
    plan: Plan
    seed: Array
    tol: Any
    epochs: Any
    step: Any
    epoch: Any
    monitor_box: Box
    history_length: int = dataclasses.field(metadata={"static": True})

    @property
    def monitor(self) -> Any:
        return self.monitor_box.open()


class Run(NamedTuple):
    """What changes from epoch to epoch. `inner` is `Packed` or a `Snapshot`."""

    inner: Any
    history: Any
    epochs_run: Array
    converged: Array
    baseline: Array


def start(job: Job, init: Params | None, resume: FitResult | None) -> tuple[Tuning, Run]:
    task, plan = job.task, job.plan
    tuning, scales = defaults.tune(task, plan, packing.skips_zeros(task, plan))
    if resume is not None:
        snapshot = resumed_from(resume)
    else:
        params = task.zero_params() if init is None else init
        if plan.direct:
            state = packing.first_state(task, plan, params)
        else:
            state = chained.first_state(task, plan, tuning, params)
        blank = Average(task.zero_params(), task.zero_params(), jnp.zeros((), task.dtype))
        snapshot = Snapshot(params, state, blank if plan.average == "fit" else None)
    inner = packing.pack(task, plan, scales, snapshot, job.step) if plan.direct else snapshot

    history = None
    if job.monitor is not None:
        like = jax.eval_shape(lambda: jax.tree.map(jnp.asarray, job.monitor(task.zero_params())))
        history = jax.tree.map(
            lambda x: jnp.full(
                (job.history_length, *x.shape), jnp.nan, jnp.result_type(x.dtype, 1.0)
            ),
            like,
        )
    baseline = _baseline(task, init)
    if resume is not None:  # The first call may have begun far away.
        reached = _clean_objective(task, resume.params)
        baseline = jnp.where(resume.diverged, baseline, jnp.maximum(baseline, reached))
    return tuning, Run(inner, history, jnp.int32(0), jnp.asarray(False), baseline)


def advance(job: Job, tuning: Tuning, run: Run, first: Array, stop: Array) -> Run:
    """Runs this call's epochs from `first` up to `stop`, or until `tol` is certified."""
    task, plan = job.task, job.plan
    run_epoch: Any = direct.epoch if plan.direct else chained.epoch

    def one_epoch(carry: tuple[Array, Run]) -> tuple[Array, Run]:
        k, old = carry
        inner = run_epoch(
            task, plan, tuning, old.inner, job.seed, job.step + k * plan.steps, job.epoch + k
        )
        run = old._replace(inner=inner, epochs_run=k + 1)

        def answer() -> Params:
            return _answer(plan, _snapshot(job, run))

        if job.monitor is not None:
            values = job.monitor(answer())
            run = run._replace(
                history=jax.tree.map(
                    lambda h, x: h.at[k].set(jnp.asarray(x, h.dtype)), run.history, values
                )
            )
        if job.tol is None:
            return k + 1, run
        due = ((k + 1) % _check_interval(task, plan) == 0) | (k + 1 == job.epochs)
        converged = lax.cond(
            due,
            lambda: certificate.gap_bound(task, answer()) <= job.tol,
            lambda: jnp.asarray(False),
        )
        return k + 1, update_if(~old.converged, run._replace(converged=converged), old)

    def unfinished(carry: tuple[Array, Run]) -> Array:
        return (carry[0] < stop) & largest(~carry[1].converged)

    return lax.while_loop(unfinished, one_epoch, (jnp.asarray(first, jnp.int32), run))[1]


def finish(job: Job, run: Run) -> FitResult:
    task, snapshot = job.task, _snapshot(job, run)
    params, average = _answer(job.plan, snapshot), snapshot.average
    step = job.step + run.epochs_run * job.plan.steps
    state = FitState(
        optimizer=snapshot.optimizer,
        average=average and AverageState(step, params, average.residual),
        weight=jnp.zeros((), task.dtype) if average is None else average.weight,
        step=step,
        epoch=job.epoch + run.epochs_run,
        shape=jnp.asarray([task.num_samples, task.width], jnp.int32),
    )
    finite = jnp.all(jnp.asarray([jnp.isfinite(x).all() for x in jax.tree.leaves(snapshot.params)]))
    sound = finite & _in_range(task) & (_clean_objective(task, params) <= run.baseline)
    return FitResult(
        params, snapshot.params, state, run.history, run.epochs_run, ~sound, run.converged & sound
    )


def resumed_from(result: FitResult) -> Snapshot:
    state = result.state
    average = state.average and Average(state.average.average, state.average.residual, state.weight)
    return Snapshot(result.last_params, state.optimizer, average)


def _check_interval(task: Task, plan: Plan) -> int:
    """Epochs between certificates, so that they take about a third of the run or less."""
    passes = 2 if task.intercept else 1
    if not objective.needs_quadrature(task):
        return passes * 2
    fast_epochs = plan.batch_size > 1 and not task.sparse_steps
    return passes * (40 if fast_epochs else 16)


def _snapshot(job: Job, run: Run) -> Snapshot:
    if not job.plan.direct:
        return run.inner
    return folding.unpack(job.task, job.plan, run.inner, job.step + run.epochs_run * job.plan.steps)


def _answer(plan: Plan, snapshot: Snapshot) -> Any:
    """The average, once it has begun, and otherwise the last iterate."""
    if plan.average == "chain":
        return averaged_params(snapshot.optimizer)
    if snapshot.average is None:
        return snapshot.params
    return optax.tree.where(snapshot.average.weight > 0, snapshot.average.mean, snapshot.params)


def _clean_objective(task: Task, params: Params, z: Array | None = None) -> Array:
    """The objective without noise or penalty: one cheap pass, and a sign of divergence."""
    z = objective.scores(task, params) if z is None else z
    smooth = jnp.asarray(task.l2, task.dtype) / 2 * jnp.sum(params.coef**2)
    return objective.mean_loss(task, z, jnp.zeros(2, jnp.uint32)) + smooth


def _baseline(task: Task, init: Params | None) -> Array:
    """A run has diverged if it ends above this: ten times the worst place it may have begun."""
    zeros = task.zero_params()
    values = [
        _clean_objective(
            task, zeros, jnp.zeros((task.rows.shape[0], *task.output_shape), task.dtype)
        )
    ]
    if task.penalty is not None and not isinstance(task.penalty, L1):
        values.append(
            _clean_objective(task, zeros._replace(coef=task.penalty.prox(zeros.coef, 1.0)))
        )
    if init is not None:
        values.append(_clean_objective(task, init))
    worst = jnp.max(jnp.asarray(values))
    # A user's loss may be zero or negative at the start, which gives no scale.
    return worst + 9 * jnp.abs(worst) + (task.loss.name == "custom") + jnp.finfo(task.dtype).tiny


def _in_range(task: Task) -> Any:
    """Whether the settings are valid, which cannot be checked up front when they are traced."""
    valid = task.l2 >= 0
    for setting in (task.noise, task.penalty):
        if isinstance(setting, EntryNoise | L1):
            valid &= setting.in_range()
    return valid
