"""Solves with the true Hessian at an optimum, accurately or not at all.

Under a quadrature a true product costs as much as dozens with the Hessian of Newton's steps. So
conjugate gradients on the true one take few steps, each preconditioned by a solve with the other.
See "Derivatives of the optimum" in `docs/derivations.md`.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from noisyvr_jax._arrays import namespace, reciprocal
from noisyvr_jax.exact.kinds import digits_of, has_exact_hessian
from noisyvr_jax.exact.objective import evaluate
from noisyvr_jax.optimizers.newton import Solve, conjugate_gradients, fixed
from noisyvr_jax.problems import hosting
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.stacked import is_coef, stack, unstack
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver import preconditioning
from noisyvr_jax.solver.goal import Goal
from noisyvr_jax.solver.model import Model, dot
from noisyvr_jax.solver.passes import KernelPasses
from noisyvr_jax.solver.traced_step import Quadratic

_MAX_STEPS = 40  # Enough for a preconditioner that is off by a factor of a hundred.
_CHEAP_FACTOR = 100  # In products, of which an accurate solve by the diagonal takes more.
_MAX_PRODUCTS = 1000  # In one rough solve. The next step goes on from where it stopped.
_NUDGE = 1e-5  # How far a central difference moves the scores, as a root mean square.


class _Solving(Model):
    """A model whose solves go on until the squared error is at most `accuracy`, relatively."""

    accuracy: float

    def is_enough(self, gain: float, likely: float, rest: float) -> bool:
        return rest <= self.accuracy * gain


def on_host(whole: Task, point: np.ndarray, b: np.ndarray) -> np.ndarray:
    """H⁻¹b on the entries that L1 and the bounds leave free, or NaN if it cannot be found.

    Directions in which the objective is flat are left out. It runs no JAX.
    """
    with hosting.on_host(whole) as task:
        passes = KernelPasses(task)
        point, b = hosting.to_host((point, b))
        tolerance = _tolerance(whole)
        regulariser, digits = passes.regulariser, digits_of(whole.dtype)
        hessian = passes.hessian(point, at := passes.evaluate(point, digits), regulariser.l2)
        free, zeros = _free(task, point), np.zeros_like(point)
        model = _Solving(passes, regulariser, hessian, zeros, Goal(np.inf, np.inf, np.inf, 0, 0, 0))
        # An exact Hessian needs one solve. Any other is worth only a digit.
        model.accuracy = tolerance / 4 if passes.has_exact_hessian else 0.1
        if preconditioning.choose(hessian).cost <= _CHEAP_FACTOR:  # It also finds flat directions.
            model.effort = _MAX_PRODUCTS + 1

        def true_product(v: np.ndarray) -> np.ndarray:
            if passes.has_exact_hessian:
                return model.multiply(v)
            move, diagonal = hessian.uncentre(v), hessian.variances + hessian.ridge - hessian.l2
            h = _NUDGE * np.sqrt(at.columns.total.sum() / dot(v, diagonal * v))
            h = np.fmin(h, 1 / abs(v).max())
            up, down = (
                passes.evaluate(point + x * move, digits, order=1).gradient for x in (h, -h)
            )
            return hessian.centre((up - down) / (2 * h)) + hessian.l2 * v

        # Flexible conjugate gradients (Notay 2000), as the preconditioner changes at each step.
        residual = _restrict(task, point, hessian.centre(_restrict(task, point, b)))
        x, gain = zeros, 0.0
        direction, product, curvature = zeros, zeros, 1.0
        for _ in range(_MAX_STEPS):
            rough = model.solve(residual, free, gain * tolerance / model.accuracy)
            if is_done := rough.gain + rough.rest <= tolerance * gain:
                break
            direction = rough.step - dot(rough.step, product) / curvature * direction
            product = _restrict(task, point, true_product(direction))
            slope, curvature = dot(direction, residual), dot(direction, product)
            if not curvature > 0:
                break
            x, residual = x + slope / curvature * direction, residual - slope / curvature * product
            gain += slope**2 / curvature / 2
        return _checked(whole, hessian.squares, hessian.uncentre(x), gain, is_done)


def in_trace(task: Task, point: Array, b: Array) -> Array:
    """`on_host`, in JAX and in the rows' dtype."""
    params, tolerance = unstack(point, task.intercept), _tolerance(task)
    H = Quadratic(task, point, evaluate(task, params, 2))
    inverse = reciprocal(H.diagonal)
    accuracy = max(tolerance, 1e-8) / 4 if has_exact_hessian(task) else 0.1

    def restrict(v: Array) -> Array:
        return _restrict(task, point, v)

    def smooth(x: Array) -> Array:
        return evaluate(task, unstack(x, task.intercept), 0).value + task.regulariser.ridge(x[:-1])

    def true_product(v: Array) -> Array:
        if has_exact_hessian(task):
            return restrict(H @ v)
        return restrict(H.centre(jax.jvp(jax.grad(smooth), (point,), (H.uncentre(v),))[1]))

    def roughly(outer: Solve) -> tuple[Array, Array]:
        def enough(solve: Solve) -> Array:
            rest = H.rest(solve)
            return (rest <= accuracy * solve.gain) | (solve.gain + rest <= tolerance * outer.gain)

        precondition = fixed(lambda r: restrict(inverse * r))
        solve = conjugate_gradients(
            lambda v: restrict(H @ v), outer.residual, precondition, enough, _MAX_PRODUCTS
        )
        return solve.x, 2 * (solve.gain + abs(H.rest(solve)))

    def is_done(solve: Solve) -> Array:
        return solve.size <= tolerance * 2 * solve.gain

    size = abs(b := restrict(H.centre(restrict(b)))).max()
    found = conjugate_gradients(
        true_product, b * reciprocal(size), roughly, is_done, _MAX_STEPS, flexible=True
    )
    return size * _checked(task, H.squares, H.uncentre(found.x), found.gain, is_done(found))


def _tolerance(task: Task) -> float:
    """The error that is allowed, in H's norm and squared: 0.1%, or six digits in float64."""
    return 1e-6 if task.dtype == np.float32 else 1e-12


def _free(task: Task, point: Any) -> Any:
    held = stack(Params(task.regulariser.at_kink(point[:-1])))
    return ~held & (is_coef(point) | task.fits_intercept)


def _restrict(task: Task, point: Any, vector: Any) -> Any:
    """The free entries, less their mean over the outputs where neither L1 nor a bound sees that."""
    vector = task.xp.where(free := _free(task, point), vector, 0)
    if not task.loss.shift_invariant:
        return vector
    has_l1 = stack(Params(task.regulariser.l1_for(point) + 0 * point[:-1])) > 0
    return vector - vector.mean(axis=1, keepdims=True) * (free & ~has_l1).all(axis=1, keepdims=True)


def _checked(task: Task, squares: Any, x: Any, gain: Any, is_done: Any) -> Any:
    """x, or NaN. Rounding it may move the scores by 1%, which no residual shows."""
    rounding = (squares * x * x).sum() * float(np.finfo(task.dtype).eps) ** 2
    return namespace(x).where(is_done & (rounding <= 1e-4 * 2 * gain), x, np.nan)
