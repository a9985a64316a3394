"""Products of a problem's clean rows with a vector: their scores, and their weighted means."""

from __future__ import annotations

from typing import TYPE_CHECKING

from jax import Array

from noisyvr_jax._arrays import in_dtype, matmul, scale_rows
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.rows import Transform, is_entry, magnitude, squared, unchanged
from noisyvr_jax.problems.samples import mean_rows
from noisyvr_jax.problems.sampling import draw_chances

if TYPE_CHECKING:
    from noisyvr_jax.problems.problem import Problem


def combine_rows(problem: Problem, factors: Array, transform: Transform | None = None) -> Params:
    """Σ_i factors_i·E[x̂_i] with the rows times their `signs`, or Σ_i factors_i·transform(x_i)."""
    if transform is None:
        factors = scale_rows(problem.signs(), factors)
    factors, rows = factors.astype(problem.dtype), problem.rows

    def of_means(x: Array, ids: Array, real: Array) -> Array:
        return matmul(mean_rows(problem, x).T, scale_rows(real, factors[ids]))

    if transform is None and problem.custom_noise:
        coef = rows.sum_dense(of_means).astype(problem.dtype)
    else:
        coef = rows.column_sums(factors, transform or unchanged)
    # NumPy adds one row after another, which would lose float32's digits.
    total = factors.sum(axis=0, dtype=float).astype(problem.dtype)
    return rows.psum(Params(coef, total if problem.intercept else None))


def column_means(problem: Problem, transform: Transform) -> Array:
    """Each column's weighted mean of `transform(x, columns)`, over the clean rows."""
    return combine_rows(problem, problem.shares(), transform).coef


def feature_mean(problem: Problem) -> Params:
    """x̃, the mean of a sample's folded features."""
    mean = combine_rows(problem, draw_chances(problem))
    if problem.rows_per_sample == 2 and problem.intercept:
        return mean._replace(intercept=problem.xp.zeros((), problem.dtype))
    return mean


def mean_variance(problem: Problem) -> Array:
    """The noise's variance in each column, as a weighted mean over the rows."""
    if not problem.keeps_zeros:
        return problem.noise.variance(problem.xp.zeros(problem.width, problem.dtype))
    return problem.unit_variances() * column_means(problem, variance_shape(problem))


def score_variances(problem: Problem, squares: Array) -> Array:
    """Σ_j V_ij·squares_j for each row, where V is a built-in noise's variance."""
    squares = scale_rows(problem.unit_variances(), squares)
    if problem.keeps_zeros:
        return problem.rows.times(squares, variance_shape(problem))
    shape = problem.rows.shape[0], *squares.shape[1:]
    return problem.xp.broadcast_to(squares.sum(axis=0), shape)


def variance_shape(problem: Problem) -> Transform:
    """What a built-in noise's variance at an entry is proportional to."""
    return {0: is_entry, 1: magnitude, 2: squared}[problem.noise.variance_power]


def scores(problem: Problem, params: Params) -> Array:
    """xᵀθ + b + o for every clean row, not folded."""
    return problem.rows.times(params.coef) + problem.shifts(params.intercept)


def first_pass(problem: Problem, params: Params) -> tuple[Array, Params]:
    """S-SAGA's first table and its m (Algorithm 2, line 2), from the clean rows."""
    z = problem.margins(scores(problem, params))
    a = scale_rows(problem.row_weights(), problem.loss_fn.slope(z, problem.targets))
    return in_dtype((a, combine_rows(problem, a / problem.num_samples)), problem.dtype)


def column_sizes(problem: Problem) -> Array:
    """Each column's mean |x| and root mean x². They give any built-in noise's mean variance."""
    magnitudes, squares = (column_means(problem, f) for f in (magnitude, squared))
    return problem.xp.stack([magnitudes, problem.xp.sqrt(squares)])
