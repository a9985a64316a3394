"""Runs epochs in the kernel, which takes the steps of `scan`. It needs no JAX program."""

import math

import numpy as np
import optax
from jax import Array

from noisyvr_jax import kernels
from noisyvr_jax._arrays import aligned_zeros, expand, in_dtype
from noisyvr_jax.epochs.methods import Method, Rule
from noisyvr_jax.epochs.schedule import Average, Epoch, EpochState, Tuning, centres_outputs
from noisyvr_jax.optimizers.adaptive import Bounds
from noisyvr_jax.optimizers.schedules import rates_at
from noisyvr_jax.optimizers.ssag import SSAGState, beta_at
from noisyvr_jax.problems.host_rows import HostRows
from noisyvr_jax.problems.params import Params, unstack
from noisyvr_jax.problems.problem import Problem

# Limits on one call, so that Python can handle Ctrl-C and the call's arrays stay in the cache.
_MOST_WORK, _MOST_SAMPLES = 2**26, 2**15


class KernelRun:
    """A run whose parameters the kernel holds, in a layout of its own. It changes in place.

    Attributes:
        table: The table of S-SAGA or S-MISO, or None.
    """

    def __init__(self, problem: Problem, method: Method, tuning: Tuning, first: EpochState) -> None:
        """The problem is from `placement.on_host`."""
        assert isinstance(problem.rows, HostRows)
        self._problem, self._method, self._tuning = problem, method, tuning
        params, state, average = first
        self._state, self._weight = state, average and average.weight
        self.table = self._copy(getattr(state, method.table)) if method.table else None
        self._statistics = None
        self._count = state.count if method.name in ("ssag", "smiso") else 0
        mean = getattr(state, "m", None) or getattr(state, "z_mean", None) or tuning.feature_mean
        if method.name == "ssag":
            self._statistics = np.append(state.a_tilde, state.s).astype(problem.dtype)
            mean = optax.tree.scale(self._summed(), state.mean) if method.running else mean
        self._ceilings = None if tuning.curvatures is None else np.empty_like(tuning.curvatures)

        kind = kernels.extension.Run32 if problem.dtype == np.float32 else kernels.extension.Run64
        self._run = kind(problem.rows.native, self._arguments(problem.rows, average is not None))
        self._write("coef", params)
        if mean is not None:
            self._write("mean", mean)
        if average is not None:
            self._write("average", average.mean)
            self._write("residual", average.residual)
            self._run.set_average_weight(float(average.weight))
        self._bounds, self._has_stiffness = [], False
        if isinstance(tuning.bounds, Bounds):
            self._bounds = [np.append(*x).astype(problem.dtype) for x in tuning.bounds]

    def run_epoch(self, epoch: Epoch) -> None:
        problem, method, run = self._problem, self._method, self._run
        self._set_steps(epoch)
        start, batch = int(epoch.start), method.batch_size
        samples = method.steps * batch if epoch.samples is None else int(epoch.samples)
        rows = problem.rows
        length = rows.num_entries / rows.shape[0] if problem.sparse_steps else problem.width
        most = min(_MOST_WORK / (length + 1) / math.prod(problem.output_shape), _MOST_SAMPLES)
        shuffled_at, stride = method.shuffled_at(epoch.start), max(int(most) // batch, 1) * batch
        shuffle = -1 if shuffled_at is None else int(shuffled_at)
        for done in range(0, samples, stride):
            first, taken = start + done // batch, min(stride, samples - done)
            counts = problem.xp.arange(first, first - (-taken // batch), dtype=np.int32)
            pace = epoch.pace(counts)
            betas = pace.rates if self._statistics is None else self._betas(counts)
            run.take_steps(first, taken, shuffle, *pace, betas)
        weight, self._count = run.end_epoch(), start - (-samples // batch)
        self._weight = None if self._weight is None else weight
        if centres_outputs(problem, method):
            run.level(problem.has_l1)

    def snapshot(self) -> EpochState:
        """The table in it is the run's own, and goes on changing with the run."""
        method, state, problem = self._method, self._state, self._problem
        count = problem.xp.int32(self._count)
        if method.has_slopes:
            state = state._replace(a=self.table, m=self._read("mean"))
        elif method.name == "smiso":
            state = type(state)(self.table, self._read("mean"), count)
        elif self._statistics is not None:
            a_tilde = problem.xp.array(self._statistics[:-1]).reshape(problem.output_shape)
            mean = None
            if method.running:
                mean = optax.tree.scale(1 / max(self._summed(), 1), self._read("mean"))
            state = SSAGState(a_tilde, self._statistics[-1], count, mean)
        average = None
        if self._weight is not None:
            weight = problem.xp.asarray(self._weight, problem.dtype)
            average = Average(self._read("average"), self._read("residual"), weight)
        return EpochState(self._read("coef"), state, average)

    def answer(self) -> Params:
        """The average, once it has begun, and otherwise the last iterate."""
        return self._read("average" if self._weight else "coef")

    def _set_steps(self, epoch: Epoch) -> None:
        problem, bounds = self._tuning.of_steps(self._problem), self._tuning.bounds
        if self._ceilings is not None:
            self._ceilings[:] = epoch.ceilings
        if epoch.inverse is not None:
            *arrays, intercept = epoch.inverse
            self._run.set_metric(*arrays, float(intercept))
        elif epoch.adaptation is not None and epoch.adaptation.mean_slope > 0:
            self._run.adapt(*self._bounds, *map(float, epoch.adaptation))
            self._has_stiffness = False
        elif isinstance(bounds, Bounds) and not self._has_stiffness:
            coef, intercept = bounds.stiffness
            self._write("stiffness", Params(coef + problem.regulariser.l2, intercept))
            self._has_stiffness = True

    def _betas(self, counts: Array) -> Array:
        beta, dtype = self._method.beta_box.open(), self._problem.dtype
        return beta_at(None, counts, dtype) if beta is None else rates_at(beta, counts, dtype)

    def _summed(self) -> int:
        """How many steps' features the running mean has taken in."""
        return min(int(self._count), self._method.running_steps(self._problem))

    def _arguments(self, rows: HostRows, averages: bool) -> dict[str, object]:
        method, tuning, problem = self._method, self._tuning, self._tuning.of_steps(self._problem)
        regulariser, pool = problem.regulariser, tuning.pool
        kernel = problem.loss_fn.kernel()
        assert kernel is not None
        rule = "metric" if method.rule is Rule.METRIC else "by_column"
        if method.name == "smiso":
            rule = "mean"
        elif method.rule is Rule.WHOLE and problem.sparse_steps:
            rule = "scaled"
        lower, upper = regulariser.bounds or (-np.inf, np.inf)
        arrays: dict[str, object] = {"l2": regulariser.l2, "l1": regulariser.l1}
        arrays |= {"lower": lower, "upper": upper}
        arrays |= {"weights": problem.weights, "offsets": problem.offsets, "rarity": tuning.rarity}
        arrays |= {"pool_rows": pool.rows, "pool_sizes": pool.sizes, "extras": pool.extras}
        arrays |= {"importance": pool.importance, "by_class": problem.positives_first}
        arrays["targets"] = problem.targets.astype(problem.dtype, copy=False)
        return {
            **in_dtype(arrays, problem.dtype),
            **rows.noise_arguments(problem.noise),
            "table": self.table,
            "statistics": self._statistics,
            "ceilings": self._ceilings,
            "method": "ssaga"
            if method.has_slopes and not method.takes_taylor_steps(problem)
            else method.name,
            "rule": rule,
            "loss": kernel[0],
            "loss_setting": float(kernel[1]),
            "outputs": math.prod(problem.output_shape),
            "intercept": problem.intercept,
            "has_kinks": problem.has_kinks,
            "batch": method.batch_size,
            "seed": np.asarray(tuning.seed).tolist(),
            "refines": method.refines,
            "averages": averages,
            "running_steps": method.running_steps(problem),
        }

    def _copy(self, array: Array) -> Array:
        copy = aligned_zeros(array.shape, self._problem.dtype)
        copy[...] = array
        return self._problem.xp.asarray(copy)

    def _stacked(self) -> np.ndarray:
        problem = self._problem
        return aligned_zeros((problem.width + 1, *problem.output_shape), problem.dtype)

    def _write(self, field: str, values: Params) -> None:
        """A number for each column serves all of its outputs."""
        stacked = self._stacked()
        stacked[:-1] = expand(values.coef, stacked.ndim)
        stacked[-1] = 0 if values.intercept is None else values.intercept
        self._run.write(field, stacked)

    def _read(self, field: str) -> Params:
        self._run.read(field, stacked := self._stacked())
        return unstack(stacked, self._problem.intercept)
