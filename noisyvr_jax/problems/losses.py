"""Losses of a prediction z and a target y.

Margin losses see the folded prediction, y·xᵀθ, and ignore their second argument. With K outputs,
the last axis of z has length K. The built-in losses' exact parts also take NumPy's arrays.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from noisyvr_jax._backend import namespace
from noisyvr_jax._checks import check_name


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
        expected: E φ for a normal z, given its mean, its variance and y. If φ is quadratic, that
            holds under any noise.
        spectrum: ∫ φ″(z)·cos ωz dz, for a margin loss with φ(−z) = φ(z) + z. It must fall as
            fast as the logistic loss's, like exp(−πω), and so must φ, like exp(−z).
        takes_rows: Whether `value`, `slope` and `diagonal` also take many rows at once, as JAX's
            or as NumPy's arrays. If not, they are mapped over the rows and compiled.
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
    expected: Callable[[Array, Array, Array], Array] | None = None
    spectrum: Callable[[Array], Array] | None = None
    takes_rows: bool = False

    def curvature_at(self, z: Array, y: Array) -> Array:
        """φ″(z, y), or with K outputs its diagonal."""
        if self.diagonal is not None:
            return self.diagonal(z, y)
        hessian = jax.jacfwd(self.slope)(z, y)
        return jnp.diagonal(hessian) if z.ndim else hessian


def _sigmoid(z: Array) -> Array:
    return 1 / (1 + np.exp(-z)) if namespace(z) is np else jax.nn.sigmoid(z)


def _softplus(z: Array) -> Any:
    if namespace(z) is np:  # NumPy's `logaddexp` is not vectorised.
        return np.maximum(z, 0) + np.log1p(np.exp(-np.abs(z)))
    return jax.nn.softplus(z)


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
    small = _sigmoid(-abs(z))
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

_BUILT_IN = (
    Loss(
        name="logistic",
        labels="binary",
        value=lambda z, y: _softplus(-z),
        slope=lambda z, y: -_sigmoid(-z),
        curvature=0.25,
        smoothed=_logistic_smoothed,
        third=_logistic_third,
        best_constant=lambda shares: _log_shares(shares[1]) - _log_shares(shares[0]),
        flat_tails=True,
        diagonal=_logistic_diagonal,
        spectrum=lambda omega: math.pi * omega / namespace(omega).sinh(math.pi * omega),
        takes_rows=True,
    ),
    Loss(
        name="squared",
        labels="real",
        value=lambda z, y: jnp.sum((z - y) ** 2) / 2,
        slope=lambda z, y: z - y,
        curvature=1.0,
        smoothed=lambda z, variance, y: (z - y, jnp.ones_like(z)),
        best_constant=lambda mean: mean,
        quadratic=True,
        diagonal=lambda z, y: jnp.ones_like(z),
        expected=lambda z, variance, y: jnp.sum((z - y) ** 2 + variance) / 2,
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
LOSSES = {loss.name: loss for loss in _BUILT_IN}


def get_loss(loss: Any) -> Loss:
    """A built-in loss by name, or a user's function of (z, y) with its slope by autodiff."""
    if isinstance(loss, Loss):
        return loss
    if not callable(loss):
        check_name("loss", loss, LOSSES)
        return LOSSES[loss]

    def value(z: Array, y: Array) -> Array:
        return jnp.sum(loss(z, y)).astype(z.dtype)

    return Loss("custom", "real", value, jax.grad(value), None, None, opaque=True)
