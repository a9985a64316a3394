"""Turns drawn row numbers into perturbed, folded features.

A sample is one row, or for AUC a (positive, negative) pair whose features are the difference.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import barrier, running_sums, scale_rows, take
from noisyvr_jax.problems.augmentation import draw_features
from noisyvr_jax.problems.rows import Draws, SparseRows, Transform
from noisyvr_jax.problems.scores import shifts
from noisyvr_jax.problems.task import Task


class Labels(NamedTuple):
    """For each sample: its target, its weight, the intercept's feature and its offset.

    The last two are folded as the sample's features are. `ceilings` are for `Exponents.tempered`.
    """

    targets: Array
    weights: Array | None
    signs: Array
    offsets: Array | None = None
    ceilings: Array | None = None

    def shifts(self, intercept: Array | None) -> Any:
        """What is added to the products of the samples' features with θ."""
        return shifts(intercept, self.offsets, self.signs)


class Entries(NamedTuple):
    """Sparse samples as flat lists of entries. Those that only pad the lists are zero.

    Attributes:
        owners: Each entry's sample.
        places: Its place in the CSR arrays, and past their end for padding.
        clean: x. For pairs it only marks the entries in use, with 1.
        noisy: x̂.
    """

    owners: Array
    columns: Array
    places: Array
    clean: Array
    noisy: Array


def read_labels(task: Task, draws: Draws) -> Labels:
    weights = None if task.weights is None else take(task.weights, draws.ids).prod(axis=1)
    signs, offsets = task.signs(draws.ids), None
    if task.offsets is not None:
        offsets = scale_rows(signs, take(task.offsets, draws.ids)).sum(axis=1)
    return Labels(take(task.targets, draws.ids[:, 0]), weights, signs.sum(axis=1), offsets)


def perturb(
    task: Task,
    values: Array,
    columns: Array,
    seeds: Array,
    ids: Any = None,
    copies: int = 1,
    phase: Any = None,
) -> Array:
    """x̂ for rows of `values`, each with its own seed. A user's noise needs the `ids`.

    Several `copies` of a built-in noise lie along a last axis. Each entry's are spread evenly over
    the noise's quantiles. A `phase` picks one copy of a `Sample`.
    """
    if task.noise is None:
        return values
    if task.custom_noise:
        seeds = seeds if phase is None else hashing.stream(seeds, phase)
        return draw_features(task.noise, task.held, seeds, task.rows.sources(ids, values))
    if isinstance(values, np.ndarray):  # Dense rows on the host.
        return task.rows.like(values).perturbed(task.noise, seeds).values  # type: ignore[union-attr]
    noise = task.noise.at(columns[..., None] if copies > 1 else columns)
    if isinstance(task.rows, SparseRows) and task.rows.labels is not None:
        columns = take(task.rows.labels, columns)
    bits = hashing.stream(seeds[:, None], columns)
    bits = bits if phase is None else hashing.on_lattice(bits, phase)
    if copies > 1:
        bits = bits[..., None] + np.arange(0, 2**32, 2**32 // copies, dtype=np.uint32)[None, None]
        values = jnp.broadcast_to(values[..., None], bits.shape)
    return noise.perturb(bits, values)


def pass_seeds(ids: Array, seed: Array) -> Array:
    """The seeds of the rows `ids`, in one perturbed copy of all the rows."""
    return hashing.stream(hashing.stream(seed[0], ids) ^ seed[1], 0)


def perturbing(task: Task, ids: Array, seed: Array, phase: Any = None) -> Transform:
    """For a pass in JAX: gives the block of rows `ids` under their `pass_seeds`."""
    seeds = pass_seeds(ids, seed)
    return lambda x, columns: perturb(task, x, columns, seeds, ids, phase=phase)


def read_dense(task: Task, draws: Draws, copies: int = 1) -> tuple[Array, Array]:
    """The clean and the perturbed features, each of shape (samples, d). See `Entries`."""
    ids = draws.ids.ravel()
    values = task.rows.dense(ids)
    columns = task.xp.arange(task.width, dtype=jnp.int32)[None]
    signs, seeds = task.signs(ids), draws.seeds.ravel()
    clean = barrier(scale_rows(signs, task.mean_rows(values)))
    # The built-in noises treat x and −x alike, so they can act on the folded rows.
    if task.custom_noise:
        noisy = scale_rows(signs, perturb(task, values, columns, seeds, ids))
    else:
        noisy = perturb(task, clean, columns, seeds, copies=copies)
    if task.sides == 1:
        return clean, noisy
    return ((clean[::2] != 0) | (clean[1::2] != 0)).astype(task.dtype), noisy[::2] + noisy[1::2]


def read_entries(task: Task, draws: Draws, capacity: int | None, copies: int = 1) -> Entries:
    """Reads sparse samples, end to end within a `capacity`, or each padded to the longest row."""
    rows, ids = task.rows, draws.ids.ravel()
    assert isinstance(rows, SparseRows)
    (starts, stops), longest = rows.spans(ids), max(rows.longest, 1)
    if capacity is None or len(ids) == 1:  # For one row, the sums below would add a fifth.
        length = capacity or longest
        numbers = jnp.arange(len(ids) * length, dtype=jnp.int32)
        owners, firsts = numbers // length, numbers[::length]
    else:
        numbers = jnp.arange(capacity, dtype=jnp.int32)
        firsts = running_sums(stops - starts) - (stops - starts)
        owners = running_sums(jnp.zeros_like(numbers).at[firsts[1:]].add(1, mode="drop"))
    places = numbers + take(starts - firsts, owners)
    inside = places < take(stops, owners)
    safe = jnp.where(inside, places, 0)
    columns, values = take(rows.columns, safe), rows.values
    values = jnp.where(inside, take(values, safe) if values.ndim else values, 0)
    clean = barrier(take(task.signs(ids), owners) * values.astype(task.dtype))
    seeds = take(draws.seeds.ravel(), owners)
    noisy = perturb(task, clean[:, None], columns[:, None], seeds, copies=copies)[:, 0]
    if task.sides == 2:
        low, high = (take(x, owners ^ 1) for x in (firsts, firsts + stops - starts))
        clean, noisy = _merge_pairs(columns, clean, noisy, owners % 2 == 0, low, high, longest)
    places = jnp.where(inside, places, len(rows.columns))
    return Entries(owners // task.sides, columns, places, clean, noisy)


def _merge_pairs(
    columns: Array, clean: Array, noisy: Array, leads: Array, low: Array, high: Array, longest: int
) -> tuple[Array, Array]:
    """Where both rows of a pair have a column, moves it all to the first row's entry.

    Each entry looks for its column by bisection, between the places `low` and `high`.
    """
    place, last = low, len(columns) - 1
    for turn in reversed(range((longest - 1).bit_length())):
        ahead = place + (1 << turn)
        fits = (ahead < high) & (take(columns, jnp.minimum(ahead, last)) <= columns)
        place = barrier(jnp.where(fits, ahead, place))
    place = jnp.minimum(place, last)
    shared = (low < high) & (take(columns, place) == columns)
    live = (clean != 0) & (leads | ~shared)
    merged = noisy + jnp.where(shared, take(noisy, place), 0)
    return live.astype(clean.dtype), jnp.where(live, merged, 0)
