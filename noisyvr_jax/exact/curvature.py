"""Products with Σ h·u uᵀ, and its Gram matrices, from what a pass has kept of each row.

The same code serves JAX and the host, and so do the tests for lost curvature. `matrices` has the u,
as one `Rows`, or one for each output. Vectors are stacked, and u ends in a 1 for the intercept.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from noisyvr_jax._arrays import AnyArray, Setting, expand, matmul, namespace, reciprocal, scale_rows
from noisyvr_jax.exact.evaluation import ColumnCurvature, RowCurvature, has_entry_quadrature
from noisyvr_jax.problems.params import Params, stack
from noisyvr_jax.problems.rows import Rows

if TYPE_CHECKING:
    from noisyvr_jax.problems.problem import Problem


def matrices_of(matrix: Rows, rows: RowCurvature) -> list[Rows]:
    """The u, for the problem's own `matrix`."""
    return [matrix] if rows.entries is None else list(map(matrix.with_entries, rows.entries))


def product(
    problem: Problem, matrices: list[Rows], rows: RowCurvature, v: Array, quick: bool = False
) -> Array:
    """(Σ h·u uᵀ)·v. A `quick` one may be taken in float32."""
    xp, matrix = problem.xp, matrices[0]
    if rows.tilts is not None:
        tilts = xp.concatenate([rows.tilts, xp.ones_like(v[-1:])])
        return tilts * product(problem, matrices, rows._replace(tilts=None), tilts * v, quick)
    if problem.output_shape and rows.entries is not None and problem.sample is None:
        parts = zip(matrices, rows.weights.T, v.T, strict=True)
        products = [x.hessian_product(h, own) for x, h, own in parts]
        return problem.rows.psum(xp.stack(products, axis=1))
    if rows.laplacian is not None:
        return stack(Params(matrix.column_sums(rows.laplacian.times(matrix.times(v[:-1])))))
    if rows.coupled is not None:
        change = _by_scores(problem, rows, matrix.times(v[:-1], quick=quick) + v[-1:])
        sums = Params(matrix.column_sums(change, quick=quick), change.sum(axis=0))
        return problem.rows.psum(stack(sums))
    return problem.rows.psum(matrix.hessian_product(rows.weights, v, quick))


class ShiftProjection(NamedTuple):
    """Projects a shift of a column's outputs out of a sampled softmax's H: the loss ignores one.

    Attributes:
        noise: Its diagonal term, stacked.
        shares: Each output's share of a column's curvature.
    """

    noise: Array
    shares: Array

    @classmethod
    def of(cls, noise: Array, squares: Array, total: Array) -> ShiftProjection:
        diagonal = stack(Params(squares + noise, total))
        return cls(stack(Params(noise)), scale_rows(reciprocal(diagonal.sum(axis=1)), diagonal))

    def times(self, multiply: Callable[[AnyArray], AnyArray], v: AnyArray) -> AnyArray:
        """The product with the `noise` included, given that with Σ h·u uᵀ."""
        xp = namespace(v)
        v = v - xp.einsum("jk,jk->j", self.shares, v)[:, None]
        moved = multiply(v) + self.noise * v
        return moved - self.shares * xp.einsum("jk->j", moved)[:, None]


def damped(
    problem: Problem, rows: RowCurvature, share: Setting
) -> tuple[tuple[Array, ...], RowCurvature]:
    """Σ h, Σ h·u, Σ h·u² and the rows, once each has at least a share of its secant curvature."""
    assert rows.secants is not None
    h = problem.xp.maximum(rows.weights, share * rows.secants)
    (_, first, squares), tilts = problem.rows.moments(h, h), rows.tilts
    if tilts is not None:
        first, squares = tilts * first, tilts**2 * squares
    sums = problem.rows.psum((h.sum(axis=0), first, squares))
    return sums, rows._replace(weights=h, added=h - rows.weights)


def row_lost_curvature(
    problem: Problem, passes: tuple[RowCurvature, RowCurvature], share: float, least: float
) -> Array:
    """Whether a row's E φ″ was over `least` in one pass, and under `share` of that in the next.

    A row that is leaving its pairs behind may keep most of them at each step, but it then loses
    most of its slope. So for pairs, the test is on the product of the two.
    """
    before, after = (x.weights if x.slopes is None else x.weights * abs(x.slopes) for x in passes)
    lost = (after < share * before) & (least * problem.shares() < before.T).T
    return problem.rows.psum(lost.sum(dtype=np.int32)) > 0


def column_lost_curvature(
    old: ColumnCurvature, new: ColumnCurvature, l2: ArrayLike, share: ArrayLike
) -> Array:
    """Whether, under noise, an entry of H's diagonal has kept less than `share` of its size."""
    before, after = (x.squares + x.noise + l2 for x in (old, new))
    return (after < share * before).any()


def overstatement(problem: Problem, sums: ColumnCurvature, coef: ArrayLike) -> Setting:
    """How many times too large H may be along θ, after a quadrature over the entries.

    φ″ keeps ẑ near 0, where it varies by no more than the logistic density's π²/3.
    """
    if not has_entry_quadrature(problem):
        return 1.0
    return 1 + (sums.noise * coef**2).sum() * reciprocal(np.pi**2 / 3 * sums.total)


