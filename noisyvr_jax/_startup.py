"""Lets Ctrl-C end the command quietly while it is still importing JAX.

`python -m noisyvr_jax` imports the whole package before it runs `__main__`, so the package imports
this module first. In any other program it does nothing.
"""

import os
import re
import signal
import sys

INTERRUPTED = 130


def _end(*_: object) -> None:
    """An exception would not do: an extension that is loading may turn it into an ImportError."""
    os.write(2, b"note: interrupted\n")
    os._exit(INTERRUPTED)


def finish() -> None:
    """From here on, Ctrl-C raises `KeyboardInterrupt` as usual."""
    if signal.getsignal(signal.SIGINT) is _end:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _is_command() -> bool:
    """While Python looks for the module of `-m`, `sys.argv` has that flag in its place."""
    if sys.argv[:1] != ["-m"]:
        return False
    return re.fullmatch(rf"(-\w*m)?{__package__}", sys.orig_argv[-len(sys.argv)]) is not None


if _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _end)
