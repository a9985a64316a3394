"""Lets `fit` and `lazy` hear from the transformations inside a chain, as they trace a trial step.

A wrapper may drop the keywords of `update`, as `optax.MultiSteps` does, but it must hand on the
state. So the listener travels with the state.
"""

from collections.abc import Callable
from typing import Any

import optax

from noisyvr_jax._pytrees import map_nodes


def with_listener(state: optax.OptState, kinds: Any, listener: Callable[..., None]) -> Any:
    """The state, in which each node of these `kinds` passes its `report` to the `listener`."""

    def marked(node: Any) -> Any:
        return type(type(node).__name__, (type(node),), {"listener": staticmethod(listener)})(*node)

    return map_nodes(kinds, marked, state)


def report(state: optax.OptState, name: str, **facts: Any) -> None:
    """Tells the listener, if there is one. The caller makes its next state by `_replace`."""
    if hasattr(state, "listener"):
        state.listener(name, **facts)
