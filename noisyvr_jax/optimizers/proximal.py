"""Proximal steps (Zheng and Kwok 2018, appendix A)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from noisyvr_jax.optimizers import features as ft
from noisyvr_jax.optimizers.schedules import rate_at


class ProximalState(NamedTuple):
    """State of `proximal`."""

    count: Array  # type: ignore[assignment]


def check_penalty(penalty: Any) -> None:
    if not callable(getattr(penalty, "prox", None)):
        raise TypeError(f"`penalty` needs a method `prox(x, step)`, got {penalty!r}.")


def proximal(
    penalty: Any, learning_rate: optax.ScalarOrSchedule
) -> optax.GradientTransformationExtraArgs:
    """Turns a step into a proximal step: θ ← prox_{η·r}(θ + update), on every leaf.

    Put it after the learning rate in a chain. `optax.masked` exempts an intercept.

    Args:
        penalty: r, an object with `prox(x, step)`, such as `L1` or `Projection`.
        learning_rate: η, the same number or schedule that scaled the update.

    Examples:
        >>> opt = optax.chain(nv.sgd(0.5), nv.proximal(nv.L1(1.0), 0.5))
        >>> params = jnp.array([0.25, 2.0])
        >>> updates, _ = opt.update(jnp.zeros(2), opt.init(params), params)
        >>> optax.apply_updates(params, updates).tolist()
        [0.0, 1.5]
    """
    check_penalty(penalty)

    def init(params: optax.Params) -> ProximalState:
        return ProximalState(jnp.zeros((), jnp.int32))

    def update(
        updates: optax.Updates, state: Any, params: Any = None, **ignored: Any
    ) -> tuple[optax.Updates, ProximalState]:
        ft.require("proximal", params=params)

        def move(theta: Array, update: Array) -> Array:
            dtype = jnp.result_type(theta)
            step = rate_at(learning_rate, state.count, dtype)
            return penalty.prox(theta + update, step).astype(dtype) - theta

        return jax.tree.map(move, params, updates), ProximalState(optax.safe_increment(state.count))

    return optax.GradientTransformationExtraArgs(init, update)
