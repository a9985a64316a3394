"""Drives Newton's steps on the host."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

from noisyvr_jax._arrays import in_dtype
from noisyvr_jax.problems import hosting
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.stacked import Columns, used_columns
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver import search as newton
from noisyvr_jax.solver.state import Search, Target
from noisyvr_jax.training import finishing
from noisyvr_jax.training.finishing import Found
from noisyvr_jax.training.job import Job
from noisyvr_jax.training.result import FitResult

Watch = Callable[[Any, Callable[[], Params]], None]
"""Gets the number of each step, and a function that gives the answer there."""


def run(
    job: Job, target: Target, start: Any, epochs_run: Any, watch: Watch
) -> tuple[Found, FitResult | None]:
    """Where the steps end, and the result in JAX's arrays, unless its state is an optax chain's."""
    with _hosted(job.task, start) as (task, columns):

        def returned(tree: Any) -> Any:
            whole = columns.put_params(in_dtype(tree, target.dtype))
            return hosting.from_host(whole, job.task)

        def after_step(search: Search) -> None:
            if search.steps > 0 or search.done:
                watch(search.steps, lambda: returned(newton.answer(task, search)))

        found = _search(task, columns, target, start, after_step)
        if job.plan is not None and not job.plan.engine.row_fields:
            return returned(found), None
        step, epoch, epochs_run = hosting.to_host((job.step, job.epoch, epochs_run))
        hosted = dataclasses.replace(job, task=task, step=step, epoch=epoch)
        return found, returned(finishing.conclude(hosted, found, epochs_run))


def called_back(whole: Task, target: Target, start: Any) -> Found:
    """Where the steps end, in NumPy's arrays. It runs no JAX."""
    with _hosted(whole, start) as (task, columns):
        found = _search(task, columns, target, start, lambda search: None)
        return columns.put_params(in_dtype(found, target.dtype))


@contextlib.contextmanager
def _hosted(whole: Task, start: Any) -> Iterator[tuple[Task, Columns]]:
    """The task on the host, without the empty columns of wide rows, whose coefficients are zero."""
    with hosting.on_host(whole) as task:
        columns, rows = Columns(None, task.width), task.rows
        if not rows.is_dense and task.separable_penalty and 0 < rows.num_entries < 8 * task.width:
            used = used_columns(task, rows.columns[: rows.num_entries], start)  # type: ignore[union-attr]
            columns = Columns.covering(task, used)
        yield columns.of_task(task), columns


def _search(
    task: Task, columns: Columns, target: Target, start: Any, watch: Callable[[Any], None]
) -> Found:
    """On the host. The answer is as the target's dtype holds it."""
    target, start = hosting.to_host((target, start))
    search = newton.begin(task, target, columns.take_params(start))
    while not search.done and target.most_steps > 0:
        search = newton.advance(task, target, search)
        watch(search)
    found = Found.by(task, search)
    return hosting.to_host(in_dtype(found, target.dtype))
