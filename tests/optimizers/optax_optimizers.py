"""All the optimizers that the installed optax exports."""

import inspect

import optax


def optax_optimizers(rate):
    """Every function of optax that makes an optimizer from a learning rate, and some wrappers."""
    sgd, contrib = optax.sgd(rate), optax.contrib
    yield "multi_steps", optax.MultiSteps(sgd, 2)
    yield "lookahead", optax.lookahead(sgd, 2, 0.5)
    yield "sam", contrib.sam(sgd, optax.chain(contrib.normalize(), sgd))
    yield "mechanize", contrib.mechanize(sgd)
    yield "plateau", optax.chain(sgd, contrib.reduce_on_plateau(patience=1000))
    yield "backtracking", optax.chain(sgd, optax.scale_by_backtracking_linesearch(5))
    yield "polyak_sgd", optax.polyak_sgd(rate)
    yield "dpsgd", contrib.dpsgd(rate, 1.0, 0.1, 0)
    yield "schedule_free", contrib.schedule_free(sgd, rate)
    yield "noisy_sgd", optax.noisy_sgd(rate, 1e-4, key=0)
    for module in (optax, contrib):
        for name, factory in sorted(vars(module).items()):
            if name.endswith(("dpsgd", "schedule_free", "noisy_sgd")):
                continue
            if (
                inspect.isfunction(factory)
                and "learning_rate" in inspect.signature(factory).parameters
            ):
                yield name, factory(learning_rate=rate)
