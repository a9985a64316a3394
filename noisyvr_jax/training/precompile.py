"""Compiles a run's three parts side by side, so that tracing one overlaps compiling another."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from noisyvr_jax.problems.checks import is_traced
from noisyvr_jax.training.loop import Job

_CACHED_SECONDS = 0.02  # JAX finds an earlier trace in far less, and makes a new one in far more.


def precompile(start: Any, advance: Any, finish: Any, job: Job, *arguments: Any) -> None:
    """Fills JAX's caches for the jitted parts of `loop`. `arguments` are the rest of `start`'s."""
    if is_traced((job, arguments)):
        return
    began = time.perf_counter()
    first = start.trace(job, *arguments)
    if time.perf_counter() - began < _CACHED_SECONDS:
        return
    tuning, run = first.out_info
    with ThreadPoolExecutor() as pool:
        for trace in (
            lambda: first,
            lambda: advance.trace(job, tuning, run, 0, 1),
            lambda: finish.trace(job, run),
        ):
            pool.submit(trace().lower().compile)
