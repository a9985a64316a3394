"""How a call ended, and what to tell the user about that."""

from typing import Any, NamedTuple

from noisyvr_jax.solver.goal import Verdict
from noisyvr_jax.training.result import FitResult


class Outcome(NamedTuple):
    """A result, and what the estimators and the command need to know beside it.

    Attributes:
        verdict: None if the call was traced, or was not asked to converge.
        gap: An estimate of F − F*, if one was made.
        epochs: How many were run.
        newton_steps: How many were taken.
        share_left: For a run of set length that ended far off, about (F − F*)/(F₀ − F*).
        tol: The gap that was to be certified.
        has_set_length: Whether `epochs` was given.
        has_counts: Whether the loss has a log link.
    """

    result: FitResult
    verdict: Verdict | None = None
    gap: float | None = None
    epochs: int = 0
    newton_steps: int = 0
    share_left: float | None = None
    tol: Any = None
    has_set_length: bool = False
    has_counts: bool = False


class Advice(NamedTuple):
    """What a caller's users can do, in their own terms.

    Attributes:
        more: To go on for longer, after a run of set length.
        further: The same after any other, if they can. `epochs` would turn Newton's steps off.
        precision: To get more digits.
        l2: What they call the regulariser's weight.
    """

    more: str
    precision: str
    further: str = ""
    l2: str = "`l2`"


def shortfall(outcome: Outcome, advice: Advice) -> str | None:
    """Why a run that was asked to converge did not; None if there is nothing to say."""
    gap = "" if outcome.gap is None else f" It is about {outcome.gap:.2g} above the minimum."
    counts = {"epochs": outcome.epochs, "Newton steps": outcome.newton_steps}
    work = " and ".join(f"{n} {unit}" for unit, n in counts.items() if n) or "0 epochs"
    remedy = advice.more if outcome.has_set_length else advice.further
    match outcome.verdict:
        case Verdict.UNBOUNDED if outcome.has_counts:
            return (
                "The run did not converge, as there is no finite optimum: the model can send the "
                "mean of some rows whose targets are all zero ever closer to zero. Give "
                f"{advice.l2} a positive value in every column, and see that some target is not "
                "zero."
            )
        case Verdict.UNBOUNDED:
            return (
                "The run did not converge, as there is no finite optimum: the classes are "
                f"separable, or one has no weight. Give {advice.l2} a positive value, and each "
                "class some weight."
            )
        case Verdict.IMPRECISE:
            dtype = outcome.result.params.coef.dtype
            remedy = advice.precision if dtype.itemsize < 8 else f"raise {advice.l2}"
            return (
                f"The run did not converge: {dtype} has too few digits for this data, so the "
                f"answer may be far off. Centre and scale the columns and targets, or {remedy}."
            )
        case Verdict.UNCERTIFIED:
            return (
                f"The run did not converge: tol={outcome.tol:g} was not reached in {work}. "
                f"Rounding prevents it: raise the tolerance, or {advice.precision}."
            )
        case Verdict.UNFINISHED if outcome.tol is not None:
            missed = f"tol={outcome.tol:g} was not reached in {work}"
            return f"The run did not converge: {missed}.{gap} {remedy}".strip()
        case Verdict.UNFINISHED:
            return (
                f"The run did not converge: the objective was still falling after {work}.{gap} "
                + f"{remedy} Scaled columns or a larger {advice.l2} help.".strip()
            )
    return None
