"""Lets array code be written once, to run at once on NumPy or to be traced by JAX.

Such code takes its array functions and its loops from a `Backend`. On the host it compiles nothing.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax

T = TypeVar("T")


class Backend(NamedTuple):
    """What differs between the two ways to run.

    Attributes:
        xp: NumPy or `jax.numpy`.
        while_loop: As `lax.while_loop`. The carry keeps the dtypes that it began with.
        when: `when(condition, function, otherwise)` is `function()` or else the value `otherwise`.
        call: `call(function, *arguments)` for a jitted function, which runs a user's JAX code.
        barrier: Gives back an array, whose value the compiler may no longer take for a constant.
        dot: The sum of two arrays' products.
        top_k: `top_k(x, k)` gives the places of the k largest entries, largest first.
        cholesky: The lower factor of a matrix, or NaN if it is not positive definite.
        invert_lower: The inverse of a lower triangular matrix.
    """

    xp: Any
    while_loop: Callable[..., Any]
    when: Callable[..., Any]
    call: Callable[..., Any]
    barrier: Callable[[Any], Any]
    dot: Callable[[Any, Any], Any]
    top_k: Callable[[Any, int], Any]
    cholesky: Callable[[Any], Any]
    invert_lower: Callable[[Any], Any]

    def fori_loop(self, count: Any, body: Callable[[Any, T], T], carry: T) -> T:
        def step(both: tuple[Any, T]) -> tuple[Any, T]:
            return both[0] + 1, body(*both)

        return self.while_loop(lambda both: both[0] < count, step, (np.int32(0), carry))[1]


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any of the values is JAX's, and otherwise NumPy."""
    for value in values:
        if not isinstance(value, np.ndarray | np.generic | float | int):
            return jnp
    return np


def in_float64() -> contextlib.AbstractContextManager[Any]:
    """Turns on x64 for this thread, until the block ends."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(True)


def _like(old: T, new: T) -> T:
    return jax.tree.map(lambda a, b: jnp.asarray(b, jnp.result_type(a)), old, new)


def _traced_loop(going: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    return lax.while_loop(going, lambda old: _like(old, body(old)), _like(carry, carry))


def _traced_when(condition: Any, function: Callable[[], T], otherwise: T) -> T:
    otherwise = _like(otherwise, otherwise)
    return lax.cond(condition, lambda: _like(otherwise, function()), lambda: otherwise)


def _host_loop(going: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    while going(carry):
        carry = body(carry)
    return carry


def _host_call(function: Callable[..., T], *arguments: Any) -> T:
    is_wide = any(getattr(x, "dtype", None) == np.float64 for x in jax.tree.leaves(arguments))
    with jax.core.eval_context(), in_float64() if is_wide else contextlib.nullcontext():
        return jax.tree.map(np.asarray, function(*arguments))


def _host_dot(a: np.ndarray, b: np.ndarray) -> np.floating:
    """On long vectors BLAS would wake its threads, which then spin on the cores that ours need."""
    return np.vdot(a, b) if a.size <= 8192 else np.einsum("i,i", a.ravel(), b.ravel())


def _host_top_k(x: np.ndarray, k: int) -> np.ndarray:
    places = np.argpartition(-x, k - 1)[:k]
    return places[np.lexsort((places, -x[places]))].astype(np.int32)


def _host_cholesky(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def _host_invert_lower(factor: np.ndarray) -> np.ndarray:
    if factor.ndim > 2:
        return np.stack([_host_invert_lower(x) for x in factor])
    return scipy.linalg.lapack.dtrtri(factor.T)[0].T


def _traced_invert_lower(factor: Any) -> Any:
    identity = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


HOST = Backend(
    xp=np,
    while_loop=_host_loop,
    when=lambda condition, function, otherwise: function() if condition else otherwise,
    call=_host_call,
    barrier=lambda x: x,
    dot=_host_dot,
    top_k=_host_top_k,
    cholesky=_host_cholesky,
    invert_lower=_host_invert_lower,
)
TRACED = Backend(
    xp=jnp,
    while_loop=_traced_loop,
    when=_traced_when,
    call=lambda function, *arguments: function(*arguments),
    barrier=lax.optimization_barrier,
    dot=jnp.vdot,
    top_k=lambda x, k: lax.top_k(x, k)[1],
    cholesky=jnp.linalg.cholesky,
    invert_lower=_traced_invert_lower,
)
