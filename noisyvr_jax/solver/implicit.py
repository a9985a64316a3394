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
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from noisyvr_jax.problems import objective, sensitivities
from noisyvr_jax.problems.differentiable import moves
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.rows import DenseRows
from noisyvr_jax.problems.stacked import stack, unstack
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver.inverse import InverseHessian

T = TypeVar("T")
Inputs = dict[str, Any]  # Some fields of a task, by name.

_SETTINGS = ("l2", "noise_box", "penalty_box", "loss_family", "bounds")
_WITHOUT_PASS = {"l2", "penalty_box"}
_DATA = {
    "offsets": sensitivities.by_offsets,
    "weights": sensitivities.by_weights,
    "targets": sensitivities.by_targets,
    "rows": sensitivities.by_entries,
}


def at_optimum(task: Task, params: Params, converged: Any = True) -> Params:
    """Returns `params`, which must minimise `task`, with the derivatives of the minimiser.

    They are first derivatives, forward or reverse, by any setting, and by the weights, offsets,
    dense rows and real targets. They are NaN unless `converged`, and where the linear solve fails.
    `params` must lie exactly on its zeros under L1, and on its bounds.
    """
    return _at_optimum(task, params, _hidden_inputs(task), converged)


def _hidden_inputs(task: Task) -> list[Any]:
    """Traced values that a user's loss, noise or penalty holds outside the task's leaves."""

    def use(task: Task) -> Any:
        coef = task.zero_params().coef
        variance = None if task.noise is None or task.custom_noise else task.unit_variances()
        return task.loss.value(coef[0], task.targets[0]), task.regulariser.value(coef), variance

    return jax.closure_convert(use, task)[1]


@jax.custom_jvp
def _at_optimum(task: Task, params: Params, hidden: list[Any], converged: Any) -> Params:
    return params


def _at_optimum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Params, Params]:
    (task, params, _, converged), (changes, _, hidden, _) = primals, tangents
    names = [name for name in (*_SETTINGS, *_DATA) if moves(getattr(changes, name))]
    if "targets" in names and task.loss.labels != "real":
        names.remove("targets")
    if not names and not moves(hidden):
        return params, jax.tree.map(jnp.zeros_like, params)
    if (reason := _why_undefined(task, names, moves(hidden))) is not None:
        raise TypeError(f"The optimum cannot be differentiated: {reason}.")

    def filled(x: Any) -> Array:
        return jnp.zeros(x.shape, task.dtype) if not moves(x) else x.astype(task.dtype)

    change = jax.tree.map(filled, _read(changes, names))
    move = _move_of_optimum(*_once((task, params)), change)
    return params, jax.tree.map(
        lambda x: x * jnp.where(converged, 1, jnp.nan).astype(x.dtype), move
    )


_at_optimum.defjvp(_at_optimum_jvp, symbolic_zeros=True)


def _why_undefined(task: Task, names: list[str], by_hidden: bool) -> str | None:
    if (reason := objective.why_inexact(task)) is not None:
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


def _off_the_edge(task: Task, params: Params, names: Any) -> Task:
    """A count or a level of 0 has a one-sided derivative, which is that at a tiny one."""
    if "rows" in names and task.noise is not None and task.noise.needs_counts:
        task = _write(task, {"rows": jnp.where(task.rows.values == 0, 1e-15, task.rows.values)})
    return sensitivities.off_the_edge(task, params) if "noise_box" in names else task


def _placing(task: Task, params: Params) -> Callable[[Any], Array]:
    """Maps other bounds to the parameters, with those that press on a bound still on it."""
    coef, regulariser = params.coef, task.regulariser
    slopes = objective.evaluate(task, params).gradient.coef + regulariser.ridge_gradient(coef)
    slopes = regulariser._replace(bounds=None).least_slopes(coef, slopes)
    lower, upper = regulariser.bounds_for(coef)
    pressing = [(coef <= lower) & (slopes > 0), (coef >= upper) & (slopes < 0)]

    def placed(bounds: Any) -> Array:
        walls = regulariser._replace(bounds=bounds).bounds_for(coef)
        return stack(params._replace(coef=jnp.select(pressing, walls, coef)))

    return placed


