"""Checks an answer to a sampled objective against the exact optima of independent samples.

On a sample of m rows, a point's objective is above the sample's minimum by about the point's true
gap plus c/m. The mean of earlier optima has a gap of c/(their rows), so it reveals c, and with that
the gap of the answer. See "Refits" in `docs/derivations.md`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from noisyvr_jax._arrays import in_dtype
from noisyvr_jax._checks import is_traced
from noisyvr_jax.problems import hosting
from noisyvr_jax.problems.constant import baseline_loss
from noisyvr_jax.problems.objective import evaluate
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.resampling import Sample
from noisyvr_jax.problems.rows import DenseRows
from noisyvr_jax.solver import search as newton
from noisyvr_jax.solver.dispatch import on_host_if_possible
from noisyvr_jax.solver.implicit import at_optimum
from noisyvr_jax.solver.sampled import RELATIVE_FALL
from noisyvr_jax.solver.state import Target, Verdict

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


def advance(sample: Sample, old: Refits) -> Refits:
    """Solves one more sample, on the host if it can."""
    if hosting.runs_on_host(sample.task, sample, old):
        return _on_host(sample, old)
    if hosting.is_built_in(sample.task) and hosting.can_call_back(sample.task):
        return _called_back(sample, old)
    return _compiled(sample, old)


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


def _solve(sample: Sample, old: Refits, dtype: Any) -> _Solved:
    task, xp = sample.task, sample.task.xp

    def value_at(params: Params) -> Any:
        value = evaluate(task, params, 0).value + task.regulariser.value_near_set(params.coef)
        return xp.where(xp.isnan(value), xp.inf, value)

    start = jax.tree.map(lambda a, b: xp.where(old.count == 0, a, b), sample.start, old.mean)
    search = newton.minimise(task, Target(dtype, share=RELATIVE_FALL / 3), start)
    optimum = newton.answer(task, search)
    if is_traced(optimum) and hosting.is_built_in(task):
        optimum = at_optimum(task, optimum)  # A derivative through the steps is often NaN.
    baseline = baseline_loss(dataclasses.replace(task, offsets=sample.offsets, offset_rest=None))
    claim = RELATIVE_FALL * abs(baseline - search.value - sample.rest)
    above = (value_at(x) - search.value for x in (sample.start, start))
    return _Solved(optimum, search.verdict, claim, *above)


def _advance(sample: Sample, old: Refits, dtype: Any) -> Refits:
    new, xp, first = _solve(sample, old, dtype), sample.task.xp, old.count == 0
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


def _on_host(sample: Sample, old: Refits) -> Refits:
    """It leaves out the rows that have no weight, and runs no JAX but a user's own."""
    task, dtype = sample.task, sample.task.dtype
    (kept,) = np.nonzero(np.asarray(task.weights))
    fields = task.row_arrays(lambda x: np.asarray(x)[kept])
    fields["weights"] = fields["weights"] / fields["weights"].mean(dtype=float)
    rows = DenseRows(np.asarray(task.rows.values)[kept])
    task = dataclasses.replace(task, rows=rows, num_samples=len(kept), **fields)
    sample = sample._replace(offsets=jax.tree.map(lambda x: np.asarray(x)[kept], sample.offsets))
    with hosting.on_host(task) as hosted:
        sample, old = hosting.to_host((sample._replace(task=None), old))  # type: ignore[arg-type]
        return in_dtype(_advance(sample._replace(task=hosted), old, dtype), dtype)


@jax.jit
def _compiled(sample: Sample, old: Refits) -> Refits:
    new = _advance(sample, old, sample.task.dtype)
    return jax.tree.map(lambda x, like: x.astype(like.dtype), new, old)


@jax.custom_jvp
def _called_back(sample: Sample, old: Refits) -> Refits:
    """A call to the host has no derivative, so under `jax.jvp` the compiled form runs."""
    like = jax.eval_shape(lambda x: x, old)
    return on_host_if_possible(_on_host, _compiled, like, sample, old)


_called_back.defjvp(lambda primals, tangents: jax.jvp(_compiled, primals, tangents))
