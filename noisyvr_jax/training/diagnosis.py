"""Tells whether a user's noise is to blame for a run that is not finite."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from noisyvr_jax._checks import all_finite, is_traced
from noisyvr_jax.engines.dense.survey import survey
from noisyvr_jax.problems.rows import Draws
from noisyvr_jax.problems.samples import read_dense
from noisyvr_jax.problems.sampling import draw
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training import programs
from noisyvr_jax.training.call import Call
from noisyvr_jax.training.job import Job
from noisyvr_jax.training.report import Outcome

_SAMPLES = 64  # A call of the noise gets at least this many.


def check_noise(call: Call, outcome: Outcome) -> Outcome:
    """A stage that raises if the noise gave NaN or infinity. Only a failed run is searched."""
    job, result = call.job, outcome.result
    if is_traced((job, result)):
        return outcome
    finite = all_finite(jax.device_get(result.params))
    if finite and (outcome.gap is None or not np.isnan(outcome.gap)):
        return outcome
    if (row := int(_search(job, result.epochs_run))) >= 0:
        where = f" for row {row}" if job.mesh is None and job.task.sides == 1 else ""
        raise ValueError(f"The noise gave NaN or infinity{where}, so the run has no answer.")
    if finite and not result.diverged:
        raise ValueError(
            "The sampled objective is NaN: the noise or the loss gave NaN or infinity."
        )
    return outcome


def _bad_row(task: Task, draws: Draws) -> Array:
    """A row whose sample is not finite, or −1."""
    sound = jnp.isfinite(read_dense(task, draws)[1]).all(axis=1)
    return task.largest(jnp.where(sound, -1, draws.ids[:, 0]).max())


def _first_bad_row(job: Job, epochs: Array) -> Array:
    """Draws the samples of the run's set-up again, and then those of its steps."""
    task, plan = job.task, job.plan
    deck, length = plan.engine.tune(task, plan)[0], -(-_SAMPLES // plan.batch_size)

    def look(carry: Any) -> Any:
        epoch, done, _ = carry
        start = job.step + epoch * plan.steps
        counts = start + jnp.minimum(done + jnp.arange(length, dtype=jnp.int32), plan.steps - 1)
        draws = draw(task, deck, job.seed, counts, plan.batch_size, plan.shuffled_at(start))
        ended = done + length >= plan.steps
        return epoch + ended, jnp.where(ended, 0, done + length), _bad_row(task, draws)

    first = jnp.int32(0), jnp.int32(0), _bad_row(task, survey(task).draws)
    return lax.while_loop(lambda c: (c[0] < epochs) & (c[2] < 0), look, first)[2]


_search = programs.Program(_first_bad_row, object)
