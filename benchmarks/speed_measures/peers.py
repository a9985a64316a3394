"""Solvers of logistic regression without noise, and the least effort that takes each to a gap."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from paper_experiments.reference import L2
from scikit_models import logistic_regression

import noisyvr_jax as nv
from speed_measures.solvers import HAS_CYANURE, Call

Solver = Callable[[Any, np.ndarray, int], np.ndarray]
"""Maps the rows, their labels and an effort to the coefficients. More effort gives more digits."""

GAP = 1e-6
_MOST_EFFORT = 512
_HOPELESS = 1.5  # A solver is dropped once a try takes this many times the best so far.


def ours(X: Any, y: np.ndarray, epochs: int | None) -> np.ndarray:
    problem = nv.Problem(X, y, l2=L2)
    return np.asarray(nv.fit(problem, key=_key(), epochs=epochs, progress=False).params.coef)


@functools.cache
def _key() -> jax.Array:
    return jax.random.key(0)


def _sklearn(X: Any, y: np.ndarray, effort: int, **settings: Any) -> np.ndarray:
    """The inner loop of liblinear's primal solver goes by the tolerance, so that is its effort."""
    by_tolerance = settings == {"solver": "liblinear"}
    stop = {"tol": 10 ** (1 - effort / 4)} if by_tolerance else {"tol": 1e-30, "max_iter": effort}
    model = logistic_regression(L2 * len(y), fit_intercept=False, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.set_params(**stop | settings).fit(X, y).coef_.ravel()


def _cyanure(X: Any, y: np.ndarray, effort: int, solver: str) -> np.ndarray:
    from cyanure.estimators import Classifier

    settings = {"loss": "logistic", "penalty": "l2", "solver": solver, "fit_intercept": False}
    settings |= {"tol": 1e-30, "duality_gap_interval": effort, "n_threads": 1, "verbose": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = Classifier(lambda_1=L2, max_iter=effort, **settings)
        return np.ravel(model.fit(X, (2 * y - 1).astype(np.float32)).coef_)


def peers(width: int) -> dict[str, Solver]:
    found: dict[str, Solver] = {
        "liblinear, dual": functools.partial(_sklearn, solver="liblinear", dual=True)
    }
    for name in ("miso", "catalyst-miso", "qning-miso") * HAS_CYANURE:
        found[f"cyanure, {name}"] = functools.partial(_cyanure, solver=name)
    for name in ("liblinear", "newton-cg", "lbfgs", "saga", *["newton-cholesky"] * (width <= 1000)):
        found[name] = functools.partial(_sklearn, solver=name)
    return found


def gap_function(X: Any, y: np.ndarray) -> Callable[[np.ndarray], float]:
    """F − F* in float64, by NumPy and scikit-learn alone."""
    X = X.astype(np.float64)

    def objective(coef: np.ndarray) -> float:
        coef = coef.astype(np.float64)
        return np.logaddexp(0, (1 - 2 * y) * (X @ coef)).mean() + L2 / 2 * coef @ coef

    optimum = objective(_sklearn(X, y, 100, solver="newton-cg", tol=1e-9))
    return lambda coef: objective(coef) - optimum


def least_effort(
    solver: Solver, X: Any, y: np.ndarray, gap: Callable[[np.ndarray], float], patience: float
) -> tuple[int, float] | None:
    """The effort that reaches `GAP`, by doubling and then halving, and the seconds it took."""
    too_little, enough, seconds = 0, None, np.inf
    while enough is None or enough - too_little > 1:
        effort = max(1, 2 * too_little) if enough is None else (enough + too_little) // 2
        began = time.perf_counter()
        coef = solver(X, y, effort)
        took = time.perf_counter() - began
        if gap(coef) <= GAP:
            enough, seconds = effort, took
        elif took > patience or effort >= _MOST_EFFORT:
            return None
        else:
            too_little = effort
    return enough, seconds


def tuned_peers(X: Any, y: np.ndarray, gap: Callable[[np.ndarray], float]) -> dict[str, Call]:
    """Each peer that could be the fastest, at its least effort."""
    tuned: dict[str, tuple[Call, float]] = {}
    best = np.inf
    for name, solver in peers(X.shape[1]).items():
        if (found := least_effort(solver, X, y, gap, _HOPELESS * best)) is not None:
            tuned[name] = functools.partial(solver, X, y, found[0]), found[1]
            best = min(best, found[1])
    return {name: call for name, (call, took) in tuned.items() if took <= _HOPELESS * best}
