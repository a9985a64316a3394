"""S-MISO."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from noisyvr_jax._checks import is_known_number, is_traced
from noisyvr_jax.methods.base import (
    Factors,
    Memory,
    Method,
    Move,
    Step,
    Sums,
    check_table,
    vector_unit,
)
from noisyvr_jax.methods.ssaga import table_share
from noisyvr_jax.optimizers.proximal import check_same, differ
from noisyvr_jax.optimizers.smiso import SMISOState, check_regulariser, check_table_fits, smiso
from noisyvr_jax.problems.boxes import box
from noisyvr_jax.problems.gradients import slopes_at
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.rows import TILE
from noisyvr_jax.problems.task import Task


class SMISO(Method):
    title = "S-MISO"
    state_type = SMISOState
    row_fields = ("z",)
    remembers = True
    keeps_vectors = True

    @property
    def writes(self) -> tuple[str, ...]:
        return ("mean",)

    @classmethod
    def create(cls, task: Task, **arguments: Any) -> Method:
        check_table(task, cls.title, arguments.get("num_samples"))
        if task.intercept:
            raise ValueError("S-MISO regularises every parameter, so it cannot fit an intercept.")
        check_regulariser(task.l2, task.penalty)
        _check_agreement(task, arguments.get("l2"), arguments.get("penalty"))
        sparse = task.sparse_steps and task.separable_penalty
        entries = task.rows.num_entries if sparse else task.num_samples * task.width
        check_table_fits(entries * max((1, *task.output_shape)) * task.dtype.itemsize)
        return cls()

    def check(self, task: Task, learning_rate: Any, init: Params | None) -> None:
        if init is not None and not is_traced(init) and np.any(init.coef):
            raise ValueError(
                "S-MISO's parameters are the mean of its table, so `init` must be zero."
            )

    def transformation(self, task: Task, rate: optax.Schedule) -> optax.GradientTransformation:
        return smiso(rate, task.num_samples, task.l2, task.penalty)

    def move(self, task: Task, step: Step, sums: Sums, slopes: Any, stats: Any) -> Move:
        """Here `clean` multiplies z_i. The slope is remembered until z_i has taken it in."""
        d = slopes_at(task.loss, step.labels, sums.noisy)
        factor = table_share(task, step, jnp.full_like(d, -step.rate))
        mean = Factors(noisy=factor * d / vector_unit(task), clean=factor)
        return Move(None, mean=mean, slopes=d)

    def init(self, task: Task, params: Params, primed: bool) -> SMISOState:
        shape = (_entries(task) + TILE,) if task.sparse_steps else task.rows.shape
        z = task.xp.zeros((*shape, *task.output_shape), task.dtype)
        return SMISOState(z, task.zero_params(), task.xp.zeros((), np.int32))

    def unpack(self, task: Task, state: SMISOState, step: Array) -> Memory:
        slopes = task.xp.zeros((task.rows.shape[0], *task.output_shape), task.dtype)
        return Memory(state.z_mean, slopes, vectors=state.z)

    def pack(self, task: Task, memory: Memory, step: Array) -> SMISOState:
        return SMISOState(memory.vectors, memory.mean, step)

    def has_noise_floor(self, task: Task) -> bool:
        return task.noise is not None

    def stays_noisy(self, task: Task) -> Any:
        return task.noise_acts()

    @staticmethod
    def theorem(task: Task, L: Array, average: bool) -> tuple[Any, Any]:
        n, mu = task.num_samples, task.regulariser.convexity
        return 2.0 * n, jnp.minimum(0.5, n / ((2 if average else 1) * (4 * L / mu - 2)))

    def default_rate(self, task: Task, smoothness: Array, late: Array, steps: Any) -> Array:
        """The largest α that its theorem allows, and then the theorem's decay."""
        first = jnp.minimum(0.5, steps / (4 * smoothness / task.regulariser.convexity - 2))
        return 1 / (1 / first + late / 2)


def _entries(task: Task) -> int:
    """The table is stored, so its length leaves out the spare entries of the rows' arrays."""
    if task.axis is not None:
        return task.rows.num_entries
    return round((task.origin or task).rows.mean_length * task.num_samples)


def _check_agreement(task: Task, l2: Any, penalty: Any) -> None:
    if is_known_number(l2) and is_known_number(task.l2) and differ(l2, task.l2):
        raise ValueError(f"`smiso` was given l2={l2}, but the problem has l2={task.l2}.")
    if isinstance(penalty, L1) and task.has_l1:
        check_same("smiso", "penalty", penalty, task.penalty)
        return
    known = all(map(is_known_number, box(penalty).traced + task.penalty_box.traced))
    if penalty is not None and (task.penalty is None or (known and penalty != task.penalty)):
        raise ValueError(
            f"`smiso` was given the penalty {penalty}, but the problem has {task.penalty}."
        )
