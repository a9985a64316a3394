"""The objective's quadratic model, gᵀΔ + ΔᵀHΔ/2, and how far to solve for its minimum.

See "Newton's method" and "Converged" in `docs/derivations.md`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from noisyvr_jax._arrays import inverse_root
from noisyvr_jax.problems.params import is_coef
from noisyvr_jax.problems.penalties import Regulariser
from noisyvr_jax.solver.criteria import Tolerances
from noisyvr_jax.solver.hessian import Factoring, Hessian, Preconditioner, choose_preconditioner
from noisyvr_jax.solver.passes import Passes
from noisyvr_jax.solver.vectors import dot

Product = Callable[[np.ndarray], np.ndarray]

_MAX_PRODUCTS = 1000  # The next step goes on from where a solve has stopped.


def _sum_outputs(x: np.ndarray) -> np.ndarray:
    """`sum` takes four times as long over so short an axis."""
    return np.einsum("jk->j", x)[:, None]


class NewtonStep(NamedTuple):
    """A step towards the model's minimum.

    Attributes:
        gain: The predicted decrease. For an exact solve, it is half the squared Newton decrement.
        remainder: A bound on what an exact solve would add to that; infinite if there is none.
        longest: The largest multiple of the step that the penalty allows.
        cut_short: Whether the model's minimum lay too far off to be found.
    """

    step: np.ndarray
    gain: float
    remainder: float
    longest: float = 1.0
    cut_short: bool = False


def without_shift(passes: Passes, regulariser: Regulariser, vector: np.ndarray) -> np.ndarray:
    """Subtracts the mean over softmax's outputs, where no penalty or bound depends on it."""
    if not passes.loss.shift_invariant:
        return vector
    mean = _sum_outputs(vector) / vector.shape[1]
    return vector - (mean if regulariser.is_smooth else mean * ~is_coef(vector))


