"""Runs a function of a problem where that is best: on the host, compiled, or on a mesh.

XLA takes about as long to compile a small kernel as a large one, and a set-up has hundreds. So code
takes its array functions from `problem.xp`, and NumPy runs it where the arrays are at hand.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from noisyvr_jax import kernels
from noisyvr_jax._arrays import in_dtype, in_float64, in_numpy
from noisyvr_jax._tracing import is_traced, outside_traces
from noisyvr_jax.problems.host_rows import MOST_WIDENED, HostRows
from noisyvr_jax.problems.noises import Dropout, Gaussian, Poisson
from noisyvr_jax.problems.rows import AXIS, DeviceRows

if TYPE_CHECKING:
    from noisyvr_jax.problems.problem import Problem

T = TypeVar("T")

SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()

# The kernels fit this many entries in a few seconds, about what JAX's passes take to compile.
_MOST_FETCHED_ENTRIES = 2**24
# Beside epochs on a click log of 15 million entries, NumPy's set-up takes 0.2 s longer than XLA's.
_MOST_ASSISTED_ENTRIES = 2**22


def suits_kernels(problem: Problem) -> bool:
    """Whether the kernels, if they are built, can take this problem's exact passes."""
    is_narrow = problem.rows.values.dtype.itemsize < 4
    known = _has_built_in_noise(problem) and not problem.loss_fn.is_custom and not is_narrow
    return problem.rows.mesh is None and (problem.noise is None or known)


def is_built_in(problem: Problem) -> bool:
    """Whether the loss and the penalty are built in, so that neither runs a user's JAX code."""
    return not problem.loss_fn.is_custom and problem.separable_penalty


def can_call_back(problem: Problem) -> bool:
    """Whether a trace may hand the problem to the host, which then cannot run a user's JAX code."""
    return kernels.extension is not None and suits_kernels(problem) and is_built_in(problem)


def suits_epoch_kernel(problem: Problem) -> bool:
    """Whether its epochs are for the kernel, if that is built: on a CPU, or with few entries."""
    values = problem.rows.values
    is_narrow = values.dtype.itemsize < 4
    widens = is_narrow and problem.dtype == np.float32 and values.size <= MOST_WIDENED
    is_readable = values.dtype == problem.dtype or widens
    is_known = problem.rows.mesh is None and is_built_in(problem) and _has_built_in_noise(problem)
    has_kernel = is_known and problem.loss_fn.kernel() is not None
    return has_kernel and is_readable and _is_cheap_to_fetch(problem)


def runs_on_host(problem: Problem, *others: object) -> bool:
    """Whether all is concrete, and the rows are on a CPU or are few enough to fetch."""
    known = problem.rows.mesh is None and _has_built_in_noise(problem)
    return known and is_concrete(problem, others) and _is_cheap_to_fetch(problem)


def can_run_on_kernels(problem: Problem, *others: object) -> bool:
    has_kernels = kernels.extension is not None
    return has_kernels and suits_kernels(problem) and runs_on_host(problem, others)


def can_set_up_on_host(problem: Problem, *others: object) -> bool:
    """Whether the host can do what surrounds the epochs, and all the arguments are concrete."""
    length = problem.rows.mean_length if problem.sparse_steps else problem.width
    fits = problem.rows.shape[0] * length <= _MOST_ASSISTED_ENTRIES and problem.rows.mesh is None
    # Rows that are views would have to be averaged first.
    known = (problem.custom_noise and not problem.has_views) or _has_built_in_noise(problem)
    return fits and known and is_concrete(problem, others)


def working_dtype(problem: Problem) -> np.dtype | None:
    """The dtype for exact passes outside a trace: float64, if the device and a user's code take it.

    It is None if that code closes over a traced value, so that the passes must be traced too.
    """
    for dtype in (np.float64, problem.dtype)[_needs_own_dtype(problem) :]:
        with contextlib.suppress(TypeError):
            return None if is_traced(_closed_over(problem, dtype)) else np.dtype(dtype)
    return problem.dtype


@contextlib.contextmanager
def on_host(
    problem: Problem, dtype: DTypeLike = np.float64, threads: int | None = None
) -> Iterator[Problem]:
    """The problem in NumPy's arrays, for code that takes its array functions from `problem.xp`.

    Whatever the `dtype`, sums over the rows are taken in float64. Inside the block NumPy, like
    JAX, does not warn of overflow.
    """
    # Until glibc has freed a large block, it hands NumPy's temporaries back to the system, and each
    # new one costs page faults. Without this line, a first Poisson fit takes up to twice as long.
    np.empty(2**24, np.uint8)
    assert isinstance(problem.rows, DeviceRows)
    rows = HostRows.viewing(problem.rows, dtype, threads)
    with np.errstate(all="ignore"):
        yield problem.with_fields(rows=rows, **host_fields(problem, dtype))


