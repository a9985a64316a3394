"""A pass that needs only each score's mean and variance: two products, and a formula between them.

It is straight-line code, for a `FlatMatrix` or a `KernelMatrix`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from noisyvr_jax._arrays import expand, scale_rows
from noisyvr_jax.exact import row_hessians
from noisyvr_jax.exact.evaluation import ColumnCurvature, Evaluation, RowCurvature
from noisyvr_jax.exact.kinds import has_linear_parts, is_counted, least_curvature
from noisyvr_jax.exact.pairs import over_pairs
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.stacked import stack
from noisyvr_jax.problems.task import Task

NormalLogistic = Callable[[Array, Array], list[Array]]
"""Maps the margins' means and variances to the weighted E φ, E φ′, … E φ⁗. E φ may be summed."""


class _Terms(NamedTuple):
    """Each row's E φ and its derivatives by the folded score, times the row's share."""

    value: Any
    slope: Any
    curvature: Any
    by_variance: Any = None
    third: Any = None
    fourth: Any = None


def by_moments(
    task: Task,
    matrix: Any,
    params: Params,
    order: int,
    digits: Any,
    normal_logistic: NormalLogistic,
    floors: Any = None,
) -> Evaluation:
    """The arguments are those of `objective.evaluate`. Under `is_counted`, the result is rough."""
    if task.sides == 2:
        return _over_pairs(task, matrix, params.coef, order)
    signs = task.targets if task.loss.labels == "binary" else None
    shifts, targets = shifts_and_targets(task, params)
    z = task.clip_zero_weight_scores(scale_rows(signs, matrix.times(params.coef) + shifts))
    variance = None if task.noise is None else score_variances(task, matrix, params.coef)
    terms = _row_terms(task, z, variance, targets, order, digits, normal_logistic)
    value = task.total(terms.value.sum())
    if order == 0:
        return Evaluation(value)

    slopes, h = scale_rows(signs, terms.slope), terms.curvature
    sums = matrix.moments(slopes, h) if order == 2 else (matrix.column_sums(slopes),)
    noise = None if variance is None else task.total(_noise_sums(task, matrix, terms.by_variance))
    gradient, *sums = task.total(sums)
    gradient = gradient if noise is None else gradient + noise * params.coef
    gradient = stack(Params(gradient, task.total(slopes.sum(axis=0)) if task.intercept else None))
    if order == 1:
        return Evaluation(value, gradient)

    columns = ColumnCurvature(task.total(h.sum(axis=0)), sums[0], sums[1], noise)
    rows = RowCurvature(h)
    if terms.third is not None:
        third = scale_rows(signs, terms.third)
        third = stack(Params(matrix.column_sums(third), third.sum(axis=0) * task.intercept))
        columns = columns._replace(
            third=task.total(third), fourth=task.total(terms.fourth.sum(axis=0))
        )
    if task.output_shape and not task.loss.by_output:
        rows = rows._replace(coupled=row_hessians.at(task, z))
    if has_linear_parts(task):
        rows = rows._replace(secants=_secants(task, z, targets, floors))
    return Evaluation(value, gradient, columns, rows)


def shifts_and_targets(task: Task, params: Params) -> tuple[Any, Array]:
    """What is added to the rows' products with θ, and the targets of the resulting scores."""
    if not task.loss.of_residual:
        return task.shifts(params.intercept), task.targets
    # Large targets, offsets and intercepts cancel before they can round the score.
    shifts = task.shifts(None) - task.targets + (params.intercept[None] if task.intercept else 0)
    targets = task.xp.zeros_like(task.targets)
    targets = targets if task.target_rest is None else targets + task.target_rest
    return shifts, targets if task.offset_rest is None else targets - task.offset_rest


def score_variances(task: Task, matrix: Any, coef: Array) -> Array:
    """That of each row's scores, under a built-in noise."""
    spreads = scale_rows(task.unit_variances(), coef**2)
    if task.keeps_zeros:
        return matrix.times(spreads, task.noise.variance_power)
    return task.xp.broadcast_to(spreads.sum(axis=0), (task.rows.shape[0], *coef.shape[1:]))


def noise_curvature(task: Task, matrix: Any, h: Array) -> Array:
    """Σ h·Var x̂ for each column."""
    return task.total(_noise_sums(task, matrix, h / 2))


def _noise_sums(task: Task, matrix: Any, by_variance: Array) -> Array:
    if task.keeps_zeros:
        sums = matrix.column_sums(by_variance, task.noise.variance_power)
    else:
        sums = task.xp.broadcast_to(by_variance.sum(axis=0), (task.width, *task.output_shape))
    return scale_rows(2 * task.unit_variances(), sums)


def _row_terms(
    task: Task,
    z: Array,
    variance: Any,
    targets: Array,
    order: int,
    digits: Any,
    normal_logistic: NormalLogistic,
) -> _Terms:
    shares = task.shares()

    def plain(z: Array, order: int) -> list[Any]:
        parts = ("value", "slope", "curvature_at")[: order + 1]
        found = [scale_rows(shares, task.over_rows(part, z, targets)) for part in parts]
        return found + [None] * (2 - order)

    if variance is None:
        return _Terms(*plain(z, order))
    if task.loss.quadratic:
        value, slope, h = plain(z, 2)
        return _Terms(value.sum() + (h * variance).sum() / 2, slope, h, h / 2)
    if is_counted(task):  # E φ ≈ s·φ(z/s), with the s by which normal noise would widen a probit.
        width = (1 + math.pi / 8 * variance) ** 0.5
        value, slope, h = plain(z / width, 2)
        by_variance = (value - slope * z / width) * (math.pi / 16) / width
        return _Terms(width * value, slope, h / width, by_variance)
    if task.loss.under_normal is not None:
        terms = [scale_rows(shares, x) for x in task.loss.under_normal(z, variance, targets)]
    else:
        terms = normal_logistic(z, variance)
    if order == 0:
        return _Terms(terms[0], None, None)
    value, slope, h, third, fourth = terms
    sure = h > (0 if task.loss.under_normal else least_curvature(digits) * shares)
    return _Terms(value, slope, h * sure, h / 2, third * sure, fourth * sure)


def _secants(task: Task, z: Array, targets: Array, floors: Any) -> Array:
    xp, info = task.xp, np.finfo(task.dtype)
    values, slopes = (task.over_rows(part, z, targets) for part in ("value", "slope"))
    excess = values if floors is None else values - floors
    excess = xp.maximum(excess, 64 * info.eps * abs(values) + info.tiny)
    return scale_rows(task.shares(), slopes**2 / expand(2 * excess, slopes.ndim))


def _over_pairs(task: Task, matrix: Any, coef: Array, order: int) -> Evaluation:
    """The intercept cancels in a pair, so it is left out of the scores."""
    terms = over_pairs(task, matrix.times(coef) + task.shifts(None))
    if order == 0:
        return Evaluation(terms.value)
    h = task.shares() * terms.curvatures
    gradient, *sums = matrix.moments(terms.slopes, h)
    rows = RowCurvature(h, laplacian=terms.laplacian, slopes=terms.slopes)
    return Evaluation(terms.value, stack(Params(gradient)), ColumnCurvature(h.sum(), *sums), rows)
