"""The mean loss in JAX, for any device. Autodiff gives every derivative of it.

The expected logistic loss is a Fourier integral:

    E softplus(−ẑ) = log 2 − E ẑ/2 + ∫₀^∞ (1 − Re ψ(ω))/(ω·sinh πω) dω,    ψ(ω) = E exp(iωẑ).

ψ is a product over the row's entries. Each row has its own grid, so an outlier costs the others no
digits. See "The exact objective" in `docs/derivations.md`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import Setting
from noisyvr_jax._tracing import has_tangent
from noisyvr_jax.exact.evaluation import (
    ColumnCurvature,
    Evaluation,
    RowCurvature,
    has_entry_quadrature,
    is_tilted,
    least_curvature,
)
from noisyvr_jax.exact.moments import by_moments
from noisyvr_jax.problems.losses.regression import TweedieFamily, is_zero
from noisyvr_jax.problems.means import score_variances
from noisyvr_jax.problems.noises import EntryNoise
from noisyvr_jax.problems.params import Params, stack
from noisyvr_jax.problems.rows import DeviceRows, RowBlock, block_entries, scan_blocks

if TYPE_CHECKING:
    from noisyvr_jax.problems.problem import Problem

T = TypeVar("T")

# A curvature that may be all error is dropped where it is over this many times `l2`. At less, raw
# counts with a tiny `l2` take twice the steps.
_NEGLIGIBLE_L2 = 100

_MAX_RANGE = 2.0**17  # The nodes grow in number with the range of ẑ. Past this, φ is only bounded.
_DECAY = 3.4  # The integrand falls about as exp(−this·ω).
_GROUP = 8  # Nodes that are worked on at once.


def evaluate(
    problem: Problem, params: Params, order: int, digits: Setting, rough: bool, floors: Array | None
) -> Evaluation:
    """See `objective.evaluate`."""
    digits = jnp.asarray(digits, problem.dtype)
    if is_tilted(problem) or (has_entry_quadrature(problem) and not rough):
        return _by_entries(problem, params, order, digits)
    normal = functools.partial(_normal_logistic, problem.shares(), order, digits)
    return by_moments(problem, params, order, digits, normal, floors)


def _normal_logistic(
    shares: Array, order: int, digits: Array, z: Array, variance: Array
) -> list[Array]:
    """By the heat equation, a derivative by the variance is half of two by the mean."""
    loss = functools.partial(_under_normal_noise, weights=shares, digits=digits)
    if order == 0:
        return [loss(z, variance)]
    terms = functools.partial(jax.value_and_grad(loss, (0, 1)), z)
    (value, first), (_, second) = jax.jvp(terms, (variance,), (jnp.ones_like(variance),))
    return [value, first[0], 2 * first[1], 2 * second[0], 4 * second[1]]


def _by_entries(problem: Problem, params: Params, order: int, digits: Array) -> Evaluation:
    """A pass under dropout or Poisson noise, with one output."""
    rows, zero = problem.rows, jnp.zeros((), problem.dtype)
    offsets = jnp.broadcast_to(problem.shifts(params.intercept), rows.shape[:1]) + zero

    def inputs(block: RowBlock) -> tuple[Array, Array]:
        return params.coef[block.columns], offsets[block.ids]

    def add_value(total: Array, block: RowBlock) -> Array:
        return total + _block_loss(problem, block, digits, *inputs(block))

    def add_terms(carry: tuple[Array, ...], block: RowBlock) -> tuple[Array, ...]:
        (totals, sums, weights, entries), (coef, shift) = carry, inputs(block)
        terms = jax.value_and_grad(functools.partial(_block_loss, problem, block, digits), (0, 1))
        # The slopes change with a row's shift by E[φ″·x̂] for each entry, and by E φ″.
        primal, changes = jax.jvp(lambda x: terms(coef, x), (shift,), (jnp.ones_like(shift),))
        value, (gradient, slopes) = primal
        h, u, spread = _curvature(problem, block, digits, *changes[1])
        own = block.of_rows(h)
        parts = jnp.stack([gradient, own * u, own * u * u, own * spread], axis=-1)
        return (
            totals + jnp.stack([value, slopes.sum(), h.sum()]),
            sums + block.add_by_column(jnp.zeros_like(sums), parts),
            block.add_by_row(weights, h),
            entries.at[block.places].set(u, mode="drop"),
        )

    if order == 0:
        return Evaluation(problem.rows.psum(_scan(problem, params, add_value, zero)))
    of_entries = rows.shape if rows.is_dense else (rows.num_entries,)
    shapes = (3,), (problem.width, 4), rows.shape[:1], of_entries
    zeros = tuple(jnp.zeros(shape, problem.dtype) for shape in shapes)
    totals, sums, weights, entries = _scan(problem, params, add_terms, zeros)
    (value, slope, total), sums = rows.psum((totals, sums))
    gradient = stack(Params(sums[:, 0], slope if problem.intercept else None))
    columns = ColumnCurvature(total, *sums[:, 1:].T)
    return Evaluation(value, gradient, columns, RowCurvature(weights, (entries,)))


def _scan(problem: Problem, params: Params, visit: Callable[[T, RowBlock], T], carry: T) -> T:
    rows = problem.rows
    assert isinstance(rows, DeviceRows)
    if is_tilted(problem):
        return scan_blocks(visit, carry, rows.blocks(max(block_entries(), problem.width)))
    # A block takes as many nodes as its widest row needs, so small blocks hold rows of like range.
    size, order = max(block_entries() // 8, problem.width // 16), None
    if rows.num_entries > size:
        fixed, coef = lax.stop_gradient((problem, params.coef))
        order = jnp.argsort(score_variances(fixed, coef**2)).astype(jnp.int32)
    return scan_blocks(visit, carry, rows.blocks(size, order))


def _block_loss(
    problem: Problem, block: RowBlock, digits: Array, coef: Array, shift: Array
) -> Array:
    """The block's share of the mean loss, from each entry's coefficient and each row's shift."""
    noise = problem.noise.at(block.columns)
    targets, weights = problem.targets[block.ids], _shares(problem, block)
    if has_entry_quadrature(problem):
        return _under_counts(block, noise, coef, shift, targets, weights, digits)

    def score(t: Setting) -> Array:
        """z such that E exp(t·ẑ) = exp(t·z). In a row without weight it must not overflow."""
        terms = block.x * coef if is_zero(t) else noise.tilted_score(block.x, coef, t)
        z = jnp.where(block.real, block.row_sums(terms) + shift, 0)
        return loss.clip_zero_weight_scores(z, weights)

    loss = problem.loss_fn
    assert isinstance(loss, TweedieFamily)
    up, down = map(score, loss.exponents(coef))
    return (weights * loss.tilted_value(up, down, targets)).sum()


