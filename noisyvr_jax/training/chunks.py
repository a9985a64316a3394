"""Prepares a stream's chunk: pads it, and finds the columns' moments and the outlying rows."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from noisyvr_jax._arrays import expand, in_dtype, resized, select, take, top_eigenvalue
from noisyvr_jax.problems import means, placement
from noisyvr_jax.problems.losses.regression import TweedieFamily
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.rows import DenseRows, SparseRows, squared, unchanged
from noisyvr_jax.problems.smoothness import probed_rows, row_curvatures, with_even_curvature

_POWER_STEPS = 6  # The step stays stable if they find half of the largest eigenvalue.
_OUTLYING = 16  # In mean squared norms, so no more than one usual row in 16 can lie beyond it.
_GROUPS = 4  # Three huge entries in a column still leave one of them clean.


class Capacity(NamedTuple):
    """The sizes that chunks are padded to, and about their rows' mean length."""

    rows: int
    entries: int
    longest: int
    typical: float


def padded_chunk(problem: Problem, last: Capacity | None) -> tuple[Problem, Capacity | None]:
    """A chunk in the capacity of the `last` if that suits, or else in a new one.

    Chunks of one shape share their compiled programs. The rows that are added have zero weight.
    """
    if problem.custom_noise:
        return problem, None
    rows, n = problem.rows, problem.num_samples
    needs = Capacity(n, rows.num_entries, rows.longest, max(rows.mean_length, 1))
    if last is None or not _suits(last, needs):
        spare = map(_rounded_up, (n + n // 4, needs.entries * 5 // 4, 2 * needs.longest))
        last = Capacity._make((*spare, 2.0 ** round(math.log2(needs.typical))))
    return _with_capacity(problem, last), last


def _suits(capacity: Capacity, needs: Capacity) -> bool:
    fits = all(need <= size for need, size in zip(needs[:3], capacity[:3], strict=True))
    return fits and capacity.rows <= 8 * needs.rows and 0.5 <= needs.typical / capacity.typical <= 2


def _with_capacity(problem: Problem, capacity: Capacity) -> Problem:
    n, size, rows = problem.num_samples, capacity.rows, problem.rows
    assert isinstance(rows, DenseRows | SparseRows)

    def longer(x: Any, length: int = size, fill: ArrayLike | None = None) -> Array:
        if not x.ndim:
            return x
        # Compiled code takes NumPy's arrays sooner than `device_put` does.
        padded = resized(x, length, fill)
        return jax.device_put(padded, x.sharding) if getattr(x, "committed", False) else padded

    if isinstance(rows, SparseRows):
        rows = dataclasses.replace(
            rows,
            indptr=longer(rows.indptr, size + 1, np.asarray(rows.indptr)[-1]),
            columns=longer(rows.columns, capacity.entries),
            values=longer(rows.values, capacity.entries),
            longest=capacity.longest,
        )
    else:
        rows = dataclasses.replace(rows, values=longer(rows.values))
    arrays = {"weights": longer(np.ones(n, problem.dtype))} | problem.row_arrays(longer)
    # A real row's target keeps every loss finite. Pairs count on the added rows being negative.
    target = -1 if problem.rows_per_sample == 2 else np.asarray(problem.targets)[0]
    arrays["targets"] = longer(problem.targets, fill=target)
    if problem.positives_first is not None:
        arrays["positives_first"] = longer(problem.positives_first, fill=np.arange(n, size))
    return problem.with_fields(rows=rows, num_samples=size, **arrays)


def reweighted(problem: Problem, count: Array | int, weights: Array | np.ndarray) -> Problem:
    """A padded chunk with these weights, scaled so that its means are those of its `count` rows."""
    weights = weights * (problem.num_samples / count)
    return problem.with_fields(weights=weights.astype(problem.dtype))


def _rounded_up(size: int) -> int:
    """A power of two, or for a large size one of a few steps between two of them."""
    unit = 1 << max(size - 1, 1).bit_length()
    unit = unit if size <= 2**16 else unit // 8
    return -(-size // unit) * unit


class Moments(NamedTuple):
    """Of all the rows so far: their number, their weight, and each column's mean and variance.

    The variance includes the noise's. Outlying rows count by their usual share. Under a log link,
    rows also count by their curvature, whose mean is `curvature`.
    """

    rows: Array
    weight: Array
    mean: Array
    variance: Array
    curvature: Array | float = 0.0


class ChunkSurvey(NamedTuple):
    """What the steps on a chunk need to know.

    Attributes:
        moments: Those of the stream, with this chunk.
        heaviness: The chunk's mean weight, over that of the stream.
        usual: The share of each row's weight that SSAG takes. It is 1 unless the row is outlying.
        x_tilde: The weighted mean of the features that SSAG sees, if the noise's is known.
        curvature: The bound on φ″.
        centre: The point that the steps are centred on.
        scales: Each centred column's curvature.
        smoothness: Of a batch's summed loss, in the scaled columns.
        row_curvatures: Under a log link, the φ″ that the steps allow for in each row.
    """

    moments: Moments
    heaviness: Array
    usual: Array
    x_tilde: Params | None
    curvature: Array
    centre: Array
    scales: Array
    smoothness: Array
    row_curvatures: Array | None = None


def survey(
    problem: Problem, count: Array, weight: Array, seen: Moments, params: Params, batch_size: int
) -> ChunkSurvey:
    """For a padded chunk of `count` rows, whose mean weight is `weight`, after the rows `seen`."""
    if problem.weights is not None:
        problem = reweighted(problem, count, np.asarray(problem.weights))
    if not placement.can_set_up_on_host(problem):
        return jax.jit(_survey, static_argnums=5)(problem, count, weight, seen, params, batch_size)
    with placement.on_host(problem, problem.dtype) as host:
        return _survey(host, count, weight, seen, params, batch_size)


def _survey(
    problem: Problem, count: Array, weight: Array, seen: Moments, params: Params, batch_size: int
) -> ChunkSurvey:
    xp, plain, (problem, curvature) = problem.xp, problem, with_even_curvature(problem, params)
    rows, total = seen.rows + count, seen.weight + weight * count
    heaviness = weight * rows / total
    if isinstance(problem.loss_fn, TweedieFamily):
        running = seen.curvature + (curvature - seen.curvature) * (weight * count / total)
        assert problem.weights is not None
        problem = problem.with_fields(weights=problem.weights * (curvature / running))
        curvature = running
    # An outlying row costs as much as a step, so there may be no more of them than steps.
    most = -(-problem.rows.shape[0] // batch_size)
    ridge = problem.regulariser.l2 / curvature
    usual = _usual_shares(problem, seen, heaviness * count, ridge, most)
    shares = usual * problem.shares()

    mean, variance = _column_moments(problem, shares / shares.sum())
    kept = weight * count * shares.sum()
    part, step = kept / (seen.weight + kept), mean - seen.mean
    variance = (1 - part) * (seen.variance + part * step**2) + part * variance
    moments = Moments(rows, total, seen.mean + part * step, variance, curvature)

    centre, squares = _centred(problem, moments.mean, moments.variance)
    scales = curvature * squares + problem.regulariser.l2
    scales = xp.where(scales > 0, scales, 1)
    whole = _top_eigenvalue(problem, shares, centre, curvature / scales)
    row = count * xp.max(shares * _norms(problem, centre, curvature / scales))
    smoothness = heaviness * (xp.minimum(count, batch_size) * (whole + 1) + row)
    x_tilde = means.combine_rows(plain, usual * plain.shares()) if problem.mean_is_known else None
    chunk = ChunkSurvey(moments, heaviness, usual, x_tilde, curvature, centre, scales, smoothness)
    if isinstance(problem.loss_fn, TweedieFamily):
        chunk = chunk._replace(row_curvatures=row_curvatures(plain, params))
    return in_dtype(chunk, problem.dtype)


def _usual_shares(problem: Problem, seen: Moments, mass: Array, ridge: Array, most: int) -> Array:
    """Factors that cut the weights of the `most` largest rows down, so that they are not outliers.

    Sizes are measured by moments that those rows are no part of. `mass` is the chunk's weight, in
    rows of the stream's mean weight. `ridge` is what `l2` adds to a column's mean square.
    """
    xp = problem.xp
    mean, variance = seen.mean, seen.variance
    if xp is not np or seen.rows == 0:
        mean, variance = select(seen.rows == 0, _robust_moments(problem), (mean, variance))
    centre, squares = _centred(problem, mean, variance)
    scales = 1 / xp.where(squares + ridge > 0, squares + ridge, 1)
    norms = mass * problem.shares() * _norms(problem, centre, scales)
    limit = _OUTLYING * (xp.sum(scales * squares) + 1)
    if most < len(norms):
        limit = xp.maximum(limit, xp.sort(norms)[-most - 1])
    return xp.where(norms > limit, limit / norms, 1)


def _robust_moments(problem: Problem) -> tuple[Array, Array]:
    """Splits the rows into groups. Each column gets the moments of the one that spreads least."""
    xp, shares = problem.xp, problem.shares()
    places = xp.cumsum(shares > 0)
    count = xp.clip(places[-1] // 2, 1, _GROUPS)  # One row alone has no spread.
    groups = places[:, None] % count == xp.arange(_GROUPS)[None]
    totals = (shares[:, None] * groups).sum(axis=0, keepdims=True)
    moments = _column_moments(problem, shares[:, None] * groups / xp.where(totals > 0, totals, 1))
    squares = xp.where(totals > 0, _centred(problem, *moments)[1], np.inf)
    least = squares.argmin(axis=1, keepdims=True)
    mean, variance = (xp.take_along_axis(x, least, axis=1)[:, 0] for x in moments)
    return mean, variance


def _column_moments(problem: Problem, shares: Array) -> tuple[Array, Array]:
    """The means and the variances, for one set of shares or for several."""
    mean, square = (means.combine_rows(problem, shares, f).coef for f in (unchanged, squared))
    variance = problem.xp.maximum(square - mean**2, 64 * np.finfo(problem.dtype).eps * square)
    if _perturbs_entries(problem):
        return mean, variance + means.combine_rows(problem, shares, problem.noise_variance).coef
    return mean, variance + expand(_filling_variance(problem), variance.ndim)


def _perturbs_entries(problem: Problem) -> bool:
    return problem.noise is not None and problem.keeps_zeros


def _filling_variance(problem: Problem) -> Array:
    """In each column, that of a noise which does not keep zeros; otherwise zero."""
    if problem.keeps_zeros:
        return problem.xp.zeros(problem.width, problem.dtype)
    if not problem.custom_noise:
        return means.mean_variance(problem)
    clean, noisy = probed_rows(problem)
    return problem.xp.mean((noisy - clean) ** 2, axis=0)


def _centred(problem: Problem, mean: Array, variance: Array) -> tuple[Array, Array]:
    """Where the columns are centred, and their mean squares about that point."""
    return (mean, variance) if problem.intercept else (0 * mean, variance + mean**2)


def _norms(problem: Problem, centre: Array, scales: Array) -> Array:
    """Each centred and scaled row's mean squared norm under the noise, with the intercept's 1."""

    def excess(x: Array, columns: Array) -> Array:
        """A squared entry, beyond that of an empty row."""
        noise = problem.noise_variance(x, columns) if _perturbs_entries(problem) else 0
        return x * (x - 2 * take(centre, columns)) + noise

    empty = (scales * (centre**2 + _filling_variance(problem))).sum()
    return problem.rows.times(scales, excess) + empty + 1


def _top_eigenvalue(problem: Problem, shares: Array, centre: Array, scales: Array) -> Array:
    """Of the centred and scaled rows' second moment."""
    xp, root = problem.xp, problem.xp.sqrt(scales)

    def multiply(vector: Array) -> Array:
        vector = root * vector
        z = shares * (problem.rows.times(vector) - (centre * vector).sum())
        return root * (means.combine_rows(problem, z, unchanged).coef - centre * z.sum())

    start = 1 + 2 * xp.cos(xp.arange(problem.width, dtype=problem.dtype))
    return top_eigenvalue(multiply, start, _POWER_STEPS)
