"""Keeps XLA's CPU back end from copying a large array of which a step changes a few rows."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._checks import is_traced

T = TypeVar("T")


@jax.custom_jvp
def settled(tree: T) -> T:
    """`tree`, all of which is computed before any of it is used.

    On a CPU, XLA copies an array that is read and then written, unless it can prove the order. A
    loop that takes in all that was read and gives out the places to write proves it, though it
    never turns. An accelerator would wait for the host at such a loop, so it gets none.
    """
    if not is_traced(tree):
        return tree
    return lax.platform_dependent(tree, cpu=_through_a_loop, default=lambda tree: tree)


settled.defjvp(lambda primals, tangents: (settled(*primals), *tangents))


def _through_a_loop(tree: Any) -> Any:
    def turn(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        todo, tree = carry
        return todo & False, jax.tree.map(jnp.zeros_like, tree)

    never = lax.optimization_barrier(jnp.asarray(False))
    return lax.while_loop(lambda carry: carry[0], turn, (never, tree))[1]
