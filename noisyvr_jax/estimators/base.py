"""The estimators' base classes, which check the input, set the fitted attributes and predict."""

import abc
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import scipy.sparse
import scipy.special
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags, check_array, check_random_state, column_or_1d, compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from noisyvr_jax._checks import check_sizes, check_width, labels_of
from noisyvr_jax._migrations import upgrade_estimator
from noisyvr_jax.problems import means, placement
from noisyvr_jax.problems.augmentation import Views
from noisyvr_jax.problems.constant import best_constant
from noisyvr_jax.problems.inputs import check_unmasked, finite_offsets, numeric
from noisyvr_jax.problems.losses import Huber, Loss, LossLike, get_loss
from noisyvr_jax.problems.noises import EntryNoise
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.settings import Names, checked_bounds, settings_by_name
from noisyvr_jax.training.precision import with_enough_digits
from noisyvr_jax.training.result import Advice, Outcome, shortfall
from noisyvr_jax.tuning.calibration import with_clean_intercept

Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_matrix | scipy.sparse.csr_array
MatrixLike: TypeAlias = ArrayLike | scipy.sparse.spmatrix | scipy.sparse.sparray
Noise = EntryNoise | Views | Callable[[jax.Array, jax.Array], jax.Array] | None
Bounds = tuple[ArrayLike | None, ArrayLike | None] | None
ClassWeight = Mapping[Hashable, float] | str | None
Seed = int | np.random.RandomState | None

DIVERGED = "Training diverged. Scale `X` and `y` to moderate values."

_X_FORMAT = {"accept_sparse": "csr", "dtype": (np.float64, np.float32)}
_FEW_ENTRIES = 2**17  # On so few, float64 costs milliseconds and may save compiling twice.
_ADVICE = Advice(
    more="Raise `epochs`, or leave it at None.",
    precision="turn on JAX's x64 and pass float64 data",
)
_NO_OFFSET = (
    "The model was fitted with an `offset`, so these rows need theirs. Pass `offset=0` for rates. "
    "scikit-learn's scorers and `cross_val_predict` cannot pass one. In a search, use "
    "`NoisyRegressorCV` or `NoisyClassifierCV`, which take it in `fit`. Or turn on metadata "
    "routing, call `set_fit_request(offset=True).set_score_request(offset=True)`, and leave "
    "`scoring` at None. For counts you can also fit the rates, y/exposure, with "
    "`sample_weight=exposure` and no offset, which works everywhere."
)


class Data(NamedTuple):
    """Checked input.

    Attributes:
        y: The targets, or each label's place in `classes`.
        weights: The sample weights, without the classes' weights.
        classes: The sorted labels; None for regression.
        offset: What is added to each row's scores.
        names: Those of the columns.
    """

    X: Matrix
    y: np.ndarray
    weights: np.ndarray | None
    classes: np.ndarray | None = None
    offset: np.ndarray | None = None
    names: Names = None


