"""Runs Newton's method (directly, by a callback, or in a trace) and makes a `FitResult` of it."""

import contextlib
import functools
import logging
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from noisyvr_jax import kernels
from noisyvr_jax._arrays import in_dtype
from noisyvr_jax._progress import progress_bar
from noisyvr_jax._tracing import call_back, is_in_trace, is_traced
from noisyvr_jax.epochs.methods import Method
from noisyvr_jax.epochs.transformations import first_state
from noisyvr_jax.exact.evaluation import digits_of, has_entry_quadrature
from noisyvr_jax.exact.objective import evaluate
from noisyvr_jax.optimizers.averaging import AverageState
from noisyvr_jax.problems import placement
from noisyvr_jax.problems.columns import Columns, without_empty_columns
from noisyvr_jax.problems.params import Params, stack
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.solver import in_trace, newton
from noisyvr_jax.solver.criteria import Criteria, Solution, Verdict
from noisyvr_jax.solver.passes import JaxPasses, KernelPasses, Passes
from noisyvr_jax.training import stopping
from noisyvr_jax.training.monitoring import History, Monitor, Observer
from noisyvr_jax.training.result import FitResult, FitState, counts_of, result_specs

_SMALL_ENTRIES = 2**17  # A pass over so few takes under a millisecond.
_TYPICAL_NODES = 32  # Of a quadrature, each of which costs as much as a pass.


def is_small(problem: Problem) -> bool:
    """Whether passes are so cheap that solving beyond the tolerance costs next to nothing."""
    nodes = _TYPICAL_NODES if has_entry_quadrature(problem) else 1
    return problem.num_samples * problem.rows.mean_length * nodes <= _SMALL_ENTRIES


def optimum(
    problem: Problem, criteria: Criteria, start: Params | None, backend: str = "auto"
) -> Solution:
    """Minimises an exact objective. Outside a trace, the solution is in NumPy's arrays."""
    return watched_optimum(problem, criteria, start, backend)[0]


def watched_optimum(
    problem: Problem,
    criteria: Criteria,
    start: Params | None,
    backend: str,
    monitor: Monitor | None = None,
    progress: bool | None = False,
    observer: Observer | None = None,
    traced: bool = False,
) -> tuple[Solution, History]:
    """`optimum`, and the monitor's value after each step. `traced` forces the traced route."""
    traced = traced or is_traced((problem, criteria, start)) or bool(monitor and is_in_trace())
    if not traced and placement.working_dtype(problem) is not None:
        return _directly(problem, criteria, start, backend, monitor, progress, observer)
    if not calls_back(problem, backend) or (monitor and not monitor.fits_in_callback(problem)):
        return placement.run(in_trace.minimise, problem, criteria, start, monitor)
    keeper = monitor and monitor.keeping_iterates()
    like: tuple[Solution, History] = Solution.outline(problem), keeper and keeper.outline(problem)
    solution, iterates = call_back(
        functools.partial(_directly, backend=backend, monitor=keeper),
        like,
        *(problem, criteria, start),
        in_jax=functools.partial(in_trace.minimise, monitor=keeper),
    )
    history = monitor and monitor.of_iterates(problem, iterates, jnp.maximum(solution.steps, 1))
    return solution, history


def _directly(
    problem: Problem,
    criteria: Criteria,
    start: Params | None,
    backend: str,
    monitor: Monitor | None,
    progress: bool | None = False,
    observer: Observer | None = None,
) -> tuple[Solution, History]:
    """The Python loop. On the kernels it runs no JAX but a user's, so a callback can call it."""
    history, columns = monitor and monitor.blank(problem, np), Columns(None, problem.width)

    def watch(count: int, params: Params) -> object:
        bar.update()
        if monitor is None and observer is None:
            return False
        params = columns.put_params(in_dtype(params, criteria.dtype))
        if monitor is not None:
            monitor.recorded(history, count, params)
        return observer and observer(params)

    bar = progress_bar(None, show=progress, unit=" Newton steps", leave=False)
    with bar, np.errstate(all="ignore"), contextlib.ExitStack() as contexts:
        suits_host = placement.runs_on_host(problem, start) and placement.suits_kernels(problem)
        if suits_host and has_kernels(problem, backend):
            narrow, columns = without_empty_columns(problem, start)
            passes: Passes = KernelPasses(contexts.enter_context(placement.on_host(narrow)))
        else:
            dtype = placement.working_dtype(problem)
            assert dtype is not None
            passes = JaxPasses(problem, dtype)
        criteria, start = placement.to_host((criteria, columns.take_params(start)))
        solution = newton.minimise(passes, criteria, start, watch)
    solution = columns.put_params(in_dtype(solution, criteria.dtype))
    if monitor is not None:  # Where F falls for ever, the answer is not the last iterate.
        monitor.recorded(history, solution.steps, solution.params)
    return solution, history


