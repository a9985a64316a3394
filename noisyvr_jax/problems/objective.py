"""The objective: exact where a formula exists, and otherwise sampled."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import scale_rows, take
from noisyvr_jax.problems import hashing
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import map_rows, sum_rows
from noisyvr_jax.problems.quadrature import Moments, expected_logistic
from noisyvr_jax.problems.rows import Block, DenseBlock, DenseRows
from noisyvr_jax.problems.samples import perturb, read_labels
from noisyvr_jax.problems.sampling import draw, make_deck
from noisyvr_jax.problems.task import Task


def why_inexact(task: Task) -> str | None:
    """Why the objective can only be sampled; None if it has an exact value."""
    if task.sides == 2:
        return "the AUC loss runs over all pairs of rows"
    if task.custom_noise:
        return "the noise is not a built-in one"
    if task.noise is not None and task.loss.name not in ("logistic", "squared"):
        return f"the {task.loss.name} loss has no formula under noise"
    return None


def needs_quadrature(task: Task) -> bool:
    return task.noise is not None and task.loss.name == "logistic"


def loss_and_gradient(
    task: Task, params: Params, differentiate: bool = True
) -> tuple[Array, Params]:
    """The exact mean loss, without regulariser, and its gradient unless that is not wanted."""
    coef, noise, loss = params.coef, task.noise, task.loss
    intercept = params.intercept if task.intercept else jnp.zeros(task.output_shape, task.dtype)

    def variance(x: Array, columns: Array | None = None) -> Array:
        return noise.variance(x)

    def visit(sums: tuple[Any, ...], block: Block, ids: Array, fresh: Array) -> tuple[Any, ...]:
        total, gradient, intercept_gradient, shrinkage = sums
        weights = task.row_weights(ids) * fresh / task.num_samples
        signs, targets = task.signs(ids), take(task.targets, ids)
        z = block.matvec(coef) + intercept[None]
        spread = by_shift = by_variance = jnp.zeros_like(z)
        if noise is not None:
            spread += (
                block.matvec(squares, variance) if noise.keeps_zeros else shared_variance[None]
            )
        if needs_quadrature(task):
            values, by_mean, by_variance, gradient, by_shift = expected_logistic(
                noise, block, coef, intercept, Moments(z, spread), weights, gradient
            )
            values, by_mean = values - signs * z / 2, by_mean - signs / 2
        else:
            # Either there is no noise, or the loss is squared and only z's variance matters.
            folded = scale_rows(signs, z)
            values = jax.vmap(loss.value)(folded, targets) + spread.reshape(len(z), -1).sum(1) / 2
            by_mean = scale_rows(signs, jax.vmap(loss.slope)(folded, targets))
            by_variance += 0.5

        if differentiate:
            gradient = block.add_rmatvec(gradient, scale_rows(weights, by_mean))
            intercept_gradient += scale_rows(weights, by_mean + by_shift).sum(axis=0)
        if differentiate and noise is not None:
            pull = scale_rows(2 * weights, by_variance)
            if noise.keeps_zeros:
                shrinkage = block.add_rmatvec(shrinkage, pull, variance)
            else:
                shrinkage += variance(jnp.zeros((), task.dtype)) * pull.sum(axis=0)[None]
        return total + jnp.sum(weights * values), gradient, intercept_gradient, shrinkage

    squares = coef**2
    if noise is not None and not noise.keeps_zeros:
        shared_variance = variance(jnp.zeros((), task.dtype)) * squares.sum(axis=0)
    column_zeros = jnp.zeros_like(coef) if differentiate else None
    shrink_zeros = jnp.zeros_like(coef if task.keeps_zeros else coef[:1])
    zeros = (
        jnp.zeros((), task.dtype),
        column_zeros,
        jnp.zeros_like(intercept),
        shrink_zeros if differentiate and noise is not None else None,
    )
    value, gradient, intercept_gradient, shrinkage = task.total(sum_rows(task.rows, visit, zeros))
    if shrinkage is not None:
        gradient += shrinkage * coef
    return value, Params(gradient, intercept_gradient if task.intercept else None)


@jax.custom_jvp
def _exact_loss(task: Task, params: Params) -> Array:
    return loss_and_gradient(task, params, differentiate=False)[0]


def _exact_loss_jvp(primals: tuple[Task, Params], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """The loops' lengths depend on the data, so reverse mode cannot go through them."""

    def is_zero(tangent: Any) -> bool:
        return isinstance(tangent, jax.custom_derivatives.SymbolicZero)

    task, params = primals
    value, gradient = loss_and_gradient(task, params)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[1]), strict=True)
    change = sum((jnp.sum(g * t) for g, t in pairs if not is_zero(t)), jnp.zeros_like(value))

    # The noise's level and the weights are a few numbers or rarely wanted: forward mode serves.
    leaves, structure = jax.tree.flatten(task)
    moved = {k: t for k, t in enumerate(jax.tree.leaves(tangents[0])) if not is_zero(t)}

    def loss_at(replaced: dict[int, Array]) -> Array:
        varied = jax.tree.unflatten(structure, [replaced.get(k, x) for k, x in enumerate(leaves)])
        return loss_and_gradient(varied, params, differentiate=False)[0]

    if any(jnp.ndim(leaves[k]) for k in moved):
        raise TypeError("The exact objective cannot be differentiated by the data or the weights.")
    if moved:
        partials = jax.jacfwd(loss_at)({k: jnp.asarray(leaves[k]) for k in moved})
        change += jnp.asarray(sum(partials[k] * moved[k] for k in moved), value.dtype)
    return value, change


