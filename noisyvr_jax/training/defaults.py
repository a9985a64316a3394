"""Default steps, sampling and averaging, derived from the data. See `docs/derivations.md`.

Each column's step is scaled by its typical square. In those units a row's size bounds the stable
step, so rows that are still large are drawn more often, with less weight.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import scale_rows
from noisyvr_jax.optimizers.schedules import InverseTime, rate_at
from noisyvr_jax.problems.gradients import Batch
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.rows import map_rows
from noisyvr_jax.problems.samples import read_dense, read_labels
from noisyvr_jax.problems.sampling import Deck, draw, make_deck
from noisyvr_jax.problems.smoothness import curvature, probe, smoothness
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training.averages import Weighting
from noisyvr_jax.training.kernels import largest
from noisyvr_jax.training.plan import Plan, has_noise_floor

T = dict(cap=1e3, tau=3.0, t0=1.0, dec=0.25, T=1e9, a0=2.0, pw=2, ad=0.0, g=0.5, c0=1.0)


class Tuning(NamedTuple):
    """What stays fixed through a run.

    Attributes:
        deck: What rows are drawn from.
        weighting: The averaging weights.
        stiffness: For default steps that all columns share, the inverse of the first.
    """

    deck: Deck
    weighting: Weighting
    stiffness: Array


class ColumnScales(NamedTuple):
    """For each column: 1/(its chance of being in a sample), and the inverse of its first step."""

    rarity: Array | None
    stiffness: Params | None


def tune(task: Task, plan: Plan, touched: bool) -> tuple[Tuning, ColumnScales]:
    """`touched` says whether the rarities are needed."""
    deck, shared, scales = make_deck(task), jnp.ones((), task.dtype), ColumnScales(None, None)
    by_column = plan.default_steps and plan.direct and plan.method != "smiso"
    chances = _touch_chances(task, task.draw_chances()) if by_column or touched else None
    if by_column:
        assert chances is not None
        deck, chances, stiffness = _scale_columns(task, plan, chances)
        scales = scales._replace(stiffness=stiffness)
    elif plan.default_steps:
        shared = smoothness(task, worst_case=False)
    if touched:
        assert chances is not None
        scales = scales._replace(rarity=jnp.where(chances > 0, 1 / chances, 0))
    return Tuning(deck, _weighting(task, plan), shared), scales


def rates(task: Task, plan: Plan, tuning: Tuning, counts: Array) -> Array:
    """The learning rate at some steps. Default steps by column divide it by their stiffness."""
    if not plan.default_steps:
        return jax.vmap(lambda count: rate_at(plan.learning_rate, count, task.dtype))(counts)
    l2, late = jnp.asarray(task.l2, task.dtype), late_steps(task, plan, counts)
    if plan.method == "smiso":
        n, size = task.num_samples, task.num_samples / plan.steps
        first = jnp.minimum(0.5, n / (size * (4 * tuning.stiffness / l2 - 2)))
        return 1 / (1 / first + late / (2 * plan.steps))
    rate = T["tau"] * lax.rsqrt(1 + late / (T["T"] * plan.steps))
    return rate if plan.direct else 1 / (tuning.stiffness / rate + l2 * decays(task, plan, counts))


def headroom(task: Task, slopes: Array) -> Array:
    """How much larger a default step can be, now that the loss has flattened."""
    at_zero = jnp.abs(task.loss.slope(jnp.zeros(task.output_shape, task.dtype), task.targets[0])).sum()
    flatness = task.total(jnp.abs(slopes).sum()) / (task.num_samples * at_zero)
    return jnp.clip(flatness, 1 / T["cap"], 1) ** -T["ad"]


def decays(task: Task, plan: Plan, counts: Array) -> Array:
    """With strong convexity μ, a default step is 1/(1/first + μ·decay), which tends to 2/(μt)."""
    return late_steps(task, plan, counts) * T["dec"]


def late_steps(task: Task, plan: Plan, counts: Array) -> Array:
    """Steps since the default's constant phase ended. Without noise it never does."""
    late = jnp.maximum(counts.astype(task.dtype) - T["t0"] * plan.steps, 0)
    return jnp.where(_stays_noisy(task, plan), late, 0)


def _stays_noisy(task: Task, plan: Plan) -> Any:
    if not has_noise_floor(task, plan.method):
        return False
    if task.custom_noise or plan.method in ("sgd", "ssag", "running_ssag"):
        return True
    return task.noise.variance(jnp.ones((), task.dtype)) > 0


def _weighting(task: Task, plan: Plan) -> Weighting:
    rate = plan.learning_rate
    if isinstance(rate, InverseTime):
        return Weighting(rate.gamma, rate.constant_steps, 1, rate.gamma + plan.steps)
    if not plan.default_steps:
        return Weighting(0.0, 0, 0, 1.0)
    start = jnp.asarray(T["a0"] * plan.steps, jnp.int32)
    if has_noise_floor(task, plan.method):
        start = jnp.where(_stays_noisy(task, plan), start, jnp.iinfo(jnp.int32).max)
    return Weighting(1.0, start, T["pw"], float(plan.steps))


