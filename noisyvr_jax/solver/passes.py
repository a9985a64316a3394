"""All that Newton's method knows of the data: one class on the kernels, and one in JAX."""

import abc
import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from noisyvr_jax._arrays import in_dtype, in_float64, scale_rows
from noisyvr_jax.exact import certificate, curvature, kinds, objective
from noisyvr_jax.exact.blocks import FlatMatrix
from noisyvr_jax.exact.evaluation import Evaluation, RowCurvature
from noisyvr_jax.exact.native import FLOAT32_DIGITS
from noisyvr_jax.problems import hosting
from noisyvr_jax.problems.constant import Baseline, survey
from noisyvr_jax.problems.noises import EntryNoise, Poisson
from noisyvr_jax.problems.stacked import Columns, unstack
from noisyvr_jax.problems.task import SHARDED_FIELDS, Task
from noisyvr_jax.solver.hessian import Hessian, RowProducts


class Passes(abc.ABC):
    """Passes over a task's rows. Vectors go in and come out as NumPy's float64.

    Attributes:
        regulariser: The task's, in NumPy's arrays.
        eps: The rounding of a pass's sums.
        tilt_rates: Under a log link and Poisson noise, log E exp(ẑ) is linear in exp(these·θ).
        is_sampled: Whether the task has a `Sample`, whose Hessian is only approximate.
        is_counted: As in `kinds`, and so are `needs_quadrature`, `has_linear_parts` and
            `has_exact_hessian`.
    """

    def __init__(self, task: Task, dtype: Any) -> None:
        self._task, self.dtype, self.eps = task, dtype, float(np.finfo(dtype).eps)
        self.loss, self.intercept = task.loss, task.intercept
        self.fits_intercept = task.fits_intercept
        self.num_rows = task.num_samples if task.rows.count is None else int(task.rows.count)
        self.is_sampled = task.sample is not None
        self.has_offsets = task.offsets is not None
        self.is_counted = kinds.is_counted(task)
        self.needs_quadrature = kinds.needs_quadrature(task)
        self.has_linear_parts = kinds.has_linear_parts(task)
        self.has_exact_hessian = kinds.has_exact_hessian(task)
        settings = dataclasses.replace(task, **hosting.host_settings(task, dtype))
        self.regulariser = settings.regulariser_in(np, dtype)
        self._unit_variances = (
            settings.unit_variances() if isinstance(task.noise, EntryNoise) else None
        )
        self.tilt_rates = None
        if kinds.is_tilted(task) and isinstance(task.noise, Poisson):
            self.tilt_rates = settings.loss.log_link.rising * self._unit_variances

    @functools.cached_property
    def baseline(self) -> Baseline:
        return self._survey[0]

    def evaluate(
        self, point: np.ndarray, digits: float, rough: bool = False, order: int = 2
    ) -> Evaluation:
        """The mean loss, its gradient and its curvature. See `objective.evaluate`."""
        found, rows = self._run_keeping(_evaluating(order, rough), self._survey[1], point, digits)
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

    def has_faded(self, old: Evaluation, new: Evaluation, share: float, least: float) -> bool:
        """Whether a row whose E φ″ was over `least` has kept less than `share` of it."""
        return bool(self._run(_has_faded, (old.rows, new.rows), share, least))

    def overstatement(self, point: np.ndarray, at: Evaluation) -> float:
        """How many times too large the Hessian may be along θ."""
        return curvature.overstatement(self._task, at.columns, point[:-1])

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
        """`function(task, rows, *arguments)`, where `rows` have an entry for each row."""
        return self._run_keeping(_keeping_nothing(function), rows, *arguments)[0]

    @abc.abstractmethod
    def _run_keeping(self, function: Callable[..., Any], rows: Any, *arguments: Any) -> Any:
        """`_run` for a function whose second result has an entry for each row, and stays there."""

    @abc.abstractmethod
    def _products(self, rows: RowCurvature, wanted: Any) -> RowProducts: ...


