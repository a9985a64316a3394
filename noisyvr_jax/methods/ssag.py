"""SSAG, with a known x̃ or with the running mean of the features."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from noisyvr_jax._arrays import expand, scale_rows
from noisyvr_jax.methods.base import Factors, Memory, Method, Move, Step, Sums
from noisyvr_jax.optimizers.ssag import SSAGState, beta_at, coefficient, ssag, track
from noisyvr_jax.problems import means
from noisyvr_jax.problems.boxes import Box, box
from noisyvr_jax.problems.gradients import slopes_at
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.task import Task

RUNNING_MEAN_STEPS = 2**20
"""In float32, the running mean stops here, where its sums start to lose digits."""


class SSAG(Method):
    """`feature_mean` is x̃ where the user gave it. Otherwise it is worked out from the rows."""

    beta_box: Box
    feature_mean: Params | None

    title = "SSAG"
    reads = ("noisy", "square")
    state_type = SSAGState

    @classmethod
    def create(cls, task: Task, **arguments: Any) -> Method:
        beta, mean = box(arguments.get("beta")), arguments.get("feature_mean")
        if mean is None:  # An alias without x̃ asks for the running mean.
            return (RunningSSAG if arguments or not task.mean_is_known else SSAG)(beta, None)
        wanted = Params((task.width,), () if task.intercept else None)
        if not isinstance(mean, Params) or wanted != tuple(getattr(x, "shape", x) for x in mean):
            raise ValueError(f"`feature_mean` must be `Params` with the shapes {wanted}.")
        return SSAG(beta, mean)

    def transformation(self, task: Task, rate: optax.Schedule) -> optax.GradientTransformation:
        return ssag(rate, self._x_tilde(task), self.beta_box.open())

    def schedule(self, task: Task, counts: Array) -> Array:
        return jax.vmap(lambda count: beta_at(self.beta_box.open(), count, task.dtype))(counts)

    def move(self, task: Task, step: Step, sums: Sums, slopes: Any, stats: Any) -> Move:
        d, a = slopes_at(task.loss, step.labels, sums.noisy), coefficient(*stats)
        norms = scale_rows(step.importance, step.shares * sums.square)
        product, square = task.total((scale_rows(norms, d).sum(axis=0), norms.sum()))
        stats = track(stats[0], stats[1], product, square, step.scheduled)
        return Move(Factors(noisy=scale_rows(step.shares, d - a[None])), kappa=a, stats=stats)

    def init(self, task: Task, params: Params, primed: bool) -> SSAGState:
        xp = task.xp
        a_tilde, s = xp.zeros(task.output_shape, task.dtype), xp.zeros((), task.dtype)
        return SSAGState(a_tilde, s, xp.zeros((), jnp.int32))

    def unpack(self, task: Task, state: SSAGState, step: Array) -> Memory:
        return Memory(self._x_tilde(task), stats=(state.a_tilde, state.s))

    def pack(self, task: Task, memory: Memory, step: Array) -> SSAGState:
        return SSAGState(memory.stats[0], memory.stats[1], step)

    def _x_tilde(self, task: Task) -> Params | None:
        return means.feature_mean(task) if self.feature_mean is None else self.feature_mean


class RunningSSAG(SSAG):
    """`Memory.mean` is the sum t·x̃, which takes in a step's features before it is used."""

    writes = ("grad", "mean")

    def can_move(self, task: Task) -> bool:
        """Only where the true mean can take the sum's place once that has stopped."""
        return task.mean_is_known

    def move(self, task: Task, step: Step, sums: Sums, slopes: Any, stats: Any) -> Move:
        move, t = super().move(task, step, sums, slopes, stats), _taken_in(task, step.taken + 1)
        assert move.grad is not None
        grad, kappa = move.grad.noisy, move.kappa / t.astype(task.dtype)
        fresh = expand(jnp.where(t > step.taken, step.shares, 0), grad.ndim)
        fresh = jnp.broadcast_to(fresh, grad.shape)
        return move._replace(
            grad=Factors(noisy=grad + fresh * kappa[None]), kappa=kappa, mean=Factors(noisy=fresh)
        )

    def init(self, task: Task, params: Params, primed: bool) -> SSAGState:
        return super().init(task, params, primed)._replace(mean=task.zero_params())

    def unpack(self, task: Task, state: SSAGState, step: Array) -> Memory:
        total = optax.tree.scale(_taken_in(task, step).astype(task.dtype), state.mean)
        return Memory(total, stats=(state.a_tilde, state.s))

    def pack(self, task: Task, memory: Memory, step: Array) -> SSAGState:
        mean = optax.tree.scale(1 / _taken_in(task, step).clip(1).astype(task.dtype), memory.mean)
        return super().pack(task, memory, step)._replace(mean=mean)

    def drifted(self, task: Task, step: Array, steps: Any, epoch: Array) -> Array:
        return (_taken_in(task, step) < step) & (step - steps <= _taken_in(task, step))

    def exact_mean(self, task: Task, slopes: Any, step: Array) -> Params:
        return optax.tree.scale(_taken_in(task, step).astype(task.dtype), means.feature_mean(task))

    def _x_tilde(self, task: Task) -> None:
        return None


def _taken_in(task: Task, count: Array) -> Array:
    """How many steps the running mean has taken in, after `count` steps."""
    return jnp.minimum(count, RUNNING_MEAN_STEPS) if task.dtype == jnp.float32 else count
