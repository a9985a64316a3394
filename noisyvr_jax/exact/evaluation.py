"""What a pass over the rows gives.

The Hessian of the expected loss is taken to be

    H = Σ_i h_i·u_i u_iᵀ + diag(noise),    h_i = w_i·E φ″/Σw,    u_i = E[φ″·x̂_i]/E φ″

Without noise, and for the squared loss, u is the row itself and H is exact. Under normal noise two
terms along θ make it so. Under dropout and Poisson noise it is exact on the diagonal, and leaves
out how φ″ correlates the entries. The Poisson and gamma losses correlate none, so H is exact again.
"""

from typing import Any, NamedTuple

import jax

from noisyvr_jax._arrays import namespace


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
        coupled: For outputs that share a loss, what `row_hessians.times` needs.
        secants: Where the loss has linear parts, h for a parabola that has the row's loss and slope
            and falls to its floor.
        added: What damping has added to the `weights`.
        laplacian: For AUC, the Hessian by the scores, whose diagonal the `weights` are.
        slopes: For AUC, the derivative by each row's score.
    """

    weights: Any
    entries: Any = None
    tilts: Any = None
    coupled: Any = None
    secants: Any = None
    added: Any = None
    laplacian: Any = None
    slopes: Any = None


class Evaluation(NamedTuple):
    """The mean loss, without the regulariser, and as many derivatives as were asked for.

    The `gradient` is stacked: the intercept's comes last.
    """

    value: Any
    gradient: Any = None
    columns: Any = None
    rows: Any = None


def joined(outputs: list[Evaluation]) -> Evaluation:
    """That of K outputs, from each one's own."""
    values, gradients, columns, rows = zip(*outputs, strict=True)

    def stacked(parts: Any) -> Any:
        return jax.tree.map(lambda *x: namespace(*x).stack(x, axis=-1), *parts)

    has_entries = rows[0] is not None and rows[0].entries is not None
    entries = tuple(x.entries[0] for x in rows) if has_entries else None
    curvature = rows[0] and RowCurvature(stacked([x.weights for x in rows]), entries)
    return Evaluation(sum(values), stacked(gradients), stacked(columns), curvature)
