"""What the transformations share: reading the keywords of `update`."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.experimental import sparse

PyTree = Any

_PAIRWISE_LIMIT = 128


def require(name: str, **keywords: Any) -> None:
    """Raises a `TypeError` that lists the keywords which are None."""
    if missing := [keyword for keyword, value in keywords.items() if value is None]:
        raise TypeError(
            f"{name} needs the keyword(s) {', '.join(missing)} in `update`. "
            "`Problem.sample_grad` returns them: `update(grads, state, params, **extras)`."
        )


def prune(tree: PyTree, like: PyTree) -> PyTree:
    """Drops the parts of `tree` that `optax.masked` has hidden in `like`."""

    def is_masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    return jax.tree.map(lambda a, b: a if is_masked(a) else b, like, tree, is_leaf=is_masked)


def float_dtype(params: PyTree) -> Any:
    """The dtype of scalar statistics: that of the parameters, and at least float32."""
    return jnp.result_type(jnp.float32, *(jnp.asarray(x).dtype for x in jax.tree.leaves(params)))


def output_shape(params: PyTree, num_outputs: int | None) -> tuple[int, ...]:
    """The shape kept for one row's slope: (K,) if `params` looks like a K-output model."""
    if num_outputs is not None:
        return () if num_outputs == 1 else (int(num_outputs),)
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(params)]
    endings = {shape[-1:] for shape in shapes}
    return endings.pop() if len(endings) == 1 and max(map(len, shapes)) > 1 else ()


def as_stored(slopes: Array, shape: tuple[int, ...]) -> Array:
    """Gives each row's slope the shape that `output_shape` chose."""
    if slopes.ndim not in (1, 2) or slopes.shape[1:] not in ((), (1,), shape):
        raise ValueError(
            f"`slopes` has shape {slopes.shape}, but the state holds slopes of shape {shape}. "
            "Give one slope a row, or set `num_outputs`."
        )
    columns = slopes.reshape(len(slopes), -1)
    return jnp.broadcast_to(columns, (len(slopes), *shape)) if shape else columns[:, 0]


def as_given(stored: Array, slopes: Array) -> Array:
    """Undoes `as_stored`."""
    columns = stored.reshape(len(stored), -1)
    return columns if slopes.ndim == 2 else columns[:, 0]


def table_length(num_samples: Any) -> int:
    if isinstance(num_samples, jax.core.Tracer):
        raise TypeError("`num_samples` sets a shape: pass static_args='num_samples' to inject it.")
    if int(num_samples) != num_samples or num_samples < 1:
        raise ValueError(f"`num_samples` must be a positive integer, got {num_samples}.")
    return int(num_samples)


def row_numbers(indices: Any, batch_size: int, num_samples: int) -> Array:
    """Checks the `indices` keyword; its range too, unless it is traced."""
    indices = jnp.asarray(indices)
    if indices.shape != (batch_size,):
        raise ValueError(f"`indices` must have shape ({batch_size},), got {indices.shape}.")
    outside = jnp.any((indices < 0) | (indices >= num_samples))
    if not isinstance(outside, jax.core.Tracer) and outside:
        raise ValueError(f"`indices` must lie in [0, num_samples) = [0, {num_samples}).")
    return indices


def last_occurrence(indices: Array) -> Array:
    """Marks one place for each distinct row number in a batch: its last."""
    if len(indices) <= _PAIRWISE_LIMIT:
        return ~jnp.triu(indices[:, None] == indices[None, :], 1).any(axis=1)
    order = jnp.argsort(indices, stable=True)
    ends = jnp.append(jnp.diff(indices[order]) != 0, True)
    return jnp.zeros_like(ends).at[order].set(ends)


def swap_rows(table: Array, indices: Array, new_rows: Any) -> tuple[Array, Array, Array]:
    """Replaces `table[indices]` with `new_rows(table[indices])`; of repeats, the last wins.

    Returns the table, the old rows, and the change that each place in the batch made.
    """
    last = last_occurrence(indices)

    def swap(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        todo, table, old = carry
        places = jnp.where(last, indices, len(table))
        return todo & False, table.at[places].set(new_rows(old), mode="drop"), old

    # XLA copies a table that is read and then written, unless it can prove the order. Passing
    # the old rows through a loop of one turn proves it, so a step does not cost O(n).
    _, table, old = jax.lax.while_loop(
        lambda c: c[0], swap, (_opaque_true(), table, table[indices])
    )
    return table, old, jnp.where(expand(last, old.ndim), new_rows(old) - old, 0)


def _opaque_true() -> Array:
    return jax.lax.optimization_barrier(jnp.asarray(True))


def expand(x: Array, ndim: int) -> Array:
    """Appends axes of length one, up to `ndim`."""
    return jnp.reshape(x, jnp.shape(x) + (1,) * (ndim - jnp.ndim(x)))


def is_sparse(leaf: Any) -> bool:
    return isinstance(leaf, sparse.BCOO | sparse.BCSR)


def weighted_sum(features: PyTree, weights: Array, like: PyTree) -> PyTree:
    """Σ_i features_i ⊗ weights_i over the batch, in the structure and dtypes of `like`."""

    def leaf_sum(target: Array, leaf: Any) -> Array:
        leaf = leaf if is_sparse(leaf) else jnp.asarray(leaf)
        shape = leaf.shape[1:] + weights.shape[1:]
        if leaf.shape[:1] != weights.shape[:1] or shape != jnp.shape(target):
            raise ValueError(
                f"Features of shape {leaf.shape} and slopes of shape {weights.shape} do not fit "
                f"a parameter of shape {jnp.shape(target)}: both need the same leading batch axis."
            )
        dtype = jnp.result_type(target)
        if not is_sparse(leaf):
            return jnp.tensordot(leaf, weights, (0, 0), precision="highest").astype(dtype)
        rows, places, values = _entries(leaf)
        terms = expand(values, weights.ndim) * weights.at[rows].get(mode="fill", fill_value=0)
        return jnp.zeros(shape, dtype).at[places].add(terms.astype(dtype), mode="drop")

    return jax.tree.map(leaf_sum, like, prune(features, like))


def squared_norms(features: PyTree, like: PyTree) -> Array:
    """‖features_i‖² for each row of the batch, over the leaves that `like` has."""

    def leaf_norms(_: Array, leaf: Any) -> Array:
        if not is_sparse(leaf):
            return jnp.sum(jnp.square(leaf), axis=tuple(range(1, jnp.ndim(leaf))))
        rows, _, values = _entries(leaf, merge=True)
        return jax.ops.segment_sum(values**2, rows, leaf.shape[0])

    norms = jax.tree.leaves(jax.tree.map(leaf_norms, like, prune(features, like)))
    return jnp.asarray(sum(norms))


def _entries(leaf: Any, merge: bool = False) -> tuple[Array, Any, Array]:
    """The row, the other coordinates and the value of each stored entry; padding is zero."""
    matrix = leaf.to_bcoo() if isinstance(leaf, sparse.BCSR) else leaf
    matrix = matrix.update_layout(n_batch=0, n_dense=0, on_inefficient=None)
    if merge and not matrix.unique_indices:
        matrix = matrix.sum_duplicates(nse=matrix.nse)
    rows, *places = matrix.indices.T
    inside = jnp.all(matrix.indices < jnp.asarray([matrix.shape]), axis=1)
    return rows, tuple(places), jnp.where(inside, matrix.data, 0)
