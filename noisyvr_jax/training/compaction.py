"""Leaves a wide job's empty columns out, so that no epoch spends time on them."""

import dataclasses
from typing import Any

import jax
import numpy as np

from noisyvr_jax.problems.stacked import Columns, kept_from_zero, used_columns
from noisyvr_jax.training.job import Job

_FEW_COLUMNS = 2**14  # Vectors this short cost little beside a pass over the entries.


def compacted(job: Job, start: Any) -> tuple[Job, Columns]:
    """The job to run in this one's place, and its columns. Those that are left out stay zero.

    `start` holds the parameters and the state that it begins with.
    """
    task, plan = job.task, job.plan
    rows: Any = task.rows
    if not _can_compact(job, start) or task.width <= max(_FEW_COLUMNS, rows.num_entries // 4):
        return job, Columns(None, task.width)
    listed = np.asarray(rows.columns)
    used = used_columns(task, listed[: np.asarray(rows.indptr)[-1]], (start, plan.method))
    if not 0 < np.count_nonzero(used) <= task.width // 4:
        return job, Columns(None, task.width)

    columns, places = Columns(np.flatnonzero(used), task.width), np.zeros(task.width, np.int32)
    places[columns.kept] = np.arange(columns.number)
    numbers = {"columns": places.take(listed), "labels": columns.kept.astype(np.int32)}
    task = task.with_column_settings(lambda x: np.asarray(x)[columns.kept])
    # Only a user's chain reads `column_sizes`.
    task = dataclasses.replace(
        task, rows=dataclasses.replace(rows, width=columns.number, **numbers), column_sizes=None
    )
    return dataclasses.replace(job, task=task, plan=columns.take_params(plan)), columns


def _can_compact(job: Job, start: Any) -> bool:
    """A user's chain or monitor must see every column."""
    task = job.task
    if not task.sparse_steps or job.plan.stores_chain or job.monitor_box.open() is not None:
        return False
    arrays = [x for x in jax.tree.leaves((job, start)) if isinstance(x, jax.Array)]
    on_one_device = all(len(x.sharding.device_set) == 1 for x in arrays)
    return on_one_device and not kept_from_zero(task).any()