def gram(
    problem: Problem, matrices: list[Rows], rows: RowCurvature, mean: Array, bases: Array | None
) -> Array:
    """Σ h·c cᵀ for each output's own h, where c = Bᵀ(u − mean), and B is its basis or None.

    The rows are multiplied by B first, so that directions in which they nearly cancel keep their
    digits.
    """
    xp, roots = problem.xp, problem.xp.sqrt(rows.weights).reshape(len(rows.weights), -1)
    tilts = rows.tilts

    def of_outputs(matrix: Rows, own: slice) -> Array:
        def term(dense: Array, ids: Array, real: Array) -> Array:
            tilted = dense[None] if tilts is None else dense[None] * _by_output(tilts)[:, None]
            centred = _centred(problem, tilted, mean)
            centred = centred if bases is None else matmul(centred, bases[own])
            factors = scale_rows(real, roots[ids][:, own]).T[:, :, None]
            centred = centred * factors
            grams = matmul(centred.swapaxes(1, 2), centred)
            if rows.laplacian is None:
                return grams
            return xp.concatenate([grams, matmul(factors.swapaxes(1, 2), centred)], axis=1)

        return matrix.sum_dense(term)

    parts = [slice(k, k + 1) for k in range(len(matrices))] if len(matrices) > 1 else [slice(None)]
    grams = problem.rows.psum(xp.concatenate(list(map(of_outputs, matrices, parts))))
    if rows.laplacian is None:
        return grams
    # Pairs have no intercept, so the rows are centred again. The mean's rounding error would look
    # like curvature along a constant column, or along the sum of one-hot ones.
    sums = grams[:, -1:] * xp.sqrt(reciprocal(rows.weights.sum()))
    return grams[:, :-1] - matmul(sums.swapaxes(1, 2), sums)


def sampled_gram(
    problem: Problem, matrices: list[Rows], rows: RowCurvature, mean: Array, quantiles: Array
) -> Array:
    """About `gram` for one output, from the rows that `_draw` gives."""
    ids, masses = _draw(problem, rows.weights.ravel(), quantiles)
    if rows.tilts is None:
        return problem.rows.psum(matrices[0].gram(ids, masses, mean))
    tilts = problem.xp.append(rows.tilts, 1)
    return tilts[:, None] * matrices[0].gram(ids, masses, mean * reciprocal(tilts)) * tilts


def sample(
    problem: Problem, matrices: list[Rows], rows: RowCurvature, mean: Array, quantiles: Array | None
) -> tuple[Array, Array]:
    """Rows c = u − mean and changes of their scores a, so that Σ (c ⊗ a)(c ⊗ a)ᵀ ≈ Σ h·c cᵀ.

    Pairs of a row and an output are drawn by `_draw`, or without `quantiles` each once.
    """
    xp, masses, outputs = problem.xp, rows.weights.ravel(), rows.weights[0].size
    if quantiles is None:
        places = xp.arange(len(masses))
    else:
        places, masses = _draw(problem, masses, quantiles)
    ids = places // outputs
    changes = picked = (places[:, None] % outputs == xp.arange(outputs)[None]).astype(masses.dtype)
    if rows.coupled is not None:
        drawn = jax.tree.map(lambda x: x[ids], rows._replace(tilts=None))
        changes = _by_scores(problem, drawn, picked)
        changes = xp.nan_to_num(changes / abs(changes).max(axis=1, keepdims=True))
    dense = matrices[0].dense(ids)
    for k, matrix in enumerate(matrices[1:], 1):
        dense = xp.where(picked[:, k : k + 1] > 0, matrix.dense(ids), dense)
    changes = scale_rows(xp.sqrt(masses / xp.maximum((changes**2).sum(axis=1), 1)), changes)
    dense = dense if rows.tilts is None else dense * _by_output(rows.tilts)[places % outputs]
    return problem.rows.all_gather((_centred(problem, dense, mean), changes))


def _draw(problem: Problem, masses: Array, quantiles: Array) -> tuple[Array, Array]:
    """Systematic sampling: the indices at these quantiles of the masses, and their equal masses."""
    xp, stops = problem.xp, masses.cumsum()
    places = xp.minimum(xp.searchsorted(stops, quantiles * stops[-1]), len(stops) - 1)
    return places, xp.full(len(quantiles), stops[-1] / len(quantiles))


def _by_scores(problem: Problem, rows: RowCurvature, change: Array) -> Array:
    """Each row's weighted Hessian times a change of its coupled scores."""
    assert rows.coupled is not None
    shares, terms = rows.coupled
    moved = scale_rows(shares, problem.loss_fn.hessian_product(terms, change))
    return moved if rows.added is None else moved + rows.added * change


def _by_output(tilts: Array) -> Array:
    return tilts.reshape(len(tilts), -1).T


def _centred(problem: Problem, dense: Array, mean: Array) -> Array:
    last = problem.xp.ones((*dense.shape[:-1], 1), dense.dtype)
    return problem.xp.concatenate([dense, last], axis=-1) - expand(mean, dense.ndim).T
