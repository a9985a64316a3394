"""One call of `fit`, as its stages see it, and how a stage stays responsive."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from noisyvr_jax._checks import is_in_trace
from noisyvr_jax.problems.params import Params
from noisyvr_jax.training.job import Job
from noisyvr_jax.training.report import Outcome
from noisyvr_jax.training.result import FitResult

Observer = Callable[[Params], Any]
"""Gets the answer after each epoch or Newton step, and ends the run by returning True."""

EPOCHS = 20
"""How many a run has if nothing else says."""

_SECONDS_A_CALL = 0.25  # Often enough for a bar, and too seldom to cost anything.


class Call(NamedTuple):
    """The job, and what only Python needs to know of it.

    Attributes:
        newton_steps: The most that may be taken.
        traced: Whether any argument is traced.
        backend: `fit`'s.
    """

    job: Job
    init: Params | None
    resume: FitResult | None
    newton_steps: int
    progress: bool | None
    observer: Observer | None
    traced: bool
    backend: str


Stage = Callable[[Call, Any], Outcome]
"""Gets the outcome of the stage before it, or None, and goes on from there."""


def in_strides(advance: Any, state: Any, total: int, bar: Any, stride: int | None) -> Any:
    """Calls `advance(state, first, stop) -> (state, done)` up to `total`; once, if it is traced.

    Between calls Python gets its turn, for the bar and for Ctrl-C. The calls begin at `stride`, and
    grow while they are quick. With None, they go one by one.
    """
    if is_in_trace():
        return advance(state, 0, total)[0] if total else state
    first, grows, stride = 0, stride is not None, stride or 1
    while first < total:
        began, stop = time.perf_counter(), min(first + stride, total)
        state, done = advance(state, first, stop)
        if done:
            break
        bar.update(stop - first)
        # Processes must make the same calls, so they cannot go by their own clocks.
        quick = time.perf_counter() - began < _SECONDS_A_CALL and jax.process_count() == 1
        first, stride = stop, stride * (4 if quick and grows else 1)
    return state
