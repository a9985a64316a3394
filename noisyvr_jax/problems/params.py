"""The parameters of a linear model."""

from typing import Any, NamedTuple


class Params(NamedTuple):
    """A linear model, z = xᵀ·coef + intercept.

    Attributes:
        coef: Shape (d,), or (d, K) for K outputs.
        intercept: Shape (), or (K,); None if the problem has none.
    """

    coef: Any
    intercept: Any = None
