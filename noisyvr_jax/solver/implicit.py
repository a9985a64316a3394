"""Derivatives of an optimum by the problem's settings and data.

The gradient G is zero at the optimum whatever the inputs are, so a change t of them moves it by
−H⁻¹·J·t, where J is G's derivative by the inputs. A bound also carries its coefficient along.

See "Derivatives of the optimum" in `docs/derivations.md`.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from noisyvr_jax._arrays import AnyArray, Setting, namespace, reciprocal
from noisyvr_jax._tracing import call_back, has_tangent
from noisyvr_jax.exact.evaluation import digits_of, has_exact_hessian, why_inexact
from noisyvr_jax.exact.objective import evaluate
from noisyvr_jax.optimizers.newton import Solve, conjugate_gradients, fixed
from noisyvr_jax.problems import placement
from noisyvr_jax.problems.params import Params, is_coef, stack, unstack
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.rows import DenseRows
from noisyvr_jax.solver.criteria import Tolerances
from noisyvr_jax.solver.hessian import choose_preconditioner
from noisyvr_jax.solver.in_trace import TracedHessian
from noisyvr_jax.solver.model import Model
from noisyvr_jax.solver.passes import KernelPasses
from noisyvr_jax.solver.vectors import dot

T = TypeVar("T")

Inputs = dict[str, Any]  # Some fields of a problem, by name.

_SETTINGS = ("l2", "noise_box", "penalty_box", "loss_fn", "bounds")
_DATA = ("offsets", "weights", "targets", "rows")

_MAX_STEPS = 40  # Enough for a preconditioner that is off by a factor of a hundred.
_CHEAP_FACTOR = 100  # In products, of which an accurate solve by the diagonal takes more.
_MAX_PRODUCTS = 1000  # In one rough solve. The next step goes on from where it stopped.
_NUDGE = 1e-5  # How far a central difference moves the scores, as a root mean square.


def at_optimum(
    problem: Problem, params: Params, converged: ArrayLike = True, backend: str = "auto"
) -> Params:
    """Returns `params`, which must minimise `problem`, with the derivatives of the minimiser.

    They are first derivatives, forward or reverse, by any setting, and by the weights, offsets,
    dense rows and real targets. They are NaN unless `converged`, and where the linear solve fails.
    `params` must lie exactly on its zeros under L1, and on its bounds.
    """
    calls_back = backend == "auto" and placement.can_call_back(problem)
    return _at_optimum(calls_back, problem, params, _hidden_inputs(problem), converged)


def _hidden_inputs(problem: Problem) -> list[Array]:
    """Traced values that a user's loss, noise or penalty holds outside the problem's leaves."""

    def use(problem: Problem) -> object:
        coef = problem.zero_params().coef
        has_variances = problem.noise is not None and not problem.custom_noise
        variances = problem.unit_variances() if has_variances else None
        loss = problem.loss_fn.value(coef[:1], problem.targets[:1])
        return loss, problem.regulariser.value(coef), variances

    return jax.closure_convert(use, problem)[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _at_optimum(
    calls_back: bool, problem: Problem, params: Params, hidden: list[Array], converged: ArrayLike
) -> Params:
    return params


def _at_optimum_jvp(calls_back: bool, primals: tuple, tangents: tuple) -> tuple[Params, Params]:
    (problem, params, _, converged), (changes, _, hidden, _) = primals, tangents
    names = [name for name in (*_SETTINGS, *_DATA) if has_tangent(getattr(changes, name))]
    if "targets" in names and problem.loss_fn.labels != "real":
        names.remove("targets")
    if not names and not has_tangent(hidden):
        return params, jax.tree.map(jnp.zeros_like, params)
    if (reason := _why_undefined(problem, names, has_tangent(hidden))) is not None:
        raise TypeError(f"The optimum cannot be differentiated: {reason}.")

    def filled(x: Array) -> Array:
        return jnp.zeros(x.shape, problem.dtype) if not has_tangent(x) else x.astype(problem.dtype)

    change = jax.tree.map(filled, _read(changes, names))
    move = _move_of_optimum(*_forbid_second_derivatives((problem, params)), change, calls_back)
    factor = jnp.where(converged, 1, jnp.nan)
    return params, jax.tree.map(lambda x: x * factor.astype(x.dtype), move)


_at_optimum.defjvp(_at_optimum_jvp, symbolic_zeros=True)


def _why_undefined(problem: Problem, names: list[str], by_hidden: bool) -> str | None:
    if (reason := why_inexact(problem)) is not None:
        return f"the objective can only be sampled, since {reason}"
    if not problem.separable_penalty:
        return "the penalty is neither None nor L1"
    if by_hidden:
        return "the loss or the noise closes over the value that it is differentiated by"
    is_matrix = isinstance(problem.rows, DenseRows) and problem.rows.values.ndim == 2
    if "rows" in names and not is_matrix:
        return "a derivative by `X` needs it to be a dense matrix"
    if problem.rows.mesh is not None:
        return "its rows are sharded"
    return None


@jax.custom_jvp
def _forbid_second_derivatives(tree: T) -> T:
    """The identity. Without it, second derivatives would take H and J for constants."""
    return tree


@_forbid_second_derivatives.defjvp
def _refuse(primals: object, tangents: object) -> NoReturn:
    raise TypeError("The optimum has first derivatives only: it cannot be differentiated twice.")


def _read(problem: Problem, names: Iterable[str]) -> Inputs:
    return {x: problem.rows.values if x == "rows" else getattr(problem, x) for x in names}


def _write(problem: Problem, inputs: Inputs) -> Problem:
    if "rows" in inputs and isinstance(problem.rows, DenseRows):
        inputs = inputs | {"rows": dataclasses.replace(problem.rows, values=inputs["rows"])}
    return problem.with_fields(**inputs)


def _following_bounds(
    problem: Problem, params: Params
) -> Callable[[tuple[Array, Array] | None], Array]:
    """Maps other bounds to the parameters, with those that press on a bound still on it."""
    coef, regulariser = params.coef, problem.regulariser
    slopes = evaluate(problem, params).gradient[:-1] + regulariser.ridge_gradient(coef)
    slopes = regulariser._replace(bounds=None).min_norm_subgradient(coef, slopes)
    lower, upper = regulariser.bounds_for(coef)
    pressing = [(coef <= lower) & (slopes > 0), (coef >= upper) & (slopes < 0)]

    def placed(bounds: tuple[Array, Array] | None) -> Array:
        limits = regulariser._replace(bounds=bounds).bounds_for(coef)
        return stack(params._replace(coef=jnp.select(pressing, limits, coef)))

    return placed


@functools.partial(jax.jit, static_argnums=3)
def _move_of_optimum(problem: Problem, params: Params, change: Inputs, calls_back: bool) -> Params:
    """−H⁻¹·J·change, in a form that JAX can transpose although its loops have no fixed length."""
    given = jax.tree.map(lambda x: jnp.asarray(x, problem.dtype), _read(problem, change))
    problem = _write(problem, given)
    inputs, point = _read(problem, change), stack(params)
    placed = _following_bounds(problem, params) if "bounds" in change else lambda bounds: point
    zeros = jnp.zeros_like(point)

    def place(inputs: Inputs) -> Array:
        return placed(inputs.get("bounds"))

    def objective(inputs: Inputs, move: Array) -> Array:
        """F near the optimum, with the signs held fixed. J is its mixed second derivative."""
        own, moved = _write(problem, inputs), unstack(place(inputs) + move, problem.intercept)
        l1 = own.regulariser.l1_for(moved.coef) * jnp.sign(params.coef)
        smooth = evaluate(own, moved, 0).value + own.regulariser.ridge(moved.coef)
        return smooth + (l1 * moved.coef).sum()

    def point_and_gradient(inputs: Inputs) -> tuple[Array, Array]:
        return place(inputs), jax.grad(objective, 1)(inputs, zeros)

    def solve(b: Array) -> Array:
        if calls_back:
            return call_back(_solve_on_host, jax.eval_shape(lambda: b), problem, point, b)
        with jax.default_matmul_precision("highest"):
            return _solve_in_trace(problem, point, b)

    def forward(_: object, pair: tuple[Inputs, Array]) -> tuple[Inputs, Array]:
        carried, pushed = jax.jvp(point_and_gradient, (inputs,), pair[:1])[1]
        return jax.tree.map(jnp.zeros_like, inputs), carried - solve(pushed)

    def backward(_: object, pair: tuple[Inputs, Array]) -> tuple[Inputs, Array]:
        pulled = jax.jvp(lambda x: jax.grad(objective)(inputs, x), (zeros,), (-solve(pair[1]),))[1]
        return jax.tree.map(jnp.add, pulled, jax.vjp(place, inputs)[1](pair[1])[0]), zeros

    # `custom_linear_solve` is how JAX is given a linear map with its transpose. It needs them
    # square, so both act on a pair (inputs, parameters), whose leaves must all depend on `change`,
    # even those of an input that stands still, such as one bound of the two.
    nothing = sum(x.ravel()[:0].sum() for x in jax.tree.leaves(change))
    pair = jax.tree.map(lambda x: x + nothing, (change, zeros))
    _, move = lax.custom_linear_solve(lambda x: x, pair, forward, backward)
    return unstack(move, problem.intercept)


class _AccurateModel(Model):
    """A model whose solves go on until the squared error is at most `accuracy`, relatively."""

    accuracy: float

    def is_enough(self, gain: float, likely: float, remainder: float) -> bool:
        return remainder <= self.accuracy * gain


def _solve_on_host(whole: Problem, point: np.ndarray, b: np.ndarray) -> np.ndarray:
    """H⁻¹b on the entries that L1 and the bounds leave free, or NaN if it cannot be found.

    Under a quadrature a true product costs as much as dozens with the Hessian of Newton's steps. So
    conjugate gradients on the true one take few steps, each preconditioned by a solve with the
    other. Directions in which the objective is flat are left out. It runs no JAX.
    """
    with placement.on_host(whole) as problem:
        passes = KernelPasses(problem)
        point, b = placement.to_host((point, b))
        tolerance = _tolerance(whole)
        regulariser, digits = passes.regulariser, digits_of(whole.dtype)
        hessian = passes.hessian(point, at := passes.evaluate(point, digits), regulariser.l2)
        free, zeros = _free(problem, point), np.zeros_like(point)
        unlimited = Tolerances(np.inf, np.inf, np.inf, 0, 0, 0)
        model = _AccurateModel(passes, regulariser, hessian, zeros, unlimited)
        # An exact Hessian needs one solve. Any other is worth only a digit.
        model.accuracy = tolerance / 4 if passes.has_exact_hessian else 0.1
        if choose_preconditioner(hessian).cost <= _CHEAP_FACTOR:  # It also finds flat directions.
            model.effort = _MAX_PRODUCTS + 1

        def true_product(v: np.ndarray) -> np.ndarray:
            if passes.has_exact_hessian:
                return model.multiply(v)
            move, diagonal = hessian.uncentre(v), hessian.variances + hessian.ridge - hessian.l2
            h = _NUDGE * np.sqrt(at.columns.total.sum() / dot(v, diagonal * v))
            h = np.fmin(h, 1 / abs(v).max())
            up, down = (passes.evaluate(point + x * move, digits, order=1) for x in (h, -h))
            return hessian.centre((up.gradient - down.gradient) / (2 * h)) + hessian.l2 * v

        # Flexible conjugate gradients (Notay 2000), as the preconditioner changes at each step.
        residual = _restrict(problem, point, hessian.centre(_restrict(problem, point, b)))
        x, gain = zeros, 0.0
        direction, product, curvature = zeros, zeros, 1.0
        for _ in range(_MAX_STEPS):
            rough = model.solve(residual, free, gain * tolerance / model.accuracy)
            if is_done := rough.gain + rough.remainder <= tolerance * gain:
                break
            direction = rough.step - dot(rough.step, product) / curvature * direction
            product = _restrict(problem, point, true_product(direction))
            slope, curvature = dot(direction, residual), dot(direction, product)
            if not curvature > 0:
                break
            x, residual = x + slope / curvature * direction, residual - slope / curvature * product
            gain += slope**2 / curvature / 2
        return _checked(whole, hessian.squares, hessian.uncentre(x), gain, is_done)


def _solve_in_trace(problem: Problem, point: Array, b: Array) -> Array:
    """`_solve_on_host`, in JAX and in the rows' dtype."""
    params, tolerance = unstack(point, problem.intercept), _tolerance(problem)
    H = TracedHessian(problem, point, evaluate(problem, params, 2))
    inverse = reciprocal(H.diagonal)
    accuracy = max(tolerance, 1e-8) / 4 if has_exact_hessian(problem) else 0.1

    def restrict(v: Array) -> Array:
        return _restrict(problem, point, v)

    def smooth(x: Array) -> Array:
        loss = evaluate(problem, unstack(x, problem.intercept), 0).value
        return loss + problem.regulariser.ridge(x[:-1])

    def true_product(v: Array) -> Array:
        if has_exact_hessian(problem):
            return restrict(H @ v)
        return restrict(H.centre(jax.jvp(jax.grad(smooth), (point,), (H.uncentre(v),))[1]))

    def roughly(outer: Solve) -> tuple[Array, Array]:
        def enough(solve: Solve) -> Array:
            remainder = H.remainder(solve)
            is_negligible = solve.gain + remainder <= tolerance * outer.gain
            return (remainder <= accuracy * solve.gain) | is_negligible

        precondition = fixed(lambda r: restrict(inverse * r))
        solve = conjugate_gradients(
            lambda v: restrict(H @ v), outer.residual, precondition, enough, _MAX_PRODUCTS
        )
        return solve.x, 2 * (solve.gain + abs(H.remainder(solve)))

    def is_done(solve: Solve) -> Array:
        return solve.size <= tolerance * 2 * solve.gain

    size = abs(b := restrict(H.centre(restrict(b)))).max()
    solved = conjugate_gradients(
        true_product, b * reciprocal(size), roughly, is_done, _MAX_STEPS, flexible=True
    )
    return size * _checked(problem, H.squares, H.uncentre(solved.x), solved.gain, is_done(solved))


