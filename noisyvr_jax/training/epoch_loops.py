"""Runs epochs: in a Python loop, in one callback from a trace, or in a `lax.while_loop`.

If default steps diverge, each of the three starts again with shorter ones.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tqdm import tqdm

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import in_dtype, in_numpy, select, while_loop
from noisyvr_jax._checks import all_finite
from noisyvr_jax._progress import progress_bar
from noisyvr_jax._pytrees import Box, box
from noisyvr_jax._tracing import call_back, grid_max, is_in_trace, is_traced
from noisyvr_jax.epochs import scan, schedule
from noisyvr_jax.epochs.methods import Method
from noisyvr_jax.epochs.schedule import EpochState, Tuning
from noisyvr_jax.exact.copies import non_finite_row
from noisyvr_jax.optimizers.schedules import InverseTime, Tabulated, rates_at
from noisyvr_jax.problems import placement
from noisyvr_jax.problems.columns import Columns, without_empty_columns
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.placement import SPLIT, WHOLE, specs_of
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.solver.criteria import Verdict
from noisyvr_jax.training import runs, stopping
from noisyvr_jax.training.arguments import check_step_count
from noisyvr_jax.training.monitoring import MOST_KEPT, History, Monitor, Observer
from noisyvr_jax.training.optimum import result_outline
from noisyvr_jax.training.result import FitResult, Outcome, counts_of, result_specs, state_specs
from noisyvr_jax.training.runs import Run, Start

T = TypeVar("T")

EPOCHS = 20
"""The default length of a run."""

_RETRY_DAMPING, _MOST_RETRIES = 4.0, 12
_FEW_COLUMNS = 2**14  # Up to this width, dropping the empty columns saves too little.
_FORESEEN_EPOCHS = 4096  # A trace compiles only the actions that fall due within so many epochs.
# A search of so many times a run's samples finds the noise's NaN again 98 times in 100.
_SEARCHED_RUNS = 4
_LEAST_SEARCHED_SAMPLES = 2**16  # Twice those of a window.

# On a mesh, what is kept for each row stays on that row's shard. Every device has all the rest.
_TUNING_SPECS = specs_of(Tuning, pool=SPLIT, row_sizes=SPLIT, curvatures=SPLIT)


def run_epochs(
    problem: Problem,
    method: Method,
    key: Array,
    start: Start,
    epochs: int,
    monitor: Monitor | None,
    progress: bool | None,
    observer: Observer | None,
) -> Outcome:
    """Runs up to so many `epochs`. The other arguments are `solve`'s."""
    check_step_count(counts_of(start.resume)[0], epochs, method.steps)
    arguments = problem, method, hashing.seed_from(key), start, epochs, monitor
    if not is_in_trace():
        outcome = _in_python(*arguments, progress, observer)
        if problem.rows.mesh is not None:
            return outcome
        return outcome._replace(result=placement.from_host(outcome.result, problem))
    if method.in_kernel and _fits_in_callback(problem, method, epochs, monitor):
        return Outcome(_called_back(*arguments))
    return Outcome(_in_trace(*arguments))


def _in_python(
    original: Problem,
    method: Method,
    seed: Array,
    start: Start,
    epochs: int,
    monitor: Monitor | None,
    progress: bool | None = False,
    observer: Observer | None = None,
    threads: int | None = None,
) -> Outcome:
    """Where it can, NumPy runs all but the epochs themselves, and the result is in its arrays."""
    if not placement.is_concrete(original, (method, start)):
        method = dataclasses.replace(method, in_kernel=False)
    problem, columns = original, Columns(None, original.width)
    if original.width > _FEW_COLUMNS and _can_drop_columns(original, method, start):
        problem, columns = without_empty_columns(original, (method, start))
    method, start = columns.take_params((method, start))
    history = None

    def watch(done: int, params: Params) -> object:
        nonlocal history
        params = columns.put_params(jax.device_get(params))
        history = monitor and monitor.recorded(history, done, params)
        return observer and observer(params)

    with contextlib.ExitStack() as stack:
        host = problem
        if method.in_kernel or placement.can_set_up_on_host(problem, method, start):
            host = stack.enter_context(placement.on_host(problem, problem.dtype, threads))
            method, start = in_numpy((method, start))
        tuning = placement.run(schedule.tune, host, method, seed, outputs=_TUNING_SPECS)
        inputs, outputs = (WHOLE, _TUNING_SPECS, _start_specs(method, start)), _run_specs(method)
        watcher, total = watch if monitor or observer else None, None if start.settles else epochs
        for retries in range(_MOST_RETRIES + 1):
            history = monitor and monitor.blank(original, np)
            damping = np.asarray(_RETRY_DAMPING**retries, problem.dtype)
            run = placement.run(
                runs.begin, host, method, tuning, start, damping, inputs=inputs, outputs=outputs
            )
            with progress_bar(total, show=progress, unit="epoch", leave=False) as bar:
                run = _loop(problem, host, method, tuning, run, start, epochs, watcher, bar)
            result = _call(runs.finish, host, method, tuning, run, result_specs(method))
            outcome = _outcome(columns.put_params(result)._replace(history=history), run)
            if problem.custom_noise:
                _check_noise(problem, outcome)
            if not (method.default_steps and result.diverged and math.isfinite(run.limit)):
                break
    return outcome


