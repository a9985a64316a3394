"""Rows in NumPy's arrays, whose products the kernels and BLAS take."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from noisyvr_jax import kernels

_BLOCK_ENTRIES = 2**17  # A dense block of so many stays in the cache.
_FEW_VECTORS = 32  # With more, BLAS repays its copy of dense rows.

MOST_WIDENED = 2**26
"""Up to so many narrow values are widened once, and not at each product."""

SMALL_ORDER = 512
"""Up to this order, the kernels form and factor a square matrix. BLAS would be faster, but its
threads go on spinning afterwards, which slows the passes on `w8a` and Fashion-MNIST by a third."""


class KernelMatrix:
    """The operations of `FlatMatrix`, in float64, on arrays that are read where they lie.

    Args:
        team: The kernels' threads. Without them, the rows must be dense.
        shape: (rows, columns).
        values: A dense array, or CSR's entries. These may be one number that every entry has.
        indptr: None for dense rows, and so is `columns`.
    """

    def __init__(
        self, team: Any, shape: Any, values: np.ndarray, indptr: Any = None, columns: Any = None
    ) -> None:
        if values.itemsize < 4 and values.size <= MOST_WIDENED:
            values = values.astype(np.float32)
        self.team, self.shape, self.values = team, shape, values
        self.indptr, self.columns, self.is_dense = indptr, columns, indptr is None
        self.num_entries = values.size if indptr is None else int(indptr[-1])
        self.native: Any = None
        """The kernels' view of the rows. None for narrow values, which only BLAS gets."""
        if team is not None and values.itemsize >= 4:
            kind = kernels.extension.Rows32 if values.itemsize == 4 else kernels.extension.Rows64
            self.native = kind(team, *shape, values, indptr, columns)

    def times(self, v: np.ndarray, power: int = 1, quick: Any = False) -> np.ndarray:
        """X·v, with the entries raised to the `power`. A `quick` one may be taken in float32."""
        out = np.empty((self.shape[0], *v.shape[1:]))
        if not self._is_for_blas(v):
            self.native.times(v, power, bool(quick), out)
            return out
        for rows, block in self._blocks(power, quick):  # BLAS is faster with the outputs first.
            out[rows] = (v.astype(block.dtype, copy=False).T @ block.T).T
        return out

    def column_sums(self, a: np.ndarray, power: int = 1, quick: Any = False) -> np.ndarray:
        """Xᵀ·a, likewise."""
        out = np.zeros((self.shape[1], *a.shape[1:]))
        if not self._is_for_blas(a):
            self.native.column_sums(a, power, bool(quick), out)
            return np.ascontiguousarray(out.reshape(out.shape[::-1]).T) if self.is_dense else out
        for rows, block in self._blocks(power, quick):
            out += (a[rows].astype(block.dtype, copy=False).T @ block).T
        return out

    def moments(self, slopes: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, ...]:
        """Xᵀ·slopes, Xᵀ·h and (X∘X)ᵀ·h."""
        if h.ndim == 1 and self.native is not None:
            self.native.moments(slopes, h, out := np.empty((self.shape[1], 4)))
            return tuple(np.ascontiguousarray(out.T[:3]))
        return self.column_sums(slopes), self.column_sums(h), self.column_sums(h, 2)

    def hessian_product(self, h: np.ndarray, v: np.ndarray, quick: Any = False) -> np.ndarray:
        """Aᵀ·diag(h)·A·v, where A is X and then a column of ones."""
        if h.ndim == 1 and self.native is not None:
            self.native.hessian_product(h, v, out := np.empty(len(v)))
            return out
        change = h * (self.times(v[:-1], quick=quick) + v[-1])
        return np.concatenate([self.column_sums(change, quick=quick), change.sum(axis=0)[None]])

    def dense(self, ids: np.ndarray) -> np.ndarray:
        """Some rows, which may repeat."""
        if self.is_dense:
            return self.values[ids].astype(np.float64)
        starts, out = self.indptr[ids], np.zeros((len(ids), self.shape[1]))
        lengths = self.indptr[ids + 1] - starts
        places = np.arange(lengths.sum()) + np.repeat(starts + lengths - lengths.cumsum(), lengths)
        values = self.values[places] if self.values.ndim else self.values
        out[np.arange(len(ids)).repeat(lengths), self.columns[places]] = values
        return out

    def sum_dense(self, term: Callable[..., Any]) -> Any:
        """The sum of `term(dense rows, their numbers, whether each is real)` over blocks."""
        blocks = (np.arange(rows.start, rows.stop) for rows in self._spans())
        return sum(term(self.dense(ids), ids, np.ones(len(ids), bool)) for ids in blocks)

    def gram(self, ids: np.ndarray, h: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Σ h·(a − mean)(a − mean)ᵀ over some rows a of A, for a preconditioner."""
        if self.is_dense:
            rows = (np.c_[self.values[ids], np.ones(len(ids))] - mean) * np.sqrt(h)[:, None]
            return rows.T @ rows
        self.native.gram(np.bincount(ids, h, self.shape[0]), half := np.empty(2 * mean.shape))
        gram = half + half.T - np.diag(half.diagonal())
        shift = np.outer(gram[-1] - gram[-1, -1] / 2 * mean, mean)
        return gram - shift - shift.T

    def inner_products(self) -> np.ndarray:
        """X·Xᵀ, for dense rows in float64."""
        if (count := self.shape[0]) > SMALL_ORDER:
            return self.values @ self.values.T
        parts = np.array_split(self.values, -(-count // _FEW_VECTORS))
        return np.hstack([self.times(part.T) for part in parts])

    def perturbed(self, noise: Any, seeds: np.ndarray, phases: np.ndarray) -> "KernelMatrix":
        """The rows under a noise, from `noise_arguments`, with a seed and a phase for each row."""
        entries = np.empty(self.num_entries, self.values.dtype)
        self.native.perturb(noise, seeds, phases, entries)
        return self.with_entries(entries)

    def with_entries(self, entries: np.ndarray) -> "KernelMatrix":
        """Rows of the same pattern, with other values."""
        values = entries.reshape(self.shape) if self.is_dense else entries
        return KernelMatrix(self.team, self.shape, values, self.indptr, self.columns)

    def only(self, columns: np.ndarray) -> "KernelMatrix":
        """A copy with just these columns, which are in order."""
        shape = self.shape[0], len(columns)
        if self.is_dense:
            return KernelMatrix(self.team, shape, self.values.take(columns, axis=1))
        numbers = np.full(self.shape[1], -1, np.int32)
        numbers[columns] = np.arange(len(columns))
        # Pages that the copy does not reach cost nothing.
        indptr, kept = np.empty_like(self.indptr), np.empty(self.num_entries, np.int32)
        self.native.select(numbers, indptr, kept, values := np.empty(len(kept), self.values.dtype))
        return KernelMatrix(self.team, shape, values, indptr, kept)

    def _is_for_blas(self, vectors: np.ndarray) -> bool:
        return self.native is None or (self.is_dense and vectors[0].size > _FEW_VECTORS)

    def _spans(self) -> list[slice]:
        n, size = self.shape[0], max(_BLOCK_ENTRIES // self.shape[1], 256)
        return [slice(first, min(first + size, n)) for first in range(0, n, size)]

    def _blocks(self, power: int, quick: Any) -> Iterator[tuple[slice, np.ndarray]]:
        dtype = np.float32 if quick and self.values.itemsize <= 4 else np.float64
        is_ready = power == 1 and self.values.dtype == dtype
        raised: Any = {0: _is_entry, 1: np.asarray, 2: np.square, -1: np.abs}[power]
        for rows in [slice(None)] if is_ready else self._spans():
            yield rows, raised(self.values[rows], dtype=dtype)


def _is_entry(values: np.ndarray, dtype: Any) -> np.ndarray:
    return (values != 0).astype(dtype)
