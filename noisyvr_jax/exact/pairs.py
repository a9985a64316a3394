"""The AUC loss over all pairs of a positive and a negative row, from one sort of the scores.

Raise each negative row's score by the margin, 1, and sort. A pair then has a loss if its positive
row comes first, and the loss is the square of the distance between the two. Such a pair is called
active. "All pairs" in `docs/derivations.md` has the formulas.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax import Array

from noisyvr_jax._arrays import namespace, put, take

if TYPE_CHECKING:
    from noisyvr_jax.problems.problem import Problem


class Laplacian(NamedTuple):
    """The loss's Hessian by the scores, which is the Laplacian of the graph of active pairs.

    Attributes:
        order: The row at each place of the sorted order.
        places: The place of each row.
        positives: At each place, a positive row's share of its class's weight, or else 0.
        negatives: The same for negative rows.
        diagonal: The Hessian's, at each place.
    """

    order: Array
    places: Array
    positives: Array
    negatives: Array
    diagonal: Array

    def times(self, change: Array) -> Array:
        """The product with a change of each row's score."""
        change = take(change, self.order)
        # The product ignores a shift, but the sums would lose their digits to one.
        change = change - _ratio((self.diagonal * change).sum(), self.diagonal.sum())
        partners = self.positives * _sums_from_end(self.negatives * change)
        partners += self.negatives * (self.positives * change).cumsum()
        return take(_balanced(self.diagonal * change - 2 * partners), self.places)


class PairTerms(NamedTuple):
    """The mean loss over all pairs, and its derivatives by the scores.

    Attributes:
        slopes: The derivative by each row's score.
        curvatures: The second derivative by each row's score, over the row's `Problem.shares`.
    """

    value: Array
    slopes: Array
    curvatures: Array
    laplacian: Laplacian


def over_pairs(problem: Problem, scores: Array) -> PairTerms:
    """The terms at scores that are not folded. Each class's weights count as shares of its own."""
    xp, shares, is_positive = problem.xp, problem.shares(), problem.targets > 0
    raised = xp.where(is_positive, scores, scores + 1)
    order = xp.argsort(raised)
    places = put(xp.zeros_like(order), order, xp.arange(len(order), dtype=order.dtype))
    raised, shares, is_positive = (take(x, order) for x in (raised, shares, is_positive))
    positives, negatives = shares * is_positive, shares * ~is_positive
    totals = positives.sum(), negatives.sum()
    positives, negatives = positives / totals[0], negatives / totals[1]

    # Distances are built from the gaps between neighbours, so that no term of any sum is negative.
    gaps, zero = xp.diff(raised), xp.zeros(1, raised.dtype)
    before, after = positives.cumsum(), _sums_from_end(negatives)
    # From each place, the weighted distances to the positives before it and the negatives after it.
    down = xp.concatenate([zero, (gaps * before[:-1]).cumsum()])
    up = xp.concatenate([_sums_from_end(gaps * after[1:]), zero])
    value = (gaps * (after[1:] * down[:-1] + before[:-1] * up[:-1])).sum()
    slopes = _balanced(2 * (negatives * down - positives * up))

    curvatures = 2 * xp.where(is_positive, after / totals[0], before / totals[1])
    laplacian = Laplacian(order, places, positives, negatives, shares * curvatures)
    return PairTerms(value, take(slopes, places), take(curvatures, places), laplacian)


def _sums_from_end(x: Array) -> Array:
    """It uses `cumsum`, which XLA adds as a tree. `running_sums` would lose digits."""
    return x[::-1].cumsum()[::-1]


def _balanced(slopes: Array) -> Array:
    """Slopes without the sum that rounding left them, which a column's offset would magnify."""
    sizes = abs(slopes)
    return slopes - sizes * _ratio(slopes.sum(), sizes.sum())


def _ratio(a: Array, b: Array) -> Array:
    """a/b, where both are zero if no pair is active."""
    return a / namespace(b).where(b > np.finfo(b.dtype).tiny, b, 1)
