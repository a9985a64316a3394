"""Each column's default step, and how often each row is drawn. See `docs/derivations.md`.

Columns get scales, and a row's size is its squared norm in those scales. The largest size bounds
the stable step, so rows that are large are drawn more often, with less weight.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import reciprocal, scale_rows, take
from noisyvr_jax.optimizers.adaptive import Bounds
from noisyvr_jax.problems.gradients import Batch
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import map_rows, sum_listed_rows, sum_rows
from noisyvr_jax.problems.rows import Block, is_entry
from noisyvr_jax.problems.samples import read_dense, read_labels
from noisyvr_jax.problems.sampling import Deck, draw, make_deck
from noisyvr_jax.problems.smoothness import curvature, probe
from noisyvr_jax.problems.task import Task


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
    counts, _ = _survey(task)
    return reciprocal(_touch_chances(task, counts, make_deck(task).rows))


def scale_columns(task: Task, batch_size: int, importance: bool) -> tuple[Deck, ColumnScales]:
    """The deck to draw from, with extra cards if by `importance`, and the scales under it."""
    weights = task.row_weights(jnp.arange(task.rows.shape[0]))
    counts, moments = _survey(task)
    chances = _touch_chances(task, counts, make_deck(task).rows)
    squares = moments * reciprocal(chances)
    noise = _noise_squares(task, squares)
    if not task.keeps_zeros:
        squares, moments = squares + noise, moments + noise
    scales = _scales(task, squares, moments, chances)

    sizes = map_rows(task.rows, lambda block, _: block.matvec(scales.coef, lambda x, _: x * x))
    sizes += scales.intercept + (0 if task.keeps_zeros else noise @ scales.coef)
    sizes *= weights
    deck = make_deck(task, copies(task, sizes) if importance else None)
    if importance and task.keeps_zeros:
        chances = _touch_chances(task, counts + _extra_counts(task, deck), deck.sizes)
    size = task.sides * binding_size(task, deck, sizes)

    # Noise that keeps zeros enlarges a row's entries, and now and then leaves just one of them.
    growth, lone = jnp.ones_like(noise), jnp.zeros_like(noise)
    if task.keeps_zeros:
        growth, lone = 1 + noise * reciprocal(squares), noise * scales.coef
    batch = jnp.minimum(batch_size * task.shards, task.count)
    overlap = jnp.zeros((), task.dtype)
    if batch_size * task.shards > 1:
        overlap = (1 - 1 / batch) * _top_eigenvalue(
            task, deck, scales._replace(coef=scales.coef / growth)
        )
    coef = curvature(task) * growth * reciprocal(scales.coef) * ((size + lone) / batch + overlap)
    intercept = curvature(task) * reciprocal(scales.intercept) * (size / batch + overlap)
    stiffness = Params(
        jnp.where(coef + task.l2 > 0, coef, 1), jnp.where(intercept > 0, intercept, 1)
    )
    one = jnp.ones((), task.dtype)
    # Noise that fills in the zeros puts every row into every column.
    entries = Params(*(task.keeps_zeros * task.count * x for x in (chances, one)))
    bounds = Bounds(stiffness, Params(moments, one), entries)
    relative = jnp.ones_like(sizes)
    if task.loss.flat_tails:  # Under any other loss, too long a step on one large row blows up.
        cards = scale_rows(deck.importance, sizes)
        relative = (cards / batch + overlap) * reciprocal(size / batch + overlap)
    return deck, ColumnScales(reciprocal(chances), bounds, relative)


def _piles(task: Task, ids: Array) -> Array:
    """Whether each row is in each pile of the deck, with shape (rows, sides)."""
    if task.sides == 1:
        return jnp.ones((len(ids), 1), task.dtype)
    positive = take(task.targets, ids) > 0
    return jnp.stack([positive, ~positive], axis=1).astype(task.dtype)


def _survey(task: Task) -> tuple[Array, Array]:
    """For each column, in one pass: this shard's entries in each pile, and a sample's mean x²."""
    chances = 1 / task.total(make_deck(task).rows).astype(task.dtype)
    transforms = [is_entry] * task.sides + [lambda x, _: x * x]

    def visit(sums: Array, block: Block, ids: Array, fresh: Array) -> Array:
        piles = scale_rows(fresh, _piles(task, ids))
        shares = scale_rows(task.row_weights(ids), piles @ chances[:, None])
        factors = jnp.concatenate([piles, shares], axis=1)
        return block.add_rmatvecs(sums, factors, transforms)

    zeros = jnp.zeros((task.width, len(transforms)), task.dtype)
    sums = sum_rows(task.rows, visit, zeros, rough=True)
    return sums[:, :-1], task.total(sums[:, -1])


def _extra_counts(task: Task, deck: Deck) -> Array:
    """Each column's entries on each pile's extra cards, which are usually few."""
    assert deck.extras is not None

    def visit(counts: Array, block: Block, ids: Array, fresh: Array) -> Array:
        return block.add_rmatvec(counts, scale_rows(fresh, _piles(task, ids)), is_entry)

    zeros = jnp.zeros((task.width, task.sides), task.dtype)
    count = jnp.sum(deck.sizes - deck.rows, dtype=jnp.int32)
    return sum_listed_rows(task.rows, deck.extras, count, visit, zeros)


def _touch_chances(task: Task, counts: Array, cards: Array) -> Array:
    """The chance that a sample has an entry in each column, from the entries and cards by pile."""
    if not task.keeps_zeros:
        return jnp.ones(task.width, task.dtype)
    cards = task.shards * jnp.maximum(cards, 1).astype(task.dtype)
    piles = [task.total(counts[:, k] * (1 / cards[k])) for k in range(task.sides)]
    return lax.optimization_barrier(functools.reduce(lambda p, q: p + q - p * q, piles))


def _noise_squares(task: Task, squares: Array) -> Array:
    """What the noise adds to each column's typical square. A user's noise is sampled."""
    if task.noise is None:
        return jnp.zeros_like(squares)
    if not task.custom_noise:
        return task.noise.variance(jnp.sqrt(squares))
    clean, noisy = read_dense(task, probe(task, 256))
    seen = task.total(jnp.mean((noisy - clean) ** 2, axis=0)) / task.shards
    # The sample may miss what the noise does to a column that is nearly always zero.
    return jnp.maximum(seen, jnp.median(seen))


def _scales(task: Task, squares: Array, moments: Array, chances: Array) -> Params:
    """The sum of two scalings, each of which gives the mean row a size of 1.

    One undoes a column's units and favours rare columns. The other is even, and so keeps the
    iterates near the span of the rows, outside which only `l2` would bring them back.
    """
    n, intercept = task.count, float(task.intercept)
    own = Params(reciprocal(squares * jnp.sqrt(chances * n + 1)), intercept / (n + 1) ** 0.5)
    share = reciprocal(moments @ own.coef + own.intercept)
    even = reciprocal(moments.sum() + intercept)
    return Params(share * own.coef + even, share * own.intercept + intercept * even)


def copies(task: Task, sizes: Array) -> Array:
    """Enough cards for each row that no card carries more than twice the mean size."""
    chances = task.draw_chances()
    mean = jnp.sum(chances * sizes) / jnp.sum(chances)
    if task.sides == 2:
        positive, negative = (jnp.sum(chances * sizes, where=task.targets == s) for s in (1, -1))
        mean = jnp.where(task.targets > 0, positive, negative)
    # Just over 2, so that rounding cannot take the extra cards past half the rows.
    return jnp.maximum(jnp.ceil(sizes * reciprocal(2.001 * mean)), 1).astype(jnp.int32)


def binding_size(task: Task, deck: Deck, sizes: Array) -> Array:
    """The cards' mean size, weighted by size, but no less than a share of the largest.

    The largest card then gets at most 1.6 of its stable step, and 2 would make it oscillate.
    """
    cards, shares = scale_rows(deck.importance, sizes), task.draw_chances() * sizes
    first, second = task.total((shares.sum(), shares @ cards))
    return jnp.maximum(second * reciprocal(first), task.largest(cards.max()) / 1.6)


def _top_eigenvalue(task: Task, deck: Deck, scales: Params) -> Array:
    """How far a batch's rows point the same way, in scaled units: by power iteration on a sample.

    A sample's value is a little above the data's, which errs towards smaller steps.
    """
    entries = task.rows.longest if task.sparse_steps else task.width
    count = max(16, min(1024, 2**22 // max(entries, 1)))
    draws = draw(task, deck, jnp.zeros(2, jnp.uint32), jnp.zeros(1, jnp.int32), count)
    batch, (_, weights, signs) = Batch(task, draws), read_labels(task, draws)
    shares = jnp.full(count, 1 / count, task.dtype)
    roots = jnp.sqrt(scale_rows(weights, scale_rows(draws.importance, shares)))

    def multiply(_: Array, v: Array) -> Array:
        v = roots * v * reciprocal(jnp.linalg.norm(v))
        z = batch.matvec(batch.noisy, scales.coef * batch.rmatvec(batch.noisy, v))
        return roots * (z + scales.intercept * signs * jnp.sum(signs * v))

    start = signs + jnp.cos(jnp.arange(count, dtype=task.dtype))
    return task.largest(jnp.linalg.norm(lax.fori_loop(0, 8, multiply, start)))
