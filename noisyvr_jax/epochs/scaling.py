"""Each column's default step, and how often each row is drawn.

Columns get scales, and a row's size is its squared norm in those scales. The largest size bounds
the stable step, so rows that are large are drawn more often, with less weight.

See "Default steps" in `docs/derivations.md`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import reciprocal, scale_rows, top_eigenvalue
from noisyvr_jax.optimizers.adaptive import Bounds
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import column_sums, products
from noisyvr_jax.problems.rows import magnitude, squared
from noisyvr_jax.problems.sampling import Pool, make_pool
from noisyvr_jax.problems.smoothness import probed_rows, with_even_curvature
from noisyvr_jax.problems.stacked import unstack
from noisyvr_jax.problems.task import Task
from noisyvr_jax.problems.touches import entry_counts, sample_chances

_POWER_STEPS = 5  # Each takes two passes over the rows, and the rates leave a margin of two.


class ColumnScales(NamedTuple):
    """What steps take from the rows.

    Attributes:
        rarity: For each column, 1/(its chance of being in a sample).
        bounds: Those of each column's steps.
        row_sizes: The stiffness that each row would need, as a share of the bound.
    """

    rarity: Array
    bounds: Bounds
    row_sizes: Array


def rarities(task: Task) -> Array:
    """The columns' rarities where rows are drawn uniformly."""
    return reciprocal(sample_chances(task, entry_counts(task), make_pool(task).rows))


def scale_columns(task: Task, batch_size: int, importance: bool) -> tuple[Pool, ColumnScales]:
    """The pool to draw from, with extra copies if by `importance`, and the scales under it."""
    xp, (task, curvature) = task.xp, with_even_curvature(task)
    pool, masses = make_pool(task), scale_rows(task.weights, task.draw_chances())
    chances = sample_chances(task, entry_counts(task), pool.rows)
    moments = task.total(column_sums(task.rows, masses, squared, rough=True))
    squares = moments * reciprocal(chances)
    noise = _noise_squares(task, squares)
    if not task.keeps_zeros:
        squares, moments = squares + noise, moments + noise
    scales = _scales(task, squares, moments, chances)

    sizes = products(task.rows, scales.coef, squared)
    sizes += scales.intercept + (0 if task.keeps_zeros else (noise * scales.coef).sum())
    sizes = scale_rows(task.weights, sizes)
    if importance:
        pool = make_pool(task, repeats := copies(task, sizes))
        if task.keeps_zeros and (xp is jnp or repeats.max() > 1):
            counts = entry_counts(task, repeats * task.real_rows())
            chances = sample_chances(task, counts, pool.sizes)
    size = task.sides * binding_size(task, pool, sizes)

    # Dropout and its like enlarge the entries that they keep (`growth`). Now and then only one is
    # kept, whose own noise then adds to the row's size (`lone`).
    growth, lone = xp.ones((), task.dtype), xp.zeros((), task.dtype)
    if task.keeps_zeros:
        growth, lone = 1 + noise * reciprocal(squares), noise * scales.coef
    batch = xp.asarray(xp.minimum(batch_size * task.shards, task.count), task.dtype)
    coef = growth * reciprocal(scales.coef) * (size + lone) / batch
    intercept, overlap = reciprocal(scales.intercept) * size / batch, 0 * size
    if batch_size * task.shards > 1:
        mean = _mean_hessian(task, masses, scales)
        shared = (1 - 1 / batch) * (mean.coef + noise * (chances if task.keeps_zeros else 1))
        coef, intercept = coef + shared, intercept + (1 - 1 / batch) * mean.intercept
        overlap = (scales.coef**2 * moments * shared).sum() / 2  # That of a typical row's columns.
    stiffness = Params(
        xp.where(curvature * coef + task.regulariser.l2 > 0, curvature * coef, 1),
        xp.where(curvature * intercept > 0, curvature * intercept, 1),
    )
    one = xp.ones((), task.dtype)
    # Noise that fills in the zeros puts every row into every column.
    entries = Params(*(task.keeps_zeros * task.count * x for x in (chances, one)))
    bounds = Bounds(stiffness, Params(moments, one), entries)
    relative = xp.ones_like(sizes)
    if task.loss.flat_tails:  # Under any other loss, too long a step on one large row blows up.
        relative = scale_rows(pool.importance, sizes) + batch * overlap
        relative *= reciprocal(size + batch * overlap)
    return pool, ColumnScales(reciprocal(chances), bounds, relative)


