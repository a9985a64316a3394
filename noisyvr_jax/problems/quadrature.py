"""The expectation of a margin loss over a block of rows, by a Fourier integral.

With φ(z) = φ(0) − z/2 + ∫₀^∞ (1 − cos ωz)·spectrum(ω)/(πω²) dω, it needs only ψ(ω) = E exp(iωz),
which is a product over the row's entries. Each row has its own grid, so an outlier costs the
others time but no digits. `docs/derivations.md` has the rest.

The last axis of an array runs over the rows. Sums and products over entries or nodes are scans of
element-wise steps: XLA vectorises those, but not reductions.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import take
from noisyvr_jax._complex import Complex, chord
from noisyvr_jax.problems.losses import Loss
from noisyvr_jax.problems.noises import EntryNoise
from noisyvr_jax.problems.rows import TILE, Block, sum_tiles

T = TypeVar("T")

MAX_REACH = 2.0**17
"""The node count grows with the range of z. Beyond this, the loss is only bounded from above."""

_NODES = 8  # In a group, which is worked on at once.


def digits_of(dtype: Any) -> float:
    """The quadrature aims at an error of exp(−digits)."""
    return 16.0 if dtype == jnp.float32 else 28.0


def choose_grid(reach: Array, digits: Any) -> tuple[Array, Array]:
    """The number of groups of nodes, and the period in z. Node k lies at ω = 2πk/period."""
    last_node = digits / 3.4  # The integrand falls a little faster than exp(−πω).
    period_per_group = 2 * math.pi * _NODES / last_node
    groups = jnp.ceil((digits + reach) / period_per_group)
    return jnp.where(jnp.isfinite(groups), groups, 0).astype(jnp.int32), groups * period_per_group


class _Grid(NamedTuple):
    """Each row's trapezoid rule.

    Attributes:
        groups: How many groups of nodes it has. A row whose sign is certain has none.
        period: The period in z.
        stretch: An s ≥ 1 such that s·φ(z/s) stands in for φ(z). It is larger by at most s·φ(0).
        certain: Whether z stays so far to one side of 0 that the loss is linear.
    """

    groups: Array
    period: Array
    stretch: Array
    certain: Array

    @property
    def origin(self) -> Array:
        """The weight of E z² in the half node at ω = 0."""
        return jnp.where(self.certain, 0, 1 / (2 * self.period))

    def nodes(self, loss: Loss, group: Array) -> tuple[Array, Array]:
        """ω/2π and the weight of 1 − Re ψ at the nodes of one group."""
        assert loss.spectrum is not None
        k = (1 + group * _NODES + jnp.arange(_NODES, dtype=jnp.int32))[:, None]
        cycles = k.astype(self.period.dtype) / self.period[None]
        omega = 2 * math.pi * cycles
        weight = 2 * loss.spectrum(omega * self.stretch[None]) / (self.period[None] * omega**2)
        return cycles, jnp.where((group < self.groups)[None], weight, 0)

    def without_nodes(self, loss: Loss, side: Array, mean: Array, variance: Array) -> Array:
        """The terms of E φ(side·z) that need only z's moments."""
        at_zero = loss.value(jnp.zeros((), mean.dtype), jnp.ones((), mean.dtype))
        terms = self.stretch * at_zero - side * mean / 2 + self.origin * (mean**2 + variance)
        return jnp.where(self.certain, 0, terms)

    def by_mean(self, side: Array, mean: Array) -> Array:
        """The derivative of `without_nodes` by the mean."""
        return jnp.where(self.certain, 0, 2 * self.origin * mean - side / 2)


def _grid(up: Array, down: Array, digits: Any) -> _Grid:
    """The grid for a z such that E softplus(z − up − t) ≲ exp(−t), and likewise −z and `down`."""
    up, down = lax.stop_gradient((up, down))
    certain = jnp.minimum(up, down) < -digits
    reach = jnp.where(certain, 0, jnp.maximum(jnp.maximum(up, down), 0))
    stretch = jnp.maximum(reach / MAX_REACH, 1)
    groups, period = choose_grid(reach / stretch, digits)
    return _Grid(jnp.where(certain, 0, groups), period * stretch, stretch, certain)


def _radius(variance: Array, largest: Any, digits: Any) -> Array:
    """Bernstein's bound on how far a sum strays from its mean, if no term strays by `largest`."""
    linear = largest * digits / 3
    return linear + jnp.sqrt(linear**2 + 2 * digits * variance)


