"""Runs a coordinate-wise chain on the columns that a batch touches.

A step gives each touched column a slot, gathers the parameters and the state into the slots, runs
the chain there, and scatters the result back. Shapes are static, so some slots stay unused.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.experimental import sparse

from noisyvr_jax._arrays import AnyArray, expand, scale_rows
from noisyvr_jax._checks import check_width
from noisyvr_jax._pytrees import find_nodes, map_nodes
from noisyvr_jax._tracing import is_traced, sequenced
from noisyvr_jax.optimizers import keywords as kw
from noisyvr_jax.optimizers.adaptive import AdaptiveState
from noisyvr_jax.optimizers.keywords import Matrix, Touched
from noisyvr_jax.optimizers.probing import Findings, Layout, find_layout, probe


class LazyState(NamedTuple):
    """State of `lazy`.

    Attributes:
        inner_state: The chain's own.
        slots: Scratch space, in which a step numbers its columns.
        findings: What `init` found out, so that a traced chain is not tried again at each step.
    """

    inner_state: optax.OptState
    slots: Array
    findings: Findings


class Lazy(optax.GradientTransformationExtraArgs):
    """What `lazy` returns. `fit` gathers the columns itself, and calls `update_slices`.

    Attributes:
        inner: The chain.
        examine: Gives the chain's layout and findings for some parameters, or refuses the chain.
    """

    inner: optax.GradientTransformationExtraArgs
    examine: Callable[[optax.Params], tuple[Layout, Findings]]


def lazy(
    transformation: optax.GradientTransformation, *, axis_name: Hashable | None = None
) -> optax.GradientTransformationExtraArgs:
    """Makes a step of a coordinate-wise chain cost the batch's entries, and not every column.

    The chain runs unchanged on the columns that the batch touches. The terms that a dense step
    gives to every column (l2·θ, a correction's mean, L1's threshold) go to those alone, divided
    by the chance of being touched, so the optimum stays. Momentum, Adam's moments and weight decay
    advance only when their column is touched, so the iterates differ from the dense chain's.

    `update` takes the loss's gradient as a BCOO, `params`, and the keywords `l2` and
    `touch_chances`, as `Problem.sample_grad(..., touch_chances=...)` gives them. Its updates are
    for `apply_lazy_updates`. On a dense gradient it is the chain itself.

    Args:
        transformation: The chain. `init` refuses one that couples the columns by more than the
            norm of its updates, must see each column at every step, or keeps a term from past rows
            and ignores `touched`. If its settings are traced, the updates may be NaN instead.
        axis_name: In a data-parallel loop, that of the devices. Each passes its own gradient,
            keywords and chances. The chain itself then takes no `axis_name`.

    Examples:
        >>> rows = jax.experimental.sparse.BCOO.fromdense(jnp.where(X > 0, X, 0))
        >>> problem = nv.Problem(rows, y, noise=nv.Dropout(0.3), l2=1e-3)
        >>> opt = nv.lazy(optax.chain(nv.scale_by_ssaga(len(y)), optax.adagrad(0.3)))
        >>> params, chances = problem.init_params(), problem.touch_chances(8)
        >>> grads, extras = problem.sample_grad(params, key, 8, touch_chances=chances)
        >>> updates, state = opt.update(grads, opt.init(params), params, **extras)
        >>> params = nv.apply_lazy_updates(params, updates)
    """
    given = optax.with_extra_args_support(transformation)
    chain = optax.GradientTransformationExtraArgs(
        lambda params: map_nodes(AdaptiveState, AdaptiveState.for_slices, given.init(params)),
        given.update,
    )
    examined: dict[Hashable, tuple[Layout, Findings]] = {}

    def examine(params: optax.Params) -> tuple[Layout, Findings]:
        """Probing compiles a program, so its result is cached by the parameters' shapes."""
        leaves, structure = jax.tree.flatten(params)
        key = structure, *((jnp.shape(x), jnp.result_type(x)) for x in leaves)
        if key in examined:
            return examined[key]
        layout = find_layout(chain, params)
        findings = probe(chain, layout, params)
        if find_nodes(jax.eval_shape(chain.init, params), AdaptiveState):
            # `adaptive_steps` applies l2 implicitly, so it cannot overshoot.
            findings = findings._replace(gain=0 * findings.gain)
        if not is_traced(findings):
            examined[key] = layout, findings
        return layout, findings

    def init(params: optax.Params) -> LazyState:
        if not jax.tree.leaves(params):  # The placeholder of `optax.tree.map_params`.
            nothing = jnp.zeros(0)
            return LazyState(chain.init(params), nothing, Findings(nothing, nothing))
        layout, findings = examine(params)
        slots = jnp.zeros(len(layout.coefficients(params)), jnp.int32)
        return LazyState(chain.init(params), slots, jax.tree.map(jnp.asarray, findings))

    def update(
        updates: optax.Updates,
        state: LazyState,
        params: optax.Params | None = None,
        **extras: Any,
    ) -> tuple[optax.Updates, LazyState]:
        if not any(map(kw.is_sparse, jax.tree.leaves(updates, is_leaf=kw.is_sparse))):
            updates, inner_state = chain.update(updates, state.inner_state, params, **extras)
            return updates, state._replace(inner_state=inner_state)
        kw.require(
            "`lazy`",
            "`Problem.sample_grad(..., touch_chances=...)` gives the keywords.",
            params=params,
            l2=extras.get("l2"),
            touch_chances=extras.get("touch_chances"),
        )
        return _sparse_update(chain, *examine(params), axis_name, updates, state, params, **extras)

    wrapped = Lazy(*kw.data_parallel(init, update, axis_name))
    wrapped.inner, wrapped.examine = chain, examine
    return wrapped


