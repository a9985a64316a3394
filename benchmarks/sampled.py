"""Times the default steps, the default call and a search where the objective can only be sampled.

Run it with nothing else running. The first call of the process is the default fit of raw news20.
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
from noisyvr_jax.estimators import NoisyClassifierCV

KEY = jax.random.key(0)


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


def news(folder: Path) -> tuple[Any, Any, Any, Any]:
    """The training rows and their labels, and every fourth row with its labels."""
    X, y = nv.load_svmlight(folder / "news20.svm.gz")
    kept = np.arange(len(y)) % 4 > 0
    return X[kept].astype(np.float32), y[kept], X[~kept], y[~kept]


def raw_news(folder: Path) -> tuple[nv.Problem, Any]:
    X, y, *_ = news(folder)
    return softmax(X, y, 0.5, 1e-4), X


def by_epochs(folder: Path) -> Rows:
    """Softmax on raw news20, with `epochs` set. F is a mean over the same 64 copies of each row."""
    problem, X = raw_news(folder)
    unit, _ = product_seconds(X, 20), timed(problem, epochs=1)
    for epochs in (20, 40, 80):
        result, seconds = timed(problem, epochs=epochs)
        value = f"{objective(problem, result.params):.4f}"
        yield {"Epochs": epochs, "F": value, "Seconds": seconds, "Products": round(seconds / unit)}


def default_calls(folder: Path) -> Rows:
    """The default call. The gap is `summary`'s, from other samples, as a share of F₀ − F*."""
    text, cover, sms = (
        nv.load_svmlight(folder / f"{name}.svm.gz") for name in ("news20", "covtype15k", "sms")
    )
    problems = {
        "Raw `news20`": raw_news(folder)[0],
        "`news20`, unit norm": softmax(normalize(text[0]), text[1], 0.3, 1e-5),
        "Raw `covtype15k`": softmax(*cover, 0.3, 1e-4, intercept=True),
    }
    for loss in ("squared_hinge", "smooth_hinge"):
        settings = {"loss": loss, "noise": nv.Dropout(0.3), "l2": 1e-4, "intercept": True}
        problems[f"Raw `sms`, {loss.replace('_', ' ')}"] = nv.Problem(*sms, **settings)
    unit = product_seconds(news(folder)[0], 20)
    for name, problem in problems.items():
        result, seconds = timed(problem)
        found = nv.summary(problem, result, key=jax.random.key(1))
        yield {
            "Data": name,
            "Converged": bool(result.converged),
            "Seconds": seconds,
            "Products of raw `news20`": round(seconds / unit),
            "Gap": f"{found.gap / (found.baseline - found.objective):.0e}",
        }


def search(folder: Path) -> Rows:
    """`NoisyClassifierCV` on raw news20, with and without dropout."""
    X, y, *held_out = news(folder)
    unit, began = product_seconds(X, 20), time.perf_counter()
    model = NoisyClassifierCV(noises=[None, nv.Dropout(0.5)], random_state=0).fit(X, y)
    seconds = time.perf_counter() - began
    found = {"Noise": repr(model.noise_), "l2": f"{model.l2_:.1e}", "Seconds": seconds}
    yield found | {"Products": round(seconds / unit), "Accuracy": f"{model.score(*held_out):.1%}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of news20, covtype15k and sms")
    folder = parser.parse_args().data
    for measure in (default_calls, by_epochs, search):
        print(f"\n{measure.__doc__}\n")
        print_table(measure(folder))


if __name__ == "__main__":
    main()
