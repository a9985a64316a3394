"""One call of `fit`, as its stages see it, and how a stage stays responsive."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from noisyvr_jax._checks import is_traced
from noisyvr_jax.problems.params import Params
from noisyvr_jax.training.job import Job
from noisyvr_jax.training.padding import padded
from noisyvr_jax.training.report import Outcome
from noisyvr_jax.training.result import FitResult

Observer = Callable[[Params], Any]
"""Gets the answer after each epoch or Newton step, and ends a run of epochs by returning True."""

_SECONDS_A_CALL = 0.25  # Often enough for a bar, and too seldom to cost anything.


class Call(NamedTuple):
    """The job, and what only Python needs to know of it.

    Attributes:
        newton_steps: The most that may be taken.
        traced: Whether any argument is traced.
        through_steps: Whether a forward derivative would have to go through the steps.
    """

    job: Job
    init: Params | None
    resume: FitResult | None
    newton_steps: int
    progress: bool | None
    observer: Observer | None
    traced: bool
    through_steps: bool


Stage = Callable[[Call, Any], Outcome]
"""Gets the outcome of the stage before it, or None, and goes on from there."""


def with_padding(stage: Stage) -> Stage:
    """The stage on one of a few shapes, so that data of like size shares its programs."""

    @functools.wraps(stage)
    def run(call: Call, before: Any) -> Outcome:
        job, padding = padded(call.job, (call.init, call.resume))
        init, resume, result = padding.apply((call.init, call.resume, before and before.result))
        observer = call.observer
        watch = observer and (lambda params: observer(jax.device_get(padding.undo(params))))
        call = call._replace(job=job, init=init, resume=resume, observer=watch)
        outcome = stage(call, before and before._replace(result=result))
        return outcome._replace(result=padding.undo(outcome.result))

    return run


def in_strides(advance: Any, state: Any, total: int, bar: Any, one_by_one: bool) -> Any:
    """Calls `advance(state, first, stop) -> (state, done)` up to `total`; once, if it is traced.

    Between calls Python gets its turn, for the bar and for Ctrl-C.
    """
    first, stride = 0, total if is_traced(state) else 1
    while first < total:
        began, stop = time.perf_counter(), min(first + stride, total)
        state, done = advance(state, first, stop)
        if is_traced(state):  # The optimizer or the monitor may close over a traced value.
            return advance(state, stop, total)[0] if stop < total else state
        if done:
            break
        bar.update(stop - first)
        # Processes must make the same calls, so they cannot go by their own clocks.
        quick = time.perf_counter() - began < _SECONDS_A_CALL and jax.process_count() == 1
        first, stride = stop, stride * (4 if quick and not one_by_one else 1)
    return state
