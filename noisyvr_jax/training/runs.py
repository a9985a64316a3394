"""A run of epochs, in parts: its start, an epoch, what is done between epochs, and its result.

Each part is a pure function of a `Run`, but for the kernel's state, which changes in place. The
loops that call them are in `epoch_loops.py`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from noisyvr_jax._arrays import expand, in_dtype, namespace, select, spread
from noisyvr_jax._pytrees import pytree, static
from noisyvr_jax._tracing import is_traced
from noisyvr_jax.epochs import scan, schedule, transformations
from noisyvr_jax.epochs.chains import evaluation_params
from noisyvr_jax.epochs.methods import Method, Rule
from noisyvr_jax.epochs.native import KernelRun
from noisyvr_jax.epochs.schedule import Average, EpochState, Tuning
from noisyvr_jax.exact import certificate
from noisyvr_jax.exact.evaluation import digits_of
from noisyvr_jax.optimizers.averaging import AverageState, averaged_params
from noisyvr_jax.optimizers.smiso import SMISOState
from noisyvr_jax.problems import means, placement
from noisyvr_jax.problems.casting import was_erased
from noisyvr_jax.problems.constant import best_constant, first_guess
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.training import stopping
from noisyvr_jax.training.result import FitResult, FitState, counts_of

_ENDLESS_STEP = 1e30  # A proximal step this long ends at the penalty's minimum.
_ROUNDING = 256  # In last digits. On the same rows a mean stays, so a run resumes bit for bit.
_REFRESH_EPOCHS = 64  # Rebuilding m costs up to three small epochs, so this adds 5% at most.


class Run(NamedTuple):
    """What changes from epoch to epoch.

    Attributes:
        state: A `EpochState` in the scan, or a `KernelRun`.
        step: Steps taken since the first start, through any `resume`.
        epoch: The same for epochs.
        epochs_run: Those of this call.
        limit: The clean objective above which the run has diverged.
        damping: What default rates are divided by.
        value: The clean objective when it was last measured.
        tol: The gap to certify, or None.
        window: The last one, if the run ends once a sampled objective has settled.
    """

    state: Any
    step: Array
    epoch: Array
    epochs_run: Array
    converged: Array
    limit: Array
    damping: Array
    value: Array
    tol: Array | None
    window: stopping.Window | None


@pytree
@dataclasses.dataclass(frozen=True)
class Start:
    """Where a run starts, and what ends it early.

    Attributes:
        init: `fit`'s, and so are `resume` and `tol`.
        sampled: Whether Newton's steps on samples follow. It then starts at the best constant.
        settles: Whether it ends once the sampled objective has settled.
    """

    init: Params | None
    resume: FitResult | None
    tol: Array | None
    sampled: bool = static(False)
    settles: bool = static(False)


def start(problem: Problem, method: Method, tuning: Tuning, how: Start, damping: Array) -> Run:
    """Default rates are divided by the `damping`, beyond what a resumed run has divided them by."""
    xp, resume, unknown = problem.xp, how.resume, problem.xp.full((), np.inf, problem.dtype)
    limit, value = stopping.divergence_limit(problem, how.init), unknown
    if resume is None:
        params = _with_empty_columns_solved(
            problem, method, tuning, _first_params(problem, method, how)
        )
        primed = not method.default_steps and method.name == "ssaga"
        blank = Average(problem.zero_params(), problem.zero_params(), xp.zeros((), problem.dtype))
        state = transformations.first_state(problem, method, params, primed)
        snapshot = EpochState(params, state, blank if method.average == "fit" else None)
    else:
        snapshot = _resumed(problem, method, tuning, resume)
        damping = damping * xp.maximum(-resume.state.weight, 1)
        value = stopping.clean_objective(problem, resume.params)
        # The first call may have begun far away.
        limit = xp.where(resume.diverged, limit, xp.maximum(limit, value))
    window = stopping.Window(snapshot.params, unknown, unknown, unknown) if how.settles else None
    numbers = *counts_of(resume), np.int32(0), np.False_, limit, damping, value, how.tol, window
    state = KernelRun(problem, method, tuning, snapshot) if method.in_kernel else snapshot
    return Run(state, *in_dtype(numbers, problem.dtype))


def _first_params(problem: Problem, method: Method, how: Start) -> Params:
    """The default steps under a log link suit the curvature near the best constant."""
    if how.init is not None:
        return problem.clipped(how.init)
    if not (how.sampled or (method.default_steps and problem.loss_fn.log_link)):
        return problem.clipped(problem.zero_params())
    constant = best_constant(problem)
    guess = first_guess(problem, constant) if problem.separable_penalty else constant
    return in_dtype(guess, problem.dtype)


def _with_empty_columns_solved(
    problem: Problem, method: Method, tuning: Tuning, params: Params
) -> Params:
    """No step touches a column without entries, so it goes to the regulariser's minimum at once."""
    if method.rule not in (Rule.TOUCHED, Rule.LAZY):
        return params
    xp, regulariser = problem.xp, problem.regulariser
    best = xp.where(regulariser.l2_for(params.coef) > 0, 0, params.coef)
    if not problem.is_smooth:
        best = regulariser.prox(best, xp.minimum(1 / regulariser.convexity, _ENDLESS_STEP))
    return params._replace(coef=xp.where(expand(tuning.rarity > 0, best.ndim), params.coef, best))


