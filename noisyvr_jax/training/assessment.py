"""Checks on a run of set length, which `fit` leaves out and the front ends ask for."""

from collections.abc import Callable

from noisyvr_jax.engines.newton.search import Verdict
from noisyvr_jax.problems.objective import why_inexact
from noisyvr_jax.training import programs
from noisyvr_jax.training.job import Job
from noisyvr_jax.training.report import Outcome
from noisyvr_jax.training.stages import first_descent

Assessment = Callable[[Job, Outcome], Outcome]

# On scaled iris, wine and digits, dropout alone leaves up to half of this after 20 epochs.
_LEAST_SAMPLED_SHARE = 0.01


def of_digits(job: Job, outcome: Outcome) -> Outcome:
    """Gives a verdict if the dtype cannot hold the answer. It costs one pass."""
    result = outcome.result
    if result.diverged or not programs.lacks_digits(job, result.params):
        return outcome
    return outcome._replace(verdict=Verdict.IMPRECISE)


def of_gap(job: Job, outcome: Outcome) -> Outcome:
    """`of_digits`, and then `share_left`. It costs a Newton step, so a user's noise gets none."""
    outcome, result = of_digits(job, outcome), outcome.result
    if outcome.verdict is not None or result.diverged or job.task.custom_noise:
        return outcome
    if why_inexact(job.task) is not None:
        start = first_descent(job, result)
        share = float(programs.descend(job, *start, result.epochs_run, 1)[0].share)
        return outcome._replace(share_left=share if share > _LEAST_SAMPLED_SHARE else None)
    search = programs.take_steps(job, programs.begin(job, result.params), None, 0)[0]
    gap, gained = float(search.gap), float(search.baseline - search.value)
    return outcome._replace(share_left=gap and gap / (gained + gap))
