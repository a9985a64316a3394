"""S-SAGA."""

from typing import Any

import optax
from jax import Array

from noisyvr_jax._arrays import scale_rows
from noisyvr_jax._pytrees import static
from noisyvr_jax.methods.base import Factors, Memory, Method, Move, Step, Sums, check_table
from noisyvr_jax.optimizers.ssaga import SSAGAState, ssaga
from noisyvr_jax.problems import means
from noisyvr_jax.problems.gradients import slopes_at
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.task import Task

_REFRESH_EPOCHS = 64  # Recomputing m costs up to three small epochs, so this adds 5% at most.


class SSAGA(Method):
    starts_primed: bool = static(True)
    separates_views: bool = static(False)

    title = "S-SAGA"
    state_type = SSAGAState
    row_fields = ("a",)
    remembers = True

    @property
    def writes(self) -> tuple[str, ...]:
        return "grad", "mean"

    @classmethod
    def create(cls, task: Task, **arguments: Any) -> Method:
        check_table(task, cls.title, arguments.get("num_samples"))
        return cls()

    def transformation(self, task: Task, rate: optax.Schedule) -> optax.GradientTransformation:
        return ssaga(rate, task.num_samples)

    def move(self, task: Task, step: Step, sums: Sums, slopes: Any, stats: Any) -> Move:
        d = slopes_at(task.loss, step.labels, sums.noisy)
        if task.mean_is_known:
            grad = Factors(noisy=scale_rows(step.shares, d - slopes))
        else:
            grad = Factors(scale_rows(step.shares, d), scale_rows(step.shares, -slopes))
        return Move(
            grad, kappa=1, mean=Factors(clean=table_share(task, step, d - slopes)), slopes=d
        )

    def init(self, task: Task, params: Params, primed: bool) -> SSAGAState:
        if primed:
            return SSAGAState(*means.first_pass(task, params))
        slopes = task.xp.zeros((task.rows.shape[0], *task.output_shape), task.dtype)
        return SSAGAState(slopes, task.zero_params())

    def unpack(self, task: Task, state: SSAGAState, step: Array) -> Memory:
        return Memory(state.m, state.a)

    def pack(self, task: Task, memory: Memory, step: Array) -> SSAGAState:
        return SSAGAState(memory.slopes, memory.mean)

    def has_noise_floor(self, task: Task) -> bool:
        return task.noise is not None

    def stays_noisy(self, task: Task) -> Any:
        return self.has_noise_floor(task) and task.noise_acts()

    @staticmethod
    def theorem(task: Task, L: Array, average: bool) -> tuple[Any, Any]:
        mu = task.regulariser.convexity
        return 2 / mu, 1 / ((7 if average else 3) * (mu * task.num_samples + L))

    def drifted(self, step: Any, steps: Any, epoch: Any) -> Any:
        return epoch % _REFRESH_EPOCHS == 0

    def refreshed(self, task: Task, state: SSAGAState) -> SSAGAState:
        return state._replace(m=means.combine_rows(task, state.a / task.count))


def table_share(task: Task, step: Step, change: Array) -> Array:
    """What a change in a row's entry of a table adds to a mean over all rows."""
    return scale_rows(step.last, change) * (1 / task.count)
