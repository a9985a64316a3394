"""Checks `fit`'s arguments."""

import warnings

import jax
import numpy as np
import optax
from jax.typing import ArrayLike

from noisyvr_jax._arrays import Setting
from noisyvr_jax._checks import (
    all_finite,
    check_count,
    check_fits,
    check_name,
    check_scalar,
    is_known_number,
)
from noisyvr_jax._tracing import is_traced
from noisyvr_jax.exact.certificate import why_uncertified
from noisyvr_jax.exact.evaluation import why_inexact
from noisyvr_jax.exact.objective import check_no_overflow, objective
from noisyvr_jax.problems import placement
from noisyvr_jax.problems.constant import best_constant, first_guess
from noisyvr_jax.problems.inputs import checked_params
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.training.result import FitResult

MAX_STEPS = 2**31 - 1


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a `Problem`, got {type(problem).__name__}.")


def check_settings(batch_size: int | None, average: bool | None, sampling: str | None) -> None:
    if batch_size is not None:
        check_count("batch_size", batch_size)
    if average not in (None, True, False):
        raise TypeError(f"`average` must be True, False or None, got {average!r}.")
    if sampling is not None:
        check_name("sampling", sampling, ("uniform", "shuffle", "importance"))


def check_newton(problem: Problem, learning_rate: optax.ScalarOrSchedule | None) -> None:
    if (reason := why_inexact(problem.views_as_rows())) is not None:
        raise ValueError(f"Newton's method needs an exact objective, but {reason}.")
    if learning_rate is not None:
        raise ValueError("Newton's method finds its own steps, so it takes no `learning_rate`.")


def check_classes_fit(problem: Problem) -> None:
    """Refuses a softmax problem whose run to the optimum cannot fit in memory.

    For each class, its measured peak is 6 to 9 float64 numbers a row, and 18 to 20 for a column
    that has entries. About half of that is required.
    """
    if problem.loss_fn.labels == "classes":
        (count,), (n, d) = problem.output_shape, problem.rows.shape
        numbers = count * int(3 * n + d + 7 * min(d, n * problem.rows.mean_length))
        check_fits(
            f"Softmax over {count:,} classes, with {n:,} rows and {d:,} columns,",
            8 * numbers,
            "If the labels are amounts, use the squared loss. Otherwise merge the rare classes.",
        )


def check_start(problem: Problem, init: Params | None) -> None:
    """After a run under a log link has diverged: raises if it overflowed at its very start."""
    if why_inexact(problem := problem.views_as_rows()) is not None:
        problem = problem.without_noise()
    params = placement.computed(_start, problem, init)
    value = placement.exactly(objective, problem, params)
    check_no_overflow(problem, params, value, "where the run starts")


def _start(problem: Problem, init: Params | None) -> Params:
    return first_guess(problem, best_constant(problem)) if init is None else problem.clipped(init)


def checked_tol(problem: Problem, tol: ArrayLike | None) -> Setting | None:
    """None, with a warning, where there is no certificate."""
    if tol is None:
        return None
    checked = check_scalar("tol", tol)
    if (reason := why_uncertified(problem.views_as_rows())) is None:
        return checked
    warnings.warn(f"`tol` is ignored, as there is no certificate: {reason}.", stacklevel=4)
    return None


def checked_init(problem: Problem, init: Params | None, resume: FitResult | None) -> Params | None:
    if init is None:
        return None
    if resume is not None:
        raise ValueError("Pass `init` or `resume`, not both.")
    init = checked_params(problem, init)
    if not is_traced(init) and not all_finite(init):
        raise ValueError("`init` contains NaN or infinity.")
    return init


def checked_resume(resume: FitResult | None, shape: tuple[int, int]) -> FitResult | None:
    """The result to go on from, without its history."""
    if resume is None:
        return None
    if not isinstance(resume, FitResult):
        raise TypeError(f"`resume` must be a result of `fit`, got {type(resume).__name__}.")
    stored = resume.state.shape
    if not is_traced(stored) and (old := tuple(np.asarray(stored).tolist())) != shape:
        raise ValueError(
            f"Cannot resume: the run had data of shape {old}, and this has shape {shape}."
        )
    return resume._replace(history=None)


def epochs_left(step: ArrayLike, steps: int) -> int:
    """How many more epochs of `steps` steps an int32 can count."""
    return (MAX_STEPS - 1 - _known_step(step)) // steps


def _known_step(step: ArrayLike) -> int:
    return int(np.asarray(step).max()) if is_known_number(step) else 0


def check_step_count(step: ArrayLike, epochs: int, steps: int) -> None:
    if epochs > epochs_left(step, steps):
        last = _known_step(step) + epochs * steps
        raise ValueError(
            f"The run would end at step {last:,}, but steps are counted in int32, so the limit is "
            f"2**31 - 1 = {MAX_STEPS:,}. Use fewer epochs or larger batches."
        )


def check_same_state(resume: FitResult, fresh: FitResult) -> None:
    def outline(result: FitResult) -> object:
        state = result.state
        leaves, structure = jax.tree.flatten((result.last_params, state.optimizer, state.average))
        return structure, [(x.shape, x.dtype) for x in leaves]

    if outline(resume) != outline(fresh):
        raise ValueError(
            "Cannot resume: the result's state has another structure, shape or dtype than this "
            "call needs. Use the same kind of problem, optimizer, averaging and mesh as before."
        )
