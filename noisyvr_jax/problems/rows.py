"""The ways that rows are stored, and the products of a block of them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import expand, take, take_slices
from noisyvr_jax._pytrees import pytree, static

T = TypeVar("T")
# Maps stored values and their columns to the values that a product should use.
Transform = Callable[[Array, Array], Array]

TILE = 8
"""Sparse rows are read this many entries at a time. Their arrays end in one spare tile."""

MAX_INDEX = 2**31 - 2**16
"""The most rows, columns or entries: positions are int32, with room for a loop to overshoot."""


class Draws(NamedTuple):
    """Samples that have been chosen but not yet read.

    Attributes:
        ids: Row numbers, shape (samples, sides).
        seeds: The seed of each row's noise, of the same shape.
        importance: 1/(n·p_i) for each sample, or None where sampling is uniform.
    """

    ids: Array
    seeds: Array
    importance: Array | None = None


def _sum_tiles(x: Array) -> Array:
    """Sums (tiles, TILE, ...) over axis 1, which is too short for XLA's CPU reduction."""
    return functools.reduce(jnp.add, jnp.unstack(x, axis=1))


def is_entry(values: Array, columns: Any = None) -> Array:
    """A `Transform` that gives 1 for each value that is not zero."""
    return (values != 0).astype(values.dtype)


def squared(values: Array, columns: Any = None) -> Array:
    return values * values


def magnitude(values: Array, columns: Any = None) -> Array:
    return abs(values)


def stored(values: Array, columns: Array) -> Array:
    return values


def decoded(values: Any) -> Any:
    """Stored values as numbers. uint16 holds the bits of bfloat16.

    Before JAX 0.12, XLA widens the whole of a bfloat16 array to read a slice of it.
    """
    return values.view(jnp.bfloat16) if values.dtype == jnp.uint16 else values


@pytree
@dataclasses.dataclass(frozen=True)
class DenseRows:
    """An (n, d) array.

    Attributes:
        values: The array. Any leading axes together number the rows.
        count: How many of the rows are real, if others only pad them.
        widened: The dtype to compute in, if the values are stored in a narrower one.
        row_shape: The shape in which a user's noise gets a row, if that is not (d,).
    """

    values: Array
    count: Any = None
    widened: Any = static(None)
    row_shape: tuple[int, ...] | None = static(None)
    xp: ClassVar[Any] = jnp
    is_dense: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, ...]:
        return math.prod(self.values.shape[:-1]), self.values.shape[-1]

    @property
    def dtype(self) -> Any:
        return self.values.dtype if self.widened is None else self.widened

    @property
    def longest(self) -> int:
        return self.shape[1]

    @property
    def mean_length(self) -> float:
        return self.shape[1]

    @property
    def num_entries(self) -> int:
        return self.shape[0] * self.shape[1]

    def dense(self, ids: Array) -> Array:
        """The clean features of some rows."""
        return self._clean(take_slices(self._matrix(), ids, 1)[:, 0])

    def span(self, first: Array, size: int) -> Array:
        return self._clean(lax.dynamic_slice_in_dim(self._matrix(), first, size))

    def sources(self, ids: Array, clean: Array) -> Array:
        """What a user's noise gets of these rows, whose clean features are given."""
        return clean if self.row_shape is None else clean.reshape(len(clean), *self.row_shape)

    def _matrix(self) -> Array:
        return self.values.reshape(self.shape)

    def _clean(self, stored: Array) -> Array:
        return decoded(stored).astype(self.dtype)


@pytree
@dataclasses.dataclass(frozen=True)
class ViewRows(DenseRows):
    """An (n, K, d) array. A row's clean features are the mean of its K views."""

    def separated(self) -> DenseRows:
        """Each view as a row. The array keeps its shape, as a reshape outside `jit` would copy."""
        return DenseRows(self.values, widened=self.widened)

    def sources(self, ids: Array, clean: Array) -> Array:
        return decoded(take_slices(self.values, ids, 1)[:, 0]).astype(self.dtype)

    def _matrix(self) -> Array:
        return self.values

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.values), self.values.shape[-1]

    def _clean(self, stored: Array) -> Array:
        return decoded(stored).astype(self.dtype).mean(axis=1)


@pytree
@dataclasses.dataclass(frozen=True)
class MappedRows(DenseRows):
    """Rows, `raw`, that a noise maps to other features. `values` has those features for each row:
    their mean where the noise knows it, and otherwise one draw.
    """

    raw: Any = None

    def sources(self, ids: Array, clean: Array) -> Array:
        return self.raw.sources(ids, self.raw.dense(ids))


