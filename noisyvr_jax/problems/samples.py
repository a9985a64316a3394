"""Turns drawn row numbers into perturbed, folded features.

A sample is one row, or for AUC a (positive, negative) pair whose features are the difference.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import running_sums, scale_rows, take
from noisyvr_jax.problems.augmentation import draw_features
from noisyvr_jax.problems.rows import TILE, Draws, SparseRows, Transform
from noisyvr_jax.problems.scores import shifts
from noisyvr_jax.problems.task import Task


class Labels(NamedTuple):
    """For each sample: its target, its weight, the intercept's feature and its offset.

    The last two are folded as the sample's features are.
    """

    targets: Array
    weights: Array | None
    signs: Array
    offsets: Array | None = None

    def shifts(self, intercept: Array | None) -> Any:
        """What is added to the products of the samples' features with θ."""
        return shifts(intercept, self.offsets, self.signs)


class SparseSamples(NamedTuple):
    """Sparse samples, laid end to end in tiles of shape (capacity, TILE).

    Attributes:
        columns: The column of each entry.
        clean: x, and 0 for padding. For pairs it only marks the entries in use, with 1.
        noisy: x̂.
        owners: The sample of each tile.
        starts: Where each tile starts in the CSR arrays.
        bounds: Sample s has the tiles from bounds[s] up to bounds[s + 1].
        stops: Where each sample's entries end, counted in entries.
    """

    columns: Array
    clean: Array
    noisy: Array
    owners: Array
    starts: Array
    bounds: Array
    stops: Array


def read_labels(task: Task, draws: Draws) -> Labels:
    weights = None if task.weights is None else take(task.weights, draws.ids).prod(axis=1)
    signs, offsets = task.signs(draws.ids), None
    if task.offsets is not None:
        offsets = scale_rows(signs, take(task.offsets, draws.ids)).sum(axis=1)
    return Labels(take(task.targets, draws.ids[:, 0]), weights, signs.sum(axis=1), offsets)


