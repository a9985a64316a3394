"""SSAG, with a known x̃ or with the running mean of the features."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from noisyvr_jax._arrays import scale_rows, spread
from noisyvr_jax._pytrees import static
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
    """The paper's Algorithm 1.

    Attributes:
        feature_mean: x̃ where the user gave it. Otherwise it is worked out from the rows.
        running: Whether x̃ is the running mean of the features instead. `Memory.mean` is then the
            sum t·x̃, which takes in a step's features before it is used.
    """

    beta_box: Box
    feature_mean: Params | None
    running: bool = static(False)

    title = "SSAG"
    reads = ("noisy", "square")
    state_type = SSAGState

    @property
    def writes(self) -> tuple[str, ...]:
        return ("grad", "mean") if self.running else ("grad",)

    @classmethod
    def create(cls, task: Task, **arguments: Any) -> Method:
        beta, mean = box(arguments.get("beta")), arguments.get("feature_mean")
        if mean is None:  # An alias without x̃ asks for the running mean.
            return SSAG(beta, None, running=bool(arguments) or not task.mean_is_known)
        wanted = Params((task.width,), () if task.intercept else None)
        if not isinstance(mean, Params) or wanted != tuple(getattr(x, "shape", x) for x in mean):
            raise ValueError(f"`feature_mean` must be `Params` with the shapes {wanted}.")
        return SSAG(beta, mean)

    def transformation(self, task: Task, rate: optax.Schedule) -> optax.GradientTransformation:
        return ssag(rate, None if self.running else self._x_tilde(task), self.beta_box.open())

    def can_move(self, task: Task) -> bool:
        """A running mean needs the true one to take its place, once it has stopped."""
        return task.mean_is_known or not self.running

    def schedule(self, task: Task, counts: Array) -> Array:
        return jax.vmap(lambda count: beta_at(self.beta_box.open(), count, task.dtype))(counts)

    def move(self, task: Task, step: Step, sums: Sums, slopes: Any, stats: Any) -> Move:
        d, a = slopes_at(task.loss, step.labels, sums.noisy), coefficient(*stats)
        norms = scale_rows(step.importance, step.shares * sums.square)
        product, square = task.total((scale_rows(norms, d).sum(axis=0), norms.sum()))
        stats = track(stats[0], stats[1], product, square, step.scheduled)
        grad = scale_rows(step.shares, d - a[None])
        if not self.running:
            return Move(Factors(grad), kappa=a, stats=stats)
        t = _taken_in(task, step.taken + 1)
        kappa = a / t.astype(task.dtype)
        fresh = spread(jnp.where(t > step.taken, step.shares, 0), grad.shape)
        return Move(Factors(grad + fresh * kappa[None]), None, kappa, Factors(fresh), stats=stats)

    def init(self, task: Task, params: Params, primed: bool) -> SSAGState:
        xp, mean = task.xp, task.zero_params() if self.running else None
        a_tilde, s = xp.zeros(task.output_shape, task.dtype), xp.zeros((), task.dtype)
        return SSAGState(a_tilde, s, xp.zeros((), jnp.int32), mean)

    def unpack(self, task: Task, state: SSAGState, step: Array) -> Memory:
        if not self.running:
            return Memory(self._x_tilde(task), stats=(state.a_tilde, state.s))
        total = optax.tree.scale(_taken_in(task, step).astype(task.dtype), state.mean)
        return Memory(total, stats=(state.a_tilde, state.s))

    def pack(self, task: Task, memory: Memory, step: Array) -> SSAGState:
        state = SSAGState(memory.stats[0], memory.stats[1], step)
        if not self.running:
            return state
        share = 1 / _taken_in(task, step).clip(1).astype(task.dtype)
        return state._replace(mean=optax.tree.scale(share, memory.mean))

    def drifted(self, step: Any, steps: Any, epoch: Any) -> Any:
        return self.running and (step - steps <= RUNNING_MEAN_STEPS) & (step > RUNNING_MEAN_STEPS)

    def refreshed(self, task: Task, state: SSAGState) -> SSAGState:
        pairs = means.feature_mean(task), state.mean
        return state._replace(mean=jax.tree.map(lambda x, old: spread(x, old.shape), *pairs))

    def _x_tilde(self, task: Task) -> Params:
        return means.feature_mean(task) if self.feature_mean is None else self.feature_mean


def _taken_in(task: Task, count: Array) -> Array:
    """How many steps the running mean has taken in, after `count` steps."""
    return task.xp.minimum(count, RUNNING_MEAN_STEPS) if task.dtype == jnp.float32 else count
