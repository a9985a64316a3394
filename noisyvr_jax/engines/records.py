"""Keeps all that a column owns under `lazy` in one row of an array, whatever its dtypes."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from noisyvr_jax._arrays import take, unstacked
from noisyvr_jax._backend import namespace
from noisyvr_jax._pytrees import pytree
from noisyvr_jax._xla import FUSES_LOOPS, GATHER_LIMIT


class Record(NamedTuple):
    """What columns own. Each array has the coefficients' shape.

    Attributes:
        slot: Scratch space, in which a step numbers its columns.
        weight: 1/(the chance of being touched).
        lag: See `engines.lazy`. None without an average.
        state: The leaves of the chain's state that are shaped like the coefficients.
    """

    slot: Any
    weight: Any
    coef: Any
    lag: Any
    state: list[Any]


@pytree
@dataclasses.dataclass(frozen=True)
class Records:
    """The fields of `Record`, interleaved. `like` has their dtypes, in arrays without rows."""

    words: Array
    like: Record

    @classmethod
    def pack(cls, fields: Record) -> "Records":
        leaves = jax.tree.leaves(fields)
        dtype = np.dtype(f"f{max(x.dtype.itemsize for x in leaves)}")
        words = [encoded(x, dtype) for x in leaves]
        return cls(namespace(*words).stack(words, 1), jax.tree.map(lambda x: x[:0], fields))

    def unpack(self) -> Record:
        leaves, structure = jax.tree.flatten(self.like)
        pairs = zip(unstacked(self.words, 1), leaves, strict=True)
        return jax.tree.unflatten(structure, [_decoded(x, like.dtype) for x, like in pairs])

    def read(self, columns: Array) -> Array:
        """The words of some columns."""

        def one_by_one() -> Array:
            def row(column: Array) -> Array:
                return lax.dynamic_index_in_dim(self.words, column, keepdims=False)

            return lax.map(row, columns.astype(jnp.uint32))

        return self._either(lambda: take(self.words, columns), one_by_one)

    def write(self, columns: Array, words: Array) -> "Records":
        """Sets as many leading fields and outputs as `words` has. Any one of a repeat wins."""
        columns = columns.astype(jnp.uint32)

        def at_once() -> Array:
            return self.words.at[columns, *map(slice, words.shape[1:])].set(
                words, mode="promise_in_bounds"
            )

        def write_one(table: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
            corner = entry[0], *[jnp.uint32(0)] * (table.ndim - 1)
            return lax.dynamic_update_slice(table, entry[1][None], corner), None

        new = self._either(at_once, lambda: lax.scan(write_one, self.words, (columns, words))[0])
        return Records(new, self.like)

    def _either(self, at_once: Callable[[], Array], one_by_one: Callable[[], Array]) -> Array:
        """A step has a gather and two scatters, each of which counts towards `GATHER_LIMIT`."""
        if not FUSES_LOOPS or self.words.nbytes <= GATHER_LIMIT // 3:
            return at_once()
        return lax.platform_dependent(cpu=one_by_one, default=at_once)


def encoded(x: Array, dtype: Any) -> Array:
    """A field as floats of a dtype that is at least as wide.

    Floats keep their values, and so their derivatives, which a bitcast would lose. Integers keep
    their bits, mixed with those of 1.0 so that a small one is no subnormal, which may be flushed.
    """
    if jnp.issubdtype(x.dtype, jnp.floating):
        return x.astype(dtype)
    one = _bits_of_one(dtype)
    return (x.astype(one.dtype) ^ one).view(dtype)


def _decoded(x: Array, dtype: Any) -> Array:
    if jnp.issubdtype(dtype, jnp.floating):
        return x.astype(dtype)
    one = _bits_of_one(x.dtype)
    return (x.view(one.dtype) ^ one).astype(dtype)


def _bits_of_one(dtype: Any) -> np.ndarray:
    return np.ones((), dtype).view(f"i{dtype.itemsize}")
