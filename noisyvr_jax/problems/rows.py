"""The data matrix: how it is stored, where it lies, and its products in JAX.

A product reads the rows in blocks of bounded size, and takes one matrix product for each, or a
gather and a `segment_sum`. The number of blocks depends on the shapes alone, so reverse mode works.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.sharding import Mesh

from noisyvr_jax._arrays import AnyArray, expand, matmul, running_sums, scale_rows, take
from noisyvr_jax._pytrees import pytree, static

T = TypeVar("T")

Transform = Callable[[Array, Array], Array]
"""Maps entries and their columns to the values that a product should use in their place."""

MAX_INDEX = 2**31 - 2**16
"""The most rows, columns or entries: positions are int32, with room for a loop to overshoot."""

AXIS = "noisyvr_rows"
"""The one axis of a mesh that rows are sharded over."""


def is_entry(values: Array, columns: Array) -> Array:
    """A `Transform` that gives 1 for each value that is not zero."""
    return (values != 0).astype(values.dtype)


def magnitude(values: Array, columns: Array) -> Array:
    return abs(values)


def squared(values: Array, columns: Array) -> Array:
    return values * values


def unchanged(values: Array, columns: Array) -> Array:
    return values


def decoded(values: AnyArray) -> AnyArray:
    """Stored values as numbers. uint16 holds the bits of bfloat16.

    Before JAX 0.12, XLA widens the whole of a bfloat16 array to read a slice of it.
    """
    return values.view(jnp.bfloat16) if values.dtype == jnp.uint16 else values


def block_entries() -> int:
    """A CPU's block stays in the cache. An accelerator's is enough to repay a kernel's launch."""
    return 2**16 if jax.default_backend() == "cpu" else 2**23


