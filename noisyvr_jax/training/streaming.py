"""SSAG over chunks that are each seen once, in memory that does not grow.

The steps are scaled and centred by the moments of all the rows so far. Those of one chunk would
depend on its gradients, and so lead to another optimum.
"""

from operator import itemgetter
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import expand, in_dtype, scale_rows
from noisyvr_jax.epochs import scan
from noisyvr_jax.epochs.methods import Method, Rule
from noisyvr_jax.epochs.native import KernelRun
from noisyvr_jax.epochs.schedule import Average, Epoch, EpochState, Pace, Tuning
from noisyvr_jax.exact.copies import estimate_gradient
from noisyvr_jax.optimizers.ssag import SSAGState
from noisyvr_jax.optimizers.steps import Inverse
from noisyvr_jax.problems import gradients, placement
from noisyvr_jax.problems.constant import best_constant
from noisyvr_jax.problems.gradients import slopes_at
from noisyvr_jax.problems.inputs import checked_params
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.samples import Samples
from noisyvr_jax.problems.sampling import Draws, Pool
from noisyvr_jax.training import optimum
from noisyvr_jax.training.chunks import (
    Capacity,
    ChunkSurvey,
    Moments,
    padded_chunk,
    reweighted,
    survey,
)
from noisyvr_jax.training.pruning import pruned

xp: ModuleType = np  # A stream is set up on the host, so its `Array`s are NumPy's.

_PATIENCE = 32  # Steps decay after this many times the samples that the stiffest direction needs.
_RECENCY = 4  # The average weighs step t by t to the power of one less than this.
_DRAWS = 8  # Of the noise on an outlying row.
_HALVINGS = 60  # They find the logarithm of a step's length to float64's last digit.


class Stream(NamedTuple):
    """What is kept between chunks. Pickled estimators store it.

    Attributes:
        average: Of the iterates.
        slope: The same average of the coefficients' gradients, from which L1's zeros are found.
        optimizer: SSAG's state.
        smoothness: The largest so far, of a batch's summed loss in the scaled columns.
        samples: How many have been taken, by weight.
        peaks: The largest curvature that an outlying row has given to each column.
    """

    params: Params
    average: Params
    slope: Array
    optimizer: SSAGState
    moments: Moments
    smoothness: Array
    samples: Array
    seed: Array
    capacity: Capacity | None = None
    peaks: Any = None  # An array once a chunk has been taken.


class StepSizes(NamedTuple):
    """The step for a unit of gradient, in each centred column and in the intercept."""

    centre: Array
    columns: Array
    intercept: Array

    def slope(self, grads: Params) -> Array:
        """The coefficients' gradient, had the columns been centred."""
        if grads.intercept is None:
            return grads.coef
        return grads.coef - expand(self.centre, grads.coef.ndim) * grads.intercept[None]

    def change(self, grads: Params, move: Array) -> Params:
        """A move of the coefficients, with the intercept's step that goes with it."""
        if grads.intercept is None:
            return Params(move)
        return Params(move, -self.intercept * grads.intercept - self.centre @ move)


def start(problem: Problem, init: Params | None, key: Array) -> Stream:
    """A stream that has seen nothing. `problem` is its first chunk."""
    params = checked_params(problem, _first_guess(problem) if init is None else init)
    zero, columns = xp.zeros((), problem.dtype), xp.zeros(problem.width, problem.dtype)
    moments, slope = Moments(zero, zero, columns, columns, zero), xp.zeros_like(params.coef)
    mean = None if problem.mean_is_known else jax.tree.map(np.zeros_like, params)
    optimizer = SSAGState(xp.zeros(problem.output_shape, problem.dtype), zero, xp.int32(0), mean)
    return Stream(params, params, slope, optimizer, moments, zero, zero, hashing.seed_from(key))