def host_fields(problem: Problem, dtype: DTypeLike, data: bool = True) -> dict[str, Any]:
    """The problem's fields other than its rows, in NumPy. Without `data`, only its settings."""
    names = ["loss_fn", "lost_variance", "sample", *["positives_first"] * data]
    fields = problem.column_settings() | {name: getattr(problem, name) for name in names}
    # A coefficient that is on a bound must stay there when it is rounded to the problem's dtype.
    fields["bounds"] = to_host(problem.bounds, problem.dtype)
    return to_host(fields | (problem.row_arrays() if data else {}), dtype)


def off_host(problem: Problem) -> Problem:
    """Undoes `on_host`, so that compiled code can take the problem."""
    if not isinstance(problem.rows, HostRows):
        return problem
    rows = problem.rows.origin
    assert rows is not None
    return problem.with_fields(rows=rows, **host_fields(problem, rows.dtype))


def in_jax(problem: Problem, function: Callable[..., T], *arguments: object) -> T:
    """`function(problem, *arguments)`, where that runs a user's code or draws noise.

    The host compiles that one function, and gets its results as NumPy's arrays.
    """
    if problem.xp is not np:
        return function(problem, *arguments)
    return in_numpy(run(function, off_host(problem), *arguments))


def draws_in_kernels(problem: Problem) -> bool:
    """Whether the problem is on the host, and the kernels can draw its noise there."""
    rows = problem.rows
    if not isinstance(rows, HostRows) or rows.team is None:
        return False
    return problem.noise is None or (_has_built_in_noise(problem) and rows.native is not None)


def drawing(problem: Problem, function: Callable[..., T], *arguments: object) -> T:
    """`in_jax`, for a function that can also have the kernels draw its noise."""
    if draws_in_kernels(problem) and not problem.loss_fn.is_custom:
        return function(problem, *arguments)
    return in_jax(problem, function, *arguments)


def run(
    function: Callable[..., T],
    problem: Problem,
    *arguments: object,
    inputs: tuple[object, ...] = (),
    outputs: object = WHOLE,
    donate: tuple[int, ...] = (),
) -> T:
    """`function(problem, *arguments)`: a plain call on the host, and otherwise a compiled one.

    Args:
        function: On a mesh it runs on each device, with that device's shard of the rows.
        problem: Its first argument.
        arguments: Its others.
        inputs: On a mesh, the `PartitionSpec`s of the first few of those. The rest are whole.
        outputs: Those of its result.
        donate: The places of the arguments whose memory it may use again.
    """
    if problem.xp is np:
        return function(problem, *in_numpy(arguments))
    problem, mesh = problem.unlabelled(), problem.rows.mesh
    if mesh is None:
        return jax.jit(function, donate_argnums=donate)(problem, *arguments)
    program = jax.jit(_on_each_device(function, inputs, outputs), donate_argnums=donate)
    placed = on_mesh((problem, *arguments), mesh)
    # The caller may be inside `jax.set_mesh`, with other names for the same devices.
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        return program(*placed)


@functools.cache
def _on_each_device(
    function: Callable[..., T], inputs: tuple[object, ...], outputs: object
) -> Callable[..., T]:
    @functools.wraps(function)
    def program(problem: Problem, *arguments: object) -> T:
        own = jax.tree.map(lambda _: WHOLE, problem)
        own = own.with_fields(rows=SPLIT, **problem.row_arrays(lambda _: SPLIT))
        specs = own, *inputs, *[WHOLE] * (len(arguments) - len(inputs))
        return jax.shard_map(
            function, mesh=problem.rows.mesh, in_specs=specs, out_specs=outputs, check_vma=False
        )(problem, *arguments)

    return program


def specs_of(kind: type[T], **fields: object) -> T:
    """A named tuple of `PartitionSpec`s, which are whole but for the given `fields`."""
    return kind(**dict.fromkeys(kind._fields, WHOLE) | fields)  # type: ignore[attr-defined]


def on_mesh(tree: T, mesh: Mesh) -> T:
    """The arrays on `mesh`, whole or split as they were. Those of other devices become NumPy's."""

    def place(x: object) -> object:
        if not isinstance(x, jax.Array) or is_traced(x) or getattr(x.sharding, "mesh", 0) == mesh:
            return x
        if x.sharding.device_set != set(mesh.devices.flat):
            return jax.device_get(x)
        spec = WHOLE if x.sharding.is_fully_replicated else PartitionSpec(mesh.axis_names)
        return jax.device_put(x, NamedSharding(mesh, spec))

    return jax.tree.map(place, tree)