def _loop(
    problem: Problem,
    host: Problem,
    method: Method,
    tuning: Tuning,
    run: Run,
    start: Start,
    epochs: int,
    watch: Callable[[int, Params], object] | None,
    bar: tqdm,
) -> Run:
    """`host` is the problem in NumPy's arrays, or else `problem`, which the scan always takes."""
    xp: ModuleType = np  # Python decides what is due, wherever the epochs run.
    specs, counts = _run_specs(method), jax.device_get(counts_of(start.resume))
    # Arrays that came from the host may be the caller's own.
    donate = (3,) if host is problem else ()

    def most_entries(epochs: int) -> Array:
        arguments = method, tuning, run.step, np.int32(epochs)
        return placement.run(scan.most_entries, host, *arguments, inputs=(WHOLE, _TUNING_SPECS))

    for done in range(1, epochs + 1):
        if method.in_kernel:
            run = runs.take_epoch(host, method, tuning, run)
        else:
            if done % EPOCHS == 1:  # Makes room for the largest batch of the next epochs.
                needed = functools.partial(most_entries, min(EPOCHS, epochs + 1 - done))
                method = scan.with_capacity(problem, method, needed)
            run = _call(runs.take_epoch, problem, method, tuning, run, specs, donate)
        due = runs.actions_due(host, method, start, counts, xp.int64(done), epochs)
        for action in filter(due.get, due):
            run = _call(action, host, method, tuning, run, specs, donate)
        is_stopped = watch and watch(done, _call(runs.answer, host, method, tuning, run))
        if run.converged or is_stopped:
            break
        if run.window is not None and not bar.disable:
            bar.total = stopping.expected_epochs(done, run.window, epochs)
            if bar.total is not None:
                bar.set_postfix_str(f"gap {run.window.gap:.1e}, goal {run.window.goal:.1e}", False)
        bar.update()
    return run


def _call(
    function: Callable[[Problem, Method, Tuning, Run], T],
    problem: Problem,
    method: Method,
    tuning: Tuning,
    run: Run,
    outputs: object = WHOLE,
    donate: tuple[int, ...] = (),
) -> T:
    """`placement.run` for a function of a `Run`."""
    inputs = WHOLE, _TUNING_SPECS, _run_specs(method)
    return placement.run(
        function, problem, method, tuning, run, inputs=inputs, outputs=outputs, donate=donate
    )


def _can_drop_columns(problem: Problem, method: Method, start: Start) -> bool:
    """A user's chain must see every column."""
    arrays = [x for x in jax.tree.leaves((problem, start)) if isinstance(x, jax.Array)]
    on_one_device = problem.rows.mesh is None and all(len(x.devices()) == 1 for x in arrays)
    return problem.sparse_steps and not method.stores_chain and on_one_device


def _outcome(result: FitResult, run: Run) -> Outcome:
    outcome = Outcome(result, epochs=int(result.epochs_run))
    if run.tol is None:
        return outcome._replace(gap=run.window and float(run.window.gap))
    if run.converged and not (result.converged or result.diverged):
        return outcome._replace(verdict=Verdict.IMPRECISE)
    return outcome._replace(verdict=Verdict.CONVERGED if result.converged else Verdict.UNFINISHED)


def _check_noise(problem: Problem, outcome: Outcome) -> None:
    """Raises if a run is not finite, and a user's noise is seen to give NaN or infinity."""
    finite = all_finite(jax.device_get(outcome.result.params))
    if finite and not np.isnan(outcome.gap or 0):
        return
    least = _LEAST_SEARCHED_SAMPLES // problem.num_samples
    copies = max(_SEARCHED_RUNS * (outcome.epochs + 1), least)
    if (row := int(placement.run(non_finite_row, problem, copies))) >= 0:
        where = f" for row {row}" if problem.rows.mesh is None else ""
        raise ValueError(f"The noise gave NaN or infinity{where}, so the run has no answer.")
    if finite and not outcome.result.diverged:
        raise ValueError(
            "The sampled objective is NaN: the noise or the loss gave NaN or infinity."
        )


def _fits_in_callback(
    problem: Problem, method: Method, epochs: int, monitor: Monitor | None
) -> bool:
    has_schedule = _is_custom(method.rate_box) or _is_custom(method.beta_box)
    fits = monitor is None or monitor.fits_in_callback(problem)
    return fits and has_schedule * epochs * method.steps <= MOST_KEPT


def _is_custom(schedule: Box) -> bool:
    """Whether it is a user's JAX function, which NumPy cannot evaluate."""
    return callable(schedule.open()) and not isinstance(schedule.open(), InverseTime)


