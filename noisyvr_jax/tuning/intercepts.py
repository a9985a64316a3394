"""The intercept that the estimators and the command predict with under a log link.

Noise raises the mean of exp(score), and training moves the intercept to make up for that. On clean
rows the predictions would be off by that factor, so the intercept is fitted again, to them.
"""

from typing import Any

import numpy as np
import scipy.special

from noisyvr_jax._arrays import expand
from noisyvr_jax.problems import hosting, means
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem, task_of
from noisyvr_jax.problems.rows import MappedRows, ViewRows

# A stream's average can be far off at a row with a huge entry, whose exponential would swamp all
# the others. So a stream leaves out the rows whose xᵀθ is this far from the mean row's.
_FAR = 4.0


def is_wanted(problem: Problem) -> bool:
    """Views, and features that a noise has made, have no clean form: predictions take a sample."""
    task = task_of(problem)
    is_perturbed = task.noise is not None and not isinstance(task.rows, MappedRows | ViewRows)
    return is_perturbed and task.intercept and task.loss.log_link is not None


def for_clean_rows(problem: Problem, params: Params) -> Params:
    """The coefficients, with their best intercept on the rows without noise."""
    if not is_wanted(problem):
        return params
    return _balanced(params, params.intercept, _log_terms(problem, params))


def for_stream(
    problem: Problem, params: Params, centre: np.ndarray, last: np.ndarray | None, share: float
) -> tuple[Params, np.ndarray]:
    """The same by running means of the slope's two terms, which it also returns.

    They are taken with the mean row's score at zero, so that they hold as the intercept moves.

    Args:
        problem: A chunk.
        params: The stream's answer after it.
        centre: The stream's mean row.
        last: The running means before the chunk, if there are any.
        share: The chunk's in them.
    """
    origin = -centre @ params.coef
    own = _log_terms(problem, Params(params.coef, origin), _FAR)
    if last is None:  # Terms whose balance is the present intercept.
        last = np.stack([own[1] + params.intercept - origin, own[1]])
    with np.errstate(divide="ignore"):
        terms = np.logaddexp(last + np.log(1 - share), own + np.log(share))
    return _balanced(params, origin, terms), terms


def _log_terms(problem: Problem, params: Params, limit: float = np.inf) -> np.ndarray:
    """The logarithms of the two terms of the mean slope by the intercept, on the clean rows.

    Under the Poisson loss they are those of the mean target and of the mean prediction. A row
    counts only if its score, without its offset, is within the `limit` of zero.
    """
    task = task_of(problem).without_noise()
    z, y = np.asarray(hosting.computed(means.scores, task, params), float), np.asarray(task.targets)
    weights = np.ones(len(z)) if task.weights is None else np.asarray(task.weights, float)
    is_near = abs(z - np.asarray(task.shifts(None))) < limit
    shares = expand(weights / weights.sum(), z.ndim) * is_near
    rising, falling = task.loss.log_link.like(z)
    with np.errstate(divide="ignore"):
        terms = np.log(shares) + np.stack([np.log(y) + falling * z, rising * z])
        return scipy.special.logsumexp(terms, axis=1)


def _balanced(params: Params, intercept: Any, terms: np.ndarray) -> Params:
    """Moves the `intercept` that the terms were taken at until they are equal.

    An output whose targets are all zero has no such point, and keeps the intercept of `params`.
    """
    with np.errstate(invalid="ignore"):
        best = np.asarray(intercept) + terms[0] - terms[1]
    best = np.where(np.isfinite(best), best, np.asarray(params.intercept))
    return params._replace(intercept=best.astype(params.coef.dtype))
