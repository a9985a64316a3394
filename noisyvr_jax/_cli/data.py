"""The command's data sets, and a model's score on them."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from noisyvr_jax._cli.model import TrainedModel
from noisyvr_jax.datasets._parse import MAX_FEATURES
from noisyvr_jax.datasets.svmlight import SvmlightData, read_svmlight
from noisyvr_jax.datasets.synthetic import make_click_log

_DEMO_ROWS, _DEMO_TEST_ROWS, _DEMO_COLUMNS = 2_000, 5_000, 2_000
_FEW = 10  # Classes, or rows to a class. House prices have 5 rows to a label.


def load(args: argparse.Namespace) -> dict[str, SvmlightData]:
    """The set "train", and "test" if there is one."""
    if args.file is None:
        X, y = make_click_log(_DEMO_ROWS + _DEMO_TEST_ROWS, _DEMO_COLUMNS, seed=args.seed)
        parts = {"train": slice(_DEMO_ROWS), "test": slice(_DEMO_ROWS, None)}
        return {name: SvmlightData(X[rows], y[rows], True) for name, rows in parts.items()}
    base: Any = "auto" if args.zero_based is None else args.zero_based
    train = read_svmlight(args.file, args.n_features, base)
    if args.test is None:
        return {"train": train}
    test = read_like(args.test, train.X.shape[1], train.zero_based, "the training file")
    return {"train": train, "test": test}


def read_like(path: Path, width: int, zero_based: bool, source: str) -> SvmlightData:
    """A file with the columns of `source`."""
    # A CSR matrix takes no memory for its width, so any index can be read and then dropped.
    data = read_svmlight(path, MAX_FEATURES, zero_based)
    if beyond := np.count_nonzero(data.X.indices >= width):
        message = f"ignoring entries beyond {source}'s {width:,} columns ({beyond:,})"
        warnings.warn(f"{path}: {message}", stacklevel=1)
    data.X.resize(len(data.y), width)
    return data


def can_score(model: TrainedModel, y: np.ndarray, name: str, source: str, must: bool) -> bool:
    """Whether the labels suit the model. Rows that are only to be predicted may have any."""
    try:
        _check_labels(model, y, name, source)
    except ValueError as error:
        if must:
            raise
        warnings.warn(f"no score, since {error}", stacklevel=1)
        return False
    return True


def _check_labels(model: TrainedModel, y: np.ndarray, name: str, source: str) -> None:
    """A new class is a sure miss under softmax, and otherwise a sign of another encoding."""
    loss, classes = model.loss, model.classes
    if loss.log_link is not None:
        try:
            loss.log_link.check_targets(loss.name, y)
        except ValueError as error:
            raise ValueError(f"in {name}: {error}") from None
    if not classes.size or not (unknown := np.setdiff1d(y, classes)).size:
        return
    message = f"{name} has the label {unknown[0]:g}, which {source} does not"
    if loss.labels == "binary":
        raise ValueError(f"{message}: its labels are {classes[0]:g} and {classes[1]:g}")
    warnings.warn(f"{message}; such rows count as errors", stacklevel=1)


def loss_for(y: np.ndarray) -> str:
    """The loss where none is named. Amounts taken for classes would give a useless model."""
    labels = np.unique(y)
    are_numbered = not np.any(labels % 1) and np.ptp(labels) < 2 * len(labels)
    if len(labels) > max(_FEW, len(y) / _FEW) and not are_numbered:
        raise ValueError(
            f"the file has {len(labels):,} different labels in {len(y):,} rows, so they look like "
            "real targets. Pass --loss squared for those, or --loss softmax if they are classes."
        )
    return "softmax" if len(labels) > 2 else "logistic"


def score(model: TrainedModel, data: SvmlightData) -> tuple[str, float]:
    """The name and value of the loss's usual measure, on unperturbed rows."""
    z: Any = model.scores(data.X)
    y: Any = data.y.astype(float)
    if model.loss.log_link is not None:
        with np.errstate(over="ignore"):
            return "deviance", float(2 * np.mean(model.loss.value(z, y)))
    if model.loss.labels == "real":
        return "RMSE", float(np.sqrt(np.mean((z - y) ** 2)))
    if model.loss.pairs:
        positive = y == model.classes[1]
        return "AUC", _auc(z[positive], z[~positive])
    return "accuracy", float(np.mean(model.predictions(z) == y))


def _auc(positives: np.ndarray, negatives: np.ndarray) -> float:
    """The share of pairs that are in order, with ties counted as half; NaN with no pairs."""
    if not (pairs := positives.size * negatives.size):
        return np.nan
    negatives = np.sort(negatives)
    below = negatives.searchsorted(positives, "left") + negatives.searchsorted(positives, "right")
    return float(below.sum() / (2 * pairs))
