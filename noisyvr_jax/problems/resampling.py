"""A fixed sample of perturbed rows, as a dense problem without noise.

Its objective is the sample average approximation of the true one, and Newton's method can minimise
it however the columns are scaled. See "Refits" in `docs/derivations.md`.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import (
    namespace,
    put,
    reciprocal,
    repeat_places,
    running_sums,
    scale_rows,
    take,
)
from noisyvr_jax.problems import means
from noisyvr_jax.problems.boxes import box
from noisyvr_jax.problems.casting import was_erased
from noisyvr_jax.problems.constant import constant_scores
from noisyvr_jax.problems.noises import Dropout
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import map_listed_rows, products
from noisyvr_jax.problems.rows import Block, DenseBlock, DenseRows, Transform, is_entry, squared
from noisyvr_jax.problems.samples import pass_seeds, perturbing
from noisyvr_jax.problems.smoothness import curvature_bound
from noisyvr_jax.problems.task import Task

_MOST_COLUMNS, _MOST_COEFFICIENTS = 128, 2048  # With more, a sample that fits is mostly noise.
_MOST_WORK = 2**23  # Entries of a sample, which Newton's method then solves in about a second.
_OUTPUT_WORK = 8  # An output's exponential costs about as much as this many entries.
_LEAST_CAPACITY = 1024  # Rows are read in blocks of up to half as many.
_FIRST_ROWS, _GROWTH = 2**15, 4
_HEAVY = 64  # Normal entries have a ratio of 3.6, and log-normal ones with σ = 1.5 have 90.


class Sample(NamedTuple):
    """A sample, with the parameters that it was drawn for.

    Attributes:
        task: Rows without weight only fill it up. Its `offsets` include the other columns' scores.
        start: The parameters, on its columns.
        rest: The regulariser of the other columns.
        size: About how many rows were drawn.
        exact: Whether it has every dropout mask of every row, and so the true objective.
        offsets: The problem's own.
    """

    task: Task
    start: Params
    rest: Any
    size: Any
    exact: Any
    offsets: Any


def is_narrow(task: Task) -> bool:
    """Whether a sample can have all the columns."""
    return task.width <= _most_columns(task)


def heavy_columns(task: Task) -> Array:
    """The columns where a few entries dwarf the others, and then `task.width` for each place left.

    Steps that are stable on those few entries are too short for the others.
    """
    xp = task.xp
    present, squares = (means.column_means(task, part) for part in (is_entry, squared))
    logs = means.column_means(task, lambda x, _: 2 * xp.log(xp.where(x != 0, abs(x), 1)))
    # A column's curvature, over what it would be if all its entries had their geometric mean size.
    typical = present * xp.exp(logs * reciprocal(present))
    ridge = task.regulariser.l2_for(typical) / curvature_bound(task)
    ratios = (squares + ridge) * reciprocal(typical + ridge)
    columns = xp.argsort(-ratios, stable=True)[: _most_columns(task)].astype(np.int32)
    return xp.where(take(ratios, columns) > _HEAVY, columns, task.width)


def with_columns(params: Params, columns: Array | None, part: Params) -> Params:
    """`params`, with `part` on a sample's columns."""
    if columns is None:
        return part
    return part._replace(coef=_with_rows(params.coef, columns, part.coef))


