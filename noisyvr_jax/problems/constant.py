"""The baseline that progress is measured against: the best constant model, and loss floors."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax import Array

from noisyvr_jax._arrays import barrier, fori_loop, scale_rows
from noisyvr_jax.exact.moments import shifts_and_targets
from noisyvr_jax.exact.pairs import over_pairs
from noisyvr_jax.problems.casting import was_erased
from noisyvr_jax.problems.losses.classification import Softmax, softmax
from noisyvr_jax.problems.losses.regression import Exponent, TweedieFamily
from noisyvr_jax.problems.params import Params, stack

if TYPE_CHECKING:
    from noisyvr_jax.problems.problem import Problem

_RESCALINGS = 20  # With offsets of deviation 3, they leave under 1e-6 of softmax's loss to gain.


class Baseline(NamedTuple):
    """The reference values that a fit's progress is measured against.

    Attributes:
        guess: The best constant model, moved to where the penalty and the bounds allow.
        value: F₀, the best constant model's objective.
        floor: The mean of each row's least loss.
        erased: Whether the cast to float32 erased a direction of the rows.
        intercept_diverges: Whether a class has no weight, or an output no counts.
        has_zeros: Under a log link, whether a target of positive weight is zero.
        min_share: The least positive share of the weight that a row has.
    """

    guess: Array
    value: Array
    floor: Array | float
    erased: Array
    intercept_diverges: Array | np.bool_
    has_zeros: Array | np.bool_
    min_share: Array


def baseline_of(problem: Problem) -> tuple[Baseline, Array | None]:
    """The baseline, and the `row_floors`."""
    xp, shares, best = problem.xp, problem.shares(), best_constant(problem)
    floors = row_floors(problem)
    intercept_diverges: Array | np.bool_ = np.False_
    has_zeros: Array | np.bool_ = np.False_
    if problem.loss_fn.log_link:
        intercept_diverges = (
            problem.rows.psum(scale_rows(shares, problem.targets).sum(axis=0)) == 0
        ).any()
        has_zeros = problem.rows.psum(scale_rows(shares, problem.targets == 0).sum()) > 0
    elif problem.loss_fn.flat_tails:
        intercept_diverges = (label_means(problem) == 0).any()
    baseline = Baseline(
        guess=stack(first_guess(problem, best)),
        value=_least_constant_loss(problem, best),
        floor=0.0 if floors is None else problem.rows.psum((shares * floors).sum()),
        erased=was_erased(problem),
        intercept_diverges=intercept_diverges & problem.intercept,
        has_zeros=has_zeros,
        min_share=-problem.rows.pmax(-xp.where(shares > 0, shares, 1).min()),
    )
    return baseline, floors


def label_means(problem: Problem) -> Array:
    """The weighted mean of the targets, or each class's share of the weight."""
    shares = problem.shares()
    if problem.loss_fn.labels != "real":
        is_own = _labels(problem)[:, None] == problem.targets[None]
        return problem.rows.psum((shares[None] * is_own).sum(axis=1))
    origin = problem.rows.pmax(problem.targets[0])  # Centring keeps the digits of large targets.
    centred = problem.targets - origin[None]
    return origin + problem.rows.psum(scale_rows(shares, centred).sum(axis=0))


def best_constant(problem: Problem) -> Params:
    """Zero coefficients, and the best intercept for them."""
    if not problem.fits_intercept:
        return problem.zero_params()
    loss, intercept = problem.loss_fn, None
    if isinstance(loss, TweedieFamily):
        intercept = _log_link_intercept(problem, loss)
    elif problem.offsets is None:
        intercept = loss.best_constant(label_means(problem))
    elif loss.quadratic:
        intercept = label_means(problem.with_fields(targets=problem.targets - problem.offsets))
    elif isinstance(loss, Softmax):
        intercept = _softmax_intercepts(problem, loss)
    intercept = _best_intercept(problem) if intercept is None else intercept
    return problem.zero_params()._replace(intercept=intercept)


def first_guess(problem: Problem, constant: Params) -> Params:
    """The best `constant` model, moved to where the penalty and the bounds allow."""
    if problem.separable_penalty and problem.bounds is None:
        return constant
    coef = problem.regulariser.prox(constant.coef, 1.0)
    if isinstance(loss := problem.loss_fn, TweedieFamily) and problem.intercept:
        # The old intercept may now overflow.
        shifted = problem.with_fields(offsets=problem.rows.times(coef) + problem.shifts(None))
        return Params(coef, _log_link_intercept(shifted, loss))
    return constant._replace(coef=coef)


def constant_loss(problem: Problem, intercept: Array | None) -> Array:
    """The mean loss of a model without coefficients, which no noise can change."""
    xp, loss = problem.xp, problem.loss_fn
    if loss.pairs and problem.offsets is not None:
        return over_pairs(problem, problem.offsets).value
    if loss.pairs:  # Every pair is short of the whole margin.
        return xp.ones((), problem.dtype)
    if loss.labels != "real" and problem.offsets is None:  # A class's rows all have the same loss.
        labels = _labels(problem)
        scores = xp.zeros(problem.output_shape, problem.dtype) if intercept is None else intercept
        signs = labels if loss.labels == "binary" else xp.ones_like(labels)
        losses = loss.value(scale_rows(signs.astype(problem.dtype), scores[None]), labels)
        return (label_means(problem) * losses).sum()
    scores = _constant_margins(problem, intercept)
    return problem.rows.psum((problem.shares() * loss.value(scores, problem.targets)).sum())


