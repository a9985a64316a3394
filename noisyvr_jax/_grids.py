"""Lets the runs of a `vmap` grid share one loop."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.custom_batching import custom_vmap

T = TypeVar("T")


@custom_vmap
def largest(x: Array) -> Array:
    """`x`; under `vmap`, its maximum over the grid. A loop bounded by it is shared by all runs."""
    return x


@largest.def_vmap
def _largest_over_grid(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return largest(x.max(axis=0)), False


def differentiated_as(plain: Callable[..., T], special: Callable[..., T]) -> Callable[..., T]:
    """`special`, which is a `custom_vmap`, with the derivative of `plain`, which equals it.

    JAX fails to batch a `custom_vmap`'s own derivative by the tangents alone, as `jacfwd` does.
    """
    function = jax.custom_jvp(lambda *arguments: special(*arguments))
    function.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return function


def update_if(active: Array, new: T, old: T) -> T:
    """`new`. Under `vmap`, where a loop goes on for the sake of other runs, `old` if not active."""
    return differentiated_as(optax.tree.where, _update)(active, new, old)


@custom_vmap
def _update(active: Array, new: T, old: T) -> T:
    return new


@_update.def_vmap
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
