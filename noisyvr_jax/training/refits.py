"""Checks an answer to a sampled objective against the exact optima of independent samples.

On a sample of m rows, a point's objective is above the sample's minimum by about the point's true
gap plus c/m. The mean of earlier optima has a gap of c/(their rows), so it reveals c, and with that
the gap of the answer. See "Refits" in `docs/derivations.md`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from noisyvr_jax._arrays import in_dtype, namespace
from noisyvr_jax._checks import is_traced
from noisyvr_jax.exact.objective import evaluate
from noisyvr_jax.problems import hosting
from noisyvr_jax.problems.constant import baseline_loss
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.resampling import Sample
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver.goal import Target, Verdict
from noisyvr_jax.solver.implicit import at_optimum
from noisyvr_jax.solver.sampled import RELATIVE_FALL
from noisyvr_jax.training.optimum import optimum, without_weightless_rows

MOST_REFITS = 12
_ENOUGH = 4  # By then the samples have their full size, and c is roughly known.


class Refits(NamedTuple):
    """Where the refits stand.

    Attributes:
        mean: That of the samples' optima, weighted by their sizes.
        count: How many samples were solved.
        rows: Their total size.
        scatter: c.
        trusted: Whether the answer that is being checked was thought to have converged.
        better: Whether `mean` is to take its place.
        gap: An estimate of F − F* for the better of the two, on the samples' columns.
        verdict: A `Verdict` on that one.
    """

    mean: Params
    count: Any
    rows: Any
    scatter: Any
    trusted: Any
    better: Any
    gap: Any
    verdict: Any
    done: Any


def begin(blank: Params, trusted: Any, idle: Any) -> Refits:
    """`blank` is zero on the samples' columns. `idle` says that there are none to refit."""
    count, zero = np.int32(0), np.zeros((), blank.coef.dtype)
    return Refits(blank, count, zero, zero, trusted, np.False_, zero, count, idle)


def advance(sample: Sample, old: Refits, backend: str) -> Refits:
    """Solves one more sample."""
    if not is_traced((sample, old)):  # JAX would compile each of the few steps on numbers.
        sample, old = jax.device_get((sample, old))
    with np.errstate(all="ignore"):
        return in_dtype(_updated(sample, old, _solve(sample, old, backend)), sample.task.dtype)


class _Solved(NamedTuple):
    """What one sample shows.

    Attributes:
        verdict: Newton's.
        claim: The gap that counts as converged.
        above: How far the answer that is being checked lies above the sample's minimum.
        mean_above: The same for the mean of earlier optima.
    """

    optimum: Params
    verdict: Any
    claim: Any
    above: Any
    mean_above: Any


def _solve(sample: Sample, old: Refits, backend: str) -> _Solved:
    xp, task = namespace(old.count, sample.start.coef), sample.task
    start = jax.tree.map(lambda a, b: xp.where(old.count == 0, a, b), sample.start, old.mean)
    target = Target(task.dtype, share=RELATIVE_FALL / 3)
    if is_traced((task, start)) and hosting.is_built_in(
        task
    ):  # A derivative through the steps is often NaN.
        found = optimum(jax.lax.stop_gradient(task), target, jax.lax.stop_gradient(start), backend)
        found = found._replace(params=at_optimum(task, found.params, backend=backend))
    else:
        found = optimum(task, target, start, backend)
    plain = dataclasses.replace(task, offsets=sample.offsets, offset_rest=None)
    if not is_traced(sample):
        task, plain = map(without_weightless_rows, (task, plain))
    computed, exactly = hosting.computed, hosting.exactly
    if hosting.can_run_on_kernels(task, found, start):  # A callback may make no JAX array.
        computed = exactly = hosting.on_kernels
    numbers = (
        computed(baseline_loss, plain),
        exactly(_above, task, found.params, sample.start, start),
    )
    baseline, above = numbers if is_traced(numbers) else jax.device_get(numbers)
    claim = RELATIVE_FALL * abs(baseline - found.value - sample.rest)
    return _Solved(found.params, found.verdict, claim, *above)


def _above(task: Task, *points: Params) -> list[Any]:
    """How far F lies above its value at the first point, at each of the others."""
    least, *values = (
        evaluate(task, x, 0).value + task.regulariser.value_near_set(x.coef) for x in points
    )
    return [task.xp.where(task.xp.isnan(x), np.inf, x) - least for x in values]


def _updated(sample: Sample, old: Refits, new: _Solved) -> Refits:
    xp, first = namespace(old.count, new.claim), old.count == 0
    rows, count, claim = old.rows + sample.size, old.count + 1, new.claim
    mean = jax.tree.map(lambda a, b: a + (b - a) * (sample.size / rows), old.mean, new.optimum)

    seen = xp.maximum(new.mean_above, 0) * sample.size * old.rows / rows
    # Later samples count for more, as small ones miss rare events.
    scatter = xp.where(first, 0, old.scatter + (seen - old.scatter) * 2 / count)
    own_gap, mean_gap = new.above - scatter / sample.size, scatter / rows
    # c/m is a χ² sum over the coefficients, whose relative error is large if they are few.
    error = 2 * scatter / sample.size / sample.start.coef.size**0.5
    margin = 1 + 100 / xp.maximum(old.count, 1) ** 3  # An early estimate of c may be 1% of c.

    mean_is_close = sample.exact | (~first & (margin * mean_gap <= claim))
    # A first sample gives no c, so it can only confirm the epochs' verdict.
    is_close = (xp.maximum(own_gap, error) <= claim / 2) & (mean_is_close | ~first | old.trusted)
    is_beaten = ~first & (new.mean_above < new.above) & (own_gap > error)
    better = ~is_close & (mean_is_close | is_beaten)

    solved, sound = new.verdict == Verdict.CONVERGED, xp.isfinite(claim)
    shown = solved & (is_close | mean_is_close)
    converged = shown | (old.trusted & ~better)
    verdict = xp.where(converged, Verdict.CONVERGED.value, Verdict.UNFINISHED.value)
    failed = sound & ((new.verdict == Verdict.IMPRECISE) | (~solved & ~converged))
    verdict = xp.where(failed, new.verdict, verdict).astype(np.int32)

    most_rows = rows + (MOST_REFITS - count) * sample.size
    in_vain = (count >= _ENOUGH) & (scatter > claim * most_rows) & ~better
    done = shown | sample.exact | in_vain | (~solved & ~first) | ~sound | (count >= MOST_REFITS)
    gap = xp.where(better, mean_gap, own_gap)
    return Refits(mean, count, rows, scatter, old.trusted, better & sound, gap, verdict, done)
