"""Learns whether a chain can run on slices: from its state, and by trials on made-up columns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, export, lax

from noisyvr_jax._checks import is_traced
from noisyvr_jax._pytrees import find_nodes
from noisyvr_jax.optimizers.slices import Layout, failure, refusal
from noisyvr_jax.optimizers.touched import Touched

_SLOTS, _ACTIVE, _STEPS = 6, 4, 3
_COUNTS = (0, 10, 10**2, 10**3, 10**4, 10**5, 10**6)  # A schedule may start at zero, or peak late.
_TINY = 1e-15  # Weight decay then adds nothing to a norm, yet float32 can still square θ.
_SMALL, _LARGE = 1e-2, 10.0  # Under and over the usual thresholds of clipping and adaptation.
_LEAP = 1e3  # ACProp's first step is 2e7 times its second. No other of optax's reaches 3 times.

_COUPLED = (
    "it is not coordinate-wise. Trust ratios (LAMB, LARS), block RMS, centring and "
    "orthogonalisation need every column. Clipping by the global norm is the one coupling that is "
    "allowed"
)
_LEAPS = (
    "it divides a gradient by the size of the earlier ones, as ACProp does, so a column that is "
    "first touched late would take a huge step. Use AdaBelief or ADOPT"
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
        program = jax.make_jaxpr(lambda: _trials(chain, layout, shapes))()
    except Exception as error:
        raise refusal(failure(error, shapes)) from error
    if _counts_columns(chain, layout, shapes):
        raise refusal(_COUPLED)

    @jax.jit
    def run(consts: Any) -> Any:
        return jax.core.eval_jaxpr(program.jaxpr, consts)

    if is_traced(program.consts):
        coordinate_wise, leaps, gain = run(lax.stop_gradient(program.consts))
        return Findings(coordinate_wise & ~leaps, gain)
    found = run.lower(program.consts).compile()(program.consts)
    coordinate_wise, leaps, gain = map(np.asarray, found)
    if leaps or not coordinate_wise:
        raise refusal(_LEAPS if leaps else _COUPLED)
    return Findings(coordinate_wise, gain)  # type: ignore[arg-type]


def _counts_columns(chain: Any, layout: Layout, shapes: Any) -> bool:
    """Whether a step computes with the number of columns, as any mean over them does.

    A trial sees such a mean only if it matters there, which depends on the chain's thresholds.
    """

    def step(params: Any) -> Any:
        keywords = _idle_keywords(layout, params, layout.coefficients(params).shape[0])
        return chain.update(params, chain.init(params), params, grad=params, **keywords)

    coef = layout.coefficients(shapes)
    coef = jax.ShapeDtypeStruct((*export.symbolic_shape("columns"), *coef.shape[1:]), coef.dtype)
    try:
        return "dim_as_value" in str(jax.make_jaxpr(step)(layout.with_coefficients(shapes, coef)))
    except Exception:  # Some sound code needs a known size. The trials judge it.
        return False


class _Trial(NamedTuple):
    """θ, which stays as it is; each step's gradient; and which slots keep their state."""

    theta: Any
    gradients: Any
    remembered: Any = True


class _Outcome(NamedTuple):
    """The coefficients' updates, and the state's scalars, by count and step."""

    updates: Array
    scalars: Array


def _trials(chain: Any, layout: Layout, shapes: Any) -> tuple[Array, Array, Array]:
    """Whether the chain is coordinate-wise, whether its first step leaps, and its gain."""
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
        _Trial(theta, np.multiply.outer([0, _LARGE, _LARGE], first)),
        *(
            _Trial(theta, np.multiply.outer([0, a, b], first))
            for a in (0, _LARGE)
            for b in (0, _SMALL)
        ),
    ]
    found = _run(chain, layout, shapes, trials)
    plain, flipped, blanked, tiny, tiny_blanked, _, _, late, *pushes = (x.updates for x in found)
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
    return coordinate_wise, leaps, _fixed_gain(*pushes)


def _fixed_gain(*pushes: Array) -> Array:
    """The response to a small gradient, if an earlier large one does not change it."""
    rest, small, large, both = (x[:, -1].reshape(len(_COUNTS), -1)[:, 0] for x in pushes)
    fresh, later = (rest - small) / _SMALL, (large - both) / _SMALL
    gain = jnp.abs(fresh).max()
    return jnp.where(jnp.abs(fresh - later).max() <= gain / 20, gain, 0)  # Both are rounded.


def _run(chain: Any, layout: Layout, shapes: Any, trials: list[_Trial]) -> list[_Outcome]:
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    state, shape = chain.init(zeros), trials[0].theta.shape
    blanks = [jnp.broadcast_to(x[:1], shape) for x in layout.columns_of(state)]
    state, keywords = layout.with_columns(state, blanks), _idle_keywords(layout, zeros, shape[0])

    def run(inputs: tuple[_Trial, Array]) -> _Outcome:
        trial, count = inputs

        def step(state: Any, g: Array) -> tuple[Any, _Outcome]:
            grads, params = (layout.with_coefficients(zeros, x) for x in (g, trial.theta))
            updates, state = chain.update(grads, state, params, grad=grads, **keywords)
            pairs = zip(layout.columns_of(state), blanks, strict=True)
            rows = [jnp.where(trial.remembered > 0, x, blank) for x, blank in pairs]
            scalars = [x for x in jax.tree.leaves(state) if _is_scalar(x, jnp.floating)]
            moves = layout.coefficients(updates).astype(jnp.float32)
            return layout.with_columns(state, rows), _Outcome(moves, jnp.array(scalars))

        aged = jax.tree.map(lambda x: x + count if _is_scalar(x, jnp.int32) else x, state)
        return lax.scan(step, aged, trial.gradients)[1]

    dtype = layout.coefficients(zeros).dtype
    filled = (x._replace(remembered=np.broadcast_to(x.remembered, shape)) for x in trials)
    fields = (np.repeat(x, len(_COUNTS), axis=0).astype(dtype) for x in zip(*filled, strict=True))
    found = lax.map(run, (_Trial(*fields), jnp.asarray(_COUNTS * len(trials), jnp.int32)))
    by_trial = (jnp.split(x, len(trials)) for x in found)
    return [_Outcome(*parts) for parts in zip(*by_trial, strict=True)]


def _is_scalar(x: Any, kind: Any) -> bool:
    return jnp.shape(x) == () and jnp.issubdtype(jnp.result_type(x), kind)


def _idle_keywords(layout: Layout, zeros: Any, slots: int) -> dict[str, Any]:
    """Those of a batch of one empty row, with which the corrections change nothing."""
    coef = layout.coefficients(zeros)
    outputs = coef.shape[1:]
    row = layout.with_coefficients(
        zeros, jnp.zeros((1, slots)), lambda x: jnp.zeros((1, *x.shape[: x.ndim - len(outputs)]))
    )
    touched = Touched(jnp.zeros(slots, jnp.int32), jnp.ones(slots, coef.dtype))
    return {
        **dict.fromkeys(("features", "mean_features", "variances"), row),
        **dict.fromkeys(
            ("slopes", "smoothed_slopes", "curvatures", "score_noise"), jnp.zeros((1, *outputs))
        ),
        "indices": jnp.zeros(1, jnp.int32),
        "value": jnp.ones((), coef.dtype),
        "touched": layout.with_coefficients(zeros, touched, lambda _: None),
        "penalised": layout.with_coefficients(zeros, True, lambda _: False),
    }
