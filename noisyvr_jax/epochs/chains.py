"""A user's own transformation. One step is traced, to learn what it needs and if it can run."""

import dataclasses
import functools
from collections.abc import Callable
from types import UnionType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from optax import GradientTransformation

from noisyvr_jax._arrays import select
from noisyvr_jax._pytrees import find_nodes
from noisyvr_jax._tracing import is_traced, outside_traces
from noisyvr_jax.optimizers.adaptive import AdaptiveState
from noisyvr_jax.optimizers.averaging import AverageState
from noisyvr_jax.optimizers.keywords import with_listener
from noisyvr_jax.optimizers.lazy import Lazy, LazyState, check_stable
from noisyvr_jax.optimizers.proximal import ProximalState, check_same
from noisyvr_jax.optimizers.smiso import SMISOState
from noisyvr_jax.optimizers.ssag import SSAGState
from noisyvr_jax.optimizers.ssaga import SSAGAState
from noisyvr_jax.problems import placement
from noisyvr_jax.problems.gradients import batch_objective, gradient_of, with_objective
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import Projection
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.rows import DeviceRows
from noisyvr_jax.problems.samples import read_samples
from noisyvr_jax.problems.sampling import Draws, shuffled_chances, touch_chances

_BATCH_KEYWORDS = ("features", "slopes", "indices", "mean_features", "clean_features")
_CORRECTIONS = SSAGState | SSAGAState | SMISOState
_HOLDERS = optax.MultiStepsState | optax.ConditionallyMaskState  # They hold some steps back.

_first_state = jax.jit(lambda chain, params: chain.init(params), static_argnums=0)


@jax.tree_util.register_static
class Needs(NamedTuple):
    """What a transformation asks of `fit`.

    Attributes:
        keywords: The only ones that its `update` accepts; None if it takes any.
        searches: Whether it evaluates the objective at points of its own choice.
    """

    keywords: tuple[str, ...] | None = None
    searches: bool = False


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Chain:
    """A user's transformation, and what it asks of `fit`."""

    chain: GradientTransformation
    needs: Needs = dataclasses.field(default_factory=Needs)

    @classmethod
    def create(cls, problem: Problem, chain: GradientTransformation) -> "Chain":
        state = cls(chain)._outline(problem)
        for table in find_nodes(state, SSAGAState):
            check_table(problem, "S-SAGA", len(table.a))
        for table in find_nodes(state, SMISOState):
            check_table(problem, "S-MISO", len(jax.tree.leaves(table.z)[0]))
        if find_nodes(find_nodes(state, optax.MultiStepsState), _CORRECTIONS):
            raise ValueError(
                "`optax.MultiSteps` gives what it wraps the mean gradient of several batches but "
                "the features of the last, which makes SSAG, S-SAGA and S-MISO wrong. Chain it "
                "after the correction, or use a larger `batch_size`."
            )
        if find_nodes(state, optax.LookaheadState):
            raise ValueError("`optax.lookahead` needs two sets of parameters, and `fit` has one.")
        if problem.sparse_steps and not isinstance(chain, Lazy) and find_nodes(state, LazyState):
            raise ValueError("`lazy` must be outermost. Move the rest of the chain inside it.")
        return cls(chain, _find_needs.eval_shape(chain, _unsharded(problem)))

    def check(self, problem: Problem) -> None:
        state, applied = self._outline(problem), self.applies_penalty(problem)
        follows = isinstance(problem.penalty, Projection) and not self.is_lazy(problem)
        if problem.penalty is not None and not (applied or follows):
            raise ValueError(
                "The problem has a penalty, whose proximal map needs the chain's step size. End "
                "the chain with `proximal(penalty, learning_rate)`, inside any `lazy`, or use a "
                "method's name."
            )
        if problem.bounds is not None and self.needs.searches:
            raise ValueError(
                "`fit` clips a chain's steps to the `bounds`, but a line search does not know of "
                "them, and L-BFGS then stalls short of the optimum. Use the default method."
            )
        has_both = find_nodes(state, AdaptiveState) and find_nodes(state, ProximalState)
        if problem.penalty is not None and has_both:
            raise ValueError("`adaptive_steps` takes its own proximal step. Leave `proximal` out.")
        if applied:
            _check_own_settings(self.chain, problem, self.needs)
        if problem.penalty is not None and not isinstance(problem.penalty, Projection):
            _check_held_steps(state, _proximal_kinds(problem))

    def is_lazy(self, problem: Problem) -> bool:
        """Whether its steps are to visit the touched columns alone."""
        return isinstance(self.chain, Lazy) and problem.sparse_steps

    def check_lazy_steps(self, problem: Problem, batch_size: int, shuffled: bool) -> None:
        """Refuses steps that overshoot in rare columns. Traced or sharded, they give NaN."""
        assert isinstance(self.chain, Lazy)
        gain = self.chain.examine(problem.params_outline())[1].gain
        if is_traced((problem, gain)) or problem.rows.mesh is not None:
            return
        decay = np.broadcast_to(float(gain) * np.asarray(problem.l2), problem.width)
        # A column is touched at least as often as one row is drawn, so most runs need no pass.
        if decay.max() * (problem.num_samples / batch_size + 1) >= 2:
            with outside_traces():
                function = shuffled_chances if shuffled else touch_chances
                chances = np.asarray(placement.computed(function, problem, np.int32(batch_size)))
            check_stable(decay[chances > 0], 1 / chances[chances > 0])

    def transformation(self) -> GradientTransformation:
        if self.needs.keywords is None:
            return self.chain
        chain = optax.with_extra_args_support(self.chain)

        def update(grads: Any, state: Any, params: Any = None, **extras: Any) -> tuple[Any, Any]:
            return chain.update(grads, state, params, **_accepted(self.needs.keywords, extras))

        return optax.GradientTransformationExtraArgs(chain.init, update)

    def applies_penalty(self, problem: Problem) -> bool:
        """Whether it has the problem's proximal map in it."""
        return bool(find_nodes(self._outline(problem), _proximal_kinds(problem)))

    def averages(self, problem: Problem) -> bool:
        return bool(find_nodes(self._outline(problem), AverageState))

    def _outline(self, problem: Problem) -> optax.OptState:
        return _first_state.eval_shape(self.chain, problem.params_outline())


