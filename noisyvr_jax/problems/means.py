"""Products of a task's clean rows with a vector: their scores, and their weighted means."""

from typing import Any

from jax import Array

from noisyvr_jax._arrays import in_dtype, scale_rows
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import column_sums, products
from noisyvr_jax.problems.rows import Transform, is_entry, magnitude, squared
from noisyvr_jax.problems.task import Task


def combine_rows(task: Task, factors: Array, transform: Any = None) -> Params:
    """Σ_i factors_i·E[x̂_i] over the folded rows, or Σ_i factors_i·transform(x_i), unfolded."""
    if transform is None:
        factors = scale_rows(task.signs(task.xp.arange(len(factors))), factors)
    if transform is None and task.custom_noise:
        transform = lambda x, _: task.mean_rows(x)  # noqa: E731
    factors = factors.astype(task.dtype)
    coef = column_sums(task.rows, factors, transform, densify=task.custom_noise)
    # NumPy adds one row after another, which would lose float32's digits.
    intercept = factors.sum(axis=0, dtype=float).astype(task.dtype) if task.intercept else None
    return task.total(Params(coef, intercept))


def column_means(task: Task, transform: Transform) -> Array:
    """Each column's weighted mean of `transform(x, columns)`, over the clean rows."""
    return combine_rows(task, task.shares(), transform).coef


def feature_mean(task: Task) -> Params:
    """x̃, the mean of a sample's folded features."""
    mean = combine_rows(task, task.draw_chances())
    if task.sides == 2 and task.intercept:
        return mean._replace(intercept=task.xp.zeros((), task.dtype))
    return mean


def mean_variance(task: Task) -> Array:
    """The noise's variance in each column, as a weighted mean over the rows."""
    if not task.keeps_zeros:
        return task.noise.variance(task.xp.zeros(task.width, task.dtype))
    return task.unit_variances() * column_means(task, _variance_shape(task))


def score_variances(task: Task, squares: Array) -> Array:
    """Σ_j V_ij·squares_j for each row, where V is a built-in noise's variance."""
    squares = task.unit_variances() * squares
    return (
        products(task.rows, squares, _variance_shape(task)) if task.keeps_zeros else squares.sum()
    )


def _variance_shape(task: Task) -> Transform:
    return {0: is_entry, 1: magnitude, 2: squared}[task.noise.variance_power]


def scores(task: Task, params: Params) -> Array:
    """xᵀθ + b for every clean row, not folded."""
    z = products(task.rows, params.coef)
    return z + task.shifts(params.intercept)


def first_pass(task: Task, params: Params) -> tuple[Array, Params]:
    """S-SAGA's first table and its m (Algorithm 2, line 2), from the clean rows."""
    ids = task.xp.arange(task.rows.shape[0])
    z = task.clip_zero_weight_scores(scale_rows(task.signs(ids), scores(task, params)))
    a = scale_rows(task.row_weights(ids), task.over_rows("slope", z, task.targets))
    return in_dtype((a, combine_rows(task, a / task.count)), task.dtype)


def column_sizes(task: Task) -> Array:
    """See `Task`. They give the noise's mean variance in each column, whatever its level."""
    magnitudes, squares = (column_means(task, f) for f in (magnitude, squared))
    return task.xp.stack([magnitudes, task.xp.sqrt(squares)])
