"""A method's defaults: the rule of its steps, the batch size, the sampling and the averaging.

They depend on shapes alone, so a grid and its single runs agree.
"""

import dataclasses
import math
import warnings

import jax
import numpy as np
from jax.typing import ArrayLike

from noisyvr_jax._pytrees import box
from noisyvr_jax.epochs.methods import Method, Rule
from noisyvr_jax.exact.evaluation import why_inexact
from noisyvr_jax.optimizers.schedules import InverseTime
from noisyvr_jax.problems.gradients import can_refine
from noisyvr_jax.problems.placement import suits_epoch_kernel
from noisyvr_jax.problems.problem import Problem

_LEAST_STEPS = 2048  # Larger batches would leave an epoch at a named rate too few steps.
_LAZY_BATCH = 64  # From here on a lazy step's fixed cost is small beside that of its entries.
_NOISELESS_BATCH = 4  # Ten epochs on `a9a` leave 1e-6, and 2e-4 at 64. At 1 they take 6× as long.
_DENSE_BATCH = 64  # Larger ones are no faster a sample on a CPU, and leave fewer steps.
_LEAST_DENSE_BATCH = 8
_MANY_COEFFICIENTS = 384  # From here on a metric's set-up soon repays itself.


def absorbs_noise(problem: Problem, method: Method) -> bool:
    """Whether the steps are S-SAGA's on the clean rows, with the noise's variance added to λ.

    That is all that Taylor steps leave of the noise under a quadratic loss.
    """
    return (
        method.takes_taylor_steps(problem)
        and problem.loss_fn.quadratic
        and method.steps_by_column(problem)
    )


def absorbing(problem: Problem, l2: ArrayLike) -> Problem:
    """The problem without noise, whose variance is in `l2`."""
    return problem.with_fields(noise_box=box(None), l2=l2)


