"""SSAG over chunks that are each seen once, in memory that does not grow.

The steps are scaled and centred by the moments of all the rows so far. Those of one chunk would
depend on its gradients, and so lead to another optimum.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import expand, take, top_eigenvalue
from noisyvr_jax.optimizers.ssag import scale_by_ssag
from noisyvr_jax.problems import gradients, means
from noisyvr_jax.problems.constant import best_constant
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import products
from noisyvr_jax.problems.problem import Problem, checked_params, mean_weight_of, task_of
from noisyvr_jax.problems.rows import squared, stored
from noisyvr_jax.problems.sampling import draw, make_pool
from noisyvr_jax.problems.smoothness import curvature_bound, probed_rows
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training.padding import Capacity, padded_chunk
from noisyvr_jax.training.pruning import pruned

_POWER_STEPS = 6  # The step stays stable if they find half of the largest eigenvalue.
_PATIENCE = 32  # Steps decay after this many times the samples that the stiffest direction needs.
_RECENCY = 4  # The average weighs step t by t to the power of one less than this.


class Moments(NamedTuple):
    """Of all the rows so far: their number, their weight, and each column's mean and variance."""

    rows: Any
    weight: Any
    mean: Any
    variance: Any


class Stream(NamedTuple):
    """What is kept between chunks. Pickled estimators store it.

    Attributes:
        average: Of the iterates.
        slope: The same average of the coefficients' gradients, which tells L1's zeros.
        optimizer: SSAG's state.
        smoothness: The largest so far, of a batch's summed loss in the scaled columns.
        samples: How many have been taken, by weight.
    """

    params: Params
    average: Params
    slope: Array
    optimizer: Any
    moments: Moments
    smoothness: Any
    samples: Any
    seed: Array
    capacity: Capacity | None = None


def start(problem: Problem, init: Params | None, key: Array) -> Stream:
    """A stream that has seen nothing. `problem` is its first chunk."""
    task = task_of(problem)
    if init is None:  # A chunk may lack a class, so only real targets are a guide.
        init = jax.jit(best_constant)(task) if task.loss.quadratic else task.zero_params()
    params = checked_params(task, init)
    zero, columns = np.zeros((), task.dtype), np.zeros(task.width, task.dtype)
    moments, slope = Moments(zero, zero, columns, columns), np.zeros_like(params.coef)
    optimizer = scale_by_ssag(num_outputs=(task.output_shape or (None,))[0]).init(params)
    optimizer = optimizer._replace(mean=None) if task.mean_is_known else optimizer  # type: ignore[union-attr]
    return Stream(params, params, slope, optimizer, moments, zero, zero, hashing.seed_from(key))


