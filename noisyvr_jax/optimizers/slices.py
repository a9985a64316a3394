"""Takes some columns out of the parameters and a chain's state, and puts them back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, export

from noisyvr_jax._arrays import expand
from noisyvr_jax.optimizers import features as ft


class Layout(NamedTuple):
    """Where the columns are: in which leaf of the parameters, and in which leaves of the state."""

    leaf: int
    owned: tuple[bool, ...]

    def coefficients(self, tree: ft.PyTree) -> Any:
        """The leaf with the columns, of a tree that is shaped like the parameters."""
        return jax.tree.leaves(tree, is_leaf=ft.is_sparse)[self.leaf]

    def with_coefficients(self, tree: ft.PyTree, new: Any, others: Any = lambda x: x) -> ft.PyTree:
        leaves, structure = jax.tree.flatten(tree, is_leaf=ft.is_sparse)
        return jax.tree.unflatten(
            structure, (new if k == self.leaf else others(x) for k, x in enumerate(leaves))
        )

    def columns_of(self, state: optax.OptState) -> list[Array]:
        """The leaves of a state that have a row for each column."""
        return [x for x, owned in zip(jax.tree.leaves(state), self.owned, strict=True) if owned]

    def with_columns(self, state: optax.OptState, columns: list[Array]) -> optax.OptState:
        (leaves, structure), new = jax.tree.flatten(state), iter(columns)
        pairs = zip(leaves, self.owned, strict=True)
        return jax.tree.unflatten(structure, [next(new) if owned else x for x, owned in pairs])

    def blank_column(self, chain: optax.GradientTransformation, params: Any) -> list[Array]:
        """One column of the state that the chain starts in, at zero. `jit` computes no others."""
        zeros = jax.tree.map(lambda x: jnp.zeros(jnp.shape(x), jnp.result_type(x)), params)
        return [x[:1] for x in self.columns_of(chain.init(zeros))]

    def with_slots(self, state: Any, rows: list[Array], used: Array, blank: list[Array]) -> Any:
        """`with_columns`, and `blank_column` in the unused slots. Zeros there could give 0/0."""
        pairs = zip(rows, blank, strict=True)
        return self.with_columns(state, [jnp.where(expand(used, x.ndim), x, y) for x, y in pairs])


def refusal(reason: str) -> ValueError:
    return ValueError(f"`lazy` cannot run this chain on some columns only: {reason}.")


def failure(error: Exception, shapes: Any) -> str:
    """The reason to give where the chain itself has raised. Some fail on a scalar, or on None."""
    outline = jax.tree.map(lambda x: list(x.shape), shapes)
    return f"on parameters of the shapes {outline} it raises {error!r}"


def find_layout(chain: optax.GradientTransformation, params: optax.Params) -> Layout:
    """Asks `init` for any number of columns, so that no other axis is taken for theirs.

    The columns are the first axis of the parameter of highest rank, and among those the largest.
    """
    shapes = jax.eval_shape(lambda x: x, params)
    leaves = jax.tree.leaves(shapes)
    leaf = max(range(len(leaves)), key=lambda k: (leaves[k].ndim, leaves[k].size))
    if not leaves[leaf].ndim:
        raise ValueError("`lazy` needs a parameter with an axis of columns, but all are scalars.")
    shape = (*export.symbolic_shape("columns"), *leaves[leaf].shape[1:])
    coef = jax.ShapeDtypeStruct(shape, leaves[leaf].dtype)
    try:
        jax.eval_shape(chain.init, shapes)  # Its own complaints come first.
    except (AttributeError, LookupError) as error:
        raise refusal(failure(error, shapes)) from error
    try:
        state = jax.eval_shape(chain.init, Layout(leaf, ()).with_coefficients(shapes, coef))
    except Exception as error:
        reason = "its state depends on their number, as a factored state or S-MISO's table does"
        raise refusal(reason) from error
    for path, x in jax.tree.leaves_with_path(state):
        if x.shape != shape and any(map(export.is_symbolic_dim, x.shape)):
            raise refusal(
                f"`state{jax.tree_util.keystr(path)}` has the shape {x.shape}, not the parameter's "
                f"{shape}. Factored and matrix states, such as that of L-BFGS, couple the columns"
            )
    return Layout(leaf, tuple(x.shape == shape for x in jax.tree.leaves(state)))


def claim_slots(scratch: Array, listed: Array) -> tuple[Array, Array, Array]:
    """The `scratch` space, each `listed` entry's slot, and each slot's column.

    A step has a slot for each entry, and each entry writes its own slot's number into its column.
    The write that wins makes that slot the column's home. The other slots stay blank, and have a
    column that is out of range, as padding does.
    """
    places, width = jnp.arange(len(listed), dtype=jnp.int32), len(scratch)
    scratch = scatter(scratch, listed, places)
    homes = jnp.where(listed < width, gather(scratch, listed), len(listed))
    return scratch, homes, jnp.where(homes == places, listed, width)


def gather(array: Array, columns: Array) -> Array:
    """Some rows, and zeros for those that are out of range."""
    return jnp.asarray(array).at[columns.astype(jnp.uint32)].get(mode="fill", fill_value=0)


def scatter(array: Array, columns: Array, rows: Array) -> Array:
    """Undoes `gather`."""
    return jnp.asarray(array).at[columns.astype(jnp.uint32)].set(rows, mode="drop")
