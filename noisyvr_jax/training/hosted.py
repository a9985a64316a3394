"""Runs a stage with as little to compile as can be: on the host, and from a trace by a callback."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from noisyvr_jax._arrays import expand, in_dtype, in_numpy
from noisyvr_jax._callback import call_back
from noisyvr_jax._checks import is_in_trace, is_traced
from noisyvr_jax.optimizers.schedules import InverseTime, Tabulated, rates_at
from noisyvr_jax.problems import hosting
from noisyvr_jax.problems.boxes import Box, box
from noisyvr_jax.solver.goal import Found
from noisyvr_jax.training import finishing
from noisyvr_jax.training.call import Call, Stage
from noisyvr_jax.training.compaction import compacted
from noisyvr_jax.training.job import Job, keep_params
from noisyvr_jax.training.report import Outcome
from noisyvr_jax.training.result import FitResult

_MOST_KEPT = 2**27  # Numbers that stand in for a user's schedule or monitor, in a callback.


def prepared(stage: Stage) -> Stage:
    """The stage on the host, if that can run its epochs or at least what surrounds them."""

    @functools.wraps(stage)
    def run(call: Call, before: Any) -> Outcome:
        job = call.job
        if is_in_trace() and job.plan.in_kernel and before is None and _fits_in_callback(job):
            return Outcome(_called_back(stage, call))
        if is_in_trace() or job.mesh is not None:
            return stage(call._replace(job=job.in_scan()), before)
        outcome = _on_host(stage, call, before)
        return outcome._replace(result=hosting.from_host(outcome.result, job.task))

    return run


def _on_host(stage: Stage, call: Call, before: Any, threads: int | None = None) -> Outcome:
    given = call.init, call.resume, before and before.result
    (job, columns), observer = compacted(call.job, given), call.observer
    init, resume, result = columns.take_params(given)
    watch = observer and (lambda params: observer(columns.put_params(params)))
    with job.assisted(given, threads) as job:
        call = call._replace(job=job, init=init, resume=resume, observer=watch)
        outcome = stage(call, before and before._replace(result=result))
    return outcome._replace(result=columns.put_params(outcome.result))


def _fits_in_callback(job: Job) -> bool:
    task, schedules = job.task, (job.rate_box, job.plan.method.beta_box)
    history = job.history_length * task.width * math.prod(task.output_shape)
    return max(history, any(map(_is_users, schedules)) * job.epochs * job.plan.steps) <= _MOST_KEPT


def _called_back(stage: Stage, call: Call) -> FitResult:
    """A grid's runs share the cores, and a forward derivative takes the scan."""
    job, monitor = _without_users_code(call.job), call.job.monitor_box.open()
    leaves, structure = jax.tree.flatten((job, call.init, call.resume))
    concrete = [None if is_traced(x) else x for x in leaves]
    known = in_numpy(concrete)

    def call_with(traced: list[Any], others: list[Any]) -> Call:
        values = iter(traced)
        filled = [next(values) if x is None else x for x in others]
        job, init, resume = jax.tree.unflatten(structure, filled)
        return call._replace(job=job, init=init, resume=resume, progress=False)

    def on_host(traced: list[Any], threads: int | None = None) -> FitResult:
        with jax.core.eval_context():
            outcome = _on_host(stage, call_with(traced, known), None, threads)
        return in_dtype(outcome.result, job.task.dtype)

    def in_scan(traced: list[Any]) -> FitResult:
        own = call_with(traced, concrete)
        return stage(own._replace(job=own.job.in_scan()), None).result

    @jax.custom_jvp
    def result_of(traced: list[Any]) -> FitResult:
        return call_back(on_host, _outline(job), traced, share_cores=True)

    result_of.defjvp(lambda primals, tangents: jax.jvp(in_scan, primals, tangents))
    traced = [x for x in leaves if is_traced(x)]
    result = result_of(traced) if traced else hosting.from_host(on_host([]), job.task)
    if monitor is None:
        return result
    is_filled = jnp.arange(job.history_length) < result.epochs_run

    def with_blanks(values: Any, blank: Any) -> Any:
        return jnp.where(expand(is_filled, blank.ndim), values, blank).astype(blank.dtype)

    values = jax.lax.map(lambda params: jax.tree.map(jnp.asarray, monitor(params)), result.history)
    return result._replace(history=jax.tree.map(with_blanks, values, call.job.blank_history()))


def _outline(job: Job) -> FitResult:
    def blank(job: Job, found: Found) -> FitResult:
        return finishing.conclude(job, found, np.int32(0))._replace(history=job.blank_history())

    return jax.eval_shape(blank, job, Found.outline(job.task))


def _is_users(schedule: Box) -> bool:
    return callable(schedule.open()) and not isinstance(schedule.open(), InverseTime)


def _without_users_code(job: Job) -> Job:
    """A callback may run no JAX. So it gets a schedule's values, and keeps what a monitor needs."""

    def tabulated(schedule: Box) -> Box:
        if not _is_users(schedule):
            return schedule
        counts = job.step + jnp.arange(max(job.epochs * job.plan.steps, 1), dtype=jnp.int32)
        return box(Tabulated(job.step, rates_at(schedule.open(), counts, job.task.dtype)))

    method = dataclasses.replace(job.plan.method, beta_box=tabulated(job.plan.method.beta_box))
    return dataclasses.replace(
        job,
        plan=dataclasses.replace(job.plan, method=method),
        rate_box=tabulated(job.rate_box),
        monitor_box=box(job.monitor_box.open() and keep_params),
    )
