"""scikit-learn estimators over `fit`. They need the extra `sklearn`."""

import warnings
from typing import Any, Self

import jax
import numpy as np
import scipy.special

from noisyvr_jax.problems.checks import check_count, check_scalar
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.training.fit import fit

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import Tags, check_array, check_random_state, compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "noisyvr_jax.estimators needs scikit-learn 1.6 or later, which the extra `sklearn` "
        "installs. Or run: pip install 'scikit-learn>=1.6'"
    ) from error

__all__ = ["NoisyClassifier", "NoisyRegressor"]

_ROWS = {"accept_sparse": "csr", "dtype": (np.float64, np.float32)}


class _NoisyLinearModel(BaseEstimator):
    """The settings, training and scores that both estimators share."""

    coef_: np.ndarray
    intercept_: np.ndarray

    def __init__(
        self,
        *,
        noise: Any = None,
        l2: float = 1e-4,
        l1: float = 0.0,
        fit_intercept: bool = True,
        epochs: int = 50,
        tol: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.noise = noise
        self.l2 = l2
        self.l1 = l1
        self.fit_intercept = fit_intercept
        self.epochs = epochs
        self.tol = tol
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _train(self, X: Any, y: np.ndarray, loss: str, weights: np.ndarray | None) -> None:
        epochs, l1 = check_count("epochs", self.epochs), check_scalar("l1", self.l1)
        problem = Problem(
            X,
            y,
            loss=loss,
            noise=self.noise,
            l2=self.l2,
            penalty=L1(l1),  # Even at 0, so that a grid over `l1` compiles once.
            intercept=self.fit_intercept,
            sample_weight=weights,
        )
        key = jax.random.key(check_random_state(self.random_state).randint(2**31 - 1))
        with warnings.catch_warnings():
            # These become scikit-learn's own warning, or an error.
            warnings.filterwarnings(
                "ignore", "The run (diverged|did not converge)|`tol` is ignored"
            )
            result = fit(problem, key=key, epochs=epochs, tol=self.tol)
        if result.diverged:
            raise ValueError("Training diverged. Scale `X` and `y` to moderate values.")
        if self.tol is not None and not result.converged:
            warnings.warn(_why_unconverged(problem, result), ConvergenceWarning, stacklevel=3)

        coef, intercept = result.params
        self.coef_ = np.array(coef, X.dtype).T
        self.intercept_ = (
            np.zeros(coef.shape[1:], X.dtype) if intercept is None else np.array(intercept, X.dtype)
        )
        self.n_iter_ = int(result.epochs_run)

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        return validate_data(self, X, reset=False, **_ROWS) @ self.coef_.T + self.intercept_


class NoisyClassifier(ClassifierMixin, _NoisyLinearModel):
    """Logistic regression on randomly perturbed rows; softmax for more than two classes.

    It minimises the weighted mean of the expected loss, plus (l2/2)·‖θ‖² + l1·‖θ‖₁. Predictions
    use the rows as they are.

    Args:
        noise: None, `Dropout`, `Gaussian`, `Poisson`, or your own, as for `Problem`.
        l2: The weight of (1/2)·‖θ‖². `LogisticRegression`'s `C` is 1/(n·l2).
        l1: The weight of ‖θ‖₁.
        fit_intercept: Whether to fit an intercept, which is never penalised or perturbed.
        epochs: The most passes over the data.
        tol: Stop once the objective is certified to be within this of its minimum, and give a
            `ConvergenceWarning` if it never is. None runs every epoch.
        class_weight: None, "balanced", or a dict from labels to weights. It multiplies
            `sample_weight`.
        random_state: None, an integer or a `numpy.random.RandomState`.

    Attributes:
        classes_: The sorted labels.
        coef_: Shape (1, d) for two classes, and otherwise (classes, d).
        intercept_: Shape (1,) or (classes,).
        n_iter_: The number of epochs run.

    Examples:
        >>> from noisyvr_jax.estimators import NoisyClassifier
        >>> model = NoisyClassifier(noise=nv.Dropout(0.3), l2=1e-3, random_state=0).fit(X, y)
        >>> model.predict_proba(X[:3]).shape
        (3, 2)
    """

    def __init__(
        self,
        *,
        noise: Any = None,
        l2: float = 1e-4,
        l1: float = 0.0,
        fit_intercept: bool = True,
        epochs: int = 50,
        tol: float | None = None,
        class_weight: dict[Any, float] | str | None = None,
        random_state: Any = None,
    ) -> None:
        super().__init__(
            noise=noise,
            l2=l2,
            l1=l1,
            fit_intercept=fit_intercept,
            epochs=epochs,
            tol=tol,
            random_state=random_state,
        )
        self.class_weight = class_weight

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Trains on dense or sparse rows `X` and labels `y`."""
        X, y = validate_data(self, X, y, **_ROWS)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"`y` has only one class, {classes.tolist()[0]!r}; two are needed.")
        weights = _checked_weights(sample_weight, len(y))
        if self.class_weight == "balanced":
            totals = np.bincount(codes, weights)
            weights = (1 if weights is None else weights) / np.where(totals > 0, totals, 1)[codes]
        elif self.class_weight is not None:
            by_class = compute_class_weight(self.class_weight, classes=classes, y=y)
            weights = (1 if weights is None else weights) * by_class[codes]

        self._train(X, codes, "logistic" if len(classes) == 2 else "softmax", weights)
        self.coef_, self.intercept_ = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)
        self.classes_ = classes
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The scores: shape (n,) for two classes, where positive means `classes_[1]`."""
        scores = self._scores(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The most probable label of each row."""
        best = self._logits(X).argmax(axis=1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each class's probability, in the order of `classes_`."""
        return scipy.special.softmax(self._logits(X), axis=1)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, without its underflow."""
        return scipy.special.log_softmax(self._logits(X), axis=1)

    def _logits(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return np.hstack([np.zeros_like(scores), scores]) if len(self.classes_) == 2 else scores


class NoisyRegressor(RegressorMixin, _NoisyLinearModel):
    """Least squares on randomly perturbed rows, for one target or several.

    It minimises the weighted mean of E[½‖y − ŷ‖²], plus (l2/2)·‖θ‖² + l1·‖θ‖₁. Predictions use
    the rows as they are.

    Args:
        noise: None, `Dropout`, `Gaussian`, `Poisson`, or your own, as for `Problem`.
        l2: The weight of (1/2)·‖θ‖². `Ridge`'s `alpha` is n·l2.
        l1: The weight of ‖θ‖₁, which is `Lasso`'s `alpha`.
        fit_intercept: Whether to fit an intercept, which is never penalised or perturbed.
        epochs: The most passes over the data.
        tol: Stop once the objective is certified to be within this of its minimum, and give a
            `ConvergenceWarning` if it never is. Its unit is that of y². None runs every epoch.
        random_state: None, an integer or a `numpy.random.RandomState`.

    Attributes:
        coef_: Shape (d,), or (targets, d) where `y` has two dimensions.
        intercept_: Shape () or (targets,).
        n_iter_: The number of epochs run.

    Examples:
        >>> from noisyvr_jax.estimators import NoisyRegressor
        >>> model = NoisyRegressor(noise=nv.Gaussian(0.1), random_state=0).fit(X, y)
        >>> model.predict(X[:3]).shape
        (3,)
    """

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Trains on dense or sparse rows `X` and targets `y`, of shape (n,) or (n, targets)."""
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **_ROWS)
        self._train(X, y, "squared", _checked_weights(sample_weight, X.shape[0]))
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The predicted targets."""
        return self._scores(X)


def _checked_weights(sample_weight: Any, n: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weights = check_array(
        sample_weight,
        ensure_2d=False,
        dtype=np.float64,
        ensure_non_negative=True,
        input_name="sample_weight",
    )
    if weights.shape != (n,):
        raise ValueError(f"`X` has {n} rows, but `sample_weight` has shape {weights.shape}.")
    return weights


def _why_unconverged(problem: Problem, result: Any) -> str:
    try:
        bound = float(problem.gap_bound(result.params))
    except ValueError as error:
        return f"{error} `tol` was ignored, and every epoch was run."
    return (
        f"`tol` was not reached in {int(result.epochs_run)} epochs: the objective is certified "
        f"only to within {bound:.2g} of its minimum. Raise `epochs`, `tol` or `l2`."
    )
