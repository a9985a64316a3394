"""Exact zeros for an answer under L1 that is an average of iterates, and so has none."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from noisyvr_jax._arrays import expand, namespace
from noisyvr_jax.exact.kinds import why_inexact
from noisyvr_jax.exact.objective import evaluate
from noisyvr_jax.problems import hosting, means
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.problem import Problem, task_of
from noisyvr_jax.problems.rows import squared
from noisyvr_jax.problems.smoothness import curvature_bound
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training.report import Outcome

_BATCH = 256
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
    task = task_of(problem).separated()
    if why_inexact(task) is None:
        slope = hosting.exactly(_exact_slope, task, params)
    else:
        batches = max(_COPIES * task.num_samples, _LEAST_SAMPLES) // _BATCH
        slope = _sampled_slope(problem, params, key, batches)
    curvature, before = _column_curvatures(task), problem.objective(params, key=key)
    for caution in 4.0 ** np.arange(8):
        coef = pruned(params.coef, slope, caution * curvature, task.regulariser.l1_for(slope))
        coef = task.regulariser.clipped(coef)
        if problem.objective(params._replace(coef=coef), key=key) <= before:
            return params._replace(coef=coef)
    return params


def pruned(coef: Any, slope: Any, curvature: Any, l1: Any) -> Array:
    """Zero where F, as a parabola along that one coefficient plus L1, is least at zero."""
    return namespace(coef, slope).where(
        abs(expand(curvature, coef.ndim) * coef - slope) <= l1, 0, coef
    )


def _exact_slope(task: Task, params: Params) -> Array:
    return evaluate(task, params).gradient[:-1] + task.regulariser.ridge_gradient(params.coef)


@jax.jit
def _sampled_slope(problem: Problem, params: Params, key: Array, batches: Any) -> Array:
    def add(k: Array, total: Array) -> Array:
        return total + problem.sample_grad(params, jax.random.fold_in(key, k), _BATCH)[0].coef

    return jax.lax.fori_loop(0, batches, add, jnp.zeros_like(params.coef)) / batches


@jax.jit
def _column_curvatures(task: Task) -> Array:
    return curvature_bound(task) * means.column_means(task, squared) + task.regulariser.l2
