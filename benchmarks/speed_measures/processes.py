"""Measurements that need a new process."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax


def in_new_process(function: Callable[..., Any], *arguments: Any, cache: str | None = None) -> Any:
    """JAX has started there, and has compiled nothing but what is in the folder `cache`."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start, (cache,)) as pool:
        return pool.submit(function, *arguments).result()


def _start(cache: str | None) -> None:
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.block_until_ready(jax.random.key(0))


def peak_bytes() -> int:
    """The process's peak resident memory, on Linux. `getrusage` would count its parent's too."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
