"""Runs epochs: in a Python loop, in one callback from a trace, or in a `lax.while_loop`.

If default steps diverge, each of the three starts again with shorter ones.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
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
from noisyvr_jax.epochs.defaults import warn_if_idle
from noisyvr_jax.epochs.methods import Method
from noisyvr_jax.epochs.schedule import EpochState, Tuning
from noisyvr_jax.exact.copies import spoilt_row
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
"""How many a run has if nothing else says."""

_RETRY_DAMPING, _MOST_RETRIES = 4.0, 12
_FEW_COLUMNS = 2**14  # Vectors this short cost little beside a pass over the entries.
_FORESEEN_EPOCHS = 4096  # A trace looks so far ahead for what will fall due, and compiles that.
# A noise that has spoilt a run once is then found at it again 98 times in 100.
_SEARCHED_RUNS = 4
_LEAST_SEARCHED_SAMPLES = 2**16  # Twice those of a window.


def run_epochs(
    problem: Problem,
    method: Method,
    key: Array,
    epochs: int,
    how: Start,
    monitor: Monitor | None,
    progress: bool | None,
    observer: Observer | None,
) -> Outcome:
    """Up to so many `epochs`. The other arguments are `solve`'s."""
    check_step_count(counts_of(how.resume)[0], epochs, method.steps)
    warn_if_idle(problem, method)
    arguments = problem, method, hashing.seed_from(key), how
    if not is_in_trace():
        outcome = _in_python(*arguments, epochs, monitor, progress, observer)
        if problem.rows.mesh is not None:
            return outcome
        return outcome._replace(result=placement.from_host(outcome.result, problem))
    if method.in_kernel and _fits_in_callback(problem, method, epochs, monitor):
        return Outcome(_called_back(*arguments, epochs, monitor))
    return Outcome(_in_trace(*arguments, epochs, monitor))


def _in_python(
    whole: Problem,
    method: Method,
    seed: Array,
    how: Start,
    epochs: int,
    monitor: Monitor | None,
    progress: bool | None = False,
    observer: Observer | None = None,
    threads: int | None = None,
) -> Outcome:
    """If it can, NumPy runs all but the epochs themselves. The result is then in its arrays."""
    if not placement.is_concrete(whole, (method, how)):
        method = dataclasses.replace(method, in_kernel=False)
    problem, columns = whole, Columns(None, whole.width)
    if whole.width > _FEW_COLUMNS and _can_drop_columns(whole, method, how):
        problem, columns = without_empty_columns(whole, (method, how))
    method, how = columns.take_params((method, how))
    history = None

    def watch(done: int, params: Params) -> object:
        nonlocal history
        params = columns.put_params(jax.device_get(params))
        history = monitor and monitor.recorded(history, done, params)
        return observer and observer(params)

    with contextlib.ExitStack() as stack:
        near = problem
        if method.in_kernel or placement.can_set_up_on_host(problem, method, how):
            near = stack.enter_context(placement.on_host(problem, problem.dtype, threads))
            method, how = in_numpy((method, how))
        tuning = placement.run(schedule.tune, near, method, seed, outputs=_TUNING)
        for retries in range(_MOST_RETRIES + 1):
            history = monitor and monitor.blank(whole, np)
            damping = np.asarray(_RETRY_DAMPING**retries, problem.dtype)
            specs = WHOLE, _TUNING, _start_specs(method, how)
            run = placement.run(
                runs.start,
                near,
                method,
                tuning,
                how,
                damping,
                inputs=specs,
                outputs=_run_specs(method),
            )
            total = None if how.settles else epochs
            with progress_bar(total, show=progress, unit="epoch", leave=False) as bar:
                watcher = watch if monitor or observer else None
                run = _loop(problem, near, method, tuning, run, how, epochs, watcher, bar)
            result = _call(runs.finish, near, method, tuning, run, result_specs(method))
            outcome = _outcome(columns.put_params(result)._replace(history=history), run)
            if problem.custom_noise:
                _check_noise(problem, outcome)
            if not (method.default_steps and result.diverged and math.isfinite(run.limit)):
                break
    return outcome


