"""Steps under a penalty of which only the proximal map is known.

A proximal gradient step alone crawls where the columns have different units. But the map's Jacobian
J there shows the face that the step has landed on, and a Newton step along that face does not.

See "Newton's method" in `docs/derivations.md`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from noisyvr_jax._arrays import select
from noisyvr_jax.problems.boxes import Box
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import Projection
from noisyvr_jax.problems.stacked import inverse_root, stack
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver.model import Model, NewtonStep

_MAX_ROUNDS, _MAX_FACES = 30, 10
_SHORTEST = 2.0**-20


def penalty_rise(task: Task, point: Array, step: Array) -> Any:
    """r(θ + Δ) − r(θ), where both are in the penalty's domain."""
    if isinstance(task.penalty, Projection):  # Rounding may leave a point just off the set.
        return 0
    rise = task.regulariser.penalty_value((point + step)[:-1]) - task.regulariser.penalty_value(
        point[:-1]
    )
    return task.xp.where(task.xp.isfinite(rise), rise, 0)


class _Point(NamedTuple):
    """Where a round has come to, with the model's slope there."""

    at: Any
    slope: Any


class _Move(NamedTuple):
    """From a point to `new`, the proximal point of `target`.

    Attributes:
        product: H times the move.
        gain: The model's, with the penalty.
    """

    target: Any
    new: Any
    product: Any
    gain: Any

    @property
    def push(self) -> Array:
        """The rate times a subgradient of the penalty at `new`."""
        return self.target - self.new


