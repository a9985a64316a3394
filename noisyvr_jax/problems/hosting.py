"""Decides whether NumPy can work on a task, and moves the task and its results there and back."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from noisyvr_jax._arrays import in_dtype, in_numpy
from noisyvr_jax._backend import in_float64
from noisyvr_jax._checks import is_traced
from noisyvr_jax._programs import run_compiled
from noisyvr_jax.problems.host_rows import HostRows, Workers
from noisyvr_jax.problems.losses import Loss
from noisyvr_jax.problems.noises import Dropout, Gaussian, Poisson
from noisyvr_jax.problems.rows import decoded
from noisyvr_jax.problems.task import ROW_ARRAYS, Task

T = TypeVar("T")

_MOST_ENTRIES = 2**24  # On a click log of twice as many, compiling is as quick, in less memory.


# Beside epochs on a click log of 15 million entries, NumPy's set-up takes 0.2 s longer than XLA's.
_MOST_ASSISTED_ENTRIES = 2**22


def suits_host(task: Task) -> bool:
    """Whether the host is the quickest way to an exact optimum, wherever the arrays come from."""
    return _is_moderate(task) and _has_built_in_noise(task)


def is_built_in(task: Task) -> bool:
    """Whether no code of the user's is part of the objective."""
    return _has_built_in_noise(task) and isinstance(task.loss_spec, str) and task.separable_penalty


def can_call_back(task: Task) -> bool:
    """Whether a traced task that `is_built_in` may be handed to the host."""
    return suits_host(task) and jax.sharding.get_abstract_mesh().empty


def runs_on_host(task: Task, *others: Any) -> bool:
    """Whether a task with an exact objective suits the host, and it and the others are concrete."""
    return suits_host(task) and _is_at_hand(task, others)


def can_assist_epochs(task: Task, *others: Any) -> bool:
    """Whether the host can do what surrounds the epochs, and all the arguments are concrete."""
    length = task.rows.mean_length if task.sparse_steps else task.width
    fits = task.rows.shape[0] * length <= _MOST_ASSISTED_ENTRIES
    # Rows that are views would have to be averaged first.
    known = (task.custom_noise and not task.has_views) or _has_built_in_noise(task)
    return fits and known and _is_moderate(task) and _is_at_hand(task, others)


@contextlib.contextmanager
def on_host(task: Task, dtype: Any = np.float64) -> Iterator[Task]:
    """The task in NumPy's arrays, for code that takes its arrays and loops from `task.backend`.

    Whatever the `dtype`, sums over the rows are taken in float64. Inside the block NumPy is as
    silent of overflow as JAX is.
    """
    # Until glibc has freed a large block, it hands NumPy's temporaries back to the system, and each
    # new one costs page faults. Without this line, a first Poisson fit takes up to twice as long.
    np.empty(2**24, np.uint8)
    rows, workers = in_numpy(task.rows), Workers()
    arrays: Any = rows.values, getattr(rows, "indptr", None), getattr(rows, "columns", None)
    if rows.is_dense:
        arrays = decoded(rows.values).reshape(rows.shape), None, None
    host: Any = HostRows(*arrays, rows.shape, workers, np.dtype(dtype), rows.count)  # type: ignore[call-arg]
    names = [*ROW_ARRAYS, "by_class", "lost_variance", "loss_family"]
    fields = {name: getattr(task, name) for name in names} | task.settings()
    # A coefficient that is on a bound must stay there when it is rounded to the task's dtype.
    fields = to_host(fields | {"bounds": to_host(task.bounds, task.dtype)}, dtype)
    with contextlib.closing(workers), np.errstate(all="ignore"):
        yield dataclasses.replace(task, rows=host, origin=task, **fields)


def computed(function: Callable[..., T], task: Task, *arguments: Any) -> T:
    """`function(task, *arguments)` in JAX's arrays: on the host where that can be, or compiled."""
    if not runs_on_host(task, arguments):
        return run_compiled(function, task, *arguments)
    with on_host(task) as host:
        return from_host(in_dtype(function(host, *to_host(arguments)), task.dtype), task)


def to_host(tree: T, dtype: Any = np.float64) -> T:
    return in_dtype(in_numpy(tree), dtype)


def from_host(tree: T, task: Task) -> T:
    """The host's results as JAX arrays, on the device that the task was put on."""
    values = task.rows.values
    devices = values.devices() if getattr(values, "committed", False) else ()
    with jax.core.eval_context():
        return jax.device_put(tree, *devices if len(devices) == 1 else ())


def _is_moderate(task: Task) -> bool:
    small = task.rows.shape[0] * task.rows.mean_length <= _MOST_ENTRIES
    return small and task.axis is None and jax.default_backend() == "cpu"


def _is_at_hand(task: Task, others: Any) -> bool:
    arrays = [x for x in jax.tree.leaves((task, others)) if isinstance(x, jax.Array)]
    if is_traced(arrays):
        return False
    return all(x.is_fully_addressable for x in arrays) and _takes_float64(task)


def _has_built_in_noise(task: Task) -> bool:
    """Another noise's methods use JAX, and would be compiled for each block."""
    return task.noise is None or type(task.noise) in (Dropout, Gaussian, Poisson)


def _takes_float64(task: Task) -> bool:
    """Whether the user's loss and penalty work in float64, and close over nothing traced."""
    if isinstance(task.loss_spec, str) and task.separable_penalty:
        return True
    if task.noise is not None and isinstance(task.loss_spec, Loss):  # Its formulas use JAX.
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
