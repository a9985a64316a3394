"""`fit`, whose three branches are an exact objective, a sampled one, and a set number of epochs."""

import dataclasses
import warnings
from collections.abc import Callable

import jax
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import namespace, select
from noisyvr_jax._checks import check_count, check_name
from noisyvr_jax._progress import progress_bar
from noisyvr_jax._tracing import is_traced, outside_traces
from noisyvr_jax.epochs.defaults import warn_if_idle, with_defaults
from noisyvr_jax.epochs.mesh import split
from noisyvr_jax.epochs.methods import (
    Method,
    Optimizer,
    choose_method,
    is_auto,
    is_newton,
    seeks_optimum,
)
from noisyvr_jax.exact.evaluation import why_inexact
from noisyvr_jax.problems import placement
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.solver.criteria import MOST_STEPS, SAMPLED_GAP, Criteria, Solution, Verdict
from noisyvr_jax.training import arguments, optimum, sampled, stopping
from noisyvr_jax.training.derivatives import guarded, why_not_implicit, with_derivatives
from noisyvr_jax.training.epoch_loops import EPOCHS, run_epochs
from noisyvr_jax.training.monitoring import Monitor, Observer, with_answer
from noisyvr_jax.training.optimum import is_small
from noisyvr_jax.training.result import Advice, FitResult, Outcome, counts_of, shortfall
from noisyvr_jax.training.runs import Start

_ADVICE = Advice(
    more="Raise `epochs`, or pass the result as `resume`.",
    further="Pass the result as `resume` to go on.",
    precision='turn on x64, by `jax.config.update("jax_enable_x64", True)`, and pass float64 data',
)


