"""Rows in NumPy's arrays. The kernels take their products, or else BLAS or SciPy does."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np
import optax
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from noisyvr_jax import kernels
from noisyvr_jax._arrays import in_numpy
from noisyvr_jax.problems.noises import EntryNoise
from noisyvr_jax.problems.rows import (
    DeviceRows,
    Rows,
    SparseRows,
    Transform,
    decoded,
    is_entry,
    magnitude,
    squared,
    unchanged,
)

T = TypeVar("T")

MOST_WIDENED = 2**26
"""Up to this many narrow values are widened once, and not at each product."""

SMALL_ORDER = 512
"""Up to this order, the kernels form and factor a square matrix. BLAS would be faster, but its
threads go on spinning afterwards, which slows the passes on `w8a` and Fashion-MNIST by a third."""

_DENSE_ENTRIES = 2**17  # A dense block of this many stays in the cache.
_SPARSE_ENTRIES = 2**22  # It bounds the arrays that a pass makes.
_FEW_VECTORS = 32  # With more, BLAS repays its copy of dense rows.
_POWERS: dict[Transform, int] = {is_entry: 0, unchanged: 1, squared: 2, magnitude: -1}


@dataclasses.dataclass(frozen=True, eq=False)
class HostRows(Rows):
    """A dense array or CSR arrays, which are read where they lie. Sums are taken in float64.

    Attributes:
        stored: The array, or the entries. These may be one number that every entry has.
        indptr: None for dense rows, and so is `columns`.
        team: The kernels' threads, or None without the kernels.
        origin: The rows in JAX that these are a view of.
    """

    stored: np.ndarray
    indptr: np.ndarray | None = None
    columns: np.ndarray | None = None
    width: int = 0
    team: object = None
    result_dtype: np.dtype = np.dtype(np.float64)  # noqa: RUF009
    labels: Array | None = None
    origin: DeviceRows | None = None
    xp: ClassVar[ModuleType] = np

    @classmethod
    def viewing(cls, rows: DeviceRows, dtype: DTypeLike, threads: int | None) -> "HostRows":
        """A view of rows on a CPU, or a copy of others. `threads` limits the kernels' threads."""
        labels, team = in_numpy(rows.labels), None
        if kernels.extension is not None:
            team = kernels.extension.Team(threads or kernels.thread_count())
        stored, indptr, columns = decoded(np.asarray(rows.values)), None, None
        if isinstance(rows, SparseRows):
            indptr, columns = np.asarray(rows.indptr), np.asarray(rows.columns)
        else:
            stored = stored.reshape(rows.shape)
        return cls(stored, indptr, columns, rows.shape[1], team, np.dtype(dtype), labels, rows)

    @functools.cached_property
    def values(self) -> np.ndarray:  # type: ignore[override]
        is_widened = self.stored.itemsize < 4 and self.stored.size <= MOST_WIDENED
        return self.stored.astype(np.float32) if is_widened else self.stored

    @functools.cached_property
    def native(self) -> Any:
        """The kernels' view of the rows. None without the kernels, and for narrow values."""
        if self.team is None or self.values.itemsize < 4:
            return None
        kind = kernels.extension.Rows32 if self.values.itemsize == 4 else kernels.extension.Rows64
        return kind(self.team, *self.shape, self.values, self.indptr, self.columns)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape if self.indptr is None else (len(self.indptr) - 1, self.width)

    @property
    def dtype(self) -> np.dtype:
        return self.result_dtype

    @property
    def holds_means(self) -> bool:
        return self.origin is not None and self.origin.holds_means

    @property
    def is_dense(self) -> bool:
        return self.indptr is None

    @property
    def num_entries(self) -> int:
        return self.stored.size if self.indptr is None else int(self.indptr[-1])

    def times(self, v: Array, transform: Transform = unchanged, quick: bool = False) -> Array:
        out = self.xp.empty((self.shape[0], *v.shape[1:]))
        if self._suits_kernel(v, transform):
            self.native.times(v, _POWERS[transform], bool(quick), out)
        else:
            for span, x in self._transformed(transform, quick):
                own = v.astype(x.dtype, copy=False)
                # BLAS is a quarter faster with the outputs first.
                out[span] = (own.T @ x.T).T if self.is_dense else x @ own
        return out.astype(v.dtype, copy=False)

    def column_sums(self, a: Array, transform: Transform = unchanged, quick: bool = False) -> Array:
        out = self.xp.zeros((self.shape[1], *a.shape[1:]))
        if self._suits_kernel(a, transform):
            self.native.column_sums(a, _POWERS[transform], bool(quick), out)
            out = np.ascontiguousarray(out.reshape(out.shape[::-1]).T) if self.is_dense else out
        else:
            for span, x in self._transformed(transform, quick):
                out += (a[span].astype(x.dtype, copy=False).T @ x).T
        return out.astype(a.dtype, copy=False)

    def moments(self, slopes: Array, h: Array) -> tuple[Array, ...]:
        if h.ndim > 1 or self.native is None:
            return super().moments(slopes, h)
        self.native.moments(slopes, h, out := np.empty((self.shape[1], 4)))
        return tuple(np.ascontiguousarray(out.T[:3]))

    def hessian_product(self, h: Array, v: Array, quick: bool = False) -> Array:
        if h.ndim > 1 or self.native is None:
            return super().hessian_product(h, v, quick)
        self.native.hessian_product(h, v, out := self.xp.empty(len(v)))
        return out

    def gram(self, ids: Array, h: Array, mean: Array) -> Array:
        if self.is_dense:
            return super().gram(ids, h, mean)
        self.native.gram(np.bincount(ids, h, self.shape[0]), half := np.empty(2 * mean.shape))
        gram = half + half.T - np.diag(half.diagonal())
        shift = np.outer(gram[-1] - gram[-1, -1] / 2 * mean, mean)
        return gram - shift - shift.T

    def inner_products(self) -> np.ndarray:
        """X·Xᵀ, for dense rows in float64."""
        if (count := self.shape[0]) > SMALL_ORDER:
            return self.values @ self.values.T
        parts = self.xp.array_split(self.values, -(-count // _FEW_VECTORS))
        return np.hstack([self.times(part.T) for part in parts])

    def dense(self, ids: Array) -> Array:
        if self.indptr is None or self.columns is None:
            return self.values[ids].astype(np.float64)
        starts, out = self.indptr[ids], self.xp.zeros((len(ids), self.shape[1]))
        lengths = self.indptr[ids + 1] - starts
        places = np.arange(lengths.sum()) + np.repeat(starts + lengths - lengths.cumsum(), lengths)
        values = self.values[places] if self.values.ndim else self.values
        out[np.arange(len(ids)).repeat(lengths), self.columns[places]] = values
        return out

    def map_dense(self, function: Callable[[Array, Array], Array]) -> Array:
        return self.xp.concatenate([function(self.dense(ids), ids) for ids in self._dense_ids()])

    def sum_dense(self, term: Callable[[Array, Array, Array], T]) -> T:
        ones = self.xp.ones
        terms = (term(self.dense(ids), ids, ones(len(ids), bool)) for ids in self._dense_ids())
        return functools.reduce(optax.tree.add, terms)

    def with_entries(self, entries: Array | np.ndarray) -> "HostRows":
        stored = np.asarray(entries).reshape(self.shape if self.is_dense else entries.shape)
        return dataclasses.replace(self, stored=stored)

    def like(self, X: np.ndarray | scipy.sparse.csr_array) -> "HostRows":
        """Other rows in the same columns."""
        if isinstance(X, np.ndarray):
            stored = np.ascontiguousarray(X)
            return dataclasses.replace(self, stored=stored, indptr=None, columns=None)
        return dataclasses.replace(self, stored=X.data, indptr=X.indptr, columns=X.indices)

    def only(self, columns: np.ndarray) -> "HostRows":
        """A copy with just these columns, which are in order. It needs the kernels."""
        if self.is_dense:
            return HostRows(self.values.take(columns, axis=1), team=self.team)
        numbers = np.full(self.shape[1], -1, np.int32)
        numbers[columns] = np.arange(len(columns))
        # Pages that the copy does not reach cost nothing.
        indptr, kept = np.empty_like(self.indptr), np.empty(self.num_entries, np.int32)
        self.native.select(numbers, indptr, kept, values := np.empty(len(kept), self.values.dtype))
        return HostRows(values, indptr, kept, len(columns), self.team)

    def as_matrix(self, span: slice = slice(None)) -> Any:
        """A span of the rows, as a NumPy array or SciPy's CSR."""
        if self.indptr is None or self.columns is None:
            return self.values[span]
        first, stop, _ = span.indices(self.shape[0])
        indptr = self.indptr[first : stop + 1]
        values, own = np.broadcast_to(self.values, self.columns.shape), slice(*indptr[[0, -1]])
        # Given the arrays, the constructor would copy those that are views of larger ones.
        matrix = scipy.sparse.csr_array((stop - first, self.shape[1]), dtype=values.dtype)
        matrix.data, matrix.indices = np.ascontiguousarray(values[own]), self.columns[own]
        matrix.indptr = indptr - indptr[0]
        return matrix

    def noise_arguments(self, noise: EntryNoise | None) -> dict[str, object]:
        """A built-in noise or None, as the kernels take it."""
        levels = np.asarray((jax.tree.leaves(noise) or [0])[0], self.values.dtype)
        return {"noise": type(noise).__name__, "levels": levels, "labels": self.labels}

    def perturbed(
        self, noise: EntryNoise | None, seeds: Array, phases: ArrayLike = 0
    ) -> "HostRows":
        """The stored entries under a built-in noise or None, with a seed for each row."""
        if noise is None:
            return self
        entries = np.empty(self.num_entries, self.values.dtype)
        phases = np.full(len(seeds), phases, np.uint32)
        self.native.perturb(self.noise_arguments(noise), seeds, phases, entries)
        return self.with_entries(entries)

    def perturbed_blocks(
        self, noise: EntryNoise | None, seeds: Array, phase: ArrayLike = 0
    ) -> Iterator[tuple[slice, "HostRows"]]:
        """`perturbed` in blocks, each with its span. They are dense if the noise fills zeros in."""
        fills = not (self.is_dense or noise is None or noise.keeps_zeros)
        if not fills and self.num_entries <= 4 * _SPARSE_ENTRIES:
            yield slice(None), self.perturbed(noise, seeds, phase)
            return
        for span in self._spans(_SPARSE_ENTRIES / (self.shape[1] if fills else self.mean_length)):
            block = self.as_matrix(span)
            block = self.like(block.toarray() if fills else block)
            yield span, block.perturbed(noise, seeds[span], phase)

    def _suits_kernel(self, vectors: Array, transform: Transform) -> bool:
        is_for_blas = self.is_dense and vectors[0].size > _FEW_VECTORS
        return transform in _POWERS and self.native is not None and not is_for_blas

    def _spans(self, size: float) -> list[slice]:
        n, size = self.shape[0], math.ceil(size)
        return [slice(first, min(first + size, n)) for first in range(0, n, size)]

    def _dense_spans(self) -> list[slice]:
        return self._spans(max(_DENSE_ENTRIES // self.shape[1], 256))

    def _dense_ids(self) -> Iterator[Array]:
        return (self.xp.arange(span.start, span.stop) for span in self._dense_spans())

    def _transformed(self, transform: Transform, quick: bool) -> Iterator[tuple[slice, Array]]:
        """Blocks of the rows for BLAS or SciPy, each with its span."""
        dtype = np.float32 if quick and self.values.itemsize <= 4 else np.float64
        if not self.is_dense:
            for span in self._spans(_SPARSE_ENTRIES / max(self.mean_length, 1)):
                block = self.as_matrix(span)
                block.data = transform(block.data.astype(dtype), block.indices)
                yield span, block
        elif transform is unchanged and self.values.dtype == dtype:
            yield slice(None), self.as_matrix()
        else:
            columns = self.xp.arange(self.shape[1])[None]
            for span in self._dense_spans():
                yield span, transform(self.as_matrix(span).astype(dtype, copy=False), columns)
