"""The smoothness constant L, and the bounds on the loss's curvature that it is made from."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import scale_rows, take
from noisyvr_jax.problems import means, placement
from noisyvr_jax.problems.constant import best_scores, constant_scores
from noisyvr_jax.problems.losses.regression import TweedieFamily
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.samples import read_dense
from noisyvr_jax.problems.sampling import Draws, Pool, draw, make_pool

if TYPE_CHECKING:
    from noisyvr_jax.problems.problem import Problem

# A row's curvature overshoots on its way. At 1, epochs diverge on `randhie`. At 8, SGD and Taylor
# steps under dropout end up to five times closer than at 2, and S-SAGA is as exact.
_HEADROOM = 8.0


def probe(problem: Problem, count: int, pool: Pool | None = None) -> Draws:
    """Some samples, the same whatever the key. Fewer if rows are too wide to hold that many."""
    count = max(8, min(count, 2**24 // problem.width))
    pool = make_pool(problem) if pool is None else pool
    seed, steps = problem.xp.zeros(2, jnp.uint32), problem.xp.zeros(1, jnp.int32)
    return draw(problem, pool, seed, steps, count)


def curvature_bound(problem: Problem) -> Array:
    """A bound on φ″.

    For a loss that has none, it is the largest φ″ found where a run starts and ends: near z = 0,
    and near each row's best score. If both are flat it is 1. A log link has no bound either, and
    gets the largest of `row_curvatures`.
    """
    if problem.loss_fn.max_curvature is not None:
        return problem.xp.asarray(problem.loss_fn.max_curvature, problem.dtype)
    if isinstance(problem.loss_fn, TweedieFamily):
        return problem.rows.pmax(row_curvatures(problem).max())
    return placement.in_jax(problem, _probed_curvature)


def row_curvatures(problem: Problem, start: Params | None = None) -> Array:
    """Under a log link, a bound from the φ″ that each row has at the start and at its target.

    By default the start is the best constant.
    """
    xp, loss = problem.xp, problem.loss_fn
    assert isinstance(loss, TweedieFamily)
    z = constant_scores(problem) if start is None else problem.margins(means.scores(problem, start))
    at_target = problem.targets ** loss.exponents(z)[0]
    found = xp.maximum(loss.curvature(z, problem.targets), at_target)
    return _HEADROOM * found.reshape(len(z), -1).max(axis=1) * (problem.shares() > 0)


def with_even_curvature(problem: Problem, start: Params | None = None) -> tuple[Problem, Array]:
    """A problem whose steps have the same bounds, and one bound on φ″ for all of its rows.

    Under a log link, each row's own curvature goes into its weight. One large count then gets
    drawn more often, and does not shorten every step.
    """
    if not isinstance(problem.loss_fn, TweedieFamily):
        return problem, curvature_bound(problem)
    weights = problem.shares() * row_curvatures(problem, start)
    mean = problem.rows.psum(weights.sum())
    weights = (weights * (problem.num_samples / mean)).astype(problem.dtype)
    return problem.with_fields(weights=weights), mean


def _probed_curvature(problem: Problem) -> Array:
    def second_derivative(z: Array, y: Array) -> Array:
        scores = jnp.full(problem.output_shape, z)
        hessian = jax.jacfwd(lambda z: problem.loss_fn.slope(z[None], y[None])[0])(scores)
        return jnp.abs(jnp.atleast_2d(hessian)).sum(axis=1).max()

    targets = take(problem.targets, probe(problem, 256).ids[:, 0])
    grid = jnp.linspace(-2, 2, 17, dtype=problem.dtype)
    found = jax.vmap(jax.vmap(second_derivative, (0, None)), (None, 0))(grid, targets)
    # A secant stays finite at a kink.
    best = best_scores(problem)
    slopes = jnp.stack([problem.loss_fn.slope(best + z, problem.targets) for z in (-1, 0, 1)])
    secants = scale_rows(problem.shares() > 0, jnp.abs(jnp.diff(slopes, axis=0)).max(axis=0))
    found = jnp.concatenate([found.ravel(), secants.ravel()])
    found = problem.rows.pmax(jnp.where(jnp.isfinite(found), found, 0).max())
    return jnp.where(found > 1e-3, found, 1)


def smoothness_bound(problem: Problem, worst_case: bool) -> Array:
    """L = max_i w_i·φ″·‖x̂_i‖² + λ.

    With `worst_case`, dropout counts as keeping every entry. Otherwise, and for noise without
    bounds, ‖x̂_i‖² is replaced by its mean. A user's own noise is sampled.
    """
    problem, curvature = with_even_curvature(problem)
    xp, noise = problem.xp, None if problem.custom_noise else problem.noise

    def square(x: Array, columns: Array) -> Array:
        if noise is None or not noise.keeps_zeros:
            return x * x
        if worst_case and math.isfinite(noise.max_count):
            return (noise.max_count * noise.at(columns).jump(x)) ** 2
        return x * x + problem.noise_variance(x, columns)

    squares = problem.rows.times(xp.ones(problem.width, problem.dtype), square)
    if problem.custom_noise:
        squares = xp.maximum(squares, (probed_rows(problem)[1] ** 2).sum(axis=1).max())
    elif not problem.keeps_zeros:
        squares += means.mean_variance(problem).sum()
    weights = problem.row_weights()
    if problem.rows_per_sample == 1:
        size = (weights * (squares + problem.intercept)).max()
    else:
        size = 4 * weights.max() * (weights * squares).max()
    total = curvature * problem.rows.pmax(size) + problem.regulariser.smoothness
    return xp.where(total > 0, total, 1)


def probed_rows(problem: Problem) -> tuple[Array, Array]:
    """A few samples, clean and perturbed, from which to estimate the size of a user's noise."""
    return placement.drawing(problem, read_dense, probe(problem, 256))
