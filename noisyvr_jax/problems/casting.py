"""The rounding error of casting a problem's data from float64 to float32."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental import sparse
from jax.typing import DTypeLike

from noisyvr_jax._tracing import is_traced
from noisyvr_jax.problems.rows import Rows, ViewRows

if TYPE_CHECKING:
    from noisyvr_jax.problems.problem import Problem

_SAMPLE_ROWS, _FEW_COLUMNS = 256, 64  # The sample's SVD then takes under a millisecond.
# Limits on a direction's spread, in units of float32's rounding. Below `_REAL` it is only float64's
# rounding. Below `_LOST` the cast has erased it: Newton's method leaves out those below 14.
_REAL, _LOST = 1e-5, 32.0
_NEGLIGIBLE = 1e-5  # Such a share of a direction's curvature changes F by less than a run resolves.


def residual_rests(
    y: object, targets: Array, offset: object, offsets: Array | None
) -> dict[str, Array]:
    """The rounding errors of y and the offsets, where they exceed 1e-5 of y − offset's spread."""
    if is_traced((y, targets, offset, offsets)) or targets.dtype != np.float32:
        return {}
    pairs = {"target_rest": (y, targets)}
    if offsets is not None:
        pairs["offset_rest"] = offset, offsets
    given = [np.asarray(x).astype(np.float64).reshape(cast.shape) for x, cast in pairs.values()]
    spread = (given[0] - sum(given[1:])).std(axis=0)
    rests = {name: x - np.asarray(pairs[name][1]) for name, x in zip(pairs, given, strict=True)}
    return {
        name: jax.device_put(rest.astype(np.float32))
        for name, rest in rests.items()
        if np.any(np.abs(rest).max(axis=0) > 1e-5 * spread)
    }


def restored(values: Array | None, rest: Array | None) -> Array | np.ndarray | None:
    """Targets or offsets, with their rounding error added back."""
    if rest is None or is_traced((values, rest)):
        return values
    return np.asarray(values, np.float64) + np.asarray(rest)


def lost_variance(X: Any, rows: Rows) -> float:
    """The largest variance along a direction in which the rows differ by no more than rounding.

    It is found on a sample. Of many columns, only single ones are looked at.
    """
    is_sparse = scipy.sparse.issparse(X)
    if rows.dtype != np.float32 or isinstance(X, jax.Array | sparse.JAXSparse | Rows):
        return 0.0
    X = X if is_sparse else np.asarray(X)
    if X.dtype.itemsize < 4 or X.dtype == np.float32 or X.dtype.kind not in "fiuO":
        return 0.0
    X = X.tocsr() if is_sparse else X
    sample = X[np.linspace(0, X.shape[0] - 1, min(X.shape[0], _SAMPLE_ROWS)).astype(int)]
    if is_sparse:  # A column that rounding makes constant has an entry in every row.
        columns, counts = np.unique(sample.indices, return_counts=True)
        sample = sample[:, columns[(counts >= sample.shape[0]) | (len(columns) <= _FEW_COLUMNS)]]
    if isinstance(rows, ViewRows):  # Each row gives one of its views.
        sample = sample[np.arange(len(sample)), np.arange(len(sample)) % sample.shape[1]]
    sample = (sample.toarray() if is_sparse else sample.reshape(len(sample), -1)).astype(np.float64)
    if not np.any(sample != sample.astype(np.float32)):
        return 0.0

    unit = np.maximum(np.sqrt(np.mean(sample**2, axis=0)), 1e-100) * 2.0**-25
    scaled = (sample - sample.mean(axis=0)) / (unit * len(sample) ** 0.5)
    if len(unit) > _FEW_COLUMNS:
        sizes, lengths = np.linalg.norm(scaled, axis=0), 1 / unit
    else:
        _, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
        lengths = np.linalg.norm(directions / unit, axis=1)
    return float(np.max((sizes / lengths) ** 2, where=(sizes > _REAL) & (sizes < _LOST), initial=0))


def was_erased(problem: Problem) -> Array:
    """Whether the cast erased a direction whose variance matters beside `l2` and the noise."""
    lost = problem.rows.pmax(problem.xp.asarray(problem.lost_variance, problem.dtype))
    curvature = problem.regulariser.convexity
    if problem.noise is not None and not problem.custom_noise:
        # A lost direction has entries this large.
        sizes = problem.xp.full(len(problem.unit_variances()), problem.xp.sqrt(lost) * 2**20)
        curvature = (problem.regulariser.l2 + problem.noise.variance(sizes)).min()
    return lost > _NEGLIGIBLE * curvature


def lacks_digits(problem: Problem, size: Array, dtype: DTypeLike, allowed: Array) -> Array:
    """Whether the cast erased a direction, or rounding to `dtype` raises F by more than `allowed`.

    `size` is Σ_j θ_j²·H_jj. On average, rounding raises F by a fifth of the bound that is used.
    """
    return was_erased(problem) | (size * float(np.finfo(dtype).eps) ** 2 / 8 > allowed)