def _loop(
    problem: Problem,
    near: Problem,
    method: Method,
    tuning: Tuning,
    run: Run,
    how: Start,
    epochs: int,
    watch: Callable[[int, Params], object] | None,
    bar: tqdm,
) -> Run:
    """`near` is the problem on the host, if it is there. The scan always takes the problem itself."""
    specs, counts = _run_specs(method), jax.device_get(counts_of(how.resume))
    # Arrays that came from the host may be the caller's own.
    donate = (3,) if near is problem else ()
    for done in range(1, epochs + 1):
        if method.in_kernel:
            run = runs.take_epoch(near, method, tuning, run)
        else:
            if done % EPOCHS == 1:
                ahead = run.step, np.int32(min(EPOCHS, epochs + 1 - done))
                needed = functools.partial(
                    placement.run,
                    scan.most_entries,
                    near,
                    method,
                    tuning,
                    *ahead,
                    inputs=(WHOLE, _TUNING),
                )
                method = scan.with_capacity(problem, method, needed)
            run = _call(runs.take_epoch, problem, method, tuning, run, specs, donate)
        for action, is_due in runs.actions_due(
            near, method, how, counts, np.int64(done), epochs
        ).items():
            if is_due:
                run = _call(action, near, method, tuning, run, specs, donate)
        is_stopped = watch and watch(done, _call(runs.answer, near, method, tuning, run))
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
    inputs = WHOLE, _TUNING, _run_specs(method)
    return placement.run(
        function, problem, method, tuning, run, inputs=inputs, outputs=outputs, donate=donate
    )


def _can_drop_columns(problem: Problem, method: Method, how: Start) -> bool:
    """A user's chain must see every column."""
    arrays = [x for x in jax.tree.leaves((problem, how)) if isinstance(x, jax.Array)]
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
    copies = max(
        _SEARCHED_RUNS * (outcome.epochs + 1), _LEAST_SEARCHED_SAMPLES // problem.num_samples
    )
    if (row := int(placement.run(spoilt_row, problem, copies))) >= 0:
        where = f" for row {row}" if problem.rows.mesh is None else ""
        raise ValueError(f"The noise gave NaN or infinity{where}, so the run has no answer.")
    if finite and not outcome.result.diverged:
        raise ValueError(
            "The sampled objective is NaN: the noise or the loss gave NaN or infinity."
        )


def _fits_in_callback(
    problem: Problem, method: Method, epochs: int, monitor: Monitor | None
) -> bool:
    has_schedule = _is_users(method.rate_box) or _is_users(method.beta_box)
    fits = monitor is None or monitor.fits_in_callback(problem)
    return fits and has_schedule * epochs * method.steps <= MOST_KEPT


def _is_users(schedule: Box) -> bool:
    return callable(schedule.open()) and not isinstance(schedule.open(), InverseTime)


def _called_back(
    problem: Problem, method: Method, seed: Array, how: Start, epochs: int, monitor: Monitor | None
) -> FitResult:
    """A callback may run no JAX. So a user's schedule goes before it, and a monitor after it."""
    first, keeper = counts_of(how.resume)[0], monitor and monitor.keeping_iterates()

    def tabulated(schedule: Box) -> Box:
        if not _is_users(schedule):
            return schedule
        counts = first + jnp.arange(max(epochs * method.steps, 1), dtype=jnp.int32)
        return box(Tabulated(first, rates_at(schedule.open(), counts, problem.dtype)))

    def on_host(*arguments: Any, threads: int) -> FitResult:
        result = _in_python(*arguments, epochs, keeper, threads=threads).result
        return in_dtype(result, problem.dtype)

    schedules = {"rate_box": tabulated(method.rate_box), "beta_box": tabulated(method.beta_box)}
    method = dataclasses.replace(method, **schedules)
    iterates = keeper and jax.eval_shape(lambda: keeper.blank(problem, jnp))
    like = result_outline(problem, method)._replace(history=iterates)
    in_jax = functools.partial(_in_trace, epochs=epochs, monitor=keeper)
    result = call_back(on_host, like, problem, method, seed, how, in_jax=in_jax, share_cores=True)
    history = monitor and monitor.of_iterates(problem, result.history, result.epochs_run)
    return result._replace(history=history)


