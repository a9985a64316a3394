"""Steps that adapt to each coefficient. See "Default steps" in `docs/derivations.md`.

A bound on the curvature gives each column a safe step. But a classifier's loss is flat on the rows
that it has learnt, which on raw counts are most. So, as in Adagrad, each coefficient's step is
divided by the root of its own rows' slopes. Those are read off S-SAGA's table once an epoch.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from noisyvr_jax._arrays import expand, namespace, scale_rows, spread
from noisyvr_jax._pytrees import find_nodes
from noisyvr_jax.optimizers.keywords import (
    Touched,
    float_dtype,
    map_touched,
    output_shape,
    prune,
    report,
    require,
    sliced,
    weighted_sum,
)
from noisyvr_jax.optimizers.ssaga import exchange_slopes
from noisyvr_jax.optimizers.steps import Inverse, Metric, Step, steps_by_column, steps_in_metric
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.regulariser import Regulariser

# As shares of the largest stable step. At a share r, an epoch leaves about r/(2 − r) of the
# squared error that S-SAGA's table holds, so r must stay well under 1. A loss with flat tails has
# less curvature than its bound.
_RATE, _FLAT_TAILS_RATE = 0.5, 0.65
_STEADY_SHARES = 1 / 8, 2 / 3  # With less, the few rows that are not flat oscillate.
# At 1, rows of uneven size with a rare class end ten times further off. At ½, many classes on raw
# counts take half as many epochs again.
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
    def of(cls, sums: Array, count: Any) -> "Slopes":
        """From the `slope_sums` of `count` rows."""
        first, second, sized = namespace(sums).maximum(sums, 0)
        divisor = namespace(sums).where(first > 0, first, 1)
        return cls(first / count, second / divisor, sized / divisor)


def slope_sums(table: Array, sizes: Any) -> Array:
    """The sums over the rows of |slope|, of its square and of its product with the row's size."""
    parts = table, table * table, scale_rows(sizes, table)
    return namespace(table).stack([x.sum() for x in parts]) / (table.size // len(table))


class Adaptation(NamedTuple):
    """What all columns share through an epoch: see `Slopes.mean` and the methods of `Pacing`."""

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

    steps: Any
    noisy: Any
    flat_tails: bool
    outputs: int
    dtype: Any
    views: int = 1
    xp: Any = jnp

    @property
    def steady_rate(self) -> float:
        """The rate where nothing decays."""
        return _FLAT_TAILS_RATE if self.flat_tails else _RATE

    def late(self, count: Array) -> Array:
        """Epochs since the constant phase ended. Without noise it never does."""
        late = self.xp.maximum(count.astype(self.dtype) / self.steps - _CONSTANT_EPOCHS, 0)
        return late * self.noisy

    def fading(self, count: Array) -> Array:
        """The share of the first rate that is left."""
        return 1 / self.xp.sqrt(1 + self.late(count) / 2)

    def rate(self, count: Array) -> Array:
        """It starts twice as high where slopes are bounded, as the steps then cannot blow up."""
        first = self.steady_rate * self.xp.where(self.noisy & self.flat_tails, 2, 1)
        return first.astype(self.dtype) * self.fading(count)

    def decay(self, count: Array) -> Array:
        """With noise, a step tends to 4/(λt). Without, it stays under 1/(λn), as in SAGA."""
        steady = self.xp.where(self.noisy, 0, self.views).astype(self.dtype)
        return self.steps * (self.late(count) / 4 + steady)

    def least_share(self, count: Array, slopes: Slopes) -> Array:
        """Under noise it falls as the rate does, so that no step outgrows the first ones.

        K outputs divide a row's curvature among them, but only decaying steps can rely on that.
        Constant ones must be stable on the steepest rows.
        """
        decaying = self.fading(count) / self.outputs**0.5
        if not self.flat_tails:
            return self.xp.where(self.noisy, decaying, 1)
        return self.xp.where(
            self.noisy, decaying / 2, self.xp.clip(3 * slopes.steep, *_STEADY_SHARES)
        )

    def adaptation(self, count: Array, slopes: Slopes) -> "Adaptation":
        """For the epoch that begins at `count`. Before the first step, the bounds hold in full."""
        shares = self.least_share(count, slopes), self.row_share(slopes)
        return Adaptation(slopes.mean, *(self.xp.where(slopes.mean > 0, x, 1) for x in shares))

    def row_share(self, slopes: Slopes) -> Array:
        """The share of the bound that the sizes of the rows with a slope leave.

        Larger rows then overshoot. That is harmless only where steps decay and the loss is flat.
        """
        least = (2 * slopes.mean) ** _ROW_POWER
        return self.xp.where(self.noisy, self.xp.minimum(self.xp.maximum(slopes.size, least), 1), 1)


class Bounds(NamedTuple):
    """What is known of each column before the first step. Each is a number a column.

    Attributes:
        stiffness: 1/(the largest step that is stable however the loss curves), without λ.
        squares: The weighted mean of x² over all rows.
        entries: How many rows have an entry, or 0 if the column is to go by all the rows.
    """

    stiffness: Any
    squares: Any
    entries: Any


def curvature_share(slope: Array, least: Array) -> Array:
    """The share of the bound that a mean |slope| leaves. At ½ the logistic loss curves the most.

    Without the root, steps overshoot where the noise is small and the rows nearly separable.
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
    """A bound on a batch's Hessian, and the share of it that is owed to the batches' scatter."""

    metric: Metric
    scatter: Array

    def slowness(self, pacing: Pacing, count: Array, table: Any, damping: Any = 1) -> Array:
        """What the bound is multiplied by, in the epoch that begins at `count`.

        `table` is None, or has the largest of the outputs' mean |slope|, and the `Slopes`. One
        matrix serves all coefficients, so the steepest decide.
        """
        # Curvature that all batches share adds no noise, so its rate does not decay.
        noisy, exact = pacing.rate(count + pacing.steps // 2), 2 * pacing.steady_rate
        slowness = damping * (self.scatter / noisy + (1 - self.scatter) / exact)
        if table is None:
            return slowness
        return slowness * curvature_share(table[0], pacing.adaptation(count, table[1]).least_share)

    def inverse(self, pacing: Pacing, count: Array, slowness: Array, l2: Any) -> Inverse:
        """The steps of that epoch. A large `l2` must not overshoot, even at a bold rate."""
        decay = pacing.xp.maximum(slowness, 1) + pacing.decay(count + pacing.steps // 2)
        return self.metric.times(slowness).inverse(l2 * decay)


class AdaptiveState(NamedTuple):
    """State of `adaptive_steps`.

    Attributes:
        count: Steps taken.
        slopes: Each row's last |slope|.
        sums: Each coefficient's mean of `slopes`·x² over all rows.
        stiffness: This epoch's, without λ. Under a metric it is the slowness.
    """

    count: Array  # type: ignore[assignment]
    slopes: Array
    sums: optax.Params
    stiffness: optax.Params

    def for_slices(self) -> "SlicedAdaptiveState":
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
    regularisers: Any,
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
        smoothed: Whether to go by `smoothed_slopes`, as Taylor-SAGA's table does.
    """
    num_samples = len(row_sizes)
    regulariser = find_nodes(regularisers, Regulariser)[0]  # That of the coefficients.
    penalty = L1(regulariser.l1) if regulariser.has_l1 else None

    def init(params: optax.Params) -> AdaptiveState:
        zeros = optax.tree.zeros_like(params)
        table = jnp.zeros((num_samples, *output_shape(params, None)), float_dtype(params))
        return AdaptiveState(jnp.int32(0), table, zeros, zeros)

    def stiffness_for(state: AdaptiveState, totals: Array, touched: Any) -> optax.Params:
        """That of the epoch which the state is in, had it just begun."""
        start, slopes = state.count - state.count % pacing.steps, Slopes.of(totals, num_samples)
        if isinstance(bounds, DenseBounds):
            table = (state.slopes.mean(axis=0).max(), slopes) if adapts else None
            slowness = bounds.slowness(pacing, start, table)
            return jax.tree.map(lambda x: spread(slowness.astype(x.dtype), x.shape), state.sums)

        def of_leaf(part: Touched | None, sums: Array, *own: Array) -> Array:
            on_slots = Bounds(*(sliced(part, x) for x in own))
            return adapted_stiffness(on_slots, sums, pacing.adaptation(start, slopes))

        return map_touched(of_leaf, touched, state.sums, *(prune(x, state.sums) for x in bounds))

    def renewed(state: Any, touched: Any) -> Any:
        if isinstance(state, AdaptiveState):

            def renew() -> optax.Params:
                return stiffness_for(state, slope_sums(state.slopes, row_sizes), None)

            is_due = state.count % pacing.steps == 0
            return state._replace(stiffness=lax.cond(is_due, renew, lambda: state.stiffness))
        whole, within = state.whole, state.whole.count % pacing.steps
        totals = jnp.where(within == 0, state.totals, state.first_totals)
        stiffness = jax.tree.map(
            lambda at, old, new: jnp.where(at == whole.count - within, old, new),
            state.renewed,
            whole.stiffness,
            stiffness_for(whole, totals, touched),
        )
        starts = jax.tree.map(lambda at: jnp.full_like(at, whole.count - within), state.renewed)
        return SlicedAdaptiveState(
            whole._replace(stiffness=stiffness), starts, state.totals, totals
        )

    def steps(directions: Any, params: Any, state: AdaptiveState, touched: Any) -> optax.Updates:
        count = state.count
        if isinstance(bounds, DenseBounds) and touched is None:
            slowness, own = state.stiffness.coef.ravel()[0], regularisers.coef  # type: ignore[union-attr]
            inverse = bounds.inverse(pacing, count - count % pacing.steps, slowness, own.l2)
            return steps_in_metric(directions, params, inverse, own, Step(count, 1))  # type: ignore[arg-type]

        def with_ridge(part: Touched | None, stiffness: Array, own: Regulariser) -> Array:
            l2 = sliced(part, own.l2) if own.l2.ndim else own.l2
            total = stiffness + expand(l2, stiffness.ndim)
            return jnp.where(total > 0, total, 1)  # A blank slot has none.

        own = prune(regularisers, directions)
        stiffness = map_touched(with_ridge, touched, state.stiffness, own)
        step = Step(count, pacing.rate(count), pacing.decay(count))
        return steps_by_column(directions, params, stiffness, own, step, touched)

    def update(
        updates: optax.Updates,
        state: Any,
        params: Any = None,
        *,
        slopes: Any = None,
        smoothed_slopes: Any = None,
        indices: Any = None,
        mean_features: Any = None,
        clean_features: Any = None,
        touched: Any = None,
        **ignored: Any,
    ) -> tuple[optax.Updates, Any]:
        if regulariser.has_kinks:
            require("Under L1 or bounds, `adaptive_steps`", params=params)
        state = renewed(state, touched)
        count, table, sums, _ = whole = getattr(state, "whole", state)
        report(whole, "adaptive_steps", params=params, penalty=penalty)
        if adapts:
            rows = clean_features if mean_features is None else mean_features
            require("`adaptive_steps`", slopes=slopes, indices=indices, mean_features=rows)
            new = jnp.abs(smoothed_slopes if smoothed and smoothed_slopes is not None else slopes)
            table, old, change = exchange_slopes(table, indices, new.astype(table.dtype))
            sums = optax.tree.add(sums, weighted_sum(rows, change / num_samples, sums, power=2))
            if state is not whole:
                sizes = jnp.asarray(row_sizes)[indices]
                gain = slope_sums(old + change, sizes) - slope_sums(old, sizes)
                state = state._replace(totals=state.totals + gain)
        after = whole._replace(count=optax.safe_increment(count), slopes=table, sums=sums)
        updates = steps(updates, params, whole, touched)
        return updates, after if state is whole else state._replace(whole=after)

    return optax.GradientTransformationExtraArgs(init, update)
