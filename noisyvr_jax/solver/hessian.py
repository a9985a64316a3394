"""The Hessian of the expected loss plus (λ/2)‖θ‖², and its preconditioners.

`exact/evaluation.py` defines it. The last entry of its vectors is the centred intercept b + μᵀθ,
where μ is the mean of u under h, so that it is nearly independent of the others.

For AUC, H = Xᵀ·L·X + λ·I, with L the Laplacian of the pairs, and products are exact. All else here
only serves preconditioners, and has L's diagonal for h. Since L ignores a shift of the scores, the
rows are centred as if there were an intercept, but the last entry of every vector stays zero.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jax import Array
from scipy.linalg import blas

from noisyvr_jax import kernels
from noisyvr_jax._arrays import expand, inverse_root
from noisyvr_jax.exact import curvature
from noisyvr_jax.exact.evaluation import ColumnCurvature
from noisyvr_jax.problems.columns import Columns
from noisyvr_jax.problems.host_rows import SMALL_ORDER, HostRows
from noisyvr_jax.problems.losses import Loss
from noisyvr_jax.problems.params import is_coef
from noisyvr_jax.solver.vectors import stack

_FLOAT32_EPS = float(np.finfo(np.float32).eps)

_MAX_PASSES = 4  # Each resolves about five more digits of curvature, and float32 rows hold 14.
_SAMPLE = 512  # Rows. On Fashion-MNIST, twice as many cost more than the products they spare.
_MOST_NUMBERS = 2**24  # In a factor or a sample.
_EXTRA_L2 = 9  # On text and on one-hot rows it spares up to a quarter of the products.
_FEW_PRODUCTS = 8  # The diagonal needs more than this on all but uncorrelated columns.
_ROWS_A_COLUMN = 16  # A sample's Gram matrix is then within a factor of two in most directions.
_CHEAP_GRAM = 30  # Products. Up to this cost, an exact factor is preferred to a sample's.


class RowProducts(NamedTuple):
    """The rows u and their weights h, wherever they lie.

    Attributes:
        run: `run(function, *arguments)` calls a function of `exact.curvature` on them.
        columns: Those of the problem's columns that they have.
        eps: The rounding of a product.
        shards: How many devices share them.
        team: The kernels' threads, if those take the products.
    """

    run: Callable[..., Any]
    columns: Columns
    num_rows: int
    num_entries: int
    is_dense: bool
    eps: float
    shards: int = 1
    team: object = None


class Hessian:
    """H on the columns that the `rows` have.

    Args:
        rows: The terms of Σ h·u uᵀ.
        sums: What the pass has summed, for all columns.
        l2: λ, for all columns.
        along: Under normal noise, its variances times θ. The scores' variance grows along that.
        fits_intercept: Whether the last entry of a vector counts.
        loss: The problem's.

    Attributes:
        mean: μ, and then what leaves the intercept's feature 1, or 0 if there is none.
        squares: The diagonal of Σ h·u uᵀ, before centring.
        variances: That after centring, with the intercept's last.
        ridge: λ plus the noise's diagonal, and zero for the intercept.
        convexity: A diagonal that H is known to exceed on the coefficients.
    """

    def __init__(
        self,
        rows: RowProducts,
        sums: ColumnCurvature,
        l2: Array,
        along: np.ndarray | None,
        fits_intercept: bool,
        loss: Loss,
    ) -> None:
        self.rows, self.fits_intercept, self.eps = rows, fits_intercept, rows.eps
        self._is_centred = fits_intercept or loss.pairs
        kept = slice(None) if rows.columns.kept is None else rows.columns.kept
        first, squares, total = sums.first[kept], sums.squares[kept], sums.total
        self.squares = self.variances = stack(squares)
        self.l2 = np.zeros_like(self.squares)
        self.l2[:-1] = expand(l2[kept] if l2.ndim else l2, squares.ndim)
        self.ridge = self.l2 if sums.noise is None else self.l2 + stack(sums.noise[kept])
        self._projection = None
        if loss.shift_invariant and sums.noise is not None:
            self._projection = curvature.ShiftProjection.of(sums.noise[kept], squares, total)
        self.convexity = self.ridge if along is None and self._projection is None else self.l2

        self.mean = np.zeros(len(squares) + 1)
        self.mean[-1] = not fits_intercept
        if self._is_centred:
            self.mean[:-1] = first.reshape(len(first), -1).sum(axis=1) / max(total.sum(), 1e-300)
            mean = expand(self.mean[:-1], first.ndim)
            # For a column far from zero this cancels, and is then only a guess at the scale.
            variances = squares - mean * (2 * first - mean * total)
            variances = np.maximum(variances, 4 * self.eps * squares)
            self.variances = stack(variances, total * fits_intercept)

        self._coupling = None
        if along is not None:  # Normal noise adds c·aᵀ + a·cᵀ to each output's H, for a = `along`.
            along, third = stack(along[kept]), self.centre(rows.columns.take(sums.third))
            self._coupling = along, third + sums.fourth / 2 * along

    def centre(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient by (θ, b), as one by (θ, b + μᵀθ)."""
        if not self._is_centred:
            return gradient
        return gradient - expand(self.mean, gradient.ndim) * gradient[-1]

    def uncentre(self, step: np.ndarray) -> np.ndarray:
        """A step of (θ, b + μᵀθ), as one of (θ, b)."""
        if not self.fits_intercept:
            return step
        step = step.copy()
        step[-1] -= np.einsum("j,j...->...", self.mean, step)
        return step

    def loss_product(self, vector: np.ndarray, leverage: float = np.inf) -> np.ndarray:
        """H without its `ridge`, times a vector. `leverage` bounds a `Preconditioner`'s."""
        # Products in float32 take half the time, and will do where H dwarfs their rounding.
        quick = self.rows.is_dense and _FLOAT32_EPS * min(leverage, self._most_leverage) < 0.1

        def multiply(v: np.ndarray) -> np.ndarray:
            return self.rows.run(curvature.product, v, quick)

        step, projection = self.uncentre(vector), self._projection
        product = multiply(step) if projection is None else projection.times(multiply, step)
        if self.fits_intercept:
            product = self.centre(product)
        else:
            product[-1] = 0
        if projection is not None:  # The noise's diagonal is counted in `ridge`.
            product -= projection.noise * vector
        if self._coupling is not None:
            for a, b in (self._coupling, self._coupling[::-1]):
                product += a * (b * vector).sum(axis=0)
        return product

    @functools.cached_property
    def gram(self) -> np.ndarray:
        """The centred Σ h·u uᵀ for each output's own h, of shape (outputs, d + 1, d + 1)."""
        return self.gram_in(None)

    def gram_in(self, bases: np.ndarray | None) -> np.ndarray:
        """Bᵀ·`gram`·B for each output's own B, formed from the rows so that no digits cancel."""
        return self.rows.run(curvature.gram, self.mean, bases)

    @functools.cached_property
    def _most_leverage(self) -> float:
        return np.fmin((self.squares[:-1] / self.convexity[:-1]).sum(), np.inf)

    def quantiles(self, count: int) -> np.ndarray:
        """Each shard's, for a systematic sample of `count` rows in all."""
        count = -(-count // self.rows.shards)
        return (np.arange(count) + 0.5) / count


class Preconditioner(NamedTuple):
    """A map that is close to H⁻¹ on the free entries, and gives zero on the others.

    Attributes:
        apply: The map.
        floor: The least eigenvalue that is presumed of `apply` ∘ H, where `l2` proves none.
        leverage: Σ_j `Hessian.squares`_j·H⁻¹_jj, which is how far H⁻¹ magnifies rounding.
    """

    apply: Callable[[np.ndarray], np.ndarray]
    floor: float
    leverage: float


Factoring = Callable[[Hessian, np.ndarray, np.ndarray], Preconditioner]
"""Builds one from H, the ridge that is to be H's, and the entries that are free."""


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


def choose_preconditioner(hessian: Hessian) -> Choice:
    """Costs are in nanoseconds, as the kernels and BLAS were measured to take on two cores."""
    rows, d = hessian.rows, len(hessian.ridge) - 1
    n, outputs = rows.num_rows, hessian.ridge[0].size
    entry = 0.25 + 0.1 * outputs if rows.is_dense else 0.3 + 0.4 * outputs
    product = 4e4 + entry * rows.num_entries + 4 * n * outputs

    def gram_cost(n: int) -> float:
        return (1e5 + outputs * (4 * n * d + 0.025 * n * d**2 + 0.1 * d**3)) / product

    best: Factoring = by_gram
    cost = gram_cost(n) if outputs * d**2 <= _MOST_NUMBERS // 4 else math.inf
    terms, count = n * outputs, max(min(_SAMPLE, _MOST_NUMBERS // (d + 1)), 1)
    whole = terms <= 4 * count and terms * d <= _MOST_NUMBERS
    count = terms if whole else count
    sample = (1e5 + 8 * count * d + 0.02 * count**2 * (d + count)) / product
    if (whole and sample < cost) or (rows.is_dense and cost > max(sample, _CHEAP_GRAM)):
        best, cost = functools.partial(by_sample, count=None if whole else count), sample

    count = min(_ROWS_A_COLUMN * (d + 16), n)
    sampled = gram_cost(count)
    if not rows.is_dense:
        sampled = (1e5 + count * (rows.num_entries / n) ** 2 + 15 * d**2 + 0.02 * d**3) / product
    if outputs == 1 and 4 * sampled < cost and sampled < _FEW_PRODUCTS:
        return Choice(functools.partial(by_sampled_gram, count=count), best, cost)
    return Choice(None if cost <= _FEW_PRODUCTS else by_diagonal, best, cost)


def least_share(eps: float) -> float:
    """No direction is presumed to have less than this share of the curvature of its columns."""
    return max(eps, 1e-12)


def by_diagonal(hessian: Hessian, ridge: np.ndarray, free: np.ndarray) -> Preconditioner:
    """Jacobi's, with `l2` counted ten times.

    Directions outside the rows' span all have the eigenvalue λ. Scaling each column by its own
    curvature would spread those out, and conjugate gradients would pay for each.
    """
    diagonal = hessian.variances + ridge + _EXTRA_L2 * hessian.l2
    inverse = np.divide(free, diagonal, np.zeros_like(diagonal), where=diagonal > 1e-300)
    leverage = (hessian.squares * inverse).sum()
    return Preconditioner(lambda r: inverse * r, least_share(hessian.eps), leverage)


def by_sample(
    hessian: Hessian, ridge: np.ndarray, free: np.ndarray, count: int | None
) -> Preconditioner:
    """Inverts the Hessian of `count` rows, or with None that of all, by Woodbury's identity.

    Dense rows point the same way, which no diagonal shows. A diagonal of about one row's term
    stands in for the directions that a sample misses.
    """
    plain = by_diagonal(hessian, ridge, free)
    quantiles = None if count is None else hessian.quantiles(count)
    rows, changes = hessian.rows.run(curvature.sample, hessian.mean, quantiles)
    shape = ridge.shape
    variances, squares, ridge, live = (
        x.reshape(len(x), -1).mean(axis=1)
        for x in (hessian.variances, hessian.squares, ridge, free)
    )
    missed = hessian.eps**0.6  # Woodbury's identity cancels below this.
    if count is not None:
        terms = (rows * rows) @ inverse_root(variances + ridge) ** 2 * (changes**2).sum(axis=1)
        missed = terms.mean() / 4  # A whole term takes a tenth more products on Fashion-MNIST.
    # With one output, the centred intercept is independent of the rest, and is inverted alone. It
    # has no ridge, so Woodbury's identity would lose its digits.
    apart = ~is_coef(ridge) & (len(shape) == 1)
    rounding = 4 * hessian.eps * squares  # All the variance that a constant column has.
    diagonal = ridge + np.where(apart, 1, missed) * (variances + ridge) + rounding
    scale = (live > 0) * inverse_root(diagonal)
    rows, scale = rows * (scale * ~apart), free * expand(scale, len(shape))
    matrix, by_outputs = (
        HostRows(np.ascontiguousarray(x), team=hessian.rows.team) for x in (rows, changes)
    )
    factor = _cholesky(np.eye(len(rows)) + matrix.inner_products() * by_outputs.inner_products())

    def apply(r: np.ndarray) -> np.ndarray:
        scaled = (scale * r).reshape(len(r), -1)
        weights = _solve(factor, (changes * matrix.times(scaled)).sum(axis=1))
        return scale * (scaled - matrix.column_sums(changes * weights[:, None])).reshape(shape)

    return plain._replace(apply=apply, floor=plain.floor / max(missed, 1))


def by_sampled_gram(
    hessian: Hessian, ridge: np.ndarray, free: np.ndarray, count: int
) -> Preconditioner:
    """Inverts the Hessian of `count` rows, for one output and far fewer columns than rows."""
    plain = by_diagonal(hessian, ridge, free)
    scale = (free * inverse_root(hessian.variances + ridge)).ravel()
    gram = hessian.rows.run(curvature.sampled_gram, hessian.mean, hessian.quantiles(count))
    gram, own = scale[:, None] * gram * scale, ridge.ravel() * scale * scale
    # The sample may have missed a rare column. In these units, the whole diagonal is 1.
    # A direction in which F is flat gets enough curvature that rounding cannot lead far along it.
    seen, least = gram.diagonal() + own, max(hessian.eps**0.6, 8 * hessian.eps * plain.leverage)
    gram.flat[:: len(gram) + 1] += own + least + (seen < 0.5) * (1 - seen)
    factor = _cholesky(gram)

    def apply(r: np.ndarray) -> np.ndarray:
        return (scale * _solve(factor, scale * r.ravel())).reshape(r.shape)

    return plain._replace(apply=apply)


def by_gram(hessian: Hessian, ridge: np.ndarray, free: np.ndarray) -> Preconditioner:
    """Finds for each output a basis B with BᵀHB = I, on the entries that are `free`.

    One Gram matrix loses the directions in which columns nearly cancel. So while there are such,
    it is formed again from the rows in the new basis. Directions that rounding of the rows could
    explain are left out: those of equal and of constant columns.
    """
    eps, identity = hessian.eps, np.eye(len(ridge))

    def by_output(x: np.ndarray) -> np.ndarray:
        return x.reshape(len(x), -1).T[:, :, None]

    def whitening(gram: np.ndarray) -> tuple[np.ndarray, bool]:
        """A basis for the matrix, and whether it has eigenvalues that its rounding may hide."""
        shift = 8 * eps * np.trace(gram, axis1=1, axis2=2)[:, None, None]
        turn = _invert_lower(_cholesky(gram + shift * identity)).mT
        return turn, (shift * turn * turn).sum() > 0.1

    # The basis is kept in units of `scale`. Entries that are not free get a curvature of 1.
    scale = by_output(free * inverse_root(hessian.variances + ridge))
    rounding = by_output(hessian.squares) * scale * scale * (2 * eps) ** 2
    diagonal = by_output(ridge) * scale * scale + rounding + (scale == 0)
    basis, unresolved = whitening(scale * hessian.gram * scale.mT + diagonal * identity)
    for _ in range(_MAX_PASSES - 1):
        if unresolved:
            gram = hessian.gram_in(scale * basis) + basis.mT @ (diagonal * basis)
            turn, unresolved = whitening(gram)
            basis = basis @ turn

    if 0.25 <= (rounding * basis**2).sum() < np.inf:
        shares, vectors = np.linalg.eigh(basis.mT @ (rounding * basis))
        turned, shares = basis @ vectors, shares[:, None]
        kept, dropped = turned * (shares < 0.25), turned * (shares >= 0.25)
        # Those left out are 1/eps long, so the product's rounding has put some of them in the rest.
        basis = kept - (dropped / np.maximum(shares, 0.25)) @ (dropped.mT @ (rounding * kept))
    leverage, basis = (rounding * basis**2).sum() / (2 * eps) ** 2, scale * basis

    def apply(r: np.ndarray) -> np.ndarray:
        return (basis @ (basis.mT @ by_output(r)))[:, :, 0].T.reshape(r.shape)

    # Each output is inverted alone, so the coupling between outputs is left to the solve.
    return Preconditioner(apply, eps**0.5, leverage)


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor, or NaN if the matrix is not positive definite."""
    if kernels.extension is not None and matrix.ndim == 2 and len(matrix) <= SMALL_ORDER:
        kernels.extension.cholesky(factor := matrix.copy())
        return factor  # Only its lower triangle is read.
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def _invert_lower(factor: np.ndarray) -> np.ndarray:
    if factor.ndim > 2:
        return np.stack([_invert_lower(x) for x in factor])
    return scipy.linalg.lapack.dtrtri(factor.T)[0].T


def _solve(factor: np.ndarray, b: np.ndarray) -> np.ndarray:
    return blas.dtrsv(factor.T, blas.dtrsv(factor.T, b, trans=1))
