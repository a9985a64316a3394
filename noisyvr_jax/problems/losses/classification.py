"""The classification losses."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from noisyvr_jax._arrays import namespace, sigmoid, softplus
from noisyvr_jax._pytrees import pytree
from noisyvr_jax.problems.losses.base import Expectation, Loss
from noisyvr_jax.problems.noises import EntryNoise


@pytree
@dataclasses.dataclass(frozen=True)
class Logistic(Loss):
    name, labels, max_curvature, flat_tails = "logistic", "binary", 0.25, True

    def value(self, z: Array, y: Array) -> Array:
        return softplus(-z)

    def slope(self, z: Array, y: Array) -> Array:
        return -sigmoid(-z)

    def curvature(self, z: Array, y: Array) -> Array:
        small = sigmoid(-abs(z))
        return small * (1 - small)

    def smoothed(self, z: Array, variance: Array, y: Array) -> tuple[Array, Array]:
        k = probit_scale(variance)
        sigma = sigmoid(-k * z)
        return -sigma, k * sigma * (1 - sigma)

    def smoothed_third(self, z: Array, variance: Array) -> Array:
        """Roughly E φ‴/2. It is damped by k, as a parabola fits badly where the noise is wide."""
        k = probit_scale(variance)
        sigma = sigmoid(-k * z)
        return k**3 * sigma * (1 - sigma) * (sigma - 0.5)

    def expectation(self, noise: EntryNoise) -> Expectation | None:
        if noise.is_counted:
            return Expectation.ENTRY_QUADRATURE
        return Expectation.NORMAL_QUADRATURE if noise.is_normal else None

    def best_constant(self, means: Array) -> Array:
        return _log_shares(means[1]) - _log_shares(means[0])

    def kernel(self) -> tuple[str, float]:
        return self.name, 0.0


@pytree
@dataclasses.dataclass(frozen=True)
class SmoothHinge(Loss):
    name, labels, max_curvature, linear_parts = "smooth_hinge", "binary", 1.0, True

    def value(self, z: Array, y: Array) -> Array:
        return namespace(z).where(z < 0, 0.5 - z, _ramp(1 - z) ** 2 / 2)

    def slope(self, z: Array, y: Array) -> Array:
        return -(1 - z).clip(0, 1)

    def curvature(self, z: Array, y: Array) -> Array:
        return ((z >= 0) & (z <= 1)).astype(z.dtype)

    def smoothed(self, z: Array, variance: Array, y: Array) -> tuple[Array, Array]:
        (upper, upper_rate), (lower, lower_rate) = (_ramp_smoothed(k - z, variance) for k in (1, 0))
        return lower - upper, upper_rate - lower_rate

    def best_constant(self, means: Array) -> Array:
        return (means[1] - means[0]) / means.max()

    def kernel(self) -> tuple[str, float]:
        return self.name, 0.0


@pytree
@dataclasses.dataclass(frozen=True)
class SquaredHinge(Loss):
    name, labels, max_curvature, linear_parts = "squared_hinge", "binary", 2.0, True

    def value(self, z: Array, y: Array) -> Array:
        return _ramp(1 - z) ** 2

    def slope(self, z: Array, y: Array) -> Array:
        return -2 * _ramp(1 - z)

    def curvature(self, z: Array, y: Array) -> Array:
        return 2 * (z <= 1).astype(z.dtype)

    def smoothed(self, z: Array, variance: Array, y: Array) -> tuple[Array, Array]:
        ramp, rate = _ramp_smoothed(1 - z, variance)
        return -2 * ramp, 2 * rate

    def best_constant(self, means: Array) -> Array:
        return means[1] - means[0]

    def kernel(self) -> tuple[str, float]:
        return SquaredHinge.name, 0.0


@pytree
@dataclasses.dataclass(frozen=True)
class AUC(SquaredHinge):
    """The squared hinge of a positive row's score minus a negative row's."""

    name, pairs, linear_parts = "auc", True, False


@pytree
@dataclasses.dataclass(frozen=True)
class Softmax(Loss):
    name, labels, max_curvature = "softmax", "classes", 0.5
    separable, flat_tails, shift_invariant = False, True, True

    def value(self, z: Array, y: Array) -> Array:
        xp, relative = namespace(z), z - z.max(axis=-1, keepdims=True)
        return xp.log(xp.exp(relative).sum(axis=-1)) - (relative * _one_hot(z, y)).sum(axis=-1)

    def slope(self, z: Array, y: Array) -> Array:
        return softmax(z) - _one_hot(z, y)

    def curvature(self, z: Array, y: Array) -> Array:
        """p·(1 − p). The likeliest class's 1 − p is a sum of the others, so nothing cancels."""
        chances, top = softmax(z), _one_hot(z, z.argmax(axis=-1))
        others = (chances * (1 - top)).sum(axis=-1, keepdims=True)
        return chances * namespace(z).where(top > 0, others, 1 - chances)

    def hessian_terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        return softmax(z), z.argmax(axis=1)

    def hessian_product(self, terms: tuple[Array, Array], change: Array) -> Array:
        # Measured from the likeliest class, a confident row's product does not cancel.
        xp, (chances, top) = namespace(change), terms
        change = change - change[xp.arange(len(top)), top][:, None]
        return chances * (change - xp.einsum("ik,ik->i", chances, change)[:, None])

    def smoothed(self, z: Array, variance: Array, y: Array) -> tuple[Array, Array]:
        k, classes = probit_scale(variance.mean(axis=1, keepdims=True)), z.shape[1]
        chances = softmax(k * z)
        # The Hessian's diagonal, enlarged to be exact for two classes or for equal chances.
        return chances - _one_hot(z, y), k * chances * (1 - chances) * (classes / (classes - 1))

    def best_constant(self, means: Array) -> Array:
        return _log_shares(means) - _log_shares(means).mean()

    def kernel(self) -> tuple[str, float]:
        return self.name, 0.0


def softmax(z: Array) -> Array:
    if (xp := namespace(z)) is not np:
        return jax.nn.softmax(z)
    sizes = xp.exp(z - z.max(axis=-1, keepdims=True))
    return sizes / sizes.sum(axis=-1, keepdims=True)


def probit_scale(variance: Array) -> Array:
    """k such that E sigmoid(z + noise) ≈ sigmoid(k·z)."""
    return 1 / jnp.sqrt(1 + math.pi / 8 * variance)


def _log_shares(shares: Array) -> Array:
    """Floored, so that a class with no weight gets a finite intercept."""
    xp = namespace(shares)
    return xp.log(xp.maximum(shares, 1e-30))


def _ramp(z: Array) -> Array:
    return namespace(z).maximum(z, 0)


def _ramp_smoothed(gap: Array, variance: Array) -> tuple[Array, Array]:
    """E max(0, gap + noise) and its derivative, for logistic noise of the given variance."""
    width = jnp.sqrt(variance) * (math.sqrt(3) / math.pi) + 1e-12
    return width * jax.nn.softplus(gap / width), jax.nn.sigmoid(gap / width)


def _one_hot(z: Array, y: Array) -> Array:
    return (namespace(z).arange(z.shape[-1], dtype=y.dtype) == y[..., None]).astype(z.dtype)
