"""Proximal steps (Zheng and Kwok 2018, appendix A)."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from noisyvr_jax._checks import is_known_number
from noisyvr_jax._pytrees import map_nodes
from noisyvr_jax._tracing import is_traced
from noisyvr_jax.optimizers import keywords as kw
from noisyvr_jax.optimizers.keywords import Touched, TouchedTree
from noisyvr_jax.optimizers.schedules import rate_at
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1

# Of many sizes, so that any likely threshold or radius acts on some of them.
_TRIAL_VALUES = (1e-6, -1e-3, 0.7, -2.0, 1e3, -1e9)


class HasProx(Protocol):
    """A penalty r, such as `L1` or `Projection`."""

    def prox(self, x: Array, step: ArrayLike) -> Array:
        """The minimiser of step·r(u) + ½‖u − x‖²."""


class ProximalState(NamedTuple):
    """State of `proximal`.

    Attributes:
        count: Steps taken, for a schedule.
    """

    count: Array  # type: ignore[assignment]


def check_penalty(penalty: object) -> None:
    if not callable(getattr(penalty, "prox", None)):
        raise TypeError(f"`penalty` needs a method `prox(x, step)`, got {penalty!r}.")


def check_same(name: str, argument: str, given: object, expected: object) -> None:
    """Refuses a setting that is known to differ from the problem's. A penalty may be None."""
    if given is None:
        differs = expected is not None
    else:
        differs = _known_to_differ(given, L1(0.0) if expected is None else expected)
    if differs:
        raise ValueError(
            f"`{name}` was given {argument}={given}, but the problem has {argument}={expected}."
        )


def _known_to_differ(a: Any, b: Any) -> bool:
    """Compares two values of `l2`, or two penalties by their proximal maps at trial values."""
    if is_traced((a, b)):
        return False
    if isinstance(a, L1) and isinstance(b, L1):
        a, b = a.weight, b.weight
    if is_known_number(a) and is_known_number(b):  # Each is one number, or one for each column.
        lengths = {np.size(a), np.size(b)} - {1}
        return len(lengths) > 1 or not np.allclose(a, b, rtol=1e-6, atol=0)
    if not callable(getattr(a, "prox", None)):
        return False
    with jax.ensure_compile_time_eval():
        x = jnp.asarray(_TRIAL_VALUES)
        try:
            proxes = [penalty.prox(x, step) for step in (1.0, 1e6) for penalty in (a, b)]
        except (TypeError, ValueError):  # Such as from a bound for each column.
            return False
    return not is_traced(proxes) and not np.allclose(proxes[::2], proxes[1::2], 1e-4, 1e-7)


def _prox_each(penalty: HasProx, x: Array, steps: Array) -> Array:
    """The proximal map of each coordinate alone, with a step of its own."""
    alone = jax.vmap(lambda x_j, step: penalty.prox(x_j.reshape((1,) * x.ndim), step))
    return alone(x.ravel(), steps.ravel()).reshape(x.shape)


def _is_coordinate_wise(penalty: HasProx, ndim: int) -> Array:
    """Tests the proximal map at trial values. It raises at a failure, unless that is traced."""
    with jax.ensure_compile_time_eval():
        x = jnp.asarray(_TRIAL_VALUES).reshape(-1, *[2] * (ndim - 1))
        same = jnp.allclose(penalty.prox(x, 0.5), _prox_each(penalty, x, jnp.full_like(x, 0.5)))
    if not is_traced(same) and not same:
        raise ValueError(
            f"The proximal map of {penalty} is not coordinate-wise, so it needs every column."
        )
    return same


def _penalised(params: optax.Params) -> optax.Params:
    """For each leaf, whether a penalty acts on it."""

    def spare_intercept(node: Params) -> Params:
        return node._replace(intercept=jax.tree.map(lambda _: False, node.intercept))

    return map_nodes(Params, spare_intercept, jax.tree.map(lambda _: True, params))


def proximal(
    penalty: HasProx, learning_rate: optax.ScalarOrSchedule
) -> optax.GradientTransformationExtraArgs:
    """Turns a step into a proximal step: θ ← prox_{η·r}(θ + update).

    Put it after the learning rate in a chain, and with it inside any `optax.MultiSteps`. It acts
    on every leaf but the intercept of `Params`. To exempt others, such as a layer's bias, use
    `optax.masked`. `fit` refuses a penalty that is not the problem's.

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
        updates: optax.Updates,
        state: ProximalState,
        params: optax.Params | None = None,
        *,
        touched: TouchedTree | None = None,
        **ignored: object,
    ) -> tuple[optax.Updates, ProximalState]:
        kw.require("proximal", params=params)
        kw.report(state, "proximal", params=params, touched=touched, penalty=penalty)

        def move(part: Touched | None, theta: Array, update: Array, applies: bool) -> Array:
            if not applies:
                return update
            dtype = jnp.result_type(theta)
            step = rate_at(learning_rate, state.count, dtype)
            if part is None:
                return penalty.prox(theta + update, step).astype(dtype) - theta
            steps = kw.weighted(part, jnp.full_like(theta, step))
            if isinstance(penalty, L1):
                on_slots = jax.tree.map(lambda x: kw.sliced(part, x) if np.ndim(x) else x, penalty)
                return on_slots.prox(theta + update, steps).astype(dtype) - theta
            valid = _is_coordinate_wise(penalty, theta.ndim)
            moved = _prox_each(penalty, theta + update, steps)
            return jnp.where(valid, moved.astype(dtype) - theta, jnp.nan)

        moves = kw.map_touched(move, touched, params, updates, _penalised(params))
        return moves, state._replace(count=optax.safe_increment(state.count))

    return optax.GradientTransformationExtraArgs(init, update)
