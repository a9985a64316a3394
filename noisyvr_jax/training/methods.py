"""Each method's step, as a few numbers for each sample.

Every method changes a column by sums over the batch of (a number) × (the entry's x̂, x or moment).
A method gives those numbers; `layouts` forms the sums, and `columns` applies them. The sums are

    grad       the sparse part of the step's direction, which is completed by κ·mean + λθ
    mean       the change in m, or in x̃
    pull       Taylor only: adds pull·θ to the direction
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import expand, scale_rows
from noisyvr_jax.optimizers.ssag import coefficient, track
from noisyvr_jax.problems.gradients import slopes_at, taylor_terms
from noisyvr_jax.problems.losses import logistic_bend
from noisyvr_jax.problems.samples import Labels
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training.tables import Fields

# Maps a sum's name to its factors for "noisy" (x̂), "clean" (x), "variance" (V), "skew"
# (E[(x̂ − x)³]·θ) or "touched". Both moments, here and in the rows' sums, are in units of
# `Task.unit_variance`, so that a grid's runs share V.
Terms = dict[str, Fields]

RUNNING_MEAN_STEPS = 2**20
"""In float32, the running mean stops here, where its sums start to lose digits."""

_INNOVATION = 0.75  # Below 1, an epoch forgets an old table sooner, and larger steps are stable.


class Step(NamedTuple):
    """What is known of a step before it is taken.

    Attributes:
        labels: The samples' labels.
        shares: Each sample's share of the batch mean, with its importance.
        importance: 1/(n·p_i), or None.
        last: Whether a sample is its row's last in the batch; None in a batch of one.
        taken: Steps taken so far.
        rate: The learning rate.
        beta: SSAG's β.
    """

    labels: Labels
    shares: Array
    importance: Array | None
    last: Array | None
    taken: Array
    rate: Array
    beta: Array


class Move(NamedTuple):
    """A step's sums, its κ, the drawn rows' new memory, and the method's new statistics."""

    terms: Terms
    kappa: Any
    memory: Fields
    stats: Fields


class Method(NamedTuple):
    """A method.

    Attributes:
        move: Maps (task, step, the rows' sums, their memory, statistics) to a `Move`.
        sums: What it needs of each row: "noisy" is x̂ᵀθ, "clean" is xᵀθ, "variance" is Σ V·θ²,
            and "square" is ‖x̂‖².
        changes: The sums that it gives to the columns.
        remembers: Whether it keeps a slope, "a", for each row.
    """

    move: Callable[[Task, Step, Fields, Fields, Fields], Move]
    sums: tuple[str, ...] = ("noisy",)
    changes: tuple[str, ...] = ("grad",)
    remembers: bool = False


def _table_share(task: Task, step: Step, change: Array) -> Array:
    """What a change in a row's memory adds to a mean over all rows."""
    return scale_rows(step.last, change) * (1 / task.num_samples)


def _sgd(task: Task, step: Step, sums: Fields, memory: Fields, stats: Fields) -> Move:
    d = slopes_at(task.loss, step.labels, sums["noisy"])
    return Move({"grad": {"noisy": scale_rows(step.shares, d)}}, None, memory, stats)


def _ssag(task: Task, step: Step, sums: Fields, memory: Fields, stats: Fields) -> Move:
    d = slopes_at(task.loss, step.labels, sums["noisy"])
    a = coefficient(stats["a_tilde"], stats["s"])
    norms = scale_rows(step.importance, step.shares * sums["square"])
    product, square = task.total((scale_rows(norms, d).sum(axis=0), norms.sum()))
    a_tilde, s = track(stats["a_tilde"], stats["s"], product, square, step.beta)
    terms = {"grad": {"noisy": scale_rows(step.shares, d - a[None])}}
    return Move(terms, a, memory, {"a_tilde": a_tilde, "s": s})


def running_count(count: Array, dtype: Any) -> Array:
    """How many steps the running mean has taken in, after `count` steps."""
    return jnp.minimum(count, RUNNING_MEAN_STEPS) if dtype == jnp.float32 else count


