"""Steps under a penalty of which only the proximal map is known.

A proximal gradient step alone crawls where the columns have different units. But the map's Jacobian
J there shows the face that the step has landed on, and a Newton step along that face does not.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from noisyvr_jax.problems.boxes import Box
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import Projection
from noisyvr_jax.problems.stacked import inverse_root, stack
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver.model import Model, Step

_MAX_ROUNDS = 30
_SHORTEST = 2.0**-20


def penalty_rise(task: Task, point: Array, step: Array) -> Any:
    """r(θ + Δ) − r(θ), where both are in the penalty's domain."""
    if isinstance(task.penalty, Projection):  # Rounding may leave a point just off the set.
        return 0
    rise = task.penalty_value((point + step)[:-1]) - task.penalty_value(point[:-1])
    return task.xp.where(task.xp.isfinite(rise), rise, 0)


def minimise(model: Model, point: Array, effort: Any) -> Step:
    """Rounds of a proximal gradient step and a Newton step on its face."""
    task, xp, backend = model.task, model.task.xp, model.task.backend
    scales = inverse_root(model.hessian.variances + model.ridge)
    rates = scales[:-1] ** 2

    def towards(at: Array, slope: Array, target: Array, rate: Array) -> tuple[Any, ...]:
        """The proximal point of `target`, H times the move to there, and the model's gain."""
        new = stack(Params(task.prox(target[:-1], rate), target[-1]))
        product = model.multiply(new - at)
        gain = -backend.dot(new - at, slope + product / 2) - penalty_rise(task, at, new - at)
        return new, product, gain

    def one_round(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        rounds, last, at, slope, rate, _ = carry

        def lower(trial: tuple[Any, ...]) -> tuple[Any, ...]:
            rate = trial[0] / 4
            new, product, gain = towards(at, slope, at - rate * slope * model.is_coef, rate)
            too_long = rate * backend.dot(new - at, product) > backend.dot(new - at, new - at)
            return rate, too_long, new, product, gain

        start = xp.minimum(16 * rate, 4 * rates.max()), np.True_, at, slope, last.gain
        rate, _, new, product, gain = backend.while_loop(lambda trial: trial[1], lower, start)
        target = at - rate * slope * model.is_coef
        at, slope, push = new, slope + product, target - new
        residual = -(slope + push / rate) * model.free
        found = _along_face(model, target, rate, residual, last.effort, last.gain + gain)

        def shorten(trial: tuple[Any, ...]) -> tuple[Any, ...]:
            return trial[0] / 2, *towards(at, slope, at + push + trial[0] / 2 * found.step, rate)

        def fails(trial: tuple[Any, ...]) -> Array:
            return ~(trial[3] > 0) & (trial[0] > _SHORTEST) & (found.gain > 0)

        _, new, product, more = backend.while_loop(
            fails, shorten, (2 + 0 * rate, at, slope, 0 * gain)
        )
        new, product, more = (
            xp.where(more > 0, a, b) for a, b in ((new, at), (product, 0), (more, 0))
        )
        # The face may be wrong. The residual is a subgradient, so its size would show that.
        likely = found.gain + ((scales * residual) ** 2).sum() / 2
        rest = xp.fmin(likely + found.rest, model.proven_rest(residual))
        total = last.gain + gain + more
        done = model.enough(total, likely, rest) | ~(gain + more > 0)
        return (
            rounds + 1,
            Step(new - point, total, rest, found.effort),
            new,
            slope + product,
            rate,
            done,
        )

    zero, rate = xp.zeros((), point.dtype), xp.where(rates > 0, rates, xp.inf).min()
    rate, rates = xp.where(xp.isfinite(rate), rate, 1), xp.where(rates.max() > 0, rates, 1)
    none = Step(xp.zeros_like(point), zero, zero, effort)
    start = np.int32(0), none, point, model.gradient, rate / 4, np.False_
    found = backend.while_loop(lambda c: ~c[5] & (c[0] < _MAX_ROUNDS), one_round, start)[1]
    return found._replace(step=model.hessian.uncentre(found.step))


def _along_face(
    model: Model, target: Array, rate: Array, residual: Array, effort: Any, gain: Array
) -> Step:
    """J·e, where (JHJ + J(I − J)/rate)·e = J·residual. The second term is for a curved face."""
    task, xp, dot = model.task, model.task.xp, model.task.backend.dot

    def jacobian(vector: Array) -> Array:
        change = task.backend.call(_prox_jvp, task.penalty_box, target[:-1], rate, vector[:-1])
        return stack(Params(change, vector[-1]))

    def multiply(vector: Array) -> Array:
        along = jacobian(vector)
        return jacobian(model.multiply(along) + (vector - along) / rate)

    # A direction of no special kind tells which entries move, and how far the face is curved.
    probe = xp.sin(1 + xp.arange(target.size, dtype=target.dtype)).reshape(target.shape)
    along = jacobian(probe * model.is_coef)
    curved = xp.nan_to_num(dot(along, probe - along) / dot(along, along))
    curved = xp.where(curved > 64 * np.finfo(target.dtype).eps, curved / rate, 0)
    free, ridge = model.free & ((along != 0) | ~model.is_coef), model.ridge + curved * model.is_coef
    found = model.solve(jacobian(residual), free, effort, multiply, ridge, gain)
    return found._replace(step=jacobian(found.step))


@jax.jit
def _prox_jvp(penalty_box: Box, at: Array, rate: Array, change: Array) -> Array:
    def prox(x: Array) -> Array:
        return penalty_box.open().prox(x, rate).astype(x.dtype)

    # A norm has no derivative at zero, where a ball's projection is the identity.
    moved = jax.jvp(prox, (at,), (change,))[1]
    return jnp.where(jnp.isfinite(moved), moved, change)
