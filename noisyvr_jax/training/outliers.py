"""The step on a stream's outlying row, such as one with a huge entry.

A step that is stable on such a row is far too short for the others, and the row would swamp its
column's moments. So only a small share of its weight goes the usual way. The rest takes an implicit
step, which is stable at any length. See "Outlying rows of a stream" in `docs/derivations.md`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from noisyvr_jax._arrays import expand, scale_rows
from noisyvr_jax.problems.gradients import Samples, slopes_at
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.task import Task

_HALVINGS = 60  # They find the logarithm of a step's length to float64's last digit.


class StepSizes(NamedTuple):
    """The step for a unit of gradient, in each centred column and in the intercept."""

    centre: Array
    columns: Array
    intercept: Array

    def slope(self, grads: Params) -> Array:
        """The coefficients' gradient, had the columns been centred."""
        if grads.intercept is None:
            return grads.coef
        return grads.coef - expand(self.centre, grads.coef.ndim) * grads.intercept[None]

    def change(self, grads: Params, move: Array) -> Params:
        """A move of the coefficients, with the intercept's step that goes with it."""
        if grads.intercept is None:
            return Params(move)
        return Params(move, -self.intercept * grads.intercept - self.centre @ move)


def implicit_step(
    task: Task,
    samples: Samples,
    weight: Array,
    sizes: StepSizes,
    params: Params,
    base: Array,
) -> tuple[Params, Array, Array]:
    """A step on some draws of one row, as long as the gradient at its end asks for.

    It seeks the scores at which the loss's slopes are `base`. Returns the new parameters, the
    slopes there, and the curvature that the row gives to each column by itself.
    """
    batch, labels, *_ = samples
    z = batch.matvec(batch.noisy, params.coef) + labels.shifts(params.intercept)

    def slopes(z: Array) -> Array:
        return weight * (slopes_at(task.loss, labels, z) - base) / len(z)

    shift = scale_rows(labels.signs, slopes(z)).sum(axis=0) if task.intercept else None
    grads = Params(batch.rmatvec(batch.noisy, slopes(z)), shift)
    slope = sizes.slope(grads)
    slope = task.regulariser.unblocked(params.coef, slope)
    change = sizes.change(grads, -expand(sizes.columns, slope.ndim) * slope)
    rise = batch.matvec(batch.noisy, change.coef)
    rise += labels._replace(offsets=None).shifts(change.intercept)
    fall = -jnp.vdot(slopes(z), rise)

    def halve(turn: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        short = middle * fall < -jnp.vdot(slopes(z + middle * rise), rise)
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    ends = np.array([jnp.finfo(task.dtype).tiny ** 0.75, 1], task.dtype)
    length = jnp.where(fall > 0, lax.fori_loop(0, _HALVINGS, halve, tuple(ends))[0], 1)
    parts = sizes.columns * (slope**2).reshape(len(slope), -1).sum(axis=1)
    learnt = (1 - length) * jnp.minimum(parts / jnp.where(fall > 0, fall, 1), 1)
    curvatures = learnt / jnp.maximum(1 - learnt, length) / sizes.columns
    params = task.clipped(jax.tree.map(lambda x, step: x + length * step, params, change))
    return params, slopes_at(task.loss, labels, z + length * rise), curvatures
