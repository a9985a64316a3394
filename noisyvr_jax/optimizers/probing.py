"""Finds out whether `lazy` can run a chain on some columns only.

`find_layout` learns which leaves of the state have a row for each column. `probe` then looks at the
state's types, at a traced step, and at a few trial steps on made-up columns.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, export, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from jax.typing import ArrayLike, DTypeLike

from noisyvr_jax._arrays import expand
from noisyvr_jax._pytrees import find_nodes
from noisyvr_jax._tracing import is_traced
from noisyvr_jax.optimizers.averaging import AverageState
from noisyvr_jax.optimizers.keywords import Features, Touched, TouchedTree, is_sparse, with_listener
from noisyvr_jax.optimizers.proximal import ProximalState

_COUPLED = (
    "it is not coordinate-wise. Trust ratios (LAMB, LARS), block RMS, centring and "
    "orthogonalisation need every column. Clipping by the global norm is the one coupling that is "
    "allowed"
)
_LEAPS = (
    "it divides a gradient by the size of the earlier ones, as ACProp does, so a column that is "
    "first touched late would take a huge step. Use AdaBelief or ADOPT"
)
_IGNORES_CHANCES = (
    "it reads the rows' keywords, but not `touched`. A term that it keeps from past rows, such as "
    "S-SAGA's m, would reach a rare column far too seldom. Add `divide_by_chances(m, touched)` to "
    "the gradient in its place, and let no wrapper drop that keyword"
)
_DROPPED = (
    "a wrapper keeps the keyword `touched` from `{name}`, which would then neglect rare columns. "
    "Make the wrapper a `GradientTransformationExtraArgs` that passes its keywords on"
)
# These fail only over many steps, so trials cannot show it. The keys are the names of optax's
# states, as classes may come and go in `optax.contrib`.
_REFUSED_STATES = {
    ("MultiStepsState", "ApplyEvery"): (
        "it would accumulate over steps, and the step that applies the sum touches other columns. "
        "Use a larger batch"
    ),
    ("ScaleByBacktrackingLinesearchState", "ScaleByZoomLinesearchState"): (
        "a line search needs the objective over all of them"
    ),
    ("LookaheadState",): "`optax.lookahead` needs two sets of parameters",
    ("DifferentiallyPrivateAggregateState",): "it needs a gradient for each example",
    ("SAMState",): "SAM undoes a step at the next one, which touches other columns",
    ("ScheduleFreeState",): (
        "a schedule-free optimizer moves each column's average at every step, so that of a rare "
        "column would stay near its start. Use its base optimizer with `average_iterates`"
    ),
    ("MechanicState",): (
        "`mechanize` is not coordinate-wise: it rescales every column's distance from the start at "
        "every step. Use its base optimizer"
    ),
    ("ProdigyState",): (
        "Prodigy is not coordinate-wise: its step comes from sums over every column"
    ),
}

_SLOTS, _ACTIVE, _STEPS = 6, 4, 3  # A trial's columns, those with a gradient, and its steps.
# Each trial starts at each of these step counts, as a schedule may start at zero or peak late.
_COUNTS = (0, 10, 10**2, 10**3, 10**4, 10**5, 10**6)
_TINY = 1e-15  # Weight decay then adds nothing to a norm, yet float32 can still square θ.
_SMALL, _LARGE = 1e-2, 10.0  # Under and over the usual thresholds of clipping and adaptation.
_LEAP = 1e3  # ACProp's first step is 2e7 times its second. No other of optax's reaches 3 times.
_STEEP = 1024.0  # A slope whose share of a mean over 10⁹ rows still shows in float32.


class Layout(NamedTuple):
    """Where the axis of columns is in the parameters and in a chain's state.

    Attributes:
        leaf: The position of the coefficients among the parameters' leaves.
        per_column: For each leaf of the state, whether it has a row for each column.
    """

    leaf: int
    per_column: tuple[bool, ...]

    def coefficients(self, tree: optax.Params) -> Array:
        """The coefficients' leaf of a tree that is shaped like the parameters."""
        return jax.tree.leaves(tree, is_leaf=is_sparse)[self.leaf]

    def with_coefficients(
        self, tree: optax.Params, new: object, others: Callable[[Array], object] = lambda x: x
    ) -> optax.Params:
        """`tree` with `new` as that leaf, and with `others` applied to each other leaf."""
        leaves, structure = jax.tree.flatten(tree, is_leaf=is_sparse)
        return jax.tree.unflatten(
            structure, (new if k == self.leaf else others(x) for k, x in enumerate(leaves))
        )

    def columns_of(self, state: optax.OptState) -> list[Array]:
        """The leaves of a state that have a row for each column."""
        return list(itertools.compress(jax.tree.leaves(state), self.per_column))

    def with_columns(self, state: optax.OptState, columns: list[Array]) -> optax.OptState:
        """`state` with those leaves replaced."""
        (leaves, structure), new = jax.tree.flatten(state), iter(columns)
        pairs = zip(leaves, self.per_column, strict=True)
        return jax.tree.unflatten(structure, [next(new) if swap else x for x, swap in pairs])

    def blank_column(
        self, chain: optax.GradientTransformation, params: optax.Params
    ) -> list[Array]:
        """One column of the chain's initial state at θ = 0. Under `jit` no other is computed."""
        zeros = jax.tree.map(lambda x: jnp.zeros(jnp.shape(x), jnp.result_type(x)), params)
        return [x[:1] for x in self.columns_of(chain.init(zeros))]

    def with_slots(
        self, state: optax.OptState, rows: list[Array], used: Array, blank: list[Array]
    ) -> optax.OptState:
        """`with_columns`, with `blank_column` in unused slots, where zeros could give 0/0."""
        pairs = zip(rows, blank, strict=True)
        return self.with_columns(state, [jnp.where(expand(used, x.ndim), x, y) for x, y in pairs])


