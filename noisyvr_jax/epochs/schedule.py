"""The inputs of the scan and the kernel: a run's `Tuning`, an `Epoch`, and its steps' `Pace`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from noisyvr_jax._arrays import compensated_add, in_dtype, namespace, reciprocal
from noisyvr_jax.epochs import metric, scaling
from noisyvr_jax.epochs.defaults import absorbing, absorbs_noise
from noisyvr_jax.epochs.methods import Method, Rule
from noisyvr_jax.optimizers.adaptive import (
    Adaptation,
    Bounds,
    DenseBounds,
    Pacing,
    Slopes,
    slope_sums,
)
from noisyvr_jax.optimizers.schedules import InverseTime, rates_at
from noisyvr_jax.optimizers.steps import Inverse
from noisyvr_jax.problems import means
from noisyvr_jax.problems.losses.regression import TweedieFamily
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.sampling import Pool, make_pool, touch_chances
from noisyvr_jax.problems.smoothness import row_curvatures, smoothness_bound

_EPOCHS_BEFORE_AVERAGING = 2  # The iterates before that are mostly the start's error.


class Weighting(NamedTuple):
    """Step t, counted from `start`, gives the iterate before it ((gamma + t − 1)/unit)^power.

    The power is 0, 1 or 2. By default the weights are equal.
    """

    gamma: ArrayLike = 0.0
    start: ArrayLike = 0
    power: ArrayLike = 0
    unit: ArrayLike = 1.0

    def weights(self, counts: Array, dtype: DTypeLike) -> Array:
        xp = namespace(counts, *self)
        since = counts - xp.asarray(self.start, jnp.int32)
        base = ((self.gamma + since.astype(dtype)) / self.unit).astype(dtype)
        constant, linear, square = (self.power == k for k in range(3))
        return (since >= 0) * (constant + base * (linear + base * square))

    def total(self, count: Array, dtype: DTypeLike) -> Array:
        """The sum of the weights of the first `count` steps."""
        xp = namespace(count, *self)
        n = xp.maximum(count - xp.asarray(self.start, jnp.int32), 0).astype(dtype)
        mean, variance = (self.gamma + (n - 1) / 2) / self.unit, (n * n - 1) / 12 / self.unit**2
        mean = xp.where(self.power == 2, mean**2 + variance, xp.where(self.power == 1, mean, 1))
        return (n * mean).astype(dtype)


class Average(NamedTuple):
    """A weighted mean, what rounding has left out of it, and the sum of its weights."""

    mean: Params
    residual: Params
    weight: Array

    def including(self, last: Params, lag: Params, weight: Array) -> "Average":
        """With a stretch of iterates whose weighted sum is `weight`·`last` + `lag`."""
        total = self.weight + weight

        def change(x: Array, lag: Array, mean: Array, residual: Array) -> Array:
            return (weight * (x - mean - residual) + lag) * reciprocal(total)

        move = jax.tree.map(change, last, lag, self.mean, self.residual)
        return Average(*compensated_add(self.mean, self.residual, move), total)


class EpochState(NamedTuple):
    """A run between epochs: the last iterate, the method's state and the average."""

    params: Params
    optimizer: optax.OptState
    average: Average | None


class Tuning(NamedTuple):
    """What is fixed through a run. A field that its steps do not need is None.

    Attributes:
        seed: That of all its draws.
        pool: What rows are drawn from.
        rarity: For each column, 1/(its chance of being in a sample), or under `lazy` in a batch.
        bounds: The curvature bounds behind the default steps, by column or as a metric.
        row_sizes: As in `ColumnScales`.
        curvatures: Under a log link, the φ″ that each row's default steps allow for.
        smoothness: L, where all columns share a default step.
        l2: λ plus the noise's variance, where that is absorbed.
        feature_mean: SSAG's x̃.
        weighting: The averaging weights.
    """

    seed: Array
    pool: Pool
    rarity: Array | None = None
    bounds: Bounds | DenseBounds | None = None
    row_sizes: Array | None = None
    curvatures: Array | None = None
    smoothness: Array | None = None
    l2: Array | None = None
    feature_mean: Params | None = None
    weighting: Weighting = Weighting()

    def of_steps(self, problem: Problem) -> Problem:
        """The problem as the steps see it."""
        return problem if self.l2 is None else absorbing(problem, self.l2)


