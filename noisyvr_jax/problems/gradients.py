"""Stochastic gradients, with the keywords that the transformations read."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import sparse

from noisyvr_jax._arrays import expand, scale_rows, take
from noisyvr_jax.problems.losses import Loss
from noisyvr_jax.problems.noises import Poisson
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import sum_rows
from noisyvr_jax.problems.rows import Block, Rows
from noisyvr_jax.problems.samples import (
    Draws,
    Labels,
    most_tiles,
    read_dense,
    read_labels,
    read_tiles,
)
from noisyvr_jax.problems.task import Task


def check_taylor(task: Task) -> None:
    if task.sides == 2:
        raise ValueError(
            "Taylor steps keep a slope for each sample, and AUC has n⁺·n⁻ pairs. Use SSAG."
        )
    if task.custom_noise:
        raise ValueError("Taylor steps need the noise's variance, which only built-in noises give.")
    if task.loss.smoothed is None:
        raise ValueError("Taylor steps need a built-in loss. Use S-SAGA.")


def slopes_at(loss: Loss, labels: Labels, z: Array) -> Array:
    """w·φ′(z) for each sample."""
    return scale_rows(labels.weights, jax.vmap(loss.slope)(z, labels.targets))


def taylor_terms(
    loss: Loss, labels: Labels, noisy: Array, clean: Array, variance: Array
) -> tuple[Array, Array, Array]:
    """Splits each weighted slope as φ′(ẑ) = d₀ + h·(ẑ − z) + rest, and returns (d₀, h, rest)."""
    assert loss.smoothed is not None
    d0, h = jax.vmap(loss.smoothed)(clean, variance, labels.targets)
    rest = jax.vmap(loss.slope)(noisy, labels.targets) - d0 - h * (noisy - clean)
    if loss.name == "squared":
        rest = jnp.zeros_like(rest)
    weights = labels.weights
    return scale_rows(weights, d0), scale_rows(weights, h), scale_rows(weights, rest)


class Batch:
    """A batch's features, dense or as a flat list of entries, and their products."""

    def __init__(self, task: Task, draws: Draws) -> None:
        self.shape = (len(draws.ids), task.width)
        self.places: Array | None = None
        if not task.sparse_steps:
            self.clean, self.noisy = read_dense(task, draws)
            return
        tiles = read_tiles(task, draws, len(draws.ids) * most_tiles(task))
        owners = jnp.broadcast_to(tiles.owners[:, None], tiles.columns.shape)
        self.clean, self.noisy = tiles.clean.ravel(), tiles.noisy.ravel()
        self.places = jnp.stack([owners.ravel(), tiles.columns.ravel()], axis=1)

    def join_shards(self, axis: Any) -> None:
        """Makes every device's batch the concatenation of them all."""
        if self.places is not None:
            self.places = self.places.at[:, 0].add(lax.axis_index(axis) * self.shape[0])
        joined = lax.all_gather((self.clean, self.noisy, self.places), axis, tiled=True)
        self.clean, self.noisy, self.places = joined
        self.shape = (self.shape[0] * lax.axis_size(axis), self.shape[1])

    def matvec(self, values: Array, vector: Array) -> Array:
        if self.places is None:
            return jnp.matmul(values, vector, precision="highest")
        terms = scale_rows(values, take(vector, self.places[:, 1]))
        return jax.ops.segment_sum(terms, self.places[:, 0], self.shape[0])

    def rmatvec(self, values: Array, weights: Array) -> Array:
        if self.places is None:
            return jnp.tensordot(values, weights, (0, 0), precision="highest")
        terms = scale_rows(values, take(weights, self.places[:, 0]))
        return jax.ops.segment_sum(terms, self.places[:, 1], self.shape[1])

    def matrix(self, values: Array, factors: Array | None = None) -> Any:
        """`values` as a (batch, d) array or BCOO, each row times its factor."""
        if self.places is None:
            return scale_rows(factors, values)
        values = values if factors is None else values * take(factors, self.places[:, 0])
        # BCOO marks padding with indices that are out of bounds.
        places = jnp.where(
            self.clean[:, None] != 0, self.places, jnp.asarray([self.shape], jnp.int32)
        )
        return sparse.BCOO((values, places), shape=self.shape, unique_indices=True)


