"""The Hessian of the expected loss plus (λ/2)‖θ‖², as `exact/evaluation.py` defines it.

The last entry of its vectors is the centred intercept b + μᵀθ, where μ is the mean of u under h, so
that it is nearly independent of the others.

For AUC, H = Xᵀ·L·X + λ·I, with L the Laplacian of the pairs, and products are exact. All else here
only serves preconditioners, and has L's diagonal for h. Since L ignores a shift of the scores, the
rows are centred as if there were an intercept, but the last entry of every vector stays zero.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from noisyvr_jax._arrays import expand
from noisyvr_jax.exact import curvature
from noisyvr_jax.exact.evaluation import ColumnCurvature
from noisyvr_jax.problems.losses import Loss
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.stacked import Columns, stack

_FLOAT32_EPS = float(np.finfo(np.float32).eps)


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
    team: Any = None


class Hessian:
    """H on the columns that the `rows` have.

    Args:
        rows: The terms of Σ h·u uᵀ.
        sums: What the pass has summed, for all columns.
        l2: λ, for all columns.
        along: Under normal noise, its variances times θ. The scores' variance grows along that.
        fits_intercept: Whether the last entry of a vector counts.
        loss: The task's.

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
        l2: Any,
        along: np.ndarray | None,
        fits_intercept: bool,
        loss: Loss,
    ) -> None:
        self.rows, self.fits_intercept, self.eps = rows, fits_intercept, rows.eps
        self._is_centred = fits_intercept or loss.pairs
        kept = slice(None) if rows.columns.kept is None else rows.columns.kept
        first, squares, total = sums.first[kept], sums.squares[kept], sums.total
        self.squares = self.variances = stack(Params(squares))
        self.l2 = np.zeros_like(self.squares)
        self.l2[:-1] = expand(l2[kept] if l2.ndim else l2, squares.ndim)
        self.ridge = self.l2 if sums.noise is None else self.l2 + stack(Params(sums.noise[kept]))
        self._levelled = None
        if loss.shift_invariant and sums.noise is not None:
            self._levelled = curvature.Levelled.of(sums.noise[kept], squares, total)
        self.convexity = self.ridge if along is None and self._levelled is None else self.l2

        self.mean = np.zeros(len(squares) + 1)
        self.mean[-1] = not fits_intercept
        if self._is_centred:
            self.mean[:-1] = first.reshape(len(first), -1).sum(axis=1) / max(total.sum(), 1e-300)
            mean = expand(self.mean[:-1], first.ndim)
            # For a column far from zero this cancels, and is then only a guess at the scale.
            variances = squares - mean * (2 * first - mean * total)
            variances = np.maximum(variances, 4 * self.eps * squares)
            self.variances = stack(Params(variances, total * fits_intercept))

        self._coupling = None
        if along is not None:  # Normal noise adds c·aᵀ + a·cᵀ to each output's H, for a = `along`.
            along, third = stack(Params(along[kept])), self.centre(rows.columns.take(sums.third))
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

        step, levelled = self.uncentre(vector), self._levelled
        product = multiply(step) if levelled is None else levelled.times(multiply, step)
        if self.fits_intercept:
            product = self.centre(product)
        else:
            product[-1] = 0
        if levelled is not None:  # The `ridge` has it too.
            product -= levelled.noise * vector
        if self._coupling is not None:
            for a, b in (self._coupling, self._coupling[::-1]):
                product += a * (b * vector).sum(axis=0)
        return product

    @functools.cached_property
    def gram(self) -> np.ndarray:
        """The centred Σ h·u uᵀ for each output's own h, of shape (outputs, d + 1, d + 1)."""
        return self.gram_in(None)

    def gram_in(self, bases: np.ndarray | None) -> np.ndarray:
        """Bᵀ·`gram`·B for each output's own B, with all its digits."""
        return self.rows.run(curvature.gram, self.mean, bases)

    def sampled_gram(self, count: int) -> np.ndarray:
        """About `gram` for one output, from `count` rows that are drawn in proportion to h."""
        return self.rows.run(curvature.sampled_gram, self.mean, self._marks(count))

    def sample(self, count: int | None) -> tuple[np.ndarray, np.ndarray]:
        """See `curvature.sample`. With None, it has every row and output."""
        return self.rows.run(curvature.sample, self.mean, count and self._marks(count))

    @functools.cached_property
    def _most_leverage(self) -> float:
        return np.fmin((self.squares[:-1] / self.convexity[:-1]).sum(), np.inf)

    def _marks(self, count: int) -> np.ndarray:
        count = -(-count // self.rows.shards)
        return (np.arange(count) + 0.5) / count
