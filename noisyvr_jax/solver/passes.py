"""All that Newton's method knows of the data: one class on the kernels, and one in JAX."""

import abc
import contextlib
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from noisyvr_jax._arrays import in_dtype, in_float64, scale_rows
from noisyvr_jax._pytrees import Box, box
from noisyvr_jax._tracing import outside_traces
from noisyvr_jax.exact import certificate, curvature, objective
from noisyvr_jax.exact.evaluation import (
    Evaluation,
    RowCurvature,
    digits_of,
    has_entry_quadrature,
    has_exact_hessian,
    is_tilted,
    needs_quadrature,
)
from noisyvr_jax.exact.objective import FLOAT32_DIGITS
from noisyvr_jax.problems import placement
from noisyvr_jax.problems.columns import Columns
from noisyvr_jax.problems.constant import Baseline, baseline_of
from noisyvr_jax.problems.host_rows import HostRows
from noisyvr_jax.problems.losses.regression import TweedieFamily
from noisyvr_jax.problems.noises import EntryNoise, Poisson
from noisyvr_jax.problems.params import unstack
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.rows import squared
from noisyvr_jax.solver.hessian import Hessian, RowProducts

T = TypeVar("T")
_Pass = Callable[..., tuple]  # It returns sums over the rows, and what it keeps of each row.


class Passes(abc.ABC):
    """Passes over a problem's rows. Vectors go in and come out as NumPy's float64.

    Attributes:
        regulariser: The problem's, in NumPy's arrays.
        eps: The rounding of a pass's sums.
        tilt_rates: Under a log link and Poisson noise, log E exp(ẑ) is linear in exp(these·θ).
        is_sampled: Whether the problem has a `FixedSample`, whose Hessian is only approximate.
        baseline: The best constant model, and what else progress is measured by.
    """

    def __init__(self, problem: Problem, dtype: np.dtype) -> None:
        self.problem, self.dtype, self.eps = problem, dtype, float(np.finfo(dtype).eps)
        self.loss, self.num_rows = problem.loss_fn, problem.num_samples
        self.intercept, self.fits_intercept = problem.intercept, problem.fits_intercept
        self.is_sampled = problem.sample is not None
        self.has_entry_quadrature = has_entry_quadrature(problem)
        self.needs_quadrature = needs_quadrature(problem)
        self.has_exact_hessian = has_exact_hessian(problem)
        settings = problem.with_fields(**placement.host_fields(problem, dtype, data=False))
        self.regulariser = settings.regulariser_in(np, dtype)
        has_variances = isinstance(problem.noise, EntryNoise)
        self._unit_variances = settings.unit_variances() if has_variances else None
        self.tilt_rates = None
        if is_tilted(problem) and isinstance(problem.noise, Poisson):
            assert isinstance(settings.loss_fn, TweedieFamily)
            self.tilt_rates = (2 - settings.loss_fn.power) * settings.unit_variances()
        self.baseline, self._floors = self._run_keeping(_survey, None)

    def evaluate(
        self, point: np.ndarray, digits: float, rough: bool = False, order: int = 2
    ) -> Evaluation:
        """The mean loss, its gradient and its curvature. See `objective.evaluate`."""
        sums, rows = self._run_keeping(_evaluate, self._floors, point, digits, box((order, rough)))
        return sums._replace(rows=rows)

    def hessian(
        self,
        point: np.ndarray,
        at: Evaluation,
        l2: Array,
        row_damping: float = 0,
        wanted: np.ndarray | None = None,
    ) -> Hessian:
        """The Hessian where a pass was made. It may leave out columns that are not `wanted`.

        Under a loss with linear parts, a row has at least `row_damping` times its secant curvature.
        """
        sums, rows = at.columns, at.rows
        if self.loss.linear_parts:
            (total, first, squares), rows = self._run_keeping(curvature.damped, rows, row_damping)
            sums = sums._replace(total=total, first=first, squares=squares)
        along = None if sums.third is None else scale_rows(self._unit_variances, point[:-1])
        products = self._products(rows, wanted)
        return Hessian(products, sums, l2, along, self.fits_intercept, self.loss)

    def row_lost_curvature(
        self, old: Evaluation, new: Evaluation, share: float, least: float
    ) -> bool:
        """Whether a row whose E φ″ was over `least` has kept less than `share` of it."""
        return bool(self._run(curvature.row_lost_curvature, (old.rows, new.rows), share, least))

    def gap_bound(self, point: np.ndarray, dtype: np.dtype) -> float:
        """The certificate's bound on the gap of a point, once that is cast to `dtype`."""
        rounded = point.astype(dtype).astype(float)
        return float(self._run(_gap_bound, None, rounded, digits_of(dtype)))

    def mean_square_norm(self) -> float:
        """The weighted mean of ‖x‖² over the rows."""
        return float(self._run(_mean_square_norm, None))

    def quadrature_eps(self, digits: float) -> float:
        """The rounding of each row's terms in a pass."""
        return self.eps

    def _run(self, function: Callable[..., T], rows: object, *arguments: object) -> T:
        """`function(problem, rows, *arguments)`. `rows` is a pytree that is sharded like them."""
        return self._run_keeping(_keep_nothing, rows, box(function), *arguments)[0]

    @abc.abstractmethod
    def _run_keeping(self, function: _Pass, rows: object, *arguments: object) -> tuple:
        """`_run` for a function with a second result by row, which stays on the rows' devices."""

    @abc.abstractmethod
    def _products(self, rows: RowCurvature, wanted: np.ndarray | None) -> RowProducts: ...


