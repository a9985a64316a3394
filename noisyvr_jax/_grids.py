"""Lets the runs of a `vmap` grid share one loop."""

from jax import Array
from jax.custom_batching import custom_vmap


@custom_vmap
def largest(x: Array) -> Array:
    """`x`; under `vmap`, its maximum over the grid. A loop bounded by it is shared by all runs."""
    return x


@largest.def_vmap
def _largest_over_grid(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return largest(x.max(axis=0)), False
