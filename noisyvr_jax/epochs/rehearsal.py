"""Traces one step of a user's transformation, to learn what it needs and whether it can run."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from noisyvr_jax.optimizers.adaptive import AdaptiveState
from noisyvr_jax.optimizers.keywords import with_listener
from noisyvr_jax.optimizers.proximal import ProximalState, check_same
from noisyvr_jax.optimizers.smiso import SMISOState
from noisyvr_jax.problems.gradients import (
    batch_objective,
    gradient_of,
    read_samples,
    with_objective,
)
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.rows import Draws
from noisyvr_jax.problems.task import Task

_BATCH_KEYWORDS = ("features", "slopes", "indices", "mean_features", "clean_features")


@jax.tree_util.register_static
class Needs(NamedTuple):
    """What a transformation asks of `fit`.

    Attributes:
        keywords: The only ones that its `update` accepts; None if it takes any.
        searches: Whether it evaluates the objective at points of its own choice.
    """

    keywords: tuple[str, ...] | None = None
    searches: bool = False


def accepted(keywords: tuple[str, ...] | None, extras: dict[str, Any]) -> dict[str, Any]:
    return extras if keywords is None else {k: x for k, x in extras.items() if k in keywords}


def find_needs(chain: optax.GradientTransformation, task: Task) -> Needs:
    """Raises if the transformation cannot run. JAX remembers the answer for problems of a shape."""
    return _find_needs.eval_shape(chain, _unsharded(task))


def check_settings(chain: optax.GradientTransformation, task: Task, needs: Needs) -> None:
    """Compares each penalty and `l2` in the chain with the problem's, which `fit` would trace."""

    def listener(name: str, params: Any, touched: Any = None, **settings: Any) -> None:
        for argument, own in settings.items():
            check_same(name, argument, own, getattr(task, argument))
        if task.intercept and not isinstance(params, Params):
            raise ValueError(
                f"A wrapper, such as `optax.flatten`, hides from `{name}` which parameter is the "
                f"intercept, so that would be penalised. Move `{name}` out of it."
            )

    def step() -> Needs:
        first = chain.init(task.zero_params())
        state = with_listener(first, ProximalState | SMISOState | AdaptiveState, listener)
        return _step(chain, state, _unsharded(task), needs.keywords)

    jax.eval_shape(step)


def _unsharded(task: Task) -> Task:
    return dataclasses.replace(task, axis=None, shard_size=None)


@functools.partial(jax.jit, static_argnums=0)
def _find_needs(chain: optax.GradientTransformation, task: Task) -> Needs:
    errors: list[Exception] = []
    for keywords in (None, _BATCH_KEYWORDS, ()):
        try:
            return _step(chain, chain.init(task.zero_params()), task, keywords)
        except (TypeError, ValueError, AttributeError, LookupError) as error:
            errors.append(error)
        if not isinstance(errors[0], TypeError):  # Then no keyword was unexpected.
            break
    kind = ValueError if isinstance(errors[0], ValueError) else TypeError
    raise kind(
        f"`fit` cannot run this optimizer on this problem: {errors[0]} (`update` gets `Params`, a "
        "batch's mean gradient and keywords, and `value`, `grad` and `value_fn`.)"
    ) from errors[0]


def _step(chain: Any, state: optax.OptState, task: Task, keywords: tuple[str, ...] | None) -> Needs:
    ids, params = jnp.zeros((1, task.sides), jnp.int32), task.zero_params()
    samples = read_samples(task, Draws(ids, ids.astype(jnp.uint32)))
    grads, extras = gradient_of(task, params, samples)
    objective = batch_objective(task, samples)
    calls: list[None] = []

    def counted(params: Any) -> Any:
        calls.append(None)
        return objective(params)

    extras = with_objective(task, params, grads, extras, counted)
    calls.clear()
    chain = optax.with_extra_args_support(chain)
    updates, _ = chain.update(grads, state, params, **accepted(keywords, extras))
    shapes = [jax.tree.map(jnp.shape, tree) for tree in (updates, params)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"Its updates have the shapes {shapes[0]}, and the parameters {shapes[1]}. It may "
            "expect a gradient for each example."
        )
    return Needs(keywords, bool(calls))
