"""How many entries a step of the scan has room for. It pays for all that room, used or not."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import take
from noisyvr_jax._grids import largest
from noisyvr_jax.epochs.plan import Plan
from noisyvr_jax.problems.rows import Draws
from noisyvr_jax.problems.task import Task

T = TypeVar("T")

# Multiples of a batch's mean entries. On `news20` they keep an entry within 1.5 times its cost on
# even rows, at any batch size. With 1.2 and 3.6 it was 1.7 times at batch 8.
_MULTIPLES = 1.2, 2, 5
# Each size takes half a second to compile. So it must be well apart from the others, and spare an
# epoch some milliseconds of padding.
_LEAST_RATIO, _LEAST_SAVING = 1.5, 2**17


def capacities(task: Task, plan: Plan) -> list[int | None]:
    """The sizes that a step is compiled for, in rising order. The last holds any batch.

    An accelerator gets that one alone: padding is cheap there, and a branch waits for the host.
    """
    if not task.sparse_steps or jax.default_backend() != "cpu":
        return [plan.capacity]
    count, longest = plan.batch_size * task.sides, task.rows.longest
    most, mean = plan.capacity or count * longest, count * task.rows.mean_length
    usual = [math.ceil(x * mean) for x in _MULTIPLES]
    sizes: list[int] = []
    for size in sorted([*usual, usual[0] + longest]):  # The last is for one very long row.
        is_apart = _LEAST_RATIO * max(sizes, default=0) <= size <= most / _LEAST_RATIO
        if size and is_apart and (most - size) * plan.steps >= _LEAST_SAVING:
            sizes.append(size)
    return [*sizes, plan.capacity]


def take_steps(
    task: Task, plan: Plan, draws: Draws, steps: Any, step: Callable[[Any, Array, T], T], carry: T
) -> T:
    """Calls `step(capacity, t, carry)` for each t, with the least capacity that holds its batch."""
    *smaller, last = capacities(task, plan)
    if not smaller:  # A `lax.scan`, unless `steps` is traced, as that of a stream's chunk is.
        return lax.fori_loop(0, steps, functools.partial(step, last), carry)
    # All shards, and all runs of a grid, choose alike.
    entries = largest(task.largest(batch_entries(task, draws)))
    choices = (entries[:, None] > jnp.asarray([smaller])).sum(axis=1)

    def while_chosen(choice: int, capacity: int | None, both: tuple[Array, T]) -> tuple[Array, T]:
        return lax.while_loop(
            lambda both: (both[0] < steps) & (choices[both[0]] == choice),
            lambda both: (both[0] + 1, step(capacity, *both)),
            both,
        )

    # Under JAX 0.7.2, `lax.switch` would copy every array of columns at each step.
    def each_in_turn(both: tuple[Array, T]) -> tuple[Array, T]:
        for choice, capacity in enumerate([*smaller, last]):
            both = while_chosen(choice, capacity, both)
        return both

    return lax.while_loop(lambda both: both[0] < steps, each_in_turn, (jnp.int32(0), carry))[1]


def batch_entries(task: Task, draws: Draws) -> Array:
    """Those of each step's sparse rows."""
    starts, stops = (take(task.rows.indptr, draws.ids + k) for k in (0, 1))  # type: ignore[union-attr]
    return (stops - starts).sum(axis=(1, 2))
