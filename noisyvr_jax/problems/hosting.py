"""Decides where a task's passes run, and moves the task and its results to the host and back."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from noisyvr_jax import kernels
from noisyvr_jax._arrays import in_dtype, in_float64, in_numpy
from noisyvr_jax._checks import is_traced
from noisyvr_jax.kernels.matrix import MOST_WIDENED
from noisyvr_jax.problems.host_rows import HostRows
from noisyvr_jax.problems.noises import Dropout, Gaussian, Poisson
from noisyvr_jax.problems.rows import decoded
from noisyvr_jax.problems.task import ROW_ARRAYS, Task

T = TypeVar("T")

# The kernels fit so many in a few seconds, which is about what the passes take to compile.
_MOST_FETCHED_ENTRIES = 2**24
# Beside epochs on a click log of 15 million entries, NumPy's set-up takes 0.2 s longer than XLA's.
_MOST_ASSISTED_ENTRIES = 2**22


def suits_kernels(task: Task) -> bool:
    """Whether the kernels, if they are built, can take this task's exact passes."""
    is_narrow = task.rows.values.dtype.itemsize < 4
    known = _has_built_in_noise(task) and isinstance(task.loss_spec, str) and not is_narrow
    return task.axis is None and (task.noise is None or known)


def is_built_in(task: Task) -> bool:
    """Whether the loss and the penalty are."""
    return isinstance(task.loss_spec, str) and task.separable_penalty


def can_call_back(task: Task) -> bool:
    """Whether a trace may hand the task to the host, which then cannot run a user's JAX code."""
    return kernels.extension is not None and suits_kernels(task) and is_built_in(task)


def suits_epoch_kernel(task: Task) -> bool:
    """Whether its epochs are for the kernel, if that is built: on a CPU, or with few entries."""
    values = task.rows.values
    widens = values.dtype.itemsize < 4 and task.dtype == np.float32 and values.size <= MOST_WIDENED
    is_readable = values.dtype == task.dtype or widens
    is_known = task.axis is None and is_built_in(task) and _has_built_in_noise(task)
    return is_known and is_readable and _is_near(task)


def runs_on_host(task: Task, *others: Any) -> bool:
    """Whether all is concrete, and the rows are on a CPU or are few enough to fetch."""
    known = task.axis is None and _has_built_in_noise(task)
    return known and is_at_hand(task, others) and _is_near(task)


def can_assist_epochs(task: Task, *others: Any) -> bool:
    """Whether the host can do what surrounds the epochs, and all the arguments are concrete."""
    length = task.rows.mean_length if task.sparse_steps else task.width
    fits = task.rows.shape[0] * length <= _MOST_ASSISTED_ENTRIES and task.axis is None
    # Rows that are views would have to be averaged first.
    known = (task.custom_noise and not task.has_views) or _has_built_in_noise(task)
    return fits and known and is_at_hand(task, others)


def working_dtype(task: Task) -> Any:
    """The dtype for exact passes outside a trace: float64, if the device and a user's code take it.

    It is None if that code closes over a traced value, so that the passes must be traced too.
    """
    for dtype in (np.float64, task.dtype)[_needs_own_dtype(task) :]:
        with contextlib.suppress(TypeError):
            return None if is_traced(_closed_over(task, dtype)) else np.dtype(dtype)
    return task.dtype


@contextlib.contextmanager
def on_host(task: Task, dtype: Any = np.float64, threads: int | None = None) -> Iterator[Task]:
    """The task in NumPy's arrays, for code that takes its array functions from `task.xp`.

    Whatever the `dtype`, sums over the rows are taken in float64. Inside the block NumPy is as
    silent of overflow as JAX is.
    """
    # Until glibc has freed a large block, it hands NumPy's temporaries back to the system, and each
    # new one costs page faults. Without this line, a first Poisson fit takes up to twice as long.
    np.empty(2**24, np.uint8)
    rows = in_numpy(task.rows)
    arrays: Any = rows.values, getattr(rows, "indptr", None), getattr(rows, "columns", None)
    if rows.is_dense:
        arrays = decoded(rows.values).reshape(rows.shape), None, None
    labels = getattr(rows, "labels", None)
    host: Any = HostRows(*arrays, rows.shape, np.dtype(dtype), rows.count, labels, threads)  # type: ignore[call-arg]
    fields = {name: getattr(task, name) for name in (*ROW_ARRAYS, "by_class")}
    with np.errstate(all="ignore"):
        fields = to_host(fields, dtype) | host_settings(task, dtype)
        yield dataclasses.replace(task, rows=host, origin=task, **fields)


