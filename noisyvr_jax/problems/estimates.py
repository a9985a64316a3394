"""Estimates of the objective, which every problem has."""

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
from noisyvr_jax.problems.sampling import draw, make_deck
from noisyvr_jax.problems.task import Task

T = TypeVar("T")


def mean_loss(task: Task, z: Array, seed: Array, function: Any = None) -> Array:
    """The mean loss of given scores, which are not folded. For AUC, over n pairs from `seed`.

    `function(z, y)` takes the loss's place if it is given.
    """
    ids = jnp.arange(len(z), dtype=jnp.int32)
    weights: Array | None
    if task.sides == 1:
        targets, weights = task.targets, task.row_weights(ids)
        folded = scale_rows(task.signs(ids), z)
    else:
        draws = draw(task, make_deck(task), seed, ids, 1)
        targets, weights, _ = read_labels(task, draws)
        weights = scale_rows(weights, task.real_rows())
        folded = take(z, draws.ids[:, 0]) - take(z, draws.ids[:, 1])
    values = scale_rows(weights, jax.vmap(function or task.loss.value)(folded, targets))
    return task.total(values.sum()) / task.count


@jax.jit
def sampled_objective(task: Task, params: Params, seed: Array, samples: Any) -> Array:
    """An unbiased estimate, from `samples` perturbed copies of every row."""
    loss = _mean(lambda own: mean_loss(task, _noisy_scores(task, params, own), ~own), seed, samples)
    return loss + task.regulariser(params.coef)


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
    coef += jnp.asarray(task.l2, task.dtype) * params.coef
    return loss + task.regulariser(params.coef), Params(coef, intercept)


def along(
    task: Task, params: Params, step: Params, lengths: Array, seed: Array, samples: Any
) -> Array:
    """`sampled_objective` at each of the `lengths` along a step, in two passes a sample."""
    both = jax.tree.map(lambda *x: jnp.stack(x), params, step)

    def of_sample(own: Array) -> Array:
        z, change = lax.map(lambda x: _noisy_scores(task, x, own), both)
        return lax.map(lambda t: mean_loss(task, z + t * change, ~own), lengths)

    rest = lax.map(lambda t: task.regulariser(params.coef + t * step.coef), lengths)
    return _mean(of_sample, seed, samples) + rest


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

    z = map_rows(task.rows, block_scores, densify=not task.keeps_zeros)
    return z + params.intercept[None] if task.intercept else z
