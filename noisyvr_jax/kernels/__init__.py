"""The optional C++ extension: loops over entries, with vector instructions and threads.

The kernels give the results of the JAX code in `exact/` and `epochs/scan.py`, and are tested
against it.
"""

import hashlib
import importlib
import os
from pathlib import Path
from typing import Any

MISSING = (
    "This fit ran without the compiled kernels, which are many times faster on a CPU and compile "
    "nothing. To build them, install a C++17 compiler (GCC or Clang), and then install noisyvr_jax "
    "again with `pip install --force-reinstall --no-deps --no-cache-dir` and its path or git URL."
)


def _load() -> Any:
    """The widest build that this processor runs; None if there is none of these sources."""
    try:
        baseline = importlib.import_module("noisyvr_kernels.baseline")
        widest = importlib.import_module(f"noisyvr_kernels.{baseline.runnable_widths()[0]}")
    except ImportError:
        return None
    sources = sorted(x for x in Path(__file__).parent.iterdir() if x.suffix in (".h", ".cpp"))
    parts = "".join(hashlib.sha256(x.read_bytes()).hexdigest() for x in sources)
    return widest if widest.source_digest == hashlib.sha256(parts.encode()).hexdigest() else None


extension = _load()


def thread_count() -> int:
    """The cores that this process may use, or `OMP_NUM_THREADS` if that is fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()  # The outermost level's.
    return min(cores or 1, int(limit)) if limit.isdecimal() and int(limit) else cores or 1
