"""Checks a user's data, parameters and batches, and turns them into JAX's arrays with one copy."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental import sparse
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from noisyvr_jax._arrays import aligned_zeros, expand, flat_bcoo, namespace, replicated
from noisyvr_jax._checks import InputError, check_all, check_count, check_fits
from noisyvr_jax._tracing import is_traced
from noisyvr_jax.problems.losses import Loss
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.rows import MAX_INDEX, DenseRows, Rows, SparseRows, decoded

if TYPE_CHECKING:
    from noisyvr_jax.problems.problem import Problem

SciPySparse: TypeAlias = scipy.sparse.sparray | scipy.sparse.spmatrix
Matrix: TypeAlias = ArrayLike | SciPySparse | sparse.JAXSparse | Rows

MANY_ENTRIES = 2**23
"""Below this, looking for equal values saves too little memory."""

_NARROW = (np.uint8, np.int8, np.float16, jnp.bfloat16)
_NO_EXPOSURE = -(2.0**-100)  # Stands for an offset of −∞ at weight 0, since 0·∞ would be NaN.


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
    if not is_dense:
        return _from_scipy(_to_scipy(X) if is_jax_sparse else X, dtype)

    stored = X.dtype if any_shape and X.dtype in _NARROW else dtype
    if is_traced(X):
        return DenseRows(X.astype(stored), widened=None if stored == dtype else dtype)
    remedy = "Store it as float16 or uint8, keep fewer views, or draw them in a noise's `sample`."
    num_bytes = X.size * np.dtype(stored).itemsize
    check_fits("`X`", num_bytes, remedy if X.ndim > 2 else "Use fewer rows.")
    values = to_device("X", np.asarray(X), stored)
    if stored == jnp.bfloat16:  # See `rows.decoded`.
        values = jax.device_put(np.asarray(values).view(np.uint16))
    return DenseRows(values, widened=None if stored == dtype else dtype)


def as_matrix(rows: Rows) -> np.ndarray | scipy.sparse.csr_array:
    """Undoes `as_rows`: an array of NumPy's, or SciPy's CSR."""
    if not isinstance(rows, SparseRows):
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


def _to_scipy(X: sparse.BCOO | sparse.BCSR) -> scipy.sparse.csr_array:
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


def _from_scipy(X: SciPySparse, dtype: DTypeLike) -> SparseRows:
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
    capacity = max(X.nnz, 1)
    return SparseRows(
        indptr=to_device("X", X.indptr, np.int32),
        columns=to_device("X", X.indices[: X.nnz], np.int32, capacity),
        values=_sparse_values(X.data[: X.nnz], dtype, capacity),
        width=X.shape[1],
        longest=max(1, int(np.diff(X.indptr).max())),
    )


def _sparse_values(values: np.ndarray, dtype: DTypeLike, capacity: int) -> jax.Array:
    """Many equal values, as one-hot rows have, are kept as one. That halves the rows' memory."""
    if len(values) >= MANY_ENTRIES and all((x == values[0]).all() for x in in_pieces(values)):
        return jax.device_put(np.asarray(to_device("X", values[:1], dtype))[0])
    return to_device("X", values, dtype, capacity)


def _from_traced_coo(X: sparse.BCOO, dtype: DTypeLike) -> SparseRows:
    """Row lengths are unknown here, so any row is taken to be as long as it could be."""
    X, (n, d) = X.sum_duplicates(nse=X.nse), X.shape
    # Zeros become padding, which sorts last.
    beyond = jnp.asarray([X.shape], X.indices.dtype)
    places = jnp.where(X.data.astype(dtype)[:, None] != 0, X.indices, beyond)
    X = sparse.BCOO((X.data, places), shape=X.shape).sort_indices()
    indptr = jnp.searchsorted(X.indices[:, 0], jnp.arange(n + 1)).astype(jnp.int32)
    spare = int(X.nse == 0)
    return SparseRows(
        indptr=indptr,
        columns=jnp.pad(jnp.minimum(X.indices[:, 1], d - 1).astype(jnp.int32), (0, spare)),
        values=jnp.pad(X.data.astype(dtype), (0, spare)),
        width=d,
        longest=max(1, min(d, X.nse)),
    )


