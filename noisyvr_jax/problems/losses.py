"""Losses of a prediction z and a target y.

Margin losses see the folded prediction, y·xᵀθ, and ignore their second argument. With K outputs,
the last axis of z has length K.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax.problems.checks import check_name


class Loss(NamedTuple):
    """A loss, for one row.

    Attributes:
        name: Its public name, or "custom".
        labels: "binary" (folded into the features), "classes" or "real".
        value: φ(z, y).
        slope: φ′(z, y).
        curvature: An upper bound on φ″, if known.
        smoothed: (E φ′, E φ″), roughly, given z's mean, its variance and y.
    """

    name: str
    labels: str
    value: Callable[[Array, Array], Array]
    slope: Callable[[Array, Array], Array]
    curvature: float | None
    smoothed: Callable[[Array, Array, Array], tuple[Array, Array]] | None


def _probit_scale(variance: Array) -> Array:
    """k such that E sigmoid(z + noise) ≈ sigmoid(k·z)."""
    return 1 / jnp.sqrt(1 + math.pi / 8 * variance)


def _logistic_smoothed(z: Array, variance: Array, y: Array) -> tuple[Array, Array]:
    k = _probit_scale(variance)
    sigma = jax.nn.sigmoid(-k * z)
    return -sigma, k * sigma * (1 - sigma)


def logistic_bend(z: Array, variance: Array) -> Array:
    """E φ‴/2, roughly. It is damped by k, as a parabola fits badly where the noise is wide."""
    k = _probit_scale(variance)
    sigma = jax.nn.sigmoid(-k * z)
    return k**3 * sigma * (1 - sigma) * (sigma - 0.5)


def _ramp_smoothed(gap: Array, variance: Array) -> tuple[Array, Array]:
    """E max(0, gap + noise) and its derivative, for logistic noise of the given variance."""
    width = jnp.sqrt(variance) * (math.sqrt(3) / math.pi) + 1e-12
    return width * jax.nn.softplus(gap / width), jax.nn.sigmoid(gap / width)


def _squared_hinge_smoothed(z: Array, variance: Array, y: Array) -> tuple[Array, Array]:
    ramp, rate = _ramp_smoothed(1 - z, variance)
    return -2 * ramp, 2 * rate


def _smooth_hinge(z: Array, y: Array) -> Array:
    return jnp.where(z < 0, 0.5 - z, jnp.maximum(1 - z, 0) ** 2 / 2)


def _smooth_hinge_smoothed(z: Array, variance: Array, y: Array) -> tuple[Array, Array]:
    (upper, upper_rate), (lower, lower_rate) = (_ramp_smoothed(k - z, variance) for k in (1, 0))
    return lower - upper, upper_rate - lower_rate


def _one_hot(z: Array, y: Array) -> Array:
    return (jnp.arange(len(z), dtype=y.dtype) == y).astype(z.dtype)


def _softmax_smoothed(z: Array, variance: Array, y: Array) -> tuple[Array, Array]:
    k = _probit_scale(variance.mean())
    chances = jax.nn.softmax(k * z)
    # The Hessian's diagonal, enlarged to be exact for two classes or for equal chances.
    return chances - _one_hot(z, y), k * chances * (1 - chances) * (len(z) / (len(z) - 1))


_SQUARED_HINGE = Loss(
    name="squared_hinge",
    labels="binary",
    value=lambda z, y: jnp.maximum(1 - z, 0) ** 2,
    slope=lambda z, y: -2 * jnp.maximum(1 - z, 0),
    curvature=2.0,
    smoothed=_squared_hinge_smoothed,
)

_BUILT_IN = (
    Loss(
        name="logistic",
        labels="binary",
        value=lambda z, y: jax.nn.softplus(-z),
        slope=lambda z, y: -jax.nn.sigmoid(-z),
        curvature=0.25,
        smoothed=_logistic_smoothed,
    ),
    Loss(
        name="squared",
        labels="real",
        value=lambda z, y: jnp.sum((z - y) ** 2) / 2,
        slope=lambda z, y: z - y,
        curvature=1.0,
        smoothed=lambda z, variance, y: (z - y, jnp.ones_like(z)),
    ),
    Loss(
        name="smooth_hinge",
        labels="binary",
        value=_smooth_hinge,
        slope=lambda z, y: -jnp.clip(1 - z, 0, 1),
        curvature=1.0,
        smoothed=_smooth_hinge_smoothed,
    ),
    _SQUARED_HINGE,
    Loss(
        name="softmax",
        labels="classes",
        value=lambda z, y: jax.nn.logsumexp(z) - jnp.sum(z * _one_hot(z, y)),
        slope=lambda z, y: jax.nn.softmax(z) - _one_hot(z, y),
        curvature=0.5,
        smoothed=_softmax_smoothed,
    ),
    _SQUARED_HINGE._replace(name="auc", smoothed=None),
)
LOSSES = {loss.name: loss for loss in _BUILT_IN}


def get_loss(loss: Any) -> Loss:
    """A built-in loss by name, or a user's function of (z, y) with its slope by autodiff."""
    if not callable(loss):
        check_name("loss", loss, LOSSES)
        return LOSSES[loss]

    def value(z: Array, y: Array) -> Array:
        return jnp.sum(loss(z, y)).astype(z.dtype)

    return Loss("custom", "real", value, jax.grad(value), None, None)
