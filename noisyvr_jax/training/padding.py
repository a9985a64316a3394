"""Gives a job one of a few shapes, so that data of like size shares its compiled programs.

Rows that are added have no weight and are never drawn, and columns that are added have no entries.
Where most columns are empty, those are left out instead. All this is done by NumPy, which has
nothing to compile, and is undone on the way out.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from noisyvr_jax._checks import is_traced
from noisyvr_jax.methods.base import Method
from noisyvr_jax.methods.sgd import SGD
from noisyvr_jax.problems.conversion import aligned_zeros
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.rows import TILE, DenseRows, SparseRows
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training.job import Job

_SMALL = 2**16  # Vectors this short cost little beside a pass over the entries.
_MOST_ROWS = 2**22  # Beyond this, compiling is a small part of a fit, and memory counts.
_MOST_DENSE = 2**22  # Dense rows must be copied, which for so many entries takes about 10 ms.


class Padding(NamedTuple):
    """How the padded arrays differ from the true ones.

    Attributes:
        method: Whose state is padded.
        rows: How many rows are added.
        columns: How many columns are added, after any are left out.
        width: The true number of columns.
        kept: The columns that stay, or None if all do.
    """

    method: Method
    rows: int = 0
    columns: int = 0
    width: int = 0
    kept: np.ndarray | None = None

    def apply(self, tree: Any) -> Any:
        """Parameters or a result, in the padded shapes."""

        def by_column(x: Array) -> Array:
            values = np.asarray(x) if self.kept is None else np.asarray(x)[self.kept]
            return _longer(values, self.columns, like=x)

        return self._map(tree, lambda x: _longer(x, self.rows), by_column)

    def undo(self, tree: Any) -> Any:
        """Undoes `apply`."""

        def by_column(x: Array) -> Array:
            if self.kept is None:
                return _shorter(x, self.columns)
            shape, count = (self.width, *x.shape[1:]), len(self.kept)
            if is_traced(x):
                return jnp.zeros(shape, x.dtype).at[self.kept].set(x[:count])
            whole = aligned_zeros(shape, x.dtype)
            whole[self.kept] = np.asarray(x)[:count]
            return jax.device_put(whole, _place(x))

        return self._map(tree, lambda x: _shorter(x, self.rows), by_column)

    def _map(self, tree: Any, by_row: Callable[..., Any], by_column: Callable[..., Any]) -> Any:
        def visit(node: Any) -> Any:
            if isinstance(node, Params) and (self.columns or self.kept is not None):
                return node._replace(coef=by_column(node.coef))
            if type(node) is self.method.state_type and self.rows:
                tables = {name: by_row(getattr(node, name)) for name in self.method.row_fields}
                return jax.tree.map(visit, node._replace(**tables), is_leaf=_is_params)
            return node

        def is_whole(node: Any) -> bool:
            return _is_params(node) or (type(node) is self.method.state_type and self.rows > 0)

        return jax.tree.map(visit, tree, is_leaf=is_whole)


def padded(job: Job, start: Any) -> tuple[Job, Padding]:
    """The job to run in this one's place. `start` holds the parameters and state it begins with."""
    task, plan = job.task, job.plan
    if not _can_pad(job, start):
        return job, Padding(plan.method)
    n, d = task.rows.shape
    padding = Padding(plan.method, _rounded(n) - n, width=d)
    if task.sparse_steps:
        kept = _columns_in_use(task, (start, plan.method))
        width = d if kept is None else len(kept)
        padding = padding._replace(columns=_rounded(width) - width, kept=kept)
    wider = _padded_task(task, padding)
    steps = -(-wider.num_samples // plan.batch_size)
    plan = dataclasses.replace(plan, method=padding.apply(plan.method), most_steps=steps)
    return dataclasses.replace(job, task=wider, plan=plan), padding


class Room(NamedTuple):
    """The sizes that a stream's chunks are padded to. The last three are as in `SparseRows`."""

    rows: int
    entries: int
    longest: int
    typical: float


def in_room(task: Task, room: Room | None) -> tuple[Task, Room | None]:
    """A chunk in the room of the one before. If that does not suit, in one with some to spare."""
    if task.custom_noise:
        return task, None
    rows, n = task.rows, task.num_samples
    needs = Room(n, math.ceil(n * rows.mean_length), rows.longest, max(rows.mean_length, 1))
    if room is None or not _suits(room, needs):
        spare = _rounded(n + n // 4), _rounded(needs.entries * 5 // 4), _rounded(2 * needs.longest)
        room = Room(*spare, 2.0 ** round(math.log2(needs.typical)))
    task = _padded_task(task, Padding(SGD(), room.rows - n))
    if isinstance(rows := task.rows, SparseRows):
        size = room.entries + TILE
        columns, values = (
            _longer(np.asarray(x)[:size], max(size - len(x), 0)) if x.ndim else x
            for x in (rows.columns, rows.values)
        )
        rows = dataclasses.replace(
            rows, columns=columns, values=values, longest=room.longest, typical=room.typical
        )
    return dataclasses.replace(task, rows=rows), room


def _suits(room: Room, needs: Room) -> bool:
    fits = all(need <= size for need, size in zip(needs[:3], room[:3], strict=True))
    return fits and room.rows <= 8 * needs.rows and 0.5 <= needs.typical / room.typical <= 2


def _can_pad(job: Job, start: Any) -> bool:
    """A user's own chain or function would see the padding, and a table of vectors keeps it."""
    task, rows = job.task, job.task.rows
    if not job.plan.engine.row_fields or job.plan.method.keeps_vectors or job.mesh is not None:
        return False
    if task.custom_noise or task.loss.opaque or job.monitor_box.open() is not None:
        return False
    if isinstance(rows, DenseRows) and (rows.values.ndim > 2 or rows.num_entries > _MOST_DENSE):
        return False
    arrays = [x for x in jax.tree.leaves((job, start)) if isinstance(x, jax.Array)]
    on_one_device = not is_traced(arrays) and all(len(x.sharding.device_set) == 1 for x in arrays)
    return on_one_device and task.num_samples <= _MOST_ROWS


def _rounded(size: int) -> int:
    """A power of two, or for a large size one of four or eight steps between two of those."""
    unit = 1 << max(size - 1, 1).bit_length()
    unit = unit if size <= _SMALL else unit // (8 if size <= 8 * _SMALL else 16)
    return -(-size // unit) * unit


def _columns_in_use(task: Task, start: Any) -> np.ndarray | None:
    """Those that have an entry or do not start at zero, if they are few. The others stay zero."""
    rows = task.rows
    assert isinstance(rows, SparseRows)
    entries = int(np.asarray(rows.indptr)[-1])
    if task.width <= max(_SMALL, entries // 4):
        return None
    used = np.zeros(task.width, bool)
    used[np.asarray(rows.columns)[:entries]] = True
    for params in filter(_is_params, jax.tree.leaves(start, is_leaf=_is_params)):
        used |= (np.asarray(params.coef) != 0).reshape(task.width, -1).any(axis=1)
    kept = np.flatnonzero(used)
    return kept if len(kept) <= task.width // 4 else None


def _padded_task(task: Task, padding: Padding) -> Task:
    n, more, rows = task.num_samples, padding.rows, task.rows
    if isinstance(rows, SparseRows):
        rows = _padded_sparse(rows, padding)
    else:
        rows = dataclasses.replace(rows, values=_longer(rows.values, more))
    sizes: Any = task.column_sizes
    if sizes is not None:
        sizes = np.asarray(padding.apply(Params(np.asarray(sizes).T)).coef).T
    # A real row's target keeps every loss finite. Pairs count on the added rows being negative.
    target = -1 if task.sides == 2 else np.asarray(task.targets)[0]
    return dataclasses.replace(
        task,
        rows=dataclasses.replace(rows, count=np.int32(n)),
        targets=_longer(task.targets, more, target),
        weights=_longer(task.weights, more),
        target_rest=_longer(task.target_rest, more),
        by_class=_longer(task.by_class, more, np.arange(n, n + more)),
        column_sizes=sizes,
        num_samples=n + more,
    )


def _padded_sparse(rows: SparseRows, padding: Padding) -> SparseRows:
    (n, width), more, kept = rows.shape, padding.rows, padding.kept
    if kept is not None:
        places, width = np.zeros(width, np.int32), len(kept)
        places[kept] = np.arange(width)
        rows = dataclasses.replace(
            rows,
            columns=_longer(places.take(np.asarray(rows.columns)), 0, like=rows.columns),
            labels=_longer(kept.astype(np.int32), padding.columns, like=rows.columns),
        )
    # The mean length only sizes the chunks. Where time matters, it is kept to within a tenth.
    steps = 1 if n <= _SMALL else 4
    typical = 2 ** (round(steps * math.log2(max(rows.mean_length, 1))) / steps)
    # The longest row differs from one sample of rows to the next, so its bound follows the mean.
    room = typical * (8 if rows.longest > 1.5 * rows.mean_length else 2 if n <= _SMALL else 1)
    return dataclasses.replace(
        rows,
        indptr=_longer(rows.indptr, more, np.asarray(rows.indptr)[-1]),
        by_length=_longer(rows.by_length, more, np.arange(n, n + more)),
        width=width + padding.columns,
        longest=_rounded(max(rows.longest, int(room), TILE)),
        typical=typical,
    )


def _longer(x: Any, more: int, fill: Any = None, like: Any = None) -> Any:
    """`x`, and then `more` entries of `fill` or of zero."""
    if x is None:
        return None
    whole = aligned_zeros((len(x) + more, *x.shape[1:]), x.dtype)
    whole[: len(x)] = x
    if fill is not None:
        whole[len(x) :] = fill
    place = _place(x if like is None else like)
    # Compiled code takes NumPy's arrays far sooner than `device_put` does.
    return whole if place is None else jax.device_put(whole, place)


def _shorter(x: Array, fewer: int) -> Array:
    """`x` is traced if a schedule closes over a traced value."""
    if is_traced(x):
        return x[: len(x) - fewer]
    return jax.device_put(np.asarray(x)[: len(x) - fewer], _place(x))


def _place(x: Any) -> Any:
    """Where the user has put `x`, if anywhere."""
    return x.sharding if getattr(x, "committed", False) else None


def _is_params(node: Any) -> bool:
    return isinstance(node, Params)
