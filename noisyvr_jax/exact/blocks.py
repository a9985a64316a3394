"""Rows in JAX, as flat lists of entries in blocks of bounded size.

A product is a gather and a `segment_sum`, or one matrix product. The number of blocks depends on
the shapes alone, so reverse mode goes through them.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import expand, matmul, running_sums, take
from noisyvr_jax.problems.rows import DenseRows, Rows, SparseRows

T = TypeVar("T")


def block_entries() -> int:
    """A CPU's block stays in the cache. An accelerator's is enough to repay a kernel's launch."""
    return 2**16 if jax.default_backend() == "cpu" else 2**23


class RowBlock(NamedTuple):
    """A block of rows. Rows and entries that only fill it have x = 0.

    Attributes:
        x: The entries: a flat list, or a dense array of shape (rows, columns).
        columns: Each entry's column.
        owners: Each entry's row in the block. None for dense rows.
        places: Each entry's or dense row's place in the stored values; past their end if it fills.
        ids: The rows' numbers.
        real: False for the rows that fill.
    """

    x: Array
    columns: Array
    owners: Array | None
    places: Array
    ids: Array
    real: Array

    def of_rows(self, values: Array) -> Array:
        """Each entry's row's value."""
        return values[:, None] if self.owners is None else take(values, self.owners)

    def row_sums(self, terms: Array) -> Array:
        if self.owners is None:
            return terms.sum(axis=1)
        return jax.ops.segment_sum(terms, self.owners, len(self.ids), indices_are_sorted=True)

    def row_maxima(self, sizes: Array) -> Array:
        """For sizes that are not negative."""
        if self.owners is None:
            return sizes.max(axis=1)
        return jnp.zeros(len(self.ids), sizes.dtype).at[self.owners].max(sizes)

    def add_by_column(self, total: Array, terms: Array) -> Array:
        if self.owners is None:
            return total + terms.sum(axis=0)
        return total.at[self.columns].add(terms)

    def add_by_row(self, total: Array, values: Array) -> Array:
        return total.at[jnp.where(self.real, self.ids, len(total))].add(values, mode="drop")