class Pace(NamedTuple):
    """Some steps' rates and decays, as in `Step`, and the weight of the iterate before each."""

    rates: Array
    decays: Array
    weights: Array


class Epoch(NamedTuple):
    """What is fixed through an epoch.

    Attributes:
        start: The number of its first step.
        pace: Maps the numbers of some of its steps to their `Pace`.
        adaptation: What the columns' stiffness is renewed from, if it adapts.
        inverse: The steps under a metric.
        ceilings: The most curvature that each row may show, for `TweedieFamily.tempered`.
        samples: How many it takes, if that is fewer than its steps have room for.
    """

    start: Array
    pace: Callable[[Array], Pace]
    adaptation: Adaptation | None = None
    inverse: Inverse | None = None
    ceilings: Array | None = None
    samples: Array | int | None = None

    def rate(self, count: Array) -> Array:
        return self.pace(count[None]).rates[0]


def tune(problem: Problem, method: Method, seed: Array) -> Tuning:
    """Sets a run up, in a few passes over the rows."""
    weighting, l2 = _weighting(problem, method), None
    if absorbs_noise(problem, method):
        problem = absorbing(problem, l2 := problem.regulariser.l2 + means.mean_variance(problem))
    if method.scales_columns:
        tuning = _scaled(problem, method, seed)
    else:
        tuning = Tuning(seed, make_pool(problem))
    if method.rule is Rule.LAZY:
        chances = touch_chances(problem, method.batch_size, method.sampling != "uniform")
        tuning = tuning._replace(rarity=reciprocal(chances))
    elif method.rule is Rule.TOUCHED and not method.scales_columns:
        tuning = tuning._replace(rarity=scaling.rarities(problem))
    elif method.default_steps and not method.scales_columns:
        tuning = tuning._replace(smoothness=smoothness_bound(problem, worst_case=False))
    if method.name == "ssag" and not method.running:
        tuning = tuning._replace(feature_mean=method.feature_mean or means.feature_mean(problem))
    return in_dtype(tuning._replace(l2=l2, weighting=weighting), problem.dtype)


def epoch_at(
    problem: Problem,
    method: Method,
    tuning: Tuning,
    start: Array,
    table: Array | None,
    damping: Array,
) -> Epoch:
    """The epoch that begins at the step `start`.

    `table` has S-SAGA's slopes, which are all that default steps adapt to, so a run resumes from
    the method's own state. Default rates are divided by the `damping`.
    """
    xp, pace, learning_rate = problem.xp, pacing(problem, method), method.learning_rate
    table = (
        abs(table) if table is not None and method.has_slopes and method.scales_columns else None
    )

    def pace_at(counts: Array) -> Pace:
        decays = xp.zeros(counts.shape, problem.dtype)
        if method.rule is Rule.METRIC or (learning_rate is None and not method.default_steps):
            rates = decays + 1  # The metric, or a user's chain, has its own.
        elif not method.default_steps:
            rates = rates_at(learning_rate, counts, problem.dtype)
        elif tuning.smoothness is None:  # Each column has its own bound.
            rates, decays = pace.rate(counts) / damping, pace.decay(counts)
        else:
            rates = _shared_rates(problem, method, tuning.smoothness * damping, counts)
        weights = tuning.weighting.weights(counts, problem.dtype)
        return Pace(*(x.astype(problem.dtype) for x in (rates, decays, weights)))

    epoch, slopes, steepest, n = Epoch(start, pace_at), None, None, problem.num_samples
    if table is not None and adapts(problem, method):
        slopes = Slopes.of(problem.rows.psum(slope_sums(table, tuning.row_sizes)), n)
        if method.rule is Rule.METRIC:
            steepest = problem.rows.psum(table.sum(axis=0)).max() / n, slopes
    if isinstance(tuning.bounds, DenseBounds):
        slowness = tuning.bounds.slowness(pace, start, steepest, damping)
        l2 = tuning.of_steps(problem).regulariser.l2
        inverse = tuning.bounds.inverse(pace, start, slowness.astype(problem.dtype), l2)
        epoch = epoch._replace(inverse=inverse)
    elif slopes is not None:
        epoch = epoch._replace(adaptation=pace.adaptation(start, slopes))
    if tuning.curvatures is None:
        return epoch
    # Shorter steps bear more curvature. The slopes so far keep the ceiling clear of the optimum.
    ceilings = tuning.curvatures * damping / pace.fading(start) + jnp.finfo(problem.dtype).tiny
    if table is not None:
        weights = problem.row_weights()
        ceilings += 2 * table.reshape(len(table), -1).max(axis=1) * reciprocal(weights)
    return epoch._replace(ceilings=ceilings.astype(problem.dtype))


