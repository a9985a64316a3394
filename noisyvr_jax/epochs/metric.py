"""The shape of the default steps: a bound on a batch's Hessian that is cheap to invert.

Dense rows tend to point the same way, and a batch then allows hardly a larger step than one row.
So the rows are centred, and their few largest directions get small steps of their own.

See "Dense steps" in `docs/derivations.md`.
"""

from typing import Any

from jax import Array

from noisyvr_jax._arrays import fori_loop, inner, matmul, namespace, scale_rows, top_eigenvalue
from noisyvr_jax.epochs.scaling import binding_size, copies
from noisyvr_jax.epochs.survey import Survey, row_sizes, survey
from noisyvr_jax.optimizers.adaptive import DenseBounds
from noisyvr_jax.optimizers.steps import Inverse, Metric
from noisyvr_jax.problems.means import score_variances
from noisyvr_jax.problems.sampling import Pool, make_pool
from noisyvr_jax.problems.smoothness import with_even_curvature
from noisyvr_jax.problems.task import Task

_RANK = 16  # On Fashion-MNIST, 32 directions gain nothing more.
# Directions get a step of their own where they exceed a batch's scatter by this factor. A larger
# one favours them, and softmax is slowest along them: on Fashion-MNIST 8 halves the gap of 2.
_MARGIN, _FLAT_TAILS_MARGIN = 2, 8
_LEAST_FLOOR = 1e-4  # Of the rows' whole variance. Float32 cannot invert much more than that.


def measure(task: Task, batch_size: int, importance: bool) -> tuple[Pool, DenseBounds]:
    """The pool to draw from, with extra copies if by `importance`, and the bound under it."""
    task, curvature = with_even_curvature(task)
    xp, seen, samples = task.xp, survey(task), batch_size * task.shards
    batch = xp.minimum(samples, task.count).astype(task.dtype)

    # One half of the sample gives the directions, and the other shows what they leave.
    half, roots = len(seen.rows) // 2, xp.sqrt(seen.scales)[None]
    rows = scale_rows(xp.sqrt(seen.weights / half), seen.rows)
    rank = min(_RANK, samples // 2, half // 4, task.width)
    rank = rank if task.is_smooth else 0  # A column's threshold or bound needs a step of its own.
    margin = _FLAT_TAILS_MARGIN if task.loss.flat_tails else _MARGIN
    factors, floor = _directions(rows[:half] * roots, rank, margin / batch)
    shape = Metric(seen.mean, floor / seen.scales, factors / roots, xp.ones((), task.dtype))
    inverse = shape.inverse()

    sizes = _sizes(task, seen, inverse)
    pool = make_pool(task, copies(task, sizes) if importance else None)
    scatter = task.sides * binding_size(task, pool, sizes) / batch
    stiffness = scatter + (1 - 1 / batch) * _overlap(rows[half:], inverse)
    # A noise that gave NaN must show in the result.
    stiffness = xp.where(stiffness == 0, 1, stiffness) + 0 * rows.sum()
    mean = seen.mean * (task.sides == 1)  # Pairs leave the intercept where it is.
    metric = shape.times(stiffness)._replace(centre=mean, intercept=scatter + 1)
    return pool, DenseBounds(metric.times(curvature), scatter / stiffness)


def _sizes(task: Task, seen: Survey, inverse: Inverse) -> Array:
    """About each perturbed row's squared norm, times its weight. A user's noise is sampled."""
    sizes = row_sizes(task, seen.mean, inverse.diagonal, inverse.factors) + task.intercept
    if task.custom_noise:
        own = (seen.noise * inverse.of_coef(seen.noise.T).T).sum(axis=1)
        sizes += task.xp.mean(seen.weights * own.clip(0))
    elif task.noise is not None:
        sizes += score_variances(task, inverse.diagonal)
    return sizes * task.row_weights(task.xp.arange(len(sizes)))


def _directions(rows: Array, rank: int, share: Array) -> tuple[Array, Array]:
    """Factors that hold most of `rows`ᵀ·`rows`, and the variance to presume in other directions.

    That is at least `share` of all that the factors leave.
    """
    xp = namespace(rows)
    total = xp.maximum(xp.sum(rows * rows), 1)
    if rank == 0:
        return rows[:0], total

    def multiply(_: Any, factors: Array) -> Array:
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
