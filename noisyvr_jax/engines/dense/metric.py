"""The shape of the default steps: a bound on a batch's Hessian that is cheap to invert.

Dense rows tend to point the same way, and a batch then allows hardly a larger step than one row.
So the rows are centred, and their few largest directions get small steps of their own. See
`docs/derivations.md`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import inner, reciprocal, scale_rows
from noisyvr_jax.engines.dense.survey import Survey, row_sizes, survey
from noisyvr_jax.engines.scaling import binding_size, copies
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.sampling import Deck, make_deck
from noisyvr_jax.problems.smoothness import curvature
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
        factors = jnp.sqrt(number) * self.factors
        return Metric(self.mean, number * self.diagonal, factors, number * self.intercept)

    def inverse(self, ridge: Any = 0) -> "Inverse":
        """That of the metric plus `ridge` on θ, by Woodbury's identity."""
        diagonal = reciprocal(self.diagonal + ridge)
        scaled = self.factors * diagonal[None]
        if len(scaled):
            core = jnp.eye(len(scaled), dtype=scaled.dtype) + inner(scaled, self.factors)
            scaled = jax.scipy.linalg.solve_triangular(
                jnp.linalg.cholesky(core), scaled, lower=True
            )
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
        return scaled - jnp.matmul(inner(vectors, self.factors), self.factors, precision="highest")

    def sizes(self, rows: Array) -> Array:
        """The rows' squared norms."""
        lessened = jnp.sum(inner(self.factors, rows) ** 2, axis=0)
        return jnp.maximum(inner(rows * rows, self.diagonal) - lessened, 0)

    def centred(self, gradient: Params) -> Array:
        """The gradient by θ, at a fixed b + `mean`ᵀθ."""
        if gradient.intercept is None:
            return gradient.coef
        return gradient.coef - jnp.tensordot(gradient.intercept, self.mean, 0, precision="highest")


def along_columns(values: Array, like: Array) -> Array:
    return jnp.broadcast_to(values, like.shape)


def measure(task: Task, batch_size: int, importance: bool) -> tuple[Deck, Metric, Array]:
    """The deck to draw from, with extra cards if by `importance`, and the metric under it.

    The third result is the share of the metric that is owed to the batches' scatter. The rest is
    the Hessian of all the rows.
    """
    seen, samples = survey(task), batch_size * task.shards
    batch = jnp.minimum(samples, task.count).astype(task.dtype)

    # One half of the sample gives the directions, and the other shows what they leave.
    half, roots = len(seen.rows) // 2, jnp.sqrt(seen.scales)[None]
    rows = scale_rows(jnp.sqrt(seen.weights / half), seen.rows)
    rank = min(_RANK, samples // 2, half // 4, task.width)
    rank = rank if task.penalty is None else 0  # A column's threshold needs a step of its own.
    margin = _FLAT_TAILS_MARGIN if task.loss.flat_tails else _MARGIN
    factors, floor = _directions(rows[:half] * roots, rank, margin / batch)
    shape = Metric(seen.mean, floor / seen.scales, factors / roots, jnp.ones((), task.dtype))
    inverse = shape.inverse()

    sizes = _sizes(task, seen, inverse)
    deck = make_deck(task, copies(task, sizes) if importance else None)
    scatter = task.sides * binding_size(task, deck, sizes) / batch
    stiffness = scatter + (1 - 1 / batch) * _top_eigenvalue(rows[half:], inverse)
    # A noise that gave NaN must show in the result.
    stiffness = jnp.where(stiffness == 0, 1, stiffness) + 0 * rows.sum()
    mean = seen.mean * (task.sides == 1)  # Pairs leave the intercept where it is.
    metric = shape.times(stiffness)._replace(mean=mean, intercept=scatter + 1)
    return deck, metric.times(curvature(task)), scatter / stiffness


def _sizes(task: Task, seen: Survey, inverse: Inverse) -> Array:
    """About each perturbed row's squared norm, times its weight. A user's noise is sampled."""

    def size(centred: Array, stored: Array) -> Array:
        if task.noise is None or task.custom_noise:
            return inverse.sizes(centred)
        return inverse.sizes(centred) + inner(task.noise.variance(stored), inverse.diagonal)

    sizes = row_sizes(task, seen.mean, size) + task.intercept
    if task.custom_noise:
        sizes += jnp.mean(seen.weights * inverse.sizes(seen.noise))
    return sizes * task.row_weights(jnp.arange(len(sizes)))


def _directions(rows: Array, rank: int, share: Array) -> tuple[Array, Array]:
    """Factors that hold most of `rows`ᵀ·`rows`, and the variance to presume in other directions.

    That is at least `share` of all that the factors leave.
    """
    total = jnp.maximum(jnp.sum(rows * rows), 1)
    if rank == 0:
        return rows[:0], total

    def multiply(_: Any, factors: Array) -> Array:
        basis = jnp.linalg.qr(inner(rows, factors))[0]
        return jnp.matmul(basis.T, rows, precision="highest")

    # A large row may stand alone in its direction, so the start has a share of every row.
    angles = jnp.outer(jnp.arange(1, rank + 1), jnp.arange(len(rows))).astype(rows.dtype)
    mixtures = jnp.matmul(jnp.cos(angles), rows, precision="highest")
    factors = lax.fori_loop(0, 3, multiply, mixtures)
    variances = jnp.sum(factors * factors, axis=1)
    floor = jnp.maximum(variances.min(), share * (total - variances.sum()))
    return factors, jnp.maximum(floor, _LEAST_FLOOR * total)


def _top_eigenvalue(rows: Array, inverse: Inverse) -> Array:
    """That of `rows`ᵀ·`rows` in the metric. A sample's is a little above the data's."""

    def multiply(_: Any, v: Array) -> Array:
        v = jnp.matmul(v * reciprocal(jnp.linalg.norm(v)), rows, precision="highest")
        return inner(rows, inverse.of_coef(v))

    start = 1 + jnp.cos(jnp.arange(len(rows), dtype=rows.dtype))
    return jnp.linalg.norm(lax.fori_loop(0, 8, multiply, start))
