"""Which pass over the rows a problem needs, and what that gives.

The Hessian of the expected loss is taken to be

    H = Σ_i h_i·u_i u_iᵀ + diag(noise),    h_i = w_i·E φ″/Σw,    u_i = E[φ″·x̂_i]/E φ″

Without noise, and for the squared loss, u is the row itself and H is exact. Under normal noise two
terms along θ make it so. Under dropout and Poisson noise it is exact on the diagonal, and leaves
out how φ″ correlates the entries. The Poisson and gamma losses correlate none, so H is exact again.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from noisyvr_jax._arrays import Setting, namespace
from noisyvr_jax.problems.losses.base import Expectation
from noisyvr_jax.problems.losses.regression import Tweedie

if TYPE_CHECKING:
    from noisyvr_jax.exact.pairs import Laplacian
    from noisyvr_jax.problems.problem import Problem

T = TypeVar("T")


class ColumnCurvature(NamedTuple):
    """The Hessian's sums over the rows. With K outputs, each has its own along a last axis.

    Attributes:
        total: Σ h.
        first: Σ h·u.
        squares: Σ h·u².
        noise: What the noise adds to the diagonal, or None.
        third: Under normal noise, Σ w·E φ‴·x/Σw, and then the same for the intercept.
        fourth: Under normal noise, Σ w·E φ⁗/Σw.
    """

    total: Any
    first: Any
    squares: Any
    noise: Any = None
    third: Any = None
    fourth: Any = None


class RowCurvature(NamedTuple):
    """What products with the Hessian need of each row. It stays where the rows are.

    Attributes:
        weights: h, or with K outputs its diagonal.
        entries: Each output's u, where that is not the row.
        tilts: Where u is too large to keep, factors by column and output that turn x into about u.
        coupled: For outputs that share a loss, the rows' shares and `Loss.hessian_terms`.
        secants: Where the loss has linear parts, h for a parabola that has the row's loss and slope
            and falls to its floor.
        added: What damping has added to the `weights`.
        laplacian: For AUC, the Hessian by the scores, whose diagonal the `weights` are.
        slopes: For AUC, the derivative by each row's score.
    """

    weights: Array
    entries: tuple[Array, ...] | None = None
    tilts: Array | None = None
    coupled: tuple[Array, tuple[Array, Array]] | None = None
    secants: Array | None = None
    added: Array | None = None
    laplacian: Laplacian | None = None
    slopes: Array | None = None


class Evaluation(NamedTuple):
    """The mean loss, without the regulariser, and as many derivatives as were asked for.

    The `gradient` is stacked: the intercept's comes last. `columns` is a `ColumnCurvature` and
    `rows` a `RowCurvature`. The arrays are JAX's or NumPy's, as the problem's are.
    """

    value: Any
    gradient: Any = None
    columns: Any = None
    rows: Any = None


def joined(outputs: list[Evaluation]) -> Evaluation:
    """Stacks the evaluations of K independent outputs into one."""
    values, gradients, columns, rows = zip(*outputs, strict=True)

    def stacked(parts: Sequence[T]) -> T:
        return jax.tree.map(lambda *x: namespace(*x).stack(x, axis=-1), *parts)

    has_entries = rows[0] is not None and rows[0].entries is not None
    entries = tuple(x.entries[0] for x in rows) if has_entries else None
    curvature = rows[0] and RowCurvature(stacked([x.weights for x in rows]), entries)
    return Evaluation(sum(values), stacked(gradients), stacked(columns), curvature)


def expectation_of(problem: Problem) -> Expectation | None:
    """How the mean over the noise is worked out; None if it can only be sampled."""
    if problem.noise is None:
        return Expectation.MOMENTS
    return None if problem.custom_noise else problem.loss_fn.expectation(problem.noise)


def why_inexact(problem: Problem) -> str | None:
    """Why the objective can only be sampled; None if it has an exact value."""
    if expectation_of(problem) is not None:
        return None
    if problem.custom_noise:
        return "the noise is not a built-in one"
    return f"the {problem.loss_fn.name} loss has no formula under this noise"


def has_entry_quadrature(problem: Problem) -> bool:
    return expectation_of(problem) is Expectation.ENTRY_QUADRATURE


def is_tilted(problem: Problem) -> bool:
    return expectation_of(problem) is Expectation.TILTED


def needs_quadrature(problem: Problem) -> bool:
    return expectation_of(problem) in (Expectation.ENTRY_QUADRATURE, Expectation.NORMAL_QUADRATURE)


def has_exact_hessian(problem: Problem) -> bool:
    """Whether the Hessian that a pass gives is the objective's own."""
    is_tweedie = is_tilted(problem) and isinstance(problem.loss_fn, Tweedie)
    return problem.sample is None and not (has_entry_quadrature(problem) or is_tweedie)


def digits_of(dtype: DTypeLike) -> float:
    """A quadrature in this dtype can reach an error of exp(−digits)."""
    return 16.0 if dtype == np.float32 else 28.0


def least_curvature(digits: Setting) -> Setting:
    """An E φ″ under this may be all error. Times a huge entry's square, it would hide any gain."""
    return 16 * np.e**-digits
