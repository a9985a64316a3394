"""`fit`: checks its arguments, drives the compiled loop, and reports what went wrong."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from noisyvr_jax._progress import progress_bar
from noisyvr_jax.problems import certificate, hashing
from noisyvr_jax.problems.boxes import Box, box
from noisyvr_jax.problems.checks import check_count, check_scalar, is_known_number, is_traced
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.training import loop, sharding
from noisyvr_jax.training.plan import make_plan
from noisyvr_jax.training.result import FitResult

_MAX_STEPS = 2**31 - 1
_SECONDS_A_CALL = 0.25


def fit(
    problem: Problem,
    optimizer: Any = "auto",
    *,
    key: Array,
    epochs: int = 20,
    batch_size: int | None = None,
    learning_rate: Any = None,
    average: bool | None = None,
    sampling: str | None = None,
    tol: Any = None,
    init: Params | None = None,
    resume: FitResult | None = None,
    monitor: Callable[[Params], Any] | None = None,
    progress: bool | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> FitResult:
    """Minimises a problem. None always means "choose well". `jit` and `vmap` can trace the call.

    Args:
        problem: What to minimise.
        optimizer: "auto", "sgd", "ssag", "ssaga", "smiso", "taylor_saga", or any optax
            transformation. On sparse data, a step of a name or of the library's own alias costs
            the row's entries; any other chain's costs O(d).
        key: A JAX key, the only source of randomness.
        epochs: The most epochs to run. An epoch is n samples, rounded up to whole batches.
        batch_size: Samples a step.
        learning_rate: For a name: a number or a schedule, shared by all columns. By default each
            column has its own step, derived from the data.
        average: Whether to return an average of the iterates. By default, yes where the gradients
            stay noisy and the steps are the default or an `inverse_time`, which also sets the
            weights and their start. Other steps give equal weights. A chain's own
            `average_iterates` is used where there is one.
        sampling: "uniform" (with replacement, as in the paper) or "shuffle". The default
            shuffles; with default steps it also draws large and heavy rows more often. AUC pairs
            are always drawn with replacement.
        tol: Stop once `problem.gap_bound` certifies that F − F* is at most this.
        init: Where to start, instead of zero.
        resume: An earlier result to continue. With the same key and settings, the two calls give
            what one longer call would.
        monitor: A JAX function of the parameters, evaluated after each epoch into `history`.
        progress: Whether to show a bar. By default, on long runs in a terminal or notebook.
        mesh: Devices to shard the rows over. Under `jax.distributed`, each process passes a
            problem with its own rows.

    Returns:
        A `FitResult`. Called directly, `fit` warns if the run diverged or did not reach `tol`;
        when it is traced, read `diverged` and `converged`.

    Examples:
        >>> problem = nv.Problem(X, y, noise=nv.Dropout(0.3), l2=1e-3)
        >>> result = nv.fit(problem, key=key, epochs=200, tol=1e-3)
        >>> bool(result.converged)
        True
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a `Problem`, got {type(problem).__name__}.")
    if monitor is not None and not callable(monitor):
        raise TypeError(f"`monitor` must be a function of the parameters, got {monitor!r}.")
    epochs = check_count("epochs", epochs, least=0)
    if tol is not None:
        tol = check_scalar("tol", tol)
        if (reason := certificate.why_uncertified(problem._task)) is not None:
            warnings.warn(f"`tol` is ignored, as there is no certificate: {reason}.", stacklevel=2)
            tol = None

    placement = sharding.place(problem, mesh)
    plan = make_plan(
        placement.task,
        optimizer,
        batch_size=batch_size,
        learning_rate=learning_rate,
        average=average,
        sampling=sampling,
        shards=placement.shards,
    )
    if init is not None:
        init = _checked_init(problem, init, plan.method, resume)
    if resume is not None and not isinstance(resume, FitResult):
        raise TypeError(f"`resume` must be a result of `fit`, got {type(resume).__name__}.")
    step, epoch = (np.int32(0),) * 2 if resume is None else (resume.state.step, resume.state.epoch)
    _check_step_count(step, epochs, plan.steps)

    length = 0 if monitor is None else epochs
    job = loop.Job(
        placement.task,
        plan,
        hashing.seed_from(key),
        tol,
        epochs,
        step,
        epoch,
        _boxed(monitor),
        length,
    )
    if resume is not None:
        _check_resumable(placement, job, resume)
    tuning, run = placement.start(job, init, resume and resume._replace(history=None))
    with warnings.catch_warnings():
        # `vmap` may widen the run's arrays, whose memory then cannot be used again.
        warnings.filterwarnings("ignore", "Some donated buffers were not usable")
        run = _run_epochs(placement, job, tuning, run, progress)
    del tuning
    result = placement.finish(job, run)
    if not is_traced(result):
        _warn_of_failure(result, tol)
    return result


