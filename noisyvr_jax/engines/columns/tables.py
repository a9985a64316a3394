"""Interleaved arrays, which give a column's fields one cache line, alone and under `vmap`.

`vmap` would put a grid's axis first, so that a column's values for 16 runs would lie in 16 cache
lines. `over_lanes` keeps them side by side in every `Table`, and leaves the rest to `vmap`.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from noisyvr_jax._arrays import expand, interleave, take, unstacked
from noisyvr_jax._grids import broadcast_unbatched, differentiated_as
from noisyvr_jax._pytrees import map_nodes, pytree, static

T = TypeVar("T")
Fields = dict[str, Array]

VECTOR = 4
"""A CPU adds to this many fields at once, but to three one by one."""

_LANES = "noisyvr_lanes"


def _in_lanes() -> bool:
    try:
        lax.axis_size(_LANES)
    except NameError:
        return False
    return True


@custom_vmap
def _own_lane(values: Array, lane: Array) -> Array:
    return values[lane]


@_own_lane.def_vmap
def _every_lane(size: int, batched: list[bool], values: Array, lane: Array) -> tuple[Array, bool]:
    return values, True


@pytree
@dataclasses.dataclass(frozen=True)
class Table:
    """Named arrays of one shape.

    `data` has the shape (length, fields, ...), or (length, fields, lanes, ...) in `over_lanes`.
    """

    data: Array
    names: tuple[str, ...] = static()
    lanes: bool = static(False)

    @classmethod
    def pack(cls, fields: Fields) -> "Table":
        values, lanes = list(fields.values()), _in_lanes()
        values = lax.all_gather(values, _LANES, axis=1) if lanes else values
        return cls(interleave(values, 1), tuple(fields), lanes)

    @property
    def wide(self) -> bool:
        """Whether each field is itself a vector, of lanes or of outputs."""
        return self.data.ndim > 2

    def unpack(self) -> Fields:
        return self._split(self.data, 1)

    def field(self, name: str) -> Array:
        """One field, as a plain copy: sums over it would otherwise go along an axis of length 1."""
        return lax.optimization_barrier(self.unpack()[name])

    def read(self, index: Array) -> Fields:
        """The fields at one index, or at an array of them."""
        if index.ndim > 1:
            return self._split(take(self.data, index), index.ndim)

        if index.ndim and self.wide:
            # Such fields span several cache lines. Copying them all lets the misses overlap.
            return self._split(lax.optimization_barrier(take(self.data, index)), 1)

        # Each field is loaded where it is used. One slice of them all would be copied first.
        def kth(k: int) -> Array:
            def load(index: Array) -> Array:
                return self._slice(index, k, 1)[0, 0]

            return self._own((jax.vmap(load) if index.ndim else load)(index), index.ndim)

        return {name: kth(k) for k, name in enumerate(self.names)}

    def write(self, index: Array, fields: Fields) -> "Table":
        """Sets the fields at one index, or at an array of them, where those out of range drop."""
        values = self._join([fields[name] for name in self.names], index.ndim)
        if not index.ndim:
            return self._with_slice(index, values[None])
        return self._with(self.data.at[index.astype(jnp.uint32)].set(values, mode="drop"))

    def add(self, indices: Array, fields: Fields) -> "Table":
        """Adds to the fields that are given, at an array of indices that may repeat."""
        zeros = jnp.zeros_like(next(iter(fields.values())))
        values = self._join([fields.get(name, zeros) for name in self.names], indices.ndim)
        places = self.data.at[indices.astype(jnp.uint32)]
        return self._with(places.add(values, mode="promise_in_bounds"))

    def vector(self, fields: Fields) -> Array:
        """Values for any of the first three fields, in the form that `add_at` takes."""
        zeros = jnp.zeros(self.data.shape[2 + self.lanes :], self.data.dtype)
        return self._join([zeros + fields.get(name, 0) for name in self._changing], 0)

    def add_at(self, index: Array, terms: Iterable[tuple[Array, Array]]) -> "Table":
        """Adds amount·vector at one index, for each (amount, vector) of `terms`."""
        total = self._slice(index, 0, len(self._changing))
        for amount, vector in terms:
            amount = lax.all_gather(amount, _LANES) if self.lanes else amount
            if amount.ndim:  # Or XLA would work it out again for each field.
                amount = lax.optimization_barrier(amount)
            total += expand(amount, vector.ndim - 1)[None, None] * vector[None]
        return self._with_slice(index, total)

    def with_field(self, name: str, values: Array) -> "Table":
        """Sets one field at every index, outside `over_lanes`."""
        return self._with(
            lax.dynamic_update_index_in_dim(self.data, values, self.names.index(name), 1)
        )

    def read_block(self, start: Array, size: int) -> Fields:
        return self._split(lax.dynamic_slice_in_dim(self.data, start, size), 1)

    def write_block(self, start: Array, fields: Fields) -> "Table":
        return self._with_slice(start, self._join([fields[name] for name in self.names], 1))

    @property
    def _changing(self) -> tuple[str, ...]:
        """The first three fields, and a fourth if that fills a vector."""
        return self.names[: VECTOR - self.wide]

    def _corner(self, index: Array, field: int) -> tuple[Array, ...]:
        return index.astype(jnp.uint32), jnp.uint32(field), *[jnp.uint32(0)] * (self.data.ndim - 2)

    def _slice(self, index: Array, field: int, count: int) -> Array:
        shape = (1, count, *self.data.shape[2:])
        return lax.dynamic_slice(self.data, self._corner(index, field), shape)

    def _with_slice(self, index: Array, values: Array) -> "Table":
        return self._with(lax.dynamic_update_slice(self.data, values, self._corner(index, 0)))

    def _with(self, data: Array) -> "Table":
        return dataclasses.replace(self, data=data)

    def _own(self, x: Array, axis: int) -> Array:
        """This run's part of a field, whose lanes lie along `axis`."""
        return _own_lane(jnp.moveaxis(x, axis, 0), lax.axis_index(_LANES)) if self.lanes else x

    def _split(self, values: Array, axis: int) -> Fields:
        fields = zip(self.names, unstacked(values, axis), strict=True)
        return {name: self._own(x, axis) for name, x in fields}

    def _join(self, values: list[Array], axis: int) -> Array:
        values = lax.all_gather(values, _LANES, axis=axis) if self.lanes else values
        return interleave(values, axis)


