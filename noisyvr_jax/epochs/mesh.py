"""Shards a problem's rows, and a method's table, over the devices of one process or many.

All shards have one shape. Rows that only pad a shard have weight 0 and are never drawn.
"""

import dataclasses
import zlib
from types import ModuleType
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from noisyvr_jax._arrays import resized
from noisyvr_jax._tracing import is_traced, sequenced
from noisyvr_jax.optimizers.keywords import gather, scatter
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.rows import (
    AXIS,
    MAX_INDEX,
    DenseRows,
    DeviceRows,
    MappedRows,
    SparseRows,
    ViewRows,
)

T = TypeVar("T")


class _Facts(NamedTuple, Generic[T]):
    """What the processes must tell each other about their rows: one's numbers, or arrays of all."""

    rows: T
    weight: T
    shard_rows: T
    shard_entries: T
    longest: T
    width: T
    kind: T


def split(problem: Problem, mesh: Mesh) -> Problem:
    """The problem of all processes. Its rows hold the devices' shards end to end."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, got {mesh!r}.")
    mesh = Mesh(mesh.devices.ravel(), (AXIS,))
    devices = len(mesh.local_devices)
    if problem.rows_per_sample == 2:
        raise ValueError("AUC pairs any two rows, so its rows cannot be sharded. Leave out `mesh`.")
    assert isinstance(problem.rows, DeviceRows)
    data = problem.rows, problem.row_arrays()
    traced = is_traced(data)
    if traced and mesh.is_multi_process:
        raise TypeError("Over several processes the data cannot be traced: call `fit` directly.")
    rows, arrays = data if traced else jax.device_get(data)
    xp: ModuleType = jnp if traced else np
    arrays.setdefault("weights", xp.ones(problem.num_samples, problem.dtype))
    if problem.loss_fn.of_residual and mesh.is_multi_process:  # Another process may have them.
        for rest, name in (("target_rest", "targets"), ("offset_rest", "offsets")):
            if name in arrays:
                arrays.setdefault(rest, np.zeros_like(arrays[name]))
    fills = {"targets": 1} if problem.loss_fn.log_link else {}  # The gamma loss is infinite at 0.
    edges = np.arange(devices + 1) * problem.num_samples // devices
    own = _own_facts(problem, rows, edges, mesh.is_multi_process)
    every = _exchange(own) if mesh.is_multi_process else _Facts(*np.asarray(own, float)[:, None])
    _check_agreement(every, mesh)
    size, entries = int(every.shard_rows.max()), int(every.shard_entries.max())
    longest = int(every.longest.max())
    # Each process has scaled its weights to a mean of 1.
    share = float(own.weight / own.rows * every.rows.sum() / every.weight.sum())
    arrays["weights"] = arrays["weights"] * share

    def shard(first: int, stop: int) -> dict[str, object]:
        cut = _cut_rows(rows, first, stop, size, entries, longest)
        count = xp.array([stop - first], np.int32)
        padded = {name: resized(x[first:stop], size, fills.get(name)) for name, x in arrays.items()}
        return padded | {"rows": dataclasses.replace(cut, mesh=mesh, shard_size=count)}

    def join(*parts: Array) -> Array:
        if traced:
            return jnp.concatenate(parts)
        shape = (mesh.size * len(parts[0]), *parts[0].shape[1:])
        sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
        placed = jax.device_put(list(parts), list(mesh.local_devices))
        return jax.make_array_from_single_device_arrays(shape, sharding, placed)

    with jax.ensure_compile_time_eval():
        fields = jax.tree.map(join, *map(shard, edges[:-1].tolist(), edges[1:].tolist()))
    return problem.with_fields(**fields, column_sizes=None, num_samples=int(every.rows.sum()))


def with_sharded_table(
    chain: optax.GradientTransformationExtraArgs, field: str
) -> optax.GradientTransformationExtraArgs:
    """For a chain whose state has a table in `field`, of which each device keeps its own rows.

    Every device takes the whole step, on a small table of what all the devices' samples need. The
    keyword `indices` has the places of this device's samples in its own table.
    """

    def update(grads: Any, state: Any, params: Any = None, **extras: Any) -> tuple[Any, Any]:
        table, size = getattr(state, field), len(indices := extras["indices"])
        places, slots = jnp.unique(indices, return_inverse=True, size=size, fill_value=len(table))
        first = lax.axis_index(AXIS) * size
        small, slots = lax.all_gather((gather(table, places), first + slots), AXIS, tiled=True)
        state = state._replace(**{field: small})
        updates, state = chain.update(grads, state, params, **extras | {"indices": slots})
        own = lax.dynamic_slice_in_dim(getattr(state, field), first, size)
        places, own = sequenced((places, own))
        return updates, state._replace(**{field: scatter(table, places, own)})

    return optax.GradientTransformationExtraArgs(chain.init, update)


def _own_facts(problem: Problem, rows: DeviceRows, edges: np.ndarray, weigh: bool) -> _Facts[float]:
    lengths, known = np.diff(edges), problem.mean_weight
    stored = rows.raw if isinstance(rows, MappedRows) else rows
    if not isinstance(stored, SparseRows):
        entries = 0
    elif is_traced(rows):
        entries = min(stored.num_entries, lengths.max() * stored.longest)
    else:
        entries = np.diff(stored.indptr[edges]).max()
    mean_weight = known if weigh and known is not None else 1
    classes: tuple[Any, ...] = problem.classes or ()
    labels = [x if isinstance(x, str | bytes) else float(x) for x in classes]
    offsets = None if problem.offsets is None else problem.offsets.shape[1:]
    storage = type(rows).__name__, str(problem.dtype)
    kind = labels, *storage, problem.loss_fn.name, problem.output_shape, offsets
    return _Facts(
        rows=problem.num_samples,
        weight=problem.num_samples * float(mean_weight),
        shard_rows=lengths.max() if lengths.all() else np.inf,
        shard_entries=entries,
        longest=stored.longest,
        width=problem.width,
        kind=zlib.crc32(repr(kind).encode()),
    )


def _exchange(own: _Facts[float]) -> _Facts[np.ndarray]:
    """Every process's facts. They travel as raw words, since JAX may have float64 turned off."""
    words = multihost_utils.process_allgather(np.asarray(own, np.float64).view(np.uint32))
    return _Facts(*np.ascontiguousarray(words).view(np.float64).T)


