"""Stand-ins for H⁻¹: from its diagonal, from a sample of the rows, or each output's own inverse."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import inner, rounded_up, spread
from noisyvr_jax.problems.hessian import Hessian, takes_draws
from noisyvr_jax.problems.rows import DenseRows
from noisyvr_jax.problems.task import Task

_MAX_PASSES = 4  # Each resolves about five more digits of curvature, and float32 rows hold 14.
_SAMPLE = 1024  # Rows. On Fashion-MNIST they spare four products in five.


class Preconditioner(NamedTuple):
    """A map that is close to H⁻¹.

    Attributes:
        apply: The map.
        floor: The least eigenvalue that is presumed of `apply` ∘ H, where `l2` proves none.
        leverage: Σ_j `Hessian.squares`_j·H⁻¹_jj, which is how far H⁻¹ magnifies rounding.
    """

    apply: Callable[[Array], Array]
    floor: Any
    leverage: Array


def has_few_columns(task: Task) -> bool:
    """Whether a d × d matrix costs no more than the few dozen products that it saves.

    A matrix product does about 64 multiplications in the time that a pass takes for an entry.
    """
    work = task.num_samples * task.width**2
    entries = task.num_samples * task.rows.num_entries / task.rows.shape[0]
    few = work <= max(2**27, 256 * entries)
    return few and task.width**3 * max((1, *task.output_shape)) <= 2**25


def choose(task: Task) -> Callable[[Hessian, Array, Array], Preconditioner]:
    """The best of the functions below that is worth its cost."""
    if has_few_columns(task):
        return by_whitening
    if isinstance(task.rows, DenseRows) and not takes_draws(task) and task.penalty is None:
        count = min(_SAMPLE, rounded_up(task.num_samples), 2**24 // task.width)
        return functools.partial(by_sample, count=max(count, 1))
    return by_diagonal


def inverse_root(x: Array) -> Array:
    return jnp.where(x > jnp.finfo(x.dtype).tiny, lax.rsqrt(x), 0)


def by_diagonal(hessian: Hessian, ridge: Array, free: Array) -> Preconditioner:
    scale = jnp.where(free, inverse_root(hessian.variances + ridge), 0)
    leverage = jnp.sum(hessian.squares * scale * scale)
    return Preconditioner(lambda r: scale * (scale * r), _least_share(ridge.dtype), leverage)


def _least_share(dtype: Any) -> float:
    return max(float(jnp.finfo(dtype).eps), 1e-12)


def by_sample(hessian: Hessian, ridge: Array, free: Array, count: int) -> Preconditioner:
    """Inverts the Hessian of `count` rows by Woodbury's identity. All of θ must be `free`.

    Dense rows point the same way, which no diagonal shows. A diagonal of about one row's term
    stands in for the directions that the sample misses.
    """
    (rows, changes), own_ridge = hessian.sample(count), ridge
    variances, ridge = (x.reshape(len(x), -1).mean(axis=1) for x in (hessian.variances, ridge))
    terms = inner(rows * rows, inverse_root(variances + ridge) ** 2) * jnp.sum(changes**2, axis=1)
    missed = terms.mean() / 4  # A whole term takes a tenth more products on Fashion-MNIST.
    scale = inverse_root(ridge + missed * (variances + ridge))
    rows *= scale[None]
    core = jnp.eye(len(rows), dtype=rows.dtype) + inner(rows, rows) * inner(changes, changes)
    factor = jnp.linalg.cholesky(core)

    def apply(r: Array) -> Array:
        scaled = (spread(scale, r.shape) * r).reshape(len(r), -1).T
        weights = jnp.sum(inner(scaled, rows) * changes.T, axis=0)
        weights = jax.scipy.linalg.cho_solve((factor, True), weights)
        scaled -= jnp.matmul(changes.T * weights[None], rows, precision="highest")
        return jnp.where(free, spread(scale, r.shape) * scaled.T.reshape(r.shape), 0)

    plain = by_diagonal(hessian, own_ridge, free)
    return plain._replace(apply=apply, floor=plain.floor / jnp.maximum(missed, 1))


def by_whitening(hessian: Hessian, ridge: Array, free: Array) -> Preconditioner:
    """Finds for each output a basis B with BᵀHB = I, on the entries that are `free`.

    One matrix of products loses the directions in which columns nearly cancel. So while there are
    such, it is formed again from the rows in the new basis. Directions that rounding of the rows
    could explain are left out: those of equal and of constant columns.
    """
    eps, shape = float(jnp.finfo(ridge.dtype).eps), ridge.shape

    def by_output(x: Array) -> Array:
        return x.reshape(len(x), -1).T

    scale = by_output(inverse_root(hessian.variances + ridge))
    live = by_output(free) & (scale > 0)
    # The basis is kept in units of `scale`. Entries that are not live get a curvature of 1.
    rounding = by_output(hessian.squares) * scale * scale * (2 * eps) ** 2
    rounding = jnp.where(live, rounding, 0)
    diagonal = jnp.where(live, by_output(ridge) * scale * scale + rounding, 1)
    scale = jnp.where(live, scale, 0)

    def in_basis(basis: Array, diagonal: Array) -> Array:
        return jnp.einsum("kij,ki,kil->kjl", basis, diagonal, basis, precision="highest")

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        passes, basis, _ = carry
        gram = hessian.gram(scale[:, :, None] * basis) + in_basis(basis, diagonal)
        values, vectors = jnp.linalg.eigh(gram)
        least = 16 * eps * values[:, -1:]
        turn = vectors * lax.rsqrt(jnp.maximum(values, least))[:, None]
        again = jnp.any(values < least) & (passes + 1 < _MAX_PASSES)
        return passes + 1, jnp.matmul(basis, turn, precision="highest"), again

    def without_rounding(basis: Array) -> Array:
        shares, vectors = jnp.linalg.eigh(in_basis(basis, rounding))
        return jnp.matmul(basis, vectors * (shares < 0.25)[:, None], precision="highest")

    identity = jnp.broadcast_to(jnp.eye(shape[0], dtype=ridge.dtype), (*scale.shape, shape[0]))
    basis = lax.while_loop(lambda c: c[2], refine, (jnp.int32(0), identity, jnp.asarray(True)))[1]
    suspect = jnp.sum(rounding[:, :, None] * basis**2) >= 0.25
    basis = lax.cond(suspect, without_rounding, lambda basis: basis, basis)
    leverage = jnp.sum(rounding[:, :, None] * basis**2) / (2 * eps) ** 2
    basis = scale[:, :, None] * basis

    def apply(r: Array) -> Array:
        whitened = jnp.einsum("kij,ki->kj", basis, by_output(r), precision="highest")
        return jnp.einsum("kij,kj->ik", basis, whitened, precision="highest").reshape(shape)

    # What is left out is how the outputs act on each other.
    return Preconditioner(apply, 1e-4, leverage)