def pacing(problem: Problem, method: Method) -> Pacing:
    noisy, outputs = method.stays_noisy(problem), math.prod(problem.output_shape)
    flat_tails = problem.loss_fn.flat_tails
    return Pacing(method.steps, noisy, flat_tails, outputs, problem.dtype, method.views, problem.xp)


def adapts(problem: Problem, method: Method) -> bool:
    """Whether default steps follow a table of slopes. A loss of real targets need not flatten."""
    return method.scales_columns and method.has_slopes and problem.loss_fn.labels != "real"


def centres_outputs(problem: Problem, method: Method) -> bool:
    """Whether an epoch ends by taking out of each column what all its outputs share.

    Softmax ignores that part, but the Taylor correction's noise grows with it and feeds it. On raw
    iris under dropout, 20 epochs leave a gap of 0.05 with it, and 0.001 without.
    """
    return (
        method.scales_columns
        and method.takes_taylor_steps(problem)
        and problem.loss_fn.shift_invariant
    )


def _scaled(problem: Problem, method: Method, seed: Array) -> Tuning:
    by_importance = method.sampling == "importance"
    curvatures = row_curvatures(problem) if isinstance(problem.loss_fn, TweedieFamily) else None
    if method.rule is Rule.METRIC:
        pool, dense = metric.measure(problem, method.batch_size, by_importance)
        return Tuning(seed, pool, bounds=dense, curvatures=curvatures)
    pool, (rarity, bounds, sizes) = scaling.scale_columns(problem, method.batch_size, by_importance)
    tuning = Tuning(seed, pool, rarity, bounds, sizes, curvatures)
    return tuning if method.rule is Rule.TOUCHED else tuning._replace(rarity=None)


def _shared_rates(problem: Problem, method: Method, smoothness: Array, counts: Array) -> Array:
    """Default rates that all columns share."""
    pace, regulariser = pacing(problem, method), problem.regulariser
    if method.name == "smiso":  # The largest α that its theorem allows, and then its decay.
        first = problem.xp.minimum(0.5, method.steps / (4 * smoothness / regulariser.convexity - 2))
        return 1 / (1 / first + pace.late(counts) / 2)
    return 1 / (smoothness / pace.rate(counts) + regulariser.smoothness * pace.decay(counts))


def _weighting(problem: Problem, method: Method) -> Weighting:
    """The averaging weights: the paper's for its schedule, and t² for default steps."""
    if isinstance(rate := method.learning_rate, InverseTime):
        return Weighting(rate.gamma, rate.constant_steps, 1, rate.gamma + method.steps)
    if not method.default_steps:
        return Weighting()
    never = jnp.iinfo(jnp.int32).max
    start = min(_EPOCHS_BEFORE_AVERAGING * method.steps, never)
    if method.has_noise_floor(problem):
        start = problem.xp.where(method.stays_noisy(problem), start, never)
    return Weighting(1.0, start, 2, float(method.steps))
