"""The optimum of an objective that can only be sampled, by Newton's method on ever larger samples.

Each round minimises a fresh, fixed sample: the sample average approximation. How far that falls is
about the gap of the old answer plus that of the new one, and the best point between them keeps at
most a quarter of it. See "Sampled objectives" in `docs/derivations.md`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import in_dtype, in_numpy, namespace, while_loop
from noisyvr_jax._callback import call_back
from noisyvr_jax._checks import is_traced
from noisyvr_jax.exact import objective as exact
from noisyvr_jax.problems import hosting, resampling
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.task import Sample, Task
from noisyvr_jax.solver.goal import MOST_STEPS, SAMPLED_GAP, Found, Target, Verdict
from noisyvr_jax.solver.implicit import at_optimum
from noisyvr_jax.training import optimum

_LEAST_ROWS = 2**15  # In a first sample. With fewer, it often misses the masks that matter.
_LEAST_COPIES = 16
_CHEAP_COPIES = 128  # Up to so many, Newton's products cost more than the kernel's passes.
_MOST_WORK = 2**36  # Of one pass in the kernel, which then takes a second or two.
_KERNEL_SPEED = 128  # Over that of a pass in JAX on a CPU.
_ENTRY_WORK = 8  # Drawing an entry, or a row's loss, costs as much as so many outputs.
_MOST_COPIES = 2**20  # An entry's draw has 23 bits.


class Search(NamedTuple):
    """How to search.

    Attributes:
        seed: That of the samples.
        effort: It multiplies the size of the largest sample.
        share: The share of F₀ − F* that counts as converged.
    """

    seed: Any
    effort: Any = 1.0
    share: Any = SAMPLED_GAP


class _Rounds(NamedTuple):
    """The answer so far, with the `copies` of each row for the next sample."""

    found: Found
    count: Any
    copies: Any
    done: Any


def is_quick(task: Task, backend: str) -> bool:
    """Whether samples are so cheap that Newton's steps converge sooner than more epochs would."""
    return _in_kernel(task, backend) or resampling.most_copies(task, False) >= 4 * _LEAST_COPIES


def minimise(
    task: Task,
    start: Params,
    search: Search,
    backend: str = "auto",
    mesh: Any = None,
    after_round: Callable[[Found], Any] = lambda found: None,
) -> Found:
    """Its `fall` is from `start`, as fresh samples confirmed it, and its `gap` is the answer's."""
    if not is_traced((task, start, search)) and hosting.working_dtype(task) is not None:
        with np.errstate(all="ignore"):
            return _rounds(np, task, *in_numpy((start, search)), backend, mesh, after_round)
    if optimum.calls_back(task, backend):
        return _called_back(task, start, search)
    return _in_trace(task, start, search, backend, mesh)


def objective(task: Task, params: Params, seed: Any) -> Any:
    """F on a sample that is large enough to show, in JAX's arrays."""
    sample = Sample(seed, _power_of_two(max(8 * _LEAST_ROWS / task.num_samples, _LEAST_COPIES)))
    return hosting.exactly(exact.objective, dataclasses.replace(task, sample=sample), params)


def _in_trace(
    task: Task, start: Params, search: Search, backend: str = "auto", mesh: Any = None
) -> Found:
    return _rounds(jax.numpy, task, start, search, backend, mesh, lambda found: None)


@jax.custom_jvp
def _called_back(task: Task, start: Params, search: Search) -> Found:
    def on_host(*arguments: Any) -> Found:
        with jax.core.eval_context():
            return minimise(*arguments)

    return call_back(on_host, Found.outline(task), task, start, search)


_called_back.defjvp(lambda primals, tangents: jax.jvp(_in_trace, primals, tangents))


