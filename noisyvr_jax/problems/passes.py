"""Passes over the rows, a block at a time, in bounded memory."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax import kernels
from noisyvr_jax._arrays import scale_rows, take
from noisyvr_jax.exact.blocks import FlatMatrix
from noisyvr_jax.problems.host_rows import HostRows
from noisyvr_jax.problems.rows import (
    Block,
    DenseBlock,
    DenseRows,
    Rows,
    SparseBlock,
    Transform,
    is_entry,
    magnitude,
    squared,
    stored,
)

T = TypeVar("T")
# Gets the running sums, a block, its row numbers, and which of those are not repeats.
Visit = Callable[[T, Block, Array, Array], T]

_BLOCK_ROWS = 512
_FUSED_ROWS = 128  # Where a block costs no calls.
_BLOCK_ENTRIES = 2**18
_CACHED_ENTRIES = 2**15  # A dense block this small stays in the cache while it is worked on.
_PARTIAL_ROWS = 2**20  # Float32 counts this many exactly.
_POWERS: dict[Transform | None, int] = {is_entry: 0, None: 1, stored: 1, squared: 2, magnitude: -1}


class _Blocks(NamedTuple):
    """Cuts the rows into blocks of equal size. Sparse rows of like length go together."""

    rows: Rows
    densify: bool

    @property
    def are_dense(self) -> bool:
        return self.densify or self.rows.is_dense

    @property
    def size(self) -> int:
        n, d = self.rows.shape
        if self.are_dense:
            return min(n, _BLOCK_ROWS, max(16, _CACHED_ENTRIES // d), max(1, _BLOCK_ENTRIES // d))
        # Each row of a block costs as much as its longest, so ragged rows need small blocks.
        most = _FUSED_ROWS if jax.default_backend() == "cpu" else _BLOCK_ROWS
        return min(n, most, max(32, self.rows.num_entries // (8 * self.rows.longest)))

    @property
    def number(self) -> Any:
        """Blocks that only pad the rows are left out."""
        return -(-(self.rows.shape[0] if self.rows.count is None else self.rows.count) // self.size)

    def get(self, k: Array) -> tuple[Block, Array, Array]:
        """The last block overlaps the one before it."""
        first = jnp.minimum(k * self.size, self.rows.shape[0] - self.size)
        ids = first + jnp.arange(self.size, dtype=jnp.int32)
        fresh = ids >= k * self.size
        if isinstance(self.rows, DenseRows):
            return DenseBlock(self.rows.span(first, self.size)), ids, fresh
        ids = take(self.rows.by_length, ids)
        return self.of(ids), ids, fresh

    def of(self, ids: Array) -> Block:
        if self.densify or isinstance(self.rows, DenseRows):
            return DenseBlock(self.rows.dense(ids))
        return SparseBlock(self.rows, *self.rows.spans(ids))

    def sum(self, add_block: Any, number: Any, zeros: T, rough: bool) -> T:
        """Adds up `number` blocks, by `add_block(k, sums)`.

        Adding millions of terms one by one would lose most of float32's digits. So they go into a
        partial sum, which is added to the total as often as its O(d) cost allows.
        """
        block_entries = max(1, int(self.rows.mean_length * self.size))
        group = self.rows.shape[1] * (16 if rough else 1) // (4 * block_entries)
        group = max(8 * _BLOCK_ROWS // self.size, min(group, _PARTIAL_ROWS // self.size))

        def add_group(g: Array, total: T) -> T:
            part = lax.fori_loop(g * group, jnp.minimum((g + 1) * group, number), add_block, zeros)
            return jax.tree.map(jnp.add, total, part)

        return lax.fori_loop(0, jnp.int32(-(-number // group)), add_group, zeros)


def map_rows(rows: Rows, function: Callable[[Block, Array], Array], densify: bool = False) -> Array:
    """Gathers `function(block, row_numbers)`, which gives one result a row, over all rows."""
    if isinstance(rows, HostRows):
        return rows.map(function, densify)
    blocks = _Blocks(rows, densify)

    def step(k: Array, out: Array) -> Array:
        block, ids, _ = blocks.get(k)
        return out.at[ids].set(function(block, ids), mode="promise_in_bounds")

    like = jax.eval_shape(lambda: function(*blocks.get(jnp.int32(0))[:2]))
    zeros = jnp.zeros((rows.shape[0], *like.shape[1:]), like.dtype)
    return lax.fori_loop(0, jnp.int32(blocks.number), step, zeros)


def sum_rows(
    rows: Rows, visit: Visit[T], zeros: T, densify: bool = False, rough: bool = False
) -> T:
    """Lets `visit` add each block's share to sums that start at `zeros`.

    `rough` sums are faster over many columns. Counts stay exact, and others may lose a digit.
    """
    if isinstance(rows, HostRows):
        return rows.sum(visit, zeros, densify)
    blocks = _Blocks(rows, densify)
    return blocks.sum(lambda k, sums: visit(sums, *blocks.get(k)), blocks.number, zeros, rough)


def products(rows: Rows, vector: Array, transform: Transform | None = None) -> Array:
    """X·vector, for the entries or for a `transform` of them."""
    if _has_kernel(rows, transform):
        found = rows.matrix.times(vector, _POWERS[transform])  # type: ignore[union-attr]
        return found.astype(vector.dtype, copy=False)
    if _is_flat(rows, transform):
        return FlatMatrix(rows).times(vector, _POWERS[transform])
    return map_rows(rows, lambda block, _: block.matvec(vector, transform))


def column_sums(
    rows: Rows,
    factors: Array,
    transform: Transform | None = None,
    densify: bool = False,
    rough: bool = False,
) -> Array:
    """Xᵀ·factors, likewise. The factors of rows that only pad must be zero."""
    if _has_kernel(rows, transform):
        found = rows.matrix.column_sums(factors, _POWERS[transform])  # type: ignore[union-attr]
        return found.astype(factors.dtype, copy=False)
    if _is_flat(rows, transform):
        return FlatMatrix(rows).column_sums(factors, _POWERS[transform])

    def visit(total: Array, block: Block, ids: Array, fresh: Array) -> Array:
        return block.add_rmatvec(total, scale_rows(fresh, take(factors, ids)), transform)

    zeros = rows.xp.zeros((rows.shape[1], *factors.shape[1:]), factors.dtype)
    return sum_rows(rows, visit, zeros, densify, rough)


def _has_kernel(rows: Rows, transform: Transform | None) -> bool:
    return isinstance(rows, HostRows) and kernels.extension is not None and transform in _POWERS


def _is_flat(rows: Rows, transform: Transform | None) -> bool:
    """An accelerator would launch thousands of kernels for the small blocks that suit a CPU."""
    return (
        not isinstance(rows, HostRows) and jax.default_backend() != "cpu" and transform in _POWERS
    )