def _shares(problem: Problem, block: RowBlock) -> Array:
    return problem.shares()[block.ids] * block.real


def _curvature(
    problem: Problem, block: RowBlock, digits: Array, mixed: Array, h: Array
) -> tuple[Array, Array, Array]:
    """h, u and E[φ″·x̂²]/E φ″ − u², from the weighted E[φ″·x̂] and E φ″."""
    x, noise = block.x, problem.noise.at(block.columns)
    floor = least = jnp.zeros_like(h)
    if has_entry_quadrature(problem):  # A huge entry would magnify the quadrature's error.
        least = least_curvature(digits) * _shares(problem, block)
        doubt = least * block.row_maxima(abs(x)) ** 2
        is_doubtful = doubt > _NEGLIGIBLE_L2 * problem.regulariser.convexity
        least = jnp.where(is_doubtful, least, least / 16)
        floor = jnp.where(is_doubtful | (h == 0), 0, least)
    is_curved = h > least
    u = mixed / block.of_rows(jnp.where(is_curved, h, 1))
    u = jnp.where(mixed * jnp.sign(x) > block.of_rows(least) * abs(x), u, 0)
    u = jnp.where(block.of_rows(is_curved) | (mixed == 0), u, x)
    jump, is_noisy = noise.jump(x), noise.variance(x) > 0
    u = jnp.where(abs(u) > noise.max_count * abs(jump), noise.max_count * jump, u)
    u = jnp.where(is_noisy, u, x)
    spread = jnp.where(is_noisy, jnp.maximum(u * (jump - u / noise.max_count), 0), 0)
    return jnp.where(is_curved, h, floor), u, spread


class Grid(NamedTuple):
    """Each row's trapezoid rule, which errs by about exp(−digits).

    Attributes:
        groups: How many groups of nodes it has. A row whose loss is linear has none.
        period: Node k lies at ω = 2πk/period.
        stretch: An s ≥ 1 such that s·φ(z/s) stands in for φ(z). It is larger by at most s·φ(0).
    """

    groups: Array
    period: Array
    stretch: Array

    @classmethod
    def covering(cls, up: Array, down: Array, digits: Array) -> Grid:
        """For a ẑ such that E softplus(ẑ − up − t) ≲ exp(−t), and likewise −ẑ and `down`."""
        reach = jnp.maximum(jnp.maximum(up, down), 0)
        needed = (jnp.minimum(up, down) >= -digits) & jnp.isfinite(reach)
        reach, per_group = jnp.where(needed, reach, 0), 2 * math.pi * _GROUP * _DECAY / digits
        stretch = jnp.maximum(reach / _MAX_RANGE, 1)
        groups = jnp.ceil((digits + reach / stretch) / per_group)
        return cls(groups.astype(jnp.int32) * needed, groups * per_group * stretch, stretch)


