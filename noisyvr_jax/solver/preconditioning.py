"""Stand-ins for H⁻¹: from its diagonal, from each output's Gram matrix, or from some rows.

See "Newton's method" in `docs/derivations.md`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from noisyvr_jax._arrays import expand
from noisyvr_jax._backend import HOST
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.stacked import inverse_root, is_coef, stack
from noisyvr_jax.solver.hessian import Hessian

_MAX_PASSES = 4  # Each resolves about five more digits of curvature, and float32 rows hold 14.
_SAMPLE = 512  # Rows. On Fashion-MNIST, twice as many cost more than the products they spare.
_MOST_NUMBERS = 2**24  # In a factor or a sample.
_MORE_L2 = 9  # On text and on one-hot rows it spares up to a quarter of the products.
_FEW_PRODUCTS = 8  # The diagonal needs more than this on all but uncorrelated columns.
_ROWS_A_COLUMN = 16  # A sample's Gram matrix is then within a factor of two in most directions.
_CHEAP_GRAM = 30  # Products. Up to this cost, an exact factor is preferred to a sample's.


class Preconditioner(NamedTuple):
    """A map that is close to H⁻¹.

    Attributes:
        apply: The map.
        floor: The least eigenvalue that is presumed of `apply` ∘ H, where `l2` proves none.
        leverage: Σ_j `Hessian.squares`_j·H⁻¹_jj, which is how far H⁻¹ magnifies rounding.
        most_leverage: A bound on that, where it was measured and not guessed from the diagonal.
    """

    apply: Callable[[Array], Array]
    floor: Any
    leverage: Array
    most_leverage: Any = np.inf


Factoring = Callable[[Hessian, Array, Array], Preconditioner]


class Choice(NamedTuple):
    """The preconditioners that suit a Hessian's shape.

    Attributes:
        cheap: The one to try first, or None if `best` costs no more.
        best: The best that fits in memory.
        cost: That of `best`, in products with H. It is infinite if none fits.
    """

    cheap: Factoring | None
    best: Factoring
    cost: float


def choose(hessian: Hessian) -> Choice:
    """Costs are in nanoseconds, as NumPy and SciPy were measured to take on one CPU core."""
    task, rows = hessian.task, hessian.rows
    (n, d), outputs = rows.shape, math.prod(task.output_shape)
    entry = 0.5 + 0.1 * outputs if rows.is_dense else 1 + outputs
    product = 4e4 + entry * rows.num_entries + 4 * n * outputs

    def gram_cost(n: int) -> float:
        return (1e5 + outputs * (4 * n * d + 0.025 * n * d**2 + 0.1 * d**3)) / product

    best: Factoring = by_gram
    cost = gram_cost(n) if outputs * d**2 <= _MOST_NUMBERS // 4 else math.inf
    terms, count = n * task.shards * outputs, max(min(_SAMPLE, _MOST_NUMBERS // (d + 1)), 1)
    whole = terms <= 4 * count and terms * d <= _MOST_NUMBERS
    count = terms if whole else count
    sample = (1e5 + 8 * count * d + 0.02 * count**2 * (d + count)) / product
    if (whole and sample < cost) or (rows.is_dense and cost > max(sample, _CHEAP_GRAM)):
        best, cost = functools.partial(by_sample, count=None if whole else count), sample

    count = _ROWS_A_COLUMN * (d + 16)
    if outputs == 1 and n > 4 * count and gram_cost(count) < _FEW_PRODUCTS:
        return Choice(functools.partial(by_sampled_gram, count=count), best, cost)
    return Choice(None if cost <= _FEW_PRODUCTS else by_diagonal, best, cost)


def by_diagonal(hessian: Hessian, ridge: Array, free: Any) -> Preconditioner:
    """Jacobi's, with `l2` counted ten times.

    Directions outside the rows' span all have the eigenvalue λ. Scaling each column by its own
    curvature would spread those out, and conjugate gradients would pay for each.
    """
    diagonal = hessian.variances + ridge
    l2 = hessian.task.regulariser.l2_for(ridge) + 0 * ridge[:-1]
    scale = free * inverse_root(diagonal + _MORE_L2 * stack(Params(l2)))
    leverage = (hessian.squares * scale * scale).sum()
    return Preconditioner(lambda r: scale * (scale * r), least_share(ridge.dtype), leverage)


def least_share(dtype: Any) -> float:
    """No direction is presumed to have less than this share of the curvature of its columns."""
    return max(float(np.finfo(dtype).eps), 1e-12)


def by_sample(hessian: Hessian, ridge: Array, free: Any, count: int | None) -> Preconditioner:
    """Inverts the Hessian of `count` rows, or with None that of all, by Woodbury's identity.

    Dense rows point the same way, which no diagonal shows. A diagonal of about one row's term
    stands in for the directions that a sample misses.
    """
    backend, xp, plain = hessian.task.backend, hessian.task.xp, by_diagonal(hessian, ridge, free)
    (rows, changes), shape = hessian.sample(count), ridge.shape
    variances, squares, ridge, live = (
        xp.broadcast_to(x, shape).reshape(len(ridge), -1).mean(axis=1)
        for x in (hessian.variances, hessian.squares, ridge, free)
    )
    eps = float(np.finfo(ridge.dtype).eps)
    missed: Any = eps**0.6  # Woodbury's identity cancels below this.
    if count is not None:
        terms = (rows * rows) @ inverse_root(variances + ridge) ** 2 * (changes**2).sum(axis=1)
        missed = terms.mean() / 4  # A whole term takes a tenth more products on Fashion-MNIST.
    # With one output, the centred intercept is independent of the rest, and is inverted alone. It
    # has no ridge, so Woodbury's identity would lose its digits.
    apart = ~is_coef(ridge) & (len(shape) == 1)
    rounding = 4 * eps * squares  # All the variance that a constant column has.
    diagonal = ridge + xp.where(apart, 1, missed) * (variances + ridge) + rounding
    scale = (live > 0) * inverse_root(diagonal)
    rows, scale = rows * (scale * ~apart)[None], free * expand(scale, len(shape))
    core = xp.eye(len(rows), dtype=rows.dtype) + (rows @ rows.T) * (changes @ changes.T)
    factor = backend.cholesky(core)

    def apply(r: Array) -> Array:
        scaled = (scale * r).reshape(len(r), -1).T
        weights = backend.cho_solve(factor, (scaled @ rows.T * changes.T).sum(axis=0))
        return scale * (scaled - (changes.T * weights[None]) @ rows).T.reshape(shape)

    return plain._replace(apply=apply, floor=plain.floor / xp.maximum(missed, 1))


def by_sampled_gram(hessian: Hessian, ridge: Array, free: Any, count: int) -> Preconditioner:
    """Inverts the Hessian of `count` rows, for one output and far fewer columns than rows."""
    backend, xp, plain = hessian.task.backend, hessian.task.xp, by_diagonal(hessian, ridge, free)
    (rows, changes), shape = hessian.sample(count), ridge.shape
    scale = (free * inverse_root(hessian.variances + ridge)).ravel()
    rows = rows * changes * scale[None]
    gram, own = rows.T @ rows, ridge.ravel() * scale * scale
    # The sample may have missed a rare column. In these units, the whole diagonal is 1.
    seen, shift = xp.diagonal(gram) + own, 8 * np.finfo(ridge.dtype).eps * len(scale)
    factor = backend.cholesky(gram + xp.diag(own + shift + (seen < 0.5) * (1 - seen)))
    if backend is HOST:  # The sample is within a factor of two, so one of a hundred is safe.
        inverse = (backend.invert_lower(factor) ** 2).sum(axis=0) * scale * scale
        plain = plain._replace(most_leverage=100 * (hessian.squares.ravel() * inverse).sum())
    return plain._replace(
        apply=lambda r: (scale * backend.cho_solve(factor, scale * r.ravel())).reshape(shape)
    )


def by_gram(hessian: Hessian, ridge: Array, free: Any) -> Preconditioner:
    """Finds for each output a basis B with BᵀHB = I, on the entries that are `free`.

    One Gram matrix loses the directions in which columns nearly cancel. So while there are such,
    it is formed again from the rows in the new basis. Directions that rounding of the rows could
    explain are left out: those of equal and of constant columns.
    """
    backend, xp, shape = hessian.task.backend, hessian.task.xp, ridge.shape
    eps, identity = float(np.finfo(ridge.dtype).eps), xp.eye(shape[0], dtype=ridge.dtype)[None]

    def by_output(x: Array) -> Array:
        return x.reshape(len(x), -1).T[:, :, None]

    # The basis is kept in units of `scale`. Entries that are not free get a curvature of 1.
    scale = by_output(free * inverse_root(hessian.variances + ridge))
    rounding = by_output(hessian.squares) * scale * scale * (2 * eps) ** 2
    diagonal = by_output(ridge) * scale * scale + rounding + (scale == 0)

    def whiten(gram: Array) -> tuple[Array, Array]:
        """A basis for the matrix, and whether it has eigenvalues that its rounding may hide."""
        shift = 8 * eps * xp.trace(gram, axis1=1, axis2=2)[:, None, None]
        turn = backend.invert_lower(backend.cholesky(gram + shift * identity)).swapaxes(1, 2)
        return turn, (shift * turn * turn).sum() > 0.1

    def refine(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        passes, basis, _ = carry
        turn, again = whiten(
            hessian.gram_in(scale * basis) + basis.swapaxes(1, 2) @ (diagonal * basis)
        )
        return passes + 1, basis @ turn, again & (passes + 1 < _MAX_PASSES)

    def without_rounding() -> Array:
        shares, vectors = xp.linalg.eigh(basis.swapaxes(1, 2) @ (rounding * basis))
        turned, shares = basis @ vectors, shares[:, None]
        kept, dropped = turned * (shares < 0.25), turned * (shares >= 0.25)
        # Those left out are 1/eps long, so the product's rounding has put some of them in the rest.
        overlaps = dropped.swapaxes(1, 2) @ (rounding * kept)
        return kept - (dropped / xp.maximum(shares, 0.25)) @ overlaps

    first = whiten(scale * hessian.gram * scale.swapaxes(1, 2) + diagonal * identity)
    basis = backend.while_loop(lambda carry: carry[2], refine, (np.int32(1), *first))[1]
    suspicion = (rounding * basis**2).sum()
    kept = backend.when((suspicion >= 0.25) & xp.isfinite(suspicion), without_rounding, basis)
    leverage, kept = (rounding * kept**2).sum() / (2 * eps) ** 2, scale * kept

    def apply(r: Array) -> Array:
        return (kept @ (kept.swapaxes(1, 2) @ by_output(r)))[:, :, 0].T.reshape(shape)

    # Each output is inverted alone, so the coupling between outputs is left to the solve.
    return Preconditioner(apply, eps**0.5, leverage)
