"""Compiles a function for each shape of data, and keeps only the programs that were used last.

`jax.jit` keeps thousands. Each holds megabytes, and hundreds of memory maps, of which Linux allows
a process 65,530. At that limit XLA aborts.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_MOST_PROGRAMS = 24  # A fit needs one to eight.


def run_compiled(function: Callable[..., Any], *arguments: Any, donate: Any = ()) -> Any:
    """`jax.jit(function, donate_argnums=donate)(*arguments)`."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple([getattr(x, "shape", ()) for x in leaves])
    return _program(function, donate, structure, shapes)(*arguments)


@functools.lru_cache(_MOST_PROGRAMS)
def _program(function: Callable[..., Any], donate: Any, *key: Any) -> Callable[..., Any]:
    """JAX frees a program along with its function, so each key gets a function of its own."""

    def program(*arguments: Any) -> Any:
        # Under `jax.disable_jit`, NumPy's arrays would arrive as they are.
        return function(
            *jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, np.ndarray) else x, arguments)
        )

    program.__name__ = function.__name__
    return jax.jit(program, donate_argnums=donate)
