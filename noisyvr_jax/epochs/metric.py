"""The shape of the default steps: a bound on a batch's Hessian that is cheap to invert.

Dense rows tend to point the same way, and a batch then allows hardly a larger step than one row.
So the rows are centred, and their few largest directions get small steps of their own.

See "Dense steps" in `docs/derivations.md`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from noisyvr_jax._arrays import (
    fori_loop,
    inner,
    matmul,
    namespace,
    reciprocal,
    scale_rows,
    top_eigenvalue,
)
from noisyvr_jax.epochs.scaling import binding_size, copies
from noisyvr_jax.optimizers.adaptive import DenseBounds
from noisyvr_jax.optimizers.steps import Inverse, Metric
from noisyvr_jax.problems import placement
from noisyvr_jax.problems.host_rows import HostRows
from noisyvr_jax.problems.means import score_variances
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.rows import AXIS
from noisyvr_jax.problems.samples import mean_rows, read_dense, read_labels
from noisyvr_jax.problems.sampling import Draws, Pool, make_pool
from noisyvr_jax.problems.smoothness import probe, with_even_curvature

T = TypeVar("T")

_RANK = 16  # On Fashion-MNIST, 32 directions gain nothing more.
# Directions get a step of their own where they exceed a batch's scatter by this factor. A larger
# one favours them, and softmax is slowest along them: on Fashion-MNIST 8 halves the gap of 2.
_MARGIN, _FLAT_TAILS_MARGIN = 2, 8
_LEAST_FLOOR = 1e-4  # Of the rows' whole variance. Float32 cannot invert much more than that.

_SAMPLES = 1024


class Survey(NamedTuple):
    """The columns' centres and scales, and a sample of rows. It is the same on all shards.

    Attributes:
        mean: What rows are centred on. It is zero where the model cannot absorb a shift.
        scales: A weight for each column's square, under which the mean row has a size of 2.
        rows: The sample, perturbed and centred. Large rows are drawn more often, so that it has
            the outliers.
        noise: What the noise added to them.
        weights: Theirs, with a mean of about 1.
    """

    mean: Array
    scales: Array
    rows: Array
    noise: Array
    weights: Array


def measure(problem: Problem, batch_size: int, importance: bool) -> tuple[Pool, DenseBounds]:
    """The pool to draw from, with extra copies if by `importance`, and the bound under it."""
    problem, curvature = with_even_curvature(problem)
    xp, survey, samples = problem.xp, _survey(problem), batch_size * problem.rows.shards
    batch = xp.minimum(samples, problem.num_samples).astype(problem.dtype)

    # One half of the sample gives the directions, and the other shows what they leave.
    half, roots = len(survey.rows) // 2, xp.sqrt(survey.scales)[None]
    rows = scale_rows(xp.sqrt(survey.weights / half), survey.rows)
    # Under L1 or bounds each column must step alone, so there are no factors.
    rank = min(_RANK, samples // 2, half // 4, problem.width) if problem.is_smooth else 0
    margin = _FLAT_TAILS_MARGIN if problem.loss_fn.flat_tails else _MARGIN
    factors, floor = _directions(rows[:half] * roots, rank, margin / batch)
    shape = Metric(survey.mean, floor / survey.scales, factors / roots, xp.ones((), problem.dtype))
    inverse = shape.inverse()

    sizes = _sizes(problem, survey, inverse)
    pool = make_pool(problem, copies(problem, sizes) if importance else None)
    scatter = problem.rows_per_sample * binding_size(problem, pool, sizes) / batch
    stiffness = scatter + (1 - 1 / batch) * _overlap(rows[half:], inverse)
    # A noise that gave NaN must show in the result.
    stiffness = xp.where(stiffness == 0, 1, stiffness) + 0 * rows.sum()
    mean = survey.mean * (problem.rows_per_sample == 1)  # Pairs leave the intercept where it is.
    metric = shape.times(stiffness)._replace(centre=mean, intercept=scatter + 1)
    return pool, DenseBounds(metric.times(curvature), scatter / stiffness)


def _sizes(problem: Problem, survey: Survey, inverse: Inverse) -> Array:
    """About each perturbed row's squared norm, times its weight. A user's noise is sampled."""
    sizes = _row_sizes(problem, survey.mean, inverse.diagonal, inverse.factors) + problem.intercept
    if problem.custom_noise:
        own = (survey.noise * inverse.of_coef(survey.noise.T).T).sum(axis=1)
        sizes += problem.xp.mean(survey.weights * own.clip(0))
    elif problem.noise is not None:
        sizes += score_variances(problem, inverse.diagonal)
    return sizes * problem.row_weights()


def _directions(rows: Array, rank: int, share: Array) -> tuple[Array, Array]:
    """Factors that hold most of `rows`ᵀ·`rows`, and the variance to presume in other directions.

    That is at least `share` of all that the factors leave.
    """
    xp = namespace(rows)
    total = xp.maximum(xp.sum(rows * rows), 1)
    if rank == 0:
        return rows[:0], total

    def multiply(_: Array, factors: Array) -> Array:
        basis = xp.linalg.qr(inner(rows, factors))[0]
        return matmul(basis.T, rows)

    # Subspace iteration. One large row may be alone in its direction, so every row is in the start.
    angles = xp.outer(xp.arange(1, rank + 1), xp.arange(len(rows))).astype(rows.dtype)
    mixtures = matmul(xp.cos(angles), rows)
    factors = fori_loop(xp, 3, multiply, mixtures)
    variances = xp.sum(factors * factors, axis=1)
    floor = xp.maximum(variances.min(), share * (total - variances.sum()))
    return factors, xp.maximum(floor, _LEAST_FLOOR * total)


def _overlap(rows: Array, inverse: Inverse) -> Array:
    """The top eigenvalue of `rows`ᵀ·`rows` in the metric. A sample's is a little too high."""
    xp = namespace(rows)
    start = 1 + xp.cos(xp.arange(len(rows), dtype=rows.dtype))
    return top_eigenvalue(lambda v: inner(rows, inverse.of_coef(matmul(v, rows))), start)