def _tolerance(problem: Problem) -> float:
    """The error that is allowed, in H's norm and squared: 0.1%, or six digits in float64."""
    return 1e-6 if problem.dtype == np.float32 else 1e-12


def _free(problem: Problem, point: AnyArray) -> AnyArray:
    held = stack(Params(problem.regulariser.at_kink(point[:-1])))
    return problem.xp.logical_and(~held, is_coef(point) | problem.fits_intercept)


def _restrict(problem: Problem, point: AnyArray, vector: AnyArray) -> AnyArray:
    """The free entries, less their mean over the outputs where neither L1 nor a bound sees that."""
    vector = problem.xp.where(free := _free(problem, point), vector, 0)
    if not problem.loss_fn.shift_invariant:
        return vector
    has_l1 = stack(Params(problem.regulariser.l1_for(point) + 0 * point[:-1])) > 0
    return vector - vector.mean(axis=1, keepdims=True) * (free & ~has_l1).all(axis=1, keepdims=True)


def _checked(
    problem: Problem, squares: AnyArray, x: AnyArray, gain: Setting, is_done: ArrayLike
) -> AnyArray:
    """x, or NaN if the solve stopped short or rounding x may move the scores by 1%."""
    rounding = (squares * x * x).sum() * float(np.finfo(problem.dtype).eps) ** 2
    return namespace(x).where(is_done & (rounding <= 1e-4 * 2 * gain), x, np.nan)
