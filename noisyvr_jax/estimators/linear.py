"""`NoisyClassifier` and `NoisyRegressor`: `fit`, its warm starts, and `partial_fit`."""

import contextlib
import dataclasses
import warnings
from typing import NamedTuple, Self

import jax
import joblib
import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metaestimators import available_if

from noisyvr_jax._arrays import in_float64
from noisyvr_jax._checks import all_finite, check_count, check_scalar, check_sizes
from noisyvr_jax._hashing import key_from
from noisyvr_jax._migrations import upgrade_run
from noisyvr_jax.estimators.base import (
    DIVERGED,
    Bounds,
    Classifier,
    ClassWeight,
    Data,
    LinearModel,
    MatrixLike,
    Noise,
    Regressor,
    Seed,
    checked_offset,
)
from noisyvr_jax.exact.certificate import why_uncertified
from noisyvr_jax.exact.evaluation import why_inexact
from noisyvr_jax.problems.casting import was_erased
from noisyvr_jax.problems.losses import Huber, LossLike
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.settings import checked_bounds
from noisyvr_jax.solver.criteria import Criteria
from noisyvr_jax.training import precision, sampled, streaming
from noisyvr_jax.training.arguments import check_classes_fit
from noisyvr_jax.training.fit import solve
from noisyvr_jax.training.optimum import optimum_below
from noisyvr_jax.training.pruning import with_exact_zeros
from noisyvr_jax.training.result import FitResult, Outcome
from noisyvr_jax.tuning import calibration

# A run of set length warns if it has left this share of the objective's fall.
_WARN_SHARE = 1e-3
# On scaled iris, wine and digits, dropout alone leaves up to half of this after 20 epochs.
_WARN_SHARE_SAMPLED = 0.01


class _Run(NamedTuple):
    """A run of set length that `warm_start` can go on with. Pickled estimators store it.

    Attributes:
        problem: The hash of the data, and of all the settings but the noise.
    """

    problem: str
    noise: Noise
    seed: int
    result: FitResult


