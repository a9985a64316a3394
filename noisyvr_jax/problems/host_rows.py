"""Rows that NumPy and SciPy work on, in float64, with the methods of the rows and blocks of JAX.

They are cut into slabs of consecutive rows, which the cores share out.
"""

import copy
import dataclasses
import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np
import scipy.sparse

from noisyvr_jax._backend import HOST, Backend
from noisyvr_jax.problems.tiles import HostTiles, Tile

T = TypeVar("T")

_FLOAT64 = np.dtype(np.float64)
_SHARED_ENTRIES = 2**18  # On fewer, handing half to a thread takes as long as it saves.
_SLAB_ENTRIES = 2**22  # It bounds the arrays that a pass makes.
_DENSE_ENTRIES = 2**17  # In a block that should stay in the cache.
_TILE_ENTRIES = 2**17  # The same for a quadrature. With half as many, a pass takes 5% longer.


class Workers:
    """The threads that share a pass. SciPy's products and NumPy's loops release the GIL."""

    def __init__(self) -> None:
        affinity = getattr(os, "sched_getaffinity", None)
        self.count = min(len(affinity(0)) if affinity else os.cpu_count() or 1, 8)
        self._pool = ThreadPoolExecutor(max(self.count - 1, 1))

    def fold(self, step: Callable[[T, Any], T], items: Sequence[Any], start: T) -> list[T]:
        """Deals the items out, and gives each thread's fold over its own."""
        lanes = min(self.count, len(items))

        def run(lane: int) -> T:
            with np.errstate(all="ignore"):
                return functools.reduce(step, items[lane::lanes], start)

        others = [self._pool.submit(run, lane) for lane in range(1, lanes)]
        return [run(0), *(future.result() for future in others)]

    def close(self) -> None:
        self._pool.shutdown()


class HostBlock:
    """Some rows as a dense or a CSR array, with the products of `DenseBlock`."""

    def __init__(self, values: Any) -> None:
        self.values, self._transposed = values, values.T

    def matvec(self, vector: np.ndarray, transform: Any = None) -> np.ndarray:
        matrix = self._mapped(self.values, transform)
        if isinstance(matrix, np.ndarray):  # With the outputs first, BLAS is a quarter faster.
            product = (vector.astype(matrix.dtype, copy=False).T @ matrix.T).T
            return np.ascontiguousarray(product, vector.dtype)
        return (matrix @ vector).astype(vector.dtype, copy=False)

    def add_rmatvec(self, total: np.ndarray, weights: np.ndarray, transform: Any = None) -> Any:
        if isinstance(self.values, np.ndarray):
            matrix = self._mapped(self.values, transform)
            product = (weights.astype(matrix.dtype, copy=False).T @ matrix).T
        else:
            product = self._mapped(self._transposed, transform) @ weights
        return total + product.astype(total.dtype, copy=False)

    def add_rmatvecs(self, total: np.ndarray, weights: np.ndarray, transforms: Any) -> Any:
        parts = zip(total.T, weights.T, transforms, strict=True)
        return np.stack([self.add_rmatvec(*part) for part in parts]).T

    def _mapped(self, matrix: Any, transform: Any) -> Any:
        if transform is None:
            return matrix
        if isinstance(matrix, np.ndarray):
            return transform(matrix, np.arange(matrix.shape[1])[None])
        # A shallow copy skips the constructor's checks, which cost as much as a small product.
        mapped = copy.copy(matrix)
        mapped.data = transform(matrix.data, matrix.indices)
        return mapped


