"""The objective's quadratic model, gᵀΔ + ΔᵀHΔ/2, and how far to solve for its minimum.

See "Newton's method" and "Converged" in `docs/derivations.md`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from noisyvr_jax.optimizers.newton import Solve, conjugate_gradients, fixed
from noisyvr_jax.problems.stacked import inverse_root, is_coef, levelled
from noisyvr_jax.solver import preconditioning
from noisyvr_jax.solver.hessian import Hessian
from noisyvr_jax.solver.preconditioning import Factoring
from noisyvr_jax.solver.state import Goal

_MAX_PRODUCTS = 1000  # The next step goes on from where a solve has stopped.


class NewtonStep(NamedTuple):
    """A step towards the model's minimum.

    Attributes:
        gain: What the model gains by it.
        rest: A bound on what more it could gain; infinite if there is none.
        effort: As in `Controls`.
        longest: The largest multiple of the step that the penalty allows.
        cut_short: Whether the model's minimum lay too far off to be found.
    """

    step: Any
    gain: Any
    rest: Any
    effort: Any
    longest: Any = 1.0
    cut_short: Any = np.False_


class Model:
    """The model with the gradient g. Its vectors are those of `Hessian`, with a centred intercept.

    Under L1 or bounds, `damping` is μ in H + μ·diag H, and `reaches` are those of `working_set`.
    """

    def __init__(
        self, hessian: Hessian, gradient: Array, goal: Goal, damping: Any = 0.0, reaches: Any = None
    ) -> None:
        self.task, self.hessian, self.goal = hessian.task, hessian, goal
        xp, diagonal = self.task.xp, hessian.variances + hessian.ridge
        self.gradient = levelled(self.task, hessian.centre(gradient))
        self.is_coef = is_coef(gradient)
        self.free = xp.broadcast_to(self.is_coef | self.task.fits_intercept, gradient.shape)
        # Where the loss is linear, a coefficient has no curvature and its step no bound. It gets
        # enough that the gain g²/(2h) stays within twice of what F can still fall.
        least = xp.nan_to_num(self.gradient**2 / (4 * goal.excess))
        self.ridge = hessian.ridge + xp.maximum(least - diagonal, damping * self.is_coef * diagonal)
        self._reaches, self._is_damped = reaches, damping > np.finfo(gradient.dtype).eps
        self._weights = inverse_root(xp.where(self.is_coef, hessian.convexity, diagonal))
        self._is_proven = (xp.where(self.is_coef, hessian.convexity, 1) > 0).all()

    def minimise(self, effort: Any) -> NewtonStep:
        """The step of (θ, b) without a penalty."""
        xp, found = self.task.xp, self.solve(-self.gradient, self.free, effort)
        # A slope without curvature means that a column's squares are too small for the dtype.
        sloped = abs(self.gradient) > 1e6 * np.finfo(self.task.dtype).tiny
        lost = (sloped & (self.hessian.variances + self.ridge == 0)).any()
        rest = xp.where(lost, xp.inf, found.rest)
        return found._replace(step=self.hessian.uncentre(found.step), rest=rest, longest=xp.inf)

    def multiply(self, vector: Array, leverage: Any = np.inf) -> Array:
        product = self.hessian.loss_product(vector, leverage)
        return levelled(self.task, product + self.ridge * vector)

    def solve(
        self,
        b: Array,
        free: Any,
        effort: Any,
        multiply: Callable[[Array], Array] | None = None,
        ridge: Any = None,
        gain: Any = 0.0,
    ) -> NewtonStep:
        """H·x = b on the `free` entries.

        A cheap preconditioner serves until it has taken as many products as the best one costs.

        Args:
            b: The right-hand side.
            free: The entries to solve for. The others are zero.
            effort: That of the solve before.
            multiply: A matrix in H's place, which is close to H with `ridge` for its own.
            ridge: See `multiply`.
            gain: What earlier solves have gained towards the same step.
        """
        task, xp = self.task, self.task.xp
        ridge, b = self.ridge if ridge is None else ridge, free * b

        def attempt(build: Factoring, products: int) -> tuple[NewtonStep, Any]:
            apply, floor, leverage, most = build(self.hessian, ridge, free)
            product = multiply or (lambda vector: self.multiply(vector, most))

            def rest(solve: Solve) -> Array:
                return self.rest(solve.residual, solve.size / floor)

            def enough(solve: Solve) -> Array:
                likely = solve.size / 2
                bound = task.backend.when(
                    likely <= self.goal.claim, lambda: rest(solve), likely + xp.inf
                )
                return self.enough(gain + solve.gain, likely, bound)

            precondition = fixed(lambda residual: levelled(task, apply(residual)), task.backend)
            solve = conjugate_gradients(
                lambda v: free * product(v), b, precondition, enough, products, task.backend
            )
            left = rest(solve) + self.goal.rounding * leverage / 2
            return NewtonStep(solve.x, solve.gain, left, effort), solve.products < products

        cheap, best, cost = preconditioning.choose(self.hessian)
        if cheap is None or math.isinf(cost):
            return attempt(cheap or best, _MAX_PRODUCTS)[0]
        budget = min(math.ceil(cost), _MAX_PRODUCTS)
        found, finished = task.backend.when(
            (effort <= budget) | (self.proven_rest(b) <= self.goal.aim),
            lambda: attempt(cheap, budget),
            (NewtonStep(0 * b, 0 * b.sum(), 0 * b.sum(), effort), np.False_),
        )
        more = xp.maximum(effort, 2 * budget)
        return task.backend.when(
            ~finished, lambda: attempt(best, _MAX_PRODUCTS)[0]._replace(effort=more), found
        )

    def proven_rest(self, residual: Array) -> Array:
        """The most that a residual could still gain, by the regulariser; infinite without one.

        `l2` proves its bound. That of L1 presumes that no coefficient moves beyond its reach.
        """
        task, xp, scaled = self.task, self.task.xp, self._weights * residual
        bound = xp.where(self._is_proven, task.backend.dot(scaled, scaled) / 2, xp.inf)
        if self._reaches is None:
            return bound
        by_l1 = task.backend.dot(abs(residual[:-1]), self._reaches)
        return xp.fmin(bound, by_l1 + (scaled[-1] ** 2).sum() / 2)

    def rest(self, residual: Array, presumed: Array) -> Array:
        """`proven_rest`, or what is `presumed` of residualᵀH⁻¹residual if that is less."""
        return self.task.xp.fmin(self.proven_rest(residual), abs(presumed) / 2)

    def enough(self, gain: Array, likely: Array, rest: Array) -> Array:
        """Whether to end a solve that has `gain`, and could add `likely`, or at most `rest`.

        Far from the optimum a rough step will do. Near it, `rest` must be small.
        """
        xp, goal = self.task.xp, self.goal
        roughness = xp.minimum(gain / (xp.minimum(goal.gained, goal.excess) + gain), 0.03)
        if not self.hessian.is_exact:  # An approximate Hessian is not worth more digits.
            roughness = xp.maximum(roughness, 1e-3)
        rough = (gain > goal.claim) & (likely <= xp.maximum(roughness * gain, goal.aim / 100))
        sharp = rest <= xp.maximum(goal.aim, xp.minimum(gain, goal.claim)) / 10
        rough |= self._is_damped & (likely <= 1e-3 * gain)  # A damped step proves nothing anyway.
        return rough | sharp | (gain + rest <= goal.aim)
