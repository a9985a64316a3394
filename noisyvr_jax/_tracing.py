"""Tools for code that may run under `jit`, `vmap` or `grad`."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.experimental.buffer_callback import buffer_callback

from noisyvr_jax.kernels import thread_count

T = TypeVar("T")

outside_traces = jax.core.eval_context
"""A context in which JAX computes at once, whatever trace is at work."""

# JAX 0.7 exports `get_opaque_trace_state` from `jax.core`, and later ones from `jax.extend.core`.
_core: ModuleType = (
    jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
)


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_in_trace() -> bool:
    """Whether `jit`, `vmap` or the like is at work, even if only on what a function closes over."""
    with outside_traces():
        eager = _core.get_opaque_trace_state()
    return _core.get_opaque_trace_state() != eager


def has_tangent(tangents: object) -> bool:
    """Whether any tangent of a `custom_jvp` with symbolic zeros is not zero."""
    return any(
        not isinstance(x, jax.custom_derivatives.SymbolicZero) and x.dtype != jax.dtypes.float0
        for x in jax.tree.leaves(tangents)
    )


@custom_vmap
def grid_max(x: Array) -> Array:
    """`x`; under `vmap`, its maximum over the grid. A loop bounded by it is shared by all runs."""
    return x


grid_max.def_vmap(lambda size, batched, x: (grid_max(x.max(axis=0)), False))


@jax.custom_jvp
def sequenced(tree: T) -> T:
    """`tree`, all of which is computed before any of it is used.

    On a CPU, XLA copies an array that is read and then written, unless it can prove the order. A
    loop that takes in all that was read and gives out the places to write proves it, though it
    never turns. An accelerator would wait for the host at such a loop, so it gets none.
    """
    if not is_traced(tree):
        return tree
    return lax.platform_dependent(tree, cpu=_through_a_loop, default=lambda tree: tree)


sequenced.defjvp(lambda primals, tangents: (sequenced(*primals), *tangents))


def _through_a_loop(tree: T) -> T:
    def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
        todo, tree = carry
        return todo & False, jax.tree.map(jnp.zeros_like, tree)

    never = lax.optimization_barrier(jnp.asarray(False))
    return lax.while_loop(lambda carry: carry[0], turn, (never, tree))[1]


def call_back(
    function: Callable[..., T],
    like: T,
    *arguments: object,
    in_jax: Callable[..., T] | None = None,
    share_cores: bool = False,
) -> T:
    """Calls a NumPy function from a trace. Under `vmap` it is called once for each run.

    Args:
        function: It gets the `arguments` as NumPy's arrays. It must not run JAX, which would
            deadlock.
        like: A pytree with the shapes and dtypes of its result.
        arguments: Any pytrees. Those that the runs of a grid share are not copied.
        in_jax: The same function in JAX, through which a forward derivative goes.
        share_cores: Whether a grid's runs go side by side. The function then gets the keyword
            `threads`, the number that it may use itself.
    """
    leaves, structure = jax.tree.flatten(arguments)
    concrete = [None if is_traced(x) else x for x in leaves]
    fetched = jax.device_get(concrete)

    def filled(traced: list[Array], others: list[object]) -> tuple[object, ...]:
        values = iter(traced)
        return jax.tree.unflatten(structure, [next(values) if x is None else x for x in others])

    def on_host(traced: list[Array], **keywords: int) -> T:
        with outside_traces():
            return function(*filled(traced, fetched), **keywords)

    def call(traced: list[Array]) -> T:
        return _call_for_each_run(on_host, like, traced, share_cores)

    if in_jax is not None:
        call = jax.custom_jvp(call)
        call.defjvp(lambda *both: jax.jvp(lambda traced: in_jax(*filled(traced, concrete)), *both))
    return call([x for x in leaves if is_traced(x)] or [jnp.zeros(())])


def _call_for_each_run(
    function: Callable[..., T], like: T, inputs: list[Array], share_cores: bool
) -> T:
    """`vmap` puts the grid's axes first, with a length of 1 on an input that the runs share."""
    (shapes, structure), rank = jax.tree.flatten(like), inputs[0].ndim

    def fill(context: object, targets: Sequence[np.ndarray], *buffers: np.ndarray) -> None:
        results, arrays = ([np.asarray(x) for x in group] for group in (targets, buffers))
        runs, cores = list(np.ndindex(results[0].shape[: arrays[0].ndim - rank])), thread_count()
        workers = max(min(cores, len(runs)), 1) if share_cores else 1
        keywords = {"threads": cores // workers} if share_cores else {}

        def fill_one(run: tuple[int, ...]) -> None:
            own = [x[(*np.minimum(run, np.subtract(x.shape[: len(run)], 1)), ...)] for x in arrays]
            found = jax.tree.leaves(function(own, **keywords))
            for whole, part in zip(results, found, strict=True):
                whole[run] = part

        with ThreadPoolExecutor(workers) as pool:
            list((pool.map if workers > 1 else map)(fill_one, runs))

    def returning(*arrays: np.ndarray) -> list[np.ndarray]:
        grid = np.broadcast_shapes(*(x.shape[: arrays[0].ndim - rank] for x in arrays))
        results = [np.empty(grid + x.shape, x.dtype) for x in shapes]
        fill(None, results, *arrays)
        return results

    # On a CPU, `pure_callback` needs a free thread to copy its arguments, and can wait for ever.
    found = lax.platform_dependent(
        *inputs,
        cpu=buffer_callback(fill, shapes, vmap_method="expand_dims"),
        default=lambda *x: jax.pure_callback(returning, shapes, *x, vmap_method="expand_dims"),
    )
    return jax.tree.unflatten(structure, found)
