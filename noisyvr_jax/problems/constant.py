"""What progress is measured by: the best constant model, and the least that each loss can be."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from noisyvr_jax._arrays import barrier, fori_loop, scale_rows
from noisyvr_jax.exact.moments import shifts_and_targets
from noisyvr_jax.exact.pairs import over_pairs
from noisyvr_jax.problems.casting import was_erased
from noisyvr_jax.problems.losses import softmax
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import products
from noisyvr_jax.problems.stacked import stack
from noisyvr_jax.problems.task import Task

_RESCALINGS = 20  # With offsets of deviation 3, they leave under 1e-6 of softmax's loss to gain.


class Baseline(NamedTuple):
    """What progress is measured by.

    Attributes:
        guess: The best constant model, moved to where the penalty and the bounds allow.
        value: F₀, the best constant model's objective.
        floor: The mean of each row's least loss.
        erased: Whether the cast to float32 took a direction from the rows.
        runaway: Whether an intercept falls for ever: a class has no weight, or an output no counts.
        has_zeros: Whether a target that counts is zero.
        lightest: The least share of the weight that a row has, but for none.
    """

    guess: Any
    value: Any
    floor: Any
    erased: Any
    runaway: Any
    has_zeros: Any
    lightest: Any


def survey(task: Task) -> tuple[Baseline, Any]:
    """The baseline, and the `row_floors`."""
    xp, shares, best = task.xp, task.shares(), best_constant(task)
    floors = row_floors(task)
    runaway: Any = np.False_
    has_zeros: Any = np.False_
    if task.loss.log_link is not None:
        runaway = (task.total(scale_rows(shares, task.targets).sum(axis=0)) == 0).any()
        has_zeros = task.total(scale_rows(shares, task.targets == 0).sum()) > 0
    elif task.loss.flat_tails:
        runaway = (label_means(task) == 0).any()
    baseline = Baseline(
        guess=stack(first_guess(task, best)),
        value=_least_constant_loss(task, best),
        floor=0.0 if floors is None else task.total((shares * floors).sum()),
        erased=was_erased(task),
        runaway=runaway & task.intercept,
        has_zeros=has_zeros,
        lightest=-task.largest(-xp.where(shares > 0, shares, 1).min()),
    )
    return baseline, floors


def label_means(task: Task) -> Array:
    """The weighted mean of the targets, or each class's share of the weight."""
    shares = task.shares()
    if task.loss.labels != "real":
        is_own = _labels(task)[:, None] == task.targets[None]
        return task.total((shares[None] * is_own).sum(axis=1))
    origin = task.largest(task.targets[0])  # Keeps the digits of targets that are far from zero.
    return origin + task.total(scale_rows(shares, task.targets - origin[None]).sum(axis=0))


def best_constant(task: Task) -> Params:
    """Zero coefficients, and the best intercept for them."""
    if not task.fits_intercept:
        return task.zero_params()
    loss = task.loss
    if loss.log_link is not None:
        intercept = _log_link_intercept(task)
    elif loss.best_constant is not None and task.offsets is None:
        intercept = loss.best_constant(label_means(task))
    elif loss.quadratic:
        intercept = label_means(dataclasses.replace(task, targets=task.targets - task.shifts(None)))
    else:
        intercept = _softmax_intercepts(task) if loss.shift_invariant else _best_intercept(task)
    return task.zero_params()._replace(intercept=intercept)


def first_guess(task: Task, constant: Params) -> Params:
    """The best `constant` model, moved to where the penalty and the bounds allow."""
    if task.separable_penalty and task.bounds is None:
        return constant
    coef = task.regulariser.prox(constant.coef, 1.0)
    if task.loss.log_link is not None and task.intercept:  # The old one may now overflow.
        shifted = dataclasses.replace(task, offsets=products(task.rows, coef) + task.shifts(None))
        return Params(coef, _log_link_intercept(shifted))
    return constant._replace(coef=coef)


def constant_loss(task: Task, intercept: Array | None) -> Array:
    """The mean loss of a model without coefficients, which no noise can change."""
    if task.sides == 2 and task.offsets is not None:
        return over_pairs(task, task.offsets).value
    if task.sides == 2:  # Every pair is short of the whole margin.
        return task.xp.ones((), task.dtype)
    if task.loss.labels != "real" and task.offsets is None:  # A class's rows have one loss.
        labels = _labels(task)
        scores = task.xp.zeros(task.output_shape, task.dtype) if intercept is None else intercept
        signs = labels if task.loss.labels == "binary" else task.xp.ones_like(labels)
        losses = task.over_rows("value", scale_rows(signs.astype(task.dtype), scores[None]), labels)
        return (label_means(task) * losses).sum()
    scores = _folded(task, intercept)
    return task.total((task.shares() * task.over_rows("value", scores, task.targets)).sum())


