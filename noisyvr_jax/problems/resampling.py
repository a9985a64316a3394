"""Stores a task's fixed sample, as a task without noise whose rows are the perturbed copies."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
import scipy.sparse

from noisyvr_jax._arrays import take
from noisyvr_jax.problems.boxes import box
from noisyvr_jax.problems.casting import was_erased
from noisyvr_jax.problems.estimates import noisy_rows
from noisyvr_jax.problems.rows import TILE, DenseRows, Rows, SparseRows
from noisyvr_jax.problems.samples import pass_seeds
from noisyvr_jax.problems.task import Task

_MOST_WORK = 2**23  # Entries times outputs. Newton's method solves so many in about a second.
_ROW_WORK = 8  # A row's loss costs about as much as this many entries.


def most_copies(task: Task, on_host: bool) -> int:
    """How many copies of each row can be stored: a power of two, or 0. JAX stores dense rows."""
    rows, length = task.rows, float(task.width)
    if on_host and task.keeps_zeros:
        length = rows.mean_length
        if rows.is_dense and rows.num_entries <= _MOST_WORK:
            length = np.count_nonzero(np.asarray(rows.values)) / task.num_samples
    work = task.num_samples * (length + _ROW_WORK) * math.prod(task.output_shape)
    return 1 << int(_MOST_WORK / work).bit_length() >> 1


def stored(task: Task, copies: int) -> Task:
    """`copies` is that of `task.sample`, as a plain number. On a mesh, each device gets them all."""
    xp, n = task.xp, task.rows.shape[0]
    ids = np.tile(np.arange(n, dtype=np.int32), copies)
    phases = task.sample.phase(np.arange(copies, dtype=np.int32))
    if xp is np:
        rows = _on_host(task, ids, phases.repeat(n))
    else:
        drawn = jax.lax.map(functools.partial(noisy_rows, task, task.sample.seed_of(task)), phases)
        rows = DenseRows(task.gathered(drawn.reshape(-1, task.width)))
    fields = task.gathered(task.row_arrays(lambda x: take(x, ids)))
    # Rows that only pad have no weight.
    weights = task.gathered(take(task.shares(), ids))
    fields["weights"] = weights / weights.mean()
    fields |= dict.fromkeys(("by_class", "column_sizes", "axis", "shard_size", "held", "origin"))
    return dataclasses.replace(
        task,
        rows=rows,
        num_samples=len(weights),
        noise_box=box(None),
        sample=None,
        # The noise may drown what the cast has erased, which the sample could no longer tell.
        lost_variance=task.largest(xp.where(was_erased(task), task.lost_variance, 0)),
        **fields,
    )


def _on_host(task: Task, ids: Any, phases: Any) -> Rows:
    """Rows that are mostly zeros become sparse, whatever their format was."""
    rows: Any = task.rows
    matrix = rows.stored(0, rows.shape[0])
    is_sparse = task.keeps_zeros and (
        not rows.is_dense or 2 * np.count_nonzero(matrix) < matrix.size
    )
    if is_sparse:
        matrix = scipy.sparse.csr_array(matrix)
    elif not rows.is_dense:
        matrix = matrix.toarray()
    matrix, seeds = matrix[ids], pass_seeds(ids, task.sample.seed)
    values = rows.like(matrix).perturbed(task.noise, seeds, phases).values
    if not is_sparse:
        return DenseRows(values)
    matrix.data = values
    matrix.eliminate_zeros()
    lengths = np.diff(matrix.indptr)
    columns, values = (np.pad(x, (0, TILE)) for x in (matrix.indices, matrix.data))
    by_length = np.argsort(lengths).astype(np.int32)
    return SparseRows(matrix.indptr, columns, values, by_length, task.width, int(lengths.max()))
