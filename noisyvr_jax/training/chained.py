"""Runs any optax transformation. A step costs O(d)."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from noisyvr_jax.optimizers.averaging import compensated_add, find_states
from noisyvr_jax.optimizers.features import prune
from noisyvr_jax.optimizers.proximal import ProximalState, proximal
from noisyvr_jax.optimizers.sgd import sgd
from noisyvr_jax.optimizers.smiso import SMISOState, smiso
from noisyvr_jax.optimizers.ssag import ssag
from noisyvr_jax.optimizers.ssaga import SSAGAState, ssaga
from noisyvr_jax.problems.gradients import batch_gradient
from noisyvr_jax.problems.objective import first_pass
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import Projection
from noisyvr_jax.problems.sampling import draw
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training import defaults
from noisyvr_jax.training.averages import Snapshot
from noisyvr_jax.training.defaults import Tuning
from noisyvr_jax.training.plan import Plan


def _transformation(
    task: Task, plan: Plan, tuning: Tuning
) -> optax.GradientTransformationExtraArgs:
    """The user's chain or the named method, followed by the problem's penalty."""

    def rate(count: Any) -> Array:
        return defaults.rates(task, plan, tuning, count[None])[0] if plan.method else jnp.ones(())

    match plan.method:
        case None:
            chain = optax.with_extra_args_support(plan.chain)
            state = jax.eval_shape(lambda: chain.init(task.zero_params()))
            if not isinstance(task.penalty, Projection) or find_states(
                state, ProximalState | SMISOState
            ):
                return chain
        case "smiso":
            return smiso(rate, task.num_samples, task.l2, task.penalty)
        case "ssag" | "running_ssag":
            known = plan.method == "ssag" and plan.feature_mean is None
            chain = ssag(
                rate, task.feature_mean() if known else plan.feature_mean, plan.beta_box.open()
            )
        case "ssaga" | "taylor_saga":
            chain = ssaga(rate, task.num_samples)
        case _:
            chain = sgd(rate)
    if task.penalty is None:
        return chain
    coef_only = Params(True, False if task.intercept else None)
    return optax.chain(chain, optax.masked(proximal(task.penalty, rate), coef_only))


def first_state(task: Task, plan: Plan, tuning: Tuning, params: Params) -> Any:
    """The transformation's first state, with the paper's first pass in each S-SAGA table."""

    def fill(node: Any) -> Any:
        if not isinstance(node, SSAGAState):
            return node
        a, m = first_pass(task, params)
        return SSAGAState(task.join_rows(a).reshape(node.a.shape), prune(m, node.m))

    state = _transformation(task, plan, tuning).init(params)
    return jax.tree.map(fill, state, is_leaf=lambda node: isinstance(node, SSAGAState))


def epoch(
    task: Task,
    plan: Plan,
    tuning: Tuning,
    snapshot: Snapshot,
    seed: Array,
    start: Array,
    number: Array,
) -> Snapshot:
    """As `direct.epoch`."""
    transformation = _transformation(task, plan, tuning)
    counts = start + jnp.arange(plan.steps, dtype=jnp.int32)
    draws = draw(
        task,
        tuning.deck,
        seed,
        counts,
        plan.batch_size,
        None if plan.sampling == "uniform" else start,
    )
    draws = jax.tree.map(lambda x: x.reshape(plan.steps, plan.batch_size, *x.shape[1:]), draws)
    weights = tuning.weighting.weights(counts, task.dtype)

    def step(carry: tuple[Any, Any, Any], inputs: tuple[Any, Array]) -> tuple[Any, None]:
        (params, state, past), (draws, weight) = carry, inputs
        grads, extras = batch_gradient(task, params, draws, plan.method == "taylor_saga")
        updates, state = transformation.update(grads, state, params, **extras)
        if past is not None:
            past = compensated_add(past[0], past[1], optax.tree.scale(weight, params))
        return (optax.apply_updates(params, updates), state, past), None

    params, state, average = snapshot
    past: Any = None if average is None else (task.zero_params(), task.zero_params())
    (params, state, past), _ = lax.scan(step, (params, state, past), (draws, weights))
    return Snapshot(params, state, average and average.including(past[0], weights.sum()))
