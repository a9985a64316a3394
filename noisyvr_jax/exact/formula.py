"""The mean loss in JAX, for any device. Autodiff gives every derivative of it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax.exact import quadrature
from noisyvr_jax.exact.blocks import FlatMatrix, RowBlock, block_entries
from noisyvr_jax.exact.evaluation import ColumnCurvature, Evaluation, RowCurvature, joined
from noisyvr_jax.exact.kinds import is_counted, is_tilted, least_curvature
from noisyvr_jax.exact.moments import by_moments, score_variances
from noisyvr_jax.problems.losses.log_link import is_zero
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.stacked import stack
from noisyvr_jax.problems.task import Task

T = TypeVar("T")

# A curvature that may be all error is dropped where it is over this many times `l2`. At less, raw
# counts with a tiny `l2` take twice the steps.
_DWARFS = 100


def evaluate(
    task: Task, params: Params, order: int, digits: Any, rough: bool = False, floors: Any = None
) -> Evaluation:
    """See `objective.evaluate`."""
    digits = jnp.asarray(digits, task.dtype)
    if is_tilted(task) and task.output_shape:
        return joined([evaluate(*output, order, digits) for output in task.outputs(params)])
    if is_tilted(task) or (is_counted(task) and not rough):
        return _by_entries(task, params, order, digits)
    normal = functools.partial(_normal_logistic, task.shares(), order, digits)
    return by_moments(task, FlatMatrix(task.rows), params, order, digits, normal, floors)


def _normal_logistic(
    shares: Array, order: int, digits: Any, z: Array, variance: Array
) -> list[Any]:
    """By the heat equation, a derivative by the variance is half of two by the mean."""
    loss = functools.partial(quadrature.under_normal_noise, weights=shares, digits=digits)
    if order == 0:
        return [loss(z, variance)]
    terms = functools.partial(jax.value_and_grad(loss, (0, 1)), z)
    found, changes = jax.jvp(terms, (variance,), (jnp.ones_like(variance),))
    return [found[0], found[1][0], 2 * found[1][1], 2 * changes[1][0], 4 * changes[1][1]]


def _by_entries(task: Task, params: Params, order: int, digits: Any) -> Evaluation:
    """A pass under dropout or Poisson noise, with one output."""
    matrix, zero = FlatMatrix(task.rows), jnp.zeros((), task.dtype)

    def inputs(block: RowBlock) -> tuple[Array, Array]:
        shift = task.shifts(params.intercept, block.ids) + jnp.zeros(len(block.ids), task.dtype)
        return params.coef[block.columns], shift

    def add_value(total: Array, block: RowBlock) -> Array:
        return total + _block_loss(task, block, digits, *inputs(block))

    def add_terms(carry: Any, block: RowBlock) -> Any:
        (totals, sums, weights, entries), (coef, shift) = carry, inputs(block)
        terms = jax.value_and_grad(functools.partial(_block_loss, task, block, digits), (0, 1))
        # The slopes change with a row's shift by E[φ″·x̂] for each entry, and by E φ″.
        found, changes = jax.jvp(lambda x: terms(coef, x), (shift,), (jnp.ones_like(shift),))
        value, (gradient, slopes) = found
        h, u, spread = _curvature(task, block, digits, *changes[1])
        own = block.of_rows(h)
        parts = jnp.stack([gradient, own * u, own * u * u, own * spread], axis=-1)
        return (
            totals + jnp.stack([value, slopes.sum(), h.sum()]),
            sums + block.add_by_column(jnp.zeros_like(sums), parts),
            block.add_by_row(weights, h),
            entries.at[block.places].set(u, mode="drop"),
        )

    if order == 0:
        return Evaluation(task.total(_scan(task, params, add_value, zero)))
    shapes = (3,), (task.width, 4), task.rows.shape[:1]
    zeros = *(jnp.zeros(shape, task.dtype) for shape in shapes), matrix.blank_entries()
    *sums, weights, entries = _scan(task, params, add_terms, zeros)
    (value, slope, total), sums = task.total(sums)
    gradient = stack(Params(sums[:, 0], slope if task.intercept else None))
    columns = ColumnCurvature(total, *sums[:, 1:].T)
    return Evaluation(value, gradient, columns, RowCurvature(weights, (entries,)))


def _scan(task: Task, params: Params, visit: Callable[[T, RowBlock], T], carry: T) -> T:
    matrix = FlatMatrix(task.rows)
    if is_tilted(task):
        return matrix.scan(visit, carry, max(block_entries(), task.width))
    # A block takes as many nodes as its widest row needs, so small blocks hold rows of like reach.
    size, order = max(block_entries() // 8, task.width // 16), None
    if task.rows.shape[0] * task.rows.mean_length > size:
        fixed, coef = lax.stop_gradient((task, params.coef))
        order = jnp.argsort(score_variances(fixed, FlatMatrix(fixed.rows), coef)).astype(jnp.int32)
    return matrix.scan(visit, carry, size, order)


def _block_loss(task: Task, block: RowBlock, digits: Any, coef: Array, shift: Array) -> Array:
    """The block's share of the mean loss, from each entry's coefficient and each row's shift."""
    noise = task.noise.at(block.columns)
    targets = task.targets[block.ids]
    weights = _shares(task, block)
    if is_counted(task):
        return quadrature.under_counts(block, noise, coef, shift, targets, weights, digits)

    def score(t: Any) -> Array:
        """z such that E exp(t·ẑ) = exp(t·z). In a row without weight it must not overflow."""
        terms = block.x * coef if is_zero(t) else noise.tilted_score(block.x, coef, t)
        z = jnp.where(block.real, block.row_sums(terms) + shift, 0)
        return task.clip_zero_weight_scores(z, block.ids)

    link = task.loss.log_link.like(coef)
    return (weights * link.value(*map(score, link), targets)).sum()


def _shares(task: Task, block: RowBlock) -> Array:
    return task.row_weights(block.ids) * block.real / task.count


def _curvature(
    task: Task, block: RowBlock, digits: Any, mixed: Array, h: Array
) -> tuple[Array, Array, Array]:
    """h, u and E[φ″·x̂²]/E φ″ − u², from the weighted E[φ″·x̂] and E φ″."""
    x, noise, least = block.x, task.noise.at(block.columns), jnp.zeros_like(h)
    if is_counted(task):  # A huge entry would magnify the quadrature's error.
        shares = _shares(task, block)
        least = least_curvature(digits) * shares
        doubts = least * block.row_maxima(abs(x)) ** 2 > _DWARFS * task.regulariser.convexity
        least = jnp.where(doubts, least, least / 16)
        floor = jnp.where(doubts | (h == 0), 0, least)
    else:
        floor = least
    is_curved = h > least
    u = mixed / block.of_rows(jnp.where(is_curved, h, 1))
    u = jnp.where(mixed * jnp.sign(x) > block.of_rows(least) * abs(x), u, 0)
    u = jnp.where(block.of_rows(is_curved) | (mixed == 0), u, x)
    jump, is_noisy = noise.jump(x), noise.variance(x) > 0
    u = jnp.where(abs(u) > noise.max_count * abs(jump), noise.max_count * jump, u)
    u = jnp.where(is_noisy, u, x)
    spread = jnp.where(is_noisy, jnp.maximum(u * (jump - u / noise.max_count), 0), 0)
    return jnp.where(is_curved, h, floor), u, spread
