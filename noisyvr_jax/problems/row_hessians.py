"""Each row's Hessian of the loss by its K scores."""

import functools
from typing import Any

import jax
from jax import Array

from noisyvr_jax._arrays import scale_rows, take
from noisyvr_jax.problems.losses import get_loss, softmax
from noisyvr_jax.problems.task import Task


class RowHessians:
    """φ″ at `scores`, without noise, times each row's weight."""

    def __init__(self, task: Task, scores: Array, weights: Array) -> None:
        self._task, self._scores, self._weights = task, scores, weights
        if task.loss_spec == "softmax":
            self._chances, self._top = softmax(scores), scores.argmax(axis=1)

    def times(self, ids: Array, change: Array) -> Array:
        """The Hessians of some rows, each times a change of that row's scores."""
        task = self._task
        if task.loss_spec == "softmax":
            # Measured from the likeliest class, a confident row's product does not cancel.
            change = change - change[task.xp.arange(len(ids)), take(self._top, ids)][:, None]
            chances = take(self._chances, ids)
            change = chances * (change - task.xp.einsum("ik,ik->i", chances, change)[:, None])
        elif not task.loss.quadratic:
            rows = take(self._scores, ids), take(task.targets, ids)
            change = task.backend.call(_by_autodiff, task.loss_spec, *rows, change)
        return scale_rows(take(self._weights, ids), change)


@functools.partial(jax.jit, static_argnums=0)
def _by_autodiff(loss_spec: Any, z: Array, y: Array, change: Array) -> Array:
    return jax.jvp(lambda z: jax.vmap(get_loss(loss_spec).slope)(z, y), (z,), (change,))[1]
