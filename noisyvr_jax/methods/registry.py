"""The methods by name, and what `"auto"` picks."""

from typing import Any

import jax
import optax

from noisyvr_jax._checks import check_name
from noisyvr_jax._pytrees import find_nodes
from noisyvr_jax.exact.kinds import why_inexact
from noisyvr_jax.methods.base import Method
from noisyvr_jax.methods.chain import Chain
from noisyvr_jax.methods.sgd import SGD
from noisyvr_jax.methods.smiso import SMISO
from noisyvr_jax.methods.ssag import SSAG
from noisyvr_jax.methods.ssaga import SSAGA
from noisyvr_jax.methods.taylor_saga import TaylorSAGA
from noisyvr_jax.optimizers.alias import Alias
from noisyvr_jax.optimizers.smiso import SMISOState
from noisyvr_jax.problems.task import Task

AUTO, NEWTON = "auto", "newton"

METHODS: dict[str, type[Method]] = {
    "sgd": SGD,
    "ssag": SSAG,
    "ssaga": SSAGA,
    "smiso": SMISO,
    "taylor_saga": TaylorSAGA,
}
"""The stochastic methods. Newton's is a solver of its own."""

IN_THE_PAPER = ("sgd", "ssag", "ssaga", "smiso")
"""The methods that have a `theorem`."""


def is_auto(optimizer: Any) -> bool:
    return isinstance(optimizer, str) and optimizer == AUTO


def is_newton(optimizer: Any) -> bool:
    name = optimizer.method if isinstance(optimizer, Alias) else optimizer
    return isinstance(name, str) and name == NEWTON


def names() -> tuple[str, ...]:
    """All that `fit` takes as its `optimizer`."""
    return AUTO, *METHODS, NEWTON


def seeks_optimum(optimizer: Any, epochs: int | None) -> bool:
    """Whether the call is to go on until it has converged. A user's own chain never is."""
    return epochs is None and (is_auto(optimizer) or is_newton(optimizer))


def needs_zero_start(task: Task, optimizer: Any) -> bool:
    """Whether the parameters are the mean of S-MISO's table, which starts at zero."""
    if isinstance(optimizer, optax.GradientTransformation) and not isinstance(optimizer, Alias):
        return bool(find_nodes(jax.eval_shape(optimizer.init, task.params_outline()), SMISOState))
    name = optimizer.method if isinstance(optimizer, Alias) else optimizer
    return isinstance(name, str) and name in METHODS and METHODS[name].keeps_vectors


def check_newton(task: Task, learning_rate: Any) -> None:
    if (reason := why_inexact(task.separated())) is not None:
        raise ValueError(f"Newton's method needs an exact objective, but {reason}.")
    if learning_rate is not None:
        raise ValueError("Newton's method finds its own steps, so it takes no `learning_rate`.")


def choose_method(task: Task, optimizer: Any, learning_rate: Any) -> tuple[Method, Any]:
    """The stochastic method for `fit`'s `optimizer`, and its learning rate."""
    if isinstance(optimizer, str):
        check_name("optimizer", optimizer, names())
        return METHODS[_best(task) if is_auto(optimizer) else optimizer].create(task), learning_rate
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optimizer.gradient_transformation()
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"`optimizer` must be an optax transformation or one of {', '.join(names())}; "
            f"got {optimizer!r}."
        )
    if learning_rate is not None:
        raise ValueError("`learning_rate` goes with a method's name. A transformation has its own.")
    if not isinstance(optimizer, Alias):
        return Chain.create(task, chain=optimizer), None
    arguments = optimizer.arguments
    return METHODS[optimizer.method].create(task, **arguments), arguments.get("learning_rate")


def _best(task: Task) -> str:
    """Pairs have no table, and Taylor steps need to know the loss and the noise."""
    if task.sides == 2:
        return "ssag"
    known = not task.custom_noise and task.loss.smoothed is not None
    return "taylor_saga" if known or task.has_views else "ssaga"
