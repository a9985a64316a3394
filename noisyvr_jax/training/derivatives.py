"""Gives the result of `fit` its derivatives."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import linear_call

from noisyvr_jax._checks import is_traced
from noisyvr_jax.exact.kinds import why_inexact
from noisyvr_jax.problems.problem import Problem, task_of
from noisyvr_jax.solver.implicit import at_optimum
from noisyvr_jax.training.report import Outcome

T = TypeVar("T")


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
    solve: Callable[..., Outcome],
    problem: Problem,
    obstacle: str | None,
    backend: str,
    **arguments: Any,
) -> Outcome:
    """`solve(problem, **arguments)`, with the optimum's derivatives unless there is an obstacle.

    Otherwise forward derivatives go through the steps, and reverse ones raise an error.
    """
    # Under `jit`, JAX 0.12 refuses a custom derivative of what `vmap` took from a NumPy array.
    problem = jax.tree.map(lambda x: x.copy() if _is_float_tracer(x) else x, problem)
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
    params = at_optimum(task_of(problem).separated(), result.params, result.converged, backend)
    return outcome._replace(result=result._replace(params=params, last_params=params))


def forward_only(tree: T, reason: str) -> T:
    """The identity. Forward derivatives pass through it; reverse ones raise TypeError(reason)."""
    return jax.tree.map(lambda x: _forward_only(x, reason) if _is_float_tracer(x) else x, tree)


def _is_float_tracer(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.floating)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _forward_only(x: Array, reason: str) -> Array:
    return x


@_forward_only.defjvp
def _forward_only_jvp(reason: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    def refuse(*_: Any) -> Any:
        raise TypeError(reason)

    # `refuse` runs only if this zero is transposed, which it never is behind a `stop_gradient`.
    zero = linear_call(lambda _, x: x, refuse, (), _one_zero(jax.lax.stop_gradient(tangents[0])))
    return _forward_only(primals[0], reason), tangents[0] + zero


@custom_vmap
def _one_zero(x: Array) -> Array:
    """A zero that depends on `x`, and that a grid's runs share: `linear_call` cannot be batched."""
    return jnp.zeros((), x.dtype)


_one_zero.def_vmap(lambda size, batched, x: (_one_zero(x), False))
