"""What is done between epochs, and when."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from noisyvr_jax._arrays import namespace, select, spread
from noisyvr_jax._checks import is_traced
from noisyvr_jax.epochs.inputs import Tuning
from noisyvr_jax.epochs.transformations import with_means_rebuilt
from noisyvr_jax.exact import certificate
from noisyvr_jax.exact.kinds import digits_of
from noisyvr_jax.problems import hosting, means
from noisyvr_jax.problems.problem import certified_gap
from noisyvr_jax.training import loop, stopping
from noisyvr_jax.training.job import Job
from noisyvr_jax.training.loop import Run

_FORESEEN_EPOCHS = 4096  # Python looks so far ahead at once.
_REFRESH_EPOCHS = 64  # Rebuilding m costs up to three small epochs, so this adds 5% at most.


class Check(NamedTuple):
    """Something to do after some of the epochs.

    Attributes:
        is_due: (job, done) → whether it is due after `done` epochs of this call, for an array too.
        make: (job, tuning, run) → the run after it.
        can_stop: Whether it may set `converged`.
    """

    is_due: Callable[[Job, Any], Any]
    make: Callable[[Job, Tuning, Run], Run]
    can_stop: bool = False


def checks_of(job: Job) -> tuple[Check, ...]:
    """Those that may fall due in this call. The others need not be compiled."""
    task, plan, checks = job.task, job.plan, []
    if task.dtype == np.float32 and not plan.stores_chain:
        checks.append(_REFRESH)
    if job.settles:
        checks.append(_WINDOW)
    if not job.converges and stopping.can_stall(task, plan):
        checks.append(_STALL)
    if not job.converges and job.tol is not None:
        checks.append(_CERTIFICATE)
    done = np.arange(1, min(job.epochs, _FORESEEN_EPOCHS) + 1, dtype=np.int32)

    def may_fall_due(check: Check) -> bool:
        due = check.is_due(job, done)
        unforeseen = job.epochs > _FORESEEN_EPOCHS and due is not False
        return is_traced(due) or unforeseen or bool(np.any(due))

    return tuple(filter(may_fall_due, checks))


def next_due(job: Job, checks: tuple[Check, ...], done: int, stop: int) -> int:
    """After how many epochs, more than `done` and at most `stop`, Python must look next."""
    ahead = np.arange(done + 1, min(stop, done + _FORESEEN_EPOCHS) + 1, dtype=np.int32)
    due = ahead == ahead[-1]
    for check in checks:
        due = due | np.asarray(check.is_due(job, ahead))
    return int(ahead[due.argmax()])


def _has_drifted(job: Job, done: Any) -> Any:
    """S-SAGA's m now and then, and SSAG's running mean once it has stopped."""
    method, steps = job.plan.method, job.plan.steps
    if not method.running:
        return method.has_slopes and (job.epoch + done) % _REFRESH_EPOCHS == 0
    past = job.step + done * steps - method.running_steps(job.task)
    return (past > 0) & (past <= steps)


def _refresh(job: Job, tuning: Tuning, run: Run) -> Run:
    """Works out anew the mean that steps keep up to date, which drifts in float32."""
    snapshot = loop.snapshot_of(job, run)
    state = with_means_rebuilt(job.task, job.plan, snapshot.optimizer)
    if job.plan.method.running:
        pairs = means.feature_mean(job.task), state.mean
        state = state._replace(mean=jax.tree.map(lambda x, old: spread(x, old.shape), *pairs))
    return run._replace(state=loop.working_form(job, tuning, snapshot._replace(optimizer=state)))


def _end_window(job: Job, tuning: Tuning, run: Run) -> Run:
    """Stops a sampled objective's epochs once it has settled."""
    assert run.window is not None
    params, done = loop.answer(job, run), run.epochs_run
    stops, window = stopping.after_window(job.task, run.window, params, done, job.epoch)
    # A history has no blanks.
    return run._replace(converged=stops & (done >= job.history_length), window=window)


def _may_have_stalled(job: Job, done: Any) -> Any:
    """Without noise, every fourth pass is measured at both ends, once the first five are over."""
    passes, within = divmod(job.epoch + done, job.plan.views)
    watched = (passes > 5) & ((passes - 1) % 4 >= 2) & (within == 0)
    if not is_traced(watched) and not watched.any():
        return watched
    noisy = job.task.noise_acts()
    return watched & namespace(noisy).logical_not(noisy)


def _damp_if_stalled(job: Job, tuning: Tuning, run: Run) -> Run:
    """Shortens constant default steps if the objective rose over the last pass."""
    ends_watch = (job.epoch + run.epochs_run) // job.plan.views % 4 == 0
    value, damping = stopping.damping_after(job.task, loop.answer(job, run), run.value, run.damping)
    return run._replace(value=value, damping=select(ends_watch, damping, run.damping))


def _wants_certificate(job: Job, done: Any) -> Any:
    return (done % stopping.certificate_interval(job.task, job.plan) == 0) | (done == job.epochs)


def _certify(job: Job, tuning: Tuning, run: Run) -> Run:
    """Stops once `tol` is proved."""
    task, params = job.in_jax().task.separated(), loop.answer(job, run)
    if job.plan.in_kernel:  # A callback may make no JAX array.
        gap = hosting.on_kernels(certificate.gap_bound, task, params, digits_of(task.dtype))
    else:
        gap = certified_gap(task, params)
    return run._replace(converged=job.task.xp.asarray(gap) <= job.tol)


_REFRESH = Check(_has_drifted, _refresh)
_WINDOW = Check(lambda job, done: stopping.ends_window(done), _end_window, can_stop=True)
_STALL = Check(_may_have_stalled, _damp_if_stalled)
_CERTIFICATE = Check(_wants_certificate, _certify, can_stop=True)
