"""Last stages for a run of set length, which `fit` leaves out and the front ends ask for."""

from noisyvr_jax.exact.kinds import why_inexact
from noisyvr_jax.problems.problem import exact_objective
from noisyvr_jax.solver.goal import Target, Verdict
from noisyvr_jax.training import programs, sampled_stages
from noisyvr_jax.training.call import Call
from noisyvr_jax.training.hosted import prepared
from noisyvr_jax.training.optimum import optimum
from noisyvr_jax.training.report import Outcome

FAR_OFF = 1e-3
"""A run that has left this share of the objective's fall is worth a warning."""

# On scaled iris, wine and digits, dropout alone leaves up to half of this after 20 epochs.
_LEAST_SAMPLED_SHARE = 0.01


@prepared
def of_digits(call: Call, outcome: Outcome) -> Outcome:
    """Gives a verdict if the dtype cannot hold the answer. It costs one pass."""
    result = outcome.result
    if result.diverged or not programs.is_imprecise(call.job, result.params):
        return outcome
    return outcome._replace(verdict=Verdict.IMPRECISE)


def of_gap(call: Call, outcome: Outcome) -> Outcome:
    """`of_digits`, and then `share_left`. It costs Newton steps, so a user's noise gets none."""
    task, outcome, result = call.job.task, of_digits(call, outcome), outcome.result
    if outcome.verdict is not None or result.diverged or task.custom_noise:
        return outcome
    if why_inexact(task) is not None:
        return _of_sampled_gap(call, outcome)
    # Newton's predicted gain can be far off, so the fall is measured. That is usually one step.
    end = optimum(task, Target(task.dtype, share=FAR_OFF / 3), result.params)
    value = float(exact_objective(task, result.params))
    left, whole = value - float(end.value), abs(float(end.baseline - end.value))
    return outcome._replace(share_left=left / max(whole, left) if left > 0 else 0.0)


@prepared
def _of_sampled_gap(call: Call, outcome: Outcome) -> Outcome:
    share = float(sampled_stages.descent(call._replace(progress=False), outcome, 1)[1].share)
    return outcome._replace(share_left=share if share > _LEAST_SAMPLED_SHARE else None)