def _in_trace(
    problem: Problem, method: Method, seed: Array, how: Start, epochs: int, monitor: Monitor | None
) -> FitResult:
    method, counts = dataclasses.replace(method, in_kernel=False), counts_of(how.resume)
    ahead = np.arange(1, min(epochs, _FORESEEN_EPOCHS) + 1)
    due = runs.actions_due(problem, method, how, counts, ahead, epochs)
    actions = [
        action
        for action, is_due in due.items()
        if is_traced(is_due) or epochs > _FORESEEN_EPOCHS or np.any(is_due)
    ]
    arguments = method, how, seed, epochs, monitor, box(actions)
    specs = WHOLE, _start_specs(method, how)
    return placement.run(
        _with_retries, problem, *arguments, inputs=specs, outputs=result_specs(method)
    )


def _with_retries(
    problem: Problem,
    method: Method,
    how: Start,
    seed: Array,
    epochs: Array,
    monitor: Monitor | None,
    actions: Box,
) -> FitResult:
    tuning, one = schedule.tune(problem, method, seed), np.ones((), problem.dtype)
    first = runs.start(problem, method, tuning, how, one)

    def take_epoch(carry: tuple[Array, Run, History]) -> tuple[Array, Run, History]:
        done, old = carry[0] + 1, carry[1:]
        run = runs.take_epoch(problem, method, tuning, old[0])
        due = runs.actions_due(problem, method, how, counts_of(how.resume), done, epochs)
        for action in actions.open():
            run = _when(due[action], functools.partial(action, problem, method, tuning), run)
        params = runs.answer(problem, method, tuning, run)
        new = run, monitor and monitor.recorded(old[1], done, params)
        if how.tol is not None or how.settles:  # In a grid, the loop goes on for the other runs.
            new = select(old[0].converged, old, new)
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

    def is_due(carry: tuple[Array, Array, FitResult]) -> Array:
        tries, _, result = carry
        has_failed = grid_max(result.diverged & jnp.isfinite(first.limit))
        return (tries == 0) | has_failed & (tries <= _MOST_RETRIES)

    def retry(carry: tuple[Array, Array, FitResult]) -> tuple[Array, Array, FitResult]:
        result = attempt(carry[1])  # A grid's other runs keep their damping, and so their result.
        return carry[0] + 1, carry[1] * jnp.where(result.diverged, _RETRY_DAMPING, 1), result

    blank = jax.tree.map(jnp.zeros_like, attempt.eval_shape(one))
    return while_loop(jnp, is_due, retry, (np.int32(0), one, blank))[2]


def _when(due: Array, change: Callable[[Run], Run], run: Run) -> Run:
    """A grid skips the change too, unless a run is due."""
    return lax.cond(grid_max(jnp.asarray(due)), lambda: select(due, change(run), run), lambda: run)


# On a mesh, what is kept for each row stays on that row's shard. Every device has all the rest.

_TUNING = specs_of(Tuning, pool=SPLIT, row_sizes=SPLIT, curvatures=SPLIT)


def _run_specs(method: Method) -> Run:
    return specs_of(Run, state=specs_of(EpochState, optimizer=state_specs(method)))


def _start_specs(method: Method, how: Start) -> Start:
    specs = {"init": WHOLE, "tol": WHOLE, "resume": how.resume and result_specs(method)}
    return dataclasses.replace(how, **specs)
