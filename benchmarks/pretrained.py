"""Trains a linear head on a pretrained ResNet-18's features of Fashion-MNIST.

The first run downloads the network, which needs `pip install huggingface_hub safetensors`, and
caches the features.
"""

import argparse
import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from images import fashion, resnet
from jax import Array
from scikit_models import logistic_regression
from speed_measures.tables import print_table

import noisyvr_jax as nv

TRAIN, TEST, VIEWS, SIZE, CHUNK = 2000, 5000, 8, 64, 100
L2, KEY = 3e-3, jax.random.key(0)
SGD_RATES, SGD_EPOCHS, SGD_BATCH = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3), 50, 100


def picture(key: Array, image: Array, strength: Array) -> Array:
    """The network's input. At a strength of 1 it is zoomed by up to 15%, shifted and flipped."""
    zoom, down, right, flip = strength * jax.random.uniform(key, (4,), minval=-1)
    scale = SIZE / 28 * (1 + 0.15 * zoom)
    corner = (SIZE - 28 * scale) / 2 + SIZE / 16 * jnp.stack([down, right])
    image = jnp.where(flip > 0, image[:, ::-1], image) / 255
    image = jax.image.scale_and_translate(
        image, (SIZE, SIZE), (0, 1), jnp.full(2, scale), corner, "linear"
    )
    return jnp.repeat(image[..., None], 3, axis=2)


@jax.jit
def features(weights: Any, key: Array, images: Array, strength: Array) -> Array:
    keys = jax.random.split(key, len(images))
    return resnet.embed(weights, jax.vmap(picture, (0, 0, None))(keys, images, strength))


def cached_features(cache: Path, folder: Path) -> Any:
    """An image's first view is the image itself."""
    path = cache / f"resnet18-{TRAIN}x{VIEWS}-{TEST}-{SIZE}.npz"
    if not path.exists():
        weights = resnet.download()
        (train, y), (test, y_test) = (
            fashion.load(folder, *part) for part in (("train", TRAIN), ("t10k", TEST))
        )

        def view(images: np.ndarray, number: int) -> np.ndarray:
            chunks = images.reshape(-1, CHUNK, 28, 28)
            keys = jax.random.split(jax.random.key(number), len(chunks))
            pairs = zip(keys, chunks, strict=True)
            return np.concatenate([features(weights, *x, float(number > 0)) for x in pairs])

        views = np.stack([view(train, k) for k in range(VIEWS)], axis=1).astype(np.float16)
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(path, views=views, y=y, test=view(test, 0), y_test=y_test)
    return np.load(path)


@jax.jit
def sgd(views: Array, y: Array, rate: float) -> nv.Params:
    """The usual linear probe: momentum, a cosine schedule, and a fresh view in each epoch."""
    optimizer = optax.sgd(optax.cosine_decay_schedule(rate, SGD_EPOCHS * len(y) // SGD_BATCH), 0.9)

    def loss(params: Any, rows: Array, picks: Array) -> Array:
        scores = views[rows, picks].astype(jnp.float32) @ params.coef + params.intercept
        losses = optax.softmax_cross_entropy_with_integer_labels(scores, y[rows])
        return losses.mean() + L2 / 2 * jnp.sum(params.coef**2)

    def step(carry: Any, batch: Any) -> tuple[Any, None]:
        updates, state = optimizer.update(jax.grad(loss)(carry[0], *batch), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    keys = jax.random.split(KEY, SGD_EPOCHS + 1)
    rows = jax.vmap(lambda key: jax.random.permutation(key, len(y)))(keys[1:])
    rows = rows.reshape(-1, SGD_BATCH)
    picks = jax.random.randint(keys[0], rows.shape, 0, views.shape[1])
    params = nv.Params(jnp.zeros((views.shape[2], 10)), jnp.zeros(10))
    return jax.lax.scan(step, (params, optimizer.init(params)), (rows, picks))[0][0]


def scikit_learn(views: np.ndarray, y: np.ndarray, solver: str) -> nv.Params:
    X = views.reshape(-1, views.shape[2]).astype(np.float32)
    model = logistic_regression(L2 * len(X), solver=solver, max_iter=2000)
    model.fit(X, np.repeat(y, views.shape[1]))
    return nv.Params(model.coef_.T, model.intercept_)


def compare(data: Any, count: int) -> Iterator[dict[str, Any]]:
    views, y = data["views"][:, :count], data["y"].astype(np.int32)
    problem = nv.Problem(views, y, loss="softmax", noise=nv.Views(), l2=L2, intercept=True)
    least = problem.objective(nv.fit(problem, key=KEY, tol=1e-7).params)

    def row(name: str, train: Callable[[], Any], compiles: bool = True) -> dict[str, Any]:
        for _ in range(1 + compiles):
            start = time.perf_counter()
            params = jax.block_until_ready(train())
        taken = time.perf_counter() - start
        predicted = np.argmax(data["test"] @ params.coef + params.intercept, axis=1)
        return {
            "Views": count,
            "Trained by": name,
            "Seconds": taken,
            "Gap": f"{problem.objective(params) - least:.0e}",
            "Test accuracy": f"{np.mean(predicted == data['y_test']):.1%}",
        }

    yield row("`fit`", lambda: nv.fit(problem, key=KEY).params)
    yield row(
        f"`fit`, {SGD_EPOCHS} epochs", lambda: nv.fit(problem, key=KEY, epochs=SGD_EPOCHS).params
    )
    for solver in ("newton-cg", "lbfgs"):
        train = functools.partial(scikit_learn, views, y, solver)
        yield row(f"scikit-learn's {solver}", train, compiles=False)
    for rate in SGD_RATES:
        yield row(f"optax's SGD at {rate}", functools.partial(sgd, views, y, rate))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=fashion.FOLDER)
    parser.add_argument("--cache", type=Path, default=Path.home() / ".cache" / "noisyvr_jax")
    args = parser.parse_args()
    data = dict(cached_features(args.cache, args.data))
    print_table(row for count in (1, VIEWS) for row in compare(data, count))


if __name__ == "__main__":
    main()