@pytree
@dataclasses.dataclass(frozen=True)
class SparseRows:
    """Canonical CSR arrays that store no zeros, and the row numbers in order of length.

    The arrays may have room to spare, and `longest` may be too large. `typical` is then the
    rows' mean length, roughly, and `count` is as in `DenseRows`. If empty columns were left out,
    `labels` has the numbers that the others had before, on which their noise depends. `values`
    may be one number, which every entry has. `widened` is as in `DenseRows`.
    """

    indptr: Array
    columns: Array
    values: Array
    by_length: Array
    width: int = static()
    longest: int = static()
    typical: float | None = static(None)
    count: Any = None
    labels: Array | None = None
    widened: Any = static(None)
    xp: ClassVar[Any] = jnp
    is_dense: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.by_length), self.width

    @property
    def dtype(self) -> Any:
        return self.values.dtype if self.widened is None else self.widened

    @property
    def mean_length(self) -> float:
        return self.num_entries / self.shape[0] if self.typical is None else self.typical

    @property
    def num_entries(self) -> int:
        return len(self.columns) - TILE

    def sources(self, ids: Array, clean: Array) -> Array:
        return clean

    def spans(self, ids: Array) -> tuple[Array, Array]:
        return take(self.indptr, ids), take(self.indptr, ids + 1)

    def tiles(self, starts: Array, stops: Array) -> tuple[Array, Array]:
        """The columns and values of one tile from each start. Values past its stop are zero."""
        columns = take_slices(self.columns, starts, TILE)
        values = take_slices(self.values, starts, TILE) if self.values.ndim else self.values
        # As integers, these would be widened to 64 bits and compared half as fast.
        places, lengths = (x.astype(jnp.float32) for x in (jnp.arange(TILE), stops - starts))
        inside = places[None] < lengths[:, None]
        return columns, jnp.where(inside, values, 0).astype(self.dtype)

    def dense(self, ids: Array) -> Array:
        """It has no loop over tiles, at which a step on an accelerator would wait for the host."""
        starts, stops = self.spans(ids)
        places = starts[:, None] + jnp.arange(self.longest, dtype=jnp.int32)[None]
        inside = places < stops[:, None]
        places = jnp.where(inside, places, 0)
        values = take(self.values, places) if self.values.ndim else self.values
        values = jnp.where(inside, values, 0)
        zeros, owners = jnp.zeros((len(ids), self.width), self.dtype), jnp.arange(len(ids))[:, None]
        return zeros.at[owners, take(self.columns, places)].add(values.astype(self.dtype))


Rows = DenseRows | SparseRows


class DenseBlock(NamedTuple):
    """Some rows, as an array."""

    values: Array

    def transformed(self, transform: Transform | None) -> Array:
        if transform is None:
            return self.values
        columns = jnp.arange(self.values.shape[1], dtype=jnp.int32)
        return transform(self.values, jnp.broadcast_to(columns, self.values.shape))

    def scan_tiles(self, visit: Callable[[T, Array, Array], T], carry: T) -> T:
        """Calls `visit(carry, columns, values)` on each tile of shape (rows, TILE)."""
        num_rows, width = self.values.shape
        padded = jnp.pad(self.values, ((0, 0), (0, -width % TILE)))

        def step(tile: Array, carry: T) -> T:
            columns = jnp.minimum(tile * TILE + jnp.arange(TILE, dtype=jnp.int32), width - 1)
            values = lax.dynamic_slice_in_dim(padded, tile * TILE, TILE, axis=1)
            return visit(carry, jnp.broadcast_to(columns, (num_rows, TILE)), values)

        return lax.fori_loop(0, jnp.int32(padded.shape[1] // TILE), step, carry)

    def matvec(self, vector: Array, transform: Transform | None = None) -> Array:
        """Σ_j transform(x_ij)·vector_j for each row."""
        return jnp.matmul(self.transformed(transform), vector, precision="highest")

    def add_rmatvec(
        self, total: Array, weights: Array, transform: Transform | None = None
    ) -> Array:
        """Adds Σ_i transform(x_ij)·weights_i to each column's `total`."""
        return total + jnp.tensordot(
            self.transformed(transform), weights, (0, 0), precision="highest"
        )


class SparseBlock(NamedTuple):
    """Some rows, as spans of the CSR arrays. Its methods are those of `DenseBlock`."""

    rows: SparseRows
    starts: Array
    stops: Array

    def scan_tiles(self, visit: Callable[[T, Array, Array], T], carry: T) -> T:
        def step(tile: Array, carry: T) -> T:
            starts = self.starts + jnp.minimum(tile * TILE, self.stops - self.starts)
            return visit(carry, *lax.optimization_barrier(self.rows.tiles(starts, self.stops)))

        return lax.fori_loop(0, -(-jnp.max(self.stops - self.starts) // TILE), step, carry)

    def matvec(self, vector: Array, transform: Transform | None = None) -> Array:
        def visit(total: Array, columns: Array, x: Array) -> Array:
            return total + expand((transform or stored)(x, columns), total.ndim) * take(
                vector, columns
            )

        zeros = jnp.zeros((len(self.starts), TILE, *vector.shape[1:]), vector.dtype)
        return _sum_tiles(self.scan_tiles(visit, zeros))

    def add_rmatvec(
        self, total: Array, weights: Array, transform: Transform | None = None
    ) -> Array:
        def visit(total: Array, columns: Array, x: Array) -> Array:
            terms = expand((transform or stored)(x, columns), total.ndim + 1) * weights[:, None]
            return total.at[columns.astype(jnp.uint32)].add(terms, mode="promise_in_bounds")

        return self.scan_tiles(visit, total)


Block = DenseBlock | SparseBlock
