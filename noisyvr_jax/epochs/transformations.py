"""The optax chain that a method's name stands for, and the state that a run starts in."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from optax import GradientTransformationExtraArgs as Transformation
from optax import OptState

from noisyvr_jax._arrays import expand, scale_rows
from noisyvr_jax._pytrees import map_nodes
from noisyvr_jax.epochs.mesh import with_sharded_table
from noisyvr_jax.epochs.methods import Method
from noisyvr_jax.epochs.schedule import Epoch, Tuning
from noisyvr_jax.optimizers import steps
from noisyvr_jax.optimizers.adaptive import AdaptiveState, Bounds, adapted_stiffness
from noisyvr_jax.optimizers.alias import sgd
from noisyvr_jax.optimizers.keywords import (
    Touched,
    TouchedTree,
    gather,
    map_touched,
    prune,
    sliced,
    swap_rows,
    weighted,
    weighted_sum,
)
from noisyvr_jax.optimizers.proximal import proximal
from noisyvr_jax.optimizers.smiso import SMISOState, smiso
from noisyvr_jax.optimizers.ssag import SSAGState, coefficient, scale_by_ssag, ssag
from noisyvr_jax.optimizers.ssaga import SSAGAState, scale_by_ssaga, ssaga, with_table
from noisyvr_jax.optimizers.steps import Step
from noisyvr_jax.problems import means, placement
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.rows import Transform, magnitude, squared

T = TypeVar("T")

_SPARE = 8  # Entries that follow a sparse table of S-MISO's in the stored format.


def named_chain(
    problem: Problem, method: Method, tuning: Tuning, epoch: Epoch, state: OptState
) -> Transformation:
    """The method's correction and then its steps, for one epoch from this `state`.

    The chain's state is the method's. Its `update` needs the keyword `step`, a `Step`.
    """
    if method.name == "smiso":
        chain = _smiso_on_entries(problem)
    else:
        correction = _correction(problem, method, tuning)
        stepping = _steps(problem, tuning, epoch, state)

        def update(grads: Any, state: Any, params: Any = None, **extras: Any) -> tuple[Any, Any]:
            directions, state = correction.update(grads, state, params, **extras)
            return stepping(directions, params, extras["step"], extras.get("touched")), state

        chain = Transformation(correction.init, update)
    if problem.rows.mesh is None or method.table is None:
        return chain
    return with_sharded_table(chain, method.table)


def stored_chain(
    problem: Problem, method: Method, feature_mean: Params | None, rate: optax.Schedule
) -> Transformation:
    """A user's chain, or a method's with one rate for all columns, and then the problem's penalty.

    Its `update` needs `step` too.
    """
    if method.chain is not None:
        transformation = method.chain.transformation()
    elif method.name == "sgd":
        transformation = sgd(rate)
    elif method.name == "ssag":
        transformation = ssag(rate, feature_mean, method.beta_box.open())
    elif method.name == "smiso":
        transformation = smiso(rate, problem.num_samples, problem.l2, problem.penalty)
    else:
        transformation = ssaga(rate, problem.num_samples)
    chain = optax.with_extra_args_support(transformation)
    applies = method.name == "smiso" or (method.chain and method.chain.applies_penalty(problem))
    adds_penalty = problem.penalty is not None and not applies

    def update(grads: Any, state: Any, params: Any = None, **extras: Any) -> tuple[Any, Any]:
        step = extras.pop("step")
        updates, state = chain.update(grads, state, params, **extras)
        if adds_penalty:
            updates = updates._replace(coef=steps.dithered(updates.coef, params.coef, step.count))
        return updates, state

    if not adds_penalty:
        return Transformation(chain.init, update)
    # `proximal` spares the intercept by itself, but stored states have the mask's.
    coef_only = Params(True, False if problem.intercept else None)
    penalty = optax.masked(proximal(problem.penalty, rate), coef_only)
    return optax.chain(Transformation(chain.init, update), penalty)


def first_state(problem: Problem, method: Method, params: Params, primed: bool) -> OptState:
    """The state before a first step.

    If `primed`, and always in a stored chain, the paper's first pass fills S-SAGA's table.
    """
    if not method.stores_chain:
        return _first_named_state(problem, method, params, primed)

    def fill(node: SSAGAState) -> SSAGAState:
        if type(node) is not SSAGAState:
            return node
        a, m = means.first_pass(problem, params)
        return with_table(node, problem.rows.joined(a, problem.num_samples), m)

    return map_nodes(
        SSAGAState, fill, placement.in_jax(problem, _first_chain_state, method, params)
    )


def with_means_rebuilt(problem: Problem, method: Method, state: T, slack: float = 0.0) -> T:
    """The state, with each mean over a table recomputed from that table and these rows.

    Steps keep those up to date, but they drift in float32, and a resumed run may have other rows.
    A mean stays as it is where it is off by under `slack` times the size of its terms.
    """

    def mean_of(table: Array, transform: Transform | None, old: Params) -> Params:
        own = problem.rows.own_part(table) if method.stores_chain else table
        own = own.reshape(len(own), *problem.output_shape) / problem.num_samples
        new = prune(means.combine_rows(problem, own, transform), old)
        if not slack:
            return new
        sizes = prune(means.combine_rows(problem, abs(own), transform or magnitude), old)
        return jax.tree.map(
            lambda a, b, size: problem.xp.where(abs(a - b) <= slack * size, a, b), old, new, sizes
        )

    def rebuilt(node: SSAGAState | AdaptiveState) -> SSAGAState | AdaptiveState:
        if isinstance(node, SSAGAState):
            return type(node)(node.a, mean_of(node.a, None, node.m))
        return node._replace(sums=mean_of(node.slopes, squared, node.sums))

    return map_nodes(SSAGAState | AdaptiveState, rebuilt, state)


def _first_named_state(problem: Problem, method: Method, params: Params, primed: bool) -> OptState:
    def zeros(*shape: int) -> Array:
        return problem.xp.zeros(shape, problem.dtype)

    rows, outputs, count = problem.rows, problem.output_shape, problem.xp.zeros((), np.int32)
    if method.has_slopes and primed:
        return SSAGAState(*means.first_pass(problem, params))
    if method.has_slopes:
        return SSAGAState(zeros(rows.shape[0], *outputs), problem.zero_params())
    if method.name == "ssag":
        mean = problem.zero_params() if method.running else None
        return SSAGState(zeros(*outputs), zeros(), count, mean)
    if method.name == "smiso":
        shape = (rows.num_entries + _SPARE,) if problem.sparse_steps else rows.shape
        return SMISOState(zeros(*shape, *outputs), problem.zero_params(), count)
    return None


def _first_chain_state(problem: Problem, method: Method, params: Params) -> OptState:
    mean = Params(jnp.zeros(problem.width), jnp.zeros(()) if problem.intercept else None)
    chain = stored_chain(problem, method, None if method.running else mean, lambda count: 1.0)
    return chain.init(params)


def _correction(problem: Problem, method: Method, tuning: Tuning) -> Transformation:
    if method.has_slopes:  # Taylor steps are S-SAGA's, on a gradient that has the expansion in it.
        return scale_by_ssaga(problem.num_samples)
    if method.name == "sgd":
        return optax.with_extra_args_support(optax.identity())
    if method.running and problem.mean_is_known:
        return _ssag_on_sums(problem, method.beta_box.open(), method.running_steps(problem))
    return scale_by_ssag(tuning.feature_mean, method.beta_box.open())


def _ssag_on_sums(
    problem: Problem, beta: optax.ScalarOrSchedule | None, most: int
) -> Transformation:
    """SSAG with the running mean of `most` steps, whose `mean` holds their sum through an epoch.

    A sum changes only where a batch has entries.
    """
    plain = scale_by_ssag(beta=beta)

    def update(grads: Any, state: Any, params: Any = None, **extras: Any) -> tuple[Any, Any]:
        slopes, a = extras["slopes"], coefficient(state.a_tilde, state.s)
        batch = weighted_sum(extras["features"], jnp.full_like(slopes, 1 / len(slopes)), grads)
        fresh = optax.tree.scale(state.count < most, batch)
        share = 1 / jnp.minimum(state.count + 1, most).astype(problem.dtype)

        def direction(part: Touched | None, g: Array, x: Array, new: Array, total: Array) -> Array:
            return g + jnp.broadcast_to(a, g.shape) * (share * (weighted(part, total) + new) - x)

        v = map_touched(direction, extras.get("touched"), grads, batch, fresh, state.mean)
        tracked = plain.update(grads, state, params, **extras)[1]
        return v, tracked._replace(mean=optax.tree.add(state.mean, fresh))

    return Transformation(plain.init, update)


def _steps(
    problem: Problem, tuning: Tuning, epoch: Epoch, state: OptState
) -> Callable[[Params, Params, Step, TouchedTree | None], Params]:
    """The function from (directions, params, step, touched) to the updates."""
    if (inverse := epoch.inverse) is not None:
        return lambda v, x, step, _: steps.steps_in_metric(v, x, inverse, problem.regulariser, step)
    regularisers, whole = steps.with_free_intercept(problem.regulariser, problem.intercept), None
    if isinstance(tuning.bounds, Bounds):
        coef, intercept = tuning.bounds.stiffness
        if epoch.adaptation is not None:
            sums = means.combine_rows(problem, abs(state.a) / problem.num_samples, squared)
            coef, intercept = (
                None if x is None else adapted_stiffness(Bounds(*own), x, epoch.adaptation)
                for x, *own in zip(sums, *tuning.bounds, strict=True)
            )
        whole = Params(coef + problem.regulariser.l2_for(coef), intercept)

    def on_slots(part: Touched | None, v: Array, stiffness: Array) -> Array:
        stiffness = expand(sliced(part, stiffness), v.ndim)
        return jnp.where(stiffness > 0, stiffness, 1)  # A blank slot has none.

    def updates(v: Params, params: Params, step: Step, touched: TouchedTree | None) -> Params:
        stiffness = jax.tree.map(lambda _: 1, v)
        if whole is not None:
            own = whole if problem.intercept else Params(whole.coef)
            stiffness = map_touched(on_slots, touched, v, own)
        return steps.steps_by_column(v, params, stiffness, regularisers, step, touched)

    return updates


def _smiso_on_entries(problem: Problem) -> Transformation:
    """`smiso`, with a table in the shape of the rows' own values. `indices` are places in it.

    Where each column has its own λ, the table and its mean have not been divided by it.
    """
    own = problem.regulariser
    unit, scales = (1, own.l2) if own.l2.ndim else (own.l2, jnp.ones_like(own.l2))

    def update(grads: Any, state: Any, params: Any = None, **extras: Any) -> tuple[Any, Any]:
        x, slopes, mean = extras["features"].coef, extras["slopes"], state.z_mean.coef
        if problem.sparse_steps:
            owners, columns = x.indices.T
            gradients = scale_rows(x.data, gather(slopes, owners))
        else:
            gradients = expand(x, slopes.ndim + 1) * slopes[:, None]
        rate, places = extras["step"].rate, extras["indices"]
        z, _, change = swap_rows(state.z, places, lambda z: z - rate * (z + gradients / unit))
        change /= problem.num_samples
        if problem.sparse_steps:
            mean = mean.at[columns].add(change, mode="drop")
        else:
            mean = mean + change.sum(0)
        theta = own.prox(mean / expand(scales, mean.ndim), 1 / own.l2_for(mean))
        return Params(theta - params.coef), SMISOState(z, Params(mean), state.count + 1)

    return Transformation(optax.identity().init, update)
