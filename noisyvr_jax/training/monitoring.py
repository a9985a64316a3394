"""`fit`'s `monitor`, and the history of its values."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from noisyvr_jax._arrays import expand, namespace, put
from noisyvr_jax._pytrees import Box, box, pytree, static
from noisyvr_jax._tracing import is_traced
from noisyvr_jax.problems import placement
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.training.result import FitResult

History: TypeAlias = Any
"""A pytree of arrays, whose first axis counts the epochs or the steps."""

Observer = Callable[[Params], object]
"""Gets the answer after each epoch or Newton step, and ends the run by returning True."""

MOST_KEPT = 2**27
"""The most numbers in the iterates that a callback keeps, or in a schedule tabulated for it."""


@pytree
@dataclasses.dataclass(frozen=True)
class Monitor:
    """A user's function of the parameters, and how many of its values are kept.

    A callback cannot run JAX. So it gets a monitor without a function, which keeps the iterates.
    """

    function: Box
    length: int = static()

    @classmethod
    def of(cls, function: Callable[[Params], object], length: int) -> "Monitor":
        if not callable(function):
            raise TypeError(f"`monitor` must be a function of the parameters, got {function!r}.")
        # A problem's method, such as `objective`, gets its data as arguments and not as constants.
        if inspect.ismethod(function) and isinstance(function.__self__, Problem):
            function = jax.tree_util.Partial(function.__func__, function.__self__)
        return cls(box(function), length)

    def blank(self, problem: Problem, xp: ModuleType) -> History:
        """A history of NaN."""
        outline = problem.params_outline()
        if self.function.open() is not None:
            outline = _value.eval_shape(self.function, outline)
        return jax.tree.map(
            lambda x: xp.full((self.length, *x.shape), np.nan, jnp.result_type(x.dtype, 1.0)),
            outline,
        )

    def outline(self, problem: Problem) -> History:
        return jax.eval_shape(lambda: self.blank(problem, jnp))

    def recorded(self, history: History, count: Array | int, params: Params) -> History:
        """Records the value after `count` epochs or steps, at the end if the history is full."""
        if self.length == 0:
            return history
        place = namespace(count).clip(count - 1, 0, self.length - 1)
        value = params if self.function.open() is None else _value(self.function, params)
        return jax.tree.map(lambda kept, x: put(kept, place, x), history, value)

    def keeping_iterates(self) -> "Monitor":
        return Monitor(box(None), self.length)

    def fits_in_callback(self, problem: Problem) -> bool:
        return self.length * problem.width * math.prod(problem.output_shape) <= MOST_KEPT

    def of_iterates(self, problem: Problem, iterates: Params, count: Array) -> History:
        """The history for the first `count` of the iterates that a callback has kept."""
        values = lax.map(functools.partial(_value, self.function), iterates)
        is_filled = jnp.arange(self.length) < count
        return jax.tree.map(
            lambda x, blank: jnp.where(expand(is_filled, x.ndim), x, blank).astype(blank.dtype),
            values,
            self.blank(problem, jnp),
        )


def with_answer(problem: Problem, monitor: Monitor, result: FitResult) -> FitResult:
    """Overwrites the history's last entry with the value at the answer of Newton's steps."""
    arguments = result.history, result.epochs_run, result.params
    if is_traced((monitor, arguments)):
        return result._replace(history=placement.run(_recorded, problem, monitor, *arguments))
    history = monitor.recorded(*jax.tree.map(np.array, arguments))
    return result._replace(history=placement.from_host(history, problem))


def _recorded(
    problem: Problem, monitor: Monitor, history: History, count: Array, params: Params
) -> History:
    return monitor.recorded(history, count, params)


@jax.jit
def _value(function: Box, params: Params) -> History:
    return jax.tree.map(jnp.asarray, function.open()(params))