def fit(
    problem: Problem,
    optimizer: Optimizer = "auto",
    *,
    key: Array,
    epochs: int | None = None,
    batch_size: int | None = None,
    learning_rate: optax.ScalarOrSchedule | None = None,
    average: bool | None = None,
    sampling: str | None = None,
    tol: ArrayLike | None = None,
    init: Params | None = None,
    resume: FitResult | None = None,
    monitor: Callable[[Params], object] | None = None,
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
        monitor: A JAX function of the parameters, evaluated into `history` after each epoch, or
            after each Newton step of a run without epochs.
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
    outcome = solve(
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


def complaint(problem: Problem, outcome: Outcome) -> str | None:
    """The warning for a run that diverged, or fell short of converging; otherwise None."""
    if is_traced(outcome.result.diverged) or not outcome.result.diverged:
        return shortfall(outcome, _ADVICE)
    return (
        "The run diverged: its parameters are not finite, or are far worse than at the start. "
        "Lower the learning rate, or scale the data to moderate values."
        + " Check too that the noise is always finite." * problem.custom_noise
        + " Under a log link, one long step makes exp(score) overflow." * problem.loss_fn.log_link
    )


def solve(
    problem: Problem,
    optimizer: Optimizer = "auto",
    *,
    key: Array,
    epochs: int | None = None,
    batch_size: int | None = None,
    learning_rate: optax.ScalarOrSchedule | None = None,
    average: bool | None = None,
    sampling: str | None = None,
    tol: ArrayLike | None = None,
    init: Params | None = None,
    resume: FitResult | None = None,
    monitor: Callable[[Params], object] | None = None,
    progress: bool | None = None,
    mesh: jax.sharding.Mesh | None = None,
    backend: str = "auto",
    observer: Observer | None = None,
) -> Outcome:
    """`fit` for the front ends. It reports how the run ended, and leaves the warning to them."""
    arguments.check_problem(problem)
    check_name("backend", backend, ("auto", "jax"))
    hashing.check_key(key)
    arguments.check_settings(batch_size, average, sampling)
    tol = arguments.checked_tol(problem, tol)
    epochs = None if epochs is None else check_count("epochs", epochs, least=0)
    init = arguments.checked_init(problem, init, resume)
    length = EPOCHS if epochs is None else epochs
    recorder = None if monitor is None else Monitor.of(monitor, length)
    to_optimum, original = seeks_optimum(optimizer, epochs), problem
    obstacle = why_not_implicit(problem, to_optimum, monitor is not None, mesh)
    inputs = problem, learning_rate, tol, init, resume
    problem, learning_rate, tol, init, resume = guarded(inputs, obstacle)

    # Choose the method, which is None for "newton", and the form of the problem that it runs on.
    prepared = problem if mesh is None else split(problem, mesh)
    shape, method = (prepared.num_samples, prepared.width), None
    resume = arguments.checked_resume(resume, shape)
    if is_newton(optimizer):
        arguments.check_newton(problem, learning_rate)
    else:
        method = choose_method(prepared, optimizer, learning_rate)
        method.check(prepared, init)
    ends_by_newton = is_auto(optimizer) and (epochs is None or tol is not None)
    if problem.has_views and (method is None or ends_by_newton or method.separates_views):
        prepared = problem.views_as_rows() if mesh is None else split(problem.views_as_rows(), mesh)
    problem, is_exact = prepared.unlabelled(), why_inexact(prepared) is None
    # At a user's learning rate a sampled objective may never settle, so that run has a set length.
    is_sampled = to_optimum and not is_exact and learning_rate is None
    settings = batch_size, average, sampling
    if method is not None:
        has_kernels = optimum.has_kernels(problem, backend)
        method = with_defaults(problem, method, shape[0], *settings, is_sampled, has_kernels)
    if resume is not None:
        arguments.check_same_state(resume, optimum.result_outline(problem, method))
    if mesh is None and (is_sampled or (to_optimum and is_exact)):
        arguments.check_classes_fit(problem)

    start, watchers = Start(init, resume, tol), (recorder, progress, observer)
    asks_for_epochs = any(x is not None for x in (learning_rate, *settings))
    has_epochs = method is not None and (asks_for_epochs or not (to_optimum and is_exact))
    if method is not None and has_epochs:
        warn_if_idle(problem, method)
    if method is None or not has_epochs:
        outcome = _exact(problem, method, key, start, epochs, backend, *watchers)
    elif is_sampled:
        outcome = _sampled(problem, method, key, start, backend, *watchers)
    else:
        outcome = run_epochs(problem, method, key, start, length, *watchers)
        if ends_by_newton and is_exact:
            outcome = _then_newton(problem, method, outcome, start, epochs, backend, *watchers)

    result, has_counts = _placed(outcome.result, shape, mesh), problem.loss_fn.log_link
    if has_counts and not is_traced(result) and result.diverged:
        arguments.check_start(original, init)
    result = with_derivatives(original, result, obstacle, backend)
    return outcome._replace(
        result=result, tol=tol, has_set_length=epochs is not None, has_counts=has_counts
    )


def _exact(
    problem: Problem,
    method: Method | None,
    key: Array,
    start: Start,
    epochs: int | None,
    backend: str,
    monitor: Monitor | None,
    progress: bool | None,
    observer: Observer | None,
) -> Outcome:
    """Newton's steps alone. Under "auto" there is a `method`, whose epochs can resume from them."""
    most_steps = MOST_STEPS if epochs is None else min(epochs, arguments.MAX_STEPS)
    criteria = Criteria(
        problem.dtype, start.tol, most_steps, polish=is_small(problem), warm_starts=epochs is None
    )
    params = start.init if start.resume is None else start.resume.params
    traced = is_traced((method, key, start))
    solution, history = optimum.watched_optimum(
        problem, criteria, params, backend, monitor, progress, observer, traced
    )
    result = optimum.result_of(problem, method, solution, counts_of(start.resume), np.int32(0))
    if monitor is not None and method is not None:  # The answer's entry fills the rest.
        xp = namespace(solution.steps)
        places = xp.minimum(xp.arange(monitor.length), xp.maximum(solution.steps, 1) - 1)
        history = jax.tree.map(lambda x: x[places], history)
    if history is not None and not is_traced(history):
        history = placement.from_host(history, problem)
    return _outcome(result._replace(history=history), solution, 0)


def _sampled(
    problem: Problem,
    method: Method,
    key: Array,
    start: Start,
    backend: str,
    monitor: Monitor | None,
    progress: bool | None,
    observer: Observer | None,
) -> Outcome:
    """Epochs, and then Newton's steps on samples. The result keeps the state of the epochs."""
    settles = not sampled.is_quick(problem, backend)
    epochs = stopping.most_epochs(problem) if settles else EPOCHS
    epochs = min(epochs, arguments.epochs_left(counts_of(start.resume)[0], method.steps))
    start = dataclasses.replace(start, sampled=True, settles=settles)
    outcome = run_epochs(problem, method, key, start, epochs, monitor, progress, observer)

    # A resumed run gets other samples, and larger ones.
    result = outcome.result
    epoch = result.state.epoch if is_traced(result) else np.asarray(result.state.epoch)
    seed = hashing.stream(hashing.seed_from(key), epoch)
    sampling = sampled.Sampling(seed, effort=epoch / np.float32(EPOCHS))

    def show(so_far: Solution) -> None:
        bar.set_postfix_str(f"gap {so_far.gap:.1e}, goal {SAMPLED_GAP * so_far.gained:.1e}", False)
        bar.update()

    with progress_bar(None, show=progress, unit=" samples", leave=False) as bar:
        solution = sampled.minimise(problem, result.params, sampling, backend, show)
    params, last, diverged, converged = placement.computed(
        _sampled_fields, problem, solution, result.last_params, result.diverged, dtype=problem.dtype
    )
    result = FitResult(
        params, last, result.state, result.history, result.epochs_run, diverged, converged
    )
    if monitor is not None:
        result = with_answer(problem, monitor, result)
    return _outcome(result, solution, outcome.epochs)


def _sampled_fields(
    problem: Problem, solution: Solution, last_params: Params, had_diverged: Array
) -> tuple[Params, Params, Array, Array]:
    """The result's `params`, `last_params`, `diverged` and `converged`."""
    last_params = select(had_diverged, solution.params, last_params)
    return solution.params, last_params, *optimum.flags_of(problem, solution)


def _then_newton(
    problem: Problem,
    method: Method,
    outcome: Outcome,
    start: Start,
    epochs: int | None,
    backend: str,
    monitor: Monitor | None,
    progress: bool | None,
    observer: Observer | None,
) -> Outcome:
    """Newton's steps from the `outcome` of some epochs, unless those have certified `tol`."""
    # A Newton step costs at least two epochs.
    old, most_steps = outcome.result, MOST_STEPS if epochs is None else min(epochs // 2, MOST_STEPS)
    if most_steps == 0 or (not is_traced(old) and old.converged):
        return outcome
    criteria = Criteria(problem.dtype, start.tol, most_steps, polish=is_small(problem))
    solution, _ = optimum.watched_optimum(
        problem, criteria, old.params, backend, None, progress, observer
    )
    result = optimum.result_of(problem, method, solution, counts_of(start.resume), old.epochs_run)
    if monitor is not None:
        result = with_answer(problem, monitor, result._replace(history=old.history))
    if is_traced(old) and start.tol is not None:
        result = select(old.converged, old, result)
    return _outcome(result, solution, outcome.epochs)


def _outcome(result: FitResult, solution: Solution, epochs: int) -> Outcome:
    if is_traced(solution):
        return Outcome(result)
    gap = float(solution.gap) if np.isfinite(float(solution.gap)) else None
    return Outcome(result, Verdict(int(solution.verdict)), gap, epochs, int(solution.steps))


def _placed(result: FitResult, shape: tuple[int, int], mesh: Mesh | None) -> FitResult:
    """The result with the shape of the caller's problem, and on the caller's mesh."""
    old, new = result.state.shape, np.asarray(shape, np.int32)
    with outside_traces():
        new = jax.device_put(new, None if is_traced(old) or not old.committed else old.sharding)
    result = result._replace(state=result.state._replace(shape=new))
    if mesh is None:
        return result
    history, result = result.history, placement.on_mesh(result._replace(history=None), mesh)
    result = result._replace(history=history if is_traced(history) else jax.device_put(history))
    if not mesh.is_multi_process or is_traced(result):
        return result
    # An array that spans processes cannot be used with one process's own rows.
    params, last_params = jax.device_get((result.params, result.last_params))
    return result._replace(params=params, last_params=last_params)
