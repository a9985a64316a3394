"""Derivatives of the exact mean loss by what has a value for each row or column, in one pass.

See "Derivatives of the optimum" in `docs/derivations.md`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import reciprocal, scale_rows, take, with_own_slopes
from noisyvr_jax.problems.expectation import Expectation, RowTerms, is_counted, is_tilted
from noisyvr_jax.problems.losses.log_link import growth
from noisyvr_jax.problems.noises import Poisson
from noisyvr_jax.problems.pairs import over_pairs
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import map_rows, products, sum_rows
from noisyvr_jax.problems.rows import Block, DenseBlock
from noisyvr_jax.problems.task import Task
from noisyvr_jax.problems.tiles import Totals, TracedTiles

_TINY = 1e-15


def off_the_edge(task: Task, params: Params) -> Task:
    """A level of 0 has a one-sided derivative, which is that at a tiny one.

    A quadrature's derivative by Poisson's scale loses its digits as the jumps, scale·θ, shrink. So
    there the jumps are kept at the root of the dtype's rounding.
    """
    least: Any = _TINY
    if is_counted(task) and isinstance(task.noise, Poisson):
        sizes = abs(params.coef) if task.noise_by_column else abs(params.coef).max()
        least = jnp.maximum(jnp.finfo(task.dtype).eps ** 0.5 * reciprocal(sizes), _TINY)

    def nudged(level: Array) -> Array:
        return jnp.where((level >= 0) & (level < least), least, level).astype(task.dtype)

    return dataclasses.replace(task, noise_box=jax.tree.map(nudged, task.noise_box))


def by_weights(task: Task, params: Params) -> Array:
    """By `task.weights`."""
    if task.sides == 2:
        z = _pair_scores(task, params)
        slopes = jax.grad(lambda w: over_pairs(dataclasses.replace(task, weights=w), z).value)
        return slopes(task.weights)
    losses = _each_row(task, params, lambda *at: _terms(*at).value)
    return losses.reshape(len(losses), -1).sum(axis=1) / task.count


def by_offsets(task: Task, params: Params) -> Array:
    """By `task.offsets`."""
    assert task.offsets is not None
    slopes = _by_scores(task, params)
    return slopes if slopes.shape == task.offsets.shape else slopes.sum(axis=1, keepdims=True)


def by_targets(task: Task, params: Params) -> Array:
    """By real targets. Under a log link it leaves out terms that do not depend on `params`."""

    def of_own_loss(expectation: Expectation, block: Block, ids: Array) -> Array:
        slope = jax.grad(lambda y: expectation.by_moments(block, ids, y).value.sum())
        return slope(take(task.targets, ids))

    def of_log_link(expectation: Expectation, block: Block, ids: Array) -> Array:
        falling = task.loss.log_link.like(params.coef).falling
        if is_tilted(task):
            return -growth(falling, expectation.tilted(TracedTiles(block, ids), ids).scores[1])
        mean, variance = expectation.moments(block, ids)
        return -growth(falling, task.spared(mean, ids) + falling * variance / 2)

    if task.loss.of_residual:
        return -_by_scores(task, params)
    slopes = _each_row(task, params, of_own_loss if task.loss.log_link is None else of_log_link)
    return scale_rows(task.shares(), slopes)


def by_entries(task: Task, params: Params) -> Array:
    """By the entries of dense rows."""
    if task.sides == 2:
        return jnp.outer(over_pairs(task, _pair_scores(task, params)).slopes, params.coef)

    def slopes(expectation: Expectation, block: Any, ids: Array) -> Array:
        if is_tilted(task):
            return expectation.tilted(TracedTiles(block, ids), ids).by_entries(block.values)
        if is_counted(task):
            rows = expectation.counted(TracedTiles(block, ids), ids)
            return rows.by_entries(task.signs(ids), block.values)
        terms = _terms(expectation, block, ids)

        def linearised(block: DenseBlock) -> Array:
            total = terms.slope * block.matvec(params.coef)
            if task.noise is not None and task.keeps_zeros:
                total += terms.by_variance * expectation.score_variances(block, total.shape)
            return total.sum()

        return jax.grad(linearised)(block).values

    found = _each_row(task, params, slopes)
    return scale_rows(task.shares(), found.reshape(*task.rows.shape, -1).sum(axis=2))


def by_levels(task: Task, params: Params) -> Any:
    """By `task.noise_box`, which has a level for each column."""
    if is_tilted(task) and task.output_shape:
        return jax.tree.map(lambda *x: sum(x), *(by_levels(*x) for x in task.outputs(params)))
    expectation = Expectation(task, params)

    def visit(total: Array, block: Block, ids: Array, fresh: Array) -> Array:
        weights = task.row_weights(ids) * fresh / task.count
        if is_tilted(task) or is_counted(task):
            rows = expectation.tilted if is_tilted(task) else expectation.counted
            return rows(TracedTiles(block, ids), ids).by_levels(weights, total)
        pull = scale_rows(weights, _terms(expectation, block, ids).by_variance)
        if task.keeps_zeros:
            return block.add_rmatvec(total, pull, variance_slopes)
        return total + pull.sum(axis=0)[None]

    def variance_slopes(x: Array, columns: Array) -> Array:
        return with_own_slopes(lambda noise: noise.variance(x), task.noise.at(columns))[1]

    total = task.total(sum_rows(task.rows, visit, jnp.zeros_like(params.coef)))
    if not task.keeps_zeros:
        columns = jnp.arange(task.width)
        total = scale_rows(variance_slopes(jnp.zeros(task.width, task.dtype), columns), total)
    if not (is_tilted(task) or is_counted(task)):
        total = (total * params.coef**2).reshape(task.width, -1).sum(axis=1)
    return jax.tree.map(lambda _: total, task.noise_box)


def _pair_scores(task: Task, params: Params) -> Array:
    """The intercept cancels in a pair."""
    return products(task.rows, params.coef) + task.shifts(None)


def _by_scores(task: Task, params: Params) -> Array:
    if task.sides == 2:
        return over_pairs(task, _pair_scores(task, params)).slopes
    return scale_rows(task.shares(), _each_row(task, params, lambda *at: _terms(*at).slope))


def _terms(expectation: Expectation, block: Block, ids: Array) -> RowTerms:
    task = expectation.task
    if is_tilted(task):
        rows = expectation.tilted(TracedTiles(block, ids), ids)
        return RowTerms(rows.values, rows.slopes)
    if is_counted(task):
        counted, signs = expectation.counted(TracedTiles(block, ids), ids), task.signs(ids)
        return RowTerms(*counted.expected(signs, jnp.ones_like(signs), Totals())[:2])
    return expectation.by_moments(block, ids, take(task.targets, ids))


def _each_row(
    task: Task, params: Params, function: Callable[[Expectation, Block, Array], Array]
) -> Array:
    """`function` of all the rows. Outputs that are tilted one by one lie along a last axis."""
    if is_tilted(task) and task.output_shape:
        return jnp.stack([_each_row(*part, function) for part in task.outputs(params)], axis=-1)
    expectation = Expectation(task, params)
    return map_rows(task.rows, lambda block, ids: function(expectation, block, ids))
