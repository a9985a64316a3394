"""Keeps all that a column owns under `lazy` in one row of an array, whatever its dtypes."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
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
    """The bits of `Record`, interleaved. `like` has their dtypes, in arrays without rows."""

    bits: Array
    like: Record

    @classmethod
    def pack(cls, fields: Record) -> "Records":
        leaves = jax.tree.leaves(fields)
        word = _unsigned(max(x.dtype.itemsize for x in leaves))
        words = [x.view(_unsigned(x.dtype.itemsize)).astype(word) for x in leaves]
        return cls(namespace(*words).stack(words, 1), jax.tree.map(lambda x: x[:0], fields))

    def unpack(self) -> Record:
        leaves, structure = jax.tree.flatten(self.like)
        pairs = zip(unstacked(self.bits, 1), leaves, strict=True)
        return jax.tree.unflatten(
            structure, [x.astype(_unsigned(y.dtype.itemsize)).view(y.dtype) for x, y in pairs]
        )

    def read(self, columns: Array) -> Array:
        """The bits of some columns."""

        def one_by_one() -> Array:
            def row(column: Array) -> Array:
                return lax.dynamic_index_in_dim(self.bits, column, keepdims=False)

            return lax.map(row, columns.astype(jnp.uint32))

        return self._either(lambda: take(self.bits, columns), one_by_one)

    def write(self, columns: Array, bits: Array) -> "Records":
        """Sets as many leading fields and outputs as `bits` has. Any one of a repeat wins."""
        columns = columns.astype(jnp.uint32)

        def at_once() -> Array:
            return self.bits.at[columns, *map(slice, bits.shape[1:])].set(
                bits, mode="promise_in_bounds"
            )

        def write_one(table: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
            corner = entry[0], *[jnp.uint32(0)] * (table.ndim - 1)
            return lax.dynamic_update_slice(table, entry[1][None], corner), None

        new = self._either(at_once, lambda: lax.scan(write_one, self.bits, (columns, bits))[0])
        return Records(new, self.like)

    def _either(self, at_once: Callable[[], Array], one_by_one: Callable[[], Array]) -> Array:
        """A step has a gather and two scatters, each of which counts towards `GATHER_LIMIT`."""
        if not FUSES_LOOPS or self.bits.nbytes <= GATHER_LIMIT // 3:
            return at_once()
        return lax.platform_dependent(cpu=one_by_one, default=at_once)


def _unsigned(size: int) -> Any:
    return jnp.dtype(f"uint{8 * size}")
