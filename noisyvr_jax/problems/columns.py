"""Leaves columns out of a problem, and puts them back into its answer."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from noisyvr_jax._arrays import aligned_zeros, namespace
from noisyvr_jax._pytrees import find_nodes, map_nodes
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.rows import SparseRows

if TYPE_CHECKING:
    from noisyvr_jax.problems.problem import Problem

T = TypeVar("T")


class Columns(NamedTuple):
    """Some of `width` columns. `kept` is None for all of them."""

    kept: np.ndarray | None
    width: int

    @classmethod
    def covering(cls, wanted: np.ndarray) -> Columns:
        """The `wanted` ones, and at least one. It is all of them if half or more are wanted."""
        if 2 * np.count_nonzero(wanted) >= len(wanted):
            return cls(None, len(wanted))
        return cls(np.flatnonzero(wanted) if wanted.any() else np.arange(1), len(wanted))

    def take(self, vector: np.ndarray) -> np.ndarray:
        """The kept coefficients of a stacked vector, and its intercept."""
        return vector if self.kept is None else vector[np.append(self.kept, -1)]

    def put(self, vector: np.ndarray) -> np.ndarray:
        """Undoes `take`, with zeros in the other columns."""
        if self.kept is None:
            return vector
        whole = np.zeros((self.width + 1, *vector.shape[1:]), vector.dtype)
        whole[np.append(self.kept, -1)] = vector
        return whole

    def take_params(self, tree: T) -> T:
        """`take` for all the `Params` in a pytree."""
        if self.kept is None:
            return tree
        return map_nodes(Params, lambda x: x._replace(coef=np.asarray(x.coef)[self.kept]), tree)

    def put_params(self, tree: T) -> T:
        """Undoes `take_params`."""

        def widen(params: Params) -> Params:
            coef = aligned_zeros((self.width, *params.coef.shape[1:]), params.coef.dtype)
            coef[self.kept] = params.coef
            return params._replace(coef=coef)

        return tree if self.kept is None else map_nodes(Params, widen, tree)


def without_empty_columns(problem: Problem, start: object) -> tuple[Problem, Columns]:
    """Drops a wide sparse problem's columns that must stay zero. Also returns those that are left.

    Such a column has no entries, and neither a bound nor any `Params` in `start` moves it from 0.
    """
    rows, width = problem.rows, problem.width
    # With more entries than this, a pass costs far more than the work on empty columns.
    is_wide = 0 < rows.num_entries < 8 * width
    if not (isinstance(rows, SparseRows) and is_wide and problem.separable_penalty):
        return problem, Columns(None, width)
    lower, upper = map(np.asarray, problem.bounds or (0, 0))
    listed, used = np.asarray(rows.columns), np.full(width, (lower > 0) | (upper < 0))
    used[listed[: np.asarray(rows.indptr)[-1]]] = True
    for params in find_nodes(start, Params):
        used |= np.asarray(params.coef).reshape(width, -1).any(axis=1)
    if (columns := Columns.covering(used)).kept is None:
        return problem, columns

    xp = namespace(columns.kept)  # NumPy's arrays stand in for JAX's.
    kept, places = xp.asarray(columns.kept, np.int32), xp.zeros(width, np.int32)
    places[kept] = np.arange(len(kept))
    rows = dataclasses.replace(rows, width=len(kept), columns=places.take(listed), labels=kept)
    problem = problem.with_column_settings(lambda x: xp.asarray(x)[kept])
    return problem.with_fields(rows=rows, column_sizes=None), columns
