"""Acts on a lack of memory before the system would end the process."""

import gc
import os
from pathlib import Path

import jax

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_MAPS, _MAP_LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


def check_fits(what: str, num_bytes: int, remedy: str) -> None:
    """There must be room for two copies: the caller's and ours, or ours and a step's."""
    if num_bytes < 2**28 or (memory := _device_bytes()) is None or 2 * num_bytes <= memory:
        return
    raise ValueError(
        f"{what} would take {num_bytes / 2**30:,.1f} GiB, more than half of the "
        f"{memory / 2**30:,.1f} GiB of memory here. {remedy}"
    )


def make_room_for_programs() -> None:
    """Empties JAX's caches where the compiled programs near Linux's limit on memory maps.

    XLA aborts at that limit, usually 65,530. A default fit takes 2,000 maps on JAX 0.7.2.
    """
    try:
        used, limit = _MAPS.read_bytes().count(b"\n"), int(_MAP_LIMIT.read_text())
    except OSError:
        return
    if used > 0.75 * limit:
        jax.clear_caches()
        gc.collect()


def _device_bytes() -> int | None:
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit is not None or not hasattr(os, "sysconf"):
        return limit
    texts = [path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if path.exists()]
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([physical, *(int(text) for text in texts if text.isdigit())])
