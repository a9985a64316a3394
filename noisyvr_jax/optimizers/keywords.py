"""Reads the keywords by which `update` learns about a batch. `docs/chains.md` lists them.

In order: their checks, sums over the batch, tables with an entry for each row, the keyword
`touched`, joining the batches of several devices, and reports to `fit` and `lazy`.
"""

from collections.abc import Callable, Hashable
from types import UnionType
from typing import NamedTuple, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.experimental import sparse
from jax.typing import ArrayLike, DTypeLike

from noisyvr_jax._arrays import expand, replicated
from noisyvr_jax._pytrees import map_nodes
from noisyvr_jax._tracing import is_traced, sequenced

Matrix: TypeAlias = Array | sparse.BCOO | sparse.BCSR
Features: TypeAlias = optax.Params
"""A pytree like the parameters, in which each leaf is a `Matrix` with a leading batch axis."""
TouchedTree: TypeAlias = optax.Params
"""A pytree like the parameters, with a `Touched` for the coefficients and None for other leaves."""

_PAIRWISE_LIMIT = 128  # Up to this batch size, repeats are found by comparing all pairs of rows.
_PER_ROW_KEYWORDS = (
    *("features", "mean_features", "clean_features", "variances"),
    *("slopes", "smoothed_slopes", "curvatures", "score_noise", "indices", "importance"),
)
_HOW_TO_CALL = (
    "Call it as `update(grads, state, params, **extras)`, with the extras of `Problem.sample_grad`."
)


def require(name: str, advice: str = _HOW_TO_CALL, /, **keywords: object) -> None:
    """Raises a `TypeError` that lists the keywords which are None."""
    if missing := [f"`{keyword}`" for keyword, value in keywords.items() if value is None]:
        raise TypeError(f"{name} needs {', '.join(missing)} in `update`. {advice}")


def prune(tree: optax.Params, like: optax.Params) -> optax.Params:
    """Gives `tree` the structure of `like`, some of whose leaves `optax.masked` may have hidden.

    `tree` may describe all the parameters, only the visible ones, or just the visible subtree.
    """
    if not jax.tree.leaves(like):  # Such as the placeholder of `optax.tree.map_params`.
        return like

    def is_masked(node: object) -> bool:
        return isinstance(node, optax.MaskedNode)

    try:
        return jax.tree.map(lambda a, b: a if is_masked(a) else b, like, tree, is_leaf=is_masked)
    except ValueError as error:
        # A subtree fits if each of its paths is the end of the matching path in `like`.
        given = jax.tree.leaves_with_path(tree, is_leaf=is_sparse)
        wanted, structure = jax.tree.flatten_with_path(like)
        pairs = zip(given, wanted, strict=False)
        if len(given) == len(wanted) and all(b[len(b) - len(a) :] == a for (a, _), (b, _) in pairs):
            return jax.tree.unflatten(structure, [x for _, x in given])
        raise ValueError(
            f"Features must have the parameters' structure, {structure}; "
            f"got {jax.tree.structure(tree, is_leaf=is_sparse)}."
        ) from error


def float_dtype(params: optax.Params) -> jnp.dtype:
    """The dtype of scalar statistics: that of the parameters, and at least float32."""
    return jnp.result_type(jnp.float32, *(jnp.asarray(x).dtype for x in jax.tree.leaves(params)))


def output_shape(params: optax.Params, num_outputs: int | None) -> tuple[int, ...]:
    """The shape kept for one row's slope: (K,) if `params` looks like a K-output model."""
    if num_outputs is not None:
        size = static_size("num_outputs", num_outputs)
        return () if size == 1 else (size,)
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


def static_size(name: str, size: int) -> int:
    """Checks an argument that sets the shape of a state."""
    if is_traced(size):
        raise TypeError(f"`{name}` sets a shape: list it in `static_args` of `inject_hyperparams`.")
    if not size >= 1 or size % 1:
        raise ValueError(f"`{name}` must be a positive integer, got {size}.")
    return int(size)