class Rows(abc.ABC):
    """An (n, d) matrix in JAX's arrays or on the host, or one device's shard of it.

    Attributes:
        xp: `jax.numpy`, or NumPy for `HostRows`.
        mesh: The devices that share the rows, or None. Inside `shard_map`, `shape` is a shard's.
        shard_size: How many of the shard's rows are real, with shape (1,). Others only pad it.
        labels: If columns were left out, the original numbers of the rest, which seed the noise.
    """

    xp: ClassVar[ModuleType] = jnp
    mesh: Mesh | None = None
    shard_size: Array | None = None
    labels: Array | None = None
    values: Array

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype:
        """The one to compute in. The values may be stored in a narrower one."""

    @property
    @abc.abstractmethod
    def is_dense(self) -> bool: ...

    @property
    @abc.abstractmethod
    def num_entries(self) -> int: ...

    @property
    def holds_means(self) -> bool:
        """Whether a row is already the mean of its features under a user's noise."""
        return isinstance(self, ViewRows | MappedRows)

    @property
    def mean_length(self) -> float:
        return self.num_entries / self.shape[0]

    @functools.cached_property  # Unlike a property, it gives way to a subclass's field.
    def longest(self) -> int:
        """A bound on the number of entries in a row."""
        return self.shape[1]

    def sources(self, ids: Array, clean: Array) -> Array:
        """The input of a user's noise for the rows `ids`, whose clean features are given."""
        return clean

    @abc.abstractmethod
    def times(self, v: Array, transform: Transform = unchanged, quick: bool = False) -> Array:
        """X·v. A `quick` product may be taken in float32."""

    @abc.abstractmethod
    def column_sums(self, a: Array, transform: Transform = unchanged, quick: bool = False) -> Array:
        """Xᵀ·a, over this shard."""

    @abc.abstractmethod
    def dense(self, ids: Array) -> Array:
        """Some rows as a dense array. They may repeat."""

    @abc.abstractmethod
    def map_dense(self, function: Callable[[Array, Array], Array]) -> Array:
        """`function(dense rows, their numbers)` for all rows. It gives a result for each."""

    @abc.abstractmethod
    def sum_dense(self, term: Callable[[Array, Array, Array], T]) -> T:
        """The sum of `term(dense rows, their numbers, whether each is real)` over blocks."""

    @abc.abstractmethod
    def with_entries(self, entries: Array) -> "Rows":
        """Rows of the same pattern, with other values."""

    def moments(self, slopes: Array, h: Array) -> tuple[Array, ...]:
        """Xᵀ·slopes, Xᵀ·h and (X∘X)ᵀ·h."""
        return self.column_sums(slopes), self.column_sums(h), self.column_sums(h, squared)

    def hessian_product(self, h: Array, v: Array, quick: bool = False) -> Array:
        """Aᵀ·diag(h)·A·v, where A is X and then a column of ones."""
        change = h * (self.times(v[:-1], quick=quick) + v[-1:])
        sums = self.column_sums(change, quick=quick)
        return self.xp.concatenate([sums, change.sum(axis=0)[None]])

    def gram(self, ids: Array, h: Array, mean: Array) -> Array:
        """Σ h·(a − mean)(a − mean)ᵀ over some rows a of A, for a preconditioner."""
        rows = self.xp.pad(self.dense(ids), ((0, 0), (0, 1)), constant_values=1) - mean[None]
        rows = rows * self.xp.sqrt(h)[:, None]
        return matmul(rows.T, rows)

    # Collectives. Without a mesh there is one shard, and they change nothing.

    @property
    def shards(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def psum(self, tree: T) -> T:
        return tree if self.mesh is None else lax.psum(tree, AXIS)

    def pmax(self, x: Array) -> Array:
        return x if self.mesh is None else lax.pmax(x, AXIS)

    def all_gather(self, tree: T) -> T:
        return tree if self.mesh is None else lax.all_gather(tree, AXIS, tiled=True)

    def from_first_shard(self, tree: T) -> T:
        """The first shard's copy of what every shard has.

        A GPU adds in any order, so the copies drift apart. Devices that branched on their own would
        wait for ever in different collectives.
        """
        if self.mesh is None:
            return tree
        return self.psum(jax.tree.map(lambda x: jnp.where(lax.axis_index(AXIS) == 0, x, 0), tree))

    def mask(self) -> Array:
        """1 for each row, and 0 for those that only pad a shard."""
        if self.shard_size is None:
            return self.xp.ones(self.shape[0], self.dtype)
        return (jnp.arange(self.shape[0]) < self.shard_size).astype(self.dtype)

    def first_row(self) -> Array:
        """The number that this shard's first row has in the whole matrix."""
        sizes = lax.all_gather(self.shard_size, AXIS, tiled=True)
        return (jnp.cumsum(sizes) - sizes)[lax.axis_index(AXIS)].astype(jnp.int32)

    def joined(self, values: Array, total: int) -> Array:
        """One value for each of the `total` rows, from each shard's own."""
        if self.mesh is None:
            return values
        return self.all_gather(values)[jnp.nonzero(self.all_gather(self.mask()), size=total)]

    def own_part(self, values: Array) -> Array:
        """Undoes `joined`. The rows that pad a shard get zeros."""
        if self.mesh is None:
            return values
        places = self.first_row() + jnp.arange(self.shape[0])
        return scale_rows(self.mask(), values.at[places].get(mode="clip"))


class RowBlock(NamedTuple):
    """A block of rows. Rows and entries that only pad it have x = 0.

    Attributes:
        x: The entries: a flat list, or a dense array of shape (rows, columns).
        columns: Each entry's column.
        owners: Each entry's row in the block. None for dense rows.
        places: Each entry's or dense row's place in the stored values; past their end if padding.
        ids: The rows' numbers.
        real: False for the rows that pad.
    """

    x: Array
    columns: Array
    owners: Array | None
    places: Array
    ids: Array
    real: Array

    def of_rows(self, values: Array) -> Array:
        """Spreads one value for each row over that row's entries."""
        return values[:, None] if self.owners is None else take(values, self.owners)

    def row_sums(self, terms: Array) -> Array:
        if self.owners is None:
            return terms.sum(axis=1)
        return jax.ops.segment_sum(terms, self.owners, len(self.ids), indices_are_sorted=True)

    def row_maxima(self, sizes: Array) -> Array:
        """Each row's largest of these `sizes`, which must not be negative."""
        if self.owners is None:
            return sizes.max(axis=1)
        return jnp.zeros(len(self.ids), sizes.dtype).at[self.owners].max(sizes)

    def add_by_column(self, total: Array, terms: Array) -> Array:
        if self.owners is None:
            return total + terms.sum(axis=0)
        return total.at[self.columns].add(terms)

    def add_by_row(self, total: Array, values: Array) -> Array:
        return total.at[jnp.where(self.real, self.ids, len(total))].add(values, mode="drop")

    def times(self, x: Array, v: Array) -> Array:
        """The block, with `x` for its entries, times v."""
        if self.owners is None:
            return matmul(x, v)
        return self.row_sums(expand(x, v.ndim) * take(v, self.columns))

    def column_sums(self, x: Array, a: Array, width: int) -> Array:
        """Its transpose times `a`, which has an entry for each row of the whole matrix."""
        if self.owners is None:
            return matmul(x.T, a[self.ids])
        terms = expand(x, a.ndim) * self.of_rows(a[self.ids])
        return jax.ops.segment_sum(terms, self.columns, width)


Blocks = tuple[int, Callable[[Array], RowBlock]]
"""How many blocks there are, and a function that reads the kth."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class DeviceRows(Rows):
    """Rows in JAX's arrays. `widened` is the dtype to compute in, if that is not the values'."""

    widened: np.dtype | None = static(None)
    mesh: Mesh | None = static(None)
    shard_size: Array | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype if self.widened is None else self.widened

    @abc.abstractmethod
    def blocks(self, entries: int, order: Array | None = None) -> Blocks:
        """The rows, in the given `order`, cut into blocks of about `entries` entries."""

    def dense_blocks(self, entries: int, order: Array | None = None) -> Blocks:
        """`blocks`, as dense arrays of one shape."""
        n, d = self.shape
        count = -(-n // max(entries // d, 1))
        size = -(-n // count)

        def block(k: Array) -> RowBlock:
            places = k * size + jnp.arange(size, dtype=jnp.int32)
            ids, real = jnp.minimum(places, n - 1), places < n
            ids = ids if order is None else order[ids]
            x = jnp.where(real[:, None], self.dense(ids), 0)
            columns = jnp.broadcast_to(jnp.arange(d, dtype=jnp.int32), x.shape)
            return RowBlock(x, columns, None, jnp.where(real, ids, n), ids, real)

        return -(-n // size), block

    def map_blocks(self, function: Callable[[RowBlock], Array], blocks: Blocks) -> Array:
        """Collects the result that `function` gives for each row of a block."""
        like = jax.eval_shape(lambda: function(blocks[1](jnp.int32(0))))
        zeros = jnp.zeros((self.shape[0], *like.shape[1:]), like.dtype)
        return scan_blocks(lambda out, block: block.add_by_row(out, function(block)), zeros, blocks)

    def sum_blocks(self, term: Callable[[RowBlock], T], blocks: Blocks) -> T:
        """Each block has sums of its own, or float32 would lose the digits of a full column."""
        zeros = optax.tree.zeros_like(jax.eval_shape(lambda: term(blocks[1](jnp.int32(0)))))
        return scan_blocks(lambda total, block: optax.tree.add(total, term(block)), zeros, blocks)

    def product_blocks(self, vectors: Array) -> Blocks:
        """The `blocks` for a product with these vectors."""
        if self.is_dense:  # Over more rows, a CPU's matrix product loses float32's digits.
            return self.blocks(block_entries() * min(self.shape[1], 64) // 16)
        # A sparse block has a term for each entry and output, and must repay its d sums.
        return self.blocks(max(block_entries() // math.prod(vectors.shape[1:]), self.shape[1]))

    def times(self, v: Array, transform: Transform = unchanged, quick: bool = False) -> Array:
        def add(out: Array, block: RowBlock) -> Array:
            return block.add_by_row(out, block.times(transform(block.x, block.columns), v))

        zeros = jnp.zeros((self.shape[0], *v.shape[1:]), self.dtype)
        return scan_blocks(add, zeros, self.product_blocks(v))

    def column_sums(self, a: Array, transform: Transform = unchanged, quick: bool = False) -> Array:
        def add(total: Array, block: RowBlock) -> Array:
            return total + block.column_sums(transform(block.x, block.columns), a, len(total))

        zeros = jnp.zeros((self.shape[1], *a.shape[1:]), self.dtype)
        return scan_blocks(add, zeros, self.product_blocks(a))

    def moments(self, slopes: Array, h: Array) -> tuple[Array, ...]:
        both = self.column_sums(jnp.stack([slopes, h], axis=1).reshape(len(h), -1))
        first, second = both.reshape(len(both), 2, *h.shape[1:]).swapaxes(0, 1)
        return first, second, self.column_sums(h, squared)

    def map_dense(self, function: Callable[[Array, Array], Array]) -> Array:
        return self.map_blocks(lambda x: function(x.x, x.ids), self.dense_blocks(block_entries()))

    def sum_dense(self, term: Callable[[Array, Array, Array], T]) -> T:
        blocks = self.dense_blocks(block_entries())
        return self.sum_blocks(lambda block: term(block.x, block.ids, block.real), blocks)


def scan_blocks(visit: Callable[[T, RowBlock], T], carry: T, blocks: Blocks) -> T:
    """Folds `visit` over the blocks. Reverse mode reads each block again."""
    count, block = blocks
    if count == 1:
        return visit(carry, block(jnp.int32(0)))
    step = jax.checkpoint(lambda carry, k: (visit(carry, block(k)), None), prevent_cse=False)
    return lax.scan(step, carry, jnp.arange(count, dtype=jnp.int32))[0]


@pytree
@dataclasses.dataclass(frozen=True)
class DenseRows(DeviceRows):
    """An (n, d) array.

    Attributes:
        values: The array. Any leading axes together number the rows.
        row_shape: The shape in which a user's noise gets a row, if that is not (d,).
    """

    values: Array
    row_shape: tuple[int, ...] | None = static(None)
    is_dense = True

    @property
    def shape(self) -> tuple[int, ...]:
        return math.prod(self.values.shape[:-1]), self.values.shape[-1]

    @property
    def num_entries(self) -> int:
        return self.shape[0] * self.shape[1]

    def dense(self, ids: Array) -> Array:
        return self._read(self.values.reshape(self.shape), ids)

    def sources(self, ids: Array, clean: Array) -> Array:
        return clean if self.row_shape is None else clean.reshape(len(clean), *self.row_shape)

    def blocks(self, entries: int, order: Array | None = None) -> Blocks:
        return self.dense_blocks(entries, order)

    def with_entries(self, entries: Array) -> "DenseRows":
        return DenseRows(entries)

    def _read(self, values: Array, ids: Array) -> Array:
        return decoded(take(values, ids)).astype(self.dtype)


@pytree
@dataclasses.dataclass(frozen=True)
class ViewRows(DenseRows):
    """An (n, K, d) array. A row's clean features are the mean of its K views."""

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.values), self.values.shape[-1]

    def dense(self, ids: Array) -> Array:
        return self._read(self.values, ids).mean(axis=1)

    def sources(self, ids: Array, clean: Array) -> Array:
        return self._read(self.values, ids)