def draw_sample(
    task: Task, params: Params, columns: Array | None, seed: Array, number: Array
) -> Sample:
    """The `number`th sample, of `heavy_columns` or else of all. The first few grow in size."""
    shard = 0 if task.axis is None else lax.axis_index(task.axis)
    seed = hashing.stream(hashing.stream(~seed, number), shard)
    width = task.width if columns is None else len(columns)
    capacity = _MOST_WORK // (width + _OUTPUT_WORK * math.prod(task.output_shape))
    capacity = max(capacity // task.shards, _LEAST_CAPACITY)
    # Rounding each row's copies at random may add a few.
    size = task.xp.minimum(
        _FIRST_ROWS / task.shards * _GROWTH ** number.astype(task.dtype), 0.9 * capacity
    )
    copies = _draw_copies(task, columns, seed, size, capacity)

    start, rest, regulariser = params, None, task.xp.zeros((), task.dtype)
    if columns is not None:
        start = params._replace(coef=take(_with_spare_row(params.coef), columns))
        rest = _with_rows(params.coef, columns, 0)
        regulariser = task.regulariser.value(rest)
    ids = repeat_places(copies.counts, capacity)
    x, offsets, weights = task.gathered(task.drawing(_read, ids, copies, seed, columns, rest))
    fields = task.gathered(task.row_arrays(lambda y: take(y, ids)))
    fields |= dict.fromkeys(("by_class", "column_sizes", "axis", "shard_size", "held", "origin"))
    fields["weights"] = weights / weights.mean()
    own = fields.get("offsets")
    if offsets is not None and columns is not None:
        fields["offsets"] = offsets if own is None else offsets + own
        fields |= task.with_column_settings(lambda x: take(_with_spare_row(x), columns)).settings()
    drawn = dataclasses.replace(
        task,
        rows=DenseRows(x),
        num_samples=len(x),
        # The noise may drown what the cast has erased, which the sample could no longer tell.
        lost_variance=task.largest(task.xp.where(was_erased(task), task.lost_variance, 0)),
        **fields | {"noise_box": box(None)},
    )
    exact = np.False_ if copies.are_masks is None else copies.are_masks
    return Sample(drawn, start, regulariser, size * task.shards, exact, own)


class _Copies(NamedTuple):
    """How often each row is in a sample, and the weight of each of its copies.

    `are_masks` says whether the copies are all of a row's dropout masks, whose chances then
    multiply the weight. It is None where they never can be.
    """

    counts: Array
    weights: Array
    are_masks: Array | None


def _draw_copies(
    task: Task, columns: Array | None, seed: Array, size: Array, capacity: int
) -> _Copies:
    # Each row's share of the objective; for AUC, of its class's.
    masses = task.row_weights(task.xp.arange(task.rows.shape[0])) * task.draw_chances()
    expected = size * _chances(task, masses, columns)
    dither = hashing.uniform(hashing.stream(seed[0] + 1, task.xp.arange(len(expected))), task.dtype)
    counts, fits = task.xp.floor(expected + dither), None
    weights = masses * reciprocal(task.xp.where(expected < 1, expected, counts))
    if columns is None and isinstance(task.noise, Dropout):
        masks = (masses > 0) * task.xp.round(2 ** task.xp.minimum(_row_lengths(task), 32))
        fits = task.largest(masks.sum()) <= capacity
        counts, weights = task.xp.where(fits, masks, counts), task.xp.where(fits, masses, weights)
    return _Copies(counts.astype(jnp.int32), weights.astype(task.dtype), fits)


def _read(
    task: Task, ids: Array, copies: _Copies, seed: Array, columns: Array | None, rest: Any
) -> tuple[Array, Array | None, Array]:
    """Each copy's features, its score by the `rest` of the coefficients, and its weight."""
    stops = running_sums(copies.counts)
    if task.xp is np:
        return _read_on_host(task, ids, copies, seed, columns, rest)

    def of_block(block: Any, places: Array) -> tuple[Array, Array | None, Array]:
        rows, real = take(ids, places), places < stops[-1]
        numbers = places - take(stops - copies.counts, rows)
        noise, weights = perturbing(task, rows, seed, numbers), take(copies.weights, rows) * real
        if columns is not None:
            x, offsets = _select(task, block, columns, noise), block.matvec(rest, noise)
            return scale_rows(real, x), scale_rows(real, offsets), weights
        x = block.transformed(noise)
        if copies.are_masks is not None:
            masked, chances = _mask(
                task.noise.at(jnp.arange(task.width)[None]), block.values, numbers
            )
            x = jnp.where(copies.are_masks, masked, x)
            weights *= jnp.where(copies.are_masks, chances, 1)
        return scale_rows(real, x), None, weights

    densify = columns is None or not task.keeps_zeros
    return map_listed_rows(task.rows, ids, stops[-1], of_block, densify)


def _read_on_host(
    task: Task, ids: Any, copies: Any, seed: Array, columns: Any, rest: Any
) -> tuple[Any, Any, Any]:
    rows: Any = task.rows
    x = np.zeros((len(ids), task.width if columns is None else len(columns)), task.dtype)
    offsets = None if columns is None else np.zeros((len(ids), *task.output_shape), task.dtype)
    weights, real = np.zeros(len(ids), task.dtype), ids[: copies.counts.sum()]
    numbers: Any = np.arange(len(real)) - (copies.counts.cumsum() - copies.counts)[real]
    weights[: len(real)] = copies.weights[real]
    if copies.are_masks:
        x[: len(real)], chances = _mask(task.noise, rows.dense(real), numbers)
        weights[: len(real)] *= chances
        return x, offsets, weights
    chosen = np.arange(task.width) if columns is None else columns
    order = np.argsort(chosen)[: np.count_nonzero(chosen < task.width)]
    for span, block in rows.perturbed_blocks(task.noise, pass_seeds(real, seed, numbers), real):
        if offsets is not None:
            offsets[: len(real)][span], block = block.times(rest), block.only(chosen[order])
        x[: len(real)][span, order] = block.dense(np.arange(block.shape[0]))
    return x, offsets, weights


def _with_spare_row(x: Array) -> Array:
    """It ends in zeros, for the blank places of `heavy_columns` to point at."""
    xp = namespace(x)
    return xp.concatenate([x, xp.zeros_like(x[:1])])


def _with_rows(x: Array, columns: Array, values: Any) -> Array:
    return put(_with_spare_row(x), columns, values)[:-1]


def _most_columns(task: Task) -> int:
    return min(_MOST_COLUMNS, max(_MOST_COEFFICIENTS // math.prod(task.output_shape), 1))


def _row_lengths(task: Task) -> Array:
    ones = task.xp.ones(task.width, task.dtype)
    return products(task.rows, ones, is_entry)


def _chances(task: Task, masses: Array, columns: Array | None) -> Array:
    """Each row's share of the draws, from four equal parts.

    They go by weight, by the slope under a constant model, by size and by the rarity of the row's
    columns. So a rare class, a far target, a huge entry and a rare column are all well covered.
    """
    chosen = task.xp.ones(task.width, task.dtype)
    if columns is not None:
        chosen = _with_rows(0 * chosen, columns, 1)

    def leverage(transform: Any) -> Array:
        units = chosen * reciprocal(means.column_means(task, transform))
        return products(task.rows, units, transform)

    parts = [masses, *(masses * leverage(transform) for transform in (squared, is_entry))]
    if task.sides == 1:  # The masses of pairs are even between the classes already.
        slopes = task.over_rows("slope", constant_scores(task), task.targets)
        parts.append(masses * abs(slopes).reshape(len(masses), -1).sum(axis=1))
    total = sum(task.xp.nan_to_num(part * reciprocal(part.sum())) for part in parts)
    return total * reciprocal(task.xp.sum(total))


def _mask(noise: Dropout, rows: Array, numbers: Array) -> tuple[Array, Array]:
    """Each row under the mask whose bits are its number's, and the chance of that mask."""
    xp = namespace(rows)
    present, p = rows != 0, xp.asarray(noise.p, rows.dtype)
    bit = xp.clip(xp.cumsum(present, axis=1, dtype=jnp.int32) - 1, 0, 31)
    kept = (numbers[:, None] >> bit) & 1 == 1
    chances = xp.where(present, xp.where(kept, 1 - p, p), 1)
    return xp.where(kept, noise.jump(rows), 0), chances.prod(axis=1)


def _select(task: Task, block: Block, columns: Array, noise: Transform) -> Array:
    """Some columns of a perturbed block. Those past the last are zero."""
    if isinstance(block, DenseBlock):
        return block.transformed(noise).at[:, columns].get(mode="fill", fill_value=0)
    order, owners = jnp.argsort(columns), jnp.arange(len(block.starts))[:, None]
    ordered = take(columns, order)

    def add(out: Array, at: Array, x: Array) -> Array:
        found = jnp.minimum(jnp.searchsorted(ordered, at), len(columns) - 1)
        return out.at[owners, take(order, found)].add(noise(x, at) * (take(ordered, found) == at))

    return block.scan_tiles(add, jnp.zeros((len(owners), len(columns)), task.dtype))
