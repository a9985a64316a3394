"""S-SAGA, stochastic SAGA (Zheng and Kwok 2018, Algorithm 2)."""

from collections.abc import Hashable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from noisyvr_jax.optimizers import keywords as kw
from noisyvr_jax.optimizers.alias import alias
from noisyvr_jax.optimizers.keywords import Features, TouchedTree


class SSAGAState(NamedTuple):
    """State of `scale_by_ssaga`.

    Attributes:
        a: The table: each row's last slope, of shape (n,) or (n, K).
        m: The mean of a_i·E[x̂_i] over the rows, shaped like the parameters.
    """

    a: Array
    m: optax.Params


def exchange_slopes(
    table: Array, indices: ArrayLike | None, slopes: Array
) -> tuple[Array, Array, Array]:
    """Stores a batch's slopes. Returns the table, the old slopes, and each sample's change."""
    d = kw.as_stored(slopes, table.shape[1:])
    indices = kw.row_numbers(indices, len(d), len(table))
    # `optax.apply_if_finite` does not see the keywords, so the table guards itself.
    table, old, change = kw.swap_rows(table, indices, lambda a: jnp.where(jnp.isfinite(d), d, a))
    return table, kw.as_given(old, slopes), kw.as_given(change, slopes)


def with_table(state: SSAGAState, a: Array, m: optax.Params) -> SSAGAState:
    """Replaces the state's table and m. Leaves of `m` that `optax.masked` hides are dropped."""
    table = kw.as_stored(a, state.a.shape[1:]).astype(state.a.dtype)
    return state._replace(a=table, m=optax.tree.cast_like(kw.prune(m, state.m), state.m))


def scale_by_ssaga(
    num_samples: int, *, num_outputs: int | None = None, axis_name: Hashable | None = None
) -> optax.GradientTransformationExtraArgs:
    """Adds S-SAGA's control variate to the gradient of a linear model.

    With the slope d = φ′(x̂_iᵀθ) and the gradient g = d·x̂_i + λθ, a step computes

        v = g − a_i·x̂_i + m
        m ← m + (d − a_i)·E[x̂_i]/n
        a_i ← d

    `update` needs the keywords `features` (x̂_i), `mean_features` (E[x̂_i]), `slopes` (d) and
    `indices` (i). Where E[x̂_i] is unknown, pass the clean rows as `clean_features`. They replace
    `features`, and `mean_features` if that is not given, which keeps v unbiased.

    The rows must be fixed: E[x̂_i] has to be the same each time that row i is drawn, or m no longer
    matches the table. So S-SAGA cannot train a head on a body that also trains.

    The table starts at zero, and `first_pass` fills it as the paper does. So does `fit`, unless the
    steps are its default ones. Of a row that a batch repeats, it keeps the last slope, and it never
    keeps one that is not finite.

    Chain `optax.MultiSteps` after this transformation, not around it: a wrapped table would
    learn from the last micro-batch only.

    Args:
        num_samples: n, the number of rows. List it in `static_args` of `inject_hyperparams`.
        num_outputs: K, for slopes of shape (batch, K). By default it is read from the parameters.
        axis_name: In a data-parallel loop, that of the devices. Each passes its own rows' keywords.

    Examples:
        >>> problem = nv.Problem(X, y, noise=nv.Dropout(0.3), l2=1e-3)
        >>> opt = optax.chain(nv.scale_by_ssaga(len(y)), optax.sgd(0.1))
        >>> params = problem.init_params()
        >>> grads, extras = problem.sample_grad(params, key, batch_size=8)
        >>> updates, state = opt.update(grads, opt.init(params), params, **extras)
    """

    def init(params: optax.Params) -> SSAGAState:
        n = kw.static_size("num_samples", num_samples)
        shape = (n, *kw.output_shape(params, num_outputs))
        return SSAGAState(jnp.zeros(shape, kw.float_dtype(params)), optax.tree.zeros_like(params))

    def update(
        updates: optax.Updates,
        state: SSAGAState,
        params: optax.Params | None = None,
        *,
        features: Features | None = None,
        mean_features: Features | None = None,
        slopes: ArrayLike | None = None,
        indices: ArrayLike | None = None,
        clean_features: Features | None = None,
        touched: TouchedTree | None = None,
        **ignored: object,
    ) -> tuple[optax.Updates, SSAGAState]:
        if clean_features is not None:
            features = clean_features
            mean_features = clean_features if mean_features is None else mean_features
        kw.require(
            "S-SAGA", features=features, mean_features=mean_features, slopes=slopes, indices=indices
        )
        # Algorithm 2, line 10: the table.
        a, a_i, change = exchange_slopes(state.a, indices, jnp.asarray(slopes, state.a.dtype))
        # Line 7: the direction.
        control = kw.weighted_sum(features, a_i / len(a_i), updates)
        v = optax.tree.add(optax.tree.sub(updates, control), kw.divide_by_chances(state.m, touched))
        # Line 9: the table's mean.
        m_change = kw.weighted_sum(mean_features, change / num_samples, state.m)
        return v, SSAGAState(a, optax.tree.add(state.m, m_change))

    return kw.data_parallel(init, update, axis_name)


def ssaga(
    learning_rate: optax.ScalarOrSchedule,
    num_samples: int,
    *,
    num_outputs: int | None = None,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """S-SAGA: `scale_by_ssaga`, which explains the other arguments, then a step of `learning_rate`.

    It keeps one number a row and output. Without noise it is SAGA.

    Examples:
        >>> problem = nv.Problem(X, y, noise=nv.Dropout(0.3), l2=1e-3)
        >>> opt = nv.ssaga(nv.inverse_time(c=2e3, gamma=2e3), len(y))
        >>> result = nv.fit(problem, opt, key=key, epochs=2)
    """
    chain = optax.chain(
        scale_by_ssaga(num_samples, num_outputs=num_outputs, axis_name=axis_name),
        optax.scale_by_learning_rate(learning_rate),
    )
    return alias("ssaga", chain, axis_name, learning_rate=learning_rate, num_samples=num_samples)
