"""Array helpers. Most take JAX's arrays or NumPy's, and give back the same kind."""

import contextlib
import functools
import math
import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.experimental
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array, lax
from jax.experimental import sparse
from jax.typing import ArrayLike, DTypeLike

from noisyvr_jax._tracing import is_traced, outside_traces

T = TypeVar("T")

AnyArray = TypeVar("AnyArray", Array, np.ndarray)
"""JAX's array or NumPy's, in a function that returns the kind that it gets."""

Setting: TypeAlias = float | Array
"""One number, or one for each column."""

_ALIGNMENT = 64


def namespace(*values: object) -> ModuleType:
    """`jax.numpy` if any of the values is JAX's, and otherwise NumPy."""
    for value in values:
        if not isinstance(value, np.ndarray | np.generic | float | int):
            return jnp
    return np


def in_float64() -> contextlib.AbstractContextManager[object]:
    """Turns on x64 for this thread, until the block ends."""
    home: ModuleType = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(True)


def call_jitted(xp: ModuleType, function: Callable[..., T], *arguments: object) -> T:
    """Calls a function that runs a user's JAX code, and returns arrays of `xp`."""
    if xp is not np:
        return function(*arguments)
    is_wide = any(getattr(x, "dtype", None) == np.float64 for x in jax.tree.leaves(arguments))
    with outside_traces(), in_float64() if is_wide else contextlib.nullcontext():
        return jax.tree.map(np.asarray, function(*arguments))


