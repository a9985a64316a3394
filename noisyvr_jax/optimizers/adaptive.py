"""Steps that adapt to each coefficient. See "Default steps" in `docs/derivations.md`.

A bound on the curvature gives each column a safe step. But a classifier's loss is flat on the rows
that it has learnt, which on raw counts are most. So, as in Adagrad, each coefficient's step is
divided by the root of its own rows' slopes. Those are read off S-SAGA's table once an epoch.

A coefficient's stiffness is the inverse of its step size, before the rate and λ are applied.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from noisyvr_jax._arrays import expand, namespace, scale_rows, spread
from noisyvr_jax._pytrees import find_nodes
from noisyvr_jax.optimizers import keywords as kw
from noisyvr_jax.optimizers.keywords import Features, Touched, TouchedTree
from noisyvr_jax.optimizers.ssaga import exchange_slopes
from noisyvr_jax.optimizers.steps import Inverse, Metric, Step, steps_by_column, steps_in_metric
from noisyvr_jax.problems.penalties import L1, Regulariser

# Rates, as shares of the largest stable step. At a share r, an epoch leaves about r/(2 − r) of the
# squared error that S-SAGA's table holds, so r must stay well under 1. A loss with flat tails has
# less curvature than its bound.
_RATE, _FLAT_TAILS_RATE = 0.5, 0.65
# The range of `least_share` without noise. With less, the few rows that are not flat oscillate.
_STEADY_SHARES = 1 / 8, 2 / 3
# The exponent in `row_share`. At 1, rows of uneven size with a rare class end ten times further
# from the optimum. At ½, many classes on raw counts take half as many epochs again.
_ROW_POWER = 0.75
_CONSTANT_EPOCHS = 1  # The first epoch fills the table, and has most of the way to go.


class Slopes(NamedTuple):
    """Three means over a table of slopes.

    Attributes:
        mean: Of |slope|. It is zero before the first step.
        steep: Of |slope|, weighted by itself.
        size: Of the rows' sizes, weighted by |slope|.
    """

    mean: Array
    steep: Array
    size: Array

    @classmethod
    def of(cls, sums: Array, count: ArrayLike) -> "Slopes":
        """From the `slope_sums` of `count` rows."""
        first, second, sized = namespace(sums).maximum(sums, 0)
        divisor = namespace(sums).where(first > 0, first, 1)
        return cls(first / count, second / divisor, sized / divisor)


def slope_sums(table: Array, sizes: ArrayLike | None) -> Array:
    """The sums over the rows of |slope|, of its square and of its product with the row's size."""
    parts = table, table * table, scale_rows(sizes, table)
    return namespace(table).stack([x.sum() for x in parts]) / (table.size // len(table))


class Adaptation(NamedTuple):
    """The numbers by which all columns' curvature bounds are relaxed during one epoch.

    Attributes:
        mean_slope: The mean |slope| over the table.
        least_share: The floor on the share of its bound that a column keeps.
        row_share: A further factor, under 1 if the rows that still have a slope are small.
    """

    mean_slope: Array
    least_share: Array
    row_share: Array


class Pacing(NamedTuple):
    """How the steps change with their number. The constants come from experiment, not from proof.

    Attributes:
        steps: Steps an epoch.
        noisy: Whether the gradients stay noisy at the optimum, so that the steps must decay.
        flat_tails: Whether the loss is the logistic one or softmax.
        outputs: K.
        dtype: That of the steps.
        views: How many epochs make one pass over the rows.
        xp: NumPy or `jax.numpy`.
    """

    steps: int
    noisy: bool | Array
    flat_tails: bool
    outputs: int
    dtype: DTypeLike
    views: int = 1
    xp: ModuleType = jnp

    @property
    def steady_rate(self) -> float:
        """The rate where nothing decays."""
        return _FLAT_TAILS_RATE if self.flat_tails else _RATE

    def late(self, count: Array) -> Array:
        """Epochs since the rate began to decay. Without noise it never does, so this is 0."""
        late = self.xp.maximum(count.astype(self.dtype) / self.steps - _CONSTANT_EPOCHS, 0)
        return late * self.noisy

    def fading(self, count: Array) -> Array:
        """The rate over the initial rate, which decays as 1/√t."""
        return 1 / self.xp.sqrt(1 + self.late(count) / 2)

    def rate(self, count: Array) -> Array:
        """`Step.rate`. Under noise it starts twice as high if bounded slopes rule out a blow-up."""
        first = self.steady_rate * self.xp.where(self.noisy & self.flat_tails, 2, 1)
        return first.astype(self.dtype) * self.fading(count)

    def decay(self, count: Array) -> Array:
        """`Step.decay`. With noise a step tends to 4/(λt), and without it stays under 1/(λn)."""
        steady = self.xp.where(self.noisy, 0, self.views).astype(self.dtype)
        return self.steps * (self.late(count) / 4 + steady)

    def least_share(self, count: Array, slopes: Slopes) -> Array:
        """The floor on `curvature_share`.

        Under noise it falls as the rate does, so that no step outgrows the first ones.
        K outputs divide a row's curvature among them, but only decaying steps can rely on that.
        Constant ones must be stable on the steepest rows.
        """
        decaying = self.fading(count) / self.outputs**0.5
        if not self.flat_tails:
            return self.xp.where(self.noisy, decaying, 1)
        return self.xp.where(
            self.noisy, decaying / 2, self.xp.clip(3 * slopes.steep, *_STEADY_SHARES)
        )

    def adaptation(self, count: Array, slopes: Slopes) -> Adaptation:
        """For the epoch that begins at `count`. Before the first step, the bounds hold in full."""
        shares = self.least_share(count, slopes), self.row_share(slopes)
        return Adaptation(slopes.mean, *(self.xp.where(slopes.mean > 0, x, 1) for x in shares))

    def row_share(self, slopes: Slopes) -> Array:
        """Scales the bound to the size of the rows that still have a slope.

        Larger rows then overshoot. That is harmless only where steps decay and the loss is flat.
        """
        least = (2 * slopes.mean) ** _ROW_POWER
        return self.xp.where(self.noisy, self.xp.minimum(self.xp.maximum(slopes.size, least), 1), 1)


class Bounds(NamedTuple):
    """Statistics of the columns, known before the first step. Each has one number a column.

    Attributes:
        stiffness: 1/(the largest step that is stable however the loss curves), without λ.
        squares: The weighted mean of x² over all rows.
        entries: How many rows have an entry, or 0 to use the mean slope of all rows instead.
    """

    stiffness: optax.Params
    squares: optax.Params
    entries: optax.Params


def curvature_share(slope: Array, least: Array) -> Array:
    """Estimates the curvature as a share of its bound, from a mean |slope|: √(2·slope).

    The logistic loss reaches its bound at the slope ½. Without the root, steps overshoot where the
    noise is small and the rows nearly separable.
    """
    xp = namespace(slope, least)
    return xp.minimum(xp.maximum(xp.sqrt(2 * slope), least), 1)


def adapted_stiffness(bounds: Bounds, sums: Array, adaptation: Adaptation) -> Array:
    """The stiffness of each coefficient of one parameter, without λ.

    `sums` has each coefficient's mean of |slope|·x² over all rows. The mean slope counts as one
    more row of each column.
    """
    stiffness, squares, entries = (expand(x, sums.ndim) for x in bounds)
    own = jnp.maximum(sums, 0) / jnp.where(squares > 0, squares, 1)
    own = (entries * own + adaptation.mean_slope) / (entries + 1)
    return stiffness * curvature_share(own, adaptation.least_share) * adaptation.row_share


class DenseBounds(NamedTuple):
    """A bound on a batch's Hessian, and the share of it that comes from sampling the batch."""

    metric: Metric
    scatter: Array

    def slowness(
        self,
        pacing: Pacing,
        count: Array,
        table: tuple[Array, Slopes] | None,
        damping: Array | float = 1,
    ) -> Array:
        """The factor on the metric, an inverse rate, in the epoch that begins at `count`.

        `table` is None, or has the largest of the outputs' mean |slope|, and the `Slopes`. One
        matrix serves all coefficients, so the steepest decide.
        """
        # Curvature that all batches share adds no noise, so its rate does not decay.
        noisy, exact = pacing.rate(count + pacing.steps // 2), 2 * pacing.steady_rate
        slowness = damping * (self.scatter / noisy + (1 - self.scatter) / exact)
        if table is None:
            return slowness
        steepest, slopes = table
        return slowness * curvature_share(steepest, pacing.adaptation(count, slopes).least_share)

    def inverse(self, pacing: Pacing, count: Array, slowness: Array, l2: ArrayLike) -> Inverse:
        """That epoch's preconditioner. Its ridge keeps a large `l2` stable at any rate."""
        decay = pacing.xp.maximum(slowness, 1) + pacing.decay(count + pacing.steps // 2)
        return self.metric.times(slowness).inverse(l2 * decay)


class AdaptiveState(NamedTuple):
    """State of `adaptive_steps`.

    Attributes:
        count: Steps taken.
        slopes: Each row's last |slope|.
        sums: Each coefficient's mean of `slopes`·x² over all rows.
        stiffness: Each coefficient's inverse step size in this epoch, without λ. Under a metric it
            is the factor on that metric.
    """

    count: Array  # type: ignore[assignment]
    slopes: Array
    sums: optax.Params
    stiffness: optax.Params

    def for_slices(self) -> "SlicedAdaptiveState":
        """The initial state for use inside `lazy`."""
        renewed = jax.tree.map(lambda x: jnp.full(x.shape, -1, jnp.int32), self.sums)
        zeros = jnp.zeros(3, self.slopes.dtype)
        return SlicedAdaptiveState(self, renewed, zeros, zeros)


class SlicedAdaptiveState(NamedTuple):
    """State of `adaptive_steps` inside `lazy`, where no step may visit every column or row.

    A column's sums change only when it is touched. So its stiffness can wait for that, too.

    Attributes:
        whole: The `AdaptiveState`.
        renewed: The step at which the epoch of each coefficient's stiffness began.
        totals: The sums over the table that set each epoch's steps.
        first_totals: Those when this epoch began.
    """

    whole: AdaptiveState
    renewed: optax.Params
    totals: Array
    first_totals: Array


def scale_by_adaptive_steps(
    bounds: Bounds | DenseBounds,
    row_sizes: Array,
    regularisers: optax.Params,
    pacing: Pacing,
    *,
    adapts: bool,
    smoothed: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Turns each direction into a proximal step of its coefficient's own length.

    Args:
        bounds: Each field of `Bounds` has the parameters' structure.
        row_sizes: Each row's squared norm, as a share of what the bounds allow for.
        regularisers: A `Regulariser` for each parameter.
        pacing: The schedules.
        adapts: Whether the loss flattens where its slope vanishes. If not, the bounds stay.
        smoothed: Whether to use `smoothed_slopes`, as Taylor-SAGA's table does.
    """
    num_samples = len(row_sizes)
    regulariser = find_nodes(regularisers, Regulariser)[0]  # That of the coefficients.
    penalty = L1(regulariser.l1) if regulariser.has_l1 else None

    def init(params: optax.Params) -> AdaptiveState:
        zeros = optax.tree.zeros_like(params)
        table = jnp.zeros((num_samples, *kw.output_shape(params, None)), kw.float_dtype(params))
        return AdaptiveState(jnp.int32(0), table, zeros, zeros)

    def stiffness_for(
        state: AdaptiveState, totals: Array, touched: TouchedTree | None
    ) -> optax.Params:
        """The stiffness for the current epoch, from the table's `slope_sums` at its start."""
        start, slopes = state.count - state.count % pacing.steps, Slopes.of(totals, num_samples)
        if isinstance(bounds, DenseBounds):
            table = (state.slopes.mean(axis=0).max(), slopes) if adapts else None
            slowness = bounds.slowness(pacing, start, table)
            return jax.tree.map(lambda x: spread(slowness.astype(x.dtype), x.shape), state.sums)

        def of_leaf(part: Touched | None, sums: Array, *own: Array) -> Array:
            on_slots = Bounds(*(kw.sliced(part, x) for x in own))
            return adapted_stiffness(on_slots, sums, pacing.adaptation(start, slopes))

        return kw.map_touched(
            of_leaf, touched, state.sums, *(kw.prune(x, state.sums) for x in bounds)
        )

    def renew_all(state: AdaptiveState) -> AdaptiveState:
        """Recomputes every stiffness at the first step of an epoch."""
        stiffness = lax.cond(
            state.count % pacing.steps == 0,
            lambda: stiffness_for(state, slope_sums(state.slopes, row_sizes), None),
            lambda: state.stiffness,
        )
        return state._replace(stiffness=stiffness)

    def renew_touched(
        state: SlicedAdaptiveState, touched: TouchedTree | None
    ) -> SlicedAdaptiveState:
        """Recomputes a column's stiffness at its first touch in an epoch."""
        whole = state.whole
        start = whole.count - whole.count % pacing.steps
        first_totals = jnp.where(whole.count == start, state.totals, state.first_totals)
        stiffness = jax.tree.map(
            lambda renewed, old, new: jnp.where(renewed == start, old, new),
            state.renewed,
            whole.stiffness,
            stiffness_for(whole, first_totals, touched),
        )
        renewed = optax.tree.full_like(state.renewed, start)
        whole = whole._replace(stiffness=stiffness)
        return SlicedAdaptiveState(whole, renewed, state.totals, first_totals)

    def steps(
        directions: optax.Updates,
        params: optax.Params,
        state: AdaptiveState,
        touched: TouchedTree | None,
    ) -> optax.Updates:
        count = state.count
        if isinstance(bounds, DenseBounds) and touched is None:
            start, slowness = count - count % pacing.steps, state.stiffness.coef.ravel()[0]
            inverse = bounds.inverse(pacing, start, slowness, regulariser.l2)
            return steps_in_metric(directions, params, inverse, regulariser, Step(count, 1))

        def with_ridge(part: Touched | None, stiffness: Array, own: Regulariser) -> Array:
            l2 = kw.sliced(part, own.l2) if own.l2.ndim else own.l2
            total = stiffness + expand(l2, stiffness.ndim)
            return jnp.where(total > 0, total, 1)  # It is 0 in an unused slot.

        visible = kw.prune(regularisers, directions)
        stiffness = kw.map_touched(with_ridge, touched, state.stiffness, visible)
        step = Step(count, pacing.rate(count), pacing.decay(count))
        return steps_by_column(directions, params, stiffness, visible, step, touched)

    def update(
        updates: optax.Updates,
        state: AdaptiveState | SlicedAdaptiveState,
        params: optax.Params | None = None,
        *,
        slopes: ArrayLike | None = None,
        smoothed_slopes: ArrayLike | None = None,
        indices: ArrayLike | None = None,
        mean_features: Features | None = None,
        clean_features: Features | None = None,
        touched: TouchedTree | None = None,
        **ignored: object,
    ) -> tuple[optax.Updates, AdaptiveState | SlicedAdaptiveState]:
        if regulariser.has_kinks:
            kw.require("Under L1 or bounds, `adaptive_steps`", params=params)
        if isinstance(state, SlicedAdaptiveState):
            state = renew_touched(state, touched)
            whole = state.whole
        else:
            whole = renew_all(state)
        count, table, sums, _ = whole
        kw.report(whole, "adaptive_steps", params=params, penalty=penalty)
        if adapts:
            rows = clean_features if mean_features is None else mean_features
            kw.require("`adaptive_steps`", slopes=slopes, indices=indices, mean_features=rows)
            if smoothed and smoothed_slopes is not None:
                slopes = smoothed_slopes
            table, old, change = exchange_slopes(
                table, indices, abs(jnp.asarray(slopes, table.dtype))
            )
            sums = optax.tree.add(sums, kw.weighted_sum(rows, change / num_samples, sums, power=2))
            if isinstance(state, SlicedAdaptiveState):
                sizes = jnp.asarray(row_sizes)[indices]
                gain = slope_sums(old + change, sizes) - slope_sums(old, sizes)
                state = state._replace(totals=state.totals + gain)
        after = whole._replace(count=optax.safe_increment(count), slopes=table, sums=sums)
        updates = steps(updates, params, whole, touched)
        if isinstance(state, SlicedAdaptiveState):
            return updates, state._replace(whole=after)
        return updates, after

    return optax.GradientTransformationExtraArgs(init, update)
