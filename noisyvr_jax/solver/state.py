"""What a search is to reach, and what it carries from step to step."""

import dataclasses
import enum
from typing import Any, NamedTuple

from noisyvr_jax._pytrees import pytree, static

RELATIVE_GAP = 1e-5
"""Converged means F − F* ≤ this·min(F₀ − F*, F* − floor), with F₀ the best constant model's F."""

MOST_STEPS = 200  # Raw tables take 10 to 40.


class Verdict(enum.IntEnum):
    UNFINISHED = 0
    CONVERGED = 1
    UNBOUNDED = 2  # There is no finite optimum.
    IMPRECISE = 3  # The dtype cannot hold the optimum, or cannot tell that it does.
    UNCERTIFIED = 4  # The optimum was reached, but rounding keeps the certificate above `tol`.


@pytree
@dataclasses.dataclass(frozen=True)
class Target:
    """What a search is to reach.

    Attributes:
        dtype: That of the answer, which may be narrower than the one that it is found in.
        tol: A gap to certify, or None.
        most_steps: After so many it stops.
        share: The relative gap that counts as converged.
        polish: Whether to go on past that, for as long as each step gains a digit.
        warms: Whether it may start from the optimum of an easier problem, and not count that.
        rough: Whether the objective is the normal approximation of the task's.
    """

    dtype: Any = static()
    tol: Any = None
    most_steps: Any = MOST_STEPS
    share: float = static(RELATIVE_GAP)
    polish: bool = static(False)
    warms: bool = static(False)
    rough: bool = static(False)


class Goal(NamedTuple):
    """How well to solve, in units of the objective.

    Attributes:
        gained: How far the objective has fallen so far.
        excess: How far it is above the loss's floor, which is the most that it can still fall.
        claim: A gap that counts as converged, and so must not be reported falsely.
        aim: The gap to go for, which is no larger.
        rounding: The variance of the gradient's rounding error, over `Hessian.squares`.
    """

    gained: Any
    excess: Any
    claim: Any
    aim: Any
    rounding: Any


class Line(NamedTuple):
    """A step, and what is known of F along it.

    Attributes:
        value: F without the penalty, at the start.
        slope: The slope of that along the step.
        rise: The penalty's rise over the whole step.
        first: The length to try first.
        longest: The largest length to try.
        error: How far off a value of F may be.
        slack: A rise of F that is no reason to go back, whatever the slope; or minus infinity.
    """

    point: Any
    step: Any
    value: Any
    slope: Any
    rise: Any
    first: Any
    longest: Any
    error: Any
    slack: Any


class Controls(NamedTuple):
    """What one step hands on to the next.

    Attributes:
        damping: μ. Under L1 or bounds the Hessian is H + μ·diag H.
        row_damping: ν. Where the loss has linear parts, each row has at least ν times the curvature
            of a parabola that falls to the row's floor.
        weight: The largest L1 weight of the present stage.
        effort: How many products a solve takes, at least, with a cheap preconditioner.
    """

    damping: Any
    row_damping: Any
    weight: Any
    effort: Any


class Search(NamedTuple):
    """Where the steps stand.

    Attributes:
        line: The last iterate, and the step from there.
        controls: For the step after that.
        value: F at the last iterate.
        baseline: F₀.
        floor: The mean of `floors`.
        floors: As `row_floors` gives them.
        curvatures: `Curvature.watched` at the last iterate.
        moments: Each column's, where a single entry can lose its curvature; else None.
        digits: Those of the next quadrature.
        gain: What the model gains by the step.
        least_gain: The least of those so far.
        least_value: The least F so far.
        size: Σ_j θ_j²·`Hessian.squares`_j. Rounding moves F by about eps² times this.
        gap: An estimate of F − F*, good to a small factor; infinite if there is none.
        near: Whether the model puts the last iterate within the target.
        verdict: A `Verdict`.
        done: Whether to stop.
        steps: How many steps were taken; −1 before the first iterate has been looked at.
        idle: How many in a row gained nothing.
        fading: The total length of those that looked converged but for a row that was losing its
            curvature, since F last fell.
    """

    line: Line
    controls: Controls
    value: Any
    baseline: Any
    floor: Any
    floors: Any
    curvatures: Any
    moments: Any
    digits: Any
    gain: Any
    least_gain: Any
    least_value: Any
    size: Any
    gap: Any
    near: Any
    verdict: Any
    done: Any
    steps: Any
    idle: Any
    fading: Any


ROW_FIELDS = ("floors", "curvatures")
"""The fields of a `Search` that have an entry for each row."""