class LinearModel(BaseEstimator, abc.ABC):
    """A model with `coef_` and `intercept_`. Subclasses say what it predicts and how it learns."""

    loss: LossLike
    bounds: Bounds
    l1: ArrayLike
    fit_intercept: bool
    random_state: Seed
    coef_: np.ndarray
    intercept_: np.ndarray
    _row_shape: tuple[int, ...]
    _needs_offset = False
    _held_out_offset: np.ndarray | None = None  # A scorer cannot pass one to `predict`.

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        upgrade_estimator(self)

    @property
    def penalty(self) -> str:
        """Tells `SelectFromModel` whether L1 chooses the columns: "l1", or else "l2"."""
        return "l1" if getattr(self, "l1s", None) is not None or np.any(self.l1) else "l2"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @abc.abstractmethod
    def _check_data(
        self,
        X: MatrixLike,
        y: ArrayLike,
        weights: ArrayLike | None,
        reset: bool = True,
        classes: ArrayLike | None = None,
    ) -> Data:
        """Checks the arguments of `fit`."""

    @abc.abstractmethod
    def _problem_loss(self, data: Data) -> LossLike:
        """The loss to train with, after checking that it suits the targets."""

    def _with_final_intercept(self, problem: Problem, params: Params) -> Params:
        """The model to predict with, given the problem's optimum."""
        return params

    def _known_loss(self) -> Loss | None:
        """The model's loss, or None if it is invalid. Only `fit` may raise for that."""
        try:
            return get_loss(self.loss)
        except (TypeError, ValueError):
            return None

    def _has_log_link(self) -> bool:
        return getattr(self._known_loss(), "log_link", False)

    def _training_weights(self, data: Data) -> np.ndarray | None:
        return data.weights

    def _check_arrays(
        self, X: MatrixLike, y: ArrayLike, weights: ArrayLike | None, reset: bool, **y_rules: bool
    ) -> Data:
        for name, value in {"X": X, "y": y, "sample_weight": weights}.items():
            check_unmasked(name, value)
        names = labels_of(X)
        if y_rules and scipy.sparse.issparse(y):
            y = scipy.sparse.coo_array(y).toarray()
        if getattr(X, "ndim", 2) > 2:
            # Views or images keep their dtype, and `Problem` checks them.
            rows, targets = np.asarray(X), validate_data(self, y=y, reset=reset, **y_rules)
        elif reset or not self._maps_rows():
            rows, targets = validate_data(self, X, y, reset=reset, **y_rules, **_X_FORMAT)
        else:
            rows, targets = (
                check_array(X, **_X_FORMAT),
                validate_data(self, y=y, reset=False, **y_rules),
            )
        if len(targets) != rows.shape[0]:
            raise ValueError(f"`X` has {rows.shape[0]} rows, but `y` has {len(targets)}.")
        if hasattr(self, "feature_names_in_"):
            names = tuple(self.feature_names_in_)
        return Data(rows, targets, _checked_weights(weights, len(targets)), names=names)

    def _maps_rows(self) -> bool:
        """Whether training took views or images, and so rows of another shape than `predict`."""
        return hasattr(self, "_row_shape") and self._row_shape != (self.n_features_in_,)

    def _settings_by_column(self, data: Data, **others: Noise | ArrayLike) -> dict[str, Any]:
        """`l1`, the bounds and any `others`, in the order of the columns."""
        return settings_by_name({"l1": self.l1, "bounds": self.bounds} | others, data.names)

    def _make_problem(self, data: Data, noise: Noise, l2: ArrayLike) -> Problem:
        settings = self._settings_by_column(data, noise=noise, l2=l2)
        l1 = check_sizes("l1", settings.pop("l1"))
        problem = Problem(
            data.X,
            data.y,
            loss=self._problem_loss(data),
            intercept=self.fit_intercept,
            sample_weight=self._training_weights(data),
            classes=None if data.classes is None else np.arange(len(data.classes)),
            offset=data.offset,
            **settings,
        )
        check_width("`l1`", l1, problem.shape[1])
        return problem.replace(penalty=L1(l1)) if np.any(l1) else problem

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _train(
        self,
        attempt: Callable[[Data], Outcome],
        data: Data,
        noise: Noise,
        until_converged: bool,
        float64: bool = False,
    ) -> None:
        """Runs `attempt`, sets the fitted attributes from it, and warns if it did not converge.

        It runs again in float64 if float32 was not enough. With `float64`, it starts there.
        """
        is_cheap = until_converged and data.X.dtype == np.float64 and data.X.size <= _FEW_ENTRIES
        at_once = float64 or is_cheap
        outcome = with_enough_digits(lambda X: attempt(data._replace(X=X)), data.X, noise, at_once)
        if outcome.result.diverged:
            raise ValueError(DIVERGED)
        self._set_fitted(outcome.result.params, data)
        self.n_iter_ = max(outcome.epochs + outcome.newton_steps, 1)
        if outcome.share_left is None:
            message = shortfall(outcome, _ADVICE)
        else:
            message = (
                f"After {int(outcome.result.epochs_run)} epochs, about {outcome.share_left:.1%} "
                f"of the objective's fall is still to come. {_ADVICE.more}"
            )
        if message is not None:
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _set_fitted(self, params: Params, data: Data) -> None:
        """Sets the fitted attributes."""
        coef, intercept = params
        dtype = np.result_type(coef.dtype, data.X.dtype if data.X.ndim == 2 else np.float32)
        self.coef_ = np.array(coef, dtype).T
        if self.bounds is not None:  # Training may have rounded them to float32.
            bounds = checked_bounds(self._settings_by_column(data)["bounds"]) or ()
            self.coef_ = self.coef_.clip(*(np.asarray(x, dtype) for x in bounds))
        self.intercept_ = np.array(
            np.zeros(coef.shape[1:]) if intercept is None else intercept, dtype
        )
        self.n_features_in_, self._row_shape = len(coef), data.X.shape[1:]
        self._needs_offset = data.offset is not None
        if self._maps_rows():
            self.__dict__.pop("feature_names_in_", None)

    def _set_delta(self, loss: LossLike) -> None:
        """Sets `delta_`, given the loss that was trained."""
        self.__dict__.pop("delta_", None)
        if isinstance(loss, Huber):
            self.delta_ = float(loss.delta)

    def _coef_by_output(self) -> tuple[np.ndarray, np.ndarray | float]:
        """`coef_` and `intercept_`, with a row for each of the loss's outputs."""
        return self.coef_, getattr(self, "intercept_", 0)

    def _scores(
        self, X: MatrixLike, offset: ArrayLike | None, weights: ArrayLike | None = None
    ) -> np.ndarray:
        check_is_fitted(self, "coef_")
        check_unmasked("X", X)
        if getattr(X, "ndim", 2) > 2:
            raise ValueError(
                f"Predictions take plain rows of {self.n_features_in_} features, got shape "
                f"{np.shape(X)}. Pass one view of each row, or the features of the rows as "
                "they are."
            )
        rows = validate_data(self, X, reset=False, **_X_FORMAT)
        coef, intercept = self._coef_by_output()
        scores = rows @ np.transpose(coef) + intercept
        if (offset := self._offset_after_fit(offset, len(scores))) is None:
            return scores
        if offset.shape not in (scores.shape, (len(scores),), (len(scores), 1)):
            raise ValueError(f"`X` has {len(scores)} rows, but `offset` has shape {offset.shape}.")
        # Under a log link, a zero exposure has a prediction: 0.
        is_zero_exposure = self._has_log_link() & (offset == -np.inf)
        weights = _checked_weights(weights, len(scores))
        offset = np.where(
            is_zero_exposure, offset, finite_offsets(np.where(is_zero_exposure, 0, offset), weights)
        )
        return scores + offset.reshape((len(scores), -1)[: scores.ndim])

    def _offset_after_fit(self, offset: ArrayLike | None, n: int) -> np.ndarray | None:
        """The offset of rows that come after a fit. If that had one, they need one."""
        offset = self._held_out_offset if offset is None else offset
        if offset is None and self._needs_offset:
            raise ValueError(_NO_OFFSET)
        return checked_offset(offset, n)


