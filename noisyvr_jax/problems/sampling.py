"""Which rows a step uses."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import take
from noisyvr_jax.problems import hashing
from noisyvr_jax.problems.samples import Draws
from noisyvr_jax.problems.task import Task


class Deck(NamedTuple):
    """Rows are drawn from a deck of cards, in which an important row has several.

    Attributes:
        sizes: The number of cards for each side of a sample.
        cards: The row on each card, one side after the other. None if card i is row i.
        importance: 1/(n·p_i) for each row. None if sampling is uniform.
    """

    sizes: Array
    cards: Array | None
    importance: Array | None


def make_deck(task: Task, copies: Array | None = None) -> Deck:
    """One card a row, or `copies` of each, which must add up to no more than 1.5 a row."""
    n = task.rows.shape[0]
    counts = task.real_rows().astype(jnp.int32) * (1 if copies is None else copies)
    positive = task.targets > 0
    sizes = (
        counts.sum()[None]
        if task.sides == 1
        else jnp.stack([counts @ positive, counts @ ~positive])
    )
    sizes = sizes.astype(jnp.int32)
    if copies is None and task.axis is None:
        return Deck(sizes, task.by_class, None)

    pile = sizes[0] if task.sides == 1 else jnp.where(positive, sizes[0], sizes[1])
    importance = (
        task.draw_chances() * task.shards * (pile / jnp.maximum(counts, 1)).astype(task.dtype)
    )
    if copies is None:
        return Deck(sizes, task.by_class, importance)
    order = jnp.arange(n, dtype=jnp.int32) if task.by_class is None else task.by_class
    cards = jnp.repeat(order, take(counts, order), total_repeat_length=n + n // 2 + 1)
    return Deck(sizes, cards, importance)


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
        cards += (jnp.cumsum(deck.sizes, dtype=jnp.int32) - deck.sizes)[None]
    else:
        dealt = ((steps - epoch_start)[:, None, None] * batch_size + places).reshape(-1, 1)
        shuffle = hashing.stream(hashing.stream(seed[1], epoch_start) ^ seed[0], shard)
        cards = hashing.permute(
            shuffle, dealt.astype(jnp.uint32) % deck.sizes[0].astype(jnp.uint32), deck.sizes[0]
        )

    ids = cards if deck.cards is None else take(deck.cards, cards)
    importance = None if deck.importance is None else take(deck.importance, ids).prod(axis=1)
    return Draws(ids, seeds, importance)
