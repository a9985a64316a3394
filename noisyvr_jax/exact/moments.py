"""A pass that needs only each score's mean and variance: two products, and a formula between them.

The same code serves JAX and the host.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array

from noisyvr_jax._arrays import Setting, expand, scale_rows
from noisyvr_jax.exact.evaluation import (
    ColumnCurvature,
    Evaluation,
    RowCurvature,
    expectation_of,
    has_entry_quadrature,
    least_curvature,
)
from noisyvr_jax.exact.pairs import over_pairs
from noisyvr_jax.problems.losses.base import Expectation
from noisyvr_jax.problems.means import score_variances, variance_shape
from noisyvr_jax.problems.params import Params, stack

if TYPE_CHECKING:
    from noisyvr_jax.problems.problem import Problem

NormalLogistic = Callable[[Array, Array], list[Array]]
"""Maps the margins' means and variances to the weighted E φ, E φ′, … E φ⁗. E φ may be summed."""


class _Terms(NamedTuple):
    """Each row's E φ and its derivatives by the folded score, times the row's share."""

    value: Array
    slope: Any = None
    curvature: Any = None
    by_variance: Any = None
    third: Any = None
    fourth: Any = None


def by_moments(
    problem: Problem,
    params: Params,
    order: int,
    digits: Setting = 0,
    normal_logistic: NormalLogistic | None = None,
    floors: Array | None = None,
) -> Evaluation:
    """See `objective.evaluate`. Where that needs a quadrature over the entries, this is `rough`."""
    if problem.rows_per_sample == 2:
        return _over_pairs(problem, params.coef, order)
    matrix, signs = problem.rows, problem.targets if problem.loss_fn.labels == "binary" else None
    shifts, targets = shifts_and_targets(problem, params)
    z = problem.margins(matrix.times(params.coef) + shifts)
    variance = None if problem.noise is None else score_variances(problem, params.coef**2)
    terms = _row_terms(problem, z, variance, targets, order, digits, normal_logistic)
    value = problem.rows.psum(terms.value.sum())
    if order == 0:
        return Evaluation(value)

    slopes, h = scale_rows(signs, terms.slope), terms.curvature
    sums = matrix.moments(slopes, h) if order == 2 else (matrix.column_sums(slopes),)
    noise = None if variance is None else noise_curvature(problem, terms.by_variance)
    gradient, *totals = problem.rows.psum(sums)
    gradient = gradient if noise is None else gradient + noise * params.coef
    intercept = problem.rows.psum(slopes.sum(axis=0)) if problem.intercept else None
    gradient = stack(Params(gradient, intercept))
    if order == 1:
        return Evaluation(value, gradient)

    columns = ColumnCurvature(problem.rows.psum(h.sum(axis=0)), totals[0], totals[1], noise)
    rows = RowCurvature(h)
    if terms.third is not None:
        third = scale_rows(signs, terms.third)
        third = stack(Params(matrix.column_sums(third), third.sum(axis=0) * problem.intercept))
        third, fourth = problem.rows.psum(third), problem.rows.psum(terms.fourth.sum(axis=0))
        columns = columns._replace(third=third, fourth=fourth)
    if problem.output_shape and not problem.loss_fn.separable:
        rows = rows._replace(coupled=(problem.shares(), problem.loss_fn.hessian_terms(z, targets)))
    if problem.loss_fn.linear_parts:
        rows = rows._replace(secants=_secants(problem, z, targets, floors))
    return Evaluation(value, gradient, columns, rows)


def shifts_and_targets(problem: Problem, params: Params) -> tuple[Setting, Array]:
    """What is added to the rows' products with θ, and the targets of the resulting scores."""
    if not problem.loss_fn.of_residual:
        return problem.shifts(params.intercept), problem.targets
    # Large targets, offsets and intercepts cancel before they can round the score.
    intercept = params.intercept[None] if problem.intercept else 0
    shifts = problem.shifts(None) - problem.targets + intercept
    targets = problem.xp.zeros_like(problem.targets)
    targets = targets if problem.target_rest is None else targets + problem.target_rest
    return shifts, targets if problem.offset_rest is None else targets - problem.offset_rest


def noise_curvature(problem: Problem, by_variance: Array) -> Array:
    """Σ 2·by_variance·Var x̂ for each column, given the loss's derivative by each Var ẑ."""
    if problem.keeps_zeros:
        sums = problem.rows.column_sums(by_variance, variance_shape(problem))
    else:
        shape = problem.width, *problem.output_shape
        sums = problem.xp.broadcast_to(by_variance.sum(axis=0), shape)
    return problem.rows.psum(scale_rows(2 * problem.unit_variances(), sums))


def _row_terms(
    problem: Problem,
    z: Array,
    variance: Array | None,
    targets: Array,
    order: int,
    digits: Setting,
    normal_logistic: NormalLogistic | None,
) -> _Terms:
    shares, loss = problem.shares(), problem.loss_fn

    def plain(z: Array, order: int) -> list[Array]:
        parts = (loss.value, loss.slope, loss.curvature)[: order + 1]
        return [scale_rows(shares, part(z, targets)) for part in parts]

    if variance is None:
        return _Terms(*plain(z, order))
    if loss.quadratic:
        value, slope, h = plain(z, 2)
        return _Terms(value.sum() + (h * variance).sum() / 2, slope, h, h / 2)
    if has_entry_quadrature(problem):
        # E φ ≈ s·φ(z/s), with the s by which normal noise would widen a probit.
        width = (1 + math.pi / 8 * variance) ** 0.5
        value, slope, h = plain(z / width, 2)
        by_variance = (value - slope * z / width) * (math.pi / 16) / width
        return _Terms(width * value, slope, h / width, by_variance)
    has_formula = expectation_of(problem) is Expectation.NORMAL
    if has_formula:
        terms = [scale_rows(shares, x) for x in loss.under_normal(z, variance, targets)]
    else:
        assert normal_logistic is not None
        terms = normal_logistic(z, variance)
    if order == 0:
        return _Terms(terms[0])
    value, slope, h, third, fourth = terms
    is_reliable = h > (0 if has_formula else least_curvature(digits) * shares)
    return _Terms(value, slope, h * is_reliable, h / 2, third * is_reliable, fourth * is_reliable)


def _secants(problem: Problem, z: Array, targets: Array, floors: Array | None) -> Array:
    """See `RowCurvature.secants`."""
    xp, info = problem.xp, np.finfo(problem.dtype)
    values, slopes = problem.loss_fn.value(z, targets), problem.loss_fn.slope(z, targets)
    excess = values if floors is None else values - floors
    excess = xp.maximum(excess, 64 * info.eps * abs(values) + info.tiny)
    return scale_rows(problem.shares(), slopes**2 / expand(2 * excess, slopes.ndim))


def _over_pairs(problem: Problem, coef: Array, order: int) -> Evaluation:
    """The intercept cancels in a pair, so it is left out of the scores."""
    terms = over_pairs(problem, problem.rows.times(coef) + problem.shifts(None))
    if order == 0:
        return Evaluation(terms.value)
    h = problem.shares() * terms.curvatures
    gradient, *sums = problem.rows.moments(terms.slopes, h)
    rows = RowCurvature(h, laplacian=terms.laplacian, slopes=terms.slopes)
    return Evaluation(terms.value, stack(Params(gradient)), ColumnCurvature(h.sum(), *sums), rows)
