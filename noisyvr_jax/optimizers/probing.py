"""Finds out whether a chain can run on some columns only."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, export, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from noisyvr_jax._arrays import expand
from noisyvr_jax._checks import is_traced
from noisyvr_jax._pytrees import find_nodes
from noisyvr_jax.optimizers.averaging import AverageState
from noisyvr_jax.optimizers.keywords import Touched, is_sparse, with_listener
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
# What goes wrong with these takes many steps, so the trials cannot show it.
_REFUSED_STATES: dict[Any, str] = {
    optax.MultiStepsState | optax.ApplyEvery: (
        "it would accumulate over steps, and the step that applies the sum touches other columns. "
        "Use a larger batch"
    ),
    optax.ScaleByBacktrackingLinesearchState | optax.ScaleByZoomLinesearchState: (
        "a line search needs the objective over all of them"
    ),
    optax.LookaheadState: "`optax.lookahead` needs two sets of parameters",
    optax.contrib.DifferentiallyPrivateAggregateState: "it needs a gradient for each example",
    optax.contrib.SAMState: "SAM undoes a step at the next one, which touches other columns",
    optax.contrib.ScheduleFreeState: (
        "a schedule-free optimizer moves each column's average at every step, so that of a rare "
        "column would stay near its start. Use its base optimizer with `average_iterates`"
    ),
    optax.contrib.MechanicState: (
        "`mechanize` is not coordinate-wise: it rescales every column's distance from the start at "
        "every step. Use its base optimizer"
    ),
    optax.contrib.ProdigyState: (
        "Prodigy is not coordinate-wise: its step comes from sums over every column"
    ),
}

_SLOTS, _ACTIVE, _STEPS = 6, 4, 3
_COUNTS = (0, 10, 10**2, 10**3, 10**4, 10**5, 10**6)  # A schedule may start at zero, or peak late.
_TINY = 1e-15  # Weight decay then adds nothing to a norm, yet float32 can still square θ.
_SMALL, _LARGE = 1e-2, 10.0  # Under and over the usual thresholds of clipping and adaptation.
_LEAP = 1e3  # ACProp's first step is 2e7 times its second. No other of optax's reaches 3 times.
_STEEP = 1024.0  # A slope whose share of a mean over 10⁹ rows still shows in float32.


class Layout(NamedTuple):
    """Where the columns are: in which leaf of the parameters, and in which leaves of the state."""

    leaf: int
    owned: tuple[bool, ...]

    def coefficients(self, tree: optax.Params) -> Any:
        """The leaf with the columns, of a tree that is shaped like the parameters."""
        return jax.tree.leaves(tree, is_leaf=is_sparse)[self.leaf]

    def with_coefficients(
        self, tree: optax.Params, new: Any, others: Any = lambda x: x
    ) -> optax.Params:
        leaves, structure = jax.tree.flatten(tree, is_leaf=is_sparse)
        return jax.tree.unflatten(
            structure, (new if k == self.leaf else others(x) for k, x in enumerate(leaves))
        )

    def columns_of(self, state: optax.OptState) -> list[Array]:
        """The leaves of a state that have a row for each column."""
        return [x for x, owned in zip(jax.tree.leaves(state), self.owned, strict=True) if owned]

    def with_columns(self, state: optax.OptState, columns: list[Array]) -> optax.OptState:
        (leaves, structure), new = jax.tree.flatten(state), iter(columns)
        pairs = zip(leaves, self.owned, strict=True)
        return jax.tree.unflatten(structure, [next(new) if owned else x for x, owned in pairs])

    def blank_column(self, chain: optax.GradientTransformation, params: Any) -> list[Array]:
        """One column of the state that the chain starts in, at zero. `jit` computes no others."""
        zeros = jax.tree.map(lambda x: jnp.zeros(jnp.shape(x), jnp.result_type(x)), params)
        return [x[:1] for x in self.columns_of(chain.init(zeros))]

    def with_slots(self, state: Any, rows: list[Array], used: Array, blank: list[Array]) -> Any:
        """`with_columns`, and `blank_column` in the unused slots. Zeros there could give 0/0."""
        pairs = zip(rows, blank, strict=True)
        return self.with_columns(state, [jnp.where(expand(used, x.ndim), x, y) for x, y in pairs])


def refusal(reason: str) -> ValueError:
    return ValueError(f"`lazy` cannot run this chain on some columns only: {reason}.")


def failure(error: Exception, shapes: Any) -> str:
    """The reason to give where the chain itself has raised. Some fail on a scalar, or on None."""
    outline = jax.tree.map(lambda x: list(x.shape), shapes)
    return f"on parameters of the shapes {outline} it raises {error!r}"


def find_layout(chain: optax.GradientTransformation, params: optax.Params) -> Layout:
    """Asks `init` for any number of columns, so that no other axis is taken for theirs.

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
        jax.eval_shape(chain.init, shapes)  # Its own complaints come first.
    except (AttributeError, LookupError) as error:
        raise refusal(failure(error, shapes)) from error
    try:
        state = jax.eval_shape(chain.init, Layout(leaf, ()).with_coefficients(shapes, coef))
    except Exception as error:
        reason = "its state depends on their number, as a factored state or S-MISO's table does"
        raise refusal(reason) from error
    for path, x in jax.tree.leaves_with_path(state):
        if x.shape != shape and any(map(export.is_symbolic_dim, x.shape)):
            raise refusal(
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


def probe(chain: optax.GradientTransformationExtraArgs, layout: Layout, params: Any) -> Findings:
    """Raises if the chain cannot run on slices, also under `jit`.

    Only where the chain's settings are traced is a failed trial left to the findings.
    """
    shapes = jax.eval_shape(lambda x: x, params)
    state = jax.eval_shape(chain.init, shapes)
    for kind, reason in _REFUSED_STATES.items():
        if find_nodes(state, kind):
            raise refusal(reason)
    try:
        program = jax.make_jaxpr(lambda: behaviour(chain, layout, shapes))()
    except Exception as error:
        raise refusal(failure(error, shapes)) from error
    # A trial sees a mean over the columns only if it matters there, which depends on the chain's
    # thresholds. But its divisor always shows in the trace.
    narrow, wide = (list(_constants(_traced_step(chain, layout, shapes, x))) for x in (4, 6))
    if not np.array_equal(narrow, wide, equal_nan=True):
        raise refusal(_COUPLED)

    @jax.jit
    def run(consts: Any) -> Behaviour:
        return Behaviour(*jax.core.eval_jaxpr(program.jaxpr, consts))

    if is_traced(program.consts):
        seen = run(lax.stop_gradient(program.consts))
        return Findings(seen.coordinate_wise & ~seen.leaps & ~seen.ignores_chances, seen.gain)
    seen = jax.device_get(run.lower(program.consts).compile()(program.consts))
    if seen.leaps or not seen.coordinate_wise:
        raise refusal(_LEAPS if seen.leaps else _COUPLED)
    if seen.ignores_chances:
        raise refusal(_IGNORES_CHANCES)
    return Findings(seen.coordinate_wise, seen.gain)


def _traced_step(chain: Any, layout: Layout, shapes: Any, slots: int) -> ClosedJaxpr:
    """It raises if `touched` does not reach a transformation that could run without keywords."""

    def listener(name: str, touched: Any, **ignored: Any) -> None:
        if touched is None:
            raise refusal(_DROPPED.format(name=name))

    def step() -> Any:
        params, state = start(chain, layout, shapes, slots)
        state = with_listener(state, ProximalState | AverageState, listener)
        keywords = made_up_keywords(layout, params, jnp.zeros(slots), jnp.ones(slots))
        return chain.update(params, state, params, grad=params, **keywords)

    return jax.make_jaxpr(step)()


def _constants(program: Jaxpr | ClosedJaxpr) -> Iterator[float]:
    """The real numbers that are written into a program, and into those that it calls."""
    for equation in program.eqns:
        for x in equation.invars:
            if isinstance(x, Literal) and is_scalar(x.val, jnp.floating):
                yield float(x.val)
        for inner in find_nodes(equation.params, Jaxpr | ClosedJaxpr):
            yield from _constants(inner)


class Behaviour(NamedTuple):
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
    """The inputs of a run. All but the gradients are broadcast to θ's shape.

    Attributes:
        theta: It stays as it is.
        gradients: Each step's.
        remembered: Which slots keep their state.
        row: The features of the first step's one row. Later rows are empty.
        weights: As in `Touched`.
    """

    theta: Any
    gradients: Any
    remembered: Any = True
    row: Any = 0
    weights: Any = 1


class _Outcome(NamedTuple):
    """The coefficients' updates, and the state's scalars, by count and step."""

    updates: Array
    scalars: Array


def behaviour(chain: Any, layout: Layout, shapes: Any) -> Behaviour:
    """`shapes` are those of the parameters."""
    coef, rng = layout.coefficients(shapes), np.random.default_rng(0)
    shape = (_SLOTS, *coef.shape[1:])
    theta, g = rng.uniform(0.5, 1.5, shape), rng.uniform(-4, -1, (_STEPS, *shape))
    active = np.broadcast_to(np.arange(_SLOTS) < _ACTIVE, shape[::-1]).T
    first = np.arange(theta.size).reshape(shape) == 0
    flip = np.where(first, -1, 1)
    trials = [
        _Trial(theta, g * active),
        _Trial(theta * flip, g * active * flip),
        _Trial(theta * active, g * active),
        _Trial(_TINY * theta, g * active),
        _Trial(_TINY * theta * active, g * active),
        _Trial(theta, g),
        _Trial(theta, g, active),
        # At the weight 0 a mean term vanishes, so a past row must leave no trace in the updates.
        *(_Trial(0 * theta, 0 * g, row=row, weights=0) for row in (0, flip)),
        _Trial(theta, np.multiply.outer([0, _LARGE, _LARGE], first)),
        *(
            _Trial(theta, np.multiply.outer([0, a, b], first))
            for a in (0, _LARGE)
            for b in (0, _SMALL)
        ),
    ]
    found = _run(chain, layout, shapes, trials)
    plain, flipped, blanked, tiny, tiny_blanked = (x.updates for x in found[:5])
    without_row, after_row, late, *pushes = (x.updates for x in found[7:])
    (cropped,) = _run(chain, layout, shapes, [_Trial(theta[:_ACTIVE], g[:, :_ACTIVE])])
    rounding = max(1e-3, 8 * float(jnp.finfo(coef.dtype).eps))

    def only(where: Any, x: Array) -> Array:
        return jnp.where(jnp.broadcast_to(where, x.shape), x, 0)

    def same(a: Array, b: Array, where: Any = True, slack: Any = 0) -> Array:
        return jnp.abs(only(where, a - b)).max() <= (rounding + slack) * jnp.abs(a).max()

    # Where idle columns move, as under weight decay, a norm of the updates rightly sees them.
    idle_share = jnp.sum(only(~active, plain) ** 2) / jnp.maximum(jnp.sum(plain**2), _TINY**2)
    coordinate_wise = (
        same(plain, flipped, active & ~first)
        & same(cropped.updates, blanked[:, :, :_ACTIVE])
        & same(tiny, tiny_blanked, active)
        & same(plain, blanked, active, 2 * idle_share)
        & jnp.allclose(found[5].scalars, found[6].scalars, rounding, 0, equal_nan=True)
    )
    _, sudden, later = jnp.abs(late).reshape(len(_COUNTS), _STEPS, -1)[..., 0].max(axis=0)
    leaps = (later > 0) & (sudden > _LEAP * later)
    forgets = jnp.array_equal(without_row[:, 1:], after_row[:, 1:], equal_nan=True)
    return Behaviour(coordinate_wise, leaps, ~forgets, _fixed_gain(*pushes))


def _fixed_gain(*pushes: Array) -> Array:
    """The response to a small gradient, if an earlier large one does not change it."""
    rest, small, large, both = (x[:, -1].reshape(len(_COUNTS), -1)[:, 0] for x in pushes)
    fresh, later = (rest - small) / _SMALL, (large - both) / _SMALL
    gain = jnp.abs(fresh).max()
    return jnp.where(jnp.abs(fresh - later).max() <= gain / 20, gain, 0)  # Both are rounded.


def start(chain: Any, layout: Layout, shapes: Any, slots: int) -> tuple[Any, Any]:
    """Parameters of zero and the chain's first state, with so many slots for columns."""
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    state, coef = chain.init(zeros), layout.coefficients(zeros)
    first, *blanks = (
        jnp.broadcast_to(x[:1], (slots, *coef.shape[1:])) for x in (coef, *layout.columns_of(state))
    )
    return layout.with_coefficients(zeros, first), layout.with_columns(state, blanks)


def _run(chain: Any, layout: Layout, shapes: Any, trials: list[_Trial]) -> list[_Outcome]:
    shape = trials[0].theta.shape
    zeros, state = start(chain, layout, shapes, shape[0])
    blanks = layout.columns_of(state)

    def run(inputs: tuple[_Trial, Array]) -> _Outcome:
        trial, count = inputs
        row, weights = (x.reshape(len(x), -1)[:, 0] for x in (trial.row, trial.weights))

        def step(state: Any, inputs: tuple[Array, Array]) -> tuple[Any, _Outcome]:
            g, is_first = inputs
            grads, params = (layout.with_coefficients(zeros, x) for x in (g, trial.theta))
            keywords = made_up_keywords(layout, zeros, is_first * row, weights)
            updates, state = chain.update(grads, state, params, grad=grads, **keywords)
            pairs = zip(layout.columns_of(state), blanks, strict=True)
            rows = [jnp.where(trial.remembered > 0, x, blank) for x, blank in pairs]
            scalars = [x for x in jax.tree.leaves(state) if is_scalar(x, jnp.floating)]
            moves = layout.coefficients(updates).astype(jnp.float32)
            return layout.with_columns(state, rows), _Outcome(moves, jnp.array(scalars))

        aged = jax.tree.map(lambda x: x + count if is_scalar(x, jnp.int32) else x, state)
        return lax.scan(step, aged, (trial.gradients, jnp.arange(_STEPS) == 0))[1]

    dtype = layout.coefficients(zeros).dtype
    filled = ((*x[:2], *(np.broadcast_to(y, shape) for y in x[2:])) for x in trials)
    fields = (np.repeat(x, len(_COUNTS), axis=0).astype(dtype) for x in zip(*filled, strict=True))
    found = lax.map(run, (_Trial(*fields), jnp.asarray(_COUNTS * len(trials), jnp.int32)))
    by_trial = (jnp.split(x, len(trials)) for x in found)
    return [_Outcome(*parts) for parts in zip(*by_trial, strict=True)]


def is_scalar(x: Any, kind: Any) -> bool:
    return jnp.shape(x) == () and jnp.issubdtype(jnp.result_type(x), kind)


def made_up_keywords(layout: Layout, zeros: Any, row: Array, weights: Array) -> dict[str, Any]:
    """Those of a batch of one `row`, without noise. If it is empty, corrections change nothing."""
    coef = layout.coefficients(zeros)
    outputs = coef.shape[1:]

    def features(row: Array) -> Any:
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
