"""SSAG over chunks that are each seen once, in memory that does not grow.

The steps are scaled and centred by the moments of all the rows so far. Those of one chunk would
depend on its gradients, and so lead to another optimum.
"""

from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import in_dtype
from noisyvr_jax.epochs import scan
from noisyvr_jax.epochs.averages import Average
from noisyvr_jax.epochs.inputs import Epoch, Pace, Snapshot, Tuning
from noisyvr_jax.epochs.methods import Method
from noisyvr_jax.epochs.native import KernelRun
from noisyvr_jax.epochs.plan import Plan, Rule
from noisyvr_jax.optimizers.ssag import SSAGState
from noisyvr_jax.optimizers.steps import Inverse
from noisyvr_jax.problems import estimates, gradients, hosting
from noisyvr_jax.problems.constant import best_constant
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem, checked_params, mean_weight_of, task_of
from noisyvr_jax.problems.rows import Draws
from noisyvr_jax.problems.sampling import Pool
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training import optimum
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
        slope: A like average of the coefficients' gradients, which tells L1's zeros.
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
    mean = None if task.mean_is_known else jax.tree.map(np.zeros_like, params)
    optimizer = SSAGState(np.zeros(task.output_shape, task.dtype), zero, np.int32(0), mean)  # type: ignore[arg-type]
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
    stream = stream._replace(
        moments=chunk.moments, smoothness=np.maximum(stream.smoothness, chunk.smoothness)
    )
    chunk = jax.device_get(chunk)
    with np.errstate(all="ignore"):
        stream = _take_batches(
            task, chunk, stream._replace(seed=hashing.stream(stream.seed, 1)), size
        )
        if (chunk.usual < 1).any():
            stream = jax.device_get(_take_outliers(task, chunk, stream))
        return stream._replace(capacity=capacity), _answer(task, chunk, stream)


def _answer(task: Task, chunk: ChunkSurvey, stream: Stream) -> Params:
    """The average, with the zeros that L1 gives it."""
    regulariser, (coef, intercept) = task.regulariser_in(np, task.dtype), stream.average
    if task.penalty is None:
        return Params(regulariser.clipped(coef), intercept)
    scales = chunk.scales + stream.peaks / stream.samples
    sparse = regulariser.clipped(pruned(coef, stream.slope, scales, regulariser.l1_for(coef)))
    return Params(sparse, intercept + chunk.centre @ (coef - sparse) if task.intercept else None)


def _rate(stream: Stream, samples: Any) -> Array:
    """The step for one sample, in the scaled columns, after so many `samples`."""
    return 1 / stream.smoothness / (1 + samples / (_PATIENCE * stream.smoothness)) ** 0.5


def _step_sizes(chunk: ChunkSurvey, stream: Stream, rate: Array) -> StepSizes:
    return StepSizes(chunk.centre, 1 / (chunk.scales / rate + stream.peaks), rate / chunk.curvature)


def _take_batches(task: Task, chunk: ChunkSurvey, stream: Stream, size: int) -> Stream:
    """An epoch of SSAG that draws each row once, in a metric without factors."""
    rows = int(task.num_samples if task.rows.count is None else task.rows.count)
    steps, taken = -(-task.num_samples // size), -(-rows // size)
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
    usual = chunk.usual * (1 if task.weights is None else np.asarray(task.weights))
    usual *= np.arange(len(usual)) < rows
    positive = np.count_nonzero(np.asarray(task.targets)[:rows] > 0)
    strata: Any = np.array([rows] if task.sides == 1 else [positive, rows - positive], np.int32)
    tuning = Tuning(Pool(strata, strata, None, usual), feature_mean=chunk.x_tilde)
    if chunk.row_curvatures is not None:  # As in `fit`, shorter steps bear more curvature.
        ceilings = chunk.row_curvatures / (first_rate * stream.smoothness)
        tuning = tuning._replace(curvatures=ceilings + np.finfo(task.dtype).tiny)
    method = Method("ssag", running=not task.mean_is_known)
    plan = Plan(method, Rule.METRIC, steps, size, "shuffle", "fit")
    zeros = jax.tree.map(np.zeros_like, stream.average)
    snapshot = Snapshot(stream.params, stream.optimizer, Average(stream.average, zeros, kept[0]))
    arguments = in_dtype((tuning, snapshot, stream.seed, pace, inverse, rows), task.dtype)
    params, optimizer, average = _run_epoch(replace(task, weights=None), plan, *arguments)

    average = optax.incremental_update(params, average.mean, weights[taken])
    slope = stream.slope
    if task.penalty is not None:  # The average's own gradient tells L1's zeros.
        weighted = replace(task, weights=usual.astype(task.dtype))
        grads = _gradient(weighted, in_dtype(average, task.dtype), stream.seed)
        slope = kept[0] * slope + (1 - kept[0]) * StepSizes(centre, columns, intercept).slope(grads)
    changes = {"params": params, "average": average, "slope": slope, "samples": totals[-1]}
    return stream._replace(optimizer=optimizer, **in_dtype(changes, task.dtype))


def _run_epoch(task: Task, plan: Plan, tuning: Tuning, snapshot: Snapshot, *others: Any) -> Any:
    if not (optimum.has_kernels(task, "auto") and hosting.suits_epoch_kernel(task)):
        return jax.device_get(_scan_epoch(task, plan, tuning, snapshot, *others))
    with hosting.on_host(task, task.dtype) as host:
        run = KernelRun(host, plan, tuning, snapshot, others[0])
        run.run_epoch(_epoch(tuning, snapshot, *others[1:]))
        return run.snapshot()


@jax.jit
def _scan_epoch(
    task: Task, plan: Plan, tuning: Tuning, snapshot: Snapshot, seed: Array, *others: Any
) -> Snapshot:
    return scan.run_epoch(task, plan, tuning, snapshot, seed, _epoch(tuning, snapshot, *others))


def _epoch(tuning: Tuning, snapshot: Snapshot, pace: Pace, inverse: Inverse, rows: Any) -> Epoch:
    start = snapshot.optimizer.count

    def pace_at(counts: Array) -> Pace:
        return Pace(*(x[counts - start] for x in pace))

    return Epoch(start, pace_at, inverse=inverse, ceilings=tuning.curvatures, samples=rows)


def _gradient(task: Task, params: Params, seed: Array) -> Params:
    """From one perturbed copy of each row."""
    seed = hashing.stream(seed, 0)
    if not hosting.can_assist_epochs(task):
        return jax.device_get(jax.jit(estimates.gradient)(task, params, seed))
    with hosting.on_host(task, task.dtype) as host:
        return host.drawing(estimates.gradient, params, seed)


@jax.jit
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
        both = (stream.params, _rate(stream, stream.samples)), (stream.average, 1 / stream.samples)
        flat = jnp.zeros((_DRAWS, *task.output_shape), task.dtype)
        ends = lax.scan(step, flat, jax.tree.map(lambda *x: jnp.stack(x), *both))[1]
        (params, peaks), (average, _) = (jax.tree.map(itemgetter(k), ends) for k in (0, 1))
        peaks = jnp.maximum(stream.peaks, peaks)
        return stream._replace(params=params, average=average, peaks=peaks), rest.at[row].set(0)

    return lax.while_loop(lambda carry: carry[1].any(), take_row, (stream, 1 - chunk.usual))[0]
