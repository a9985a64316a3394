"""Estimates of the objective, which every problem has.

All but `mean_loss` draw noise, so the host calls them through `Task.drawing`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import fori_loop, put, scale_rows, take
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import map_rows, sum_rows
from noisyvr_jax.problems.rows import Block, DenseBlock, stored
from noisyvr_jax.problems.samples import pass_seeds, perturbing, read_labels
from noisyvr_jax.problems.sampling import draw, make_pool
from noisyvr_jax.problems.scores import shifts
from noisyvr_jax.problems.task import Task

T = TypeVar("T")


def mean_loss(task: Task, z: Array, seed: Array, part: str = "value") -> Array:
    """The mean loss of given scores, which are not folded. For AUC, over n pairs from `seed`.

    Another `part` of the loss, as in `Task.over_rows`, may take the value's place.
    """
    _, folded, targets, weights = _folded_samples(task, z, seed)
    return task.total(scale_rows(weights, task.over_rows(part, folded, targets)).sum()) / task.count


def _folded_samples(task: Task, z: Array, seed: Array) -> tuple[Array, Array, Array, Array]:
    """A sample for each row: its rows' numbers, its folded score, its target and its weight."""
    ids = task.xp.arange(len(z), dtype=jnp.int32)
    if task.sides == 1:
        folded = task.clip_zero_weight_scores(scale_rows(task.signs(ids), z))
        return ids, folded, task.targets, task.row_weights(ids)
    draws = draw(task, make_pool(task), seed, ids, 1)
    targets, weights, *_ = read_labels(task, draws)
    folded = take(z, draws.ids[:, 0]) - take(z, draws.ids[:, 1])
    return draws.ids, folded, targets, scale_rows(weights, task.real_rows())


def _loss_slopes(task: Task, z: Array, seed: Array) -> Array:
    """The gradient of `mean_loss` by this shard's scores."""
    ids, folded, targets, weights = _folded_samples(task, z, seed)
    slopes = scale_rows(weights / task.count, task.over_rows("slope", folded, targets))
    if task.sides == 1:
        return scale_rows(task.signs(ids), slopes)
    size = {"minlength" if task.xp is np else "length": len(z)}
    positive, negative = (task.xp.bincount(side, slopes, **size) for side in ids.T)
    return positive - negative


def sampled_objective(task: Task, params: Params, seed: Array, samples: Any) -> Array:
    """An unbiased estimate, from `samples` perturbed copies of every row."""

    def of_sample(own: Array) -> Array:
        return mean_loss(task, _noisy_scores(task, params, own), ~own)

    loss = _mean(task, of_sample, seed, samples)
    return loss + task.regulariser.value(params.coef) + task.regulariser.barrier(params.coef)


def gradient(task: Task, params: Params, seed: Array) -> Params:
    """That of F without the penalty, from one perturbed copy of every row."""
    slopes = _loss_slopes(task, _noisy_scores(task, params, seed), ~seed)
    coef, _ = noisy_column_sums(task, slopes, slopes, seed)
    coef, intercept = task.total((coef, slopes.sum(axis=0) if task.intercept else None))
    return Params(coef + task.regulariser.ridge_gradient(params.coef), intercept)


def along(task: Task, params: Params, step: Params, seed: Array, samples: Any) -> Array:
    """`sampled_objective` before a step, after it, and halfway."""
    xp = task.xp
    both = xp.stack([params.coef, step.coef], axis=1).reshape(task.width, -1)
    lengths = xp.asarray([0, 1, 0.5], task.dtype)

    def at_lengths(function: Callable[[Array], Array]) -> Array:
        return fori_loop(xp, 3, lambda k, x: put(x, k, function(lengths[k])), 0 * lengths)

    def of_sample(own: Array) -> Array:
        products = noisy_products(task, both, own).reshape(-1, 2, *task.output_shape)
        z = products[:, 0] + task.shifts(params.intercept)
        change = products[:, 1] + shifts(step.intercept, None)
        return at_lengths(lambda t: mean_loss(task, z + t * change, ~own))

    rest = at_lengths(lambda t: task.regulariser.value(params.coef + t * step.coef))
    return _mean(task, of_sample, seed, samples) + rest