def baseline_loss(task: Task) -> Array:
    """F₀, the best constant model's mean loss."""
    return _least_constant_loss(task, best_constant(task))


def _least_constant_loss(task: Task, best: Params) -> Array:
    """What the cast took from far targets is only seen in the residuals of the `best` constant."""
    if task.target_rest is None and task.offset_rest is None:
        return constant_loss(task, best.intercept)
    shifts, rests = shifts_and_targets(task, best)
    unset: Any = dict.fromkeys(("offsets", "target_rest", "offset_rest"))
    return baseline_loss(dataclasses.replace(task, targets=rests - shifts, **unset))


def constant_scores(task: Task) -> Array:
    """Each row's folded scores under the best constant model."""
    return _folded(task, best_constant(task).intercept)


def best_scores(task: Task) -> Array:
    """The folded scores at which each row's loss is least."""
    shape = task.rows.shape[0], *task.output_shape
    return _bisect(task, lambda z: task.over_rows("slope", z, task.targets), shape)


def row_floors(task: Task) -> Array | None:
    """The least loss that each row could have. None stands for 0, as under every built-in loss."""
    if isinstance(task.loss_spec, str):
        return None
    best = best_scores(task)
    floors, at_zero = (task.over_rows("value", z, task.targets) for z in (best, 0 * best))
    return task.xp.where(task.xp.isfinite(floors) & (floors < at_zero), floors, at_zero)


def _labels(task: Task) -> Array:
    binary = task.loss.labels == "binary"
    return task.xp.asarray([-1, 1]) if binary else task.xp.arange(task.output_shape[0])


def _folded(task: Task, intercept: Array | None) -> Array:
    if intercept is None:
        # XLA would take seconds to work out the loss of constant scores while it compiles.
        intercept = barrier(task.xp.zeros(task.output_shape, task.dtype))
    ids = task.xp.arange(len(task.targets))
    scores = task.xp.broadcast_to(task.shifts(intercept), (len(ids), *intercept.shape))
    return task.clip_zero_weight_scores(scale_rows(task.signs(ids), scores))


def _log_link_intercept(task: Task) -> Array:
    """Where the two terms of the mean slope cancel."""
    xp, shape = task.xp, task.targets.shape
    offsets = xp.zeros(shape, task.dtype) + task.shifts(None)

    def log_mean(factors: Array, t: Array) -> Array:
        weights = scale_rows(task.shares(), factors)
        exponents = xp.where(weights > 0, t * offsets, xp.finfo(task.dtype).min / 2)
        top = task.largest(exponents.max(axis=0))
        total = task.total((weights * xp.exp(exponents - top[None])).sum(axis=0))
        return xp.where(total > 0, top + xp.log(total), -60)  # As low as matters, for no counts.

    rising, falling = task.loss.log_link.like(offsets)
    return log_mean(task.targets, falling) - log_mean(xp.ones(shape, task.dtype), rising)


def _softmax_intercepts(task: Task) -> Array:
    """Rescales each class's chances until they have its share: iterative proportional fitting."""
    centred_log, shares = task.loss.best_constant, task.shares()
    assert centred_log is not None
    wanted = centred_log(label_means(task))

    def rescale(turn: Array, intercept: Array) -> Array:
        chances = scale_rows(shares, softmax(_folded(task, intercept))).sum(axis=0)
        return intercept + wanted - centred_log(task.total(chances))

    return fori_loop(task.xp, _RESCALINGS, rescale, wanted)


def _best_intercept(task: Task) -> Array:
    shares = task.shares() * task.signs(task.xp.arange(len(task.targets)))

    def slope(intercept: Array) -> Array:
        slopes = task.over_rows("slope", _folded(task, intercept), task.targets)
        return task.total(scale_rows(shares, slopes).sum(axis=0))

    found = _bisect(task, slope, task.output_shape)
    return task.xp.where(constant_loss(task, found) <= constant_loss(task, None), found, 0 * found)


def _bisect(task: Task, slope: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
    """Finds each entry's zero of the slope, as sinh(t) with |t| < 64, so at any scale."""
    xp = task.xp

    def halve(turn: Array, t: Array) -> Array:
        slopes = slope(xp.sinh(t))
        uphill = xp.sign(xp.where(xp.isnan(slopes), t, slopes))
        return t - uphill * xp.exp2(5 - turn.astype(task.dtype))

    return xp.sinh(fori_loop(task.xp, 40, halve, xp.zeros(shape, task.dtype)))
