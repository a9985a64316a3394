"""scikit-learn's logistic regression, under the names that the installed version has for things.

The tests use it too. `alpha`, which replaces 1/`C` in 1.10, is the penalty's weight against the
summed loss.
"""

from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV

_DEFAULTS = LogisticRegression().get_params()


def logistic_regression(alpha: float, l1_ratio: float = 0, **settings: Any) -> LogisticRegression:
    settings |= {"alpha": alpha} if "alpha" in _DEFAULTS else {"C": 1 / alpha}
    if _DEFAULTS.get("penalty") != "l2":  # Later versions go by `l1_ratio` alone.
        settings["l1_ratio"] = l1_ratio
    elif l1_ratio == 1:
        settings["penalty"] = "l1"
    elif l1_ratio:
        settings |= {"penalty": "elasticnet", "l1_ratio": l1_ratio}
    return LogisticRegression(**settings)


def fold_scores(alphas: np.ndarray, X: Any, y: np.ndarray, **settings: Any) -> np.ndarray:
    """`LogisticRegressionCV`'s, of shape (alphas, folds)."""
    known = LogisticRegressionCV().get_params()
    settings |= {"alphas": alphas} if "alphas" in known else {"Cs": 1 / alphas}
    if known.get("use_legacy_attributes") == "warn":
        settings |= {"use_legacy_attributes": False, "l1_ratios": (0,)}
    scores = LogisticRegressionCV(**settings).fit(X, y).scores_
    scores = next(iter(scores.values())) if isinstance(scores, dict) else scores
    return scores.reshape(-1, len(alphas)).T
