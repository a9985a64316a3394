"""The smoothness constant L."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import scale_rows, take
from noisyvr_jax.problems import means
from noisyvr_jax.problems.constant import best_scores
from noisyvr_jax.problems.passes import products
from noisyvr_jax.problems.rows import Draws
from noisyvr_jax.problems.samples import read_dense
from noisyvr_jax.problems.sampling import Pool, draw, make_pool
from noisyvr_jax.problems.task import Task


def probe(task: Task, count: int, pool: Pool | None = None) -> Draws:
    """Some samples, the same whatever the key. Fewer if rows are too wide to hold that many."""
    count = max(8, min(count, 2**24 // task.width))
    pool = make_pool(task) if pool is None else pool
    return draw(task, pool, task.xp.zeros(2, jnp.uint32), task.xp.zeros(1, jnp.int32), count)


def curvature_bound(task: Task) -> Array:
    """A bound on φ″.

    For a user's loss it is the largest found where a run starts and where it ends: near z = 0, and
    near each row's best score. If both are flat it is 1.
    """
    if task.loss.curvature is not None:
        return task.xp.asarray(task.loss.curvature, task.dtype)
    return task.in_jax(_probed_curvature)


def _probed_curvature(task: Task) -> Array:
    def second_derivative(z: Array, y: Array) -> Array:
        hessian = jax.jacfwd(task.loss.slope)(jnp.full(task.output_shape, z), y)
        return jnp.abs(jnp.atleast_2d(hessian)).sum(axis=1).max()

    targets = take(task.targets, probe(task, 256).ids[:, 0])
    grid = jnp.linspace(-2, 2, 17, dtype=task.dtype)
    found = jax.vmap(jax.vmap(second_derivative, (0, None)), (None, 0))(grid, targets)
    # A secant stays finite at a kink.
    best = best_scores(task)
    slopes = jnp.stack([task.over_rows("slope", best + z, task.targets) for z in (-1, 0, 1)])
    secants = scale_rows(task.shares() > 0, jnp.abs(jnp.diff(slopes, axis=0)).max(axis=0))
    found = jnp.concatenate([found.ravel(), secants.ravel()])
    found = task.largest(jnp.where(jnp.isfinite(found), found, 0).max())
    return jnp.where(found > 1e-3, found, 1)


def smoothness(task: Task, worst_case: bool) -> Array:
    """L = max_i w_i·φ″·‖x̂_i‖² + λ.

    With `worst_case`, dropout counts as keeping every entry. Otherwise, and for noise without
    bounds, ‖x̂_i‖² is replaced by its mean. A user's own noise is sampled.
    """
    xp, noise = task.xp, None if task.custom_noise else task.noise

    def square(x: Array, columns: Array) -> Array:
        if noise is None or not noise.keeps_zeros:
            return x * x
        if worst_case and math.isfinite(noise.max_count):
            return (noise.max_count * noise.at(columns).jump(x)) ** 2
        return x * x + task.noise_variance(x, columns)

    squares = products(task.rows, xp.ones(task.width, task.dtype), square)
    if task.custom_noise:
        squares = xp.maximum(squares, (probed_rows(task)[1] ** 2).sum(axis=1).max())
    elif not task.keeps_zeros:
        squares += means.mean_variance(task).sum()
    weights = task.row_weights(xp.arange(len(squares)))
    if task.sides == 1:
        size = (weights * (squares + task.intercept)).max()
    else:
        size = 4 * weights.max() * (weights * squares).max()
    total = curvature_bound(task) * task.largest(size) + task.regulariser.smoothness
    return xp.where(total > 0, total, 1)


def probed_rows(task: Task) -> tuple[Array, Array]:
    """A few samples, clean and perturbed, from which the size of a user's noise is told."""
    return task.in_jax(read_dense, probe(task, 256))
