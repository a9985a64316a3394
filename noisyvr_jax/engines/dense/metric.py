"""The shape of the default steps: a bound on a batch's Hessian that is cheap to invert.

Dense rows tend to point the same way, and a batch then allows hardly a larger step than one row.
So the rows are centred, and their few largest directions get small steps of their own.

See "Dense steps" in `docs/derivations.md`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import inner, matmul, reciprocal, scale_rows, top_eigenvalue
from noisyvr_jax._backend import Backend, namespace
from noisyvr_jax.engines.dense.survey import Survey, row_sizes, survey
from noisyvr_jax.engines.scaling import binding_size, copies
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.sampling import Pool, make_pool
from noisyvr_jax.problems.smoothness import with_even_curvature
from noisyvr_jax.problems.task import Task

_RANK = 16  # On Fashion-MNIST, 32 directions gain nothing more.
# Directions get a step of their own where they exceed a batch's scatter by this factor. A larger
# one favours them, and softmax is slowest along them: on Fashion-MNIST 8 halves the gap of 2.
_MARGIN, _FLAT_TAILS_MARGIN = 2, 8
_LEAST_FLOOR = 1e-4  # Of the rows' whole variance. Float32 cannot invert much more than that.


class Metric(NamedTuple):
    """diag(`diagonal`) + `factors`ᵀ·`factors` for θ, and `intercept` for b + `mean`ᵀθ."""

    mean: Array
    diagonal: Array
    factors: Array
    intercept: Array

    def times(self, number: Array) -> "Metric":
        factors = number**0.5 * self.factors
        return Metric(self.mean, number * self.diagonal, factors, number * self.intercept)

    def inverse(self, backend: Backend, ridge: Any = 0) -> "Inverse":
        """That of the metric plus `ridge` on θ, by Woodbury's identity."""
        diagonal = reciprocal(self.diagonal + ridge)
        scaled = self.factors * diagonal[None]
        if len(scaled):
            core = backend.xp.eye(len(scaled), dtype=scaled.dtype) + inner(scaled, self.factors)
            scaled = matmul(backend.invert_lower(backend.cholesky(core)), scaled)
        return Inverse(self.mean, diagonal, scaled, 1 / self.intercept)


class Inverse(NamedTuple):
    """diag(`diagonal`) − `factors`ᵀ·`factors`, and the rest as in `Metric`.

    Its vectors have the columns on their last axis.
    """

    mean: Array
    diagonal: Array
    factors: Array
    intercept: Array

    def of_coef(self, vectors: Array) -> Array:
        scaled = along_columns(self.diagonal, vectors) * vectors
        if not len(self.factors):
            return scaled
        return scaled - matmul(inner(vectors, self.factors), self.factors)

    def sizes(self, rows: Array) -> Array:
        """The rows' squared norms."""
        lessened = (inner(self.factors, rows) ** 2).sum(axis=0)
        return (inner(rows * rows, self.diagonal) - lessened).clip(0)

    def centred(self, gradient: Params) -> Array:
        """The gradient by θ, at a fixed b + `mean`ᵀθ."""
        if gradient.intercept is None:
            return gradient.coef
        return gradient.coef - jnp.tensordot(gradient.intercept, self.mean, 0, precision="highest")


def along_columns(values: Array, like: Array) -> Array:
    return namespace(values, like).broadcast_to(values, like.shape)


def measure(task: Task, batch_size: int, importance: bool) -> tuple[Pool, Metric, Array]:
    """The pool to draw from, with extra copies if by `importance`, and the metric under it.

    The third result is the share of the metric that is owed to the batches' scatter. The rest is
    the Hessian of all the rows.
    """
    task, curvature = with_even_curvature(task)
    xp, seen, samples = task.xp, survey(task), batch_size * task.shards
    batch = xp.minimum(samples, task.count).astype(task.dtype)

    # One half of the sample gives the directions, and the other shows what they leave.
    half, roots = len(seen.rows) // 2, xp.sqrt(seen.scales)[None]
    rows = scale_rows(xp.sqrt(seen.weights / half), seen.rows)
    rank = min(_RANK, samples // 2, half // 4, task.width)
    rank = rank if task.is_smooth else 0  # A column's threshold or bound needs a step of its own.
    margin = _FLAT_TAILS_MARGIN if task.loss.flat_tails else _MARGIN
    factors, floor = _directions(task.backend, rows[:half] * roots, rank, margin / batch)
    shape = Metric(seen.mean, floor / seen.scales, factors / roots, xp.ones((), task.dtype))
    inverse = shape.inverse(task.backend)

    sizes = _sizes(task, seen, inverse)
    pool = make_pool(task, copies(task, sizes) if importance else None)
    scatter = task.sides * binding_size(task, pool, sizes) / batch
    stiffness = scatter + (1 - 1 / batch) * _overlap(task.backend, rows[half:], inverse)
    # A noise that gave NaN must show in the result.
    stiffness = xp.where(stiffness == 0, 1, stiffness) + 0 * rows.sum()
    mean = seen.mean * (task.sides == 1)  # Pairs leave the intercept where it is.
    metric = shape.times(stiffness)._replace(mean=mean, intercept=scatter + 1)
    return pool, metric.times(curvature), scatter / stiffness


def _sizes(task: Task, seen: Survey, inverse: Inverse) -> Array:
    """About each perturbed row's squared norm, times its weight. A user's noise is sampled."""

    def size(centred: Array, stored: Array) -> Array:
        if task.noise is None or task.custom_noise:
            return inverse.sizes(centred)
        return inverse.sizes(centred) + inner(
            task.noise_variance(stored, task.xp.arange(task.width)[None]), inverse.diagonal
        )

    sizes = row_sizes(task, seen.mean, size) + task.intercept
    if task.custom_noise:
        sizes += task.xp.mean(seen.weights * inverse.sizes(seen.noise))
    return sizes * task.row_weights(task.xp.arange(len(sizes)))


def _directions(backend: Backend, rows: Array, rank: int, share: Array) -> tuple[Array, Array]:
    """Factors that hold most of `rows`ᵀ·`rows`, and the variance to presume in other directions.

    That is at least `share` of all that the factors leave.
    """
    xp = backend.xp
    total = xp.maximum(xp.sum(rows * rows), 1)
    if rank == 0:
        return rows[:0], total

    def multiply(_: Any, factors: Array) -> Array:
        basis = xp.linalg.qr(inner(rows, factors))[0]
        return matmul(basis.T, rows)

    # Subspace iteration. One large row may be alone in its direction, so every row is in the start.
    angles = xp.outer(xp.arange(1, rank + 1), xp.arange(len(rows))).astype(rows.dtype)
    mixtures = matmul(xp.cos(angles), rows)
    factors = backend.fori_loop(3, multiply, mixtures)
    variances = xp.sum(factors * factors, axis=1)
    floor = xp.maximum(variances.min(), share * (total - variances.sum()))
    return factors, xp.maximum(floor, _LEAST_FLOOR * total)


def _overlap(backend: Backend, rows: Array, inverse: Inverse) -> Array:
    """The top eigenvalue of `rows`ᵀ·`rows` in the metric. A sample's is a little too high."""
    start = 1 + backend.xp.cos(backend.xp.arange(len(rows), dtype=rows.dtype))
    return top_eigenvalue(backend, lambda v: inner(rows, inverse.of_coef(matmul(v, rows))), start)
