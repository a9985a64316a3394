"""What a run is to reach, and how it ended."""

import dataclasses
import enum
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from noisyvr_jax._arrays import Setting
from noisyvr_jax._pytrees import pytree, static
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem

RELATIVE_GAP = 1e-5
"""Converged means F − F* ≤ this·min(F₀ − F*, F* − floor), with F₀ the best constant model's F."""

SAMPLED_GAP = 3e-4
"""Under an objective that can only be sampled, it means F − F* ≤ this·(F₀ − F*)."""

GAIN_MARGIN = 0.4
"""The predicted decrease must be under this share of the goal: the gap may be twice as large."""

UNBOUNDED_STEPS = 16
"""Without a regulariser, rows that lose curvature over so many full steps have no optimum."""

MOST_STEPS = 200  # Raw tables take 10 to 40.


class Verdict(enum.IntEnum):
    UNFINISHED = 0
    CONVERGED = 1
    UNBOUNDED = 2  # There is no finite optimum.
    IMPRECISE = 3  # The dtype cannot hold the optimum, or cannot tell that it does.
    UNCERTIFIED = 4  # The optimum was reached, but rounding keeps the certificate above `tol`.


@pytree
@dataclasses.dataclass(frozen=True)
class Criteria:
    """What a run is to reach.

    Attributes:
        dtype: That of the answer, which may be narrower than the one that it is found in.
        tol: A gap to certify, or None.
        most_steps: After so many it stops.
        share: The relative gap that counts as converged.
        slack: For a sample, a share of F₀ − F* that counts as converged too.
        polish: Whether to go on past that, for as long as each step gains a digit.
        warm_starts: Whether it may warm-start from an easier problem, whose steps are not counted.
        rough: Whether the objective is the normal approximation of the problem's.
    """

    dtype: np.dtype = static()
    tol: Setting | None = None
    most_steps: int | Array = MOST_STEPS
    slack: Setting = 0.0
    share: float = static(RELATIVE_GAP)
    polish: bool = static(False)
    warm_starts: bool = static(False)
    rough: bool = static(False)


class Tolerances(NamedTuple):
    """How well to solve for one step, in units of the objective.

    Attributes:
        gained: How far the objective has fallen so far.
        excess: How far it is above the loss's floor, which is the most that it can still fall.
        accepted: A gap that counts as converged, and so must not be reported falsely.
        desired: The gap to go for, which is no larger.
        rounding: The variance of the gradient's rounding error, over `Hessian.squares`.
        flat: A squared slope that rounding is sure to stay under, likewise.
    """

    gained: float
    excess: float
    accepted: float
    desired: float
    rounding: float
    flat: float


class Solution(NamedTuple):
    """Where a run ended.

    Attributes:
        value: F there.
        gained: F₀ − F. A far target can make F so large that its dtype has no digits for this.
        fall: How far F is below the start, or below F₀ if that was less.
        gap: An estimate of F − F*, good to a small factor; infinite if there is none.
        verdict: A `Verdict`.
    """

    params: Params
    value: Array
    gained: Array
    fall: Array
    gap: Array
    steps: Array
    verdict: Array

    @classmethod
    def outline(cls, problem: Problem) -> "Solution":
        number, count = (jax.ShapeDtypeStruct((), dtype) for dtype in (problem.dtype, np.int32))
        return cls._make([problem.params_outline(), number, number, number, number, count, count])
