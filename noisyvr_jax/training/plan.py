"""Chooses the engine, the batch size, the sampling and the averaging.

They depend on shapes alone, so a grid and its single runs agree.
"""

import math
import warnings
from typing import Any

import jax
import numpy as np

from noisyvr_jax._checks import check_count, check_name
from noisyvr_jax.engines.base import Plan
from noisyvr_jax.engines.chain import CHAIN, EXACT_CHAIN
from noisyvr_jax.engines.columns.engine import COLUMNS
from noisyvr_jax.engines.dense.engine import DENSE
from noisyvr_jax.engines.lazy import LAZY
from noisyvr_jax.exact.kinds import why_inexact
from noisyvr_jax.methods.base import Method
from noisyvr_jax.methods.chain import Chain
from noisyvr_jax.optimizers.schedules import InverseTime
from noisyvr_jax.problems.task import Task

_LEAST_STEPS = 2048  # Larger batches would leave an epoch too few steps.
_LAZY_BATCH = 64  # From here on a lazy step's fixed cost is small beside that of its entries.
_DENSE_BATCH = 64  # Larger ones are no faster a sample on a CPU, and leave fewer steps.
_LEAST_DENSE_BATCH = 8
_MANY_COEFFICIENTS = 384  # At 500, products already take a fifth of the time of single rows.


def check_settings(batch_size: Any, average: Any, sampling: Any) -> None:
    if batch_size is not None:
        check_count("batch_size", batch_size)
    if average not in (None, True, False):
        raise TypeError(f"`average` must be True, False or None, got {average!r}.")
    if sampling is not None:
        check_name("sampling", sampling, ("uniform", "shuffle", "importance"))


def make_plan(
    task: Task,
    method: Method,
    learning_rate: Any,
    *,
    samples: int,
    batch_size: int | None,
    average: bool | None,
    sampling: str | None,
    shards: int,
    unaided: bool = False,
) -> Plan:
    """The plan for epochs of `samples` samples. The other arguments are `fit`'s.

    `unaided` epochs must converge without Newton's steps. On raw tables that takes the dense
    engine, which centres the rows.
    """
    default_steps = learning_rate is None and not isinstance(method, Chain)
    moves = method.can_move(task) and task.separable_penalty
    lazy = isinstance(method, Chain) and method.is_lazy(task)
    searches = isinstance(method, Chain) and method.needs.searches
    products = moves and not method.keeps_vectors and not task.sparse_steps
    # At a named rate, a method that expands skips zeros, so that dense rows match sparse ones.
    products = products and (default_steps or not method.expands)
    favoured = products and default_steps and (unaided or _favours_products(task))

    if batch_size is None and searches:
        size = shards * -(-samples // shards)  # A line search on one batch overfits it.
    elif batch_size is None and lazy:
        size = shards * _power_of_two(min(task.num_samples / 128 / shards, _LAZY_BATCH))
    elif batch_size is None and favoured:
        size = max(_dense_batch_size(task, shards), _default_batch_size(task, moves, shards))
    elif batch_size is None:
        size = _default_batch_size(task, moves, shards)
    elif (size := int(batch_size)) % shards:
        raise ValueError(
            f"`batch_size` is {size}, which the mesh's {shards} devices do not divide."
        )
    if isinstance(method, Chain) and lazy:
        method.check_lazy_steps(task, size, shuffled=sampling != "uniform")

    resamples = default_steps and moves and not method.keeps_vectors
    if sampling == "importance" and not resamples:
        raise ValueError(
            'Sampling by "importance" goes with the default steps of a method other than S-MISO, '
            "and with L1 or no penalty."
        )
    averages_itself = method.averages(task)
    if average is None:
        decays = default_steps or isinstance(learning_rate, InverseTime)
        average = averages_itself or (decays and method.has_noise_floor(task))
    steps = -(-samples // size)
    exact = searches and steps == 1 and why_inexact(task) is None
    engine = COLUMNS if moves else LAZY if lazy else EXACT_CHAIN if exact else CHAIN
    if products and size >= (_LEAST_DENSE_BATCH if favoured else _DENSE_BATCH):
        engine = DENSE
    refines = default_steps and engine is COLUMNS and size == shards
    return Plan(
        method=method.refined(task) if refines else method,
        steps=np.int32(steps),
        engine=engine,
        most_steps=steps,
        batch_size=size // shards,
        sampling=sampling or ("importance" if resamples else "shuffle"),
        average=("chain" if averages_itself else "fit") if average else None,
        default_steps=default_steps,
        views=task.num_samples // samples if method.separates_views else 1,
    )


def warn_if_idle(task: Task, plan: Plan, shards: int) -> None:
    if plan.engine in (CHAIN, EXACT_CHAIN) and _mostly_idle(task, plan.batch_size * shards):
        warnings.warn(
            f"Each step of this optimizer or penalty visits all {task.width:,} columns, far more "
            "than a batch has entries, which is slow. Wrap the chain in `lazy`, or use a "
            "method's name or alias (with L1 or no penalty): their steps cost only the rows' "
            "entries. A larger `batch_size` helps too.",
            stacklevel=7,
        )


def _favours_products(task: Task) -> bool:
    """Whether matrix products over a batch beat a loop over single rows."""
    coefficients = task.width * math.prod(task.output_shape)
    dear = coefficients >= _MANY_COEFFICIENTS or task.custom_noise or jax.default_backend() != "cpu"
    return dear and task.num_samples >= 8 * _LEAST_DENSE_BATCH


def _dense_batch_size(task: Task, shards: int) -> int:
    """An epoch keeps 32 steps where it can, and a batch stays within 16 MiB."""
    # Under L1 or bounds the metric has no factors, and without them a batch gains little.
    most = _DENSE_BATCH if task.is_smooth else _DENSE_BATCH / 4
    size = min(max(task.num_samples / 32, _LEAST_DENSE_BATCH), most, 2**22 / task.width)
    return shards * _power_of_two(size / shards)


def _default_batch_size(task: Task, moves: bool, shards: int) -> int:
    """Samples a step, over all shards."""
    n = task.num_samples
    if not moves and _mostly_idle(task, 1):
        # Enough entries to pay for a step that visits every column.
        size = min(task.width / task.rows.longest, n / 32, 4096 * shards)
    elif shards > 1 or jax.default_backend() != "cpu":
        size = min(n / 128, 256 * shards)  # Each step pays for an exchange, or a kernel's launch.
    elif task.sparse_steps or n < 16 * _LEAST_STEPS:
        size = 1  # Batches under 16 rows cost more a sample than the one fused loop.
    else:
        size = min(n / _LEAST_STEPS, 32)
    return shards * _power_of_two(size / shards)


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