def _gradient(task: Task, params: Params, inputs: Inputs) -> Array:
    """G with the signs held fixed, less any terms that `inputs` cannot change."""
    task = _write(task, inputs)
    slope = task.regulariser.ridge_gradient(params.coef)
    slope += task.regulariser.l1_for(slope) * jnp.sign(params.coef)
    if set(inputs) <= _WITHOUT_PASS:
        return stack(Params(slope))
    return stack(Params(slope)) + stack(objective.evaluate(task, params).gradient)


@jax.jit
def _move_of_optimum(task: Task, params: Params, change: Inputs) -> Params:
    """−H⁻¹·J·change, in a form that JAX can transpose although its loops have no fixed length."""
    task = _write(task, jax.tree.map(lambda x: jnp.asarray(x, task.dtype), _read(task, change)))
    nudged, point = _off_the_edge(task, params, change), stack(params)
    inputs = _read(nudged, change)
    placed = _placing(task, params) if "bounds" in change else lambda bounds: point

    def solve(b: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return InverseHessian(task, params)(b)

    def point_and_gradient(inputs: Inputs) -> tuple[Array, Array]:
        at = placed(inputs.get("bounds"))
        return at, _gradient(nudged, unstack(task, at), inputs)

    def forward(_: Any, pair: tuple[Inputs, Array]) -> tuple[Inputs, Array]:
        carried, pushed = jax.jvp(point_and_gradient, (inputs,), (pair[0],))[1]
        return jax.tree.map(jnp.zeros_like, inputs), carried - solve(pushed)

    def backward(_: Any, pair: tuple[Inputs, Array]) -> tuple[Inputs, Array]:
        along = -solve(pair[1])
        return {name: pull(name, along, pair[1]) for name in inputs}, jnp.zeros_like(along)

    def pull(name: str, along: Array, cotangent: Array) -> Any:
        """Jᵀ·along. For many inputs, that is how the loss's slopes by them change along it."""

        def change_of(slopes: Callable[[Task, Params], Any]) -> Any:
            return jax.jvp(functools.partial(slopes, nudged), (params,), (unstack(task, along),))[1]

        if name in _DATA:
            return change_of(_DATA[name])
        if name == "noise_box" and task.noise_by_column:
            return change_of(sensitivities.by_levels)
        if name == "bounds":
            pushed = change_of(lambda *at: stack(objective.evaluate(*at).gradient))
            return jax.vjp(placed, inputs[name])[1](cotangent + pushed)[0]
        # Reverse mode cannot go through a pass over the rows. Those settings are single numbers.
        derivative = jax.grad if name in _WITHOUT_PASS else jax.jacfwd
        return derivative(lambda x: jnp.vdot(along, _gradient(nudged, params, {name: x})))(
            inputs[name]
        )

    # `custom_linear_solve` is how JAX is given a linear map with its transpose. It needs them
    # square, so both act on a pair (inputs, parameters), whose leaves must all depend on `change`,
    # even those of an input that stands still, such as one bound of the two.
    nothing = sum(x.ravel()[:0].sum() for x in jax.tree.leaves(change))
    pair = jax.tree.map(lambda x: x + nothing, (change, jnp.zeros_like(point)))
    return unstack(task, lax.custom_linear_solve(lambda x: x, pair, forward, backward)[1])


def forward_only(tree: T, reason: str) -> T:
    """The identity. Forward derivatives pass through it; reverse ones raise TypeError(reason)."""

    def guard(x: Any) -> Any:
        traced = isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.floating)
        return _forward_only(x, reason) if traced else x

    return jax.tree.map(guard, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _forward_only(x: Array, reason: str) -> Array:
    return x


@_forward_only.defjvp
def _forward_only_jvp(reason: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _forward_only(primals[0], reason), _one_way.bind(tangents[0], reason=reason)


def _refuse(*_: Any, reason: str) -> Any:
    raise TypeError(reason)


# The identity on tangents. Only a primitive can wait to raise until it is transposed, which it
# never is behind a `stop_gradient`.
_one_way = Primitive("forward_only")
_one_way.def_impl(lambda x, reason: x)
_one_way.def_abstract_eval(lambda x, reason: x)
mlir.register_lowering(_one_way, lambda context, x, reason: [x])
batching.defvectorized(_one_way)
ad.deflinear2(_one_way, _refuse)
