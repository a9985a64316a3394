"""All that the scan and the kernel are told: what holds through a run, an epoch and a step."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from noisyvr_jax.epochs.averages import Average
from noisyvr_jax.optimizers.adaptive import Adaptation
from noisyvr_jax.optimizers.steps import Inverse
from noisyvr_jax.problems.boxes import box
from noisyvr_jax.problems.sampling import Pool
from noisyvr_jax.problems.task import Task


class Snapshot(NamedTuple):
    """A run between epochs: the last iterate, the method's state and the average."""

    params: Any
    optimizer: Any
    average: Average | None


class Tuning(NamedTuple):
    """What holds through a run. A field that its steps do not need is None.

    Attributes:
        pool: What rows are drawn from.
        rarity: For each column, 1/(its chance of being in a sample), or under `lazy` in a batch.
        bounds: Those of the default steps: `Bounds`, or for a metric `DenseBounds`.
        row_sizes: As in `ColumnScales`.
        curvatures: Under a log link, the φ″ that each row's default steps allow for.
        smoothness: L, where all columns share a default step.
        l2: λ plus the noise's variance, where that is absorbed.
        feature_mean: SSAG's x̃.
        weighting: The averaging weights.
    """

    pool: Pool
    rarity: Any = None
    bounds: Any = None
    row_sizes: Any = None
    curvatures: Any = None
    smoothness: Any = None
    l2: Any = None
    feature_mean: Any = None
    weighting: Any = None

    def of_steps(self, task: Task) -> Task:
        """The task as the steps see it."""
        return task if self.l2 is None else absorbing(task, self.l2)


class Pace(NamedTuple):
    """Some steps' rates and decays, as in `Step`, and the weight of the iterate before each."""

    rates: Array
    decays: Array
    weights: Array


class Epoch(NamedTuple):
    """What holds through an epoch.

    Attributes:
        start: The number of its first step.
        pace: Maps the numbers of some of its steps to their `Pace`.
        adaptation: What the columns' stiffness is renewed from, if it adapts.
        inverse: The steps under a metric.
        ceilings: Each row's, for `Exponents.tempered`.
        samples: How many it takes, if that is fewer than its steps have room for.
    """

    start: Any
    pace: Callable[[Array], Pace]
    adaptation: Adaptation | None = None
    inverse: Inverse | None = None
    ceilings: Array | None = None
    samples: Any = None


def absorbing(task: Task, l2: Array) -> Task:
    """The task without noise, whose variance is in `l2`."""
    return dataclasses.replace(task, noise_box=box(None), l2=l2)
