"""Rows that NumPy and SciPy work on, in float64, with the methods of the rows and blocks of JAX."""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np
import scipy.sparse

from noisyvr_jax import kernels
from noisyvr_jax.kernels.matrix import KernelMatrix

T = TypeVar("T")

_FLOAT64 = np.dtype(np.float64)
_SLAB_ENTRIES = 2**22  # It bounds the arrays that a pass makes.
_DENSE_ENTRIES = 2**17  # In a block that should stay in the cache.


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
        labels: As in `SparseRows`.
        threads: How many the kernels may use, if not all.
    """

    values: np.ndarray
    indptr: Any
    columns: Any
    shape: tuple[int, int]
    dtype: Any = _FLOAT64
    count: Any = None
    labels: Any = None
    threads: int | None = None

    xp: ClassVar[Any] = np

    @property
    def is_dense(self) -> bool:
        return self.indptr is None

    @property
    def num_entries(self) -> int:
        return math.prod(self.shape) if self.is_dense else int(self.indptr[-1])

    @functools.cached_property
    def matrix(self) -> KernelMatrix:
        """The same rows for the kernels, whose threads end with it."""
        team = kernels.extension.Team(self.threads or kernels.thread_count())
        return KernelMatrix(team, self.shape, self.values, self.indptr, self.columns)

    def dense(self, ids: np.ndarray) -> np.ndarray:
        if self.is_dense:
            return self.values[ids].astype(np.float64)
        return self.stored(0, self.shape[0])[ids].toarray().astype(np.float64, copy=False)

    def only(self, columns: np.ndarray) -> "HostRows":
        """The rows with just these columns, which are in order. It needs the kernels."""
        matrix = self.matrix.only(columns)
        arrays = matrix.values, matrix.indptr, matrix.columns
        labels = columns.astype(np.int32) if self.labels is None else self.labels[columns]
        return HostRows(*arrays, matrix.shape, self.dtype, self.count, labels, self.threads)  # type: ignore[call-arg]

    def like(self, values: Any) -> "HostRows":
        """Other rows in the same columns, from a dense or a CSR array."""
        if isinstance(values, np.ndarray):
            arrays: Any = np.ascontiguousarray(values), None, None
        else:
            arrays = values.data, values.indptr, values.indices
        return HostRows(*arrays, values.shape, self.dtype, None, self.labels, self.threads)  # type: ignore[call-arg]

    def noise_arguments(self, noise: Any) -> dict[str, Any]:
        """A built-in noise or None, as the kernels take it."""
        levels = np.asarray((jax.tree.leaves(noise) or [0])[0], self.matrix.values.dtype)
        return {"noise": type(noise).__name__, "levels": levels, "labels": self.labels}

    def perturbed(self, noise: Any, seeds: np.ndarray, phases: Any = 0) -> KernelMatrix:
        """The rows' entries under a built-in noise or None, with a seed for each row."""
        if noise is None:
            return self.matrix
        phases = np.full(len(seeds), phases, np.uint32)
        return self.matrix.perturbed(self.noise_arguments(noise), seeds, phases)

    def perturbed_blocks(
        self, noise: Any, seeds: np.ndarray, phase: Any = 0
    ) -> Iterator[tuple[slice, KernelMatrix]]:
        """`perturbed`, in blocks of rows, each with its span."""
        fills = not (self.is_dense or noise is None or noise.keeps_zeros)
        if not fills and self.num_entries <= 4 * _SLAB_ENTRIES:
            yield slice(None), self.perturbed(noise, seeds, phase)
            return
        n, length = self.shape[0], self.shape[1] if fills else self.num_entries // self.shape[0] + 1
        for first in range(0, n, size := _SLAB_ENTRIES // length + 1):
            block, span = self.stored(first, min(first + size, n)), slice(first, first + size)
            block = self.like(block.toarray() if fills else block)
            yield span, block.perturbed(noise, seeds[span], phase)

    def map(self, function: Callable[..., np.ndarray], densify: bool) -> np.ndarray:
        return np.concatenate([function(*part) for part in self._parts(densify)])

    def sum(self, visit: Any, sums: T, densify: bool) -> T:
        for part in self._parts(densify):
            sums = visit(sums, *part, np.True_)
        return sums

    def _parts(self, densify: bool) -> Iterable[tuple[HostBlock, np.ndarray]]:
        """Blocks of consecutive rows, each with its row numbers."""
        n, number = self.shape[0], -(-self.num_entries // _SLAB_ENTRIES)
        slabs: Iterable[Any] = (
            [self._whole]
            if number <= 1
            else (
                (HostBlock(self.stored(*span, np.float64)), np.arange(*span))
                for span in itertools.pairwise([*range(0, n, -(-n // number)), n])
            )
        )
        return (part for slab in slabs for part in _dense_parts(*slab)) if densify else slabs

    @functools.cached_property
    def _whole(self) -> tuple[HostBlock, np.ndarray]:
        return HostBlock(self.stored(0, self.shape[0], np.float64)), np.arange(self.shape[0])

    def stored(self, first: int, stop: int, dtype: Any = None) -> Any:
        """A span of the rows, as a dense or a CSR array."""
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


def _dense_parts(block: HostBlock, ids: np.ndarray) -> Iterator[tuple[HostBlock, np.ndarray]]:
    size = max(_DENSE_ENTRIES // block.values.shape[1], 256)
    for first in range(0, len(ids), size):
        part = block.values if size >= len(ids) else block.values[first : first + size]
        part = part if isinstance(part, np.ndarray) else part.toarray()
        yield HostBlock(part), ids[first : first + size]
