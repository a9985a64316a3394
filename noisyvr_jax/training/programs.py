"""Runs each part of a fit: on the host, compiled for one device, or for each device of a mesh.

Rows, and what a method keeps for each row, stay on their shard. Every device has all the columns.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from noisyvr_jax._arrays import in_numpy
from noisyvr_jax._checks import is_in_trace, is_traced
from noisyvr_jax.epochs import scan
from noisyvr_jax.epochs.inputs import Snapshot, Tuning
from noisyvr_jax.optimizers.smiso import SMISOState
from noisyvr_jax.optimizers.ssaga import SSAGAState
from noisyvr_jax.problems import estimates
from noisyvr_jax.solver import in_trace
from noisyvr_jax.training import finishing, loop
from noisyvr_jax.training.job import Job
from noisyvr_jax.training.result import FitResult, FitState

_AXIS = "noisyvr_rows"
_SPLIT, _WHOLE = PartitionSpec(_AXIS), PartitionSpec()


@dataclasses.dataclass(frozen=True)
class Program:
    """`function(job, *arguments)`, which is compiled unless the job is on the host.

    Attributes:
        outputs: The type of its result, which says how a mesh splits it.
        donate: The arguments whose memory it may use again.
    """

    function: Callable[..., Any]
    outputs: Any = object
    donate: Any = ()

    def __call__(self, job: Job, *arguments: Any) -> Any:
        if job.task.xp is np:
            return self.function(job, *in_numpy(arguments))
        # `vmap` may widen a run's arrays, whose memory then cannot be used again.
        donate = () if is_in_trace() else self.donate
        if job.mesh is None:
            return jax.jit(self.function, donate_argnums=donate)(job, *arguments)
        placed = relabelled((job, *arguments), job.mesh)
        # The caller may be inside `jax.set_mesh`, with other names for the same devices.
        with jax.sharding.use_abstract_mesh(job.mesh.abstract_mesh):
            return jax.jit(_sharded(self), donate_argnums=donate)(*placed)


@functools.cache
def _sharded(program: Program) -> Callable[..., Any]:
    @functools.wraps(program.function)
    def on_each(job: Job, *arguments: Any) -> Any:
        inputs = tuple(_specs(job, type(x)) for x in (job, *arguments))
        specs = _specs(job, program.outputs)
        return jax.shard_map(
            program.function, mesh=job.mesh, in_specs=inputs, out_specs=specs, check_vma=False
        )(job, *arguments)

    return on_each


def advance(job: Job, *arguments: Any) -> loop.Run:
    """The epochs. The scan's are always compiled, and the host may hand it the caller's arrays."""
    if job.plan.in_kernel:
        return loop.advance(job, *arguments)
    donate = () if job.task.xp is np else 2
    return Program(loop.advance, loop.Run, donate)(job.in_jax(), *arguments)


tune = Program(loop.tune, Tuning)
start = Program(loop.start, loop.Run)
most_entries = Program(
    lambda job, tuning, first, stop: scan.most_entries(
        job.task, job.plan, tuning, job.seed, job.step + first * job.plan.steps, stop - first
    )
)
answer = Program(loop.answer)
finish = Program(loop.finish, FitResult)
spoilt_row = Program(lambda job, samples: job.task.in_jax(estimates.spoilt_row, samples))
minimise = Program(
    lambda job, target, start, history: in_trace.minimise(
        job.task, target, start, history, job.recorded
    )
)
record = Program(Job.recorded)
conclude = Program(finishing.conclude, FitResult)
sampled_fields = Program(finishing.sampled_fields)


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
    table = None if job.plan is None or job.plan.stores_chain else job.plan.method.table

    def whole(kind: Any, split: Any = (), **fields: Any) -> Any:
        return kind(**dict.fromkeys(kind._fields, _WHOLE) | dict.fromkeys(split, _SPLIT) | fields)

    if kind is Job:
        return dataclasses.replace(jax.tree.map(lambda _: _WHOLE, job), task=job.task.specs(_SPLIT))
    if kind is Tuning:
        return whole(Tuning, ["pool", "row_sizes", "curvatures"])
    if table is None or kind not in (loop.Run, FitResult):
        return _WHOLE
    optimizer = whole(SSAGAState if job.plan.method.has_slopes else SMISOState, [table])
    return whole(kind, state=whole(Snapshot if kind is loop.Run else FitState, optimizer=optimizer))
