"""Runs the parts of `loop` on one device, or on each device of a mesh with `shard_map`.

Rows, and what a method keeps for each row, stay on their shard. Every device has all the columns.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from noisyvr_jax.optimizers.smiso import SMISOState
from noisyvr_jax.optimizers.ssaga import SSAGAState
from noisyvr_jax.problems.checks import is_traced
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training import loop, shards
from noisyvr_jax.training.defaults import Tuning
from noisyvr_jax.training.packing import Packed
from noisyvr_jax.training.precompile import precompile
from noisyvr_jax.training.result import FitResult, FitState

_AXIS = "noisyvr_rows"
_SPLIT, _WHOLE = PartitionSpec(_AXIS), PartitionSpec()


class Placement(NamedTuple):
    """A task on its devices, and `loop`'s three functions, compiled for them."""

    task: Task
    shards: int
    start: Callable[..., tuple[Tuning, loop.Run]]
    advance: Callable[..., loop.Run]
    finish: Callable[..., FitResult]


_ON_ONE_DEVICE = jax.jit(loop.start), jax.jit(loop.advance, donate_argnums=2), jax.jit(loop.finish)


def _start_alone(job: loop.Job, init: Any, resume: FitResult | None) -> tuple[Tuning, loop.Run]:
    precompile(*_ON_ONE_DEVICE, job, init, resume)
    return _ON_ONE_DEVICE[0](job, init, resume)


def place(problem: Problem, mesh: Mesh | None) -> Placement:
    if mesh is None:
        return Placement(problem._task, 1, _start_alone, *_ON_ONE_DEVICE[1:])
    if not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, got {mesh!r}.")
    flat = Mesh(mesh.devices.ravel(), (_AXIS,))

    def on_flat(function: Callable[..., Any], *arguments: Any) -> Any:
        arguments = _relabelled(arguments, flat)
        # The caller may be inside `jax.set_mesh`, with other names for the same devices.
        with jax.sharding.use_abstract_mesh(flat.abstract_mesh):
            return function(flat, *arguments)

    def finish(job: loop.Job, run: loop.Run) -> FitResult:
        result = _relabelled(on_flat(_finish, job, run), mesh)
        if not mesh.is_multi_process or is_traced(result):
            return result
        # An array that spans processes cannot be used with one process's own rows.
        params, last_params = jax.device_get((result.params, result.last_params))
        return result._replace(params=params, last_params=last_params)

    start, advance = (functools.partial(on_flat, function) for function in (_start, _advance))
    return Placement(shards.split(problem, flat), flat.size, start, advance, finish)


def _relabelled(tree: Any, mesh: Mesh) -> Any:
    """The arrays on `mesh`, whole or split as they were. Those from other devices are set free."""

    def relabel(x: Any) -> Any:
        if not isinstance(x, jax.Array) or is_traced(x):
            return x
        if x.sharding.device_set != set(mesh.devices.flat):
            return jax.device_get(x)
        spec = _WHOLE if x.sharding.is_fully_replicated else PartitionSpec(mesh.axis_names)
        return jax.device_put(x, NamedSharding(mesh, spec))

    return jax.tree.map(relabel, tree)


@functools.partial(jax.jit, static_argnums=0)
def _start(mesh: Mesh, job: loop.Job, init: Any, resume: FitResult | None) -> Any:
    inputs = _WHOLE, resume and _result_specs(job)
    outputs = _specs(Tuning, deck=_SPLIT), _run_specs(job)
    return _on_each(loop.start, mesh, job, inputs, outputs)(init, resume)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=3)
def _advance(mesh: Mesh, job: loop.Job, *arguments: Any) -> loop.Run:
    inputs = _specs(Tuning, deck=_SPLIT), _run_specs(job), _WHOLE, _WHOLE
    return _on_each(loop.advance, mesh, job, inputs, _run_specs(job))(*arguments)


@functools.partial(jax.jit, static_argnums=0)
def _finish(mesh: Mesh, job: loop.Job, run: loop.Run) -> FitResult:
    return _on_each(loop.finish, mesh, job, (_run_specs(job),), _result_specs(job))(run)


def _on_each(function: Any, mesh: Mesh, job: loop.Job, inputs: Any, outputs: Any) -> Any:
    specs = jax.tree.map(lambda _: _WHOLE, job)
    rows: dict[str, Any] = dict.fromkeys(shards.ROW_FIELDS, _SPLIT)
    specs = dataclasses.replace(specs, task=dataclasses.replace(specs.task, **rows))
    mapped = jax.shard_map(
        function, mesh=mesh, in_specs=(specs, *inputs), out_specs=outputs, check_vma=False
    )
    return functools.partial(mapped, job)


def _specs(kind: Any, **fields: Any) -> Any:
    """A named tuple of specs, whole on every device but for `fields`."""
    return kind(**dict.fromkeys(kind._fields, _WHOLE) | fields)


def _run_specs(job: loop.Job) -> Any:
    inner = _specs(Packed, memory=_SPLIT, z=_SPLIT) if job.plan.direct else _WHOLE
    return _specs(loop.Run, inner=inner)


def _result_specs(job: loop.Job) -> Any:
    """A chain's state is opaque, so every device has all of it."""
    optimizer = _WHOLE
    if job.plan.direct and job.plan.method in ("ssaga", "taylor_saga"):
        optimizer = _specs(SSAGAState, a=_SPLIT)
    elif job.plan.direct and job.plan.method == "smiso":
        optimizer = _specs(SMISOState, z=_SPLIT)
    return _specs(FitResult, state=_specs(FitState, optimizer=optimizer))