@dataclasses.dataclass(frozen=True, eq=False)
class HostRows:
    """An (n, d) array, or CSR arrays, in any dtype. They are only read, never changed.

    Attributes:
        values: The array, or the entries. These may be one number that every entry has.
        indptr: None for dense rows, and so is `columns`.
        dtype: That of the task, and so of the results.
        count: As in `DenseRows`.
        precision: The dtype that products are taken in.
    """

    values: np.ndarray
    indptr: Any
    columns: Any
    shape: tuple[int, int]
    workers: Workers
    dtype: Any = _FLOAT64
    count: Any = None
    precision: Any = _FLOAT64

    backend: ClassVar[Backend] = HOST

    @property
    def is_dense(self) -> bool:
        return self.indptr is None

    @property
    def num_entries(self) -> int:
        return math.prod(self.shape) if self.is_dense else int(self.indptr[-1])

    @functools.cached_property
    def in_float32(self) -> "HostRows":
        """Large dense rows that float32 holds, with products in it. Those take half the time."""
        pays = self.is_dense and self.values.itemsize <= 4 and self.values.size >= _DENSE_ENTRIES
        return dataclasses.replace(self, precision=np.dtype(np.float32)) if pays else self

    def dense(self, ids: np.ndarray) -> np.ndarray:
        if self.is_dense:
            return self.values[ids].astype(np.float64)
        return self._stored(0, self.shape[0])[ids].toarray().astype(np.float64, copy=False)

    def blank_entries(self) -> np.ndarray:
        """A zero for each entry. Sparse rows have one more, for what only fills a tile."""
        return np.zeros(self.shape if self.is_dense else self.num_entries + 1)

    def with_entries(self, entries: np.ndarray) -> "HostRows":
        return dataclasses.replace(self, values=entries)

    def only(self, columns: np.ndarray) -> "HostRows":
        """The rows with just these columns, which are in order."""
        shape = self.shape[0], len(columns)
        if self.is_dense:
            return dataclasses.replace(self, values=self.values.take(columns, axis=1), shape=shape)
        # SciPy's indexing branches at each entry, and takes up to twice as long.
        numbers = np.full(self.shape[1], -1, self.columns.dtype)
        numbers[columns] = np.arange(len(columns))
        places = np.flatnonzero((numbers >= 0).take(self.columns[: self.num_entries]))
        arrays = {
            "values": self.values.take(places) if self.values.ndim else self.values,
            "indptr": np.searchsorted(places, self.indptr).astype(self.indptr.dtype),
            "columns": numbers.take(self.columns.take(places)),
        }
        return dataclasses.replace(self, shape=shape, **arrays)

    def map(self, function: Callable[..., np.ndarray], densify: bool) -> np.ndarray:
        parts = (_dense_parts(*slab) if densify else [slab] for slab in self._slabs)
        return np.concatenate([function(*part) for part in itertools.chain(*parts)])

    def listed(self, ids: np.ndarray) -> HostBlock:
        """Some rows, which may repeat."""
        return HostBlock(self._stored(0, self.shape[0])[ids].astype(self.precision))

    def sweep(self, visit: Any, zeros: T, kept: Any, densify: bool) -> tuple[T, Any]:
        def add_slab(sums: T, slab: tuple[HostBlock, np.ndarray]) -> T:
            for part in _dense_parts(*slab) if densify else [slab]:
                sums = visit(sums, kept, *part, np.True_)[0]
            return sums

        if len(self._slabs) == 1 or densify or self.is_dense:  # BLAS has threads of its own.
            return functools.reduce(add_slab, self._slabs, zeros), kept
        return _added(self.workers.fold(add_slab, self._slabs, zeros)), kept

    def sweep_tiles(
        self, visit: Any, zeros: T, kept: Any, dtype: Any, effort: Any
    ) -> tuple[T, Any]:
        """A quadrature has one thread. Its operations are too short for another to get the GIL."""

        def add_block(sums: Any, block: tuple[Any, int, int]) -> T:
            rows, length, nodes = block
            tiles = HostTiles(self._tile(rows, length, dtype), nodes)
            return visit(sums or copy.deepcopy(zeros), kept, tiles, rows, np.True_)[0]

        # Threads take a pass 40% sooner on tiles of half the size.
        size = _TILE_ENTRIES if effort else _TILE_ENTRIES // 2
        efforts = ((ids, effort(x, ids) if effort else np.ones(len(ids))) for x, ids in self._slabs)
        blocks = [block for slab in efforts for block in self._blocks(*slab, size)]
        if effort is None and self.num_entries >= _SHARED_ENTRIES:
            return _added(self.workers.fold(add_block, blocks, None)), kept
        return functools.reduce(add_block, blocks, None), kept

    @functools.cached_property
    def _slabs(self) -> list[tuple[HostBlock, np.ndarray]]:
        """Each with its row numbers. A sparse one has entries enough to pay for its d sums."""
        (n, d), entries = self.shape, self.num_entries
        number = -(-entries // _SLAB_ENTRIES)
        if not self.is_dense and entries >= max(_SHARED_ENTRIES, d):
            threads = min(self.workers.count, 2 * entries // _SHARED_ENTRIES)
            number = threads * -(-number // threads)
        edges = itertools.pairwise([*range(0, n, -(-n // max(number, 1))), n])
        return [(HostBlock(self._stored(*x, self.precision)), np.arange(*x)) for x in edges]

    def _stored(self, first: int, stop: int, dtype: Any = None) -> Any:
        if self.is_dense:
            return np.asarray(self.values[first:stop], dtype)
        indptr = self.indptr[first : stop + 1]
        span = slice(indptr[0], indptr[-1])
        size = span.stop - span.start
        data = self.values[span] if self.values.ndim else np.full(size, self.values, dtype)
        # Given the arrays, the constructor would copy those that are views of larger ones.
        matrix = scipy.sparse.csr_array((stop - first, self.shape[1]), dtype=dtype or data.dtype)
        matrix.data, matrix.indices = np.asarray(data, dtype), self.columns[span]
        matrix.indptr = (indptr - indptr[0]).astype(self.columns.dtype, copy=False)
        return matrix

    def _blocks(
        self, ids: np.ndarray, effort: np.ndarray, size: int
    ) -> Iterator[tuple[Any, int, int]]:
        """The rows `ids` in blocks of like length and effort: row numbers, length, and `nodes`."""
        lengths = np.full(len(ids), self.shape[1])
        if not self.is_dense:
            lengths = np.maximum(self.indptr[ids + 1] - self.indptr[ids], 1)
        for alike in _runs(np.argsort(lengths, kind="stable"), lengths, lengths, 1.2):
            length = int(lengths[alike[-1]])
            order = alike[np.argsort(effort[alike])]
            for run in _runs(order, effort, effort * (length / effort.min()), 1.5):
                number = min(len(run), -(-len(run) * length // size))
                for rows in np.array_split(run, number):
                    # A small block takes several nodes at once, but not far more than it needs.
                    nodes = min(size / (len(rows) * length), effort[rows[-1]] / 4)
                    yield ids[rows], length, 1 << max(int(nodes).bit_length() - 1, 0)

    def _tile(self, rows: np.ndarray, length: int, dtype: Any) -> Tile:
        if self.is_dense:
            x = np.ascontiguousarray(self.values[rows].T, dtype)
            return Tile(x, np.arange(length)[:, None], (rows,))
        places = self.indptr[rows] + np.arange(length)[:, None]
        real = places < self.indptr[rows + 1]
        x = self.values.take(places, mode="clip") if self.values.ndim else self.values
        columns = self.columns.take(places, mode="clip").astype(np.intp)
        return Tile(np.multiply(x, real, dtype=dtype), columns, np.where(real, places, -1))


def _runs(
    order: np.ndarray, keys: np.ndarray, costs: np.ndarray, ratio: float
) -> Iterator[np.ndarray]:
    """Cuts rows in `order` of their keys into runs whose keys differ by at most `ratio`.

    A run that would cost too little to pay for its calls goes on further.
    """
    keys, costs, first = keys[order], costs[order], 0
    while first < len(order):
        stop = int(np.searchsorted(keys, keys[first] * ratio, "right"))
        ahead = costs[first : first + _TILE_ENTRIES // 4]
        cheap = np.searchsorted(ahead * np.arange(1, len(ahead) + 1), _TILE_ENTRIES // 4)
        stop = max(stop, first + int(cheap), first + 1)
        yield order[first:stop]
        first = stop


def _dense_parts(block: HostBlock, ids: np.ndarray) -> Iterator[tuple[HostBlock, np.ndarray]]:
    size = max(_DENSE_ENTRIES // block.values.shape[1], 256)
    for first in range(0, len(ids), size):
        part = block.values if size >= len(ids) else block.values[first : first + size]
        part = part if isinstance(part, np.ndarray) else part.toarray()
        yield HostBlock(part), ids[first : first + size]


def _added(parts: list[T]) -> T:
    return jax.tree.map(lambda *terms: sum(terms[1:], terms[0]), *parts)
