"""Each row's expected loss, where a formula exists, with its derivatives by the row's score.

See "The exact objective" in `docs/derivations.md`.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from noisyvr_jax._arrays import scale_rows, take
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.quadrature import (
    MAX_REACH,
    CountedRows,
    choose_grid,
    digits_of,
    least_curvature,
    under_normal_noise,
)
from noisyvr_jax.problems.task import Task
from noisyvr_jax.problems.tilting import TiltedRows

_FLOAT32_DIGITS = 13  # On wide rows, float32's rounding of a quadrature is over exp(−this).


def has_formula(task: Task) -> bool:
    """Whether the moments of z are enough. Several normal outputs also have covariances."""
    if task.loss.under_normal is not None:
        return task.noise.is_normal
    normal = task.noise.is_normal and not task.output_shape
    return task.loss.expected is not None and (task.loss.quadratic or normal)


def needs_quadrature(task: Task) -> bool:
    if task.noise is None or task.custom_noise or task.loss.spectrum is None:
        return False
    return (task.noise.is_normal or task.noise.is_counted) and not has_formula(task)


def is_counted(task: Task) -> bool:
    """Whether the quadrature needs more of z than its moments."""
    return needs_quadrature(task) and not task.noise.is_normal


def is_tilted(task: Task) -> bool:
    """Whether the expectation is a product over each row's entries."""
    return task.loss.log_link is not None and getattr(task.noise, "can_tilt", False)


class RowTerms(NamedTuple):
    """For each of some rows, E φ and its derivatives. Those that were not asked for are None.

    Attributes:
        slope: E φ′, by the score before it is folded.
        by_variance: The derivative by the score's variance.
        curvature: E φ″, or with K outputs its diagonal.
        scores: The folded scores.
        higher: E φ‴ and E φ⁗, under normal noise.
    """

    value: Any
    slope: Any
    by_variance: Any = None
    curvature: Any = None
    scores: Any = None
    higher: Any = None


