"""A run of epochs, in parts: its beginning, an epoch, the actions between epochs, and its result.

Each part is a pure function of a `Run`, except that a `KernelRun` changes in place. The loops
that call them are in `epoch_loops.py`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from noisyvr_jax._arrays import Setting, expand, in_dtype, namespace, select, spread
from noisyvr_jax._pytrees import pytree, static
from noisyvr_jax._tracing import is_traced
from noisyvr_jax.epochs import scan, schedule, transformations
from noisyvr_jax.epochs.chains import evaluation_params
from noisyvr_jax.epochs.methods import Method
from noisyvr_jax.epochs.native import KernelRun
from noisyvr_jax.epochs.schedule import Average, EpochState, Tuning
from noisyvr_jax.exact import certificate
from noisyvr_jax.exact.evaluation import digits_of
from noisyvr_jax.optimizers.averaging import AverageState, averaged_params
from noisyvr_jax.optimizers.smiso import SMISOState
from noisyvr_jax.problems import means, placement
from noisyvr_jax.problems.casting import was_erased
from noisyvr_jax.problems.constant import best_constant, first_guess
from noisyvr_jax.problems.host_rows import HostRows
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.rows import SparseRows
from noisyvr_jax.training import stopping
from noisyvr_jax.training.result import FitResult, FitState, counts_of

_ENDLESS_STEP = 1e30  # A proximal step this long ends at the penalty's minimum.
_ROUNDING = 256  # In ulps. A mean this near its rebuilt value is kept, to resume bit for bit.
_REFRESH_EPOCHS = 64  # Rebuilding m costs up to three small epochs, so this adds 5% at most.


class Run(NamedTuple):
    """What changes from epoch to epoch.

    Attributes:
        state: The iterate, the method's state and the average, in the scan or in the kernel.
        step: Steps taken since the first start, through any `resume`.
        epoch: The same for epochs.
        epochs_run: Those of this call.
        limit: The clean objective above which the run has diverged.
        damping: What default rates are divided by.
        value: The clean objective when it was last measured.
        tol: The gap to certify, or None.
        window: The last measurement, if the run is to end once a sampled objective has settled.
    """

    state: EpochState | KernelRun
    step: Array
    epoch: Array
    epochs_run: Array
    converged: Array
    limit: Array
    damping: Array
    value: Array
    tol: Setting | None
    window: stopping.Window | None


@pytree
@dataclasses.dataclass(frozen=True)
class Start:
    """Where a run starts, and what ends it early.

    Attributes:
        init: As in `fit`, and so are `resume` and `tol`.
        sampled: Whether Newton's steps on samples follow. The run then starts at the best constant.
        settles: Whether the run ends once the sampled objective has settled.
    """

    init: Params | None
    resume: FitResult | None
    tol: Setting | None
    sampled: bool = static(False)
    settles: bool = static(False)


Action = Callable[[Problem, Method, Tuning, Run], Run]


def begin(problem: Problem, method: Method, tuning: Tuning, start: Start, damping: Array) -> Run:
    """The run before its first epoch. `damping` multiplies any that a resumed run has stored."""
    xp, resume, unknown = problem.xp, start.resume, problem.xp.full((), np.inf, problem.dtype)
    limit, value = stopping.divergence_limit(problem, start.init), unknown
    if resume is None:
        params = _first_params(problem, method, start)
        params = _with_empty_columns_solved(problem, method, tuning, params)
        primed = not method.default_steps and method.name == "ssaga"
        blank = Average(problem.zero_params(), problem.zero_params(), xp.zeros((), problem.dtype))
        optimizer = transformations.first_state(problem, method, params, primed)
        state = EpochState(params, optimizer, blank if method.average == "fit" else None)
    else:
        state = _resumed(problem, method, tuning, resume)
        damping = damping * xp.maximum(-resume.state.weight, 1)
        value = stopping.clean_objective(problem, resume.params)
        # The first call may have begun far away.
        limit = xp.where(resume.diverged, limit, xp.maximum(limit, value))
    window = stopping.Window(state.params, unknown, unknown, unknown) if start.settles else None
    counts, converged = (*counts_of(resume), xp.int32(0)), xp.asarray(False)
    numbers = *counts, converged, limit, damping, value, start.tol, window
    held = KernelRun(problem, method, tuning, state) if method.in_kernel else state
    return Run(held, *in_dtype(numbers, problem.dtype))


def _first_params(problem: Problem, method: Method, start: Start) -> Params:
    """The default steps under a log link suit the curvature near the best constant."""
    if start.init is not None:
        return problem.clipped(start.init)
    if not (start.sampled or (method.default_steps and problem.loss_fn.log_link)):
        return problem.clipped(problem.zero_params())
    constant = best_constant(problem)
    guess = first_guess(problem, constant) if problem.separable_penalty else constant
    return in_dtype(guess, problem.dtype)


def _with_empty_columns_solved(
    problem: Problem, method: Method, tuning: Tuning, params: Params
) -> Params:
    """No step touches a column without entries, so it goes to the regulariser's minimum at once."""
    if tuning.rarity is None:  # Every step moves every column.
        return params
    xp, regulariser = problem.xp, problem.regulariser
    best = xp.where(regulariser.l2_for(params.coef) > 0, 0, params.coef)
    if not problem.is_smooth:
        best = regulariser.prox(best, xp.minimum(1 / regulariser.convexity, _ENDLESS_STEP))
    return params._replace(coef=xp.where(expand(tuning.rarity > 0, best.ndim), params.coef, best))


