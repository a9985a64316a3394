"""Non-smooth penalties. Any pytree with `prox(x, step)` and `value(x)` is one."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from noisyvr_jax._arrays import expand, namespace
from noisyvr_jax._checks import check_level
from noisyvr_jax._pytrees import EqualByValue, pytree


def soft_threshold(x: Array, threshold: Any) -> Array:
    return x - namespace(x, threshold).clip(x, -threshold, threshold)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class L1(EqualByValue):
    """The lasso penalty, weight·‖θ‖₁. With `l2` it is the elastic net.

    `weight` is one number, or one for each column, which is the first axis of θ.

    Examples:
        >>> nv.L1(0.5).prox(jnp.array([0.25, -2.0]), 1.0).tolist()
        [0.0, -1.5]
    """

    weight: Any

    def __post_init__(self) -> None:
        check_level(self, "weight", "L1's `weight` must be finite and not negative")

    def in_range(self) -> Any:
        return (self.weight >= 0) & (self.weight < math.inf)

    def prox(self, x: Array, step: Any) -> Array:
        """The minimiser of step·weight·‖u‖₁ + ½‖u − x‖²."""
        return soft_threshold(x, jnp.asarray(step * self._weight_for(x), jnp.result_type(x)))

    def value(self, x: Array) -> Array:
        """weight·‖x‖₁."""
        return jnp.sum(jnp.asarray(self._weight_for(x), jnp.result_type(x)) * jnp.abs(x))

    def _weight_for(self, x: Array) -> Any:
        if not np.ndim(self.weight):
            return self.weight
        if np.shape(self.weight) != np.shape(x)[:1]:
            raise ValueError(
                f"L1 has weights of shape {np.shape(self.weight)}, which do not fit a parameter of "
                f"shape {np.shape(x)}. In a chain, `optax.masked` exempts a bias."
            )
        return expand(self.weight, np.ndim(x))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Projection:
    """A constraint, given by the function that projects onto its set.

    `fn` gets the coefficients alone, never a step: bind a radius with `functools.partial`.

    Examples:
        >>> ball = nv.Projection(optax.projections.projection_l2_ball)
        >>> ball.prox(jnp.array([0.0, 4.0]), 0.1).tolist()
        [0.0, 1.0]
    """

    fn: Callable[[Array], Any]

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"Projection needs a function, got {self.fn!r}.")

    def prox(self, x: Array, step: Any) -> Array:
        """The nearest point of the set, whatever the step."""
        return self.fn(x)

    def value(self, x: Array) -> Array:
        """0 on the set, to rounding, and infinity off it."""
        x = jnp.asarray(x)
        fixed = jax.lax.stop_gradient(x)
        # The host works in float64 on answers that were rounded to float32.
        slack = max(math.sqrt(jnp.finfo(x.dtype).eps), 2.0**-21) * jnp.linalg.norm(fixed.ravel())
        outside = jnp.linalg.norm((self.fn(fixed) - fixed).ravel()) > slack
        return jnp.where(outside, jnp.inf, 0).astype(x.dtype)
