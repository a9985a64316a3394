"""What the solvers know of a loss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Loss(NamedTuple):
    """A loss, for one row.

    Attributes:
        name: What messages call it.
        labels: "binary" (folded into the features), "classes" or "real".
        value: φ(z, y).
        slope: φ′(z, y).
        curvature: An upper bound on φ″, if known.
        smoothed: (E φ′, E φ″), roughly, given z's mean, its variance and y.
        best_constant: The best intercept, from the classes' shares or the mean target.
        quadratic: Whether φ is ½‖z − y‖², so that only z's mean and variance matter.
        flat_tails: Whether φ′ is bounded, and φ falls towards 0 without ever reaching it.
        shift_invariant: Whether adding one number to all outputs changes nothing.
        pairs: Whether a sample is a positive row minus a negative one.
        opaque: Whether it is a user's function, of which nothing else is known.
        third: E φ‴/2, roughly, given z's mean and its variance.
        diagonal: The diagonal of φ″, where that is cheaper than by differentiating.
        takes_rows: Whether `value`, `slope` and `diagonal` also take many rows at once, as JAX's
            or as NumPy's arrays. If not, they are mapped over the rows and compiled.
        by_output: Whether each output has a loss of its own. `value` then leaves them unsummed.
        of_residual: Whether φ depends on z − y alone.
        under_normal: For many rows, E φ and the means of its first four derivatives for a normal z,
            given its mean, its variance and y.
        log_link: Its `Exponents`, if φ is a deviance of the mean exp(z).
    """

    name: str
    labels: str
    value: Callable[[Array, Array], Array]
    slope: Callable[[Array, Array], Array]
    curvature: float | None
    smoothed: Callable[[Array, Array, Array], tuple[Array, Array]] | None
    best_constant: Callable[[Array], Array] | None = None
    quadratic: bool = False
    flat_tails: bool = False
    shift_invariant: bool = False
    pairs: bool = False
    opaque: bool = False
    third: Callable[[Array, Array], Array] | None = None
    diagonal: Callable[[Array, Array], Array] | None = None
    takes_rows: bool = False
    by_output: bool = False
    of_residual: bool = False
    under_normal: Callable[[Array, Array, Array], list[Array]] | None = None
    log_link: Any = None

    def curvature_at(self, z: Array, y: Array) -> Array:
        """φ″(z, y), or with K outputs its diagonal."""
        if self.diagonal is not None:
            return self.diagonal(z, y)
        hessian = jax.jacfwd(self.slope)(z, y)
        return jnp.diagonal(hessian) if z.ndim else hessian