def _resumed(problem: Problem, method: Method, tuning: Tuning, result: FitResult) -> EpochState:
    state, params = result.state, problem.clipped(result.last_params)
    # A negative `weight` is a stored damping. The weights' sum then follows from the step.
    total = tuning.weighting.total(state.step, problem.dtype)
    weight = problem.xp.where(state.weight < 0, total, state.weight)
    average = state.average and Average(state.average.average, state.average.residual, weight)
    params = _with_empty_columns_solved(problem, method, tuning, params)
    slack = _ROUNDING * float(np.finfo(problem.dtype).eps)
    optimizer = transformations.with_means_rebuilt(problem, method, state.optimizer, slack)
    if not method.stores_chain and method.name in ("ssag", "smiso"):
        optimizer = optimizer._replace(count=state.step)
    if not method.stores_chain and method.name == "smiso" and problem.sparse_steps:
        params = params._replace(coef=params.coef + _nan_unless_own_rows(problem, optimizer))
    return EpochState(params, optimizer, average)


def _nan_unless_own_rows(problem: Problem, state: SMISOState) -> Array:
    """Zero if S-MISO's table matches these sparse rows. If not, raises, or in a trace is NaN."""
    assert isinstance(problem.rows, SparseRows | HostRows)
    xp, columns = problem.xp, problem.xp.asarray(problem.rows.columns)[: len(state.z)]
    # A checksum: the table and its mean must have the same product with some fixed vector.
    marks = xp.cos(xp.arange(problem.width, dtype=problem.dtype))
    z = state.z[: len(columns)].reshape(len(columns), -1)[:, 0]
    mean = state.z_mean.coef.reshape(problem.width, -1)[:, 0]
    of_table = problem.rows.psum((z * marks[columns] / problem.num_samples).sum())
    differs = abs(of_table - (mean * marks).sum()) > 1e-3 * xp.sqrt((mean * mean).sum())
    if not is_traced(differs) and differs:
        raise ValueError(
            "Cannot resume: S-MISO's table belongs to rows with other entries. Use the same rows, "
            "or S-SAGA."
        )
    return xp.where(differs, np.nan, 0).astype(problem.dtype)


def take_epoch(problem: Problem, method: Method, tuning: Tuning, run: Run) -> Run:
    state = run.state
    table = state.table if isinstance(state, KernelRun) else getattr(state.optimizer, "a", None)
    epoch = schedule.epoch_at(problem, method, tuning, run.step, table, run.damping)
    if isinstance(state, KernelRun):
        state.run_epoch(epoch)
    else:
        state = scan.run_epoch(problem, method, tuning, state, epoch)
    step = run.step + method.steps
    return run._replace(state=state, step=step, epoch=run.epoch + 1, epochs_run=run.epochs_run + 1)


def actions_due(
    problem: Problem,
    method: Method,
    start: Start,
    counts: tuple[Array, Array],
    done: Array,
    epochs: Array | int,
) -> dict[Action, Array]:
    """The actions between epochs, each with whether it is due after `done` of the `epochs`.

    `counts` are the step and the epoch that the call began at.
    """
    step, epoch = counts[0] + done * method.steps, counts[1] + done
    due: dict[Action, Array] = {}
    if problem.dtype == np.float32 and not method.stores_chain:
        if method.running:  # Once, when the running mean has stopped.
            past = step - method.running_steps(problem)
            due[_refresh_mean] = (past > 0) & (past <= method.steps)
        elif method.has_slopes:
            due[_refresh_mean] = epoch % _REFRESH_EPOCHS == 0
    if start.settles:
        due[_end_window] = stopping.ends_window(done)
    if not start.sampled and stopping.can_stall(problem, method):
        # Without noise, every fourth pass is measured at both ends, once the first five are over.
        passes, within = divmod(epoch, method.views)
        measured = (passes > 5) & ((passes - 1) % 4 >= 2) & (within == 0)
        if is_traced(measured) or measured.any():
            noisy = problem.noise_acts()
            due[_damp_if_stalled] = measured & namespace(noisy).logical_not(noisy)
    if start.tol is not None:
        interval = stopping.certificate_interval(problem, method)
        due[_certify] = (done % interval == 0) | (done == epochs)
    return due


