"""The stage of Newton's steps: on the host, called back from a trace, or compiled."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from noisyvr_jax._checks import is_traced
from noisyvr_jax._progress import progress_bar
from noisyvr_jax.problems import hosting
from noisyvr_jax.problems.expectation import is_counted
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver import search as newton
from noisyvr_jax.solver.dispatch import on_host_if_possible
from noisyvr_jax.solver.state import Target, Verdict
from noisyvr_jax.training import host_steps, programs
from noisyvr_jax.training.call import Call, in_strides
from noisyvr_jax.training.finishing import Found
from noisyvr_jax.training.report import Outcome
from noisyvr_jax.training.result import FitResult

_SMALL_ENTRIES = 2**17  # A pass over so few takes under a millisecond.
_TYPICAL_NODES = 32  # Of a quadrature, each of which costs as much as a pass.


def is_small(task: Task) -> bool:
    """Whether more digits are nearly free, and epochs could not repay their compiling."""
    nodes = _TYPICAL_NODES if is_counted(task) else 1
    return task.num_samples * task.rows.mean_length * nodes <= _SMALL_ENTRIES


def is_compiled(call: Call) -> bool:
    """Whether the steps must be compiled, as the host cannot take them."""
    return not _is_direct(call) and not _calls_back(call)


def steps(call: Call, before: Outcome | None) -> Outcome:
    """Newton's steps from the answer of any epochs, unless those have converged."""
    job, ran = call.job, before and before.result
    if ran is not None and not is_traced(ran) and ran.converged:
        return before  # type: ignore[return-value]
    start = call.init if (earlier := ran or call.resume) is None else earlier.params
    small, epochs_run = is_small(job.task), np.int32(0) if ran is None else ran.epochs_run
    target = Target(job.task.dtype, job.tol, call.newton_steps, polish=small, warms=job.converges)

    run = _on_host if _is_direct(call) and not is_traced(ran) else _in_jax
    history = job.blank_history() if job.plan is None else None  # Only "newton" counts its steps.
    found, result = run(call, target, start, epochs_run, history)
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


def found_from(call: Call, target: Target, start: Params) -> Found:
    """Where a search from `start` ends, with no bar or observer."""
    call = call._replace(progress=False, observer=None)
    run = _on_host if _is_direct(call) else _in_jax
    found, result = run(call, target, start, np.int32(0), None)
    return found._replace(params=result.params)  # The host's own may lack the empty columns.


def _is_direct(call: Call) -> bool:
    return not call.traced and hosting.runs_on_host(call.job.task, call.init, call.resume)


def _calls_back(call: Call) -> bool:
    """A callback must not run JAX, as a user's loss or monitor does, and has no derivative."""
    job = call.job
    plain = hosting.is_built_in(job.task) and job.monitor_box.open() is None
    return call.traced and plain and hosting.can_call_back(job.task) and not call.through_steps


def _on_host(
    call: Call, target: Target, start: Any, epochs_run: Any, history: Any
) -> tuple[Found, FitResult]:
    """Where the steps end, and the result. Each step has an entry in a `history`."""

    def watch(count: Any, answer: Callable[[], Params]) -> None:
        nonlocal history
        bar.update()
        if history is not None:
            history = programs.record(call.job, history, count, answer())
        if call.observer is not None:
            call.observer(jax.device_get(answer()))

    with progress_bar(None, show=call.progress, unit=" Newton steps", leave=False) as bar:
        found, result = host_steps.run(call.job, target, start, epochs_run, watch)
    result = result or programs.conclude(call.job, found, epochs_run)
    return found, result._replace(history=history)


def _traced(task: Task, target: Target, start: Any) -> Found:
    return Found.by(task, newton.minimise(task, target, start))


def _in_jax(
    call: Call, target: Target, start: Any, epochs_run: Any, history: Any
) -> tuple[Found, FitResult]:
    """As `_on_host`."""
    job, stride = call.job, None if call.observer else 1

    def advance(carry: Any, first: int, stop: int) -> tuple[Any, Any]:
        search, history = programs.take_steps(job, target, *carry, stop)
        if call.observer is not None:
            call.observer(jax.device_get(programs.found_by(job, search).params))
        return (search, history), search.done

    if _calls_back(call):
        ways = host_steps.called_back, _traced
        found = on_host_if_possible(*ways, Found.outline(job.task), job.task, target, start)
    else:
        with progress_bar(None, show=call.progress, unit=" Newton steps", leave=False) as bar:
            carry = programs.begin(job, target, start), history
            search, history = in_strides(advance, carry, target.most_steps, bar, stride)
        found = programs.found_by(job, search)
    return found, programs.conclude(job, found, epochs_run)._replace(history=history)