_exact_loss.defjvp(_exact_loss_jvp, symbolic_zeros=True)


@jax.jit
def exact_objective(task: Task, params: Params) -> Array:
    return _exact_loss(dataclasses.replace(task, l2=0.0), params) + task.regulariser(params.coef)


def scores(task: Task, params: Params, seed: Array | None = None) -> Array:
    """x̂ᵀθ + b for every row, not folded: clean, or with the noise that `seed` names."""

    def block_scores(block: Block, ids: Array) -> Array:
        if seed is None:
            return block.matvec(params.coef)
        seeds = hashing.stream(hashing.stream(seed[0], ids) ^ seed[1], 0)
        return block.matvec(params.coef, lambda x, columns: perturb(task, x, columns, seeds))

    if seed is None and isinstance(task.rows, DenseRows):  # One product needs no working memory.
        z = DenseBlock(task.rows.values).matvec(params.coef)
    else:
        z = map_rows(task.rows, block_scores, densify=seed is not None and not task.keeps_zeros)
    return z + params.intercept[None] if task.intercept else z


def first_pass(task: Task, params: Params) -> tuple[Array, Params]:
    """S-SAGA's first table and its m (Algorithm 2, line 2), from the clean rows."""
    ids = jnp.arange(task.rows.shape[0])
    z = scale_rows(task.signs(ids), scores(task, params))
    a = scale_rows(task.row_weights(ids), jax.vmap(task.loss.slope)(z, task.targets))
    return a, task.combine_rows(a / task.num_samples)


def mean_loss(task: Task, z: Array, seed: Array) -> Array:
    """The mean loss of given scores. For AUC, over n pairs drawn with `seed`."""
    ids = jnp.arange(len(z), dtype=jnp.int32)
    if task.sides == 1:
        targets, weights = task.targets, task.weights
        folded = scale_rows(task.signs(ids), z)
    else:
        draws = draw(task, make_deck(task), seed, ids, 1)
        targets, weights, _ = read_labels(task, draws)
        folded = take(z, draws.ids[:, 0]) - take(z, draws.ids[:, 1])
    values = scale_rows(weights, jax.vmap(task.loss.value)(folded, targets))
    return task.total(values.sum()) / task.num_samples


@jax.jit
def sampled_objective(task: Task, params: Params, seed: Array, samples: Any) -> Array:
    """An unbiased estimate, from `samples` perturbed copies of every row."""

    def add_sample(k: Array, mean: Array) -> Array:
        own = hashing.stream(seed, k)
        loss = mean_loss(task, scores(task, params, own), ~own)
        return mean + (loss - mean) / (k + 1).astype(mean.dtype)

    loss = lax.fori_loop(0, jnp.asarray(samples, jnp.int32), add_sample, jnp.zeros((), task.dtype))
    return loss + task.regulariser(params.coef)
