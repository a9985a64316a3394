"""Sizes up a stream's chunk before its steps: the columns' moments, and which rows are outlying."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from noisyvr_jax._arrays import expand, in_dtype, select, take, top_eigenvalue
from noisyvr_jax.problems import hosting, means
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import products
from noisyvr_jax.problems.rows import squared, stored
from noisyvr_jax.problems.smoothness import probed_rows, row_curvatures, with_even_curvature
from noisyvr_jax.problems.task import Task

_POWER_STEPS = 6  # The step stays stable if they find half of the largest eigenvalue.
_OUTLYING = 16  # In mean squared norms, so no more than one usual row in 16 can lie beyond it.
_GROUPS = 4  # Three huge entries in a column still leave one of them clean.


class Moments(NamedTuple):
    """Of all the rows so far: their number, their weight, and each column's mean and variance.

    The variance includes the noise's. Outlying rows count by their usual share. Under a log link,
    rows also count by their curvature, whose mean is `curvature`.
    """

    rows: Any
    weight: Any
    mean: Any
    variance: Any
    curvature: Any = 0.0


class ChunkSurvey(NamedTuple):
    """What the steps on a chunk need to know.

    Attributes:
        moments: With this chunk.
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
    task: Task, weight: Array, seen: Moments, params: Params, batch_size: int
) -> ChunkSurvey:
    """`weight` is the mean of the chunk's own weights, and `seen` is of the rows before it."""
    if not hosting.can_assist_epochs(task):
        return jax.jit(_survey, static_argnums=4)(task, weight, seen, params, batch_size)
    with hosting.on_host(task, task.dtype) as host:
        return _survey(host, weight, seen, params, batch_size)


