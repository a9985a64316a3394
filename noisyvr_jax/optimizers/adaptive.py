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

from noisyvr_jax._arrays import expand
from noisyvr_jax.optimizers import features as ft
from noisyvr_jax.optimizers.ssaga import exchange_slopes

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
    def of(cls, table: Array, sizes: Any, count: Any, total: Any = lambda x: x) -> "Slopes":
        """`table` has |slope| for `count` rows. `total` adds up sums over their shards."""
        parts = table, table**2, expand(sizes, table.ndim) * table
        first, second, sized = total([x.sum(axis=0).mean() for x in parts])
        divisor = jnp.where(first > 0, first, 1)
        return cls(first / count, second / divisor, sized / divisor)


class Pacing(NamedTuple):
    """How the steps change with their number. The constants come from experiment, not from proof.

    Attributes:
        steps: Steps an epoch.
        noisy: Whether the gradients stay noisy at the optimum, so that the steps must decay.
        flat_tails: Whether the loss is the logistic one or softmax.
        outputs: K.
        dtype: That of the steps.
        views: How many epochs make one pass over the rows.
    """

    steps: Any
    noisy: Any
    flat_tails: bool
    outputs: int
    dtype: Any
    views: int = 1

    @property
    def steady_rate(self) -> float:
        """The rate where nothing decays."""
        return _FLAT_TAILS_RATE if self.flat_tails else _RATE

    def late(self, count: Array) -> Array:
        """Epochs since the constant phase ended. Without noise it never does."""
        late = jnp.maximum(count.astype(self.dtype) / self.steps - _CONSTANT_EPOCHS, 0)
        return jnp.where(self.noisy, late, 0)

    def rate(self, count: Array) -> Array:
        """It starts twice as high where slopes are bounded, as the steps then cannot blow up."""
        rate = self.steady_rate * lax.rsqrt(1 + self.late(count) / 2)
        return jnp.where(self.noisy & self.flat_tails, 2 * rate, rate)

    def decay(self, count: Array) -> Array:
        """With noise, a step tends to 4/(λt). Without, it stays under 1/(λn), as in SAGA."""
        return self.steps * jnp.where(self.noisy, self.late(count) / 4, self.views)

    def least_share(self, count: Array, slopes: Slopes) -> Array:
        """Under noise it falls as the rate does, so that no step outgrows the first ones.

        K outputs divide a row's curvature among them, but only decaying steps can rely on that.
        Constant ones must be stable on the steepest rows.
        """
        decaying = lax.rsqrt(1 + self.late(count) / 2) / self.outputs**0.5
        if not self.flat_tails:
            return jnp.where(self.noisy, decaying, 1)
        return jnp.where(self.noisy, decaying / 2, jnp.clip(3 * slopes.steep, *_STEADY_SHARES))

    def row_share(self, slopes: Slopes) -> Array:
        """The share of the bound that the sizes of the rows with a slope leave.

        Larger rows then overshoot. That is harmless only where steps decay and the loss is flat.
        """
        least = (2 * slopes.mean) ** _ROW_POWER
        return jnp.where(self.noisy, jnp.minimum(jnp.maximum(slopes.size, least), 1), 1)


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
    return jnp.minimum(jnp.maximum(jnp.sqrt(2 * slope), least), 1)


def adapted_stiffness(
    bounds: Bounds, sums: Array, slopes: Slopes, pacing: Pacing, count: Array
) -> Array:
    """The stiffness of each coefficient of one parameter, for the epoch that begins at `count`.

    `sums` has each coefficient's mean of |slope|·x² over all rows. The mean slope counts as one
    more row of each column.
    """
    stiffness, squares, entries = (expand(x, sums.ndim) for x in bounds)
    own = jnp.maximum(sums, 0) / jnp.where(squares > 0, squares, 1)
    own = (entries * own + slopes.mean) / (entries + 1)
    share = curvature_share(own, pacing.least_share(count, slopes)) * pacing.row_share(slopes)
    return stiffness * jnp.where(slopes.mean > 0, share, 1)


class AdaptiveState(NamedTuple):
    """State of `adaptive_steps`.

    Attributes:
        count: Steps taken.
        slopes: Each row's last |slope|.
        sums: Each coefficient's mean of `slopes`·x² over all rows.
        stiffness: This epoch's, without λ.
    """

    count: Array  # type: ignore[assignment]
    slopes: Array
    sums: optax.Params
    stiffness: optax.Params


def scale_by_adaptive_steps(
    bounds: Bounds,
    row_sizes: Array,
    l2: Any,
    pacing: Pacing,
    *,
    adapts: bool,
    smoothed: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Multiplies each update by minus its coefficient's step.

    Args:
        bounds: Each field has the parameters' structure.
        row_sizes: Each row's squared norm, as a share of what the bounds allow for.
        l2: λ for each parameter.
        pacing: The schedules.
        adapts: Whether the loss flattens where its slope vanishes. If not, the bounds stay.
        smoothed: Whether to go by `smoothed_slopes`, as Taylor-SAGA's table does.
    """
    num_samples = len(row_sizes)

    def init(params: optax.Params) -> AdaptiveState:
        zeros = optax.tree.zeros_like(params)
        table = jnp.zeros((num_samples, *ft.output_shape(params, None)), ft.float_dtype(params))
        stiffness = jax.tree.map(
            lambda x, y: x + expand(y, x.ndim), zeros, ft.prune(bounds.stiffness, params)
        )
        return AdaptiveState(jnp.int32(0), table, zeros, stiffness)

    def adapted(state: AdaptiveState) -> optax.Params:
        slopes = Slopes.of(state.slopes, row_sizes, num_samples)

        def of_leaf(sums: Array, *bounds: Array) -> Array:
            return adapted_stiffness(Bounds(*bounds), sums, slopes, pacing, state.count)

        return jax.tree.map(of_leaf, state.sums, *(ft.prune(x, state.sums) for x in bounds))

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
        **ignored: Any,
    ) -> tuple[optax.Updates, AdaptiveState]:
        count, table, sums, stiffness = state
        if adapts:
            rows = clean_features if mean_features is None else mean_features
            ft.require("`adaptive_steps`", slopes=slopes, indices=indices, mean_features=rows)
            stiffness = lax.cond(count % pacing.steps == 0, adapted, lambda s: s.stiffness, state)
            new = jnp.abs(smoothed_slopes if smoothed and smoothed_slopes is not None else slopes)
            table, _, change = exchange_slopes(table, indices, new.astype(table.dtype))
            sums = optax.tree.add(sums, ft.weighted_sum(rows, change / num_samples, sums, power=2))
        rate, decay = pacing.rate(count), pacing.decay(count)

        def step(direction: Array, stiffness: Array, l2: Any) -> Array:
            l2 = expand(l2, direction.ndim)
            return -direction / ((stiffness + l2) / rate + l2 * decay)

        updates = jax.tree.map(step, updates, stiffness, ft.prune(l2, updates))
        return updates, AdaptiveState(optax.safe_increment(count), table, sums, stiffness)

    return optax.GradientTransformationExtraArgs(init, update)
