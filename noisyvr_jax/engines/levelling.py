"""Takes out of softmax's coefficients what all its outputs share.

The loss ignores that part, but the Taylor correction does not: its noise grows with the part and
feeds it. On raw iris under dropout, 20 epochs leave a gap of 0.05 with it, and 0.001 without.

See "Default steps" in `docs/derivations.md`.
"""

import jax.numpy as jnp
from jax import Array

from noisyvr_jax.engines.base import Plan
from noisyvr_jax.problems.task import Task


def levels(task: Task, plan: Plan) -> bool:
    """Whether an epoch ends by taking it out. Steps at a named rate stay the transformation's."""
    return plan.default_steps and plan.method.expands and task.loss.shift_invariant


def shared_part(task: Task, coef: Array) -> Array:
    """For each column, a shift that is zero at the optimum, and whose removal cannot raise F."""
    least, most = coef.min(axis=1, keepdims=True), coef.max(axis=1, keepdims=True)
    shift = coef.mean(axis=1, keepdims=True) if task.penalty is None else jnp.clip(0, least, most)
    if task.bounds is None:
        return shift
    lower, upper = task.regulariser.bounds_for(coef)
    return jnp.clip(shift, most - upper, least - lower)
