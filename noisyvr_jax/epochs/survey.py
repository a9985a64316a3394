"""What the default steps are worked out from: the columns' means and scales, and a sample.

See "Dense steps" in `docs/derivations.md`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from noisyvr_jax._arrays import inner, matmul, namespace, reciprocal, scale_rows
from noisyvr_jax.epochs.scaling import copies
from noisyvr_jax.problems.passes import column_sums, map_rows, products, sum_rows
from noisyvr_jax.problems.rows import Draws
from noisyvr_jax.problems.samples import read_dense, read_labels
from noisyvr_jax.problems.sampling import make_pool
from noisyvr_jax.problems.smoothness import probe
from noisyvr_jax.problems.task import Task

_SAMPLES = 1024


class Survey(NamedTuple):
    """All shards have the same, but for `draws`.

    Attributes:
        mean: What rows are centred on. It is zero where the model cannot absorb a shift.
        scales: A weight for each column's square, under which the mean row has a size of 2.
        draws: The sample. Large rows are drawn more often, so that it has the outliers.
        rows: Its perturbed and centred rows.
        noise: What the noise added to them.
        weights: Theirs, with a mean of about 1.
    """

    mean: Array
    scales: Array
    draws: Draws
    rows: Array
    noise: Array
    weights: Array


def survey(task: Task) -> Survey:
    """Makes three passes over the clean rows, and draws one sample."""
    mean, squares, peaks = _column_moments(task)
    # A variance below this is rounding, of the rows or of their centred gradient.
    least = jnp.finfo(task.dtype).eps * mean * mean
    squares = task.xp.maximum(squares, least)
    scales = _scales(squares, task.xp.maximum(peaks, least))

    sizes = row_sizes(task, mean, scales, scales[None][:0])
    sizes *= task.row_weights(task.xp.arange(len(sizes)))
    count = task.num_samples // (2 if task.custom_noise else 1)  # A user's noise may be dear.
    count = min(max(count, 128), _SAMPLES)
    draws = probe(task, -(-count // task.shards), make_pool(task, copies(task, sizes)))
    rows, noise, weights = task.drawing(_read, draws, mean.astype(task.dtype))
    if task.noise is not None:

        def sampled(transform: Callable[[Array], Array]) -> Array:
            return task.xp.mean(scale_rows(weights, transform(rows)), axis=0)

        squares = task.xp.maximum(squares, sampled(task.xp.square))
        scales = _scales(
            squares, task.xp.maximum(task.xp.maximum(peaks, least), _peaks(sampled, squares))
        )
    return Survey(mean, scales, draws, rows, noise, weights)


def row_sizes(task: Task, mean: Array, diagonal: Array, factors: Array) -> Array:
    """Each centred row's squared norm, in the metric diag(`diagonal`) − `factors`ᵀ·`factors`."""
    if (native := _native(task)) is not None:
        native.centred_squares(mean, diagonal, sizes := np.empty(task.rows.shape[0]))
        if len(factors):
            along = products(task.rows, factors.T.astype(float)) - factors @ mean.astype(float)
            sizes -= np.einsum("ij,ij->i", along, along)
        return sizes.clip(0)  # type: ignore[return-value]

    def of(block: Any, ids: Array) -> Array:
        rows = task.mean_rows(block.values) - mean[None]
        return (inner(rows * rows, diagonal) - (inner(factors, rows) ** 2).sum(axis=0)).clip(0)

    return map_rows(task.rows, of, densify=True)


def _native(task: Task) -> Any:
    """The kernels' view of the rows, if those are dense and are their own mean under the noise."""
    return task.rows.matrix.native if task.draws_in_kernels and task.rows.is_dense else None  # type: ignore[union-attr]


def _column_moments(task: Task) -> tuple[Array, Array, Array]:
    """What each column is centred on, and its mean square and `_peaks` about that."""
    if (native := _native(task)) is None:
        mean, squares = _mean_and_squares(task)
        peaks = _peaks(lambda f: _column_means(task, lambda x: f(x - mean[None])), squares)
        return mean, squares, peaks
    shares, is_centred = task.shares().astype(float), task.intercept or task.sides == 2
    mean = (
        column_sums(task.rows, shares / shares.sum()) if is_centred else task.xp.zeros(task.width)
    )
    native.centred_moments(mean, shares, moments := task.xp.empty((2, task.width)))
    return mean, moments[0], np.sqrt(moments[1])


def _column_means(task: Task, transform: Callable[[Array], Any]) -> Any:
    """The weighted mean of each array that `transform` makes of the rows."""

    def visit(sums: Any, block: Any, ids: Array, fresh: Array) -> Any:
        shares = task.row_weights(ids) * fresh / task.count
        parts = transform(task.mean_rows(block.values))
        return jax.tree.map(lambda s, x: s + matmul(shares, x), sums, parts)

    like = transform(task.xp.zeros((1, task.width), task.dtype))
    zeros = jax.tree.map(lambda _: task.xp.zeros(task.width, task.dtype), like)
    return task.total(sum_rows(task.rows, visit, zeros, densify=True))


def _mean_and_squares(task: Task) -> tuple[Array, Array]:
    """They are measured from a few rows' median, so that columns far from zero keep digits."""
    if not task.intercept and task.sides == 1:
        return task.xp.zeros(task.width, task.dtype), _column_means(task, task.xp.square)
    first, second, third = task.mean_rows(task.rows.dense(probe(task, 8).ids[:3, 0]))
    origin = task.largest(
        task.xp.clip(first, task.xp.minimum(second, third), task.xp.maximum(second, third))
    )
    shift, squares = _column_means(task, lambda x: (x - origin[None], (x - origin[None]) ** 2))
    return origin + shift, task.xp.maximum(squares - shift * shift, 0)


def _peaks(mean_of: Callable[..., Array], squares: Array) -> Array:
    """The root of each column's fourth moment, which itself could overflow."""
    inverse = reciprocal(squares)[None]
    return squares * mean_of(lambda x: (x * x * inverse).clip(max=1e15) ** 2) ** 0.5


def _scales(squares: Array, peaks: Array) -> Array:
    """As in `scaling`, the sum of one scaling that undoes the columns' units and an even one.

    Going by `peaks` keeps a rare column's entries from becoming huge.
    """
    own = reciprocal(peaks)
    scales = own * reciprocal(squares @ own) + reciprocal(squares.sum())
    return namespace(scales).where(scales > 0, scales, 1)


def _read(task: Task, draws: Draws, mean: Array) -> tuple[Array, Array, Array]:
    labels, (clean, noisy) = read_labels(task, draws), read_dense(task, draws)
    weights = scale_rows(
        labels.weights, scale_rows(draws.importance, task.xp.ones_like(labels.signs))
    )
    if task.sides == 2:  # A pair's difference needs no centring, and has the noise of two rows.
        return noisy, noisy / 2**0.5, weights
    sample = scale_rows(labels.signs, noisy) - mean[None], noisy - clean, weights
    if task.axis is None:
        return sample
    parts = lax.all_gather(sample, task.axis, axis=1)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), parts)
