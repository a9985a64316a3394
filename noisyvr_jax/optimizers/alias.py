"""Optimizers that carry their name and arguments, so that `fit` can recognise them."""

from collections.abc import Hashable
from typing import Any

import optax


class Alias(optax.GradientTransformationExtraArgs):
    """A transformation that also carries its method's name and arguments.

    `fit` reads them, to run the same method with steps that cost a row's entries.
    """

    method: str
    arguments: dict[str, Any]


def alias(
    method: str,
    transformation: optax.GradientTransformation,
    axis_name: Hashable | None = None,
    **arguments: object,
) -> optax.GradientTransformationExtraArgs:
    """Labels a transformation with the `method` that it runs and the `arguments` that made it.

    One with an `axis_name` stays unlabelled, as `fit` would run the method without that axis.
    """
    if axis_name is not None:
        return optax.with_extra_args_support(transformation)
    named = Alias(*optax.with_extra_args_support(transformation))
    named.method, named.arguments = method, arguments
    return named


def sgd(learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformationExtraArgs:
    """Plain SGD: θ ← θ − η·g.

    It makes the same updates as `optax.sgd`, but `fit` knows it, and on sparse data runs it
    with steps that cost the row's entries.

    Args:
        learning_rate: η, a number or a schedule.

    Examples:
        >>> opt = nv.sgd(0.5)
        >>> opt.update(jnp.array([2.0]), opt.init(jnp.zeros(1)))[0].tolist()
        [-1.0]
    """
    return alias("sgd", optax.scale_by_learning_rate(learning_rate), learning_rate=learning_rate)
