"""The stages of Newton's steps: on an exact objective, and on samples of any other."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import in_dtype
from noisyvr_jax._checks import is_traced
from noisyvr_jax._progress import progress_bar
from noisyvr_jax.exact.kinds import is_counted
from noisyvr_jax.problems import hosting
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver.goal import SAMPLED_GAP, Found, Target, Verdict
from noisyvr_jax.training import optimum, programs, sampled
from noisyvr_jax.training.call import EPOCHS, Call
from noisyvr_jax.training.job import Job
from noisyvr_jax.training.report import Outcome

_SMALL_ENTRIES = 2**17  # A pass over so few takes under a millisecond.
_TYPICAL_NODES = 32  # Of a quadrature, each of which costs as much as a pass.


def is_small(task: Task) -> bool:
    """Whether more digits are nearly free."""
    nodes = _TYPICAL_NODES if is_counted(task) else 1
    return task.num_samples * task.rows.mean_length * nodes <= _SMALL_ENTRIES


def steps(call: Call, before: Outcome | None) -> Outcome:
    """Newton's steps from the answer of any epochs, unless those have converged."""
    job, ran = call.job, before and before.result
    if ran is not None and not is_traced(ran) and ran.converged:
        return before  # type: ignore[return-value]
    start = call.init if (earlier := ran or call.resume) is None else earlier.params
    small, epochs_run = is_small(job.task), np.int32(0) if ran is None else ran.epochs_run
    target = Target(job.task.dtype, job.tol, call.newton_steps, polish=small, warms=job.converges)
    history = job.blank_history() if job.plan is None else None  # Only "newton" counts its steps.

    if not (call.traced or is_traced(ran) or hosting.working_dtype(job.task) is None):
        found, history = _directly(call, target, start, history)
    elif history is None and optimum.calls_back(job.task, call.backend):
        found = optimum.called_back(job.task, target, start)
    else:
        found, history = programs.minimise(job, target, start, history)
    # The state of an optax chain needs JAX.
    needs_jax = job.plan is not None and job.plan.stores_chain
    finish = programs.conclude if needs_jax else functools.partial(_finished, programs.conclude)
    result = finish(job, found, epochs_run)
    if ran is not None and ran.history is not None:
        history = programs.record(job, ran.history, epochs_run, result.params)
    result = result._replace(history=history)

    if not is_traced(found):
        gap = float(found.gap) if np.isfinite(found.gap) else None
        epochs = before.epochs if before else 0
        return Outcome(result, Verdict(int(found.verdict)), gap, epochs, int(found.steps))
    if ran is not None and not job.converges:  # Certified epochs stand, as in a direct call.
        result = jax.tree.map(lambda a, b: jnp.where(ran.converged, a, b), ran, result)
    return Outcome(result)


def on_samples(call: Call, before: Outcome) -> Outcome:
    """Newton's steps on samples, from the answer of the epochs."""
    job, ran = call.job, before.result
    epochs = ran.state.epoch if is_traced(ran) else np.asarray(ran.state.epoch)
    # A resumed run gets other samples, and larger ones.
    sampling = sampled.Sampling(hashing.stream(job.seed, epochs), epochs / np.float32(EPOCHS))

    def show(found: Found) -> None:
        bar.set_postfix_str(f"gap {found.gap:.1e}, goal {SAMPLED_GAP * found.gained:.1e}", False)
        bar.update()

    with progress_bar(None, show=call.progress, unit=" samples", leave=False) as bar:
        found = sampled.minimise(job.task, ran.params, sampling, call.backend, job.mesh, show)
    fields = _finished(programs.sampled_fields, job, found, ran.last_params, ran.diverged)
    result = ran._replace(**fields)
    if ran.history is not None:
        history = programs.record(job, ran.history, ran.epochs_run, result.params)
        result = result._replace(history=history)
    if is_traced(found):
        return Outcome(result)
    gap = float(found.gap) if np.isfinite(found.gap) else None
    return Outcome(result, Verdict(int(found.verdict)), gap, before.epochs, int(found.steps))


def _directly(call: Call, target: Target, start: Any, history: Any) -> tuple[Found, Any]:
    """Where the steps end, and the `history` with an entry for each."""
    job = call.job

    def watch(count: int, params: Params) -> Any:
        nonlocal history
        bar.update()
        if history is not None:
            history = programs.record(job, history, np.int32(count), in_dtype(params, target.dtype))
        return call.observer and call.observer(in_dtype(params, target.dtype))

    with progress_bar(None, show=call.progress, unit=" Newton steps", leave=False) as bar:
        is_watched = not bar.disable or history is not None or call.observer is not None
        found = optimum.directly(
            job.task, target, start, call.backend, job.mesh, watch if is_watched else None
        )
    return found, history


def _finished(program: programs.Program, job: Job, *arguments: Any) -> Any:
    """The host makes the result if it can."""
    if not hosting.runs_on_host(job.task, arguments, job.step):
        return program(job, *arguments)
    with hosting.on_host(job.task, job.task.dtype) as task:
        step, epoch, *others = hosting.to_host((job.step, job.epoch, *arguments), task.dtype)
        result = program(dataclasses.replace(job, task=task, step=step, epoch=epoch), *others)
        return hosting.from_host(in_dtype(result, task.dtype), job.task)
