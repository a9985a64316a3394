"""The folder in which the command keeps compiled code between runs."""

import contextlib
import os
from pathlib import Path

import jax


def turn_on() -> None:
    """Turns on JAX's persistent cache, unless the user has chosen a place or there is none."""
    with contextlib.suppress(OSError, RuntimeError):
        if not jax.config.values["jax_compilation_cache_dir"]:
            home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
            (folder := Path(home, "noisyvr_jax")).mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
