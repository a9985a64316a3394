"""The optimum of an objective that can only be sampled, by Newton's method on ever larger samples.

Each round minimises a fresh, fixed sample: the sample average approximation. How far that falls is
about the gap of the old answer plus that of the new one, and the best point between them keeps at
most a quarter of it. See "Sampled objectives" in `docs/derivations.md`.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import in_dtype, in_numpy, namespace, while_loop
from noisyvr_jax._tracing import call_back, is_traced
from noisyvr_jax.exact import copies as samples
from noisyvr_jax.exact import objective as exact
from noisyvr_jax.problems import placement
from noisyvr_jax.problems.losses.regression import Squared
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.sampling import FixedSample
from noisyvr_jax.solver.criteria import MOST_STEPS, SAMPLED_GAP, Criteria, Solution, Verdict
from noisyvr_jax.solver.implicit import at_optimum
from noisyvr_jax.training import optimum

LEAST_COPIES = 16
"""The fewest copies of each row in a first sample."""

_LEAST_ROWS = 2**15  # In a first sample. Few rows get more copies, which cost next to nothing.
_CHEAP_COPIES = 128  # Up to so many, Newton's products cost more than the kernel's passes.
_MOST_WORK = 2**36  # Of one pass in the kernel, which then takes a second or two.
_MOST_JAX_WORK = 2**29  # JAX is about ten times slower, and a user's noise may be a network.
_ENTRY_WORK = 8  # Drawing an entry, or a row's loss, costs as much as so many outputs.
_MOST_ROUNDS = 32
_FEW_STEPS = 2  # On raw text they cost about as much as 20 epochs.
# If another sample confirms this share of the move to a sample's optimum, the error came from the
# optimisation and not from sampling. A gap of twice the fall was then seen to remain.
_CREEPING = 0.95
_MOST_COPIES = 2**20  # An entry's draw has 23 bits.


class Sampling(NamedTuple):
    """How to draw the samples, and when to stop.

    Attributes:
        seed: That of the samples.
        effort: It multiplies the size of the largest sample. At 0, a sample that is too large to
            store gets only a few steps, and is the last. The fall is then a lower bound.
        share: The share of F₀ − F* that counts as converged.
    """

    seed: Array | np.ndarray
    effort: Array | float = 1.0
    share: Array | float = SAMPLED_GAP


class _Rounds(NamedTuple):
    """The solution after a `number` of rounds, and the next sample's `copies` of each row."""

    solution: Solution
    number: Array
    copies: Array
    done: Array


def is_quick(problem: Problem, backend: str) -> bool:
    """Whether samples are so cheap that Newton's steps converge sooner than more epochs would."""
    return _in_kernel(problem, backend) or samples.most_stored(problem, False) >= 4 * LEAST_COPIES


def minimise(
    problem: Problem,
    start: Params,
    sampling: Sampling,
    backend: str = "auto",
    after_round: Callable[[Solution], None] | None = None,
) -> Solution:
    """The answer, with its `fall` from `start` as fresh samples confirm it.

    Its `gap` is infinite if it would be within the goal, but the last sample was not solved.
    """
    if not is_traced((problem, start, sampling)) and placement.working_dtype(problem) is not None:
        with np.errstate(all="ignore"):
            return _rounds(np, problem, *in_numpy((start, sampling)), backend, after_round)
    in_jax = functools.partial(_rounds, jnp, backend=backend)
    if not optimum.calls_back(problem, backend):
        return in_jax(problem, start, sampling)
    return call_back(minimise, Solution.outline(problem), problem, start, sampling, in_jax=in_jax)


def objective(problem: Problem, params: Params, seed: Array) -> Array:
    """F on a sample that is large enough to report, in JAX's arrays."""
    sample = FixedSample(seed, copies_for(problem, 8 * _LEAST_ROWS))
    return placement.exactly(exact.objective, problem.with_fields(sample=sample), params)


def copies_for(problem: Problem, rows: int) -> Array:
    """The copies of each row that give a sample at least so many `rows`."""
    return _power_of_two(max(rows / problem.num_samples, LEAST_COPIES))