def row_numbers(indices: ArrayLike | None, batch_size: int, num_samples: int) -> Array:
    """Checks the `indices` keyword; its range too, unless it is traced."""
    indices = jnp.asarray(indices)
    if indices.shape != (batch_size,):
        raise ValueError(f"`indices` must have shape ({batch_size},), got {indices.shape}.")
    if not jnp.issubdtype(indices.dtype, jnp.integer):
        raise TypeError(f"`indices` must be integers, got {indices.dtype}.")
    indices = indices.astype(jnp.int32)
    outside = jnp.any((indices < 0) | (indices >= num_samples))
    if not is_traced(outside) and outside:
        raise ValueError(f"`indices` must lie in [0, num_samples) = [0, {num_samples}).")
    return indices


def _last_occurrence(indices: Array) -> Array:
    """Marks one place for each distinct row number in a batch: its last."""
    if len(indices) <= _PAIRWISE_LIMIT:
        return ~jnp.triu(indices[:, None] == indices[None, :], 1).any(axis=1)
    order = jnp.argsort(indices, stable=True)
    ends = jnp.append(jnp.diff(indices[order]) != 0, True)
    return jnp.zeros_like(ends).at[order].set(ends)


def swap_rows(
    table: Array, indices: Array, new_rows: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """Replaces `table[indices]` with `new_rows(table[indices])`; of repeats, the last wins.

    Returns the table, the old rows, and the change that each place in the batch made.
    """
    table, last = jnp.asarray(table), _last_occurrence(indices)
    places, old = sequenced((jnp.where(last, indices, len(table)), table[indices]))
    table = table.at[places].set(new_rows(old), mode="drop")
    return table, old, jnp.where(expand(last, old.ndim), new_rows(old) - old, 0)


def is_sparse(leaf: object) -> TypeGuard[sparse.BCOO | sparse.BCSR]:
    return isinstance(leaf, sparse.BCOO | sparse.BCSR)


def check_fit(leaf: Matrix, slopes: Array, target: Array) -> None:
    """Checks that each row's `leaf` times its slope has the shape of the parameter `target`."""
    batch, shape = leaf.shape[:1], leaf.shape[1:] + slopes.shape[1:]
    if not batch or batch != slopes.shape[:1] or shape != jnp.shape(target):
        raise ValueError(
            f"Features of shape {leaf.shape} and slopes of shape {slopes.shape} do not fit "
            f"a parameter of shape {jnp.shape(target)}. Both need the same leading batch axis."
        )


def weighted_sum(
    features: Features, weights: Array, like: optax.Params, power: int = 1
) -> optax.Params:
    """Σ_i features_i^power ⊗ weights_i over the batch, in the structure and dtypes of `like`."""

    def leaf_sum(target: Array, leaf: Matrix) -> Array:
        shape, dtype = jnp.shape(target), jnp.result_type(target)
        if not is_sparse(leaf):
            dense = jnp.asarray(leaf)
            check_fit(dense, weights, target)
            return jnp.tensordot(dense**power, weights, (0, 0), precision="highest").astype(dtype)
        check_fit(leaf, weights, target)
        rows, places, values = entries(leaf, merge=power != 1)
        row_weights = weights.at[rows].get(mode="fill", fill_value=0)
        terms = expand(values**power, weights.ndim) * row_weights
        if not places:
            return terms.sum(axis=0).astype(dtype)
        return jnp.zeros(shape, terms.dtype).at[places].add(terms, mode="drop").astype(dtype)

    return jax.tree.map(leaf_sum, like, prune(features, like))


def squared_norms(features: Features, like: optax.Params, dtype: DTypeLike) -> Array:
    """‖features_i‖² for each row of the batch, over the leaves that `like` has."""

    def leaf_norms(target: Array, leaf: Matrix) -> Array:
        if not is_sparse(leaf):
            dense = jnp.asarray(leaf, dtype)
            return jnp.sum(dense**2, axis=tuple(range(1, dense.ndim)))
        rows, _, values = entries(leaf, merge=True)
        return jax.ops.segment_sum(values.astype(dtype) ** 2, rows, leaf.shape[0])

    norms = jax.tree.leaves(jax.tree.map(leaf_norms, like, prune(features, like)))
    return jnp.asarray(sum(norms), dtype)


def entries(
    leaf: sparse.BCOO | sparse.BCSR, merge: bool = False
) -> tuple[Array, tuple[Array, ...], Array]:
    """The row, the other coordinates and the value of each stored entry; padding is zero.

    With `merge`, entries at the same place are added up first, as squaring them requires.
    """
    matrix = leaf.to_bcoo() if isinstance(leaf, sparse.BCSR) else leaf
    matrix = sparse.bcoo_update_layout(matrix, n_batch=0, n_dense=0, on_inefficient=None)
    if merge and not matrix.unique_indices:
        matrix = matrix.sum_duplicates(nse=matrix.nse)
    rows, *places = matrix.indices.T
    inside = jnp.all(matrix.indices < jnp.asarray([matrix.shape]), axis=1)
    return rows, tuple(places), jnp.where(inside, matrix.data, 0)


class Touched(NamedTuple):
    """Which columns `lazy` has given a chain in this step, and how rare they are.

    Under `lazy`, the coefficients and all that is shaped like them have a row for each slot of the
    step, and not for each column. The keyword `touched` has the parameters' structure, with a
    `Touched` for the coefficients and None for each other leaf.

    Attributes:
        columns: The column in each slot. Unused slots have one that is out of range.
        weights: 1/(the chance that a step touches the column), and 0 in unused slots.
    """

    columns: Array
    weights: Array


def divide_by_chances(terms: optax.Updates, touched: TouchedTree | None) -> optax.Updates:
    """Scales a term that is due to every column at every step, such as S-SAGA's m, for `lazy`.

    There a column gets it only when it is touched, so it must be divided by the chance of that.

    Args:
        terms: They have the parameters' structure.
        touched: That keyword of `update`. Outside `lazy` it is None, and nothing is scaled.

    Examples:
        >>> touched = nv.Touched(columns=jnp.array([7, 2]), weights=1 / jnp.array([0.5, 0.25]))
        >>> nv.divide_by_chances(jnp.ones(2), touched).tolist()
        [2.0, 4.0]
    """
    return map_touched(weighted, touched, terms)


def map_touched(
    function: Callable[..., Array],
    touched: TouchedTree | None,
    tree: optax.Params,
    *rest: optax.Params,
) -> optax.Params:
    """`jax.tree.map`, which first gives `function` each leaf's `Touched`, or None."""
    if touched is None:
        return jax.tree.map(lambda *leaves: function(None, *leaves), tree, *rest)
    parts = prune(touched, tree)
    return jax.tree.map(lambda x, part, *ys: function(part, x, *ys), tree, parts, *rest)


def weighted(part: Touched | None, x: Array) -> Array:
    """`divide_by_chances` for one leaf."""
    return x if part is None else expand(part.weights, x.ndim).astype(x.dtype) * x


def sliced(part: Touched | None, x: ArrayLike) -> Array:
    """The touched columns of an array that has them all."""
    return jnp.asarray(x) if part is None else gather(x, part.columns)


def compounded(part: Touched | None, share: Array, like: Array) -> Array:
    """1 − (1 − share)^weight: how far a running mean moves from one touch to the next."""
    if part is not None:
        exponent = jnp.maximum(expand(part.weights, like.ndim), 1)
        share = -jnp.expm1(exponent * jnp.log1p(-share))
    return share.astype(like.dtype)


def gather(array: ArrayLike, columns: Array) -> Array:
    """`array[columns]`, with zeros where an index is out of range."""
    return jnp.asarray(array).at[columns.astype(jnp.uint32)].get(mode="fill", fill_value=0)


def scatter(array: Array, columns: Array, rows: Array) -> Array:
    """Sets `array[columns]` to `rows`, and skips the indices that are out of range."""
    return jnp.asarray(array).at[columns.astype(jnp.uint32)].set(rows, mode="drop")


def data_parallel(
    init: optax.TransformInitFn,
    update: optax.TransformUpdateExtraArgsFn,
    axis_name: Hashable | None,
) -> optax.GradientTransformationExtraArgs:
    """The transformation, on the devices' mean gradient and on the keywords of all their rows.

    All devices then compute the same, so their copies of the state cannot drift apart. Without an
    `axis_name` the keywords have all rows already, though `jit` may have sharded them.
    """

    def join(batch: Matrix) -> Matrix:
        return replicated(batch) if axis_name is None else _all_rows(batch, axis_name)

    def joint_update(
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        **extras: object,
    ) -> tuple[optax.Updates, optax.OptState]:
        if axis_name is not None:
            _check_in_own_loop(extras)
            updates = jax.tree.map(lambda x: _pmean(x, axis_name), updates, is_leaf=is_sparse)
            if "mean_variances" in extras:
                extras["mean_variances"] = lax.pmean(extras["mean_variances"], axis_name)
        per_row = {name: extras[name] for name in _PER_ROW_KEYWORDS if name in extras}
        extras |= jax.tree.map(join, per_row, is_leaf=is_sparse)
        return update(updates, state, params, **extras)

    return optax.GradientTransformationExtraArgs(init, joint_update)


def _check_in_own_loop(extras: dict[str, object]) -> None:
    if extras.get("touched") is not None:
        raise ValueError("Give `axis_name` to `lazy` itself, and to nothing inside it.")
    if "penalised" in extras:  # Only `fit` passes it.
        raise ValueError("`axis_name` is for your own loop. Give `fit` a `mesh` instead.")


def _pmean(gradient: Matrix, axis_name: Hashable) -> Matrix:
    """`lax.pmean` that also takes a BCOO, whose repeated entries add up."""
    if not isinstance(gradient, sparse.BCOO):
        return lax.pmean(gradient, axis_name)
    values, places = (_all_gather(x, axis_name) for x in (gradient.data, gradient.indices))
    return sparse.BCOO((values / lax.axis_size(axis_name), places), shape=gradient.shape)


def _all_rows(batch: Matrix, axis_name: Hashable) -> Matrix:
    """Stacks the rows of all the devices' batches."""
    if not is_sparse(batch):
        return _all_gather(jnp.asarray(batch), axis_name)
    (rows, others, values), size = entries(batch), batch.shape[0]
    total, first = size * lax.axis_size(axis_name), size * lax.axis_index(axis_name)
    places = jnp.stack([jnp.where(rows < size, first + rows, total), *others], axis=1)
    joined = _all_gather(values, axis_name), _all_gather(places, axis_name)
    return sparse.BCOO(joined, shape=(total, *batch.shape[1:]), unique_indices=batch.unique_indices)


def _all_gather(x: Array, axis_name: Hashable) -> Array:
    """`all_gather`, as a sum, whose result `shard_map` knows to be the same on every device."""
    blank = jnp.zeros((lax.axis_size(axis_name), *x.shape), x.dtype)
    return lax.psum(blank.at[lax.axis_index(axis_name)].set(x), axis_name).reshape(-1, *x.shape[1:])


def with_listener(
    state: optax.OptState, kinds: type | UnionType, listener: Callable[..., None]
) -> optax.OptState:
    """Makes the transformations whose states are of these `kinds` `report` to `listener`.

    That is how `fit` and `lazy` learn what the parts of a chain are given, as they trace a step. A
    wrapper may drop keywords, as `optax.MultiSteps` does, but must pass on the state. So the
    listener is an attribute of a subclass of the state.
    """

    def attach(node: optax.OptState) -> optax.OptState:
        subclass = type(type(node).__name__, (type(node),), {"listener": staticmethod(listener)})
        return subclass(*node)

    return map_nodes(kinds, attach, state)


def report(state: optax.OptState, name: str, **facts: object) -> None:
    """Calls the state's listener, if any. To keep it, build the next state with `_replace`."""
    if hasattr(state, "listener"):
        state.listener(name, **facts)
