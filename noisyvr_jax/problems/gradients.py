"""Stochastic gradients, with the keywords that the transformations read."""

import copy
from collections.abc import Callable
from inspect import Parameter, Signature
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import sparse

from noisyvr_jax._arrays import expand, inner, scale_rows, take
from noisyvr_jax.problems.losses import Loss, finite_if_weightless
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.rows import Draws
from noisyvr_jax.problems.samples import (
    Labels,
    read_dense,
    read_entries,
    read_labels,
)
from noisyvr_jax.problems.task import Task


def why_no_taylor(task: Task) -> str | None:
    if task.sides == 2:
        return "Taylor steps keep a slope for each sample, and AUC has n⁺·n⁻ pairs. Use SSAG."
    if task.custom_noise:
        return "Taylor steps need the noise's variance, which only built-in noises give."
    if task.loss.smoothed is None:
        return "Taylor steps need a built-in loss. Use S-SAGA."
    return None


def check_taylor(task: Task) -> None:
    if (reason := why_no_taylor(task)) is not None:
        raise ValueError(reason)


def slopes_at(loss: Loss, labels: Labels, z: Array) -> Array:
    """w·φ′(z) for each sample."""
    z = finite_if_weightless(loss, labels.weights, z)
    return scale_rows(labels.weights, _unweighted_slopes(loss, labels, z))


def _unweighted_slopes(loss: Loss, labels: Labels, z: Array) -> Array:
    if labels.ceilings is None:
        return jax.vmap(loss.slope)(z, labels.targets)
    return loss.log_link.tempered(z, 0, labels.targets, expand(labels.ceilings, z.ndim))[0]


def taylor_terms(
    loss: Loss, labels: Labels, noisy: Array, clean: Array, variance: Array
) -> tuple[Array, Array, Array]:
    """Splits each weighted slope as φ′(ẑ) = d₀ + h·(ẑ − z) + rest, and returns (d₀, h, rest)."""
    assert loss.smoothed is not None
    noisy, clean = (finite_if_weightless(loss, labels.weights, z) for z in (noisy, clean))
    if labels.ceilings is None:
        d0, h = jax.vmap(loss.smoothed)(clean, variance, labels.targets)
    else:
        ceilings = expand(labels.ceilings, clean.ndim)
        d0, h = loss.log_link.tempered(clean, variance.clip(max=1), labels.targets, ceilings)
    rest = _unweighted_slopes(loss, labels, noisy) - d0 - h * (noisy - clean)
    if loss.quadratic:
        rest = jnp.zeros_like(rest)
    weights = labels.weights
    return scale_rows(weights, d0), scale_rows(weights, h), scale_rows(weights, rest)


