"""The command's training and test sets, and a model's score on them."""

import argparse
import warnings
from typing import Any

import numpy as np

from noisyvr_jax.datasets._parse import MAX_FEATURES
from noisyvr_jax.datasets.svmlight import SvmlightData, read_svmlight
from noisyvr_jax.datasets.synthetic import make_click_log
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem, task_of

_DEMO_ROWS, _DEMO_TEST_ROWS, _DEMO_COLUMNS = 2_000, 5_000, 2_000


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

    # A CSR matrix takes no memory for its width, so any index can be read and then dropped.
    test = read_svmlight(args.test, MAX_FEATURES, train.zero_based)
    width = train.X.shape[1]
    if beyond := np.count_nonzero(test.X.indices >= width):
        message = f"ignoring entries beyond the training file's {width:,} columns ({beyond:,})"
        warnings.warn(f"{args.test}: {message}", stacklevel=1)
    test.X.resize(len(test.y), width)
    return {"train": train, "test": test}


def check_test_labels(problem: Problem, y: np.ndarray) -> None:
    """A new class is a sure miss under softmax, and otherwise a sign of another encoding."""
    if (loss := task_of(problem).loss).log_link is not None:
        try:
            loss.log_link.check_targets(loss.name, y)
        except ValueError as error:
            raise ValueError(f"in the test file: {error}") from None
    if problem.classes is None or not (unknown := np.setdiff1d(y, problem.classes)).size:
        return
    message = f"the test file has the label {unknown[0]:g}, which the training file does not"
    if loss.labels == "binary":
        raise ValueError(
            f"{message}: its labels are {problem.classes[0]:g} and {problem.classes[1]:g}"
        )
    warnings.warn(f"{message}; such rows count as errors", stacklevel=1)


def score(problem: Problem, params: Params, data: SvmlightData) -> tuple[str, float]:
    """The name and value of the loss's usual measure, on unperturbed rows."""
    z = data.X @ params.coef + (0 if params.intercept is None else params.intercept)
    if (loss := task_of(problem).loss).log_link is not None:
        with np.errstate(over="ignore"):
            y: Any = data.y.astype(float)
            return "deviance", float(2 * np.mean(loss.value(z.astype(float), y)))
    if problem.classes is None:
        return "RMSE", float(np.sqrt(np.mean((z - data.y) ** 2)))
    if loss.pairs:
        positive = data.y == problem.classes[1]
        return "AUC", _auc(z[positive], z[~positive])
    best = z.argmax(axis=1) if z.ndim == 2 else (z > 0).astype(int)
    return "accuracy", float(np.mean(np.asarray(problem.classes)[best] == data.y))


def _auc(positives: np.ndarray, negatives: np.ndarray) -> float:
    """The share of pairs that are in order, with ties counted as half; NaN with no pairs."""
    if not (pairs := positives.size * negatives.size):
        return np.nan
    negatives = np.sort(negatives)
    below = negatives.searchsorted(positives, "left") + negatives.searchsorted(positives, "right")
    return float(below.sum() / (2 * pairs))
