"""What all the estimators share: their input, their warnings and their predictions."""

import abc
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
import scipy.special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_array, check_random_state, column_or_1d
from sklearn.utils import compute_class_weight as weights_by_class
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from noisyvr_jax._checks import check_scalar
from noisyvr_jax._hashing import key_from
from noisyvr_jax.problems.conversion import check_unmasked
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.training.assessment import FAR_OFF
from noisyvr_jax.training.precision import with_enough_digits
from noisyvr_jax.training.report import Advice, Outcome, shortfall

_ROWS: dict[str, Any] = {"accept_sparse": "csr", "dtype": (np.float64, np.float32)}
_FEW_ENTRIES = 2**17  # On so few, float64 costs milliseconds and may save compiling twice.
_ADVICE = Advice(
    more="Raise `epochs`, or leave it at None.",
    precision="turn on JAX's x64 and pass float64 data",
)


class Data(NamedTuple):
    """Checked input.

    Attributes:
        y: The targets, or each label's place in `classes`.
        weights: The sample weights, without the classes' weights.
        classes: The sorted labels; None for regression.
    """

    X: Any
    y: np.ndarray
    weights: np.ndarray | None
    classes: np.ndarray | None = None


class LinearModel(BaseEstimator, abc.ABC):
    """A model with `coef_` and `intercept_`. Subclasses say what it predicts and how it learns."""

    l1: float
    fit_intercept: bool
    random_state: Any
    coef_: np.ndarray
    intercept_: np.ndarray
    _row_shape: tuple[int, ...]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @abc.abstractmethod
    def _data(self, X: Any, y: Any, weights: Any, reset: bool = True, classes: Any = None) -> Data:
        """Checks the arguments of `fit`."""

    @abc.abstractmethod
    def _loss(self, data: Data) -> str: ...

    def _weights(self, data: Data) -> np.ndarray | None:
        return data.weights

    def _validated(self, X: Any, y: Any, weights: Any, reset: bool, **rules: Any) -> Data:
        for name, value in {"X": X, "y": y, "sample_weight": weights}.items():
            check_unmasked(name, value)
        y = y.toarray() if scipy.sparse.issparse(y) and rules else y
        if (
            getattr(X, "ndim", 2) > 2
        ):  # Views or images keep their dtype, and `Problem` checks them.
            X, y = np.asarray(X), validate_data(self, y=y, reset=reset, **rules)
        elif reset or not self._maps_rows():
            X, y = validate_data(self, X, y, reset=reset, **rules, **_ROWS)
        else:
            X, y = check_array(X, **_ROWS), validate_data(self, y=y, reset=False, **rules)
        if len(y) != X.shape[0]:
            raise ValueError(f"`X` has {X.shape[0]} rows, but `y` has {len(y)}.")
        return Data(X, y, _checked_weights(weights, len(y)))

    def _maps_rows(self) -> bool:
        """Whether training took other rows than predictions do."""
        return hasattr(self, "_row_shape") and self._row_shape != (self.n_features_in_,)

    def _problem(self, data: Data, noise: Any, l2: float) -> Problem:
        l1 = check_scalar("l1", self.l1)
        return Problem(
            data.X,
            data.y,
            loss=self._loss(data),
            noise=noise,
            l2=l2,
            penalty=L1(l1) if l1 else None,
            intercept=self.fit_intercept,
            sample_weight=self._weights(data),
            classes=None if data.classes is None else np.arange(len(data.classes)),
        )

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _key(self) -> jax.Array:
        return key_from(self._seed())

    def _learn(
        self,
        attempt: Callable[[Data], Outcome],
        data: Data,
        noise: Any,
        converges: bool,
        wide: bool = False,
    ) -> None:
        """Runs `attempt` with enough digits, keeps its answer, and warns if it fell short."""
        is_cheap = converges and data.X.dtype == np.float64 and data.X.size <= _FEW_ENTRIES
        at_once = wide or is_cheap
        outcome = with_enough_digits(lambda X: attempt(data._replace(X=X)), data.X, noise, at_once)
        if outcome.result.diverged:
            raise ValueError("Training diverged. Scale `X` and `y` to moderate values.")
        self._keep(outcome.result.params, data)
        self.n_iter_ = max(outcome.epochs + outcome.newton_steps, 1)
        if (message := self._shortfall(outcome)) is not None:
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _shortfall(self, outcome: Outcome) -> str | None:
        if outcome.share_left is not None and not outcome.share_left <= FAR_OFF:
            return (
                f"After {int(outcome.result.epochs_run)} epochs, about {outcome.share_left:.1%} "
                "of the objective's fall is still to come. Raise `epochs`, or leave it at None."
            )
        return shortfall(outcome, _ADVICE)

    def _keep(self, params: Params, data: Data) -> None:
        """Sets the fitted attributes."""
        coef, intercept = params
        dtype = np.result_type(coef.dtype, data.X.dtype if data.X.ndim == 2 else np.float32)
        self.coef_ = np.array(coef, dtype).T
        self.intercept_ = np.array(
            np.zeros(coef.shape[1:]) if intercept is None else intercept, dtype
        )
        self.n_features_in_, self._row_shape = len(coef), data.X.shape[1:]
        if self._maps_rows():
            self.__dict__.pop("feature_names_in_", None)

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        check_unmasked("X", X)
        if getattr(X, "ndim", 2) > 2:
            raise ValueError(
                f"Predictions take plain rows of {self.n_features_in_} features, got shape "
                f"{X.shape}. Pass one view of each row, or the features of the rows as they are."
            )
        X = validate_data(self, X, reset=False, **_ROWS)
        return X @ np.transpose(self.coef_) + self.intercept_


