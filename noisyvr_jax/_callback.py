"""Calls a NumPy function from a trace."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback

from noisyvr_jax.kernels import thread_count

T = TypeVar("T")


def call_back(function: Callable[..., T], like: T, *arguments: Any, share_cores: bool = False) -> T:
    """`function(*arguments)` on the host. It gives a pytree with the shapes and dtypes of `like`.

    The function must not run JAX, which would deadlock. It has no derivative. Under `vmap` it is
    called for each run, and arguments that the runs share are not copied. With `share_cores` the
    runs go side by side, and the function gets the keyword `threads`, which it may use itself.
    """
    (leaves, inputs), (shapes, outputs) = jax.tree.flatten(arguments), jax.tree.flatten(like)
    leaves = list(map(jnp.asarray, leaves))
    rank = leaves[0].ndim

    def fill(context: Any, targets: Any, *buffers: Any) -> None:
        results, arrays = ([np.asarray(x) for x in group] for group in (targets, buffers))
        runs, cores = list(np.ndindex(results[0].shape[: arrays[0].ndim - rank])), thread_count()
        workers = max(min(cores, len(runs)), 1) if share_cores else 1
        keywords = {"threads": cores // workers} if share_cores else {}

        def fill_one(run: tuple[int, ...]) -> None:
            own = [x[(*np.minimum(run, np.subtract(x.shape[: len(run)], 1)), ...)] for x in arrays]
            found = jax.tree.leaves(function(*jax.tree.unflatten(inputs, own), **keywords))
            for whole, part in zip(results, found, strict=True):
                whole[run] = part

        with ThreadPoolExecutor(workers) as pool:
            list((pool.map if workers > 1 else map)(fill_one, runs))

    def returning(*arrays: Any) -> list[np.ndarray]:
        grid = np.broadcast_shapes(*(x.shape[: arrays[0].ndim - rank] for x in arrays))
        results = [np.empty(grid + x.shape, x.dtype) for x in shapes]
        fill(None, results, *arrays)
        return results

    # On a CPU, `pure_callback` needs a free thread to copy its arguments, and can wait for ever.
    found = lax.platform_dependent(
        *leaves,
        cpu=buffer_callback(fill, shapes, vmap_method="expand_dims"),
        default=lambda *x: jax.pure_callback(returning, shapes, *x, vmap_method="expand_dims"),
    )
    return jax.tree.unflatten(outputs, found)
