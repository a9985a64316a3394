"""`summary`: how good an answer is, judged by a fit of its own."""

import enum
import math
import textwrap
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import namespace
from noisyvr_jax._checks import is_in_trace, is_traced
from noisyvr_jax.exact.kinds import why_inexact
from noisyvr_jax.problems import estimates, hosting
from noisyvr_jax.problems.constant import baseline_loss
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem, checked_params, exact_objective, task_of
from noisyvr_jax.solver.goal import RELATIVE_GAP, Target, Verdict
from noisyvr_jax.solver.sampled import RELATIVE_FALL
from noisyvr_jax.training import arguments
from noisyvr_jax.training.fit import solve
from noisyvr_jax.training.optimum import optimum
from noisyvr_jax.training.result import FitResult

# Two answers are compared on the same samples. With so many, the error of their difference is a
# small part of the gap that counts as converged.
_SAMPLES = 2**18


class _Status(enum.IntEnum):
    CONVERGED = 0
    NOT_CONVERGED = 1
    WORSE_THAN_CONSTANT = 2
    DIVERGED = 3
    NO_OPTIMUM = 4
    IMPRECISE = 5
    UNKNOWN = 6


_MEANINGS = {
    _Status.CONVERGED: "The answer is at the optimum, as nearly as the default `fit` comes.",
    _Status.NOT_CONVERGED: "The answer is short of the optimum. Run longer, or use the default "
    "`fit`.",
    _Status.WORSE_THAN_CONSTANT: "The answer is worse than the constant model, which ignores the "
    "features. Lower the learning rate, scale the columns, or use the default `fit`.",
    _Status.DIVERGED: "The run diverged: the answer is far worse than the constant model, is not "
    "finite, or breaks a constraint. Lower the learning rate, scale the columns, or use the "
    "default `fit`.",
    _Status.NO_OPTIMUM: "There is no finite optimum: the objective falls for ever as some "
    "parameters grow. Give `l2` a positive value in every column, and see that each class has "
    "some weight, and that not all counts are zero.",
    _Status.IMPRECISE: "The dtype has too few digits for this data, so the answer may be far off. "
    "Centre and scale the columns and targets, or turn on x64 and pass float64 data.",
    _Status.UNKNOWN: "No better answer was found, but the search for one did not converge, so the "
    "gap may be larger. The warning of the default `fit` gives the cause.",
}


class FitSummary(NamedTuple):
    """The outcome of `summary`, a pytree of arrays. Print it, or read `status` and `meaning`.

    Attributes:
        objective: F at the answer.
        gap: An estimate of F − F*.
        baseline: F₀, the objective of the best constant model.
        code: The status as a number, for traced code: its place in the list below.
        status: "converged", "not converged", "worse than constant", "diverged", "no optimum",
            "imprecise" or "unknown". After `vmap`, an array of those.
        meaning: The status in words, with what to do.
    """

    objective: Array
    gap: Array
    baseline: Array
    code: Array

    @property
    def status(self) -> Any:
        return self._lookup([x.name.lower().replace("_", " ") for x in _Status])

    @property
    def meaning(self) -> Any:
        return self._lookup([_MEANINGS[x] for x in _Status])

    def _lookup(self, texts: list[str]) -> Any:
        if is_traced(self.code):
            raise TypeError(
                "A traced summary has no words. Return it from the trace, or use `code`."
            )
        found = np.array(texts)[np.asarray(self.code)]
        return found if found.ndim else str(found)

    def __repr__(self) -> str:
        known = (isinstance(x, jax.Array | np.ndarray) and not is_traced(x) for x in self)
        if not all(known) or np.ndim(self.code):
            return f"FitSummary({', '.join(f'{k}={x!r}' for k, x in self._asdict().items())})"
        status = f"Status: {self.status}. {self.meaning}"
        return (
            f"{textwrap.fill(status, 88)}\n"
            f"Objective: {float(self.objective):.6g} (the constant model's is "
            f"{float(self.baseline):.6g})\nGap to the optimum: about {float(self.gap):.2g}"
        )