class KernelPasses(Passes):
    """For a problem from `placement.on_host`."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, np.dtype(np.float64))
        self._first: Evaluation | None = None

    def evaluate(
        self, point: np.ndarray, digits: float, rough: bool = False, order: int = 2
    ) -> Evaluation:
        """The squared loss has the same curvature everywhere, so only its first pass sums that."""
        at = super().evaluate(point, digits, rough, 1 if self._first else order)
        if self.loss.quadratic and at.columns is not None:
            self._first = at._replace(gradient=None)
        return self._first._replace(value=at.value, gradient=at.gradient) if self._first else at

    def quadrature_eps(self, digits: float) -> float:
        narrow = self.needs_quadrature and digits <= FLOAT32_DIGITS
        return float(np.finfo(np.float32).eps) if narrow else self.eps

    def _run_keeping(self, function: _Pass, rows: object, *arguments: object) -> tuple:
        return function(self.problem, rows, *arguments)

    def _products(self, rows: RowCurvature, wanted: np.ndarray | None) -> RowProducts:
        problem = self.problem
        matrices = [x for x in curvature.matrices_of(problem.rows, rows) if isinstance(x, HostRows)]
        columns = Columns(None, problem.width) if wanted is None else Columns.covering(wanted)
        if (kept := columns.kept) is not None:
            matrices = [matrix.only(kept) for matrix in matrices]
            rows = rows._replace(tilts=None if rows.tilts is None else rows.tilts[kept])

        def run(function: Callable[..., T], *arguments: object) -> T:
            return function(problem, matrices, rows, *arguments)

        matrix = matrices[0]
        sizes = matrix.shape[0], matrix.num_entries
        return RowProducts(run, columns, *sizes, matrix.is_dense, self.eps, team=matrix.team)


class JaxPasses(Passes):
    """Compiled passes in `dtype`, on the problem's device, or on each device of a mesh.

    Every result is a sum over the devices, so all processes decide alike.
    """

    def _run_keeping(self, function: _Pass, rows: object, *arguments: object) -> tuple:
        precision = in_float64 if self.dtype == np.float64 else contextlib.nullcontext
        with outside_traces(), precision():
            sums, kept = placement.run(
                _in_dtype,
                self.problem,
                rows,
                box((function, self.dtype)),
                *in_dtype(arguments, self.dtype),
                inputs=(placement.SPLIT,),
                outputs=(placement.WHOLE, placement.SPLIT),
            )
        return jax.tree.map(np.array, in_dtype(jax.device_get(sums), np.float64)), kept

    def _products(self, rows: RowCurvature, wanted: np.ndarray | None) -> RowProducts:
        def run(function: Callable[..., object], *arguments: object) -> object:
            return self._run(_on_matrices, rows, box(function), *arguments)

        matrix, columns = self.problem.rows, Columns(None, self.problem.width)
        sizes = len(self.problem.targets), matrix.num_entries
        return RowProducts(run, columns, *sizes, matrix.is_dense, self.eps, matrix.shards)


# A `Box` makes a function or a flag static, so that `jit` compiles a program for each.


def _in_dtype(problem: Problem, rows: object, static: Box, *arguments: object) -> tuple:
    function, dtype = static.open()
    with jax.default_matmul_precision("highest"):
        return function(placement.widened(problem, dtype), rows, *arguments)


def _keep_nothing(problem: Problem, rows: object, function: Box, *arguments: object) -> tuple:
    return function.open()(problem, rows, *arguments), None


def _on_matrices(problem: Problem, rows: RowCurvature, function: Box, *arguments: object) -> object:
    return function.open()(problem, curvature.matrices_of(problem.rows, rows), rows, *arguments)


def _evaluate(
    problem: Problem, floors: Array | None, point: Array, digits: Array, static: Box
) -> tuple[Evaluation, RowCurvature | None]:
    order, rough = static.open()
    params = unstack(point, problem.intercept)
    at = objective.evaluate(problem, params, order, digits, rough, floors)
    return at._replace(rows=None), at.rows


def _survey(problem: Problem, rows: None) -> tuple[Baseline, Array | None]:
    return baseline_of(problem)


def _gap_bound(problem: Problem, rows: None, point: Array, digits: Array) -> Array:
    return certificate.gap_bound(problem, unstack(point, problem.intercept), digits)


def _mean_square_norm(problem: Problem, rows: None) -> Array:
    return problem.rows.psum(problem.rows.column_sums(problem.shares(), squared).sum())
