"""What all the estimators share: their input, their warnings and their scores."""

import abc
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from noisyvr_jax._checks import check_sizes, check_width, labels_of
from noisyvr_jax._hashing import key_from
from noisyvr_jax._migrations import upgrade_estimator
from noisyvr_jax.problems.conversion import check_unmasked, numeric
from noisyvr_jax.problems.inputs import finite_offsets
from noisyvr_jax.problems.losses import Huber, Loss, get_loss
from noisyvr_jax.problems.names import Names, settings_by_name
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.settings import checked_bounds
from noisyvr_jax.training.precision import with_enough_digits
from noisyvr_jax.training.report import Advice, Outcome, shortfall

_ROWS: dict[str, Any] = {"accept_sparse": "csr", "dtype": (np.float64, np.float32)}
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

    X: Any
    y: np.ndarray
    weights: np.ndarray | None
    classes: np.ndarray | None = None
    offset: np.ndarray | None = None
    names: Names = None


class LinearModel(BaseEstimator, abc.ABC):
    """A model with `coef_` and `intercept_`. Subclasses say what it predicts and how it learns."""

    loss: Any
    bounds: Any = None  # For pickles that do not have it.
    l1: Any
    fit_intercept: bool
    random_state: Any
    coef_: np.ndarray
    intercept_: np.ndarray
    _row_shape: tuple[int, ...]
    _needs_offset = False
    _held_out_offset: Any = None  # A scorer cannot pass one to `predict`.

    def __setstate__(self, state: dict[str, Any]) -> None:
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
    def _data(self, X: Any, y: Any, weights: Any, reset: bool = True, classes: Any = None) -> Data:
        """Checks the arguments of `fit`."""

    @abc.abstractmethod
    def _loss(self, data: Data) -> Any:
        """The problem's."""

    def _finished(self, problem: Problem, params: Params) -> Params:
        """The model to predict with, given the problem's optimum."""
        return params

    def _kind(self) -> Loss | None:
        """The model's loss, or None if it is unknown. That is for `fit` to refuse."""
        try:
            return get_loss(self.loss)
        except (TypeError, ValueError):
            return None

    def _has_log_link(self) -> bool:
        return getattr(self._kind(), "log_link", None) is not None

    def _weights(self, data: Data) -> np.ndarray | None:
        return data.weights

    def _validated(self, X: Any, y: Any, weights: Any, reset: bool, **rules: Any) -> Data:
        for name, value in {"X": X, "y": y, "sample_weight": weights}.items():
            check_unmasked(name, value)
        names = labels_of(X)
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
        if hasattr(self, "feature_names_in_"):
            names = tuple(self.feature_names_in_)
        return Data(X, y, _checked_weights(weights, len(y)), names=names)

    def _maps_rows(self) -> bool:
        """Whether training took other rows than predictions do."""
        return hasattr(self, "_row_shape") and self._row_shape != (self.n_features_in_,)

    def _settings(self, data: Data, **others: Any) -> dict[str, Any]:
        """`l1`, the bounds and any `others`, in the order of the columns."""
        return settings_by_name({"l1": self.l1, "bounds": self.bounds} | others, data.names)

    def _problem(self, data: Data, noise: Any, l2: Any) -> Problem:
        settings = self._settings(data, noise=noise, l2=l2)
        l1 = check_sizes("l1", settings.pop("l1"))
        problem = Problem(
            data.X,
            data.y,
            loss=self._loss(data),
            intercept=self.fit_intercept,
            sample_weight=self._weights(data),
            classes=None if data.classes is None else np.arange(len(data.classes)),
            offset=data.offset,
            **settings,
        )
        check_width("`l1`", l1, problem.shape[1])
        return problem.replace(penalty=L1(l1)) if np.any(l1) else problem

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
        if outcome.share_left is not None:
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
        if self.bounds is not None:  # Training may have rounded them to float32.
            bounds = checked_bounds(self._settings(data)["bounds"]) or ()
            self.coef_ = self.coef_.clip(*(np.asarray(x, dtype) for x in bounds))
        self.intercept_ = np.array(
            np.zeros(coef.shape[1:]) if intercept is None else intercept, dtype
        )
        self.n_features_in_, self._row_shape = len(coef), data.X.shape[1:]
        self._needs_offset = data.offset is not None
        if self._maps_rows():
            self.__dict__.pop("feature_names_in_", None)

    def _keep_delta(self, loss: Any) -> None:
        """Sets `delta_`, given the loss that was trained."""
        self.__dict__.pop("delta_", None)
        if isinstance(loss, Huber):
            self.delta_ = float(loss.delta)

    def _outputs(self) -> tuple[Any, Any]:
        """`coef_` and `intercept_`, with a row for each of the loss's outputs."""
        return self.coef_, getattr(self, "intercept_", 0)

    def _scores(self, X: Any, offset: Any, weights: Any = None) -> np.ndarray:
        check_is_fitted(self, "coef_")
        check_unmasked("X", X)
        if getattr(X, "ndim", 2) > 2:
            raise ValueError(
                f"Predictions take plain rows of {self.n_features_in_} features, got shape "
                f"{X.shape}. Pass one view of each row, or the features of the rows as they are."
            )
        X = validate_data(self, X, reset=False, **_ROWS)
        coef, intercept = self._outputs()
        scores = X @ np.transpose(coef) + intercept
        if (offset := self._known_offset(offset, len(scores))) is None:
            return scores
        if offset.shape not in (scores.shape, (len(scores),), (len(scores), 1)):
            raise ValueError(f"`X` has {len(scores)} rows, but `offset` has shape {offset.shape}.")
        # Under a log link, a zero exposure has a prediction: 0.
        is_kept = self._has_log_link() & (offset == -np.inf)
        weights = _checked_weights(weights, len(scores))
        offset = np.where(is_kept, offset, finite_offsets(np.where(is_kept, 0, offset), weights))
        return scores + offset.reshape((len(scores), -1)[: scores.ndim])

    def _known_offset(self, offset: Any, n: int) -> np.ndarray | None:
        """The offset of rows that come after a fit. If that had one, they need one."""
        offset = self._held_out_offset if offset is None else offset
        if offset is None and self._needs_offset:
            raise ValueError(_NO_OFFSET)
        return checked_offset(offset, n)


def checked_offset(offset: Any, n: int) -> np.ndarray | None:
    """A single number goes for all `n` rows."""
    if offset is None:
        return None
    offset = numeric("offset", offset).astype(np.float64)
    return offset if offset.ndim else np.full(n, offset)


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
