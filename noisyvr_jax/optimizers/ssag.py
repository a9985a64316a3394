"""SSAG, the stochastic sample-average gradient (Zheng and Kwok 2018, Algorithm 1)."""

import numbers
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, export
from jax.typing import ArrayLike, DTypeLike

from noisyvr_jax._arrays import expand, namespace
from noisyvr_jax.optimizers import keywords as kw
from noisyvr_jax.optimizers.alias import alias
from noisyvr_jax.optimizers.keywords import Features, Touched, TouchedTree
from noisyvr_jax.optimizers.schedules import rate_at


class SSAGState(NamedTuple):
    """State of `scale_by_ssag`. The control variate's coefficient is a = ã/s.

    Attributes:
        a_tilde: ã, the running mean of d·‖x̂‖². It is one number, or one for each output.
        s: The running mean of ‖x̂‖².
        count: Steps taken.
        mean: The running mean of the features, shaped like the parameters. None with a
            `feature_mean`.
    """

    a_tilde: Array
    s: Array
    count: Array  # type: ignore[assignment]
    mean: optax.Params | None = None


def coefficient(a_tilde: Array, s: Array) -> Array:
    """a = ã/s, and 0 until a row with a non-zero norm has been seen."""
    return a_tilde / jnp.where(s > 0, s, 1)


def beta_at(beta: optax.ScalarOrSchedule | None, count: Array, dtype: DTypeLike) -> Array:
    """β_t for t = count + 1."""
    if beta is None:
        root = 1 / namespace(count).sqrt(count.astype(dtype) + 1)
        return root * namespace(count).sqrt(root)  # t^−0.75, without a call to `pow`.
    return rate_at(beta, count, dtype)


def _output_axes(leaf: Array, mean: Array) -> tuple[int, ...]:
    """The axis of outputs, if any, that a parameter has and its features do not."""
    shape, mean_shape = jnp.shape(leaf), jnp.shape(mean)
    if shape and export.is_symbolic_dim(shape[0]):  # `lazy` asks for any number of columns.
        shape = mean_shape[:1] + shape[1:]
    if mean_shape not in (shape, shape[:-1]):
        raise ValueError(
            f"A `feature_mean` of shape {mean_shape} does not fit a parameter of shape {shape}."
        )
    return shape[len(mean_shape) :]


