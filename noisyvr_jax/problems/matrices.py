"""Checks a user's `X`, and puts it in the form that a `Problem` keeps."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse

from noisyvr_jax._arrays import flat_bcoo
from noisyvr_jax._checks import is_traced
from noisyvr_jax._memory import check_fits
from noisyvr_jax.problems.conversion import check_real, in_pieces, numeric, to_device
from noisyvr_jax.problems.rows import MAX_INDEX, TILE, DenseRows, Rows, SparseRows, decoded

_NARROW = (np.uint8, np.int8, np.float16, jnp.bfloat16)

MANY_ENTRIES = 2**23
"""Below this, looking for equal values saves too little memory."""


def as_rows(X: Any, any_shape: bool = False) -> Rows:
    """Float32 rows, unless x64 is on and `X` is float64.

    With `any_shape`, a dense row may be an array, and a narrow dtype is kept.
    """
    is_jax_sparse = isinstance(X, sparse.BCOO | sparse.BCSR)
    is_dense = not (is_jax_sparse or scipy.sparse.issparse(X))
    if is_dense and not isinstance(X, jax.Array):
        X = numeric("X", X)
    _check_shape(X.shape, any_shape and is_dense)
    check_real("X", X.dtype)
    is_double = np.issubdtype(X.dtype, np.floating) and X.dtype.itemsize >= 8
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if is_double else np.float32)
    if is_jax_sparse and is_traced(X):
        return _from_traced_coo(flat_bcoo(X), dtype)
    if is_jax_sparse:
        return _from_scipy(_to_scipy(X), dtype)
    if not is_dense:
        return _from_scipy(X, dtype)

    stored = X.dtype if any_shape and X.dtype in _NARROW else dtype
    if is_traced(X):
        return DenseRows(X.astype(stored), widened=None if stored == dtype else dtype)
    remedy = "Store it as float16 or uint8, keep fewer views, or draw them in a noise's `sample`."
    check_fits(
        "`X`", X.size * np.dtype(stored).itemsize, remedy if X.ndim > 2 else "Use fewer rows."
    )
    values = to_device("X", np.asarray(X), stored)
    if stored == jnp.bfloat16:  # See `rows.decoded`.
        values = jax.device_put(np.asarray(values).view(np.uint16))
    return DenseRows(values, widened=None if stored == dtype else dtype)


def as_matrix(rows: Rows) -> Any:
    """Undoes `as_rows`: an array of NumPy's, or SciPy's CSR."""
    if isinstance(rows, DenseRows):
        return decoded(np.asarray(rows.values))
    indptr, columns, values = (np.asarray(x) for x in (rows.indptr, rows.columns, rows.values))
    values = np.broadcast_to(values, columns.shape)[: indptr[-1]]
    return scipy.sparse.csr_array((values, columns[: indptr[-1]], indptr), shape=rows.shape)


def _check_shape(shape: tuple[int, ...], any_shape: bool) -> None:
    if len(shape) < 2 or (len(shape) > 2 and not any_shape):
        hint = " Views need `noise=Views()`, and other rows a noise that maps them to vectors."
        raise ValueError(
            f"`X` must be 2-dimensional, (rows, columns); got shape {shape}."
            + hint * (len(shape) > 2)
        )
    for size, what in ((shape[0], "rows"), (math.prod(shape[1:]), "columns")):
        if size == 0:
            raise ValueError(f"`X` has no {what}: it is empty, with shape {shape}.")
        _check_limit(size, what)


def _check_limit(size: int, what: str) -> None:
    if size > MAX_INDEX:
        raise ValueError(
            f"`X` has {size:,} {what}. Indices are int32, so the limit is just under 2**31: "
            f"{MAX_INDEX:,}."
        )


def _to_scipy(X: Any) -> Any:
    if isinstance(X, sparse.BCSR) and not X.n_dense:  # JAX's own conversion would compile.
        rows = np.searchsorted(np.asarray(X.indptr)[1:], np.arange(X.nse), "right")
        indices = np.stack([rows, np.asarray(X.indices, rows.dtype)], axis=1)
    else:
        X = flat_bcoo(X)
        indices = np.asarray(X.indices)
    values = np.asarray(X.data)
    inside = np.all(indices < X.shape, axis=1)
    values = values.astype(np.float64 if values.dtype == np.float64 else np.float32)
    return scipy.sparse.csr_array((values[inside], tuple(indices[inside].T)), shape=X.shape)


def _from_scipy(X: Any, dtype: Any) -> SparseRows:
    _check_limit(X.nnz, "entries")
    X = X.tocsr()
    columns = X.indices[: X.nnz]
    if X.nnz and not 0 <= columns.min() <= columns.max() < X.shape[1]:
        raise ValueError(f"`X` has column indices outside its {X.shape[1]} columns.")
    if np.any(np.diff(X.indptr) < 0):
        raise ValueError("`X` is not valid CSR: its `indptr` decreases.")
    # A new matrix on the same arrays has none of the old one's cached flags, which may be stale.
    X = scipy.sparse.csr_array((X.data[: X.nnz], columns, X.indptr), shape=X.shape)
    tiny = float(np.finfo(dtype).tiny)  # XLA takes anything smaller for zero.
    if not X.has_canonical_format or any((abs(x) < tiny).any() for x in in_pieces(X.data)):
        X = X.copy().astype(np.float64 if X.dtype.itemsize >= 8 else dtype, copy=False)
        X.sum_duplicates()
        X.data[abs(X.data) < tiny] = 0
        X.eliminate_zeros()
    lengths = np.diff(X.indptr)
    tiles = np.minimum(-(-lengths // TILE), 2**16 - 1).astype(np.uint16)  # Sorts by radix.
    capacity = X.nnz + TILE
    return SparseRows(
        indptr=to_device("X", X.indptr, np.int32),
        columns=to_device("X", X.indices[: X.nnz], np.int32, capacity),
        values=_sparse_values(X.data[: X.nnz], dtype, capacity),
        by_length=to_device("X", np.argsort(tiles, kind="stable"), np.int32),
        width=X.shape[1],
        longest=max(1, int(lengths.max())),
        typical=X.nnz / X.shape[0],
    )


def _sparse_values(values: np.ndarray, dtype: Any, capacity: int) -> jax.Array:
    """Many equal values, as one-hot rows have, are kept as one. That halves the rows' memory."""
    if len(values) >= MANY_ENTRIES and all((x == values[0]).all() for x in in_pieces(values)):
        return jax.device_put(np.asarray(to_device("X", values[:1], dtype))[0])
    return to_device("X", values, dtype, capacity)


def _from_traced_coo(X: sparse.BCOO, dtype: Any) -> SparseRows:
    """Row lengths are unknown here, so any row is taken to be as long as it could be."""
    X, (n, d) = X.sum_duplicates(nse=X.nse), X.shape
    # Zeros become padding, which sorts last.
    places = jnp.where(
        X.data.astype(dtype)[:, None] != 0, X.indices, jnp.asarray([X.shape], X.indices.dtype)
    )
    X = sparse.BCOO((X.data, places), shape=X.shape).sort_indices()
    indptr = jnp.searchsorted(X.indices[:, 0], jnp.arange(n + 1)).astype(jnp.int32)
    return SparseRows(
        indptr=indptr,
        columns=jnp.pad(jnp.minimum(X.indices[:, 1], d - 1).astype(jnp.int32), (0, TILE)),
        values=jnp.pad(X.data.astype(dtype), (0, TILE)),
        by_length=jnp.argsort(jnp.diff(indptr)).astype(jnp.int32),
        width=d,
        longest=max(1, min(d, X.nse)),
    )