def widened(problem: Problem, dtype: DTypeLike) -> Problem:
    """In a compiled program: the problem in `dtype`. Its entries are cast as they are read."""
    if dtype == problem.dtype:
        return problem
    assert isinstance(problem.rows, DeviceRows)
    rows = dataclasses.replace(problem.rows, widened=np.dtype(dtype))
    bounds = jax.tree.map(lambda x: x.astype(problem.dtype), problem.bounds)
    return problem.with_fields(rows=rows, bounds=bounds, **in_dtype(problem.row_arrays(), dtype))


def computed(
    function: Callable[..., T],
    problem: Problem,
    *arguments: object,
    dtype: DTypeLike = np.float64,
    outputs: object = WHOLE,
) -> T:
    """`function(problem, *arguments)` as JAX arrays: run on the host if possible, or compiled."""
    if not runs_on_host(problem, arguments):
        return run(function, problem, *arguments, outputs=outputs)
    return from_host(with_numpy(function, problem, *arguments, dtype=dtype), problem)


def with_numpy(
    function: Callable[..., T], problem: Problem, *arguments: object, dtype: DTypeLike = np.float64
) -> T:
    """`function(problem, *arguments)` on the host in `dtype`, cast to the problem's dtype."""
    with on_host(problem, dtype) as host:
        return in_dtype(function(host, *to_host(arguments, dtype)), problem.dtype)


def exactly(function: Callable[..., T], problem: Problem, *arguments: object) -> T:
    """`computed`, for a function that takes exact passes. The host needs the kernels for those."""
    if can_run_on_kernels(problem, arguments):
        return computed(function, problem, *arguments)
    if not is_concrete(problem, arguments) or _needs_own_dtype(problem):
        return run(function, problem, *arguments)
    with outside_traces(), in_float64():
        return run(_in_float64(function), problem, *arguments)


def to_host(tree: T, dtype: DTypeLike = np.float64) -> T:
    return in_dtype(in_numpy(tree), dtype)


def from_host(tree: T, problem: Problem) -> T:
    """The host's results as JAX arrays, on the device that the problem was put on."""
    values = problem.rows.values
    devices = values.devices() if getattr(values, "committed", False) else ()
    with outside_traces():
        return jax.device_put(tree, *devices if len(devices) == 1 else ())


@functools.cache
def _in_float64(function: Callable[..., T]) -> Callable[..., T]:
    @functools.wraps(function)
    def wide(problem: Problem, *arguments: object) -> T:
        found = function(widened(problem, np.float64), *in_dtype(arguments, np.float64))
        return in_dtype(found, problem.dtype)

    return wide


def _needs_own_dtype(problem: Problem) -> bool:
    """A TPU has no float64, and a user's noise may be a network that works in float32 alone."""
    return jax.default_backend() == "tpu" or problem.custom_noise


def _is_cheap_to_fetch(problem: Problem) -> bool:
    values = problem.rows.values
    if is_traced(values):
        on_cpu = jax.default_backend() == "cpu"
    else:
        devices = values.devices() if isinstance(values, jax.Array) else ()
        on_cpu = all(x.platform == "cpu" for x in devices)
    return on_cpu or problem.rows.shape[0] * problem.rows.mean_length <= _MOST_FETCHED_ENTRIES


def is_concrete(problem: Problem, others: object) -> bool:
    """Whether no array is traced or lies in another process."""
    arrays = [x for x in jax.tree.leaves((problem, others)) if isinstance(x, jax.Array)]
    if is_traced(arrays) or not all(x.is_fully_addressable for x in arrays):
        return False
    try:
        return not is_traced(_closed_over(problem, np.float64))
    except TypeError:
        return False


def _has_built_in_noise(problem: Problem) -> bool:
    """Another noise's methods use JAX, and would be compiled for each block."""
    return problem.noise is None or type(problem.noise) in (Dropout, Gaussian, Poisson)


def _closed_over(problem: Problem, dtype: DTypeLike) -> list[object]:
    """The arrays that a user's loss and penalty hold. Raises TypeError if they refuse the dtype."""
    if is_built_in(problem):
        return []

    def use(coef: Array, target: Array) -> object:
        slope = problem.loss_fn.slope(coef[:1], target[None])
        if problem.separable_penalty:
            return slope
        return slope, problem.penalty.prox(coef, 1.0), problem.penalty.value(coef)

    coef = jax.ShapeDtypeStruct((problem.width, *problem.output_shape), dtype)
    kind = np.int32 if problem.loss_fn.labels == "classes" else dtype
    target = jax.ShapeDtypeStruct(problem.targets.shape[1:], kind)
    with in_float64() if dtype == np.float64 else contextlib.nullcontext():
        return list(jax.make_jaxpr(use)(coef, target).consts)
