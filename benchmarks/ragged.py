"""Times a lazy chain on ragged text, beside even rows of the same words, and in a user's loop."""

import argparse
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
import scipy.sparse
from speed_measures import workloads
from speed_measures.solvers import best_seconds
from speed_measures.tables import print_table

import noisyvr_jax as nv

KEY, EPOCHS = jax.random.key(0), 5


def evened(X: Any) -> Any:
    """Rows of the mean length, whose columns are drawn as often as they occur in `X`."""
    rng, rows, length = np.random.default_rng(0), X.shape[0], round(X.nnz / X.shape[0])

    def columns() -> np.ndarray:
        return np.sort(list(dict.fromkeys(rng.choice(X.indices, 4 * length).tolist()))[:length])

    values = np.float32(rng.uniform(0.5, 1.5, rows * length) / length**0.5)
    places = np.concatenate([columns() for _ in range(rows)]), length * np.arange(rows + 1)
    return scipy.sparse.csr_array((values, *places), shape=X.shape)


def lazy_chain(rows: int) -> optax.GradientTransformationExtraArgs:
    return nv.lazy(optax.chain(nv.scale_by_ssaga(rows), optax.adagrad(0.1)))


def in_fit(name: str, folder: Path) -> Iterator[dict[str, Any]]:
    X, y = workloads.load(name, folder)
    kinds, opt = {"ragged": X, "even": evened(X)}, lazy_chain(len(y))
    problems = {kind: workloads.problem_of(rows, y) for kind, rows in kinds.items()}
    for size in (1, 8, 32, 64, 256):
        settings: dict[str, Any] = {"key": KEY, "batch_size": size, "epochs": EPOCHS}
        calls = {k: functools.partial(nv.fit, x, opt, **settings) for k, x in problems.items()}
        times = best_seconds(dict(calls), repeats=5)
        ragged, even = (times[kind] / EPOCHS / rows.nnz * 1e9 for kind, rows in kinds.items())
        yield {"Rows": name, "Batch": size, "ns an entry": ragged, "Over even rows": ragged / even}


def in_own_loop(name: str, folder: Path, size: int) -> dict[str, Any]:
    problem = workloads.problem_of(*workloads.load(name, folder))
    opt, chances = lazy_chain(problem.shape[0]), problem.touch_chances(size)

    @jax.jit
    def train(problem: nv.Problem, chances: Any, keys: jax.Array) -> Any:
        def step(carry: Any, key: jax.Array) -> tuple[Any, None]:
            grads, extras = problem.sample_grad(carry[0], key, size, touch_chances=chances)
            updates, state = opt.update(grads, carry[1], carry[0], **extras)
            return (nv.apply_lazy_updates(carry[0], updates), state), None

        params = problem.init_params()
        return jax.lax.scan(step, (params, opt.init(params)), keys)[0]

    keys = jax.random.split(KEY, 20_000 // size)
    taken = best_seconds({"": lambda: train(problem, chances, keys)}, repeats=5)[""]
    return {"Rows": name, "Batch": size, "µs a step": taken / len(keys) * 1e6}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder of NAME.svm.gz")
    folder = parser.parse_args().data
    print_table(row for name in ("news20", "polarity") for row in in_fit(name, folder))
    print_table(in_own_loop(x, folder, size) for x in ("avazu10k", "news20") for size in (1, 64))


if __name__ == "__main__":
    main()
