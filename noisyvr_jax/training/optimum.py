"""Runs Newton's method: over the kernels or JAX's passes, by a callback, or in a trace."""

import functools
import logging
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from noisyvr_jax import kernels
from noisyvr_jax._arrays import in_dtype
from noisyvr_jax._callback import call_back
from noisyvr_jax._checks import is_traced
from noisyvr_jax.exact.kinds import digits_of
from noisyvr_jax.exact.objective import evaluate
from noisyvr_jax.problems import hosting
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.stacked import Columns, stack, used_columns
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver import in_trace, newton
from noisyvr_jax.solver.goal import Found, Target
from noisyvr_jax.solver.passes import JaxPasses, KernelPasses, Passes

T = TypeVar("T")


def optimum(
    task: Task, target: Target, start: Params | None, backend: str = "auto", mesh: Any = None
) -> Found:
    """Where Newton's steps end. Outside a trace it is in NumPy's arrays."""
    if not is_traced((task, target, start)) and hosting.working_dtype(task) is not None:
        return directly(task, target, start, backend, mesh)
    if calls_back(task, backend):
        return called_back(task, target, start)
    return compiled(_in_trace, task, mesh, target, start)


def optimum_below(task: Task, target: Target, answer: Params) -> Found:
    """`optimum`, with the `fall` from `answer` itself, which the steps drop if it is poor."""
    found = optimum(task, target, answer)
    return found._replace(fall=fall_between(task, answer, found.params))


def fall_between(
    task: Task, old: Params, new: Params, backend: str = "auto", mesh: Any = None
) -> Any:
    """F(old) − F(new). Outside a trace it is taken in float64, where that can be."""
    if is_traced((task, old, new)) or (dtype := hosting.working_dtype(task)) is None:
        return compiled(_traced_fall, task, mesh, old, new)

    def of_passes(passes: Passes) -> Any:
        before, after = (
            passes.evaluate(x, digits_of(task.dtype), order=0).value
            + passes.regulariser.value_near_set(x[:-1])
            for x in map(stack, hosting.to_host((old, new)))
        )
        return np.asarray(before - after, passes.dtype)

    if backend == "auto" and hosting.can_run_on_kernels(task):
        with hosting.on_host(task) as host:
            return of_passes(KernelPasses(host))
    return of_passes(JaxPasses(task, dtype, mesh))


def compiled(function: Callable[..., T], task: Task, mesh: Any, *arguments: Any) -> T:
    """`function(task, *arguments)`, whose result all the devices of a mesh must agree on."""
    if mesh is None:
        return jax.jit(function)(task, *arguments)
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        return jax.jit(_on_each_device(function, mesh))(task, arguments)


@functools.cache
def _on_each_device(function: Callable[..., T], mesh: Any) -> Callable[..., T]:
    def program(task: Task, arguments: Any) -> T:
        whole = PartitionSpec()
        specs = task.specs(PartitionSpec(mesh.axis_names)), *[whole] * len(arguments)
        sharded = jax.shard_map(
            function, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False
        )
        return sharded(task, *arguments)

    return program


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


def _traced_fall(task: Task, old: Params, new: Params) -> Any:
    def value(params: Params) -> Any:
        return evaluate(task, params, 0).value + task.regulariser.value_near_set(params.coef)

    before, after = jax.lax.map(value, jax.tree.map(lambda *x: jnp.stack(x), old, new))
    return before - after


def _in_trace(task: Task, target: Target, start: Params | None) -> Found:
    return in_trace.minimise(task, target, start)[0]


def _on_kernels(
    whole: Task, target: Target, start: Params | None, watch: newton.Watch | None = None
) -> Found:
    """It runs no JAX but a user's own. Empty columns are left out: their coefficients are zero."""
    with hosting.on_host(whole) as task:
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