def _rounds(
    xp: Any, task: Task, start: Params, search: Search, backend: str, mesh: Any, after_round: Any
) -> Found:
    """Samples are stored while they fit, which makes Newton's Hessian their own."""
    on_host = xp is np and _draws_on_host(task, backend)
    most_stored = resampling.most_copies(task, on_host)
    least = _power_of_two(max(_LEAST_ROWS / task.num_samples, _LEAST_COPIES))
    most = xp.maximum(least, _most_copies(task, backend, search.effort))

    eps = np.finfo(hosting.working_dtype(task) if xp is np else task.dtype).eps

    def advance(stored: int | None, old: _Rounds) -> _Rounds:
        if stored is not None:  # In JAX each size would be compiled, so all have the largest.
            stored = int(old.copies) if on_host else stored
            old = old._replace(copies=np.int32(stored))
        seed = hashing.stream(~search.seed, old.count)
        sample = functools.partial(
            _fixed, task, copies=old.copies, stored=stored, backend=backend, mesh=mesh
        )
        place = None if stored else mesh
        new = _solved(sample(seed), old.found.params, search.share, backend, place)
        fall = optimum.fall_between(sample(~seed), old.found.params, new.params, backend, place)
        rounds = in_dtype(
            _joined(old, new, fall, search.share, most, 0 if stored else eps), task.dtype
        )
        rounds = rounds._replace(
            found=rounds.found._replace(params=task.clipped(rounds.found.params))
        )
        after_round(rounds.found)
        return rounds

    zero, count = np.zeros((), task.dtype), np.int32(0)
    first = Found(start, zero, zero, zero, zero + np.inf, count, count)
    rounds = _Rounds(first, count, np.int32(least), np.False_)
    if most_stored >= _LEAST_COPIES:
        rounds = while_loop(
            xp,
            lambda at: ~at.done & ((at.copies <= most_stored) | (at.count < 2) & (not on_host)),
            functools.partial(advance, most_stored),
            rounds._replace(copies=np.int32(min(least, most_stored))),
        )
    copies = xp.maximum(rounds.copies, xp.minimum(most // 16, _CHEAP_COPIES))
    rounds = rounds._replace(copies=copies.astype(np.int32))
    return while_loop(xp, lambda at: ~at.done, functools.partial(advance, None), rounds).found


def _fixed(task: Task, seed: Any, copies: Any, stored: int | None, backend: str, mesh: Any) -> Task:
    """The task of one sample. It is `stored` if that is its number of copies, and not None."""
    task = dataclasses.replace(task, sample=Sample(seed, np.int32(copies) if stored else copies))
    if stored is None:
        return task
    if _draws_on_host(task, backend):
        with hosting.on_host(task, task.dtype) as host:
            return resampling.stored(host, stored)
    drawn = optimum.compiled(_storing(stored), task, mesh)
    return drawn if is_traced(drawn) or mesh is None else jax.device_get(drawn)


@functools.cache
def _storing(copies: int) -> Callable[[Task], Task]:
    return lambda task: resampling.stored(task, copies)


def _solved(task: Task, start: Params, share: Any, backend: str, mesh: Any) -> Found:
    # On a stored sample more digits are nearly free. On any other, the model's gain is three to ten
    # times what is left.
    target = Target(task.dtype, slack=share * (0.25 if task.sample is None else 1.5))
    if not (is_traced((task, start)) and task.sample is None and hosting.is_built_in(task)):
        return optimum.optimum(task, target, start, backend, mesh)
    # A derivative through the steps is often NaN.
    found = optimum.optimum(*jax.lax.stop_gradient((task, target, start)), backend)
    return found._replace(params=at_optimum(task, found.params, backend=backend))


def _joined(old: _Rounds, new: Found, confirmed: Any, share: Any, most: Any, eps: Any) -> _Rounds:
    """Takes in a sample's optimum, `new`. On another sample, the move to it gains `confirmed`."""
    xp = namespace(old.count, new.fall)
    new, confirmed = new._replace(fall=_constant(abs(new.fall))), _constant(confirmed)
    # The fall is the sum of the two gaps, and `confirmed` their difference.
    length = xp.where(abs(confirmed) < new.fall, (1 + confirmed / new.fall) / 2, ~(confirmed < 0))
    params = jax.tree.map(
        lambda a, b: xp.where(length == 1, b, a + length * (b - a)), old.found.params, new.params
    )
    # With few coefficients the fall is a sum of few squares, and may be small by chance.
    size = sum(x.size for x in jax.tree.leaves(params))
    gap, goal = new.fall * (1 / 4 + 4 / size), share * new.gained
    gap = xp.maximum(
        gap, eps / 2 * abs(new.value) * params.coef.any()
    )  # Rounding may hide as much.
    is_solved = new.verdict == Verdict.CONVERGED
    verdict = xp.where(is_solved & ~(gap <= goal), Verdict.UNFINISHED.value, new.verdict)
    gap = xp.where(is_solved | (gap > goal), gap, np.inf)
    fall = old.found.fall + length * (confirmed + (1 - length) * new.fall)
    steps = old.found.steps + new.steps
    found = new._replace(params=params, fall=fall, gap=gap, steps=steps, verdict=verdict)

    # A first round also removes the start's error, and its sample may lack an optimum by chance.
    has_failed = ~is_solved & ((new.verdict != Verdict.UNFINISHED) | (new.steps >= MOST_STEPS))
    gives_up = (old.count > 0) & ((old.copies >= most) | has_failed) | ~xp.isfinite(new.value)
    copies = xp.minimum(old.copies * xp.where(gap > 4 * goal, 4, 2), most)
    return _Rounds(found, old.count + 1, copies, (verdict == Verdict.CONVERGED) | gives_up)


def _constant(x: Any) -> Any:
    return jax.lax.stop_gradient(x) if is_traced(x) else x


def _most_copies(task: Task, backend: str, effort: Any) -> Any:
    length = task.rows.mean_length if task.sparse_steps else task.width
    outputs = math.prod(task.output_shape)
    work = task.num_samples * (length + _ENTRY_WORK) * (outputs + _ENTRY_WORK)
    affordable = _MOST_WORK / work / (1 if _in_kernel(task, backend) else _KERNEL_SPEED)
    return _power_of_two(effort * max(affordable, _LEAST_COPIES))


def _power_of_two(x: Any) -> Any:
    """The least that is at least x, up to `_MOST_COPIES`."""
    xp = namespace(x)
    return 1 << xp.ceil(xp.log2(xp.clip(x, 1, _MOST_COPIES))).astype(np.int32)


def _in_kernel(task: Task, backend: str) -> bool:
    return (
        task.sides == 1 and hosting.suits_epoch_kernel(task) and optimum.has_kernels(task, backend)
    )


def _draws_on_host(task: Task, backend: str) -> bool:
    noise_alone = dataclasses.replace(task, loss_spec="squared")
    return backend == "auto" and hosting.can_run_on_kernels(noise_alone)
