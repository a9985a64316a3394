"""Derivatives of an optimum by the problem's settings and data.

The gradient G is zero at the optimum whatever the inputs are, so a change t of them moves it by
−H⁻¹·J·t, where J is G's derivative by the inputs. A bound also carries its coefficient along.

See "Derivatives of the optimum" in `docs/derivations.md`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._callback import call_back
from noisyvr_jax._checks import has_tangent
from noisyvr_jax.exact.kinds import why_inexact
from noisyvr_jax.exact.objective import evaluate
from noisyvr_jax.problems import hosting
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.rows import DenseRows
from noisyvr_jax.problems.stacked import stack, unstack
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver import inverse

T = TypeVar("T")
Inputs = dict[str, Any]  # Some fields of a task, by name.

_SETTINGS = ("l2", "noise_box", "penalty_box", "loss_family", "bounds")
_DATA = ("offsets", "weights", "targets", "rows")


def at_optimum(task: Task, params: Params, converged: Any = True, backend: str = "auto") -> Params:
    """Returns `params`, which must minimise `task`, with the derivatives of the minimiser.

    They are first derivatives, forward or reverse, by any setting, and by the weights, offsets,
    dense rows and real targets. They are NaN unless `converged`, and where the linear solve fails.
    `params` must lie exactly on its zeros under L1, and on its bounds.
    """
    calls_back = backend == "auto" and hosting.can_call_back(task)
    return _at_optimum(calls_back, task, params, _hidden_inputs(task), converged)


def _hidden_inputs(task: Task) -> list[Any]:
    """Traced values that a user's loss, noise or penalty holds outside the task's leaves."""

    def use(task: Task) -> Any:
        coef = task.zero_params().coef
        variance = None if task.noise is None or task.custom_noise else task.unit_variances()
        return task.loss.value(coef[0], task.targets[0]), task.regulariser.value(coef), variance

    return jax.closure_convert(use, task)[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _at_optimum(
    calls_back: bool, task: Task, params: Params, hidden: list[Any], converged: Any
) -> Params:
    return params


def _at_optimum_jvp(calls_back: bool, primals: Any, tangents: Any) -> tuple[Params, Params]:
    (task, params, _, converged), (changes, _, hidden, _) = primals, tangents
    names = [name for name in (*_SETTINGS, *_DATA) if has_tangent(getattr(changes, name))]
    if "targets" in names and task.loss.labels != "real":
        names.remove("targets")
    if not names and not has_tangent(hidden):
        return params, jax.tree.map(jnp.zeros_like, params)
    if (reason := _why_undefined(task, names, has_tangent(hidden))) is not None:
        raise TypeError(f"The optimum cannot be differentiated: {reason}.")

    def filled(x: Any) -> Array:
        return jnp.zeros(x.shape, task.dtype) if not has_tangent(x) else x.astype(task.dtype)

    change = jax.tree.map(filled, _read(changes, names))
    move = _move_of_optimum(*_once((task, params)), change, calls_back)
    return params, jax.tree.map(
        lambda x: x * jnp.where(converged, 1, jnp.nan).astype(x.dtype), move
    )


_at_optimum.defjvp(_at_optimum_jvp, symbolic_zeros=True)


def _why_undefined(task: Task, names: list[str], by_hidden: bool) -> str | None:
    if (reason := why_inexact(task)) is not None:
        return f"the objective can only be sampled, since {reason}"
    if not task.separable_penalty:
        return "the penalty is neither None nor L1"
    if by_hidden:
        return "the loss or the noise closes over the value that it is differentiated by"
    if "rows" in names and not (isinstance(task.rows, DenseRows) and task.rows.values.ndim == 2):
        return "a derivative by `X` needs it to be a dense matrix"
    if task.axis is not None:
        return "its rows are sharded"
    return None


@jax.custom_jvp
def _once(tree: T) -> T:
    """The identity. Without it, second derivatives would take H and J for constants."""
    return tree


@_once.defjvp
def _once_jvp(primals: Any, tangents: Any) -> Any:
    raise TypeError("The optimum has first derivatives only: it cannot be differentiated twice.")


def _read(task: Task, names: Any) -> Inputs:
    return {name: task.rows.values if name == "rows" else getattr(task, name) for name in names}


def _write(task: Task, inputs: Inputs) -> Task:
    if "rows" in inputs:
        inputs = inputs | {"rows": dataclasses.replace(task.rows, values=inputs["rows"])}
    return dataclasses.replace(task, **inputs)


def _placing(task: Task, params: Params) -> Callable[[Any], Array]:
    """Maps other bounds to the parameters, with those that press on a bound still on it."""
    coef, regulariser = params.coef, task.regulariser
    slopes = evaluate(task, params).gradient[:-1] + regulariser.ridge_gradient(coef)
    slopes = regulariser._replace(bounds=None).least_slopes(coef, slopes)
    lower, upper = regulariser.bounds_for(coef)
    pressing = [(coef <= lower) & (slopes > 0), (coef >= upper) & (slopes < 0)]

    def placed(bounds: Any) -> Array:
        walls = regulariser._replace(bounds=bounds).bounds_for(coef)
        return stack(params._replace(coef=jnp.select(pressing, walls, coef)))

    return placed


@functools.partial(jax.jit, static_argnums=3)
def _move_of_optimum(task: Task, params: Params, change: Inputs, calls_back: bool) -> Params:
    """−H⁻¹·J·change, in a form that JAX can transpose although its loops have no fixed length."""
    task = _write(task, jax.tree.map(lambda x: jnp.asarray(x, task.dtype), _read(task, change)))
    inputs, point = _read(task, change), stack(params)
    placed = _placing(task, params) if "bounds" in change else lambda bounds: point
    zeros = jnp.zeros_like(point)

    def place(inputs: Inputs) -> Array:
        return placed(inputs.get("bounds"))

    def objective(inputs: Inputs, move: Array) -> Array:
        """F near the optimum, with the signs held fixed. J is its mixed second derivative."""
        own, moved = _write(task, inputs), unstack(place(inputs) + move, task.intercept)
        l1 = own.regulariser.l1_for(moved.coef) * jnp.sign(params.coef)
        smooth = evaluate(own, moved, 0).value + own.regulariser.ridge(moved.coef)
        return smooth + (l1 * moved.coef).sum()

    def solve(b: Array) -> Array:
        if calls_back:
            return call_back(inverse.on_host, jax.eval_shape(lambda: b), task, point, b)
        with jax.default_matmul_precision("highest"):
            return inverse.in_trace(task, point, b)

    def forward(_: Any, pair: tuple[Inputs, Array]) -> tuple[Inputs, Array]:
        carried, pushed = jax.jvp(
            lambda x: (place(x), jax.grad(objective, 1)(x, zeros)), (inputs,), pair[:1]
        )[1]
        return jax.tree.map(jnp.zeros_like, inputs), carried - solve(pushed)

    def backward(_: Any, pair: tuple[Inputs, Array]) -> tuple[Inputs, Array]:
        pulled = jax.jvp(lambda x: jax.grad(objective)(inputs, x), (zeros,), (-solve(pair[1]),))[1]
        return jax.tree.map(jnp.add, pulled, jax.vjp(place, inputs)[1](pair[1])[0]), zeros

    # `custom_linear_solve` is how JAX is given a linear map with its transpose. It needs them
    # square, so both act on a pair (inputs, parameters), whose leaves must all depend on `change`,
    # even those of an input that stands still, such as one bound of the two.
    nothing = sum(x.ravel()[:0].sum() for x in jax.tree.leaves(change))
    pair = jax.tree.map(lambda x: x + nothing, (change, zeros))
    return unstack(lax.custom_linear_solve(lambda x: x, pair, forward, backward)[1], task.intercept)
