"""Passes over the rows, a block at a time, in bounded memory."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from noisyvr_jax._arrays import scale_rows, take
from noisyvr_jax._xla import FUSES_LOOPS
from noisyvr_jax.problems.host_rows import HostRows
from noisyvr_jax.problems.rows import Block, DenseBlock, DenseRows, Rows, SparseBlock, Transform
from noisyvr_jax.problems.tiles import TracedTiles

T = TypeVar("T")
U = TypeVar("U")
# Gets the running sums, a block, its row numbers, and which of those are not repeats.
Visit = Callable[[T, Block, Array, Array], T]
# The same, which also gets and returns arrays that it writes each row's results into.
Sweep = Callable[[T, U, Any, Array, Array], tuple[T, U]]

_BLOCK_ROWS = 512
_FUSED_ROWS = 128  # Where a block costs no calls. A quadrature then takes a third less time.
_BLOCK_ENTRIES = 2**18
_CACHED_ENTRIES = 2**15  # A dense block this small stays in the cache while it is worked on.
_NODES = 12  # Newton's passes mostly need one such group. Two of 8 take half as long again.
_PARTIAL_ROWS = 2**20  # Float32 counts this many exactly.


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
        most = _FUSED_ROWS if FUSES_LOOPS and jax.default_backend() == "cpu" else _BLOCK_ROWS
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

    def sum(self, add_block: Any, number: Any, zeros: T, kept: U, rough: bool) -> tuple[T, U]:
        """Adds up `number` blocks, by `add_block(k, (sums, kept))`.

        Adding millions of terms one by one would lose most of float32's digits. So they go into a
        partial sum, which is added to the total as often as its O(d) cost allows.
        """
        block_entries = max(1, int(self.rows.mean_length * self.size))
        group = self.rows.shape[1] * (16 if rough else 1) // (4 * block_entries)
        group = max(8 * _BLOCK_ROWS // self.size, min(group, _PARTIAL_ROWS // self.size))

        def add_group(g: Array, carry: tuple[T, U]) -> tuple[T, U]:
            stop = jnp.minimum((g + 1) * group, number)
            part, kept = lax.fori_loop(g * group, stop, add_block, (zeros, carry[1]))
            return jax.tree.map(jnp.add, carry[0], part), kept

        return lax.fori_loop(0, jnp.int32(-(-number // group)), add_group, (zeros, kept))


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

    def add(sums: T, kept: None, block: Block, ids: Array, fresh: Array) -> tuple[T, None]:
        return visit(sums, block, ids, fresh), None

    return sweep_rows(rows, add, zeros, None, densify, rough)[0]


def products(rows: Rows, vector: Array, transform: Transform | None = None) -> Array:
    """X·vector, for the entries or for a `transform` of them."""
    return map_rows(rows, lambda block, _: block.matvec(vector, transform))


def column_sums(
    rows: Rows,
    factors: Array,
    transform: Transform | None = None,
    densify: bool = False,
    rough: bool = False,
) -> Array:
    """Xᵀ·factors, likewise. The factors of rows that only pad must be zero."""

    def visit(total: Array, block: Block, ids: Array, fresh: Array) -> Array:
        return block.add_rmatvec(total, scale_rows(fresh, take(factors, ids)), transform)

    zeros = rows.backend.xp.zeros((rows.shape[1], *factors.shape[1:]), factors.dtype)
    return sum_rows(rows, visit, zeros, densify, rough)


def sweep_rows(
    rows: Rows, visit: Sweep[T, U], zeros: T, kept: U, densify: bool = False, rough: bool = False
) -> tuple[T, U]:
    """`sum_rows`, where `visit` also writes into `kept`."""
    if isinstance(rows, HostRows):
        return rows.sweep(visit, zeros, kept, densify)
    blocks = _Blocks(rows, densify)

    def add_block(k: Array, carry: tuple[T, U]) -> tuple[T, U]:
        return visit(carry[0], carry[1], *blocks.get(k))

    return blocks.sum(add_block, blocks.number, zeros, kept, rough)


def sweep_tiles(
    rows: Rows, visit: Sweep[T, U], zeros: T, kept: U, dtype: Any, effort: Any
) -> tuple[T, U]:
    """`sweep_rows` over `Tiles`, for work on single entries in `dtype`.

    The host puts rows of like `effort` together, since each costs as much as its block's dearest.
    With None, all entries cost the same.
    """
    if isinstance(rows, HostRows):
        return rows.sweep_tiles(visit, zeros, kept, dtype, effort)

    def on_tiles(sums: T, kept: U, block: Block, ids: Array, fresh: Array) -> tuple[T, U]:
        return visit(sums, kept, TracedTiles(block, ids, nodes=_NODES), ids, fresh)

    return sweep_rows(rows, on_tiles, zeros, kept)


def map_listed_rows(
    rows: Rows, ids: Array, count: Array, function: Callable[[Block, Array], T], densify: bool
) -> T:
    """Gathers `function(block, places in ids)` over the first `count` of `ids`, or a few more."""
    blocks = _Blocks(rows, densify)
    size = min(
        _BLOCK_ROWS, max(_BLOCK_ENTRIES // rows.shape[1], 1) if blocks.are_dense else _FUSED_ROWS
    )

    def of_block(first: Array) -> T:
        places = first + jnp.arange(size, dtype=jnp.int32)
        return function(blocks.of(take(ids, places)), places)

    def step(k: Array, out: T) -> T:
        first = jnp.minimum(k * size, len(ids) - size)
        return jax.tree.map(
            lambda x, new: lax.dynamic_update_slice_in_dim(x, new, first, 0), out, of_block(first)
        )

    like = jax.eval_shape(of_block, jnp.int32(0))
    zeros = jax.tree.map(lambda x: jnp.zeros((len(ids), *x.shape[1:]), x.dtype), like)
    return lax.fori_loop(jnp.int32(0), -(-count // size), step, zeros)


def sum_listed_rows(rows: Rows, ids: Array, count: Array, visit: Visit[T], zeros: T) -> T:
    """Rough `sum_rows` over the first `count` of `ids`, at the cost of those rows alone."""
    if isinstance(rows, HostRows):
        return visit(zeros, rows.listed(ids[:count]), ids[:count], np.ones(count, bool))
    blocks = _Blocks(rows, densify=False)

    def add_block(k: Array, carry: tuple[T, None]) -> tuple[T, None]:
        places = k * blocks.size + jnp.arange(blocks.size, dtype=jnp.int32)
        listed = take(ids, jnp.minimum(places, count - 1))
        return visit(carry[0], blocks.of(listed), listed, places < count), None

    return blocks.sum(add_block, -(-count // blocks.size), zeros, None, rough=True)[0]
