"""Small array helpers for the problems and the training loops."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import sparse

from noisyvr_jax._backend import namespace
from noisyvr_jax._xla import FUSES_LOOPS, GATHER_LIMIT


def take(array: Array, indices: Array) -> Array:
    """`array[indices]` for indices known to be in bounds. Unsigned ones need no wrapping."""
    if isinstance(array, np.ndarray):
        return array.take(indices, axis=0)
    return array.at[indices.astype(jnp.uint32)].get(mode="promise_in_bounds")


def put(array: Array, indices: Any, values: Any) -> Array:
    """`array` with `values` at `indices`, known to be in bounds. NumPy's is changed in place."""
    if isinstance(array, np.ndarray):
        array[indices] = values
        return array
    return array.at[indices].set(jnp.asarray(values, array.dtype), mode="promise_in_bounds")


def take_slices(array: Array, starts: Array, size: int) -> Array:
    """`array[start : start + size]` for each start, known to be in bounds."""

    def read(start: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, start.astype(jnp.uint32), size)

    if not FUSES_LOOPS or array.nbytes <= GATHER_LIMIT // 2:  # CSR has two such arrays.
        return jax.vmap(read)(starts)
    return lax.platform_dependent(starts, cpu=lambda x: lax.map(read, x), default=jax.vmap(read))


def expand(x: Any, ndim: int) -> Array:
    """Appends axes of length one, up to `ndim`."""
    x = x if hasattr(x, "shape") else jnp.asarray(x)
    return x if x.ndim >= ndim else x.reshape(x.shape + (1,) * (ndim - x.ndim))


def spread(x: Any, shape: tuple[int, ...]) -> Array:
    """Broadcasts along trailing axes."""
    return namespace(x).broadcast_to(expand(x, len(shape)), shape)


def scale_rows(factors: Any, x: Array) -> Array:
    """Multiplies along the leading axes. None stands for ones."""
    return x if factors is None else expand(factors, x.ndim) * x


def inner(a: Array, b: Array) -> Array:
    """The product over both last axes."""
    return jnp.inner(a, b, precision="highest")


def transposed(x: Array) -> Array:
    """`x.T`, which XLA may not fuse into a matrix product: its CPU kernels for that are slow."""
    return lax.optimization_barrier(lax.optimization_barrier(x).T)


def interleave(values: list[Array], axis: int) -> Array:
    """`jnp.stack`, by selects: they compile to vector code, and a stack to a loop of branches."""
    values = [jnp.expand_dims(x, axis) for x in values]
    shape = (*values[0].shape[:axis], len(values), *values[0].shape[axis + 1 :])
    field = lax.broadcasted_iota(jnp.int32, shape, axis)
    joined = jnp.broadcast_to(values[0], shape)
    for k, x in enumerate(values[1:], 1):
        joined = jnp.where(field == k, x, joined)
    return joined


def running_sums(x: Array) -> Array:
    """`cumsum`, which XLA's CPU back end compiles and runs several times faster as a plain loop."""
    if isinstance(x, np.ndarray):
        return x.cumsum()

    def looped(x: Array) -> Array:
        def add(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, total = carry
            x = lax.dynamic_update_index_in_dim(x, total, k, 0)
            return x, total + lax.dynamic_index_in_dim(x, k + 1, keepdims=False)

        return lax.fori_loop(jnp.uint32(0), jnp.uint32(len(x)), add, (x, x[0]))[0]

    return lax.platform_dependent(x, cpu=looped, default=lambda x: jnp.cumsum(x, dtype=x.dtype))


def rounded_up(size: int) -> int:
    """One of a few sizes, so that data of like size shares a compiled program.

    Up to a few MiB they are powers of two. Beyond that they waste under a ninth.
    """
    unit = 1 << max(size - 1, 0).bit_length()
    unit = unit if size <= 2**21 else unit // 16
    return -(-size // unit) * unit


def flat_bcoo(X: Any) -> sparse.BCOO:
    """A BCOO or BCSR as a plain list of entries, with indices that can hold every row's number."""
    indices = X.indices if X.indices.dtype == jnp.int64 else X.indices.astype(jnp.int32)
    if isinstance(X, sparse.BCSR):
        X = sparse.BCSR((X.data, indices, X.indptr.astype(indices.dtype)), shape=X.shape).to_bcoo()
        indices = X.indices
    data, indices = (
        jnp.broadcast_to(x, (*X.shape[: X.n_batch], *x.shape[X.n_batch :]))
        for x in (X.data, indices)
    )
    X = sparse.BCOO((data, indices), shape=X.shape, unique_indices=X.unique_indices)
    return X.update_layout(n_batch=0, n_dense=0, on_inefficient=None)


def repeat_places(repeats: Array, size: int) -> Array:
    """`jnp.repeat` of 0, 1, 2, …, padded to `size`, with no work spent on the padding."""
    stops, block = running_sums(repeats), min(size, 1024)

    def fill(k: Array, out: Array) -> Array:
        first = jnp.minimum(k * block, size - block)
        found = jnp.searchsorted(stops, first + jnp.arange(block, dtype=jnp.int32), "right")
        found = jnp.minimum(found, len(stops) - 1).astype(jnp.int32)
        return lax.dynamic_update_slice(out, found, (first,))

    return lax.fori_loop(0, -(-stops[-1] // block), fill, jnp.zeros(size, jnp.int32))


def reciprocal(x: Array) -> Array:
    """1/x for x that is not negative, and 0 at 0."""
    return jnp.where(x > jnp.finfo(x.dtype).tiny, 1 / x, 0)
