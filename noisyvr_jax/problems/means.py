"""Products of a task's clean rows with a vector: their scores, and their weighted means."""

from typing import Any

from jax import Array

from noisyvr_jax._arrays import in_dtype, scale_rows, take
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import map_rows, sum_rows
from noisyvr_jax.problems.rows import Block, Transform, squared
from noisyvr_jax.problems.task import Task


def combine_rows(task: Task, factors: Array, transform: Any = None) -> Params:
    """Σ_i factors_i·E[x̂_i] over the folded rows, or Σ_i factors_i·transform(x_i), unfolded."""

    def mean(x: Array, columns: Array) -> Array:
        return task.mean_rows(x) if transform is None else transform(x, columns)

    def visit(total: Params, block: Block, ids: Array, fresh: Array) -> Params:
        signs = task.signs(ids) if transform is None else 1
        folded = scale_rows(signs * fresh.astype(task.dtype), take(factors, ids))
        return Params(block.add_rmatvec(total.coef, folded, mean), total.intercept + folded.sum(0))

    shape, xp = factors.shape[1:], task.xp
    zeros = Params(xp.zeros((task.width, *shape), task.dtype), xp.zeros(shape, task.dtype))
    coef, intercept = task.total(sum_rows(task.rows, visit, zeros, task.custom_noise))
    return Params(coef, intercept if task.intercept else None)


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
    return column_means(task, task.noise_variance)


def scores(task: Task, params: Params) -> Array:
    """xᵀθ + b for every clean row, not folded."""
    products = map_rows(task.rows, lambda block, _: block.matvec(params.coef))
    return products + task.shifts(params.intercept)


def first_pass(task: Task, params: Params) -> tuple[Array, Params]:
    """S-SAGA's first table and its m (Algorithm 2, line 2), from the clean rows."""
    ids = task.xp.arange(task.rows.shape[0])
    z = scale_rows(task.signs(ids), scores(task, params))
    a = scale_rows(task.row_weights(ids), task.over_rows("slope", z, task.targets))
    return in_dtype((a, combine_rows(task, a / task.count)), task.dtype)


def column_sizes(task: Task) -> Array:
    """See `Task`. They give the noise's mean variance in each column, whatever its level."""
    magnitudes, squares = (column_means(task, f) for f in (lambda x, _: abs(x), squared))
    return task.xp.stack([magnitudes, task.xp.sqrt(squares)])
