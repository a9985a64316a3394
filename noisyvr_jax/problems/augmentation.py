"""A user's own noise: its checks, the arrays that it holds, and the rows that it needs."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from noisyvr_jax._checks import check_fits
from noisyvr_jax._pytrees import Box, box
from noisyvr_jax._tracing import is_traced
from noisyvr_jax.problems.rows import DenseRows, DeviceRows, MappedRows, Rows, ViewRows


class Sampler(Protocol):
    """A noise as an object. It may also have `mean(row)`."""

    def sample(self, key: Array, row: Array, /) -> Array: ...


Noise = Sampler | Callable[[Array, Array], Array]

_BATCH = 128  # Rows a call, which bounds the memory of a network's activations.
_PROBE = 8  # Enough rows to tell a perturbation from a change of units.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Views:
    """For `X` of shape (n, K, d): a sample is one of a row's K stored views.

    The objective is exact, and views in float16, bfloat16, uint8 or int8 stay so in memory.

    Examples:
        >>> views = jnp.stack([X, 0.9 * X, 1.1 * X], axis=1)
        >>> nv.Problem(views, y, noise=nv.Views()).shape == X.shape
        True
    """

    def sample(self, key: Array, row: Array) -> Array:
        """One of a row's views, each as likely as any other."""
        return jnp.asarray(row)[jax.random.randint(key, (), 0, len(row))]

    def mean(self, row: Array) -> Array:
        """The mean of a row's views."""
        return jnp.mean(row, axis=0)


def sampler(noise: Any) -> Callable[[Array, Array], Array]:
    """A noise's `sample`, or the noise itself if it is a function."""
    return getattr(noise, "sample", noise)


def raw_rows(rows: Rows) -> DeviceRows:
    """Undoes `rows_for`: a dense array has the shape that the user gave it."""
    rows = rows.raw if isinstance(rows, MappedRows) else rows
    if not isinstance(rows, DenseRows):
        assert isinstance(rows, DeviceRows)
        return rows
    values = rows.values if rows.row_shape is None else rows.values.reshape(-1, *rows.row_shape)
    return DenseRows(values, widened=rows.widened)


def rows_for(noise: Noise, raw: DeviceRows) -> Rows:
    """The rows in the form that a user's noise needs.

    The methods need features for each row that no draw changes. Where the noise only perturbs a
    row, that is the row. Otherwise one pass through the noise gives them.
    """
    shape = raw.values.shape[1:] if isinstance(raw, DenseRows) else raw.shape[1:]
    if isinstance(noise, Views):
        if len(shape) != 2:
            given = (len(raw.values) if isinstance(raw, DenseRows) else raw.shape[0], *shape)
            raise ValueError(
                f"`Views` needs a dense `X` of shape (rows, views, columns), got {given}."
            )
        return ViewRows(raw.values, widened=raw.widened)
    width = _checked_width(noise, jax.ShapeDtypeStruct(shape, raw.dtype))
    if shape == (width,):
        return raw
    if isinstance(raw, DenseRows) and len(shape) > 1:
        flat = raw.values.reshape(len(raw.values), -1)
        raw = dataclasses.replace(raw, values=flat, row_shape=shape)
    if width == math.prod(shape) and _only_perturbs(noise, raw):
        return raw
    check_fits("The rows' features", raw.shape[0] * width * raw.dtype.itemsize, "Use fewer rows.")
    features = _features(box(noise), closed_over_arrays(noise, raw), raw)
    if not is_traced(features) and not np.isfinite(features).all():
        row = np.flatnonzero(~np.isfinite(features).all(axis=1))[0]
        raise ValueError(f"The noise gave NaN or infinity for row {row}.")
    return MappedRows(features, raw=raw)


def closed_over_arrays(noise: Noise, rows: Rows) -> list[Array]:
    """What `sample` closes over, such as a network's weights, which a program must not embed.

    A noise that is a pytree of arrays needs none of this.
    """
    if any(x is not None for x in box(noise).traced):
        return []
    first = np.zeros(1, int)
    source = jax.eval_shape(lambda rows, ids: rows.sources(ids, rows.dense(ids))[0], rows, first)
    return jax.device_put(list(_traced(noise, source).consts))


def draw_features(
    noise: Noise, constants: list[Array] | None, seeds: Array, sources: Array
) -> Array:
    """One sample of each row, in a single batched call."""
    sample = sampler(noise)
    if constants:
        closed = _traced(noise, jax.ShapeDtypeStruct(sources.shape[1:], sources.dtype))
        if list(map(np.shape, closed.consts)) == list(map(np.shape, constants)):

            def sample(key: Array, row: Array) -> Array:
                return jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, constants))(key, row)[0]

    return jax.vmap(sample)(jax.vmap(_key)(seeds), sources).astype(sources.dtype)


def _key(seed: int | Array) -> Array:
    """Under `vmap`, the other generators would draw for all rows from the first row's key."""
    return jax.random.key(seed, impl="threefry2x32")


def _traced(noise: Noise, row: jax.ShapeDtypeStruct) -> ClosedJaxpr:
    return jax.make_jaxpr(lambda *args: sampler(noise)(*args))(jax.eval_shape(_key, 0), row)


def _checked_width(noise: Noise, row: jax.ShapeDtypeStruct) -> int:
    try:
        shape = getattr(jax.eval_shape(lambda x: sampler(noise)(_key(0), x), row), "shape", None)
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"The noise's `sample` fails on a row of shape {row.shape}: {error}"
        ) from error
    if shape is None or len(shape) != 1 or not shape[0]:
        raise ValueError(
            f"The noise's `sample` changes a row's shape from {row.shape} to {shape}, and must "
            "give one vector of features."
        )
    if callable(mean_of := getattr(noise, "mean", None)):
        mean = getattr(jax.eval_shape(lambda x: mean_of(x), row), "shape", None)
        if mean != shape:
            raise ValueError(
                f"The noise's `mean` changes a row's shape from {row.shape} to {mean}, where "
                f"`sample` gives {shape}."
            )
    return shape[0]


def _only_perturbs(noise: Noise, raw: DeviceRows) -> bool:
    """Whether a few samples lie nearer to their flattened rows than to zero."""
    if is_traced((noise, raw)):
        return False
    ids = jnp.linspace(0, raw.shape[0] - 1, _PROBE).astype(jnp.uint32)
    clean = raw.dense(ids)
    noisy = jax.jit(lambda x: draw_features(noise, None, ids, x))(raw.sources(ids, clean))
    return not is_traced(noisy) and np.sum(np.square(noisy - clean)) <= np.sum(np.square(noisy))


@jax.jit
def _features(noise_box: Box, constants: list[Array], raw: Rows) -> Array:
    noise, n = noise_box.open(), raw.shape[0]
    batches = -(-n // _BATCH)

    def of(ids: Array) -> Array:
        sources = raw.sources(ids, raw.dense(ids))
        if callable(getattr(noise, "mean", None)):
            return jax.vmap(noise.mean)(sources).astype(raw.dtype)
        return draw_features(noise, constants, ids, sources)

    ids = jnp.arange(batches * -(-n // batches), dtype=jnp.uint32).reshape(batches, -1)
    return lax.map(of, jnp.minimum(ids, n - 1)).reshape(ids.size, -1)[:n]
