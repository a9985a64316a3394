"""Step-size schedules."""

import dataclasses
import math
import numbers

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from noisyvr_jax._arrays import call_jitted, namespace
from noisyvr_jax._pytrees import Box, box, pytree


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class InverseTime:
    """What `inverse_time` returns. It is a pytree, so new values do not cause compilation."""

    c: Array | float
    gamma: Array | float
    constant_steps: ArrayLike

    def __call__(self, count: Array) -> Array:
        xp = np if isinstance(count, np.ndarray) and namespace(*vars(self).values()) is np else jnp
        t = xp.maximum(xp.asarray(count - self.constant_steps).astype(float) + 1, 1)
        return self.c / (self.gamma + t)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Tabulated:
    """A schedule's `values` from the step `first` on, for code that cannot run JAX."""

    first: ArrayLike
    values: Array

    def __call__(self, count: Array) -> Array:
        return self.values[count - self.first]


def inverse_time(
    c: Array | float, gamma: Array | float, constant_steps: ArrayLike = 0
) -> InverseTime:
    """The paper's schedule, η = c/(γ + t), optionally constant at first.

    t = max(1, count + 1 − constant_steps): the paper's t starts at 1 and optax's count at 0.
    `fit` takes the averaging weights from γ, and starts the average after the constant steps.

    Args:
        c: The numerator. The paper uses 2/λ.
        gamma: γ, which sets the first step, c/(γ + 1).
        constant_steps: How many steps are taken before the decay begins.

    Examples:
        >>> schedule = nv.inverse_time(c=4.0, gamma=1.0, constant_steps=2)
        >>> [float(schedule(count)) for count in (0, 2, 4)]
        [2.0, 2.0, 1.0]
    """
    check_not_negative(c=c, gamma=gamma, constant_steps=constant_steps)
    c, gamma = (float(x) if isinstance(x, numbers.Real) else x for x in (c, gamma))
    return InverseTime(c, gamma, as_count(constant_steps))


def check_not_negative(**arguments: object) -> None:
    """Checks those arguments that are plain numbers. Arrays may be traced, so they pass."""
    for name, value in arguments.items():
        if isinstance(value, numbers.Real) and not 0 <= float(value) < math.inf:
            raise ValueError(f"`{name}` must be finite and not negative, got {value}.")


def as_count(steps: ArrayLike) -> ArrayLike:
    """A number of steps, capped where optax's counters stop."""
    return np.int32(min(float(steps), 2**31 - 1)) if isinstance(steps, numbers.Real) else steps


def rate_at(learning_rate: optax.ScalarOrSchedule, count: Array, dtype: DTypeLike) -> Array:
    """The value of a number or a schedule at one step."""
    return jnp.asarray(learning_rate(count) if callable(learning_rate) else learning_rate, dtype)


def rates_at(learning_rate: optax.ScalarOrSchedule, counts: Array, dtype: DTypeLike) -> Array:
    """`rate_at` for an array of steps. If that is NumPy's, built-in schedules compile nothing."""
    xp = namespace(counts)
    if not callable(learning_rate):
        return xp.full(counts.shape, learning_rate, dtype)
    if isinstance(learning_rate, InverseTime | Tabulated):
        return learning_rate(counts).astype(dtype)
    return call_jitted(xp, _scheduled, box(learning_rate), counts).astype(dtype)


@jax.jit
def _scheduled(schedule: Box, counts: Array) -> Array:
    return jax.vmap(lambda count: jnp.asarray(schedule.open()(count), float))(counts)


def first_rate(learning_rate: optax.ScalarOrSchedule) -> Array | float:
    """The value at the first step. It is known at once, even under `jit`, unless it is traced."""
    with jax.ensure_compile_time_eval():
        if isinstance(learning_rate, InverseTime):  # This way nothing is compiled.
            return learning_rate.c / (learning_rate.gamma + 1)
        return learning_rate(jnp.int32(0)) if callable(learning_rate) else learning_rate
