"""Makes a loop of tiny steps fast on XLA's CPU back end, alone and under `vmap`.

That back end runs each operation of a loop's body as a separate call, which costs more than a
whole step should. `fused` asks it to compile the loop as one native function.

`vmap` would put a grid's axis first, so that a column's values for 16 runs would lie in 16 cache
lines. `over_lanes` keeps them side by side in every `Table`, and leaves the rest to `vmap`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from noisyvr_jax._arrays import take

T = TypeVar("T")
Fields = dict[str, Array]

FUSES_LOOPS = jax.__version_info__ >= (0, 12, 1)
"""Whether XLA's CPU back end compiles whole loops by itself."""

VECTOR = 4
"""A write of this many fields is one vector store, while one of three is a loop of branches."""

_LANES = "noisyvr_lanes"


def fused(function: Callable[[T], T], carry: T) -> T:
    """`function(carry)`, as one native function on a CPU. It must not scatter, sort or call out.

    The two attributes are those that XLA puts on loops it finds small enough by itself. Where
    they mean nothing, the result is the same and only the speed differs.
    """
    if FUSES_LOOPS:
        return function(carry)
    traced, outline = jax.make_jaxpr(function, return_shape=True)(carry)

    # XLA aborts on such a call if it leaves an operand unused. So all that the function closes
    # over also comes out again, between barriers that keep it from being pruned.
    @jax.jit
    def call(constants: list[Any], carry: T) -> tuple[Any, Any]:
        results = jax.core.eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves(carry))
        return results, lax.optimization_barrier(constants)

    def marked(*operands: Any) -> tuple[Any, Any]:
        outputs = set_xla_metadata(call(*operands), xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(outputs)

    results, _ = lax.platform_dependent(list(traced.consts), carry, cpu=marked, default=call)
    return jax.tree.unflatten(jax.tree.structure(outline), results)


@custom_vmap
def largest(x: Array) -> Array:
    """`x`; under `vmap`, its maximum over the grid. A loop bounded by it is shared by all runs."""
    return x


@largest.def_vmap
def _largest_over_grid(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return largest(x.max(axis=0)), False


@custom_vmap
def update_if(active: Array, new: T, old: T) -> T:
    """`new`. Under `vmap`, where a loop goes on for the sake of other runs, `old` if not active."""
    return new


@update_if.def_vmap
def _update_active_runs(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
    active, new, old = _broadcast(size, tuple(batched), args)
    kept = jax.vmap(lambda a, *trees: jax.tree.map(lambda x, y: jnp.where(a, x, y), *trees))
    # Runs of an outer grid may have stopped too; for them, `active` is false throughout.
    return kept(active, new, old), jax.tree.map(lambda _: True, new)


@custom_vmap
def _own_lane(values: Array, lane: Array) -> Array:
    return values[lane]


@_own_lane.def_vmap
def _every_lane(size: int, batched: list[bool], values: Array, lane: Array) -> tuple[Array, bool]:
    return values, True


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    """Named arrays of one shape, interleaved so that all of an index's fields share a cache line.

    `data` has the shape (length, fields, ...), or (length, fields, lanes, ...) in `over_lanes`.
    """

    data: Array
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    lanes: bool = dataclasses.field(metadata={"static": True}, default=False)

    @classmethod
    def pack(cls, fields: Fields) -> "Table":
        return cls(jnp.stack(list(fields.values()), axis=1), tuple(fields))

    def unpack(self) -> Fields:
        return self._split(self.data, 1)

    def read(self, index: Array) -> Fields:
        """The fields at one index, or at an array of them."""
        if index.ndim:
            return self._split(take(self.data, index), index.ndim)
        return self._split(lax.dynamic_index_in_dim(self.data, _unsigned(index), keepdims=False), 0)

    def write(self, index: Array, fields: Fields) -> "Table":
        """Sets the fields at one index, or at an array of them, where those out of range drop.

        At one index, `fields` may be only the table's first few.
        """
        if index.ndim:
            data = self.data.at[_unsigned(index)].set(self._join(fields, index.ndim), mode="drop")
        else:
            corner = (_unsigned(index), *[jnp.uint32(0)] * (self.data.ndim - 1))
            data = lax.dynamic_update_slice(self.data, self._join(fields, 0)[None], corner)
        return dataclasses.replace(self, data=data)

    def add(self, indices: Array, fields: Fields) -> "Table":
        """Adds to the fields that are given, at an array of indices that may repeat."""
        zeros = jnp.zeros_like(next(iter(fields.values())))
        values = self._join(dict.fromkeys(self.names, zeros) | fields, indices.ndim)
        data = self.data.at[_unsigned(indices)].add(values, mode="promise_in_bounds")
        return dataclasses.replace(self, data=data)

    def with_field(self, name: str, values: Array) -> "Table":
        """Sets one field at every index, outside `over_lanes`."""
        data = lax.dynamic_update_index_in_dim(self.data, values, self.names.index(name), 1)
        return dataclasses.replace(self, data=data)

    def read_block(self, start: Array, size: int) -> Fields:
        return self._split(lax.dynamic_slice_in_dim(self.data, start, size), 1)

    def write_block(self, start: Array, fields: Fields) -> "Table":
        data = lax.dynamic_update_slice_in_dim(self.data, self._join(fields, 1), start, 0)
        return dataclasses.replace(self, data=data)

    def _split(self, values: Array, axis: int) -> Fields:
        fields = dict(zip(self.names, jnp.unstack(values, axis=axis), strict=True))
        if not self.lanes:
            return fields
        lane = lax.axis_index(_LANES)
        return {name: _own_lane(jnp.moveaxis(x, axis, 0), lane) for name, x in fields.items()}

    def _join(self, fields: Fields, axis: int) -> Array:
        values = [fields[name] for name in self.names[: len(fields)]]
        values = lax.all_gather(values, _LANES, axis=axis) if self.lanes else values
        if axis:
            return jnp.stack(values, axis)
        # For one index, selects compile to straight-line code, and a stack to a loop of branches.
        field = lax.broadcasted_iota(jnp.int32, (len(values), *values[0].shape), 0)
        joined = jnp.broadcast_to(values[0], field.shape)
        for k, value in enumerate(values[1:], 1):
            joined = jnp.where(field == k, value[None], joined)
        return joined


def over_lanes(function: Callable[[Any, Any, T], T]) -> Callable[[Any, Any, T], T]:
    """Gives `function(shared, own, carry) -> carry` its own rule for `vmap`.

    `shared` must hold all that decides which rows are read. If it is the same for every run, the
    runs advance together, as lanes of each `Table`. If not, they run one after another.
    """
    wrapped = custom_vmap(function)

    def together(size: int, own_axes: Any, shared: Any, own: Any, carry: T) -> T:
        carry = _map_tables(lambda t: Table(jnp.moveaxis(t.data, 0, 2), t.names, True), carry)
        axes = jax.tree.map(lambda x: None if isinstance(x, Table) else 0, carry, is_leaf=_is_table)
        run = jax.vmap(function, (None, own_axes, axes), axes, axis_name=_LANES, axis_size=size)
        return _map_tables(
            lambda t: Table(jnp.moveaxis(t.data, 2, 0), t.names), run(shared, own, carry)
        )

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], shared: Any, own: Any, carry: T) -> tuple[T, Any]:
        if any(jax.tree.leaves(batched[0])):
            carry = jax.vmap(sequential_vmap(function), _axes(tuple(batched)))(shared, own, carry)
        else:
            run = sequential_vmap(lambda *args: together(size, _axes(batched[1]), *args))
            carry = run(shared, own, _broadcast(size, batched[2], carry))
        return carry, jax.tree.map(lambda _: True, carry)

    return wrapped


def _unsigned(index: Array) -> Array:
    return index.astype(jnp.uint32)


def _is_table(node: Any) -> bool:
    return isinstance(node, Table)


def _map_tables(function: Callable[[Table], Table], tree: T) -> T:
    return jax.tree.map(lambda x: function(x) if _is_table(x) else x, tree, is_leaf=_is_table)


def _axes(batched: Any) -> Any:
    return jax.tree.map(lambda flag: 0 if flag else None, batched)


def _broadcast(size: int, batched: Any, tree: T) -> T:
    return jax.tree.map(
        lambda x, flag: x if flag else jnp.broadcast_to(x, (size, *x.shape)), tree, batched
    )
