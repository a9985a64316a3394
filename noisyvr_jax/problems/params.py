"""The parameters of a linear model, as a pair or stacked in one array."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from noisyvr_jax._arrays import expand, namespace, scale_rows


class Params(NamedTuple):
    """A linear model, z = xᵀ·coef + intercept.

    Attributes:
        coef: Shape (d,), or (d, K) for K outputs.
        intercept: Shape (), or (K,); None if the problem has none.
    """

    coef: Any
    intercept: Any = None


def stack(params: Params) -> Array:
    """The coefficients and then the intercept, or zeros in its place."""
    coef, xp = params.coef, namespace(*(x for x in params if x is not None))
    last = xp.zeros(coef.shape[1:], coef.dtype) if params.intercept is None else params.intercept
    return xp.concatenate([coef, xp.asarray(last)[None]])


def unstack(vector: Array | np.ndarray, intercept: bool) -> Params:
    return Params(vector[:-1], vector[-1] if intercept else None)


def is_coef(vector: Array | np.ndarray) -> Array:
    """A mask that is False at a stacked vector's intercept, and broadcasts against it."""
    return expand(namespace(vector).arange(len(vector)) < len(vector) - 1, vector.ndim)


def shifts(
    intercept: Array | None, offsets: Array | None, signs: Array | None = None
) -> Array | int:
    """signs·b + offsets, which broadcasts against products of shape (rows, *outputs).

    Args:
        intercept: b.
        offsets: One for each row and output. They are folded already where `signs` are given.
        signs: The intercept's feature in each folded row.
    """
    if intercept is None:
        return 0 if offsets is None else offsets
    shift = scale_rows(signs, intercept[None])
    return shift if offsets is None else shift + offsets
