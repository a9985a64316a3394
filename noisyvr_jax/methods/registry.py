"""The methods by name, and what `"auto"` picks."""

from typing import Any

import optax

from noisyvr_jax._checks import check_name
from noisyvr_jax.methods.base import Method
from noisyvr_jax.methods.chain import Chain
from noisyvr_jax.methods.newton import Newton
from noisyvr_jax.methods.sgd import SGD
from noisyvr_jax.methods.smiso import SMISO
from noisyvr_jax.methods.ssag import SSAG
from noisyvr_jax.methods.ssaga import SSAGA
from noisyvr_jax.methods.taylor_saga import TaylorSAGA
from noisyvr_jax.optimizers.alias import Alias
from noisyvr_jax.problems.task import Task

AUTO = "auto"

METHODS: dict[str, type[Method]] = {
    "sgd": SGD,
    "ssag": SSAG,
    "ssaga": SSAGA,
    "smiso": SMISO,
    "taylor_saga": TaylorSAGA,
    "newton": Newton,
}

IN_THE_PAPER = ("sgd", "ssag", "ssaga", "smiso")
"""The methods that have a `theorem`."""


def is_auto(optimizer: Any) -> bool:
    return isinstance(optimizer, str) and optimizer == AUTO


def seeks_optimum(optimizer: Any, epochs: int | None) -> bool:
    """Whether the call is to go on until it has converged. A user's own chain never is."""
    name = optimizer.method if isinstance(optimizer, Alias) else optimizer
    if epochs is not None or not isinstance(name, str):
        return False
    return is_auto(name) or (name in METHODS and not METHODS[name].stochastic)


def choose_method(task: Task, optimizer: Any, learning_rate: Any) -> tuple[Method, Any]:
    """The method for `fit`'s `optimizer`, and its learning rate."""
    names = (AUTO, *METHODS)
    if isinstance(optimizer, str):
        check_name("optimizer", optimizer, names)
        return METHODS[_best(task) if is_auto(optimizer) else optimizer].create(task), learning_rate
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optimizer.gradient_transformation()
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"`optimizer` must be an optax transformation or one of {', '.join(names)}; "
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
