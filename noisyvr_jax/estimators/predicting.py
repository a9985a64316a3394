"""What a classifier and a regressor each take as targets, and what they predict."""

from typing import Any

import numpy as np
import scipy.special
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags, column_or_1d
from sklearn.utils import compute_class_weight as weights_by_class
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from noisyvr_jax.estimators.base import Data, LinearModel
from noisyvr_jax.problems import hosting, means
from noisyvr_jax.problems.constant import best_constant
from noisyvr_jax.problems.losses import get_loss
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem, task_of
from noisyvr_jax.tuning import intercepts


def _has_probabilities(model: LinearModel) -> bool:
    if (kind := model._kind()) is None or not kind.flat_tails:
        raise AttributeError(f"The loss {model.loss!r} has no probabilities, as 'logistic' has.")
    return True


class Classifier(ClassifierMixin, LinearModel):
    """A loss of labels. For more than two classes, the logistic loss is softmax."""

    loss: Any = "logistic"  # For pickles that do not have it.
    class_weight: dict[Any, float] | str | None

    def __sklearn_tags__(self) -> Tags:
        tags, kind = super().__sklearn_tags__(), self._kind()
        tags.classifier_tags.multi_class = kind is None or kind.flat_tails
        return tags

    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        """The scores: shape (n,) for two classes, where positive means `classes_[1]`."""
        logits = self._logits(X, offset)
        return logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The label with the highest score in each row."""
        return self._predictions(X, offset)

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """Each class's probability, in the order of `classes_`. Only for the logistic loss."""
        return scipy.special.softmax(self._logits(X, offset), axis=1)

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """The logarithm of `predict_proba`, without its underflow."""
        return scipy.special.log_softmax(self._logits(X, offset), axis=1)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The accuracy of `predict`."""
        labels = self._predictions(X, offset, sample_weight)
        return accuracy_score(y, labels, sample_weight=sample_weight)

    def _predictions(self, X: Any, offset: Any, weights: Any = None) -> np.ndarray:
        best = self._logits(X, offset, weights).argmax(axis=1)
        return self.classes_[best]

    def _logits(self, X: Any, offset: Any, weights: Any = None) -> np.ndarray:
        scores = self._scores(X, offset, weights)
        return np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores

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

    def _loss(self, data: Data) -> Any:
        kind, count = get_loss(self.loss), np.size(data.classes)  # type: ignore[arg-type]
        if kind.labels == "real":
            raise ValueError(f"The {kind.name} loss is for real targets. Use a regressor.")
        if count > 2 and not kind.flat_tails:
            raise ValueError(
                f"Only binary classification is supported. The {kind.name} loss has two classes, "
                f"and `y` has {count}: use the logistic loss, or `OneVsRestClassifier`."
            )
        return self.loss if count == 2 else "softmax"

    def _weights(self, data: Data) -> np.ndarray | None:
        if self.class_weight is None:
            return data.weights
        if self.class_weight == "balanced":
            totals = np.bincount(data.y, data.weights)
            by_class = 1 / np.where(totals > 0, totals, 1)
        else:
            by_class = weights_by_class(self.class_weight, classes=data.classes, y=data.classes)
        return (1 if data.weights is None else data.weights) * by_class[data.y]

    def _finished(self, problem: Problem, params: Params) -> Params:
        """AUC ignores the intercept. It gets that of the same hinge on single rows."""
        if not (self.fit_intercept and (task := task_of(problem)).loss.pairs):
            return params
        scores = np.asarray(hosting.computed(means.scores, task, Params(params.coef)), float)
        centre, plain = np.median(scores), dict.fromkeys(("noise", "penalty", "bounds"))
        # A pair's margin of 1 is a half for each of its rows.
        data = {"X": np.zeros((len(scores), 1), task.dtype), "offset": 2 * (scores - centre)}
        single = problem.replace(loss="squared_hinge", l2=0.0, **data, **plain)
        best = hosting.computed(best_constant, task_of(single))
        return params._replace(intercept=np.asarray(best.intercept) / 2 - centre)

    def _keep(self, params: Params, data: Data) -> None:
        super()._keep(params, data)
        self.coef_, self.intercept_ = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)
        self.classes_ = np.asarray(data.classes)
        if len(self.coef_) == 2:  # Of softmax's two outputs, only the difference matters.
            self.coef_, self.intercept_ = np.diff(self.coef_, axis=0), np.diff(self.intercept_)

    def _outputs(self) -> tuple[Any, Any]:
        coef, intercept = super()._outputs()
        if self.loss != "softmax" or len(np.atleast_2d(coef)) > 1:
            return coef, intercept
        halves = np.array([-0.5, 0.5], np.result_type(np.asarray(coef), np.float32))
        return np.outer(halves, coef), halves * intercept


class Regressor(RegressorMixin, LinearModel):
    """A loss of real targets, one or several."""

    loss: Any = "squared"  # For pickles that do not have it.

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self._has_log_link()
        # A log link takes several outputs too, but scikit-learn would try it on negative ones.
        tags.target_tags.multi_output = not self._has_log_link()
        return tags

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The predicted targets. Under a log link they are the means, exp(score)."""
        return self._predictions(X, offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """R² of `predict`, whatever the loss."""
        return r2_score(y, self._predictions(X, offset, sample_weight), sample_weight=sample_weight)

    def _predictions(self, X: Any, offset: Any, weights: Any = None) -> np.ndarray:
        scores = self._scores(X, offset, weights)
        return np.exp(scores) if self._has_log_link() else scores

    def _finished(self, problem: Problem, params: Params) -> Params:
        return intercepts.for_clean_rows(problem, params)

    def _data(self, X: Any, y: Any, weights: Any, reset: bool = True, classes: Any = None) -> Data:
        data = self._validated(X, y, weights, reset, multi_output=True, y_numeric=True)
        if self._has_log_link() and data.y.shape[1:] == (1,):  # As `PoissonRegressor` does.
            return data._replace(y=column_or_1d(data.y, warn=True))
        return data

    def _loss(self, data: Data) -> Any:
        if (kind := get_loss(self.loss)).labels != "real":
            raise ValueError(f"The {kind.name} loss is for labels. Use a classifier.")
        return self.loss
