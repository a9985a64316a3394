"""What `fit` and the engines agree on."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from noisyvr_jax._pytrees import pytree, static
from noisyvr_jax.engines.averages import Average
from noisyvr_jax.methods.base import Method
from noisyvr_jax.problems.sampling import Pool
from noisyvr_jax.problems.task import Task


class Snapshot(NamedTuple):
    """A run between epochs, in plain form: the last iterate, the method's state and the average."""

    params: Any
    optimizer: Any
    average: Average | None


class Epoch(NamedTuple):
    """The run's seed and learning rate, and the counts of steps and epochs before this one."""

    seed: Array
    learning_rate: Any
    start: Array
    number: Array


class Engine(NamedTuple):
    """A way to run epochs. Each function takes the task and the plan first.

    Only `epoch` is sure to be traced. The others take their arrays from `task.xp`.

    Attributes:
        tune: () → a `Tuning`, with the pool to draw from and the scales of the steps.
        init: (scales, params, primed) → the method's stored state before a first step.
        pack: (scales, snapshot, step) → the engine's working form of a run.
        epoch: (tuning, packed, epoch) → that form an epoch later.
        unpack: (packed, step) → a snapshot.
        packed_type: The named tuple that is the working form.
        row_fields: Its fields that have an entry for each row, and so stay on their shard. If
            there are none, every device has the whole of the method's state.
    """

    tune: Callable[..., "Tuning"]
    init: Callable[..., Any]
    pack: Callable[..., Any]
    epoch: Callable[..., Any]
    unpack: Callable[..., Snapshot]
    packed_type: Any
    row_fields: tuple[str, ...] = ()


@pytree
@dataclasses.dataclass(frozen=True)
class Plan:
    """How to train.

    Attributes:
        steps: Steps an epoch. It is traced, so that data of like size shares a program.
        most_steps: A bound on that. They are equal unless the rows are padded.
        batch_size: Samples a step, on each shard.
        sampling: "uniform", "shuffle", or "importance", which shuffles with repeats.
        average: "fit" if `fit` keeps the average, "chain" if the chain does, or None.
        default_steps: Whether the steps come from the data, and not from a learning rate.
        views: How many epochs make one pass, where each of a row's views counts as a row.
    """

    method: Method
    steps: Any
    engine: Engine = static()
    most_steps: int = static()
    batch_size: int = static()
    sampling: str = static()
    average: str | None = static()
    default_steps: bool = static()
    views: int = static(1)

    def shuffled_at(self, epoch_start: Array) -> Array | None:
        """The last argument of `sampling.draw`."""
        if self.sampling == "uniform":
            return None
        return epoch_start - (epoch_start // self.steps % self.views) * self.steps


class Tuning(NamedTuple):
    """What an epoch takes as given.

    Attributes:
        pool: What rows are drawn from.
        scales: What the engine has worked out for the columns.
        row_sizes: As in `ColumnScales`, if the steps adapt.
        weighting: The averaging weights.
        smoothness: L, where all columns share a default step.
        damping: What default rates are divided by, after stalls.
    """

    pool: Pool
    scales: Any = None
    row_sizes: Any = None
    weighting: Any = None
    smoothness: Any = None
    damping: Any = 1.0


def init_method(task: Task, plan: Plan, scales: Any, params: Any, primed: bool) -> Any:
    """`Engine.init`, for an engine that runs `Method.move`."""
    return plan.method.init(task, params, primed)
