"""Stacked parameters, and the part of them that belongs to some of the columns."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from noisyvr_jax._arrays import AnyArray, aligned_zeros, expand, namespace
from noisyvr_jax._pytrees import find_nodes, map_nodes
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.task import Task


def stack(params: Params) -> AnyArray:
    """The coefficients and then the intercept, or zeros in its place."""
    coef, xp = params.coef, namespace(*(x for x in params if x is not None))
    last = xp.zeros(coef.shape[1:], coef.dtype) if params.intercept is None else params.intercept
    return xp.concatenate([coef, xp.asarray(last)[None]])


def unstack(vector: AnyArray, intercept: bool) -> Params:
    return Params(vector[:-1], vector[-1] if intercept else None)


def is_coef(vector: AnyArray) -> AnyArray:
    """False at the intercept, in a shape that broadcasts against the vector."""
    return expand(namespace(vector).arange(len(vector)) < len(vector) - 1, vector.ndim)


def inverse_root(x: AnyArray) -> AnyArray:
    """1/√x, or 0 where x is nothing."""
    xp, tiny = namespace(x), np.finfo(x.dtype).tiny
    return (x > tiny) / xp.sqrt(xp.maximum(x, tiny))


class Columns(NamedTuple):
    """Some of `width` columns. `kept` is None for all of them."""

    kept: Any
    width: int

    @classmethod
    def covering(cls, wanted: np.ndarray) -> "Columns":
        """The `wanted` ones, and at least one; or all, if under half could be left out."""
        if 2 * np.count_nonzero(wanted) >= len(wanted):
            return cls(None, len(wanted))
        return cls(np.flatnonzero(wanted) if wanted.any() else np.arange(1), len(wanted))

    @property
    def number(self) -> int:
        return self.width if self.kept is None else len(self.kept)

    def of_task(self, task: Task) -> Task:
        if self.kept is None:
            return task
        task = task.with_column_settings(lambda x: x[self.kept])
        return dataclasses.replace(task, rows=task.rows.only(self.kept))  # type: ignore[union-attr]

    def take(self, vector: Any) -> Any:
        """Of a stacked vector."""
        return vector if self.kept is None else vector[np.append(self.kept, -1)]

    def put(self, vector: Any) -> Any:
        """Undoes `take`, with zeros in the other columns."""
        if self.kept is None:
            return vector
        whole = np.zeros((self.width + 1, *vector.shape[1:]), vector.dtype)
        whole[np.append(self.kept, -1)] = vector
        return whole

    def take_params(self, tree: Any) -> Any:
        """`take` for all the `Params` in a pytree."""
        if self.kept is None:
            return tree
        return map_nodes(Params, lambda x: x._replace(coef=np.asarray(x.coef)[self.kept]), tree)

    def put_params(self, tree: Any) -> Any:
        """Undoes `take_params`."""

        def widen(params: Params) -> Params:
            coef = aligned_zeros((self.width, *params.coef.shape[1:]), params.coef.dtype)
            coef[self.kept] = params.coef
            return params._replace(coef=coef)

        return tree if self.kept is None else map_nodes(Params, widen, tree)


def used_columns(task: Task, entries: Any, start: Any) -> np.ndarray:
    """Whether each column is among the `entries`, or its bounds or `start` keep it from zero."""
    used = np.zeros(task.width, bool)
    used[entries] = True
    for params in find_nodes(start, Params):
        used |= np.asarray(params.coef).reshape(task.width, -1).any(axis=1)
    return used | kept_from_zero(task)


def kept_from_zero(task: Task) -> Any:
    """Whether the bounds, which must not be traced, exclude zero: in all columns, or in each."""
    lower, upper = map(np.asarray, task.bounds or (0, 0))
    return (lower > 0) | (upper < 0)
