"""The exact objective, where a formula exists, and its gradient."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import scale_rows, take
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import map_rows, sum_rows
from noisyvr_jax.problems.quadrature import CountedRows, digits_of, under_normal_noise
from noisyvr_jax.problems.rows import Block, DenseBlock
from noisyvr_jax.problems.task import Task


def why_inexact(task: Task) -> str | None:
    """Why the objective can only be sampled; None if it has an exact value."""
    if task.sides == 2:
        return "the AUC loss runs over all pairs of rows"
    if task.custom_noise:
        return "the noise is not a built-in one"
    if task.noise is not None and not (_has_formula(task) or needs_quadrature(task)):
        known = task.loss.expected is not None or task.loss.spectrum is not None
        return f"the {task.loss.name} loss has no formula under {'this ' * known}noise"
    return None


def _has_formula(task: Task) -> bool:
    """Whether the moments of z are enough. Several normal outputs also have covariances."""
    normal = task.noise.is_normal and not task.output_shape
    return task.loss.expected is not None and (task.loss.quadratic or normal)


def needs_quadrature(task: Task) -> bool:
    if task.noise is None or task.custom_noise or task.loss.spectrum is None:
        return False
    return (task.noise.is_normal or task.noise.is_counted) and not _has_formula(task)


def _is_counted(task: Task) -> bool:
    """Whether the quadrature needs more of z than its moments."""
    return needs_quadrature(task) and not task.noise.is_normal


class _Expectation:
    """The expected loss of blocks of rows, at some parameters."""

    def __init__(self, task: Task, params: Params, digits: Any) -> None:
        self.task, self.coef, self.squares = task, params.coef, params.coef**2
        zero = jnp.zeros(task.output_shape, task.dtype)
        self.intercept = params.intercept if task.intercept else zero
        self.digits = jnp.asarray(digits_of(task.dtype) if digits is None else digits, task.dtype)
        if not task.keeps_zeros:
            self.shared_variance = task.unit_variance() * self.squares.sum(axis=0)

    def variance(self, x: Array, columns: Array) -> Array:
        return self.task.noise.variance(x)

    def counted(self, block: Block, ids: Array) -> CountedRows:
        task, shift = self.task, jnp.broadcast_to(self.intercept, ids.shape)
        return CountedRows(task.loss, task.noise, block, self.coef, shift, self.digits)

    def by_moments(self, block: Block, ids: Array, targets: Array) -> tuple[Array, Array, Any]:
        """Each row's loss, and its derivatives by the mean and by the variance of z."""
        task, loss = self.task, self.task.loss
        signs, offsets = task.signs(ids), self.intercept[None]
        if loss.quadratic:  # A large intercept cancels against the targets before it can round z.
            offsets, targets = offsets - targets, jnp.zeros_like(targets)
            if task.target_rest is not None:
                targets = take(task.target_rest, ids)
        z = scale_rows(signs, block.matvec(self.coef) + offsets)
        if task.noise is None:
            values, slopes = (jax.vmap(f)(z, targets) for f in (loss.value, loss.slope))
            return values, scale_rows(signs, slopes), None
        if task.keeps_zeros:
            spread = block.matvec(self.squares, self.variance)
        else:
            spread = jnp.broadcast_to(self.shared_variance, z.shape)
        if needs_quadrature(task):
            values, by_mean, by_variance = under_normal_noise(loss, z, spread, self.digits)
        else:
            assert loss.expected is not None
            expected = jax.vmap(jax.value_and_grad(loss.expected, (0, 1)))
            values, (by_mean, by_variance) = expected(z, spread, targets)
        return values, scale_rows(signs, by_mean), by_variance


def loss_and_gradient(
    task: Task, params: Params, differentiate: bool = True, *, digits: Any = None
) -> tuple[Array, Params]:
    """The exact mean loss, without regulariser, and its gradient unless that is not wanted.

    A quadrature errs by about exp(−digits), which is by default what the dtype resolves.
    """
    coef, expectation = params.coef, _Expectation(task, params, digits)

    def visit(sums: tuple[Any, ...], block: Block, ids: Array, fresh: Array) -> tuple[Any, ...]:
        total, gradient, intercept_gradient, shrinkage = sums
        weights = task.row_weights(ids) * fresh / task.count
        if _is_counted(task):
            rows = expectation.counted(block, ids)
            values, by_mean, gradient = rows.expected(task.signs(ids), weights, gradient)
        else:
            targets = take(task.targets, ids)
            values, by_mean, by_variance = expectation.by_moments(block, ids, targets)
            if differentiate:
                gradient = block.add_rmatvec(gradient, scale_rows(weights, by_mean))
        if differentiate:
            intercept_gradient += scale_rows(weights, by_mean).sum(axis=0)
        if shrinkage is not None:
            pull = scale_rows(2 * weights, by_variance)
            if task.keeps_zeros:
                shrinkage = block.add_rmatvec(shrinkage, pull, expectation.variance)
            else:
                shrinkage += task.unit_variance() * pull.sum(axis=0)[None]
        return total + jnp.sum(weights * values), gradient, intercept_gradient, shrinkage

    shrinks = differentiate and task.noise is not None and not _is_counted(task)
    zeros = (
        jnp.zeros((), task.dtype),
        jnp.zeros_like(coef) if differentiate else None,
        jnp.zeros_like(expectation.intercept),
        jnp.zeros_like(coef if task.keeps_zeros else coef[:1]) if shrinks else None,
    )
    value, gradient, intercept_gradient, shrinkage = task.total(sum_rows(task.rows, visit, zeros))
    if shrinkage is not None:
        gradient += shrinkage * coef
    return value, Params(gradient, intercept_gradient if task.intercept else None)


def slopes_by_weights(task: Task, params: Params) -> Array:
    """The derivative of the exact mean loss by `task.weights`."""
    expectation = _Expectation(task, params, None)

    def losses(block: Block, ids: Array) -> Array:
        if _is_counted(task):
            signs = task.signs(ids)
            return expectation.counted(block, ids).expected(signs, jnp.ones_like(signs), None)[0]
        return expectation.by_moments(block, ids, take(task.targets, ids))[0]

    return map_rows(task.rows, losses) / task.count


def slopes_by_targets(task: Task, params: Params) -> Array:
    """The derivative of the exact mean loss by real targets."""
    expectation = _Expectation(task, params, None)

    def slopes(block: Block, ids: Array) -> Array:
        slope = jax.grad(lambda y: expectation.by_moments(block, ids, y)[0].sum())
        return slope(take(task.targets, ids))

    return scale_rows(task.shares(), map_rows(task.rows, slopes))


def slopes_by_entries(task: Task, params: Params) -> Array:
    """The derivative of the exact mean loss by the entries of dense rows."""
    expectation = _Expectation(task, params, None)

    def slopes(block: Any, ids: Array) -> Array:
        if _is_counted(task):
            return expectation.counted(block, ids).by_entries(task.signs(ids), block.values)
        _, by_mean, by_variance = expectation.by_moments(block, ids, take(task.targets, ids))

        def linearised(block: DenseBlock) -> Array:
            terms = by_mean * block.matvec(params.coef)
            if task.noise is not None and task.keeps_zeros:
                terms += by_variance * block.matvec(expectation.squares, expectation.variance)
            return terms.sum()

        return jax.grad(linearised)(block).values

    return scale_rows(task.shares(), map_rows(task.rows, slopes))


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
