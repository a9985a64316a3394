"""Each column's default step, and how often each row is drawn.

Columns get scales, and a row's size is its squared norm in those scales. The largest size bounds
the stable step, so rows that are large are drawn more often, with less weight.

See "Default steps" in `docs/derivations.md`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import reciprocal, scale_rows, top_eigenvalue
from noisyvr_jax.optimizers.adaptive import Bounds
from noisyvr_jax.problems.params import Params, unstack
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.rows import Transform, magnitude, squared, unchanged
from noisyvr_jax.problems.sampling import (
    Pool,
    draw_chances,
    entry_counts,
    make_pool,
    sample_chances,
)
from noisyvr_jax.problems.smoothness import probed_rows, with_even_curvature

_POWER_STEPS = 5  # Each takes two passes over the rows, and the rates leave a margin of two.


class ColumnScales(NamedTuple):
    """What steps take from the rows.

    Attributes:
        rarity: For each column, 1/(its chance of being in a sample).
        bounds: The curvature bounds behind each column's steps.
        row_sizes: The stiffness that each row would need, as a share of the bound.
    """

    rarity: Array
    bounds: Bounds
    row_sizes: Array


def rarities(problem: Problem) -> Array:
    """The columns' rarities where rows are drawn uniformly."""
    return reciprocal(sample_chances(problem, entry_counts(problem), make_pool(problem).rows))


def scale_columns(problem: Problem, batch_size: int, importance: bool) -> tuple[Pool, ColumnScales]:
    """The pool to draw from, with extra copies if by `importance`, and the scales under it."""
    xp, (problem, curvature) = problem.xp, with_even_curvature(problem)
    pool, masses = make_pool(problem), scale_rows(problem.weights, draw_chances(problem))
    chances = sample_chances(problem, entry_counts(problem), pool.rows)
    moments = problem.rows.psum(problem.rows.column_sums(masses, squared))
    squares = moments * reciprocal(chances)
    noise = _noise_squares(problem, squares)
    if not problem.keeps_zeros:
        squares, moments = squares + noise, moments + noise
    scales = _scales(problem, squares, moments, chances)

    sizes = problem.rows.times(scales.coef, squared)
    sizes += scales.intercept + (0 if problem.keeps_zeros else (noise * scales.coef).sum())
    sizes = scale_rows(problem.weights, sizes)
    if importance:
        pool = make_pool(problem, repeats := copies(problem, sizes))
        if problem.keeps_zeros and (xp is jnp or repeats.max() > 1):
            counts = entry_counts(problem, repeats * problem.rows.mask())
            chances = sample_chances(problem, counts, pool.sizes)
    size = problem.rows_per_sample * binding_size(problem, pool, sizes)

    # Dropout and its like enlarge the entries that they keep (`growth`). Now and then only one is
    # kept, whose own noise then adds to the row's size (`lone`).
    growth, lone = xp.ones((), problem.dtype), xp.zeros((), problem.dtype)
    if problem.keeps_zeros:
        growth, lone = 1 + noise * reciprocal(squares), noise * scales.coef
    samples = batch_size * problem.rows.shards
    batch = xp.asarray(xp.minimum(samples, problem.num_samples), problem.dtype)
    coef = growth * reciprocal(scales.coef) * (size + lone) / batch
    intercept, overlap = reciprocal(scales.intercept) * size / batch, 0 * size
    if samples > 1:
        mean = _mean_hessian(problem, masses, scales)
        shared = (1 - 1 / batch) * (mean.coef + noise * (chances if problem.keeps_zeros else 1))
        coef, intercept = coef + shared, intercept + (1 - 1 / batch) * mean.intercept
        overlap = (scales.coef**2 * moments * shared).sum() / 2  # That of a typical row's columns.
    stiffness = Params(
        xp.where(curvature * coef + problem.regulariser.l2 > 0, curvature * coef, 1),
        xp.where(curvature * intercept > 0, curvature * intercept, 1),
    )
    one = xp.ones((), problem.dtype)
    # Noise that fills in the zeros puts every row into every column.
    entries = Params(*(problem.keeps_zeros * problem.num_samples * x for x in (chances, one)))
    bounds = Bounds(stiffness, Params(moments, one), entries)
    relative = xp.ones_like(sizes)
    # Under any other loss, too long a step on one large row blows up.
    if problem.loss_fn.flat_tails:
        relative = scale_rows(pool.importance, sizes) + batch * overlap
        relative *= reciprocal(size + batch * overlap)
    return pool, ColumnScales(reciprocal(chances), bounds, relative)


