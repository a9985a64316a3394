"""The exact objective of a task, in JAX or on the host."""

from typing import Any

from jax import Array

from noisyvr_jax.exact import copies, formula, native
from noisyvr_jax.exact.blocks import FlatMatrix
from noisyvr_jax.exact.evaluation import Evaluation
from noisyvr_jax.exact.kinds import digits_of
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.task import Task


def evaluate(
    task: Task,
    params: Params,
    order: int = 1,
    digits: Any = None,
    rough: bool = False,
    floors: Any = None,
) -> Evaluation:
    """One pass over the rows.

    Args:
        task: The problem. On the host it needs the kernels, and must suit them.
        params: Where to evaluate it.
        order: 0 for the value, 1 for the gradient too, and 2 also for the curvature.
        digits: A quadrature errs by about exp(−digits). By default, what the dtype resolves.
        rough: Whether to do without a quadrature over the entries, as if each score were normal.
        floors: The least loss of each row, where that is not 0.
    """
    if task.sample is not None:
        return copies.evaluate(task, matrix_of(task), params, order, floors)
    digits = digits_of(task.dtype) if digits is None else digits
    if task.origin is None:
        return formula.evaluate(task, params, order, digits, rough, floors)
    return native.evaluate(task, params, order, float(digits), rough, floors)


def matrix_of(task: Task) -> Any:
    """The clean rows, for the kernels if the task is on the host."""
    return FlatMatrix(task.rows) if task.origin is None else task.rows.matrix  # type: ignore[union-attr]


def objective(task: Task, params: Params, digits: Any = None) -> Array:
    """F(θ, b)."""
    rest = task.regulariser.value(params.coef) + task.regulariser.barrier(params.coef)
    return evaluate(task, params, 0, digits).value + rest