def optimum_below(problem: Problem, criteria: Criteria, answer: Params) -> Solution:
    """`optimum` from `answer`, with the `fall` measured from there even if it is a poor start."""
    solution = optimum(problem, criteria, answer)
    return solution._replace(fall=fall_between(problem, answer, solution.params))


def fall_between(problem: Problem, old: Params, new: Params, backend: str = "auto") -> Array:
    """F(old) − F(new). Outside a trace it is taken in float64, if the device allows."""
    if is_traced((problem, old, new)) or (dtype := placement.working_dtype(problem)) is None:
        return placement.run(_traced_fall, problem, old, new)

    def of_passes(passes: Passes) -> Array:
        xp: ModuleType = np
        before, after = (
            passes.evaluate(x, digits_of(problem.dtype), order=0).value
            + passes.regulariser.value_near_set(x[:-1])
            for x in map(xp.asarray, map(stack, placement.to_host((old, new))))
        )
        return xp.asarray(before - after, passes.dtype)

    if backend == "auto" and placement.can_run_on_kernels(problem):
        with placement.on_host(problem) as host:
            return of_passes(KernelPasses(host))
    return of_passes(JaxPasses(problem, dtype))


def _traced_fall(problem: Problem, old: Params, new: Params) -> Array:
    def value(params: Params) -> Array:
        return evaluate(problem, params, 0).value + problem.regulariser.value_near_set(params.coef)

    before, after = jax.lax.map(value, jax.tree.map(lambda *x: jnp.stack(x), old, new))
    return before - after


def result_of(
    problem: Problem,
    method: Method | None,
    solution: Solution,
    counts: tuple[Array, Array],
    epochs: Array | np.int32,
) -> FitResult:
    """The result of Newton's steps that followed `epochs` epochs. `method` can resume from it."""
    arguments, specs = (method, solution, counts, epochs), result_specs(method)
    return placement.computed(_result, problem, *arguments, dtype=problem.dtype, outputs=specs)


def result_outline(problem: Problem, method: Method | None) -> FitResult:
    """The shapes and dtypes of any result of this method, without a history."""
    arguments = problem, method, Solution.outline(problem), counts_of(None), np.int32(0)
    return jax.eval_shape(result_of, *arguments)


def _result(
    problem: Problem,
    method: Method | None,
    solution: Solution,
    counts: tuple[Array, Array],
    epochs: Array | np.int32,
) -> FitResult:
    params, xp, optimizer, average = solution.params, problem.xp, None, None
    if method is None:  # Under "newton", an epoch is one step.
        step, epoch = counts[0] + solution.steps, counts[1] + solution.steps
    else:
        step, epoch = counts[0] + epochs * method.steps, counts[1] + epochs
        optimizer = first_state(problem, method, params, primed=True)
        if method.average == "fit":
            average = AverageState(step, params, problem.zero_params())
    shape = xp.asarray(problem.shape, np.int32)
    state = FitState(optimizer, average, xp.zeros((), problem.dtype), step, epoch, shape)
    epochs_run = xp.where(epochs > 0, epochs, solution.steps)
    return FitResult(params, params, state, None, epochs_run, *flags_of(problem, solution))


def flags_of(problem: Problem, solution: Solution) -> tuple[Array, Array]:
    """A result's `diverged` and `converged`."""
    sound = stopping.is_sound(problem, solution.params) & problem.xp.isfinite(solution.value)
    return ~sound, sound & (solution.verdict == np.int32(Verdict.CONVERGED))


def has_kernels(problem: Problem, backend: str) -> bool:
    """Whether the call may use the kernels. Logs a hint if they are missing and would serve."""
    if backend == "auto" and kernels.extension is None and placement.suits_kernels(problem):
        _say_how_to_build()
    return backend == "auto" and kernels.extension is not None


def calls_back(problem: Problem, backend: str) -> bool:
    """Whether a traced call hands Newton's method to the kernels."""
    return has_kernels(problem, backend) and placement.can_call_back(problem)


@functools.cache
def _say_how_to_build() -> None:
    """It is logged, and once, since a filter may turn a warning into an error."""
    logging.getLogger("noisyvr_jax").warning(kernels.MISSING)
