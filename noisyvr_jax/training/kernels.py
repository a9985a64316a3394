"""Makes a loop of tiny steps fast on XLA's CPU back end, and lets a grid's runs share it.

That back end runs each operation of a loop's body as a separate call, which costs more than a
whole step should. `fused` asks it to compile the loop as one native function.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from noisyvr_jax._arrays import FUSES_LOOPS

T = TypeVar("T")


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


def vectorising(x: Array) -> Array:
    """The integer vector `x`, by way of a scatter that changes nothing.

    In a native function without a scatter, XLA unrolls short loops, such as the one along a dense
    row, into scalar code. With one it leaves them whole, and they become vector code.
    """
    return x.at[jnp.resize(x, (2,))].add(0, mode="drop")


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
    active, new, old = broadcast_unbatched(size, tuple(batched), args)
    kept = jax.vmap(lambda a, *trees: jax.tree.map(lambda x, y: jnp.where(a, x, y), *trees))
    # Runs of an outer grid may have stopped too; for them, `active` is false throughout.
    return kept(active, new, old), jax.tree.map(lambda _: True, new)


def broadcast_unbatched(size: int, batched: Any, tree: T) -> T:
    """For a `vmap` rule: gives the grid's axis to the leaves that lack it."""
    return jax.tree.map(
        lambda x, flag: x if flag else jnp.broadcast_to(x, (size, *x.shape)), tree, batched
    )
