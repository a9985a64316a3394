"""The stage of Newton's steps: on the host, called back from a trace, or compiled."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from noisyvr_jax._checks import is_traced
from noisyvr_jax._progress import progress_bar
from noisyvr_jax.problems import hosting
from noisyvr_jax.problems.expectation import is_counted
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.stacked import Columns, stack, unstack
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver import search as newton
from noisyvr_jax.solver.dispatch import on_host_if_possible
from noisyvr_jax.solver.state import Search, Target, Verdict
from noisyvr_jax.training import arguments, finishing, programs
from noisyvr_jax.training.call import Call, in_strides
from noisyvr_jax.training.finishing import Found
from noisyvr_jax.training.job import Job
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
    if ran is None and call.resume is not None:
        outline = jax.eval_shape(programs.conclude, job, _outline(job.task), np.int32(0))
        arguments.check_same_state(call.resume, outline)
    start = call.init if (earlier := ran or call.resume) is None else earlier.params
    target = Target(job.task.dtype, job.tol, call.newton_steps, polish=is_small(job.task))
    epochs_run = np.int32(0) if ran is None else ran.epochs_run

    direct = _is_direct(call) and not is_traced(ran)
    found, result, history = (_on_host if direct else _in_jax)(call, target, start, epochs_run)
    if ran is not None and ran.history is not None:
        history = programs.record(job, ran.history, epochs_run, result.params)
    result = result._replace(history=history)
    if not is_traced(found):
        gap = float(found.gap) if np.isfinite(found.gap) else None
        epochs = before.epochs if before else 0
        return Outcome(result, Verdict(int(found.verdict)), gap, epochs, int(found.steps))
    if ran is not None and not job.converges:  # Epochs that were certified end as without a trace.
        result = jax.tree.map(lambda a, b: jnp.where(ran.converged, a, b), ran, result)
    return Outcome(result)


def found_from(call: Call, target: Target, start: Params) -> Found:
    """Where a search from `start` ends, with no bar or observer."""
    call = call._replace(progress=False, observer=None)
    return (_on_host if _is_direct(call) else _in_jax)(call, target, start, np.int32(0))[0]


def _is_direct(call: Call) -> bool:
    return not call.traced and hosting.runs_on_host(call.job.task, call.init, call.resume)


def _calls_back(call: Call) -> bool:
    """A callback must not run JAX, as a user's loss or monitor does, and has no derivative."""
    job = call.job
    plain = hosting.is_built_in(job.task) and job.monitor_box.open() is None
    alone = hosting.suits_host(job.task) and jax.sharding.get_abstract_mesh().empty
    return call.traced and alone and plain and not call.through_steps


def _blank_history(job: Job) -> Any:
    """Only "newton" has an entry for each step."""
    return job.blank_history() if job.plan is None else None


def _on_host(
    call: Call, target: Target, start: Any, epochs_run: Any
) -> tuple[Found, FitResult, Any]:
    job, history = call.job, _blank_history(call.job)
    with (
        _hosted(job.task, start) as (task, columns),
        progress_bar(None, show=call.progress, unit=" Newton steps", leave=False) as bar,
    ):

        def widened(tree: Any) -> Any:
            return hosting.from_host(
                columns.put_params(hosting.in_dtype(tree, target.dtype)), job.task
            )

        def watch(search: Search) -> None:
            nonlocal history
            bar.update(int(search.steps > 0))
            if (search.steps > 0 or search.done) and (history is not None or call.observer):
                params = widened(newton.answer(task, search))
                history = (
                    history
                    if history is None
                    else programs.record(job, history, search.steps, params)
                )
                if call.observer is not None:
                    call.observer(jax.device_get(params))

        found = _search(task, columns, target, start, watch)
        if job.plan is not None and not job.plan.engine.row_fields:  # Its state is optax's.
            return found, programs.conclude(job, widened(found), epochs_run), history
        step, epoch, epochs_run = hosting.to_host((job.step, job.epoch, epochs_run))
        own = dataclasses.replace(job, task=task, step=step, epoch=epoch)
        return found, widened(finishing.conclude(own, found, epochs_run)), history


@contextlib.contextmanager
def _hosted(whole: Task, start: Any) -> Iterator[tuple[Task, Columns]]:
    """The task on the host, without the empty columns of wide rows, whose coefficients are zero."""
    with hosting.on_host(whole) as task:
        columns, rows = Columns(None, task.width), task.rows
        if not rows.is_dense and task.separable_penalty and rows.num_entries < 8 * task.width:
            used = rows.used_columns()  # type: ignore[union-attr]
            used[0] = True  # Rows with no entries at all keep a column.
            if start is not None:
                used |= np.asarray(start.coef).reshape(task.width, -1).any(axis=1)
            columns = Columns.covering(task, used)
        yield columns.of_task(task), columns


def _search(
    task: Task, columns: Columns, target: Target, start: Any, watch: Callable[[Any], None]
) -> Found:
    """On the host. The answer is as the target's dtype holds it."""
    target, start = hosting.to_host((target, start))
    search = newton.begin(task, target, start and unstack(task, columns.take(stack(start))))
    while not search.done and target.most_steps > 0:
        search = newton.advance(task, target, search)
        watch(search)
    found = Found.by(task, search)
    return hosting.to_host(hosting.in_dtype(found, target.dtype))


def _called_back(whole: Task, target: Target, start: Any) -> Found:
    with _hosted(whole, start) as (task, columns):
        found = _search(task, columns, target, start, lambda search: None)
        return columns.put_params(hosting.in_dtype(found, target.dtype))


def _traced(task: Task, target: Target, start: Any) -> Found:
    return Found.by(task, newton.minimise(task, target, start))


def _in_jax(
    call: Call, target: Target, start: Any, epochs_run: Any
) -> tuple[Found, FitResult, Any]:
    job, history = call.job, _blank_history(call.job)

    def advance(carry: Any, first: int, stop: int) -> tuple[Any, Any]:
        search, history = programs.take_steps(job, target, *carry, stop)
        if call.observer is not None:
            call.observer(jax.device_get(programs.found_by(job, search).params))
        return (search, history), search.done

    if _calls_back(call):
        found = on_host_if_possible(
            _called_back, _traced, _outline(job.task), job.task, target, start
        )
    else:
        with progress_bar(None, show=call.progress, unit=" Newton steps", leave=False) as bar:
            carry, watched = (
                (programs.begin(job, target, start), history),
                call.observer is not None,
            )
            search, history = in_strides(advance, carry, target.most_steps, bar, watched)
        found = programs.found_by(job, search)
    return found, programs.conclude(job, found, epochs_run), history


def _outline(task: Task) -> Found:
    number, count = (jax.ShapeDtypeStruct((), dtype) for dtype in (task.dtype, np.int32))
    return Found(jax.eval_shape(task.zero_params), number, number, number, count, count)
