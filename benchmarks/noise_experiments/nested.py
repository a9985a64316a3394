"""Tuned L2 against tuned dropout, on nested splits, with some of the test features missing."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from sklearn.base import clone
from sklearn.metrics import accuracy_score, r2_score, roc_auc_score
from sklearn.model_selection import KFold, StratifiedKFold, train_test_split

import noisyvr_jax as nv

FOLDS, MISSING, RATES = 5, (0.0, 0.25, 0.5), (0.1, 0.3, 0.5, 0.7)
# Softmax under dropout stops short of the optimum. On a path, each fit starts near its end, and
# only has to be ranked.
PATH_EPOCHS, FINAL_EPOCHS = 5, 20


class Data(NamedTuple):
    """`scaler` is fitted on training rows. `l2s` are the powers of ten to try, largest first."""

    X: Any
    y: np.ndarray
    measure: str
    l2s: np.ndarray
    scaler: Any = None


class Scores(NamedTuple):
    """Test scores, of shape (folds, shares missing).

    Attributes:
        l2: Those of the best model without noise.
        noise: Those of the best with dropout.
        unscaled: The latter's, if the features that are left are not rescaled.
        rates: Its dropout rates.
    """

    l2: np.ndarray
    noise: np.ndarray
    unscaled: np.ndarray
    rates: np.ndarray


def compare(data: Data) -> Scores:
    folds = (KFold if data.measure == "R²" else StratifiedKFold)(
        FOLDS, shuffle=True, random_state=0
    )
    train, test = zip(*folds.split(data.X, data.y), strict=True)
    with ThreadPoolExecutor(FOLDS) as pool:
        found = list(pool.map(_on_fold, [data] * FOLDS, train, test, range(FOLDS)))
    return Scores(*np.transpose(found, (2, 0, 1)))


def _on_fold(data: Data, train: np.ndarray, test: np.ndarray, seed: int) -> list[list[float]]:
    """Chooses on a quarter of the training rows, trains on all of them, and scores once."""
    strata = None if data.measure == "R²" else data.y[train]
    inner = train_test_split(train, test_size=0.25, stratify=strata, random_state=seed)
    problem, score = _split(data, *inner, seed)
    # The model without noise has one setting, so it gets the half powers too.
    halves = np.geomspace(data.l2s[0], data.l2s[-1], 2 * len(data.l2s) - 1)
    tried = {
        (rate, l2): [score(params, share) for share in MISSING]
        for rate, l2s in {0.0: halves, **dict.fromkeys(RATES, data.l2s)}.items()
        for l2, params in zip(l2s, _models(problem, rate, l2s), strict=True)
    }
    problem, score = _split(data, train, test, FOLDS + seed)
    final: dict[Any, nv.Params] = {}
    rows = []
    for k, share in enumerate(MISSING):
        plain, noisy = (
            max((x for x in tried if bool(x[0]) == has_noise), key=lambda x: tried[x][k])
            for has_noise in (False, True)
        )
        for rate, l2 in {plain, noisy} - set(final):
            (final[rate, l2],) = _models(problem, rate, [l2])
        scores = score(final[plain], share), score(final[noisy], share)
        rows.append([*scores, score(final[noisy], share, rescale=False), noisy[0]])
    return rows


def _split(
    data: Data, train: np.ndarray, test: np.ndarray, seed: int
) -> tuple[nv.Problem, Callable[..., float]]:
    """The training problem, and a function that scores a model on the test rows."""
    X, held_out, y = data.X[train], data.X[test], data.y[test]
    if data.scaler is not None:
        scaler = clone(data.scaler).fit(X)
        X, held_out = scaler.transform(X), scaler.transform(held_out)
    loss = "logistic" if len(np.unique(y)) == 2 else "softmax"
    loss = "squared" if data.measure == "R²" else loss
    problem = nv.Problem(X, data.y[train], loss=loss, intercept=True)
    held_out = scipy.sparse.csr_array(held_out)
    chances = np.random.default_rng(seed).random(held_out.nnz)

    def score(params: nv.Params, share: float, rescale: bool = True) -> float:
        rows = held_out.copy()
        rows.data = rows.data * (chances >= share) / (1 - share * rescale)
        z = rows @ params.coef + params.intercept
        if data.measure != "Accuracy":
            return (r2_score if data.measure == "R²" else roc_auc_score)(y, z)
        best = z.argmax(axis=1) if z.ndim == 2 else (z > 0).astype(int)
        return accuracy_score(y, np.array(problem.classes)[best])

    return problem, score


def _models(problem: nv.Problem, rate: float, l2s: Any) -> list[nv.Params]:
    epochs = PATH_EPOCHS if len(l2s) > 1 else FINAL_EPOCHS
    options = {"epochs": epochs} if rate and problem.loss == "softmax" else {}
    problem = problem.replace(noise=nv.Dropout(rate) if rate else None)
    found = nv.path(problem, l2s=l2s, key=jax.random.key(0), progress=False, **options)
    return [nv.Params(*x) for x in zip(*jax.device_get(found.params), strict=True)]
