"""The first call in a new process, ours and a peer's. Each measure yields the rows of one table."""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from images import fashion
from paper_experiments.reference import L2, REFERENCES
from scikit_models import logistic_regression
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.linear_model import Lasso

import noisyvr_jax as nv
from speed_measures import peers
from speed_measures.processes import in_new_process
from speed_measures.solvers import best_seconds, seconds
from speed_measures.tables import Rows
from speed_measures.workloads import available, load

_PROCESSES = 3  # A call counts its best.


def first_seconds(call: Callable[[], Any]) -> float:
    return min(in_new_process(seconds, call) for _ in range(_PROCESSES))


def _default(X: Any, y: np.ndarray, **settings: Any) -> nv.Params:
    return nv.fit(nv.Problem(X, y, **settings), key=jax.random.key(0), progress=False).params


def _fitted(model: Any, X: Any, y: np.ndarray) -> nv.Params:
    with warnings.catch_warnings(action="ignore"):
        model.fit(X, y)
    coef = model.coef_.T if len(np.atleast_2d(model.coef_)) > 1 else model.coef_.ravel()
    return nv.Params(coef, np.squeeze(model.intercept_) if model.fit_intercept else None)


def first(folder: Path | None) -> Rows:
    """The default call, over the first call of the peer that is fastest to a gap of 1e-6."""
    for name in available(REFERENCES, folder):
        X, y = load(name, folder)
        gap = peers.gap_function(X, y)
        tuned = peers.tuned_peers(X, y, gap)
        times = {peer: first_seconds(call) for peer, call in tuned.items()}
        fastest, clean = min(times, key=times.get), functools.partial(_default, X, y, l2=L2)
        noisy = functools.partial(clean, noise=nv.Dropout(0.3))
        later = best_seconds({"peer": tuned[fastest], "clean": clean, "noisy": noisy})
        yield {
            "Data": name,
            "Fastest peer": fastest,
            "Peer, ms": round(1e3 * times[fastest]),
            "No noise / peer": first_seconds(clean) / times[fastest],
            "Later": later["clean"] / later["peer"],
            "Its gap": f"{gap(np.asarray(clean().coef)):.0e}",
            "Dropout 0.3 / peer": first_seconds(noisy) / times[fastest],
            "Later, with dropout": later["noisy"] / later["peer"],
        }


def _against(work: str, X: Any, y: np.ndarray, models: Iterable[Any], **settings: Any) -> Any:
    """A row for the first of the ever stricter `models` that has converged by our criterion."""
    problem, ours = nv.Problem(X, y, **settings), functools.partial(_default, X, y, **settings)
    goal = (1 + 1e-5) * float(problem.objective(ours()))
    model = next(x for x in models if problem.objective(_fitted(x, X, y)) <= goal)
    own, peer = first_seconds(ours), first_seconds(functools.partial(_fitted, model, X, y))
    return {
        "Work": work,
        "Peer": getattr(model, "solver", "coordinate descent"),
        "Peer, ms": round(1e3 * peer),
        "Default call / peer": own / peer,
    }


def _tolerances() -> Iterator[float]:
    return (10 ** (-k / 2) for k in itertools.count(2))


def _logistic(weight: float, y: np.ndarray, **settings: Any) -> Iterator[Any]:
    for tol in _tolerances():
        yield logistic_regression(weight * len(y), tol=tol, max_iter=1000, **settings)


def tables(folder: Path | None) -> Rows:
    """Raw tables with an intercept: scikit-learn's own at C = 1, and 8,000 of Fashion-MNIST."""
    for name, read in {"Breast cancer": load_breast_cancer, "Digits": load_digits}.items():
        X, y = read(return_X_y=True)
        loss, l2 = "softmax" if y.max() > 1 else "logistic", 1 / len(y)
        models = _logistic(l2, y, solver="newton-cholesky")
        yield _against(name, X, y, models, loss=loss, l2=l2, intercept=True)
    if fashion.FOLDER.is_dir():
        images, y = fashion.load(fashion.FOLDER, "train", 8000)
        X, models = (
            images.reshape(-1, 784) / np.float32(255),
            _logistic(1e-3, y, solver="newton-cg"),
        )
        yield _against("Fashion-MNIST", X, y, models, loss="softmax", l2=1e-3, intercept=True)


def sparse(folder: Path | None) -> Rows:
    """L1 alone, on the real sets and on Gaussian columns of which three matter."""
    cases = [("news20", 12, 5e-5), ("news20", 1, 1e-4), ("polarity", 1, 5e-5), ("a9a", 1, 1e-4)]
    for name, stride, l1 in cases if folder else ():
        X, y = (x[::stride] for x in load(name, folder))
        models = _logistic(l1, y, solver="liblinear", l1_ratio=1, fit_intercept=False)
        work = f"Logistic, {len(y):,} rows of `{name}`, {l1:g}"
        yield _against(work, X, y, models, penalty=nv.L1(l1))
    rng = np.random.default_rng(0)
    for n, d in ((10, 2100), (100, 5000), (1000, 2000), (10_000, 100)):
        X = rng.normal(size=(n, d))
        y = X[:, :3] @ [3, -2, 1.5] + rng.normal(size=n)
        models = (Lasso(0.03, tol=tol, max_iter=10**5) for tol in _tolerances())
        settings = {"loss": "squared", "penalty": nv.L1(0.03), "intercept": True}
        yield _against(f"Lasso, {n:,} × {d:,}, 0.03", X, y, models, **settings)
