"""Three ways to visit the entries of a step's samples. All give the same result, to rounding.

A layout reads a chunk of steps at once: that overlaps the cache misses and vectorises the noise.
It then offers each step two operations. `row_sums` reads the columns, and `update` writes them.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import expand, scale_rows, take
from noisyvr_jax._grids import largest
from noisyvr_jax._xla import FUSES_LOOPS, GATHER_LIMIT
from noisyvr_jax.engines.columns.rules import Update
from noisyvr_jax.engines.columns.tables import Fields, Table
from noisyvr_jax.problems.rows import TILE, Draws, sum_tiles
from noisyvr_jax.problems.samples import most_tiles, read_dense, read_tiles
from noisyvr_jax.problems.task import Task

Coef = Callable[[Fields], Array]
Terms = dict[str, Fields]  # From `terms_of`. The basis "touched" counts a column's entries.

PENDING = "pending_"
"""Prefix of the fields in which `Tiled` gathers a batch's sums before it settles them."""

# Small chunks stay in the cache. Large ones spread the cost of calling each operation.
_CHUNK_ENTRIES = 2**14 if FUSES_LOOPS else 2**16
_THETA_POWER = {"noisy": 1, "clean": 1, "variance": 2, "square": 0}


def at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index.astype(jnp.uint32), keepdims=False)


class _Entry(NamedTuple):
    """An entry's column, x and x̂, or arrays of those."""

    column: Array
    clean: Array
    noisy: Array


def _basis(task: Task, name: str, entry: _Entry, theta: Any = None) -> Array:
    """What a sum's factors multiply. See `Factors`."""
    column, clean, noisy = entry
    match name:
        case "noisy":
            return noisy
        case "clean":
            return clean
        case "square":
            return noisy * noisy
        case "variance":
            return task.relative_variance(clean, column)
        case "skew":
            return _basis(task, "variance", entry) * (task.noise.at(column).skew(clean) * theta)
        case _:
            return (clean != 0).astype(clean.dtype)


def _entry_sums(task: Task, names: tuple[str, ...], theta: Array, entry: _Entry) -> Fields:
    """One entry's share of its row's sums."""

    def share(name: str) -> Array:
        basis, power = _basis(task, name, entry), _THETA_POWER[name]
        if name == "noisy" and basis.ndim:  # It has copies.
            return basis[:, None] * theta[None]
        return basis * theta**power if power else basis

    return {name: share(name) for name in names}


def _entry_changes(task: Task, terms: Terms, entry: _Entry, theta: Array) -> Fields:
    """One entry's share of its column's sums."""

    def share(name: str, factor: Array) -> Array:
        if name == "coupling":
            return factor * -(_basis(task, "variance", entry) * jnp.sum(factor * theta))
        if name == "noisy" and entry.noisy.ndim:
            return functools.reduce(jnp.add, jnp.unstack(scale_rows(entry.noisy, factor)))
        return factor * _basis(task, name, entry, theta)

    return {
        field: functools.reduce(jnp.add, [share(*item) for item in factors.items()])
        for field, factors in terms.items()
    }


