"""Chooses the rule of the steps, the batch size, the sampling and the averaging.

They depend on shapes alone, so a grid and its single runs agree.
"""

import dataclasses
import enum
import math
import warnings
from typing import Any

import jax
import numpy as np

from noisyvr_jax._checks import check_count, check_name
from noisyvr_jax._pytrees import pytree, static
from noisyvr_jax.epochs.methods import Method
from noisyvr_jax.exact.kinds import why_inexact
from noisyvr_jax.optimizers.schedules import InverseTime
from noisyvr_jax.problems.boxes import box
from noisyvr_jax.problems.expansions import can_refine
from noisyvr_jax.problems.hosting import suits_epoch_kernel
from noisyvr_jax.problems.task import Task

_LEAST_STEPS = 2048  # Larger batches would leave an epoch at a named rate too few steps.
_LAZY_BATCH = 64  # From here on a lazy step's fixed cost is small beside that of its entries.
_NOISELESS_BATCH = 4  # Ten epochs on `a9a` leave 1e-6, and 2e-4 at 64. At 1 they take 6× as long.
_DENSE_BATCH = 64  # Larger ones are no faster a sample on a CPU, and leave fewer steps.
_LEAST_DENSE_BATCH = 8
_MANY_COEFFICIENTS = 384  # From here on a metric's set-up soon repays itself.


class Rule(enum.Enum):
    """How a step moves the coefficients."""

    WHOLE = "Every column moves, as in the paper."
    TOUCHED = "The batch's columns move, each with the dense terms of the steps that missed it."
    METRIC = "Every column moves, by the inverse of a bound on the Hessian."
    CHAIN = "A transformation whose whole state the result stores."
    LAZY = "The same, on the batch's columns."
    EXACT = "The same, on the exact objective in place of a batch's."


