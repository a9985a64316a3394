"""Dense and sparse rows, and the products of a block of them."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import expand, interleave, take, take_slices

T = TypeVar("T")
# Maps stored values and their columns to the values that a product should use.
Transform = Callable[[Array, Array], Array]

TILE = 8
"""Sparse rows are read this many entries at a time. Their arrays end in one spare tile."""

MAX_INDEX = 2**31 - 2**16
"""The most rows, columns or entries: positions are int32, with room for a loop to overshoot."""


def sum_tiles(x: Array) -> Array:
    """Sums (tiles, TILE, ...) over axis 1, which is too short for XLA's CPU reduction."""
    return functools.reduce(jnp.add, jnp.unstack(x, axis=1))


def _stored(values: Array, columns: Array) -> Array:
    return values


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseRows:
    """An (n, d) array."""

    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def longest(self) -> int:
        return self.shape[1]

    @property
    def num_entries(self) -> int:
        return self.values.size

    def dense(self, ids: Array) -> Array:
        return take_slices(self.values, ids, 1)[:, 0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseRows:
    """Canonical CSR arrays that store no zeros, and the row numbers in order of length."""

    indptr: Array
    columns: Array
    values: Array
    by_length: Array
    width: int = dataclasses.field(metadata={"static": True})
    longest: int = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.by_length), self.width

    @property
    def num_entries(self) -> int:
        return len(self.values) - TILE

    def spans(self, ids: Array) -> tuple[Array, Array]:
        return take(self.indptr, ids), take(self.indptr, ids + 1)

    def tiles(self, starts: Array, stops: Array) -> tuple[Array, Array]:
        """The columns and values of one tile from each start. Values past its stop are zero."""
        columns, values = (take_slices(x, starts, TILE) for x in (self.columns, self.values))
        # As integers, these would be widened to 64 bits and compared half as fast.
        places, lengths = (x.astype(jnp.float32) for x in (jnp.arange(TILE), stops - starts))
        inside = places[None] < lengths[:, None]
        return columns, jnp.where(inside, values, 0)

    def dense(self, ids: Array) -> Array:
        block = SparseBlock(self, *self.spans(ids))
        owners = jnp.arange(len(ids))[:, None]
        zeros = jnp.zeros((len(ids), self.width), self.values.dtype)
        return block.fold(lambda out, columns, x: out.at[owners, columns].add(x), zeros)


Rows = DenseRows | SparseRows


class DenseBlock(NamedTuple):
    """Some rows, as an array."""

    values: Array

    def _transformed(self, transform: Transform) -> Array:
        columns = jnp.arange(self.values.shape[1], dtype=jnp.int32)
        return transform(self.values, jnp.broadcast_to(columns, self.values.shape))

    def fold(self, visit: Callable[[T, Array, Array], T], carry: T) -> T:
        """Calls `visit(carry, columns, values)` on each tile of shape (rows, TILE)."""
        num_rows, width = self.values.shape
        padded = jnp.pad(self.values, ((0, 0), (0, -width % TILE)))

        def step(tile: Array, carry: T) -> T:
            columns = jnp.minimum(tile * TILE + jnp.arange(TILE, dtype=jnp.int32), width - 1)
            values = lax.dynamic_slice_in_dim(padded, tile * TILE, TILE, axis=1)
            return visit(carry, jnp.broadcast_to(columns, (num_rows, TILE)), values)

        return lax.fori_loop(0, jnp.int32(padded.shape[1] // TILE), step, carry)

    def matvec(self, vector: Array, transform: Transform = _stored) -> Array:
        """Σ_j transform(x_ij)·vector_j for each row."""
        return jnp.matmul(self._transformed(transform), vector, precision="highest")

    def add_rmatvec(self, total: Array, weights: Array, transform: Transform = _stored) -> Array:
        """Adds Σ_i transform(x_ij)·weights_i to each column's `total`."""
        return total + jnp.tensordot(
            self._transformed(transform), weights, (0, 0), precision="highest"
        )

    def add_rmatvecs(self, total: Array, weights: Array, transforms: Sequence[Transform]) -> Array:
        """`add_rmatvec` with its own transform for each column of `weights` and of `total`."""
        parts = zip(total.T, weights.T, transforms, strict=True)
        return interleave([self.add_rmatvec(*part) for part in parts], 1)


class SparseBlock(NamedTuple):
    """Some rows, as spans of the CSR arrays. Its methods are those of `DenseBlock`."""

    rows: SparseRows
    starts: Array
    stops: Array

    def fold(self, visit: Callable[[T, Array, Array], T], carry: T) -> T:
        def step(tile: Array, carry: T) -> T:
            starts = self.starts + jnp.minimum(tile * TILE, self.stops - self.starts)
            return visit(carry, *lax.optimization_barrier(self.rows.tiles(starts, self.stops)))

        return lax.fori_loop(0, -(-jnp.max(self.stops - self.starts) // TILE), step, carry)

    def matvec(self, vector: Array, transform: Transform = _stored) -> Array:
        def visit(total: Array, columns: Array, x: Array) -> Array:
            return total + expand(transform(x, columns), total.ndim) * take(vector, columns)

        zeros = jnp.zeros((len(self.starts), TILE, *vector.shape[1:]), vector.dtype)
        return sum_tiles(self.fold(visit, zeros))

    def add_rmatvec(self, total: Array, weights: Array, transform: Transform = _stored) -> Array:
        def visit(total: Array, columns: Array, x: Array) -> Array:
            terms = expand(transform(x, columns), total.ndim + 1) * weights[:, None]
            return total.at[columns.astype(jnp.uint32)].add(terms, mode="promise_in_bounds")

        return self.fold(visit, total)

    def add_rmatvecs(self, total: Array, weights: Array, transforms: Sequence[Transform]) -> Array:
        def together(x: Array, columns: Array) -> Array:
            return interleave([transform(x, columns) for transform in transforms], 2)

        return self.add_rmatvec(total, weights, together)


Block = DenseBlock | SparseBlock