@pytree
@dataclasses.dataclass(frozen=True)
class MappedRows(DenseRows):
    """Rows that a user's noise maps to other features, as a network maps images.

    Attributes:
        values: Each row's features: their mean where the noise knows it, and otherwise one draw.
        raw: The rows that the noise gets.
    """

    raw: DeviceRows = dataclasses.field(kw_only=True)

    def sources(self, ids: Array, clean: Array) -> Array:
        return self.raw.sources(ids, self.raw.dense(ids))


@pytree
@dataclasses.dataclass(frozen=True)
class SparseRows(DeviceRows):
    """Canonical CSR arrays that store no zeros. They may have room to spare, and are never empty.

    Attributes:
        values: The entries, or one number that every entry has.
        longest: A bound on the length of a row.
    """

    indptr: Array
    columns: Array
    values: Array
    width: int = static()
    longest: int = static()
    labels: Array | None = None
    is_dense = False

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.indptr) - 1, self.width

    @property
    def num_entries(self) -> int:
        return len(self.columns)

    def spans(self, ids: Array) -> tuple[Array, Array]:
        """Where these rows start and stop in the arrays."""
        return take(self.indptr, ids), take(self.indptr, ids + 1)

    def entries(self, places: Array, inside: Array) -> tuple[Array, Array]:
        """The values at some places, or zeros where those are not `inside`, and their columns."""
        places = jnp.where(inside, places, 0)
        values = take(self.values, places) if self.values.ndim else self.values
        return jnp.where(inside, values, 0).astype(self.dtype), take(self.columns, places)

    def dense(self, ids: Array) -> Array:
        starts, stops = self.spans(ids)
        places = starts[:, None] + jnp.arange(self.longest, dtype=jnp.int32)[None]
        x, columns = self.entries(places, places < stops[:, None])
        zeros = jnp.zeros((len(ids), self.width), self.dtype)
        return zeros.at[jnp.arange(len(ids))[:, None], columns].add(x)

    def blocks(self, entries: int, order: Array | None = None) -> Blocks:
        """A block ends after `entries` entries, or four times the rows that hold that many."""
        n, total, lengths = self.shape[0], self.num_entries, jnp.diff(self.indptr)
        if total <= entries:  # Cutting is most of what there is to compile.
            ids, places = jnp.arange(n, dtype=np.int32), jnp.arange(total, dtype=np.int32)
            owners = running_sums(jnp.zeros_like(places).at[self.indptr[1:-1]].add(1, mode="drop"))
            x, columns = self.entries(places, places < self.indptr[-1])
            return 1, lambda _: RowBlock(x, columns, owners, places, ids, ids >= 0)
        order = jnp.arange(n, dtype=jnp.int32) if order is None else order
        most_rows = min(-(-4 * entries * n // total), n, entries)
        room = min(entries + self.longest, total)
        count = total // (entries + 1) + (n - 1) // most_rows + 1
        before = running_sums(lengths[order]) - lengths[order]
        numbers = before // (entries + 1) + jnp.arange(n, dtype=jnp.int32) // most_rows
        edges = jnp.searchsorted(numbers, jnp.arange(count + 1, dtype=jnp.int32)).astype(jnp.int32)

        def block(k: Array) -> RowBlock:
            local = edges[k] + jnp.arange(most_rows, dtype=jnp.int32)
            ids, real = order[jnp.minimum(local, n - 1)], local < edges[k + 1]
            stops, slots = running_sums(lengths[ids] * real), jnp.arange(room, dtype=jnp.int32)
            owners = running_sums(jnp.zeros_like(slots).at[stops[:-1]].add(1, mode="drop"))
            places, inside = slots + take(self.indptr[ids + 1] - stops, owners), slots < stops[-1]
            places = jnp.where(inside, places, total)
            return RowBlock(*self.entries(places, inside), owners, places, ids, real)

        return count, block

    def with_entries(self, entries: Array) -> "SparseRows":
        return dataclasses.replace(self, values=entries)
