"""Steps under a penalty of which only the proximal map is known.

A proximal gradient step alone crawls where the columns have different units. But the map's Jacobian
J there shows the face that the step has landed on, and a Newton step along that face does not.

See "Newton's method" in `docs/derivations.md`.
"""

from typing import NamedTuple

import numpy as np

from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import Projection
from noisyvr_jax.problems.regulariser import Regulariser
from noisyvr_jax.problems.stacked import inverse_root, stack
from noisyvr_jax.solver.model import Model, NewtonStep, dot

_MAX_ROUNDS, _MAX_FACES, _MAX_HALVINGS = 30, 10, 21


def penalty_rise(regulariser: Regulariser, point: np.ndarray, step: np.ndarray) -> float:
    """r(θ + Δ) − r(θ), where both are in the penalty's domain."""
    if isinstance(regulariser.own.open(), Projection):  # Rounding may leave a point off the set.
        return 0
    rise = regulariser.penalty_value((point + step)[:-1]) - regulariser.penalty_value(point[:-1])
    return rise if np.isfinite(rise) else 0


class _Point(NamedTuple):
    """Where a round has come to, with the model's slope there."""

    at: np.ndarray
    slope: np.ndarray


class _Move(NamedTuple):
    """From a point to `new`, the proximal point of `target`.

    Attributes:
        product: H times the move.
        gain: The model's, with the penalty.
    """

    target: np.ndarray
    new: np.ndarray
    product: np.ndarray
    gain: float

    @property
    def push(self) -> np.ndarray:
        """The rate times a subgradient of the penalty at `new`."""
        return self.target - self.new


def minimise(model: Model, point: np.ndarray) -> NewtonStep:
    """Rounds of a proximal gradient step and a Newton step on its face."""
    hessian, diagonal = model.hessian, model.hessian.variances + model.ridge
    # With an intercept, a constant column has no variance to bound the rate by.
    rate = longest = (
        inverse_root(diagonal + hessian.eps**0.5 * hessian.squares)[:-1].max() ** 2 or 1
    )
    here, gain, scales = _Point(point, model.gradient), 0.0, inverse_root(diagonal)
    for _ in range(_MAX_ROUNDS):
        rate, first = _descend(model, here, min(4 * rate, longest))
        here = _Point(first.new, here.slope + first.product)
        found, second = _newton(model, here, first.target, rate, gain + first.gain)
        # The face may be wrong. The residual is a subgradient, so its size would show that.
        residual = (here.slope + first.push / rate) * model.free
        likely = found.gain + ((scales * residual) ** 2 * ~model.is_constant(residual)).sum() / 2
        rest = np.fmin(likely + found.rest, model.proven_rest(residual))
        here = _Point(second.new, here.slope + second.product)
        gain = gain + first.gain + second.gain
        if model.is_enough(gain, likely, rest) or not first.gain + second.gain > 0:
            break
    # At the optimum, rounding can make the gain negative. Zero says that there is no step to check.
    return NewtonStep(hessian.uncentre(here.at - point), np.maximum(gain, 0), rest)


def _towards(model: Model, start: _Point, target: np.ndarray, rate: float) -> _Move:
    new = stack(Params(model.regulariser.prox(target[:-1], rate), target[-1]))
    product = model.multiply(step := new - start.at)
    fall = -dot(step, start.slope + product / 2)
    return _Move(target, new, product, fall - penalty_rise(model.regulariser, start.at, step))


def _descend(model: Model, start: _Point, rate: float) -> tuple[float, _Move]:
    """A proximal gradient step, and its rate: the largest up to `rate` that does not overshoot.

    A negligible overshoot is allowed. Beside one huge column, a rate without any would be too small
    to change the other coefficients' last digit, and so to show their face.
    """
    while True:
        move = _towards(model, start, start.at - rate * start.slope * model.is_coef, rate)
        curvature = dot(step := move.new - start.at, move.product)
        if not (rate * curvature > dot(step, step) and curvature > model.goal.aim / 100):
            return rate, move
        rate /= 4


def _newton(
    model: Model, start: _Point, target: np.ndarray, rate: float, gain: float
) -> tuple[NewtonStep, _Move]:
    """Newton's step on the face of `target`, and a move from it that does not lose.

    If the step leaves its face and loses, it is solved again on the one that it was mapped to.
    If that loses too, it is shortened until it gains, and solved on the face just beyond, as an
    active-set method would. Beside one long row, the shortened step alone gains next to nothing.
    """

    def across_faces(move: _Move) -> tuple[NewtonStep, _Move]:
        """The step on the first face, and the move from the last."""
        steps = []
        for _ in range(_MAX_FACES):
            residual = -(start.slope + move.product + move.push / rate) * model.free
            steps.append(found := _along_face(model, move.target, rate, residual, gain))
            old, move = move, _towards(model, start, move.target + found.step, rate)
            left = abs(move.push - old.push).max() > model.hessian.eps**0.5 * abs(found.step).max()
            if not (left and found.gain > 0) or move.gain > 0:
                break
        return steps[0], move

    moves = [_Move(target, start.at, np.zeros_like(target), 0)]
    found, move = across_faces(moves[0])
    if found.gain > 0 and not move.gain > 0:
        for halvings in range(_MAX_HALVINGS):
            lost, move = move, _towards(model, start, target + 0.5**halvings * found.step, rate)
            if move.gain > 0:
                break
        moves.append(across_faces(lost)[1])
    return found, max([*moves, move], key=lambda x: x.gain)


def _along_face(
    model: Model, target: np.ndarray, rate: float, residual: np.ndarray, gain: float
) -> NewtonStep:
    """J·e, where (JHJ + J(I − J)/rate)·e = J·residual. The second term is for a curved face."""

    def jacobian(vector: np.ndarray) -> np.ndarray:
        change = model.regulariser.prox_jacobian(target[:-1], rate, vector[:-1])
        return stack(Params(change, vector[-1]))

    def multiply(vector: np.ndarray) -> np.ndarray:
        along = jacobian(vector)
        return jacobian(model.multiply(along) + (vector - along) / rate)

    # J applied to a generic vector shows which entries can move, and how curved the face is.
    probe = np.sin(1 + np.arange(target.size)).reshape(target.shape)
    along = jacobian(probe * model.is_coef)
    curved = dot(along, probe - along) / dot(along, along)
    ridge = model.ridge + (curved / rate if curved > 64 * model.hessian.eps else 0) * model.is_coef
    free = model.free & ((along != 0) | ~model.is_coef) & ~model.is_constant(residual)
    found = model.solve(jacobian(residual), free, gain, multiply, ridge)
    return found._replace(step=jacobian(found.step))
