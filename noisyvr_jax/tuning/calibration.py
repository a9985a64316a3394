"""What the estimators and the command estimate from the data, beside the problem's optimum.

Huber's δ is 1.345 standard deviations of the residuals, which keeps 95% of the efficiency of least
squares on normal errors. The deviation comes from their median size, so no outlier can move it.

Under a log link, noise raises the mean of exp(score), and training moves the intercept to make up
for that. Predictions on clean rows would be off by that factor, so the intercept is refitted there.
"""

import numpy as np
import scipy.special

from noisyvr_jax._arrays import expand
from noisyvr_jax.problems import casting, means, placement
from noisyvr_jax.problems.losses import Huber
from noisyvr_jax.problems.losses.regression import TweedieFamily
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.rows import MappedRows, ViewRows
from noisyvr_jax.solver.criteria import Criteria
from noisyvr_jax.training.optimum import optimum

_DELTA_PER_MEDIAN = 1.345 / scipy.special.ndtri(0.75)
# As a fraction of the targets' δ. Rows that can be fitted exactly would otherwise take δ to 0.
_MIN_DELTA = 1 / 30
_DELTA_RTOL = 0.05
_MAX_FITS = 25  # `housing` takes 2, and six rows with one outlier take 16.
_MIN_ROWS_PER_COLUMN = 3  # With fewer, a fit's residuals are far smaller than the errors.

# A stream's average can be far off at a row with a huge entry, whose exponential would swamp all
# the others. So a stream leaves out the rows whose xᵀθ is this far from the mean row's.
_OUTLYING_SCORE = 4.0


def needs_delta(loss: object) -> bool:
    """Whether the loss is `Huber()`, which leaves δ to the data."""
    return isinstance(loss, Huber) and loss.delta is None


def estimate_delta(problem: Problem) -> float:
    """Alternates between a fit without noise and δ from its residuals, until δ has settled.

    Where residuals would mislead, it is the δ of the targets about their median.
    """
    problem = problem.without_noise()
    start, is_tied = _delta_of_targets(problem)
    rows = (
        problem.num_samples
        if problem.weights is None
        else np.count_nonzero(np.asarray(problem.weights))
    )
    if is_tied or rows < _MIN_ROWS_PER_COLUMN * problem.width:
        return start or 1.0
    delta, params = start, None
    for _ in range(_MAX_FITS):
        problem = problem.with_fields(loss_fn=Huber(delta))
        params = optimum(problem, Criteria(problem.dtype), params).params
        last, delta = delta, max(_MIN_DELTA * start, _delta_of_model(problem, params))
        if abs(delta - last) <= _DELTA_RTOL * last:
            break
    return delta


def update_delta(problem: Problem, params: Params, last: float, share: float) -> float:
    """Moves a stream's `last` δ by a `share` of the way to that of a chunk at the model so far."""
    problem = problem.without_noise()
    start, is_tied = _delta_of_targets(problem)
    of_chunk = (
        start if is_tied and start else max(_MIN_DELTA * start, _delta_of_model(problem, params))
    )
    return last * (of_chunk / last) ** share if of_chunk else last


def _delta_of_targets(problem: Problem) -> tuple[float, bool]:
    """δ for the constant model, and whether that fits half of the weight exactly.

    A δ from the residuals would then shrink with the coefficients, until both were zero.
    """
    targets, weights = _rows_with_weight(problem, _targets_minus_offsets(problem))
    if problem.intercept:
        targets = targets - (_lower_median(targets, weights) - _lower_median(-targets, weights)) / 2
    has_scale = np.count_nonzero(targets, axis=0) > 1  # A single non-zero may be an outlier.
    is_tied = not _lower_median(abs(targets), weights).any()
    return _delta_of_residuals(targets * has_scale, weights), is_tied or not has_scale.any()


def _delta_of_model(problem: Problem, params: Params) -> float:
    fitted = placement.computed(means.scores, problem.with_fields(offsets=None), params)
    residuals = _targets_minus_offsets(problem) - np.asarray(fitted)
    return _delta_of_residuals(*_rows_with_weight(problem, residuals))