def _noise_squares(task: Task, squares: Array) -> Array:
    """What the noise adds to each column's typical square. A user's noise is sampled."""
    if task.noise is None:
        return task.xp.zeros_like(squares)
    if not task.custom_noise:
        return task.noise.variance(task.xp.sqrt(squares))
    clean, noisy = probed_rows(task)
    seen = task.total(task.xp.mean((noisy - clean) ** 2, axis=0)) / task.shards
    # The sample may miss what the noise does to a column that is nearly always zero.
    return task.xp.maximum(seen, task.xp.median(seen))


def _scales(task: Task, squares: Array, moments: Array, chances: Array) -> Params:
    """The sum of two scalings, each of which gives the mean row a size of 1.

    One undoes a column's units and favours rare columns. The other is even, and so keeps the
    iterates near the span of the rows, outside which only `l2` would bring them back.
    """
    n, intercept = task.count, float(task.intercept)
    own = Params(reciprocal(squares * task.xp.sqrt(chances * n + 1)), intercept / (n + 1) ** 0.5)
    share = reciprocal((moments * own.coef).sum() + own.intercept)
    even = reciprocal(moments.sum() + intercept)
    return Params(share * own.coef + even, share * own.intercept + intercept * even)


def copies(task: Task, sizes: Array) -> Array:
    """Enough copies of each row that none carries more than twice the mean size."""
    chances = task.draw_chances()
    mean = task.xp.sum(chances * sizes) / task.xp.sum(chances)
    if task.sides == 2:
        positive, negative = (
            task.xp.sum(chances * sizes, where=task.targets == s) for s in (1, -1)
        )
        mean = task.xp.where(task.targets > 0, positive, negative)
    # Just over 2, so that rounding cannot take the extra copies past half the rows.
    return task.xp.fmax(task.xp.ceil(sizes * reciprocal(2.001 * mean)), 1).astype(jnp.int32)


def binding_size(task: Task, pool: Pool, sizes: Array) -> Array:
    """The mean size of the pool's entries, weighted by size, but at least 1/1.6 of the largest.

    The largest then gets at most 1.6 of its stable step, and 2 would make it oscillate.
    """
    shared, shares = scale_rows(pool.importance, sizes), task.draw_chances() * sizes
    first, second = task.total((shares.sum(), (shares * shared).sum()))
    return task.xp.maximum(second * reciprocal(first), task.largest(shared.max()) / 1.6)


def _mean_hessian(task: Task, masses: Array, scales: Params) -> Params:
    """A diagonal bound on the rows' second moment, which limits the step of a large batch.

    For any positive u, Gershgorin's theorem gives (|X|ᵀ·|X|·u)/u. That is small in a rare column,
    whose step can thus grow with the batch. Where signs cancel, power iteration shrinks the bound.
    """
    xp, rows, has_intercept = task.xp, task.rows, task.fits_intercept

    def second_moment(v: Array, transform: Any = None) -> Array:
        z = masses * (products(rows, v[:-1], transform) + has_intercept * v[-1])
        sums = column_sums(rows, z, transform, rough=True)
        return task.total(xp.append(sums, has_intercept * z.sum()))

    u = xp.sqrt(xp.append(scales.coef, scales.intercept)).astype(task.dtype)
    diagonal = second_moment(u, magnitude) * reciprocal(u)
    roots = xp.sqrt(reciprocal(diagonal))
    start = u * xp.sqrt(diagonal) * (1 + xp.cos(xp.arange(len(u), dtype=task.dtype)) / 2)
    top = top_eigenvalue(lambda v: roots * second_moment(roots * v), start, _POWER_STEPS)
    return unstack(task.sides * top * diagonal, True)