class KernelPasses(Passes):
    """For a task from `hosting.on_host`."""

    def __init__(self, task: Task) -> None:
        super().__init__(task, np.dtype(np.float64))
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
        return function(self._task, rows, *arguments)

    def _products(self, rows: RowCurvature, wanted: Any) -> RowProducts:
        task = self._task
        matrices = curvature.matrices_of(task.rows.matrix, rows)  # type: ignore[union-attr]
        columns = Columns(None, task.width) if wanted is None else Columns.covering(wanted)
        if (kept := columns.kept) is not None:
            matrices = [matrix.only(kept) for matrix in matrices]
            rows = rows._replace(tilts=None if rows.tilts is None else rows.tilts[kept])

        def run(function: Callable[..., Any], *arguments: Any) -> Any:
            return function(task, matrices, rows, *arguments)

        matrix = matrices[0]
        sizes = matrix.shape[0], matrix.num_entries
        return RowProducts(run, columns, *sizes, matrix.is_dense, self.eps, team=matrix.team)


class JaxPasses(Passes):
    """Compiled passes in `dtype`, on the task's device, or on each device of a mesh.

    Every result is a sum over the devices, so all processes decide alike.
    """

    def __init__(self, task: Task, dtype: Any, mesh: Any = None) -> None:
        super().__init__(task, dtype)
        self._mesh = mesh
        if mesh is not None:  # Its settings may lie on a single device.
            shards = {name: getattr(task, name) for name in SHARDED_FIELDS}
            rest = jax.device_get(dataclasses.replace(task, **dict.fromkeys(shards)))  # type: ignore[arg-type]
            self._task = dataclasses.replace(rest, **shards)

    def _run_keeping(self, function: Callable[..., Any], rows: Any, *arguments: Any) -> Any:
        with contextlib.ExitStack() as contexts:
            contexts.enter_context(jax.core.eval_context())
            if self.dtype == np.float64:
                contexts.enter_context(in_float64())
            if self._mesh is not None:
                contexts.enter_context(jax.sharding.use_abstract_mesh(self._mesh.abstract_mesh))
            program = _program(function, self.dtype, self._mesh)
            found, rows = jax.jit(program)(self._task, rows, in_dtype(arguments, self.dtype))
        return jax.tree.map(np.array, in_dtype(jax.device_get(found), np.float64)), rows

    def _products(self, rows: RowCurvature, wanted: Any) -> RowProducts:
        def run(function: Callable[..., Any], *arguments: Any) -> Any:
            return self._run(_on_matrices(function), rows, *arguments)

        task, shards = self._task, 1 if self._mesh is None else self._mesh.size
        count, entries = len(task.targets), task.rows.num_entries
        return RowProducts(
            run, Columns(None, task.width), count, entries, task.rows.is_dense, self.eps, shards
        )


@functools.cache
def _program(function: Callable[..., Any], dtype: Any, mesh: Any) -> Callable[..., Any]:
    def on_device(task: Task, rows: Any, arguments: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(hosting.widened(task, dtype), rows, *arguments)

    @functools.wraps(function)
    def program(task: Task, rows: Any, arguments: Any) -> Any:
        if mesh is None:
            return on_device(task, rows, arguments)
        split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
        specs: Any = {"in_specs": (task.specs(split), split, whole), "out_specs": (whole, split)}
        return jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)(task, rows, arguments)

    return program


@functools.cache
def _keeping_nothing(function: Callable[..., Any]) -> Callable[..., Any]:
    return functools.wraps(function)(lambda *arguments: (function(*arguments), None))


@functools.cache
def _on_matrices(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def call(task: Task, rows: RowCurvature, *arguments: Any) -> Any:
        return function(task, curvature.matrices_of(FlatMatrix(task.rows), rows), rows, *arguments)

    return call


def _survey(task: Task, rows: None) -> tuple[Baseline, Any]:
    return survey(task)


@functools.cache
def _evaluating(order: int, rough: bool) -> Callable[..., Any]:
    def evaluate(task: Task, floors: Any, point: Any, digits: Any) -> Any:
        found = objective.evaluate(
            task, unstack(point, task.intercept), order, digits, rough, floors
        )
        return found._replace(rows=None), found.rows

    return evaluate


def _damped(task: Task, rows: RowCurvature, share: Any) -> Any:
    return curvature.damped(task, objective.matrix_of(task), rows, share)


def _has_faded(task: Task, rows: tuple[RowCurvature, RowCurvature], share: Any, least: Any) -> Any:
    return curvature.has_faded(task, *rows, share, least)


def _gap_bound(task: Task, rows: None, point: Any, digits: Any) -> Any:
    return certificate.gap_bound(task, unstack(point, task.intercept), digits)


def _mean_square_norm(task: Task, rows: None) -> Any:
    return task.total(objective.matrix_of(task).column_sums(task.shares(), 2).sum())
