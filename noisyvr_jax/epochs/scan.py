"""An epoch as one loop over an optax chain, on any device. A step has no loop of unknown length."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from noisyvr_jax._arrays import fori_loop
from noisyvr_jax._checks import is_traced
from noisyvr_jax._pytrees import find_nodes
from noisyvr_jax._xla import settled
from noisyvr_jax.epochs.capacities import batch_entries, take_steps
from noisyvr_jax.epochs.inputs import Epoch, Snapshot, Tuning
from noisyvr_jax.epochs.plan import Plan, Rule
from noisyvr_jax.epochs.schedule import levels
from noisyvr_jax.epochs.transformations import named_chain, stored_chain
from noisyvr_jax.exact.objective import objective as exact_objective
from noisyvr_jax.optimizers.keywords import Touched, gather, scatter, weighted
from noisyvr_jax.optimizers.lazy import claim_slots, update_slices
from noisyvr_jax.optimizers.probing import Findings, Layout
from noisyvr_jax.optimizers.smiso import SMISOState
from noisyvr_jax.optimizers.steps import Step
from noisyvr_jax.problems import gradients
from noisyvr_jax.problems.boxes import box
from noisyvr_jax.problems.expansions import SOFTMAX_COPIES, refined_gradient
from noisyvr_jax.problems.gradients import Samples
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.rows import Draws
from noisyvr_jax.problems.sampling import draw
from noisyvr_jax.problems.task import Task


class _Carry(NamedTuple):
    """What steps change.

    Attributes:
        lag: With the averaging weights so far, Σ w_t·θ_t = (Σ w_t)·θ + lag. So a column that does
            not move costs the average nothing.
        scratch: That of `claim_slots`.
    """

    params: Params
    state: Any
    lag: Params | None
    scratch: Array | None


def run_epoch(
    task: Task, plan: Plan, tuning: Tuning, snapshot: Snapshot, seed: Array, epoch: Epoch
) -> Snapshot:
    task, (params, state, average) = tuning.of_steps(task), snapshot
    counts = epoch.start + jnp.arange(plan.steps, dtype=jnp.int32)
    draws, pace = _epoch_draws(task, plan, tuning, seed, epoch.start), epoch.pace(counts)
    steps = plan.steps
    if epoch.samples is not None:
        draws, steps = _only(draws, epoch.samples, task.dtype), -(-epoch.samples // plan.batch_size)
    if find_nodes(state, SMISOState):  # A row's z is the same however often the row is drawn.
        draws = draws._replace(importance=None)
    totals = jnp.cumsum(pace.weights)
    inputs = draws, Step(counts, pace.rates, pace.decays), totals

    sums_features = plan.method.running and task.mean_is_known and not plan.stores_chain
    if sums_features:
        state = _scaled_mean(task, plan, state, 1)
    stepper = _Stepper(task, plan, tuning, epoch, state)
    lag = None if average is None else task.zero_params()
    scratch = jnp.zeros(task.width, jnp.int32) if stepper.slices and stepper.repeats else None
    carry = _Carry(params, state.inner_state if plan.rule is Rule.LAZY else state, lag, scratch)

    def step(capacity: int | None, t: Array, carry: _Carry) -> _Carry:
        return stepper.take(capacity, carry, *jax.tree.map(lambda x: x[t], inputs))

    params, inner, lag, _ = take_steps(task, plan, draws, steps, step, carry)
    state = state._replace(inner_state=inner) if plan.rule is Rule.LAZY else inner
    if sums_features:
        state = _scaled_mean(task, plan, state, -1)
    if average is not None and lag is not None:
        average = average.including(params, lag, totals[steps - 1])
    if levels(task, plan):
        params = params._replace(coef=params.coef - _shared_part(task, params.coef))
    return Snapshot(params, state, average)


def most_entries(
    task: Task, plan: Plan, tuning: Tuning, seed: Array, start: Any, epochs: Any
) -> Any:
    """The most entries that a batch of sparse rows has, in so many epochs from the step `start`."""

    def of_epoch(k: Array, most: Any) -> Any:
        draws = _epoch_draws(task, plan, tuning, seed, start + k * plan.steps)
        return task.xp.maximum(most, batch_entries(task, draws).max())

    return task.largest(fori_loop(task.xp, epochs, of_epoch, task.xp.int32(0)))


class _Stepper:
    """Takes the steps of one epoch.

    Attributes:
        slices: Whether a step works on copies of its batch's columns, and not on all.
        repeats: Whether a batch may list a column twice.
    """

    def __init__(self, task: Task, plan: Plan, tuning: Tuning, epoch: Epoch, state: Any) -> None:
        self.task, self.plan, self.tuning, self.epoch = task, plan, tuning, epoch
        self.slices = plan.rule in (Rule.TOUCHED, Rule.LAZY) and task.sparse_steps
        self.repeats = plan.batch_size * task.shards > 1
        self.loss_only = dataclasses.replace(task, l2=0.0)
        if plan.rule is Rule.LAZY:
            lazy = plan.method.chain.chain
            self.chain, (self.layout, findings) = lazy.inner, lazy.examine(task.params_outline())
            self.findings = state.findings if is_traced(findings) else findings
            self.blank = self.layout.blank_column(self.chain, task.params_outline())
        elif plan.stores_chain:
            self.chain = stored_chain(
                task, plan, tuning.feature_mean, lambda count: epoch.pace(count[None]).rates[0]
            )
        else:
            self.chain = named_chain(task, plan, tuning, epoch, state)
            paths = [path for path, _ in jax.tree.leaves_with_path(state)]
            self.layout = Layout(0, tuple(path[-1].name == "coef" for path in paths))
            self.findings = Findings(np.True_, np.zeros((), task.dtype))  # type: ignore[arg-type]

    def take(
        self, capacity: int | None, old: _Carry, draws: Draws, step: Step, total: Array
    ) -> _Carry:
        """`total` is the sum of the averaging weights, with this step's."""
        task, plan = self.task, self.plan
        copies = SOFTMAX_COPIES if plan.refines and task.loss.shift_invariant else 1
        samples = gradients.read_samples(task, draws, capacity, copies, self.epoch.ceilings)
        keywords: dict[str, Any] = {} if plan.rule is Rule.LAZY else {"step": step}
        if plan.method.table and not plan.stores_chain:
            by_entry = plan.method.name == "smiso" and task.sparse_steps
            keywords["indices"] = samples.batch.stored_at if by_entry else draws.ids[:, 0]
        if self.slices:
            return self._on_slices(old, samples, keywords, total)
        if plan.rule is Rule.TOUCHED:
            shares = (samples.batch.clean != 0).mean(axis=0, dtype=task.dtype)
            touched = Touched(jnp.arange(task.width, dtype=jnp.int32), shares * self.tuning.rarity)
            return self._moved(old, task, self._lazily(old, samples, touched, keywords), total)
        return self._moved(old, task, self._wholly(old, samples, keywords), total)

    def _gradient(self, task: Task, params: Params, samples: Samples) -> tuple[Params, Any]:
        if not self.plan.refines:
            return gradients.gradient_of(task, params, samples, self.plan.method.expands(task))
        (coef, intercept), extras = refined_gradient(task, params, samples)
        return Params(coef + task.regulariser.ridge_gradient(params.coef), intercept), extras

    def _wholly(self, old: _Carry, samples: Samples, keywords: dict[str, Any]) -> tuple[Any, Any]:
        task, params = self.task, old.params
        grads, extras = self._gradient(task, params, samples)
        if self.plan.rule is Rule.EXACT:
            grads = jax.grad(objective := _smooth_objective(task))(params)
        else:
            objective = gradients.batch_objective(task, samples)
        if self.plan.stores_chain:
            extras = gradients.with_objective(task, params, grads, extras, objective)
        return self.chain.update(grads, old.state, params, **extras | keywords)

    def _lazily(
        self, old: _Carry, samples: Samples, touched: Touched, keywords: dict[str, Any]
    ) -> tuple[Any, Any]:
        """As `lazy` does it. The carry has a row for each of `touched.columns`."""
        task, params = self.task, old.params
        grads, extras = self._gradient(self.loss_only, params, samples)

        def objective(params: Params) -> Array:
            ridge = task.regulariser.on(touched.columns).ridge_gradient(params.coef) * params.coef
            ridge = weighted(touched, ridge).sum() / 2
            return gradients.batch_objective(self.loss_only, samples)(params) + ridge

        if self.plan.rule is Rule.LAZY:
            extras = gradients.with_objective(task, params, grads, extras, objective)
        extras = extras | keywords | {"l2": task.l2}
        return update_slices(
            self.chain, self.layout, self.findings, touched, grads, old.state, params, extras
        )

    def _on_slices(
        self, old: _Carry, samples: Samples, keywords: dict[str, Any], total: Array
    ) -> _Carry:
        task, layout, listed = self.task, self.layout, samples.batch.touched_columns()
        scratch, slots, columns = old.scratch, jnp.arange(len(listed), dtype=jnp.int32), listed
        if scratch is not None:
            scratch, slots, columns = claim_slots(scratch, listed)
            slots = jnp.minimum(slots, len(listed) - 1)  # Padding is zero, wherever it goes.
        whole = [old.params.coef, old.lag and old.lag.coef, *layout.columns_of(old.state)]
        columns, weights, (coef, lag, *rows) = settled(
            (columns, *jax.tree.map(lambda x: gather(x, columns), (self.tuning.rarity, whole)))
        )
        if self.plan.rule is Rule.LAZY:
            state = layout.with_slots(old.state, rows, weights > 0, self.blank)
        else:  # Each sample counts, and not only whether the batch has the column.
            shares = (listed < task.width).astype(task.dtype) / len(samples.indices)
            weights *= jax.ops.segment_sum(shares, slots, len(slots))
            state = layout.with_columns(old.state, rows)
        part = _Carry(
            old.params._replace(coef=coef), state, old.lag and old.lag._replace(coef=lag), scratch
        )
        samples = samples._replace(batch=samples.batch.renumbered(slots))
        on_slots = task.with_column_settings(lambda x: gather(x, columns))
        found = self._lazily(part, samples, Touched(columns, weights), keywords)
        new = self._moved(part, on_slots, found, total)

        parts = [new.params.coef, new.lag and new.lag.coef, *layout.columns_of(new.state)]
        coef, lag, *rows = jax.tree.map(lambda x, y: scatter(x, columns, y), whole, settled(parts))
        return _Carry(
            new.params._replace(coef=coef),
            layout.with_columns(new.state, rows),
            new.lag and new.lag._replace(coef=lag),
            scratch,
        )

    def _moved(self, old: _Carry, task: Task, found: tuple[Any, Any], total: Array) -> _Carry:
        """`found` has the chain's updates and its state."""
        params = task.clipped(optax.apply_updates(old.params, found[0]))
        lag = old.lag and jax.tree.map(
            lambda lag, new, theta: lag - total * (new - theta), old.lag, params, old.params
        )
        return _Carry(params, found[1], lag, old.scratch)