def scale_by_ssag(
    feature_mean: optax.Params | None = None,
    beta: optax.ScalarOrSchedule | None = None,
    *,
    num_outputs: int | None = None,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Adds SSAG's control variate to the gradient of a linear model.

    With the slope d = φ′(x̂ᵀθ) and the gradient g = d·x̂ + λθ, a step computes

        v = g − a·x̂ + a·x̃,    a = ã/s
        ã ← (1 − β)·ã + β·d·‖x̂‖²
        s ← (1 − β)·s + β·‖x̂‖²

    `update` needs the keywords `features` (x̂) and `slopes` (d). Chain `optax.MultiSteps` after
    this transformation, not around it: x̂ must come from the same batch as g.

    Args:
        feature_mean: x̃ = E[x̂], shaped like one row of `features`. If None, the running mean of
            the features is used, which is unbiased only in the limit.
        beta: β, a number or a schedule. None is t^−0.75.
        num_outputs: K, for slopes of shape (batch, K). By default it is read from the parameters.
        axis_name: In a data-parallel loop, that of the devices. Each passes its own rows' keywords.

    Examples:
        >>> problem = nv.Problem(X, y, noise=nv.Dropout(0.3), l2=1e-3)
        >>> opt = optax.chain(nv.scale_by_ssag(problem.feature_mean), optax.sgd(0.1))
        >>> params = problem.init_params()
        >>> grads, extras = problem.sample_grad(params, key, batch_size=8)
        >>> updates, state = opt.update(grads, opt.init(params), params, **extras)
    """
    if isinstance(beta, numbers.Real) and not 0 <= float(beta) <= 1:
        raise ValueError(f"`beta` must be between 0 and 1, got {beta}.")

    def slope_shape(params: optax.Params) -> tuple[int, ...]:
        if feature_mean is None or num_outputs is not None:
            return kw.output_shape(params, num_outputs)
        means = jax.tree.leaves(kw.prune(feature_mean, params))
        return max(map(_output_axes, jax.tree.leaves(params), means), default=())

    def init(params: optax.Params) -> SSAGState:
        dtype = kw.float_dtype(params)
        return SSAGState(
            a_tilde=jnp.zeros(slope_shape(params), dtype),
            s=jnp.zeros((), dtype),
            count=jnp.zeros((), jnp.int32),
            mean=optax.tree.zeros_like(params) if feature_mean is None else None,
        )

    def update(
        updates: optax.Updates,
        state: SSAGState,
        params: optax.Params | None = None,
        *,
        features: Features | None = None,
        slopes: ArrayLike | None = None,
        touched: TouchedTree | None = None,
        **ignored: object,
    ) -> tuple[optax.Updates, SSAGState]:
        kw.require("SSAG", features=features, slopes=slopes)
        slopes = jnp.asarray(slopes, state.s.dtype)
        d = kw.as_stored(slopes, state.a_tilde.shape)
        a = kw.as_given(coefficient(state.a_tilde, state.s)[None], slopes)[0]
        count = optax.safe_increment(state.count)

        # Algorithm 1, line 7: v = g + a·(x̃ − x̂).
        x_hat = kw.weighted_sum(features, jnp.full_like(slopes, 1 / len(slopes)), updates)

        def running_mean(part: Touched | None, m: Array, x: Array) -> Array:
            if part is None:
                return m + (x - m) / count.astype(m.dtype)
            # Over the steps since its last touch, the column's mean is x times its chance.
            x /= jnp.maximum(kw.weighted(part, jnp.ones_like(x)), 1)
            return m + kw.compounded(part, 1 / count.astype(a.dtype), m) * (x - m)

        def known_mean(part: Touched | None, x: Array, mean: ArrayLike) -> Array:
            return expand(kw.sliced(part, mean).astype(x.dtype), x.ndim)

        def add_control(part: Touched | None, g: Array, mean: Array, x: Array) -> Array:
            return g + jnp.broadcast_to(a, x.shape).astype(x.dtype) * (kw.weighted(part, mean) - x)

        if feature_mean is None:
            x_tilde = kw.map_touched(running_mean, touched, state.mean, x_hat)
        else:
            x_tilde = kw.map_touched(known_mean, touched, x_hat, kw.prune(feature_mean, updates))
        v = kw.map_touched(add_control, touched, updates, x_tilde, x_hat)

        # Line 9: ã and s move towards the batch's means of d·‖x̂‖² and ‖x̂‖².
        norms = jnp.broadcast_to(kw.squared_norms(features, updates, d.dtype), len(d))
        moment = jnp.mean(d * expand(norms, d.ndim), axis=0)
        # `optax.apply_if_finite` does not look at the keywords, so the state guards itself.
        moment = jnp.where(jnp.isfinite(moment), moment, state.a_tilde)
        beta_t = beta_at(beta, state.count, d.dtype)
        a_tilde = state.a_tilde + beta_t * (moment - state.a_tilde)
        s = state.s + beta_t * (norms.mean() - state.s)
        return v, SSAGState(a_tilde, s, count, x_tilde if feature_mean is None else None)

    return kw.data_parallel(init, update, axis_name)


def ssag(
    learning_rate: optax.ScalarOrSchedule,
    feature_mean: optax.Params | None = None,
    beta: optax.ScalarOrSchedule | None = None,
    *,
    num_outputs: int | None = None,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """SSAG: `scale_by_ssag`, which explains the other arguments, then a step of `learning_rate`.

    Its memory does not depend on the number of rows.

    Examples:
        >>> problem = nv.Problem(X, y, noise=nv.Dropout(0.3), l2=1e-3)
        >>> opt = nv.ssag(nv.inverse_time(c=2e3, gamma=2e3), problem.feature_mean)
        >>> result = nv.fit(problem, opt, key=key, epochs=2)
    """
    chain = optax.chain(
        scale_by_ssag(feature_mean, beta, num_outputs=num_outputs, axis_name=axis_name),
        optax.scale_by_learning_rate(learning_rate),
    )
    return alias(
        "ssag", chain, axis_name, learning_rate=learning_rate, feature_mean=feature_mean, beta=beta
    )
