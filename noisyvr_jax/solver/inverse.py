"""Solves with the true Hessian at an optimum, accurately or not at all.

Under a quadrature a true product costs as much as dozens with `Hessian`. So conjugate gradients
on the true Hessian take few steps, each preconditioned by a solve with `Hessian`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import spread
from noisyvr_jax.optimizers.newton import Solve, conjugate_gradients
from noisyvr_jax.problems.objective import evaluate
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.quadrature import digits_of
from noisyvr_jax.problems.stacked import stack, unstack
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver import preconditioning
from noisyvr_jax.solver.hessian import Hessian

_MAX_STEPS = 40  # Enough for a preconditioner that is off by a factor of a hundred.
_CHEAP_FACTOR = 100  # In products, of which an accurate solve by the diagonal takes more.
_MAX_PRODUCTS = 1000  # In one rough solve. The next step goes on from where it stopped.


class _Progress(NamedTuple):
    """`energy` is xᵀHx, and `done` says that x is within the tolerance."""

    steps: Array
    x: Array
    energy: Array
    residual: Array
    direction: Array
    product: Array
    done: Array


class InverseHessian:
    """H⁻¹ on the entries that an L1 penalty leaves free, as a symmetric map of stacked vectors.

    Directions in which the objective is flat are left out.
    """

    def __init__(self, task: Task, params: Params) -> None:
        self._task, self._params = task, params
        point = stack(params)
        self._is_coef = spread(jnp.arange(len(point)) < task.width, point.shape)
        self._smooth = ~self._is_coef | (task.regulariser.l1 == 0)
        self._free = (self._smooth | (point != 0)) & (self._is_coef | task.fits_intercept)
        # The error that is allowed, in H's norm and squared: 0.1%, or six digits in float64.
        self._tolerance = 1e-6 if task.dtype == jnp.float32 else 1e-12

        self._hessian = hessian = Hessian(task, params.coef, evaluate(task, params, 2).curvature)
        self._ridge = hessian.ridge
        _, build, cost = preconditioning.choose(hessian)
        few = build is preconditioning.by_gram and cost <= _CHEAP_FACTOR
        build = build if few else preconditioning.by_diagonal
        self._guess, self._floor, _ = build(hessian, self._ridge, self._free)
        self._guess_inverts = few and (task.loss.quadratic or not task.output_shape)

    def __call__(self, b: Array) -> Array:
        """H⁻¹b, or NaN if that cannot be found to the tolerance."""
        b = self._restrict(self._hessian.centre(self._restrict(b)))
        size = jnp.abs(b).max()
        found = self._solve(b / jnp.where(size > 0, size, 1))
        x = self._hessian.uncentre(found.x)
        # What rounding does to the scores, squared. No residual shows it, and it may reach 1%.
        rounding_error = jnp.sum(self._hessian.squares * x * x) * jnp.finfo(x.dtype).eps ** 2
        sound = found.done & (rounding_error <= 1e-4 * found.energy)
        return jnp.where(sound, self._restrict(x) * size, jnp.nan)

    def _solve(self, b: Array) -> _Progress:
        def step(old: _Progress) -> _Progress:
            negligible = self._tolerance * old.energy
            guess, left = self._solve_roughly(old.residual, negligible)
            done = left <= negligible
            return lax.cond(done, lambda: old._replace(done=done), lambda: move(old, guess))

        def move(old: _Progress, guess: Array) -> _Progress:
            # The preconditioner varies, so the direction is made conjugate explicitly.
            overlap = jnp.vdot(guess, old.product) / jnp.vdot(old.direction, old.product)
            direction = guess - jnp.where(old.steps > 0, overlap, 0) * old.direction
            product = self._true_product(direction)
            slope, curvature = jnp.vdot(direction, old.residual), jnp.vdot(direction, product)
            length = jnp.where(curvature > 0, slope / curvature, jnp.nan)
            x, residual = old.x + length * direction, old.residual - length * product
            energy = old.energy + length * slope
            return _Progress(old.steps + 1, x, energy, residual, direction, product, old.done)

        def going(at: _Progress) -> Array:
            return ~at.done & (at.steps < _MAX_STEPS) & jnp.isfinite(at.energy)

        zeros, zero = jnp.zeros_like(b), jnp.zeros((), b.dtype)
        start = _Progress(jnp.int32(0), zeros, zero, b, zeros, zeros, jnp.asarray(False))
        return lax.while_loop(going, step, start)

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

        solve = conjugate_gradients(self._product, b, self._precondition, enough, _MAX_PRODUCTS)
        return solve.x, 2 * solve.gain + jnp.abs(rest(solve))

    def _product(self, vector: Array) -> Array:
        return self._restrict(self._hessian.loss_product(vector) + self._ridge * vector)

    def _precondition(self, residual: Array) -> Array:
        guess = self._restrict(self._guess(self._restrict(residual)))
        # Rounding leaves a trace of the flat directions in an inverse P, but not in P·H·P.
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
