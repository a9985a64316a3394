"""Each column's default step, and how often each row is drawn.

Columns get scales, and a row's size is its squared norm in those scales. The largest size bounds
the stable step, so rows that are large are drawn more often, with less weight.

See "Default steps" in `docs/derivations.md`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import in_dtype, reciprocal, scale_rows, top_eigenvalue
from noisyvr_jax.optimizers.adaptive import Bounds
from noisyvr_jax.problems.gradients import Batch
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import products, sum_rows
from noisyvr_jax.problems.rows import Block, is_entry, squared
from noisyvr_jax.problems.samples import read_labels
from noisyvr_jax.problems.sampling import Pool, draw, make_pool
from noisyvr_jax.problems.smoothness import probed_rows, with_even_curvature
from noisyvr_jax.problems.task import Task
from noisyvr_jax.problems.touches import entry_counts, sample_chances


class ColumnScales(NamedTuple):
    """What steps take from the rows.

    Attributes:
        rarity: For each column, 1/(its chance of being in a sample).
        bounds: Those of each column's steps.
        row_sizes: The stiffness that each row would need, as a share of the bound.
    """

    rarity: Array | None = None
    bounds: Bounds | None = None
    row_sizes: Array | None = None


def rarities(task: Task) -> Array:
    """The columns' rarities where rows are drawn uniformly."""
    return reciprocal(sample_chances(task, entry_counts(task), make_pool(task).rows))


def scale_columns(task: Task, batch_size: int, importance: bool) -> tuple[Pool, ColumnScales]:
    """The pool to draw from, with extra copies if by `importance`, and the scales under it."""
    xp, (task, curvature) = task.xp, with_even_curvature(task)
    weights = task.row_weights(xp.arange(task.rows.shape[0]))
    plain = make_pool(task)
    counts, moments = _survey(task, plain)
    chances = sample_chances(task, counts, plain.rows)
    squares = moments * reciprocal(chances)
    noise = _noise_squares(task, squares)
    if not task.keeps_zeros:
        squares, moments = squares + noise, moments + noise
    scales = _scales(task, squares, moments, chances)

    sizes = products(task.rows, scales.coef, squared)
    sizes += scales.intercept + (0 if task.keeps_zeros else noise @ scales.coef)
    sizes *= weights
    pool = make_pool(task, copies(task, sizes)) if importance else plain
    if importance and task.keeps_zeros:
        extra = entry_counts(task, pool.extras, (pool.sizes - pool.rows).sum(dtype=jnp.int32))
        chances = sample_chances(task, counts + extra, pool.sizes)
    size = task.sides * binding_size(task, pool, sizes)

    # Dropout and its like enlarge the entries that they keep (`growth`). Now and then only one is
    # kept, whose own noise then adds to the row's size (`lone`).
    growth, lone = xp.ones_like(noise), xp.zeros_like(noise)
    if task.keeps_zeros:
        growth, lone = 1 + noise * reciprocal(squares), noise * scales.coef
    batch = xp.asarray(xp.minimum(batch_size * task.shards, task.count), task.dtype)
    overlap = xp.zeros((), task.dtype)
    if batch_size * task.shards > 1:
        clean = in_dtype(scales._replace(coef=scales.coef / growth), task.dtype)
        overlap = (1 - 1 / batch) * task.in_jax(_overlap, pool, clean)
    coef = curvature * growth * reciprocal(scales.coef) * ((size + lone) / batch + overlap)
    intercept = curvature * reciprocal(scales.intercept) * (size / batch + overlap)
    stiffness = Params(
        xp.where(coef + task.regulariser.l2_for(coef) > 0, coef, 1),
        xp.where(intercept > 0, intercept, 1),
    )
    one = xp.ones((), task.dtype)
    # Noise that fills in the zeros puts every row into every column.
    entries = Params(*(task.keeps_zeros * task.count * x for x in (chances, one)))
    bounds = Bounds(stiffness, Params(moments, one), entries)
    relative = xp.ones_like(sizes)
    if task.loss.flat_tails:  # Under any other loss, too long a step on one large row blows up.
        shared = scale_rows(pool.importance, sizes)
        relative = (shared / batch + overlap) * reciprocal(size / batch + overlap)
    return pool, ColumnScales(reciprocal(chances), bounds, relative)


def _survey(task: Task, pool: Pool) -> tuple[Array, Array]:
    """For each column, in one pass: this shard's entries by stratum, and a sample's mean x²."""
    chances = 1 / task.total(pool.rows).astype(task.dtype)
    transforms = [is_entry] * task.sides + [squared]

    def visit(sums: Array, block: Block, ids: Array, fresh: Array) -> Array:
        strata = task.strata(ids) * fresh[..., None]
        shares = scale_rows(task.row_weights(ids), strata @ chances[:, None])
        return block.add_rmatvecs(sums, task.xp.concatenate([strata, shares], axis=1), transforms)

    zeros = task.xp.zeros((task.width, len(transforms)), task.dtype)
    sums = sum_rows(task.rows, visit, zeros, rough=True)
    return sums[:, :-1], task.total(sums[:, -1])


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
    share = reciprocal(moments @ own.coef + own.intercept)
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
    first, second = task.total((shares.sum(), shares @ shared))
    return task.xp.maximum(second * reciprocal(first), task.largest(shared.max()) / 1.6)


def _overlap(task: Task, pool: Pool, scales: Params) -> Array:
    """How far a batch's rows point the same way, in scaled units: by power iteration on a sample.

    A sample's value is a little above the data's, which errs towards smaller steps.
    """
    entries = task.rows.longest if task.sparse_steps else task.width
    count = max(16, min(1024, 2**22 // max(entries, 1)))
    draws = draw(task, pool, jnp.zeros(2, jnp.uint32), jnp.zeros(1, jnp.int32), count)
    batch, (_, weights, signs, _) = Batch(task, draws), read_labels(task, draws)
    shares = jnp.full(count, 1 / count, task.dtype)
    roots = jnp.sqrt(scale_rows(weights, scale_rows(draws.importance, shares)))

    def multiply(v: Array) -> Array:
        v = roots * v
        z = batch.matvec(batch.noisy, scales.coef * batch.rmatvec(batch.noisy, v))
        return roots * (z + scales.intercept * signs * jnp.sum(signs * v))

    start = signs + jnp.cos(jnp.arange(count, dtype=task.dtype))
    return task.largest(top_eigenvalue(task.backend, multiply, start))
