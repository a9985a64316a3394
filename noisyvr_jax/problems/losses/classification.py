"""The losses of labels. Margin losses see the folded score, y·z, and ignore their target."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from noisyvr_jax._arrays import namespace
from noisyvr_jax._special import sigmoid, softplus
from noisyvr_jax.problems.losses.record import Loss


def softmax(z: Array) -> Any:
    if namespace(z) is not np:
        return jax.nn.softmax(z)
    sizes = np.exp(z - z.max(axis=-1, keepdims=True))
    return sizes / sizes.sum(axis=-1, keepdims=True)


def _log_shares(shares: Array) -> Array:
    """A class with no weight gets an intercept that is as low as matters."""
    xp = namespace(shares)
    return xp.log(xp.maximum(shares, 1e-30))


def _logistic_diagonal(z: Array, y: Array) -> Array:
    small = sigmoid(-abs(z))
    return small * (1 - small)


def _ramp(z: Array) -> Array:
    return namespace(z).maximum(z, 0)


def probit_scale(variance: Array) -> Array:
    """k such that E sigmoid(z + noise) ≈ sigmoid(k·z)."""
    return 1 / jnp.sqrt(1 + math.pi / 8 * variance)


def _logistic_smoothed(z: Array, variance: Array, y: Array) -> tuple[Array, Array]:
    k = probit_scale(variance)
    sigma = jax.nn.sigmoid(-k * z)
    return -sigma, k * sigma * (1 - sigma)


def _logistic_third(z: Array, variance: Array) -> Array:
    """It is damped by k, as a parabola fits badly where the noise is wide."""
    k = probit_scale(variance)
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
    return namespace(z).where(z < 0, 0.5 - z, _ramp(1 - z) ** 2 / 2)


def _smooth_hinge_smoothed(z: Array, variance: Array, y: Array) -> tuple[Array, Array]:
    (upper, upper_rate), (lower, lower_rate) = (_ramp_smoothed(k - z, variance) for k in (1, 0))
    return lower - upper, upper_rate - lower_rate


def _one_hot(z: Array, y: Array) -> Array:
    return (namespace(z).arange(z.shape[-1], dtype=y.dtype) == y[..., None]).astype(z.dtype)


def _softmax_smoothed(z: Array, variance: Array, y: Array) -> tuple[Array, Array]:
    k = probit_scale(variance.mean())
    chances = jax.nn.softmax(k * z)
    # The Hessian's diagonal, enlarged to be exact for two classes or for equal chances.
    return chances - _one_hot(z, y), k * chances * (1 - chances) * (len(z) / (len(z) - 1))


def _softmax_value(z: Array, y: Array) -> Array:
    xp, relative = namespace(z), z - z.max(axis=-1, keepdims=True)
    return xp.log(xp.exp(relative).sum(axis=-1)) - (relative * _one_hot(z, y)).sum(axis=-1)


def _softmax_diagonal(z: Array, y: Array) -> Array:
    """p·(1 − p), where the likeliest class's 1 − p is a sum of the others, so nothing cancels."""
    chances, top = softmax(z), _one_hot(z, z.argmax(axis=-1))
    others = (chances * (1 - top)).sum(axis=-1, keepdims=True)
    return chances * namespace(z).where(top > 0, others, 1 - chances)


_SQUARED_HINGE = Loss(
    name="squared_hinge",
    labels="binary",
    value=lambda z, y: _ramp(1 - z) ** 2,
    slope=lambda z, y: -2 * _ramp(1 - z),
    curvature=2.0,
    smoothed=_squared_hinge_smoothed,
    best_constant=lambda shares: shares[1] - shares[0],
    diagonal=lambda z, y: 2 * (z <= 1).astype(z.dtype),
    takes_rows=True,
)

CLASSIFICATION = (
    Loss(
        name="logistic",
        labels="binary",
        value=lambda z, y: softplus(-z),
        slope=lambda z, y: -sigmoid(-z),
        curvature=0.25,
        smoothed=_logistic_smoothed,
        third=_logistic_third,
        best_constant=lambda shares: _log_shares(shares[1]) - _log_shares(shares[0]),
        flat_tails=True,
        diagonal=_logistic_diagonal,
        takes_rows=True,
    ),
    Loss(
        name="smooth_hinge",
        labels="binary",
        value=_smooth_hinge,
        slope=lambda z, y: -(1 - z).clip(0, 1),
        curvature=1.0,
        smoothed=_smooth_hinge_smoothed,
        best_constant=lambda shares: (shares[1] - shares[0]) / shares.max(),
        diagonal=lambda z, y: ((z >= 0) & (z <= 1)).astype(z.dtype),
        takes_rows=True,
    ),
    _SQUARED_HINGE,
    Loss(
        name="softmax",
        labels="classes",
        value=_softmax_value,
        slope=lambda z, y: softmax(z) - _one_hot(z, y),
        curvature=0.5,
        smoothed=_softmax_smoothed,
        best_constant=lambda shares: _log_shares(shares) - _log_shares(shares).mean(),
        flat_tails=True,
        shift_invariant=True,
        diagonal=_softmax_diagonal,
        takes_rows=True,
    ),
    _SQUARED_HINGE._replace(name="auc", smoothed=None, best_constant=None, pairs=True),
)
