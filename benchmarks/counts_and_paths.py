"""Times Poisson regression and L1 paths against glum, skglm, adelie and scikit-learn.

Run it with nothing else running. Each peer gets the loosest tolerance that reaches our gap.
"""

import argparse
import functools
import importlib.util
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse
from speed_measures.processes import in_new_process
from speed_measures.solvers import seconds
from speed_measures.tables import Rows, print_table
from speed_measures.workloads import load

import noisyvr_jax as nv

L2, GAP, PROCESSES, WEIGHTS = 1e-4, 1e-5, 3, 50
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
# Its metadata asks for NumPy 1, which JAX refuses. See `docs/performance.md`.
HAS_ADELIE = importlib.util.find_spec("adelie") is not None


def our_poisson(X: Any, y: np.ndarray, noise: Any = None) -> nv.Params:
    problem = nv.Problem(X, y, loss="poisson", noise=noise, l2=L2, intercept=True)
    return nv.fit(problem, key=jax.random.key(0), progress=False).params


def fitted(model: Any, X: Any, y: np.ndarray) -> nv.Params:
    model.fit(X, y)
    return nv.Params(model.coef_, model.intercept_)


def our_path(X: Any, y: np.ndarray, l1s: np.ndarray, loss: str = "logistic") -> nv.Params:
    problem = nv.Problem(X, y, loss=loss, intercept=True)
    return nv.path(problem, l1s=l1s, key=jax.random.key(0), progress=False).params


def glum_path(
    tol: float, X: Any, y: np.ndarray, l1s: np.ndarray, family: str = "binomial"
) -> nv.Params:
    from glum import GeneralizedLinearRegressor

    settings = {"alphas": l1s, "alpha_search": True, "l1_ratio": 1, "gradient_tol": tol}
    model = GeneralizedLinearRegressor(family=family, **settings).fit(X, y)
    return nv.Params(model.coef_path_, model.intercept_path_)


def adelie_path(
    tol: float, X: Any, y: np.ndarray, l1s: np.ndarray, family: str = "binomial"
) -> nv.Params:
    import adelie

    rows = adelie.matrix.sparse(X) if scipy.sparse.issparse(X) else np.asfortranarray(X)
    settings = {"tol": tol**2, "irls_tol": tol**2, "early_exit": False, "progress_bar": False}
    found = adelie.grpnet(rows, getattr(adelie.glm, family)(y), lmda_path=l1s, **settings)
    return nv.Params(found.betas.toarray(), found.intercepts)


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


def later_seconds(call: Callable[[], Any]) -> float:
    """The first would count the peer's import."""
    return min(timed(call) for _ in range(PROCESSES))


def loosest(call_at: Callable[[float], Any], is_close: Callable[[nv.Params], bool]) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return next(call for call in map(call_at, TOLERANCES) if is_close(call()))


def poisson(folder: Path | None) -> Rows:
    """Poisson regression on 340,000 × 50, as the first call in a process."""
    from glum import GeneralizedLinearRegressor
    from sklearn.linear_model import PoissonRegressor

    rng = np.random.default_rng(0)
    normal = rng.standard_normal((340_000, 50))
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
            return later_seconds(call)

        ours = functools.partial(our_path, X, y, l1s)
        least = values(ours())
        goal = least + GAP * (least[0] - least) + 1e-9
        peers = {"glum": glum_path, "skglm": skglm_path} | (
            {"adelie": adelie_path} if HAS_ADELIE else {}
        )
        times = {f"{name}, s": peer_seconds(peer) for name, peer in peers.items()}
        return {"Rows": name, **times, "Ours / fastest": first_seconds(ours) / min(times.values())}

    yield row("counts", counts)
    yield row("unit norm", load("polarity", folder)[0])


def poisson_path(folder: Path | None) -> Rows:
    """A Poisson path of 20 L1 weights on 160,000 × 12 raw columns: our first call, their later."""
    rng = np.random.default_rng(0)
    normal = rng.standard_normal((160_000, 12))
    y = rng.poisson(np.exp(normal @ rng.normal(0, 0.15, 12) - 1)).astype(float)
    X = (normal + 0.5 * np.roll(normal, 1, axis=1) + 2) * np.geomspace(0.01, 100, 12)
    l1s = np.abs(X.T @ (y - y.mean())).max() / len(y) * np.geomspace(1, 1e-4, 20)

    def values(params: nv.Params) -> np.ndarray:
        coef, intercept = (np.asarray(x, float) for x in params)
        scores = X @ coef.T + intercept
        return (np.exp(scores) - y[:, None] * scores).mean(axis=0) + l1s * np.abs(coef).sum(axis=1)

    ours = functools.partial(our_path, X, y, l1s, "poisson")
    least, own = values(ours()), first_seconds(ours)
    goal = least + GAP * (least[0] - least) + 1e-9
    for name, peer in (
        {"glum": glum_path} | ({"adelie": adelie_path} if HAS_ADELIE else {})
    ).items():
        call = loosest(
            lambda tol, peer=peer: functools.partial(peer, tol, X, y, l1s, "poisson"),
            lambda params: bool(np.all(values(params) <= goal)),
        )
        took = later_seconds(call)
        yield {"Peer": name, "Its seconds": took, "Ours / peer": own / took}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of polarity.svm.gz")
    folder = parser.parse_args().data
    for measure in (poisson, path, poisson_path):
        print(f"\n{measure.__doc__}\n")
        if not print_table(measure(folder)):
            print("This needs --data.")


if __name__ == "__main__":
    main()