def apply_lazy_updates(params: optax.Params, updates: optax.Updates) -> optax.Params:
    """`optax.apply_updates` for those of `lazy`. Under `jit` it costs their entries.

    Examples:
        >>> step = jax.experimental.sparse.BCOO.fromdense(jnp.array([0.0, 2.0]))
        >>> nv.apply_lazy_updates(jnp.ones(2), step).tolist()
        [1.0, 3.0]
    """

    def apply(theta: Array, update: Matrix) -> Array:
        if not kw.is_sparse(update):
            return optax.apply_updates(theta, update)
        theta = jnp.asarray(theta)
        columns, values = _sparse_entries(update, theta)
        return theta.at[columns.astype(jnp.uint32)].add(values.astype(theta.dtype), mode="drop")

    return jax.tree.map(apply, params, updates)


def _sparse_update(
    chain: optax.GradientTransformationExtraArgs,
    layout: Layout,
    findings: Findings,
    axis_name: Hashable | None,
    grads: optax.Updates,
    state: LazyState,
    params: optax.Params,
    /,
    *,
    touch_chances: Array,
    **extras: object,
) -> tuple[optax.Updates, LazyState]:
    """A step of `lazy` on a sparse gradient."""
    coef = layout.coefficients(params)
    (listed, terms), width = _sparse_entries(layout.coefficients(grads), coef), len(coef)
    if jnp.shape(touch_chances) != (width,):
        raise ValueError(
            f"`touch_chances` must have the shape ({width},), got {jnp.shape(touch_chances)}."
        )
    check_width("`l2`", extras["l2"], width)
    if "features" in extras and not kw.is_sparse(layout.coefficients(extras["features"])):
        raise TypeError("With a sparse gradient, `lazy` needs sparse `features` too.")

    column_slots, entry_slots, columns = claim_slots(state.slots, listed)
    whole = [touch_chances, coef, *layout.columns_of(state.inner_state)]
    columns, terms, (chances, theta, *rows) = sequenced(
        (columns, terms, [kw.gather(x, columns) for x in whole])
    )
    if axis_name is not None:  # The chance that any device's batch touches the column.
        chances = -jnp.expm1(lax.psum(jnp.log1p(-chances), axis_name))
    touched = Touched(columns, jnp.where(columns < width, 1 / chances, 0))

    def by_slot(x: object) -> object:
        if kw.is_sparse(x) and x.shape[1:] == (width,):
            return _features_by_slot(x, column_slots, columns)
        return x

    blank = layout.blank_column(chain, params)
    g = jnp.zeros_like(theta).at[entry_slots].add(terms.astype(theta.dtype), mode="drop")
    updates, inner = update_slices(
        chain,
        layout,
        state.findings if is_traced(findings) else findings,
        touched,
        layout.with_coefficients(grads, g),
        layout.with_slots(state.inner_state, rows, columns < width, blank),
        layout.with_coefficients(params, theta),
        jax.tree.map(by_slot, extras, is_leaf=kw.is_sparse),
    )
    pairs = zip(whole[2:], layout.columns_of(inner), strict=True)
    inner = layout.with_columns(inner, [kw.scatter(x, columns, new) for x, new in pairs])
    moves = jnp.where(expand(columns < width, theta.ndim), layout.coefficients(updates), 0)
    step = sparse.BCOO((moves, columns[:, None]), shape=jnp.shape(coef))
    return layout.with_coefficients(updates, step), LazyState(inner, column_slots, state.findings)