def _noise_squares(problem: Problem, squares: Array) -> Array:
    """What the noise adds to each column's typical square. A user's noise is sampled."""
    if problem.noise is None:
        return problem.xp.zeros_like(squares)
    if not problem.custom_noise:
        return problem.noise.variance(problem.xp.sqrt(squares))
    clean, noisy = probed_rows(problem)
    seen = problem.rows.psum(problem.xp.mean((noisy - clean) ** 2, axis=0)) / problem.rows.shards
    # The sample may miss what the noise does to a column that is nearly always zero.
    return problem.xp.maximum(seen, problem.xp.median(seen))


def _scales(problem: Problem, squares: Array, moments: Array, chances: Array) -> Params:
    """The sum of two scalings, each of which gives the mean row a size of 1.

    One undoes a column's units and favours rare columns. The other is even, and so keeps the
    iterates near the span of the rows, outside which only `l2` would bring them back.
    """
    n, intercept = problem.num_samples, float(problem.intercept)
    own = Params(reciprocal(squares * problem.xp.sqrt(chances * n + 1)), intercept / (n + 1) ** 0.5)
    share = reciprocal((moments * own.coef).sum() + own.intercept)
    even = reciprocal(moments.sum() + intercept)
    return Params(share * own.coef + even, share * own.intercept + intercept * even)


def copies(problem: Problem, sizes: Array) -> Array:
    """Enough copies of each row that none carries more than twice the mean size."""
    xp, chances = problem.xp, draw_chances(problem)
    mean = xp.sum(chances * sizes) / xp.sum(chances)
    if problem.rows_per_sample == 2:
        positive, negative = (xp.sum(chances * sizes, where=problem.targets == s) for s in (1, -1))
        mean = xp.where(problem.targets > 0, positive, negative)
    # Just over 2, so that rounding cannot take the extra copies past half the rows.
    return xp.fmax(xp.ceil(sizes * reciprocal(2.001 * mean)), 1).astype(jnp.int32)


def binding_size(problem: Problem, pool: Pool, sizes: Array) -> Array:
    """The mean size of the pool's entries, weighted by size, but at least 1/1.6 of the largest.

    The largest then gets at most 1.6 of its stable step, and 2 would make it oscillate.
    """
    shared, shares = scale_rows(pool.importance, sizes), draw_chances(problem) * sizes
    first, second = problem.rows.psum((shares.sum(), (shares * shared).sum()))
    return problem.xp.maximum(second * reciprocal(first), problem.rows.pmax(shared.max()) / 1.6)


def _mean_hessian(problem: Problem, masses: Array, scales: Params) -> Params:
    """A diagonal bound on the rows' second moment, which limits the step of a large batch.

    For any positive u, Gershgorin's theorem gives (|X|ᵀ·|X|·u)/u. That is small in a rare column,
    whose step can thus grow with the batch. Where signs cancel, power iteration shrinks the bound.
    """
    xp, rows, has_intercept = problem.xp, problem.rows, problem.fits_intercept

    def second_moment(v: Array, transform: Transform = unchanged) -> Array:
        z = masses * (rows.times(v[:-1], transform) + has_intercept * v[-1])
        sums = rows.column_sums(z, transform)
        return problem.rows.psum(xp.append(sums, has_intercept * z.sum()))

    u = xp.sqrt(xp.append(scales.coef, scales.intercept)).astype(problem.dtype)
    diagonal = second_moment(u, magnitude) * reciprocal(u)
    roots = xp.sqrt(reciprocal(diagonal))
    start = u * xp.sqrt(diagonal) * (1 + xp.cos(xp.arange(len(u), dtype=problem.dtype)) / 2)
    top = top_eigenvalue(lambda v: roots * second_moment(roots * v), start, _POWER_STEPS)
    return unstack(problem.rows_per_sample * top * diagonal, True)