class Batch:
    """A batch's features, dense or as a flat list of entries, and their products.

    Attributes:
        entry_columns: The problem's column for each of `clean`'s values, in a shape that
            broadcasts against them.
        stored_at: Each of this shard's entries' place in the CSR arrays.
    """

    def __init__(
        self, task: Task, draws: Draws, capacity: int | None = None, copies: int = 1
    ) -> None:
        self.shape = (len(draws.ids), task.width)
        self.places: Array | None = None
        if not task.sparse_steps:
            self.clean, self.noisy = read_dense(task, draws, copies)
            self.entry_columns = jnp.arange(task.width)[None]
            return
        entries = read_entries(task, draws, capacity, copies)
        self.clean, self.noisy, self.stored_at = entries.clean, entries.noisy, entries.places
        self.places = jnp.stack([entries.owners, entries.columns], axis=1)
        self.entry_columns = self.columns

    def join_shards(self, axis: Any) -> None:
        """Makes every device's batch the concatenation of them all."""
        if self.places is not None:
            self.places = self.places.at[:, 0].add(lax.axis_index(axis) * self.shape[0])
        joined = lax.all_gather((self.clean, self.noisy, self.places), axis, tiled=True)
        self.clean, self.noisy, self.places = joined
        if self.places is not None:
            self.entry_columns = self.columns
        self.shape = (self.shape[0] * lax.axis_size(axis), self.shape[1])

    def matvec(self, values: Array, vector: Array) -> Array:
        if self.places is None:
            return jnp.matmul(values, vector, precision="highest")
        terms = scale_rows(values, take(vector, self.places[:, 1]))
        return self._sample_sums(terms)

    def rmatvec(self, values: Array, weights: Array) -> Array:
        if self.places is None:
            return jnp.tensordot(values, weights, (0, 0), precision="highest")
        return jax.ops.segment_sum(self.entry_terms(values, weights), self.columns, self.shape[1])

    def score_variances(self, variances: Array, coef: Array) -> Array:
        """The variance of each score. It squares only those coefficients that it reads."""
        if self.places is None:
            return self.matvec(variances, coef**2)
        terms = scale_rows(variances, take(coef, self.columns) ** 2)
        return self._sample_sums(terms)

    def _sample_sums(self, terms: Array) -> Array:
        """Adds up each sample's entries. For one sample a plain sum saves a quarter of a step."""
        assert self.places is not None
        if self.shape[0] == 1:
            return terms.sum(axis=0, keepdims=True)
        return jax.ops.segment_sum(terms, self.places[:, 0], self.shape[0])

    def entry_products(self, weights: Array, coef: Array) -> Array:
        """For each of `clean`'s values, its sample's `weights` times its column's coefficients."""
        weights, coef = weights.reshape(len(weights), -1), coef.reshape(len(coef), -1)
        if self.places is None:
            return inner(weights, coef)
        return jnp.sum(take(weights, self.places[:, 0]) * take(coef, self.columns), axis=1)

    @property
    def columns(self) -> Array:
        assert self.places is not None
        return self.places[:, 1]

    def entry_terms(self, values: Array, weights: Array) -> Array:
        """What each entry adds to `rmatvec`."""
        assert self.places is not None
        return scale_rows(values, take(weights, self.places[:, 0]))

    def touched_columns(self) -> Array:
        """Each entry's column, and d for padding. What the noise has zeroed is still listed."""
        return jnp.where(self.clean != 0, self.columns, self.shape[1])

    def renumbered(self, slots: Array) -> "Batch":
        """The batch as a matrix with a column for each entry, given each entry's place in it."""
        assert self.places is not None
        batch = copy.copy(self)
        batch.places = jnp.stack([self.places[:, 0], slots], axis=1)
        batch.shape = self.shape[0], len(slots)
        return batch

    def vector(self, terms: Array) -> sparse.BCOO:
        """`entry_terms` as a BCOO, in which a column may repeat."""
        shape = self.shape[1], *terms.shape[1:]
        return sparse.BCOO((terms, self.touched_columns()[:, None]), shape=shape)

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


class Samples(NamedTuple):
    """A step's samples, from all the shards. `importance` is as in `Draws`."""

    batch: Batch
    labels: Labels
    indices: Array
    importance: Array | None


def read_samples(
    task: Task,
    draws: Draws,
    capacity: int | None = None,
    copies: int = 1,
    ceilings: Array | None = None,
) -> Samples:
    """`ceilings` has one for each row. The other arguments are those of `read_entries`."""
    batch, labels = Batch(task, draws, capacity, copies), read_labels(task, draws)
    indices, importance = draws.ids[:, 0], draws.importance
    if ceilings is not None:
        labels = labels._replace(ceilings=take(ceilings, indices))
    if task.axis is not None:
        indices += task.first_row()
        batch.join_shards(task.axis)
        labels, indices, importance = lax.all_gather(
            (labels, indices, importance), task.axis, tiled=True
        )
    return Samples(batch, labels, indices, importance)


def scores_of(batch: Batch, labels: Labels, values: Array, params: Params) -> Array:
    return batch.matvec(values, params.coef) + labels.shifts(params.intercept)


def batch_objective(task: Task, samples: Samples) -> Callable[[Params], Array]:
    """The function whose gradient `gradient_of` gives."""
    batch, labels, _, importance = samples

    def objective(params: Params) -> Array:
        z = scores_of(batch, labels, batch.noisy, params)
        z = finite_if_weightless(task.loss, labels.weights, z)
        losses = scale_rows(labels.weights, task.over_rows("value", z, labels.targets))
        ridge = task.regulariser.ridge(params.coef)
        return scale_rows(importance, losses).mean() + ridge

    return objective


