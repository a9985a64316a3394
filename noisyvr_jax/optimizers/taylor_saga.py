"""Taylor-SAGA: S-SAGA that also cancels the noise's first-order effect."""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from noisyvr_jax._arrays import expand
from noisyvr_jax.optimizers import keywords as kw
from noisyvr_jax.optimizers.alias import alias
from noisyvr_jax.optimizers.keywords import Features, Touched, TouchedTree
from noisyvr_jax.optimizers.ssaga import SSAGAState, exchange_slopes, scale_by_ssaga


class TaylorSAGAState(SSAGAState):
    """State of `scale_by_taylor_saga`.

    Attributes:
        a: Each row's last smoothed slope, d₀.
        m: As for S-SAGA.
    """

    __slots__ = ()


def scale_by_taylor_saga(
    num_samples: int, *, num_outputs: int | None = None, axis_name: Hashable | None = None
) -> optax.GradientTransformationExtraArgs:
    """Adds S-SAGA's control variate, and one for the part of the noise that acts linearly.

    With z = x_iᵀθ, ẑ = x̂_iᵀθ, the noise's variance V in each column, and any d₀ ≈ E φ′(ẑ) and
    h ≈ E φ″(ẑ) that do not depend on this step's noise, a step computes

        v = g − (d₀ + h·(ẑ − z))·x̂_i + h·V∘θ + (d₀ − a_i)·x_i + m
        m ← m + (d₀ − a_i)·x_i/n
        a_i ← d₀

    `update` needs `params` and the keywords `features` (x̂_i), `mean_features` (x_i), `indices`,
    `smoothed_slopes` (d₀), `curvatures` (h), `score_noise` (ẑ − z) and `variances` (V).
    `Problem.sample_grad` gives them for a built-in loss and noise. Where the mean of h·V over all
    rows is known, `mean_variances` replaces the batch's. The table starts at zero, in `fit` too.

    Args:
        num_samples: n, the number of rows. List it in `static_args` of `inject_hyperparams`.
        num_outputs: K, for slopes of shape (batch, K). By default it is read from the parameters.
        axis_name: In a data-parallel loop, that of the devices. Each passes its own rows' keywords.

    Examples:
        >>> problem = nv.Problem(X, y, noise=nv.Dropout(0.3), l2=1e-3)
        >>> opt = optax.chain(nv.scale_by_taylor_saga(len(y)), optax.adam(0.01))
        >>> params = problem.init_params()
        >>> grads, extras = problem.sample_grad(params, key, batch_size=8)
        >>> updates, state = opt.update(grads, opt.init(params), params, **extras)
    """
    saga = scale_by_ssaga(num_samples, num_outputs=num_outputs)

    def init(params: optax.Params) -> TaylorSAGAState:
        return TaylorSAGAState(*saga.init(params))

    def update(
        updates: optax.Updates,
        state: TaylorSAGAState,
        params: optax.Params | None = None,
        *,
        features: Features | None = None,
        mean_features: Features | None = None,
        indices: ArrayLike | None = None,
        smoothed_slopes: ArrayLike | None = None,
        curvatures: ArrayLike | None = None,
        score_noise: ArrayLike | None = None,
        variances: Features | None = None,
        mean_variances: optax.Params | None = None,
        importance: ArrayLike | None = None,
        touched: TouchedTree | None = None,
        **ignored: object,
    ) -> tuple[optax.Updates, TaylorSAGAState]:
        kw.require("Taylor-SAGA", params=params, features=features, indices=indices)
        kw.require(
            "Taylor-SAGA",
            "`Problem.sample_grad` gives them for a built-in loss and noise. Otherwise use S-SAGA.",
            mean_features=mean_features,
            smoothed_slopes=smoothed_slopes,
            curvatures=curvatures,
            score_noise=score_noise,
            variances=variances,
        )
        d0, h, u = (
            jnp.asarray(x, state.a.dtype) for x in (smoothed_slopes, curvatures, score_noise)
        )
        if not d0.shape == h.shape == u.shape or not d0.ndim:
            raise ValueError(
                "`smoothed_slopes`, `curvatures` and `score_noise` must all have the shape of the "
                f"slopes; got {d0.shape}, {h.shape} and {u.shape}."
            )
        table, old, change = exchange_slopes(state.a, indices, d0)
        innovation = d0 - old if importance is None else expand(importance, d0.ndim) * (d0 - old)

        def batch_mean(rows: Features, factors: Array) -> optax.Updates:
            return kw.weighted_sum(rows, factors / len(factors), updates)

        def known_mean(part: Touched | None, theta: Array, mean: ArrayLike) -> Array:
            return kw.weighted(part, expand(kw.sliced(part, mean), theta.ndim).astype(theta.dtype))

        if mean_variances is None:
            shrinkage = batch_mean(variances, h)
        else:
            means = kw.prune(mean_variances, updates)
            shrinkage = kw.map_touched(known_mean, touched, updates, means)
        v = jax.tree.map(
            lambda g, expansion, hv, theta, new, m: g - expansion + hv * theta + new + m,
            updates,
            batch_mean(features, d0 + h * u),
            shrinkage,
            params,
            batch_mean(mean_features, innovation),
            kw.divide_by_chances(state.m, touched),
        )
        m_change = kw.weighted_sum(mean_features, change / len(table), state.m)
        return v, TaylorSAGAState(table, optax.tree.add(state.m, m_change))

    return kw.data_parallel(init, update, axis_name)


def taylor_saga(
    learning_rate: optax.ScalarOrSchedule,
    num_samples: int,
    *,
    num_outputs: int | None = None,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`scale_by_taylor_saga`, which explains the other arguments, then a step of `learning_rate`.

    For the squared loss it leaves no variance at the optimum. Without noise it is SAGA.

    Examples:
        >>> problem = nv.Problem(X, y, noise=nv.Dropout(0.3), l2=1e-3)
        >>> opt = nv.taylor_saga(nv.inverse_time(c=2e3, gamma=2e3), len(y))
        >>> result = nv.fit(problem, opt, key=key, epochs=2)
    """
    chain = optax.chain(
        scale_by_taylor_saga(num_samples, num_outputs=num_outputs, axis_name=axis_name),
        optax.scale_by_learning_rate(learning_rate),
    )
    return alias(
        "taylor_saga", chain, axis_name, learning_rate=learning_rate, num_samples=num_samples
    )
