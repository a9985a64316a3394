"""Derivatives of the exact mean loss by the data, for all rows in one traced pass.

See "Derivatives of the optimum" in `docs/derivations.md`.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import scale_rows, take
from noisyvr_jax.problems.expectation import Expectation, is_counted
from noisyvr_jax.problems.means import scores
from noisyvr_jax.problems.pairs import over_pairs
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import map_rows
from noisyvr_jax.problems.quadrature import Totals
from noisyvr_jax.problems.rows import Block, DenseBlock
from noisyvr_jax.problems.task import Task
from noisyvr_jax.problems.tiles import TracedTiles


def by_weights(task: Task, params: Params) -> Array:
    """By `task.weights`."""
    if task.sides == 2:
        z = scores(task, params)
        slopes = jax.grad(lambda w: over_pairs(dataclasses.replace(task, weights=w), z).value)
        return slopes(task.weights)
    expectation = Expectation(task, params)

    def losses(block: Block, ids: Array) -> Array:
        if not is_counted(task):
            return expectation.by_moments(block, ids, take(task.targets, ids)).value
        rows, signs = expectation.counted(TracedTiles(block, ids), ids), task.signs(ids)
        return rows.expected(signs, jnp.ones_like(signs), Totals())[0]

    return map_rows(task.rows, losses) / task.count


def by_targets(task: Task, params: Params) -> Array:
    """By real targets."""
    expectation = Expectation(task, params)

    def slopes(block: Block, ids: Array) -> Array:
        slope = jax.grad(lambda y: expectation.by_moments(block, ids, y).value.sum())
        return slope(take(task.targets, ids))

    return scale_rows(task.shares(), map_rows(task.rows, slopes))


def by_entries(task: Task, params: Params) -> Array:
    """By the entries of dense rows."""
    if task.sides == 2:
        return jnp.outer(over_pairs(task, scores(task, params)).slopes, params.coef)
    expectation = Expectation(task, params)

    def slopes(block: Any, ids: Array) -> Array:
        if is_counted(task):
            rows = expectation.counted(TracedTiles(block, ids), ids)
            return rows.by_entries(task.signs(ids), block.values)
        terms = expectation.by_moments(block, ids, take(task.targets, ids))

        def linearised(block: DenseBlock) -> Array:
            total = terms.slope * block.matvec(params.coef)
            if task.noise is not None and task.keeps_zeros:
                total += terms.by_variance * expectation.score_variances(block, total.shape)
            return total.sum()

        return jax.grad(linearised)(block).values

    return scale_rows(task.shares(), map_rows(task.rows, slopes))
