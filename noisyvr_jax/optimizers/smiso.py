"""S-MISO, stochastic MISO (Bietti and Mairal 2017)."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from noisyvr_jax._arrays import expand, scale_rows
from noisyvr_jax._checks import check_all, check_fits, check_width, is_known_number
from noisyvr_jax.optimizers import keywords as kw
from noisyvr_jax.optimizers.alias import alias
from noisyvr_jax.optimizers.keywords import Features, Matrix
from noisyvr_jax.optimizers.proximal import HasProx, check_penalty
from noisyvr_jax.optimizers.schedules import rate_at
from noisyvr_jax.problems.penalties import L1


class SMISOState(NamedTuple):
    """State of `smiso`.

    Attributes:
        z: Each row's z_i: like the parameters, with a leading axis of n.
        z_mean: Their mean.
        count: Steps taken.
    """

    z: optax.Params
    z_mean: optax.Params
    count: Array  # type: ignore[assignment]


def check_table_fits(num_bytes: int) -> None:
    check_fits("S-MISO's table", num_bytes, "S-SAGA keeps one number a row.")


def check_regulariser(l2: ArrayLike, penalty: HasProx | None) -> None:
    """Refuses an `l2` and a penalty for which S-MISO's step is not defined."""
    if is_known_number(l2):
        rule = "S-MISO divides by `l2`, which must be positive"
        if np.ndim(l2):
            rule += " in every column, so that none is unpenalised"
        check_all(np.asarray(l2) > 0, rule, l2)
    if np.ndim(l2) and not isinstance(penalty, L1 | None):
        raise ValueError(
            "S-MISO's proximal step is 1/`l2`, and this penalty takes one step for all columns. "
            "With an `l2` for each column, use S-SAGA."
        )


def smiso(
    learning_rate: optax.ScalarOrSchedule,
    num_samples: int,
    l2: ArrayLike,
    penalty: HasProx | None = None,
    *,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """S-MISO, the paper's rival. With the slope d = φ′(x̂_iᵀθ), a step computes

        z_i ← (1 − α)·z_i − (α/λ)·d·x̂_i
        θ = prox_{r/λ}(mean z)

    `update` needs `params` and the keywords `features`, `slopes` and `indices`. It does not read
    the gradient. Every z_i starts at zero, so start θ there too. Every leaf is regularised: there
    can be no intercept. This table is dense; on sparse data `fit` keeps z_i on row i's entries.

    Args:
        learning_rate: α, at most min(½, n/(4L/λ − 2)). The paper uses 2n/(γ + t).
        num_samples: n, the number of rows. List it in `static_args` of `inject_hyperparams`.
        l2: λ, which must be positive: one number, or one for each column.
        penalty: r, as for `proximal`.
        axis_name: In a data-parallel loop, that of the devices. Each passes its own rows' keywords.

    Examples:
        >>> problem = nv.Problem(X, y, noise=nv.Dropout(0.3), l2=1e-2)
        >>> opt = nv.smiso(nv.inverse_time(c=2 * len(y), gamma=4 * len(y)), len(y), l2=1e-2)
        >>> result = nv.fit(problem, opt, key=key, epochs=2)
    """
    l2 = np.asarray(l2) if isinstance(l2, list | tuple) else l2
    check_regulariser(l2, penalty)
    if penalty is not None:
        check_penalty(penalty)

    def init(params: optax.Params) -> SMISOState:
        if jax.tree.leaves(getattr(params, "intercept", None)):
            raise ValueError("S-MISO regularises every parameter, so it cannot fit an intercept.")
        n, zeros = kw.static_size("num_samples", num_samples), optax.tree.zeros_like(params)
        check_table_fits(n * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(zeros)))
        z = jax.tree.map(lambda x: jnp.zeros((n, *x.shape), x.dtype), zeros)
        return SMISOState(z, zeros, jnp.zeros((), jnp.int32))

    def update(
        updates: optax.Updates,
        state: SMISOState,
        params: optax.Params | None = None,
        *,
        features: Features | None = None,
        slopes: ArrayLike | None = None,
        indices: ArrayLike | None = None,
        importance: ArrayLike | None = None,
        **ignored: object,
    ) -> tuple[optax.Updates, SMISOState]:
        kw.require("S-MISO", params=params, features=features, slopes=slopes, indices=indices)
        kw.report(state, "smiso", params=params, l2=l2, penalty=penalty)
        if importance is not None:  # A row's z is the same however often the row is drawn.
            slopes = scale_rows(1 / jnp.asarray(importance), jnp.asarray(slopes))

        def step(z: Array, z_mean: Array, x: Matrix, theta: Array) -> tuple[Array, Array, Array]:
            alpha, lam = rate_at(learning_rate, state.count, z.dtype), jnp.asarray(l2, z.dtype)
            if lam.ndim:
                check_width("`l2`", lam, len(theta))
                lam = expand(lam, theta.ndim)
            rows = jnp.asarray(x.todense() if kw.is_sparse(x) else x, z.dtype)
            d = jnp.asarray(slopes, z.dtype)
            kw.check_fit(rows, d, theta)
            targets = -jax.vmap(lambda x, d: jnp.tensordot(x, d, 0) / lam)(rows, d)

            def move(z_i: Array) -> Array:
                return jnp.where(jnp.isfinite(targets), z_i + alpha * (targets - z_i), z_i)

            z, _, change = kw.swap_rows(z, kw.row_numbers(indices, len(d), len(z)), move)
            z_mean = z_mean + change.sum(axis=0) / len(z)
            return z, z_mean, (z_mean if penalty is None else penalty.prox(z_mean, 1 / lam)) - theta

        steps = jax.tree.map(step, state.z, state.z_mean, kw.prune(features, params), params)
        triple = jax.tree.structure((0, 0, 0))
        z, z_mean, moves = jax.tree.transpose(jax.tree.structure(params), triple, steps)
        return moves, state._replace(z=z, z_mean=z_mean, count=optax.safe_increment(state.count))

    return alias(
        "smiso",
        kw.data_parallel(init, update, axis_name),
        axis_name,
        learning_rate=learning_rate,
        num_samples=num_samples,
        l2=l2,
        penalty=penalty,
    )
