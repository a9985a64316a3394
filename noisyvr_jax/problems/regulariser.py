"""The part of the objective that does not depend on the data: (λ/2)·‖θ‖² + r(θ)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import expand
from noisyvr_jax._backend import Backend


class Regulariser(NamedTuple):
    """The ridge term and the penalty r. Solvers read λ and the L1 weight only from here.

    Attributes:
        l2: λ, in the task's dtype.
        l1: The L1 weight in that dtype, and 0 under any other penalty.
        has_l1: Whether r is `L1`.
        own: Any other r in a `Box`, or None. It is a user's code, so the host compiles it.
    """

    l2: Any
    l1: Any
    has_l1: bool
    own: Any
    backend: Backend

    @property
    def convexity(self) -> Any:
        """The least curvature in any direction, on which proofs of convergence rest."""
        return self.l2.min()

    @property
    def smoothness(self) -> Any:
        """The largest curvature in any direction, which bounds a step that all columns share."""
        return self.l2.max()

    def l2_for(self, x: Array) -> Array:
        """λ, in a shape that broadcasts against an array whose first axis is the columns."""
        return expand(self.l2, x.ndim)

    def l1_for(self, x: Array) -> Array:
        """The same for the L1 weight."""
        return expand(self.l1, x.ndim)

    def ridge(self, coef: Array) -> Array:
        """(λ/2)·‖θ‖²."""
        return (coef * self.ridge_gradient(coef)).sum() / 2

    def ridge_gradient(self, coef: Array) -> Array:
        return self.l2_for(coef) * coef

    def penalty_value(self, coef: Array) -> Any:
        """r(θ)."""
        if self.own is not None:
            return self.backend.call(_penalty_value, self.own, coef)
        return (self.l1_for(coef) * abs(coef)).sum() if self.has_l1 else 0

    def value(self, coef: Array) -> Array:
        return self.ridge(coef) + self.penalty_value(coef)

    def value_near_set(self, coef: Array) -> Array:
        """`value` at a projected point, which rounding may leave just off its set."""
        penalty = self.penalty_value(coef)
        if self.own is None:
            return self.ridge(coef) + penalty
        return self.ridge(coef) + self.backend.xp.where(self.backend.xp.isinf(penalty), 0, penalty)

    def prox(self, coef: Array, step: Any) -> Array:
        """The proximal map of r."""
        step = self.backend.xp.asarray(step, coef.dtype)
        if self.own is not None:
            return self.backend.call(_prox, self.own, coef, step)
        threshold = step * self.l1_for(coef)
        return coef - coef.clip(-threshold, threshold)


@jax.jit
def _prox(own: Any, coef: Array, step: Array) -> Array:
    return own.open().prox(coef, step).astype(coef.dtype)


@jax.jit
def _penalty_value(own: Any, coef: Array) -> Array:
    return jnp.asarray(own.open().value(coef), coef.dtype)
