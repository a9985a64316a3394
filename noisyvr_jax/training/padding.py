"""Gives a stream's chunks one of a few shapes, so that they share their compiled programs.

Rows that are added have no weight and are never drawn. NumPy adds them, and has nothing to compile.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from noisyvr_jax._arrays import resized
from noisyvr_jax.problems.rows import TILE, SparseRows
from noisyvr_jax.problems.task import Task


class Capacity(NamedTuple):
    """The sizes that rows are padded to. The last three are as in `SparseRows`."""

    rows: int
    entries: int
    longest: int
    typical: float


def padded_chunk(task: Task, last: Capacity | None) -> tuple[Task, Capacity | None]:
    """A stream's chunk, in the capacity of the `last` if that suits, or else in a new one."""
    if task.custom_noise:
        return task, None
    rows, n = task.rows, task.num_samples
    needs = Capacity(n, math.ceil(n * rows.mean_length), rows.longest, max(rows.mean_length, 1))
    if last is None or not _suits(last, needs):
        spare = map(_rounded_up, (n + n // 4, needs.entries * 5 // 4, 2 * needs.longest))
        last = Capacity._make((*spare, 2.0 ** round(math.log2(needs.typical))))
    return _with_capacity(task, last), last


def _suits(capacity: Capacity, needs: Capacity) -> bool:
    fits = all(need <= size for need, size in zip(needs[:3], capacity[:3], strict=True))
    return fits and capacity.rows <= 8 * needs.rows and 0.5 <= needs.typical / capacity.typical <= 2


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


def _placed(x: Any, like: Any) -> Any:
    """On the user's device, if any. Compiled code takes NumPy's arrays sooner than `device_put`."""
    return jax.device_put(x, like.sharding) if getattr(like, "committed", False) else x


def _rounded_up(size: int) -> int:
    """A power of two, or for a large size one of a few steps between two of them."""
    unit = 1 << max(size - 1, 1).bit_length()
    unit = unit if size <= 2**16 else unit // 8
    return -(-size // unit) * unit
