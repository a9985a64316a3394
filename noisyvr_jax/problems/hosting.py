"""Decides whether NumPy can work on a task, and moves the task and its results there and back."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from noisyvr_jax._backend import in_float64
from noisyvr_jax._checks import is_traced
from noisyvr_jax.problems.conversion import aligned_zeros
from noisyvr_jax.problems.host_rows import HostRows, Workers
from noisyvr_jax.problems.noises import Dropout, Gaussian, Poisson
from noisyvr_jax.problems.rows import SparseRows
from noisyvr_jax.problems.task import Task

T = TypeVar("T")

_MOST_ENTRIES = 2**24  # On a click log of twice as many, compiling is as quick, in less memory.


def suits_host(task: Task) -> bool:
    """Whether the host is the quickest way, wherever the task's arrays may come from."""
    rows = task.rows
    small = rows.shape[0] * rows.mean_length <= _MOST_ENTRIES
    return (
        small and task.axis is None and _has_built_in_noise(task) and jax.default_backend() == "cpu"
    )


def is_built_in(task: Task) -> bool:
    """Whether no code of the user's is part of the objective."""
    return _has_built_in_noise(task) and isinstance(task.loss_spec, str) and task.separable_penalty


def can_call_back(task: Task) -> bool:
    """Whether a traced task that `is_built_in` may be handed to the host."""
    return suits_host(task) and jax.sharding.get_abstract_mesh().empty


def runs_on_host(task: Task, *others: Any) -> bool:
    """Whether a task with an exact objective suits the host, and it and the others are concrete."""
    arrays = [x for x in jax.tree.leaves((task, others)) if isinstance(x, jax.Array)]
    if not suits_host(task) or is_traced(arrays):
        return False
    return all(x.is_fully_addressable for x in arrays) and _takes_float64(task)


@contextlib.contextmanager
def on_host(task: Task) -> Iterator[Task]:
    """The task in float64, for code that takes its arrays and loops from `task.backend`.

    Inside the block NumPy is as silent of overflow as JAX is.
    """
    rows, workers = task.rows, Workers()
    values, shape = np.asarray(rows.values), rows.shape
    if isinstance(rows, SparseRows):
        arrays = values, np.asarray(rows.indptr), np.asarray(rows.columns)
    else:
        arrays = values.reshape(shape), None, None  # type: ignore[assignment]
    names = "targets", "weights", "target_rest", "offsets", "l2", "noise_box", "lost_variance"
    fields = {name: getattr(task, name) for name in names}
    if task.separable_penalty:
        fields["penalty_box"] = task.penalty_box
    host: Any = HostRows(*arrays, shape, workers)  # type: ignore[arg-type]
    with contextlib.closing(workers), np.errstate(all="ignore"):
        yield dataclasses.replace(task, rows=host, **to_host(fields))


def to_host(tree: T) -> T:
    """NumPy's arrays, with float64 for any other float."""

    def move(x: Any) -> Any:
        x = np.asarray(x)
        return x if x.dtype.kind in "biu" else x.astype(np.float64, copy=False)

    return jax.tree.map(move, tree)


def in_dtype(tree: T, dtype: Any) -> T:
    """The host's results as NumPy's arrays of a task's own dtypes."""

    def cast(x: Any) -> np.ndarray:
        x = np.asarray(x)
        wanted = {"f": dtype, "b": bool}.get(x.dtype.kind, np.int32)
        if x.dtype == wanted:
            return x
        copy = aligned_zeros(x.shape, wanted)
        with np.errstate(over="ignore"):
            copy[...] = x
        return copy

    return jax.tree.map(cast, tree)


def from_host(tree: T, task: Task) -> T:
    """The host's results as JAX arrays of the task's dtypes, on the device that it was put on."""
    values = task.rows.values
    devices = values.devices() if getattr(values, "committed", False) else ()
    with jax.core.eval_context():
        return jax.device_put(in_dtype(tree, task.dtype), *devices if len(devices) == 1 else ())


def _has_built_in_noise(task: Task) -> bool:
    """Another noise's methods use JAX, and would be compiled for each block."""
    return task.noise is None or type(task.noise) in (Dropout, Gaussian, Poisson)


def _takes_float64(task: Task) -> bool:
    """Whether the user's loss and penalty work in float64, and close over nothing traced."""
    if is_built_in(task):
        return True
    if task.noise is not None and not isinstance(task.loss_spec, str):
        return False

    def use(coef: Any, target: Any) -> Any:
        slope = task.loss.slope(coef[0], target)
        if task.separable_penalty:
            return slope
        return slope, task.penalty.prox(coef, 1.0), task.penalty.value(coef)

    coef = jax.ShapeDtypeStruct((task.width, *task.output_shape), np.float64)
    kind = np.int32 if task.loss.labels == "classes" else np.float64
    try:
        with in_float64():
            traced = jax.make_jaxpr(use)(coef, jax.ShapeDtypeStruct(task.targets.shape[1:], kind))
    except TypeError:
        return False
    return not is_traced(traced.consts)
