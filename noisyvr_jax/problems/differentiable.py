"""The exact objective, with derivatives for JAX.

Its loops' lengths depend on the data, so reverse mode cannot go through them.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax.problems import sensitivities
from noisyvr_jax.problems.objective import evaluate
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.task import Task


@jax.jit
def traced_objective(task: Task, params: Params) -> Array:
    """F(θ, b)."""
    rest = task.regulariser.value(params.coef) + task.regulariser.barrier(params.coef)
    return _exact_loss(task.without_regulariser(), params) + rest


def moves(tangents: Any) -> bool:
    """Whether any tangent of a `custom_jvp` with symbolic zeros is not zero."""
    return any(
        not isinstance(x, jax.custom_derivatives.SymbolicZero) and x.dtype != jax.dtypes.float0
        for x in jax.tree.leaves(tangents)
    )


@jax.custom_jvp
def _exact_loss(task: Task, params: Params) -> Array:
    return evaluate(task, params, 0).value


def _exact_loss_jvp(primals: tuple[Task, Params], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (task, params), changes = primals, tangents[0]
    if moves((changes.rows, changes.targets, changes.weights)):
        raise TypeError("The exact objective cannot be differentiated by the data or the weights.")
    value, gradient, _ = evaluate(task, params)
    pairs = [(gradient, tangents[1])]
    if moves(changes.offsets):
        pairs.append((sensitivities.by_offsets(task, params), changes.offsets))
    if moves(changes.noise_box):
        task = sensitivities.off_the_edge(task, params)

    def by_setting(name: str) -> Any:
        if name == "noise_box" and task.noise_by_column:
            return sensitivities.by_levels(task, params)
        # These are a few numbers, so forward mode serves.
        return jax.jacfwd(
            lambda x: evaluate(dataclasses.replace(task, **{name: x}), params, 0).value
        )(jax.tree.map(jnp.asarray, getattr(task, name)))

    for name in ("noise_box", "loss_family"):
        if moves(getattr(changes, name)):
            pairs.append((by_setting(name), getattr(changes, name)))
    slopes, steps = (jax.tree.leaves(x) for x in zip(*pairs, strict=True))
    terms = [jnp.sum(g * t) for g, t in zip(slopes, steps, strict=True) if moves(t)]
    return value, jnp.asarray(sum(terms), value.dtype)


_exact_loss.defjvp(_exact_loss_jvp, symbolic_zeros=True)
