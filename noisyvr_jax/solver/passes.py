"""All that Newton's method knows of the data: one class on the kernels, and one in JAX."""

import abc
import contextlib
import functools
from collections.abc import Callable
from typing import Any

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
    has_entry_quadrature,
    has_exact_hessian,
    is_tilted,
    needs_quadrature,
)
from noisyvr_jax.exact.objective import FLOAT32_DIGITS
from noisyvr_jax.problems import placement
from noisyvr_jax.problems.columns import Columns
from noisyvr_jax.problems.constant import Baseline, baseline_of
from noisyvr_jax.problems.noises import EntryNoise, Poisson
from noisyvr_jax.problems.params import unstack
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.rows import squared
from noisyvr_jax.solver.hessian import Hessian, RowProducts


class Passes(abc.ABC):
    """Passes over a problem's rows. Vectors go in and come out as NumPy's float64.

    Attributes:
        regulariser: The problem's, in NumPy's arrays.
        eps: The rounding of a pass's sums.
        tilt_rates: Under a log link and Poisson noise, log E exp(ẑ) is linear in exp(these·θ).
        is_sampled: Whether the problem has a `Sample`, whose Hessian is only approximate.
        has_entry_quadrature: As in `exact/evaluation.py`, and so are `needs_quadrature`, `has_linear_parts` and
            `has_exact_hessian`.
    """

    def __init__(self, problem: Problem, dtype: Any) -> None:
        self._problem, self.dtype, self.eps = problem, dtype, float(np.finfo(dtype).eps)
        self.loss, self.intercept = problem.loss_fn, problem.intercept
        self.fits_intercept = problem.fits_intercept
        self.num_rows = problem.num_samples
        self.is_sampled = problem.sample is not None
        self.has_offsets = problem.offsets is not None
        self.has_entry_quadrature = has_entry_quadrature(problem)
        self.needs_quadrature = needs_quadrature(problem)
        self.has_linear_parts = problem.loss_fn.linear_parts
        self.has_exact_hessian = has_exact_hessian(problem)
        settings = problem.with_fields(**placement.host_fields(problem, dtype, data=False))
        self.regulariser = settings.regulariser_in(np, dtype)
        self._unit_variances = (
            settings.unit_variances() if isinstance(problem.noise, EntryNoise) else None
        )
        self.tilt_rates = None
        if is_tilted(problem) and isinstance(problem.noise, Poisson):
            self.tilt_rates = (2 - settings.loss_fn.power) * self._unit_variances

    @functools.cached_property
    def baseline(self) -> Baseline:
        return self._survey[0]

    def evaluate(
        self, point: np.ndarray, digits: float, rough: bool = False, order: int = 2
    ) -> Evaluation:
        """The mean loss, its gradient and its curvature. See `objective.evaluate`."""
        found, rows = self._run_keeping(
            _evaluate, self._survey[1], point, digits, box((order, rough))
        )
        return found._replace(rows=rows)

    def hessian(
        self, point: np.ndarray, at: Evaluation, l2: Any, row_damping: float = 0, wanted: Any = None
    ) -> Hessian:
        """The Hessian where a pass was made. It may leave out columns that are not `wanted`.

        Under a loss with linear parts, a row has at least `row_damping` times its secant curvature.
        """
        sums, rows = at.columns, at.rows
        if self.has_linear_parts:
            (total, first, squares), rows = self._run_keeping(_damped, rows, row_damping)
            sums = sums._replace(total=total, first=first, squares=squares)
        along = None if sums.third is None else scale_rows(self._unit_variances, point[:-1])
        return Hessian(
            self._products(rows, wanted), sums, l2, along, self.fits_intercept, self.loss
        )

    def row_lost_curvature(
        self, old: Evaluation, new: Evaluation, share: float, least: float
    ) -> bool:
        """Whether a row whose E φ″ was over `least` has kept less than `share` of it."""
        return bool(self._run(_row_lost_curvature, (old.rows, new.rows), share, least))

    def overstatement(self, point: np.ndarray, at: Evaluation) -> float:
        """How many times too large the Hessian may be along θ."""
        return curvature.overstatement(self._problem, at.columns, point[:-1])

    def gap_bound(self, point: np.ndarray, digits: float) -> float:
        return float(self._run(_gap_bound, None, point, digits))

    def mean_square_norm(self) -> float:
        """That of the rows."""
        return float(self._run(_mean_square_norm, None))

    def quadrature_eps(self, digits: float) -> float:
        """The rounding of each row's terms in a pass."""
        return self.eps

    @functools.cached_property
    def _survey(self) -> tuple[Baseline, Any]:
        return self._run_keeping(_survey, None)

    def _run(self, function: Callable[..., Any], rows: Any, *arguments: Any) -> Any:
        """`function(problem, rows, *arguments)`, where `rows` have an entry for each row."""
        return self._run_keeping(_keep_nothing, rows, box(function), *arguments)[0]

    @abc.abstractmethod
    def _run_keeping(self, function: Callable[..., Any], rows: Any, *arguments: Any) -> Any:
        """`_run` for a function whose second result has an entry for each row, and stays there."""

    @abc.abstractmethod
    def _products(self, rows: RowCurvature, wanted: Any) -> RowProducts: ...