class Classifier(ClassifierMixin, LinearModel):
    """The logistic loss, or softmax for more than two classes."""

    class_weight: dict[Any, float] | str | None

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

    def _data(self, X: Any, y: Any, weights: Any, reset: bool = True, classes: Any = None) -> Data:
        data = self._validated(X, y, weights, reset)
        check_classification_targets(data.y)
        classes = np.unique(data.y if classes is None else column_or_1d(classes))
        if len(classes) < 2:
            raise ValueError(f"`y` has only one class, {classes.tolist()[0]!r}; two are needed.")
        if (unknown := np.setdiff1d(data.y, classes)).size:
            raise ValueError(
                f"`y` has the label {unknown.tolist()[0]!r}, which is not in `classes`."
            )
        return data._replace(y=np.searchsorted(classes, data.y), classes=classes)

    def _loss(self, data: Data) -> str:
        return "logistic" if np.size(data.classes) == 2 else "softmax"  # type: ignore[arg-type]

    def _weights(self, data: Data) -> np.ndarray | None:
        if self.class_weight is None:
            return data.weights
        if self.class_weight == "balanced":
            totals = np.bincount(data.y, data.weights)
            by_class = 1 / np.where(totals > 0, totals, 1)
        else:
            by_class = weights_by_class(self.class_weight, classes=data.classes, y=data.classes)
        return (1 if data.weights is None else data.weights) * by_class[data.y]

    def _keep(self, params: Params, data: Data) -> None:
        super()._keep(params, data)
        self.coef_, self.intercept_ = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)
        self.classes_ = np.asarray(data.classes)


class Regressor(RegressorMixin, LinearModel):
    """The squared loss, for one target or several."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def predict(self, X: Any) -> np.ndarray:
        """The predicted targets."""
        return self._scores(X)

    def _data(self, X: Any, y: Any, weights: Any, reset: bool = True, classes: Any = None) -> Data:
        return self._validated(X, y, weights, reset, multi_output=True, y_numeric=True)

    def _loss(self, data: Data) -> str:
        return "squared"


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
