"""What the solvers know of a loss, and a user's function in that form."""

import abc
import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from noisyvr_jax._arrays import Setting, call_jitted, namespace
from noisyvr_jax._pytrees import pytree, static
from noisyvr_jax.problems.noises import EntryNoise


class Expectation(enum.Enum):
    """How a loss's mean under a noise is worked out."""

    MOMENTS = "From the score's mean and variance alone: there is no noise, or φ is quadratic."
    NORMAL = "By `under_normal`, since the score is normal."
    NORMAL_QUADRATURE = "By a Fourier integral, over a normal score."
    ENTRY_QUADRATURE = "By a Fourier integral, of a product over the row's entries."
    TILTED = "By the noise's moment generating function, a product over the row's entries."


class Loss(abc.ABC):
    """A smooth convex loss φ(z, y) of a score and a target.

    A subclass is a pytree, so that its setting can be traced. It needs `value`, `slope` and
    `curvature`, and the rest is optional. The methods take many rows at once, as JAX's arrays or as
    NumPy's. With K outputs, z has the shape (rows, K).

    Attributes:
        name: What messages call it.
        labels: "real", "classes", or "binary". A binary loss gets the margin y·z and ignores y.
        max_curvature: A bound on φ″. Without one, it is probed on the data.
        separable: Whether each output has a loss of its own, and not one that couples them.
        quadratic: Whether φ is ½‖z − y‖².
        of_residual: Whether φ depends on z − y alone.
        flat_tails: Whether φ′ is bounded, and φ falls towards 0 without ever reaching it.
        linear_parts: Whether a row can have a slope and no curvature, as under a hinge.
        shift_invariant: Whether adding one number to all outputs changes nothing.
        log_link: Whether the prediction is exp(z), so that a target of zero has no best score.
        pairs: Whether a sample is a positive row minus a negative one.
        is_custom: Whether it is a user's function, which is JAX code and may have any minimum.
    """

    name: ClassVar[str]
    labels: ClassVar[str] = "real"
    max_curvature: ClassVar[float | None] = None
    separable: ClassVar[bool] = True
    quadratic: ClassVar[bool] = False
    of_residual: ClassVar[bool] = False
    flat_tails: ClassVar[bool] = False
    linear_parts: ClassVar[bool] = False
    shift_invariant: ClassVar[bool] = False
    log_link: ClassVar[bool] = False
    pairs: ClassVar[bool] = False
    is_custom: ClassVar[bool] = False

    @abc.abstractmethod
    def value(self, z: Array, y: Array) -> Array:
        """φ for each row, summed over its outputs. Its least value over z should be 0."""

    @abc.abstractmethod
    def slope(self, z: Array, y: Array) -> Array:
        """φ′, in the shape of z."""

    @abc.abstractmethod
    def curvature(self, z: Array, y: Array) -> Array:
        """φ″, or with K outputs its diagonal."""

    def hessian_terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        """What `hessian_product` needs of each row."""
        return z, y

    def hessian_product(self, terms: tuple[Array, Array], change: Array) -> Array:
        """Each row's φ″ times a change of its scores."""
        return self.curvature(*terms) * change

    def smoothed(self, z: Array, variance: Array, y: Array) -> tuple[Array, Array]:
        """Roughly E φ′ and E φ″ for a noisy score. Taylor steps are unbiased however rough."""
        return self.slope(z, y), self.curvature(z, y)

    def expectation(self, noise: EntryNoise) -> Expectation | None:
        """How its mean under this noise is found; None if that can only be sampled."""
        return None

    def under_normal(self, z: Array, variance: Array, y: Array) -> list[Array]:
        """For `Expectation.NORMAL`: E φ and the means of its first four derivatives."""
        raise NotImplementedError

    def best_constant(self, means: Array) -> Array | None:
        """The best intercept from the classes' shares or the mean target. None means a search."""
        return None

    def kernel(self) -> tuple[str, Setting] | None:
        """Its name and its setting in the C++ kernels. With None, its epochs run in JAX."""
        return None

    def check_targets(self, y: np.ndarray) -> None:
        """Raises if real targets are out of its range."""
        return None

    def in_range(self) -> Array | bool:
        """Whether its setting is valid. A traced one cannot be refused up front."""
        return True

    def clip_zero_weight_scores(self, z: Array, weights: Array | None) -> Array:
        """Scores at which the rows of zero weight have a finite loss, since 0·inf is NaN."""
        return z


def sum_outputs(values: Array) -> Array:
    return values.sum(axis=1) if values.ndim > 1 else values


@pytree
@dataclasses.dataclass(frozen=True)
class UserLoss(Loss):
    """A function of one row's (z, y). Autodiff gives the rest, and the host compiles that."""

    function: Callable[[Array, Array], Array] = static()
    name = "custom"
    separable, linear_parts, is_custom = False, True, True

    def value(self, z: Array, y: Array) -> Array:
        return self._for_each_row(UserLoss.row_value, z, y)

    def slope(self, z: Array, y: Array) -> Array:
        return self._for_each_row(UserLoss.row_slope, z, y)

    def curvature(self, z: Array, y: Array) -> Array:
        return self._for_each_row(UserLoss._row_curvature, z, y)

    def hessian_product(self, terms: tuple[Array, Array], change: Array) -> Array:
        return self._for_each_row(UserLoss._row_product, *terms, change)

    def row_value(self, z: Array, y: Array) -> Array:
        return jnp.sum(self.function(z, y)).astype(z.dtype)

    def row_slope(self, z: Array, y: Array) -> Array:
        return jax.grad(self.row_value)(z, y)

    def _row_curvature(self, z: Array, y: Array) -> Array:
        hessian = jax.jacfwd(self.row_slope)(z, y)
        return jnp.diagonal(hessian) if z.ndim else hessian

    def _row_product(self, z: Array, y: Array, change: Array) -> Array:
        return jax.jvp(lambda z: self.row_slope(z, y), (z,), (change,))[1]

    def _for_each_row(self, method: Callable[..., Array], *arrays: Array) -> Array:
        return call_jitted(namespace(*arrays), _mapped, method, self, *arrays)


@functools.partial(jax.jit, static_argnums=0)
def _mapped(method: Callable[..., Array], loss: UserLoss, *arrays: Array) -> Array:
    return jax.vmap(functools.partial(method, loss))(*arrays)
