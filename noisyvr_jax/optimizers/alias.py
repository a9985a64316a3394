"""Ready-made optimizers that remember how they were made."""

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
    **arguments: Any,
) -> optax.GradientTransformationExtraArgs:
    """With an `axis_name` it gets no name, as `fit` must not run it without that axis."""
    if axis_name is not None:
        return optax.with_extra_args_support(transformation)
    named = Alias(*optax.with_extra_args_support(transformation))
    named.method, named.arguments = method, arguments
    return named