def checked_offset(offset: ArrayLike | None, n: int) -> np.ndarray | None:
    """A single number goes for all `n` rows."""
    if offset is None:
        return None
    offset = numeric("offset", offset).astype(np.float64)
    return offset if offset.ndim else np.full(n, offset)


def _checked_weights(sample_weight: ArrayLike | None, n: int) -> np.ndarray | None:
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


def _has_probabilities(model: LinearModel) -> bool:
    if (loss := model._known_loss()) is None or not loss.flat_tails:
        raise AttributeError(f"The loss {model.loss!r} has no probabilities, as 'logistic' has.")
    return True


class Classifier(ClassifierMixin, LinearModel):
    """A loss of labels. For more than two classes, the logistic loss is softmax."""

    class_weight: ClassWeight

    def __sklearn_tags__(self) -> Tags:
        tags, loss = super().__sklearn_tags__(), self._known_loss()
        tags.classifier_tags.multi_class = loss is None or loss.flat_tails
        return tags

    def decision_function(self, X: MatrixLike, offset: ArrayLike | None = None) -> np.ndarray:
        """The scores: shape (n,) for two classes, where positive means `classes_[1]`."""
        logits = self._logits(X, offset)
        return logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits

    def predict(self, X: MatrixLike, offset: ArrayLike | None = None) -> np.ndarray:
        """The label with the highest score in each row."""
        return self._predictions(X, offset)

    @available_if(_has_probabilities)
    def predict_proba(self, X: MatrixLike, offset: ArrayLike | None = None) -> np.ndarray:
        """Each class's probability, in the order of `classes_`. Only for the logistic loss."""
        return scipy.special.softmax(self._logits(X, offset), axis=1)

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: MatrixLike, offset: ArrayLike | None = None) -> np.ndarray:
        """The logarithm of `predict_proba`, without its underflow."""
        return scipy.special.log_softmax(self._logits(X, offset), axis=1)

    def score(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """The accuracy of `predict`."""
        labels = self._predictions(X, offset, sample_weight)
        return accuracy_score(y, labels, sample_weight=sample_weight)

    def _predictions(
        self, X: MatrixLike, offset: ArrayLike | None, weights: ArrayLike | None = None
    ) -> np.ndarray:
        best = self._logits(X, offset, weights).argmax(axis=1)
        return self.classes_[best]

    def _logits(
        self, X: MatrixLike, offset: ArrayLike | None, weights: ArrayLike | None = None
    ) -> np.ndarray:
        scores = self._scores(X, offset, weights)
        return np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores

    def _check_data(
        self,
        X: MatrixLike,
        y: ArrayLike,
        weights: ArrayLike | None,
        reset: bool = True,
        classes: ArrayLike | None = None,
    ) -> Data:
        data = self._check_arrays(X, y, weights, reset)
        check_classification_targets(data.y)
        classes = np.unique(data.y if classes is None else column_or_1d(classes))
        if len(classes) < 2:
            raise ValueError(f"`y` has only one class, {classes.tolist()[0]!r}; two are needed.")
        if (unknown := np.setdiff1d(data.y, classes)).size:
            raise ValueError(
                f"`y` has the label {unknown.tolist()[0]!r}, which is not in `classes`."
            )
        return data._replace(y=np.searchsorted(classes, data.y), classes=classes)

    def _problem_loss(self, data: Data) -> LossLike:
        assert data.classes is not None
        loss, count = get_loss(self.loss), len(data.classes)
        if loss.labels == "real":
            raise ValueError(f"The {loss.name} loss is for real targets. Use a regressor.")
        if count > 2 and not loss.flat_tails:
            raise ValueError(
                f"Only binary classification is supported. The {loss.name} loss has two classes, "
                f"and `y` has {count}: use the logistic loss, or `OneVsRestClassifier`."
            )
        return self.loss if count == 2 else "softmax"

    def _training_weights(self, data: Data) -> np.ndarray | None:
        if self.class_weight is None:
            return data.weights
        if self.class_weight == "balanced":
            totals = np.bincount(data.y, data.weights)
            by_class = 1 / np.where(totals > 0, totals, 1)
        else:
            by_class = compute_class_weight(self.class_weight, classes=data.classes, y=data.classes)
        return (1 if data.weights is None else data.weights) * by_class[data.y]

    def _with_final_intercept(self, problem: Problem, params: Params) -> Params:
        """AUC sets no intercept, so this fits one by a squared hinge on the ranking's scores."""
        if not (self.fit_intercept and problem.loss_fn.pairs):
            return params
        scores = np.asarray(placement.computed(means.scores, problem, Params(params.coef)), float)
        centre, plain = np.median(scores), dict.fromkeys(("noise", "penalty", "bounds"))
        # A pair's margin of 1 is a half for each of its rows.
        data = {"X": np.zeros((len(scores), 1), problem.dtype), "offset": 2 * (scores - centre)}
        single = problem.replace(loss="squared_hinge", l2=0.0, **data, **plain)
        best = placement.computed(best_constant, single)
        return params._replace(intercept=np.asarray(best.intercept) / 2 - centre)

    def _set_fitted(self, params: Params, data: Data) -> None:
        super()._set_fitted(params, data)
        self.coef_, self.intercept_ = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)
        self.classes_ = np.asarray(data.classes)
        if len(self.coef_) == 2:  # Of softmax's two outputs, only the difference matters.
            self.coef_, self.intercept_ = np.diff(self.coef_, axis=0), np.diff(self.intercept_)

    def _coef_by_output(self) -> tuple[np.ndarray, np.ndarray | float]:
        coef, intercept = super()._coef_by_output()
        if self.loss != "softmax" or len(np.atleast_2d(coef)) > 1:
            return coef, intercept
        halves = np.array([-0.5, 0.5], np.result_type(np.asarray(coef), np.float32))
        return np.outer(halves, coef), halves * intercept


