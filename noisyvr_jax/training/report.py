"""How a call ended, and what to tell the user about that."""

from typing import Any, NamedTuple

from noisyvr_jax.engines.newton.search import Verdict
from noisyvr_jax.training.result import FitResult


class Outcome(NamedTuple):
    """A result, and what the estimators and the command need to know beside it.

    Attributes:
        verdict: None if the call was traced, or was not asked to converge.
        gap: An estimate of F − F*, if one was made.
        newton_steps: How many were taken.
        share_left: For a run of set length that was assessed, about (F − F*)/(F₀ − F*).
        tol: The gap that was to be certified.
    """

    result: FitResult
    verdict: Verdict | None = None
    gap: float | None = None
    newton_steps: int = 0
    share_left: float | None = None
    tol: Any = None


class Advice(NamedTuple):
    """What a caller's users can do, in their own terms.

    Attributes:
        more: To go on for longer.
        precision: To get more digits.
        l2: What they call the regulariser's weight.
    """

    more: str
    precision: str
    l2: str = "`l2`"


def shortfall(outcome: Outcome, advice: Advice) -> str | None:
    """Why a run that was asked to converge did not; None if there is nothing to say."""
    tol = outcome.tol
    gap = "" if outcome.gap is None else f" It is about {outcome.gap:.2g} above the minimum."
    match outcome.verdict:
        case Verdict.UNBOUNDED:
            return (
                "The run did not converge, as there is no finite optimum: the classes are "
                f"separable, or one has no weight. Give {advice.l2} a positive value, and each "
                "class some weight."
            )
        case Verdict.IMPRECISE if tol is None or outcome.gap is None:
            dtype = outcome.result.params.coef.dtype
            remedy = advice.precision if dtype.itemsize < 8 else f"raise {advice.l2}"
            return (
                f"The run did not converge: {dtype} has too few digits for this data, so the "
                f"answer may be far off. Centre and scale the columns and targets, or {remedy}."
            )
        case Verdict.UNFINISHED | Verdict.IMPRECISE if tol is not None:
            epochs = int(outcome.result.epochs_run)
            remedy = advice.more
            if outcome.verdict == Verdict.IMPRECISE:
                remedy = f"Rounding prevents it: raise the tolerance, or {advice.precision}."
            missed = f"tol={tol:g} was not reached in {epochs} epochs"
            return f"The run did not converge: {missed}.{gap} {remedy}"
        case Verdict.UNFINISHED:
            steps = outcome.newton_steps
            work = f"{steps} Newton steps" if steps else f"{int(outcome.result.epochs_run)} epochs"
            return (
                f"The run did not converge: the objective was still falling after {work}.{gap} "
                f"{advice.more} Scaled columns or a larger {advice.l2} also help."
            )
    return None
