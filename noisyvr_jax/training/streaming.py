"""SSAG over chunks that are each seen once, in memory that does not grow.

The steps are scaled and centred by the moments of all the rows so far. Those of one chunk would
depend on its gradients, and so lead to another optimum.
"""

import functools
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import expand, take
from noisyvr_jax.optimizers.ssag import scale_by_ssag
from noisyvr_jax.problems import gradients, hosting
from noisyvr_jax.problems.constant import best_constant
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem, checked_params, mean_weight_of, task_of
from noisyvr_jax.problems.rows import Draws
from noisyvr_jax.problems.sampling import draw, make_pool
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training.chunks import ChunkSurvey, Moments, survey
from noisyvr_jax.training.outliers import StepSizes, implicit_step
from noisyvr_jax.training.padding import Capacity, padded_chunk
from noisyvr_jax.training.pruning import pruned

_PATIENCE = 32  # Steps decay after this many times the samples that the stiffest direction needs.
_RECENCY = 4  # The average weighs step t by t to the power of one less than this.
_DRAWS = 8  # Of the noise on an outlying row.


class Stream(NamedTuple):
    """What is kept between chunks. Pickled estimators store it.

    Attributes:
        average: Of the iterates.
        slope: The same average of the coefficients' gradients, which tells L1's zeros.
        optimizer: SSAG's state.
        smoothness: The largest so far, of a batch's summed loss in the scaled columns.
        samples: How many have been taken, by weight.
        peaks: The largest curvature that an outlying row has given to each column.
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
    peaks: Any = None


def start(problem: Problem, init: Params | None, key: Array) -> Stream:
    """A stream that has seen nothing. `problem` is its first chunk."""
    task = task_of(problem)
    params = checked_params(task, _first_guess(task) if init is None else init)
    zero, columns = np.zeros((), task.dtype), np.zeros(task.width, task.dtype)
    moments, slope = Moments(zero, zero, columns, columns, zero), np.zeros_like(params.coef)
    optimizer = scale_by_ssag(num_outputs=(task.output_shape or (None,))[0]).init(params)
    optimizer = optimizer._replace(mean=None) if task.mean_is_known else optimizer  # type: ignore[union-attr]
    return Stream(params, params, slope, optimizer, moments, zero, zero, hashing.seed_from(key))


def _first_guess(task: Task) -> Params:
    """A chunk may lack a class, so only real targets are a guide. Their median ignores outliers."""
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), task.params_outline())
    if not task.intercept or not (task.loss.of_residual or task.loss.log_link):
        return zeros
    if task.loss.log_link is not None:
        best = np.asarray(hosting.computed(best_constant, task).intercept)
        return zeros._replace(intercept=best * np.asarray(task.targets).any(axis=0))
    counted = slice(None) if task.weights is None else np.asarray(task.weights) > 0
    residuals = np.asarray(task.targets) - np.asarray(task.shifts(None))
    return zeros._replace(intercept=np.median(residuals[counted], axis=0))


def suits(problem: Problem, stream: Stream) -> bool:
    """Whether the stream has the arrays that this chunk needs, which depend on the settings."""
    task = task_of(problem)
    theirs, ours = (
        jax.tree.map(lambda x: (x.shape, x.dtype), x)
        for x in (task.params_outline(), stream.params)
    )
    return theirs == ours and task.mean_is_known == (stream.optimizer.mean is None)


def moved(problem: Problem, stream: Stream, params: Params, key: Array) -> Stream:
    """The stream at other parameters. It keeps what it knows of the rows, and its steps' length."""
    kept = ("moments", "smoothness", "samples", "seed", "capacity")
    return start(problem, params, key)._replace(**{name: getattr(stream, name) for name in kept})


def share_of(problem: Problem, stream: Stream) -> float:
    """A new chunk's share in a running mean that favours recent rows, as the average does."""
    mean_weight = mean_weight_of(problem)
    weight = problem.shape[0] * float(1 if mean_weight is None else mean_weight)
    return min(1.0, _RECENCY * weight / (weight + float(stream.moments.weight)))