def _resumed(problem: Problem, method: Method, tuning: Tuning, result: FitResult) -> EpochState:
    state, params = result.state, problem.clipped(result.last_params)
    # A damping is stored in the place of the weights' sum, which then follows from the step.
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
    """Zero, if S-MISO's table lies on these sparse rows' entries. If not, it raises or is NaN."""
    xp, columns = problem.xp, problem.rows.columns[: len(state.z)]  # type: ignore[union-attr]
    marks = xp.cos(xp.arange(problem.width, dtype=problem.dtype))
    z = (
        state.z[: len(columns)].reshape(len(columns), -1)[:, 0]
        * marks[columns]
        / problem.num_samples
    )
    mean = state.z_mean.coef.reshape(problem.width, -1)[:, 0]
    differs = abs(problem.rows.psum(z.sum()) - (mean * marks).sum()) > 1e-3 * xp.sqrt(
        (mean * mean).sum()
    )
    if not is_traced(differs) and differs:
        raise ValueError(
            "Cannot resume: S-MISO's table belongs to rows with other entries. Use the same rows, "
            "or S-SAGA."
        )
    return xp.where(differs, np.nan, 0).astype(problem.dtype)


def take_epoch(problem: Problem, method: Method, tuning: Tuning, run: Run) -> Run:
    state = run.state
    table = state.table if method.in_kernel else getattr(state.optimizer, "a", None)
    epoch = schedule.epoch_at(problem, method, tuning, run.step, table, run.damping)
    if method.in_kernel:
        state.run_epoch(epoch)
    else:
        state = scan.run_epoch(problem, method, tuning, state, epoch)
    return run._replace(
        state=state,
        step=run.step + method.steps,
        epoch=run.epoch + 1,
        epochs_run=run.epochs_run + 1,
    )


Action = Callable[[Problem, Method, Tuning, Run], Run]


def actions_due(
    problem: Problem,
    method: Method,
    how: Start,
    counts: tuple[Array, Array],
    done: Array,
    epochs: Array | int,
) -> dict[Action, Array]:
    """What may be done between epochs, each with whether it is due after `done` of the `epochs`.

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
    if how.settles:
        due[_end_window] = stopping.ends_window(done)
    if not how.sampled and stopping.can_stall(problem, method):
        # Without noise, every fourth pass is measured at both ends, once the first five are over.
        passes, within = divmod(epoch, method.views)
        measured = (passes > 5) & ((passes - 1) % 4 >= 2) & (within == 0)
        if is_traced(measured) or measured.any():
            noisy = problem.noise_acts()
            due[_damp_if_stalled] = measured & namespace(noisy).logical_not(noisy)
    if how.tol is not None:
        interval = stopping.certificate_interval(problem, method)
        due[_certify] = (done % interval == 0) | (done == epochs)
    return due


def _refresh_mean(problem: Problem, method: Method, tuning: Tuning, run: Run) -> Run:
    """Works out anew the mean that steps keep up to date, which drifts in float32."""
    snapshot = run.state.snapshot() if method.in_kernel else run.state
    state = transformations.with_means_rebuilt(problem, method, snapshot.optimizer)
    if method.running:
        pairs = means.feature_mean(problem), state.mean
        state = state._replace(mean=jax.tree.map(lambda x, old: spread(x, old.shape), *pairs))
    snapshot = snapshot._replace(optimizer=state)
    return run._replace(
        state=KernelRun(problem, method, tuning, snapshot) if method.in_kernel else snapshot
    )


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
    plain, params = placement.off_host(problem).separated(), answer(problem, method, tuning, run)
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
    if method.in_kernel:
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
    xp, snapshot = problem.xp, run.state.snapshot() if method.in_kernel else run.state
    params, average = answer(problem, method, tuning, run), snapshot.average
    weight = xp.zeros((), problem.dtype) if average is None else average.weight
    state = FitState(
        optimizer=snapshot.optimizer,
        average=average and AverageState(run.step, params, average.residual),
        weight=xp.where(run.damping > 1, -run.damping, weight),
        step=run.step,
        epoch=run.epoch,
        shape=xp.asarray(problem.shape, np.int32),
    )
    last_params = problem.rows.from_first_shard(snapshot.params)
    sound = stopping.is_sound(problem, last_params)
    sound &= stopping.clean_objective(problem, params) <= run.limit
    converged = run.converged & sound
    if run.tol is not None:  # The certificate is of the rows as they were cast.
        converged &= ~was_erased(problem)
    last_params = problem.clipped(last_params)
    return FitResult(params, last_params, state, None, run.epochs_run, ~sound, converged)
