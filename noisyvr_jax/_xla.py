"""Works round two traps of XLA's CPU back end, in loops of tiny steps.

It runs each operation of a loop's body as a separate call, which costs more than a whole step
should, and it copies arrays that a step updates. All use of XLA's private attributes is here.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from noisyvr_jax._checks import is_traced

T = TypeVar("T")

FUSES_LOOPS = jax.__version_info__ >= (0, 12, 1)
"""Whether XLA's CPU back end compiles a whole loop as one native function by itself."""

GATHER_LIMIT = 3 * 2**27
"""It does so if a turn reads under 1 GiB, and counts all of any array that is gathered from.

So arrays of more bytes than this are read a slice at a time.
"""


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

    @jax.custom_jvp
    def run(*operands: Any) -> Any:
        return lax.platform_dependent(*operands, cpu=marked, default=call)[0]

    # `jax.grad` splits a differentiated call in two, and each part leaves some operands unused.
    run.defjvp(lambda primals, tangents: (run(*primals), jax.jvp(call, primals, tangents)[1][0]))
    return jax.tree.unflatten(jax.tree.structure(outline), run(list(traced.consts), carry))


def vectorising(x: Array) -> Array:
    """The integer vector `x`, by way of a scatter that changes nothing.

    In a native function without a scatter, XLA unrolls short loops, such as the one along a dense
    row, into scalar code. With one it leaves them whole, and they become vector code.
    """
    return x.at[jnp.resize(x, (2,))].add(0, mode="drop")


def after(earlier: Array, indices: Array) -> Array:
    """`indices`, which now wait for `earlier` to be computed.

    From JAX 0.12.2, a loop is not one native function if two of its operations on large arrays
    could run side by side. That made steps on a click log four times slower.
    """
    if not FUSES_LOOPS or not is_traced(earlier):
        return indices
    never = lax.optimization_barrier(jnp.asarray(False))
    return jnp.where(never, earlier[(0,) * earlier.ndim].astype(indices.dtype), indices)


def settled(tree: T) -> T:
    """`tree`, all of which is computed before any of it is used.

    XLA copies an array that is read and then written, unless it can prove the order. A loop that
    takes in all that was read and gives out the places to write proves it, though it never turns.
    """
    if not is_traced(tree):
        return tree

    def turn(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        todo, tree = carry
        return todo & False, jax.tree.map(jnp.zeros_like, tree)

    never = lax.optimization_barrier(jnp.asarray(False))
    return lax.while_loop(lambda carry: carry[0], turn, (never, tree))[1]


@jax.custom_jvp
def settled_values(tree: Any) -> Any:
    """`settled`, for code that `jax.grad` goes through. Derivatives bypass the loop."""
    return settled(tree)


settled_values.defjvp(lambda primals, tangents: (settled_values(*primals), *tangents))
