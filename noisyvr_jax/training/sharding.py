from typing import Any, NamedTuple

import jax

from noisyvr_jax.training import loop


class Placement(NamedTuple):
    whole: Any
    task: Any
    shards: int
    start: Any
    advance: Any
    finish: Any


_ONE = jax.jit(loop.start), jax.jit(loop.advance, donate_argnums=2), jax.jit(loop.finish)


def place(problem, mesh):
    return Placement(problem._task, problem._task, 1, *_ONE)
