"""Iterate averaging (Zheng and Kwok 2018, section 3.3)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from noisyvr_jax._arrays import compensated_add
from noisyvr_jax._pytrees import find_nodes
from noisyvr_jax.optimizers import keywords as kw
from noisyvr_jax.optimizers.keywords import Touched, TouchedTree
from noisyvr_jax.optimizers.schedules import as_count, check_not_negative


class AverageState(NamedTuple):
    """State of `average_iterates`.

    Attributes:
        count: Steps taken.
        average: θ̄, which `averaged_params` returns.
        residual: What rounding has left out of it.
    """

    count: Array  # type: ignore[assignment]
    average: optax.Params
    residual: optax.Params


def average_iterates(
    gamma: ArrayLike | None = None, start: ArrayLike = 0
) -> optax.GradientTransformationExtraArgs:
    """Keeps a weighted average of the iterates, and passes the updates on unchanged.

    Step t, counted from `start`, gives the iterate before it the weight γ + t − 1:

        θ̄ ← θ̄ + ρ·(θ − θ̄),    ρ = 2(γ + t − 1) / (t·(2γ + t − 1))

    The sum is compensated, so in float32 the average still moves after 10⁸ steps.

    Args:
        gamma: γ, usually that of `inverse_time`. None gives equal weights.
        start: How many steps to leave out. Until then the average follows the iterate.

    Examples:
        >>> opt = optax.chain(nv.sgd(1.0), nv.average_iterates())
        >>> state = opt.init(jnp.zeros(1))
        >>> for theta in (0.0, 1.0, 5.0):
        ...     _, state = opt.update(jnp.zeros(1), state, jnp.array([theta]))
        >>> nv.averaged_params(state).tolist()
        [2.0]
    """
    check_not_negative(gamma=gamma, start=start)

    def init(params: optax.Params) -> AverageState:
        average = jax.tree.map(lambda x: jnp.array(x, jnp.result_type(x)), params)
        return AverageState(jnp.zeros((), jnp.int32), average, optax.tree.zeros_like(average))

    def update(
        updates: optax.Updates,
        state: AverageState,
        params: optax.Params | None = None,
        *,
        touched: TouchedTree | None = None,
        **ignored: object,
    ) -> tuple[optax.Updates, AverageState]:
        kw.require("average_iterates", params=params)
        kw.report(state, "average_iterates", touched=touched)
        count = optax.safe_increment(state.count)
        t = jnp.maximum(count - as_count(start), 1).astype(kw.float_dtype(params))
        rho = 1 / t if gamma is None else 2 / t * (gamma + t - 1) / (2 * gamma + t - 1)
        rho = jnp.where(t > 1, rho, 1)

        def increment(part: Touched | None, mean: Array, theta: Array, residual: Array) -> Array:
            return kw.compounded(part, rho, mean) * (theta - mean - residual)

        move = kw.map_touched(increment, touched, state.average, params, state.residual)
        average, residual = compensated_add(state.average, state.residual, move)
        return updates, state._replace(count=count, average=average, residual=residual)

    return optax.GradientTransformationExtraArgs(init, update)


def averaged_params(state: optax.OptState) -> optax.Params:
    """The average kept by the one `average_iterates` anywhere in `state`."""
    found = find_nodes(state, AverageState)
    if len(found) != 1:
        raise ValueError(f"Expected the state of one `average_iterates`, found {len(found)}.")
    return found[0].average
