"""Finds how far to go along a step. See "Newton's method" in `docs/derivations.md`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from noisyvr_jax.exact.evaluation import Evaluation
from noisyvr_jax.solver.vectors import dot

_MAX_TRIES = 60  # Enough to find, by halving, where one huge entry's loss sets in.
_ARMIJO = 0.1  # At the usual 1e-4, steps can jump from side to side of a loss like |z| for ever.
# A step is lengthened while F keeps over this share of its first slope: 0.25, as a full step along
# an exponential tail leaves 1/e, or 0.9 once a longer step has failed.
_STEEP, _UNCHANGED = 0.25, 0.9


class Iterate(NamedTuple):
    """A point, with the pass that was made there.

    Attributes:
        smooth: The smooth part of F: all but the penalty.
        gradient: That of `smooth`.
    """

    point: np.ndarray
    smooth: float
    gradient: np.ndarray
    evaluation: Evaluation


class Displacement(NamedTuple):
    """Where a step of some length leads.

    Attributes:
        change: The change in the parameters.
        tangent: Its derivative by the length.
        rise: The change in the penalty.
        rise_rate: Its derivative by the length.
    """

    change: np.ndarray
    tangent: np.ndarray
    rise: float
    rise_rate: float

    def slope(self, gradient: np.ndarray) -> float:
        """F's derivative by the length, given the gradient of its smooth part."""
        return dot(gradient, self.tangent) + self.rise_rate


class Proposal(NamedTuple):
    """A step, with what the model showed on the way.

    Attributes:
        gain: As in `NewtonStep`, and so is `longest`.
        move: The move for each length, with the penalty at the stage's weight.
        gap: F − F* by the model, or infinity where it was damped or not solved.
        lowers_l1: Whether the step begins a stage with lower L1 weights.
        undamps: Whether the next step will be damped less.
    """

    step: np.ndarray
    gain: float
    longest: float
    move: Callable[[float], Displacement]
    gap: float
    lowers_l1: bool
    undamps: bool


class Line(NamedTuple):
    """A step, and what is known of F along it.

    Attributes:
        move: The move for each length.
        first: The length to try first.
        longest: The largest length to try.
        error: How far off a value of F may be.
        slack: A rise of F that is no reason to go back, whatever the slope; or minus infinity.
    """

    move: Callable[[float], Displacement]
    first: float
    longest: float
    error: float
    slack: float


def search_line(
    visit: Callable[[np.ndarray], Iterate], start: Iterate, line: Line
) -> tuple[Iterate, float]:
    """A point where F has fallen and is no longer steep, or else the start; and the step's length.

    Near the optimum rounding hides F's fall, so the slope decides: F is convex.
    """
    first_slope, length = line.move(0).slope(start.gradient), line.first
    # The best length so far, with F's change and slope there, and a length that is too long.
    low, low_change, low_slope, high = 0.0, 0.0, first_slope, np.inf
    tries = 0
    while True:
        move = line.move(length)
        trial = visit(start.point + move.change if length > 0 else start.point)
        change, slope = trial.smooth - start.smooth + move.rise, move.slope(trial.gradient)

        fell = change <= max(min(_ARMIJO * length * first_slope, low_change), line.slack)
        # F cannot have risen where it still falls, or where its whole change is within the error.
        hidden = slope <= 0 or -length * first_slope <= 2 * line.error
        # After four failures, a huge entry's loss probably rises steeply just ahead. Any point that
        # is no worse is then taken, so that the next Hessian has that row's curvature.
        blocked = low == 0 and tries >= 4
        is_flatter = blocked or slope <= -0.8 * first_slope
        is_level = change <= low_change + hidden * line.error and is_flatter
        good = (fell or is_level) and np.isfinite(change + slope)
        steep = slope < (_STEEP if np.isinf(high) else _UNCHANGED) * first_slope
        if length == low or (good and not (steep and length < line.longest and tries < _MAX_TRIES)):
            return trial, length
        del trial  # Its arrays may be large.

        # Where the secant of the slope crosses zero, as a multiple of the way from the best length.
        secant = np.nan_to_num(low_slope / (low_slope - slope), posinf=0, neginf=0)
        if good:
            low, low_change, low_slope = length, min(change, low_change), slope
            longer = length * (np.clip(1.2 * secant, 1.5, 8) if secant > 1 else 8)
            length = min(longer if np.isinf(high) else (length + high) / 2, line.longest)
        else:
            high, shorter = length, 1 if length > 1 else length * np.clip(secant, 0.1, 0.5)
            length = low if tries >= _MAX_TRIES else (low + length) / 2 if low > 0 else shorter
        tries += 1