def summary(
    problem: Problem, result: FitResult | Params, *, key: Array | None = None
) -> FitSummary:
    """Tells how near any result is to the optimum. `jit` and `vmap` can trace the call.

    It finds the optimum itself, so it costs up to a default `fit`. The gap is no certificate: for
    one, see `Problem.gap_bound`.

    Args:
        problem: What the result is to minimise.
        result: That of `fit`, with any optimizer, or the `Params` from a loop of your own.
        key: For an objective that can only be sampled. Without it, the samples are always the same.

    Returns:
        A `FitSummary`.

    Examples:
        >>> problem = nv.Problem(X, y, l2=1e-3)
        >>> nv.summary(problem, nv.fit(problem, key=key)).status
        'converged'
    """
    arguments.check_problem(problem)
    if not isinstance(result, FitResult | Params):
        raise TypeError(f"`result` must be a `FitResult` or `Params`, got {type(result).__name__}.")
    if key is not None:
        hashing.check_key(key)
    given = result.params if isinstance(result, FitResult) else result
    if is_traced((problem, given)):
        problem, given = jax.lax.stop_gradient((problem, given))
    task = task_of(problem).separated()
    params = checked_params(task, given if is_traced(given) else jax.device_get(given))

    if exact := why_inexact(task) is None:
        found = optimum(task, Target(task.dtype), params)
        values, verdict = [exact_objective(task, x) for x in (params, found.params)], found.verdict
    else:
        values, verdict = _sampled(problem, params, hashing.key_from(0) if key is None else key)
    diverged = result.diverged if isinstance(result, FitResult) else np.False_
    numbers = *values, hosting.computed(baseline_loss, task), verdict, diverged
    if not (is_in_trace() or is_traced(numbers)):
        numbers = jax.device_get(numbers)  # JAX would compile each of the few steps that are left.
    with np.errstate(all="ignore"):
        return jax.device_put(_judged(exact, *numbers))


def _sampled(problem: Problem, params: Params, key: Array) -> tuple[list[Array], Any]:
    """F at the parameters and at the default fit's, on the same samples, and that fit's verdict."""
    task, best = task_of(problem), solve(problem, key=key).result
    seed, copies = hashing.seed_from(jax.random.fold_in(key, 1)), _SAMPLES / task.num_samples
    values = [
        jax.jit(estimates.sampled_objective)(task, x, seed, max(math.ceil(copies), 5))
        for x in (params, best.params)
    ]
    return values, best.converged * np.int32(Verdict.CONVERGED)


def _judged(
    exact: bool, value: Any, best: Any, baseline: Any, verdict: Any, diverged: Any
) -> FitSummary:
    """The summary of an answer whose F is `value`, where a search ended at `best`."""
    xp, eps = namespace(value, best, baseline, verdict), np.finfo(value.dtype).eps
    least = xp.fmin(value, best)
    gap, fall = xp.where(xp.isfinite(value), value - least, xp.inf), abs(baseline - least)
    if exact:
        goal = RELATIVE_GAP * xp.minimum(fall, abs(least))
    else:  # The search itself is only so near the optimum, by an estimate that may be half the gap.
        gap, goal = xp.maximum(gap, RELATIVE_FALL * fall), 2 * RELATIVE_FALL * fall
    goal = xp.maximum(goal, 4 * eps * xp.maximum(abs(baseline), abs(least)))
    is_short = gap > goal
    # Bounds may rule the constant model out, and then even the optimum is worse.
    is_worse = is_short & (value > baseline + goal) & (least <= baseline + goal)

    code: Any = _Status.UNKNOWN.value
    for condition, status in (  # The last that applies counts.
        (verdict == Verdict.CONVERGED, _Status.CONVERGED),
        (is_short, _Status.NOT_CONVERGED),
        (verdict == Verdict.IMPRECISE, _Status.IMPRECISE),
        (verdict == Verdict.UNBOUNDED, _Status.NO_OPTIMUM),
        (is_worse, _Status.WORSE_THAN_CONSTANT),
        (~xp.isfinite(value) | (is_worse & diverged), _Status.DIVERGED),
    ):
        code = xp.where(condition, status.value, code)
    return FitSummary(value, gap.astype(value.dtype), baseline, code.astype(np.int32))