def baseline_loss(problem: Problem) -> Array:
    """F₀, the best constant model's mean loss."""
    return _least_constant_loss(problem, best_constant(problem))


def _least_constant_loss(problem: Problem, best: Params) -> Array:
    """The `best` constant's loss. Where the cast rounded large targets, it refits the residuals."""
    if problem.target_rest is None and problem.offset_rest is None:
        return constant_loss(problem, best.intercept)
    shifts, rests = shifts_and_targets(problem, best)
    unset = dict.fromkeys(("offsets", "target_rest", "offset_rest"))
    return baseline_loss(problem.with_fields(targets=rests - shifts, **unset))


def constant_scores(problem: Problem) -> Array:
    """Each row's folded scores under the best constant model."""
    return _constant_margins(problem, best_constant(problem).intercept)


def best_scores(problem: Problem) -> Array:
    """The folded scores at which each row's loss is least."""
    shape = problem.rows.shape[0], *problem.output_shape
    return _bisect(problem, lambda z: problem.loss_fn.slope(z, problem.targets), shape)


def row_floors(problem: Problem) -> Array | None:
    """The least loss that each row could have. None stands for 0, as under every built-in loss."""
    if not problem.loss_fn.is_custom:
        return None
    best = best_scores(problem)
    floors, at_zero = (problem.loss_fn.value(z, problem.targets) for z in (best, 0 * best))
    return problem.xp.where(problem.xp.isfinite(floors) & (floors < at_zero), floors, at_zero)


def _labels(problem: Problem) -> Array:
    binary = problem.loss_fn.labels == "binary"
    return problem.xp.asarray([-1, 1]) if binary else problem.xp.arange(problem.output_shape[0])


def _constant_margins(problem: Problem, intercept: Array | None) -> Array:
    if intercept is None:
        # XLA would take seconds to work out the loss of constant scores while it compiles.
        intercept = barrier(problem.xp.zeros(problem.output_shape, problem.dtype))
    shape = len(problem.targets), *intercept.shape
    return problem.margins(problem.xp.broadcast_to(problem.shifts(intercept), shape))


def _log_link_intercept(problem: Problem, loss: TweedieFamily) -> Array:
    """Where the two terms of the mean slope cancel."""
    xp, shape = problem.xp, problem.targets.shape
    offsets = xp.zeros(shape, problem.dtype) + problem.shifts(None)

    def log_mean(factors: Array, t: Exponent) -> Array:
        weights = scale_rows(problem.shares(), factors)
        exponents = xp.where(weights > 0, t * offsets, xp.finfo(problem.dtype).min / 2)
        top = problem.rows.pmax(exponents.max(axis=0))
        total = problem.rows.psum((weights * xp.exp(exponents - top[None])).sum(axis=0))
        return xp.where(total > 0, top + xp.log(total), -60)  # As low as matters, for no counts.

    rising, falling = loss.exponents(offsets)
    return log_mean(problem.targets, falling) - log_mean(xp.ones(shape, problem.dtype), rising)


def _softmax_intercepts(problem: Problem, loss: Softmax) -> Array:
    """Rescales each class's chances until they have its share: iterative proportional fitting."""
    centred_log, shares = loss.best_constant, problem.shares()
    wanted = centred_log(label_means(problem))

    def rescale(turn: Array, intercept: Array) -> Array:
        chances = scale_rows(shares, softmax(_constant_margins(problem, intercept))).sum(axis=0)
        return intercept + wanted - centred_log(problem.rows.psum(chances))

    return fori_loop(problem.xp, _RESCALINGS, rescale, wanted)


def _best_intercept(problem: Problem) -> Array:
    shares = problem.shares() * problem.signs()

    def slope(intercept: Array) -> Array:
        slopes = problem.loss_fn.slope(_constant_margins(problem, intercept), problem.targets)
        return problem.rows.psum(scale_rows(shares, slopes).sum(axis=0))

    found = _bisect(problem, slope, problem.output_shape)
    is_better = constant_loss(problem, found) <= constant_loss(problem, None)
    return problem.xp.where(is_better, found, 0 * found)


def _bisect(problem: Problem, slope: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
    """Finds each entry's zero of the slope, as sinh(t) with |t| < 64, so at any scale."""
    xp = problem.xp

    def halve(turn: Array, t: Array) -> Array:
        slopes = slope(xp.sinh(t))
        uphill = xp.sign(xp.where(xp.isnan(slopes), t, slopes))
        return t - uphill * xp.exp2(5 - turn.astype(problem.dtype))

    return xp.sinh(fori_loop(xp, 40, halve, xp.zeros(shape, problem.dtype)))
