"""Times the search for `l2` against scikit-learn's, and a gradient through `fit` against a fit.

Run it with nothing else running. The searches come first, so ours is a first call.
"""

import argparse
import functools
import time
import timeit
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scikit_models import fold_scores
from speed_measures.tables import Rows, print_table
from speed_measures.workloads import load

import noisyvr_jax as nv
from noisyvr_jax.estimators import NoisyClassifierCV

L2S, FOLDS = np.geomspace(1e-2, 1e-7, 10), 5


def searches(folder: Path) -> Rows:
    """Ten values of `l2` over five folds. A fold's score shows how well it was solved."""
    X, y = load("news20", folder)
    settings: dict[str, Any] = {"cv": FOLDS, "scoring": "neg_log_loss"}
    alphas = L2S * len(y) * (1 - 1 / FOLDS)
    runs: dict[str, Any] = {
        "ours, cold": lambda: NoisyClassifierCV(l2s=L2S, **settings).fit(X, y).scores_[0],
    } | {
        f"{solver}, tol={tol:g}": functools.partial(
            fold_scores, alphas, X, y, solver=solver, tol=tol, max_iter=10_000, **settings
        )
        for solver, tol in (("lbfgs", 1e-4), ("lbfgs", 1e-6), ("newton-cg", 1e-6))
    }
    found = {}
    for name, run in runs.items():
        began = time.perf_counter()
        scores = run().mean(axis=1)
        found[name] = time.perf_counter() - began, scores
    exact = found["ours, cold"][1]
    for name, (seconds, scores) in found.items():
        error = f"{np.abs(scores - exact).max():.1e}"
        yield {"Search": name, "Seconds": seconds, "Mean scores differ from ours by": error}


def gradients(folder: Path) -> Rows:
    """A held-out loss, by `l2` and the dropout rate."""

    def loss(settings: Any, train: nv.Problem, test: nv.Problem) -> jax.Array:
        problem = train.replace(l2=settings[0], noise=nv.Dropout(settings[1]))
        return test.objective(nv.fit(problem, key=jax.random.key(0)).params)

    def seconds(function: Any, *arguments: Any) -> float:
        return min(timeit.repeat(lambda: function(*arguments).block_until_ready(), number=1))

    for name in ("a9a", "news20"):
        X, y = load(name, folder)
        arguments = np.array([1e-4, 0.3]), nv.Problem(X[::2], y[::2]), nv.Problem(X[1::2], y[1::2])
        fit, gradient = (seconds(jax.jit(f), *arguments) for f in (loss, jax.grad(loss)))
        yield {"Data": name, "Fit, ms": round(1e3 * fit), "With gradient / fit": gradient / fit}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of news20.svm.gz and a9a.svm.gz")
    folder = parser.parse_args().data
    for measure in (searches, gradients):
        print(f"\n{measure.__doc__}\n")
        print_table(measure(folder))


if __name__ == "__main__":
    main()
