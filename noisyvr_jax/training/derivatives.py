"""Derivatives of `fit`: implicit ones at an optimum, and otherwise forward ones alone."""

import functools
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import linear_call
from jax.sharding import Mesh

from noisyvr_jax._tracing import is_traced
from noisyvr_jax.exact.evaluation import why_inexact
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.solver.implicit import at_optimum
from noisyvr_jax.training.result import FitResult

T = TypeVar("T")

_REFUSAL = "`jax.grad` works through `fit` only at an optimum, but {}."


def why_not_implicit(
    problem: Problem, seeks_optimum: bool, has_monitor: bool, mesh: Mesh | None
) -> str | None:
    """Why the result is not a function of the problem's optimum alone; None if it is."""
    problem = problem.views_as_rows()
    if (reason := why_inexact(problem)) is not None:
        return f"the objective can only be sampled, since {reason}"
    if not seeks_optimum:
        return 'the run has a set length. Leave out `epochs`, and use "auto" or "newton"'
    if not problem.separable_penalty:
        return "the penalty is neither None nor L1"
    if has_monitor:
        return "a `monitor` follows the path to it"
    if getattr(mesh, "is_multi_process", False):
        return "its rows are in several processes"
    return None


def guarded(inputs: T, obstacle: str | None) -> T:
    """The inputs of a run. Unless there is an `obstacle`, no derivative goes through its steps.

    With one, forward derivatives do, and reverse ones raise an error.
    """
    if obstacle is None:
        return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, inputs)
    return forward_only(_copied(inputs), _REFUSAL.format(obstacle))


def with_derivatives(
    problem: Problem, result: FitResult, obstacle: str | None, backend: str
) -> FitResult:
    """The result of a run on `guarded` inputs, with the optimum's derivatives by the `problem`."""
    if obstacle is not None:  # An optimizer may close over traced values too.
        return forward_only(result, _REFUSAL.format(obstacle))
    if not is_traced((problem, result)):
        return result
    params = at_optimum(
        _copied(problem).unlabelled().views_as_rows(), result.params, result.converged, backend
    )
    return result._replace(params=params, last_params=params)


def _copied(tree: T) -> T:
    """Under `jit`, JAX 0.12 refuses a custom derivative of what `vmap` took from a NumPy array."""
    return jax.tree.map(lambda x: x.copy() if _is_float_tracer(x) else x, tree)


def forward_only(tree: T, reason: str) -> T:
    """The identity. Forward derivatives pass through it; reverse ones raise TypeError(reason)."""
    return jax.tree.map(lambda x: _forward_only(x, reason) if _is_float_tracer(x) else x, tree)


def _is_float_tracer(x: object) -> bool:
    return isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.floating)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _forward_only(x: Array, reason: str) -> Array:
    return x


@_forward_only.defjvp
def _forward_only_jvp(
    reason: str, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    def refuse(*_: object) -> NoReturn:
        raise TypeError(reason)

    # `refuse` runs only if this zero is transposed, which it never is behind a `stop_gradient`.
    zero = linear_call(lambda _, x: x, refuse, (), _one_zero(jax.lax.stop_gradient(tangents[0])))
    return _forward_only(primals[0], reason), tangents[0] + zero


@custom_vmap
def _one_zero(x: Array) -> Array:
    """A zero that depends on `x`, and that a grid's runs share: `linear_call` cannot be batched."""
    return jnp.zeros((), x.dtype)


_one_zero.def_vmap(lambda size, batched, x: (_one_zero(x), False))