def _first_guess(problem: Problem) -> Params:
    """A chunk may lack a class, so only real targets are a guide. Their median ignores outliers."""
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), problem.params_outline())
    if not problem.intercept or not (problem.loss_fn.of_residual or problem.loss_fn.log_link):
        return zeros
    if problem.loss_fn.log_link:
        best = np.asarray(placement.computed(best_constant, problem).intercept)
        return zeros._replace(intercept=best * np.asarray(problem.targets).any(axis=0))
    counted = slice(None) if problem.weights is None else np.asarray(problem.weights) > 0
    residuals = np.asarray(problem.targets) - np.asarray(problem.shifts(None))
    return zeros._replace(intercept=np.median(residuals[counted], axis=0))


def suits(problem: Problem, stream: Stream) -> bool:
    """Whether the stream has the arrays that this chunk needs, which depend on the settings."""
    theirs, ours = (
        jax.tree.map(lambda x: (x.shape, x.dtype), x)
        for x in (problem.params_outline(), stream.params)
    )
    return theirs == ours and problem.mean_is_known == (stream.optimizer.mean is None)


def moved(problem: Problem, stream: Stream, params: Params, key: Array) -> Stream:
    """The stream at other parameters. It keeps what it knows of the rows, and its steps' length."""
    kept = ("moments", "smoothness", "samples", "seed", "capacity")
    return start(problem, params, key)._replace(**{name: getattr(stream, name) for name in kept})


def share_of(problem: Problem, stream: Stream) -> float:
    """A new chunk's share in a running mean that favours recent rows, as the average does."""
    mean_weight = problem.mean_weight
    weight = problem.shape[0] * float(1 if mean_weight is None else mean_weight)
    return min(1.0, _RECENCY * weight / (weight + float(stream.moments.weight)))