def _touch_chances(task: Task, row_chances: Array) -> Array:
    """The chance that a sample has an entry in each column."""

    def chances(row_chances: Array) -> Array:
        return task.combine_rows(row_chances, lambda x: (x != 0).astype(x.dtype)).coef

    if task.axis is not None:
        row_chances /= row_chances.sum() * task.shards
    if task.sides == 1:
        return chances(row_chances)
    positive, negative = chances(
        scale_rows(row_chances, jnp.stack([task.targets > 0, task.targets < 0], 1))
    ).T
    return positive + negative - positive * negative


def _scale_columns(task: Task, plan: Plan, chances: Array) -> tuple[Deck, Array, Params]:
    """The deck, the columns' chances under it, and their stiffness."""
    weights = task.row_weights(jnp.arange(task.rows.shape[0]))
    squares = task.combine_rows(task.draw_chances() * weights, jnp.square).coef
    squares = jnp.where(chances > 0, squares / chances, 0)
    boost = (chances * task.num_samples + T["c0"]) ** T["g"]
    inverse = _reciprocal(squares * boost)
    ib = (task.num_samples + T["c0"]) ** T["g"]
    sizes = map_rows(task.rows, lambda block, _: block.matvec(inverse, lambda x, _: x * x))
    sizes = weights * (sizes + task.intercept / ib)

    deck = make_deck(task)
    if plan.sampling == "importance":
        deck = make_deck(task, _copies(task, sizes))
        assert deck.importance is not None
        drawn = task.draw_chances() / deck.importance
        chances = lax.cond(
            largest(task.total(deck.sizes.sum()) > task.num_samples),
            lambda: _touch_chances(task, jnp.where(task.real_rows() > 0, drawn, 0)),
            lambda: chances,
        )
    size = task.sides * task.largest(scale_rows(deck.importance, sizes).max())

    # The noise enlarges the squares, and adds to each row's size.
    if task.custom_noise:
        noise = (
            task.total(jnp.mean(read_dense(task, probe(task, 256))[1] ** 2, axis=0)) / task.shards
        )
        squares = jnp.maximum(squares, jnp.median(squares + noise))
    else:
        noise = (
            jnp.zeros_like(squares)
            if task.noise is None
            else task.noise.variance(jnp.sqrt(squares))
        )
    squares = (squares + noise) * boost
    if not task.keeps_zeros:
        size += jnp.sum(noise * _reciprocal(squares))
    jumps = noise * inverse if task.keeps_zeros else 0

    batch = task.num_samples / plan.steps
    coupled = (
        _top_eigenvalue(task, deck, _reciprocal(squares)) * (1 - 1 / batch) if batch > 1 else 0
    )
    bound = curvature(task)
    coef = bound * squares * ((size + jumps) / batch + coupled) + jnp.asarray(task.l2, task.dtype)
    intercept = ib * bound * (size / batch + coupled)
    return (
        deck,
        chances,
        Params(jnp.where(coef > 0, coef, 1), jnp.where(intercept > 0, intercept, 1)),
    )


def _reciprocal(x: Array) -> Array:
    return jnp.where(x > jnp.finfo(x.dtype).tiny, 1 / x, 0)


def _copies(task: Task, sizes: Array) -> Array:
    """Enough cards for each row that no card carries more than twice the mean size."""
    chances = task.draw_chances()
    mean = jnp.sum(chances * sizes) / jnp.sum(chances)
    if task.sides == 2:
        by_class = (jnp.sum(chances * sizes, where=task.targets * s > 0) for s in (1, -1))
        mean = jnp.where(task.targets > 0, *by_class)
    return jnp.maximum(jnp.ceil(sizes * _reciprocal(2.001 * mean)), 1).astype(jnp.int32)


def _top_eigenvalue(task: Task, deck: Deck, inverse: Array) -> Array:
    """How far a batch's rows point the same way, in scaled units: by power iteration on a sample.

    A sample's value is a little above the data's, which errs towards smaller steps.
    """
    count = max(16, min(1024, 2**22 // task.rows.longest))
    draws = draw(task, deck, jnp.zeros(2, jnp.uint32), jnp.zeros(1, jnp.int32), count)
    batch, labels = Batch(task, draws), read_labels(task, draws)
    roots = jnp.sqrt(
        scale_rows(labels.weights, scale_rows(draws.importance, jnp.ones(count, task.dtype)))
        / count
    )

    def multiply(_: Array, v: Array) -> Array:
        v = roots * v * _reciprocal(jnp.linalg.norm(v))
        z = batch.matvec(batch.noisy, inverse * batch.rmatvec(batch.noisy, v))
        return roots * (z + task.intercept * labels.signs * jnp.sum(labels.signs * v))

    start = labels.signs + jnp.cos(jnp.arange(count, dtype=task.dtype))
    return task.largest(jnp.linalg.norm(lax.fori_loop(0, 8, multiply, start)))
