"""Pytrees that are safe as keys of `jit`'s cache, and ways to find nodes in one."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable
from types import UnionType
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field of a pytree that is not a leaf."""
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

    def flatten(node: T) -> tuple[list[Any], Hashable]:
        settings = tuple([getattr(node, name) for name in fixed]) or None
        return [getattr(node, name) for name in names], settings

    def flatten_with_keys(node: T) -> tuple[list[Any], Hashable]:
        children, settings = flatten(node)
        return list(zip(keys, children, strict=True)), settings

    def unflatten(settings: Any, children: Iterable[object]) -> T:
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


def find_nodes(tree: object, kind: type | UnionType) -> list[Any]:
    """The nodes of one type, at any depth of a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def map_nodes(kind: type | UnionType, function: Callable[[Any], object], tree: T) -> T:
    """The pytree with `function` applied to those nodes."""

    def is_kind(node: object) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(lambda x: function(x) if is_kind(x) else x, tree, is_leaf=is_kind)


class _ByIdentity:
    """Makes any object a static argument."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True)
class Box:
    """Carries a user's object or function into compiled code, whatever its type.

    Its arrays and floats are traced, and its other leaves are static.
    """

    traced: list[Any]
    static: tuple[Hashable, ...]
    structure: Any

    def open(self) -> Any:
        static = (x.value if isinstance(x, _ByIdentity) else x for x in self.static)
        leaves = [b if a is None else a for a, b in zip(self.traced, static, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)

    def tree_flatten_with_keys(self) -> tuple[Iterable[object], Hashable]:
        """The nodes' types are listed, as JAX may take a user's two dataclasses for the same."""
        children = [(jax.tree_util.GetAttrKey("traced"), self.traced)]
        return children, (self.static, self.structure, _node_types(self.structure))

    @classmethod
    def tree_unflatten(cls, fixed: Any, children: Any) -> "Box":
        return cls(children[0], *fixed[:2])


def _node_types(structure: Any) -> tuple[object, ...]:
    node = structure.node_data()
    return () if node is None else (node[0], *map(_node_types, structure.children()))


def box(value: object) -> Box:
    leaves, structure = jax.tree.flatten(value)
    traced = [
        x if isinstance(x, float | np.generic | np.ndarray | jax.Array) else None for x in leaves
    ]
    static = (None if a is not None else _hashable(x) for a, x in zip(traced, leaves, strict=True))
    return Box(traced, tuple(static), structure)


def _hashable(leaf: object) -> Hashable:
    try:
        hash(leaf)
    except TypeError:
        return _ByIdentity(leaf)
    return leaf
