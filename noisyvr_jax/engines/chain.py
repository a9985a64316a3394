"""Runs any optax transformation. A step costs O(d)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from noisyvr_jax._pytrees import map_nodes
from noisyvr_jax.engines import rates
from noisyvr_jax.engines.base import Engine, Epoch, Plan, Snapshot, Tuning
from noisyvr_jax.engines.rounding import dithered, dithers
from noisyvr_jax.exact.objective import objective as exact_objective
from noisyvr_jax.optimizers.averaging import compensated_add
from noisyvr_jax.optimizers.features import prune
from noisyvr_jax.optimizers.proximal import proximal
from noisyvr_jax.optimizers.ssaga import SSAGAState
from noisyvr_jax.problems.boxes import box
from noisyvr_jax.problems.gradients import (
    batch_objective,
    gradient_of,
    read_samples,
    with_objective,
)
from noisyvr_jax.problems.means import first_pass
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.rows import Draws
from noisyvr_jax.problems.sampling import draw, make_pool
from noisyvr_jax.problems.task import Task


def _transformation(task: Task, plan: Plan, rate: Any) -> optax.GradientTransformationExtraArgs:
    """The method's transformation, followed by the problem's penalty."""
    chain = optax.with_extra_args_support(plan.method.transformation(task, rate))
    if task.penalty is None or plan.method.applies_penalty(task):
        return chain

    def update(grads: Any, state: Any, params: Any = None, **extras: Any) -> tuple[Any, Any]:
        dither = extras.pop("dither", None)
        updates, state = chain.update(grads, state, params, **extras)
        return updates._replace(coef=dithered(updates.coef, params.coef, dither)), state

    coef_only = Params(True, False if task.intercept else None)
    return optax.chain(
        optax.GradientTransformationExtraArgs(chain.init, update),
        optax.masked(proximal(task.penalty, rate), coef_only),
    )


def _init(task: Task, plan: Plan, scales: Any, params: Params, primed: bool) -> Any:
    """The transformation's first state, with the paper's first pass in each S-SAGA table."""

    def fill(node: Any) -> Any:
        if type(node) is not SSAGAState:
            return node
        a, m = first_pass(task, params)
        return SSAGAState(task.join_rows(a).reshape(node.a.shape), prune(m, node.m))

    state = task.in_jax(_first_state, plan, params)
    return map_nodes(SSAGAState, fill, state)


def _first_state(task: Task, plan: Plan, params: Params) -> Any:
    return _transformation(task, plan, lambda count: 1.0).init(params)


def epoch_draws(task: Task, plan: Plan, tuning: Tuning, epoch: Epoch) -> tuple[Array, Draws]:
    """The numbers of an epoch's steps, and each one's samples."""
    counts, size = epoch.start + jnp.arange(plan.most_steps, dtype=jnp.int32), plan.batch_size
    draws = draw(task, tuning.pool, epoch.seed, counts, size, plan.shuffled_at(epoch.start))
    return counts, jax.tree.map(lambda x: x.reshape(len(counts), size, *x.shape[1:]), draws)


def _smooth_objective(task: Task) -> Callable[[Params], Array]:
    """The exact objective without the penalty and the bounds."""
    smooth = dataclasses.replace(task, penalty_box=box(None), bounds=None)
    if task.axis is None:
        return jax.jit(functools.partial(exact_objective, smooth))
    # A mean over the devices changes nothing, but its transpose sums the shards' gradients.
    return jax.jit(lambda params: exact_objective(smooth, lax.pmean(params, task.axis)))


def _epoch(
    task: Task, plan: Plan, tuning: Tuning, snapshot: Snapshot, epoch: Epoch, exact: bool = False
) -> Snapshot:
    def rate(count: Any) -> Any:
        if epoch.learning_rate is None and not plan.default_steps:
            return 1.0  # A user's chain is followed by no more than a projection.
        return rates.rates(task, plan, tuning, epoch.learning_rate, count[None], shared=True)[0]

    transformation = _transformation(task, plan, rate)
    counts, draws = epoch_draws(task, plan, tuning, epoch)
    weights = tuning.weighting.weights(counts, task.dtype)
    wrapped = task.penalty is not None and not plan.method.applies_penalty(task)
    keywords = {"dither": dithers(counts, task.dtype)} if wrapped else {}

    def step(carry: tuple[Any, Any, Any], inputs: Any) -> tuple[Any, None]:
        (params, state, past), (draws, weight, keywords) = carry, inputs
        samples = read_samples(task, draws)
        grads, extras = gradient_of(task, params, samples, plan.method.expands)
        objective = _smooth_objective(task) if exact else batch_objective(task, samples)
        grads = jax.grad(objective)(params) if exact else grads
        extras = with_objective(task, params, grads, extras, objective)
        updates, state = transformation.update(grads, state, params, **extras, **keywords)
        if past is not None:
            past = compensated_add(past[0], past[1], optax.tree.scale(weight, params))
        return (task.clipped(optax.apply_updates(params, updates)), state, past), None

    params, state, average = snapshot
    past: Any = None if average is None else (task.zero_params(), task.zero_params())
    (params, state, past), _ = lax.scan(step, (params, state, past), (draws, weights, keywords))
    return Snapshot(params, state, average and average.including(past[0], weights.sum()))


CHAIN = Engine(
    tune=lambda task, plan: Tuning(make_pool(task)),
    init=_init,
    pack=lambda task, plan, scales, snapshot, step: snapshot,
    epoch=_epoch,
    unpack=lambda task, plan, snapshot, step: snapshot,
    packed_type=Snapshot,
)
EXACT_CHAIN = CHAIN._replace(epoch=functools.partial(_epoch, exact=True))
"""Its steps take the exact objective and its gradient, in place of the batch's."""
