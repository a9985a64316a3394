"""Newton steps on an objective that can only be sampled.

Epochs hardly move along a nearly flat direction, such as that of a column far from zero, and so
seem to have settled. Newton's step sees it. One sample gives the step, and it is taken only if
another sample confirms its gain.

See "Sampled Newton steps" in `docs/derivations.md`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import in_dtype, scale_rows
from noisyvr_jax.exact.blocks import FlatMatrix
from noisyvr_jax.exact.evaluation import Evaluation
from noisyvr_jax.exact.kinds import has_linear_parts
from noisyvr_jax.exact.moments import noise_curvature
from noisyvr_jax.exact.objective import evaluate
from noisyvr_jax.problems import estimates, hosting, means
from noisyvr_jax.problems.boxes import box
from noisyvr_jax.problems.casting import lacks_digits
from noisyvr_jax.problems.constant import baseline_loss, row_floors
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.rows import Draws
from noisyvr_jax.problems.samples import perturb
from noisyvr_jax.problems.smoothness import probe
from noisyvr_jax.problems.stacked import is_coef, stack, unstack
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver import traced_step
from noisyvr_jax.solver.goal import Goal
from noisyvr_jax.solver.line_search import Iterate
from noisyvr_jax.solver.passes import KernelPasses
from noisyvr_jax.solver.steps import Stepper

RELATIVE_FALL = 3e-4
"""A sampled objective has settled once it moves by under this share of all that it has fallen."""

_DAMPING = 1e-4  # Enough for a step to exist where the loss is linear.
_DIGITS = 16  # No pass without noise reads it.
_RETRIES = 2  # The sample is then twice that of the epochs.
_CHANCE = 8  # Sampling error alone gives a fall of χ²·F/(2m) on m samples. This is 4σ of that.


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
    xp, params = task.xp, descent.params
    seed = hashing.stream(seed, descent.steps + descent.retries)
    point, copies = stack(params), copies << 2 * descent.retries
    value, gradient = task.drawing(estimates.with_gradient, params, seed, copies)
    gained = xp.abs(baseline_loss(task) - value)
    claim = RELATIVE_FALL * gained

    step, gain, gap, size = task.drawing(_newton_step, params, gradient, seed, value, claim)
    lengths = xp.asarray(estimates.LENGTHS, task.dtype)
    values = task.drawing(
        estimates.along,
        params,
        unstack(step, task.intercept),
        ~seed,
        copies,
        np.int32(len(lengths)),
    )
    best = xp.where(xp.isnan(values), xp.inf, values).argmin()
    chance = _CHANCE * xp.abs(value) / task.count / copies
    settled = descent.converged | (gap <= claim)
    # A run that is known to be short of the goal takes smaller falls too, as little more is left.
    fall = values[0] - values[best]
    falls = fall > xp.maximum(xp.where(settled, claim, claim / 4), chance)

    imprecise = lacks_digits(task, size, task.dtype, claim)
    converged = ~falls & ~imprecise & settled
    # Earlier steps added their samples' noise to the answer, which a larger sample can remove.
    retry = ~falls & ~converged & ~imprecise & (descent.steps > 0) & (descent.retries < _RETRIES)
    new = Descent(
        params=task.clipped(
            unstack(xp.where(falls, point + lengths[best] * step, point), task.intercept)
        ),
        converged=converged,
        imprecise=imprecise,
        done=~falls & ~retry,
        steps=descent.steps + falls,
        retries=descent.retries + retry,
        gap=xp.maximum(xp.sqrt(gain * xp.maximum(fall, 0)), claim),
        share=xp.where(falls, fall / (gained + fall), 0),
    )
    return in_dtype(new, task.dtype)


def _newton_step(
    task: Task, params: Params, gradient: Params, seed: Array, value: Array, claim: Array
) -> tuple[Array, Array, Array, Array]:
    """The step, and the `gain`, `gap` and `size` of `TracedStep`."""
    if task.xp is np:
        return _step_on_kernels(task, params, gradient, seed, value, claim)
    curved, point = _stand_in(task, params, seed), stack(params)
    floors = row_floors(curved)
    excess = abs(value - (0 if floors is None else task.total(task.shares() @ floors)))
    with jax.default_matmul_precision("highest"):
        at = _clean_curvature(curved, unstack(point, curved.intercept), floors)
        curved = dataclasses.replace(curved, noise_box=box(None))  # Products must draw no noise.
        damping = _DAMPING if has_linear_parts(curved) or task.has_kinks else 0.0
        found = traced_step.propose(
            curved, point, stack(gradient), at, damping, claim, excess, probes=False
        )
    # Pairs leave the intercept where it is.
    step = (found.end - point) * (is_coef(point) | (task.sides == 1))
    return step, jnp.maximum(found.gain, 0), found.gap, found.size


def _step_on_kernels(task: Task, *arguments: Any) -> Any:
    """`_newton_step` by the host's solver, in float64."""
    params, gradient, seed, value, claim = hosting.to_host(arguments)
    with hosting.on_host(task.origin) as wide:
        curved, point = _stand_in(wide, params, seed), stack(params)
        passes: Any = KernelPasses(dataclasses.replace(curved, noise_box=box(None)))
        at, regulariser = passes.evaluate(point, _DIGITS), passes.regulariser
        noise = noise_curvature(curved, curved.rows.matrix, at.rows.weights)  # type: ignore[union-attr]
        at = at._replace(columns=at.columns._replace(noise=noise))
        stepper = Stepper(passes, regulariser, None)
        stepper.weight, stepper.damping = regulariser.l1.max(), _DAMPING
        stepper.row_damping = _DAMPING
        excess = abs(value - passes.baseline.floor)
        goal = Goal(claim / RELATIVE_FALL, excess, claim, claim, 0.0, 0.0)
        found = stepper.propose(Iterate(point, value, stack(gradient), at), goal)
    is_damped = passes.has_linear_parts or task.has_kinks
    size = (stack(Params(at.columns.squares, at.columns.total)) * point**2).sum()
    step, gain = found.step * (is_coef(point) | (task.sides == 1)), max(found.gain, 0)
    return in_dtype((step, gain, gain if is_damped else found.gap, size), task.dtype)


def _clean_curvature(task: Task, params: Params, floors: Any) -> Evaluation:
    """With φ″ at the clean scores, where it also weighs the noise's variance."""
    found = evaluate(dataclasses.replace(task, noise_box=box(None)), params, 2, floors=floors)
    if task.custom_noise:
        noise = scale_rows(_sampled_variances(task, probe(task, 256)), found.columns.total[None])
    else:
        noise = noise_curvature(task, FlatMatrix(task.rows), found.rows.weights)
    return found._replace(columns=found.columns._replace(noise=noise))


def _sampled_variances(task: Task, draws: Draws) -> Array:
    """Each column's variance under a user's noise, from two copies of a few rows."""
    ids, seeds = (x[:, 0] for x in draws[:2])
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
    curvature = estimates.mean_loss(task, z, seed, "curvature_at")
    weights = (
        task.row_weights(task.xp.arange(len(z))) * task.draw_chances() * task.count * curvature
    )
    return dataclasses.replace(task, loss_spec="squared", intercept=True, weights=weights)
