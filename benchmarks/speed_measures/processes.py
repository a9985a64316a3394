"""Measurements that need a new process."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """JAX has started there and has made a key, but has compiled nothing else."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start) as pool:
        return pool.submit(function, *arguments).result()


def _start() -> None:
    jax.config.update("jax_compilation_cache_dir", None)
    jax.block_until_ready(jax.random.key(0))


def peak_bytes() -> int:
    """The process's peak resident memory, on Linux. `getrusage` would count its parent's too."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
