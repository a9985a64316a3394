"""Stochastic gradient descent, the baseline."""

import optax

from noisyvr_jax.optimizers.alias import alias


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