@dataclasses.dataclass(frozen=True)
class FlatMatrix:
    """The products of some rows, in their `dtype`.

    `power` raises each entry; −1 stands for |x|, and 0 for x ≠ 0.
    `quick` products are the same here. `KernelMatrix` may take those in fewer digits.
    """

    rows: Rows

    def scan(
        self, visit: Callable[[T, RowBlock], T], carry: T, size: int, order: Array | None = None
    ) -> T:
        """Hands `visit` its last result and each block, of about `size` entries.

        The rows are taken in the given `order`. Reverse mode computes each block again.
        """
        order = jnp.arange(self.rows.shape[0], dtype=jnp.int32) if order is None else order
        cut: Any = _dense_blocks if isinstance(self.rows, DenseRows) else _sparse_blocks
        count, block = cut(self.rows, size, order)
        step = jax.checkpoint(lambda carry, k: (visit(carry, block(k)), None), prevent_cse=False)
        return lax.scan(step, carry, jnp.arange(count, dtype=jnp.int32))[0]

    def times(self, v: Array, power: int = 1, quick: Any = False) -> Array:
        """X·v."""

        def visit(out: Array, block: RowBlock) -> Array:
            x = _raised(block.x, power)
            if block.owners is None:
                return block.add_by_row(out, matmul(x, v))
            return block.add_by_row(out, block.row_sums(expand(x, v.ndim) * take(v, block.columns)))

        zeros = jnp.zeros((self.rows.shape[0], *v.shape[1:]), self.rows.dtype)
        return self.scan(visit, zeros, self._size(v))

    def column_sums(self, a: Array, power: int = 1, quick: Any = False) -> Array:
        """Xᵀ·a."""

        def visit(total: Array, block: RowBlock) -> Array:
            x, own = _raised(block.x, power), a[block.ids]
            if block.owners is None:
                return total + matmul(x.T, own)
            # Each block has sums of its own, or float32 would lose the digits of a full column.
            terms = expand(x, a.ndim) * block.of_rows(own)
            return total + block.add_by_column(jnp.zeros_like(total), terms)

        zeros = jnp.zeros((self.rows.shape[1], *a.shape[1:]), self.rows.dtype)
        return self.scan(visit, zeros, self._size(a))

    def moments(self, slopes: Array, h: Array) -> tuple[Array, ...]:
        """Xᵀ·slopes, Xᵀ·h and (X∘X)ᵀ·h."""
        both = self.column_sums(jnp.stack([slopes, h], axis=1).reshape(len(h), -1))
        return *both.reshape(len(both), 2, *h.shape[1:]).swapaxes(0, 1), self.column_sums(h, 2)

    def hessian_product(self, h: Array, v: Array, quick: Any = False) -> Array:
        """Aᵀ·diag(h)·A·v, where A is X and then a column of ones."""
        change = h * (self.times(v[:-1]) + v[-1:])
        return jnp.concatenate([self.column_sums(change), change.sum(axis=0)[None]])

    def dense(self, ids: Array) -> Array:
        """Some rows, which may repeat."""
        rows = self.rows
        if isinstance(rows, DenseRows):
            return rows.dense(ids)
        places = rows.indptr[ids][:, None] + jnp.arange(rows.longest, dtype=jnp.int32)[None]
        x, columns = _read(rows, places, places < rows.indptr[ids + 1][:, None])
        zeros = jnp.zeros((len(ids), rows.width), rows.dtype)
        return zeros.at[jnp.arange(len(ids))[:, None], columns].add(x)

    def sum_dense(self, term: Callable[..., Array]) -> Array:
        """The sum of `term(dense rows, their numbers, whether each is real)` over blocks."""
        n, size = self.rows.shape[0], _dense_size(self.rows, block_entries())

        def of(k: Array) -> Array:
            places = k * size + jnp.arange(size, dtype=jnp.int32)
            return term(self.dense(ids := jnp.minimum(places, n - 1)), ids, places < n)

        zeros = jnp.zeros_like(jax.eval_shape(of, 0))
        return lax.fori_loop(0, -(-n // size), lambda k, total: total + of(k), zeros)

    def gram(self, ids: Array, h: Array, mean: Array) -> Array:
        """Σ h·(a − mean)(a − mean)ᵀ over some rows a of A, for a preconditioner."""
        rows = jnp.pad(self.dense(ids), ((0, 0), (0, 1)), constant_values=1) - mean[None]
        return matmul(rows.T * h[None], rows)

    def blank_entries(self) -> Array:
        """A zero for each entry, to be indexed by `RowBlock.places`."""
        rows = self.rows
        return jnp.zeros(
            rows.shape if isinstance(rows, DenseRows) else rows.columns.shape, rows.dtype
        )

    def with_entries(self, entries: Array) -> "FlatMatrix":
        """Rows of the same pattern, with other values."""
        if isinstance(self.rows, DenseRows):
            return FlatMatrix(DenseRows(entries, self.rows.count))
        return FlatMatrix(dataclasses.replace(self.rows, values=entries))

    def _size(self, vectors: Array) -> int:
        """A sparse block has a term for each entry and output, and repays its d sums."""
        if self.rows.is_dense:  # Over more rows, a CPU's matrix product loses float32's digits.
            return block_entries() * min(self.rows.shape[1], 64) // 16
        return max(block_entries() // math.prod(vectors.shape[1:]), self.rows.shape[1])


def _raised(x: Array, power: int) -> Array:
    if power == 0:
        return (x != 0).astype(x.dtype)
    return abs(x) if power == -1 else x * x if power == 2 else x


def _dense_size(rows: Rows, entries: int) -> int:
    """The rows in each of the fewest even blocks."""
    n, d = rows.shape
    return -(-n // -(-n // max(entries // d, 1)))


def _dense_blocks(
    rows: DenseRows, entries: int, order: Array
) -> tuple[int, Callable[..., RowBlock]]:
    (n, d), size = rows.shape, _dense_size(rows, entries)

    def block(k: Array) -> RowBlock:
        places = k * size + jnp.arange(size, dtype=jnp.int32)
        ids, real = order[jnp.minimum(places, n - 1)], places < n
        x, columns = jnp.where(real[:, None], rows.dense(ids), 0), jnp.arange(d, dtype=jnp.int32)
        return RowBlock(
            x, jnp.broadcast_to(columns, x.shape), None, jnp.where(real, ids, n), ids, real
        )

    return -(-n // size), block


def _sparse_blocks(
    rows: SparseRows, size: int, order: Array
) -> tuple[int, Callable[..., RowBlock]]:
    """A block ends after every `size` entries, and after four times as many rows as those fill."""
    n, lengths = rows.shape[0], jnp.diff(rows.indptr)
    # The arrays may have room to spare. The rows' mean length is exact unless they are padded.
    total = max(rows.num_entries if rows.count is not None else round(n * rows.mean_length), 1)
    most_rows = min(-(-4 * size * n // total), n, max(size, n * (total <= size)))
    room, count = min(size + rows.longest, total), total // (size + 1) + (n - 1) // most_rows + 1
    before = running_sums(lengths[order]) - lengths[order]
    numbers = before // (size + 1) + jnp.arange(n, dtype=jnp.int32) // most_rows
    edges = jnp.searchsorted(numbers, jnp.arange(count + 1, dtype=jnp.int32)).astype(jnp.int32)

    def block(k: Array) -> RowBlock:
        local = jnp.arange(most_rows, dtype=jnp.int32)
        ids, real = order[jnp.minimum(edges[k] + local, n - 1)], edges[k] + local < edges[k + 1]
        own, slots = lengths[ids] * real, jnp.arange(room, dtype=jnp.int32)
        stops = running_sums(own)
        owners = running_sums(jnp.zeros_like(slots).at[stops[:-1]].add(1, mode="drop"))
        places, inside = slots + take(rows.indptr[ids + 1] - stops, owners), slots < stops[-1]
        places = jnp.where(inside, places, len(rows.columns))
        return RowBlock(*_read(rows, places, inside), owners, places, ids, real)

    return count, block


def _read(rows: SparseRows, places: Array, inside: Array) -> tuple[Array, Array]:
    """The values at some places, or zeros where those are not `inside`, and their columns."""
    values = rows.values.at[places].get(mode="clip") if rows.values.ndim else rows.values
    return jnp.where(inside, values, 0).astype(rows.dtype), rows.columns.at[places].get(mode="clip")
