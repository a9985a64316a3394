"""Carries a user's noise or penalty into compiled code, whatever kind of object it is."""

import dataclasses
from typing import Any

import jax
import numpy as np


class _ByIdentity:
    """Makes any object a static argument."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True)
class Box:
    """A pytree whose arrays and floats are traced, and whose other leaves are static."""

    traced: list[Any]
    static: tuple[Any, ...]
    structure: Any

    def open(self) -> Any:
        static = (x.value if isinstance(x, _ByIdentity) else x for x in self.static)
        leaves = [b if a is None else a for a, b in zip(self.traced, static, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)

    def tree_flatten_with_keys(self) -> tuple[Any, Any]:
        """The nodes' types are listed, as JAX may take a user's two dataclasses for the same."""
        children = [(jax.tree_util.GetAttrKey("traced"), self.traced)]
        return children, (self.static, self.structure, _node_types(self.structure))

    @classmethod
    def tree_unflatten(cls, fixed: Any, children: Any) -> "Box":
        return cls(children[0], *fixed[:2])


def _node_types(structure: Any) -> tuple[Any, ...]:
    node = structure.node_data()
    return () if node is None else (node[0], *map(_node_types, structure.children()))


def box(value: Any) -> Box:
    leaves, structure = jax.tree.flatten(value)
    traced = [
        x if isinstance(x, float | np.generic | np.ndarray | jax.Array) else None for x in leaves
    ]
    static = (None if a is not None else _hashable(x) for a, x in zip(traced, leaves, strict=True))
    return Box(traced, tuple(static), structure)


def _hashable(leaf: Any) -> Any:
    try:
        hash(leaf)
    except TypeError:
        return _ByIdentity(leaf)
    return leaf