def over_lanes(function: Callable[[Any, Any, T], T]) -> Callable[[Any, Any, T], T]:
    """Gives `function(shared, own, carry) -> carry` its own rule for `vmap`.

    `shared` must hold all that decides which rows are read. If it is the same for every run, the
    runs advance together, as lanes of each `Table`. If not, they run one after another.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], shared: Any, own: Any, carry: T) -> tuple[T, Any]:
        if any(jax.tree.leaves(batched[0])):
            carry = jax.vmap(sequential_vmap(function), _axes(tuple(batched)))(shared, own, carry)
        else:
            flags = tuple(jax.tree.leaves(batched[1]))
            run = sequential_vmap(functools.partial(_together, function, size, flags))
            carry = run(shared, own, broadcast_unbatched(size, batched[2], carry))
        return carry, jax.tree.map(lambda _: True, carry)

    return differentiated_as(function, wrapped)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _together(function: Any, size: int, batched: Any, shared: Any, own: Any, carry: T) -> T:
    """`vmap` applies a rule to a loop's body several times, and `jit` spares it the tracing."""
    own_axes = _axes(jax.tree.unflatten(jax.tree.structure(own), batched))
    carry = map_nodes(Table, lambda t: Table(jnp.moveaxis(t.data, 0, 2), t.names, True), carry)
    axes = jax.tree.map(lambda x: None if isinstance(x, Table) else 0, carry, is_leaf=_is_table)
    run = jax.vmap(function, (None, own_axes, axes), axes, axis_name=_LANES, axis_size=size)
    carry = run(shared, own, carry)
    return map_nodes(Table, lambda t: Table(jnp.moveaxis(t.data, 2, 0), t.names), carry)


def _is_table(node: Any) -> bool:
    return isinstance(node, Table)


def _axes(batched: Any) -> Any:
    return jax.tree.map(lambda flag: 0 if flag else None, batched)
