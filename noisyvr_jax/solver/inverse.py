"""Solves with the true Hessian at an optimum, accurately or not at all.

Under a quadrature a true product costs as much as dozens with `Hessian`. So conjugate gradients
on the true Hessian take few steps, each preconditioned by a solve with `Hessian`.
See "Derivatives of the optimum" in `docs/derivations.md`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import spread
from noisyvr_jax.optimizers.newton import Solve, conjugate_gradients, fixed
from noisyvr_jax.problems.objective import evaluate
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.quadrature import digits_of
from noisyvr_jax.problems.stacked import stack, unstack
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver import preconditioning
from noisyvr_jax.solver.output_hessians import hessian_at

_MAX_STEPS = 40  # Enough for a preconditioner that is off by a factor of a hundred.
_CHEAP_FACTOR = 100  # In products, of which an accurate solve by the diagonal takes more.
_MAX_PRODUCTS = 1000  # In one rough solve. The next step goes on from where it stopped.


class InverseHessian:
    """H⁻¹ on the entries that L1 and the bounds leave free, as a symmetric map of stacked vectors.

    Directions in which the objective is flat are left out.
    """

    def __init__(self, task: Task, params: Params) -> None:
        self._task, self._params = task, params
        point = stack(params)
        self._is_coef = spread(jnp.arange(len(point)) < task.width, point.shape)
        regulariser, coef = task.regulariser, params.coef
        held = regulariser.at_kink(coef)
        self._free = ~stack(Params(held)) & (self._is_coef | task.fits_intercept)
        # The columns in which a shift of all outputs meets neither L1 nor a bound.
        kinked = (held | (regulariser.l1_for(coef) > 0)).reshape(len(coef), -1).any(axis=1)
        self._smooth = ~stack(Params(kinked))[:, None]
        # The error that is allowed, in H's norm and squared: 0.1%, or six digits in float64.
        self._tolerance = 1e-6 if task.dtype == jnp.float32 else 1e-12

        self._hessian = hessian = hessian_at(task, params.coef, evaluate(task, params, 2).curvature)
        self._ridge = hessian.ridge
        _, build, cost = preconditioning.choose(hessian)
        few = build is preconditioning.by_gram and cost <= _CHEAP_FACTOR
        build = build if few else preconditioning.by_diagonal
        self._guess, self._floor, *_ = build(hessian, self._ridge, self._free)
        self._guess_inverts = few and (task.loss.by_output or not task.output_shape)

    def __call__(self, b: Array) -> Array:
        """H⁻¹b, or NaN if that cannot be found to the tolerance."""
        b = self._restrict(self._hessian.centre(self._restrict(b)))
        size = jnp.abs(b).max()

        def is_done(solve: Solve) -> Array:
            return solve.size <= self._tolerance * 2 * solve.gain

        def roughly(solve: Solve) -> tuple[Array, Array]:
            return self._solve_roughly(solve.residual, self._tolerance * 2 * solve.gain)

        b /= jnp.where(size > 0, size, 1)
        found = conjugate_gradients(
            self._true_product, b, roughly, is_done, _MAX_STEPS, flexible=True
        )
        x = self._hessian.uncentre(found.x)
        # The squared error of the scores from rounding x. No residual shows it, and 1% is allowed.
        rounding_error = jnp.sum(self._hessian.squares * x * x) * jnp.finfo(x.dtype).eps ** 2
        sound = is_done(found) & (rounding_error <= 1e-4 * 2 * found.gain)
        return jnp.where(sound, self._restrict(x) * size, jnp.nan)

    def _solve_roughly(self, b: Array, negligible: Array) -> tuple[Array, Array]:
        """A solution under `Hessian`, and an upper bound on bᵀH⁻¹b there."""
        least = jnp.where(self._is_coef, self._hessian.convexity, self._hessian.variances)
        # An exact Hessian needs one solve, or two in float64. Any other is worth only a digit.
        accuracy = max(self._tolerance, 1e-8) / 4 if self._hessian.is_exact else 0.1

        def rest(solve: Solve) -> Array:
            proven = jnp.where(solve.residual == 0, 0, solve.residual**2 / least).sum()
            return jnp.fmin(proven, solve.size / self._floor)

        def enough(solve: Solve) -> Array:
            left = rest(solve)
            return (left <= accuracy * 2 * solve.gain) | (2 * solve.gain + left <= negligible)

        solve = conjugate_gradients(
            self._product, b, fixed(self._precondition), enough, _MAX_PRODUCTS
        )
        return solve.x, 2 * solve.gain + jnp.abs(rest(solve))

    def _product(self, vector: Array) -> Array:
        return self._restrict(self._hessian.loss_product(vector) + self._ridge * vector)

    def _precondition(self, residual: Array) -> Array:
        guess = self._restrict(self._guess(self._restrict(residual)))
        # Where H is flat, its computed inverse P is all rounding, but P·H·P is zero.
        return self._guess(self._product(guess)) if self._guess_inverts else guess

    def _true_product(self, vector: Array) -> Array:
        if self._task.sides == 2:  # That is exact too, and does not sort the scores again.
            return self._product(vector)
        task, move = self._task, unstack(self._task, self._hessian.uncentre(vector))
        digits = 0.75 * digits_of(task.dtype)  # In float32, each row's φ″ is good to 3e-5.

        def gradient(params: Params) -> Array:
            return stack(evaluate(task, params, digits=digits).gradient)

        product: Any = jax.jvp(gradient, (self._params,), (move,))[1]
        product += stack(Params(task.regulariser.ridge_gradient(move.coef)))
        return self._restrict(self._hessian.centre(product))

    def _restrict(self, vector: Array) -> Array:
        """The free entries, less their mean over the outputs where nothing sees that."""
        vector = jnp.where(self._free, vector, 0)
        if self._task.loss.shift_invariant:
            vector -= jnp.where(self._smooth, vector.mean(axis=1, keepdims=True), 0)
        return vector
