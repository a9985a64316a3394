"""The part of the objective that does not depend on the data: (λ/2)·‖θ‖² + r(θ), and bounds."""

import dataclasses
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from noisyvr_jax._arrays import AnyArray, Setting, call_jitted, expand, namespace, of_columns
from noisyvr_jax._checks import check_level
from noisyvr_jax._pytrees import Box, EqualByValue, pytree


class Penalty(Protocol):
    """A penalty r, given by its value and its proximal map."""

    def prox(self, x: Array, step: ArrayLike, /) -> Array: ...

    def value(self, x: Array, /) -> Array: ...


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class L1(EqualByValue):
    """The lasso penalty, weight·‖θ‖₁. With `l2` it is the elastic net.

    `weight` is one number, or one for each column, which is the first axis of θ.

    Examples:
        >>> nv.L1(0.5).prox(jnp.array([0.25, -2.0]), 1.0).tolist()
        [0.0, -1.5]
    """

    weight: Setting | np.ndarray

    def __post_init__(self) -> None:
        check_level(self, "weight", "L1's `weight` must be finite and not negative")

    def in_range(self) -> ArrayLike:
        return (self.weight >= 0) & (self.weight < math.inf)

    def prox(self, x: Array, step: ArrayLike) -> Array:
        """The minimiser of step·weight·‖u‖₁ + ½‖u − x‖²."""
        threshold = jnp.asarray(step * self._weight_for(x), jnp.result_type(x))
        return x - jnp.clip(x, -threshold, threshold)

    def value(self, x: Array) -> Array:
        """weight·‖x‖₁."""
        return jnp.sum(jnp.asarray(self._weight_for(x), jnp.result_type(x)) * jnp.abs(x))

    def _weight_for(self, x: Array) -> Setting | np.ndarray:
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

    fn: Callable[[Array], Array]

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"Projection needs a function, got {self.fn!r}.")

    def prox(self, x: Array, step: ArrayLike) -> Array:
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


