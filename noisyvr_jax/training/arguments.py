"""Checks those of `fit`'s arguments that the plan does not."""

from typing import Any

import jax
import numpy as np

from noisyvr_jax._checks import all_finite, check_scalar, is_known_number, is_traced
from noisyvr_jax._memory import check_fits
from noisyvr_jax.exact.kinds import why_inexact
from noisyvr_jax.problems import hosting
from noisyvr_jax.problems.boxes import Box, box
from noisyvr_jax.problems.constant import best_constant, first_guess
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem, check_no_overflow, checked_params, exact_objective
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training.result import FitResult

MAX_STEPS = 2**31 - 1


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a `Problem`, got {type(problem).__name__}.")


def check_classes_fit(task: Task) -> None:
    """A run to the optimum keeps several float64 numbers for each class, in each row and column.

    Its measured peak is 6 to 9 a row, and 18 to 20 for a column that has entries.
    """
    if task.loss.labels == "classes":
        (count,), (n, d) = task.output_shape, task.rows.shape
        check_fits(
            f"Softmax over {count:,} classes, with {n:,} rows and {d:,} columns,",
            8 * count * int(3 * n + d + 7 * min(d, n * task.rows.mean_length)),  # About half of it.
            "If the labels are amounts, use the squared loss. Otherwise merge the rare classes.",
        )


def check_start(task: Task, init: Params | None) -> None:
    """After a run under a log link has diverged: raises if it overflowed from the first."""
    if why_inexact(task := task.separated()) is not None:
        task = task.without_noise()
    params = hosting.computed(_start, task, init)
    check_no_overflow(task, params, exact_objective(task, params), "where the run starts")


def _start(task: Task, init: Params | None) -> Params:
    return first_guess(task, best_constant(task)) if init is None else task.clipped(init)


def checked_rate(rate: Any) -> Any:
    if rate is None or callable(rate):
        return rate
    return check_scalar("learning_rate", rate, positive=True)


def boxed_monitor(monitor: Any) -> Box:
    """A problem's method, such as `objective`, gets its data as arguments and not as constants."""
    if monitor is not None and not callable(monitor):
        raise TypeError(f"`monitor` must be a function of the parameters, got {monitor!r}.")
    if isinstance(getattr(monitor, "__self__", None), Problem):
        monitor = jax.tree_util.Partial(monitor.__func__, monitor.__self__)
    return box(monitor)


def checked_init(task: Task, init: Params | None, resume: Any) -> Params | None:
    if init is None:
        return None
    if resume is not None:
        raise ValueError("Pass `init` or `resume`, not both.")
    init = checked_params(task, init)
    if not is_traced(init) and not all_finite(init):
        raise ValueError("`init` contains NaN or infinity.")
    return init


def counts_so_far(resume: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """The step and the epoch that a call starts from."""
    if resume is None:
        return np.int32(0), np.int32(0)
    if not isinstance(resume, FitResult):
        raise TypeError(f"`resume` must be a result of `fit`, got {type(resume).__name__}.")
    state = resume.state
    if not is_traced(state.shape) and (old := tuple(np.asarray(state.shape).tolist())) != shape:
        raise ValueError(
            f"Cannot resume: the run had data of shape {old}, and this has shape {shape}."
        )
    return state.step, state.epoch


def epochs_left(step: Any, steps: int) -> int:
    """How many more epochs of `steps` steps an int32 can count."""
    return (MAX_STEPS - 1 - _known_step(step)) // steps


def _known_step(step: Any) -> int:
    return int(np.asarray(step).max()) if is_known_number(step) else 0


def check_step_count(step: Any, epochs: int, steps: int) -> None:
    if epochs > epochs_left(step, steps):
        last = _known_step(step) + epochs * steps
        raise ValueError(
            f"The run would end at step {last:,}, but steps are counted in int32, so the limit is "
            f"2**31 - 1 = {MAX_STEPS:,}. Use fewer epochs or larger batches."
        )


def check_same_state(resume: FitResult, fresh: FitResult) -> None:
    def outline(result: FitResult) -> Any:
        state = result.state
        leaves, structure = jax.tree.flatten((result.last_params, state.optimizer, state.average))
        return structure, [(x.shape, x.dtype) for x in leaves]

    if outline(resume) != outline(fresh):
        raise ValueError(
            "Cannot resume: the result's state has another structure, shape or dtype than this "
            "call needs. Use the same kind of problem, optimizer, averaging and mesh as before."
        )
