"""Runs each part of a fit: on the host, compiled for one device, or for each device of a mesh.

Rows, and what a method keeps for each row, stay on their shard. Every device has all the columns.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from noisyvr_jax._arrays import in_numpy
from noisyvr_jax._backend import HOST
from noisyvr_jax._checks import is_in_trace, is_traced
from noisyvr_jax._programs import run_compiled
from noisyvr_jax.engines.base import Tuning
from noisyvr_jax.problems import estimates, resampling
from noisyvr_jax.solver import in_trace
from noisyvr_jax.training import finishing, loop, stopping
from noisyvr_jax.training.job import Job
from noisyvr_jax.training.result import FitResult, FitState

_AXIS = "noisyvr_rows"
_SPLIT, _WHOLE = PartitionSpec(_AXIS), PartitionSpec()


@dataclasses.dataclass(frozen=True)
class Program:
    """`function(job, *arguments)`, which is compiled unless the job is on the host.

    Attributes:
        outputs: The type of each of its results, which says how a mesh splits it.
        donate: The arguments whose memory it may use again.
    """

    function: Callable[..., Any]
    outputs: Any = object
    donate: Any = ()

    def __call__(self, job: Job, *arguments: Any) -> Any:
        if job.task.backend is HOST:
            return self.function(job, *in_numpy(arguments))
        # `vmap` may widen a run's arrays, whose memory then cannot be used again.
        donate = () if is_in_trace() else self.donate
        if job.mesh is None:
            return run_compiled(self.function, job, *arguments, donate=donate)
        placed = relabelled((job, *arguments), job.mesh)
        # The caller may be inside `jax.set_mesh`, with other names for the same devices.
        with jax.sharding.use_abstract_mesh(job.mesh.abstract_mesh):
            return run_compiled(_sharded(self), *placed, donate=donate)


@functools.cache
def _sharded(program: Program) -> Callable[..., Any]:
    @functools.wraps(program.function)
    def on_each(job: Job, *arguments: Any) -> Any:
        inputs = tuple(_specs(job, type(x)) for x in (job, *arguments))
        specs = jax.tree.map(lambda kind: _specs(job, kind), program.outputs)
        return jax.shard_map(
            program.function, mesh=job.mesh, in_specs=inputs, out_specs=specs, check_vma=False
        )(job, *arguments)

    return on_each


def advance(job: Job, *arguments: Any) -> loop.Run:
    """The epochs, which are always compiled. What the host hands them may be the caller's own."""
    donate = () if job.task.backend is HOST else 2
    return Program(loop.advance, loop.Run, donate)(job.in_jax(), *arguments)


start = Program(loop.start, (Tuning, loop.Run))
answer = Program(loop.answer)
finish = Program(loop.finish, FitResult)
is_imprecise = Program(lambda job, params: stopping.is_imprecise(job.task, params))
spoilt_row = Program(lambda job, samples: job.task.in_jax(estimates.spoilt_row, samples))
minimise = Program(
    lambda job, target, start, history: in_trace.minimise(
        job.task, target, start, history, job.recorded
    )
)
record = Program(Job.recorded)
conclude = Program(finishing.conclude, FitResult)
descend = Program(finishing.descend)
heavy_columns = Program(lambda job: resampling.heavy_columns(job.task))
draw_sample = Program(finishing.draw_sample)
refitted = Program(finishing.refitted, FitResult)


def flattened(mesh: Any) -> Mesh:
    if not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, got {mesh!r}.")
    return Mesh(mesh.devices.ravel(), (_AXIS,))


def relabelled(tree: Any, mesh: Mesh) -> Any:
    """The arrays on `mesh`, whole or split as they were. Those from other devices are set free."""

    def relabel(x: Any) -> Any:
        if not isinstance(x, jax.Array) or is_traced(x):
            return x
        if x.sharding.device_set != set(mesh.devices.flat):
            return jax.device_get(x)
        spec = _WHOLE if x.sharding.is_fully_replicated else PartitionSpec(mesh.axis_names)
        return jax.device_put(x, NamedSharding(mesh, spec))

    return jax.tree.map(relabel, tree)


def _specs(job: Job, kind: type) -> Any:
    """Which parts of a value of this type are split over the devices."""
    row_fields = () if job.plan is None else job.plan.engine.row_fields

    def whole(kind: Any, split: Any = (), **fields: Any) -> Any:
        return kind(**dict.fromkeys(kind._fields, _WHOLE) | dict.fromkeys(split, _SPLIT) | fields)

    if kind is Job:
        return dataclasses.replace(jax.tree.map(lambda _: _WHOLE, job), task=job.task.specs(_SPLIT))
    if kind is Tuning:
        return whole(Tuning, ["pool", "row_sizes"])
    if kind is loop.Run and row_fields:
        return whole(loop.Run, packed=whole(job.plan.engine.packed_type, row_fields))
    if kind is FitResult and row_fields and job.plan.method.row_fields:
        optimizer = whole(job.plan.method.state_type, job.plan.method.row_fields)
        return whole(FitResult, state=whole(FitState, optimizer=optimizer))
    return _WHOLE
