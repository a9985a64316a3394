"""The smoothness constant L."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import scale_rows, take
from noisyvr_jax.problems import means
from noisyvr_jax.problems.constant import best_scores, constant_scores
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import products
from noisyvr_jax.problems.rows import Draws
from noisyvr_jax.problems.samples import read_dense
from noisyvr_jax.problems.sampling import Pool, draw, make_pool
from noisyvr_jax.problems.task import Task

# A row's curvature overshoots on its way. At 1, epochs diverge on `randhie`. At 8, SGD and Taylor
# steps under dropout end up to five times closer than at 2, and S-SAGA is as exact.
_HEADROOM = 8.0


def probe(task: Task, count: int, pool: Pool | None = None) -> Draws:
    """Some samples, the same whatever the key. Fewer if rows are too wide to hold that many."""
    count = max(8, min(count, 2**24 // task.width))
    pool = make_pool(task) if pool is None else pool
    return draw(task, pool, task.xp.zeros(2, jnp.uint32), task.xp.zeros(1, jnp.int32), count)


def curvature_bound(task: Task) -> Array:
    """A bound on φ″.

    For a user's loss it is the largest found where a run starts and where it ends: near z = 0, and
    near each row's best score. If both are flat it is 1. A log link has no bound either, and gets
    the largest of `row_curvatures`.
    """
    if task.loss.curvature is not None:
        return task.xp.asarray(task.loss.curvature, task.dtype)
    if task.loss.log_link is not None:
        return task.largest(row_curvatures(task).max())
    return task.in_jax(_probed_curvature)


def row_curvatures(task: Task, start: Params | None = None) -> Array:
    """Under a log link, a bound from the φ″ that each row has at the start and at its target.

    By default the start is the best constant.
    """
    xp = task.xp
    if start is None:
        z = constant_scores(task)
    else:
        z = task.clip_zero_weight_scores(means.scores(task, start))
    at_target = task.targets ** task.loss.log_link.like(z).rising
    found = xp.maximum(task.over_rows("curvature_at", z, task.targets), at_target)
    return _HEADROOM * found.reshape(len(z), -1).max(axis=1) * (task.shares() > 0)


def with_even_curvature(task: Task, start: Params | None = None) -> tuple[Task, Array]:
    """A task whose steps have the same bounds, and one bound on φ″ for all of its rows.

    Under a log link, each row's own curvature goes into its weight. One large count then gets
    drawn more often, and does not shorten every step.
    """
    if task.loss.log_link is None:
        return task, curvature_bound(task)
    weights = task.shares() * row_curvatures(task, start)
    mean = task.total(weights.sum())
    weights = (weights * (task.count / mean)).astype(task.dtype)
    origin = task.origin and dataclasses.replace(task.origin, weights=weights)
    return dataclasses.replace(task, weights=weights, origin=origin), mean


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
    task, curvature = with_even_curvature(task)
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
    total = curvature * task.largest(size) + task.regulariser.smoothness
    return xp.where(total > 0, total, 1)


def probed_rows(task: Task) -> tuple[Array, Array]:
    """A few samples, clean and perturbed, from which the size of a user's noise is told."""
    return task.drawing(read_dense, probe(task, 256))
