"""One call of `fit`, as its compiled parts see it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax._pytrees import pytree, static
from noisyvr_jax.problems.boxes import Box
from noisyvr_jax.problems.objective import why_inexact
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.task import Task


@pytree
@dataclasses.dataclass(frozen=True)
class Job:
    """What stays fixed through a call.

    Attributes:
        plan: How epochs are run; None under "newton".
        seed: From `fit`'s key; None if there are no epochs.
        rate_box: The learning rate, or None for the default steps.
        epochs: The most epochs to run.
        step: The count of steps that the call starts from.
        epoch: That of epochs.
        shape: The problem's (rows, columns).
        history_length: How many of the monitor's values are kept.
        converges: Whether the call goes on until it has converged.
        mesh: The devices, along one axis.
    """

    task: Task
    plan: Any
    seed: Any
    rate_box: Box
    tol: Any
    epochs: Any
    step: Any
    epoch: Any
    shape: Any
    monitor_box: Box
    history_length: int = static()
    converges: bool = static()
    mesh: Any = static()

    @property
    def is_sampled(self) -> bool:
        """Whether it is to converge on an objective that can only be sampled."""
        return self.converges and why_inexact(self.task) is not None

    def blank_history(self) -> Any:
        if (monitor := self.monitor_box.open()) is None:
            return None
        like = jax.eval_shape(lambda: jax.tree.map(jnp.asarray, monitor(self.task.zero_params())))

        def blank(x: Any) -> Array:
            return jnp.full((self.history_length, *x.shape), jnp.nan, jnp.result_type(x.dtype, 1.0))

        return jax.tree.map(blank, like)

    def recorded(self, history: Any, epoch: Any, params: Params) -> Any:
        """The history with the monitor's value at `epoch`, or at its end if that is past."""
        if history is None or self.history_length == 0:
            return history
        place, values = jnp.minimum(epoch, self.history_length - 1), self.monitor_box.open()(params)
        return jax.tree.map(lambda h, x: h.at[place].set(jnp.asarray(x, h.dtype)), history, values)
