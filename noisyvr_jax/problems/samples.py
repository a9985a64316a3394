"""Turns drawn row numbers into perturbed, folded features.

A sample is one row, or for AUC a (positive, negative) pair whose features are the difference.
"""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import sparse
from jax.typing import ArrayLike

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import barrier, in_dtype, inner, running_sums, scale_rows, take
from noisyvr_jax.problems import placement
from noisyvr_jax.problems.augmentation import draw_features
from noisyvr_jax.problems.params import shifts
from noisyvr_jax.problems.rows import AXIS, MAX_INDEX, RowBlock, SparseRows
from noisyvr_jax.problems.sampling import Draws

if TYPE_CHECKING:
    from noisyvr_jax.problems.problem import Problem


class Labels(NamedTuple):
    """For each sample: its target, its weight, the intercept's feature and its offset.

    The last two are folded like the features. `ceilings` are for `TweedieFamily.tempered`.
    """

    targets: Array
    weights: Array | None
    signs: Array
    offsets: Array | None = None
    ceilings: Array | None = None

    def shifts(self, intercept: Array | None) -> Array | int:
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


def read_labels(problem: Problem, draws: Draws) -> Labels:
    weights = None if problem.weights is None else take(problem.weights, draws.ids).prod(axis=1)
    signs, offsets = problem.signs(draws.ids), None
    if problem.offsets is not None:
        offsets = scale_rows(signs, take(problem.offsets, draws.ids)).sum(axis=1)
    return Labels(take(problem.targets, draws.ids[:, 0]), weights, signs.sum(axis=1), offsets)


