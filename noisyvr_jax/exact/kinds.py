"""Which expectation a loss has under a noise, if any."""

from typing import Any

import numpy as np

from noisyvr_jax.problems.task import Task


def why_inexact(task: Task) -> str | None:
    """Why the objective can only be sampled; None if it has an exact value."""
    if task.custom_noise:
        return "the noise is not a built-in one"
    if task.noise is None or task.loss.quadratic or needs_quadrature(task) or is_tilted(task):
        return None
    if (known := task.loss.under_normal is not None) and task.noise.is_normal:
        return None
    return f"the {task.loss.name} loss has no formula under {'this ' * known}noise"


def is_counted(task: Task) -> bool:
    """Whether it is a quadrature over each row's entries."""
    return task.loss.name == "logistic" and getattr(task.noise, "is_counted", False)


def needs_quadrature(task: Task) -> bool:
    """Whether it is a quadrature, over the entries or over a normal score."""
    is_normal = getattr(task.noise, "is_normal", False)
    return is_counted(task) or (task.loss.name == "logistic" and is_normal)


def is_tilted(task: Task) -> bool:
    """Whether it is a product over each row's entries, as under a log link."""
    return task.loss.log_link is not None and getattr(task.noise, "is_counted", False)


def has_linear_parts(task: Task) -> bool:
    """Whether a row can have a slope and no curvature, as under a hinge or Huber's loss."""
    loss = task.loss
    return not (loss.quadratic or loss.flat_tails or loss.pairs) and loss.log_link is None


def has_exact_hessian(task: Task) -> bool:
    """Whether the Hessian that a pass gives is the objective's own."""
    is_tweedie = is_tilted(task) and task.loss.name == "tweedie"
    return task.sample is None and not (is_counted(task) or is_tweedie)


def digits_of(dtype: Any) -> float:
    """A quadrature in this dtype can reach an error of exp(−digits)."""
    return 16.0 if dtype == np.float32 else 28.0


def least_curvature(digits: Any) -> Any:
    """An E φ″ under this may be all error. Times a huge entry's square, it would hide any gain."""
    return 16 * np.e**-digits
