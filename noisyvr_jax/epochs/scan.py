"""An epoch as one loop over an optax chain, on any device. A step has no loop of unknown length."""

import dataclasses
import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import DTypeLike

from noisyvr_jax._arrays import fori_loop, take
from noisyvr_jax._pytrees import box, find_nodes
from noisyvr_jax._tracing import grid_max, is_traced, sequenced
from noisyvr_jax.epochs.methods import Method, Rule
from noisyvr_jax.epochs.schedule import Epoch, EpochState, Tuning, centres_outputs
from noisyvr_jax.epochs.transformations import named_chain, stored_chain
from noisyvr_jax.exact.objective import objective as exact_objective
from noisyvr_jax.optimizers.keywords import Touched, gather, scatter, weighted
from noisyvr_jax.optimizers.lazy import claim_slots, update_slices
from noisyvr_jax.optimizers.probing import Findings, Layout
from noisyvr_jax.optimizers.smiso import SMISOState
from noisyvr_jax.optimizers.steps import Step
from noisyvr_jax.problems import gradients
from noisyvr_jax.problems.gradients import SOFTMAX_COPIES, refined_gradient
from noisyvr_jax.problems.host_rows import HostRows
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.rows import AXIS, SparseRows
from noisyvr_jax.problems.samples import Samples
from noisyvr_jax.problems.sampling import Draws, draw

T = TypeVar("T")
_Update = tuple[optax.Updates, optax.OptState]

# The capacities, as multiples of a batch's mean entries. On `news20` they keep an entry within 1.5
# times its cost on even rows, at any batch size. With 1.2 and 3.6 it was 1.7 times at batch 8.
_MULTIPLES = 1.2, 2, 5
# Each size takes half a second to compile. So it must be well apart from the others, and spare an
# epoch some milliseconds of padding.
_LEAST_RATIO, _LEAST_SAVING = 1.5, 2**17


class _Carry(NamedTuple):
    """What steps change.

    Attributes:
        lag: With the averaging weights so far, Σ w_t·θ_t = (Σ w_t)·θ + lag. So a column that does
            not move costs the average nothing.
        scratch: That of `claim_slots`.
    """

    params: Params
    state: optax.OptState
    lag: Params | None
    scratch: Array | None

    def with_columns(self, coef: Array, state: optax.OptState, lag: Array) -> "_Carry":
        lags = self.lag and self.lag._replace(coef=lag)
        return _Carry(self.params._replace(coef=coef), state, lags, self.scratch)