def perturb(
    task: Task, values: Array, columns: Array, seeds: Array, ids: Any = None, copies: int = 1
) -> Array:
    """x̂ for rows or tiles of `values`, each with its own seed. A user's noise needs the `ids`.

    Several `copies` of a built-in noise lie along a last axis. Each entry's are spread evenly over
    the noise's quantiles.
    """
    if task.noise is None:
        return values
    if task.custom_noise:
        return draw_features(task.noise, task.held, seeds, task.rows.sources(ids, values))
    noise = task.noise.at(columns[..., None] if copies > 1 else columns)
    if isinstance(task.rows, SparseRows) and task.rows.labels is not None:
        columns = take(task.rows.labels, columns)
    bits = hashing.stream(seeds[:, None], columns)
    if copies > 1:
        bits = bits[..., None] + np.arange(0, 2**32, 2**32 // copies, dtype=np.uint32)[None, None]
        values = jnp.broadcast_to(values[..., None], bits.shape)
    return noise.perturb(bits, values)


def perturbing(task: Task, ids: Array, seed: Array, copy: Any = 0) -> Transform:
    """For a pass over the rows: gives the block of rows `ids` as in one perturbed copy of them."""
    seeds = hashing.stream(hashing.stream(seed[0], ids) ^ seed[1], copy)
    return lambda x, columns: perturb(task, x, columns, seeds, ids)


def read_dense(task: Task, draws: Draws, copies: int = 1) -> tuple[Array, Array]:
    """The clean and the perturbed features, each of shape (samples, d). See `SparseSamples`."""
    ids = draws.ids.ravel()
    values = task.rows.dense(ids)
    columns = jnp.arange(task.width, dtype=jnp.int32)[None]
    signs, seeds = task.signs(ids), draws.seeds.ravel()
    clean = lax.optimization_barrier(scale_rows(signs, task.mean_rows(values)))
    # The built-in noises treat x and −x alike, so they can act on the folded rows.
    if task.custom_noise:
        noisy = scale_rows(signs, perturb(task, values, columns, seeds, ids))
    else:
        noisy = perturb(task, clean, columns, seeds, copies=copies)
    if task.sides == 1:
        return clean, noisy
    return ((clean[::2] != 0) | (clean[1::2] != 0)).astype(task.dtype), noisy[::2] + noisy[1::2]


def most_tiles(task: Task) -> int:
    """The most tiles that one sample can take."""
    return task.sides * -(-task.rows.longest // TILE)


def _tile_positions(task: Task, draws: Draws, capacity: int) -> tuple[Array, Array, Array, Array]:
    """Each tile's row among the draws and its span in the CSR arrays; each row's first tile."""
    assert isinstance(task.rows, SparseRows)
    starts, stops = task.rows.spans(draws.ids.ravel())
    firsts = running_sums(jnp.pad(-(-(stops - starts) // TILE), (1, 0)))
    slots = running_sums(jnp.zeros(capacity, jnp.int32).at[firsts[1:-1]].add(1, mode="drop"))
    stops = take(stops, slots)
    offsets = jnp.arange(capacity, dtype=jnp.int32) * TILE
    tile_starts = jnp.minimum(take(starts - firsts[:-1] * TILE, slots) + offsets, stops)
    # Without barriers, XLA works a value out again in every loop that uses it.
    tile_starts, stops = lax.optimization_barrier((tile_starts, stops))
    return slots, tile_starts, stops, firsts


def read_tiles(task: Task, draws: Draws, capacity: int, copies: int = 1) -> SparseSamples:
    """Reads sparse samples. Those whose `bounds` pass `capacity` are left incomplete."""
    assert isinstance(task.rows, SparseRows)
    ids = draws.ids.ravel()
    slots, starts, stops, firsts = _tile_positions(task, draws, capacity)
    columns, values = task.rows.tiles(starts, stops)
    clean = lax.optimization_barrier(scale_rows(take(task.signs(ids), slots), values))
    noisy = perturb(task, clean, columns, take(draws.seeds.ravel(), slots), copies=copies)
    row_starts, row_stops = task.rows.spans(ids)
    ends = firsts[:-1] * TILE + (row_stops - row_starts)
    if task.sides == 1:
        return SparseSamples(columns, clean, noisy, slots, starts, firsts, ends)
    partners = slots ^ 1
    spans = take(firsts * TILE, partners), take(ends, partners)
    clean, noisy = _merge_pairs(columns, clean, noisy, slots % 2 == 0, spans, task.rows.longest)
    return SparseSamples(columns, clean, noisy, slots // 2, starts, firsts[::2], ends[1::2])


def _merge_pairs(
    columns: Array,
    clean: Array,
    noisy: Array,
    leads: Array,
    spans: tuple[Array, Array],
    longest: int,
) -> tuple[Array, Array]:
    """Where both rows of a pair have a column, moves it all to the first row's entry."""
    flat = columns.ravel()
    low, high = (jnp.minimum(x, flat.size)[:, None] for x in spans)

    def halve(turn: Array, place: Array) -> Array:
        ahead = place + (jnp.int32(1 << (turns - 1)) >> turn)
        return jnp.where(
            (ahead < high) & (take(flat, jnp.minimum(ahead, high - 1)) <= columns), ahead, place
        )

    turns = max(1, (longest - 1).bit_length())
    place = lax.fori_loop(0, jnp.int32(turns), halve, jnp.broadcast_to(low, columns.shape))
    place = jnp.minimum(place, flat.size - 1)
    shared = (low < high) & (take(flat, place) == columns) & (take(clean.ravel(), place) != 0)
    live = (clean != 0) & (leads[:, None] | ~shared)
    merged = noisy + jnp.where(shared, take(noisy.ravel(), place), 0)
    return live.astype(clean.dtype), jnp.where(live, merged, 0)
