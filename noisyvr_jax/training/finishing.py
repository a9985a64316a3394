"""The compiled parts of Newton's steps: `begin` them, `take_steps`, and `conclude`.

A sampled objective has only `descend`.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax.engines.newton import sampled
from noisyvr_jax.engines.newton import search as newton
from noisyvr_jax.engines.newton.preconditioning import has_few_columns
from noisyvr_jax.engines.newton.search import Search, Verdict
from noisyvr_jax.optimizers.averaging import AverageState
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training import stopping
from noisyvr_jax.training.job import Job
from noisyvr_jax.training.result import FitResult, FitState

MOST_STEPS = 200  # Raw tables take 10 to 40.
_SMALL_ENTRIES = 2**17  # An epoch on so few takes under a millisecond, and compiling it a second.
_LEAST_SAMPLES = 2**15  # In a sampled step. Chance then gains no more than the tolerance.


def is_small(task: Task) -> bool:
    """Whether Newton's method alone is the fastest way, and more digits are nearly free."""
    return task.num_samples * task.rows.mean_length <= _SMALL_ENTRIES and has_few_columns(task)


def begin(job: Job, params: Params | None) -> Search:
    return newton.begin(job.task, params)


def take_steps(job: Job, search: Search, history: Any, stop: Array) -> tuple[Search, Any]:
    """Goes on until `stop` steps have been taken. The first `advance` only looks around."""
    task, own_history = job.task, not job.plan.method.stochastic

    def step(carry: tuple[Search, Any]) -> tuple[Search, Any]:
        search, history = carry
        search = newton.advance(task, search, job.seed, job.tol, job.polishes)
        if own_history:
            params = newton.answer(task, search, job.tol)
            history = job.recorded(history, jnp.maximum(search.steps - 2, 0), params)
        return search, history

    if own_history and history is None:
        history = job.blank_history()
    return lax.while_loop(lambda c: ~c[0].done & (c[0].steps <= stop), step, (search, history))


def conclude(job: Job, search: Search, history: Any, epochs_run: Array) -> FitResult:
    """The result. Its state is the method's own, so epochs can resume from it."""
    task, plan = job.task, job.plan
    params, steps = newton.answer(task, search, job.tol), jnp.maximum(search.steps - 1, 0)
    step, epoch = job.step + epochs_run * plan.steps, job.epoch + epochs_run
    if plan.method.stochastic:
        history = job.recorded(history, jnp.maximum(epochs_run - 1, 0), params)
        optimizer = plan.engine.init(task, plan, params, True)
    else:
        optimizer, step, epoch = None, step + steps, epoch + steps
    average = AverageState(step, params, task.zero_params()) if plan.average == "fit" else None
    weight = jnp.zeros((), task.dtype)
    state = FitState(optimizer, average, weight, step, epoch, jnp.asarray(job.shape))

    sound = stopping.is_sound(task, params) & jnp.isfinite(search.value)
    converged = sound & (search.verdict == Verdict.CONVERGED)
    epochs_run = jnp.where(epochs_run > 0, epochs_run, steps)
    return FitResult(params, params, state, history, epochs_run, ~sound, converged)


def descend(
    job: Job, descent: sampled.Descent, history: Any, epochs_run: Array, stop: Array
) -> tuple[sampled.Descent, Any]:
    """Steps until `stop`, each on an eighth of the epochs' samples."""
    least = jnp.ceil(_LEAST_SAMPLES / job.task.count).astype(jnp.int32)
    copies = jnp.maximum(epochs_run // 8, least)
    descent = lax.while_loop(
        lambda at: ~at.done & (at.steps + at.retries < stop),
        lambda at: sampled.advance(job.task, at, job.seed, copies),
        descent,
    )
    return descent, job.recorded(history, jnp.maximum(epochs_run - 1, 0), descent.params)
