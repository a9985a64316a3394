"""Fits the folds of a cross-validation: side by side, and just well enough to rank settings."""

import contextlib
import math
import numbers
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from typing import TypeVar

import jax
import joblib
import numpy as np
from jax import Array

from noisyvr_jax import _hashing as hashing
from noisyvr_jax import kernels
from noisyvr_jax._arrays import in_float64
from noisyvr_jax.exact.copies import most_stored
from noisyvr_jax.exact.evaluation import why_inexact
from noisyvr_jax.problems import placement
from noisyvr_jax.problems.constant import best_constant
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.solver.criteria import Verdict
from noisyvr_jax.training import sampled
from noisyvr_jax.training.fit import solve
from noisyvr_jax.training.optimum import is_small
from noisyvr_jax.training.result import FitResult, Outcome
from noisyvr_jax.tuning import paths

Job = TypeVar("Job")
T = TypeVar("T")

# How well a fold is fitted, as a fraction of the gain over the constant model. Near the best `l2`
# for text, neighbours in the default grid differ by two to five times as much.
_ACCURACY = 3e-3
# Of epochs or Newton steps. With two, the later fits of a path on text cost more than was saved.
_MIN_ITERATIONS = 4
_MAX_EPOCHS = 160
_THREADED_WORK = 2**22  # Entries times outputs. With fewer, two threads gained under a fifth.


class WarmStarts:
    """A fold's best answer and its two least penalised ones, to start added weights from."""

    def __init__(self) -> None:
        self._best: list[paths.Solved] = []
        self._least: list[paths.Solved] = []
        self._score = -np.inf

    def record(self, l2s: np.ndarray, answers: list[Params], scores: list[float]) -> None:
        """`l2s` is empty unless the fits are a path over those alone."""
        for k, (params, score) in enumerate(zip(answers, scores, strict=True)):
            if score > self._score:
                self._best, self._score = [(0.0, params)], score
            if len(l2s) and np.isfinite(score):
                self._least.append((np.mean(l2s[k]), params))
        self._least = sorted(self._least, key=lambda x: -x[0])[-2:]

    def before(self, l2s: np.ndarray) -> list[paths.Solved]:
        """The answers that a path over these `l2s` should start from."""
        goes_on = self._least and np.max(l2s) < self._least[-1][0]
        return self._least if goes_on else self._best


def fitter(
    problem: Problem, key: Array, held_out_loss: Callable[[Params], float] | None
) -> paths.Fit:
    """How to fit a fold's problem at each of its weights. Without a loss, every fit converges."""
    problem = problem.views_as_rows()
    is_exact = why_inexact(problem) is None
    if held_out_loss is None or (
        is_exact and (problem.loss_fn.labels != "classes" or is_small(problem))
    ):
        return paths.fitter(problem, "auto", key)
    constant = jax.device_get(placement.computed(best_constant, problem))
    if not is_exact and not _needs_epochs(problem):
        sampling = sampled.Sampling(hashing.seed_from(key), share=_ACCURACY)
        return lambda weighted, init: _fit_on_samples(weighted, init or constant, sampling)
    baseline = held_out_loss(constant)
    # The heaviest penalties gain nothing, so a classifier's tolerance needs a floor.
    gain = 0.0 if problem.loss_fn.labels == "real" else baseline / 10

    def fit(weighted: Problem, init: Params | None) -> Outcome:
        losses: list[float] = []
        settled = False

        def has_settled(params: Params) -> bool:
            """Whether the second half of the run has left the held-out loss where it was."""
            nonlocal gain, settled
            losses.append(held_out_loss(params))
            gain = max(gain, baseline - losses[-1])
            is_still = bool(np.ptp(losses[(len(losses) - 1) // 2 :]) <= _ACCURACY * gain)
            return (settled := is_still and len(losses) >= _MIN_ITERATIONS)

        method, epochs = ("newton", None) if is_exact else ("auto", _MAX_EPOCHS)
        start = init or constant
        outcome = solve(
            weighted,
            method,
            key=key,
            epochs=epochs,
            init=start,
            progress=False,
            observer=has_settled,
        )
        converged = jax.device_put(np.bool_(settled or outcome.result.converged))
        return outcome._replace(result=outcome.result._replace(converged=converged))

    return fit


def _needs_epochs(problem: Problem) -> bool:
    """With more coefficients than rows, Newton's method would mostly fit a small sample's noise."""
    if most_stored(problem, not problem.custom_noise) >= sampled.LEAST_COPIES:
        return False
    is_wide = problem.width * math.prod(problem.output_shape) > problem.num_samples
    return is_wide or not sampled.is_quick(problem, "auto")


def _fit_on_samples(problem: Problem, start: Params, sampling: sampled.Sampling) -> Outcome:
    found = sampled.minimise(problem, start, sampling)
    verdict, params = Verdict(int(found.verdict)), found.params
    flags = ~np.isfinite(float(found.value)), np.bool_(verdict == Verdict.CONVERGED)
    return Outcome(FitResult(params, params, None, None, found.steps, *flags), verdict)  # type: ignore[arg-type]


def workers_for(n_jobs: int | None, problem: Problem) -> int:
    """None stands for joblib's setting, or else for the cores that a single fit would use."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(f"`n_jobs` must be None or an integer other than 0, got {n_jobs!r}.")
    if n_jobs is None and (n_jobs := joblib.parallel.get_active_backend()[1]) is None:
        work = problem.rows.num_entries * math.prod(problem.output_shape)
        return 1 if work < _THREADED_WORK else kernels.thread_count()
    return int(joblib.effective_n_jobs(n_jobs))


def side_by_side(
    function: Callable[[Job, Callable[[], None]], T], jobs: Sequence[Job], workers: int
) -> list[T]:
    """`function(job, check_cancelled)` for each job, in threads, which share the data.

    After an error or Ctrl-C, a job ends when it next calls `check_cancelled`.
    """
    if min(workers, len(jobs)) == 1:
        return [function(job, lambda: None) for job in jobs]
    ended = threading.Event()
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device

    def check_cancelled() -> None:
        if ended.is_set():
            raise CancelledError

    def run(job: Job) -> T:
        # JAX's settings belong to a thread.
        with in_float64() if x64 else contextlib.nullcontext(), jax.default_device(device):
            return function(job, check_cancelled)

    pool = ThreadPoolExecutor(workers)
    try:
        futures = [pool.submit(run, job) for job in jobs]
        for future in as_completed(futures):
            future.result()  # The first error is raised at once.
        return [future.result() for future in futures]
    finally:
        ended.set()
        pool.shutdown(cancel_futures=True)