def host_settings(task: Task, dtype: Any) -> dict[str, Any]:
    """The task's fields that are not data, in NumPy's arrays."""
    fields = task.settings() | {
        "lost_variance": task.lost_variance,
        "loss_family": task.loss_family,
        "sample": task.sample,
    }
    # A coefficient that is on a bound must stay there when it is rounded to the task's dtype.
    return to_host(fields | {"bounds": to_host(task.bounds, task.dtype)}, dtype)


def widened(task: Task, dtype: Any) -> Task:
    """In a compiled program: the task in `dtype`. Its entries are cast as they are read."""
    if dtype == task.dtype:
        return task
    rows = dataclasses.replace(task.rows, widened=np.dtype(dtype))
    bounds = jax.tree.map(lambda x: x.astype(task.dtype), task.bounds)
    return dataclasses.replace(
        task, rows=rows, bounds=bounds, **in_dtype(task.row_arrays(lambda x: x), dtype)
    )


def computed(function: Callable[..., T], task: Task, *arguments: Any) -> T:
    """`function(task, *arguments)` in JAX's arrays: on the host where that can be, or compiled."""
    if not runs_on_host(task, arguments):
        return jax.jit(function)(task, *arguments)
    return from_host(on_kernels(function, task, *arguments), task)


def on_kernels(function: Callable[..., T], task: Task, *arguments: Any) -> T:
    """`function(task, *arguments)` on the host in float64, as arrays of the task's dtype."""
    with on_host(task) as host:
        return in_dtype(function(host, *to_host(arguments)), task.dtype)


def can_run_on_kernels(task: Task, *others: Any) -> bool:
    return kernels.extension is not None and suits_kernels(task) and runs_on_host(task, others)


def exactly(function: Callable[..., T], task: Task, *arguments: Any) -> T:
    """`computed`, for a function that takes exact passes. The host needs the kernels for those."""
    if can_run_on_kernels(task, arguments):
        return computed(function, task, *arguments)
    if not is_at_hand(task, arguments) or _needs_own_dtype(task):
        return jax.jit(function)(task, *arguments)
    with jax.core.eval_context(), in_float64():
        return jax.jit(_in_float64(function))(task, *arguments)


def to_host(tree: T, dtype: Any = np.float64) -> T:
    return in_dtype(in_numpy(tree), dtype)


def from_host(tree: T, task: Task) -> T:
    """The host's results as JAX arrays, on the device that the task was put on."""
    values = task.rows.values
    devices = values.devices() if getattr(values, "committed", False) else ()
    with jax.core.eval_context():
        return jax.device_put(tree, *devices if len(devices) == 1 else ())


@functools.cache
def _in_float64(function: Callable[..., T]) -> Callable[..., T]:
    @functools.wraps(function)
    def wide(task: Task, *arguments: Any) -> T:
        found = function(widened(task, np.float64), *in_dtype(arguments, np.float64))
        return in_dtype(found, task.dtype)

    return wide


def _needs_own_dtype(task: Task) -> bool:
    """A TPU has no float64, and a user's noise may be a network that works in float32 alone."""
    return jax.default_backend() == "tpu" or task.custom_noise


def _is_near(task: Task) -> bool:
    values = task.rows.values
    if is_traced(values):
        on_cpu = jax.default_backend() == "cpu"
    else:
        devices = values.devices() if isinstance(values, jax.Array) else ()
        on_cpu = all(x.platform == "cpu" for x in devices)
    return on_cpu or task.rows.shape[0] * task.rows.mean_length <= _MOST_FETCHED_ENTRIES


def is_at_hand(task: Task, others: Any) -> bool:
    """Whether nothing is traced, or lies in another process."""
    arrays = [x for x in jax.tree.leaves((task, others)) if isinstance(x, jax.Array)]
    if is_traced(arrays) or not all(x.is_fully_addressable for x in arrays):
        return False
    try:
        return not is_traced(_closed_over(task, np.float64))
    except TypeError:
        return False


def _has_built_in_noise(task: Task) -> bool:
    """Another noise's methods use JAX, and would be compiled for each block."""
    return task.noise is None or type(task.noise) in (Dropout, Gaussian, Poisson)


def _closed_over(task: Task, dtype: Any) -> list[Any]:
    """The arrays that a user's loss and penalty hold. Raises TypeError if they refuse the dtype."""
    if is_built_in(task):
        return []

    def use(coef: Any, target: Any) -> Any:
        slope = task.loss.slope(coef[0], target)
        if task.separable_penalty:
            return slope
        return slope, task.penalty.prox(coef, 1.0), task.penalty.value(coef)

    coef = jax.ShapeDtypeStruct((task.width, *task.output_shape), dtype)
    kind = np.int32 if task.loss.labels == "classes" else dtype
    with in_float64() if dtype == np.float64 else contextlib.nullcontext():
        return list(
            jax.make_jaxpr(use)(coef, jax.ShapeDtypeStruct(task.targets.shape[1:], kind)).consts
        )
