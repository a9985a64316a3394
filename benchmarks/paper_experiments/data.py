"""Reads a data set and prepares it as a binary problem."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.sparse import csr_matrix, vstack
from sklearn.preprocessing import maxabs_scale, normalize

import noisyvr_jax as nv

Labelled = tuple[csr_matrix, np.ndarray]

HELD_OUT_SHARE = 0.2


@dataclasses.dataclass(frozen=True, eq=False)
class Data:
    """Float64 rows, without the columns that are always empty, and labels that are ±1."""

    name: str
    X: csr_matrix
    y: np.ndarray
    test: Labelled | None = None

    def split(self) -> tuple[Labelled, Labelled]:
        """Training and held-out rows: the test file, or else a fixed fifth of each class."""
        if self.test is not None:
            return (self.X, self.y), self.test
        rng, held = np.random.default_rng(0), np.zeros(len(self.y), bool)
        for label in (-1, 1):
            rows = np.flatnonzero(self.y == label)
            if len(rows) < 2:
                raise ValueError(f"{self.name} needs two rows of each class, to hold one out.")
            held[rng.choice(rows, max(1, int(HELD_OUT_SHARE * len(rows))), replace=False)] = True
        return (self.X[~held], self.y[~held]), (self.X[held], self.y[held])


def name_of(path: Path) -> str:
    name = path.name
    for suffix in (".gz", ".bz2", ".xz", ".svm", ".libsvm", ".txt"):
        name = name.removesuffix(suffix)
    return name


def click_log() -> Data:
    X, y = nv.datasets.make_click_log(10_000, 100_000)
    return Data("click-log", _drop_empty_columns(X.astype(np.float64)), _signs("click-log", y, ()))


def load(
    path: Path,
    test_path: Path | None = None,
    *,
    positive: Sequence[float] = (),
    scale_columns: bool = False,
    unit_rows: bool = True,
) -> Data:
    """Reads a LIBSVM file, and its test file if there is one, into the same columns."""
    name = name_of(path)
    X, y = nv.load_svmlight(path)
    n = len(y)
    if test_path is not None:
        X_test, y_test = nv.load_svmlight(test_path)
        width = max(X.shape[1], X_test.shape[1])
        X.resize(n, width)
        X_test.resize(len(y_test), width)
        X, y = vstack([X, X_test], format="csr"), np.r_[y, y_test]
    X, y = _drop_empty_columns(X.astype(np.float64, copy=False)), _signs(name, y, positive)
    if scale_columns:
        X = maxabs_scale(X, copy=False)
    if unit_rows:
        X = normalize(X, copy=False)
    return Data(name, X, y) if test_path is None else Data(name, X[:n], y[:n], (X[n:], y[n:]))


def _drop_empty_columns(X: csr_matrix) -> csr_matrix:
    """Their coefficients stay zero under every method, so they would only cost time."""
    used = np.zeros(X.shape[1], bool)
    used[X.indices] = True
    renumbered = np.cumsum(used, dtype=X.indices.dtype) - 1
    return csr_matrix((X.data, renumbered[X.indices], X.indptr), shape=(X.shape[0], used.sum()))


def _signs(name: str, y: np.ndarray, positive: Sequence[float]) -> np.ndarray:
    labels = np.unique(y)
    shown = ", ".join(f"{label:g}" for label in labels[:20]) + ", ..." * (len(labels) > 20)
    if not positive and len(labels) > 2:
        raise ValueError(
            f"{name} has {len(labels)} labels ({shown}), and the experiments are binary. "
            "List the positive ones after --positive."
        )
    signs = np.where(np.isin(y, positive or labels[-1:]), 1, -1)
    if len(np.unique(signs)) < 2:
        raise ValueError(f"All rows of {name} fall in one class. Its labels are {shown}.")
    return signs
