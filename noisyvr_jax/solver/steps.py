"""Finds Newton's steps, in the way that the penalty needs, and damps them after one has failed."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from noisyvr_jax._arrays import expand
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.regulariser import Regulariser
from noisyvr_jax.problems.stacked import is_coef, stack
from noisyvr_jax.solver import proximal, working_set
from noisyvr_jax.solver.goal import Goal
from noisyvr_jax.solver.line_search import Displacement, Iterate, Proposal
from noisyvr_jax.solver.model import Model, NewtonStep, dot, without_shift
from noisyvr_jax.solver.passes import Passes

_FIRST_DAMPING, _RAISED_DAMPING = 1e-3, 1e-5  # After a failed step it is at least the second.
# Under L1, an undamped solve on text can take thousands of products. It is put off until steps gain
# under this share of the goal, by when the slopes alone have mostly shown convergence.
_STALLED = 1e-4


class Stepper:
    """What one step hands on to the next.

    Attributes:
        damping: μ. Under L1 or bounds the Hessian is H + μ·diag H.
        row_damping: ν. Where the loss has linear parts, each row has at least ν times the curvature
            of a parabola that falls to the row's floor.
        weight: The largest L1 weight of the present stage.
        effort: As in `Model`.
        secants: Under a `Sample`, what `observe` adds to the Hessian's diagonal, or None.
    """

    def __init__(self, passes: Passes, regulariser: Regulariser, start: np.ndarray | None) -> None:
        self._passes, self._regulariser = passes, regulariser
        # Far less than any curvature that the dtype resolves, but enough to keep steps finite.
        self._least = passes.eps**1.5
        self.damping = self.row_damping = _FIRST_DAMPING
        self.weight, self.effort = np.inf if regulariser.has_l1 else 0.0, 0
        self.secants: np.ndarray | None = None
        self._observes = False
        # A start with few non-zeros needs no damping, which would cost a path a step in three.
        if start is not None:
            few = working_set.independent(passes.num_rows, start)
            if 0 < np.count_nonzero(start[:-1]) <= few:
                self.damping = self._least

    def propose(self, here: Iterate, goal: Goal) -> Proposal:
        passes, regulariser = self._passes, self._regulariser
        weight, damping, secants = self.weight, self.damping, self.secants
        if secants is not None:
            sums = here.evaluation.columns._replace(noise=here.evaluation.columns.noise + secants)
            here = here._replace(evaluation=here.evaluation._replace(columns=sums))
        if regulariser.has_kinks:
            model, found, slopes = self._on_working_set(here, goal)
        else:
            hessian = passes.hessian(here.point, here.evaluation, regulariser.l2, self.row_damping)
            model = Model(passes, regulariser, hessian, here.gradient, goal, self.effort)
            is_smooth, slopes = regulariser.is_smooth, None
            found = model.minimise() if is_smooth else proximal.minimise(model, here.point)
        move = self._path(here.point, found.step, slopes)

        gap = passes.overstatement(here.point, here.evaluation) * found.gain + found.rest
        in_use = max(damping * regulariser.has_kinks, self.row_damping * passes.has_linear_parts)
        if in_use > 2 * self._least or secants is not None:
            gap = np.inf

        # Damping falls, and at the end vanishes, since a damped model understates what is left.
        lowered = damping / 10 if found.gain > _STALLED * goal.claim else 0
        raised = 10 * max(damping, _RAISED_DAMPING)
        self.damping = np.clip(raised if found.cut_short else lowered, self._least, 1)
        self.row_damping = max(self.row_damping / 10 if found.gain > goal.claim else 0, self._least)
        self.effort = model.effort
        self.secants = None if secants is None else secants / 2
        self._observes = passes.is_sampled and found.gain > goal.claim / 4
        undamps = regulariser.has_kinks and self.damping < damping
        return Proposal(
            found.step, found.gain, found.longest, move, gap, self.weight < weight, undamps
        )

    def observe(self, here: Iterate, trial: Iterate) -> None:
        """Takes in a point that the line search has tried.

        A sample's loss rises steeply where a step turns a copy of a long row the wrong way, which
        no Hessian foresees. The secant shows the columns in which that happened. On raw word
        counts, remembering them halves the passes and the products.
        """
        if not self._observes:
            self.secants = None
            return
        step, sums = (trial.point - here.point)[:-1], here.evaluation.columns
        change = (trial.gradient - here.gradient)[:-1]
        rows = [x.reshape(len(x), -1) for x in (change, step)]
        secants = np.einsum("jk,jk->j", *rows) / np.einsum("jk,jk->j", rows[1], rows[1])
        secants = expand(np.nan_to_num(secants, posinf=0), step.ndim)
        known = sums.squares + sums.noise + self._regulariser.l2_for(step)
        self.secants = np.maximum(secants - 2 * known, 0 if self.secants is None else self.secants)

    def after_short_step(self, length: float) -> None:
        """More damping; by row, where the loss has linear parts."""
        name = "row_damping" if self._passes.has_linear_parts else "damping"
        setattr(self, name, min(max(getattr(self, name), _RAISED_DAMPING) / max(length, 1e-2), 1))

    def _on_working_set(self, here: Iterate, goal: Goal) -> tuple[Model, NewtonStep, np.ndarray]:
        passes, regulariser = self._passes, self._regulariser
        self.weight, signs, slopes = working_set.choose(
            regulariser, here.point, here.gradient, self.weight, passes.num_rows
        )
        wanted = signs[:-1].reshape(len(signs) - 1, -1).any(axis=1)
        hessian = passes.hessian(
            here.point, here.evaluation, regulariser.l2, self.row_damping, wanted
        )
        columns = hessian.rows.columns
        point, signs, slopes, gradient = map(
            columns.take, (here.point, signs, slopes, here.gradient)
        )
        gradient = (gradient + slopes) * ((signs != 0) | ~is_coef(point))
        own = regulariser.on(columns.kept)
        reaches = working_set.reaches(own, point[:-1], goal)
        model = Model(passes, own, hessian, gradient, goal, self.effort, self.damping, reaches)
        found = working_set.minimise(model, point, signs)
        rest = np.inf if self.weight > regulariser.l1.max() else found.rest
        step = without_shift(passes, regulariser, columns.put(found.step))
        return model, found._replace(step=step, rest=rest), columns.put(slopes)

    def _path(
        self, point: np.ndarray, step: np.ndarray, slopes: Any
    ) -> Callable[[float], Displacement]:
        """`slopes` are L1's on a working set, and otherwise None."""
        regulariser, rates = self._regulariser, self._passes.tilt_rates
        if regulariser.own is not None:
            rise = proximal.penalty_rise(regulariser, point, step)
            return functools.partial(_straight, step, rise)
        if rates is None:
            return functools.partial(_straight, step, 0 if slopes is None else dot(slopes, step))
        slopes = np.zeros_like(step) if slopes is None else slopes
        lower, upper = regulariser.walls(np.sign(slopes[:-1]))
        end = (point + step)[:-1]  # What ends on a kink goes there straight.
        rates = expand(rates, step.ndim) * ((end > lower) & (end < upper))
        least = stack(Params(lower - point[:-1], np.full(step.shape[1:], -np.inf)))
        return functools.partial(_curved, step, slopes, stack(Params(rates)), least)


def _straight(step: np.ndarray, rise: float, length: float) -> Displacement:
    return Displacement(length * step, step, length * rise, rise)


def _curved(
    step: np.ndarray, slopes: np.ndarray, rates: np.ndarray, least: np.ndarray, length: float
) -> Displacement:
    """A move that is straight in exp(rate·θ), until that has halved. It stays above `least`.

    Under a log link and Poisson noise, the scores are linear in those. On a straight line, the
    score of a long row would curve away from the model, and allow only tiny steps.
    """
    straight = length * step
    near = np.maximum(rates * straight, -0.5)
    change = np.maximum(straight + np.where(rates > 0, (np.log1p(near) - near) / rates, 0), least)
    moves = (change > least) | (rates == 0) | (length == 0)
    tangent = np.where(near > -0.5, step / (1 + near), step) * moves
    return Displacement(change, tangent, dot(slopes, change), dot(slopes, tangent))
