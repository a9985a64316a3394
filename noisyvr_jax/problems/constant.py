"""The best constant model: where Newton's method starts, and what progress is measured from."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import scale_rows
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.task import Task


def label_means(task: Task) -> Array:
    """The weighted mean of the targets, or each class's share of the weight."""
    shares = task.shares()
    if task.loss.labels == "classes":
        members = task.targets[:, None] == jnp.arange(task.output_shape[0])[None]
        return task.total(scale_rows(shares, members).sum(axis=0))
    if task.loss.labels == "binary":
        sides = [jnp.sum(shares, where=task.targets == sign) for sign in (-1, 1)]
        return task.total(jnp.stack(sides))
    origin = task.largest(task.targets[0])  # Keeps the digits of targets that are far from zero.
    return origin + task.total(scale_rows(shares, task.targets - origin[None]).sum(axis=0))


def best_constant(task: Task) -> Params:
    """Zero coefficients, and the best intercept for them."""
    if not task.intercept or task.sides == 2:
        return task.zero_params()
    closed_form = task.loss.best_constant
    intercept = _bisect(task) if closed_form is None else closed_form(label_means(task))
    return task.zero_params()._replace(intercept=intercept)


def constant_loss(task: Task, intercept: Array | None) -> Array:
    """The mean loss of a model without coefficients, which no noise can change."""
    scores = _folded(
        task, jnp.zeros(task.output_shape, task.dtype) if intercept is None else intercept
    )
    return task.total(task.shares() @ jax.vmap(task.loss.value)(scores, task.targets))


def baseline_loss(task: Task) -> Array:
    """F₀, the best constant model's mean loss."""
    return constant_loss(task, best_constant(task).intercept)


def _folded(task: Task, intercept: Array) -> Array:
    ids = jnp.arange(len(task.targets))
    return scale_rows(task.signs(ids), jnp.broadcast_to(intercept, (len(ids), *intercept.shape)))


def _bisect(task: Task) -> Array:
    """Finds each output's zero of the slope, as sinh(t) with |t| < 64, so at any scale."""
    shares = task.shares() * task.signs(jnp.arange(len(task.targets)))

    def halve(turn: Array, t: Array) -> Array:
        slopes = jax.vmap(task.loss.slope)(_folded(task, jnp.sinh(t)), task.targets)
        slope = task.total(scale_rows(shares, slopes).sum(axis=0))
        uphill = jnp.sign(jnp.where(jnp.isnan(slope), t, slope))
        return t - uphill * jnp.exp2(5 - turn.astype(task.dtype))

    zero = jnp.zeros(task.output_shape, task.dtype)
    found = jnp.sinh(lax.fori_loop(jnp.int32(0), jnp.int32(40), halve, zero))
    return jnp.where(constant_loss(task, found) <= constant_loss(task, zero), found, zero)
