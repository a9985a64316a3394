"""The default batch size. It depends on shapes alone, so a grid and its single runs agree."""

import jax

from noisyvr_jax.problems.task import Task

_LEAST_STEPS = 2048  # Larger batches would leave an epoch too few steps.


def _power_of_two(limit: float) -> int:
    return 1 << max(0, int(limit).bit_length() - 1)


def default_size(task: Task, direct: bool, shards: int) -> int:
    """Samples a step, over all shards."""
    n = task.num_samples
    if not direct and mostly_idle(task, 1):
        # Enough entries to pay for a step that visits every column.
        size = min(task.width / task.rows.longest, n / 32, 4096 * shards)
    elif shards > 1 or jax.default_backend() != "cpu":
        size = min(n / 128, 256 * shards)
    elif task.sparse_steps or n < 16 * _LEAST_STEPS:
        size = 1
    else:
        size = min(n / _LEAST_STEPS, 32)
    return shards * _power_of_two(size / shards)


def mostly_idle(task: Task, batch_size: int) -> bool:
    """Whether a step that visits every column would spend nearly all its time on untouched ones."""
    entries = batch_size * task.sides * task.rows.longest
    return (
        task.sparse_steps
        and task.width > max(4096, 32 * entries)
        and batch_size < task.num_samples / 64
    )
