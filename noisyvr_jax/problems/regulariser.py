"""The part of the objective that does not depend on the data: (λ/2)·‖θ‖² + r(θ)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import expand
from noisyvr_jax._backend import Backend
from noisyvr_jax.problems.boxes import Box
from noisyvr_jax.problems.penalties import L1, soft_threshold


class Regulariser(NamedTuple):
    """The ridge term and the penalty r. Solvers read λ and the L1 weight only from here.

    Attributes:
        l2: λ, in the task's dtype.
        l1: The L1 weight in that dtype, and 0 under any other penalty.
        penalty: r, or None.
        penalty_box: The same, as an argument of compiled code.
    """

    l2: Any
    l1: Any
    penalty: Any
    penalty_box: Box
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
        if self.penalty is None:
            return 0
        if isinstance(self.penalty, L1):
            return (self.l1_for(coef) * abs(coef)).sum()
        return self.backend.call(_penalty_value, self.penalty_box, coef)

    def value(self, coef: Array) -> Array:
        return self.ridge(coef) + self.penalty_value(coef)

    def value_near_set(self, coef: Array) -> Array:
        """`value` at a projected point, which rounding may leave just off its set."""
        penalty = self.penalty_value(coef)
        if isinstance(self.penalty, L1 | None):
            return self.ridge(coef) + penalty
        return self.ridge(coef) + self.backend.xp.where(self.backend.xp.isinf(penalty), 0, penalty)

    def prox(self, coef: Array, step: Any) -> Array:
        """The proximal map of r."""
        step = self.backend.xp.asarray(step, coef.dtype)
        if isinstance(self.penalty, L1):
            return soft_threshold(coef, step * self.l1_for(coef))
        return self.backend.call(_prox, self.penalty_box, coef, step)


@jax.jit
def _prox(penalty_box: Box, coef: Array, step: Array) -> Array:
    return penalty_box.open().prox(coef, step).astype(coef.dtype)


@jax.jit
def _penalty_value(penalty_box: Box, coef: Array) -> Array:
    return jnp.asarray(penalty_box.open().value(coef), coef.dtype)