def _rounds(
    xp: ModuleType,
    problem: Problem,
    start: Params,
    sampling: Sampling,
    backend: str,
    after_round: Callable[[Solution], None] | None = None,
) -> Solution:
    """Samples are stored while they fit, which gives Newton's method their own Hessian."""
    on_host = xp is np and _draws_on_host(problem, backend)
    most_stored = samples.most_stored(problem, on_host)
    least, largest = copies_for(problem, _LEAST_ROWS), namespace(most_stored).int32(most_stored)
    most = xp.maximum(least, _most_copies(problem, backend, sampling.effort))
    eps = np.finfo(placement.working_dtype(problem) if xp is np else problem.dtype).eps

    def advance(stores: bool, old: _Rounds) -> _Rounds:
        # JAX would compile each size of stored sample, so all have the largest.
        copies = largest if stores and not on_host else old.copies
        seed, params = hashing.stream(~sampling.seed, old.number), old.solution.params
        draw = functools.partial(_sample_problem, problem, copies, stores, backend)
        is_cut = (sampling.effort == 0) & (not stores)
        steps = xp.where(is_cut, _FEW_STEPS, MOST_STEPS)
        new = _solve_sample(draw(seed), params, sampling.share, steps, backend)
        confirmed = optimum.fall_between(draw(~seed), params, new.params, backend)
        rounding = None if stores else eps
        best, length = _blend(problem, old.solution, new, confirmed, sampling.share, rounding)
        if after_round is not None:
            after_round(best)
        rounds = _next_round(old._replace(copies=copies), new, best, length, sampling.share, most)
        return in_dtype(rounds._replace(done=rounds.done | is_cut), problem.dtype)

    def can_store(at: _Rounds) -> Array:
        return ~at.done & ((at.copies <= most_stored) | (at.number < 2) & (not on_host))

    zero, count = xp.zeros((), problem.dtype), xp.int32(0)
    first = Solution(start, zero, zero, zero, zero + np.inf, count, count)
    rounds = _Rounds(first, count, xp.int32(least), xp.asarray(False))
    if most_stored >= LEAST_COPIES:
        rounds = rounds._replace(copies=xp.int32(min(int(least), most_stored)))
        rounds = while_loop(xp, can_store, functools.partial(advance, True), rounds)
    copies = xp.maximum(rounds.copies, xp.minimum(most // 16, _CHEAP_COPIES))
    rounds = rounds._replace(copies=copies.astype(np.int32))
    return while_loop(xp, lambda at: ~at.done, functools.partial(advance, False), rounds).solution


def _sample_problem(
    problem: Problem, copies: Array, stores: bool, backend: str, seed: Array
) -> Problem:
    """The exact problem that one fixed sample defines."""
    problem = problem.with_fields(sample=FixedSample(seed, copies))
    if not stores:
        return problem
    if _draws_on_host(problem, backend):
        with placement.on_host(problem, problem.dtype) as host:
            return samples.stored(host, int(copies))
    drawn = placement.run(_storing(int(copies)), problem)
    return drawn if is_traced(drawn) or problem.rows.mesh is None else jax.device_get(drawn)


@functools.cache
def _storing(copies: int) -> Callable[[Problem], Problem]:
    return lambda problem: samples.stored(problem, copies)


def _solve_sample(
    problem: Problem, start: Params, share: Array | float, steps: Array, backend: str
) -> Solution:
    # On a stored sample more digits are nearly free. With an approximate Hessian, the model's gain
    # was seen to be three to ten times what is left under softmax, and as little as a thirtieth of
    # it under Huber's loss with far targets.
    slack = 0.25 if problem.sample is None else 0.05 if problem.loss_fn.labels == "real" else 1.5
    criteria = Criteria(problem.dtype, most_steps=steps, slack=share * slack)
    is_differentiable = problem.sample is None and placement.is_built_in(problem)
    if not (is_differentiable and is_traced((problem, start))):
        return optimum.optimum(problem, criteria, start, backend)
    # A derivative through the steps is often NaN, so it is taken implicitly.
    solution = optimum.optimum(*jax.lax.stop_gradient((problem, criteria, start)), backend)
    return solution._replace(params=at_optimum(problem, solution.params, backend=backend))


def _blend(
    problem: Problem,
    old: Solution,
    new: Solution,
    confirmed: Array,
    share: Array | float,
    eps: float | None,
) -> tuple[Solution, Array]:
    """The best point on the way to a sample's optimum, `new`, and how far along that it lies.

    On another sample, the whole way gains `confirmed`. `eps` is the rounding of a pass, or None
    if the samples are stored, and so solved exactly.
    """
    xp = namespace(new.fall, confirmed)
    fall, confirmed = _stop_gradient(abs(new.fall)), _stop_gradient(confirmed)
    # The fall is the sum of the two points' gaps, and `confirmed` is their difference.
    length = xp.where(abs(confirmed) < fall, (1 + confirmed / fall) / 2, ~(confirmed < 0))
    params = jax.tree.map(
        lambda a, b: xp.where(length == 1, b, a + length * (b - a)), old.params, new.params
    )
    # With few coefficients the fall is a sum of few squares, and may be small by chance.
    gap = fall * (1 / 4 + 4 / sum(x.size for x in jax.tree.leaves(params)))
    if eps is not None:
        gap = xp.maximum(gap, 2 * fall * (length > _CREEPING))
        gap = xp.maximum(gap, eps / 2 * abs(new.value) * params.coef.any())
    is_solved, is_near = new.verdict == Verdict.CONVERGED, gap <= share * new.gained
    best = new._replace(
        params=problem.clipped(in_dtype(params, problem.dtype)),
        fall=old.fall + length * (confirmed + (1 - length) * fall),
        gap=xp.where(is_near & ~is_solved, np.inf, gap),
        steps=old.steps + new.steps,
        verdict=xp.where(is_solved & ~is_near, Verdict.UNFINISHED.value, new.verdict),
    )
    return best, length


def _next_round(
    old: _Rounds, new: Solution, best: Solution, length: Array, share: Array | float, most: Array
) -> _Rounds:
    """Whether to go on from the point that `_blend` gave, and with how many copies."""
    xp, goal = namespace(best.gap), share * best.gained
    is_unsolvable = (new.verdict > Verdict.CONVERGED) | (new.steps >= MOST_STEPS)
    # A first round also removes the start's error, and its sample may lack an optimum by chance.
    is_last = (old.copies >= most) | is_unsolvable | (old.number + 1 >= _MOST_ROUNDS)
    gives_up = (old.number > 0) & is_last | ~xp.isfinite(new.value)
    # Another sample of this size would fall by 1 − length² times as much.
    will_do = (best.gap * (1 - length**2) <= 0.75 * goal) | (length > _CREEPING) & (old.number > 0)
    growth = xp.where(will_do, 1, xp.where(best.gap > 4 * goal, 4, 2))
    is_done = gives_up | (best.verdict == Verdict.CONVERGED)
    return _Rounds(best, old.number + 1, xp.minimum(old.copies * growth, most), is_done)


def _stop_gradient(x: Array) -> Array:
    return jax.lax.stop_gradient(x) if is_traced(x) else x


def _most_copies(problem: Problem, backend: str, effort: Array | float) -> Array:
    length = problem.rows.mean_length if problem.sparse_steps else problem.width
    outputs = math.prod(problem.output_shape)
    work = problem.num_samples * (length + _ENTRY_WORK) * (outputs + _ENTRY_WORK)
    affordable = (_MOST_WORK if _in_kernel(problem, backend) else _MOST_JAX_WORK) / work
    return _power_of_two(effort * max(affordable, LEAST_COPIES))


def _power_of_two(x: ArrayLike) -> Array:
    """The least one that is at least x, up to `_MOST_COPIES`."""
    xp = namespace(x)
    return 1 << xp.ceil(xp.log2(xp.clip(x, 1, _MOST_COPIES))).astype(np.int32)


def _in_kernel(problem: Problem, backend: str) -> bool:
    suits = problem.rows_per_sample == 1 and placement.suits_epoch_kernel(problem)
    return suits and optimum.has_kernels(problem, backend)


def _draws_on_host(problem: Problem, backend: str) -> bool:
    noise_alone = problem.with_fields(loss_fn=Squared())
    return backend == "auto" and placement.can_run_on_kernels(noise_alone)