def _running_ssag(task: Task, step: Step, sums: Fields, memory: Fields, stats: Fields) -> Move:
    """The columns hold the sum t·x̃, which takes in this step's features before it is used."""
    terms, a, _, stats = _ssag(task, step, sums, memory, stats)
    t = running_count(step.taken + 1, task.dtype)
    grad, kappa = terms["grad"]["noisy"], a / t.astype(task.dtype)
    fresh = jnp.broadcast_to(
        expand(jnp.where(t > step.taken, step.shares, 0), grad.ndim), grad.shape
    )
    return Move(
        {"grad": {"noisy": grad + fresh * kappa[None]}, "mean": {"noisy": fresh}},
        kappa,
        memory,
        stats,
    )


def _ssaga(task: Task, step: Step, sums: Fields, memory: Fields, stats: Fields) -> Move:
    d, a = slopes_at(task.loss, step.labels, sums["noisy"]), memory["a"]
    if task.mean_is_known:
        grad = {"noisy": scale_rows(step.shares, d - a)}
    else:
        grad = {"noisy": scale_rows(step.shares, d), "clean": scale_rows(step.shares, -a)}
    return Move(
        {"grad": grad, "mean": {"clean": _table_share(task, step, d - a)}}, 1, {"a": d}, stats
    )


def _taylor_saga(task: Task, step: Step, sums: Fields, memory: Fields, stats: Fields) -> Move:
    """S-SAGA on the smoothed slope d₀, plus what the noise leaves over, plus h·V∘θ.

    For the squared loss nothing is left over, and the mean of h·V is the columns' fixed "shrink".
    """
    d0, h, rest = taylor_terms(
        task.loss,
        step.labels,
        sums["noisy"],
        sums["clean"],
        task.unit_variance() * sums["variance"],
    )
    change = d0 - memory["a"]
    terms = {
        "grad": {"clean": scale_rows(step.shares, change)},
        "mean": {"clean": _table_share(task, step, change)},
    }
    if task.loss.name != "squared":
        terms["grad"]["noisy"] = scale_rows(step.shares, rest)
        terms["pull"] = {"variance": scale_rows(step.shares, task.unit_variance() * h)}
    return Move(terms, 1, {"a": d0}, stats)


def _quadratic_saga(task: Task, step: Step, sums: Fields, memory: Fields, stats: Fields) -> Move:
    """`_taylor_saga` for the logistic loss, less the leftover that is quadratic in the noise."""
    move = _taylor_saga(task, step, sums, memory, stats)
    variance = task.unit_variance() * sums["variance"]
    bend = logistic_bend(sums["clean"], variance)
    q = scale_rows(step.labels.weights, step.shares * bend)
    excess = (sums["noisy"] - sums["clean"]) ** 2 - variance
    linear = move.terms["grad"]
    grad = {"clean": _INNOVATION * linear["clean"], "noisy": linear["noisy"] - q * excess}
    pull = move.terms["pull"] | {"skew": task.unit_variance() * q}
    return move._replace(terms=move.terms | {"grad": grad, "pull": pull})


def _smiso(task: Task, step: Step, sums: Fields, memory: Fields, stats: Fields) -> Move:
    """Here "clean" stands for z_i. The memory passes the slope on to the table of z."""
    d = slopes_at(task.loss, step.labels, sums["noisy"])
    factor = _table_share(task, step, jnp.full_like(d, -step.rate))
    terms = {"mean": {"clean": factor, "noisy": factor * d / jnp.asarray(task.l2, task.dtype)}}
    return Move(terms, None, {"a": d}, stats)


METHODS: dict[str | None, Method] = {
    "sgd": Method(_sgd),
    "ssag": Method(_ssag, sums=("noisy", "square")),
    "running_ssag": Method(_running_ssag, sums=("noisy", "square"), changes=("grad", "mean")),
    "ssaga": Method(_ssaga, changes=("grad", "mean"), remembers=True),
    "smiso": Method(_smiso, changes=("mean",), remembers=True),
    "taylor_saga": Method(
        _taylor_saga,
        sums=("noisy", "clean", "variance"),
        changes=("grad", "mean", "pull"),
        remembers=True,
    ),
}
METHODS["quadratic_saga"] = METHODS["taylor_saga"]._replace(move=_quadratic_saga)