def _epoch_draws(task: Task, plan: Plan, tuning: Tuning, seed: Array, start: Any) -> Draws:
    """The samples of each of an epoch's steps."""
    counts, size = start + task.xp.arange(plan.steps, dtype=np.int32), plan.batch_size
    draws = draw(task, tuning.pool, seed, counts, size, plan.shuffled_at(start))
    return jax.tree.map(lambda x: x.reshape(len(counts), size, *x.shape[1:]), draws)


def _only(draws: Draws, samples: Array, dtype: Any) -> Draws:
    """The first `samples`. Those of a short last batch count for more, and the rest not at all."""
    steps, size, _ = draws.ids.shape
    real = jnp.arange(steps * size).reshape(steps, size) < samples
    shares = real * (size / real.sum(axis=1, keepdims=True).clip(1)).astype(dtype)
    return draws._replace(importance=shares * (1 if draws.importance is None else draws.importance))


def _scaled_mean(task: Task, plan: Plan, state: Any, power: int) -> Any:
    """Turns SSAG's running mean into the sum of the features, or with the power −1 back."""
    count = state.count.clip(max=plan.method.running_steps(task)).astype(task.dtype)
    return state._replace(
        mean=optax.tree.scale(count if power > 0 else 1 / count.clip(1), state.mean)
    )


def _smooth_objective(task: Task) -> Callable[[Params], Array]:
    """The exact objective without the penalty and the bounds."""
    smooth = dataclasses.replace(task, penalty_box=box(None), bounds=None)
    if task.axis is None:
        return jax.jit(functools.partial(exact_objective, smooth))
    # A mean over the devices changes nothing, but its transpose sums the shards' gradients.
    return jax.jit(lambda params: exact_objective(smooth, lax.pmean(params, task.axis)))


def _shared_part(task: Task, coef: Array) -> Array:
    """For each column, a shift that is zero at the optimum, and whose removal cannot raise F."""
    least, most = coef.min(axis=1, keepdims=True), coef.max(axis=1, keepdims=True)
    shift = coef.mean(axis=1, keepdims=True) if task.penalty is None else jnp.clip(0, least, most)
    if task.bounds is None:
        return shift
    lower, upper = task.regulariser.bounds_for(coef)
    return jnp.clip(shift, most - upper, least - lower)