class KernelPasses(Passes):
    """For a problem from `placement.on_host`."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, np.dtype(np.float64))
        self._curvature: dict[str, Any] = {}

    def evaluate(
        self, point: np.ndarray, digits: float, rough: bool = False, order: int = 2
    ) -> Evaluation:
        """The squared loss has the same curvature everywhere, so only its first pass sums that."""
        found = super().evaluate(point, digits, rough, 1 if self._curvature else order)
        if self.loss.quadratic and found.columns is not None:
            self._curvature = {"columns": found.columns, "rows": found.rows}
        return found._replace(**self._curvature)

    def quadrature_eps(self, digits: float) -> float:
        narrow = self.needs_quadrature and digits <= FLOAT32_DIGITS
        return float(np.finfo(np.float32).eps) if narrow else self.eps

    def _run_keeping(self, function: Callable[..., Any], rows: Any, *arguments: Any) -> Any:
        return function(self._problem, rows, *arguments)

    def _products(self, rows: RowCurvature, wanted: Any) -> RowProducts:
        problem = self._problem
        matrices = curvature.matrices_of(problem.rows, rows)
        columns = Columns(None, problem.width) if wanted is None else Columns.covering(wanted)
        if (kept := columns.kept) is not None:
            matrices = [matrix.only(kept) for matrix in matrices]
            rows = rows._replace(tilts=None if rows.tilts is None else rows.tilts[kept])

        def run(function: Callable[..., Any], *arguments: Any) -> Any:
            return function(problem, matrices, rows, *arguments)

        matrix = matrices[0]
        sizes = matrix.shape[0], matrix.num_entries
        return RowProducts(run, columns, *sizes, matrix.is_dense, self.eps, team=matrix.team)


class JaxPasses(Passes):
    """Compiled passes in `dtype`, on the problem's device, or on each device of a mesh.

    Every result is a sum over the devices, so all processes decide alike.
    """

    def _run_keeping(self, function: Callable[..., Any], rows: Any, *arguments: Any) -> Any:
        with (
            outside_traces(),
            in_float64() if self.dtype == np.float64 else contextlib.nullcontext(),
        ):
            found, rows = placement.run(
                _in_dtype,
                self._problem,
                rows,
                box((function, self.dtype)),
                *in_dtype(arguments, self.dtype),
                inputs=(placement.SPLIT,),
                outputs=(placement.WHOLE, placement.SPLIT),
            )
        return jax.tree.map(np.array, in_dtype(jax.device_get(found), np.float64)), rows

    def _products(self, rows: RowCurvature, wanted: Any) -> RowProducts:
        def run(function: Callable[..., Any], *arguments: Any) -> Any:
            return self._run(_on_matrices, rows, box(function), *arguments)

        problem, shards = self._problem, self._problem.rows.shards
        count, entries = len(problem.targets), problem.rows.num_entries
        return RowProducts(
            run,
            Columns(None, problem.width),
            count,
            entries,
            problem.rows.is_dense,
            self.eps,
            shards,
        )


# A `Box` makes a function or a flag static, so that `jit` compiles a program for each.


def _in_dtype(problem: Problem, rows: object, static: Box, *arguments: object) -> object:
    function, dtype = static.open()
    with jax.default_matmul_precision("highest"):
        return function(placement.widened(problem, dtype), rows, *arguments)


def _keep_nothing(problem: Problem, rows: object, function: Box, *arguments: object) -> object:
    return function.open()(problem, rows, *arguments), None


def _on_matrices(problem: Problem, rows: RowCurvature, function: Box, *arguments: object) -> object:
    return function.open()(problem, curvature.matrices_of(problem.rows, rows), rows, *arguments)


def _evaluate(
    problem: Problem, floors: Array | None, point: Array, digits: Array, static: Box
) -> tuple[Evaluation, RowCurvature | None]:
    order, rough = static.open()
    params = unstack(point, problem.intercept)
    found = objective.evaluate(problem, params, order, digits, rough, floors)
    return found._replace(rows=None), found.rows


def _survey(problem: Problem, rows: None) -> tuple[Baseline, Any]:
    return baseline_of(problem)


def _damped(problem: Problem, rows: RowCurvature, share: Any) -> Any:
    return curvature.damped(problem, problem.rows, rows, share)


def _row_lost_curvature(
    problem: Problem, rows: tuple[RowCurvature, RowCurvature], share: Any, least: Any
) -> Any:
    return curvature.row_lost_curvature(problem, *rows, share, least)


def _gap_bound(problem: Problem, rows: None, point: Any, digits: Any) -> Any:
    return certificate.gap_bound(problem, unstack(point, problem.intercept), digits)


def _mean_square_norm(problem: Problem, rows: None) -> Any:
    return problem.rows.psum(problem.rows.column_sums(problem.shares(), squared).sum())
