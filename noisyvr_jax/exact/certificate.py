"""An upper bound on F − F*.

See "The certificate" in `docs/derivations.md`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array

from noisyvr_jax._arrays import Setting, fori_loop, scale_rows, while_loop
from noisyvr_jax._checks import has_zero
from noisyvr_jax.exact.evaluation import why_inexact
from noisyvr_jax.exact.objective import evaluate
from noisyvr_jax.problems.means import scores
from noisyvr_jax.problems.params import Params, unstack
from noisyvr_jax.problems.penalties import Projection

if TYPE_CHECKING:
    from noisyvr_jax.problems.problem import Problem

_MAX_TRIES = 60


def why_uncertified(problem: Problem) -> str | None:
    """Why there is no bound; None if there is one, or if a traced `l2` hides the answer."""
    if (reason := why_inexact(problem)) is not None:
        return f"the objective can only be sampled, since {reason}"
    if has_zero(problem.l2):
        return "it needs the strong convexity of l2 > 0" + " in every column" * np.ndim(problem.l2)
    return None


def gap_bound(problem: Problem, params: Params, digits: Setting | None = None) -> Array:
    """The bound, or infinity where there is none. `digits` are those of a quadrature."""
    xp = problem.xp
    gain: Setting
    if not problem.fits_intercept:
        gain, slope = 0, evaluate(problem, params, digits=digits).gradient[:-1]
    elif problem.output_shape and (problem.loss_fn.quadratic or not problem.loss_fn.separable):
        gain, slope = _minimise_intercepts(problem, params)
    else:
        gain, slope = _bracket_intercept(problem, params, digits)
    bound = gain + _strong_convexity_bound(problem, params.coef, slope)
    bound = bound + problem.regulariser.indicator(params.coef)
    is_valid = (problem.regulariser.convexity > 0) & xp.isfinite(bound)
    return xp.where(is_valid, xp.maximum(bound, 0), xp.inf)


def _strong_convexity_bound(problem: Problem, coef: Array, loss_gradient: Array) -> Array:
    """How far below F(θ) the minimum of the linearised loss plus the regulariser lies."""
    regulariser = problem.regulariser
    l2, l1 = regulariser.l2_for(coef), regulariser.l1_for(coef)
    gradient = loss_gradient + l2 * coef
    if problem.separable_penalty:
        # The bound below, as a sum of terms that are each non-negative, so that nothing cancels.
        subgradient = problem.xp.clip(-loss_gradient, -l1, l1)
        slack = l1 * abs(coef) - subgradient * coef
        terms = (gradient + subgradient) ** 2 / (2 * l2)
        if problem.bounds is not None:
            best = regulariser.clipped(free := -(loss_gradient + subgradient) / l2)
            slack = slack - (l1 * abs(best) - subgradient * best)
            held = l2 * (coef - best) * ((coef - best) / 2 + (best - free))
            terms = problem.xp.where(best == free, terms, held)
        return (terms + slack).sum()
    l2 = regulariser.convexity  # A proximal map has one step for all columns.
    best = regulariser.prox(coef - gradient / l2, 1 / l2)
    move, saved = best - coef, regulariser.penalty_value(coef)
    if not isinstance(problem.penalty, Projection):  # Rounding may leave `best` just off the set.
        saved = saved - regulariser.penalty_value(best)
    return saved - (move * (gradient + l2 / 2 * move)).sum()


class _Bracket(NamedTuple):
    """The gradients at the given intercept and at one that lies `distance` downhill from it."""

    tries: Array
    distance: Array
    near: Params
    far: Params

    def same_side(self) -> Array:
        near, far = self.near.intercept, self.far.intercept
        return ((near > 0) & (far > 0)) | ((near < 0) & (far < 0))


def _bracket_intercept(
    problem: Problem, params: Params, digits: Setting | None
) -> tuple[Array, Array]:
    """Finds an intercept whose slope has the other sign, and mixes the two gradients to cancel it.

    Returns a bound on what moving the intercept gains, and the mixed gradient. Outputs with losses
    of their own each get a bracket.
    """
    xp, loss = problem.xp, problem.loss_fn
    least = 4 * np.finfo(problem.dtype).eps * xp.abs(params.intercept)
    stride: Setting = 1.01 if loss.quadratic else 8 / (loss.max_curvature or 1)
    if loss.log_link:  # Near the optimum, E φ″ is about that without noise.
        z = problem.margins(scores(problem, params))
        curvatures = loss.curvature(z, problem.targets)
        stride = 2 / problem.rows.psum(scale_rows(problem.shares(), curvatures).sum(axis=0))

    # The first try is at distance zero, so that the gradient is compiled only once.
    def widen(bracket: _Bracket) -> _Bracket:
        tries, slope = bracket.tries, bracket.near.intercept
        # A little beyond where the secant crosses zero.
        secant = xp.nan_to_num(1.5 * slope / (slope - bracket.far.intercept), nan=16)
        further = bracket.distance * xp.clip(xp.abs(secant), 2, 16)
        first = xp.abs(slope) * stride
        first = xp.fmin(first, 1) if loss.log_link else first
        distance = xp.where(tries == 1, xp.maximum(first, least), further)
        distance = xp.where((tries == 0) | bracket.same_side(), distance, bracket.distance)
        moved = params._replace(intercept=params.intercept - xp.sign(slope) * distance)
        far = unstack(evaluate(problem, moved, digits=digits).gradient, True)
        near = jax.tree.map(lambda *both: xp.where(tries == 0, *both), far, bracket.near)
        return _Bracket(tries + 1, distance, near, far)

    def going(bracket: _Bracket) -> Array:
        return (bracket.tries == 0) | (bracket.same_side().any() & (bracket.tries < _MAX_TRIES))

    zeros = problem.zero_params()
    start = _Bracket(xp.zeros((), np.int32), zeros.intercept, zeros, zeros)
    last = while_loop(problem.xp, going, widen, start)
    near, far = last.near, last.far
    share = xp.where(near.intercept == 0, 0, near.intercept / (near.intercept - far.intercept))
    gain = xp.where(last.same_side(), xp.inf, xp.abs(near.intercept) * last.distance)
    return gain.sum(), near.coef + share[None] * (far.coef - near.coef)


def _minimise_intercepts(problem: Problem, params: Params) -> tuple[Array, Array]:
    """As `_bracket_intercept`, for K outputs: by Newton's method, to rounding.

    With several outputs the objective is exact only if the noise leaves the intercepts' slope
    unchanged, so the clean scores are enough.
    """
    xp, loss, z, weights = problem.xp, problem.loss_fn, scores(problem, params), problem.shares()
    eps, identity = np.finfo(problem.dtype).eps, xp.eye(z.shape[1], dtype=z.dtype)

    def row_slopes(shift: Array) -> Array:
        return scale_rows(weights, problem.loss_fn.slope(z + shift[None], problem.targets))

    def slope_at(shift: Array) -> Array:
        return problem.rows.psum(row_slopes(shift).sum(axis=0))

    def settled(shift: Array) -> Array:
        size = problem.rows.psum(xp.abs(row_slopes(shift)).sum())
        rounding = eps * (64 * size + 4 * problem.rows.psum(xp.abs(scale_rows(weights, z)).sum()))
        return xp.abs(slope_at(shift)).max() <= rounding

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries, shift, radius = carry
        slope, terms = slope_at(shift), loss.hessian_terms(z + shift[None], problem.targets)

        def add_column(k: Array, hessian: Array) -> Array:
            column = loss.hessian_product(terms, xp.broadcast_to(identity[k], z.shape))
            column = scale_rows(weights, column)
            return hessian + xp.outer(problem.rows.psum(column.sum(axis=0)), identity[k])

        hessian = fori_loop(problem.xp, len(identity), add_column, 0 * identity)
        # Damping keeps the step within the radius. At 1, softmax's curvature holds that far.
        damping = xp.sqrt(eps) * xp.trace(hessian)
        damping += 0 if problem.loss_fn.quadratic else xp.linalg.norm(slope) / radius
        step = -xp.linalg.solve(hessian + (damping + np.finfo(z.dtype).tiny) * identity, slope)
        downhill = xp.sum(slope_at(shift + step) * step) <= 0
        shift = xp.where(downhill | (radius == 1), shift + step, shift)
        return tries + 1, shift, xp.where(downhill, 2 * radius, xp.maximum(radius / 4, 1))

    def going(carry: tuple[Array, Array, Array]) -> Array:
        return ~settled(carry[1]) & (carry[0] < 4 * _MAX_TRIES)

    start = xp.zeros((), np.int32), xp.zeros_like(params.intercept), xp.ones((), z.dtype)
    shift = while_loop(problem.xp, going, newton, start)[1]
    moved = params._replace(intercept=params.intercept + shift)
    gain = xp.where(settled(shift), xp.abs(xp.sum(slope_at(start[1]) * shift)), xp.inf)
    return gain, evaluate(problem, moved).gradient[:-1]