def _proximal_kinds(problem: Problem) -> type | UnionType:
    """The states of the transformations that would take this problem's proximal step."""
    return ProximalState | SMISOState | (AdaptiveState if problem.has_l1 else ProximalState)


def _check_held_steps(state: optax.OptState, proximal_kinds: type | UnionType) -> None:
    """Refuses a proximal map that also acts at steps which a wrapper holds back."""
    # A chain's states lie in its order.
    holds = [isinstance(x, _HOLDERS) for x in find_nodes(state, _HOLDERS | proximal_kinds)]
    if holds != sorted(holds):
        raise ValueError(
            "A proximal step follows `optax.MultiSteps` or `conditionally_mask`, and would shrink "
            "the coefficients at the steps that those hold back too. Put it inside the wrapper, "
            "after the learning rate."
        )
    if find_nodes(state, optax.ApplyEvery):
        raise ValueError(
            "`optax.apply_every` adds steps up, and proximal steps do not add up to one. Use "
            "`optax.MultiSteps` around the learning rate and the proximal step."
        )


def check_table(problem: Problem, title: str, length: int | None = None) -> None:
    """For a method with an entry for each row: refuses pairs, and a table of another length."""
    if problem.rows_per_sample == 2:
        raise ValueError(
            f"{title} keeps a table with an entry for each sample, and the AUC loss has n⁺·n⁻ "
            "pairs. Use SSAG or SGD."
        )
    if length is not None and length != problem.num_samples:
        raise ValueError(
            f"`num_samples` is {length}, but the problem has {problem.num_samples} rows."
        )


