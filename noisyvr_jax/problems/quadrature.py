"""The expectation of a margin loss over a block of rows, by a Fourier integral.

With φ(z) = φ(0) − z/2 + ∫₀^∞ (1 − cos ωz)·spectrum(ω)/(πω²) dω, it needs only ψ(ω) = E exp(iωz),
which is a product over the row's entries. Each row has its own grid, so an outlier costs the
others no digits. "The exact objective" in `docs/derivations.md` has the rest.

The last axis of an array runs over the rows.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from noisyvr_jax._arrays import take, with_own_slopes
from noisyvr_jax._backend import Backend, namespace
from noisyvr_jax._complex import chord, exp, from_parts, from_real, inverse, off_zero
from noisyvr_jax.problems.losses import Loss
from noisyvr_jax.problems.noises import EntryNoise
from noisyvr_jax.problems.tiles import Tile, Tiles, Totals, TracedTiles

T = TypeVar("T")

MAX_REACH = 2.0**17
"""The node count grows with the range of z. Beyond this, the loss is only bounded from above."""

_FALL = 3.4  # The integrand falls about as exp(−this·ω), a little faster than the spectrum.
# A curvature that may be all error is dropped where it is over this many times `l2`. At less, raw
# counts with a tiny `l2` take twice the steps.
_DWARFS = 100


def digits_of(dtype: Any) -> float:
    """A quadrature in this dtype can reach an error of exp(−digits)."""
    return 16.0 if dtype == np.float32 else 28.0


def least_curvature(digits: Any) -> Any:
    """An E φ″ under this may be all error. Times a huge entry's square, it would hide any gain."""
    return 16 * namespace(digits).exp(-digits)


def choose_grid(reach: Array, digits: Any, nodes: int = TracedTiles.nodes) -> tuple[Array, Array]:
    """The number of groups of `nodes`, and the period in z. Node k lies at ω = 2πk/period."""
    xp, last_node = namespace(reach), digits / _FALL
    period_per_group = 2 * math.pi * nodes / last_node
    groups = xp.ceil((digits + reach) / period_per_group)
    return xp.where(xp.isfinite(groups), groups, 0).astype(np.int32), groups * period_per_group


