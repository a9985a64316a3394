"""Minimises the objective's quadratic model, gᵀΔ + ΔᵀHΔ/2 + r(θ + Δ), to find a step Δ."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import spread
from noisyvr_jax.engines.newton import preconditioning
from noisyvr_jax.engines.newton.preconditioning import inverse_root
from noisyvr_jax.optimizers.newton import Solve, conjugate_gradients
from noisyvr_jax.problems.hessian import Hessian, stack, takes_draws
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1, soft_threshold
from noisyvr_jax.problems.task import Task


class Goal(NamedTuple):
    """How well to solve, in units of the objective.

    Attributes:
        gained: How far the objective has fallen so far.
        claim: A gap that counts as converged, and so must not be reported falsely.
        aim: The gap to go for, which is no larger.
        rounding: The variance of the gradient's rounding error, over `Hessian.squares`.
    """

    gained: Array
    claim: Array
    aim: Array
    rounding: Array


class Step(NamedTuple):
    """A step, what the model gains by it, and a bound on what more it could gain."""

    step: Array
    gain: Array
    rest: Array


class Model:
    """The model at `point`. Its vectors are those of `Hessian`, with a centred intercept."""

    def __init__(self, task: Task, hessian: Hessian, point: Array, gradient: Array) -> None:
        self.task, self.hessian, self.point = task, hessian, point
        self.gradient = hessian.centre(gradient)
        self.is_coef = spread(jnp.arange(len(point)) < task.width, point.shape)
        self.ridge = hessian.ridge
        if takes_draws(task):
            # Draws may miss a rare column. Its step is then kept to a few times its coefficient.
            limit = jnp.abs(self.gradient) / (4 * jnp.abs(point))
            self.ridge += jnp.where(limit < hessian.unseen, limit, hessian.unseen)
        if isinstance(task.penalty, L1):
            # The penalty may have a slope where the loss is flat, so no direction can be left out.
            rounding = (32 * jnp.finfo(task.dtype).eps) ** 2 * hessian.squares
            self.ridge += jnp.where(task.penalty.weight > 0, rounding, 0)
        # As many as 2³⁵ entries take about a minute.
        self.max_products = max(50, min(1000, 2**35 // max(1, task.rows.num_entries)))

    def minimise(self, goal: Goal) -> Step:
        """The step, of (θ, b)."""
        if self.task.penalty is None:
            free = self.is_coef | self.task.intercept
            solve, rest = self.solve(-self.gradient, free, goal)
            found = Step(solve.x, solve.gain, rest)
        elif isinstance(self.task.penalty, L1):
            found = self._by_active_set(goal)
        else:
            found = self._by_proximal_steps(goal)
        step = self.hessian.uncentre(found.step)
        # A slope without curvature means that a column's squares are too small for the dtype.
        lost = (self.hessian.variances + self.ridge == 0) & (
            jnp.abs(self.gradient) > 1e6 * jnp.finfo(step.dtype).tiny
        )
        lost &= self.task.penalty is None
        step = self._levelled(self.point + step) - self.point if self._levels else step
        return Step(step, found.gain, jnp.where(lost.any(), jnp.inf, found.rest))

    @property
    def _levels(self) -> bool:
        return self.task.loss.shift_invariant

    def _levelled(self, vector: Array) -> Array:
        """Less its mean over the outputs, where the loss ignores that and no penalty sees it."""
        if not self._levels:
            return vector
        movable = ~self.is_coef | (self.task.penalty is None)
        return vector - jnp.where(movable, vector.mean(axis=1, keepdims=True), 0)

    def multiply(self, vector: Array) -> Array:
        ridge = self._levelled(self.ridge * self._levelled(vector))
        return self.hessian.loss_product(vector) + ridge

    def solve(self, b: Array, free: Array, goal: Goal) -> tuple[Solve, Array]:
        """H·x = b on the `free` entries, and a bound on what is left to gain there."""
        choice = preconditioning.choose(self.task)
        precondition, floor, leverage = choice(self.hessian, self.ridge, free)

        def rest(solve: Solve) -> Array:
            return self._rest(solve.residual, solve.size / floor)

        solve = conjugate_gradients(
            lambda v: jnp.where(free, self.multiply(v), 0),
            jnp.where(free, b, 0),
            precondition,
            lambda solve: self._enough(goal, solve.gain, solve.size / 2, rest(solve)),
            self.max_products,
        )
        return solve, rest(solve) + goal.rounding * leverage / 2

    def _rest(self, residual: Array, presumed: Array) -> Array:
        """The most that a residual could still gain: as `l2` proves it, or else as `presumed`."""
        scale = jnp.where(
            self.is_coef,
            lax.rsqrt(jnp.asarray(self.task.l2, residual.dtype)),
            inverse_root(self.hessian.variances[-1:]),
        )
        return jnp.fmin(jnp.sum((scale * residual) ** 2), presumed) / 2

    def _enough(self, goal: Goal, gain: Array, likely: Array, rest: Array) -> Array:
        """Far from the optimum a rough step will do. Near it, `rest` must be small."""
        roughness = jnp.minimum(gain / (goal.gained + gain), 0.01)
        if takes_draws(self.task):  # The Hessian is no better than this.
            roughness = jnp.maximum(roughness, 1e-3)
        rough = (gain > goal.claim) & (likely <= jnp.maximum(roughness * gain, goal.aim / 100))
        sharp = rest <= jnp.maximum(goal.aim, jnp.minimum(gain, goal.claim)) / 10
        return rough | sharp | (gain + rest <= goal.aim)

    def _judge(self, residual: Array) -> tuple[Array, Array]:
        """What a residual likely leaves to gain, and at most, going by the diagonal."""
        precondition, floor, _ = preconditioning.by_diagonal(
            self.hessian, self.ridge, jnp.asarray(True)
        )
        size = jnp.vdot(residual, precondition(residual))
        return size / 2, self._rest(residual, size / floor)

    def _by_active_set(self, goal: Goal) -> Step:
        """For L1: solves with the signs fixed, and holds at zero the entries that would cross."""
        weight = jnp.where(self.is_coef, jnp.asarray(self.task.penalty.weight, self.point.dtype), 0)
        # A round may settle just one entry. Many columns settle in bulk, over several steps.
        max_rounds = 4 * len(self.point) if preconditioning.has_few_columns(self.task) else 10

        def steepest(step: Array, slope: Array) -> Array:
            at = self.point + step
            return jnp.where(at == 0, soft_threshold(slope, weight), slope + weight * jnp.sign(at))

        def one_round(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            rounds, (step, gain, _), slope, held, _ = carry
            at, downhill = self.point + step, -steepest(step, slope)
            free = ((at != 0) | (downhill != 0) | (weight == 0)) & ~held
            free &= self.is_coef | self.task.intercept
            solve, rest = self.solve(downhill, free, goal)
            signs = jnp.where(at == 0, jnp.sign(downhill), jnp.sign(at))
            crossing = jnp.where((weight > 0) & (signs * solve.x < 0), -at / solve.x, jnp.inf)
            first = jnp.minimum(crossing.min(), 1)

            def shorten(trial: Any) -> Any:
                """Projects ever shorter moves. The one to the first crossing always gains."""
                length = jnp.where(trial[0] < 2**-5, first, jnp.maximum(trial[0] / 2, first))
                move = jnp.where(crossing <= length, -at, length * solve.x)
                product = self.multiply(move)
                return length, move, product, jnp.vdot(move, downhill - product / 2)

            start = jnp.asarray(2, gain.dtype), step, slope, -jnp.ones_like(gain)
            length, move, product, more = lax.while_loop(
                lambda trial: ~(trial[3] > 0) & (trial[0] > first), shorten, start
            )
            stopped = crossing <= length
            step, slope = jnp.where(stopped, -self.point, step + move), slope + product
            # Once the free entries are solved for, only the others have anything left.
            solved, residual = first >= 1, steepest(step, slope)
            likely, others = self._judge(jnp.where(solved & free, 0, residual))
            found = Step(step, gain + more, others + jnp.where(solved, rest, 0))
            done = self._enough(goal, found.gain, likely, found.rest) & (solved | (rounds > 0))
            done |= solved & ~jnp.any(~free & (residual != 0))
            return rounds + 1, found, slope, (held | stopped) & ~solved, done

        zero, nowhere = jnp.zeros((), self.point.dtype), jnp.zeros(self.point.shape, bool)
        found = Step(jnp.zeros_like(self.point), zero, zero)
        start = jnp.int32(0), found, self.gradient, nowhere, jnp.asarray(False)
        return lax.while_loop(lambda c: ~c[4] & (c[0] < max_rounds), one_round, start)[1]

    def _by_proximal_steps(self, goal: Goal) -> Step:
        """For any other penalty: accelerated proximal gradients, with restarts and backtracking."""
        penalty, coef = self.task.penalty, self.point[:-1]
        diagonal = self.hessian.variances + self.ridge
        metric = jnp.where(self.is_coef, diagonal[:-1].max(), diagonal)

        def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            count, found, product, ahead, ahead_product, momentum, stretch, _ = carry
            rate = inverse_root(stretch * metric) ** 2
            step = ahead - rate * (self.gradient + ahead_product)
            moved = penalty.prox(coef + step[:-1], rate.ravel()[0]).astype(coef.dtype)
            step = stack(Params(moved - coef, step[-1]))
            new_product, move = self.multiply(step), step - ahead
            # This is a subgradient of the model at the new step.
            residual = new_product - ahead_product - stretch * metric * move
            likely, rest = self._judge(residual)
            gain = -jnp.vdot(step, self.gradient + new_product / 2) - penalty_rise(
                self.task, self.point, step
            )
            too_long = jnp.vdot(move, residual) > 0.1 * stretch * jnp.vdot(move, metric * move)
            restart = too_long | (jnp.vdot(metric * move, step - found.step) < 0)
            momentum = jnp.where(restart, 0, momentum + 1)
            push = momentum / (momentum + 3)
            ahead, ahead_product = (
                x + push * (x - old) for x, old in ((step, found.step), (new_product, product))
            )
            done = ~too_long & self._enough(goal, gain, likely, rest)
            stretch = jnp.where(too_long, 2 * stretch, stretch)
            found = Step(step, gain, rest)
            return count + 1, found, new_product, ahead, ahead_product, momentum, stretch, done

        zero, zeros = jnp.zeros((), coef.dtype), jnp.zeros_like(self.point)
        found = Step(zeros, zero, zero)
        start = jnp.int32(0), found, zeros, zeros, zeros, zero, zero + 1, jnp.asarray(False)
        return lax.while_loop(lambda c: ~c[7] & (c[0] < self.max_products), iterate, start)[1]


def penalty_rise(task: Task, point: Array, step: Array) -> Any:
    """r(θ + Δ) − r(θ). L1 is summed entry by entry, so that a short step keeps its digits."""
    coef, move = point[:-1], step[:-1]
    if task.penalty is None:
        return 0
    if isinstance(task.penalty, L1):
        rises = jnp.abs(coef + move) - jnp.abs(coef)
        rises = jnp.where(jnp.sign(coef + move) == jnp.sign(coef), jnp.sign(coef) * move, rises)
        return jnp.asarray(task.penalty.weight, coef.dtype) * rises.sum()
    # Rounding may leave a projected point just off its set.
    rise = task.penalty.value(coef + move) - task.penalty.value(coef)
    return jnp.where(jnp.isfinite(rise), rise, 0)