def check_unmasked(name: str, value: object) -> None:
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"`{name}` has masked values. Fill them in, or drop their rows, first.")


def numeric(name: str, value: object) -> np.ndarray:
    check_unmasked(name, value)
    try:
        array = np.asarray(value)
        array = array.astype(np.float64) if array.dtype.kind in "OSU" else array
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a numeric array: {error}") from None
    check_real(name, array.dtype)
    return array


def check_real(name: str, dtype: np.dtype) -> None:
    if dtype.kind in "cmM":
        raise TypeError(f"`{name}` must hold real numbers, got {dtype}.")


def to_device(name: str, array: np.ndarray, dtype: DTypeLike, length: int | None = None) -> Array:
    """Copies `array`, with zeros after it up to `length`."""
    copy = aligned_zeros((len(array) if length is None else length, *array.shape[1:]), dtype)
    filled = copy[: len(array)]
    with np.errstate(over="ignore"):
        filled[...] = array
    if copy.dtype.kind not in "biu" and not all(np.isfinite(x).all() for x in in_pieces(filled)):
        raise ValueError(
            f"`{name}` contains NaN or infinity, or a value too large for {copy.dtype}."
        )
    with jax.ensure_compile_time_eval():
        return jax.device_put(copy)


def in_pieces(array: np.ndarray) -> list[np.ndarray]:
    """Views of a contiguous array that are small enough to work on in the cache."""
    return np.array_split(array.reshape(-1), 1 + array.size // 2**18)


def _namespace(*values: object) -> ModuleType:
    """NumPy, which has nothing to compile, unless a value is traced."""
    return jnp if is_traced(values) else np


def as_targets(
    y: Any, loss: Loss, rows: Rows, classes: object
) -> tuple[Array, tuple[Hashable, ...] | None]:
    """Real targets, ±1 or class numbers, and the sorted labels that the last two stand for."""
    n, dtype = rows.shape[0], rows.dtype
    check_unmasked("y", y)
    check_unmasked("classes", classes)
    y = y if is_traced(y) else np.asarray(y)
    if y.ndim == 2 and y.shape[1] == 1 and loss.labels != "real":
        y = y[:, 0]
    if y.ndim not in ((1, 2) if loss.labels == "real" else (1,)) or 0 in y.shape[1:]:
        raise ValueError(f"`y` must have one label a row, got shape {y.shape}.")
    if len(y) != n:
        raise ValueError(f"Mismatched lengths: `X` has {n} rows but `y` has {len(y)}.")
    if loss.labels == "real":
        targets = as_floats("y", y, dtype)
        if not is_traced(targets):
            loss.check_targets(np.asarray(targets))
        return targets, None
    if is_traced(y) and classes is None:
        if loss.labels == "classes":
            raise TypeError("Traced labels do not show how many classes there are: pass `classes`.")
        return jnp.where(y == y.max(), 1, -1).astype(dtype), (-1, 1)

    found = None if is_traced(y) else _distinct_labels("y", y)
    known = found if found is not None and classes is None else _distinct_labels("classes", classes)
    if len(known) < 2:
        cause = f"only one class, {known.tolist()[0]!r}; the loss needs two or more."
        raise InputError(f"`y` has {cause}", f"the file has {cause}")
    if loss.labels == "binary" and len(known) > 2:
        raise InputError(
            f"The {loss.name} loss is binary, but `y` has {len(known)} classes. "
            "Use the softmax loss for more, or the squared loss for real targets.",
            f"the {loss.name} loss is binary, but the file has {len(known)} classes. "
            "Use --loss softmax for more, or --loss squared for real targets.",
        )
    if found is not None and not np.isin(found, known).all():
        raise ValueError(f"`y` has labels that are not among `classes`, {known.tolist()}.")
    codes = _namespace(y).searchsorted(known, y)
    targets = (2 * codes - 1).astype(dtype) if loss.labels == "binary" else codes.astype(np.int32)
    return jax.device_put(targets), tuple(known.tolist())


def checked_offsets(
    offset: Any, rows: Rows, outputs: tuple[int, ...], weights: Array | None
) -> Any:
    """One for each row, not yet cast. K outputs have a column each, or share a single one."""
    if offset is None:
        return None
    n, offset = rows.shape[0], offset if is_traced(offset) else numeric("offset", offset)
    if offset.shape not in ((n,), (n, 1), (n, *outputs)):
        each = f", or one for each of the {outputs[0]} outputs too" if outputs else ""
        raise ValueError(
            f"Mismatched lengths: `offset` needs one number for each of the {n} rows{each}, but "
            f"has shape {offset.shape}."
        )
    return finite_offsets(offset.reshape((n, -1) if outputs else n), weights)


def finite_offsets(offset: Any, weights: object) -> Any:
    """Refuses offsets that are not finite, but for −∞ at zero weight, which becomes almost 0."""
    if weights is not None and (is_traced(offset) or np.any(offset == -np.inf)):
        xp = _namespace(offset, weights)
        is_ignored = (offset == -np.inf) & expand(xp.asarray(weights) == 0, offset.ndim)
        offset = xp.where(is_ignored, _NO_EXPOSURE, offset)
    if not is_traced(offset):
        rule = "`offset` must be finite, but is NaN or infinity"
        _refuse_rows(~(offset < np.inf), rule, "A negative exposure has no logarithm.")
        rule = "`offset` is −infinity, the log of a zero exposure,"
        remedy = "Drop those rows, or give them a `sample_weight` of 0."
        _refuse_rows(offset == -np.inf, rule, remedy)
    return offset


def original_offsets(offsets: ArrayLike | None) -> Array | None:
    """Undoes `finite_offsets`, so that other weights cannot make an ignored row count."""
    if offsets is None:
        return None
    xp = _namespace(offsets)
    return xp.where(xp.asarray(offsets) == _NO_EXPOSURE, -np.inf, offsets)


def _refuse_rows(is_bad: np.ndarray, fault: str, remedy: str) -> None:
    if (rows := np.flatnonzero(is_bad.reshape(len(is_bad), -1).any(axis=1))).size:
        listed = ", ".join(map(str, rows[:5])) + f" and {rows.size - 5:,} more" * (rows.size > 5)
        raise ValueError(f"{fault} in row{'s' * (rows.size > 1)} {listed}. {remedy}")


def as_floats(name: str, values: Any, dtype: DTypeLike) -> Array:
    if is_traced(values):
        return values.astype(dtype)
    return to_device(name, numeric(name, values), dtype)


def as_weights(sample_weight: Any, rows: Rows) -> Array | None:
    if sample_weight is None:
        return None
    n, dtype = rows.shape[0], rows.dtype
    weights = sample_weight if is_traced(sample_weight) else numeric("sample_weight", sample_weight)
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
    return to_device("sample_weight", weights, dtype)


def normalise_weights(
    weights: Array | None, targets: Array, loss: Loss
) -> tuple[Array | None, Array | None]:
    """Weights whose mean is 1, and what they were divided by. AUC has a mean for each class."""
    if weights is None:
        return None, None
    xp = _namespace(weights, targets)
    scaled, positive = xp.asarray(weights), xp.asarray(targets) > 0 if loss.pairs else None
    scaled = scaled / (largest := scaled.max())
    if positive is None:
        mean = scaled.mean()
        return jax.device_put((scaled / mean, largest * mean))
    means = xp.stack([scaled.mean(where=~positive), scaled.mean(where=positive)])
    if not is_traced(means) and not means.all():
        raise ValueError("AUC needs a positive weight in each class, but one class has none.")
    return jax.device_put((scaled / xp.where(positive, means[1], means[0]), largest * means))


def original_weights(weights: Array | None, mean: Array | None, targets: Array) -> Array | None:
    """Undoes `normalise_weights`."""
    if weights is None:
        return None
    xp = _namespace(weights, mean, targets)
    means = xp.asarray(mean)
    if means.ndim:  # AUC has one for each class.
        means = means[xp.asarray(xp.asarray(targets) > 0, int)]
    return xp.asarray(weights) * means


def original_labels(targets: Array, loss: Loss, classes: Sequence[Hashable] | None) -> Array:
    """Undoes `as_targets`, naming the classes as given."""
    if classes is None:
        return targets
    xp = _namespace(targets)
    codes = xp.asarray(xp.asarray(targets) > 0 if loss.labels == "binary" else targets, np.int32)
    return xp.asarray(classes)[codes]


def positives_first(targets: Array) -> Array:
    """The row numbers, with those of the positive class first."""
    if is_traced(targets):
        return jnp.argsort(targets < 0, stable=True).astype(jnp.int32)
    negative = np.asarray(targets) < 0
    if negative.all() or not negative.any():
        raise ValueError("AUC needs a row of each class, but one class has none.")
    return jax.device_put(np.argsort(negative, stable=True).astype(np.int32))


def _distinct_labels(name: str, labels: Any) -> np.ndarray:
    try:
        distinct = np.unique(labels)
    except TypeError:
        raise TypeError(f"`{name}` has missing labels, or labels of mixed types.") from None
    if np.any(distinct != distinct) or (distinct.dtype.kind == "f" and np.isinf(distinct).any()):
        raise ValueError(f"`{name}` contains NaN or infinity.")
    return distinct


def checked_params(problem: Problem, params: object) -> Params:
    """A user's parameters, in the problem's dtype."""
    if not isinstance(params, Params):
        raise TypeError(f"Expected `Params(coef, intercept)`, got {type(params).__name__}.")

    def cast(x: object) -> Array:
        if isinstance(x, jax.Array) and x.dtype == problem.dtype and not x.weak_type:
            return x
        if is_traced(x) or not getattr(x, "is_fully_addressable", True):
            return jnp.asarray(x, problem.dtype)
        with np.errstate(over="ignore"), jax.ensure_compile_time_eval():
            return jax.device_put(np.array(x, problem.dtype))  # A cast by JAX would compile.

    params = Params(*(x if x is None else cast(x) for x in params))
    given = Params(*(x if x is None else x.shape for x in params))
    outputs = problem.output_shape
    wanted = Params((problem.width, *outputs), outputs if problem.intercept else None)
    if given != wanted:
        raise ValueError(f"The parameters have the shapes {given}, but the problem needs {wanted}.")
    return params


def checked_batch(
    problem: Problem, batch_size: int | None, indices: ArrayLike | None, importance: Any
) -> tuple[int, Array | None, Array | None]:
    """The batch's size, and the `ids` and `importance` of its `Draws` if they were given."""
    size = None if batch_size is None else check_count("batch_size", batch_size)
    if indices is None:
        if importance is not None:
            raise ValueError("`importance` goes with your own `indices`.")
        return size or 1, None, None

    ids = _as_array(indices)
    shape = (size or (len(ids) if ids.ndim and len(ids) else 1), 2)[: problem.rows_per_sample]
    if ids.shape != shape:
        pairs = ", as (positive, negative) pairs" * (problem.rows_per_sample == 2)
        raise ValueError(f"`indices` must have the shape {shape}{pairs}, got {ids.shape}.")
    if not jnp.issubdtype(ids.dtype, jnp.integer):
        raise TypeError(f"`indices` must be integers, got {ids.dtype}.")
    ids = ids.reshape(len(ids), problem.rows_per_sample).astype(int)  # int8, say, may not hold n.
    if not is_traced((ids, problem.targets)):
        rule = f"`indices` must lie in [0, {problem.num_samples})"
        rule += ", with a positive row and then a negative one" * (problem.rows_per_sample == 2)
        check_all(are_valid_rows(problem, ids).reshape(shape), rule, ids.reshape(shape))

    if importance is not None:
        importance = _as_array(importance).astype(problem.dtype)
        if importance.shape != shape[:1]:
            raise ValueError(
                f"`importance` must have the shape {shape[:1]}, got {importance.shape}."
            )
        if not is_traced(importance):
            valid = (importance > 0) & (importance < np.inf)
            check_all(valid, "`importance` must be finite and positive", importance)
    return len(ids), ids, importance


def _as_array(values: ArrayLike) -> Any:
    return replicated(jnp.asarray(values)) if is_traced(values) else np.asarray(values)


def are_valid_rows(problem: Problem, ids: Array) -> Array:
    """Whether each row number is in range, and under AUC of the class that its side needs."""
    xp, inside = namespace(ids), (ids >= 0) & (ids < problem.num_samples)
    if problem.rows_per_sample == 1:
        return inside
    positive = xp.asarray(problem.targets)[xp.where(inside, ids, 0)] > 0
    return inside & (positive == np.array([[True, False]]))