def _refusal(reason: str) -> ValueError:
    return ValueError(f"`lazy` cannot run this chain on some columns only: {reason}.")


def _refusal_after(error: Exception, shapes: optax.Params) -> ValueError:
    """For a chain that has itself raised. Some fail on a scalar intercept, or on None."""
    outline = jax.tree.map(lambda x: list(x.shape), shapes)
    return _refusal(f"on parameters of the shapes {outline} it raises {error!r}")


def find_layout(chain: optax.GradientTransformation, params: optax.Params) -> Layout:
    """Traces `init` with a symbolic number of columns, to tell their axis from others as long.

    The columns are the first axis of the parameter of highest rank, and among those the largest.
    """
    shapes = jax.eval_shape(lambda x: x, params)
    leaves = jax.tree.leaves(shapes)
    leaf = max(range(len(leaves)), key=lambda k: (leaves[k].ndim, leaves[k].size))
    if not leaves[leaf].ndim:
        raise ValueError("`lazy` needs a parameter with an axis of columns, but all are scalars.")
    shape = (*export.symbolic_shape("columns"), *leaves[leaf].shape[1:])
    coef = jax.ShapeDtypeStruct(shape, leaves[leaf].dtype)
    try:
        jax.eval_shape(chain.init, shapes)  # Lets the chain raise its own errors first.
    except (AttributeError, LookupError) as error:
        raise _refusal_after(error, shapes) from error
    try:
        state = jax.eval_shape(chain.init, Layout(leaf, ()).with_coefficients(shapes, coef))
    except Exception as error:
        reason = "its state depends on their number, as a factored state or S-MISO's table does"
        raise _refusal(reason) from error
    for path, x in jax.tree.leaves_with_path(state):
        if x.shape != shape and any(map(export.is_symbolic_dim, x.shape)):
            raise _refusal(
                f"`state{jax.tree_util.keystr(path)}` has the shape {x.shape}, not the parameter's "
                f"{shape}. Factored and matrix states, such as that of L-BFGS, couple the columns"
            )
    return Layout(leaf, tuple(x.shape == shape for x in jax.tree.leaves(state)))


class Findings(NamedTuple):
    """What `probe` has learnt.

    Attributes:
        sliceable: Whether the chain has passed the trials.
        gain: The largest step for a unit of gradient, or 0 if the chain adapts that step.
    """

    sliceable: Array
    gain: Array


