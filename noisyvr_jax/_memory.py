"""Refuses an array for which the system would end the process."""

import os
from pathlib import Path

import jax

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_fits(what: str, num_bytes: int, remedy: str) -> None:
    """Two copies must fit: the caller's and ours, or ours and a step's."""
    if num_bytes < 2**28 or (memory := _device_bytes()) is None or 2 * num_bytes <= memory:
        return
    raise ValueError(
        f"{what} would take {num_bytes / 2**30:,.1f} GiB, more than half of the "
        f"{memory / 2**30:,.1f} GiB of memory here. {remedy}"
    )


def _device_bytes() -> int | None:
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit is not None or not hasattr(os, "sysconf"):
        return limit
    texts = [path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if path.exists()]
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([physical, *(int(text) for text in texts if text.isdigit())])