def spoilt_row(task: Task, samples: Any) -> Array:
    """A row that is not finite in one of so many perturbed copies, or −1."""
    zeros, seed = task.zero_params(), jnp.zeros(2, jnp.uint32)

    def look(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        z = _noisy_scores(task, zeros, hashing.stream(seed, carry[0]))
        sound = jnp.isfinite(z).reshape(len(z), -1).all(axis=1)
        rows = jnp.where(sound, -1, jnp.arange(len(z), dtype=jnp.int32))
        return carry[0] + 1, task.largest(rows.max())

    start = jnp.int32(0), jnp.int32(-1)
    return lax.while_loop(lambda carry: (carry[0] < samples) & (carry[1] < 0), look, start)[1]


def _mean(task: Task, of_sample: Callable[[Array], T], seed: Array, samples: Any) -> T:
    """The mean of `of_sample(its own seed)`."""
    zeros: Any = 0.0  # For NumPy it stands for a pytree of them.
    if task.xp is not np:
        of_sample = jax.jit(of_sample)  # Traced once.
        zeros = optax.tree.zeros_like(jax.eval_shape(of_sample, seed))

    def add_sample(k: Array, mean: Any) -> Any:
        value = of_sample(hashing.stream(seed, k))
        if task.xp is np and k == 0:
            return value
        return jax.tree.map(lambda m, x: m + (x - m) / (k + 1).astype(m.dtype), mean, value)

    return fori_loop(task.xp, samples, add_sample, zeros)


def _noisy_scores(task: Task, params: Params, seed: Array) -> Array:
    return noisy_products(task, params.coef, seed) + task.shifts(params.intercept)


def noisy_rows(task: Task, seed: Array, phase: Any = None) -> Array:
    """X̂, one perturbed copy of the rows, as a dense array. A `phase` picks one of a `Sample`."""

    def of_block(block: Any, ids: Array) -> Array:
        return block.transformed(perturbing(task, ids, seed, phase))

    return map_rows(task.rows, of_block, densify=True)


def noisy_products(task: Task, vectors: Array, seed: Array, phase: Any = None) -> Array:
    """X̂·vectors, likewise."""
    if task.xp is np:
        return task.xp.concatenate([x.times(vectors) for _, x in _host_blocks(task, seed, phase)])

    def of_block(block: Block, ids: Array) -> Array:
        return block.matvec(vectors, perturbing(task, ids, seed, phase))

    return map_rows(task.rows, of_block, densify=not task.keeps_zeros)


def noisy_column_sums(task: Task, a: Array, h: Array, seed: Array, phase: Any = None) -> Any:
    """X̂ᵀ·a and (X̂∘X̂)ᵀ·h, likewise."""
    zeros = 2 * (task.zero_params().coef,)
    if task.xp is np:
        for span, x in _host_blocks(task, seed, phase):
            zeros = zeros[0] + x.column_sums(a[span]), zeros[1] + x.column_sums(h[span], 2)
        return zeros

    def visit(sums: Any, block: Block, ids: Array, fresh: Array) -> tuple[Array, Array]:
        noise: Any = perturbing(task, ids, seed, phase)
        if isinstance(block, DenseBlock):  # A user's noise may be dear, so it is drawn once.
            block, noise = DenseBlock(block.transformed(noise)), stored
        own_a, own_h = (scale_rows(fresh, take(x, ids)) for x in (a, h))
        squares = block.add_rmatvec(sums[1], own_h, lambda x, columns: noise(x, columns) ** 2)
        return block.add_rmatvec(sums[0], own_a, noise), squares

    return sum_rows(task.rows, visit, zeros, not task.keeps_zeros)


def _host_blocks(task: Task, seed: Array, phase: Any) -> Any:
    seeds = pass_seeds(task.xp.arange(task.rows.shape[0]), seed)
    return task.rows.perturbed_blocks(task.noise, seeds, phase or 0)  # type: ignore[union-attr]
