"""Gives a job one of a few shapes, so that data of like size shares its compiled programs.

Rows that are added have no weight and are never drawn, and columns that are added have no entries.
Where most columns are empty, those are left out instead. All this is done by NumPy, which has
nothing to compile, and is undone on the way out.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from noisyvr_jax._arrays import resized, rounded_up
from noisyvr_jax._pytrees import map_nodes
from noisyvr_jax.methods.base import Method
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.rows import TILE, SparseRows
from noisyvr_jax.problems.stacked import Columns, kept_from_zero, used_columns
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training.job import Job

_SMALL = 2**16  # Vectors this short cost little beside a pass over the entries.
_MOST_ROWS = 2**22  # Beyond this, compiling is a small part of a fit, and memory counts.
_MOST_DENSE = 2**22  # Dense rows must be copied, which for so many entries takes about 10 ms.


class Capacity(NamedTuple):
    """The sizes that rows are padded to. The last three are as in `SparseRows`."""

    rows: int
    entries: int
    longest: int
    typical: float


class Padding(NamedTuple):
    """How the padded arrays differ from the true ones.

    Attributes:
        method: Whose state is padded.
        rows: The true number of rows, and the padded one.
        columns: Those of the true columns that stay.
        width: Their padded number.
    """

    method: Method
    rows: tuple[int, int]
    columns: Columns
    width: int

    def apply(self, tree: Any) -> Any:
        """Parameters or a result, in the padded shapes."""
        return self._resized(self.columns.take_params(tree), self.rows[1], self.width)

    def undo(self, tree: Any) -> Any:
        """Undoes `apply`."""
        return self.columns.put_params(self._resized(tree, self.rows[0], self.columns.number))

    def _resized(self, tree: Any, rows: int, width: int) -> Any:
        def by_row(state: Any) -> Any:
            fields = self.method.row_fields
            return state._replace(**{name: resized(getattr(state, name), rows) for name in fields})

        if self.rows[0] != self.rows[1]:
            tree = map_nodes(self.method.state_type or (), by_row, tree)
        return map_nodes(Params, lambda x: x._replace(coef=resized(x.coef, width)), tree)


def padded(job: Job, start: Any) -> tuple[Job, Padding | None]:
    """The job to run in this one's place. `start` holds the parameters and state it begins with."""
    task, plan = job.task, job.plan
    if not _can_pad(job, start):
        return job, None
    (n, width), columns = task.rows.shape, Columns(None, task.width)
    if task.sparse_steps and not kept_from_zero(task).any():
        columns = _columns_in_use(task, (start, plan.method))
        task = _with_columns(task, columns, width := rounded_up(columns.number))
    task = _with_capacity(task, _rounded_capacity(task))
    padding = Padding(plan.method, (n, task.num_samples), columns, width)
    steps = -(-task.num_samples // plan.batch_size)
    plan = dataclasses.replace(plan, method=padding.apply(plan.method), most_steps=steps)
    return dataclasses.replace(job, task=task, plan=plan), padding


def padded_chunk(task: Task, last: Capacity | None) -> tuple[Task, Capacity | None]:
    """A stream's chunk, in the capacity of the `last` if that suits, or else in a new one."""
    if task.custom_noise:
        return task, None
    rows, n = task.rows, task.num_samples
    needs = Capacity(n, math.ceil(n * rows.mean_length), rows.longest, max(rows.mean_length, 1))
    if last is None or not _suits(last, needs):
        spare = map(rounded_up, (n + n // 4, needs.entries * 5 // 4, 2 * needs.longest))
        last = Capacity._make((*spare, 2.0 ** round(math.log2(needs.typical))))
    return _with_capacity(task, last), last


def _suits(capacity: Capacity, needs: Capacity) -> bool:
    fits = all(need <= size for need, size in zip(needs[:3], capacity[:3], strict=True))
    return fits and capacity.rows <= 8 * needs.rows and 0.5 <= needs.typical / capacity.typical <= 2


def _can_pad(job: Job, start: Any) -> bool:
    """A user's own chain or function would see the padding, and S-MISO's table would store it."""
    task, rows = job.task, job.task.rows
    if not job.plan.engine.row_fields or job.plan.method.keeps_vectors:
        return False
    if task.custom_noise or task.loss.opaque or job.monitor_box.open() is not None:
        return False
    if rows.is_dense and (rows.values.ndim > 2 or rows.num_entries > _MOST_DENSE):
        return False
    arrays = [x for x in jax.tree.leaves((job, start)) if isinstance(x, jax.Array)]
    return task.num_samples <= _MOST_ROWS and all(len(x.sharding.device_set) == 1 for x in arrays)


def _rounded_capacity(task: Task) -> Capacity:
    rows, n = task.rows, task.num_samples
    # The mean length only sizes the chunks. Where time matters, it is kept to within a tenth.
    steps = 1 if n <= _SMALL else 4
    typical = 2 ** (round(steps * math.log2(max(rows.mean_length, 1))) / steps)
    # The longest row differs from one sample of rows to the next, so its bound follows the mean.
    likely = typical * (8 if rows.longest > 1.5 * rows.mean_length else 2 if n <= _SMALL else 1)
    longest = rounded_up(max(rows.longest, int(likely), TILE))
    return Capacity(rounded_up(n), rows.num_entries, longest, typical)


def _with_capacity(task: Task, capacity: Capacity) -> Task:
    n, size, rows = task.num_samples, capacity.rows, task.rows

    def longer(x: Any, length: int = size, fill: Any = None) -> Any:
        return x if x is None or not x.ndim else _placed(resized(x, length, fill), x)

    if isinstance(rows, SparseRows):
        rows = dataclasses.replace(
            rows,
            indptr=longer(rows.indptr, size + 1, np.asarray(rows.indptr)[-1]),
            columns=longer(rows.columns, capacity.entries + TILE),
            values=longer(rows.values, capacity.entries + TILE),
            by_length=longer(rows.by_length, fill=np.arange(n, size)),
            longest=capacity.longest,
            typical=capacity.typical,
        )
    else:
        rows = dataclasses.replace(rows, values=longer(rows.values))
    # A real row's target keeps every loss finite. Pairs count on the added rows being negative.
    targets = longer(task.targets, fill=-1 if task.sides == 2 else np.asarray(task.targets)[0])
    return dataclasses.replace(
        task,
        **task.row_arrays(longer) | {"targets": targets},
        rows=dataclasses.replace(rows, count=np.int32(n)),
        by_class=longer(task.by_class, fill=np.arange(n, size)),
        num_samples=size,
    )


def _columns_in_use(task: Task, start: Any) -> Columns:
    """Those that have an entry or do not start at zero, if they are few. The others stay zero."""
    rows: Any = task.rows
    entries = int(np.asarray(rows.indptr)[-1])
    if task.width <= max(_SMALL, entries // 4):
        return Columns(None, task.width)
    used = used_columns(task, np.asarray(rows.columns)[:entries], start)
    return Columns(
        np.flatnonzero(used) if np.count_nonzero(used) <= task.width // 4 else None, task.width
    )


def _with_columns(task: Task, columns: Columns, width: int) -> Task:
    """Sparse rows with only some of their columns, and then empty ones up to `width`."""
    rows: Any = task.rows
    if columns.kept is not None:
        places = np.zeros(task.width, np.int32)
        places[columns.kept] = np.arange(columns.number)
        arrays = (
            places.take(np.asarray(rows.columns)),
            resized(columns.kept.astype(np.int32), width),
        )
        renumbered, labels = (_placed(x, rows.columns) for x in arrays)
        rows = dataclasses.replace(rows, columns=renumbered, labels=labels)

    def setting(x: Any) -> Any:
        kept = np.asarray(x)[slice(None) if columns.kept is None else columns.kept]
        return _placed(resized(kept, width, np.asarray(x)[0]), rows.columns)

    task = task.with_column_settings(setting)
    # Only chains read `column_sizes`, and they are never padded.
    return dataclasses.replace(task, rows=dataclasses.replace(rows, width=width), column_sizes=None)


def _placed(x: Any, like: Any) -> Any:
    """On the user's device, if any. Compiled code takes NumPy's arrays sooner than `device_put`."""
    return jax.device_put(x, like.sharding) if getattr(like, "committed", False) else x