def under_normal_noise(
    loss: Loss, mean: Array, variance: Array, digits: Any
) -> tuple[Array, Array, Array]:
    """E φ(z) for each row's normal z, and its derivatives by the mean and by the variance."""
    radius = jnp.minimum(variance / 2, _radius(variance, 0, digits))
    grid, side = _grid(radius + mean, radius - mean, digits), jnp.where(mean < 0, -1, 1)

    def add_nodes(group: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        cycles, weight = grid.nodes(loss, group)
        omega = 2 * math.pi * cycles
        psi = Complex(-(omega**2) * variance[None] / 2, omega * mean[None]).exp()
        terms = 1 - psi.real, omega * psi.imag, omega**2 / 2 * psi.real
        return tuple(x + jnp.sum(weight * t, axis=0) for x, t in zip(sums, terms, strict=True))

    start = grid.without_nodes(loss, side, mean, variance), grid.by_mean(side, mean), grid.origin
    values, by_mean, by_variance = lax.fori_loop(0, grid.groups.max(), add_nodes, start)
    return values + (side < 0) * -mean, by_mean + (side - 1) // 2, by_variance


class CountedRows:
    """A block of rows under a noise that multiplies each entry's jump by a random count.

    For either side σ = ±1, φ(label·z) = φ(σz) + (σ − label)·z/2. A jump that carries σz far past 0,
    whatever the other entries do, is cut short: φ(σz) is 0 either way, and the grid stays small.
    """

    def __init__(
        self, loss: Loss, noise: EntryNoise, block: Block, coef: Array, shift: Array, digits: Any
    ) -> None:
        """`shift` is each row's intercept."""
        self._loss, self._noise, self._block = loss, noise, block
        self._coef, self._shift, self._digits = coef, shift, digits
        self._choose_sides()
        self._choose_grid()

    def expected(
        self, labels: Array, weights: Array, gradient: Array | None
    ) -> tuple[Array, Array, Array | None]:
        """Each row's E φ(label·z), its derivative by the intercept, and `gradient` plus the
        derivative by the coefficients of their sum with `weights`.
        """
        noise, grid, linear = self._noise, self._grid, (self._side - labels) / 2
        by_mean = grid.by_mean(self._side, self._cut_mean)

        def add_nodes(group: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            values, by_shift, gradient = carry
            cycles, weight = grid.nodes(self._loss, group)
            psi = self._characteristic(cycles)
            pull = psi * (2 * math.pi * cycles * weight)

            def differentiate(gradient: Array, columns: Array, x: Array) -> Array:
                x, coef = x.T, take(self._coef, columns).T
                jumps, whole = self._jumps(x, coef)

                def by_node(slopes: Array, at: tuple[Array, Complex]) -> tuple[Array, None]:
                    cycle, pull = jax.tree.map(lambda part: part[None], at)
                    step = chord(cycle * jumps)
                    return slopes + (pull * (1 + step) * noise.tilt(x, step)).imag, None

                slopes = x * lax.scan(by_node, jnp.zeros_like(jumps), (cycles, pull))[0]
                moments = x * by_mean[None] + 2 * grid.origin[None] * noise.variance(x) * coef
                terms = jnp.where(whole, slopes + jnp.where(group == 0, moments, 0), 0)
                terms = weights[None] * (terms + jnp.where(group == 0, x * linear[None], 0))
                return gradient.at[columns.astype(jnp.uint32)].add(
                    terms.T, mode="promise_in_bounds"
                )

            if gradient is not None:
                gradient = self._block.scan_tiles(differentiate, gradient)
            values += jnp.sum(weight * (1 - psi.real), axis=0)
            return values, by_shift + pull.imag.sum(axis=0), gradient

        start = grid.without_nodes(self._loss, self._side, self._cut_mean, self._cut_variance)
        values, by_shift, gradient = lax.fori_loop(
            0, jnp.maximum(grid.groups.max(), 1), add_nodes, (start, by_mean, gradient)
        )
        return values + linear * self._mean, by_shift + linear, gradient

    def by_entries(self, labels: Array, values: Array) -> Array:
        """The derivative of each row's E φ(label·z) by its entries, a dense block's `values`."""
        noise, grid, x, coef = self._noise, self._grid, values.T, self._coef[:, None]

        def by_x(function: Callable[[Array], T]) -> T:
            return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

        def moments(x: Array) -> Array:
            cut = self._cut_coef(x, coef)
            by_mean = grid.by_mean(self._side, self._cut_mean)
            return by_mean[None] * x * cut + grid.origin[None] * noise.variance(x) * cut**2

        def by_node(slopes: Array, at: tuple[Array, Complex]) -> tuple[Array, None]:
            cycle, pull = jax.tree.map(lambda part: part[None], at)

            def step(x: Array) -> Complex:
                return chord(cycle * self._jumps(x, coef)[0])

            change = by_x(lambda x: noise.generating(x, step(x)))
            return slopes - (pull * noise.factor(x, step(x)).inverse() * change).real, None

        def add_nodes(group: Array, slopes: Array) -> Array:
            cycles, weight = grid.nodes(self._loss, group)
            return lax.scan(by_node, slopes, (cycles, self._characteristic(cycles) * weight))[0]

        start = by_x(moments) + (self._side - labels)[None] / 2 * coef
        return lax.fori_loop(0, grid.groups.max(), add_nodes, start).T

    def _jumps(self, x: Array, coef: Array) -> tuple[Array, Array]:
        """How far one count of each entry moves z, and whether that was left whole."""
        jumps = self._noise.jump(x) * coef
        cut = self._side[None] * jumps > self._limit[None]
        return jnp.where(cut, (self._side * self._limit)[None], jumps), ~cut

    def _cut_coef(self, x: Array, coef: Array) -> Array:
        """For each entry, the coefficient under which it would make its cut jump."""
        jumps, whole = self._jumps(x, coef)
        return jnp.where(whole, coef, jumps / jnp.where(whole, 1, self._noise.jump(x)))

    def _characteristic(self, cycles: Array) -> Complex:
        """ψ at some nodes."""

        def by_entry(psi: Complex, entry: tuple[Array, Array]) -> tuple[Complex, None]:
            x, jumps = entry
            return psi * self._noise.factor(x[None], chord(cycles * jumps[None])), None

        def multiply(psi: Complex, columns: Array, x: Array) -> Complex:
            jumps = self._jumps(x.T, take(self._coef, columns).T)[0]
            return lax.scan(by_entry, psi, (x.T, jumps))[0]

        return self._block.scan_tiles(multiply, 1 + chord(cycles * self._shift[None]))

    def _choose_sides(self) -> None:
        """Takes the side on which σz can fall less far, and limits the jumps to just beyond."""
        noise, digits = self._noise, self._digits

        def visit(sums: Any, columns: Array, x: Array) -> Any:
            coef, jump = take(self._coef, columns), noise.jump(x)
            most = noise.max_count * jump
            if math.isinf(noise.max_count):
                most = x + jnp.sign(jump) * _radius(noise.variance(x), jnp.abs(jump), digits)
            terms = x * coef, jnp.maximum(most * coef, 0), jnp.maximum(-most * coef, 0)
            return tuple(map(jnp.add, sums, terms))

        mean, rise, fall = map(sum_tiles, self._block.scan_tiles(visit, (self._zeros(),) * 3))
        self._mean = mean + self._shift
        self._top, self._depth = lax.stop_gradient((rise + self._shift, fall - self._shift))
        self._side = jnp.where(self._depth <= self._top, 1, -1).astype(mean.dtype)
        self._limit = jnp.maximum(jnp.minimum(self._top, self._depth), 0) + digits

    def _choose_grid(self) -> None:
        """Bounds the cut z by the best of Chernoff's bound, Bernstein's and the worst case."""
        noise, info = self._noise, jnp.finfo(self._shift.dtype)

        def grow(product: Array, x: Array, step: Array) -> Array:
            """Times E exp(±jump·count). Rounding and underflow may only make it larger."""
            factor = noise.generating(x, Complex(step, jnp.zeros_like(step))).real
            return jnp.maximum(product * jnp.maximum(factor, 2 * info.eps), info.tiny)

        def visit(carry: Any, columns: Array, x: Array) -> Any:
            mean, variance, largest, up, down = carry
            x, coef = x.T, take(self._coef, columns).T
            jumps, coef = self._jumps(x, coef)[0], self._cut_coef(x, coef)
            spread = noise.variance(x) * coef**2
            more = jnp.expm1(jnp.abs(jumps))
            less = 1 / (-1 - 1 / more)
            return (
                mean + x * coef,
                variance + spread,
                jnp.maximum(largest, jnp.where(spread > 0, jnp.abs(jumps), 0)),
                grow(up, x, jnp.where(jumps > 0, more, less)),
                grow(down, x, jnp.where(jumps > 0, less, more)),
            )

        zeros = self._zeros().T
        start = zeros, zeros, zeros, zeros + 1, zeros + 1
        mean, variance, largest, up, down = self._block.scan_tiles(visit, start)
        self._cut_mean, self._cut_variance = mean.sum(axis=0) + self._shift, variance.sum(axis=0)
        radius = _radius(self._cut_variance, largest.max(axis=0), self._digits)
        up, down = (
            jnp.minimum(
                jnp.fmin(jnp.log(growth).sum(axis=0) + sign * self._shift, worst),
                radius + sign * self._cut_mean,
            )
            for sign, growth, worst in ((1, up, self._top), (-1, down, self._depth))
        )
        self._grid = _grid(up, down, self._digits)
        self._side = jnp.where(self._grid.certain, jnp.where(up < down, -1, 1), self._side)

    def _zeros(self) -> Array:
        return jnp.zeros((len(self._shift), TILE), self._shift.dtype)
