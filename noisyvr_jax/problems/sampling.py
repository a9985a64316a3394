"""Which rows a step uses."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import repeat_places, take
from noisyvr_jax.problems.rows import Draws
from noisyvr_jax.problems.task import Task


class Deck(NamedTuple):
    """Rows are drawn from a pile of cards for each side of a sample.

    A pile has a card for each of its rows, and then the extra cards of important rows.

    Attributes:
        rows: The number of rows in each pile.
        sizes: The number of cards in each pile.
        extras: The row on each extra card, one pile after the other.
        importance: 1/(n·p_i) for each row. None if sampling is uniform.
    """

    rows: Array
    sizes: Array
    extras: Array | None
    importance: Array | None


def make_deck(task: Task, copies: Array | None = None) -> Deck:
    """One card a row, or `copies` of each, which must add up to no more than 1.5 a row."""
    n, positive = task.rows.shape[0], task.targets > 0

    def by_pile(counts: Array) -> Array:
        piles = [counts] if task.sides == 1 else [counts * positive, counts * ~positive]
        return jnp.stack([pile.sum(dtype=jnp.int32) for pile in piles])

    real = task.real_rows().astype(jnp.int32)
    counts = real if copies is None else real * copies
    deck = Deck(by_pile(real), by_pile(counts), None, None)
    if copies is not None:
        spare = counts - real if task.by_class is None else take(counts - real, task.by_class)
        extras = repeat_places(spare, n // 2 + 1)
        extras = extras if task.by_class is None else take(task.by_class, extras)
        deck = deck._replace(extras=extras)
    elif task.axis is None:
        return deck
    pile = deck.sizes[0] if task.sides == 1 else jnp.where(positive, deck.sizes[0], deck.sizes[1])
    rarity = (pile / jnp.maximum(counts, 1)).astype(task.dtype)
    return deck._replace(importance=task.draw_chances() * task.shards * rarity)


def draw(
    task: Task,
    deck: Deck,
    seed: Array,
    steps: Array,
    batch_size: int,
    epoch_start: Array | None = None,
) -> Draws:
    """The samples of some steps, one step's after another's.

    Args:
        task: The rows, or this shard's.
        deck: What to draw from.
        seed: From `hashing.seed_from`.
        steps: The step numbers.
        batch_size: Samples a step, on this shard.
        epoch_start: If given, the deck is shuffled at this step and dealt in order from there.
            Otherwise, and always for pairs, samples are drawn with replacement.
    """
    shard = 0 if task.axis is None else lax.axis_index(task.axis)
    shape = (len(steps), batch_size, task.sides)
    places = jnp.arange(batch_size * task.sides, dtype=jnp.int32).reshape(1, *shape[1:])
    step_seeds = hashing.stream(seed[0], steps)[:, None, None] ^ seed[1]
    seeds = hashing.stream(step_seeds, places + shard * places.size).reshape(-1, task.sides)

    if epoch_start is None or task.sides == 2:
        cards = hashing.below(hashing.stream(~seeds, 0), deck.sizes[None])
    else:
        dealt = ((steps - epoch_start)[:, None, None] * batch_size + places).reshape(-1, 1)
        shuffle = hashing.stream(hashing.stream(seed[1], epoch_start) ^ seed[0], shard)
        cards = hashing.permute(
            shuffle, dealt.astype(jnp.uint32) % deck.sizes[0].astype(jnp.uint32), deck.sizes[0]
        )

    ids = _rows_on(task, deck, cards)
    importance = None if deck.importance is None else take(deck.importance, ids).prod(axis=1)
    return Draws(ids, seeds, importance)


def _rows_on(task: Task, deck: Deck, cards: Array) -> Array:
    """The rows on cards of shape (samples, sides), each counted within its own pile."""

    def firsts(lengths: Array) -> Array:
        return (jnp.cumsum(lengths, dtype=jnp.int32) - lengths)[None]

    beyond = cards - deck.rows[None]
    ids = jnp.where(beyond < 0, cards, 0) + firsts(deck.rows)
    ids = ids if task.by_class is None else take(task.by_class, ids)
    if deck.extras is None:
        return ids
    extras = take(deck.extras, jnp.maximum(beyond, 0) + firsts(deck.sizes - deck.rows))
    return jnp.where(beyond < 0, ids, extras)