class Model:
    """The model with the gradient g. Its vectors are those of `Hessian`, with a centred intercept.

    Attributes:
        regulariser: That of the Hessian's columns.
        effort: How many products a solve has needed, at least, with a cheap preconditioner.
        damping: μ in H + μ·diag H, under L1 or bounds.
        max_moves: Those of `move_bounds`, under L1 or bounds.
    """

    def __init__(
        self,
        passes: Passes,
        regulariser: Regulariser,
        hessian: Hessian,
        gradient: np.ndarray,
        tols: Tolerances,
        effort: int = 0,
        damping: float = 0.0,
        max_moves: np.ndarray | None = None,
    ) -> None:
        self._passes, self.regulariser, self.hessian = passes, regulariser, hessian
        self.tols, self.effort, self.damping, self.max_moves = tols, effort, damping, max_moves
        diagonal = hessian.variances + hessian.ridge
        self._shares = None
        if passes.loss.shift_invariant:  # Each output's share of a column's curvature.
            self._shares = np.nan_to_num(diagonal / diagonal.sum(axis=1, keepdims=True))
            self._shares *= regulariser.is_smooth | ~is_coef(gradient)
        self.gradient, self.is_coef = self._balanced(hessian.centre(gradient)), is_coef(gradient)
        self.free = np.broadcast_to(self.is_coef | hessian.fits_intercept, gradient.shape)
        self._is_strongly_convex = hessian.convexity[:-1].min() > 0
        if not self._is_strongly_convex and regulariser.custom is None:
            self.free = self.free & ~self.is_constant(self.gradient)
        # Where the loss is linear, a coefficient has no curvature and its step no bound. It gets
        # enough that the gain g²/(2h) stays within twice of what F can still fall.
        least = self.gradient**2 / (4 * tols.excess)
        self.ridge = hessian.ridge + np.fmax(least - diagonal, damping * self.is_coef * diagonal)
        self._inverse_roots = inverse_root(np.concatenate([hessian.convexity[:-1], diagonal[-1:]]))

    def minimise(self) -> NewtonStep:
        """The step of (θ, b) without a penalty."""
        step, gain, remainder, *_ = self.solve(-self.gradient, self.free)
        # A slope without curvature means that a column's squares are too small for the dtype.
        flat = self.hessian.variances + self.ridge == 0
        if (abs(self.gradient[flat]) > 1e6 * np.finfo(self._passes.dtype).tiny).any():
            remainder = np.inf
        return NewtonStep(self.hessian.uncentre(step), gain, remainder, longest=np.inf)

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        product = self.hessian.loss_product(vector)
        product += self.ridge * vector
        return self._balanced(product)

    def solve(
        self,
        b: np.ndarray,
        free: np.ndarray,
        gain: float = 0.0,
        multiply: Product | None = None,
        ridge: np.ndarray | None = None,
    ) -> NewtonStep:
        """H·x = b on the `free` entries.

        A cheap preconditioner serves until it has taken as many products as the best one costs.

        Args:
            b: The right-hand side.
            free: The entries to solve for. The others are zero.
            gain: What earlier solves have gained towards the same step.
            multiply: A matrix in H's place, which is close to H with `ridge` for its own.
            ridge: See `multiply`.
        """
        cheap, best, cost = choose_preconditioner(self.hessian)
        ridge = self.ridge if ridge is None else ridge
        b = free * b
        whole = multiply or self.multiply
        product = whole if free[:-1].all() else lambda vector: free * whole(vector)

        def attempt(build: Factoring, products: int) -> NewtonStep:
            inverse = build(self.hessian, ridge, free)
            return self._conjugate_gradients(product, inverse, b, gain, products)

        if cheap is None or math.isinf(cost):
            return attempt(cheap or best, _MAX_PRODUCTS)._replace(cut_short=False)
        budget = min(math.ceil(cost), _MAX_PRODUCTS)
        may_suffice = self.effort <= budget or self.remainder_bound(b) <= self.tols.desired
        if may_suffice and not (solved := attempt(cheap, budget)).cut_short:
            return solved
        self.effort = max(self.effort, 2 * budget)
        return attempt(best, _MAX_PRODUCTS)._replace(cut_short=False)

    def is_constant(self, slope: np.ndarray) -> np.ndarray:
        """Columns whose variance and slope are only rounding, so that their ratio is no step."""
        hessian = self.hessian
        is_flat = hessian.variances + hessian.ridge < hessian.eps**0.8 * hessian.squares
        return is_flat & (slope**2 <= self.tols.flat * hessian.squares)

    def remainder_bound(self, residual: np.ndarray) -> float:
        """The most that a residual could still gain, by the regulariser; infinite without one.

        `l2` proves its bound. That of L1 presumes that each move is within `max_moves`.
        """
        scaled = self._inverse_roots * residual
        bound = dot(scaled, scaled) / 2 if self._is_strongly_convex else np.inf
        if self.max_moves is None:
            return bound
        by_l1 = dot(abs(residual[:-1]), self.max_moves) + (scaled[-1] ** 2).sum() / 2
        return np.fmin(bound, by_l1)

    def is_enough(self, gain: float, likely: float, remainder: float) -> bool:
        """Whether to end a solve that has `gain`, and could add `likely`, or at most `remainder`.

        Far from the optimum, a forcing term relative to `gain` decides. Near it, `remainder` does.
        """
        tols = self.tols
        forcing = min(gain / (min(tols.gained, tols.excess) + gain), 0.03)
        if not self._passes.has_exact_hessian:  # An approximate one is not worth more digits.
            forcing = max(forcing, 0.03 if self._passes.is_sampled else 1e-3)
        if gain > tols.accepted and likely <= max(forcing * gain, tols.desired / 100):
            return True
        if self.damping > self._passes.eps and likely <= 1e-3 * gain:  # It proves nothing anyway.
            return True
        negligible = max(tols.desired, min(gain, tols.accepted)) / 10
        return remainder <= negligible or gain + remainder <= tols.desired

    def _conjugate_gradients(
        self, multiply: Product, inverse: Preconditioner, b: np.ndarray, earlier: float, most: int
    ) -> NewtonStep:
        """It is `cut_short` after the `most` products, or if the preconditioner has failed."""
        x, residual, gain = np.zeros_like(b), b.copy(), np.float64(0)
        direction = self._project(inverse.apply(residual))
        size = dot(residual, direction)  # Its squared norm in the preconditioner's metric.

        def remainder() -> float:
            return np.fmin(self.remainder_bound(residual), abs(size) / inverse.floor / 2)

        def is_rounding() -> bool:
            return size**2 <= self.tols.flat * dot(direction, self.hessian.squares * direction)

        products = 0
        while size > 0 and products < most:
            # Once only rounding is left, it leads along directions in which F is flat, and far.
            if not self._is_strongly_convex and is_rounding():
                size = 0
                break
            product, products = multiply(direction), products + 1
            if not (curvature := dot(direction, product)) > 0:
                break
            length = size / curvature
            x += length * direction
            residual -= length * product
            gain += length * size / 2
            scaled, previous = self._project(inverse.apply(residual)), size
            size = dot(residual, scaled)
            bound = remainder() if size / 2 <= self.tols.accepted else np.inf
            if self.is_enough(earlier + gain, size / 2, bound):
                break
            direction *= size / previous
            direction += scaled
        hidden = self.tols.rounding * inverse.leverage / 2
        cut_short = products == most or bool(np.isnan(size))
        return NewtonStep(x, gain, remainder() + hidden, cut_short=cut_short)

    def _project(self, vector: np.ndarray) -> np.ndarray:
        return without_shift(self._passes, self.regulariser, vector)

    def _balanced(self, slopes: np.ndarray) -> np.ndarray:
        """Makes softmax's slopes sum to zero over the outputs again, after rounding.

        An equal part for each would drown the slope of a class whose curvature has faded.
        """
        if self._shares is None:
            return slopes
        return slopes - self._shares * _sum_outputs(slopes)
