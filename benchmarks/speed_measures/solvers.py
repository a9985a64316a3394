"""Whole training calls, ours and the peers', and how they are timed."""

import functools
import importlib.util
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from paper_experiments.reference import L2
from scikit_models import logistic_regression

import noisyvr_jax as nv

Call = Callable[[], Any]

HAS_CYANURE = importlib.util.find_spec("cyanure") is not None
PAPER_STEPS = nv.inverse_time(2 / L2, 5e5)


def seconds(call: Call) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def best_seconds(calls: dict[str, Call], repeats: int = 2) -> dict[str, float]:
    """The calls take turns, so that a busy spell slows all. A first round compiles."""
    rounds = [[seconds(call) for call in calls.values()] for _ in range(repeats + 1)]
    return dict(zip(calls, np.min(rounds[1:], axis=0), strict=True))


def ours(problem: nv.Problem, optimizer: Any, epochs: int | None, **settings: Any) -> Call:
    settings = {"key": jax.random.key(0), "average": True, "progress": False} | settings
    return functools.partial(nv.fit, problem, optimizer, epochs=epochs, **settings)


def _quiet_fit(make_model: Callable[[], Any], X: Any, y: np.ndarray) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        make_model().fit(X, y)


def sklearn_saga(X: Any, y: np.ndarray, epochs: int) -> Call:
    settings = {"solver": "saga", "fit_intercept": False, "tol": 0, "random_state": 0}
    model = functools.partial(logistic_regression, L2 * len(y), max_iter=epochs, **settings)
    return functools.partial(_quiet_fit, model, X, y)


def cyanure_miso(X: Any, y: np.ndarray, epochs: int) -> Call:
    """It takes the duality gap only at its two ends, and so cannot stop early."""
    from cyanure.estimators import Classifier

    settings = {"loss": "logistic", "penalty": "l2", "solver": "miso", "fit_intercept": False}
    settings |= {"tol": 1e-30, "duality_gap_interval": epochs, "n_threads": 1, "verbose": False}
    model = functools.partial(Classifier, lambda_1=L2, max_iter=epochs, **settings)
    return functools.partial(_quiet_fit, model, X, (2 * y - 1).astype(np.float32))