def run_epoch(
    problem: Problem, method: Method, tuning: Tuning, old: EpochState, epoch: Epoch
) -> EpochState:
    problem, (params, state, average) = tuning.of_steps(problem), old
    counts = epoch.start + jnp.arange(method.steps, dtype=jnp.int32)
    draws, pace = _epoch_draws(problem, method, tuning, epoch.start), epoch.pace(counts)
    steps = method.steps if epoch.samples is None else -(-epoch.samples // method.batch_size)
    if epoch.samples is not None:
        draws = _first_samples(draws, epoch.samples, problem.dtype)
    if find_nodes(state, SMISOState):  # A row's z is the same however often the row is drawn.
        draws = draws._replace(importance=None)
    totals = jnp.cumsum(pace.weights)
    inputs = draws, Step(counts, pace.rates, pace.decays), totals

    sums_features = method.running and problem.mean_is_known and not method.stores_chain
    if sums_features:
        state = _scaled_mean(problem, method, state, 1)
    stepper = _Stepper(problem, method, tuning, epoch, state)
    lag = None if average is None else problem.zero_params()
    scratch = jnp.zeros(problem.width, jnp.int32) if stepper.slices and stepper.repeats else None
    carry = _Carry(params, state.inner_state if method.rule is Rule.LAZY else state, lag, scratch)

    def step(capacity: int | None, t: Array, carry: _Carry) -> _Carry:
        return stepper.take(capacity, carry, *jax.tree.map(lambda x: x[t], inputs))

    params, inner, lag, _ = _take_steps(problem, method, draws, steps, step, carry)
    state = state._replace(inner_state=inner) if method.rule is Rule.LAZY else inner
    if sums_features:
        state = _scaled_mean(problem, method, state, -1)
    if average is not None and lag is not None:
        average = average.including(params, lag, totals[steps - 1])
    if centres_outputs(problem, method):
        params = params._replace(coef=params.coef - _shared_part(problem, params.coef))
    return EpochState(params, state, average)


class _Stepper:
    """Takes the steps of one epoch.

    Attributes:
        slices: Whether a step works on copies of its batch's columns, and not on all.
        repeats: Whether a batch may list a column twice.
    """

    def __init__(
        self, problem: Problem, method: Method, tuning: Tuning, epoch: Epoch, state: optax.OptState
    ) -> None:
        self.problem, self.method, self.tuning, self.epoch = problem, method, tuning, epoch
        self.slices = method.rule in (Rule.TOUCHED, Rule.LAZY) and problem.sparse_steps
        self.repeats = method.batch_size * problem.rows.shards > 1
        self.loss_only = problem.with_fields(l2=0.0)
        if method.chain is not None and method.rule is Rule.LAZY:
            lazy = method.chain.chain
            self.chain, (self.layout, findings) = lazy.inner, lazy.examine(problem.params_outline())
            self.findings = state.findings if is_traced(findings) else findings
            self.blank = self.layout.blank_column(self.chain, problem.params_outline())
        elif method.stores_chain:
            self.chain = stored_chain(problem, method, tuning.feature_mean, epoch.rate)
        else:
            self.chain = named_chain(problem, method, tuning, epoch, state)
            paths = [path for path, _ in jax.tree.leaves_with_path(state)]
            self.layout = Layout(0, tuple(path[-1].name == "coef" for path in paths))
            xp: ModuleType = np  # Known numbers, even in a trace.
            self.findings = Findings(xp.True_, xp.zeros((), problem.dtype))

    def take(
        self, capacity: int | None, old: _Carry, draws: Draws, step: Step, total: Array
    ) -> _Carry:
        """`total` is the sum of the averaging weights, with this step's."""
        problem, method = self.problem, self.method
        copies = SOFTMAX_COPIES if method.refines and problem.loss_fn.shift_invariant else 1
        samples = gradients.read_samples(problem, draws, capacity, copies, self.epoch.ceilings)
        keywords: dict[str, object] = {} if method.rule is Rule.LAZY else {"step": step}
        if method.table and not method.stores_chain:
            by_entry = method.name == "smiso" and problem.sparse_steps
            keywords["indices"] = samples.batch.stored_at if by_entry else draws.ids[:, 0]
        if self.slices:
            return self._on_slices(old, samples, keywords, total)
        if method.rule is Rule.TOUCHED:
            assert self.tuning.rarity is not None
            shares = (samples.batch.clean != 0).mean(axis=0, dtype=problem.dtype)
            columns = jnp.arange(problem.width, dtype=jnp.int32)
            touched = Touched(columns, shares * self.tuning.rarity)
            return self._moved(
                old, problem, self._lazy_update(old, samples, touched, keywords), total
            )
        return self._moved(old, problem, self._full_update(old, samples, keywords), total)

    def _gradient(
        self, problem: Problem, params: Params, samples: Samples
    ) -> tuple[Params, dict[str, object]]:
        if not self.method.refines:
            return gradients.gradient_of(
                problem, params, samples, self.method.takes_taylor_steps(problem)
            )
        (coef, intercept), extras = refined_gradient(problem, params, samples)
        return Params(coef + problem.regulariser.ridge_gradient(params.coef), intercept), extras

    def _full_update(self, old: _Carry, samples: Samples, keywords: dict[str, object]) -> _Update:
        problem, params = self.problem, old.params
        grads, extras = self._gradient(problem, params, samples)
        if self.method.rule is Rule.EXACT:
            grads = jax.grad(objective := _smooth_objective(problem))(params)
        else:
            objective = gradients.batch_objective(problem, samples)
        if self.method.stores_chain:
            extras = gradients.with_objective(problem, params, grads, extras, objective)
        return self.chain.update(grads, old.state, params, **extras | keywords)

    def _lazy_update(
        self, old: _Carry, samples: Samples, touched: Touched, keywords: dict[str, object]
    ) -> _Update:
        """As `lazy` does it. The carry has a row for each of `touched.columns`."""
        problem, params = self.problem, old.params
        grads, extras = self._gradient(self.loss_only, params, samples)

        def objective(params: Params) -> Array:
            slope = problem.regulariser.on(touched.columns).ridge_gradient(params.coef)
            ridge = weighted(touched, slope * params.coef).sum() / 2
            return gradients.batch_objective(self.loss_only, samples)(params) + ridge

        if self.method.rule is Rule.LAZY:
            extras = gradients.with_objective(problem, params, grads, extras, objective)
        extras = extras | keywords | {"l2": problem.l2}
        return update_slices(
            self.chain, self.layout, self.findings, touched, grads, old.state, params, extras
        )

    def _on_slices(
        self, old: _Carry, samples: Samples, keywords: dict[str, object], total: Array
    ) -> _Carry:
        """Gathers the batch's columns, takes the step on those, and scatters them back."""
        problem, layout, listed = self.problem, self.layout, samples.batch.touched_columns()
        scratch, slots, columns = old.scratch, jnp.arange(len(listed), dtype=jnp.int32), listed
        if scratch is not None:
            scratch, slots, columns = claim_slots(scratch, listed)
            slots = jnp.minimum(slots, len(listed) - 1)  # Padding is zero, wherever it goes.
        whole = [old.params.coef, old.lag and old.lag.coef, *layout.columns_of(old.state)]
        columns, weights, (coef, lag, *rows) = sequenced(
            (columns, *jax.tree.map(lambda x: gather(x, columns), (self.tuning.rarity, whole)))
        )
        if self.method.rule is Rule.LAZY:
            state = layout.with_slots(old.state, rows, weights > 0, self.blank)
        else:  # Each sample counts, and not only whether the batch has the column.
            shares = (listed < problem.width).astype(problem.dtype) / len(samples.indices)
            weights *= jax.ops.segment_sum(shares, slots, len(slots))
            state = layout.with_columns(old.state, rows)
        part = old._replace(scratch=scratch).with_columns(coef, state, lag)
        samples = samples._replace(batch=samples.batch.renumbered(slots))
        on_slots = problem.with_column_settings(lambda x: gather(x, columns))
        update = self._lazy_update(part, samples, Touched(columns, weights), keywords)
        new = self._moved(part, on_slots, update, total)

        parts = [new.params.coef, new.lag and new.lag.coef, *layout.columns_of(new.state)]
        parts = sequenced(parts)
        coef, lag, *rows = jax.tree.map(lambda x, y: scatter(x, columns, y), whole, parts)
        return new.with_columns(coef, layout.with_columns(new.state, rows), lag)

    def _moved(self, old: _Carry, problem: Problem, update: _Update, total: Array) -> _Carry:
        updates, state = update
        params = problem.clipped(optax.apply_updates(old.params, updates))
        lag = old.lag and jax.tree.map(
            lambda lag, new, theta: lag - total * (new - theta), old.lag, params, old.params
        )
        return _Carry(params, state, lag, old.scratch)


def _first_samples(draws: Draws, samples: Array | int, dtype: DTypeLike) -> Draws:
    """The first `samples`. Those of a short last batch count for more, and the rest not at all."""
    steps, size, _ = draws.ids.shape
    real = jnp.arange(steps * size).reshape(steps, size) < samples
    shares = real * (size / real.sum(axis=1, keepdims=True).clip(1)).astype(dtype)
    return draws._replace(importance=shares * (1 if draws.importance is None else draws.importance))


def _scaled_mean(
    problem: Problem, method: Method, state: optax.OptState, power: int
) -> optax.OptState:
    """Turns SSAG's running mean into the sum of the features, or with the power −1 back."""
    count = state.count.clip(max=method.running_steps(problem)).astype(problem.dtype)
    factor = count if power > 0 else 1 / count.clip(1)
    return state._replace(mean=optax.tree.scale(factor, state.mean))


def _smooth_objective(problem: Problem) -> Callable[[Params], Array]:
    """The exact objective without the penalty and the bounds."""
    smooth = problem.with_fields(penalty_box=box(None), bounds=None)
    if problem.rows.mesh is None:
        return jax.jit(functools.partial(exact_objective, smooth))
    # A mean over the devices changes nothing, but its transpose sums the shards' gradients.
    return jax.jit(lambda params: exact_objective(smooth, lax.pmean(params, AXIS)))


def _shared_part(problem: Problem, coef: Array) -> Array:
    """For each column, a shift that is zero at the optimum, and whose removal cannot raise F."""
    least, most = coef.min(axis=1, keepdims=True), coef.max(axis=1, keepdims=True)
    mean = coef.mean(axis=1, keepdims=True)
    shift = mean if problem.penalty is None else jnp.clip(0, least, most)
    if problem.bounds is None:
        return shift
    lower, upper = problem.regulariser.bounds_for(coef)
    return jnp.clip(shift, most - upper, least - lower)


def capacities(problem: Problem, method: Method) -> list[int | None]:
    """The numbers of entries that a step is compiled for, rising. The last holds any batch.

    An accelerator gets that one alone: padding is cheap there, and a branch waits for the host.
    """
    if not problem.sparse_steps or jax.default_backend() != "cpu":
        return [method.capacity]
    count, longest = method.batch_size * problem.rows_per_sample, problem.rows.longest
    most, mean = method.capacity or count * longest, count * problem.rows.mean_length
    usual = [math.ceil(x * mean) for x in _MULTIPLES]
    sizes: list[int] = []
    for size in sorted([*usual, usual[0] + longest]):  # The last is for one very long row.
        is_apart = _LEAST_RATIO * max(sizes, default=0) <= size <= most / _LEAST_RATIO
        if size and is_apart and (most - size) * method.steps >= _LEAST_SAVING:
            sizes.append(size)
    return [*sizes, method.capacity]


def _take_steps(
    problem: Problem,
    method: Method,
    draws: Draws,
    steps: Array | int,
    step: Callable[[int | None, Array, T], T],
    carry: T,
) -> T:
    """Calls `step(capacity, t, carry)` for each t, with the least capacity that holds its batch."""
    *smaller, last = capacities(problem, method)
    if not smaller:  # A `lax.scan`, unless `steps` is traced, as that of a stream's chunk is.
        return lax.fori_loop(0, steps, functools.partial(step, last), carry)
    # All shards, and all runs of a grid, choose alike.
    entries = grid_max(problem.rows.pmax(_batch_entries(problem, draws)))
    choices = (entries[:, None] > jnp.asarray([smaller])).sum(axis=1)

    # Each step waits for its number, so that few of its kernels can start at once. Without that,
    # a step of one row took about 1.3 times as long on a CPU.
    def while_chosen(choice: int, capacity: int | None, both: tuple[Array, T]) -> tuple[Array, T]:
        return lax.while_loop(
            lambda both: (both[0] < steps) & (choices[both[0]] == choice),
            lambda both: (both[0] + 1, step(capacity, sequenced(both[0]), both[1])),
            both,
        )

    # Under JAX 0.7.2, `lax.switch` would copy every array of columns at each step.
    def each_in_turn(both: tuple[Array, T]) -> tuple[Array, T]:
        for choice, capacity in enumerate([*smaller, last]):
            both = while_chosen(choice, capacity, both)
        return both

    return lax.while_loop(lambda both: both[0] < steps, each_in_turn, (jnp.int32(0), carry))[1]


def _batch_entries(problem: Problem, draws: Draws) -> Array:
    """How many entries the sparse rows of each step have."""
    assert isinstance(problem.rows, SparseRows | HostRows)
    indptr = problem.xp.asarray(problem.rows.indptr)
    starts, stops = take(indptr, draws.ids), take(indptr, draws.ids + 1)
    return (stops - starts).sum(axis=(1, 2))


def _epoch_draws(problem: Problem, method: Method, tuning: Tuning, start: Array) -> Draws:
    """The samples of each of an epoch's steps."""
    counts, size = start + problem.xp.arange(method.steps, dtype=np.int32), method.batch_size
    draws = draw(problem, tuning.pool, tuning.seed, counts, size, method.shuffled_at(start))
    return jax.tree.map(lambda x: x.reshape(len(counts), size, *x.shape[1:]), draws)


def most_entries(
    problem: Problem, method: Method, tuning: Tuning, start: Array, epochs: Array
) -> Array:
    """The most entries that a batch of sparse rows has, in so many epochs from the step `start`."""

    def of_epoch(k: Array, most: Array) -> Array:
        draws = _epoch_draws(problem, method, tuning, start + k * method.steps)
        return problem.xp.maximum(most, _batch_entries(problem, draws).max())

    return problem.rows.pmax(fori_loop(problem.xp, epochs, of_epoch, problem.xp.int32(0)))


def with_capacity(problem: Problem, method: Method, needed: Callable[[], Array]) -> Method:
    """The method with room for the `needed` entries, if padding each row would take more.

    It starts at what nearly every key needs, as each new capacity compiles.
    """
    if not problem.sparse_steps:
        return method
    count, longest = method.batch_size * problem.rows_per_sample, problem.rows.longest
    capacity = method.capacity or int(1.25 * count * problem.rows.mean_length) + longest
    if capacity >= count * longest:
        return method
    most = int(needed())
    while capacity < most:
        capacity += capacity // 4 + 1
    return dataclasses.replace(method, capacity=capacity)
