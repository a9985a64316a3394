"""The folder in which the command keeps compiled code between runs."""

import contextlib
import glob
import os
import re
from pathlib import Path

import jax

FAULT = r"Error (reading|writing) persistent compilation cache entry for '(.+?)': (.*)"
"""JAX's warning, which names neither the folder nor the file."""


def turn_on() -> None:
    """Turns on JAX's persistent cache, unless the user has chosen a place or there is none."""
    with contextlib.suppress(OSError, RuntimeError):
        if not jax.config.values["jax_compilation_cache_dir"]:
            home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
            (folder := Path(home, "noisyvr_jax")).mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def repair(warning: str) -> str | None:
    """Acts on a `FAULT`, and returns a note for the user; None for any other warning.

    JAX never writes over an entry, so one that was cut short would stay. Once the program's
    entries are gone, it writes the one that it is about to compile.
    """
    if (match := re.match(FAULT, warning)) is None:
        return None
    action, program, cause = match.groups()
    folder = Path(jax.config.values["jax_compilation_cache_dir"])
    note = f"error {action} the cached code of {program} in {folder} ({cause})"
    try:
        for entry in folder.glob(f"{glob.escape(program)}-*"):
            entry.unlink(missing_ok=True)
    except OSError as error:
        return f"{note}; cannot remove {error.filename}: {error.strerror}"
    return f"{note}; it is removed, and the run goes on"
