"""Times the default steps and the default call where the objective can only be sampled.

Run it with nothing else running. Each call is warm. Objectives are means over the same 64 perturbed
copies of each row, so their differences have little noise.
"""

import argparse
import time
import timeit
from pathlib import Path
from typing import Any

import jax
import numpy as np
from sklearn.preprocessing import normalize
from speed_measures.tables import Rows, print_table

import noisyvr_jax as nv

KEY = jax.random.key(0)
LONG_RUN = 3  # The optimum is taken from a run this many times as long as the default one.


def timed(problem: nv.Problem, **settings: Any) -> tuple[nv.FitResult, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(nv.fit(problem, key=KEY, **settings))
    return result, time.perf_counter() - began


def objective(problem: nv.Problem, params: nv.Params) -> float:
    return float(problem.objective(params, key=jax.random.key(1), samples=64))


def product_seconds(X: Any, outputs: int) -> float:
    """The time of SciPy's `X.T @ (X @ W)`, in the rows' float32."""
    W = np.ones((X.shape[1], outputs), X.dtype)
    return min(timeit.repeat(lambda: X.T @ (X @ W), number=20)) / 20


def softmax(X: Any, y: np.ndarray, p: float, l2: float, **settings: Any) -> nv.Problem:
    return nv.Problem(X, y, loss="softmax", noise=nv.Dropout(p), l2=l2, **settings)


def raw_news(folder: Path) -> tuple[nv.Problem, Any]:
    X, y = nv.load_svmlight(folder / "news20.svm.gz")
    kept = np.arange(len(y)) % 4 > 0
    return softmax(X[kept], y[kept], 0.5, 1e-4), X[kept].astype(np.float32)


def by_epochs(folder: Path) -> Rows:
    """Softmax on raw news20, with `epochs` set."""
    problem, X = raw_news(folder)
    unit, _ = product_seconds(X, 20), timed(problem, epochs=1)
    for epochs in (20, 40, 80):
        result, seconds = timed(problem, epochs=epochs)
        value = f"{objective(problem, result.params):.4f}"
        yield {"Epochs": epochs, "F": value, "Seconds": seconds, "Products": round(seconds / unit)}


def default_calls(folder: Path) -> Rows:
    """The default call."""
    news, cover, sms = (
        nv.load_svmlight(folder / f"{name}.svm.gz") for name in ("news20", "covtype15k", "sms")
    )
    problems = {
        "Raw `news20`": raw_news(folder)[0],
        "`news20`, unit norm": softmax(normalize(news[0]), news[1], 0.3, 1e-5),
        "Raw `covtype15k`": softmax(*cover, 0.3, 1e-4, intercept=True),
    }
    for loss in ("squared_hinge", "smooth_hinge"):
        settings = {"loss": loss, "noise": nv.Dropout(0.3), "l2": 1e-4, "intercept": True}
        problems[f"Raw `sms`, {loss.replace('_', ' ')}"] = nv.Problem(*sms, **settings)
    for name, problem in problems.items():
        timed(problem)
        result, seconds = timed(problem)
        epochs = int(result.epochs_run)
        longer = nv.fit(problem, key=KEY, epochs=LONG_RUN * epochs).params
        value, least = objective(problem, result.params), objective(problem, longer)
        yield {
            "Data": name,
            "Converged": bool(result.converged),
            "Epochs": epochs,
            "Seconds": seconds,
            "F": f"{value:.5f}",
            "Above the longer run": f"{value - least:.0e}",
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of news20, covtype15k and sms")
    folder = parser.parse_args().data
    for measure in (by_epochs, default_calls):
        print(f"\n{measure.__doc__}\n")
        print_table(measure(folder))


if __name__ == "__main__":
    main()