@pytree
@dataclasses.dataclass(frozen=True)
class Plan:
    """How to train.

    Attributes:
        steps: Steps an epoch.
        batch_size: Samples a step, on each shard.
        sampling: "uniform", "shuffle", or "importance", which shuffles with repeats.
        average: "fit" if `fit` keeps the average, "chain" if the chain does, or None.
        default_steps: Whether the steps come from the data, and not from a learning rate.
        views: How many epochs make one pass, where each of a row's views counts as a row.
        refines: Whether the gradient is that of `problems.expansions`.
        in_kernel: Whether the kernel runs the epochs, and not the scan.
        capacity: The most entries that a batch has, if that is known. See `capacities.py`.
    """

    method: Method
    rule: Rule = static()
    steps: int = static()
    batch_size: int = static()
    sampling: str = static()
    average: str | None = static()
    default_steps: bool = static(False)
    views: int = static(1)
    refines: bool = static(False)
    in_kernel: bool = static(False)
    capacity: int | None = static(None)

    @property
    def stores_chain(self) -> bool:
        """Whether the state is a chain's, which each device has whole, and not the method's."""
        return self.rule in (Rule.CHAIN, Rule.LAZY, Rule.EXACT)

    @property
    def scales_columns(self) -> bool:
        """Whether the steps are default ones that differ by column."""
        return self.default_steps and not self.stores_chain and self.method.name != "smiso"

    def shuffled_at(self, epoch_start: Any) -> Any:
        """The last argument of `sampling.draw`."""
        if self.sampling == "uniform":
            return None
        return epoch_start - (epoch_start // self.steps % self.views) * self.steps


def check_settings(batch_size: Any, average: Any, sampling: Any) -> None:
    if batch_size is not None:
        check_count("batch_size", batch_size)
    if average not in (None, True, False):
        raise TypeError(f"`average` must be True, False or None, got {average!r}.")
    if sampling is not None:
        check_name("sampling", sampling, ("uniform", "shuffle", "importance"))


def absorbs_noise(task: Task, method: Method) -> bool:
    """Whether the steps are S-SAGA's on the clean rows, with the noise's variance added to λ.

    That is all that Taylor steps leave of the noise under a quadratic loss.
    """
    return method.expands(task) and task.loss.quadratic and method.steps_by_column(task)


def make_plan(
    task: Task,
    method: Method,
    learning_rate: Any,
    *,
    samples: int,
    batch_size: int | None,
    average: bool | None,
    sampling: str | None,
    shards: int = 1,
    unaided: bool = False,
    has_kernels: bool = False,
) -> Plan:
    """The plan for epochs of `samples` samples. The arguments before `shards` are `fit`'s.

    `unaided` epochs must converge without Newton's steps. On raw tables that takes the metric,
    which centres the rows.
    """
    chain, in_kernel = method.chain, has_kernels and suits_epoch_kernel(task)
    default_steps, is_noisy = learning_rate is None and chain is None, method.has_noise_floor(task)
    if absorbs_noise(task, method):
        task = dataclasses.replace(task, noise_box=box(None), l2=np.zeros(task.width))
    by_column = default_steps and method.steps_by_column(task) and method.name != "smiso"
    on_cpu = in_kernel or jax.default_backend() == "cpu"
    favours_metric = by_column and _favours_metric(task, unaided or not on_cpu)

    if batch_size is not None:
        if (size := int(batch_size)) % shards:
            raise ValueError(
                f"`batch_size` is {size}, which the mesh's {shards} devices do not divide."
            )
    elif chain is not None and chain.needs.searches:
        size = shards * -(-samples // shards)  # A line search on one batch overfits it.
    else:
        wanted = _wanted_batch(task, method, default_steps)
        if by_column and (shards > 1 or not on_cpu):  # A step pays for an exchange, or a launch.
            wanted = max(wanted, min(task.num_samples / 128, 256 * shards))
        size = shards * _power_of_two(max(wanted, favours_metric * _dense_batch(task)) / shards)

    steps = -(-samples // size)
    least = _LEAST_DENSE_BATCH if favours_metric else _DENSE_BATCH
    if by_column and not task.sparse_steps and size >= least:
        rule = Rule.METRIC
    else:
        rule = _rule(task, method, default_steps, steps)
    if rule is Rule.LAZY:
        chain.check_lazy_steps(task, size, shuffled=sampling != "uniform")
    if sampling == "importance" and not by_column:
        raise ValueError(
            'Sampling by "importance" goes with the default steps of a method other than S-MISO, '
            "and with L1 or no penalty."
        )
    averages_itself = chain is not None and chain.averages(task)
    if average is None:
        decays = default_steps or isinstance(learning_rate, InverseTime)
        average = averages_itself or (decays and is_noisy)
    is_single = by_column and size == shards and rule is not Rule.METRIC
    return Plan(
        method=method,
        rule=rule,
        steps=steps,
        batch_size=size // shards,
        sampling=sampling or ("importance" if by_column else "shuffle"),
        average=("chain" if averages_itself else "fit") if average else None,
        default_steps=default_steps,
        views=task.num_samples // samples if method.separates_views else 1,
        refines=is_single and method.expands(task) and can_refine(task),
        in_kernel=in_kernel and method.steps_by_column(task),
    )


def warn_if_idle(task: Task, plan: Plan, shards: int) -> None:
    """On a CPU, where a step over all the columns is dear."""
    visits_all = plan.rule not in (Rule.TOUCHED, Rule.LAZY) and not plan.in_kernel
    is_dear = plan.stores_chain or (task.loss.opaque and jax.default_backend() == "cpu")
    if visits_all and is_dear and _mostly_idle(task, plan.batch_size * shards):
        warnings.warn(
            f"Each step of this optimizer, loss or penalty visits all {task.width:,} columns, far "
            "more than a batch has entries, which is slow. Wrap a chain in `lazy`, or use a "
            "method's name (with L1 or no penalty, and under your own loss with the default "
            "steps): their steps cost only the rows' entries. A larger `batch_size` helps too.",
            stacklevel=7,
        )


def _rule(task: Task, method: Method, default_steps: bool, steps: int) -> Rule:
    if (chain := method.chain) is not None and chain.is_lazy(task):
        return Rule.LAZY
    if chain is not None and chain.needs.searches and steps == 1 and why_inexact(task) is None:
        return Rule.EXACT
    if not method.steps_by_column(task):
        return Rule.CHAIN
    if method.name == "smiso" or not task.keeps_zeros:
        return Rule.WHOLE
    # Dense rows skip their zeros too, to match sparse ones, but where the paper's step is cheap.
    only_scales = task.is_smooth and not np.ndim(task.l2)
    is_papers = not (default_steps or method.expands(task)) and (only_scales or task.rows.is_dense)
    return Rule.WHOLE if is_papers else Rule.TOUCHED


def _favours_metric(task: Task, is_needed: bool) -> bool:
    coefficients = task.width * math.prod(task.output_shape)
    is_dear = coefficients >= _MANY_COEFFICIENTS or task.custom_noise or task.loss.opaque
    has_rows = task.num_samples >= 8 * _LEAST_DENSE_BATCH
    return not task.sparse_steps and (is_needed or (is_dear and has_rows))


def _dense_batch(task: Task) -> float:
    """An epoch keeps 32 steps where it can, and a batch stays within 16 MiB."""
    # Under L1 or bounds the metric has no factors, and without them a batch gains little.
    most = _DENSE_BATCH if task.is_smooth else _DENSE_BATCH / 4
    return min(max(task.num_samples / 32, _LEAST_DENSE_BATCH), most, 2**22 / task.width)


def _wanted_batch(task: Task, method: Method, default_steps: bool) -> float:
    """Samples a step, whatever the device: a named rate means the same on each."""
    n, is_lazy = task.num_samples, method.chain is not None and method.chain.is_lazy(task)
    by_column = default_steps and method.steps_by_column(task) and method.name != "smiso"
    if is_lazy:
        return min(n / 128, _LAZY_BATCH)
    if by_column and task.sparse_steps and task.loss.opaque:
        return min(n / 128, _LAZY_BATCH if method.has_noise_floor(task) else _NOISELESS_BATCH)
    if not method.steps_by_column(task) and _mostly_idle(task, 1):
        # Enough entries to pay for a step that visits every column.
        return min(task.width / task.rows.longest, n / 32, 4096)
    is_single = by_column or task.sparse_steps or n < 16 * _LEAST_STEPS
    return 1 if is_single else min(n / _LEAST_STEPS, 32)


def _power_of_two(limit: float) -> int:
    return 1 << max(0, int(limit).bit_length() - 1)


def _mostly_idle(task: Task, batch_size: int) -> bool:
    """Whether a step that visits every column would spend nearly all its time on untouched ones."""
    entries = batch_size * task.sides * task.rows.longest
    return (
        task.sparse_steps
        and task.width > max(4096, 32 * entries)
        and batch_size < task.num_samples / 64
    )