class Regulariser(NamedTuple):
    """The ridge term, the penalty r and the bounds. Solvers read their settings only from here.

    Each setting is one number, or one for each column.

    Attributes:
        l2: λ, in the problem's dtype.
        l1: The L1 weight in that dtype, and 0 under any other penalty.
        has_l1: Whether r is `L1`.
        custom: A user's r or a `Projection`, or None. It is JAX code, so the host compiles it.
        bounds: The least and the largest value of a coefficient, or None.
    """

    l2: Array
    l1: Array
    has_l1: bool
    custom: Box | None
    bounds: tuple[Array, Array] | None

    @property
    def xp(self) -> ModuleType:
        return namespace(self.l2)

    @property
    def convexity(self) -> Array:
        """The strong convexity constant: the least curvature in any direction."""
        return self.l2.min()

    @property
    def smoothness(self) -> Array:
        """The largest curvature in any direction, which bounds a step that all columns share."""
        return self.l2.max()

    @property
    def has_kinks(self) -> bool:
        """Whether L1 or a bound can hold a coefficient in place."""
        return self.has_l1 or self.bounds is not None

    @property
    def is_smooth(self) -> bool:
        """Whether there is neither a penalty nor a bound."""
        return self.custom is None and not self.has_kinks

    def on(self, columns: Array | np.ndarray | None) -> "Regulariser":
        """Restricted to some columns; None is all. The padding column d counts as d − 1."""
        if columns is None:
            return self
        l2, l1, bounds = jax.tree.map(
            lambda x: of_columns(x, columns.clip(max=np.size(x) - 1)),
            (self.l2, self.l1, self.bounds),
        )
        return self._replace(l2=l2, l1=l1, bounds=bounds)

    def l2_for(self, x: AnyArray) -> AnyArray:
        """λ, in a shape that broadcasts against an array whose first axis is the columns."""
        return expand(self.l2, x.ndim)

    def l1_for(self, x: AnyArray) -> AnyArray:
        """The L1 weight, shaped as in `l2_for`."""
        return expand(self.l1, x.ndim)

    def bounds_for(self, x: AnyArray) -> tuple[AnyArray | float, AnyArray | float]:
        """The bounds, shaped as in `l2_for`. They are infinite if there are none."""
        if self.bounds is None:
            return -np.inf, np.inf
        return expand(self.bounds[0], x.ndim), expand(self.bounds[1], x.ndim)

    def ridge(self, coef: AnyArray) -> Array:
        """(λ/2)·‖θ‖²."""
        return (coef * self.ridge_gradient(coef)).sum() / 2

    def ridge_gradient(self, coef: AnyArray) -> AnyArray:
        return self.l2_for(coef) * coef

    def penalty_value(self, coef: AnyArray) -> Array | int:
        """r(θ)."""
        if self.custom is not None:
            return call_jitted(self.xp, _penalty_value, self.custom, coef.astype(self.l2.dtype))
        return (self.l1_for(coef) * abs(coef)).sum() if self.has_l1 else 0

    def value(self, coef: AnyArray) -> Array:
        return self.ridge(coef) + self.penalty_value(coef)

    def value_near_set(self, coef: AnyArray) -> Array:
        """`value` at a projected point, which rounding may leave just off its set."""
        penalty = self.penalty_value(coef)
        if self.custom is None:
            return self.ridge(coef) + penalty
        return self.ridge(coef) + self.xp.where(self.xp.isinf(penalty), 0, penalty)

    def prox(self, coef: AnyArray, step: ArrayLike) -> AnyArray:
        """The proximal map of r within the bounds."""
        step = self.xp.asarray(step, coef.dtype)
        if self.custom is not None:
            arguments = (x.astype(self.l2.dtype) for x in (coef, step))
            return self.xp.asarray(call_jitted(self.xp, _prox, self.custom, *arguments), coef.dtype)
        threshold = step * self.l1_for(coef)
        return self.clipped(coef - coef.clip(-threshold, threshold))

    def prox_jacobian(self, coef: AnyArray, step: ArrayLike, change: AnyArray) -> AnyArray:
        """The Jacobian of a user's `prox` at `coef`, times `change`."""
        arguments = (self.xp.asarray(x, self.l2.dtype) for x in (coef, step, change))
        return self.xp.asarray(call_jitted(self.xp, _prox_jvp, self.custom, *arguments), coef.dtype)

    def clipped(self, coef: AnyArray) -> AnyArray:
        """The nearest point within the bounds."""
        return coef if self.bounds is None else self.xp.clip(coef, *self.bounds_for(coef))

    def indicator(self, coef: AnyArray) -> Array | int:
        """The bounds' indicator: infinity beyond them by over float32's rounding, and else 0.

        `value` leaves it out, as the solvers stay within the bounds.
        """
        if self.bounds is None:
            return 0
        beyond = abs(coef - self.clipped(coef)).max() > 2.0**-21 * abs(coef).max()
        return self.xp.where(beyond, np.inf, 0).astype(coef.dtype)

    def at_kink(self, coef: AnyArray) -> AnyArray:
        """Whether each coefficient is on a bound, or at a zero of L1."""
        zeros, (lower, upper) = (coef == 0) & (self.l1_for(coef) > 0), self.bounds_for(coef)
        return zeros if self.bounds is None else zeros | (coef <= lower) | (coef >= upper)

    def kinks_around(self, signs: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The kinks below and above coefficients of these signs, or infinity."""
        xp = self.xp
        l1_signs = signs * (self.l1_for(signs) > 0)
        lower, upper = self.bounds_for(signs)
        below = xp.where(l1_signs > 0, xp.maximum(lower, 0), lower)
        return below, xp.where(l1_signs < 0, xp.minimum(upper, 0), upper)

    def projected_gradient(self, coef: AnyArray, slopes: AnyArray) -> AnyArray:
        """The projected gradient: zero where a slope pushes a coefficient against its bound."""
        if self.bounds is None:
            return slopes
        lower, upper = self.bounds_for(coef)
        return slopes * self.xp.where(slopes > 0, coef > lower, coef < upper)

    def min_norm_subgradient(self, coef: AnyArray, gradient: AnyArray) -> AnyArray:
        """F's minimum-norm subgradient (the KKT violation), from its smooth part's `gradient`."""
        xp, l1 = self.xp, self.l1_for(coef)
        penalty = l1 * xp.sign(coef) - (coef == 0) * xp.clip(gradient, -l1, l1)
        return self.projected_gradient(coef, gradient + penalty)


@jax.jit
def _prox(own: Box, coef: Array, step: Array) -> Array:
    return own.open().prox(coef, step).astype(coef.dtype)


@jax.jit
def _prox_jvp(own: Box, coef: Array, step: Array, change: Array) -> Array:
    moved = jax.jvp(lambda x: _prox(own, x, step), (coef,), (change,))[1]
    # A norm has no derivative at zero, where a ball's projection is the identity.
    return jnp.where(jnp.isfinite(moved), moved, change)


@jax.jit
def _penalty_value(own: Box, coef: Array) -> Array:
    return jnp.asarray(own.open().value(coef), coef.dtype)
