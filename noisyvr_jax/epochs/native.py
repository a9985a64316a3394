"""Runs epochs in the kernel, which takes the steps of `scan`. It needs no JAX program."""

import math
from typing import Any

import numpy as np
import optax

from noisyvr_jax import kernels
from noisyvr_jax._arrays import aligned_zeros, expand, in_dtype
from noisyvr_jax.epochs.methods import Method, Rule
from noisyvr_jax.epochs.schedule import Average, Epoch, EpochState, Tuning, levels
from noisyvr_jax.optimizers.schedules import rates_at
from noisyvr_jax.optimizers.ssag import SSAGState, beta_at
from noisyvr_jax.problems.params import Params, unstack
from noisyvr_jax.problems.problem import Problem

# Between calls Python gets its turn, for Ctrl-C. A call's own arrays stay in the cache.
_MOST_WORK, _MOST_SAMPLES = 2**26, 2**15


class KernelRun:
    """A run whose parameters the kernel holds, in a layout of its own. It changes in place.

    Attributes:
        table: S-SAGA's or S-MISO's, or None.
    """

    def __init__(
        self, problem: Problem, method: Method, tuning: Tuning, snapshot: EpochState
    ) -> None:
        """The problem is from `placement.on_host`."""
        self._problem, self._method, self._tuning = problem, method, tuning
        params, state, average = snapshot
        self._state, self._weight = state, average and average.weight
        self.table = method.table and self._copy(getattr(state, method.table))
        self._statistics, self._count = None, getattr(state, "count", 0)
        mean = getattr(state, "m", None) or getattr(state, "z_mean", None) or tuning.feature_mean
        if method.name == "ssag":
            self._statistics = np.append(state.a_tilde, state.s).astype(problem.dtype)
            mean = optax.tree.scale(self._summed(), state.mean) if method.running else mean
        self._ceilings = None if tuning.curvatures is None else np.empty_like(tuning.curvatures)

        kind = kernels.extension.Run32 if problem.dtype == np.float32 else kernels.extension.Run64
        self._run = kind(problem.rows.native, self._arguments(average is not None))  # type: ignore[union-attr]
        self._write("coef", params)
        if mean is not None:
            self._write("mean", mean)
        if average is not None:
            self._write("average", average.mean)
            self._write("residual", average.residual)
            self._run.set_average_weight(float(average.weight))
        self._bounds, self._has_bounds = None, False
        if tuning.bounds is not None and method.rule is not Rule.METRIC:
            self._bounds = [np.append(*x).astype(problem.dtype) for x in tuning.bounds]

    def run_epoch(self, epoch: Epoch) -> None:
        problem, method, run = self._problem, self._method, self._run
        self._set_steps(epoch)
        start, batch = int(epoch.start), method.batch_size
        samples = method.steps * batch if epoch.samples is None else int(epoch.samples)
        rows = problem.rows
        length = rows.num_entries / rows.shape[0] if problem.sparse_steps else problem.width
        most = min(_MOST_WORK / (length + 1) / math.prod(problem.output_shape), _MOST_SAMPLES)
        shuffled_at, stride = method.shuffled_at(start), max(int(most) // batch, 1) * batch
        for done in range(0, samples, stride):
            first, own = start + done // batch, min(stride, samples - done)
            counts: Any = np.arange(first, first - (-own // batch), dtype=np.int32)
            pace = epoch.pace(counts)
            betas = pace.rates if self._statistics is None else self._betas(counts)
            run.take_steps(first, own, -1 if shuffled_at is None else shuffled_at, *pace, betas)
        weight, self._count = run.end_epoch(), start - (-samples // batch)
        self._weight = None if self._weight is None else weight
        if levels(problem, method):
            run.level(problem.has_l1)

    def snapshot(self) -> EpochState:
        """The table in it is the run's own, and goes on changing with the run."""
        method, state, dtype = self._method, self._state, self._problem.dtype
        if method.has_slopes:
            state = state._replace(a=self.table, m=self._read("mean"))
        elif method.name == "smiso":
            state = type(state)(self.table, self._read("mean"), np.int32(self._count))
        elif self._statistics is not None:
            a_tilde = self._statistics[:-1].reshape(self._problem.output_shape).copy()
            mean = None
            if method.running:
                mean = optax.tree.scale(1 / max(self._summed(), 1), self._read("mean"))
            state = SSAGState(a_tilde, self._statistics[-1], np.int32(self._count), mean)  # type: ignore[arg-type]
        average = None
        if self._weight is not None:
            weight = np.asarray(self._weight, dtype)
            average = Average(self._read("average"), self._read("residual"), weight)  # type: ignore[arg-type]
        return EpochState(self._read("coef"), state, average)

    def answer(self) -> Params:
        """The average, once it has begun, and otherwise the last iterate."""
        return self._read("average" if self._weight else "coef")

    def _set_steps(self, epoch: Epoch) -> None:
        problem = self._tuning.of_steps(self._problem)
        if epoch.ceilings is not None:
            self._ceilings[:] = epoch.ceilings  # type: ignore[index]
        if epoch.inverse is not None:
            *arrays, intercept = epoch.inverse
            self._run.set_metric(*arrays, float(intercept))
        elif epoch.adaptation is not None and epoch.adaptation.mean_slope > 0:
            self._run.adapt(*self._bounds, *map(float, epoch.adaptation))  # type: ignore[misc]
            self._has_bounds = False
        elif self._bounds is not None and not self._has_bounds:
            coef, intercept = self._tuning.bounds.stiffness
            self._write("stiffness", Params(coef + problem.regulariser.l2, intercept))
            self._has_bounds = True

    def _betas(self, counts: Any) -> Any:
        beta, dtype = self._method.beta_box.open(), self._problem.dtype
        return beta_at(None, counts, dtype) if beta is None else rates_at(beta, counts, dtype)

    def _summed(self) -> int:
        """How many steps' features the running mean has taken in."""
        return min(int(self._count), self._method.running_steps(self._problem))

    def _arguments(self, averages: bool) -> dict[str, Any]:
        method, tuning, problem = self._method, self._tuning, self._tuning.of_steps(self._problem)
        regulariser, pool = problem.regulariser, tuning.pool
        loss, setting = problem.loss_fn.kernel()
        rule = "metric" if method.rule is Rule.METRIC else "by_column"
        if method.name == "smiso":
            rule = "mean"
        elif method.rule is Rule.WHOLE and problem.sparse_steps:
            rule = "scaled"
        lower, upper = regulariser.bounds or (-np.inf, np.inf)
        floats = {"l2": regulariser.l2, "l1": regulariser.l1, "lower": lower, "upper": upper}
        floats |= {
            "targets": problem.targets.astype(problem.dtype, copy=False),
            "weights": problem.weights,
        }
        floats |= {
            "offsets": problem.offsets,
            "importance": pool.importance,
            "rarity": tuning.rarity,
        }
        ids = {"pool_rows": pool.rows, "pool_sizes": pool.sizes, "extras": pool.extras}
        name = "ssaga" if method.has_slopes and not method.expands(problem) else method.name
        return (
            in_dtype(floats | ids | {"by_class": problem.positives_first}, problem.dtype)
            | problem.rows.noise_arguments(problem.noise)  # type: ignore[union-attr]
            | {"table": self.table, "statistics": self._statistics, "ceilings": self._ceilings}
            | {
                "method": name,
                "rule": rule,
                "loss": loss,
                "loss_setting": float(setting),
                "outputs": math.prod(problem.output_shape),
                "intercept": problem.intercept,
                "has_kinks": problem.has_kinks,
                "batch": method.batch_size,
                "seed": np.asarray(tuning.seed).tolist(),
                "refines": method.refines,
                "averages": averages,
                "running_steps": method.running_steps(problem),
            }
        )

    def _copy(self, array: Any) -> np.ndarray:
        copy = aligned_zeros(array.shape, self._problem.dtype)
        copy[...] = array
        return copy

    def _stacked(self) -> np.ndarray:
        return aligned_zeros(
            (self._problem.width + 1, *self._problem.output_shape), self._problem.dtype
        )

    def _write(self, field: str, values: Params) -> None:
        """A number for each column serves all of its outputs."""
        stacked = self._stacked()
        stacked[:-1] = expand(values.coef, stacked.ndim)
        stacked[-1] = 0 if values.intercept is None else values.intercept
        self._run.write(field, stacked)

    def _read(self, field: str) -> Params:
        self._run.read(field, stacked := self._stacked())
        return unstack(stacked, self._problem.intercept)
