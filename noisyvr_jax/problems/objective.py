"""The exact objective, where a formula exists, with its gradient and its curvature."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from noisyvr_jax._arrays import put, scale_rows, take
from noisyvr_jax.problems.expectation import (
    Expectation,
    has_formula,
    is_counted,
    is_tilted,
    needs_quadrature,
)
from noisyvr_jax.problems.pairs import over_pairs
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import column_sums, map_rows, products, sweep_rows, sweep_tiles
from noisyvr_jax.problems.task import Task
from noisyvr_jax.problems.tiles import Totals

# At the paper's shapes, a second array of entries would add a sixth to the peak memory.
_MOST_KEPT = 2**26


def why_inexact(task: Task) -> str | None:
    """Why the objective can only be sampled; None if it has an exact value."""
    if task.custom_noise:
        return "the noise is not a built-in one"
    if task.noise is not None and not any(
        f(task) for f in (has_formula, needs_quadrature, is_tilted)
    ):
        known = any((task.loss.expected, task.loss.spectrum, task.loss.under_normal))
        return f"the {task.loss.name} loss has no formula under {'this ' * known}noise"
    return None


class Curvature(NamedTuple):
    """What a pass keeps for a Hessian. Parts that the problem does not need are None.

    Attributes:
        rows: Each row's E φ″, or with K outputs its diagonal.
        scores: Each row's folded scores, where `rows` does not say all about the loss there.
        higher: Each row's E φ‴ and E φ⁗, under normal noise.
        entries: Each entry's E[φ″·x̂], after a quadrature over entries that are not too many.
            Under a log link it is divided by E φ″, and K outputs have a list of such arrays.
        columns: Each column's mean of E φ″·Var x̂.
        moments: Each column's mean of E[φ″·x̂]·jump, after a quadrature over the entries.
        laplacian: For AUC, the Hessian by the scores.
        slopes: For AUC, the derivative by each row's score.
    """

    rows: Any
    scores: Any = None
    higher: Any = None
    entries: Any = None
    columns: Any = None
    moments: Any = None
    laplacian: Any = None
    slopes: Any = None

    @property
    def watched(self) -> Array:
        """For each row, what must last over a step for the step's gain to be trusted.

        That is its curvature. A row that is leaving its pairs behind may keep most of them at each
        step, but it then loses most of its slope.
        """
        return self.rows if self.slopes is None else self.rows * abs(self.slopes)


class Evaluation(NamedTuple):
    """The exact mean loss, without the regulariser, and as many derivatives as were asked for."""

    value: Any
    gradient: Any
    curvature: Any


def evaluate(
    task: Task, params: Params, order: int = 1, *, digits: Any = None, rough: bool = False
) -> Evaluation:
    """One pass over the rows.

    Args:
        task: The problem.
        params: Where to evaluate it.
        order: 0 for the value, 1 for the gradient too, and 2 also for the curvature.
        digits: A quadrature errs by about exp(−digits). By default, what the dtype resolves.
        rough: Whether to do without a quadrature over the entries, as if each score were normal.
    """
    if is_tilted(task) and task.output_shape:
        return _joined(task, [evaluate(*part, order) for part in task.outputs(params)])
    expectation = Expectation(task, params, digits)
    sweep = _by_entries if is_counted(task) and not rough else _by_moments
    sweep = _by_pairs if task.sides == 2 else _by_tilting if is_tilted(task) else sweep
    value, gradient, curvature = sweep(task, expectation, order)
    gradient = gradient if task.intercept else gradient._replace(intercept=None)
    return Evaluation(value, gradient if order else None, curvature)


def _by_moments(task: Task, expectation: Expectation, order: int) -> Evaluation:
    xp, coef, loss = task.xp, expectation.coef, task.loss

    def visit(sums: Any, kept: Any, block: Any, ids: Array, fresh: Array) -> tuple[Any, Any]:
        total, gradient, by_intercept, columns = sums
        weights = task.row_weights(ids) * fresh / task.count
        terms = expectation.by_moments(block, ids, take(task.targets, ids), order == 2)
        if order:
            slopes = scale_rows(weights, terms.slope)
            gradient = block.add_rmatvec(gradient, slopes)
            by_intercept = by_intercept + slopes.sum(axis=0)
        if columns is not None:
            pull = scale_rows(2 * weights, terms.by_variance)
            if task.keeps_zeros:
                columns = block.add_rmatvec(columns, pull, task.noise_variance)
            else:
                columns = columns + scale_rows(task.unit_variances(), pull.sum(axis=0)[None])
        if kept is not None:
            new = terms.curvature, terms.scores, *(terms.higher or (None, None))
            kept = [x if x is None else put(x, ids, y) for x, y in zip(kept, new, strict=True)]
        return (total + (weights * terms.value).sum(), gradient, by_intercept, columns), kept

    def blank(wanted: Any) -> Any:
        return xp.zeros((task.rows.shape[0], *task.output_shape), task.dtype) if wanted else None

    noisy, by_column = task.noise is not None, task.keeps_zeros or task.noise_by_column
    normal = noisy and task.noise.is_normal and not loss.quadratic
    with_scores = not loss.quadratic and (task.output_shape or not loss.flat_tails)
    kept = list(map(blank, (True, with_scores, normal, normal))) if order == 2 else None
    zeros = (
        xp.zeros((), task.dtype),
        xp.zeros_like(coef) if order else None,
        xp.zeros_like(expectation.intercept),
        xp.zeros_like(coef if by_column else coef[:1]) if order and noisy else None,
    )
    sums, kept = sweep_rows(task.rows, visit, zeros, kept)
    value, gradient, by_intercept, columns = task.total(sums)
    if columns is not None:
        gradient = gradient + columns * coef
    curvature = kept and Curvature(kept[0], kept[1], kept[2:] if normal else None, None, columns)
    return Evaluation(value, Params(gradient, by_intercept), curvature)


def _by_entries(task: Task, expectation: Expectation, order: int) -> Evaluation:
    xp, curved = task.xp, order == 2

    def visit(sums: Any, kept: Any, tiles: Any, ids: Array, fresh: Array) -> tuple[Any, Any]:
        (total, gradient, by_intercept, moments), (rows, entries) = sums, kept
        weights = task.row_weights(ids) * fresh / task.count
        values, slopes, curvatures, totals = expectation.counted(tiles, ids).expected(
            task.signs(ids).astype(expectation.dtype),
            weights,
            Totals(gradient, moments, entries),
            task.regulariser.convexity,
        )
        total, by_intercept = (
            total + (weights * values).sum(),
            by_intercept + (weights * slopes).sum(),
        )
        kept = put(rows, ids, curvatures) if curved else None, totals.entries
        return (total, totals.gradient, by_intercept, totals.moments), kept

    zero, columns = xp.zeros((), task.dtype), (task.width, task.dtype)
    zeros = (
        zero,
        xp.zeros(*columns) if order else None,
        zero,
        xp.zeros(*columns) if curved else None,
    )
    kept: Any = None, None
    if curved:
        has_room = task.rows.num_entries <= _MOST_KEPT
        kept = (
            xp.zeros(task.rows.shape[0], task.dtype),
            task.rows.blank_entries() if has_room else None,
        )
    sums, (rows, entries) = sweep_tiles(
        task.rows, visit, zeros, kept, expectation.dtype, expectation.effort
    )
    value, gradient, by_intercept, moments = task.total(sums)
    curvature = Curvature(rows, entries=entries, moments=moments) if curved else None
    return Evaluation(value, Params(gradient, by_intercept), curvature)


def _by_tilting(task: Task, expectation: Expectation, order: int) -> Evaluation:
    xp, curved = task.xp, order == 2

    def visit(sums: Any, kept: Any, tiles: Any, ids: Array, fresh: Array) -> tuple[Any, Any]:
        (total, gradient, by_intercept, columns), (curvatures, entries) = sums, kept
        weights, rows = task.row_weights(ids) * fresh / task.count, expectation.tilted(tiles, ids)
        if order:
            gradient, columns, entries = rows.added(weights, Totals(gradient, columns, entries))
        total = total + (weights * rows.values).sum()
        by_intercept = by_intercept + (weights * rows.slopes).sum()
        curvatures = put(curvatures, ids, rows.curvatures) if curved else None
        return (total, gradient, by_intercept, columns), (curvatures, entries)

    zero, zeros = xp.zeros((), task.dtype), xp.zeros(task.width, task.dtype)
    sums: Any = zero, zeros if order else None, zero, zeros.copy() if curved else None
    kept: Any = None, None
    if curved:
        kept = xp.zeros(task.rows.shape[0], task.dtype), task.rows.blank_entries()
    sums, (rows, entries) = sweep_tiles(task.rows, visit, sums, kept, task.dtype, None)
    value, gradient, by_intercept, columns = task.total(sums)
    curvature = Curvature(rows, entries=entries, columns=columns) if curved else None
    return Evaluation(value, Params(gradient, by_intercept), curvature)


def _joined(task: Task, outputs: list[Evaluation]) -> Evaluation:
    """That of K outputs, from each one's own."""
    values, gradients, curvatures = zip(*outputs, strict=True)
    parts = (
        (x, y and y._replace(entries=None)) for x, y in zip(gradients, curvatures, strict=True)
    )
    gradient, curvature = jax.tree.map(lambda *x: task.xp.stack(x, axis=-1), *parts)
    curvature = curvature and curvature._replace(entries=[x.entries for x in curvatures])
    return Evaluation(sum(values), gradient, curvature)