def with_defaults(
    problem: Problem,
    method: Method,
    samples: int,
    batch_size: int | None = None,
    average: bool | None = None,
    sampling: str | None = None,
    unaided: bool = False,
    has_kernels: bool = False,
) -> Method:
    """The method with `fit`'s settings, or their defaults, for epochs of `samples` samples.

    `unaided` epochs must converge without Newton's steps. On raw tables that takes the metric,
    which centres the rows.
    """
    learning_rate, shards = method.learning_rate, problem.rows.shards
    chain, in_kernel = method.chain, has_kernels and suits_epoch_kernel(problem)
    default_steps = learning_rate is None and chain is None
    is_noisy = method.has_noise_floor(problem)
    if absorbs_noise(problem, method):
        problem = absorbing(problem, np.zeros(problem.width))
    by_column = default_steps and method.steps_by_column(problem) and method.name != "smiso"
    on_cpu = in_kernel or jax.default_backend() == "cpu"
    favours_metric = by_column and _favours_metric(problem, unaided or not on_cpu)

    if batch_size is not None:
        if (size := int(batch_size)) % shards:
            raise ValueError(
                f"`batch_size` is {size}, which the mesh's {shards} devices do not divide."
            )
    elif chain is not None and chain.needs.searches:
        size = shards * -(-samples // shards)  # A line search on one batch overfits it.
    else:
        wanted = _wanted_batch(problem, method, by_column)
        if by_column and (shards > 1 or not on_cpu):  # A step pays for an exchange, or a launch.
            wanted = max(wanted, min(problem.num_samples / 128, 256 * shards))
        size = shards * _power_of_two(max(wanted, favours_metric * _dense_batch(problem)) / shards)

    steps = -(-samples // size)
    least = _LEAST_DENSE_BATCH if favours_metric else _DENSE_BATCH
    if by_column and not problem.sparse_steps and size >= least:
        rule = Rule.METRIC
    else:
        rule = _rule(problem, method, default_steps, steps)
    if chain is not None and rule is Rule.LAZY:
        chain.check_lazy_steps(problem, size, shuffled=sampling != "uniform")
    if sampling == "importance" and not by_column:
        raise ValueError(
            'Sampling by "importance" goes with the default steps of a method other than S-MISO, '
            "and with L1 or no penalty."
        )
    averages_itself = chain is not None and chain.averages(problem)
    if average is None:
        decays = default_steps or isinstance(learning_rate, InverseTime)
        average = averages_itself or (decays and is_noisy)
    is_single = by_column and size == shards and rule is not Rule.METRIC
    return dataclasses.replace(
        method,
        rule=rule,
        steps=steps,
        batch_size=size // shards,
        sampling=sampling or ("importance" if by_column else "shuffle"),
        average=("chain" if averages_itself else "fit") if average else None,
        default_steps=default_steps,
        views=problem.num_samples // samples if method.separates_views else 1,
        refines=is_single and method.takes_taylor_steps(problem) and can_refine(problem),
        in_kernel=in_kernel and method.steps_by_column(problem),
    )


def warn_if_idle(problem: Problem, method: Method) -> None:
    """Warns if each step visits all the columns of wide sparse rows, and a remedy exists."""
    visits_all = method.rule not in (Rule.TOUCHED, Rule.LAZY) and not method.in_kernel
    is_costly = method.stores_chain or (
        problem.loss_fn.is_custom and jax.default_backend() == "cpu"
    )
    if visits_all and is_costly and _mostly_idle(problem, method.batch_size * problem.rows.shards):
        warnings.warn(
            f"Each step of this optimizer, loss or penalty visits all {problem.width:,} columns, "
            "far more than a batch has entries, which is slow. Wrap a chain in `lazy`, or use a "
            "method's name (with L1 or no penalty, and under your own loss with the default "
            "steps): their steps cost only the rows' entries. A larger `batch_size` helps too.",
            stacklevel=4,
        )


def _rule(problem: Problem, method: Method, default_steps: bool, steps: int) -> Rule:
    if (chain := method.chain) is not None and chain.is_lazy(problem):
        return Rule.LAZY
    if chain is not None and chain.needs.searches and steps == 1 and why_inexact(problem) is None:
        return Rule.EXACT
    if not method.steps_by_column(problem):
        return Rule.CHAIN
    if method.name == "smiso" or not problem.keeps_zeros:
        return Rule.WHOLE
    # Dense rows skip their zeros too, to match sparse ones, but where the paper's step is cheap.
    only_scales = problem.is_smooth and not np.ndim(problem.l2)
    is_papers = not (default_steps or method.takes_taylor_steps(problem))
    return Rule.WHOLE if is_papers and (only_scales or problem.rows.is_dense) else Rule.TOUCHED


def _favours_metric(problem: Problem, is_needed: bool) -> bool:
    coefficients = problem.width * math.prod(problem.output_shape)
    is_costly = (
        coefficients >= _MANY_COEFFICIENTS or problem.custom_noise or problem.loss_fn.is_custom
    )
    has_rows = problem.num_samples >= 8 * _LEAST_DENSE_BATCH
    return not problem.sparse_steps and (is_needed or (is_costly and has_rows))


def _dense_batch(problem: Problem) -> float:
    """An epoch keeps 32 steps where it can, and a batch stays within 16 MiB."""
    # Under L1 or bounds the metric has no factors, and without them a batch gains little.
    most = _DENSE_BATCH if problem.is_smooth else _DENSE_BATCH / 4
    return min(max(problem.num_samples / 32, _LEAST_DENSE_BATCH), most, 2**22 / problem.width)


def _wanted_batch(problem: Problem, method: Method, by_column: bool) -> float:
    """Samples a step, whatever the device: a named rate means the same on each."""
    n = problem.num_samples
    if method.chain is not None and method.chain.is_lazy(problem):
        return min(n / 128, _LAZY_BATCH)
    if by_column and problem.sparse_steps and problem.loss_fn.is_custom:
        return min(n / 128, _LAZY_BATCH if method.has_noise_floor(problem) else _NOISELESS_BATCH)
    if not method.steps_by_column(problem) and _mostly_idle(problem, 1):
        # Enough entries to pay for a step that visits every column.
        return min(problem.width / problem.rows.longest, n / 32, 4096)
    is_single = by_column or problem.sparse_steps or n < 16 * _LEAST_STEPS
    return 1 if is_single else min(n / _LEAST_STEPS, 32)


def _power_of_two(limit: float) -> int:
    return 1 << max(0, int(limit).bit_length() - 1)


def _mostly_idle(problem: Problem, batch_size: int) -> bool:
    """Whether a step that visits every column would spend nearly all its time on untouched ones."""
    entries = batch_size * problem.rows_per_sample * problem.rows.longest
    is_wide = problem.width > max(4096, 32 * entries)
    return problem.sparse_steps and is_wide and batch_size < problem.num_samples / 64
