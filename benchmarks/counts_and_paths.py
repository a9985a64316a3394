"""Times Poisson regression and an L1 path against glum, skglm and scikit-learn.

Run it with nothing else running. Each peer gets the loosest tolerance that reaches our gap.
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from speed_measures.processes import in_new_process
from speed_measures.solvers import seconds
from speed_measures.tables import Rows, print_table
from speed_measures.workloads import load

import noisyvr_jax as nv

L2, GAP, PROCESSES, WEIGHTS = 1e-4, 1e-5, 3, 50
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)


def our_poisson(X: Any, y: np.ndarray, noise: Any = None) -> nv.Params:
    problem = nv.Problem(X, y, loss="poisson", noise=noise, l2=L2, intercept=True)
    return nv.fit(problem, key=jax.random.key(0), progress=False).params


def fitted(model: Any, X: Any, y: np.ndarray) -> nv.Params:
    model.fit(X, y)
    return nv.Params(model.coef_, model.intercept_)


def our_path(X: Any, y: np.ndarray, l1s: np.ndarray) -> nv.Params:
    problem = nv.Problem(X, y, intercept=True)
    return nv.path(problem, l1s=l1s, key=jax.random.key(0), progress=False).params


def glum_path(tol: float, X: Any, y: np.ndarray, l1s: np.ndarray) -> nv.Params:
    from glum import GeneralizedLinearRegressor

    settings = {"alphas": l1s, "alpha_search": True, "l1_ratio": 1, "gradient_tol": tol}
    model = GeneralizedLinearRegressor(family="binomial", **settings).fit(X, y)
    return nv.Params(model.coef_path_, model.intercept_path_)


def skglm_path(tol: float, X: Any, y: np.ndarray, l1s: np.ndarray) -> nv.Params:
    from skglm import SparseLogisticRegression

    model, found = SparseLogisticRegression(tol=tol, max_iter=100, warm_start=True), []
    for l1 in l1s:
        model.set_params(alpha=l1).fit(X, y)
        found.append((model.coef_.ravel().copy(), np.ravel(model.intercept_)[0]))
    return nv.Params(*map(np.array, zip(*found, strict=True)))


def timed(call: Callable[[], Any]) -> float:
    with warnings.catch_warnings(action="ignore"):
        return seconds(call)


def first_seconds(call: Callable[[], Any]) -> float:
    return min(in_new_process(timed, call) for _ in range(PROCESSES))


def loosest(call_at: Callable[[float], Any], is_close: Callable[[nv.Params], bool]) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return next(call for call in map(call_at, TOLERANCES) if is_close(call()))


def poisson(folder: Path | None) -> Rows:
    """Poisson regression on 100,000 × 50, as the first call in a process."""
    from glum import GeneralizedLinearRegressor
    from sklearn.linear_model import PoissonRegressor

    rng = np.random.default_rng(0)
    normal = rng.standard_normal((100_000, 50))
    y = rng.poisson(np.exp(0.5 + normal @ rng.normal(0, 0.1, 50))).astype(float)
    raw = (normal + 0.5 * np.roll(normal, 1, axis=1) + 2) * np.geomspace(0.01, 100, 50)
    peers: dict[str, Any] = {
        "glum": lambda tol: GeneralizedLinearRegressor(
            family="poisson", alpha=L2, l1_ratio=0, gradient_tol=tol
        ),
        "newton-cholesky": lambda tol: PoissonRegressor(
            alpha=L2, solver="newton-cholesky", tol=tol
        ),
    }

    def row(name: str, X: np.ndarray) -> dict[str, Any]:
        objective = nv.Problem(X, y, loss="poisson", l2=L2, intercept=True).objective
        goal = (1 + GAP) * objective(our_poisson(X, y))

        def tuned(peer: Any) -> Any:
            def call_at(tol: float) -> Any:
                return functools.partial(fitted, peer(tol), X, y)

            return loosest(call_at, lambda params: objective(params) <= goal)

        times = {peer: first_seconds(tuned(make)) for peer, make in peers.items()}
        noises = {"No noise": None, "Dropout 0.3": nv.Dropout(0.3)}
        ours = {
            k: first_seconds(functools.partial(our_poisson, X, y, x)) for k, x in noises.items()
        }
        return (
            {"Columns": name}
            | {f"{peer}, ms": round(1e3 * time) for peer, time in times.items()}
            | {f"{k} / faster": time / min(times.values()) for k, time in ours.items()}
        )

    yield row("standard", normal)
    yield row("raw", raw)


def path(folder: Path | None) -> Rows:
    """A logistic path of 50 L1 weights on `polarity`: our first call, and the peers' second."""
    if folder is None:
        return
    counts, y = nv.load_svmlight(folder / "polarity.svm.gz")
    y = 1.0 * (y > 0)

    def row(name: str, X: Any) -> dict[str, Any]:
        X = X.astype(np.float64)
        l1s = np.abs(X.T @ (y - y.mean())).max() / len(y) * np.geomspace(1, 1e-2, WEIGHTS)

        def values(params: nv.Params) -> np.ndarray:
            coef, intercept = (np.asarray(x, float) for x in params)
            margins = (2 * y - 1)[:, None] * (X @ coef.T + intercept)
            return np.logaddexp(0, -margins).mean(axis=0) + l1s * np.abs(coef).sum(axis=1)

        def peer_seconds(peer: Any) -> float:
            def call_at(tol: float) -> Any:
                return functools.partial(peer, tol, X.tocsc(), y, l1s)

            call = loosest(call_at, lambda params: bool(np.all(values(params) <= goal)))
            return min(timed(call) for _ in range(PROCESSES))

        ours = functools.partial(our_path, X, y, l1s)
        least = values(ours())
        goal = least + GAP * (least[0] - least) + 1e-9
        times = {"glum, s": peer_seconds(glum_path), "skglm, s": peer_seconds(skglm_path)}
        return {"Rows": name, **times, "Ours / faster": first_seconds(ours) / min(times.values())}

    yield row("counts", counts)
    yield row("unit norm", load("polarity", folder)[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of polarity.svm.gz")
    folder = parser.parse_args().data
    for measure in (poisson, path):
        print(f"\n{measure.__doc__}\n")
        if not print_table(measure(folder)):
            print("This needs --data.")


if __name__ == "__main__":
    main()
