"""`fit`: decides what a call runs, and warns of what went wrong."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._checks import check_count, check_name, check_scalar, is_traced
from noisyvr_jax.epochs import mesh as shards
from noisyvr_jax.epochs.methods import (
    check_newton,
    choose_method,
    is_auto,
    is_newton,
    seeks_optimum,
)
from noisyvr_jax.epochs.plan import check_settings, make_plan
from noisyvr_jax.exact.certificate import why_uncertified
from noisyvr_jax.exact.kinds import why_inexact
from noisyvr_jax.problems.boxes import box
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem, task_of
from noisyvr_jax.solver.goal import MOST_STEPS, Found
from noisyvr_jax.training import arguments, optimum, programs, stages
from noisyvr_jax.training.call import EPOCHS, Call, Observer
from noisyvr_jax.training.derivatives import differentiable, why_not_implicit
from noisyvr_jax.training.job import Job
from noisyvr_jax.training.report import Advice, Outcome, shortfall
from noisyvr_jax.training.result import FitResult

_ADVICE = Advice(
    more="Raise `epochs`, or pass the result as `resume`.",
    further="Pass the result as `resume` to go on.",
    precision='turn on x64, by `jax.config.update("jax_enable_x64", True)`, and pass float64 data',
)


def fit(
    problem: Problem,
    optimizer: Any = "auto",
    *,
    key: Array,
    epochs: int | None = None,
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
    backend: str = "auto",
) -> FitResult:
    """Minimises a problem. None always means "choose well". `jit` and `vmap` can trace the call.

    By default an exact objective is solved by Newton's method. With built-in parts, a call on a CPU
    compiles nothing.

    Args:
        problem: What to minimise.
        optimizer: "auto", "sgd", "ssag", "ssaga", "smiso", "taylor_saga", "newton", or any optax
            transformation. On sparse data, a step of a name or of the library's own alias costs
            the row's entries; that of a chain outside `lazy` costs O(d).
        key: A JAX key, the only source of randomness.
        epochs: How many epochs to run, each of n samples, rounded up to whole batches. By default
            "auto" and "newton" run until converged, and others for 20. Under "newton" it is the
            most steps to take. With `tol` the run may stop sooner, and under "auto" it may go on
            for up to `epochs`/2 Newton steps more.
        batch_size: Samples a step.
        learning_rate: For a name: a number or a schedule, shared by all columns. By default each
            column has its own step, derived from the data.
        average: Whether to return an average of the iterates. By default, yes where the gradients
            stay noisy and the steps are the default or an `inverse_time`, which also sets the
            weights and their start. Other steps give equal weights. A chain's own
            `average_iterates` is used where there is one.
        sampling: "uniform" (with replacement, as in the paper), "shuffle", or "importance", which
            shuffles and draws large and heavy rows more often. That is the default with default
            steps, and otherwise "shuffle" is. AUC pairs are always drawn with replacement.
        tol: Stop once `problem.gap_bound` certifies that F − F* is at most this.
        init: Where to start, instead of zero.
        resume: An earlier result to continue. With the same key and settings, the two calls give
            what one longer call would.
        monitor: A JAX function of the parameters, evaluated after each epoch into `history`.
        progress: Whether to show a bar. By default, on long runs in a terminal or notebook.
        mesh: Devices to shard the rows over. Under `jax.distributed`, each process passes a
            problem with its own rows.
        backend: "auto" uses the compiled kernels where they are faster, and from a trace calls
            them back. "jax" keeps all in JAX, so that the call can be exported.

    Returns:
        A `FitResult`. Called directly, `fit` warns if the run diverged, or was to converge and
        did not. When it is traced, read `diverged` and `converged`. A run to the optimum can be
        differentiated by any of the problem's settings, its weights and offsets, and dense data.

    Examples:
        >>> problem = nv.Problem(X, y, noise=nv.Dropout(0.3), l2=1e-3)
        >>> result = nv.fit(problem, key=key)
        >>> bool(result.converged)
        True
    """
    outcome = solve_differentiably(
        problem,
        optimizer,
        key=key,
        epochs=epochs,
        batch_size=batch_size,
        learning_rate=learning_rate,
        average=average,
        sampling=sampling,
        tol=tol,
        init=init,
        resume=resume,
        monitor=monitor,
        progress=progress,
        mesh=mesh,
        backend=backend,
    )
    if (message := complaint(problem, outcome)) is not None:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return outcome.result


def solve_differentiably(
    problem: Problem,
    optimizer: Any,
    *,
    tol: Any = None,
    monitor: Any = None,
    mesh: Any = None,
    backend: str = "auto",
    **others: Any,
) -> Outcome:
    """`solve`, with the derivatives of `fit`."""
    arguments.check_problem(problem)
    check_name("backend", backend, ("auto", "jax"))
    if tol is not None:
        tol = check_scalar("tol", tol)
        if (reason := why_uncertified(task_of(problem).separated())) is not None:
            warnings.warn(f"`tol` is ignored, as there is no certificate: {reason}.", stacklevel=3)
            tol = None
    seeks = seeks_optimum(optimizer, others.get("epochs"))
    obstacle = why_not_implicit(problem, seeks, monitor, mesh)
    fixed = {"optimizer": optimizer, "monitor": monitor, "mesh": mesh, "backend": backend}
    run = functools.partial(solve, **fixed)
    return differentiable(run, problem, obstacle, backend, tol=tol, **others)


def complaint(problem: Problem, outcome: Outcome) -> str | None:
    """What to warn of, if anything."""
    if is_traced(outcome.result.diverged) or not outcome.result.diverged:
        return shortfall(outcome, _ADVICE)
    task = task_of(problem)
    return (
        "The run diverged: its parameters are not finite, or are far worse than at the start. "
        "Lower the learning rate, or scale the data to moderate values."
        + " Check too that the noise is always finite." * task.custom_noise
        + " Under a log link, one long step makes exp(score) overflow."
        * (task.loss.log_link is not None)
    )


def solve(
    problem: Problem,
    optimizer: Any = "auto",
    *,
    key: Array,
    epochs: int | None = None,
    batch_size: int | None = None,
    learning_rate: Any = None,
    average: bool | None = None,
    sampling: str | None = None,
    tol: Any = None,
    init: Params | None = None,
    resume: FitResult | None = None,
    monitor: Any = None,
    progress: bool | None = None,
    mesh: Any = None,
    observer: Observer | None = None,
    backend: str = "auto",
) -> Outcome:
    """`fit`, which reports and does not warn."""
    hashing.check_key(key)
    check_settings(batch_size, average, sampling)
    epochs = None if epochs is None else check_count("epochs", epochs, least=0)
    init = arguments.checked_init(task_of(problem), init, resume)
    settings = {"batch_size": batch_size, "average": average, "sampling": sampling}
    others = tol, init, resume, monitor, mesh, backend
    job = _job(problem, optimizer, epochs, learning_rate, settings, *others)

    if mesh is None and job.converges:
        arguments.check_classes_fit(job.task)

    newton_steps = MOST_STEPS if job.converges else 0
    if epochs is not None and job.plan is None:
        newton_steps = min(epochs, arguments.MAX_STEPS)
    elif epochs is not None and tol is not None and is_auto(optimizer):
        newton_steps = min(epochs // 2, MOST_STEPS)  # Each costs at least two epochs.
    resume = resume and resume._replace(history=None)
    traced = is_traced((job, key, init, resume))
    call = Call(job, init, resume, newton_steps, progress, observer, traced, backend)
    asks_for_epochs = any(x is not None for x in (monitor, learning_rate, *settings.values()))
    call, chosen = stages.choose(call, key, epochs, asks_for_epochs)
    if resume is not None:
        blank = jax.eval_shape(programs.conclude, job, Found.outline(job.task), np.int32(0))
        arguments.check_same_state(resume, blank)

    outcome: Any = None
    for stage in chosen:
        outcome = stage(call, outcome)
    has_counts = job.task.loss.log_link is not None
    if has_counts and not is_traced(outcome.result) and outcome.result.diverged:
        arguments.check_start(task_of(problem), init)
    outcome = outcome._replace(tol=tol, has_set_length=epochs is not None, has_counts=has_counts)
    return outcome if mesh is None else outcome._replace(result=_on(mesh, outcome.result))


def _job(
    problem: Problem,
    optimizer: Any,
    epochs: int | None,
    learning_rate: Any,
    settings: dict[str, Any],
    tol: Any,
    init: Params | None,
    resume: FitResult | None,
    monitor: Any,
    mesh: Any,
    backend: str,
) -> Job:
    """The job, as yet without its epochs and their seed."""
    own, monitor_box = task_of(problem), arguments.boxed_monitor(monitor)
    flat = None if mesh is None else programs.flattened(mesh)
    task = own if flat is None else shards.split(problem, own, flat)
    shape, method, plan = (task.num_samples, task.width), None, None
    if is_newton(optimizer):
        check_newton(own, learning_rate)
    else:
        method, learning_rate = choose_method(task, optimizer, learning_rate)
        learning_rate = arguments.checked_rate(learning_rate)
        method.check(task, learning_rate, init)
    ends_by_newton = method is None or (is_auto(optimizer) and (epochs is None or tol is not None))
    if own.has_views and (ends_by_newton or (method is not None and method.separates_views)):
        task = own.separated() if flat is None else shards.split(problem, own.separated(), flat)
    exact = why_inexact(task) is None
    # Under a sampled objective, a user's learning rate may never settle, so it gets 20 epochs.
    converges = seeks_optimum(optimizer, epochs) and (exact or learning_rate is None)
    if method is not None:
        sizes: dict[str, Any] = {"samples": shape[0], "shards": flat.size if flat else 1}
        sizes |= {
            "unaided": converges and not exact,
            "has_kernels": optimum.has_kernels(task, backend),
        }
        plan = make_plan(task, method, learning_rate, **sizes, **settings)
    step, epoch = arguments.counts_so_far(resume, shape)
    return Job(
        task=task,
        plan=plan,
        seed=None,
        rate_box=box(learning_rate),
        tol=tol,
        epochs=0,
        step=step,
        epoch=epoch,
        shape=np.asarray(shape, np.int32),
        monitor_box=monitor_box,
        history_length=0 if monitor is None else EPOCHS if epochs is None else epochs,
        converges=converges,
        mesh=flat,
    )


def _on(mesh: Any, result: FitResult) -> FitResult:
    result = programs.relabelled(result, mesh)
    if not mesh.is_multi_process or is_traced(result):
        return result
    # An array that spans processes cannot be used with one process's own rows.
    params, last_params = jax.device_get((result.params, result.last_params))
    return result._replace(params=params, last_params=last_params)