def evaluation_params(state: optax.OptState, params: Params) -> Params:
    """The answer of SAM or a schedule-free optimizer, whose `params` are only for gradients."""

    def is_masked(node: object) -> bool:
        return isinstance(node, optax.MaskedNode)

    def replaced(params: Params, kept: Params, rule: Callable[..., Array]) -> Params:
        def leaf(own: object, x: Array) -> Array:
            return x if is_masked(own) else rule(own, x).astype(x.dtype)

        return jax.tree.map(leaf, kept, params, is_leaf=is_masked)

    for sam in _named_states(state, "SAMState"):
        synced = sam.steps_since_sync == 0
        params = replaced(params, sam.cache, lambda old, x, s=synced: select(s, x, old))
    for free in _named_states(state, "ScheduleFreeState"):
        params = replaced(params, free.z, lambda z, y, b=free.b1: (y - (1 - b) * z) / b)
    return params


def _named_states(state: optax.OptState, name: str) -> list[optax.OptState]:
    """The states of one class of `optax.contrib`, which may move or go in any release."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: type(node).__name__ == name)
    return [node for node in nodes if type(node).__name__ == name]


def _accepted(keywords: tuple[str, ...] | None, extras: dict[str, Any]) -> dict[str, Any]:
    return extras if keywords is None else {k: x for k, x in extras.items() if k in keywords}


def _check_own_settings(chain: GradientTransformation, problem: Problem, needs: Needs) -> None:
    """Compares each penalty and `l2` in the chain with the problem's, which `fit` would trace."""

    def listener(name: str, params: object, touched: object = None, **settings: object) -> None:
        for argument, own in settings.items():
            check_same(name, argument, own, getattr(problem, argument))
        if problem.intercept and not isinstance(params, Params):
            raise ValueError(
                f"A wrapper, such as `optax.flatten`, hides from `{name}` which parameter is the "
                f"intercept, so that would be penalised. Move `{name}` out of it."
            )

    def step() -> Needs:
        first = chain.init(problem.zero_params())
        state = with_listener(first, ProximalState | SMISOState | AdaptiveState, listener)
        return _step(chain, state, _unsharded(problem), needs.keywords)

    jax.eval_shape(step)


def _unsharded(problem: Problem) -> Problem:
    """One step is traced on a single device."""
    assert isinstance(problem.rows, DeviceRows)
    rows = dataclasses.replace(problem.rows, mesh=None, shard_size=None)
    return problem.unlabelled().with_fields(rows=rows)


@functools.partial(jax.jit, static_argnums=0)
def _find_needs(chain: GradientTransformation, problem: Problem) -> Needs:
    """Raises if the transformation cannot run. `jit` caches the answer for problems of a shape."""
    errors: list[Exception] = []
    for keywords in (None, _BATCH_KEYWORDS, ()):
        try:
            return _step(chain, chain.init(problem.zero_params()), problem, keywords)
        except (TypeError, ValueError, AttributeError, LookupError) as error:
            errors.append(error)
        if not isinstance(errors[0], TypeError):  # Then no keyword was unexpected.
            break
    kind = ValueError if isinstance(errors[0], ValueError) else TypeError
    raise kind(
        f"`fit` cannot run this optimizer on this problem: {errors[0]} (`update` gets `Params`, a "
        "batch's mean gradient and keywords, and `value`, `grad` and `value_fn`.)"
    ) from errors[0]


def _step(
    chain: GradientTransformation,
    state: optax.OptState,
    problem: Problem,
    keywords: tuple[str, ...] | None,
) -> Needs:
    ids, params = jnp.zeros((1, problem.rows_per_sample), jnp.int32), problem.zero_params()
    samples = read_samples(problem, Draws(ids, ids.astype(jnp.uint32)))
    grads, extras = gradient_of(problem, params, samples)
    objective = batch_objective(problem, samples)
    calls: list[None] = []

    def counted(params: Params) -> Array:
        calls.append(None)
        return objective(params)

    extras = with_objective(problem, params, grads, extras, counted)
    calls.clear()
    chain = optax.with_extra_args_support(chain)
    updates, _ = chain.update(grads, state, params, **_accepted(keywords, extras))
    shapes = [jax.tree.map(jnp.shape, tree) for tree in (updates, params)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"Its updates have the shapes {shapes[0]}, and the parameters {shapes[1]}. It may "
            "expect a gradient for each example."
        )
    return Needs(keywords, bool(calls))
