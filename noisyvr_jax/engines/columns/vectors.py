"""A method's table of vectors z_i, with the shape of the data's own values.

A chunk's z_i are read before its steps and written after them, so a chunk ends where a row
would come up a second time.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import expand, scale_rows, take
from noisyvr_jax.engines.base import Plan
from noisyvr_jax.engines.columns.layouts import Dense, Traversal
from noisyvr_jax.methods.base import Step, vector_unit
from noisyvr_jax.problems.rows import TILE
from noisyvr_jax.problems.task import Task


def chunk_steps(task: Task, plan: Plan) -> int:
    """About how many steps go by before a row repeats."""
    if plan.sampling != "uniform":
        return plan.most_steps
    return math.ceil(1.5 * math.sqrt(task.rows.shape[0]) / plan.batch_size)


def steps_without_repeat(ids: Array) -> Array:
    """The first step, of `ids` with shape (steps, batch), that has a row of an earlier step."""
    flat = ids.ravel()
    order = jnp.argsort(flat, stable=True).astype(jnp.int32)
    steps = order // ids.shape[1]
    repeats = (jnp.diff(flat[order]) == 0) & (jnp.diff(steps) > 0)
    return jnp.min(steps[1:], where=repeats, initial=len(ids))


class Entries:
    """Puts a chunk's z_i in the place of its clean rows, which such a method does not need."""

    def __init__(self, layout: Traversal, ids: Array, z: Any) -> None:
        self.z, self.ids, self.noisy = z, ids.ravel(), layout.noisy
        if isinstance(layout, Dense):
            self.owners, self.places = jnp.arange(ids.size), self.ids
            self.stored = jnp.ones(ids.size, bool)
        else:
            self.owners, self.stored = layout.tiles.owners, layout.clean != 0
            self.places = layout.tiles.starts[:, None] + jnp.arange(TILE, dtype=jnp.int32)[None]
        values = take(z, self.places)
        self.values = layout.clean = jnp.where(expand(self.stored, values.ndim), values, 0)

    def updated(self, task: Task, steps: Step, count: Array, memory: Any) -> Array:
        """The table after the first `count` steps, whose slopes are in `memory`."""
        step = self.owners // steps.shares.shape[1]
        slopes = take(memory.read(self.ids)["a"], self.owners)
        gradients = expand(self.noisy, self.values.ndim) * slopes[:, None]
        moves = scale_rows(take(steps.rate, step), self.values + gradients / vector_unit(task))
        taken = step < count
        if steps.last is not None:
            taken &= take(steps.last.ravel(), self.owners) > 0
        places = jnp.where(self.stored & expand(taken, self.stored.ndim), self.places, len(self.z))
        return self.z.at[places].set(self.values - moves, mode="drop")