class Regressor(RegressorMixin, LinearModel):
    """A loss of real targets, one or several."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self._has_log_link()
        # A log link takes several outputs too, but scikit-learn would try it on negative ones.
        tags.target_tags.multi_output = not self._has_log_link()
        return tags

    def predict(self, X: MatrixLike, offset: ArrayLike | None = None) -> np.ndarray:
        """The predicted targets. Under a log link they are the means, exp(score)."""
        return self._predictions(X, offset)

    def score(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """R² of `predict`, whatever the loss."""
        return r2_score(y, self._predictions(X, offset, sample_weight), sample_weight=sample_weight)

    def _predictions(
        self, X: MatrixLike, offset: ArrayLike | None, weights: ArrayLike | None = None
    ) -> np.ndarray:
        scores = self._scores(X, offset, weights)
        return np.exp(scores) if self._has_log_link() else scores

    def _with_final_intercept(self, problem: Problem, params: Params) -> Params:
        return with_clean_intercept(problem, params)

    def _check_data(
        self,
        X: MatrixLike,
        y: ArrayLike,
        weights: ArrayLike | None,
        reset: bool = True,
        classes: ArrayLike | None = None,
    ) -> Data:
        data = self._check_arrays(X, y, weights, reset, multi_output=True, y_numeric=True)
        if self._has_log_link() and data.y.shape[1:] == (1,):  # As `PoissonRegressor` does.
            return data._replace(y=column_or_1d(data.y, warn=True))
        return data

    def _problem_loss(self, data: Data) -> LossLike:
        if (loss := get_loss(self.loss)).labels != "real":
            raise ValueError(f"The {loss.name} loss is for labels. Use a classifier.")
        return self.loss
