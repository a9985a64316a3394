"""Data parallelism: every device takes the step of all the devices' rows together."""

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.experimental import sparse

from noisyvr_jax._arrays import replicated
from noisyvr_jax.optimizers import features as ft

_BY_ROW = (
    *("features", "mean_features", "clean_features", "variances"),
    *("slopes", "smoothed_slopes", "curvatures", "score_noise", "indices", "importance"),
)


def data_parallel(
    init: optax.TransformInitFn,
    update: optax.TransformUpdateExtraArgsFn,
    axis_name: Hashable | None,
) -> optax.GradientTransformationExtraArgs:
    """The transformation, on the devices' mean gradient and on the keywords of all their rows.

    All devices then compute the same, so their copies of the state cannot drift apart. Without an
    `axis_name` the keywords have all rows already, though `jit` may have sharded them.
    """

    def whole(batch: Any) -> Any:
        return replicated(batch) if axis_name is None else _all_rows(batch, axis_name)

    def joint(updates: optax.Updates, state: Any, params: Any = None, **extras: Any) -> Any:
        if axis_name is not None:
            _check_in_own_loop(extras)
            updates = jax.tree.map(lambda x: _mean(x, axis_name), updates, is_leaf=ft.is_sparse)
            if "mean_variances" in extras:
                extras["mean_variances"] = lax.pmean(extras["mean_variances"], axis_name)
        rows = {name: extras[name] for name in _BY_ROW if name in extras}
        return update(
            updates, state, params, **extras | jax.tree.map(whole, rows, is_leaf=ft.is_sparse)
        )

    return optax.GradientTransformationExtraArgs(init, joint)


def any_device_chances(chances: Array, axis_name: Hashable | None) -> Array:
    """The chance that some device's batch touches a column, from each device's own."""
    return chances if axis_name is None else -jnp.expm1(lax.psum(jnp.log1p(-chances), axis_name))


def _check_in_own_loop(extras: dict[str, Any]) -> None:
    if extras.get("touched") is not None:
        raise ValueError("Give `axis_name` to `lazy` itself, and to nothing inside it.")
    if "penalised" in extras:  # Only `fit` passes it.
        raise ValueError("`axis_name` is for your own loop. Give `fit` a `mesh` instead.")


def _mean(gradient: Any, axis_name: Hashable) -> Any:
    """The entries of a BCOO add up, so those of all the devices are simply listed."""
    if not isinstance(gradient, sparse.BCOO):
        return lax.pmean(gradient, axis_name)
    values, places = (_concatenated(x, axis_name) for x in (gradient.data, gradient.indices))
    return sparse.BCOO((values / lax.axis_size(axis_name), places), shape=gradient.shape)


def _all_rows(batch: Any, axis_name: Hashable) -> Any:
    if not ft.is_sparse(batch):
        return _concatenated(jnp.asarray(batch), axis_name)
    (rows, others, values), size = ft.entries(batch), batch.shape[0]
    total, first = size * lax.axis_size(axis_name), size * lax.axis_index(axis_name)
    places = jnp.stack([jnp.where(rows < size, first + rows, total), *others], axis=1)
    joined = _concatenated(values, axis_name), _concatenated(places, axis_name)
    return sparse.BCOO(joined, shape=(total, *batch.shape[1:]), unique_indices=batch.unique_indices)


def _concatenated(x: Array, axis_name: Hashable) -> Array:
    """`all_gather`, as a sum, whose result `shard_map` knows to be the same on every device."""
    blank = jnp.zeros((lax.axis_size(axis_name), *x.shape), x.dtype)
    return lax.psum(blank.at[lax.axis_index(axis_name)].set(x), axis_name).reshape(-1, *x.shape[1:])