class Dense:
    """Rows as arrays. The columns are a dict of arrays, and every step visits them all."""

    @staticmethod
    def chunk_steps(task: Task, batch_size: int) -> int:
        return max(1, _CHUNK_ENTRIES // (task.width * task.sides * batch_size))

    def __init__(self, task: Task, draws: Draws, batch_size: int, copies: int) -> None:
        self.task, self.batch_size = task, batch_size
        self.clean, self.noisy = read_dense(task, draws, copies)
        self.complete_steps: Any = len(draws.ids) // batch_size

    def _rows(self, t: Array) -> _Entry:
        start = (t * self.batch_size).astype(jnp.uint32)
        clean, noisy = (
            lax.dynamic_slice_in_dim(x, start, self.batch_size) for x in (self.clean, self.noisy)
        )
        return _Entry(jnp.arange(self.task.width, dtype=jnp.int32)[None], clean, noisy)

    def row_sums(self, t: Array, columns: Fields, coef: Coef, names: tuple[str, ...]) -> Fields:
        theta, rows = jax.vmap(coef)(columns), self._rows(t)
        if self.batch_size == 1:  # A product would call out to a library, and so split the loop.
            of_entry = functools.partial(_entry_sums, self.task, names)
            shares = jax.vmap(of_entry)(theta, _Entry(*(x[0] for x in rows)))
            return {name: x.sum(axis=0)[None] for name, x in shares.items()}

        def row_sum(name: str) -> Array:
            basis, power = _basis(self.task, name, rows), _THETA_POWER[name]
            factors = theta**power if power else jnp.ones(len(theta), theta.dtype)
            return jnp.matmul(basis, factors, precision="highest")

        return {name: row_sum(name) for name in names}

    def update(self, t: Array, columns: Fields, terms: Terms, update: Update) -> Fields:
        rows = self._rows(t)

        def column_sum(name: str, factors: Array) -> Array:
            basis = _basis(self.task, name, rows)
            if basis.ndim > 2:
                return jnp.sum(basis * factors[:, None], axis=0)
            return jnp.moveaxis(jnp.matmul(factors.T, basis, precision="highest"), -1, 0)

        if self.batch_size == 1:
            own, entries = jax.tree.map(lambda x: x[0], (terms, rows))
            of_entry = functools.partial(_entry_changes, self.task, own)
            sums = jax.vmap(of_entry)(entries, columns["coef"])
        else:
            sums = {
                field: functools.reduce(jnp.add, [column_sum(*item) for item in factors.items()])
                for field, factors in terms.items()
            }
        return jax.vmap(update.apply)(columns, self.task.total(sums))


class _Sparse:
    """Rows as tiles. The columns are a `Table`."""

    @staticmethod
    def _mean_tiles(task: Task) -> float:
        entries = task.rows.mean_length
        return min(task.sides * (entries / TILE + 0.45), most_tiles(task))

    @classmethod
    def chunk_steps(cls, task: Task, batch_size: int) -> int:
        tiles = max(_CHUNK_ENTRIES // TILE, batch_size * most_tiles(task))
        return max(1, int(tiles / (batch_size * cls._mean_tiles(task))))

    def __init__(self, task: Task, draws: Draws, batch_size: int, copies: int) -> None:
        self.task, self.batch_size = task, batch_size
        # Enough for the longest batch there could be, so that every chunk completes a step.
        expected = math.ceil(1.02 * len(draws.ids) * self._mean_tiles(task))
        capacity = min(
            max(expected, batch_size * most_tiles(task)), len(draws.ids) * most_tiles(task)
        )
        self.tiles = read_tiles(task, draws, capacity, copies)
        self.clean, self.noisy = self.tiles.clean, self.tiles.noisy
        self.bounds = self.tiles.bounds[::batch_size]
        self.complete_steps: Any = jnp.sum(self.bounds[1:] <= capacity, dtype=jnp.int32)


class Serial(_Sparse):
    """One sample a step: the loops that one would write in C."""

    def __init__(self, task: Task, draws: Draws, batch_size: int, copies: int) -> None:
        super().__init__(task, draws, batch_size, copies)
        # In a table, the runs of a grid have their own x̂ side by side.
        self.entries = Table.pack({"noisy": self.noisy.reshape(-1, *self.noisy.shape[2:])})

    def _flat(self) -> tuple[Array, Array]:
        return self.tiles.columns.ravel(), self.clean.reshape(-1, *self.clean.shape[2:])

    def row_sums(self, t: Array, columns: Table, coef: Coef, names: tuple[str, ...]) -> Fields:
        size = TILE if columns.data.nbytes <= GATHER_LIMIT else 1

        def shares(k: Array) -> Fields:
            first = (k * size).astype(jnp.uint32)
            js, clean = (lax.dynamic_slice_in_dim(x, first, size) for x in self._flat())
            noisy = self.entries.read_block(first, size)["noisy"]
            theta = jax.vmap(coef)(columns.read(js))
            of_entry = functools.partial(_entry_sums, self.task, names)
            terms = jax.vmap(of_entry)(theta, _Entry(js, clean, noisy))
            # Vector code runs along the tile, unless it can run along each field.
            return {name: sum_tiles(x[None]) if columns.wide else x for name, x in terms.items()}

        sums = lax.fori_loop(
            at(self.bounds, t) * (TILE // size),
            at(self.bounds, t + 1) * (TILE // size),
            lambda k, sums: jax.tree.map(jnp.add, sums, shares(k)),
            jax.tree.map(jnp.zeros_like, jax.eval_shape(shares, t)),
        )
        return {name: total.sum(axis=0)[None] for name, total in sums.items()}

    def update(self, t: Array, columns: Table, terms: Terms, update: Update) -> Table:
        terms = jax.tree.map(lambda factors: factors[0], terms)
        # A single row stores no zeros, so each of its entries counts.
        known = (
            {"count": terms.pop("count")["touched"]}
            if "count" in terms and self.task.sides == 1
            else {}
        )
        # All that is linear is worked out once a row, as a vector of fields for each basis.
        factors: Terms = {}
        for name in update.effects:
            for basis, factor in terms.get(name, {}).items():
                factors.setdefault(basis, {})[name] = factor
        vectors = {basis: columns.vector(update.changes(x)) for basis, x in factors.items()}
        if update.move is not None:
            vectors["move"] = columns.vector(update.effects["move"])

        def visit(k: Array, columns: Table) -> Table:
            j, clean = (at(x, k) for x in self._flat())
            entry = _Entry(j, clean, self.entries.read(k)["noisy"])
            amounts = {b: _basis(self.task, b, entry) for b in factors}
            if update.move is not None:
                column = columns.read(j)
                sums = _entry_changes(self.task, terms, entry, column["coef"])
                amounts["move"] = update.move(column, sums | known)
            return columns.add_at(j, [(amounts[name], v) for name, v in vectors.items()])

        return lax.fori_loop(at(self.bounds, t) * TILE, at(self.tiles.stops, t), visit, columns)


class Tiled(_Sparse):
    """A batch a step, by gathers and scatters over windows of tiles. Nearly all need one window.

    Under a mesh, the devices exchange each window's columns and changes.
    """

    def _for_windows(self, t: Array, visit: Callable[..., Any], carry: Any) -> Any:
        """Calls `visit(carry, owners, entries)`; entries out of the step are zero."""
        first, stop = at(self.bounds, t), at(self.bounds, t + 1)
        usual = self.batch_size * self._mean_tiles(self.task)
        size = min(
            math.ceil(usual * (1 + self.batch_size**-0.5)), self.batch_size * most_tiles(self.task)
        )
        windows = largest(-(-(stop - first) // size))

        def step(k: Array, carry: Any) -> Any:
            places = first + k * size + jnp.arange(size, dtype=jnp.int32)
            inside = places < jnp.minimum(stop, len(self.clean))
            places = jnp.where(inside, places, 0)
            owners = jnp.where(inside, take(self.tiles.owners, places) - t * self.batch_size, 0)
            clean, noisy = (
                jnp.where(expand(inside, x.ndim), take(x, places), 0)
                for x in (self.clean, self.noisy)
            )
            return visit(carry, owners, _Entry(take(self.tiles.columns, places), clean, noisy))

        axis = self.task.axis
        return lax.fori_loop(0, windows if axis is None else lax.pmax(windows, axis), step, carry)

    def _everyone(self, tree: Any) -> Any:
        return tree if self.task.axis is None else lax.all_gather(tree, self.task.axis, tiled=True)

    def row_sums(self, t: Array, columns: Table, coef: Coef, names: tuple[str, ...]) -> Fields:
        def share(column: Fields, entry: _Entry) -> Fields:
            return _entry_sums(self.task, names, coef(column), entry)

        def visit(sums: Fields, owners: Array, entries: _Entry) -> Fields:
            shares = _each_entry(share)(columns.read(entries.column), entries)
            return jax.tree.map(lambda s, x: s.at[owners].add(sum_tiles(x)), sums, shares)

        like = share(columns.read(t), _Entry(t, self.clean[0, 0], self.noisy[0, 0]))
        zeros = jax.tree.map(lambda x: jnp.zeros((self.batch_size, *x.shape), x.dtype), like)
        return self._for_windows(t, visit, zeros)

    def update(self, t: Array, columns: Table, terms: Terms, update: Update) -> Table:
        def add(columns: Table, owners: Array, entries: _Entry) -> Table:
            tile_changes = jax.vmap(functools.partial(_entry_changes, self.task), (None, 0, 0))
            factors = jax.tree.map(lambda c: take(c, owners), terms)
            changes = jax.vmap(tile_changes)(factors, entries, columns.read(entries.column)["coef"])
            js, changes = self._everyone((entries.column, changes))
            if update.move is not None:
                return columns.add(js, {PENDING + name: x for name, x in changes.items()})
            return columns.add(js, _each_entry(update.changes)(changes))

        def settle_pending(column: Fields) -> Fields:
            settled = update.apply(column, {name: column[PENDING + name] for name in terms})
            return settled | {PENDING + name: jnp.zeros_like(column["coef"]) for name in terms}

        def flush(columns: Table, owners: Array, entries: _Entry) -> Table:
            js = self._everyone(entries.column)
            return columns.write(js, _each_entry(settle_pending)(columns.read(js)))

        columns = self._for_windows(t, add, columns)
        return columns if update.move is None else self._for_windows(t, flush, columns)


def _each_entry(function: Callable[..., Fields]) -> Callable[..., Fields]:
    return jax.vmap(jax.vmap(function))


Traversal = Dense | Serial | Tiled