def _run_epochs(
    placement: sharding.Placement, job: loop.Job, tuning: Any, run: loop.Run, progress: bool | None
) -> loop.Run:
    """Returns to Python every so often, for the bar and for Ctrl-C, unless the call is traced."""
    if job.epochs == 0:
        return run
    if is_traced((job, run)):
        return placement.advance(job, tuning, run, 0, job.epochs)
    done, stride = 0, 1
    with progress_bar(job.epochs, show=progress, unit="epoch", leave=False) as bar:
        while done < job.epochs and not run.converged:
            began, stop = time.perf_counter(), min(done + stride, job.epochs)
            run = placement.advance(job, tuning, run, done, stop)
            if is_traced(run):  # The optimizer or the monitor closes over a traced value.
                return placement.advance(job, tuning, run, stop, job.epochs)
            bar.update(int(run.epochs_run) - done)
            # Processes must make the same calls, so they cannot go by their own clocks.
            if time.perf_counter() - began < _SECONDS_A_CALL and jax.process_count() == 1:
                stride *= 4
            done = stop
    return run


def _boxed(monitor: Any) -> Box:
    """A problem's method, such as `objective`, gets its data as arguments and not as constants."""
    if isinstance(getattr(monitor, "__self__", None), Problem):
        monitor = jax.tree_util.Partial(monitor.__func__, monitor.__self__)
    return box(monitor)


def _checked_init(problem: Problem, init: Params, method: str | None, resume: Any) -> Params:
    if resume is not None:
        raise ValueError("Pass `init` or `resume`, not both.")
    init = problem._checked(init)
    if not is_traced(init):
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(init)):
            raise ValueError("`init` contains NaN or infinity.")
        if method == "smiso" and np.any(init.coef):
            raise ValueError(
                "S-MISO's parameters are the mean of its table, so `init` must be zero."
            )
    return init


def _check_step_count(step: Any, epochs: int, steps: int) -> None:
    done = int(np.max(step)) if is_known_number(step) else 0
    if done + epochs * steps >= _MAX_STEPS:
        raise ValueError(
            f"The run would end at step {done + epochs * steps:,}, but steps are counted in int32, "
            f"so the limit is 2**31 - 1 = {_MAX_STEPS:,}. Use fewer epochs or larger batches."
        )


def _check_resumable(placement: sharding.Placement, job: loop.Job, resume: FitResult) -> None:
    shape = (placement.task.num_samples, placement.task.width)
    if (
        not is_traced(resume.state.shape)
        and (old := tuple(np.asarray(resume.state.shape).tolist())) != shape
    ):
        raise ValueError(
            f"Cannot resume: the run had data of shape {old}, and this has shape {shape}."
        )

    def outline(result: FitResult) -> Any:
        leaves, structure = jax.tree.flatten(loop.resumed_from(result))
        return structure, [(x.shape, x.dtype) for x in leaves]

    fresh = jax.eval_shape(
        lambda job: placement.finish(job, placement.start(job, None, None)[1]), job
    )
    if outline(resume) != outline(fresh):
        raise ValueError(
            "Cannot resume: the result's state has another structure, shape or dtype than this "
            "call needs. Use the same kind of problem, optimizer, averaging and mesh as before."
        )


def _warn_of_failure(result: FitResult, tol: Any) -> None:
    if result.diverged:
        message = (
            "The run diverged: its parameters are not finite, or are far worse than at the start. "
            "Lower the learning rate."
        )
    elif tol is not None and not result.converged:
        message = (
            f"The run did not converge: tol={tol:g} was not certified in "
            f"{int(result.epochs_run)} epochs. Raise `epochs`, or pass the result as `resume`."
        )
    else:
        return
    warnings.warn(message, RuntimeWarning, stacklevel=3)
