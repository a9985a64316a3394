"""Compiles the parts of a run, for one device or with `shard_map` for each device of a mesh.

Rows, and what a method keeps for each row, stay on their shard. Every device has all the columns.
"""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from noisyvr_jax._checks import is_in_trace, is_traced
from noisyvr_jax._memory import make_room_for_programs
from noisyvr_jax.engines import shards
from noisyvr_jax.engines.base import Tuning
from noisyvr_jax.problems import resampling
from noisyvr_jax.solver.state import ROW_FIELDS, Search
from noisyvr_jax.training import finishing, loop, stopping
from noisyvr_jax.training.job import Job
from noisyvr_jax.training.result import FitResult, FitState

_AXIS = "noisyvr_rows"
_SPLIT, _WHOLE = PartitionSpec(_AXIS), PartitionSpec()
_CACHED_SECONDS = 0.02  # JAX finds an earlier trace in far less, and makes a new one in far more.


class Program:
    """`function(job, *arguments)`, compiled. `outputs` has the type of each of its results."""

    def __init__(self, function: Callable[..., Any], outputs: Any, donate: Any = ()) -> None:
        @functools.wraps(function)
        def on_one(*arguments: Any) -> Any:
            make_room_for_programs()  # Only while tracing, and so just before XLA compiles.
            return function(*arguments)

        def on_each(job: Job, *arguments: Any) -> Any:
            inputs = tuple(_specs(job, type(x)) for x in (job, *arguments))
            specs = jax.tree.map(lambda kind: _specs(job, kind), outputs)
            return jax.shard_map(
                on_one, mesh=job.mesh, in_specs=inputs, out_specs=specs, check_vma=False
            )(job, *arguments)

        self.alone = jax.jit(on_one, donate_argnums=donate)
        self._sharded = jax.jit(on_each, donate_argnums=donate)
        # `vmap` may widen a run's arrays, whose memory then cannot be used again.
        self._in_trace = jax.jit(on_one), jax.jit(on_each)

    def __call__(self, job: Job, *arguments: Any) -> Any:
        alone, sharded = self._in_trace if is_in_trace() else (self.alone, self._sharded)
        if job.mesh is None:
            return alone(job, *arguments)
        placed = relabelled((job, *arguments), job.mesh)
        # The caller may be inside `jax.set_mesh`, with other names for the same devices.
        with jax.sharding.use_abstract_mesh(job.mesh.abstract_mesh):
            return sharded(*placed)


start = Program(loop.start, (Tuning, loop.Run))
advance = Program(loop.advance, loop.Run, donate=2)
answer = Program(loop.answer, object)
finish = Program(loop.finish, FitResult)
lacks_digits = Program(lambda job, params: stopping.lacks_digits(job.task, params), object)
begin = Program(finishing.begin, Search)
take_steps = Program(finishing.take_steps, (Search, object))
found_by = Program(finishing.found_by, object)
record = Program(finishing.record, object)
conclude = Program(finishing.conclude, FitResult)
descend = Program(finishing.descend, object)
heavy_columns = Program(lambda job: resampling.heavy_columns(job.task), object)
draw_sample = Program(finishing.draw_sample, object)
refitted = Program(finishing.refitted, FitResult)


class _CompiledError(Exception):
    """Ends a rehearsal that has nothing to do."""


@contextlib.contextmanager
def rehearsal(job: Job) -> Iterator[Callable[..., Any]]:
    """Gives a function that compiles a program in the background, and returns its results' shapes.

    Tracing one program then overlaps compiling the others.
    """
    pending: list[Any] = []

    def rehearse(program: Program, *arguments: Any) -> Any:
        if not pending and (job.mesh is not None or is_in_trace() or jax.config.jax_disable_jit):
            raise _CompiledError
        began = time.perf_counter()
        traced = program.alone.trace(job, *arguments)
        if not pending and time.perf_counter() - began < _CACHED_SECONDS:
            raise _CompiledError
        pending.append(pool.submit(traced.lower().compile))
        return traced.out_info

    with ThreadPoolExecutor() as pool, contextlib.suppress(_CompiledError):
        yield rehearse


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
        specs = jax.tree.map(lambda _: _WHOLE, job)
        rows: dict[str, Any] = dict.fromkeys(shards.ROW_FIELDS, _SPLIT)
        return dataclasses.replace(specs, task=dataclasses.replace(specs.task, **rows))
    if kind is Tuning:
        return whole(Tuning, ["deck"])
    if kind is Search:
        return whole(Search, ROW_FIELDS)
    if kind is loop.Run and row_fields:
        return whole(loop.Run, packed=whole(job.plan.engine.packed_type, row_fields))
    if kind is FitResult and row_fields and job.plan.method.row_fields:
        optimizer = whole(job.plan.method.state_type, job.plan.method.row_fields)
        return whole(FitResult, state=whole(FitState, optimizer=optimizer))
    return _WHOLE
