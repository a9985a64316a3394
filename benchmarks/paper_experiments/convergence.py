"""The λ and dropout sweeps of logistic regression, and AUC maximisation."""

import functools
from typing import Any

import jax
import numpy as np
from sklearn.metrics import roc_auc_score

import noisyvr_jax as nv
from paper_experiments.data import Data
from paper_experiments.protocol import DROPOUT, Settings, compare


def l2_sweep(data: Data, settings: Settings) -> dict[str, Any]:
    return {"panels": [_logistic(data, l2, DROPOUT, settings) for l2 in settings.l2s]}


def dropout_sweep(data: Data, settings: Settings) -> dict[str, Any]:
    return {"panels": [_logistic(data, settings.middle_l2, p, settings) for p in settings.dropouts]}


def auc_sweep(data: Data, settings: Settings) -> dict[str, Any]:
    """Tunes on the training objective, and scores the AUC of clean held-out rows."""
    train, (X_test, y_test) = data.split()
    base = nv.Problem(*train, loss="auc", noise=nv.Dropout(DROPOUT))
    epochs = range(1, settings.epochs + 1)

    def auc(params: nv.Params) -> float:
        scores = X_test @ np.asarray(params.coef)
        return float(roc_auc_score(y_test, scores)) if np.isfinite(scores).all() else np.nan

    def panel(problem: nv.Problem) -> dict[str, Any]:
        def objective(params: nv.Params) -> float:
            return float(problem.objective(params, key=jax.random.key(0), samples=5))

        methods = "sgd", "ssag", "adagrad", "ssag_adagrad"
        return compare(problem, methods, objective, auc, epochs, settings)

    return {"panels": [panel(base.replace(l2=l2)) | {"p": DROPOUT} for l2 in settings.l2s]}


@functools.lru_cache(maxsize=4)  # The two sweeps have a panel in common.
def _logistic(data: Data, l2: float, p: float, settings: Settings) -> dict[str, Any]:
    """Scores are F − F*, where F* is the value of a much longer run of `taylor_saga`."""
    problem = nv.Problem(data.X, data.y, noise=nv.Dropout(p), l2=l2)
    scorer = problem.replace(X=data.X.astype(settings.score_dtype))
    best = nv.fit(problem, "taylor_saga", key=jax.random.key(0), epochs=10 * settings.epochs).params
    optimum, bound = float(scorer.objective(best)), float(scorer.gap_bound(best))

    def gap(params: nv.Params) -> float:
        return float(scorer.objective(params)) - optimum

    methods = ("sgd", "smiso", "ssag", "ssaga")
    panel = compare(problem, methods, gap, gap, settings.checkpoints, settings)
    return panel | {"p": p, "optimum": optimum, "optimum_error_bound": bound}
