"""Checks a user's labels and weights, and puts them in the form that a `Problem` keeps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from noisyvr_jax._arrays import expand
from noisyvr_jax._checks import InputError, is_traced
from noisyvr_jax.problems.conversion import check_unmasked, numeric, to_device
from noisyvr_jax.problems.losses import Loss
from noisyvr_jax.problems.rows import Rows

_NO_EXPOSURE = -(2.0**-100)  # Stands for an offset of −∞ at weight 0, since 0·∞ would be NaN.


def as_targets(
    y: Any, loss: Loss, rows: Rows, classes: Any
) -> tuple[Array, tuple[Any, ...] | None]:
    """Real targets, ±1 or class numbers, and the sorted labels that the last two stand for."""
    n, dtype = rows.shape[0], rows.dtype
    check_unmasked("y", y)
    check_unmasked("classes", classes)
    y = y if is_traced(y) else np.asarray(y)
    if y.ndim == 2 and y.shape[1] == 1 and loss.labels != "real":
        y = y[:, 0]
    if y.ndim not in ((1, 2) if loss.labels == "real" else (1,)) or 0 in y.shape[1:]:
        raise ValueError(f"`y` must have one label a row, got shape {y.shape}.")
    if len(y) != n:
        raise ValueError(f"Mismatched lengths: `X` has {n} rows but `y` has {len(y)}.")
    if loss.labels == "real":
        targets = as_floats("y", y, dtype)
        if loss.log_link is not None and not is_traced(targets):
            loss.log_link.check_targets(loss.name, np.asarray(targets))
        return targets, None
    if is_traced(y) and classes is None:
        if loss.labels == "classes":
            raise TypeError("Traced labels do not show how many classes there are: pass `classes`.")
        return jnp.where(y == y.max(), 1, -1).astype(dtype), (-1, 1)

    found = None if is_traced(y) else _distinct_labels("y", y)
    known = found if found is not None and classes is None else _distinct_labels("classes", classes)
    if len(known) < 2:
        cause = f"only one class, {known.tolist()[0]!r}; the loss needs two or more."
        raise InputError(f"`y` has {cause}", f"the file has {cause}")
    if loss.labels == "binary" and len(known) > 2:
        raise InputError(
            f"The {loss.name} loss is binary, but `y` has {len(known)} classes. "
            "Use the softmax loss for more, or the squared loss for real targets.",
            f"the {loss.name} loss is binary, but the file has {len(known)} classes. "
            "Use --loss softmax for more, or --loss squared for real targets.",
        )
    if found is not None and not np.isin(found, known).all():
        raise ValueError(f"`y` has labels that are not among `classes`, {known.tolist()}.")
    codes = (jnp if is_traced(y) else np).searchsorted(known, y)
    targets = (2 * codes - 1).astype(dtype) if loss.labels == "binary" else codes.astype(np.int32)
    return jax.device_put(targets), tuple(known.tolist())


def checked_offsets(
    offset: Any, rows: Rows, outputs: tuple[int, ...], weights: Array | None
) -> Any:
    """One for each row, not yet cast. K outputs have a column each, or share a single one."""
    if offset is None:
        return None
    n, offset = rows.shape[0], offset if is_traced(offset) else numeric("offset", offset)
    if offset.shape not in ((n,), (n, 1), (n, *outputs)):
        each = f", or one for each of the {outputs[0]} outputs too" if outputs else ""
        raise ValueError(
            f"Mismatched lengths: `offset` needs one number for each of the {n} rows{each}, but "
            f"has shape {offset.shape}."
        )
    offset = offset.reshape((n, -1) if outputs else n)
    return finite_offsets(offset, weights)


def finite_offsets(offset: Any, weights: Any) -> Any:
    """The offsets, where −∞ is let through in the rows of zero weight, as a number next to zero."""
    if weights is not None and (is_traced(offset) or np.any(offset == -np.inf)):
        xp: Any = jnp if is_traced((offset, weights)) else np
        is_ignored = (offset == -np.inf) & expand(xp.asarray(weights) == 0, offset.ndim)
        offset = xp.where(is_ignored, _NO_EXPOSURE, offset)
    if not is_traced(offset):
        rule = "`offset` must be finite, but is NaN or infinity"
        _refuse_rows(~(offset < np.inf), rule, "A negative exposure has no logarithm.")
        remedy = "Drop those rows, or give them a `sample_weight` of 0."
        _refuse_rows(
            offset == -np.inf, "`offset` is −infinity, the log of a zero exposure,", remedy
        )
    return offset


def original_offsets(offsets: Any) -> Any:
    """Undoes `finite_offsets`, so that other weights cannot make an ignored row count."""
    if offsets is None:
        return None
    xp: Any = jnp if is_traced(offsets) else np
    return xp.where(xp.asarray(offsets) == _NO_EXPOSURE, -np.inf, offsets)


def _refuse_rows(is_bad: np.ndarray, fault: str, remedy: str) -> None:
    if (rows := np.flatnonzero(is_bad.reshape(len(is_bad), -1).any(axis=1))).size:
        listed = ", ".join(map(str, rows[:5])) + f" and {rows.size - 5:,} more" * (rows.size > 5)
        raise ValueError(f"{fault} in row{'s' * (rows.size > 1)} {listed}. {remedy}")


def as_floats(name: str, values: Any, dtype: Any) -> Array:
    if is_traced(values):
        return values.astype(dtype)
    return to_device(name, numeric(name, values), dtype)


def as_weights(sample_weight: Any, rows: Rows) -> Array | None:
    if sample_weight is None:
        return None
    n, dtype = rows.shape[0], rows.dtype
    weights = sample_weight if is_traced(sample_weight) else numeric("sample_weight", sample_weight)
    if weights.shape != (n,):
        raise ValueError(
            f"Mismatched lengths: `X` has {n} rows but `sample_weight` has shape {weights.shape}."
        )
    if is_traced(weights):
        return jnp.asarray(weights, dtype)
    if np.any(weights < 0):
        raise ValueError("`sample_weight` has negative weights.")
    if np.all(weights < np.finfo(dtype).tiny):
        raise ValueError(f"`sample_weight` is all zero in {dtype}: one weight must be positive.")
    return to_device("sample_weight", weights, dtype)


def normalise_weights(
    weights: Array | None, targets: Array, loss: Loss
) -> tuple[Array | None, Array | None]:
    """Weights whose mean is 1, and what they were divided by. AUC has a mean for each class."""
    if weights is None:
        return None, None
    xp: Any = jnp if is_traced((weights, targets)) else np  # NumPy has nothing to compile.
    scaled, positive = xp.asarray(weights), xp.asarray(targets) > 0 if loss.pairs else None
    scaled = scaled / (largest := scaled.max())
    if positive is None:
        mean = scaled.mean()
        return jax.device_put((scaled / mean, largest * mean))
    means = xp.stack([scaled.mean(where=~positive), scaled.mean(where=positive)])
    if not is_traced(means) and not means.all():
        raise ValueError("AUC needs a positive weight in each class, but one class has none.")
    return jax.device_put((scaled / xp.where(positive, means[1], means[0]), largest * means))


def original_weights(weights: Array | None, mean: Any, targets: Array) -> Array | None:
    """Undoes `normalise_weights`."""
    if weights is None:
        return None
    xp: Any = jnp if is_traced((weights, mean, targets)) else np
    mean = xp.asarray(mean)
    return xp.asarray(weights) * (
        mean[xp.asarray(xp.asarray(targets) > 0, int)] if mean.ndim else mean
    )


def original_labels(targets: Array, loss: Loss, classes: Any) -> Any:
    """Undoes `as_targets`, naming the classes as given."""
    if classes is None:
        return targets
    xp = jnp if is_traced(targets) else np
    codes = xp.asarray(xp.asarray(targets) > 0 if loss.labels == "binary" else targets, np.int32)
    return xp.asarray(classes)[codes]


def positives_first(targets: Array) -> Array:
    """The row numbers, with those of the positive class first."""
    if is_traced(targets):
        return jnp.argsort(targets < 0, stable=True).astype(jnp.int32)
    negative = np.asarray(targets) < 0
    if negative.all() or not negative.any():
        raise ValueError("AUC needs a row of each class, but one class has none.")
    return jax.device_put(np.argsort(negative, stable=True).astype(np.int32))


def _distinct_labels(name: str, labels: Any) -> np.ndarray:
    try:
        distinct = np.unique(labels)
    except TypeError:
        raise TypeError(f"`{name}` has missing labels, or labels of mixed types.") from None
    if np.any(distinct != distinct) or (distinct.dtype.kind == "f" and np.isinf(distinct).any()):
        raise ValueError(f"`{name}` contains NaN or infinity.")
    return distinct
