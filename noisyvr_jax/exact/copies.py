"""The sample average approximation: a fixed sample of perturbed copies of the rows.

A stored sample is a problem without noise. Any other is drawn again at each pass. Its value and
gradient are exact, but the Hessian has one term for all of a row's copies, in the form of
`evaluation.py`. See "Sampled objectives" in `docs/derivations.md`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax import Array, lax

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import fori_loop, reciprocal, resized, scale_rows, take
from noisyvr_jax._pytrees import box
from noisyvr_jax.exact.evaluation import ColumnCurvature, Evaluation, RowCurvature
from noisyvr_jax.exact.moments import noise_curvature, shifts_and_targets
from noisyvr_jax.exact.pairs import over_pairs
from noisyvr_jax.problems.casting import was_erased
from noisyvr_jax.problems.host_rows import HostRows
from noisyvr_jax.problems.params import Params, stack
from noisyvr_jax.problems.rows import (
    Blocks,
    DenseRows,
    DeviceRows,
    RowBlock,
    Rows,
    SparseRows,
    block_entries,
    squared,
)
from noisyvr_jax.problems.samples import pass_seeds, perturbed_block
from noisyvr_jax.problems.sampling import FixedSample

if TYPE_CHECKING:
    from noisyvr_jax.problems.problem import Problem

_STORED_WORK = 2**23  # Entries times outputs. Newton's method solves so many in about a second.
_NETWORK_ROWS = 512  # A user's noise gets no more at once.
_ROW_WORK = 8  # A row's loss costs about as much as this many entries.


class _Means(NamedTuple):
    """Means over the copies, weighted by the rows' shares. A pass of order 0 has only the first.

    Attributes:
        values: φ for each row.
        slopes: Its derivative by each of the row's scores.
        magnitudes: That derivative's absolute value.
        curvatures: The second derivative.
        gradient: Σ φ′·x̂ for each column and output.
        squares: Σ φ″·x̂², likewise.
    """

    values: Array
    slopes: Any = None
    magnitudes: Any = None
    curvatures: Any = None
    gradient: Any = None
    squares: Any = None


def evaluate(problem: Problem, params: Params, order: int, floors: Array | None) -> Evaluation:
    """See `objective.evaluate`."""
    on_host = _in_kernel if problem.rows_per_sample == 1 and problem.loss_fn.kernel() else _in_numpy
    means = (_in_jax if problem.xp is not np else on_host)(problem, params, order)
    value = problem.rows.psum(means.values.sum())
    if order == 0:
        return Evaluation(value)
    intercept = means.slopes.sum(axis=0) if problem.fits_intercept else None
    gradient = problem.rows.psum(stack(Params(means.gradient, intercept)))
    rows = _row_curvature(problem, params, means, floors)
    return Evaluation(value, gradient, *_match_diagonal(problem, means, rows))


def _sample(problem: Problem) -> FixedSample:
    assert problem.sample is not None
    return problem.sample


def _in_numpy(problem: Problem, params: Params, order: int) -> _Means:
    copies = int(_sample(problem).copies)
    phases = _sample(problem).phase(problem.xp.arange(copies))
    means = (_of_copy(problem, params, order, phase) for phase in phases)
    sums = functools.reduce(functools.partial(jax.tree.map, np.add), means)
    return jax.tree.map(lambda x: x / copies, sums)


def _in_jax(problem: Problem, params: Params, order: int) -> _Means:
    """Few rows are taken many copies at a time. Those beyond the last repeat the first ones."""
    size = 1 << (block_entries() // (2 * problem.rows.shape[0] * problem.width)).bit_length()
    count = jnp.maximum(_sample(problem).copies // size, 1)

    @jax.jit
    def of_group(k: Array) -> _Means:
        phases = _sample(problem).phase(k * size + jnp.arange(size))
        means = jax.vmap(functools.partial(_of_copy, problem, params, order))(phases)
        return jax.tree.map(lambda x: x.mean(axis=0), means)

    zeros = jax.tree.map(jnp.zeros_like, of_group.eval_shape(count))
    sums = fori_loop(jnp, count, lambda k, x: jax.tree.map(jnp.add, x, of_group(k)), zeros)
    return jax.tree.map(lambda x: x / count.astype(x.dtype), sums)


def _of_copy(problem: Problem, params: Params, order: int, phase: Array | None = None) -> _Means:
    seed = _sample(problem).seed_of(problem)
    shifts, targets = shifts_and_targets(problem, params)
    z, shares = _noisy_products(problem, params.coef, seed, phase) + shifts, problem.shares()
    if problem.rows_per_sample == 2:
        pairs = over_pairs(problem, z)
        values, slopes, h = pairs.value, pairs.slopes, shares * pairs.curvatures
    else:
        signs = problem.targets if problem.loss_fn.labels == "binary" else None
        z = problem.margins(z)
        parts = problem.loss_fn.value, problem.loss_fn.slope, problem.loss_fn.curvature
        values, slopes, h = (scale_rows(shares, part(z, targets)) for part in parts)
        slopes = scale_rows(signs, slopes)
    if order == 0:
        return _Means(values)
    sums = _noisy_column_sums(problem, slopes, h, seed, phase)
    return _Means(values, slopes, abs(slopes), h, *sums)


def _of_fresh_copy(problem: Problem, params: Params, order: int, seed: Array) -> _Means:
    return _of_copy(problem.with_fields(sample=FixedSample._make([seed, 1])), params, order)


def _in_kernel(problem: Problem, params: Params, order: int) -> _Means:
    rows = problem.rows
    assert isinstance(rows, HostRows)
    (n, d), shape = rows.shape, problem.output_shape
    terms, sums = np.empty((n, *shape, 4)), problem.xp.empty((d, 2, *shape))
    shifts, targets = shifts_and_targets(problem, params)
    kernel, is_huber = problem.loss_fn.kernel(), problem.loss_fn.of_residual
    assert kernel is not None
    arguments = {
        "outputs": math.prod(shape),
        "copies": int(_sample(problem).copies),
        "has_gradient": order > 0,
        "loss": kernel[0],
        "loss_setting": float(kernel[1]),
        "seeds": pass_seeds(problem.xp.arange(n), _sample(problem).seed),
        "coef": params.coef,
        "shifts": np.zeros((n, *shape)) + (shifts - targets if is_huber else shifts),
        "targets": np.zeros(n) if is_huber else targets.astype(float),
        "shares": problem.shares(),
    }
    arguments |= rows.noise_arguments(problem.noise) | {"rows": terms, "sums": sums}
    rows.native.over_copies(arguments)
    values, slopes, magnitudes, h = np.ascontiguousarray(np.moveaxis(terms, -1, 0))
    return _Means(values.reshape(n, -1).sum(axis=1), slopes, magnitudes, h, sums[:, 0], sums[:, 1])


def _row_curvature(
    problem: Problem, params: Params, means: _Means, floors: Array | None
) -> RowCurvature:
    xp, h, shares = problem.xp, means.curvatures, problem.shares()
    if problem.loss_fn.pairs:  # The pairs that are active in one copy stand for those of all.
        z = _noisy_products(problem, params.coef, _sample(problem).seed_of(problem))
        laplacian = over_pairs(problem, z + problem.shifts(None)).laplacian
        return RowCurvature(h, laplacian=laplacian, slopes=means.slopes)
    if problem.loss_fn.shift_invariant:
        # Softmax's Hessian at the mean probabilities, scaled to the mean trace.
        is_label = problem.targets[:, None] == xp.arange(h.shape[1])[None]
        chances = scale_rows(reciprocal(shares), means.slopes) + is_label
        diagonal = chances * xp.where(is_label, 0, 1 - chances)
        diagonal += is_label * chances * (chances * ~is_label).sum(axis=1, keepdims=True)
        weights = h.sum(axis=1) * reciprocal(diagonal.sum(axis=1))
        coupled = weights, (chances, chances.argmax(axis=1))
        return RowCurvature(scale_rows(weights, diagonal), coupled=coupled)
    if not problem.loss_fn.linear_parts:
        return RowCurvature(h)
    excess = means.values if floors is None else means.values - shares * floors
    excess = xp.maximum(excess, 64 * np.finfo(problem.dtype).eps * abs(means.values))
    return RowCurvature(h, secants=scale_rows(reciprocal(2 * excess), means.magnitudes**2))


def _match_diagonal(
    problem: Problem, means: _Means, rows: RowCurvature
) -> tuple[ColumnCurvature, RowCurvature]:
    """Scales each column to the curvature that the sample shows in it.

    φ″ depends on the noise: a row may be curved only in the copies that drop its huge entry.
    """
    xp, matrix, h = problem.xp, problem.rows, means.curvatures
    observed, leeway = matrix.psum(means.squares), 1
    if problem.custom_noise and problem.rows.is_dense and problem.num_samples > problem.width:
        # A user's noise may move the columns together, and a diagonal term would then hide the flat
        # directions. One copy of the rows has that shape, though only roughly their diagonal.
        entries, leeway = _noisy_rows(problem, _sample(problem).seed_of(problem)), 4
        matrix, rows = matrix.with_entries(entries), rows._replace(entries=(entries,))
    squares = problem.rows.psum(matrix.column_sums(h, squared))
    if problem.custom_noise:
        noise = xp.maximum(observed - leeway * squares, 0)
        tilts = xp.sqrt(xp.minimum(leeway * observed * reciprocal(squares), 1))
    else:
        ratios = observed * reciprocal(squares + noise_curvature(problem, h / 2))
        # Under dropout, an entry's mean changes by the same factor as its mean square.
        tilts = ratios if problem.noise.max_count == 1 else xp.sqrt(ratios)
        tilts = xp.minimum(tilts, ratios) if problem.keeps_zeros else tilts
        noise = xp.maximum(observed - tilts**2 * squares, 0)
    tilts = xp.where(squares > 0, tilts, 1)  # Damping may yet give the column some curvature.
    if rows.weights is not h:
        squares = problem.rows.psum(matrix.column_sums(h := rows.weights, squared))
    total, first = problem.rows.psum((h.sum(axis=0), matrix.column_sums(h)))
    sums = ColumnCurvature(total, tilts * first, tilts**2 * squares, noise)
    return sums, rows._replace(tilts=tilts)


def estimate_objective(problem: Problem, params: Params, seed: Array, copies: Array) -> Array:
    """An unbiased estimate of F, from so many independent perturbed copies of every row."""

    def add_copy(k: Array, mean: Array) -> Array:
        means = _of_fresh_copy(problem, params, 0, hashing.stream(seed, k))
        value = problem.rows.psum(means.values.sum())
        return mean + (value - mean) / (k + 1).astype(problem.dtype)

    loss = fori_loop(problem.xp, copies, add_copy, problem.xp.zeros((), problem.dtype))
    return (
        loss + problem.regulariser.value(params.coef) + problem.regulariser.indicator(params.coef)
    )


def estimate_gradient(problem: Problem, params: Params, seed: Array) -> Params:
    """That of F without the penalty, from one perturbed copy of every row."""
    means = _of_fresh_copy(problem, params, 1, seed)
    intercept = means.slopes.sum(axis=0) if problem.intercept else None
    return Params(means.gradient + problem.regulariser.ridge_gradient(params.coef), intercept)


def non_finite_row(problem: Problem, copies: Array) -> Array:
    """A row that is not finite in one of so many perturbed copies, or −1."""
    zeros, seed = problem.zero_params().coef, jnp.zeros(2, jnp.uint32)

    def look(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        z = _noisy_products(problem, zeros, hashing.stream(seed, carry[0]))
        sound = jnp.isfinite(z).reshape(len(z), -1).all(axis=1)
        rows = jnp.where(sound, -1, jnp.arange(len(z), dtype=jnp.int32))
        return carry[0] + 1, problem.rows.pmax(rows.max())

    start = jnp.int32(0), jnp.int32(-1)
    return lax.while_loop(lambda carry: (carry[0] < copies) & (carry[1] < 0), look, start)[1]


def most_stored(problem: Problem, on_host: bool) -> int:
    """How many copies of each row can be stored: a power of two, or 0. JAX stores dense rows."""
    rows, length = problem.rows, float(problem.width)
    if on_host and problem.keeps_zeros:
        length = rows.mean_length
        if rows.is_dense and rows.num_entries <= _STORED_WORK:
            length = np.count_nonzero(np.asarray(rows.values)) / problem.num_samples
    work = problem.num_samples * (length + _ROW_WORK) * math.prod(problem.output_shape)
    return 1 << int(_STORED_WORK / work).bit_length() >> 1


def stored(problem: Problem, copies: int) -> Problem:
    """The `sample` as a problem without noise. `copies` is static. Each device gets all of it."""
    xp, n = problem.xp, problem.rows.shape[0]
    ids: Any = np.tile(np.arange(n, dtype=np.int32), copies)  # NumPy's in a trace too.
    phases = _sample(problem).phase(xp.arange(copies, dtype=np.int32))
    if xp is np:
        rows = _stored_on_host(problem, ids, phases.repeat(n))
    else:
        seed = _sample(problem).seed_of(problem)
        drawn = lax.map(functools.partial(_noisy_rows, problem, seed), phases)
        rows = DenseRows(problem.rows.all_gather(drawn.reshape(-1, problem.width)))
    fields = problem.rows.all_gather(problem.row_arrays(lambda x: take(x, ids)))
    # Rows that only pad have no weight.
    weights = problem.rows.all_gather(take(problem.shares(), ids))
    fields["weights"] = weights / weights.mean()
    fields |= dict.fromkeys(("positives_first", "column_sizes", "noise_constants"))
    return problem.with_fields(
        rows=rows,
        num_samples=len(weights),
        noise_box=box(None),
        sample=None,
        # The noise may drown what the cast has erased, which the sample could no longer tell.
        lost_variance=problem.rows.pmax(xp.where(was_erased(problem), problem.lost_variance, 0)),
        **fields,
    )


def _stored_on_host(problem: Problem, ids: Array, phases: Array) -> Rows:
    """Rows that are mostly zeros become sparse, whatever their format was."""
    rows = problem.rows
    assert isinstance(rows, HostRows)
    matrix: Any = rows.as_matrix()  # NumPy's, or SciPy's.
    is_sparse = problem.keeps_zeros and (
        not rows.is_dense or 2 * np.count_nonzero(matrix) < matrix.size
    )
    if is_sparse:
        matrix = scipy.sparse.csr_array(matrix)
    elif not rows.is_dense:
        matrix = matrix.toarray()
    matrix, seeds = matrix[ids], pass_seeds(ids, _sample(problem).seed)
    values: Any = rows.like(matrix).perturbed(problem.noise, seeds, phases).values
    if not is_sparse:
        return DenseRows(values)
    matrix.data = values
    matrix.eliminate_zeros()
    columns, values = (resized(x, max(matrix.nnz, 1)) for x in (matrix.indices, matrix.data))
    longest = max(int(np.diff(matrix.indptr).max()), 1)
    return SparseRows(matrix.indptr, columns, values, problem.width, longest)


def _noisy_rows(problem: Problem, seed: Array, phase: Array | None = None) -> Array:
    """X̂, one perturbed copy of the rows, as a dense array. A `phase` picks one of a sample."""
    rows = problem.rows
    assert isinstance(rows, DeviceRows)
    blocks = rows.dense_blocks(_block_size(problem))
    return rows.map_blocks(lambda block: perturbed_block(problem, block, seed, phase), blocks)


def _noisy_products(
    problem: Problem, vectors: Array, seed: Array, phase: Array | None = None
) -> Array:
    """X̂·vectors, likewise."""
    if not isinstance(rows := problem.rows, DeviceRows):
        blocks = _host_blocks(problem, seed, phase)
        return rows.xp.concatenate([x.times(vectors) for _, x in blocks])

    def product(block: RowBlock) -> Array:
        return block.times(perturbed_block(problem, block, seed, phase), vectors)

    return rows.map_blocks(product, _blocks(problem, rows, vectors))


def _noisy_column_sums(
    problem: Problem, a: Array, h: Array, seed: Array, phase: Array | None = None
) -> tuple[Array, Array]:
    """X̂ᵀ·a and (X̂∘X̂)ᵀ·h, likewise."""
    if not isinstance(rows := problem.rows, DeviceRows):
        blocks = _host_blocks(problem, seed, phase)
        terms = ((x.column_sums(a[span]), x.column_sums(h[span], squared)) for span, x in blocks)
        return functools.reduce(optax.tree.add, terms)

    def sums(block: RowBlock) -> tuple[Array, Array]:
        x = perturbed_block(problem, block, seed, phase)
        if block.owners is None:  # The noise may have filled in the rows that only fill the block.
            x = jnp.where(block.real[:, None], x, 0)
        return block.column_sums(x, a, problem.width), block.column_sums(x * x, h, problem.width)

    return rows.sum_blocks(sums, _blocks(problem, rows, a))


def _blocks(problem: Problem, rows: DeviceRows, vectors: Array) -> Blocks:
    if problem.sparse_steps:
        return rows.product_blocks(vectors)
    return rows.dense_blocks(_block_size(problem))


def _block_size(problem: Problem) -> int:
    """A user's noise may be a network, whose activations take far more memory than the rows."""
    if problem.custom_noise:
        return min(block_entries(), _NETWORK_ROWS * problem.width)
    return block_entries()


def _host_blocks(
    problem: Problem, seed: Array, phase: Array | None
) -> Iterator[tuple[slice, HostRows]]:
    assert isinstance(problem.rows, HostRows)
    seeds = pass_seeds(problem.xp.arange(problem.rows.shape[0]), seed)
    return problem.rows.perturbed_blocks(problem.noise, seeds, phase or 0)
