"""The average that `fit` keeps, which takes in a stretch of iterates at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import compensated_add, namespace, reciprocal
from noisyvr_jax.problems.params import Params


class Weighting(NamedTuple):
    """Step t, counted from `start`, gives the iterate before it ((gamma + t − 1)/unit)^power.

    The power is 0, 1 or 2.
    """

    gamma: Any
    start: Any
    power: Any
    unit: Any

    def weights(self, counts: Array, dtype: Any) -> Array:
        xp = namespace(counts, *self)
        since = counts - xp.asarray(self.start, jnp.int32)
        base = ((self.gamma + since.astype(dtype)) / self.unit).astype(dtype)
        constant, linear, square = (self.power == k for k in range(3))
        return (since >= 0) * (constant + base * (linear + base * square))

    def total(self, count: Array, dtype: Any) -> Array:
        """The sum of the weights of the first `count` steps."""
        xp = namespace(count, *self)
        n = xp.maximum(count - xp.asarray(self.start, jnp.int32), 0).astype(dtype)
        mean, variance = (self.gamma + (n - 1) / 2) / self.unit, (n * n - 1) / 12 / self.unit**2
        mean = xp.where(self.power == 2, mean**2 + variance, xp.where(self.power == 1, mean, 1))
        return (n * mean).astype(dtype)


class Average(NamedTuple):
    """A weighted mean, what rounding has left out of it, and the sum of its weights."""

    mean: Any
    residual: Any
    weight: Array

    def including(self, last: Params, lag: Params, weight: Array) -> "Average":
        """With a stretch of iterates whose weighted sum is `weight`·`last` + `lag`."""
        total = self.weight + weight
        move = jax.tree.map(
            lambda x, lag, mean, rest: (weight * (x - mean - rest) + lag) * reciprocal(total),
            last,
            lag,
            self.mean,
            self.residual,
        )
        return Average(*compensated_add(self.mean, self.residual, move), total)