def take_in(problem: Problem, stream: Stream) -> tuple[Stream, Params]:
    """Takes as many samples as the chunk has rows. Returns the stream and its answer."""
    (task, capacity), weight = (
        padded_chunk(task_of(problem), stream.capacity),
        mean_weight_of(problem),
    )
    # A step visits every column, which its entries should pay for.
    size = 8 ** int(np.clip(np.log2(task.width / max(task.rows.mean_length, 1)) // 3, 1, 4))
    scale = np.asarray(1 if weight is None else weight, task.dtype)
    # On the host, a new stream has the types of a stored one.
    stream, params = _take_in(task, scale, jax.device_get(stream._replace(capacity=None)), size)
    return stream._replace(capacity=capacity), params


@functools.partial(jax.jit, static_argnums=3)
def _take_in(task: Task, weight: Array, stream: Stream, size: int) -> tuple[Stream, Params]:
    noise = _noise_variance(task)
    moments = _merged(stream.moments, _moments(task, weight, noise))
    heaviness = weight * moments.rows / moments.weight
    centre = moments.mean if task.intercept else 0 * moments.mean
    curvature = curvature_bound(task)
    scales = curvature * (moments.variance + (moments.mean - centre) ** 2) + task.regulariser.l2
    scales = jnp.where(scales > 0, scales, 1).astype(task.dtype)
    steps = jnp.ceil(task.count / size).astype(jnp.int32)
    samples = (heaviness * task.count / steps).astype(task.dtype)  # What one step stands for.
    whole, row = _scaled_sizes(task, centre, curvature / scales, noise)
    smoothness = jnp.maximum(stream.smoothness, samples * (whole + 1) + heaviness * row)

    x_tilde = means.feature_mean(task) if task.mean_is_known else None
    ssag = scale_by_ssag(x_tilde, num_outputs=(task.output_shape or (None,))[0])
    pool, seed = make_pool(task), hashing.stream(stream.seed, 1)

    def step(k: Array, stream: Stream) -> Stream:
        draws = draw(task, pool, seed, k[None], size)
        grads, extras = gradients.batch_gradient(task, stream.params, draws)
        (slope, shift), optimizer = ssag.update(grads, stream.optimizer, stream.params, **extras)  # type: ignore[misc]
        rate = samples / smoothness / jnp.sqrt(1 + stream.samples / (_PATIENCE * smoothness))
        coef, intercept = stream.params
        if task.intercept:
            slope -= expand(centre, coef.ndim) * shift[None]
        rates = expand(rate / scales, coef.ndim)
        moved = coef - rates * slope
        moved = moved if task.penalty is None else task.regulariser.prox(moved, rates)
        if task.intercept:
            intercept -= rate / curvature * shift + centre @ (moved - coef)
        params, total = Params(moved, intercept), stream.samples + samples
        share = jnp.minimum(_RECENCY * samples / total, 1)
        average, slope = optax.incremental_update(
            (params, slope), (stream.average, stream.slope), share
        )
        return stream._replace(
            params=params, average=average, slope=slope, optimizer=optimizer, samples=total
        )

    stream = stream._replace(moments=moments, smoothness=smoothness, seed=seed)
    stream = lax.fori_loop(jnp.int32(0), steps, step, stream)
    if task.penalty is None:
        return stream, stream.average
    coef, intercept = stream.average
    sparse = pruned(coef, stream.slope, scales, task.regulariser.l1_for(coef))
    return stream, Params(sparse, intercept + centre @ (coef - sparse) if task.intercept else None)


def _moments(task: Task, weight: Array, noise: Array) -> Moments:
    mean, square = (means.column_means(task, f) for f in (stored, squared))
    variance = jnp.maximum(square - mean**2, 64 * jnp.finfo(task.dtype).eps * square)
    rows = jnp.asarray(task.count, task.dtype)
    return Moments(rows, weight * rows, mean, variance + noise)


def _noise_variance(task: Task) -> Array:
    if task.noise is None:
        return jnp.zeros(task.width, task.dtype)
    if not task.custom_noise:
        return means.mean_variance(task)
    clean, noisy = probed_rows(task)
    return jnp.mean((noisy - clean) ** 2, axis=0)


def _merged(old: Moments, new: Moments) -> Moments:
    weight = old.weight + new.weight
    share, step = new.weight / weight, new.mean - old.mean
    variance = (1 - share) * (old.variance + share * step**2) + share * new.variance
    return Moments(old.rows + new.rows, weight, old.mean + share * step, variance)


def _scaled_sizes(task: Task, centre: Array, scales: Array, noise: Array) -> tuple[Array, Array]:
    """The largest eigenvalue of the centred and scaled rows' second moment, and the largest row."""
    root = jnp.sqrt(scales)

    def multiply(vector: Array) -> Array:
        vector = root * vector
        z = products(task.rows, vector) - centre @ vector
        z *= task.shares()
        return root * (means.combine_rows(task, z, stored).coef - centre * z.sum())

    vector = 1 + jax.random.normal(jax.random.key(0), root.shape, task.dtype)
    whole = top_eigenvalue(task.backend, multiply, vector, _POWER_STEPS)
    by_entry = task.noise is not None and task.keeps_zeros

    def excess(x: Array, columns: Array) -> Array:
        """A squared entry, beyond that of an empty row."""
        return x * (x - 2 * take(centre, columns)) + (
            task.noise_variance(x, columns) if by_entry else 0
        )

    norms = products(task.rows, scales, excess)
    norms += scales @ (centre**2 + (0 if by_entry else noise)) + 1
    return whole, jnp.max(norms * task.row_weights(jnp.arange(len(norms))))
