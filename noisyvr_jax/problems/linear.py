"""The gradient of a linear model on a batch of the user's own features."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from noisyvr_jax._arrays import expand, matmul, replicated, scale_rows
from noisyvr_jax._checks import check_sizes, check_width
from noisyvr_jax._tracing import is_traced
from noisyvr_jax.problems.losses import Loss, LossLike, get_loss
from noisyvr_jax.problems.params import Params, shifts


def linear_grad(
    params: Any,
    features: ArrayLike,
    labels: ArrayLike,
    *,
    loss: LossLike = "logistic",
    l2: ArrayLike = 0.0,
    indices: ArrayLike | None = None,
    mean_features: ArrayLike | None = None,
    clean_features: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> tuple[Any, dict[str, Any]]:
    """The gradient of a batch's mean loss plus (l2/2)·‖θ‖², and the keywords for `update`.

    Under a margin loss the labels are folded into the features, so SSAG's `feature_mean` is that
    of the folded rows. A label that is out of range is an error, or gives NaN if it is traced.

    Args:
        params: `Params`, an array of coefficients, or a "kernel" and perhaps a "bias", as in a
            Linen `Dense`'s parameters or an NNX `Linear`'s state. They may be nested. The bias is
            not penalised.
        features: The perturbed rows, of shape (batch, d).
        labels: 0 and 1, −1 and 1, or booleans under a binary loss; class numbers under softmax;
            otherwise real targets.
        loss: As for `Problem`, but not "auc".
        l2: λ, one number or one for each column.
        indices: The rows' numbers, which S-SAGA needs.
        mean_features: Each row's mean under the perturbation, which S-SAGA needs. It must be the
            same each time that the row is drawn, so it cannot come from a network that trains.
        clean_features: The unperturbed rows, for S-SAGA where that mean is unknown.
        sample_weight: Each row's weight, divided by the mean weight of all the data.
        offset: What is added to each row's score, or to each of its outputs.

    Returns:
        The gradient, in the structure of `params`, and the keywords.

    Examples:
        >>> params = {"kernel": jnp.zeros((X.shape[1], 1)), "bias": jnp.zeros(1)}
        >>> opt = nv.ssag(0.1)
        >>> grads, extras = nv.linear_grad(params, X[:8], y[:8], loss="logistic", l2=1e-3)
        >>> updates, state = opt.update(grads, opt.init(params), params, **extras)
    """
    loss_fn, l2 = get_loss(loss), check_sizes("l2", l2)
    if loss_fn.pairs:
        raise ValueError("The AUC loss is a mean over pairs of rows. Use `Problem.sample_grad`.")
    (coef, intercept), rebuild = as_linear(params)
    dtype = jnp.promote_types(coef.dtype, jnp.float32)
    x = _as_rows("features", features, dtype, (None, len(coef)))
    check_width("`l2`", l2, len(coef))
    offsets = None
    if offset is not None:
        shape = (len(x), *coef.shape[1:])[: max(jnp.ndim(jnp.asarray(offset)), 1)]
        offsets = expand(_as_rows("offset", offset, dtype, shape), coef.ndim)
    z = matmul(x, coef.astype(dtype)) + shifts(intercept, offsets)
    signs, targets, valid = _read_labels(loss_fn, replicated(jnp.asarray(labels)), z)

    slopes = loss_fn.slope(scale_rows(signs, z), targets)
    slopes = jnp.where(expand(valid, z.ndim), slopes, jnp.nan)
    if sample_weight is not None:
        slopes = scale_rows(_as_rows("sample_weight", sample_weight, dtype, x.shape[:1]), slopes)
    shares = scale_rows(signs, slopes) / len(x)
    grad = jnp.tensordot(x, shares, (0, 0), precision="highest")
    grad += expand(jnp.asarray(l2, dtype), coef.ndim) * coef
    bias = None if intercept is None else shares.sum(axis=0).astype(intercept.dtype)

    extras = {"slopes": slopes} | ({} if indices is None else {"indices": indices})
    given = {"features": x, "mean_features": mean_features, "clean_features": clean_features}
    for name, rows in given.items():
        if rows is not None:
            extras[name] = rebuild(scale_rows(signs, _as_rows(name, rows, dtype, x.shape)), signs)
    return rebuild(grad.astype(coef.dtype), bias), extras


def as_linear(params: Any) -> tuple[Params, Callable[[Array, Array | None], Any]]:
    """The coefficients and the intercept, and a function that puts two arrays in their places."""
    leaves, structure = jax.tree.flatten_with_path(params)
    roles = {"": "coef", "coef": "coef", "kernel": "coef"}
    roles |= {"intercept": "intercept", "bias": "intercept"}
    names = [roles.get(_last_name(path), "") for path, _ in leaves]
    if sorted(names) not in (["coef"], ["coef", "intercept"]):
        raise TypeError(
            '`params` must be `Params`, an array, or one layer\'s "kernel" and "bias"; '
            f"got {structure}."
        )
    linear = Params(**{name: jnp.asarray(x) for name, (_, x) in zip(names, leaves, strict=True)})
    if not all(jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(linear)):
        raise TypeError("`params` must be arrays of floats.")
    coef, intercept = linear
    if coef.ndim not in (1, 2) or (intercept is not None and intercept.shape != coef.shape[1:]):
        raise ValueError(
            "The coefficients and the intercept must have the shapes (d,) and (), or (d, K) and "
            f"(K,); got {coef.shape} and {getattr(intercept, 'shape', None)}."
        )

    def rebuild(coef: Array, intercept: Array | None) -> Any:
        return jax.tree.unflatten(structure, [coef if x == "coef" else intercept for x in names])

    return linear, rebuild


def _last_name(path: tuple[object, ...]) -> str:
    """A leaf's own name. Flax's variables keep their arrays in an attribute, which is not that."""
    while path and getattr(path[-1], "name", None) in ("value", "raw_value"):
        path = path[:-1]
    return jax.tree_util.keystr(path[-1:], simple=True)


def _as_rows(name: str, rows: ArrayLike, dtype: DTypeLike, shape: tuple[int | None, ...]) -> Array:
    """A dense array of the given shape, in which None is any batch size."""
    if hasattr(rows, "todense"):
        raise TypeError(f"`{name}` must be dense. For sparse rows use `Problem.sample_grad`.")
    rows = replicated(jnp.asarray(rows, dtype))
    batch = rows.shape[:1] if shape[0] is None else shape[:1]
    if not rows.size or rows.shape != batch + shape[1:]:
        wanted = str(shape).replace("None", "batch")
        raise ValueError(f"`{name}` must have the shape {wanted}, got {rows.shape}.")
    return rows


def _read_labels(loss: Loss, labels: Array, z: Array) -> tuple[Array, Array, Array]:
    """What each row is multiplied by, its target, and whether its label is in range."""
    batch, outputs = len(z), z[0].size
    shapes = {(batch,), (batch, 1)} if outputs == 1 or loss.labels != "real" else {z.shape}
    if labels.shape not in shapes and not (loss.is_custom and labels.shape[:1] == (batch,)):
        raise ValueError(
            f"`labels` must have the shape {min(shapes)} for these parameters under the "
            f"{loss.name} loss, got {labels.shape}."
        )
    ones = jnp.ones(batch, z.dtype)
    if loss.labels == "real":
        targets = labels.reshape(z.shape) if labels.size == z.size else labels
        if not is_traced(labels):
            loss.check_targets(np.asarray(labels))
        valid = targets >= 0 if loss.log_link else ones > 0
        return ones, targets if loss.is_custom else targets.astype(z.dtype), valid

    binary, labels = loss.labels == "binary", labels.reshape(batch).astype(z.dtype)
    if binary != (outputs == 1):
        wanted = "one output; for more, use softmax" if binary else "an output for each class"
        raise ValueError(f"The parameters have {outputs}, but the {loss.name} loss needs {wanted}.")
    low, high = (-1, 1) if binary else (0, outputs - 1)
    valid = (labels >= low) & (labels <= high) & (labels == jnp.round(labels))
    if not is_traced(valid) and not valid.all():
        wanted = "0 and 1, −1 and 1, or booleans" if binary else f"integers from 0 to {high}"
        raise ValueError(f"`labels` must be {wanted}, got {labels[~valid][0]:g}.")
    signs = jnp.where(labels > 0, ones, -ones) if binary else ones
    return signs, signs if binary else labels, valid