def perturb(
    problem: Problem,
    values: Array,
    columns: Array,
    seeds: Array,
    ids: Array | None = None,
    copies: int = 1,
    phase: ArrayLike | None = None,
) -> Array:
    """x̂ for rows of `values`, each with its own seed. A user's noise needs the `ids`.

    Several `copies` of a built-in noise lie along a last axis. Each entry's are spread evenly over
    the noise's quantiles. A `phase` picks one copy of a `FixedSample`.
    """
    if problem.noise is None:
        return values
    if problem.custom_noise:
        assert ids is not None
        seeds = seeds if phase is None else hashing.stream(seeds, phase)
        sources = problem.rows.sources(ids, values)
        return draw_features(problem.noise, problem.noise_constants, seeds, sources)
    if isinstance(values, np.ndarray):  # Dense rows on the host.
        return problem.rows.like(values).perturbed(problem.noise, seeds).values
    noise = problem.noise.at(columns[..., None] if copies > 1 else columns)
    if problem.rows.labels is not None:
        columns = take(problem.rows.labels, columns)
    bits = hashing.stream(seeds[:, None], columns)
    bits = bits if phase is None else hashing.on_lattice(bits, phase)
    if copies > 1:
        bits = bits[..., None] + np.arange(0, 2**32, 2**32 // copies, dtype=np.uint32)[None, None]
        values = jnp.broadcast_to(values[..., None], bits.shape)
    return noise.perturb(bits, values)


def pass_seeds(ids: Array, seed: Array) -> Array:
    """The seeds of the rows `ids`, in one perturbed copy of all the rows."""
    return hashing.stream(hashing.stream(seed[0], ids) ^ seed[1], 0)


def perturbed_block(problem: Problem, block: RowBlock, seed: Array, phase: Array | None) -> Array:
    """The entries of a block, in the perturbed copy of the data that `seed` and `phase` pick."""
    seeds = pass_seeds(block.ids, seed)
    if block.owners is None:
        return perturb(problem, block.x, block.columns, seeds, block.ids, phase=phase)
    entries = block.x[:, None], block.columns[:, None], block.of_rows(seeds)
    return perturb(problem, *entries, phase=phase)[:, 0]


def mean_rows(problem: Problem, values: Array) -> Array:
    """The mean of dense rows under the noise; the rows themselves where that is unknown."""
    if problem.custom_noise and problem.mean_is_known and not problem.rows.holds_means:
        return placement.in_jax(problem, _noise_means, in_dtype(values, problem.dtype))
    return values


def _noise_means(problem: Problem, values: Array) -> Array:
    sources = problem.rows.sources(jnp.zeros(0), values)
    return jax.vmap(problem.noise.mean)(sources).astype(values.dtype)


def read_dense(problem: Problem, draws: Draws, copies: int = 1) -> tuple[Array, Array]:
    """The clean and the perturbed features, each of shape (samples, d). See `Entries`."""
    ids = draws.ids.ravel()
    values = problem.rows.dense(ids)
    columns = problem.xp.arange(problem.width, dtype=jnp.int32)[None]
    signs, seeds = problem.signs(ids), draws.seeds.ravel()
    clean = barrier(scale_rows(signs, mean_rows(problem, values)))
    # The built-in noises treat x and −x alike, so they can act on the folded rows.
    if problem.custom_noise:
        noisy = scale_rows(signs, perturb(problem, values, columns, seeds, ids))
    else:
        noisy = perturb(problem, clean, columns, seeds, copies=copies)
    if problem.rows_per_sample == 1:
        return clean, noisy
    return ((clean[::2] != 0) | (clean[1::2] != 0)).astype(problem.dtype), noisy[::2] + noisy[1::2]


def read_entries(problem: Problem, draws: Draws, capacity: int | None, copies: int = 1) -> Entries:
    """Reads sparse samples, end to end within a `capacity`, or each padded to the longest row."""
    rows, ids = problem.rows, draws.ids.ravel()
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
    values, columns = rows.entries(places, inside)
    clean = barrier(take(problem.signs(ids), owners) * values)
    seeds = take(draws.seeds.ravel(), owners)
    noisy = perturb(problem, clean[:, None], columns[:, None], seeds, copies=copies)[:, 0]
    if problem.rows_per_sample == 2:
        low, high = (take(x, owners ^ 1) for x in (firsts, firsts + stops - starts))
        clean, noisy = _merge_pairs(columns, clean, noisy, owners % 2 == 0, low, high, longest)
    places = jnp.where(inside, places, MAX_INDEX)
    return Entries(owners // problem.rows_per_sample, columns, places, clean, noisy)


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


class Batch:
    """A batch's features, dense or as a flat list of entries, and their products.

    Attributes:
        places: Each entry's (sample, column), or None for dense features.
        entry_columns: The problem's column for each of `clean`'s values, in a shape that
            broadcasts against them.
        stored_at: The place in the CSR arrays of each of this shard's entries.
    """

    def __init__(
        self, problem: Problem, draws: Draws, capacity: int | None = None, copies: int = 1
    ) -> None:
        self.shape = (len(draws.ids), problem.width)
        self.places: Array | None = None
        if not problem.sparse_steps:
            self.clean, self.noisy = read_dense(problem, draws, copies)
            self.entry_columns = jnp.arange(problem.width)[None]
            return
        entries = read_entries(problem, draws, capacity, copies)
        self.clean, self.noisy, self.stored_at = entries.clean, entries.noisy, entries.places
        self.places = jnp.stack([entries.owners, entries.columns], axis=1)
        self.entry_columns = self.columns

    @property
    def owners(self) -> Array:
        assert self.places is not None
        return self.places[:, 0]

    @property
    def columns(self) -> Array:
        assert self.places is not None
        return self.places[:, 1]

    def join_shards(self) -> None:
        """Makes every device's batch the concatenation of them all."""
        if self.places is not None:
            self.places = self.places.at[:, 0].add(lax.axis_index(AXIS) * self.shape[0])
        joined = lax.all_gather((self.clean, self.noisy, self.places), AXIS, tiled=True)
        self.clean, self.noisy, self.places = joined
        if self.places is not None:
            self.entry_columns = self.columns
        self.shape = (self.shape[0] * lax.axis_size(AXIS), self.shape[1])

    def matvec(self, values: Array, vector: Array) -> Array:
        if self.places is None:
            return jnp.matmul(values, vector, precision="highest")
        return self._sample_sums(scale_rows(values, take(vector, self.columns)))

    def rmatvec(self, values: Array, weights: Array) -> Array:
        if self.places is None:
            return jnp.tensordot(values, weights, (0, 0), precision="highest")
        return jax.ops.segment_sum(self.entry_terms(values, weights), self.columns, self.shape[1])

    def score_variances(self, variances: Array, coef: Array) -> Array:
        """The variance of each score. It squares only those coefficients that it reads."""
        if self.places is None:
            return self.matvec(variances, coef**2)
        return self._sample_sums(scale_rows(variances, take(coef, self.columns) ** 2))

    def _sample_sums(self, terms: Array) -> Array:
        """Adds up each sample's entries. For one sample a plain sum saves a quarter of a step."""
        if self.shape[0] == 1:
            return terms.sum(axis=0, keepdims=True)
        return jax.ops.segment_sum(terms, self.owners, self.shape[0])

    def entry_products(self, weights: Array, coef: Array) -> Array:
        """For each of `clean`'s values, its sample's `weights` times its column's coefficients."""
        weights, coef = weights.reshape(len(weights), -1), coef.reshape(len(coef), -1)
        if self.places is None:
            return inner(weights, coef)
        return jnp.sum(take(weights, self.owners) * take(coef, self.columns), axis=1)

    def entry_terms(self, values: Array, weights: Array) -> Array:
        """What each entry adds to `rmatvec`."""
        return scale_rows(values, take(weights, self.owners))

    def touched_columns(self) -> Array:
        """Each entry's column, and d for padding. What the noise has zeroed is still listed."""
        return jnp.where(self.clean != 0, self.columns, self.shape[1])

    def renumbered(self, slots: Array) -> Batch:
        """The batch as a matrix with a column for each entry, given each entry's place in it."""
        batch = copy.copy(self)
        batch.places = jnp.stack([self.owners, slots], axis=1)
        batch.shape = self.shape[0], len(slots)
        return batch

    def vector(self, terms: Array) -> sparse.BCOO:
        """`entry_terms` as a BCOO, in which a column may repeat."""
        shape = self.shape[1], *terms.shape[1:]
        return sparse.BCOO((terms, self.touched_columns()[:, None]), shape=shape)

    def matrix(self, values: Array, factors: Array | None = None) -> Array | sparse.BCOO:
        """`values` as a (batch, d) array or BCOO, each row times its factor."""
        if self.places is None:
            return scale_rows(factors, values)
        values = values if factors is None else values * take(factors, self.owners)
        # BCOO marks padding with indices that are out of bounds.
        beyond = jnp.asarray([self.shape], jnp.int32)
        places = jnp.where(self.clean[:, None] != 0, self.places, beyond)
        return sparse.BCOO((values, places), shape=self.shape, unique_indices=True)


class Samples(NamedTuple):
    """A step's samples, from all the shards. `importance` is as in `Draws`."""

    batch: Batch
    labels: Labels
    indices: Array
    importance: Array | None


def read_samples(
    problem: Problem,
    draws: Draws,
    capacity: int | None = None,
    copies: int = 1,
    ceilings: Array | None = None,
) -> Samples:
    """Reads the `draws`, as in `read_entries`. `ceilings` has a value for each row of the data."""
    batch, labels = Batch(problem, draws, capacity, copies), read_labels(problem, draws)
    indices, importance = draws.ids[:, 0], draws.importance
    if ceilings is not None:
        labels = labels._replace(ceilings=take(ceilings, indices))
    if problem.rows.mesh is not None:
        indices += problem.rows.first_row()
        batch.join_shards()
        labels, indices, importance = problem.rows.all_gather((labels, indices, importance))
    return Samples(batch, labels, indices, importance)
