"""Each row's Hessian of a loss that couples its K scores."""

import functools
from typing import Any

import jax
from jax import Array

from noisyvr_jax._arrays import call_jitted, scale_rows
from noisyvr_jax.problems.losses import get_loss, softmax
from noisyvr_jax.problems.task import Task


def at(task: Task, scores: Array) -> tuple[Array, Array, Array]:
    """What `times` needs of each row."""
    if task.loss_spec == "softmax":
        return task.shares(), softmax(scores), scores.argmax(axis=1)
    return task.shares(), scores, task.targets


def times(task: Task, rows: Any, change: Array) -> Array:
    """φ″ without noise, times each row's share, and times a change of its scores."""
    if task.loss_spec == "softmax":
        # Measured from the likeliest class, a confident row's product does not cancel.
        chances, top = rows[1:]
        change = change - change[task.xp.arange(len(top)), top][:, None]
        change = chances * (change - task.xp.einsum("ik,ik->i", chances, change)[:, None])
    elif not task.loss.quadratic:
        change = call_jitted(task.xp, _by_autodiff, task.loss_spec, *rows[1:], change)
    return scale_rows(rows[0], change)


@functools.partial(jax.jit, static_argnums=0)
def _by_autodiff(loss_spec: Any, z: Array, y: Array, change: Array) -> Array:
    return jax.jvp(lambda z: jax.vmap(get_loss(loss_spec).slope)(z, y), (z,), (change,))[1]
