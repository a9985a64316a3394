"""One call of `fit`, as its compiled parts see it."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import in_numpy, namespace, put
from noisyvr_jax._pytrees import pytree, static
from noisyvr_jax.problems import hosting
from noisyvr_jax.problems.boxes import Box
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
        settles: Whether the epochs end once a sampled objective has settled.
        mesh: The devices, along one axis.
        checks: Those that are compiled in with the epochs. Python makes any others.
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
    settles: bool = static(False)
    checks: tuple[Any, ...] = static(())

    @contextlib.contextmanager
    def assisted(self, others: Any, threads: int | None = None) -> Iterator["Job"]:
        """The job on the host, if that runs its epochs or what surrounds them, or else as it is."""
        job = self if hosting.is_at_hand(self.task, (self, others)) else self.in_scan()
        if not (job.plan.in_kernel or hosting.can_assist_epochs(job.task, job, others)):
            yield job
            return
        fields = {x: getattr(job, x) for x in ("plan", "seed", "rate_box", "tol", "step", "epoch")}
        with hosting.on_host(job.task, job.task.dtype, threads) as task:
            yield dataclasses.replace(job, task=task, **in_numpy(fields))

    def in_scan(self) -> "Job":
        """The same epochs, without the kernel."""
        return dataclasses.replace(self, plan=dataclasses.replace(self.plan, in_kernel=False))

    def in_jax(self) -> "Job":
        """Undoes `assisted`."""
        return dataclasses.replace(self, task=self.task.origin or self.task)

    def blank_history(self) -> Any:
        if self.monitor_box.open() is None:
            return None

        def blank(x: Any) -> Array:
            shape, dtype = (self.history_length, *x.shape), jnp.result_type(x.dtype, 1.0)
            return self.task.xp.full(shape, jnp.nan, dtype)

        outline = self.task.params_outline()
        if self.monitor_box.open() is not keep_params:
            outline = _monitored.eval_shape(self.monitor_box, outline)
        return jax.tree.map(blank, outline)

    def recorded(self, history: Any, count: Any, params: Params) -> Any:
        """The history with the monitor's value after `count` epochs or steps, or at its end."""
        if history is None or self.history_length == 0:
            return history
        place = namespace(count).clip(count - 1, 0, self.history_length - 1)
        if self.monitor_box.open() is keep_params:
            return jax.tree.map(lambda kept, x: put(kept, place, x), history, params)
        return jax.jit(_recorded)(self.monitor_box, history, place, params)


def keep_params(params: Params) -> Params:
    """A monitor that the host can run without JAX."""
    return params


@jax.jit
def _monitored(monitor_box: Box, params: Params) -> Any:
    return jax.tree.map(jnp.asarray, monitor_box.open()(params))


def _recorded(monitor_box: Box, history: Any, place: Array, params: Params) -> Any:
    values = _monitored(monitor_box, params)
    return jax.tree.map(lambda h, x: h.at[place].set(x.astype(h.dtype)), history, values)
