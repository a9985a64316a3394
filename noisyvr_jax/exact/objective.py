"""The exact objective: by `formula.py` in JAX, or by the kernels on the host."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from noisyvr_jax import kernels
from noisyvr_jax._arrays import Setting
from noisyvr_jax._checks import all_finite
from noisyvr_jax._tracing import is_traced
from noisyvr_jax.exact import copies, formula
from noisyvr_jax.exact.evaluation import (
    ColumnCurvature,
    Evaluation,
    RowCurvature,
    digits_of,
    has_entry_quadrature,
    is_tilted,
    joined,
)
from noisyvr_jax.exact.moments import by_moments
from noisyvr_jax.problems.host_rows import HostRows
from noisyvr_jax.problems.losses.classification import Logistic
from noisyvr_jax.problems.losses.regression import TweedieFamily
from noisyvr_jax.problems.params import Params

if TYPE_CHECKING:
    from noisyvr_jax.problems.problem import Problem

FLOAT32_DIGITS = 13
"""Up to so many, a quadrature is taken in float32. On long rows it rounds by over exp(−this)."""

# At the paper's shapes, a second array of entries would add a fifth to the peak memory.
_MOST_KEPT = 2**26


def evaluate(
    problem: Problem,
    params: Params,
    order: int = 1,
    digits: Setting | None = None,
    rough: bool = False,
    floors: Array | None = None,
) -> Evaluation:
    """One pass over the rows.

    Args:
        problem: The problem. On the host it needs the kernels, and must suit them.
        params: Where to evaluate it.
        order: 0 for the value, 1 for the gradient too, and 2 also for the curvature.
        digits: A quadrature errs by about exp(−digits). By default, what the dtype resolves.
        rough: Whether to do without a quadrature over the entries, as if each score were normal.
        floors: The least loss of each row, where that is not 0.
    """
    if problem.sample is not None:
        return copies.evaluate(problem, params, order, floors)
    digits = digits_of(problem.dtype) if digits is None else digits
    if is_tilted(problem) and problem.output_shape:
        return joined([evaluate(*output, order, digits) for output in problem.outputs(params)])
    if problem.xp is not np:
        return formula.evaluate(problem, params, order, digits, rough, floors)
    matrix, digits = problem.rows, float(digits)
    assert isinstance(matrix, HostRows)
    is_plain = problem.noise is None and isinstance(problem.loss_fn, Logistic | TweedieFamily)
    is_plain = is_plain and not problem.output_shape and matrix.native
    if is_plain or is_tilted(problem) or has_entry_quadrature(problem):
        return _in_one_kernel(problem, matrix, params, order, digits, rough)
    normal = functools.partial(_normal_logistic, problem, matrix, digits)
    return by_moments(problem, params, order, digits, normal, floors)


def objective(problem: Problem, params: Params, digits: Setting | None = None) -> Array:
    """F(θ, b)."""
    penalty = problem.regulariser.value(params.coef) + problem.regulariser.indicator(params.coef)
    return evaluate(problem, params, 0, digits).value + penalty


def check_no_overflow(problem: Problem, params: Params, value: Array, where: str) -> None:
    """Raises if F's `value` is not finite because of a log link's exponential."""
    if not problem.loss_fn.log_link or is_traced((problem, params, value)) or all_finite(value):
        return
    if all_finite(params) and all_finite(problem.regulariser.indicator(params.coef)):
        mean = "exp(score)" if problem.noise is None else "mean of exp(score) under the noise"
        raise ValueError(
            f"The {problem.loss_fn.name} loss overflows {where}: the {mean} is too large for "
            f"{problem.dtype}. Check that any `offset` is a logarithm, and that the coefficients, "
            "their bounds and the noise suit the columns' units."
        )


def _normal_logistic(
    problem: Problem, matrix: HostRows, digits: float, z: Array, variance: Array
) -> list[Array]:
    terms = np.empty((len(z), 5))
    matrix.native.normal_logistic(z, variance, digits, digits <= FLOAT32_DIGITS, terms)
    return list(terms.T * problem.shares())


def _in_one_kernel(
    problem: Problem, matrix: HostRows, params: Params, order: int, digits: float, rough: bool
) -> Evaluation:
    """It reads each row once, for its score, its loss and its terms of the columns' sums."""
    xp, native, coef, noise = problem.xp, matrix.native, params.coef, type(problem.noise).__name__
    h, sums = xp.empty(matrix.shape[0]), xp.empty((problem.width + 1, 4))
    levels = np.zeros(1) if problem.noise is None else xp.atleast_1d(problem.noise_box.traced[0])
    intercept = float(params.intercept) if problem.intercept else 0.0
    inputs = coef, problem.targets, levels, problem.weights, problem.offsets, intercept
    arrays = kernels.extension.Pass(*inputs, 1 / problem.num_samples, h, sums)
    has_tilts = order == 2 and problem.noise is not None and not rough
    has_room = is_tilted(problem) or matrix.num_entries <= _MOST_KEPT
    entries = xp.empty(matrix.num_entries, matrix.values.dtype) if has_tilts and has_room else None
    power = float(problem.loss_fn.power) if isinstance(problem.loss_fn, TweedieFamily) else None

    if problem.noise is None:
        native.log_link(arrays, power) if power else native.logistic(arrays)
    elif power:
        native.tilted_log_link(arrays, noise, power, entries)
    elif rough:
        native.smoothed_logistic(arrays, noise, problem.unit_variances() * coef**2)
        sums[:-1, 3] *= problem.unit_variances()
        sums[:-1, 0] += sums[:-1, 3] * coef
    else:
        l2 = problem.regulariser.convexity
        native.counted_logistic(arrays, noise, digits, digits <= FLOAT32_DIGITS, l2, entries)

    (_, total, value, _), (gradient, *columns) = sums[-1], xp.ascontiguousarray(sums.T)
    gradient[-1] *= problem.intercept
    first, squares, spreads = (x[:-1] for x in columns)
    rows = RowCurvature(h, None if entries is None else (entries,))
    if has_tilts and not has_room:  # A factor for each column keeps the diagonal exact.
        _, first, untilted = matrix.moments(h, h)
        tilts = xp.sqrt(squares / np.maximum(untilted, np.finfo(float).tiny))
        rows, first = rows._replace(tilts=tilts), first * tilts
    curvature = ColumnCurvature(total, first, squares, None if problem.noise is None else spreads)
    return Evaluation(value, gradient, curvature, rows)