@jax.jit
def column_sizes(rows: Rows, weights: Array | None) -> Array:
    """See `Task`. They give the noise's mean variance in each column, whatever its level."""

    def visit(sums: Array, block: Block, ids: Array, fresh: Array) -> Array:
        shares = scale_rows(None if weights is None else take(weights, ids), fresh.astype(dtype))
        transforms = [lambda x, _: jnp.abs(x), lambda x, _: x * x]
        return block.add_rmatvecs(sums, jnp.stack([shares, shares], axis=1), transforms)

    (n, d), dtype = rows.shape, rows.values.dtype
    magnitudes, squares = sum_rows(rows, visit, jnp.zeros((d, 2), dtype)).T
    return jnp.stack([magnitudes / n, jnp.sqrt(squares / n)])


def batch_gradient(
    task: Task, params: Params, draws: Draws, taylor: bool = False
) -> tuple[Params, dict[str, Any]]:
    """The batch-mean gradient, `l2` included, and the keywords for `update`."""
    batch, labels = Batch(task, draws), read_labels(task, draws)
    indices, importance = draws.ids[:, 0], draws.importance
    if task.axis is not None:
        assert task.shard_size is not None
        sizes = lax.all_gather(task.shard_size, task.axis, tiled=True)
        indices += (jnp.cumsum(sizes) - sizes)[lax.axis_index(task.axis)].astype(jnp.int32)
        batch.join_shards(task.axis)
        labels, indices, importance = lax.all_gather(
            (labels, indices, importance), task.axis, tiled=True
        )

    def predict(values: Array) -> Array:
        z = batch.matvec(values, params.coef)
        return z + expand(labels.signs, z.ndim) * params.intercept[None] if task.intercept else z

    def batch_mean(values: Array, slopes: Array) -> Array:
        return batch.rmatvec(values, scale_rows(importance, slopes) / len(slopes))

    def features(values: Array, factors: Array | None) -> Params:
        signs = scale_rows(factors, labels.signs) if task.intercept else None
        return Params(batch.matrix(values, factors), signs)

    coef = jnp.asarray(task.l2, task.dtype) * params.coef
    if taylor and task.noise is not None:
        variances = task.noise.variance(batch.clean)
        moments = (
            predict(batch.noisy),
            predict(batch.clean),
            batch.matvec(variances, params.coef**2),
        )
        slopes, h, rest = taylor_terms(task.loss, labels, *moments)
        if task.column_sizes is None:
            shrinkage = batch_mean(variances, h)
        else:
            # h is constant, so the mean of h·V over all rows is known, and leaves no variance.
            typical = task.column_sizes[0 if isinstance(task.noise, Poisson) else 1]
            shrinkage = expand(task.noise.variance(typical), coef.ndim)
        coef += (
            batch_mean(batch.noisy, rest)
            + batch_mean(batch.clean, slopes)
            + shrinkage * params.coef
        )
        whole, seen = slopes + rest, batch.clean
    else:
        whole = slopes = slopes_at(task.loss, labels, predict(batch.noisy))
        coef += batch_mean(batch.noisy, slopes)
        seen = batch.noisy

    intercept = scale_rows(scale_rows(importance, labels.signs), whole).mean(axis=0)
    extras = {"features": features(seen, importance), "slopes": slopes}
    if task.sides == 1:
        extras["indices"] = indices
        if not task.mean_is_known:
            extras["clean_features"] = features(batch.clean, importance)
        # S-SAGA's m needs the rows without their importance, whatever stands in for their mean.
        if task.mean_is_known or importance is not None:
            extras["mean_features"] = features(batch.clean, None)
    return Params(coef, intercept if task.intercept else None), extras