def _called_back(
    problem: Problem,
    method: Method,
    seed: Array,
    start: Start,
    epochs: int,
    monitor: Monitor | None,
) -> FitResult:
    """A callback may run no JAX. So a user's schedule goes before it, and a monitor after it."""
    first, keeper = counts_of(start.resume)[0], monitor and monitor.keeping_iterates()

    def tabulated(schedule: Box) -> Box:
        if not _is_custom(schedule):
            return schedule
        counts = first + jnp.arange(max(epochs * method.steps, 1), dtype=jnp.int32)
        return box(Tabulated(first, rates_at(schedule.open(), counts, problem.dtype)))

    def on_host(
        problem: Problem, method: Method, seed: Array, start: Start, threads: int
    ) -> FitResult:
        result = _in_python(problem, method, seed, start, epochs, keeper, threads=threads).result
        return in_dtype(result, problem.dtype)

    rate, beta = tabulated(method.rate_box), tabulated(method.beta_box)
    method = dataclasses.replace(method, rate_box=rate, beta_box=beta)
    like = result_outline(problem, method)._replace(history=keeper and keeper.outline(problem))
    in_jax = functools.partial(_in_trace, epochs=epochs, monitor=keeper)
    arguments = problem, method, seed, start
    result = call_back(on_host, like, *arguments, in_jax=in_jax, share_cores=True)
    history = monitor and monitor.of_iterates(problem, result.history, result.epochs_run)
    return result._replace(history=history)


def _in_trace(
    problem: Problem,
    method: Method,
    seed: Array,
    start: Start,
    epochs: int,
    monitor: Monitor | None,
) -> FitResult:
    method, counts = dataclasses.replace(method, in_kernel=False), counts_of(start.resume)
    xp: ModuleType = np  # Known numbers, even in a trace.
    ahead = xp.arange(1, min(epochs, _FORESEEN_EPOCHS) + 1)
    due = runs.actions_due(problem, method, start, counts, ahead, epochs)
    actions = [
        action
        for action, is_due in due.items()
        if is_traced(is_due) or epochs > _FORESEEN_EPOCHS or np.any(is_due)
    ]
    arguments = problem, method, start, seed, epochs, monitor, box(actions)
    inputs = WHOLE, _start_specs(method, start)
    return placement.run(_with_retries, *arguments, inputs=inputs, outputs=result_specs(method))


def _with_retries(
    problem: Problem,
    method: Method,
    start: Start,
    seed: Array,
    epochs: Array,
    monitor: Monitor | None,
    actions: Box,
) -> FitResult:
    tuning, one = schedule.tune(problem, method, seed), jnp.ones((), problem.dtype)
    first = runs.begin(problem, method, tuning, start, one)

    def take_epoch(carry: tuple[Array, Run, History]) -> tuple[Array, Run, History]:
        done, old, history = carry[0] + 1, carry[1], carry[2]
        run = runs.take_epoch(problem, method, tuning, old)
        due = runs.actions_due(problem, method, start, counts_of(start.resume), done, epochs)
        for action in actions.open():
            run = _when(due[action], functools.partial(action, problem, method, tuning), run)
        params = runs.answer(problem, method, tuning, run)
        new = run, monitor and monitor.recorded(history, done, params)
        if start.tol is not None or start.settles:  # A grid's other runs may keep the loop going.
            new = select(old.converged, (old, history), new)
        return done, *new

    @jax.jit
    def attempt(damping: Array) -> FitResult:
        run = first._replace(damping=first.damping * damping)
        _, run, history = lax.while_loop(
            lambda carry: (carry[0] < epochs) & grid_max(~carry[1].converged),
            take_epoch,
            (jnp.int32(0), run, monitor and monitor.blank(problem, jnp)),
        )
        return runs.finish(problem, method, tuning, run)._replace(history=history)

    if not method.default_steps:
        return attempt(one)

    def must_try(carry: tuple[Array, Array, FitResult]) -> Array:
        tries, _, result = carry
        has_failed = grid_max(result.diverged & jnp.isfinite(first.limit))
        return (tries == 0) | has_failed & (tries <= _MOST_RETRIES)

    def retry(carry: tuple[Array, Array, FitResult]) -> tuple[Array, Array, FitResult]:
        tries, damping, _ = carry
        result = attempt(damping)  # A grid's other runs keep their damping, and so their result.
        return tries + 1, damping * jnp.where(result.diverged, _RETRY_DAMPING, 1), result

    blank = jax.tree.map(jnp.zeros_like, attempt.eval_shape(one))
    return while_loop(jnp, must_try, retry, (jnp.int32(0), one, blank))[2]


def _when(due: Array, change: Callable[[Run], Run], run: Run) -> Run:
    """`change(run)` if it is `due`. Under `vmap` it is still skipped when no run is due."""
    return lax.cond(grid_max(jnp.asarray(due)), lambda: select(due, change(run), run), lambda: run)


def _run_specs(method: Method) -> Run:
    return specs_of(Run, state=specs_of(EpochState, optimizer=state_specs(method)))


def _start_specs(method: Method, start: Start) -> Start:
    resume = start.resume and result_specs(method)
    specs: dict[str, Any] = {"init": WHOLE, "tol": WHOLE, "resume": resume}
    return dataclasses.replace(start, **specs)
