"""A user's own transformation."""

import dataclasses
from typing import Any

import jax
import numpy as np
import optax

from noisyvr_jax._arrays import select
from noisyvr_jax._checks import is_traced
from noisyvr_jax._pytrees import find_nodes
from noisyvr_jax.epochs.rehearsal import Needs, accepted, check_settings, find_needs
from noisyvr_jax.optimizers.adaptive import AdaptiveState
from noisyvr_jax.optimizers.averaging import AverageState
from noisyvr_jax.optimizers.lazy import Lazy, LazyState, check_stable
from noisyvr_jax.optimizers.proximal import ProximalState
from noisyvr_jax.optimizers.smiso import SMISOState
from noisyvr_jax.optimizers.ssag import SSAGState
from noisyvr_jax.optimizers.ssaga import SSAGAState
from noisyvr_jax.problems import hosting
from noisyvr_jax.problems.penalties import Projection
from noisyvr_jax.problems.task import Task
from noisyvr_jax.problems.touches import shuffled_chances, touch_chances


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Chain:
    """A user's transformation, and what it asks of `fit`."""

    chain: optax.GradientTransformation
    needs: Needs = dataclasses.field(default_factory=Needs)

    @classmethod
    def create(cls, task: Task, chain: optax.GradientTransformation) -> "Chain":
        state = cls(chain)._outline(task)
        for table in find_nodes(state, SSAGAState):
            check_table(task, "S-SAGA", len(table.a))
        for table in find_nodes(state, SMISOState):
            check_table(task, "S-MISO", len(jax.tree.leaves(table.z)[0]))
        if find_nodes(find_nodes(state, optax.MultiStepsState), _CORRECTIONS):
            raise ValueError(
                "`optax.MultiSteps` gives what it wraps the mean gradient of several batches but "
                "the features of the last, which makes SSAG, S-SAGA and S-MISO wrong. Chain it "
                "after the correction, or use a larger `batch_size`."
            )
        if find_nodes(state, optax.LookaheadState):
            raise ValueError("`optax.lookahead` needs two sets of parameters, and `fit` has one.")
        if task.sparse_steps and not isinstance(chain, Lazy) and find_nodes(state, LazyState):
            raise ValueError("`lazy` must be outermost. Move the rest of the chain inside it.")
        return cls(chain, find_needs(chain, task))

    def check(self, task: Task) -> None:
        state, applied = self._outline(task), self.applies_penalty(task)
        follows = isinstance(task.penalty, Projection) and not self.is_lazy(task)
        if task.penalty is not None and not (applied or follows):
            raise ValueError(
                "The problem has a penalty, whose proximal map needs the chain's step size. End "
                "the chain with `proximal(penalty, learning_rate)`, inside any `lazy`, or use a "
                "method's name."
            )
        if task.bounds is not None and self.needs.searches:
            raise ValueError(
                "`fit` clips a chain's steps to the `bounds`, but a line search does not know of "
                "them, and L-BFGS then stalls short of the optimum. Use the default method."
            )
        if (
            task.penalty is not None
            and find_nodes(state, AdaptiveState)
            and find_nodes(state, ProximalState)
        ):
            raise ValueError("`adaptive_steps` takes its own proximal step. Leave `proximal` out.")
        if applied:
            check_settings(self.chain, task, self.needs)
        if task.penalty is not None and not isinstance(task.penalty, Projection):
            _check_held_steps(state, _proximal_kinds(task))

    def is_lazy(self, task: Task) -> bool:
        """Whether its steps are to visit the touched columns alone."""
        return isinstance(self.chain, Lazy) and task.sparse_steps

    def check_lazy_steps(self, task: Task, batch_size: int, shuffled: bool) -> None:
        """Refuses steps that overshoot in rare columns. Traced or sharded, they give NaN."""
        assert isinstance(self.chain, Lazy)
        gain = self.chain.examine(task.params_outline())[1].gain
        if is_traced((task, gain)) or task.axis is not None:
            return
        decay = np.broadcast_to(float(gain) * np.asarray(task.l2), task.width)
        # A column is touched at least as often as one row is drawn, so most runs need no pass.
        if decay.max() * (task.num_samples / batch_size + 1) >= 2:
            with jax.core.eval_context():
                function = shuffled_chances if shuffled else touch_chances
                chances = np.asarray(hosting.computed(function, task, np.int32(batch_size)))
            check_stable(decay[chances > 0], 1 / chances[chances > 0])  # type: ignore[arg-type]

    def transformation(self) -> optax.GradientTransformation:
        if self.needs.keywords is None:
            return self.chain
        chain = optax.with_extra_args_support(self.chain)

        def update(grads: Any, state: Any, params: Any = None, **extras: Any) -> tuple[Any, Any]:
            return chain.update(grads, state, params, **accepted(self.needs.keywords, extras))

        return optax.GradientTransformationExtraArgs(chain.init, update)

    def applies_penalty(self, task: Task) -> bool:
        """Whether it has the problem's proximal map in it."""
        return bool(find_nodes(self._outline(task), _proximal_kinds(task)))

    def averages(self, task: Task) -> bool:
        return bool(find_nodes(self._outline(task), AverageState))

    def _outline(self, task: Task) -> Any:
        return _first_state.eval_shape(self.chain, task.params_outline())


_first_state = jax.jit(lambda chain, params: chain.init(params), static_argnums=0)
_CORRECTIONS = SSAGState | SSAGAState | SMISOState
_HOLDERS = optax.MultiStepsState | optax.ConditionallyMaskState


def _proximal_kinds(task: Task) -> Any:
    """The states of the transformations that would take this problem's proximal step."""
    return ProximalState | SMISOState | (AdaptiveState if task.has_l1 else ProximalState)


def _check_held_steps(state: optax.OptState, proximal_kinds: Any) -> None:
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


def check_table(task: Task, title: str, length: Any = None) -> None:
    """For a method with an entry for each row: refuses pairs, and a table of another length."""
    if task.sides == 2:
        raise ValueError(
            f"{title} keeps a table with an entry for each sample, and the AUC loss has n⁺·n⁻ "
            "pairs. Use SSAG or SGD."
        )
    if length is not None and length != task.num_samples:
        raise ValueError(f"`num_samples` is {length}, but the problem has {task.num_samples} rows.")


def evaluation_params(state: optax.OptState, params: Any) -> Any:
    """The answer, where an optimizer takes its gradients elsewhere; otherwise `params`."""

    def is_masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    def replaced(params: Any, kept: Any, rule: Any) -> Any:
        def leaf(own: Any, x: Any) -> Any:
            return x if is_masked(own) else rule(own, x).astype(x.dtype)

        return jax.tree.map(leaf, kept, params, is_leaf=is_masked)

    for sam in find_nodes(state, optax.contrib.SAMState):
        synced = sam.steps_since_sync == 0
        params = replaced(params, sam.cache, lambda old, x, s=synced: select(s, x, old))
    for free in find_nodes(state, optax.contrib.ScheduleFreeState):
        params = replaced(params, free.z, lambda z, y, b=free.b1: (y - (1 - b) * z) / b)
    return params
