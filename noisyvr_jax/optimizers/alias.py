"""Ready-made optimizers that remember how they were made."""

from typing import Any

import optax


class Alias(optax.GradientTransformationExtraArgs):
    """A transformation that also carries its method's name and arguments.

    `fit` reads them, to run the same method with steps that cost a row's entries.
    """

    method: str
    arguments: dict[str, Any]


def alias(method: str, transformation: optax.GradientTransformation, **arguments: Any) -> Alias:
    named = Alias(*optax.with_extra_args_support(transformation))
    named.method, named.arguments = method, arguments
    return named
