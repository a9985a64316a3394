"""Losses of a score z and a target y.

With K outputs, the last axis of z has length K. The built-in losses' exact parts also take NumPy's
arrays.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax._checks import check_name
from noisyvr_jax.problems.losses.classification import CLASSIFICATION, probit_scale, softmax
from noisyvr_jax.problems.losses.log_link import GAMMA, POISSON, Tweedie, finite_if_weightless
from noisyvr_jax.problems.losses.record import Loss
from noisyvr_jax.problems.losses.residual import SQUARED, Huber

__all__ = [
    "FAMILIES",
    "LOSSES",
    "Huber",
    "Loss",
    "Tweedie",
    "finite_if_weightless",
    "get_loss",
    "probit_scale",
    "softmax",
]

LOSSES = {x.name: x for x in (CLASSIFICATION[0], SQUARED, *CLASSIFICATION[1:], POISSON, GAMMA)}

FAMILIES = Tweedie, Huber
"""The losses that have a setting, which can be traced."""


def get_loss(loss: Any) -> Loss:
    """A built-in loss, or a user's function of (z, y) with its slope by autodiff."""
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, FAMILIES):
        return (loss.settled() if isinstance(loss, Huber) else loss).record()
    if isinstance(loss, str) and loss in LOSSES:
        return LOSSES[loss]
    if hasattr(loss, "perturb"):
        raise TypeError(f'{loss!r} is a noise. For targets that are counts, pass loss="poisson".')
    if not callable(loss) or any(loss is family for family in FAMILIES):
        check_name("loss", loss, [*LOSSES], "Tweedie(power)", "Huber(delta)")

    def value(z: Array, y: Array) -> Array:
        return jnp.sum(loss(z, y)).astype(z.dtype)

    return Loss("custom", "real", value, jax.grad(value), None, None, opaque=True)
