"""The step sizes of the paper's theorems."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax._checks import check_name, has_zero
from noisyvr_jax.optimizers.schedules import InverseTime
from noisyvr_jax.problems import smoothness as _smoothness
from noisyvr_jax.problems.problem import Problem, task_of


def smoothness(problem: Problem) -> Array:
    """L, such that each perturbed row's weighted loss plus the regulariser is L-smooth.

    That is exact without noise and under dropout. Gaussian and Poisson noise have no such bound,
    so ‖x̂‖² is replaced by its mean; your own noise or loss is probed.

    Examples:
        >>> float(nv.smoothness(nv.Problem([[2.0], [1.0]], [0, 1], l2=0.5)))
        1.5
    """
    return jax.jit(_smoothness.smoothness, static_argnums=1)(task_of(problem), True)


def theorem_schedule(
    problem: Problem, method: str, *, average: bool = False, constant_steps: Any = 0
) -> InverseTime:
    """η = (2/μ)/(γ + t), with μ the least `l2`, and the largest first step that the theorem allows.

    | method | last iterate | averaged |
    |---|---|---|
    | "sgd", "ssag" | 1/L | 1/(2L), or 1/L with a penalty |
    | "ssaga" | 1/(3(μn + L)) | 1/(7(μn + L)) |
    | "smiso", where α = 2n/(γ + t) | min(½, n/(4L/μ − 2)) | min(½, n/(8L/μ − 4)) |

    These steps are safe, and much slower than `fit`'s defaults.

    Args:
        problem: It needs `l2` > 0. The theorems do not cover an intercept.
        method: Whose theorem to use.
        average: Whether to use the theorem for the averaged iterate.
        constant_steps: How long to hold the first step.

    Examples:
        >>> problem = nv.Problem([[2.0], [1.0]], [0, 1], l2=0.5)
        >>> round(float(nv.theorem_schedule(problem, "ssag")(0)), 4)
        0.6667
    """
    check_name("method", method, ("sgd", "ssag", "ssaga", "smiso"))
    if has_zero(problem.l2):
        raise ValueError("The theorems need strong convexity, so `l2` must be positive.")
    task, L = task_of(problem), smoothness(problem)
    n, mu = task.num_samples, task.regulariser.convexity
    c, first = 2 / mu, 1 / ((2 if average and task.is_smooth else 1) * L)
    if method == "ssaga":
        first = 1 / ((7 if average else 3) * (mu * n + L))
    elif method == "smiso":
        c, first = 2.0 * n, jnp.minimum(0.5, n / ((2 if average else 1) * (4 * L / mu - 2)))
    return InverseTime(c, c / first - 1, constant_steps)
