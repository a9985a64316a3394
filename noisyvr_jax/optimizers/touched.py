"""The keyword `touched`, by which `lazy` tells a chain that it runs on some columns only."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from noisyvr_jax._arrays import expand
from noisyvr_jax.optimizers import features as ft
from noisyvr_jax.optimizers.slices import gather


class Touched(NamedTuple):
    """Which columns `lazy` has given a chain in this step, and how rare they are.

    Under `lazy`, the coefficients and all that is shaped like them have a row for each slot of the
    step, and not for each column. The keyword `touched` has the parameters' structure, with a
    `Touched` for the coefficients and None for each other leaf.

    Attributes:
        columns: The column in each slot. Unused slots have one that is out of range.
        weights: 1/(the chance that a step touches the column), and 0 in unused slots.
    """

    columns: Array
    weights: Array


def divide_by_chances(terms: optax.Updates, touched: Any) -> optax.Updates:
    """Scales a term that is due to every column at every step, such as S-SAGA's m, for `lazy`.

    There a column gets it only when it is touched, so it must be divided by the chance of that.

    Args:
        terms: They have the parameters' structure.
        touched: That keyword of `update`. Outside `lazy` it is None, and nothing is scaled.

    Examples:
        >>> touched = nv.Touched(columns=jnp.array([7, 2]), weights=1 / jnp.array([0.5, 0.25]))
        >>> nv.divide_by_chances(jnp.ones(2), touched).tolist()
        [2.0, 4.0]
    """
    return map_touched(weighted, touched, terms)


def map_touched(function: Any, touched: Any, tree: ft.PyTree, *rest: ft.PyTree) -> ft.PyTree:
    """`jax.tree.map`, which first gives `function` each leaf's `Touched`, or None."""
    if touched is None:
        return jax.tree.map(lambda *leaves: function(None, *leaves), tree, *rest)
    parts = ft.prune(touched, tree)
    return jax.tree.map(lambda x, part, *ys: function(part, x, *ys), tree, parts, *rest)


def weighted(part: Touched | None, x: Array) -> Array:
    """A term that is due at every step, enlarged for the steps that miss its column."""
    return x if part is None else expand(part.weights, x.ndim).astype(x.dtype) * x


def sliced(part: Touched | None, x: Any) -> Array:
    """The touched columns of an array that has them all."""
    return jnp.asarray(x) if part is None else gather(x, part.columns)


def compounded(part: Touched | None, share: Array, like: Array) -> Array:
    """1 − (1 − share)^weight: how far a running mean moves from one touch to the next."""
    if part is not None:
        exponent = jnp.maximum(expand(part.weights, like.ndim), 1)
        share = -jnp.expm1(exponent * jnp.log1p(-share))
    return share.astype(like.dtype)