def _check_agreement(every: _Facts[np.ndarray], mesh: Mesh) -> None:
    """Every process sees the same facts, so all raise together and none is left waiting."""
    if np.isinf(every.shard_rows).any():
        raise ValueError(
            f"Each of the mesh's {mesh.size} devices needs a row, but there are too few rows."
        )
    if np.ptp(every.width):
        raise ValueError(
            f"The processes' rows have different widths, {every.width.astype(int).tolist()}. "
            "Give them all the same `n_features`."
        )
    if np.ptp(every.kind):
        raise ValueError(
            "The processes' problems differ in their classes, loss, dtype, or in being sparse or "
            "having offsets. If a process lacks a class, pass `classes` to every `Problem`."
        )
    if (padded := int(every.shard_rows.max()) * mesh.size) > MAX_INDEX:
        raise ValueError(f"The shards have {padded:,} rows, and the limit is just under 2**31.")


def _cut_rows(
    rows: DeviceRows, first: int, stop: int, size: int, entries: int, longest: int
) -> DeviceRows:
    if isinstance(rows, DenseRows):
        values = rows.values if isinstance(rows, ViewRows) else rows.values.reshape(rows.shape)
        cut = dataclasses.replace(rows, values=resized(values[first:stop], size))
        if not isinstance(cut, MappedRows):
            return cut
        raw = _cut_rows(cut.raw, first, stop, size, entries, longest)
        return dataclasses.replace(cut, raw=raw)
    assert isinstance(rows, SparseRows)
    indptr = resized(rows.indptr[first : stop + 1], size + 1, rows.indptr[stop])
    length = max(entries, 1)

    def window(x: Array) -> Array:
        x = (jnp if is_traced(x) else np).broadcast_to(x, rows.columns.shape)
        if is_traced(x):
            return lax.dynamic_slice_in_dim(resized(x, len(x) + length), indptr[0], length)
        return resized(x[indptr[0] : indptr[-1]], length)

    columns, values = window(rows.columns), window(rows.values)
    return SparseRows(
        indptr=indptr - indptr[0], columns=columns, values=values, width=rows.width, longest=longest
    )