def while_loop(xp: ModuleType, going: Callable[[T], object], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, or for NumPy a plain one. JAX's carry keeps its first dtypes."""
    if xp is np:
        while going(carry):
            carry = body(carry)
        return carry

    def like(old: T, new: T) -> T:
        return jax.tree.map(lambda a, b: jnp.asarray(b, jnp.result_type(a)), old, new)

    return lax.while_loop(going, lambda old: like(old, body(old)), like(carry, carry))


def fori_loop(xp: ModuleType, count: ArrayLike, body: Callable[[Array, T], T], carry: T) -> T:
    """`while_loop` over the numbers below `count`."""
    start: tuple[Any, T] = np.int32(0), carry
    return while_loop(xp, lambda x: x[0] < count, lambda x: (x[0] + 1, body(*x)), start)[1]


def barrier(x: Array) -> Array:
    """`x`, behind a barrier that stops XLA from folding it or recomputing it at each use."""
    return x if namespace(x) is np else lax.optimization_barrier(x)


def take(array: Array, indices: Array | np.ndarray) -> Array:
    """`array[indices]` for indices known to be in bounds. Unsigned ones need no wrapping."""
    if isinstance(array, np.ndarray):
        return array.take(indices, axis=0)
    return array.at[indices.astype(jnp.uint32)].get(mode="promise_in_bounds")


def of_columns(setting: Setting, columns: Array | np.ndarray) -> Setting:
    """A setting's values in some columns. A single number, or a user's object, is unchanged."""
    if not np.ndim(setting):
        return setting
    return take(namespace(setting, columns).asarray(setting), columns)


def put(array: Array, indices: ArrayLike, values: ArrayLike) -> Array:
    """`array` with `values` at `indices`, known to be in bounds. NumPy's is changed in place."""
    if isinstance(array, np.ndarray):
        array[indices] = values
        return array
    return array.at[indices].set(jnp.asarray(values, array.dtype), mode="promise_in_bounds")


def expand(x: Any, ndim: int) -> Any:
    """Appends axes of length one, up to `ndim`. A number becomes an array."""
    x = x if hasattr(x, "shape") else namespace(x).asarray(x)
    return x if x.ndim >= ndim else x.reshape(x.shape + (1,) * (ndim - x.ndim))


def spread(x: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Broadcasts along trailing axes."""
    return namespace(x).broadcast_to(expand(x, len(shape)), shape)


def scale_rows(factors: ArrayLike | None, x: AnyArray) -> AnyArray:
    """Multiplies along the leading axes. None stands for ones."""
    return x if factors is None else expand(factors, x.ndim) * x


def matmul(a: Array, b: Array) -> Array:
    """a @ b. By default an accelerator would take it in fewer digits."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision="highest")


def inner(a: Array, b: Array) -> Array:
    """The product over both last axes."""
    return a @ b.T if namespace(a, b) is np else jnp.inner(a, b, precision="highest")


def select(condition: ArrayLike, new: T, old: T) -> T:
    """`where`, for two pytrees."""

    def of_leaf(a: Array, b: Array) -> Array:
        return a if a is b else namespace(condition, a, b).where(condition, a, b)

    return jax.tree.map(of_leaf, new, old)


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


def compensated_add(total: T, residual: T, increment: T) -> tuple[T, T]:
    """Kahan's sum of pytrees: increments far below the total's last digit still add up."""
    increment = jax.tree.map(operator.add, increment, residual)
    new_total = jax.tree.map(operator.add, total, increment)
    return new_total, jax.tree.map(lambda x, new, old: x - (new - old), increment, new_total, total)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """On a CPU, JAX adopts such memory without a copy. Pages that stay unused cost nothing."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    offset = -raw.ctypes.data % _ALIGNMENT
    return raw[offset : offset + size].view(dtype).reshape(shape)


def resized(x: Any, length: int, fill: ArrayLike | None = None) -> Any:
    """`x`, cut to `length` or padded to it with `fill` or zeros. NumPy does it, unless traced."""
    if len(x) == length:
        return x
    if is_traced(x):
        widths = [(0, max(length - len(x), 0))] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x[:length], widths, constant_values=0 if fill is None else fill)
    whole = aligned_zeros((length, *x.shape[1:]), x.dtype)
    whole[: len(x)] = np.asarray(x)[:length]
    if fill is not None:
        whole[len(x) :] = fill
    return whole


def in_dtype(tree: T, dtype: DTypeLike) -> T:
    """The floats in `dtype` and the integers in int32. NumPy widens them where JAX does not."""

    def cast(x: ArrayLike) -> ArrayLike:
        x = x if isinstance(x, jax.Array) else np.asarray(x)
        wanted = {"f": dtype, "i": np.int32}.get(x.dtype.kind, x.dtype)
        if x.dtype == wanted or isinstance(x, jax.Array):
            return x.astype(wanted, copy=False)
        copy = aligned_zeros(x.shape, wanted)
        with np.errstate(over="ignore"):
            copy[...] = x
        return copy

    return jax.tree.map(cast, tree)


def in_numpy(tree: T) -> T:
    """Views of a CPU's arrays. Keys, and what is not an array, stay as they are."""

    def view(x: object) -> object:
        plain = isinstance(x, jax.Array) and not jnp.issubdtype(x.dtype, jax.dtypes.extended)
        return np.asarray(x) if plain else x

    return jax.tree.map(view, tree)


def replicated(tree: T) -> T:
    """Whole copies of the arrays that are sharded along a mesh's explicit axes.

    JAX will not sum over such an axis, or index by it, unless it is told where the result goes.
    """

    def of_leaf(x: object) -> object:
        if not isinstance(x, jax.Array) or not any((sharding := jax.typeof(x).sharding).spec):
            return x
        return jax.sharding.reshard(x, sharding.update(spec=jax.sharding.PartitionSpec()))

    return jax.tree.map(of_leaf, tree)


def flat_bcoo(X: sparse.BCOO | sparse.BCSR) -> sparse.BCOO:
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
    return sparse.bcoo_update_layout(X, n_batch=0, n_dense=0, on_inefficient=None)


def reciprocal(x: Array) -> Array:
    """1/x for x that is not negative, and 0 at 0."""
    return namespace(x).where(x > np.finfo(x.dtype).tiny, 1 / x, 0)


def top_eigenvalue(multiply: Callable[[Array], Array], start: Array, steps: int = 8) -> Array:
    """The largest eigenvalue of a positive semi-definite map, from below, by power iteration."""
    xp = namespace(start)

    def norm(v: Array) -> Array:
        return xp.sqrt((v * v).sum())

    return norm(fori_loop(xp, steps, lambda _, v: multiply(v * reciprocal(norm(v))), start))


def cast_like(number: ArrayLike, x: Array) -> Array:
    """A setting in the dtype of `x`, as NumPy's if both are."""
    return namespace(number, x).asarray(number, x.dtype)


def sigmoid(z: Array) -> Array:
    return 1 / (1 + np.exp(-z)) if namespace(z) is np else jax.nn.sigmoid(z)


def softplus(z: Array) -> Array:
    if (xp := namespace(z)) is np:  # NumPy's `logaddexp` is not vectorised.
        return xp.maximum(z, 0) + xp.log1p(xp.exp(-abs(z)))
    return jax.nn.softplus(z)


def exprel(x: Array) -> Array:
    """(eˣ − 1)/x. Near 0 it is a series, so that its derivative keeps its digits too."""
    xp, small = namespace(x), abs(x) < 0.02
    near, far = xp.where(small, x, 0), xp.where(small, 1, x)
    series = functools.reduce(lambda total, k: 1 + total * near / k, range(7, 1, -1), 1)
    return xp.where(small, series, xp.expm1(far) / far)


def sinc(x: Array) -> Array:
    """(sin x)/x, with a series near 0 as in `exprel`."""
    small = abs(x) < 0.5
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = functools.reduce(
        lambda total, k: 1 - total * near**2 / (k * k + k), range(14, 0, -2), near**0
    )
    return jnp.where(small, series, jnp.sin(far) / far)


@jax.custom_jvp
def angle(real: Array, imaginary: Array) -> Array:
    """`arctan2` up to a whole turn, if `real` is not 0. On a CPU it is 14 times as fast."""
    return jnp.arctan(imaginary / real) + jnp.where(real < 0, math.pi, 0)


@angle.defjvp
def _angle_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    return angle(x, y), (x * dy - y * dx) / (x * x + y * y)


def normal_cdf(x: Array) -> Array:
    return (scipy.special if namespace(x) is np else jax.scipy.special).ndtr(x)


def normal_density(x: Array) -> Array:
    return namespace(x).exp(-x * x / 2) / math.sqrt(2 * math.pi)


def inverse_root(x: AnyArray) -> AnyArray:
    """1/√x, or 0 where x is zero or subnormal."""
    xp, tiny = namespace(x), np.finfo(x.dtype).tiny
    return (x > tiny) / xp.sqrt(xp.maximum(x, tiny))
