"""Times dense softmax and augmentation on Fashion-MNIST, beside scikit-learn and a plain scan."""

import argparse
import functools
import itertools
import math
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from images import fashion
from jax import Array
from scikit_models import logistic_regression
from speed_measures.solvers import best_seconds
from speed_measures.tables import print_table

import noisyvr_jax as nv

L2, KEY, EPOCHS = 1e-3, jax.random.key(0), 20
NARROW = """
from speed_measures import solvers, workloads
problem = workloads.problem_of(*workloads.load("dense 54"))
print(solvers.best_seconds({"": solvers.ours(problem, "auto", 10)})[""])
"""


def softmax(X: Any, y: np.ndarray, noise: Any = None) -> nv.Problem:
    return nv.Problem(X, y, loss="softmax", noise=noise, l2=L2, intercept=True)


def train(problem: nv.Problem, epochs: int | None = None, **settings: Any) -> nv.Params:
    return nv.fit(problem, key=KEY, epochs=epochs, progress=False, **settings).params


def scikit_learn(X: np.ndarray, y: np.ndarray, solver: str, iterations: int) -> nv.Params:
    with warnings.catch_warnings(action="ignore"):
        model = logistic_regression(L2 * len(y), solver=solver, max_iter=iterations, tol=0)
        model.fit(X, y)
    return nv.Params(model.coef_.T, model.intercept_)


def gap_of(problem: nv.Problem) -> Callable[[nv.Params], float]:
    least = problem.objective(train(problem, tol=1e-7))
    return lambda params: float(problem.objective(params) - least)


def growing(first: int) -> Iterator[int]:
    return (round(first * 1.2**k) for k in range(24))


def first_to_reach(
    run: Callable[[int], Any], lengths: Iterable[int], reached: Any, patience: float = 60
) -> tuple[float, int]:
    """The seconds and the length of the first run that gets there; infinity if it takes longer."""
    for length in lengths:
        start = time.perf_counter()
        params = jax.block_until_ready(run(length))
        taken = time.perf_counter() - start
        if reached(params):
            return taken, length
        if taken > patience:
            break
    return math.inf, length


def faster_peer(X: np.ndarray, y: np.ndarray, reached: Any) -> tuple[float, str]:
    """Each solver is stopped at the first count of iterations that is enough."""
    newton, lbfgs = (functools.partial(scikit_learn, X, y, name) for name in ("newton-cg", "lbfgs"))
    first = first_to_reach(newton, itertools.count(5), reached)[0]
    second = first_to_reach(lbfgs, growing(40), reached, patience=first)[0]
    return min((first, "Newton-CG"), (second, "L-BFGS"))


@jax.jit
def plain_scan(X: Array, y: Array, batches: Array) -> Array:
    def step(coef: Array, rows: Array) -> tuple[Array, None]:
        x = X[rows]
        slopes = jax.nn.softmax(x @ coef) - jax.nn.one_hot(y[rows], 10)
        return coef - 0.01 / len(rows) * (x.T @ slopes), None

    return jax.lax.scan(step, jnp.zeros((X.shape[1], 10)), batches)[0]


def row(work: str, ours: float, peer: float, name: str, target: float) -> dict[str, Any]:
    return {
        "Work": work,
        "Ours, s": f"{ours:.3g}",
        "Peer": name,
        "Peer, s": f"{peer:.3g}",
        "Ours / peer": ours / peer,
        "Target": target,
    }


def epoch(X: np.ndarray, y: np.ndarray) -> dict[str, Any]:
    problem = softmax(X, y)
    batches = jax.random.randint(KEY, (EPOCHS * len(y) // 256, 256), 0, len(y))
    calls = {
        "long": functools.partial(train, problem, EPOCHS + 1),
        "short": functools.partial(train, problem, 1),
        "plain": functools.partial(plain_scan, jnp.asarray(X), jnp.asarray(y), batches),
    }
    best = best_seconds(dict(calls), repeats=3)
    ours, peer = (best["long"] - best["short"]) / EPOCHS, best["plain"] / EPOCHS
    return row("An epoch", ours, peer, "A plain scan at batch 256", 1.5)


def without_noise(X: np.ndarray, y: np.ndarray) -> dict[str, Any]:
    gap = gap_of(problem := softmax(X, y))
    ours = best_seconds({"": lambda: train(problem)})[""]
    work = f"No noise, to 1e-5 (the default call, which left {gap(train(problem)):.0e})"
    return row(work, ours, *faster_peer(X, y, lambda params: gap(params) <= 1e-5), 1.0)


def with_shifts(images: np.ndarray, y: np.ndarray) -> Iterator[dict[str, Any]]:
    views = fashion.nine_shifts(images)
    stored, drawn = softmax(views, y, nv.Views()), softmax(images, y, fashion.random_shift)
    gap = gap_of(stored)

    def reached(params: nv.Params) -> bool:
        return gap(params) <= 1e-3

    peer, name = faster_peer(views.reshape(-1, 784), np.repeat(y, 9), reached)
    for work, problem, target in (("Nine views", stored, 0.2), ("Shifts as a noise", drawn, 0.5)):
        train(problem, 1)
        epochs = first_to_reach(functools.partial(train, problem), growing(10), reached)[1]
        ours = best_seconds({"": functools.partial(train, problem, epochs)})[""]
        ours = ours if reached(train(problem, epochs)) else math.inf
        share = sum(np.asarray(x).nbytes for x in jax.tree.leaves(problem)) / views.nbytes
        work += f", to 1e-3 ({epochs} epochs, {share:.2f} of the copies' memory)"
        yield row(work, ours, peer, f"{name} on all copies", target)


def narrow_rows(before: Path) -> dict[str, Any]:
    def timed(checkout: Path) -> float:
        folder = Path(__file__).resolve().parent
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
        command = [sys.executable, "-c", NARROW]
        return float(subprocess.check_output(command, cwd=folder, env=environment))

    ours, peer = timed(Path(nv.__file__).parents[1]), timed(before)
    return row("200,000 × 54 binary rows, 10 epochs", ours, peer, "The other checkout", 1.0)


def compare(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    images, y = fashion.load(args.data, "train", args.rows)
    images = images / np.float32(255)
    yield epoch(images.reshape(-1, 784), y)
    yield without_noise(images.reshape(-1, 784), y)
    yield from with_shifts(images, y)
    if args.before is not None:
        yield narrow_rows(args.before)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=fashion.FOLDER)
    parser.add_argument("--rows", type=int, default=8000)
    parser.add_argument("--before", type=Path, help="a checkout to compare narrow rows with")
    print_table(compare(parser.parse_args()))


if __name__ == "__main__":
    main()
