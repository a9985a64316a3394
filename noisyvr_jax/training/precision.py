"""Falls back on float64, for callers that own their data and return NumPy arrays."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
import scipy.sparse

from noisyvr_jax._arrays import in_float64
from noisyvr_jax.problems import placement
from noisyvr_jax.problems.augmentation import Views
from noisyvr_jax.problems.noises import EntryNoise
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.solver.criteria import Verdict
from noisyvr_jax.training import stopping
from noisyvr_jax.training.result import Outcome

Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_matrix


def can_widen(noise: object) -> bool:
    """A TPU has no float64, and a user's noise may be a network that works in float32 alone."""
    return jax.default_backend() in ("cpu", "gpu") and isinstance(noise, EntryNoise | Views | None)


def with_digits_checked(problem: Problem, outcome: Outcome) -> Outcome:
    """Gives a run of set length a verdict if the dtype cannot hold its answer. It costs a pass."""
    result = outcome.result
    if outcome.verdict is not None or result.diverged:
        return outcome
    is_imprecise = placement.computed(stopping.is_imprecise, problem, result.params)
    return outcome._replace(verdict=Verdict.IMPRECISE) if is_imprecise else outcome


def with_enough_digits(
    attempt: Callable[[Matrix], Outcome], X: Matrix, noise: object, at_once: bool = False
) -> Outcome:
    """`attempt(X)`, and again in float64 if float32 was not enough.

    Args:
        attempt: Builds a problem from the rows, and solves it.
        X: The rows.
        noise: The problem's noise.
        at_once: Whether to skip the attempt in float32.
    """
    if not can_widen(noise):
        return attempt(X)
    if not at_once:
        outcome = attempt(X)
        overflowed = outcome.verdict is not None and outcome.result.diverged
        failed = outcome.verdict in (Verdict.IMPRECISE, Verdict.UNCERTIFIED) or overflowed
        if not failed or outcome.result.params.coef.dtype == np.float64:
            return outcome
        del outcome
    with in_float64():
        outcome = attempt(X.astype(np.float64, copy=False))
        return outcome._replace(result=jax.device_get(outcome.result))