def _refresh_mean(problem: Problem, method: Method, tuning: Tuning, run: Run) -> Run:
    """Recomputes the mean that the steps update incrementally, which drifts in float32."""
    state = run.state.snapshot() if isinstance(run.state, KernelRun) else run.state
    optimizer = transformations.with_means_rebuilt(problem, method, state.optimizer)
    if method.running:
        pairs = means.feature_mean(problem), optimizer.mean
        optimizer = optimizer._replace(mean=jax.tree.map(lambda x, y: spread(x, y.shape), *pairs))
    state = state._replace(optimizer=optimizer)
    held = KernelRun(problem, method, tuning, state) if method.in_kernel else state
    return run._replace(state=held)


def _end_window(problem: Problem, method: Method, tuning: Tuning, run: Run) -> Run:
    """Stops a sampled objective's epochs once it has settled."""
    assert run.window is not None
    params, before = answer(problem, method, tuning, run), run.epoch - run.epochs_run
    settled, window = stopping.after_window(problem, run.window, params, run.epochs_run, before)
    return run._replace(converged=settled, window=window)


def _damp_if_stalled(problem: Problem, method: Method, tuning: Tuning, run: Run) -> Run:
    """Shortens constant default steps if the objective rose over the last pass."""
    params, ends_pass = answer(problem, method, tuning, run), run.epoch // method.views % 4 == 0
    value, damping = stopping.damping_after(problem, params, run.value, run.damping)
    return run._replace(value=value, damping=select(ends_pass, damping, run.damping))


def _certify(problem: Problem, method: Method, tuning: Tuning, run: Run) -> Run:
    """Stops once `tol` is proved."""
    plain, params = (
        placement.off_host(problem).views_as_rows(),
        answer(problem, method, tuning, run),
    )
    # The kernel may be running in a callback, which can make no JAX array.
    call = placement.with_numpy if method.in_kernel else placement.exactly
    if problem.rows.mesh is None:
        gap = call(certificate.gap_bound, plain, params, digits_of(problem.dtype))
    else:  # It is inside `shard_map` already.
        gap = certificate.gap_bound(plain, params, digits_of(problem.dtype))
    return run._replace(converged=problem.xp.asarray(gap) <= run.tol)


def answer(problem: Problem, method: Method, tuning: Tuning, run: Run) -> Params:
    """The average, once it has begun, and otherwise the last iterate."""
    state = run.state
    if isinstance(state, KernelRun):
        params = state.answer()
    elif method.average == "chain":
        params = averaged_params(state.optimizer)
    elif state.average is None:
        params = evaluation_params(state.optimizer, state.params)
    else:
        params = select(state.average.weight > 0, state.average.mean, state.params)
    # Rounding may have left it just beyond a bound.
    return problem.clipped(problem.rows.from_first_shard(params))


def finish(problem: Problem, method: Method, tuning: Tuning, run: Run) -> FitResult:
    """The result, without its history."""
    xp, last = problem.xp, run.state.snapshot() if isinstance(run.state, KernelRun) else run.state
    params, average = answer(problem, method, tuning, run), last.average
    weight = xp.zeros((), problem.dtype) if average is None else average.weight
    state = FitState(
        optimizer=last.optimizer,
        average=average and AverageState(run.step, params, average.residual),
        weight=xp.where(run.damping > 1, -run.damping, weight),
        step=run.step,
        epoch=run.epoch,
        shape=xp.asarray(problem.shape, np.int32),
    )
    last_params = problem.rows.from_first_shard(last.params)
    sound = stopping.is_sound(problem, last_params)
    sound &= stopping.clean_objective(problem, params) <= run.limit
    converged = run.converged & sound
    if run.tol is not None:  # The certificate is of the rows as they were cast.
        converged &= ~was_erased(problem)
    last_params = problem.clipped(last_params)
    return FitResult(params, last_params, state, None, run.epochs_run, ~sound, converged)
