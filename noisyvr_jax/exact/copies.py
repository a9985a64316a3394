"""A fixed sample of perturbed copies of the rows: stored, or drawn again at each pass.

A stored sample is a task without noise. For any other, the value and the gradient are the sample's
own, but the Hessian has one term for all of a row's copies, in the form of `evaluation.py`. See
"Sampled objectives" in `docs/derivations.md`.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from noisyvr_jax._arrays import compensated_add, fori_loop, reciprocal, scale_rows, take
from noisyvr_jax.exact.blocks import block_entries
from noisyvr_jax.exact.evaluation import ColumnCurvature, Evaluation, RowCurvature
from noisyvr_jax.exact.kinds import has_linear_parts
from noisyvr_jax.exact.moments import noise_curvature, shifts_and_targets
from noisyvr_jax.exact.pairs import over_pairs
from noisyvr_jax.problems.boxes import box
from noisyvr_jax.problems.casting import was_erased
from noisyvr_jax.problems.estimates import noisy_column_sums, noisy_products, noisy_rows
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.rows import TILE, DenseRows, Rows, SparseRows
from noisyvr_jax.problems.samples import pass_seeds
from noisyvr_jax.problems.stacked import stack
from noisyvr_jax.problems.task import Task

_STORED_WORK = 2**23  # Entries times outputs. Newton's method solves so many in about a second.
_ROW_WORK = 8  # A row's loss costs about as much as this many entries.


class _Means(NamedTuple):
    """Means over the copies, weighted by the rows' shares. A pass of order 0 has only the first.

    Attributes:
        values: φ for each row.
        slopes: Its derivative by each of the row's scores.
        pulls: The same without its sign.
        curvatures: The second derivative.
        gradient: Σ φ′·x̂ for each column and output.
        squares: Σ φ″·x̂², likewise.
    """

    values: Any
    slopes: Any = None
    pulls: Any = None
    curvatures: Any = None
    gradient: Any = None
    squares: Any = None


def evaluate(task: Task, matrix: Any, params: Params, order: int, floors: Any) -> Evaluation:
    """See `objective.evaluate`. The `matrix` has the clean rows."""
    on_host = _in_kernel if task.sides == 1 else _in_numpy
    means = (_in_jax if task.origin is None else on_host)(task, params, order)
    value = task.total(means.values.sum())
    if order == 0:
        return Evaluation(value)
    intercept = means.slopes.sum(axis=0) if task.fits_intercept else None
    gradient = task.total(stack(Params(means.gradient, intercept)))
    rows = _row_curvature(task, params, means, floors)
    return Evaluation(value, gradient, *_scaled(task, matrix, means, rows))


def _in_numpy(task: Task, params: Params, order: int) -> _Means:
    copies = int(task.sample.copies)
    found = (_of_copy(task, params, order, task.sample.phase(k)) for k in range(copies))
    sums = functools.reduce(functools.partial(jax.tree.map, np.add), found)
    return jax.tree.map(lambda x: x / copies, sums)


def _in_jax(task: Task, params: Params, order: int) -> _Means:
    """Few rows are taken many copies at a time. Those beyond the last repeat the first ones."""
    size = 1 << (block_entries() // (2 * task.rows.shape[0] * task.width)).bit_length()
    count = jnp.maximum(task.sample.copies // size, 1)

    @jax.jit
    def of_group(k: Array) -> _Means:
        phases = task.sample.phase(k * size + jnp.arange(size))
        found = jax.vmap(functools.partial(_of_copy, task, params, order))(phases)
        return jax.tree.map(lambda x: x.mean(axis=0), found)

    zeros = jax.tree.map(jnp.zeros_like, of_group.eval_shape(count))
    # A plain sum in float32 would lose the digits in which two points differ.
    sums, _ = fori_loop(jnp, count, lambda k, x: compensated_add(*x, of_group(k)), (zeros, zeros))
    return jax.tree.map(lambda x: x / count.astype(x.dtype), sums)


def _of_copy(task: Task, params: Params, order: int, phase: Array) -> _Means:
    seed, (shifts, targets) = task.sample.seed_of(task), shifts_and_targets(task, params)
    z, shares = noisy_products(task, params.coef, seed, phase) + shifts, task.shares()
    if task.sides == 2:
        pairs = over_pairs(task, z)
        values, slopes, h = pairs.value, pairs.slopes, shares * pairs.curvatures
    else:
        signs = task.targets if task.loss.labels == "binary" else None
        z = task.clip_zero_weight_scores(scale_rows(signs, z))
        parts = ("value", "slope", "curvature_at")
        values, slopes, h = (scale_rows(shares, task.over_rows(x, z, targets)) for x in parts)
        slopes = scale_rows(signs, slopes)
    if order == 0:
        return _Means(values)
    sums = noisy_column_sums(task, slopes, h, seed, phase)
    return _Means(values, slopes, abs(slopes), h, *sums)


def _in_kernel(task: Task, params: Params, order: int) -> _Means:
    rows: Any = task.rows
    (n, d), shape = rows.shape, task.output_shape
    terms, sums = np.empty((n, *shape, 4)), np.empty((d, 2, *shape))
    shifts, targets = shifts_and_targets(task, params)
    is_huber = task.loss.of_residual
    arguments = {
        "outputs": math.prod(shape),
        "copies": int(task.sample.copies),
        "has_gradient": order > 0,
        "loss": task.loss.name,
        "loss_setting": float(task.loss_family.delta) if is_huber else 0.0,
        "seeds": pass_seeds(task.xp.arange(n), task.sample.seed),
        "coef": params.coef,
        "shifts": np.zeros((n, *shape)) + (shifts - targets if is_huber else shifts),
        "targets": np.zeros(n) if is_huber else targets.astype(float),
        "shares": task.shares(),
    }
    arguments |= rows.noise_arguments(task.noise) | {"rows": terms, "sums": sums}
    rows.matrix.native.over_copies(arguments)
    values, slopes, pulls, h = np.ascontiguousarray(np.moveaxis(terms, -1, 0))
    return _Means(values.reshape(n, -1).sum(axis=1), slopes, pulls, h, sums[:, 0], sums[:, 1])


def _row_curvature(task: Task, params: Params, means: _Means, floors: Any) -> RowCurvature:
    xp, h, shares = task.xp, means.curvatures, task.shares()
    if task.sides == 2:  # The pairs that are active in one copy stand for those of all.
        z = noisy_products(task, params.coef, task.sample.seed_of(task)) + task.shifts(None)
        return RowCurvature(h, laplacian=over_pairs(task, z).laplacian, slopes=means.slopes)
    if task.loss.shift_invariant:  # Softmax's Hessian at the mean chances, with the mean trace.
        is_label = task.targets[:, None] == xp.arange(h.shape[1])[None]
        chances = scale_rows(reciprocal(shares), means.slopes) + is_label
        diagonal = chances * xp.where(is_label, 0, 1 - chances)
        diagonal += is_label * chances * (chances * ~is_label).sum(axis=1, keepdims=True)
        weights = h.sum(axis=1) * reciprocal(diagonal.sum(axis=1))
        coupled = weights, chances, chances.argmax(axis=1)
        return RowCurvature(scale_rows(weights, diagonal), coupled=coupled)
    if not has_linear_parts(task):
        return RowCurvature(h)
    excess = means.values if floors is None else means.values - shares * floors
    excess = xp.maximum(excess, 64 * np.finfo(task.dtype).eps * abs(means.values))
    return RowCurvature(h, secants=scale_rows(reciprocal(2 * excess), means.pulls**2))


def _scaled(
    task: Task, matrix: Any, means: _Means, rows: RowCurvature
) -> tuple[ColumnCurvature, RowCurvature]:
    """Scales each column to the curvature that the sample shows in it.

    φ″ depends on the noise: a row may be curved only in the copies that drop its huge entry.
    """
    xp, h, seen, leeway = task.xp, means.curvatures, task.total(means.squares), 1
    if task.custom_noise and task.rows.is_dense and task.num_samples > task.width:
        # A user's noise may move the columns together, and a diagonal term would then hide the flat
        # directions. One copy of the rows has that shape, though only roughly their diagonal.
        entries, leeway = noisy_rows(task, task.sample.seed_of(task)), 4
        matrix, rows = matrix.with_entries(entries), rows._replace(entries=(entries,))
    squares = task.total(matrix.column_sums(h, 2))
    if task.custom_noise:
        noise = xp.maximum(seen - leeway * squares, 0)
        tilts = xp.sqrt(xp.minimum(leeway * seen * reciprocal(squares), 1))
    else:
        ratios = seen * reciprocal(squares + noise_curvature(task, matrix, h))
        # Under dropout, an entry's mean changes by the same factor as its mean square.
        tilts = ratios if task.noise.max_count == 1 else xp.sqrt(ratios)
        tilts = xp.minimum(tilts, ratios) if task.keeps_zeros else tilts
        noise = xp.maximum(seen - tilts**2 * squares, 0)
    tilts = xp.where(squares > 0, tilts, 1)  # Damping may yet give the column some curvature.
    if rows.weights is not h:
        squares = task.total(matrix.column_sums(h := rows.weights, 2))
    total, first = task.total((h.sum(axis=0), matrix.column_sums(h)))
    sums = ColumnCurvature(total, tilts * first, tilts**2 * squares, noise)
    return sums, rows._replace(tilts=tilts)


def most_stored(task: Task, on_host: bool) -> int:
    """How many copies of each row can be stored: a power of two, or 0. JAX stores dense rows."""
    rows, length = task.rows, float(task.width)
    if on_host and task.keeps_zeros:
        length = rows.mean_length
        if rows.is_dense and rows.num_entries <= _STORED_WORK:
            length = np.count_nonzero(np.asarray(rows.values)) / task.num_samples
    work = task.num_samples * (length + _ROW_WORK) * math.prod(task.output_shape)
    return 1 << int(_STORED_WORK / work).bit_length() >> 1


def stored(task: Task, copies: int) -> Task:
    """The task of the `sample`, whose `copies` are given as a number. Each device gets it all."""
    xp, n = task.xp, task.rows.shape[0]
    ids: Any = np.tile(np.arange(n, dtype=np.int32), copies)
    phases = task.sample.phase(np.arange(copies, dtype=np.int32))
    if xp is np:
        rows = _stored_on_host(task, ids, phases.repeat(n))
    else:
        drawn = jax.lax.map(functools.partial(noisy_rows, task, task.sample.seed_of(task)), phases)
        rows = DenseRows(task.gathered(drawn.reshape(-1, task.width)))
    fields = task.gathered(task.row_arrays(lambda x: take(x, ids)))
    # Rows that only pad have no weight.
    weights = task.gathered(take(task.shares(), ids))
    fields["weights"] = weights / weights.mean()
    fields |= dict.fromkeys(("by_class", "column_sizes", "axis", "shard_size", "held", "origin"))
    return dataclasses.replace(
        task,
        rows=rows,
        num_samples=len(weights),
        noise_box=box(None),
        sample=None,
        # The noise may drown what the cast has erased, which the sample could no longer tell.
        lost_variance=task.largest(xp.where(was_erased(task), task.lost_variance, 0)),
        **fields,
    )


def _stored_on_host(task: Task, ids: Any, phases: Any) -> Rows:
    """Rows that are mostly zeros become sparse, whatever their format was."""
    rows: Any = task.rows
    matrix = rows.stored(0, rows.shape[0])
    is_sparse = task.keeps_zeros and (
        not rows.is_dense or 2 * np.count_nonzero(matrix) < matrix.size
    )
    if is_sparse:
        matrix = scipy.sparse.csr_array(matrix)
    elif not rows.is_dense:
        matrix = matrix.toarray()
    matrix, seeds = matrix[ids], pass_seeds(ids, task.sample.seed)
    values = rows.like(matrix).perturbed(task.noise, seeds, phases).values
    if not is_sparse:
        return DenseRows(values)
    matrix.data = values
    matrix.eliminate_zeros()
    lengths = np.diff(matrix.indptr)
    arrays: list[Any] = [
        matrix.indptr,
        *(np.pad(x, (0, TILE)) for x in (matrix.indices, matrix.data)),
    ]
    arrays.append(np.argsort(lengths).astype(np.int32))
    return SparseRows(*arrays, width=task.width, longest=int(lengths.max()))  # type: ignore[misc]
