"""Makes dataclasses pytrees that are safe as keys of `jit`'s cache, and finds nodes in pytrees."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field of a pytree that is no leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


def pytree(cls: type[T]) -> type[T]:
    """Registers a dataclass. It differs from `jax.tree_util.register_dataclass` in two ways.

    That one makes two classes with like fields compare equal (JAX 0.10 to 0.12), so `jit` may run
    one's program for the other. And this one skips the constructor, whose checks would refuse the
    gradients and placeholders that JAX fills pytrees with.
    """
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    names = [field.name for field in fields if field.name not in fixed]
    keys = [jax.tree_util.GetAttrKey(name) for name in names]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...] | None]:
        settings = tuple([getattr(node, name) for name in fixed]) or None
        return [getattr(node, name) for name in names], settings

    def flatten_with_keys(node: T) -> tuple[list[Any], tuple[Any, ...] | None]:
        children, settings = flatten(node)
        return list(zip(keys, children, strict=True)), settings

    def unflatten(settings: Any, children: Any) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(names + fixed, (*children, *(settings or ())), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


class EqualByValue:
    """For a dataclass with `eq=False` whose fields may be arrays, which its own `==` fails on."""

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self) or vars(other).keys() != vars(self).keys():
            return False
        return all(
            x is vars(other)[name] or np.array_equal(x, vars(other)[name])
            for name, x in vars(self).items()
        )

    def __hash__(self) -> int:
        return hash(tuple(tuple(np.ravel(x).tolist()) for x in vars(self).values()))


def find_nodes(tree: Any, kind: Any) -> list[Any]:
    """The nodes of one type, at any depth of a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def map_nodes(kind: Any, function: Callable[[Any], Any], tree: T) -> T:
    """The pytree with `function` applied to those nodes."""

    def is_kind(node: Any) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(lambda x: function(x) if is_kind(x) else x, tree, is_leaf=is_kind)
