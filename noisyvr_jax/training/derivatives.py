"""Gives the result of `fit` its derivatives."""

from collections.abc import Callable
from typing import Any

import jax

from noisyvr_jax._checks import is_traced
from noisyvr_jax.problems.objective import why_inexact
from noisyvr_jax.problems.problem import Problem, task_of
from noisyvr_jax.solver.implicit import at_optimum, forward_only
from noisyvr_jax.training.report import Outcome


def why_not_implicit(problem: Problem, seeks_optimum: bool, monitor: Any, mesh: Any) -> str | None:
    """Why the result is not a function of the problem's optimum alone; None if it is."""
    task = task_of(problem).separated()
    if (reason := why_inexact(task)) is not None:
        return f"the objective can only be sampled, since {reason}"
    if not seeks_optimum:
        return 'the run has a set length. Leave out `epochs`, and use "auto" or "newton"'
    if not task.separable_penalty:
        return "the penalty is neither None nor L1"
    if monitor is not None:
        return "a `monitor` follows the path to it"
    if getattr(mesh, "is_multi_process", False):
        return "its rows are in several processes"
    return None


def differentiable(
    solve: Callable[..., Outcome], problem: Problem, obstacle: str | None, **arguments: Any
) -> Outcome:
    """`solve(problem, **arguments)`, with the optimum's derivatives unless there is an obstacle.

    Otherwise forward derivatives go through the steps, and reverse ones raise an error.
    """
    if obstacle is not None:
        reason = f"`jax.grad` works through `fit` only at an optimum, but {obstacle}."
        problem, arguments = forward_only((problem, arguments), reason)
        outcome = solve(problem, **arguments)  # An optimizer may close over traced values too.
        return outcome._replace(result=forward_only(outcome.result, reason))
    fixed, arguments = jax.tree.map(
        lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, (problem, arguments)
    )
    outcome = solve(fixed, **arguments)
    if not is_traced((problem, result := outcome.result)):
        return outcome
    params = at_optimum(task_of(problem).separated(), result.params, result.converged)
    return outcome._replace(result=result._replace(params=params, last_params=params))
