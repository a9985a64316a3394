"""Trains the head of a small network on Fashion-MNIST, with its body frozen and end to end."""

import argparse
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from images import fashion
from jax import Array
from speed_measures.tables import print_table

import noisyvr_jax as nv

HIDDEN, BATCH, EPOCHS, L2, NOISE = 128, 32, 20, 1e-3, nv.Dropout(0.1)
KEYS, RATES = jax.random.split(jax.random.key(0), 3), (0.01, 0.03, 0.1, 0.3, 1.0)
CORRECTIONS = {
    "SGD": lambda rows: optax.identity(),
    "SSAG": lambda rows: nv.scale_by_ssag(),
    "S-SAGA": nv.scale_by_ssaga,
}


def hidden(network: Any, images: Array) -> Array:
    return jax.nn.relu(images @ network["body"]["kernel"] + network["body"]["bias"])


def accuracy(network: Any, images: Array, labels: Array) -> float:
    scores = hidden(network, images) @ network["head"]["kernel"] + network["head"]["bias"]
    return 100 * float(jnp.mean(scores.argmax(axis=1) == labels))


def layer(key: Array, inputs: int, outputs: int) -> dict[str, Array]:
    kernel = jax.random.normal(key, (inputs, outputs)) / inputs**0.5
    return {"kernel": kernel, "bias": jnp.zeros(outputs)}


@functools.partial(jax.jit, static_argnames="method")
def train(X: Array, y: Array, key: Array, rate: Any, method: str, frozen: Any = None) -> Any:
    """From a random network, or a random head on the `frozen` body. The rate decays to zero."""
    body_key, head_key, row_key, noise_key = jax.random.split(key, 4)
    first = {"body": frozen or layer(body_key, 784, HIDDEN), "head": layer(head_key, HIDDEN, 10)}
    batches = jax.random.randint(row_key, (EPOCHS * len(y) // BATCH, BATCH), 0, len(y))
    opt = optax.chain(
        optax.masked(CORRECTIONS[method](len(y)), {"body": False, "head": True}),
        optax.masked(optax.set_to_zero(), {"body": frozen is not None, "head": False}),
        optax.sgd(optax.linear_schedule(rate, 0, len(batches))),
    )

    def step(carry: Any, inputs: tuple[Array, Array]) -> tuple[Any, None]:
        (network, state), (rows, key) = carry, inputs

        def loss(network: Any) -> tuple[Array, tuple[Array, Array]]:
            clean, head = hidden(network, X[rows]), network["head"]
            noisy = NOISE.sample(key, clean)
            scores = noisy @ head["kernel"] + head["bias"]
            losses = optax.softmax_cross_entropy_with_integer_labels(scores, y[rows])
            return losses.mean() + L2 / 2 * jnp.sum(head["kernel"] ** 2), (clean, noisy)

        grads, (clean, noisy) = jax.grad(loss, has_aux=True)(network)
        settings: dict[str, Any] = {"loss": "softmax", "indices": rows, "mean_features": clean}
        extras = nv.linear_grad(network["head"], noisy, y[rows], **settings)[1]
        updates, state = opt.update(grads, state, network, **extras)
        return (optax.apply_updates(network, updates), state), None

    inputs = batches, jax.random.split(noise_key, len(batches))
    return jax.lax.scan(step, (first, opt.init(first)), inputs)[0][0]


def compare(folder: Path, rows: int) -> Iterator[dict[str, Any]]:
    parts = (fashion.load(folder, *part) for part in (("train", rows), ("t10k", 10_000)))
    (X, y), test = ((x.reshape(-1, 784) / np.float32(255), np.int32(y)) for x, y in parts)
    trained = train(X, y, KEYS[0], 0.1, "SGD")
    settings: dict[str, Any] = {"loss": "softmax", "noise": NOISE, "l2": L2, "intercept": True}
    problem = nv.Problem(hidden(trained, X), y, **settings)

    def objective(coef: Array, intercept: Any) -> float:
        return float(problem.objective(nv.Params(coef, intercept), key=KEYS[0], samples=200))

    least = objective(*nv.fit(problem, key=KEYS[0]).params)

    def scores(method: str, rate: float, frozen: Any) -> tuple[float, float]:
        networks = [train(X, y, key, rate, method, frozen) for key in KEYS]
        gaps = [
            objective(x["head"]["kernel"], x["head"]["bias"]) - least for x in networks if frozen
        ]
        return np.mean(gaps or 0), np.mean([accuracy(x, *test) for x in networks])

    for method in CORRECTIONS:
        gap, on_frozen = min(scores(method, rate, trained["body"]) for rate in RATES)
        end_to_end = max(scores(method, rate, None)[1] for rate in RATES)
        yield {
            "Head": method,
            "Frozen body: gap": f"{gap:.1e}",
            "Its accuracy": f"{on_frozen:.1f}%",
            "End to end: accuracy": f"{end_to_end:.1f}%",
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=fashion.FOLDER)
    parser.add_argument("--rows", type=int, default=8000)
    args = parser.parse_args()
    print_table(compare(args.data, args.rows))


if __name__ == "__main__":
    main()
