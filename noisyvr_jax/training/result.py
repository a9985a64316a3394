"""What `fit` returns and what it warns of. `FitResult` and `FitState` are a stored format."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from noisyvr_jax._tracing import is_traced
from noisyvr_jax.epochs.methods import Method
from noisyvr_jax.optimizers.averaging import AverageState
from noisyvr_jax.optimizers.smiso import SMISOState
from noisyvr_jax.optimizers.ssaga import SSAGAState
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.placement import SPLIT, WHOLE, specs_of
from noisyvr_jax.solver.criteria import Verdict


class FitState(NamedTuple):
    """All that a run needs to go on.

    Attributes:
        optimizer: The method's own state.
        average: The average of the iterates, if `fit` keeps one.
        weight: The sum of the averaging weights so far. Where a stall has damped the default
            steps it is minus the damping, and the sum follows from `step`.
        step: Steps taken since the first start.
        epoch: Epochs run since the first start.
        shape: The problem's (rows, columns).
    """

    optimizer: optax.OptState
    average: AverageState | None
    weight: Array
    step: Array
    epoch: Array
    shape: Array


class FitResult(NamedTuple):
    """The outcome of `fit`, a pytree of arrays.

    Attributes:
        params: The answer: the average of the iterates when averaging, and otherwise the last.
        last_params: The last iterate.
        state: What `resume` needs. `state.epoch` and `state.step` count from the first start.
        history: `monitor`'s value after each of this call's epochs, NaN after an early stop.
            A default run on an exact objective has one for each Newton step, and then repeats the
            answer's. None without a monitor.
        epochs_run: How many epochs this call ran, or if it ran none, how many Newton steps.
        diverged: Whether the parameters are not finite, or are far worse than at the start.
        converged: Whether `tol` was certified, or a run without `epochs` reached the optimum.
    """

    params: Params
    last_params: Params
    state: FitState
    history: Any
    epochs_run: Array
    diverged: Array
    converged: Array

    def __repr__(self) -> str:
        return short_repr(self, ("converged", "diverged", "epochs_run"), ("params", "history"))


def counts_of(resume: FitResult | None) -> tuple[Array, Array]:
    """The step and the epoch that a call starts from."""
    xp: ModuleType = np  # Known numbers, even in a trace.
    return (xp.int32(0), xp.int32(0)) if resume is None else (resume.state.step, resume.state.epoch)


def state_specs(method: Method | None) -> object:
    """How a mesh splits a method's state: a table by rows. A stored chain is replicated."""
    if method is None or method.stores_chain or method.table is None:
        return WHOLE
    return specs_of(SSAGAState if method.has_slopes else SMISOState, **{method.table: SPLIT})


def result_specs(method: Method | None) -> FitResult:
    return specs_of(FitResult, state=specs_of(FitState, optimizer=state_specs(method)))


def short_repr(result: NamedTuple, flags: tuple[str, ...], arrays: tuple[str, ...]) -> str:
    """The values of some fields, the shapes of some more, and the names of the others."""

    def shape(x: Any) -> str:
        return f"{x.dtype}{list(x.shape)}" if hasattr(x, "dtype") else f"{x!r:.30}"

    def value(x: object) -> str:
        if not isinstance(x, jax.Array | np.ndarray | np.generic) or is_traced(x):
            return shape(x)
        if not getattr(x, "is_fully_replicated", True) or not x.size:
            return shape(x)
        if x.size <= 4:
            return str(np.asarray(x).tolist())
        x = np.asarray(x)
        return f"<{x.sum()} of {x.size}>" if x.dtype == bool else f"<{x.min()} to {x.max()}>"

    def outline(tree: object) -> str:
        if isinstance(tree, Params):
            return f"Params(coef={shape(tree.coef)}, intercept={shape(tree.intercept)})"
        return shape(tree) if tree is None or hasattr(tree, "dtype") else "..."

    lines = [", ".join(f"{name}={value(getattr(result, name))}" for name in flags)]
    lines += [f"{name}={outline(getattr(result, name))}" for name in arrays]
    if others := [f"{name}=..." for name in result._fields if name not in flags + arrays]:
        lines.append(", ".join(others))
    start = f"{type(result).__name__}("
    return start + f",\n{' ' * len(start)}".join(lines) + ")"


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
    tol: ArrayLike | None = None
    has_set_length: bool = False
    has_counts: bool = False


class Advice(NamedTuple):
    """What a caller's users can do, in their own terms.

    Attributes:
        more: How to run for longer, after a run of set length.
        further: The same after a run to the optimum, where `epochs` would turn Newton's steps off.
        precision: How to get more digits.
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