def probe(
    chain: optax.GradientTransformationExtraArgs, layout: Layout, params: optax.Params
) -> Findings:
    """Raises if the chain cannot run on slices, also under `jit`.

    Only where the chain's settings are traced is a failed trial left to the findings.
    """
    shapes = jax.eval_shape(lambda x: x, params)
    state = jax.eval_shape(chain.init, shapes)
    for names, reason in _REFUSED_STATES.items():
        if _has_optax_state(state, names):
            raise _refusal(reason)
    try:
        program = jax.make_jaxpr(lambda: _run_trials(chain, layout, shapes))()
    except Exception as error:
        raise _refusal_after(error, shapes) from error
    # A trial sees a mean over the columns only if it matters there, which depends on the chain's
    # thresholds. But its divisor always shows in the trace.
    narrow, wide = (list(_constants(_trace_step(chain, layout, shapes, x))) for x in (4, 6))
    if not np.array_equal(narrow, wide, equal_nan=True):
        raise _refusal(_COUPLED)

    @jax.jit
    def run(settings: Sequence[Array]) -> _Behaviour:
        return _Behaviour(*jaxpr_as_fun(ClosedJaxpr(program.jaxpr, settings))())

    settings = program.consts  # The arrays that the chain closes over.
    if is_traced(settings):
        seen = run(lax.stop_gradient(settings))
        return Findings(seen.coordinate_wise & ~seen.leaps & ~seen.ignores_chances, seen.gain)
    # A compiled function runs at once, even inside the caller's `jit`.
    seen = jax.device_get(run.lower(settings).compile()(settings))
    if seen.leaps or not seen.coordinate_wise:
        raise _refusal(_LEAPS if seen.leaps else _COUPLED)
    if seen.ignores_chances:
        raise _refusal(_IGNORES_CHANCES)
    return Findings(seen.coordinate_wise, seen.gain)


def _has_optax_state(state: optax.OptState, names: tuple[str, ...]) -> bool:
    def matches(node: object) -> bool:
        bases = type(node).__mro__
        return any(x.__name__ in names and x.__module__.startswith("optax.") for x in bases)

    return any(map(matches, jax.tree.leaves(state, is_leaf=matches)))


def _trace_step(
    chain: optax.GradientTransformationExtraArgs, layout: Layout, shapes: optax.Params, slots: int
) -> ClosedJaxpr:
    """Traces a step, and raises if a wrapper keeps `touched` from `proximal` or the average."""

    def listener(name: str, touched: TouchedTree | None, **ignored: object) -> None:
        if touched is None:
            raise _refusal(_DROPPED.format(name=name))

    def step() -> tuple[optax.Updates, optax.OptState]:
        params, state = _init_slots(chain, layout, shapes, slots)
        state = with_listener(state, ProximalState | AverageState, listener)
        keywords = _made_up_keywords(layout, params, jnp.zeros(slots), jnp.ones(slots))
        return chain.update(params, state, params, grad=params, **keywords)

    return jax.make_jaxpr(step)()


def _constants(program: Jaxpr | ClosedJaxpr) -> Iterator[float]:
    """The floating-point literals of a program, and of those that it calls."""
    for equation in program.eqns:
        for x in equation.invars:
            if isinstance(x, Literal) and _is_scalar(x.val, jnp.floating):
                yield float(x.val)
        for inner in find_nodes(equation.params, Jaxpr | ClosedJaxpr):
            yield from _constants(inner)


class _Behaviour(NamedTuple):
    """What the trials have shown.

    Attributes:
        coordinate_wise: Whether columns affect each other by no more than the updates' norm.
        leaps: Whether a column's first step is far longer than its second.
        ignores_chances: Whether a term from past rows reaches a column without its weight.
        gain: As in `Findings`.
    """

    coordinate_wise: Array
    leaps: Array
    ignores_chances: Array
    gain: Array


class _Trial(NamedTuple):
    """The inputs of a run of `_STEPS` steps. All but the gradients are broadcast to θ's shape.

    Attributes:
        theta: The coefficients, which stay fixed.
        gradients: Each step's.
        keeps_state: Which slots keep their state. The others are reset after each step.
        row: The features of the first step's one row. Later rows are empty.
        weights: As in `Touched`.
    """

    theta: ArrayLike
    gradients: ArrayLike
    keeps_state: ArrayLike = True
    row: ArrayLike = 0
    weights: ArrayLike = 1


