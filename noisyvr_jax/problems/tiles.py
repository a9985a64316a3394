"""A block of rows read entry by entry, for an exact expectation.

A tile is an array whose last two axes run over some entries and over the rows. On the host one tile
holds the whole block, and what is derived from it is computed once. Under JAX a row's length is not
known, so a loop reads a few entries at a time, and derives the rest again each time.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from noisyvr_jax._backend import HOST, TRACED, Backend
from noisyvr_jax._complex import chord

T = TypeVar("T")


class Tile(NamedTuple):
    """Entries' values, their columns, and their places among all the entries.

    Entries that only fill a tile have the value 0.
    """

    x: Any
    columns: Any
    places: Any


class Totals(NamedTuple):
    """Sums that a pass over the entries adds its rows to, with their weights. None is not wanted.

    Attributes:
        gradient: The derivative of E φ by each coefficient.
        moments: E[φ″·x̂]·jump for each column, less what may be error. Under dropout that is
            E[φ″·x̂²].
        entries: E[φ″·x̂] for each entry, without the weight.
    """

    gradient: Any = None
    moments: Any = None
    entries: Any = None


class Tiles(abc.ABC):
    """Some value for each tile of a block: at first the `Tile` itself.

    Attributes:
        nodes: How many of a quadrature's nodes to work on at once, as a group.
    """

    backend: ClassVar[Backend]
    nodes: int

    @abc.abstractmethod
    def map(self, function: Callable[[Any], Any]) -> "Tiles":
        """`function` of each tile's value."""

    @abc.abstractmethod
    def reduce(self, function: Callable[[Any], Any], kinds: tuple[str, ...]) -> tuple[Any, ...]:
        """Each row's "sum", "max" or "prod" over its entries, of each of `function`'s parts."""

    @abc.abstractmethod
    def fold(self, visit: Callable[[T, Any], T], start: T) -> T:
        """Hands `visit` its last result and each tile's value in turn."""

    @abc.abstractmethod
    def waves(self, turns: Callable[[Any], Any]) -> Callable[[Any], "Tiles"]:
        """Maps a group's number to pairs (value, exp(2πi·k·turns) − 1), with its nodes k first.

        Nodes count from 1, and the groups must be asked for in order.
        """

    @abc.abstractmethod
    def integrate(
        self, count: Any, group: Any, deposit: Any, sums: Any, totals: T
    ) -> tuple[Any, T]:
        """Sums over `count` groups of nodes, by row and by entry.

        Args:
            count: At least 1.
            group: Maps (number, sums) to the new sums and to tiles of pairs (value, terms), where
                the terms are arrays with the nodes first.
            deposit: Maps (totals, value, terms summed over some nodes, first) to the new totals.
                It must be linear in the terms, but for what it adds where `first` is true.
            sums: Where the rows' sums start.
            totals: Where the entries' totals start.
        """

    @abc.abstractmethod
    def add_by_column(self, total: Any, tile: Tile, terms: Any) -> Any:
        """Adds each entry's term to its column's total."""

    @abc.abstractmethod
    def add_by_entry(self, entries: Any, tile: Tile, terms: Any) -> Any:
        """Adds each entry's term to its own place in the rows' `blank_entries`."""


