"""Runs Newton's method: over the kernels or JAX's passes, by a callback, or in a trace."""

import dataclasses
import functools
import logging
from typing import Any

import jax
import numpy as np

from noisyvr_jax import kernels
from noisyvr_jax._arrays import in_dtype, in_numpy
from noisyvr_jax._callback import call_back
from noisyvr_jax._checks import is_traced
from noisyvr_jax.problems import hosting
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.rows import DenseRows
from noisyvr_jax.problems.stacked import Columns, used_columns
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver import in_trace, newton
from noisyvr_jax.solver.goal import Found, Target
from noisyvr_jax.solver.passes import JaxPasses, KernelPasses


def optimum(task: Task, target: Target, start: Params | None, backend: str = "auto") -> Found:
    """Where Newton's steps end, on one device. Outside a trace it is in NumPy's arrays."""
    if not is_traced((task, target, start)) and hosting.working_dtype(task) is not None:
        return directly(task, target, start, backend)
    if calls_back(task, backend):
        return called_back(task, target, start)
    return jax.jit(_in_trace)(task, target, start)


def directly(
    task: Task,
    target: Target,
    start: Params | None,
    backend: str,
    mesh: Any = None,
    watch: newton.Watch | None = None,
) -> Found:
    """`optimum` outside a trace, on a mesh too."""
    if backend == "auto" and hosting.suits_kernels(task) and hosting.runs_on_host(task, start):
        if kernels.extension is not None:
            return _on_kernels(task, target, start, watch)
        _say_how_to_build()
    passes = JaxPasses(task, hosting.working_dtype(task), mesh)
    with np.errstate(all="ignore"):
        found = newton.minimise(passes, *hosting.to_host((target, start)), watch)
    return in_dtype(found, target.dtype)


def has_kernels(task: Task, backend: str) -> bool:
    """Whether the call may use them. If they are missing, and would have served, it says so."""
    if backend == "auto" and kernels.extension is None and hosting.suits_kernels(task):
        _say_how_to_build()
    return backend == "auto" and kernels.extension is not None


def calls_back(task: Task, backend: str) -> bool:
    return has_kernels(task, backend) and hosting.can_call_back(task)


@jax.custom_jvp
def called_back(task: Task, target: Target, start: Params | None) -> Found:
    """`optimum` in a trace that `calls_back`. A forward derivative goes through traced steps."""
    return call_back(_on_kernels, Found.outline(task), task, target, start)


called_back.defjvp(lambda primals, tangents: jax.jvp(_in_trace, primals, tangents))


def without_weightless_rows(task: Task) -> Task:
    """In NumPy's arrays, if most of some dense rows have no weight, as in a refit's sample."""
    if task.weights is None or type(task.rows) is not DenseRows or task.rows.values.ndim > 2:
        return task
    if 2 * len(kept := np.flatnonzero(np.asarray(task.weights))) > task.num_samples:
        return task
    fields = task.row_arrays(lambda x: np.asarray(x)[kept])
    fields["weights"] = fields["weights"] * (len(kept) / task.num_samples)
    rows = dataclasses.replace(task.rows, values=in_numpy(task.rows.values)[kept])
    return dataclasses.replace(task, rows=rows, num_samples=len(kept), by_class=None, **fields)


def _in_trace(task: Task, target: Target, start: Params | None) -> Found:
    return in_trace.minimise(task, target, start)[0]


def _on_kernels(
    whole: Task, target: Target, start: Params | None, watch: newton.Watch | None = None
) -> Found:
    """It runs no JAX but a user's own. Empty columns are left out: their coefficients are zero."""
    with hosting.on_host(without_weightless_rows(whole)) as task:
        columns, rows = Columns(None, task.width), task.rows
        if not rows.is_dense and task.separable_penalty and 0 < rows.num_entries < 8 * task.width:
            entries = rows.columns[: rows.num_entries]  # type: ignore[union-attr]
            columns = Columns.covering(used_columns(task, entries, start))
        target, start = hosting.to_host((target, columns.take_params(start)))
        widely = watch and (lambda count, params: watch(count, columns.put_params(params)))
        found = newton.minimise(KernelPasses(columns.of_task(task)), target, start, widely)
        return columns.put_params(in_dtype(found, target.dtype))


@functools.cache
def _say_how_to_build() -> None:
    """It is logged, and once, since a filter may turn a warning into an error."""
    logging.getLogger("noisyvr_jax").warning(kernels.MISSING)