def minimise(model: Model, point: Array, effort: Any) -> NewtonStep:
    """Rounds of a proximal gradient step and a Newton step on its face."""
    xp, hessian, eps = model.task.xp, model.hessian, np.finfo(point.dtype).eps
    scales = inverse_root(hessian.variances + model.ridge)
    # With an intercept, a constant column has no variance to bound the rate by.
    longest = inverse_root(hessian.variances + model.ridge + eps**0.5 * hessian.squares)[:-1].max()
    longest = xp.where(longest > 0, longest**2, 1)

    def one_round(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        rounds, last, start, rate, _ = carry
        rate, first = _descend(model, start, xp.minimum(4 * rate, longest))
        start = _Point(first.new, start.slope + first.product)
        so_far = last._replace(gain=last.gain + first.gain)
        found, second = _newton(model, start, first.target, rate, so_far)
        # The face may be wrong. The residual is a subgradient, so its size would show that.
        residual = (start.slope + first.push / rate) * model.free
        likely = found.gain + ((scales * residual) ** 2 * ~_is_constant(model, residual)).sum() / 2
        rest = xp.fmin(likely + found.rest, model.proven_rest(residual))
        step = NewtonStep(second.new - point, so_far.gain + second.gain, rest, found.effort)
        done = model.enough(step.gain, likely, rest) | ~(first.gain + second.gain > 0)
        return rounds + 1, step, _Point(second.new, start.slope + second.product), rate, done

    def going(carry: tuple[Any, ...]) -> Array:
        return ~carry[4] & (carry[0] < _MAX_ROUNDS)

    zero = xp.zeros((), point.dtype)
    none = NewtonStep(xp.zeros_like(point), zero, zero, effort)
    carry = np.int32(0), none, _Point(point, model.gradient), longest, np.False_
    found = model.task.backend.while_loop(going, one_round, carry)[1]
    # At the optimum, rounding can make the gain negative. Zero says that there is no step to check.
    return found._replace(step=hessian.uncentre(found.step), gain=xp.maximum(found.gain, 0))


def _towards(model: Model, start: _Point, target: Array, rate: Array) -> _Move:
    task = model.task
    new = stack(Params(task.regulariser.prox(target[:-1], rate), target[-1]))
    step = new - start.at
    product = model.multiply(step)
    fall = -task.backend.dot(step, start.slope + product / 2)
    return _Move(target, new, product, fall - penalty_rise(task, start.at, step))


def _stay(start: _Point, target: Array) -> _Move:
    return _Move(target, start.at, 0 * start.at, 0 * start.at.sum())


def _descend(model: Model, start: _Point, rate: Array) -> tuple[Array, _Move]:
    """A proximal gradient step, and its rate: the largest up to `rate` that does not overshoot.

    A negligible overshoot is allowed. Beside one huge column, a rate without any would be too small
    to change the other coefficients' last digit, and so to show their face.
    """
    xp, dot = model.task.xp, model.task.backend.dot

    def attempt(carry: tuple[Array, _Move, Array]) -> tuple[Array, _Move, Array]:
        rate = carry[0]
        move = _towards(model, start, start.at - rate * start.slope * model.is_coef, rate)
        step = move.new - start.at
        curvature = dot(step, move.product)
        too_long = (rate * curvature > dot(step, step)) & (curvature > model.goal.aim / 100)
        return xp.where(too_long, rate / 4, rate), move, too_long

    first = rate, _stay(start, start.at), np.True_
    return model.task.backend.while_loop(lambda carry: carry[2], attempt, first)[:2]


def _newton(
    model: Model, start: _Point, target: Array, rate: Array, so_far: NewtonStep
) -> tuple[NewtonStep, _Move]:
    """Newton's step on the face of `target`, and a move from it that does not lose.

    If the step leaves its face and loses, it is solved again on the one that it was mapped to.
    If that loses too, it is shortened until it gains, and solved on the face just beyond, as an
    active-set method would. Beside one long row, the shortened step alone gains next to nothing.
    """
    backend, xp, stay = model.task.backend, model.task.xp, _stay(start, target)

    def solve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        faces, first, old, _ = carry
        residual = -(start.slope + old.product + old.push / rate) * model.free
        found = _along_face(model, old.target, rate, residual, first.effort, so_far.gain)
        move = _towards(model, start, old.target + found.step, rate)
        rounding = np.finfo(rate.dtype).eps ** 0.5 * abs(found.step).max()
        left = abs(move.push - old.push).max() > rounding
        again = left & (found.gain > 0) & ~(move.gain > 0) & (faces < _MAX_FACES)
        return faces + 1, backend.when(faces == 1, lambda: found, first), move, again

    def shortened(found: NewtonStep, lost: _Move) -> tuple[_Move, _Move]:
        """The shortest move that loses, and the one that is half as long."""

        def halve(carry: tuple[Array, _Move, _Move]) -> tuple[Array, _Move, _Move]:
            length = carry[0] / 2
            return length, carry[2], _towards(model, start, target + length * found.step, rate)

        def fails(carry: tuple[Array, _Move, _Move]) -> Array:
            return ~(carry[2].gain > 0) & (carry[0] > _SHORTEST)

        return backend.while_loop(fails, halve, (2 * xp.ones_like(rate), lost, lost))[1:]

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        turn, first, origin, best, _ = carry
        _, found, move, _ = backend.while_loop(
            lambda carry: carry[3], solve, (np.int32(1), first, origin, np.True_)
        )
        again = (turn == 0) & ~(move.gain > 0) & (found.gain > 0)
        origin, move = backend.when(again, lambda: shortened(found, move), (origin, move))
        first, best = select(turn == 0, found, first), select(move.gain > best.gain, move, best)
        return turn + 1, first, origin, best, again

    carry = np.int32(0), so_far, stay, stay, np.True_
    _, found, _, best, _ = backend.while_loop(lambda carry: carry[4], attempt, carry)
    return found, best


def _along_face(
    model: Model, target: Array, rate: Array, residual: Array, effort: Any, gain: Array
) -> NewtonStep:
    """J·e, where (JHJ + J(I − J)/rate)·e = J·residual. The second term is for a curved face."""
    task, xp, dot = model.task, model.task.xp, model.task.backend.dot

    def jacobian(vector: Array) -> Array:
        change = task.backend.call(_prox_jvp, task.penalty_box, target[:-1], rate, vector[:-1])
        return stack(Params(change, vector[-1]))

    def multiply(vector: Array) -> Array:
        along = jacobian(vector)
        return jacobian(model.multiply(along) + (vector - along) / rate)

    # J applied to a generic vector shows which entries can move, and how curved the face is.
    probe = xp.sin(1 + xp.arange(target.size, dtype=target.dtype)).reshape(target.shape)
    along = jacobian(probe * model.is_coef)
    curved = xp.nan_to_num(dot(along, probe - along) / dot(along, along))
    curved = xp.where(curved > 64 * np.finfo(target.dtype).eps, curved / rate, 0)
    free, ridge = model.free & ((along != 0) | ~model.is_coef), model.ridge + curved * model.is_coef
    free &= ~_is_constant(model, residual)
    found = model.solve(jacobian(residual), free, effort, multiply, ridge, gain)
    return found._replace(step=jacobian(found.step))


def _is_constant(model: Model, slope: Array) -> Array:
    """Columns whose variance and slope are only rounding, so that their ratio is no step."""
    squares, eps = model.hessian.squares, np.finfo(slope.dtype).eps
    flat = model.hessian.variances + model.ridge <= 8 * eps * squares
    return flat & (slope**2 <= 30**2 * model.goal.rounding * squares)


@jax.jit
def _prox_jvp(penalty_box: Box, at: Array, rate: Array, change: Array) -> Array:
    def prox(x: Array) -> Array:
        return penalty_box.open().prox(x, rate).astype(x.dtype)

    # A norm has no derivative at zero, where a ball's projection is the identity.
    moved = jax.jvp(prox, (at,), (change,))[1]
    return jnp.where(jnp.isfinite(moved), moved, change)
