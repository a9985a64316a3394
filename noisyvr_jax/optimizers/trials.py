"""Runs a chain for a few steps on made-up columns, to see how it treats them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from noisyvr_jax.optimizers.slices import Layout
from noisyvr_jax.optimizers.touched import Touched

_SLOTS, _ACTIVE, _STEPS = 6, 4, 3
_COUNTS = (0, 10, 10**2, 10**3, 10**4, 10**5, 10**6)  # A schedule may start at zero, or peak late.
_TINY = 1e-15  # Weight decay then adds nothing to a norm, yet float32 can still square θ.
_SMALL, _LARGE = 1e-2, 10.0  # Under and over the usual thresholds of clipping and adaptation.
_LEAP = 1e3  # ACProp's first step is 2e7 times its second. No other of optax's reaches 3 times.
_STEEP = 1024.0  # A slope whose share of a mean over 10⁹ rows still shows in float32.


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