def take_in(problem: Problem, stream: Stream) -> tuple[Stream, Params]:
    """Takes each of the chunk's rows once, in random order. Returns the stream and its answer."""
    rows, mean_weight = problem.num_samples, problem.mean_weight
    problem, capacity = padded_chunk(problem.unlabelled(), stream.capacity)
    length = max(problem.rows.mean_length, 1) if capacity is None else capacity.typical
    # A step visits every column, which its entries should pay for.
    size = 8 ** int(np.clip(np.log2(problem.width / length) // 3, 1, 4))
    peaks = np.zeros(problem.width, problem.dtype) if stream.peaks is None else stream.peaks
    # On the host, a new stream has the types of a stored one.
    stream = jax.device_get(stream._replace(capacity=None, peaks=peaks))
    weight = xp.asarray(1 if mean_weight is None else mean_weight, problem.dtype)
    count = xp.asarray(rows, problem.dtype)
    chunk = survey(problem, count, weight, stream.moments, stream.params, size)
    smoothness = xp.maximum(stream.smoothness, chunk.smoothness)
    seed = hashing.stream(stream.seed, 1)
    stream = stream._replace(moments=chunk.moments, smoothness=smoothness, seed=seed)
    chunk = jax.device_get(chunk)
    with np.errstate(all="ignore"):
        stream = _take_batches(problem, chunk, stream, rows, size)
        if (chunk.usual < 1).any():
            stream = jax.device_get(_take_outliers(problem, chunk, stream))
        return stream._replace(capacity=capacity), _answer(problem, chunk, stream)


def _answer(problem: Problem, chunk: ChunkSurvey, stream: Stream) -> Params:
    """The average, with the zeros that L1 gives it."""
    regulariser, (coef, intercept) = problem.regulariser_in(np, problem.dtype), stream.average
    if problem.penalty is None:
        return Params(regulariser.clipped(coef), intercept)
    scales = chunk.scales + stream.peaks / stream.samples
    sparse = regulariser.clipped(pruned(coef, stream.slope, scales, regulariser.l1_for(coef)))
    return Params(sparse, intercept + chunk.centre @ (coef - sparse) if problem.intercept else None)


def _rate(stream: Stream, samples: Array) -> Array:
    """The step for one sample, in the scaled columns, after so many `samples`."""
    return 1 / stream.smoothness / (1 + samples / (_PATIENCE * stream.smoothness)) ** 0.5


def _step_sizes(chunk: ChunkSurvey, stream: Stream, rate: Array) -> StepSizes:
    return StepSizes(chunk.centre, 1 / (chunk.scales / rate + stream.peaks), rate / chunk.curvature)


def _take_batches(
    problem: Problem, chunk: ChunkSurvey, stream: Stream, rows: int, size: int
) -> Stream:
    """An epoch of SSAG that draws each row once, in a metric without factors."""
    steps, taken = -(-problem.num_samples // size), -(-rows // size)
    samples = chunk.heaviness * (rows - size * np.arange(steps)).clip(0, size)
    totals, first_rate = stream.samples + samples.cumsum(), _rate(stream, stream.samples)
    # A step's share of the average goes to the iterate after it, so the last has its own turn.
    shares = np.minimum(_RECENCY * samples / totals, 1)
    kept = np.append((1 - shares)[::-1].cumprod()[::-1], 1)
    weights = np.append(0, shares * kept[1:]) * (np.arange(steps + 1) <= taken)
    pace = Pace(samples * _rate(stream, totals - samples) / first_rate, 0 * samples, weights[:-1])
    centre, columns, intercept = _step_sizes(chunk, stream, first_rate)
    inverse = Inverse(centre, columns, columns[None][:0], intercept)

    # As importance, a weight scales the control variate too, which would swamp a light row.
    usual = chunk.usual * (1 if problem.weights is None else np.asarray(problem.weights))
    positive = np.count_nonzero(np.asarray(problem.targets)[:rows] > 0)
    sizes = [rows] if problem.rows_per_sample == 1 else [positive, rows - positive]
    strata = xp.array(sizes, np.int32)
    tuning = Tuning(stream.seed, Pool(strata, strata, None, usual), feature_mean=chunk.x_tilde)
    if chunk.row_curvatures is not None:  # As in `fit`, shorter steps bear more curvature.
        ceilings = chunk.row_curvatures / (first_rate * stream.smoothness)
        tuning = tuning._replace(curvatures=ceilings + np.finfo(problem.dtype).tiny)
    running = not problem.mean_is_known
    method = Method(
        "ssag", running=running, rule=Rule.METRIC, steps=steps, batch_size=size, average="fit"
    )
    zeros = jax.tree.map(np.zeros_like, stream.average)
    state = EpochState(stream.params, stream.optimizer, Average(stream.average, zeros, kept[0]))
    first = stream.optimizer.count
    pace_at = jax.tree_util.Partial(_pace_at, pace, first)  # A pytree, so that `jit` can take it.
    epoch = Epoch(first, pace_at, inverse=inverse, ceilings=tuning.curvatures, samples=rows)
    arguments = in_dtype((tuning, state, epoch), problem.dtype)
    params, optimizer, so_far = _run_epoch(problem.with_fields(weights=None), method, *arguments)

    assert so_far is not None
    average = optax.incremental_update(params, so_far.mean, weights[taken])
    slope = stream.slope
    if problem.penalty is not None:  # L1's zeros are found from the gradient at the average.
        weighted = reweighted(problem, rows, usual)
        grads = _gradient(weighted, in_dtype(average, problem.dtype), stream.seed)
        slope = kept[0] * slope + (1 - kept[0]) * StepSizes(centre, columns, intercept).slope(grads)
    changes = {"params": params, "average": average, "slope": slope, "samples": totals[-1]}
    return stream._replace(optimizer=optimizer, **in_dtype(changes, problem.dtype))


def _pace_at(pace: Pace, first: Array, counts: Array) -> Pace:
    return Pace(*(x[counts - first] for x in pace))


def _run_epoch(
    problem: Problem, method: Method, tuning: Tuning, state: EpochState, epoch: Epoch
) -> EpochState:
    if not (optimum.has_kernels(problem, "auto") and placement.suits_epoch_kernel(problem)):
        return jax.device_get(jax.jit(scan.run_epoch)(problem, method, tuning, state, epoch))
    with placement.on_host(problem, problem.dtype) as host:
        run = KernelRun(host, method, tuning, state)
        run.run_epoch(epoch)
        return run.snapshot()


def _gradient(problem: Problem, params: Params, seed: Array) -> Params:
    """An estimate from one perturbed copy of each row."""
    seed = hashing.stream(seed, 0)
    if not placement.can_set_up_on_host(problem):
        return jax.device_get(jax.jit(estimate_gradient)(problem, params, seed))
    with placement.on_host(problem, problem.dtype) as host:
        return placement.drawing(host, estimate_gradient, params, seed)


@jax.jit
def _take_outliers(problem: Problem, chunk: ChunkSurvey, stream: Stream) -> Stream:
    """Implicit steps, of the iterate and the average, for the weight that SSAG left of outliers."""

    def take_row(carry: tuple[Stream, Array]) -> tuple[Stream, Array]:
        stream, rest = carry
        row = jnp.argmax(rest).astype(jnp.int32)
        seeds = hashing.stream(hashing.stream(~stream.seed[0], row), jnp.arange(_DRAWS)[:, None])
        samples = gradients.read_samples(problem, Draws(jnp.full((_DRAWS, 1), row), seeds))

        def step(base: Array, inputs: tuple[Params, Array]) -> tuple[Array, tuple[Params, Array]]:
            sizes, weight = _step_sizes(chunk, stream, inputs[1]), chunk.heaviness * rest[row]
            params, slopes, peaks = _implicit_step(problem, samples, weight, sizes, inputs[0], base)
            return slopes, (params, peaks)

        # The iterate goes first. The slopes at which it ends are the average's base.
        both = (stream.params, _rate(stream, stream.samples)), (stream.average, 1 / stream.samples)
        flat = jnp.zeros((_DRAWS, *problem.output_shape), problem.dtype)
        ends = lax.scan(step, flat, jax.tree.map(lambda *x: jnp.stack(x), *both))[1]
        (params, peaks), (average, _) = (jax.tree.map(itemgetter(k), ends) for k in (0, 1))
        peaks = jnp.maximum(stream.peaks, peaks)
        return stream._replace(params=params, average=average, peaks=peaks), rest.at[row].set(0)

    return lax.while_loop(lambda carry: carry[1].any(), take_row, (stream, 1 - chunk.usual))[0]


def _implicit_step(
    problem: Problem,
    samples: Samples,
    weight: Array,
    sizes: StepSizes,
    params: Params,
    base: Array,
) -> tuple[Params, Array, Array]:
    """A step on some draws of an outlying row, as long as the gradient at its end asks for.

    An explicit step that is stable on such a row is far too short for the others, and this one is
    stable at any length. See "Outlying rows of a stream" in `docs/derivations.md`.

    It seeks the scores at which the loss's slopes are `base`. Returns the new parameters, the
    slopes there, and the curvature that the row gives to each column by itself.
    """
    batch, labels, *_ = samples
    z = batch.matvec(batch.noisy, params.coef) + labels.shifts(params.intercept)

    def slopes(z: Array) -> Array:
        return weight * (slopes_at(problem.loss_fn, labels, z) - base) / len(z)

    shift = scale_rows(labels.signs, slopes(z)).sum(axis=0) if problem.intercept else None
    grads = Params(batch.rmatvec(batch.noisy, slopes(z)), shift)
    slope = sizes.slope(grads)
    slope = problem.regulariser.projected_gradient(params.coef, slope)
    change = sizes.change(grads, -expand(sizes.columns, slope.ndim) * slope)
    rise = batch.matvec(batch.noisy, change.coef)
    rise += labels._replace(offsets=None).shifts(change.intercept)
    fall = -jnp.vdot(slopes(z), rise)

    def halve(turn: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        short = middle * fall < -jnp.vdot(slopes(z + middle * rise), rise)
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    ends = np.array([jnp.finfo(problem.dtype).tiny ** 0.75, 1], problem.dtype)
    length = jnp.where(fall > 0, lax.fori_loop(0, _HALVINGS, halve, tuple(ends))[0], 1)
    parts = sizes.columns * (slope**2).reshape(len(slope), -1).sum(axis=1)
    learnt = (1 - length) * jnp.minimum(parts / jnp.where(fall > 0, fall, 1), 1)
    curvatures = learnt / jnp.maximum(1 - learnt, length) / sizes.columns
    params = problem.clipped(jax.tree.map(lambda x, step: x + length * step, params, change))
    return params, slopes_at(problem.loss_fn, labels, z + length * rise), curvatures