def _survey(problem: Problem) -> Survey:
    """Makes three passes over the clean rows, and draws one sample."""
    xp, (mean, squares, peaks) = problem.xp, _column_moments(problem)
    # A variance below this is rounding, of the rows or of their centred gradient.
    least = jnp.finfo(problem.dtype).eps * mean * mean
    squares, peaks = xp.maximum(squares, least), xp.maximum(peaks, least)
    scales = _scales(squares, peaks)

    sizes = _row_sizes(problem, mean, scales, scales[None][:0])
    sizes *= problem.row_weights()
    count = problem.num_samples // (2 if problem.custom_noise else 1)  # A user's noise may be slow.
    count = min(max(count, 128), _SAMPLES)
    pool = make_pool(problem, copies(problem, sizes))
    draws = probe(problem, -(-count // problem.rows.shards), pool)
    rows, noise, weights = placement.drawing(problem, _read, draws, mean.astype(problem.dtype))
    if problem.noise is not None:

        def sampled(transform: Callable[[Array], Array]) -> Array:
            return xp.mean(scale_rows(weights, transform(rows)), axis=0)

        squares = xp.maximum(squares, sampled(xp.square))
        scales = _scales(squares, xp.maximum(peaks, _peaks(sampled, squares)))
    return Survey(mean, scales, rows, noise, weights)


def _row_sizes(problem: Problem, mean: Array, diagonal: Array, factors: Array) -> Array:
    """Each centred row's squared norm, in the metric diag(`diagonal`) − `factors`ᵀ·`factors`."""
    if (native := _native(problem)) is not None:
        native.centred_squares(mean, diagonal, sizes := problem.xp.empty(problem.rows.shape[0]))
        if len(factors):
            along = problem.rows.times(factors.T.astype(float)) - factors @ mean.astype(float)
            sizes -= np.einsum("ij,ij->i", along, along)
        return sizes.clip(0)

    def of(x: Array, ids: Array) -> Array:
        rows = mean_rows(problem, x) - mean[None]
        return (inner(rows * rows, diagonal) - (inner(factors, rows) ** 2).sum(axis=0)).clip(0)

    return problem.rows.map_dense(of)


def _native(problem: Problem) -> Any:
    """The kernels' view of the rows, if those are dense and are their own mean under the noise."""
    rows, suits = problem.rows, placement.draws_in_kernels(problem)
    return rows.native if suits and isinstance(rows, HostRows) and rows.is_dense else None


def _column_moments(problem: Problem) -> tuple[Array, Array, Array]:
    """What each column is centred on, and its mean square and `_peaks` about that."""
    if (native := _native(problem)) is None:
        mean, squares = _mean_and_squares(problem)
        peaks = _peaks(lambda f: _column_means(problem, lambda x: f(x - mean[None])), squares)
        return mean, squares, peaks
    shares, mean = problem.shares().astype(float), problem.xp.zeros(problem.width)
    if problem.intercept or problem.rows_per_sample == 2:
        mean = problem.rows.column_sums(shares / shares.sum())
    native.centred_moments(mean, shares, moments := problem.xp.empty((2, problem.width)))
    return mean, moments[0], np.sqrt(moments[1])


def _column_means(problem: Problem, transform: Callable[[Array], T]) -> T:
    """The weighted mean of each array that `transform` makes of the rows."""
    shares = problem.shares()

    def of_block(x: Array, ids: Array, real: Array) -> T:
        parts = transform(mean_rows(problem, x))
        return jax.tree.map(lambda part: matmul(shares[ids] * real, part), parts)

    return problem.rows.psum(problem.rows.sum_dense(of_block))


def _mean_and_squares(problem: Problem) -> tuple[Array, Array]:
    """They are measured from a few rows' median, so that columns far from zero keep digits."""
    xp = problem.xp
    if not problem.intercept and problem.rows_per_sample == 1:
        return xp.zeros(problem.width, problem.dtype), _column_means(problem, xp.square)
    a, b, c = mean_rows(problem, problem.rows.dense(probe(problem, 8).ids[:3, 0]))
    origin = problem.rows.pmax(xp.clip(a, xp.minimum(b, c), xp.maximum(b, c)))
    shift, squares = _column_means(problem, lambda x: (x - origin[None], (x - origin[None]) ** 2))
    return origin + shift, xp.maximum(squares - shift * shift, 0)


def _peaks(mean_of: Callable[..., Array], squares: Array) -> Array:
    """The root of each column's fourth moment, which itself could overflow."""
    inverse = reciprocal(squares)[None]
    return squares * mean_of(lambda x: (x * x * inverse).clip(max=1e15) ** 2) ** 0.5


def _scales(squares: Array, peaks: Array) -> Array:
    """As in `scaling`, the sum of one scaling that undoes the columns' units and an even one.

    Going by `peaks` keeps a rare column's entries from becoming huge.
    """
    own = reciprocal(peaks)
    scales = own * reciprocal(squares @ own) + reciprocal(squares.sum())
    return namespace(scales).where(scales > 0, scales, 1)


def _read(problem: Problem, draws: Draws, mean: Array) -> tuple[Array, Array, Array]:
    labels, (clean, noisy) = read_labels(problem, draws), read_dense(problem, draws)
    ones = problem.xp.ones_like(labels.signs)
    weights = scale_rows(labels.weights, scale_rows(draws.importance, ones))
    # A pair's difference needs no centring, and has the noise of two rows.
    if problem.rows_per_sample == 2:
        return noisy, noisy / 2**0.5, weights
    sample = scale_rows(labels.signs, noisy) - mean[None], noisy - clean, weights
    if problem.rows.mesh is None:
        return sample
    parts = lax.all_gather(sample, AXIS, axis=1)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), parts)