def with_objective(
    task: Task,
    params: Params,
    grads: Params,
    extras: dict[str, Any],
    objective: Callable[[Params], Array],
) -> dict[str, Any]:
    """A batch's keywords, and those that `fit` adds. What nothing reads is never computed."""
    penalised = Params(True, False if task.intercept else None)
    extras = extras | {"l2": task.l2, "penalty": task.penalty, "penalised": penalised}

    def value_fn(params: Params, **ignored: Any) -> Array:
        return objective(params)

    # optax's line searches refuse any keyword that `value_fn` does not name.
    names = [
        Parameter(name, Parameter.POSITIONAL_OR_KEYWORD, default=None)
        for name in ("params", *extras)
    ]
    value_fn.__signature__ = Signature(names)  # type: ignore[attr-defined]
    return extras | {"value": objective(params), "grad": grads, "value_fn": value_fn}


def gradient_of(
    task: Task, params: Params, samples: Samples, taylor: bool = False, entries_only: bool = False
) -> tuple[Params, dict[str, Any]]:
    """The batch-mean gradient, `l2` included, and the keywords for `update`.

    With `entries_only`, sparse rows give the loss's gradient alone, as a BCOO of their entries.
    """
    batch, labels, indices, importance = samples

    def batch_mean(values: Array, slopes: Array) -> Array:
        product = batch.entry_terms if entries_only else batch.rmatvec
        return product(values, scale_rows(importance, slopes) / len(slopes))

    def features(values: Array, factors: Array | None, signs: Array = labels.signs) -> Params:
        intercept = scale_rows(factors, signs) if task.intercept else None
        return Params(batch.matrix(values, factors), intercept)

    noisy = scores_of(batch, labels, batch.noisy, params)
    whole = slopes = smoothed = slopes_at(task.loss, labels, noisy)
    curvatures = score_noise = jnp.zeros_like(slopes)
    seen, variances, mean_variances = batch.noisy, jnp.zeros_like(batch.clean), None
    expands = task.noise is not None and why_no_taylor(task) is None
    if expands:
        clean, variances = (
            scores_of(batch, labels, batch.clean, params),
            task.noise_variance(batch.clean, batch.entry_columns),
        )
        variance, score_noise = batch.score_variances(variances, params.coef), noisy - clean
        smoothed, curvatures, rest = taylor_terms(task.loss, labels, noisy, clean, variance)
        mean_variances = _mean_variances(task)

    if taylor and expands:
        if mean_variances is None or entries_only:
            shrinkage = batch_mean(variances, curvatures)
        else:
            shrinkage = expand(mean_variances, params.coef.ndim)
        theta = take(params.coef, batch.columns) if entries_only else params.coef
        coef = batch_mean(batch.noisy, rest) + batch_mean(batch.clean, smoothed) + shrinkage * theta
        # The gradient has the correction, so the keywords must not make it again.
        whole, slopes, seen = smoothed + rest, smoothed, batch.clean
        curvatures, mean_variances = jnp.zeros_like(slopes), None
    else:
        coef = batch_mean(batch.noisy, slopes)

    extras = {"features": features(seen, importance), "slopes": slopes}
    if task.sides == 1:
        extras["indices"] = indices
        if not task.mean_is_known:
            extras["clean_features"] = features(batch.clean, importance)
        # S-SAGA's m needs the rows without their importance, whatever stands in for their mean.
        if task.mean_is_known or importance is not None:
            extras["mean_features"] = features(batch.clean, None)
    if task.sides == 1 and (expands or task.noise is None):
        extras |= {"smoothed_slopes": smoothed, "curvatures": curvatures}
        extras["score_noise"] = score_noise
        extras["variances"] = features(variances, importance, jnp.zeros_like(labels.signs))
        if mean_variances is not None:
            zero = jnp.zeros((), task.dtype) if task.intercept else None
            extras["mean_variances"] = Params(mean_variances, zero)
        if importance is not None:
            extras["importance"] = importance

    intercept = scale_rows(scale_rows(importance, labels.signs), whole).mean(axis=0)
    smooth = task.regulariser.ridge_gradient(params.coef) if not entries_only else None
    total = batch.vector(coef) if smooth is None else smooth + coef
    return Params(total, intercept if task.intercept else None), extras


def _mean_variances(task: Task) -> Array | None:
    """The mean of h·V over all rows, which is known where h is constant."""
    if task.column_sizes is None:
        return None
    return task.noise.variance(task.column_sizes[0 if task.noise.variance_power == 1 else 1])
