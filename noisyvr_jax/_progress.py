"""Progress bars that stay out of logs and pipes."""

import sys
import warnings
from typing import Any

from tqdm import TqdmWarning

with warnings.catch_warnings():
    # In a notebook without ipywidgets, tqdm warns and then draws a text bar, which is fine.
    warnings.simplefilter("ignore", TqdmWarning)
    from tqdm.auto import tqdm

_DELAY_SECONDS = 2.0


def progress_bar(total: float | None, *, show: bool | None = None, **tqdm_kwargs: Any) -> tqdm:
    """Returns a progress bar, to be used as a context manager.

    Args:
        total: The amount of work, or None if it is unknown.
        show: True shows the bar at once and False never does. None shows it in a terminal or a
            notebook only, once the work has taken two seconds.
        **tqdm_kwargs: Passed on to `tqdm`.
    """
    if show is None:
        show = _in_terminal() or _in_notebook()
        tqdm_kwargs.setdefault("delay", _DELAY_SECONDS)
    return tqdm(total=total, disable=not show, **tqdm_kwargs)


def _in_terminal() -> bool:
    isatty = getattr(sys.stderr, "isatty", None)  # A windowed program has no stderr.
    return isatty is not None and isatty()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