class Expectation:
    """The expected loss of blocks of rows, at some parameters.

    Attributes:
        dtype: That of a quadrature. The host takes float32, which is faster, if it has the digits.
    """

    def __init__(self, task: Task, params: Params, digits: Any = None) -> None:
        self.task, self.coef, xp = task, params.coef, task.xp
        zero = xp.zeros(task.output_shape, task.dtype)
        self.intercept = params.intercept if task.intercept else zero
        digits = digits_of(task.dtype) if digits is None else digits
        self.dtype = quadrature_dtype(task, digits)
        self.digits = xp.asarray(digits, self.dtype)
        self.squares = None if task.noise is None else self.coef**2
        self._narrow_coef = self.coef.astype(self.dtype) if is_counted(task) else None

    def score_variances(self, block: Any, shape: tuple[int, ...]) -> Array:
        task, squares = self.task, self.squares
        if squares is None:
            return task.xp.zeros(shape, task.dtype)
        if task.keeps_zeros:
            return block.matvec(squares, task.noise_variance)
        return task.xp.broadcast_to(scale_rows(task.unit_variances(), squares).sum(axis=0), shape)

    def moments(self, block: Any, ids: Array) -> tuple[Array, Array]:
        """The mean and the variance of each row's score."""
        mean = block.matvec(self.coef) + self.task.shifts(self.intercept, ids)
        return mean, self.score_variances(block, mean.shape)

    def effort(self, block: Any, ids: Array) -> Array:
        """About how many nodes each row's quadrature has, by how far its score can get."""
        mean, variance = self.moments(block, ids)
        reach: Any = np.fmin(abs(mean) + np.minimum(variance / 2, 5 * variance**0.5), MAX_REACH)
        return choose_grid(reach, self.digits, 1)[0].astype(float)

    def counted(self, tiles: Any, ids: Array) -> CountedRows:
        task, coef = self.task, self._narrow_coef
        assert coef is not None
        shift = task.xp.broadcast_to(task.shifts(self.intercept, ids), ids.shape).astype(self.dtype)
        return CountedRows(task.loss, task.noise, tiles, coef, shift, self.digits)

    def tilted(self, tiles: Any, ids: Array) -> TiltedRows:
        task, shifts = self.task, self.task.shifts(self.intercept, ids)
        targets = take(task.targets, ids)
        return TiltedRows(
            task.loss, task.noise, tiles, self.coef, targets, lambda z: task.spared(z + shifts, ids)
        )

    def by_moments(self, block: Any, ids: Array, targets: Array, curved: bool = False) -> RowTerms:
        """The terms from each score's mean and variance. Only `curved` ones go past the slopes.

        For the rows of `is_counted` they are an approximation.
        """
        task, loss, xp = self.task, self.task.loss, self.task.xp
        signs = task.signs(ids) if loss.labels == "binary" else None
        shifts, given = task.shifts(self.intercept, ids), targets
        if loss.of_residual:  # A large intercept cancels against the targets before it can round z.
            shifts, targets = shifts - targets, xp.zeros_like(targets)
            if task.target_rest is not None:
                targets = targets + take(task.target_rest, ids)
            if task.offset_rest is not None:
                targets = targets - take(task.offset_rest, ids)
        z = task.spared(scale_rows(signs, block.matvec(self.coef) + shifts), ids)
        variance: Any = None if task.noise is None else self.score_variances(block, z.shape)
        if task.noise is None or loss.quadratic:
            terms = self._plain(z, targets, curved)
            if task.noise is not None:
                value = terms.value + variance.reshape(len(z), -1).sum(axis=1) / 2
                terms = terms._replace(value=value, by_variance=xp.full_like(z, 0.5))
        elif is_counted(task):
            terms = self._smoothed(z, variance, targets)
        else:
            value, slope, curvature, *higher = self._normal(
                z, variance, targets, 4 if curved else 2
            )
            terms = RowTerms(value, slope, curvature / 2)
            if curved:
                sure = curvature > (least_curvature(self.digits) if needs_quadrature(task) else 0)
                third, fourth = scale_rows(signs, higher[0] * sure), higher[1] * sure
                terms = terms._replace(curvature=curvature * sure, higher=(third, fourth))
        scores = z + given if loss.of_residual and not loss.quadratic else z
        return terms._replace(slope=scale_rows(signs, terms.slope), scores=scores)

    def _plain(self, z: Array, targets: Array, curved: bool) -> RowTerms:
        value, slope = (self.task.over_rows(part, z, targets) for part in ("value", "slope"))
        curvature = self.task.over_rows("curvature_at", z, targets) if curved else None
        return RowTerms(value, slope, curvature=curvature)

    def _smoothed(self, z: Array, variance: Array, targets: Array) -> RowTerms:
        """E φ ≈ s·φ(z/s), with the s by which a probit under normal noise would widen."""
        width = (1 + math.pi / 8 * variance) ** 0.5
        value, slope, _, curvature, *_ = self._plain(z / width, targets, curved=True)
        by_variance = (value - slope * z / width) * (math.pi / 16) / width
        return RowTerms(width * value, slope, by_variance, curvature / width)

    def _normal(self, z: Array, variance: Array, targets: Array, order: int) -> list[Array]:
        task, loss = self.task, self.task.loss
        if needs_quadrature(task):
            z, variance = z.astype(self.dtype), variance.astype(self.dtype)
            terms = under_normal_noise(task.backend, loss, z, variance, self.digits, order)
            return [x.astype(task.dtype) for x in terms]
        if loss.under_normal is not None:
            value, *derivatives = loss.under_normal(z, variance, targets)
            return [value.reshape(len(z), -1).sum(axis=1), *derivatives[:order]]
        functions: list[Any] = [loss.expected]
        for _ in range(order):
            functions.append(jax.grad(functions[-1]))
        return [jax.vmap(f)(z, variance, targets) for f in functions]


def quadrature_dtype(task: Task, digits: Any) -> Any:
    narrow = task.xp is np and needs_quadrature(task) and digits <= _FLOAT32_DIGITS
    return np.dtype(np.float32) if narrow else task.dtype
