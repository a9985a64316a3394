"""Checks a user's data, and puts it in the form that a `Problem` keeps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental import sparse

from noisyvr_jax.problems.checks import is_traced
from noisyvr_jax.problems.losses import Loss
from noisyvr_jax.problems.rows import MAX_INDEX, TILE, DenseRows, Rows, SparseRows

_ALIGNMENT = 64


def as_rows(X: Any) -> Rows:
    """Float32 rows, unless x64 is on and `X` is float64."""
    is_jax_sparse = isinstance(X, sparse.BCOO | sparse.BCSR)
    if not (is_jax_sparse or scipy.sparse.issparse(X) or isinstance(X, jax.Array)):
        X = _numeric("X", X)
    _check_shape(X.shape)
    _check_real("X", X.dtype)
    is_double = np.issubdtype(X.dtype, np.floating) and X.dtype.itemsize >= 8
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if is_double else np.float32)
    if is_jax_sparse:
        X = X.to_bcoo() if isinstance(X, sparse.BCSR) else X
        X = X.update_layout(n_batch=0, n_dense=0, on_inefficient=None)
        return _from_traced_coo(X, dtype) if is_traced(X) else _from_scipy(_to_scipy(X), dtype)
    if scipy.sparse.issparse(X):
        return _from_scipy(X, dtype)
    if is_traced(X):
        return DenseRows(X.astype(dtype))
    return DenseRows(_to_device("X", np.asarray(X), dtype))


def as_targets(
    y: Any, loss: Loss, rows: Rows, classes: Any
) -> tuple[Array, tuple[Any, ...] | None]:
    """Real targets, ±1 or class numbers, and the sorted labels that the last two stand for."""
    n, dtype = rows.shape[0], rows.values.dtype
    y = y if is_traced(y) else np.asarray(y)
    if y.ndim == 2 and y.shape[1] == 1 and loss.labels != "real":
        y = y[:, 0]
    if y.ndim not in ((1, 2) if loss.labels == "real" else (1,)) or 0 in y.shape[1:]:
        raise ValueError(f"`y` must have one label a row, got shape {y.shape}.")
    if len(y) != n:
        raise ValueError(f"Mismatched lengths: `X` has {n} rows but `y` has {len(y)}.")
    if loss.labels == "real":
        return (y.astype(dtype) if is_traced(y) else _to_device("y", _numeric("y", y), dtype)), None
    if is_traced(y) and classes is None:
        if loss.labels == "classes":
            raise TypeError("Traced labels do not show how many classes there are: pass `classes`.")
        return jnp.where(y == y.max(), 1, -1).astype(dtype), (-1, 1)

    found = None if is_traced(y) else _distinct_labels("y", y)
    known = found if found is not None and classes is None else _distinct_labels("classes", classes)
    if len(known) < 2:
        raise ValueError(
            f"`y` has only one class, {known.tolist()[0]!r}; the loss needs two or more."
        )
    if loss.labels == "binary" and len(known) > 2:
        raise ValueError(
            f"The {loss.name} loss is binary, but `y` has {len(known)} classes. "
            "Use the softmax loss for more, or the squared loss for real targets."
        )
    if found is not None and not np.isin(found, known).all():
        raise ValueError(f"`y` has labels that are not among `classes`, {known.tolist()}.")
    codes = (jnp if is_traced(y) else np).searchsorted(known, y)
    targets = (2 * codes - 1).astype(dtype) if loss.labels == "binary" else codes.astype(np.int32)
    return jnp.asarray(targets), tuple(known.tolist())


def as_weights(sample_weight: Any, rows: Rows) -> Array | None:
    if sample_weight is None:
        return None
    n, dtype = rows.shape[0], rows.values.dtype
    weights = (
        sample_weight if is_traced(sample_weight) else _numeric("sample_weight", sample_weight)
    )
    if weights.shape != (n,):
        raise ValueError(
            f"Mismatched lengths: `X` has {n} rows but `sample_weight` has shape {weights.shape}."
        )
    if is_traced(weights):
        return jnp.asarray(weights, dtype)
    if np.any(weights < 0):
        raise ValueError("`sample_weight` has negative weights.")
    if np.all(weights < np.finfo(dtype).tiny):
        raise ValueError(f"`sample_weight` is all zero in {dtype}: one weight must be positive.")
    return _to_device("sample_weight", weights, dtype)


def normalise_weights(
    weights: Array | None, targets: Array, loss: Loss
) -> tuple[Array | None, Array | None]:
    """Weights whose mean is 1, and what they were divided by. AUC has a mean for each class."""
    if weights is None:
        return None, None
    weights = weights / (largest := weights.max())
    if loss.name != "auc":
        return weights / weights.mean(), largest * weights.mean()
    means = jnp.stack([weights.mean(where=targets < 0), weights.mean(where=targets > 0)])
    if not is_traced(means) and not means.all():
        raise ValueError("AUC needs a positive weight in each class, but one class has none.")
    return weights / jnp.where(targets > 0, means[1], means[0]), largest * means


def original_weights(weights: Array | None, mean: Any, targets: Array) -> Array | None:
    """Undoes `normalise_weights`."""
    if weights is None:
        return None
    return weights * (jnp.where(targets > 0, mean[1], mean[0]) if mean.ndim else mean)


def original_labels(targets: Array, loss: Loss, classes: Any) -> Any:
    """Undoes `as_targets`, naming the classes as given."""
    if classes is None:
        return targets
    xp = jnp if is_traced(targets) else np
    codes = xp.asarray(targets > 0 if loss.labels == "binary" else targets, np.int32)
    return xp.asarray(classes)[codes]


def positives_first(targets: Array) -> Array:
    """The row numbers, with those of the positive class first."""
    if is_traced(targets):
        return jnp.argsort(targets < 0, stable=True).astype(jnp.int32)
    negative = np.asarray(targets) < 0
    if negative.all() or not negative.any():
        raise ValueError("AUC needs a row of each class, but one class has none.")
    return jnp.asarray(np.argsort(negative, stable=True), jnp.int32)


def _distinct_labels(name: str, labels: Any) -> np.ndarray:
    try:
        distinct = np.unique(labels)
    except TypeError:
        raise TypeError(f"`{name}` has missing labels, or labels of mixed types.") from None
    if np.any(distinct != distinct) or (distinct.dtype.kind == "f" and np.isinf(distinct).any()):
        raise ValueError(f"`{name}` contains NaN or infinity.")
    return distinct


def _numeric(name: str, value: Any) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        raise ValueError(f"`{name}` has masked values. Fill them in first.")
    try:
        array = np.asarray(value)
        array = array.astype(np.float64) if array.dtype.kind in "OSU" else array
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a numeric array: {error}") from None
    _check_real(name, array.dtype)
    return array


def _check_real(name: str, dtype: np.dtype) -> None:
    if dtype.kind in "cmM":
        raise TypeError(f"`{name}` must hold real numbers, got {dtype}.")


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(f"`X` must be 2-dimensional, (rows, columns); got shape {shape}.")
    for size, what in zip(shape, ("rows", "columns"), strict=True):
        if size == 0:
            raise ValueError(f"`X` has no {what}: it is empty.")
        _check_limit(size, what)


def _check_limit(size: int, what: str) -> None:
    if size > MAX_INDEX:
        raise ValueError(
            f"`X` has {size:,} {what}. Indices are int32, so the limit is just under 2**31: "
            f"{MAX_INDEX:,}."
        )


def _to_device(name: str, array: np.ndarray, dtype: Any, spare: int = 0) -> Array:
    """Copies `array` once, with `spare` zeros after it: on a CPU, JAX adopts aligned memory."""
    shape = (len(array) + spare, *array.shape[1:])
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    offset = -raw.ctypes.data % _ALIGNMENT
    copy = raw[offset : offset + size].view(dtype).reshape(shape)
    with np.errstate(over="ignore"):
        copy[: len(array)] = array
    if copy.dtype.kind == "f" and not np.isfinite([copy.min(), copy.max()]).all():
        raise ValueError(
            f"`{name}` contains NaN or infinity, or a value too large for {copy.dtype}."
        )
    with jax.ensure_compile_time_eval():
        return jax.device_put(copy)


def _to_scipy(X: sparse.BCOO) -> Any:
    indices, values = np.asarray(X.indices), np.asarray(X.data)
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
    if not X.has_canonical_format or not X.data[: X.nnz].all():
        # SciPy's `astype` may sort the matrix that it is called on.
        X = X.copy().astype(dtype, copy=False)
        X.sum_duplicates()
        X.eliminate_zeros()
    lengths = np.diff(X.indptr)
    tiles = np.minimum(-(-lengths // TILE), 2**16 - 1).astype(np.uint16)  # Sorts by radix.
    return SparseRows(
        indptr=_to_device("X", X.indptr, np.int32),
        columns=_to_device("X", X.indices[: X.nnz], np.int32, TILE),
        values=_to_device("X", X.data[: X.nnz], dtype, TILE),
        by_length=_to_device("X", np.argsort(tiles, kind="stable"), np.int32),
        width=X.shape[1],
        longest=max(1, int(lengths.max())),
    )


def _from_traced_coo(X: sparse.BCOO, dtype: Any) -> SparseRows:
    """Row lengths are unknown here, so any row is taken to be as long as it could be."""
    X, (n, d) = X.sum_duplicates(nse=X.nse), X.shape
    # Zeros become padding, which sorts last.
    places = jnp.where(X.data[:, None] != 0, X.indices, jnp.asarray([X.shape], X.indices.dtype))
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
