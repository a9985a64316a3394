"""Newton steps on an objective that can only be sampled.

Epochs hardly move along a nearly flat direction, such as that of a column far from zero, and so
seem to have settled. Newton's step sees it. One sample gives the step, and it is taken only if
another sample confirms its gain. See `docs/derivations.md`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import scale_rows
from noisyvr_jax.problems import estimates, means
from noisyvr_jax.problems.boxes import box
from noisyvr_jax.problems.casting import was_erased
from noisyvr_jax.problems.constant import baseline_loss, row_floors
from noisyvr_jax.problems.objective import Curvature, evaluate
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.samples import perturb
from noisyvr_jax.problems.smoothness import probe
from noisyvr_jax.problems.stacked import stack, unstack
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver import steps
from noisyvr_jax.solver.state import Controls, Goal

RELATIVE_FALL = 3e-4
"""A sampled objective has settled once it moves by under this share of all that it has fallen."""

_DAMPING = 1e-4  # Enough for a step to exist where the loss is linear.
_RETRIES = 2  # The sample is then twice that of the epochs.
_LENGTHS = 8  # 1, 1/2, 1/4 and so on.
_CHANCE = 8  # With m samples, chance gives a gain of χ²·F/(2m) or less. This is four deviations.


class Descent(NamedTuple):
    """Where the steps stand.

    Attributes:
        steps: How many were taken.
        retries: How often the sample was made four times larger.
        gap: An estimate of F − F*. The model's gain has the sample's noise on top, and the
            confirmed fall is short by as large a factor, so it is their geometric mean.
        share: What the last step gained, over all that F has fallen.
    """

    params: Params
    converged: Any
    imprecise: Any
    done: Any
    steps: Any
    retries: Any
    gap: Any
    share: Any


def advance(task: Task, descent: Descent, seed: Array, copies: Array) -> Descent:
    """Tries one step, from `copies` perturbed copies of each row or more."""
    params, seed = descent.params, hashing.stream(seed, descent.steps + descent.retries)
    copies <<= 2 * descent.retries
    point, (value, gradient) = stack(params), estimates.with_gradient(task, params, seed, copies)
    gained = jnp.abs(baseline_loss(task) - value)
    claim = RELATIVE_FALL * gained

    curved, zero = _stand_in(task, params, seed), jnp.zeros_like(claim)
    floors = row_floors(curved)
    excess = jnp.abs(value - (0 if floors is None else task.total(task.shares() @ floors)))
    controls = Controls(zero + _DAMPING, zero + _DAMPING, task.l1, jnp.int32(0))
    with jax.default_matmul_precision("highest"):
        curvature = _clean_curvature(curved, unstack(curved, point))
        if task.custom_noise:  # It may be dear, so the Hessian's products must not call it.
            curved = dataclasses.replace(curved, noise_box=box(None))
        goal = Goal(gained, excess, claim, claim, zero)
        found = steps.propose(curved, point, stack(gradient), curvature, floors, goal, controls)
    step, gain, rest = found.step[:3]
    step = step.at[-1].multiply(task.sides == 1)  # Pairs leave the intercept where it is.

    lengths = jnp.append(0, 0.5 ** jnp.arange(_LENGTHS)).astype(task.dtype)
    values = estimates.along(task, params, unstack(task, step), lengths, ~seed, copies)
    best = jnp.nanargmin(values)
    chance = _CHANCE * jnp.abs(value) / task.count / copies
    settled = descent.converged | (gain + rest <= claim)
    # A run that is just short of the claim can only gain less than that.
    fall = values[0] - values[best]
    falls = fall > jnp.maximum(jnp.where(settled, claim, claim / 4), chance)

    imprecise = was_erased(task) | (found.size * jnp.finfo(task.dtype).eps ** 2 / 8 > claim)
    converged = ~falls & ~imprecise & settled
    # The steps so far have brought their samples' noise in.
    retry = ~falls & ~converged & ~imprecise & (descent.steps > 0) & (descent.retries < _RETRIES)
    return Descent(
        params=unstack(task, jnp.where(falls, point + lengths[best] * step, point)),
        converged=converged,
        imprecise=imprecise,
        done=~falls & ~retry,
        steps=descent.steps + falls,
        retries=descent.retries + retry,
        gap=jnp.maximum(jnp.sqrt(gain * jnp.maximum(fall, 0)), claim),
        share=jnp.where(falls, fall / (gained + fall), 0),
    )


def _clean_curvature(task: Task, params: Params) -> Curvature:
    """With φ″ at the clean scores, where it also weighs the noise's variance."""
    curvature = evaluate(dataclasses.replace(task, noise_box=box(None)), params, 2).curvature
    if task.noise is None:
        return curvature
    weights = scale_rows(task.shares(), curvature.rows)
    if task.keeps_zeros:
        return curvature._replace(
            columns=means.combine_rows(task, weights, task.noise.variance).coef
        )
    variances = _sampled_variances(task) if task.custom_noise else task.unit_variance()[None]
    return curvature._replace(columns=scale_rows(variances, task.total(weights.sum(axis=0))[None]))


def _sampled_variances(task: Task) -> Array:
    """Each column's variance under a user's noise, from two copies of a few rows."""
    ids, seeds = (x[:, 0] for x in probe(task, 256)[:2])
    rows = task.rows.dense(ids)
    first, second = (perturb(task, rows, ids, hashing.stream(seeds, k), ids) for k in (0, 1))
    return task.total(jnp.mean((first - second) ** 2, axis=0)) / (2 * task.shards)


def _stand_in(task: Task, params: Params, seed: Array) -> Task:
    """A task with about the same Hessian, and no pairs.

    That of pairs is within a factor of two of their mean φ″ times the sum of the classes'
    covariances. Least squares with an intercept has that, if each class has the same weight.
    """
    if task.sides == 1:
        return task
    z = means.scores(task, params)
    bend = estimates.mean_loss(task, z, seed, task.loss.bend)
    weights = task.row_weights(jnp.arange(len(z))) * task.draw_chances() * task.count * bend
    return dataclasses.replace(task, loss_spec="squared", intercept=True, weights=weights)