def _under_normal_noise(margin: Array, variance: Array, weights: Array, digits: Array) -> Array:
    """Σ weights·E softplus(−ẑ), for normal ẑ of these means and variances."""
    mean, spread = lax.stop_gradient((margin, variance))
    spread = jnp.minimum(spread / 2, _radius(spread, 0, digits))
    grid, side = Grid.covering(spread + mean, spread - mean, digits), jnp.where(mean < 0, -1, 1)

    def log_psi(omega: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        return -(omega**2) * variance[:, None] / 2, omega * mean[:, None]

    moments = tuple(jnp.where(grid.groups > 0, x, 0) for x in (margin, variance))
    linear = (weights * (side - 1) / 2 * margin).sum()
    return linear + _integral(grid, side, moments[0], moments[1], weights, log_psi, moments)


def _under_counts(
    block: RowBlock,
    noise: EntryNoise,
    coef: Array,
    shift: Array,
    labels: Array,
    weights: Array,
    digits: Array,
) -> Array:
    """Σ weights·E softplus(−label·ẑ), under a noise that multiplies each jump by a random count.

    `noise` and `coef` are those of each entry, and `shift` is the rest of each row's score.

    For either side σ = ±1, φ(label·z) = φ(σz) + (σ − label)·z/2. A jump that carries σz far past 0,
    whatever the other entries do, is cut short: φ(σz) is 0 either way, and the grid stays small.
    """
    fixed = lax.stop_gradient((block, noise, coef, shift))
    side, limit, top, depth = _extremes(*fixed, digits)
    towards = block.of_rows(side) * noise.jump(block.x)
    is_cut = towards * coef > block.of_rows(limit)
    cut = jnp.where(is_cut, block.of_rows(limit) / jnp.where(is_cut, towards, 1), coef)

    up, down = _likely_range(*fixed[:2], lax.stop_gradient(cut), fixed[3], digits)
    up, down = jnp.minimum(up, top), jnp.minimum(down, depth)
    grid = Grid.covering(up, down, digits)
    grid = grid._replace(groups=grid.groups * block.real)
    is_curved = grid.groups > 0
    side = jnp.where(is_curved, side, jnp.where(up < down, -1, 1))
    linear = (weights * (side - labels) / 2 * (block.row_sums(block.x * coef) + shift)).sum()

    cut, shift = jnp.where(block.of_rows(is_curved), cut, 0), jnp.where(is_curved, shift, 0)
    moments = _moments(block, noise, cut, shift)
    return linear + _integral(grid, side, *moments, weights, _log_psi, (block, noise, cut, shift))


def _log_psi(
    omega: Array, block: RowBlock, noise: EntryNoise, coef: Array, shift: Array
) -> tuple[Array, Array]:
    noise = jax.tree.map(lambda level: jnp.asarray(level)[..., None], noise)
    parts = noise.log_characteristic(block.x[..., None], block.of_rows(omega) * coef[..., None])
    return block.row_sums(parts[0]), block.row_sums(parts[1]) + omega * shift[:, None]


def _moments(block: RowBlock, noise: EntryNoise, coef: Array, shift: Array) -> tuple[Array, Array]:
    mean = block.row_sums(block.x * coef) + shift
    return mean, block.row_sums(noise.variance(block.x) * coef**2)


def _extremes(
    block: RowBlock, noise: EntryNoise, coef: Array, shift: Array, digits: Array
) -> tuple[Array, ...]:
    """The side on which σẑ can fall less far, the longest jump that matters, and ẑ's range."""
    x, jump = block.x, noise.jump(block.x)
    if math.isinf(noise.max_count):
        most = (x + jnp.sign(jump) * _radius(noise.variance(x), abs(jump), digits)) * coef
    else:
        most = noise.max_count * jump * coef
    top = block.row_sums(jnp.maximum(most, 0)) + shift
    depth = block.row_sums(jnp.maximum(-most, 0)) - shift
    limit = jnp.maximum(jnp.minimum(top, depth), 0) + digits
    return jnp.where(depth > top, -1, 1).astype(x.dtype), limit, top, depth


def _likely_range(
    block: RowBlock, noise: EntryNoise, coef: Array, shift: Array, digits: Array
) -> tuple[Array, ...]:
    """How far ẑ gets above 0 and below, by the better of Chernoff's bound and Bernstein's."""
    x, (mean, variance) = block.x, _moments(block, noise, coef, shift)
    largest = block.row_maxima(abs(noise.jump(x) * coef) * (noise.variance(x) > 0))
    radius = _radius(variance, largest, digits)
    return tuple(
        jnp.fmin(t * (block.row_sums(noise.tilted_score(x, coef, t)) + shift), radius + t * mean)
        for t in (1, -1)
    )


def _radius(variance: Array, largest: Setting, digits: Array) -> Array:
    """Bernstein's bound on how far a sum strays from its mean, if no term strays by `largest`."""
    linear = largest * digits / 3
    return linear + jnp.sqrt(linear**2 + 2 * digits * variance)


def _integral(
    grid: Grid,
    side: Array,
    mean: Array,
    variance: Array,
    weights: Array,
    log_psi: Callable[..., tuple[Array, Array]],
    inputs: tuple,
) -> Array:
    """Σ weights·E softplus(−side·ẑ) over the rows that have nodes.

    `log_psi(ω, *inputs)` gives the real and the imaginary part, for ω of shape (rows, nodes).
    """

    def of_group(group: Array, grid: Grid, weights: Array, inputs: tuple) -> Array:
        k = (1 + group * _GROUP + jnp.arange(_GROUP)).astype(weights.dtype)[None]
        omega, stretch = 2 * math.pi * k / grid.period[:, None], grid.stretch[:, None]
        size, phase = log_psi(omega, *inputs)
        # 1 − Re ψ, in a form that keeps its digits where ψ is near 1.
        # Where ψ is near 0, the derivative of `expm1` would lose them.
        shrinkage = jnp.where(size > -1, jnp.expm1(size), jnp.exp(size) - 1)
        deficit = 2 * jnp.exp(size) * jnp.sin(phase / 2) ** 2 - shrinkage
        terms = deficit * stretch / (k * jnp.sinh(math.pi * omega * stretch))
        return jnp.where(group < grid.groups, weights * terms.sum(axis=1), 0).sum()

    # The last term is the half node at ω = 0.
    terms = grid.stretch * math.log(2) - side * mean / 2 + (mean**2 + variance) / (2 * grid.period)
    nodes = _series(of_group, grid.groups.max(), (grid, weights, inputs))
    return nodes + jnp.where(grid.groups > 0, weights * terms, 0).sum()


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _series(term: Callable[..., Array], count: Array, inputs: tuple) -> Array:
    """Σ term(k, *inputs) for k under `count`.

    Reverse mode cannot go through a loop of unknown length, so the loop sums the gradients too.
    """
    return _sum_over(lambda k: term(k, *inputs), count)


def _series_jvp(term: Callable[..., Array], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (count, inputs), changes = primals, _changes(tangents[1])
    places = list(changes)

    def with_slopes(k: Array, *inputs: object) -> tuple[Array, dict[int, Array]]:
        moving, rebuild = _picked(inputs, places)
        return jax.value_and_grad(lambda x: term(k, *rebuild(x)))(moving)

    value, slopes = _forward_series(with_slopes, count, inputs)
    change = sum(jnp.sum(slopes[place] * changes[place]) for place in changes)
    return value, jnp.asarray(change, value.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _forward_series(term: Callable[..., T], count: Array, inputs: tuple) -> T:
    """The same sum. JAX 0.7 cannot differentiate a bare loop once `checkpoint` has split it."""
    return _sum_over(lambda k: term(k, *inputs), count)


def _forward_series_jvp(term: Callable[..., T], primals: tuple, tangents: tuple) -> tuple[T, ...]:
    moving, rebuild = _picked(primals[1], changes := _changes(tangents[1]))
    return jax.jvp(lambda x: _forward_series.fun(term, primals[0], rebuild(x)), [moving], [changes])


_series.defjvp(_series_jvp, symbolic_zeros=True)
_forward_series.defjvp(_forward_series_jvp, symbolic_zeros=True)


def _changes(tangents: object) -> dict[int, Array]:
    """The leaves that are not zero, by their places."""
    return {place: x for place, x in enumerate(jax.tree.leaves(tangents)) if has_tangent(x)}


def _picked(tree: T, places: Iterable[int]) -> tuple[dict[int, Array], Callable[..., T]]:
    """The leaves at some places, and a function that puts others there."""
    leaves, structure = jax.tree.flatten(tree)

    def rebuild(picked: dict[int, Array]) -> T:
        return jax.tree.unflatten(structure, [picked.get(*pair) for pair in enumerate(leaves)])

    return {place: leaves[place] for place in places}, rebuild


def _sum_over(term: Callable[[Array], T], count: Array) -> T:
    term, first = jax.jit(term), jnp.zeros_like(count)  # It is traced only once.
    zeros = jax.tree.map(jnp.zeros_like, term.eval_shape(first))
    return lax.fori_loop(first, count, lambda k, x: jax.tree.map(jnp.add, x, term(k)), zeros)