def _run_trials(
    chain: optax.GradientTransformationExtraArgs, layout: Layout, shapes: optax.Params
) -> _Behaviour:
    """Compares runs whose updates must agree if the chain treats each column by itself."""
    coef, rng = layout.coefficients(shapes), np.random.default_rng(0)
    shape = (_SLOTS, *coef.shape[1:])
    theta, g = rng.uniform(0.5, 1.5, shape), rng.uniform(-4, -1, (_STEPS, *shape))
    active = np.broadcast_to(np.arange(_SLOTS) < _ACTIVE, shape[::-1]).T
    first = np.arange(theta.size).reshape(shape) == 0
    flip = np.where(first, -1, 1)

    def impulses(second: float, third: float) -> _Trial:
        """Only the first coefficient has a gradient, and only from the second step on."""
        return _Trial(theta, np.multiply.outer([0, second, third], first))

    trials = {
        "plain": _Trial(theta, g * active),
        "flipped": _Trial(theta * flip, g * active * flip),
        "idle_zero": _Trial(theta * active, g * active),
        "tiny": _Trial(_TINY * theta, g * active),
        "tiny_idle_zero": _Trial(_TINY * theta * active, g * active),
        "full": _Trial(theta, g),
        "full_reset": _Trial(theta, g, keeps_state=active),
        "no_row": _Trial(0 * theta, 0 * g, weights=0),
        "one_row": _Trial(0 * theta, 0 * g, row=flip, weights=0),
        "rest": impulses(0, 0),
        "small": impulses(0, _SMALL),
        "large": impulses(_LARGE, 0),
        "large_small": impulses(_LARGE, _SMALL),
        "large_large": impulses(_LARGE, _LARGE),
    }
    updates, scalars = _run(chain, layout, shapes, trials)
    updates |= _run(chain, layout, shapes, {"narrow": _Trial(theta[:_ACTIVE], g[:, :_ACTIVE])})[0]
    rounding = max(1e-3, 8 * float(jnp.finfo(coef.dtype).eps))

    def only(where: ArrayLike, x: Array) -> Array:
        return jnp.where(jnp.broadcast_to(where, x.shape), x, 0)

    def same(a: Array, b: Array, where: ArrayLike = True, slack: ArrayLike = 0) -> Array:
        return jnp.abs(only(where, a - b)).max() <= (rounding + slack) * jnp.abs(a).max()

    # Where idle columns move, as under weight decay, a norm of the updates rightly sees them.
    plain = updates["plain"]
    idle_share = jnp.sum(only(~active, plain) ** 2) / jnp.maximum(jnp.sum(plain**2), _TINY**2)
    # No update may depend on another column's sign, on the number of columns, or on the idle
    # columns' values. No scalar of the state may depend on the columns' states.
    coordinate_wise = (
        same(plain, updates["flipped"], active & ~first)
        & same(updates["narrow"], updates["idle_zero"][:, :, :_ACTIVE])
        & same(updates["tiny"], updates["tiny_idle_zero"], active)
        & same(plain, updates["idle_zero"], active, 2 * idle_share)
        & jnp.allclose(scalars["full"], scalars["full_reset"], rounding, 0, equal_nan=True)
    )
    # At the weight 0 a mean term vanishes, so a past row must leave no trace in the updates.
    forgets = jnp.array_equal(updates["no_row"][:, 1:], updates["one_row"][:, 1:], equal_nan=True)

    response = {name: x.reshape(len(_COUNTS), _STEPS, -1)[..., 0] for name, x in updates.items()}
    _, sudden, later = jnp.abs(response["large_large"]).max(axis=0)
    leaps = (later > 0) & (sudden > _LEAP * later)

    # A step does not adapt if the response to a small gradient is the same after a large one.
    fresh = (response["rest"] - response["small"])[:, -1] / _SMALL
    after_large = (response["large"] - response["large_small"])[:, -1] / _SMALL
    gain = jnp.abs(fresh).max()
    is_fixed = jnp.abs(fresh - after_large).max() <= gain / 20  # Both are rounded.
    return _Behaviour(coordinate_wise, leaps, ~forgets, jnp.where(is_fixed, gain, 0))