def update_slices(
    chain: optax.GradientTransformationExtraArgs,
    layout: Layout,
    findings: Findings,
    touched: Touched,
    grads: optax.Updates,
    state: optax.OptState,
    params: optax.Params,
    extras: dict[str, object],
) -> tuple[optax.Updates, optax.OptState]:
    """The chain's step on the touched columns, from the loss's gradient there."""
    theta = layout.coefficients(params)
    l2 = jnp.asarray(extras["l2"], theta.dtype)
    l2 = kw.gather(l2, touched.columns) if l2.ndim else l2
    # In an unused slot the chain's derivative may be NaN, as at √0. `where` stops it spreading.
    used = expand(touched.weights > 0, theta.ndim)
    g = jnp.where(used, layout.coefficients(grads) + scale_rows(l2, kw.weighted(touched, theta)), 0)
    grads = layout.with_coefficients(grads, g)
    extras = extras | {"touched": layout.with_coefficients(params, touched, lambda _: None)}
    extras |= {"grad": grads} if "grad" in extras else {}
    updates, state = chain.update(grads, state, params, **extras)
    # Where these checks are traced they cannot raise, so a failure gives NaN.
    valid = findings.sliceable & check_stable(findings.gain * l2, touched.weights)
    moves = jnp.where(expand(valid, theta.ndim), layout.coefficients(updates), jnp.nan)
    return layout.with_coefficients(updates, moves), state


def claim_slots(scratch: Array, listed: Array) -> tuple[Array, Array, Array]:
    """Finds the distinct columns in `listed` without sorting, and gives each one a slot.

    There is a slot for each entry. Every entry writes its position to its column of `scratch`, and
    the write that wins is the column's slot. Unused slots get a column that is out of range.

    Returns:
        The new `scratch`, each entry's slot, and each slot's column.
    """
    places, width = jnp.arange(len(listed), dtype=jnp.int32), len(scratch)
    scratch = kw.scatter(scratch, listed, places)
    slots = jnp.where(listed < width, kw.gather(scratch, listed), len(listed))
    return scratch, slots, jnp.where(slots == places, listed, width)


def check_stable(decay: AnyArray, weights: AnyArray) -> AnyArray:
    """Whether each column's step on l2·θ/(touch chance) is a contraction. Raises if it is not.

    `decay` is the learning rate times l2. A traced answer is returned without raising.
    """
    stable = decay * weights < 2
    if not is_traced(stable) and not stable.all():
        raise ValueError(
            "The step is too large for the rarest columns: learning rate · l2 / touch chance is "
            f"{float((decay * weights).max()):.3g}, and from 2 on they overshoot ever further. "
            "Use a smaller rate, a larger batch, or a step that adapts, such as Adagrad's."
        )
    return stable


def _sparse_entries(vector: Matrix, coef: Array) -> tuple[Array, Array]:
    """The column and the value of each entry of a sparse gradient or update."""
    if (
        not isinstance(vector, sparse.BCOO)
        or (vector.n_batch, vector.n_sparse) != (0, 1)
        or vector.shape != jnp.shape(coef)
    ):
        raise ValueError(
            f"The coefficients, of shape {jnp.shape(coef)}, need a BCOO of that shape which is "
            f"sparse along its first axis alone; got {vector!r}."
        )
    if not jnp.issubdtype(vector.indices.dtype, jnp.integer):
        raise TypeError(
            "The BCOO's indices are not integers, as after a `pmean`. Pass each device's own "
            "gradient, and give `lazy` an `axis_name`."
        )
    return vector.indices[:, 0].astype(jnp.int32), vector.data


def _features_by_slot(
    features: sparse.BCOO | sparse.BCSR, column_slots: Array, columns: Array
) -> sparse.BCOO:
    """Renumbers the columns by slot. An entry in a column that the gradient omits becomes NaN."""
    rows, (listed,), values = kw.entries(features)
    slots = kw.gather(column_slots, listed)
    inside = (listed < len(column_slots)) & (rows < features.shape[0])
    values = jnp.where((kw.gather(columns, slots) == listed) | (values == 0), values, jnp.nan)
    places = jnp.stack([rows.astype(jnp.int32), jnp.where(inside, slots, len(columns))], axis=1)
    shape = features.shape[0], len(columns)
    return sparse.BCOO((values, places), shape=shape, unique_indices=features.unique_indices)