def _by_pairs(task: Task, expectation: Expectation, order: int) -> Evaluation:
    """The intercept cancels in a pair, so it is left out of the scores."""
    z = products(task.rows, expectation.coef)
    terms = over_pairs(task, z + task.shifts(None))
    gradient = column_sums(task.rows, terms.slopes) if order else None
    curvature = Curvature(terms.curvatures, laplacian=terms.laplacian, slopes=terms.slopes)
    by_intercept = task.xp.zeros((), task.dtype)
    return Evaluation(
        terms.value, Params(gradient, by_intercept), curvature if order == 2 else None
    )


def largest_change(task: Task, step: Params) -> Array:
    """How far a step moves any row's score, within two deviations of its noise."""
    expectation = Expectation(dataclasses.replace(task, offsets=None), step)

    def change(block: Any, ids: Array) -> Array:
        mean, variance = expectation.moments(block, ids)
        return (abs(mean) + 2 * variance**0.5) * (task.row_weights(ids) > 0)

    return task.largest(map_rows(task.rows, change).max())


def objective(task: Task, params: Params, digits: Any = None) -> Array:
    """F(θ, b)."""
    rest = task.regulariser.value(params.coef) + task.regulariser.barrier(params.coef)
    return evaluate(task, params, 0, digits=digits).value + rest