def _survey(
    task: Task, weight: Array, seen: Moments, params: Params, batch_size: int
) -> ChunkSurvey:
    xp, plain, (task, curvature) = task.xp, task, with_even_curvature(task, params)
    rows, total = seen.rows + task.count, seen.weight + weight * task.count
    heaviness = weight * rows / total
    if task.loss.log_link is not None:
        running = seen.curvature + (curvature - seen.curvature) * (weight * task.count / total)
        task = dataclasses.replace(task, weights=task.weights * (curvature / running))
        curvature = running
    # An outlying row costs as much as a step, so there may be no more of them than steps.
    most = -(-task.rows.shape[0] // batch_size)
    usual = _usual_shares(task, seen, heaviness, task.regulariser.l2 / curvature, most)
    shares = usual * task.shares()

    mean, variance = _column_moments(task, shares / shares.sum())
    kept = weight * task.count * shares.sum()
    part, step = kept / (seen.weight + kept), mean - seen.mean
    variance = (1 - part) * (seen.variance + part * step**2) + part * variance
    moments = Moments(rows, total, seen.mean + part * step, variance, curvature)

    centre, squares = _centred(task, moments.mean, moments.variance)
    scales = curvature * squares + task.regulariser.l2
    scales = xp.where(scales > 0, scales, 1)
    whole = _top_eigenvalue(task, shares, centre, curvature / scales)
    row = task.count * xp.max(shares * _norms(task, centre, curvature / scales))
    smoothness = heaviness * (xp.minimum(task.count, batch_size) * (whole + 1) + row)
    x_tilde = means.combine_rows(plain, usual * plain.shares()) if task.mean_is_known else None
    chunk = ChunkSurvey(moments, heaviness, usual, x_tilde, curvature, centre, scales, smoothness)
    if task.loss.log_link is not None:
        chunk = chunk._replace(row_curvatures=row_curvatures(plain, params))
    return in_dtype(chunk, task.dtype)


def _usual_shares(task: Task, seen: Moments, heaviness: Array, ridge: Array, most: int) -> Array:
    """They cut the largest rows down to a limit, by moments that those rows are no part of.

    `ridge` is what `l2` adds to a column's mean square.
    """
    xp = task.xp
    mean, variance = seen.mean, seen.variance
    if xp is not np or seen.rows == 0:
        mean, variance = select(seen.rows == 0, _calmest_moments(task), (mean, variance))
    centre, squares = _centred(task, mean, variance)
    scales = 1 / xp.where(squares + ridge > 0, squares + ridge, 1)
    norms = heaviness * task.count * task.shares() * _norms(task, centre, scales)
    limit = _OUTLYING * (xp.sum(scales * squares) + 1)
    if most < len(norms):
        limit = xp.maximum(limit, xp.sort(norms)[-most - 1])
    return xp.where(norms > limit, limit / norms, 1)


def _calmest_moments(task: Task) -> tuple[Array, Array]:
    """Deals the rows into a few groups, and gives each column the moments of its calmest one."""
    xp, shares = task.xp, task.shares()
    places = xp.cumsum(shares > 0)
    count = xp.clip(places[-1] // 2, 1, _GROUPS)  # One row alone has no spread.
    groups = places[:, None] % count == xp.arange(_GROUPS)[None]
    totals = (shares[:, None] * groups).sum(axis=0, keepdims=True)
    moments = _column_moments(task, shares[:, None] * groups / xp.where(totals > 0, totals, 1))
    squares = xp.where(totals > 0, _centred(task, *moments)[1], np.inf)
    calmest = squares.argmin(axis=1, keepdims=True)
    mean, variance = (xp.take_along_axis(x, calmest, axis=1)[:, 0] for x in moments)
    return mean, variance


def _column_moments(task: Task, shares: Array) -> tuple[Array, Array]:
    """The means and the variances, for one set of shares or for several."""
    mean, square = (means.combine_rows(task, shares, f).coef for f in (stored, squared))
    variance = task.xp.maximum(square - mean**2, 64 * np.finfo(task.dtype).eps * square)
    if _perturbs_entries(task):
        return mean, variance + means.combine_rows(task, shares, task.noise_variance).coef
    return mean, variance + expand(_filling_variance(task), variance.ndim)


def _perturbs_entries(task: Task) -> bool:
    return task.noise is not None and task.keeps_zeros


def _filling_variance(task: Task) -> Array:
    """In each column, that of a noise which does not keep zeros; otherwise zero."""
    if task.keeps_zeros:
        return task.xp.zeros(task.width, task.dtype)
    if not task.custom_noise:
        return means.mean_variance(task)
    clean, noisy = probed_rows(task)
    return task.xp.mean((noisy - clean) ** 2, axis=0)


def _centred(task: Task, mean: Array, variance: Array) -> tuple[Array, Array]:
    """Where the columns are centred, and their mean squares about that point."""
    return (mean, variance) if task.intercept else (0 * mean, variance + mean**2)


def _norms(task: Task, centre: Array, scales: Array) -> Array:
    """Each centred and scaled row's mean squared norm under the noise, with the intercept's 1."""

    def excess(x: Array, columns: Array) -> Array:
        """A squared entry, beyond that of an empty row."""
        noise = task.noise_variance(x, columns) if _perturbs_entries(task) else 0
        return x * (x - 2 * take(centre, columns)) + noise

    empty = (scales * (centre**2 + _filling_variance(task))).sum()
    return products(task.rows, scales, excess) + empty + 1


def _top_eigenvalue(task: Task, shares: Array, centre: Array, scales: Array) -> Array:
    """Of the centred and scaled rows' second moment."""
    xp, root = task.xp, task.xp.sqrt(scales)

    def multiply(vector: Array) -> Array:
        vector = root * vector
        z = shares * (products(task.rows, vector) - (centre * vector).sum())
        return root * (means.combine_rows(task, z, stored).coef - centre * z.sum())

    start = 1 + 2 * xp.cos(xp.arange(task.width, dtype=task.dtype))
    return top_eigenvalue(multiply, start, _POWER_STEPS)
