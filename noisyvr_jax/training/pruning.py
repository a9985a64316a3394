"""Exact zeros for an answer under L1 that is an average of iterates, and so has none."""

import math
from typing import Any

import numpy as np
from jax import Array

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import expand, namespace
from noisyvr_jax.exact.evaluation import why_inexact
from noisyvr_jax.exact.objective import evaluate
from noisyvr_jax.problems import means, placement
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.rows import squared
from noisyvr_jax.problems.sampling import Sample
from noisyvr_jax.problems.smoothness import curvature_bound
from noisyvr_jax.training.result import Outcome

_COPIES, _LEAST_SAMPLES = 16, 2**16  # The gradient's error is then under 0.4% of a sample's.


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
    given, problem = problem, problem.separated()
    if why_inexact(problem) is not None:
        copies = 2 ** math.ceil(math.log2(max(_COPIES, _LEAST_SAMPLES / problem.num_samples)))
        problem = problem.with_fields(sample=Sample(hashing.seed_from(key), np.int32(copies)))
    slope = placement.exactly(_slope, problem, params)
    curvature, before = (
        placement.computed(_column_curvatures, problem),
        given.objective(params, key=key),
    )
    for caution in 4.0 ** np.arange(8):
        coef = pruned(params.coef, slope, caution * curvature, problem.regulariser.l1_for(slope))
        coef = problem.regulariser.clipped(coef)
        if given.objective(params._replace(coef=coef), key=key) <= before:
            return params._replace(coef=coef)
    return params


def pruned(coef: Any, slope: Any, curvature: Any, l1: Any) -> Array:
    """Zero where F, as a parabola along that one coefficient plus L1, is least at zero."""
    return namespace(coef, slope).where(
        abs(expand(curvature, coef.ndim) * coef - slope) <= l1, 0, coef
    )


def _slope(problem: Problem, params: Params) -> Array:
    return evaluate(problem, params).gradient[:-1] + problem.regulariser.ridge_gradient(params.coef)


def _column_curvatures(problem: Problem) -> Array:
    return curvature_bound(problem) * means.column_means(problem, squared) + problem.regulariser.l2
