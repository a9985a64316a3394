"""What a method tells the engines.

A step changes a column by sums over the batch of (a number) × (the entry's x̂, x or moment). A
method gives those numbers, and an engine forms the sums and applies them.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import numpy as np
import optax
from jax import Array

from noisyvr_jax._checks import is_known_number
from noisyvr_jax._pytrees import pytree
from noisyvr_jax.optimizers.schedules import first_rate
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.samples import Labels
from noisyvr_jax.problems.task import Task


class Step(NamedTuple):
    """What is known of a step before it is taken.

    Attributes:
        labels: The samples' labels.
        shares: Each sample's share of the batch mean, with its importance.
        importance: 1/(n·p_i), or None.
        last: Whether a sample is its row's last in the batch; None if no row can repeat.
        taken: Steps taken so far.
        rate: The learning rate.
        scheduled: What the method's `schedule` gave for this step.
    """

    labels: Labels
    shares: Array
    importance: Array | None
    last: Array | None
    taken: Array
    rate: Array
    scheduled: Any


class Sums(NamedTuple):
    """For each sample: x̂ᵀθ + b, xᵀθ + b, Σ V·θ² and ‖x̂‖², where the method reads them.

    The noise's variance V is in units of `Task.variance_unit`, so that a grid's runs share it.
    """

    noisy: Any = None
    clean: Any = None
    variance: Any = None
    square: Any = None


class Factors(NamedTuple):
    """For each sample, what multiplies x̂, x, V and E[(x̂ − x)³]·θ in a sum over the batch.

    `coupling` is a vector q over the outputs, and adds −V·q·(qᵀθ_j) for column j.
    """

    noisy: Any = None
    clean: Any = None
    variance: Any = None
    skew: Any = None
    coupling: Any = None


class Move(NamedTuple):
    """A step along grad + pull∘θ + κ·mean + λθ.

    Attributes:
        grad: The part of the direction that is as sparse as the batch.
        pull: The part that multiplies θ.
        kappa: κ, or None if the method has no `Memory.mean`.
        mean: The change in that mean.
        slopes: What to remember of the batch's rows.
        stats: The new `Memory.stats`.
    """

    grad: Factors | None
    pull: Factors | None = None
    kappa: Any = None
    mean: Factors | None = None
    slopes: Any = None
    stats: Any = None


class Memory(NamedTuple):
    """A method's state, as the engines work with it.

    Attributes:
        mean: The vector that a step has κ times.
        slopes: A number for each row and output.
        stats: Any small pytree.
        vectors: A vector for each row, on that row's entries.
    """

    mean: Any = None
    slopes: Any = None
    stats: Any = None
    vectors: Any = None


@dataclass_transform(frozen_default=True)
class Method(abc.ABC):
    """An algorithm. A subclass is a pytree of its arguments, and overrides what differs from SGD.

    Attributes:
        title: What messages call it.
        reads: The fields of `Sums` that its step needs.
        state_type: The named tuple that it stores, if any.
        row_fields: The fields of that which have an entry for each row.
        remembers: Whether it has `Memory.slopes`.
        keeps_vectors: Whether θ is the proximal map of the mean of `Memory.vectors`.
        expands: Whether it expands the slope around the clean row, so that each column shrinks at
            its own rate.
        starts_primed: Whether `init` is primed if the user sets the rate. Otherwise it never is.
        separates_views: Whether it treats each of a row's views as a row.
        copies: How often a sample's noise is drawn. With more than one, `Sums.noisy` and
            `Factors.noisy` have an axis for the copies, after that for the samples.
    """

    title: ClassVar[str]
    reads: ClassVar[tuple[str, ...]] = ("noisy",)
    state_type: ClassVar[Any] = None
    row_fields: ClassVar[tuple[str, ...]] = ()
    remembers: ClassVar[bool] = False
    keeps_vectors: ClassVar[bool] = False
    expands: ClassVar[bool] = False
    starts_primed: bool = True
    separates_views: bool = False
    copies: int = 1

    def __init_subclass__(cls) -> None:
        pytree(dataclasses.dataclass(frozen=True)(cls))

    @property
    def writes(self) -> tuple[str, ...]:
        """Which of "grad", "pull" and "mean" its `Move` has."""
        return ("grad",)

    @classmethod
    def create(cls, task: Task, **arguments: Any) -> "Method":
        """The method for a name, or for an alias's arguments. It raises if the two do not fit."""
        return cls()

    def check(self, task: Task, learning_rate: Any, init: Params | None) -> None:
        """Refuses a rate or a start that cannot work."""
        if learning_rate is None or not is_known_number(task.l2):
            return
        first, l2 = first_rate(learning_rate), float(np.max(task.l2))
        if is_known_number(first) and float(first) * l2 >= 1 - 1e-6:
            raise ValueError(
                f"The step is too large: learning_rate · l2 = {float(first) * l2:g}, "
                "and at 1 or more the regulariser alone overshoots zero."
            )

    @abc.abstractmethod
    def transformation(self, task: Task, rate: optax.Schedule) -> optax.GradientTransformation:
        """The pure transformation, which `move` must agree with."""

    def applies_penalty(self, task: Task) -> bool:
        """Whether the transformation has the problem's proximal map in it."""
        return self.keeps_vectors

    def averages(self, task: Task) -> bool:
        """Whether the transformation keeps an average of its own."""
        return False

    def can_move(self, task: Task) -> bool:
        """Whether `move` can stand in for the transformation."""
        return True

    def move(self, task: Task, step: Step, sums: Sums, slopes: Any, stats: Any) -> Move:
        """One step, given the remembered `slopes` of its rows."""
        raise NotImplementedError

    def refined(self, task: Task) -> "Method":
        """The form to use with default steps of one sample each."""
        return self

    def schedule(self, task: Task, counts: Array) -> Any:
        """Any values that depend on the step's number, for each of `counts`."""
        return None

    def shrinkage(self, task: Task) -> Array | None:
        """What the method adds to λ in each column."""
        return None

    def init(self, task: Task, params: Params, primed: bool) -> Any:
        """The stored state before a first step. If `primed`, a pass may fit it to `params`."""
        return None

    def unpack(self, task: Task, state: Any, step: Array) -> Memory:
        return Memory()

    def pack(self, task: Task, memory: Memory, step: Array) -> Any:
        """Undoes `unpack`."""
        return None

    def has_noise_floor(self, task: Task) -> bool:
        """Whether the gradients stay noisy at the optimum, so that steps must decay."""
        return True

    def stays_noisy(self, task: Task) -> Any:
        """`has_noise_floor`, but false where that is only due to a noise whose level is zero."""
        return self.has_noise_floor(task)

    @staticmethod
    def theorem(task: Task, L: Array, average: bool) -> tuple[Any, Any]:
        """c and the largest first step of c/(γ + t), by the paper's theorem for smoothness L."""
        return 2 / task.regulariser.convexity, 1 / ((2 if average and task.is_smooth else 1) * L)

    def default_rate(self, task: Task, smoothness: Array, late: Array, steps: Any) -> Array | None:
        """Its own default rate, `late` epochs into the decay. None takes the engines' steps."""
        return None

    def drifted(self, step: Any, steps: Any, epoch: Any) -> Any:
        """Whether float32 needs `refreshed` after so many steps and epochs, at `steps` an epoch."""
        return False

    def refreshed(self, task: Task, state: Any) -> Any:
        """The stored state, with the mean that steps keep up to date worked out anew."""
        raise NotImplementedError


def vector_unit(task: Task) -> Any:
    """What `Memory.vectors` have a gradient divided by: λ, if all columns share it.

    Otherwise it is 1, and their mean is divided by each column's λ.
    """
    return 1 if np.ndim(task.l2) else task.regulariser.l2


def present(fields: Any) -> dict[str, Any]:
    """The fields of a named tuple that are not None."""
    return {name: x for name, x in fields._asdict().items() if x is not None}


def terms_of(move: Move) -> dict[str, dict[str, Array]]:
    """A move's sums, each with its factors."""
    parts = {"grad": move.grad, "mean": move.mean, "pull": move.pull}
    return {name: present(factors) for name, factors in parts.items() if factors is not None}


def check_table(task: Task, title: str, length: Any = None) -> None:
    """For a method with an entry for each row: refuses pairs, and a table of another length."""
    if task.sides == 2:
        raise ValueError(
            f"{title} keeps a table with an entry for each sample, and the AUC loss has n⁺·n⁻ "
            "pairs. Use SSAG or SGD."
        )
    if length is not None and length != task.num_samples:
        raise ValueError(f"`num_samples` is {length}, but the problem has {task.num_samples} rows.")