class _Grid(NamedTuple):
    """Each row's trapezoid rule.

    Attributes:
        groups: How many groups of nodes it has. A row whose sign is certain has none.
        live: How many of those need ψ. At the others it is nothing.
        period: The period in z.
        stretch: An s ≥ 1 such that s·φ(z/s) stands in for φ(z). It is larger by at most s·φ(0).
        certain: Whether z stays so far to one side of 0 that the loss is linear.
        origin: The weight of E z² in the half node at ω = 0.
        size: The number of nodes in a group.
    """

    groups: Array
    live: Array
    period: Array
    stretch: Array
    certain: Array
    origin: Array
    size: int

    def nodes(self, loss: Loss, group: Any) -> tuple[Array, Array]:
        """ω and the weight of 1 − Re ψ at the nodes of one live group."""
        k = 1 + group * self.size + namespace(self.period).arange(self.size, dtype=np.int32)
        return self._weighted(loss, k[:, None], (group < self.live)[None])

    def without_psi(
        self, backend: Backend, loss: Loss, side: Array, mean: Array, variance: Array
    ) -> Array:
        """The terms of E φ(side·z) that need only z's moments."""
        xp, first, size = backend.xp, self.live * self.size, TracedTiles.nodes

        def add_nodes(turn: Any, total: Array) -> Array:
            k = first[None] + (1 + turn * size + xp.arange(size, dtype=np.int32))[:, None]
            return total + self._weighted(loss, k, k <= self.groups[None] * self.size)[1].sum(
                axis=0
            )

        at_zero = loss.value(xp.zeros((), mean.dtype), xp.ones((), mean.dtype))
        terms = self.stretch * at_zero - side * mean / 2 + self.origin * (mean**2 + variance)
        turns = -(-(self.groups - self.live).max() * self.size // size)
        return xp.where(self.certain, 0, backend.fori_loop(turns, add_nodes, terms))

    def _weighted(self, loss: Loss, k: Array, wanted: Array) -> tuple[Array, Array]:
        assert loss.spectrum is not None
        omega = k.astype(self.period.dtype) * (2 * math.pi / self.period[None])
        weight = 2 * loss.spectrum(omega * self.stretch[None]) / (self.period[None] * omega**2)
        return omega, namespace(omega).where(wanted, weight, 0)

    def by_mean(self, side: Array, mean: Array) -> Array:
        """The derivative of `without_psi` by the mean."""
        return namespace(mean).where(self.certain, 0, 2 * self.origin * mean - side / 2)


def _constant(x: T) -> T:
    return x if isinstance(x, np.ndarray) else lax.stop_gradient(x)


def _grid(up: Array, down: Array, decay: Array, digits: Any, size: int) -> _Grid:
    """The grid for a z such that E softplus(z − up − t) ≲ exp(−t), and likewise −z and `down`.

    Up to the last node, |ψ(ω)| must be at most exp(−decay·ω²).
    """
    xp, up, down = namespace(up), _constant(up), _constant(down)
    certain = xp.minimum(up, down) < -digits
    reach = xp.where(certain, 0, xp.maximum(xp.maximum(up, down), 0))
    stretch = xp.maximum(reach / MAX_REACH, 1)
    groups, period = choose_grid(reach / stretch, digits, size)
    groups, origin = xp.where(certain, 0, groups), xp.where(certain, 0, 1 / (2 * period * stretch))
    # The share of the nodes that come before _FALL·ω + decay·ω² reaches `digits`.
    share = 2 / (1 + xp.sqrt(1 + 4 / _FALL**2 * digits * _constant(decay) / stretch**2))
    live = xp.ceil(groups.astype(share.dtype) * xp.fmin(share, 1)).astype(np.int32)
    return _Grid(groups, live, period * stretch, stretch, certain, origin, size)


def _radius(variance: Array, largest: Any, digits: Any) -> Array:
    """Bernstein's bound on how far a sum strays from its mean, if no term strays by `largest`."""
    linear = largest * digits / 3
    return linear + (linear**2 + 2 * digits * variance) ** 0.5


def _side(negative: Array, dtype: Any) -> Array:
    return 1 - 2 * negative.astype(dtype)


def under_normal_noise(
    backend: Backend, loss: Loss, mean: Array, variance: Array, digits: Any, order: int
) -> list[Array]:
    """E φ(z) for each row's normal z, and then the means of φ's derivatives up to `order`."""
    xp = backend.xp
    radius, side = (
        xp.minimum(variance / 2, _radius(variance, 0, digits)),
        _side(mean < 0, mean.dtype),
    )
    grid = _grid(radius + mean, radius - mean, variance / 2, digits, TracedTiles.nodes)

    def add_nodes(group: Any, sums: list[Array]) -> list[Array]:
        omega, weight = grid.nodes(loss, group)
        psi = exp(from_parts(-(omega**2) * variance[None] / 2, omega * mean[None]))
        parts = 1 - psi.real, psi.imag, psi.real, -psi.imag, -psi.real
        return [x + (weight * omega**k * parts[k]).sum(axis=0) for k, x in enumerate(sums)]

    linear, zeros = (side - 1) / 2, xp.zeros_like(mean)
    value, slope = grid.without_psi(backend, loss, side, mean, variance), grid.by_mean(side, mean)
    start = [value, slope, 2 * grid.origin, zeros, zeros][: order + 1]
    value, slope, *higher = backend.fori_loop(grid.live.max(), add_nodes, start)
    return [value + linear * mean, slope + linear, *higher]


class _Jumps(NamedTuple):
    """A tile, its coefficients, and how far one count of each entry moves z.

    `share` is what is left of a jump that was cut short; 1 for the others.
    """

    tile: Tile
    coef: Any
    jumps: Any
    share: Any = 1


class CountedRows:
    """A block of rows under a noise that multiplies each entry's jump by a random count.

    For either side σ = ±1, φ(label·z) = φ(σz) + (σ − label)·z/2. A jump that carries σz far past 0,
    whatever the other entries do, is cut short: φ(σz) is 0 either way, and the grid stays small.
    """

    def __init__(
        self, loss: Loss, noise: EntryNoise, tiles: Tiles, coef: Array, shift: Array, digits: Any
    ) -> None:
        """`shift` is each row's intercept."""
        self._loss, self._noise, self._xp = loss, noise, tiles.backend.xp
        self._coef, self._shift, self._digits = coef, shift, digits
        uncut = tiles.map(lambda tile: self._uncut(tile, take(coef, tile.columns)))
        self._choose_sides(uncut)
        self._tiles = uncut.map(self._cut)
        self._choose_grid()

    def expected(
        self, labels: Array, weights: Array, totals: Totals, l2: Any = 0.0
    ) -> tuple[Array, Array, Array, Totals]:
        """Each row's E φ(label·z), its first two derivatives by the intercept, and the totals.

        Curvature that may be all error is left out, in rows where it would dwarf `l2`.
        """
        noise, grid, tiles, linear = self._noise, self._grid, self._tiles, (self._side - labels) / 2
        by_mean, counted = grid.by_mean(self._side, self._cut_mean), weights > 0
        waves, weights = self._waves(), weights.astype(by_mean.dtype)
        least = least_curvature(self._digits)
        least = least * (~grid.certain & (least * weights * self._largest**2 > _DWARFS * l2))

        def group(number: Any, sums: tuple[Array, ...]) -> tuple[Any, Tiles | None]:
            omega, weight = grid.nodes(self._loss, number)
            factors, psi = self._characteristic(waves(number), omega)
            pull = psi * (omega * weight)
            parts = weight * (1 - psi.real), pull.imag, omega * pull.real
            sums = tuple(x + part.sum(axis=0) for x, part in zip(sums, parts, strict=True))

            def terms(wave: Any) -> Any:
                at, step, factor = wave
                term = noise.at(at.tile.columns[None]).tilt(
                    at.tile.x[None], step, factor
                ) * _by_entry(pull)
                wanted = totals.moments is not None
                return at, [term.imag, term.real * omega[:, None]] if wanted else [term.imag]

            return sums, None if totals.gradient is None else factors.map(terms)

        def deposit(totals: Totals, at: _Jumps, terms: list[Array], first: Any) -> Totals:
            x, whole, origin = at.tile.x, at.share == 1, first * 2 * grid.origin[None]
            own = noise.at(at.tile.columns)
            slopes = x * (terms[0] + first * by_mean[None]) + origin * own.variance(x) * at.coef
            slopes = weights[None] * (self._xp.where(whole, slopes, 0) + x * (first * linear[None]))
            totals = totals._replace(gradient=tiles.add_by_column(totals.gradient, at.tile, slopes))
            if totals.moments is None:
                return totals
            live = x * (whole & counted[None])
            entries, doubt = live * (terms[1] + origin), live * (first * least[None])
            moments = weights[None] * (entries - doubt) * own.jump(x)
            totals = totals._replace(moments=tiles.add_by_column(totals.moments, at.tile, moments))
            if totals.entries is None:
                return totals
            return totals._replace(entries=tiles.add_by_entry(totals.entries, at.tile, entries))

        start = grid.without_psi(
            tiles.backend, self._loss, self._side, self._cut_mean, self._cut_variance
        )
        sums, count = (start, by_mean, 2 * grid.origin), self._xp.maximum(grid.live.max(), 1)
        (values, slopes, curvatures), totals = tiles.integrate(count, group, deposit, sums, totals)
        curvatures = self._xp.maximum(curvatures, self._xp.exp(-self._digits))
        curvatures = curvatures * ((curvatures > least) & ~grid.certain)
        return values + linear * self._mean, slopes + linear, curvatures, totals

    def by_entries(self, labels: Array, values: Array) -> Array:
        """The derivative of each row's E φ(label·z) by its entries, a dense block's `values`."""
        x, coef, waves = values.T, self._coef[:, None], self._waves()
        noise = self._noise.at(jnp.arange(len(coef))[:, None])

        def by_node(slopes: Array, at: Any) -> tuple[Array, None]:
            omega, pull = jax.tree.map(lambda part: part[None], at)
            factor, change = with_own_slopes(lambda x: self._factor(noise, x, coef, omega), x)
            return slopes - (pull * inverse(off_zero(factor)) * change).real, None

        def add_nodes(group: Array, slopes: Array) -> Array:
            omega, weight = self._grid.nodes(self._loss, group)
            psi = self._characteristic(waves(group), omega)[1]
            return lax.scan(by_node, slopes, (omega, psi * weight))[0]

        start = with_own_slopes(lambda x: self._moment_terms(noise, x, coef), x)[1]
        start += (self._side - labels)[None] / 2 * coef
        return lax.fori_loop(0, self._grid.live.max(), add_nodes, start).T

    def by_levels(self, weights: Array, total: Array) -> Array:
        """Adds the derivative of the rows' weighted loss by each column's level of noise."""
        tiles, waves = self._tiles, self._waves()

        def group(number: Any, nothing: None) -> tuple[None, Tiles]:
            omega, weight = self._grid.nodes(self._loss, number)
            factors, psi = self._characteristic(waves(number), omega)

            def terms(wave: Any) -> Any:
                (x, columns, _), coef = wave[0][:2]
                change = with_own_slopes(
                    lambda noise: self._factor(noise, x[None], coef[None], omega[:, None]),
                    self._noise.at(columns[None]),
                )[1]
                return wave[0], [-(_by_entry(psi * weight) * inverse(wave[2]) * change).real]

            return None, factors.map(terms)

        def deposit(total: Array, at: _Jumps, terms: list[Array], first: Any) -> Array:
            x, noise = at.tile.x, self._noise.at(at.tile.columns)
            moments = with_own_slopes(lambda own: self._moment_terms(own, x, at.coef), noise)[1]
            return tiles.add_by_column(total, at.tile, weights[None] * (terms[0] + first * moments))

        count = jnp.maximum(self._grid.live.max(), 1)
        return tiles.integrate(count, group, deposit, None, total)[1]

    def _factor(self, noise: EntryNoise, x: Array, coef: Array, omega: Array) -> Any:
        """Each entry's factor of ψ."""
        jumps = noise.jump(x) * coef
        return noise.generating(x, chord(omega / (2 * math.pi) * jumps * self._share(jumps)))

    def _moment_terms(self, noise: EntryNoise, x: Array, coef: Array) -> Array:
        """What each entry adds to `without_psi`, to first order."""
        grid, left = self._grid, coef * self._share(noise.jump(x) * coef)
        by_mean = grid.by_mean(self._side, self._cut_mean)
        return by_mean[None] * x * left + grid.origin[None] * noise.variance(x) * left**2

    def _uncut(self, tile: Tile, coef: Array) -> _Jumps:
        return _Jumps(tile, coef, self._noise.at(tile.columns).jump(tile.x) * coef)

    def _cut(self, at: _Jumps) -> _Jumps:
        share = self._share(at.jumps)
        return at._replace(jumps=at.jumps * share, share=share)

    def _share(self, jumps: Array) -> Array:
        limit, side = (x[(None,) * (jumps.ndim - 1)] for x in (self._limit, self._side))
        return limit / self._xp.maximum(side * jumps, limit)

    def _waves(self) -> Callable[[Any], Tiles]:
        return self._tiles.waves(lambda at: at.jumps / self._grid.period[None])

    def _characteristic(self, waves: Tiles, omega: Array) -> tuple[Tiles, Any]:
        """The waves with each entry's factor of ψ, and ψ itself, at some nodes."""

        def with_factor(wave: Any) -> Any:
            x, columns, _ = wave[0].tile
            return *wave, off_zero(self._noise.at(columns[None]).generating(x[None], wave[1]))

        factors = waves.map(with_factor)
        (product,) = factors.reduce(lambda wave: wave[2:], ("prod",))
        return factors, product * (1 + chord(omega / (2 * math.pi) * self._shift[None]))

    def _choose_sides(self, uncut: Tiles) -> None:
        """Takes the side on which σz can fall less far, and limits the jumps to just beyond."""
        digits, xp = self._digits, self._xp

        def terms(at: _Jumps) -> tuple[Array, ...]:
            noise = self._noise.at(at.tile.columns)
            x, most = at.tile.x, noise.max_count * at.jumps
            if math.isinf(noise.max_count):
                jump = noise.jump(x)
                most = (x + xp.sign(jump) * _radius(noise.variance(x), abs(jump), digits)) * at.coef
            return x * at.coef, xp.maximum(most, 0), xp.maximum(-most, 0), abs(x)

        mean, rise, fall, self._largest = uncut.reduce(terms, ("sum", "sum", "sum", "max"))
        self._mean = mean + self._shift
        self._top, self._depth = _constant(rise + self._shift), _constant(fall - self._shift)
        self._side = _side(self._depth > self._top, mean.dtype)
        self._limit = xp.maximum(xp.minimum(self._top, self._depth), 0) + digits

    def _choose_grid(self) -> None:
        """Bounds the cut z by the best of Chernoff's bound, Bernstein's and the worst case."""
        xp, eps = self._xp, np.finfo(self._shift.dtype).eps

        def terms(at: _Jumps) -> tuple[Array, ...]:
            x, coef, noise = at.tile.x, at.coef * at.share, self._noise.at(at.tile.columns)
            spread = noise.variance(x) * coef**2
            # log E exp(±jump·count). Rounding and underflow may only make it larger.
            growths = (noise.generating(x, from_real(xp.expm1(s))) for s in (at.jumps, -at.jumps))
            up, down = (xp.log(abs(growth.real) + 2 * eps) for growth in growths)
            sizes = abs(at.jumps)
            return x * coef, spread, spread * (sizes <= short), sizes * (spread > 0), up, down

        # While ω·jump ≤ π, a sum of coins has a factor of ψ under exp(−2·variance·ω²/π²).
        short, kinds = math.pi * _FALL / self._digits, ("sum", "sum", "sum", "max", "sum", "sum")
        mean, self._cut_variance, smooth, largest, up, down = self._tiles.reduce(terms, kinds)
        decay = smooth * (2 / math.pi**2 * self._noise.counts_coins)
        self._cut_mean = mean + self._shift
        radius = _radius(self._cut_variance, largest, self._digits)
        up, down = (
            xp.minimum(xp.fmin(growth + sign * self._shift, worst), radius + sign * self._cut_mean)
            for sign, growth, worst in ((1, up, self._top), (-1, down, self._depth))
        )
        self._grid = _grid(up, down, decay, self._digits, self._tiles.nodes)
        self._side = xp.where(self._grid.certain, _side(up < down, mean.dtype), self._side)


def _by_entry(z: Any) -> Any:
    """A complex number for each node and row, spread over the row's entries."""
    return z[:, None] if isinstance(z, np.ndarray) else from_parts(z.real[:, None], z.imag[:, None])
