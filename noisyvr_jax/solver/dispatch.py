"""Runs a function on the host from inside a program that is compiled for one CPU.

Anywhere else the same function is traced in its place: for an accelerator, for several devices,
and in a program that is exported, which cannot call back. JAX only knows which it is when it lowers
the program, hence a primitive.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir


class _Ways(NamedTuple):
    """Two functions from a list of arrays to a list with the shapes and dtypes `like`."""

    host: Callable[..., list[Any]]
    traced: Callable[..., list[Any]]
    like: tuple[jax.ShapeDtypeStruct, ...]


def on_host_if_possible(host: Any, traced: Any, like: Any, *arguments: Any) -> Any:
    """`host(*arguments)`, or else `traced(*arguments)`. Both give a pytree that is `like` this one.

    It has no derivative. Under `vmap`, the host takes the runs in turn.
    """
    leaves, inputs = jax.tree.flatten(arguments)
    shapes, outputs = jax.tree.flatten(like)

    def flat(function: Any) -> Callable[..., list[Any]]:
        return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(inputs, leaves)))

    ways = _Ways(flat(host), flat(traced), tuple(shapes))
    return jax.tree.unflatten(outputs, _either.bind(*map(jax.numpy.asarray, leaves), ways=ways))


def _batch(leaves: Any, axes: Any, *, ways: _Ways) -> tuple[Any, Any]:
    size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)

    def in_turn(*leaves: np.ndarray) -> list[np.ndarray]:
        results = [np.empty(x.shape, x.dtype) for x in like]
        for k in range(size):
            run = (
                x if axis is None else x.take(k, axis) for x, axis in zip(leaves, axes, strict=True)
            )
            for whole, part in zip(results, ways.host(*run), strict=True):
                whole[k] = part
        return results

    like = tuple(jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in ways.like)
    batched = _Ways(in_turn, jax.vmap(ways.traced, tuple(axes)), like)
    return _either.bind(*leaves, ways=batched), [0] * len(like)


def _lower(context: Any, *leaves: Any, ways: _Ways, on_cpu: bool = False) -> Any:
    module = context.module_context
    alone = getattr(module.axis_context, "num_devices", None) == 1
    if on_cpu and alone and not module.lowering_parameters.for_export:
        return _call_back(context, leaves, ways)
    return mlir.lower_fun(ways.traced, multiple_results=True)(context, *leaves)


def _call_back(context: Any, leaves: Any, ways: _Ways) -> Any:
    """As `jax.pure_callback`, without its copy of the arguments to a device.

    That copy waits for a free thread of XLA's, and on few cores it can wait for ever. Wide results
    travel as pairs of words, since x64 may be off in the callback's thread.
    """

    def call(*arrays: np.ndarray) -> list[np.ndarray]:
        return [x[..., None].view(np.uint32) if x.itemsize == 8 else x for x in ways.host(*arrays)]

    def from_words(*words: Any) -> list[Any]:
        pairs = zip(words, ways.like, strict=True)
        return [x if x.dtype == y.dtype else lax.bitcast_convert_type(x, y.dtype) for x, y in pairs]

    shapes = [
        x.update(shape=(*x.shape, 2), dtype=np.dtype(np.uint32)) if x.dtype.itemsize == 8 else x
        for x in context.avals_out
    ]
    calling = context.replace(avals_out=shapes)
    words = mlir.emit_python_callback(
        calling, call, None, list(leaves), context.avals_in, shapes, has_side_effect=False
    )[0]
    joining = context.replace(avals_in=shapes)
    return mlir.lower_fun(from_words, multiple_results=True)(joining, *words)


def _run(*leaves: Any, ways: _Ways) -> list[Any]:
    return jax.device_put(ways.host(*map(np.asarray, leaves)))


def _outline(*leaves: Any, ways: _Ways) -> list[Any]:
    return [jax.core.ShapedArray(x.shape, x.dtype) for x in ways.like]


_either = Primitive("on_host_if_possible")
_either.multiple_results = True
_either.def_impl(_run)
_either.def_abstract_eval(_outline)
batching.primitive_batchers[_either] = _batch
mlir.register_lowering(_either, _lower)
mlir.register_lowering(_either, functools.partial(_lower, on_cpu=True), platform="cpu")