@dataclasses.dataclass(frozen=True)
class TracedTiles(Tiles):
    """The tiles of a `Block` with the row numbers `ids`."""

    block: Any
    ids: Any
    derive: Callable[[Tile], Any] = dataclasses.field(default=lambda tile: tile)
    nodes: int = 8
    backend = TRACED

    def map(self, function: Callable[[Any], Any]) -> Self:
        return dataclasses.replace(self, derive=lambda tile: function(self.derive(tile)))

    def reduce(self, function: Callable[[Any], Any], kinds: tuple[str, ...]) -> tuple[Any, ...]:
        """XLA vectorises element-wise steps and not reductions, so tiles are combined first."""
        combines = [_COMBINE[kind] for kind in kinds]

        def visit(totals: Any, value: Any) -> Any:
            return [f(a, b) for f, a, b in zip(combines, totals, function(value), strict=True)]

        def start(kind: str, like: Any) -> Any:
            zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
            return 1 + zeros if kind == "prod" else zeros

        def halved(combine: Any, x: Any) -> Any:
            while (half := jax.tree.leaves(x)[0].shape[-2] // 2) > 0:
                x = combine(_entries(x, slice(half)), _entries(x, slice(half, None)))
            return _entries(x, 0)

        like = jax.eval_shape(
            lambda: function(self.derive(self._tile(0, *self.block.blank_tile())))
        )
        totals = self.fold(visit, list(map(start, kinds, like)))
        return tuple(map(halved, combines, totals))

    def waves(self, turns: Callable[[Any], Any]) -> Callable[[Any], Tiles]:
        def of_group(group: Any) -> Tiles:
            k = (1 + group * self.nodes + jnp.arange(self.nodes, dtype=jnp.int32))[:, None, None]
            return self.map(lambda x: (x, chord(k.astype(turns(x).dtype) * turns(x)[None])))

        return of_group

    def integrate(
        self, count: Any, group: Any, deposit: Any, sums: Any, totals: T
    ) -> tuple[Any, T]:
        def add_group(number: Any, carry: tuple[Any, T]) -> tuple[Any, T]:
            def visit(totals: T, pair: Any) -> T:
                return deposit(totals, pair[0], list(map(_over_nodes, pair[1])), number == 0)

            sums, terms = group(number, carry[0])
            return sums, carry[1] if terms is None else terms.fold(visit, carry[1])

        return TRACED.fori_loop(count, add_group, (sums, totals))

    def add_by_column(self, total: Any, tile: Tile, terms: Any) -> Any:
        return total.at[tile.columns.T.astype(jnp.uint32)].add(terms.T, mode="promise_in_bounds")

    def add_by_entry(self, entries: Any, tile: Tile, terms: Any) -> Any:
        return entries.at[tile.places].add(terms.T, mode="promise_in_bounds")

    def _tile(self, number: Any, columns: Any, x: Any) -> Tile:
        return Tile(x.T, columns.T, self.block.places(self.ids, number, columns))

    def fold(self, visit: Callable[[T, Any], T], start: T) -> T:
        def step(carry: tuple[Any, T], columns: Any, x: Any) -> tuple[Any, T]:
            return carry[0] + 1, visit(carry[1], self.derive(self._tile(carry[0], columns, x)))

        return self.block.scan_tiles(step, (jnp.int32(0), start))[1]


_COMBINE: dict[str, Any] = {
    "sum": lambda a, b: a + b,
    "max": jnp.maximum,
    "prod": lambda a, b: a * b,
}


def _over_nodes(terms: Any) -> Any:
    """A sum over the first axis. As a reduction it would make a gradient three times as slow."""
    return jax.lax.scan(lambda total, x: (total + x, None), jnp.zeros_like(terms[0]), terms)[0]


def _entries(tile: Any, which: Any) -> Any:
    return jax.tree.map(lambda x: x[..., which, :], tile)


@dataclasses.dataclass(frozen=True)
class HostTiles(Tiles):
    """One tile. The rows of a dense one share a single column of `columns`.

    `nodes` is a power of two.
    """

    value: Any
    nodes: int
    backend = HOST

    def map(self, function: Callable[[Any], Any]) -> Tiles:
        return HostTiles(function(self.value), self.nodes)

    def reduce(self, function: Callable[[Any], Any], kinds: tuple[str, ...]) -> tuple[Any, ...]:
        parts = zip(function(self.value), kinds, strict=True)
        return tuple(getattr(x, kind)(axis=-2) for x, kind in parts)

    def fold(self, visit: Callable[[T, Any], T], start: T) -> T:
        return visit(start, self.value)

    def waves(self, turns: Callable[[Any], Any]) -> Callable[[Any], Tiles]:
        """Each wave is an earlier one turned on, which costs a fifth of a sine and a cosine."""
        last = chord(turns(self.value))[None]
        while len(last) < self.nodes:
            last = np.concatenate([last, last * (1 + last[-1:]) + last[-1:]])
        step = last[-1:]
        turn = 1 + step

        def of_group(group: Any) -> Tiles:
            nonlocal last
            last = last * turn + step if group else last
            return HostTiles((self.value, last), self.nodes)

        return of_group

    def integrate(
        self, count: Any, group: Any, deposit: Any, sums: Any, totals: T
    ) -> tuple[Any, T]:
        whole: Any = None
        for number in range(count):
            sums, terms = group(number, sums)
            if terms is not None:
                parts = [x[0] if len(x) == 1 else x.sum(axis=0) for x in terms.value[1]]
                whole = parts if whole is None else list(map(np.add, whole, parts))
        return sums, totals if whole is None else deposit(totals, self.value, whole, True)

    def add_by_column(self, total: Any, tile: Tile, terms: Any) -> Any:
        if tile.columns.shape != terms.shape:
            return total + terms.sum(axis=1, dtype=total.dtype)
        np.add.at(total, tile.columns.ravel(), terms.ravel().astype(total.dtype, copy=False))
        return total

    def add_by_entry(self, entries: Any, tile: Tile, terms: Any) -> Any:
        entries[tile.places] = terms.T if isinstance(tile.places, tuple) else terms
        return entries
