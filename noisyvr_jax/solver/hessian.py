"""The Hessian of the expected loss plus (λ/2)‖θ‖², as passes over the rows.

    H = Σ_i h_i·u_i u_iᵀ + diag(ridge),    h_i = w_i·E φ″/Σw,    u_i = E[φ″·x̂_i]/E φ″

Without noise, and for the squared loss, u is the row itself and H is exact. Under normal noise two
terms along θ make it so. Under dropout and Poisson noise it is exact on the diagonal, and leaves
out how φ″ correlates the entries. Where u is too large to keep, it is the row times a tilt for
each column, which is the column's mean of u/x. Under the Poisson and gamma losses φ″ is a product
over the entries, so it correlates none of them, and H is exact.

The last entry of its vectors is the centred intercept b + μᵀθ, where μ is the mean of u under h, so
that it is nearly independent of the others.

For AUC, H = Xᵀ·L·X + λ·I, with L the Laplacian of the pairs, and products are exact. All else here
only serves preconditioners, and has L's diagonal for h. Since L ignores a shift of the scores, the
rows are centred as if there were an intercept, but the last entry of every vector stays zero.

See "Newton's method" in `docs/derivations.md`.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
from jax import Array

from noisyvr_jax._arrays import expand, running_sums, scale_rows, take
from noisyvr_jax.problems.host_rows import HostRows
from noisyvr_jax.problems.objective import Curvature
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import column_sums, products, sum_rows
from noisyvr_jax.problems.row_hessians import RowHessians
from noisyvr_jax.problems.rows import squared
from noisyvr_jax.problems.stacked import Columns, inverse_root, stack
from noisyvr_jax.problems.task import Task


class Hessian:
    """H at some coefficients, from the `curvature` of a pass there.

    Args:
        task: The problem.
        coef: Where the pass was made.
        curvature: What it kept.
        least: The least curvature to give each row, or None.
        columns: Those to work on, if not all. `coef` then has only theirs.

    Attributes:
        task: The problem on the `columns`, with these `rows`.
        rows: The u, before each entry is multiplied by its row's scale or its column's tilt.
        mean: μ, or None with neither an intercept nor pairs.
        squares: The diagonal of Σ h·u uᵀ, before centring.
        variances: That after centring, with the intercept's last.
        ridge: λ plus the noise's diagonal, and zero for the intercept.
        convexity: A diagonal that H is known to exceed on the coefficients.
        is_exact: Whether it is the objective's own Hessian.
        overstatement: How many times too large H may be along θ.
    """

    def __init__(
        self,
        task: Task,
        coef: Array,
        curvature: Curvature,
        least: Any = None,
        columns: Columns | None = None,
    ) -> None:
        xp, shares, counted = task.xp, task.shares(), curvature.moments is not None
        self._laplacian = curvature.laplacian
        self._scales = self._tilts = None
        if curvature.entries is not None:
            task = dataclasses.replace(task, rows=task.rows.with_entries(curvature.entries))
            self._scales = inverse_root(curvature.rows) ** 2 if counted else None
        noise = curvature.moments if counted else curvature.columns
        if columns is not None and columns.kept is not None:
            task = columns.of_task(task)
            noise = noise if noise is None or len(noise) == 1 else noise[columns.kept]
        self.task, self.rows = task, task.rows
        self._weights = scale_rows(shares, curvature.rows)
        self._added = self._outputs = None
        if least is not None:
            self._added = xp.maximum(scale_rows(shares, least) - self._weights, 0)
            self._weights = self._weights + self._added
        if task.output_shape and not task.loss.by_output:
            self._outputs = RowHessians(task, curvature.scores, shares)
        if counted and curvature.entries is None:
            untilted = self._column_sums(self._weights, lambda x, at: x * task.noise.at(at).jump(x))
            self._tilts = xp.maximum(noise, 0) * inverse_root(untilted) ** 2
        self._survey()

        self.overstatement: Any = 1.0
        self.is_exact = task.noise is None or task.loss.quadratic or not task.keeps_zeros
        self.is_exact |= task.loss.name in ("poisson", "gamma")
        if counted:
            noise = xp.maximum(noise - self.squares[:-1] / task.noise.max_count, 0)
            # φ″ keeps ẑ near 0, where it varies by no more than the logistic density's π²/3.
            spread = (noise * coef**2).sum() / (np.pi**2 / 3 * task.total(self._weights.sum()))
            self.overstatement = 1 + spread
        l2 = xp.zeros_like(coef) + task.regulariser.l2_for(coef)
        self.ridge = self.convexity = stack(Params(l2 if noise is None else l2 + noise))
        self._coupling = None
        if curvature.higher is not None and not task.keeps_zeros:
            self._along = stack(Params(scale_rows(task.unit_variances(), coef)))
            self._coupling = self._couple(*(scale_rows(shares, x) for x in curvature.higher))
            self.convexity = stack(Params(l2))

    def centre(self, gradient: Array) -> Array:
        """A gradient by (θ, b), as one by (θ, b + μᵀθ)."""
        if self.mean is None:
            return gradient
        return gradient - expand(self.mean, gradient.ndim) * gradient[-1:]

    def uncentre(self, step: Array) -> Array:
        """A step of (θ, b + μᵀθ), as one of (θ, b)."""
        if not self.task.fits_intercept:
            return step
        return stack(Params(step[:-1], self._intercept_of(step)))

    def loss_product(self, vector: Array, leverage: Any = np.inf) -> Array:
        """H without its `ridge`, times a vector. `leverage` bounds a `Preconditioner`'s."""
        task, coef = self.task, scale_rows(self._tilts, vector[:-1])
        rows = self._quick_rows(leverage)
        if self._laplacian is not None:
            change = products(rows, coef)
            change = self._laplacian.times(change)
            return stack(Params(column_sums(rows, change, rough=True)))
        intercept = None if self.mean is None else self._intercept_of(vector)[None]

        def visit(totals: Any, block: Any, ids: Array, fresh: Array) -> Any:
            scales = None if self._scales is None else take(self._scales, ids)
            change = scale_rows(scales, block.matvec(coef))
            change = self._times(ids, change if intercept is None else change + intercept)
            change = scale_rows(fresh, change)
            by_intercept = totals[1] if intercept is None else totals[1] + change.sum(axis=0)
            return block.add_rmatvec(totals[0], scale_rows(scales, change)), by_intercept

        zeros = task.xp.zeros(coef.shape, coef.dtype), task.xp.zeros(coef.shape[1:], coef.dtype)
        by_coef, by_intercept = task.total(sum_rows(rows, visit, zeros, rough=True))
        product = self.centre(stack(Params(scale_rows(self._tilts, by_coef), by_intercept)))
        if self._coupling is None:
            return product
        for a, b in ((self._coupling, self._along), (self._along, self._coupling)):
            product = product + a * (b * vector).sum(axis=0, keepdims=True)
        return product

    @functools.cached_property
    def gram(self) -> Array:
        """Σ h·u uᵀ for each output's own h, of shape (outputs, d + 1, d + 1)."""
        return self.gram_in(None)

    def gram_in(self, bases: Any) -> Array:
        """Bᵀ·`gram`·B for each output's own B.

        The rows are multiplied by B first, so that directions in which they nearly cancel keep
        their digits.
        """
        xp, size = self.task.xp, len(self.ridge)
        roots = xp.sqrt(self._weights).reshape(len(self._weights), -1)

        def visit(totals: Any, block: Any, ids: Array, fresh: Array) -> Any:
            (gram, sums), rows = totals, self._centred(block.values, ids)[None]
            rows = rows if bases is None else rows @ bases
            factors = scale_rows(fresh, take(roots, ids)).T[:, :, None]
            rows = rows * factors
            sums = None if sums is None else sums + factors.swapaxes(1, 2) @ rows
            return gram + rows.swapaxes(1, 2) @ rows, sums

        zeros = xp.zeros((roots.shape[1], size, size), roots.dtype)
        start = zeros, None if self._laplacian is None else zeros[:, :1]
        gram, sums = self.task.total(sum_rows(self.rows, visit, start, densify=True))
        if sums is None:
            return gram
        # Pairs have no intercept, so the rows are centred again. The mean's rounding error would
        # look like curvature along a constant column, or along the sum of one-hot ones.
        sums = sums * inverse_root(self._weights.sum())
        return gram - sums.swapaxes(1, 2) @ sums

    def sample(self, count: int | None) -> tuple[Array, Array]:
        """Centred rows u and changes of their scores a, so that Σ (u ⊗ a)(u ⊗ a)ᵀ ≈ Σ h·u uᵀ.

        Pairs of a row and an output are picked in proportion to h, or with None each is taken once.
        """
        task, xp = self.task, self.task.xp
        masses, outputs = self._weights.ravel(), self._weights[0].size
        places = xp.arange(len(masses))
        if count is not None:
            count, stops = -(-count // task.shards), running_sums(masses)
            marks = (xp.arange(count, dtype=stops.dtype) + 0.5) * (stops[-1] / count)
            places = xp.minimum(xp.searchsorted(stops, marks), len(stops) - 1)
            masses = xp.full(count, stops[-1] / count)
        ids = places // outputs
        picked = (places[:, None] % outputs == xp.arange(outputs)[None]).astype(masses.dtype)
        changes = self._times(ids, picked.reshape(len(ids), *task.output_shape)).reshape(
            picked.shape
        )
        changes = xp.nan_to_num(changes / abs(changes).max(axis=1, keepdims=True))
        lengths = xp.maximum((changes**2).sum(axis=1), 1)
        rows = self._centred(self.rows.dense(ids), ids)
        return task.gathered((rows, scale_rows(xp.sqrt(masses / lengths), changes)))

    def _quick_rows(self, leverage: Any) -> Any:
        """For products. The host takes those in float32, where H dwarfs its rounding."""
        if not isinstance(self.rows, HostRows) or not self.rows.is_dense:
            return self.rows
        leverage = np.fmin(leverage, (self.squares[:-1] / self.convexity[:-1]).sum())
        return self.rows.in_float32 if np.finfo(np.float32).eps * leverage < 0.1 else self.rows

    def _intercept_of(self, vector: Array) -> Array:
        assert self.mean is not None
        return vector[-1] - self.task.xp.einsum("j,j...->...", self.mean, vector)

    def _centred(self, dense: Array, ids: Array) -> Array:
        """Some rows' u − μ, and then 1 for the intercept."""
        rows = dense if self._scales is None else scale_rows(take(self._scales, ids), dense)
        rows = rows if self._tilts is None else rows * self._tilts[None]
        last = self.task.xp.full((len(rows), 1), self.task.fits_intercept, rows.dtype)
        rows = self.task.xp.concatenate([rows, last], axis=1)
        return rows if self.mean is None else rows - self.mean[None]

    def _times(self, ids: Array, change: Array) -> Array:
        """Each row's weighted Hessian times a change of its scores."""
        if self._outputs is None:
            return take(self._weights, ids) * change
        product = self._outputs.times(ids, change)
        return product if self._added is None else product + take(self._added, ids) * change

    def _column_sums(self, weights: Array, transform: Any = None) -> Array:
        in_cache = transform is not None and self.rows.is_dense  # Small blocks keep its copy there.
        return self.task.total(column_sums(self.rows, weights, transform, in_cache, rough=True))

    def _survey(self) -> None:
        """Sets the mean and the diagonals."""
        task, xp, info = self.task, self.task.xp, np.finfo(self.task.dtype)
        weights = scale_rows(self._scales, self._weights)
        centres = task.intercept or task.sides == 2

        def visit(sums: Any, block: Any, ids: Array, fresh: Array) -> Any:
            own = scale_rows(fresh, take(weights, ids))
            scaled = own if self._scales is None else own * take(self._scales, ids)
            first = block.add_rmatvec(sums[0], own) if centres else None
            return first, block.add_rmatvec(sums[1], scaled, squared)

        zeros = xp.zeros((task.width, *weights.shape[1:]), weights.dtype)
        start = zeros if centres else None, zeros
        first, squares = task.total(
            sum_rows(self.rows, visit, start, self.rows.is_dense, rough=True)
        )
        squares = scale_rows(self._tilts, scale_rows(self._tilts, squares))
        self.squares = self.variances = stack(Params(squares))
        self.mean = None
        if centres:
            first = scale_rows(self._tilts, first)
            total = task.total(self._weights.sum(axis=0))
            means = first.sum(axis=tuple(range(1, first.ndim)))
            mean = expand(means / xp.maximum(total.sum(), info.tiny), first.ndim)
            # For a column far from zero this cancels, and is then only a guess at the scale.
            variances = squares - mean * (2 * first - mean * total[None])
            variances = xp.maximum(variances, 4 * info.eps * squares)
            self.variances = stack(Params(variances, total if task.fits_intercept else None))
            self.mean = stack(Params(mean.ravel()))

    def _couple(self, third: Array, fourth: Array) -> Array:
        """c such that normal noise adds c·aᵀ + a·cᵀ to each output's H, where a = V∘θ.

        The scores' variance grows along a. The arguments are the rows' weighted E φ‴ and E φ⁗.
        """
        task = self.task
        by_intercept = task.total(third.sum(axis=0)) if task.intercept else None
        mixed = self.centre(stack(Params(self._column_sums(third), by_intercept)))
        return mixed + task.total(fourth.sum(axis=0, keepdims=True)) / 2 * self._along