def _init_slots(
    chain: optax.GradientTransformationExtraArgs, layout: Layout, shapes: optax.Params, slots: int
) -> tuple[optax.Params, optax.OptState]:
    """Zero parameters and the chain's initial state, with `slots` columns."""
    zeros = optax.tree.zeros_like(shapes)
    state, coef = chain.init(zeros), layout.coefficients(zeros)
    theta, *columns = (
        jnp.broadcast_to(x[:1], (slots, *coef.shape[1:])) for x in (coef, *layout.columns_of(state))
    )
    return layout.with_coefficients(zeros, theta), layout.with_columns(state, columns)


def _run(
    chain: optax.GradientTransformationExtraArgs,
    layout: Layout,
    shapes: optax.Params,
    trials: dict[str, _Trial],
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Each trial's updates of the coefficients, and its state's scalars, by count and step."""
    shape = np.shape(next(iter(trials.values())).theta)
    zeros, state = _init_slots(chain, layout, shapes, shape[0])
    blanks = layout.columns_of(state)

    def run(inputs: tuple[_Trial, Array]) -> tuple[Array, Array]:
        trial, count = inputs
        row, weights = (jnp.reshape(x, (shape[0], -1))[:, 0] for x in (trial.row, trial.weights))

        def step(
            state: optax.OptState, inputs: tuple[ArrayLike, Array]
        ) -> tuple[optax.OptState, tuple[Array, Array]]:
            g, is_first = inputs
            grads, params = (layout.with_coefficients(zeros, x) for x in (g, trial.theta))
            keywords = _made_up_keywords(layout, zeros, is_first * row, weights)
            updates, state = chain.update(grads, state, params, grad=grads, **keywords)
            scalars = jnp.array([x for x in jax.tree.leaves(state) if _is_scalar(x, jnp.floating)])
            state = layout.with_slots(state, layout.columns_of(state), keeps_state, blanks)
            return state, (layout.coefficients(updates).astype(jnp.float32), scalars)

        keeps_state = jnp.greater(trial.keeps_state, 0)
        at_count = jax.tree.map(lambda x: x + count if _is_scalar(x, jnp.int32) else x, state)
        return lax.scan(step, at_count, (trial.gradients, jnp.arange(_STEPS) == 0))[1]

    # One loop runs every trial at every count, so that the step is compiled once.
    dtype = layout.coefficients(zeros).dtype
    filled = ((*x[:2], *(np.broadcast_to(y, shape) for y in x[2:])) for x in trials.values())
    fields = (np.repeat(x, len(_COUNTS), axis=0).astype(dtype) for x in zip(*filled, strict=True))
    found = lax.map(run, (_Trial(*fields), jnp.asarray(_COUNTS * len(trials), jnp.int32)))
    updates, scalars = (dict(zip(trials, jnp.split(x, len(trials)), strict=True)) for x in found)
    return updates, scalars


def _is_scalar(x: ArrayLike, kind: DTypeLike) -> bool:
    return jnp.shape(x) == () and jnp.issubdtype(jnp.result_type(x), kind)


def _made_up_keywords(
    layout: Layout, zeros: optax.Params, row: Array, weights: Array
) -> dict[str, object]:
    """The keywords of one noise-free `row`. If it is all zeros, corrections change nothing."""
    coef = layout.coefficients(zeros)
    outputs = coef.shape[1:]

    def features(row: Array) -> Features:
        return layout.with_coefficients(
            zeros, row[None], lambda x: jnp.zeros((1, *x.shape[: x.ndim - len(outputs)]))
        )

    slopes = jnp.full((1, *outputs), _STEEP) * row.any()
    touched = Touched(jnp.arange(len(row), dtype=jnp.int32), weights)
    return {
        **dict.fromkeys(("features", "mean_features"), features(row)),
        **dict.fromkeys(("slopes", "smoothed_slopes"), slopes),
        **dict.fromkeys(("curvatures", "score_noise"), 0 * slopes),
        "variances": features(0 * row),
        "indices": jnp.zeros(1, jnp.int32),
        "value": jnp.ones((), coef.dtype),
        "l2": jnp.zeros((), coef.dtype),
        "touched": layout.with_coefficients(zeros, touched, lambda _: None),
        "penalised": layout.with_coefficients(zeros, True, lambda _: False),
    }
