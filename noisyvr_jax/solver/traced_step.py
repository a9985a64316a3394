"""One damped Newton step in JAX, on a face of the penalty, with a diagonal preconditioner."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import expand, reciprocal, scale_rows
from noisyvr_jax.exact import curvature
from noisyvr_jax.exact.blocks import FlatMatrix
from noisyvr_jax.exact.evaluation import Evaluation
from noisyvr_jax.optimizers.newton import Solve, conjugate_gradients, fixed
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.regulariser import Regulariser
from noisyvr_jax.problems.stacked import is_coef, stack
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver.preconditioning import least_share

_LEAST_PRODUCTS, _MAX_PRODUCTS, _MAX_FACES = 8, 500, 8


class Quadratic:
    """`Hessian` in JAX, with a `damping` as in `Stepper`. Its intercept is centred too.

    Attributes:
        damping: The share of its diagonal that is added to it.
    """

    def __init__(self, task: Task, point: Array, at: Evaluation, damping: Any = 0.0) -> None:
        self._task, sums, rows, matrix = task, at.columns, at.rows, FlatMatrix(task.rows)
        total, first, squares = sums[:3]
        if rows.secants is not None:
            (total, first, squares), rows = curvature.damped(task, matrix, rows, damping)
        self._rows, self._matrices = rows, curvature.matrices_of(matrix, rows)

        mean = first.reshape(len(first), -1).sum(axis=1) * reciprocal(total.sum())
        mean = expand(mean, first.ndim) * (task.fits_intercept or task.sides == 2)
        variances = squares - mean * (2 * first - mean * total[None])
        variances = jnp.maximum(variances, 4 * jnp.finfo(task.dtype).eps * squares)
        self._mean, self.squares = stack(Params(mean)), stack(Params(squares))

        l2 = task.regulariser.l2_for(first) + jnp.zeros_like(first)
        self.ridge = stack(Params(l2 if sums.noise is None else l2 + sums.noise))
        self.diagonal = self.ridge + stack(Params(variances, total * task.fits_intercept))
        self.convexity = stack(Params(l2, total))
        # Where damping by row will do, a long row's share of the diagonal would freeze the step.
        self.damping = 0 if rows.secants is not None and task.is_smooth else damping
        self.ridge += self.damping * is_coef(point) * self.diagonal

        self._levelled = self._coupling = None
        if task.loss.shift_invariant and sums.noise is not None:
            self._levelled = curvature.Levelled.of(sums.noise, squares, total)
        if sums.third is not None:
            along = stack(Params(scale_rows(task.unit_variances(), point[:-1])))
            self._coupling = along, self.centre(sums.third) + sums.fourth[None] / 2 * along

    def centre(self, gradient: Array) -> Array:
        task = self._task
        is_fitted = is_coef(gradient) | task.fits_intercept
        gradient = (gradient - self._mean * gradient[-1:]) * is_fitted
        if not task.loss.shift_invariant:
            return gradient
        ignores_shift = task.is_smooth | ~is_coef(gradient)
        return gradient - gradient.mean(axis=1, keepdims=True) * ignores_shift

    def uncentre(self, step: Array) -> Array:
        return step.at[-1].add(-(self._mean * step).sum(axis=0) * self._task.fits_intercept)

    def __matmul__(self, v: Array) -> Array:
        multiply = functools.partial(curvature.product, self._task, self._matrices, self._rows)
        if (levelled := self._levelled) is None:
            product = self.centre(multiply(self.uncentre(v)))
        else:
            product = self.centre(levelled.times(multiply, self.uncentre(v))) - levelled.noise * v
        for a, b in () if self._coupling is None else (self._coupling, self._coupling[::-1]):
            product += a * (b * v).sum(axis=0, keepdims=True)
        return product + self.ridge * v

    def rest(self, solve: Solve) -> Array:
        """The most that a residual could gain, by `l2` or by the curvature that rounding shows."""
        presumed = solve.size / least_share(float(jnp.finfo(solve.size.dtype).eps)) / 2
        return jnp.fmin(self.proven_rest(solve), presumed)

    def proven_rest(self, solve: Solve) -> Array:
        return jnp.where(solve.residual == 0, 0, solve.residual**2 / self.convexity).sum() / 2


class TracedStep(NamedTuple):
    """A step to `end`, which the penalty allows.

    Attributes:
        gain: What the damped model gains by it.
        gap: A bound on what that model could gain.
        size: Σ_j θ_j²·H_jj without the damping, as `lacks_digits` takes it.
    """

    end: Array
    gain: Array
    gap: Array
    size: Array


class _Prox(NamedTuple):
    """The penalty's proximal map, for stacked vectors.

    Attributes:
        rate: Its step size.
        apply: The map.
        jacobian: `jacobian(at, v)` is its derivative along v.
    """

    rate: Array
    apply: Callable[[Array], Array]
    jacobian: Callable[[Array, Array], Array]


def propose(
    task: Task,
    point: Array,
    gradient: Array,
    at: Evaluation,
    damping: Any,
    claim: Array,
    excess: Array,
    probes: bool = True,
) -> TracedStep:
    """The step from a point where F without the penalty has this `gradient`.

    A proximal gradient step finds a face of the penalty. The step along it is J·e, where J is the
    proximal map's Jacobian and (JHJ + J(I − J)/rate)·e = −J·(a subgradient). If that leaves the
    face, it is solved again on the next. If it `probes`, the gap counts nearly flat directions too.
    `claim` and `excess` are as in `Goal`.
    """
    H, regulariser, coef = Quadratic(task, point, at, damping), task.regulariser, point[:-1]
    gradient, eps = H.centre(gradient), jnp.finfo(task.dtype).eps
    if regulariser.own is None:  # With the signs fixed, L1 is linear, and its kinks are bounds.
        downhill = -regulariser.least_slopes(coef, gradient[:-1])
        signs = jnp.sign(jnp.where(coef == 0, downhill, coef))
        gradient += stack(Params(regulariser.l1_for(coef) * signs))
    # Where F is linear, a coefficient gets enough curvature to keep its gain within reach.
    extra = jnp.maximum(gradient**2 * reciprocal(4 * excess) - H.diagonal, 0)
    H.ridge, inverse = H.ridge + extra, reciprocal((1 + H.damping) * H.diagonal + extra)
    jacobi = fixed(lambda r: inverse * r)

    if regulariser.own is None:
        held = regulariser.at_kink(coef) & (downhill == 0)
        prox = _clipping(regulariser.walls(signs), held, coef, inverse[:-1])
    else:
        prox = _own_prox(regulariser, inverse[:-1])
    per_rate = stack(Params(reciprocal(prox.rate) + jnp.zeros_like(coef)))

    unit = 1 if task.loss.flat_tails else 2 * excess  # As for `Goal.rounding`.
    rounding = 4 * eps**2 * unit / task.count * jnp.vdot(H.squares, inverse)
    generic = jnp.sin(jnp.arange(1, point.size + 1, dtype=point.dtype) ** 1.5).reshape(point.shape)
    generic = H.centre(generic * jnp.sqrt(H.diagonal) * is_coef(point))

    def flat_gain(multiply: Callable[[Array], Array], b: Array, solve: Solve) -> Array:
        """What a direction much flatter than H's diagonal could gain, which `rest` presumes away.

        For a generic b, twice the gain of a solve is about the sum of the inverse eigenvalues.
        """
        is_due = (solve.gain <= claim) & (damping <= eps) & (H.proven_rest(solve) > claim / 10)
        unseen = solve.size + rounding / point.size

        def is_probed(probe: Solve) -> Array:
            return (probe.size <= 1e-4) | (unseen * probe.gain > claim)

        probe = conjugate_gradients(multiply, is_due * b, jacobi, is_probed, _MAX_PRODUCTS)
        return unseen * probe.gain

    def is_solved(solve: Solve) -> Array:
        rough, rest = solve.size / 2 <= 1e-3 * solve.gain, H.rest(solve)
        # A long row swells the diagonal, so the residual looks small once that row is solved for.
        # Stopping there left one such Huber fit in six far from its optimum.
        rough &= (solve.products >= _LEAST_PRODUCTS) | (rest <= solve.gain)
        # Without `l2`, more products could only follow rounding along a flat direction.
        sharp = (rest <= claim / 10) & (rough | (regulariser.convexity == 0))
        return sharp | (rough & ((solve.gain > claim) | (damping > eps)))

    def on_face(carry: Any) -> Any:
        faces, target, _, first_gap = carry

        def multiply(v: Array) -> Array:
            along = prox.jacobian(target, v)
            return prox.jacobian(target, H @ along + (v - along) * per_rate)

        new = prox.apply(target)
        move = new - point
        residual = -(gradient + H @ move + (target - new) * per_rate)
        b = prox.jacobian(target, residual)
        solve = conjugate_gradients(multiply, b, jacobi, is_solved, _MAX_PRODUCTS)
        along = prox.jacobian(target, solve.x)

        bend = abs(prox.apply(target + along) - new - along).max()
        has_left = bend > eps**0.5 * abs(along).max() + 4 * eps * abs(new).max()
        flat = flat_gain(multiply, prox.jacobian(target, generic), solve) if probes else 0
        gap = abs(jnp.vdot(move, H.diagonal * move)) + solve.gain + jnp.maximum(H.rest(solve), flat)
        # The face may be wrong. The residual is a subgradient, so its size would show that.
        gap += jnp.vdot(residual, inverse * residual) / 2
        # A user's penalty may still pull on a coefficient that has neither a slope nor curvature.
        gap += abs(residual * new).sum(where=inverse == 0)
        return faces + 1, target + along, has_left, jnp.where(faces == 0, gap, first_gap)

    target = point if task.is_smooth else point - stack(Params(prox.rate * gradient[:-1]))
    start = jnp.int32(0), target, jnp.asarray(True), jnp.zeros((), task.dtype)
    _, target, _, gap = lax.while_loop(lambda x: x[2] & (x[0] < _MAX_FACES), on_face, start)

    end = prox.apply(target)
    move = end - point
    gain = -jnp.vdot(move, gradient + H @ move / 2)
    if regulariser.own is not None:
        rise = regulariser.penalty_value(end[:-1]) - regulariser.penalty_value(coef)
        gain -= jnp.nan_to_num(rise, posinf=0, neginf=0)
    gap = (jnp.maximum(gap, gain) + rounding) * curvature.overstatement(task, at.columns, coef)
    end = stack(Params(end[:-1], point[-1] + H.uncentre(move)[-1]))
    if task.loss.shift_invariant and regulariser.own is None:
        end = stack(Params(_best_shift(regulariser, end[:-1]), end[-1] - end[-1].mean()))
    return TracedStep(end, gain, gap, jnp.vdot(at.columns.squares, coef**2))


def _best_shift(regulariser: Regulariser, coef: Array) -> Array:
    """Adds to each column's outputs the amount at which the regulariser is least.

    Softmax does not see it, so beside a huge column's curvature a solve would miss it. The
    minimum of a parabola plus K kinks is a median of 2K + 1 points (Li and Osher, 2009).
    """
    outputs, (lower, upper) = coef.shape[1], regulariser.bounds_for(coef)
    pulls = regulariser.l1_for(coef) * jnp.arange(-outputs, outputs + 1, 2)[None] / outputs
    moves = jnp.where(pulls == 0, 0, pulls / regulariser.l2_for(coef))
    vertices = coef.mean(axis=1, keepdims=True) + moves
    centre = jnp.sort(jnp.concatenate([coef, vertices], axis=1), axis=1)[:, outputs, None]
    least, most = coef.max(axis=1, keepdims=True) - upper, coef.min(axis=1, keepdims=True) - lower
    return regulariser.clipped(coef - jnp.clip(centre, least, most))


def _clipping(walls: tuple[Array, Array], held: Array, coef: Array, rates: Array) -> _Prox:
    """It keeps each coefficient between its `walls`, and where it is if it is `held`."""
    lower, upper = (jnp.where(held, coef, wall) for wall in walls)

    def apply(x: Array) -> Array:
        return stack(Params(jnp.clip(x[:-1], lower, upper), x[-1]))

    def jacobian(at: Array, v: Array) -> Array:
        inside = (at[:-1] >= lower) & (at[:-1] <= upper) & ~held
        return stack(Params(inside * v[:-1], v[-1]))

    return _Prox(rates, apply, jacobian)


def _own_prox(regulariser: Regulariser, rates: Array) -> _Prox:
    """A user's penalty takes one rate: the geometric mean of the columns' largest and least."""
    usable = rates > 0
    rate = jnp.sqrt(rates.max()) * jnp.sqrt(rates.min(where=usable, initial=1e30))
    rate = jnp.where(usable.any(), rate, 1)

    def apply(x: Array) -> Array:
        return stack(Params(regulariser.prox(x[:-1], rate), x[-1]))

    def jacobian(at: Array, v: Array) -> Array:
        return stack(Params(regulariser.prox_jacobian(at[:-1], rate, v[:-1]), v[-1]))

    return _Prox(rate, apply, jacobian)