def _delta_of_residuals(residuals: np.ndarray, weights: np.ndarray) -> float:
    """δ from the non-zero residuals. Several outputs share the largest of their δs."""
    medians = [_lower_median(abs(x[x != 0]), weights[x != 0]) for x in residuals.T if x.any()]
    return float(_DELTA_PER_MEDIAN * max(medians, default=0))


def _targets_minus_offsets(problem: Problem) -> np.ndarray:
    targets = np.asarray(casting.restored(problem.targets, problem.target_rest), float)
    offsets = casting.restored(problem.offsets, problem.offset_rest)
    return targets if offsets is None else targets - np.asarray(offsets)


def _rows_with_weight(problem: Problem, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values of the rows that have weight, with a column for each output, and the weights."""
    weights = (
        np.ones(len(values)) if problem.weights is None else np.asarray(problem.weights, float)
    )
    return values.reshape(len(values), -1)[weights > 0], weights[weights > 0]


def _lower_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted median. In a tie it is the lower value, however the weights were rounded."""
    return np.quantile(values, 0.5 - 1e-6, axis=0, weights=weights, method="inverted_cdf")


def needs_clean_intercept(problem: Problem) -> bool:
    """Whether noise biases the intercept. Views and mapped rows have no clean form to refit on."""
    is_perturbed = problem.noise is not None and not isinstance(problem.rows, MappedRows | ViewRows)
    return is_perturbed and problem.intercept and problem.loss_fn.log_link


def with_clean_intercept(problem: Problem, params: Params) -> Params:
    """The coefficients, with their best intercept on the rows without noise."""
    if not needs_clean_intercept(problem):
        return params
    return _solve_for_intercept(params, params.intercept, _log_terms(problem, params))


def update_clean_intercept(
    problem: Problem, params: Params, centre: np.ndarray, last: np.ndarray | None, share: float
) -> tuple[Params, np.ndarray]:
    """`with_clean_intercept` for a stream, from running means of `_log_terms`. Returns both.

    The terms are taken with the mean row's score at zero, so that they hold as the intercept moves.

    Args:
        problem: A chunk.
        params: The stream's answer after it.
        centre: The stream's mean row.
        last: The running means before the chunk, if there are any.
        share: The chunk's weight in the running means.
    """
    origin = -centre @ params.coef
    of_chunk = _log_terms(problem, Params(params.coef, origin), _OUTLYING_SCORE)
    if last is None:  # Start from terms that give the present intercept.
        last = np.stack([of_chunk[1] + params.intercept - origin, of_chunk[1]])
    with np.errstate(divide="ignore"):
        terms = np.logaddexp(last + np.log(1 - share), of_chunk + np.log(share))
    return _solve_for_intercept(params, origin, terms), terms


def _log_terms(problem: Problem, params: Params, limit: float = np.inf) -> np.ndarray:
    """The logarithms of the two terms of the intercept's gradient, on the clean rows.

    Under the Poisson loss they are those of the mean target and of the mean prediction. A row
    counts only if its score, without its offset, is within the `limit` of zero.
    """
    problem = problem.without_noise()
    assert isinstance(problem.loss_fn, TweedieFamily)
    z = placement.to_host(placement.computed(means.scores, problem, params))
    y = np.asarray(problem.targets)
    weights = np.ones(len(z)) if problem.weights is None else np.asarray(problem.weights, float)
    is_near = abs(z - np.asarray(problem.shifts(None))) < limit
    shares = expand(weights / weights.sum(), z.ndim) * is_near
    rising, falling = problem.loss_fn.exponents(z)
    with np.errstate(divide="ignore"):
        terms = np.log(shares) + np.stack([np.log(y) + falling * z, rising * z])
        return scipy.special.logsumexp(terms, axis=1)


def _solve_for_intercept(params: Params, intercept: np.ndarray, terms: np.ndarray) -> Params:
    """Moves the `intercept` that the terms were taken at until they are equal.

    An output whose targets are all zero has no such point, and keeps the intercept of `params`.
    """
    with np.errstate(invalid="ignore"):
        best = np.asarray(intercept) + terms[0] - terms[1]
    best = np.where(np.isfinite(best), best, np.asarray(params.intercept))
    return params._replace(intercept=best.astype(params.coef.dtype))
