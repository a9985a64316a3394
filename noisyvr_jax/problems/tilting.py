"""The expectation of a loss with a log link over a block of rows, under dropout or Poisson noise.

E exp(t·ẑ) is a product over the row's entries, so it needs no quadrature. Its derivatives are the
moments of each entry under the weights exp(t·θ·x̂). See "Log links" in `docs/derivations.md`.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import reciprocal, take, with_own_slopes
from noisyvr_jax.problems.losses import Loss
from noisyvr_jax.problems.losses.log_link import is_zero
from noisyvr_jax.problems.noises import EntryNoise, Tilted
from noisyvr_jax.problems.tiles import Tile, Tiles, Totals


class TiltedRows:
    """A block of rows with one output.

    Attributes:
        scores: z_a and z_b, as `Exponents` names them.
        values: Each row's E φ.
        slopes: Its E φ′.
        curvatures: Its E φ″.
    """

    def __init__(
        self,
        loss: Loss,
        noise: EntryNoise,
        tiles: Tiles,
        coef: Array,
        targets: Array,
        to_scores: Callable[[Array], Array],
    ) -> None:
        """`to_scores` adds the intercept and the offsets to the sums over each row's entries."""
        self._link, self._noise, self._coef = loss.log_link.like(coef), noise, coef
        self._tiles = tiles.map(lambda tile: (tile, self._tilted(noise.at(tile.columns), tile)))
        sums = self._tiles.reduce(lambda at: [x.score for x in at[1]], ("sum", "sum"))
        self.scores = up, down = list(map(to_scores, sums))
        self._parts = self._link.parts(up, down, targets)
        self.values = self._link.value(up, down, targets)
        self.slopes, self.curvatures = (self._link.derivative(k, self._parts) for k in (1, 2))

    def added(self, weights: Array, totals: Totals) -> Totals:
        """The totals with these rows. Here `moments` is E φ″·Var x̂, and `entries` E[φ″·x̂]/E φ″."""
        tiles, slopes = self._tiles, [weights * part for part in self._parts]
        curved = [k for k, t in enumerate(self._link) if not is_zero(t)]
        curvatures = [t * part for t, part in zip(self._link, self._parts, strict=True)]
        shares = [x * reciprocal(self.curvatures) * (weights > 0) for x in curvatures]

        def mixed(factors: Any, pair: Any, moment: str, which: Any = (0, 1)) -> Array:
            first, *rest = (factors[k][None] * getattr(pair[k], moment) for k in which)
            return sum(rest, first)

        def visit(totals: Totals, at: tuple[Tile, Any]) -> Totals:
            tile, pair = at
            gradient = tiles.add_by_column(totals.gradient, tile, mixed(slopes, pair, "mean"))
            if totals.moments is None:
                return Totals(gradient)
            spreads = mixed([weights * x for x in curvatures], pair, "variance", curved)
            return Totals(
                gradient,
                tiles.add_by_column(totals.moments, tile, spreads),
                tiles.add_by_entry(totals.entries, tile, mixed(shares, pair, "mean", curved)),
            )

        return tiles.fold(visit, totals)

    def by_levels(self, weights: Array, total: Array) -> Array:
        """Adds the derivative of the rows' weighted loss by each column's level of noise."""

        def visit(total: Array, at: tuple[Tile, Any]) -> Array:
            tile, noise = at[0], self._noise.at(at[0].columns)
            slopes = self._by_entry(lambda noise: self._tilted(noise, tile), noise)
            return self._tiles.add_by_column(total, tile, weights[None] * slopes)

        return self._tiles.fold(visit, total)

    def by_entries(self, values: Array) -> Array:
        """The derivative of each row's E φ by its entries, a dense block's `values`."""
        columns = jnp.arange(len(self._coef))[:, None]
        noise = self._noise.at(columns)
        return self._by_entry(lambda x: self._tilted(noise, Tile(x, columns, None)), values.T).T

    def _tilted(self, noise: EntryNoise, tile: Tile) -> list[Tilted]:
        x, coef = tile.x, take(self._coef, tile.columns)
        return [
            Tilted(x * coef, x, None) if is_zero(t) else noise.tilted(x, coef, t)
            for t in self._link
        ]

    def _by_entry(self, tilted: Callable[[Any], list[Tilted]], inputs: Any) -> Array:
        """The derivative of a row's E φ by that one of the `inputs` which belongs to each entry."""
        up, down = with_own_slopes(tilted, inputs)[1]
        return self._parts[0][None] * up.score + self._parts[1][None] * down.score
