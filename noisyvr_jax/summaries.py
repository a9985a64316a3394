"""`summary`: how good an answer is, judged by a fit of its own."""

import enum
import textwrap
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import namespace
from noisyvr_jax._tracing import is_in_trace, is_traced
from noisyvr_jax.exact.evaluation import digits_of, why_inexact
from noisyvr_jax.exact.objective import objective
from noisyvr_jax.problems import placement
from noisyvr_jax.problems.constant import baseline_loss
from noisyvr_jax.problems.inputs import checked_params
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.solver.criteria import RELATIVE_GAP, SAMPLED_GAP, Criteria, Solution, Verdict
from noisyvr_jax.training import arguments, sampled
from noisyvr_jax.training.optimum import optimum_below
from noisyvr_jax.training.result import FitResult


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
        gap: An estimate of F − F*. It is infinite if the search for the optimum gave none.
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
    def status(self) -> str | np.ndarray:
        return self._lookup([x.name.lower().replace("_", " ") for x in _Status])

    @property
    def meaning(self) -> str | np.ndarray:
        return self._lookup([_MEANINGS[x] for x in _Status])

    def _lookup(self, texts: list[str]) -> str | np.ndarray:
        if is_traced(self.code):
            raise TypeError(
                "A traced summary has no words. Return it from the trace, or use `code`."
            )
        chosen = np.array(texts)[np.asarray(self.code)]
        return chosen if chosen.ndim else str(chosen)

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

    It finds the optimum itself, as the default `fit` does and at about that cost. The gap is no
    certificate: for one, see `Problem.gap_bound`.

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
    problem = problem.views_as_rows()
    params = checked_params(problem, given if is_traced(given) else jax.device_get(given))

    if exact := why_inexact(problem) is None:
        solution = optimum_below(problem, Criteria(problem.dtype), params)
        value = placement.exactly(objective, problem, params, digits_of(problem.dtype))
    else:
        seed = hashing.seed_from(hashing.key_from(0) if key is None else key)
        solution = sampled.minimise(problem, params, sampled.Sampling(hashing.stream(seed, 0)))
        value = sampled.objective(problem, params, seed)
    diverged = result.diverged if isinstance(result, FitResult) else np.False_
    baseline = placement.computed(baseline_loss, problem)
    numbers = value, solution._replace(params=Params(None)), baseline, diverged
    if not (is_in_trace() or is_traced(numbers)):
        numbers = jax.device_get(numbers)  # JAX would compile each of the few steps that are left.
    with np.errstate(all="ignore"):
        return jax.device_put(_judge(exact, *numbers))


def _judge(
    exact: bool, value: Array, solution: Solution, baseline: Array, diverged: Array | np.bool_
) -> FitSummary:
    """Compares an answer's F, `value`, with the optimum that a search from there has reached."""
    xp, eps = namespace(value, solution.value, baseline), np.finfo(value.dtype).eps
    verdict, gained = solution.verdict, abs(solution.gained)
    fall = xp.where(xp.isfinite(value), xp.fmax(solution.fall, 0), xp.inf)
    above_baseline = value - baseline - 4 * eps * abs(baseline)
    if exact:  # The fall has been measured in its own dtype, which outside a trace is float64.
        size = xp.maximum(abs(baseline), abs(solution.value))
        rounding = 4 * np.finfo(solution.fall.dtype).eps * size
        tolerance = RELATIVE_GAP * xp.minimum(gained, abs(solution.value))
        tolerance = xp.maximum(tolerance, xp.maximum(rounding, 4 * eps * gained))
        unknown = xp.where(solution.gap > 0, solution.gap, xp.inf)
        search_gap = xp.where(verdict == Verdict.CONVERGED, rounding, unknown)
    else:  # The default fit's own estimate may be half of its gap.
        tolerance, search_gap = 2 * SAMPLED_GAP * gained, solution.gap
    # The gap is what the search gained, plus the gap that it left itself.
    is_short, gap = fall > tolerance, fall + search_gap
    # Bounds may rule the constant model out, and then even the optimum is worse.
    is_worse = is_short & (above_baseline > tolerance) & (solution.gained >= -tolerance)

    code = xp.asarray(_Status.UNKNOWN.value)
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
