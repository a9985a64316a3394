"""The data that is timed, in float32 with rows of unit norm."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from paper_experiments.reference import L2, REFERENCES
from sklearn.preprocessing import maxabs_scale, normalize

import noisyvr_jax as nv

GENERATED = ("click log", "dense 54", "dense 784")
NAMES = ("click log", "polarity", "news20", "dense 54", "dense 784")


def available(names: Any, folder: Path | None) -> list[str]:
    """Real data sets are left out if there is no folder to read them from."""
    return [name for name in names if folder is not None or name in GENERATED]


@functools.cache
def load(name: str, folder: Path | None = None) -> tuple[Any, np.ndarray]:
    if name == "click log":
        return nv.datasets.make_click_log(1_000_000, 1_000_000, 15)
    if name in GENERATED:
        shape = {"dense 54": (200_000, 54), "dense 784": (50_000, 784)}[name]
        rng = np.random.default_rng(0)
        X = normalize(rng.standard_normal(shape, np.float32))
        return X, 1.0 * (X @ rng.normal(0, 3, shape[1]) > rng.logistic(size=shape[0]))
    assert folder is not None
    X, y = nv.load_svmlight(folder / f"{name}.svm.gz")
    known = REFERENCES[name]
    X = normalize(maxabs_scale(X) if known.scale_columns else X)
    return X.astype(np.float32), 1.0 * np.isin(y, known.positive or (1,))


def problem_of(X: Any, y: np.ndarray, **settings: Any) -> nv.Problem:
    return nv.Problem(X, y, noise=nv.Dropout(0.3), l2=L2, **settings)
