"""Exact zeros for an answer under L1 that is an average of iterates, and so has none."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import expand, namespace
from noisyvr_jax.exact.evaluation import why_inexact
from noisyvr_jax.exact.objective import evaluate
from noisyvr_jax.problems import means, placement
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.rows import squared
from noisyvr_jax.problems.sampling import FixedSample
from noisyvr_jax.problems.smoothness import curvature_bound
from noisyvr_jax.training.result import Outcome
from noisyvr_jax.training.sampled import copies_for

_LEAST_ROWS = 2**16  # The gradient's error is then under 0.4% of a sample's.


def with_exact_zeros(problem: Problem, outcome: Outcome, key: Array) -> Outcome:
    """The outcome, pruned if it is an average under L1."""
    result = outcome.result
    if not isinstance(problem.penalty, L1) or result.diverged:
        return outcome
    if np.array_equal(result.params.coef, result.last_params.coef):
        return outcome
    return outcome._replace(result=result._replace(params=_prune(problem, result.params, key)))


def _prune(problem: Problem, params: Params, key: Array) -> Params:
    """Sets to zero what a proximal step would. The step shrinks until F does not rise."""
    original, problem = problem, problem.views_as_rows()
    if why_inexact(problem) is not None:
        sample = FixedSample(hashing.seed_from(key), copies_for(problem, _LEAST_ROWS))
        problem = problem.with_fields(sample=sample)
    slope = placement.exactly(_slope, problem, params)
    curvature = placement.computed(_column_curvatures, problem)
    before = original.objective(params, key=key)
    for caution in 4.0 ** np.arange(8):
        coef = pruned(params.coef, slope, caution * curvature, problem.regulariser.l1_for(slope))
        coef = problem.regulariser.clipped(coef)
        if original.objective(params._replace(coef=coef), key=key) <= before:
            return params._replace(coef=coef)
    return params


def pruned(coef: Array, slope: Array, curvature: Array, l1: ArrayLike) -> Array:
    """Zero where F, as a parabola along that one coefficient plus L1, is least at zero."""
    slope_at_zero = slope - expand(curvature, coef.ndim) * coef
    return namespace(coef, slope).where(abs(slope_at_zero) <= l1, 0, coef)


def _slope(problem: Problem, params: Params) -> Array:
    return evaluate(problem, params).gradient[:-1] + problem.regulariser.ridge_gradient(params.coef)


def _column_curvatures(problem: Problem) -> Array:
    return curvature_bound(problem) * means.column_means(problem, squared) + problem.regulariser.l2