@dataclasses.dataclass(kw_only=True, repr=False, eq=False)
class _Trainer(LinearModel):
    """The settings and the training that both estimators share."""

    loss: LossLike = "squared"
    noise: Noise = None
    l2: ArrayLike = 1e-4
    l1: ArrayLike = 0.0
    bounds: Bounds = None
    fit_intercept: bool = True
    epochs: int | None = None
    tol: float | None = None
    random_state: Seed = None
    warm_start: bool = False

    def fit(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Trains on dense or sparse rows. Under `Views`, `X` has shape (n, K, d).

        `offset` is added to the scores, as in `Problem`. Predictions then need their own.
        """
        epochs = None if self.epochs is None else check_count("epochs", self.epochs)
        warm = self.warm_start and hasattr(self, "coef_")
        data = self._check_data(X, y, sample_weight, reset=not warm)
        data = data._replace(offset=checked_offset(offset, len(data.y)))
        if (
            warm
            and data.classes is not None
            and not np.array_equal(data.classes, getattr(self, "classes_", ()))
        ):
            raise ValueError("`warm_start` needs the classes that the model was fitted on.")
        problem_hash, run = None, None
        if self.warm_start and epochs is not None:
            problem_hash, run = self._find_run(data)
        seed = self._seed() if run is None else run.seed
        key = key_from(seed)
        run_dtype = None if run is None else run.result.last_params.coef.dtype
        loss, result = self.loss, None  # Those of the last attempt.

        def attempt(data: Data) -> Outcome:
            nonlocal loss, result
            problem = self._make_problem(data, self.noise, self.l2)
            if calibration.needs_delta(self.loss):
                delta = self.delta_ if run else calibration.estimate_delta(problem)
                problem = problem.replace(loss=Huber(delta))
            resume = run.result if run and problem.dtype == run_dtype else None
            init = self._fitted_params(problem) if warm and resume is None else None
            if not warm and epochs is not None and self.fit_intercept:
                init = _start_at_mean(problem, data)
            tol = self._usable_tol(problem)
            check_classes_fit(problem)  # Newton's steps also judge a run of set length.
            outcome = solve(problem, key=key, epochs=epochs, tol=tol, init=init, resume=resume)
            outcome = _with_share_left(problem, precision.with_digits_checked(problem, outcome))
            loss, result = problem.loss, outcome.result  # `resume` needs it before the pruning.
            outcome = with_exact_zeros(problem, outcome, key)
            params = self._with_final_intercept(problem, outcome.result.params)
            return outcome._replace(result=outcome.result._replace(params=params))

        self._train(attempt, data, self.noise, epochs is None, float64=run_dtype == np.float64)
        self._set_delta(loss)
        if problem_hash is not None:
            self._run = _Run(problem_hash, self.noise, seed, jax.device_get(result))
            self._trained_hash = self._model_hash()
        return self

    def _find_run(self, data: Data) -> tuple[str, _Run | None]:
        """The problem's hash, and the last run if neither that nor the model has since changed."""
        given = self._settings_by_column(data, l2=self.l2)
        X = data.X
        parts = {
            "X": [X] if isinstance(X, np.ndarray) else [X.shape, X.indptr, X.indices, X.data],
            "targets": [data.y, self._training_weights(data)],
            "penalties": [check_sizes(name, given[name]) for name in ("l2", "l1")],
            "flags": [(bool(self.fit_intercept), self.tol is None)],
            "others": [*(checked_bounds(given["bounds"]) or ()), data.offset, repr(self.loss)],
        }
        values = [x for part in parts.values() for x in part]
        problem_hash = joblib.hash([x if x is None else np.ascontiguousarray(x) for x in values])
        if not hasattr(self, "_run"):
            return problem_hash, None
        upgrade_run(self, parts, problem_hash)
        is_same = self._run.problem == problem_hash and self._run.noise is self.noise
        return problem_hash, self._run if is_same and not self._was_edited() else None

    def _model_hash(self) -> str:
        coef, intercept = getattr(self, "coef_", 0), getattr(self, "intercept_", 0)
        return joblib.hash(np.append(coef, intercept).astype(float))

    def _was_edited(self) -> bool:
        """Whether the user has changed `coef_` or `intercept_` since the last call."""
        return self._trained_hash != self._model_hash()

    def _set_fitted(self, params: Params, data: Data) -> None:
        """A new model also ends the run or the stream that led to the old one."""
        super()._set_fitted(params, data)
        for name in ("_run", "_stream", "_log_terms"):
            self.__dict__.pop(name, None)

    def _usable_tol(self, problem: Problem) -> float | None:
        if self.tol is None:
            return None
        if (reason := why_uncertified(problem.views_as_rows())) is None:
            return check_scalar("tol", self.tol)
        message = f"`tol` is ignored, as there is no certificate: {reason}."
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
        return None

    def _fitted_params(self, problem: Problem) -> Params:
        """`coef_` and `intercept_`, which the user may have set."""
        shape = (problem.width, *problem.output_shape)
        coef, intercept = (np.asarray(x, problem.dtype) for x in self._coef_by_output())
        if coef.T.squeeze().shape != tuple(size for size in shape if size > 1):
            raise ValueError(
                f"The model has coefficients of shape {coef.shape}, which do not fit this "
                "`X` and `y`. To start again, fit a clone."
            )
        if intercept.size not in (1, np.prod(shape[1:])):
            raise ValueError(f"`intercept_` has shape {intercept.shape}, which does not fit `y`.")
        if not all_finite((coef, intercept)):
            raise ValueError("`coef_` or `intercept_` contains NaN or infinity.")
        shift = np.resize(intercept, shape[1:]) if self.fit_intercept else None
        return Params(coef.T.reshape(shape), shift)

    def _stream_for(self, problem: Problem) -> streaming.Stream:
        init = self._fitted_params(problem) if hasattr(self, "coef_") else None
        stream = getattr(self, "_stream", None)
        if init is None or stream is None or not streaming.suits(problem, stream):
            return streaming.start(problem, init, key_from(self._seed()))
        if self._was_edited():
            return streaming.moved(problem, stream, init, key_from(self._seed()))
        return stream

    def _partial_fit(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        offset: ArrayLike | None,
        classes: ArrayLike | None = None,
    ) -> Self:
        fitted = hasattr(self, "coef_")
        data = self._check_data(X, y, sample_weight, reset=not fitted, classes=classes)
        data = data._replace(offset=self._offset_after_fit(offset, len(data.y)))
        if fitted and data.weights is not None and not data.weights.any():
            return self
        # Running sums over an endless stream need the digits.
        float64 = precision.can_widen(self.noise)
        with in_float64() if float64 else contextlib.nullcontext():
            rows = data.X.astype(np.float64, copy=False) if float64 else data.X
            problem = self._make_problem(data._replace(X=rows), self.noise, self.l2)
            stream, terms = self._stream_for(problem), None
            is_same_stream = stream is getattr(self, "_stream", None)
            last = getattr(self, "_log_terms", None) if is_same_stream else None
            share = streaming.share_of(problem, stream)
            if calibration.needs_delta(self.loss):
                delta = getattr(self, "delta_", 1.0)
                delta = calibration.update_delta(problem, stream.average, delta, share)
                problem = problem.replace(loss=Huber(delta))
            stream, params = jax.device_get(streaming.take_in(problem, stream))
            if calibration.needs_clean_intercept(problem):
                centre = stream.moments.mean
                params, terms = calibration.update_clean_intercept(
                    problem, params, centre, last, share
                )
        if not float64 and was_erased(problem):
            message = (
                "float32 has too few digits for this chunk, so the model may be far off. Centre "
                "the columns, or turn on JAX's x64."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        if not all_finite(params):
            raise ValueError(DIVERGED)
        self._set_fitted(params, data)
        self._set_delta(problem.loss)
        self._stream, self._log_terms = stream, terms
        self._trained_hash, self.n_iter_ = self._model_hash(), 1
        return self


def _with_share_left(problem: Problem, outcome: Outcome) -> Outcome:
    """Estimates by Newton steps how far off a run of set length is. A user's noise is too slow."""
    params = outcome.result.params
    if outcome.verdict is not None or outcome.result.diverged or problem.custom_noise:
        return outcome
    if why_inexact(problem) is None:
        found, limit = (
            optimum_below(problem, Criteria(problem.dtype, share=_WARN_SHARE / 3), params),
            _WARN_SHARE,
        )
    else:
        sampling = sampled.Sampling(
            np.zeros(2, np.uint32), effort=0.0, share=_WARN_SHARE_SAMPLED / 3
        )
        found, limit = sampled.minimise(problem, params, sampling), _WARN_SHARE_SAMPLED
    left = max(float(found.fall), 0)
    share = left / max(abs(float(found.gained)), left) if left else 0.0
    return outcome._replace(share_left=share if share > limit else None)


def _start_at_mean(problem: Problem, data: Data) -> Params | None:
    """A start for targets that may be far from zero, to which epochs would crawl."""
    if not problem.loss_fn.of_residual:
        return None
    residuals = data.y if problem.offsets is None else data.y - np.asarray(problem.offsets)
    mean = np.average(residuals, axis=0, weights=data.weights)
    return Params(np.zeros((problem.width, *mean.shape)), mean)


def _can_stream(model: LinearModel) -> bool:
    if model.loss == "auc":
        raise AttributeError("AUC pairs any two rows, so it cannot be trained a chunk at a time.")
    return True


@dataclasses.dataclass(kw_only=True, repr=False, eq=False)
class NoisyClassifier(_Trainer, Classifier):
    """A linear classifier on randomly perturbed rows: by default, logistic regression.

    It minimises the weighted mean of the expected loss, plus (l2/2)·‖θ‖² + l1·‖θ‖₁. Predictions
    use the rows as they are. The noise's level, `l2`, `l1` and the bounds may differ by column.

    Args:
        loss: "logistic", which is softmax for more than two classes, or "softmax". For two classes
            and without probabilities, also "squared_hinge", "smooth_hinge" or "auc".
        noise: None, `Dropout`, `Gaussian`, `Poisson`, `Views`, or your own, as for `Problem`.
        l2: The weight of (1/2)·‖θ‖². `LogisticRegression`'s `alpha`, or 1/`C`, is n·l2.
        l1: The weight of ‖θ‖₁.
        bounds: (lower, upper) on the coefficients, as for `Problem`.
        fit_intercept: Whether to fit an intercept, which is never penalised or perturbed.
        epochs: How many passes to make over the data. None goes on until converged. With `tol`,
            the run may stop sooner, or go on for up to `epochs`/2 Newton steps more.
        tol: Stop once the objective is certified to be within this of its minimum, and give a
            `ConvergenceWarning` if it never is.
        class_weight: None, "balanced", or a dict from labels to weights. It multiplies
            `sample_weight`.
        random_state: None, an integer or a `numpy.random.RandomState`.
        warm_start: Whether `fit` starts from `coef_`. With `epochs`, calls on the same data and
            settings add up to one longer run.

    Attributes:
        classes_: The sorted labels.
        coef_: Shape (1, d) for two classes, and otherwise (classes, d).
        intercept_: Shape (1,) or (classes,).
        n_iter_: The number of epochs and Newton steps, together.

    Examples:
        >>> from noisyvr_jax.estimators import NoisyClassifier
        >>> model = NoisyClassifier(noise=nv.Dropout(0.3), l2=1e-3, random_state=0).fit(X, y)
        >>> model.predict_proba(X[:3]).shape
        (3, 2)
    """

    loss: LossLike = "logistic"
    class_weight: ClassWeight = None

    @available_if(_can_stream)
    def partial_fit(
        self,
        X: MatrixLike,
        y: ArrayLike,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Takes one pass of SSAG over a chunk. The first call needs all the `classes`."""
        if self.class_weight == "balanced":
            raise ValueError('A chunk cannot tell what class_weight="balanced" is. Pass a dict.')
        known = getattr(self, "classes_", None)
        if known is None and classes is None:
            raise ValueError("`classes` must be passed on the first call to `partial_fit`.")
        if not (known is None or classes is None or np.array_equal(np.unique(classes), known)):
            raise ValueError(f"`classes` is not the same as on the last call, {known.tolist()}.")
        return self._partial_fit(X, y, sample_weight, offset, classes if known is None else known)


class NoisyRegressor(_Trainer, Regressor):
    """Regression on randomly perturbed rows, for one target or several: by default, least squares.

    It minimises the weighted mean of the expected loss, plus (l2/2)·‖θ‖² + l1·‖θ‖₁. Predictions
    use the rows as they are. The noise's level, `l2`, `l1` and the bounds may differ by column.

    Args:
        loss: "squared", which is ½‖y − ŷ‖², `Huber`, or with a log link "poisson", "gamma" or
            `Tweedie`. `Huber()` takes its δ from a robust scale of the residuals. Under a log link
            with noise, the intercept is the best one for the rows without noise.
        noise: None, `Dropout`, `Gaussian`, `Poisson`, `Views`, or your own, as for `Problem`.
        l2: The weight of (1/2)·‖θ‖². `Ridge`'s `alpha` is n·l2.
        l1: The weight of ‖θ‖₁, which is `Lasso`'s `alpha`.
        bounds: (lower, upper) on the coefficients, as for `Problem`.
        fit_intercept: Whether to fit an intercept, which is never penalised or perturbed.
        epochs: How many passes to make over the data. None goes on until converged. With `tol`,
            the run may stop sooner, or go on for up to `epochs`/2 Newton steps more.
        tol: Stop once the objective is certified to be within this of its minimum, and give a
            `ConvergenceWarning` if it never is. Its unit is the loss's, such as that of y².
        random_state: None, an integer or a `numpy.random.RandomState`.
        warm_start: Whether `fit` starts from `coef_`. With `epochs`, calls on the same data and
            settings add up to one longer run.

    Attributes:
        coef_: Shape (d,), or (targets, d) where `y` has two dimensions.
        intercept_: Shape () or (targets,).
        delta_: Under `Huber`, the δ that was used.
        n_iter_: The number of epochs and Newton steps, together.

    Examples:
        >>> from noisyvr_jax.estimators import NoisyRegressor
        >>> model = NoisyRegressor(noise=nv.Gaussian(0.1), random_state=0).fit(X, y)
        >>> model.predict(X[:3]).shape
        (3,)
    """

    def partial_fit(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Takes one pass of SSAG over a chunk of the data."""
        return self._partial_fit(X, y, sample_weight, offset)