def take_in(problem: Problem, stream: Stream) -> tuple[Stream, Params]:
    """Takes each of the chunk's rows once, in random order. Returns the stream and its answer."""
    task, capacity = padded_chunk(task_of(problem), stream.capacity)
    mean_weight = mean_weight_of(problem)
    # A step visits every column, which its entries should pay for.
    size = 8 ** int(np.clip(np.log2(task.width / max(task.rows.mean_length, 1)) // 3, 1, 4))
    peaks = np.zeros(task.width, task.dtype) if stream.peaks is None else stream.peaks
    # On the host, a new stream has the types of a stored one.
    stream = jax.device_get(stream._replace(capacity=None, peaks=peaks))
    weight: Any = np.asarray(1 if mean_weight is None else mean_weight, task.dtype)
    chunk = survey(task, weight, stream.moments, stream.params, size)
    stream, params = _take_in(task, chunk, stream, size)
    return stream._replace(capacity=capacity), params


@functools.partial(jax.jit, static_argnums=3)
def _take_in(task: Task, chunk: ChunkSurvey, stream: Stream, size: int) -> tuple[Stream, Params]:
    stream = stream._replace(
        moments=chunk.moments,
        smoothness=jnp.maximum(stream.smoothness, chunk.smoothness),
        seed=hashing.stream(stream.seed, 1),
    )
    stream = _take_outliers(task, chunk, _take_batches(task, chunk, stream, size))
    if task.penalty is None:
        return stream, task.clipped(stream.average)
    (coef, intercept), scales = stream.average, chunk.scales + stream.peaks / stream.samples
    sparse = task.regulariser.clipped(
        pruned(coef, stream.slope, scales, task.regulariser.l1_for(coef))
    )
    intercept = intercept + chunk.centre @ (coef - sparse) if task.intercept else None
    return stream, Params(sparse, intercept)


def _rate(stream: Stream) -> Array:
    """The step for one sample, in the scaled columns."""
    return 1 / stream.smoothness / jnp.sqrt(1 + stream.samples / (_PATIENCE * stream.smoothness))


def _step_sizes(chunk: ChunkSurvey, stream: Stream, rate: Array, samples: Any = 1) -> StepSizes:
    columns = samples / (chunk.scales / rate + stream.peaks)
    return StepSizes(chunk.centre, columns, samples * rate / chunk.curvature)


def _take_batches(task: Task, chunk: ChunkSurvey, stream: Stream, size: int) -> Stream:
    ssag = scale_by_ssag(chunk.x_tilde, num_outputs=(task.output_shape or (None,))[0])
    pool, first = make_pool(task), jnp.int32(0)
    # As importance, a weight scales the control variate too, which would swamp a light row.
    weights, unweighted = chunk.usual * task.shares() * task.count, replace(task, weights=None)

    def step(k: Array, stream: Stream) -> Stream:
        draws = draw(task, pool, stream.seed, k[None], size, epoch_start=first)
        rows = jnp.minimum(pool.rows[0] - k * size, size)  # The last batch has room to spare.
        shares = jnp.where(jnp.arange(size) < rows, take(weights, draws.ids[:, 0]), 0)
        draws = draws._replace(importance=shares * size / rows.astype(task.dtype))
        grads, extras = gradients.batch_gradient(unweighted, stream.params, draws)
        grads, optimizer = ssag.update(grads, stream.optimizer, stream.params, **extras)  # type: ignore[assignment]

        samples, (coef, intercept) = chunk.heaviness * rows, stream.params
        sizes = _step_sizes(chunk, stream, _rate(stream), samples)
        slope, rates = sizes.slope(grads), expand(sizes.columns, coef.ndim)
        new = coef - rates * slope
        new = new if task.is_smooth else task.regulariser.prox(new, rates)
        if task.intercept:
            intercept += sizes.change(grads, new - coef).intercept
        params, total = Params(new, intercept), stream.samples + samples
        share = jnp.minimum(_RECENCY * samples / total, 1)
        average, slope = optax.incremental_update(
            (params, slope), (stream.average, stream.slope), share
        )
        return stream._replace(
            params=params, average=average, slope=slope, optimizer=optimizer, samples=total
        )

    return lax.fori_loop(first, -(-pool.rows[0] // size), step, stream)


def _take_outliers(task: Task, chunk: ChunkSurvey, stream: Stream) -> Stream:
    """Takes the rest of their weight. The average follows, as far as such a row outweighs it."""

    def take_row(carry: tuple[Stream, Array]) -> tuple[Stream, Array]:
        stream, rest = carry
        row = jnp.argmax(rest).astype(jnp.int32)
        seeds = hashing.stream(hashing.stream(~stream.seed[0], row), jnp.arange(_DRAWS)[:, None])
        samples = gradients.read_samples(task, Draws(jnp.full((_DRAWS, 1), row), seeds))

        def step(base: Array, inputs: tuple[Params, Array]) -> tuple[Array, tuple[Params, Array]]:
            sizes, weight = _step_sizes(chunk, stream, inputs[1]), chunk.heaviness * rest[row]
            params, slopes, peaks = implicit_step(task, samples, weight, sizes, inputs[0], base)
            return slopes, (params, peaks)

        # The iterate goes first. The slopes at which it ends are the average's base.
        both = (stream.params, _rate(stream)), (stream.average, 1 / stream.samples)
        flat = jnp.zeros((_DRAWS, *task.output_shape), task.dtype)
        ends = lax.scan(step, flat, jax.tree.map(lambda *x: jnp.stack(x), *both))[1]
        (params, peaks), (average, _) = (jax.tree.map(itemgetter(k), ends) for k in (0, 1))
        peaks = jnp.maximum(stream.peaks, peaks)
        return stream._replace(params=params, average=average, peaks=peaks), rest.at[row].set(0)

    return lax.while_loop(lambda carry: carry[1].any(), take_row, (stream, 1 - chunk.usual))[0]
