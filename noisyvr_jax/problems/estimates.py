"""Estimates of the objective, which every problem has.

All but `mean_loss` draw noise, so the host calls them through `Task.in_jax`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import scale_rows, take
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import map_rows, sum_rows
from noisyvr_jax.problems.rows import Block
from noisyvr_jax.problems.samples import perturbing, read_labels
from noisyvr_jax.problems.sampling import draw, make_pool
from noisyvr_jax.problems.task import Task

T = TypeVar("T")

LENGTHS = (0.0, *(0.5**k for k in range(8)))
"""The shares of a step at which `along` looks."""


def mean_loss(task: Task, z: Array, seed: Array, part: str = "value") -> Array:
    """The mean loss of given scores, which are not folded. For AUC, over n pairs from `seed`.

    Another `part` of the loss, as in `Task.over_rows`, may take the value's place.
    """
    ids = task.xp.arange(len(z), dtype=jnp.int32)
    weights: Array | None
    if task.sides == 1:
        targets, weights = task.targets, task.row_weights(ids)
        folded = task.clip_zero_weight_scores(scale_rows(task.signs(ids), z))
    else:
        draws = draw(task, make_pool(task), seed, ids, 1)
        targets, weights, *_ = read_labels(task, draws)
        weights = scale_rows(weights, task.real_rows())
        folded = take(z, draws.ids[:, 0]) - take(z, draws.ids[:, 1])
    values = scale_rows(weights, task.over_rows(part, folded, targets))
    return task.total(values.sum()) / task.count


def sampled_objective(task: Task, params: Params, seed: Array, samples: Any) -> Array:
    """An unbiased estimate, from `samples` perturbed copies of every row."""
    loss = _mean(lambda own: mean_loss(task, _noisy_scores(task, params, own), ~own), seed, samples)
    return loss + task.regulariser.value(params.coef) + task.regulariser.barrier(params.coef)


def with_gradient(task: Task, params: Params, seed: Array, samples: Any) -> tuple[Array, Params]:
    """`sampled_objective`, and its gradient without the penalty's."""
    shard = dataclasses.replace(task, axis=None)

    def of_sample(own: Array) -> tuple[Array, Params]:
        z = _noisy_scores(task, params, own)
        loss, slopes = jax.value_and_grad(lambda z: mean_loss(shard, z, ~own))(z)

        def visit(total: Array, block: Block, ids: Array, fresh: Array) -> Array:
            factors = scale_rows(fresh, take(slopes, ids))
            return block.add_rmatvec(total, factors, perturbing(task, ids, own))

        coef = sum_rows(task.rows, visit, jnp.zeros_like(params.coef), not task.keeps_zeros)
        return loss, Params(coef, slopes.sum(axis=0) if task.intercept else None)

    loss, (coef, intercept) = task.total(_mean(of_sample, seed, samples))
    coef += task.regulariser.ridge_gradient(params.coef)
    return loss + task.regulariser.value(params.coef), Params(coef, intercept)


def along(task: Task, params: Params, step: Params, seed: Array, samples: Any, count: Any) -> Array:
    """`sampled_objective` at the first `count` of `LENGTHS` along a step, in two passes a sample.

    Its other entries are zero.
    """
    both, lengths = (
        jax.tree.map(lambda *x: jnp.stack(x), params, step),
        jnp.asarray(LENGTHS, task.dtype),
    )
    plain = dataclasses.replace(task, offsets=None)  # A step does not move them.

    def at_lengths(function: Callable[[Array], Array]) -> Array:
        return lax.fori_loop(0, count, lambda k, x: x.at[k].set(function(lengths[k])), 0 * lengths)

    def of_sample(own: Array) -> Array:
        z, change = lax.map(lambda x: _noisy_scores(plain, x, own), both)
        return at_lengths(lambda t: mean_loss(task, z + task.shifts(None) + t * change, ~own))

    rest = at_lengths(lambda t: task.regulariser.value(params.coef + t * step.coef))
    return _mean(of_sample, seed, samples) + rest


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


def _mean(of_sample: Callable[[Array], T], seed: Array, samples: Any) -> T:
    """The mean of `of_sample(its own seed)`."""
    of_sample = jax.jit(of_sample)  # Traced once.

    def add_sample(k: Array, mean: Any) -> Any:
        value = of_sample(hashing.stream(seed, k))
        return jax.tree.map(lambda m, x: m + (x - m) / (k + 1).astype(m.dtype), mean, value)

    zeros = optax.tree.zeros_like(jax.eval_shape(of_sample, seed))
    return lax.fori_loop(0, jnp.asarray(samples, jnp.int32), add_sample, zeros)


def _noisy_scores(task: Task, params: Params, seed: Array) -> Array:
    def block_scores(block: Block, ids: Array) -> Array:
        return block.matvec(params.coef, perturbing(task, ids, seed))

    products = map_rows(task.rows, block_scores, densify=not task.keeps_zeros)
    return products + task.shifts(params.intercept)
