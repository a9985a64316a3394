"""The estimators whose settings are given."""

import contextlib
import warnings
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metaestimators import available_if

from noisyvr_jax._arrays import in_float64
from noisyvr_jax._checks import all_finite, check_count, check_scalar, check_sizes
from noisyvr_jax._hashing import key_from
from noisyvr_jax.estimators.base import Data, LinearModel, checked_offset
from noisyvr_jax.estimators.fingerprints import fingerprint
from noisyvr_jax.estimators.predicting import Classifier, Regressor
from noisyvr_jax.exact.certificate import why_uncertified
from noisyvr_jax.exact.kinds import why_inexact
from noisyvr_jax.problems.casting import was_erased
from noisyvr_jax.problems.losses import Huber
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem, task_of
from noisyvr_jax.problems.settings import checked_bounds
from noisyvr_jax.solver.goal import Target
from noisyvr_jax.training import precision, sampled, streaming
from noisyvr_jax.training.arguments import check_classes_fit
from noisyvr_jax.training.fit import solve
from noisyvr_jax.training.optimum import optimum_below
from noisyvr_jax.training.pruning import with_exact_zeros
from noisyvr_jax.training.report import Outcome
from noisyvr_jax.training.result import FitResult
from noisyvr_jax.tuning import delta, intercepts

_PARAMETERS = ("coef_", "intercept_")

_FAR_OFF = 1e-3  # A run that has left this share of the objective's fall is worth a warning.
# On scaled iris, wine and digits, dropout alone leaves up to half of this after 20 epochs.
_SAMPLED_FAR_OFF = 0.01


class _Run(NamedTuple):
    """A run of set length that `warm_start` can go on with. Pickled estimators store it.

    Attributes:
        problem: The fingerprint of the data, and of the settings beside the noise.
    """

    problem: bytes
    noise: Any
    seed: int
    result: FitResult


class _Trainer(LinearModel):
    """The settings and the training that both estimators share."""

    warm_start = False  # For pickles that do not have it.
    _answer = b""  # The fingerprint of the model as training left it.
    _log_terms: Any = None  # A stream's, which set its intercept on clean rows.

    def __init__(
        self,
        *,
        loss: Any = "squared",
        noise: Any = None,
        l2: Any = 1e-4,
        l1: Any = 0.0,
        bounds: Any = None,
        fit_intercept: bool = True,
        epochs: int | None = None,
        tol: float | None = None,
        random_state: Any = None,
        warm_start: bool = False,
    ) -> None:
        self.loss = loss
        self.noise = noise
        self.l2 = l2
        self.l1 = l1
        self.bounds = bounds
        self.fit_intercept = fit_intercept
        self.epochs = epochs
        self.tol = tol
        self.random_state = random_state
        self.warm_start = warm_start

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Trains on dense or sparse rows. Under `Views`, `X` has shape (n, K, d).

        `offset` is added to the scores, as in `Problem`. Predictions then need their own.
        """
        epochs = None if self.epochs is None else check_count("epochs", self.epochs)
        warm = self.warm_start and hasattr(self, "coef_")
        data = self._data(X, y, sample_weight, reset=not warm)
        data = data._replace(offset=checked_offset(offset, len(data.y)))
        if warm and not np.array_equal(data.classes, getattr(self, "classes_", None)):  # type: ignore[arg-type]
            raise ValueError("`warm_start` needs the classes that the model was fitted on.")
        mark = self._problem_fingerprint(data) if self.warm_start and epochs is not None else None
        run = self._run_so_far(mark)
        seed = self._seed() if run is None else run.seed
        key, dtype = key_from(seed), run and run.result.last_params.coef.dtype
        last: dict[str, Any] = {}

        def attempt(data: Data) -> Outcome:
            problem = self._problem(data, self.noise, self.l2)
            if delta.is_wanted(self.loss):
                problem = problem.replace(
                    loss=Huber(self.delta_ if run else delta.of_problem(problem))
                )
            resume = run.result if run and task_of(problem).dtype == dtype else None
            init = self._fitted_params(problem) if warm and resume is None else None
            if not warm and epochs is not None and self.fit_intercept:
                init = _at_the_mean(problem, data)
            tol = self._usable_tol(problem)
            check_classes_fit(task_of(problem))  # Newton's steps also judge a run of set length.
            outcome = solve(problem, key=key, epochs=epochs, tol=tol, init=init, resume=resume)
            outcome = _with_share_left(problem, precision.with_digits_checked(problem, outcome))
            # The result is from before pruning, which `resume` must not see.
            last.update(result=outcome.result, loss=problem.loss)
            result = (outcome := with_exact_zeros(problem, outcome, key)).result
            result = result._replace(params=self._finished(problem, result.params))
            return outcome._replace(result=result)

        self._learn(attempt, data, self.noise, epochs is None, wide=dtype == np.float64)
        self._keep_delta(last["loss"])
        if mark is not None:
            self._run = _Run(mark, self.noise, seed, jax.device_get(last["result"]))
            self._answer = self._fingerprint()
        return self

    def _problem_fingerprint(self, data: Data) -> bytes:
        given = self._settings(data, l2=self.l2)
        settings = [check_sizes(name, given[name]) for name in ("l2", "l1")]
        settings.append((bool(self.fit_intercept), self.tol is None))
        # Without these, it is the fingerprint that a pickle of format 2 holds.
        if self.bounds is not None or data.offset is not None or self.loss != type(self).loss:
            settings += [*(checked_bounds(given["bounds"]) or ()), data.offset, repr(self.loss)]
        return fingerprint(data.X, data.y, self._weights(data), *settings)

    def _run_so_far(self, problem: bytes | None) -> _Run | None:
        """The last run, if it was on the same problem and its model has not been edited."""
        run = getattr(self, "_run", None)
        same = run is not None and run.problem == problem and run.noise is self.noise
        return run if same and self._answer == self._fingerprint() else None

    def _fingerprint(self) -> bytes:
        return fingerprint(*(np.asarray(getattr(self, x, 0), float) for x in _PARAMETERS))

    def _keep(self, params: Params, data: Data) -> None:
        """A new model also ends the run or the stream that led to the old one."""
        super()._keep(params, data)
        for name in ("_run", "_stream", "_log_terms"):
            self.__dict__.pop(name, None)

    def _usable_tol(self, problem: Problem) -> float | None:
        if self.tol is None:
            return None
        if (reason := why_uncertified(task_of(problem).separated())) is None:
            return check_scalar("tol", self.tol)
        message = f"`tol` is ignored, as there is no certificate: {reason}."
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
        return None

    def _fitted_params(self, problem: Problem) -> Params:
        """`coef_` and `intercept_`, which the user may have set."""
        task = task_of(problem)
        shape = (task.width, *task.output_shape)
        coef, intercept = (np.asarray(x, task.dtype) for x in self._outputs())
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
            return streaming.start(problem, init, self._key())
        edited = self._answer != self._fingerprint()
        return streaming.moved(problem, stream, init, self._key()) if edited else stream

    def _take_in(
        self, X: Any, y: Any, sample_weight: Any, offset: Any, classes: Any = None
    ) -> Self:
        fitted = hasattr(self, "coef_")
        data = self._data(X, y, sample_weight, reset=not fitted, classes=classes)
        data = data._replace(offset=self._known_offset(offset, len(data.y)))
        if fitted and data.weights is not None and not data.weights.any():
            return self
        # Running sums over an endless stream need the digits.
        wide = precision.can_widen(self.noise)
        with in_float64() if wide else contextlib.nullcontext():
            rows = data.X.astype(np.float64, copy=False) if wide else data.X
            problem = self._problem(data._replace(X=rows), self.noise, self.l2)
            stream, terms = self._stream_for(problem), None
            last = self._log_terms if stream is getattr(self, "_stream", None) else None
            share = streaming.share_of(problem, stream)
            if delta.is_wanted(self.loss):
                size = delta.of_chunk(problem, stream.average, getattr(self, "delta_", 1.0), share)
                problem = problem.replace(loss=Huber(size))
            stream, params = jax.device_get(streaming.take_in(problem, stream))
            if intercepts.is_wanted(problem):
                centre = stream.moments.mean
                params, terms = intercepts.for_stream(problem, params, centre, last, share)
        if not wide and was_erased(task_of(problem)):
            message = (
                "float32 has too few digits for this chunk, so the model may be far off. Centre "
                "the columns, or turn on JAX's x64."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        if not all_finite(params):
            raise ValueError("Training diverged. Scale `X` and `y` to moderate values.")
        self._keep(params, data)
        self._keep_delta(problem.loss)
        self._stream, self._log_terms = stream, terms
        self._answer, self.n_iter_ = self._fingerprint(), 1
        return self


def _with_share_left(problem: Problem, outcome: Outcome) -> Outcome:
    """Judges a run of set length by Newton's steps, which a user's noise would make dear."""
    task, params = task_of(problem), outcome.result.params
    if outcome.verdict is not None or outcome.result.diverged or task.custom_noise:
        return outcome
    if why_inexact(task) is None:
        found, least = optimum_below(task, Target(task.dtype, share=_FAR_OFF / 3), params), _FAR_OFF
    else:
        sampling = sampled.Sampling(np.zeros(2, np.uint32), effort=0.0, share=_SAMPLED_FAR_OFF / 3)
        found, least = sampled.minimise(task, params, sampling), _SAMPLED_FAR_OFF
    left = max(float(found.fall), 0)
    share = left / max(abs(float(found.gained)), left) if left else 0.0
    return outcome._replace(share_left=share if share > least else None)


def _at_the_mean(problem: Problem, data: Data) -> Params | None:
    """A start for targets that may be far from zero, to which epochs would crawl."""
    task = task_of(problem)
    if not task.loss.of_residual:
        return None
    residuals = data.y if task.offsets is None else data.y - np.asarray(task.offsets)
    mean = np.average(residuals, axis=0, weights=data.weights)
    return Params(np.zeros((task.width, *mean.shape)), mean)


def _takes_single_rows(model: LinearModel) -> bool:
    if model.loss == "auc":
        raise AttributeError("AUC pairs any two rows, so it cannot be trained a chunk at a time.")
    return True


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

    def __init__(
        self,
        *,
        loss: Any = "logistic",
        noise: Any = None,
        l2: Any = 1e-4,
        l1: Any = 0.0,
        bounds: Any = None,
        fit_intercept: bool = True,
        epochs: int | None = None,
        tol: float | None = None,
        class_weight: dict[Any, float] | str | None = None,
        random_state: Any = None,
        warm_start: bool = False,
    ) -> None:
        super().__init__(
            loss=loss,
            noise=noise,
            l2=l2,
            l1=l1,
            bounds=bounds,
            fit_intercept=fit_intercept,
            epochs=epochs,
            tol=tol,
            random_state=random_state,
            warm_start=warm_start,
        )
        self.class_weight = class_weight

    @available_if(_takes_single_rows)
    def partial_fit(
        self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None, offset: Any = None
    ) -> Self:
        """Takes one pass of SSAG over a chunk. The first call needs all the `classes`."""
        if self.class_weight == "balanced":
            raise ValueError('A chunk cannot tell what class_weight="balanced" is. Pass a dict.')
        known = getattr(self, "classes_", None)
        if known is None and classes is None:
            raise ValueError("`classes` must be passed on the first call to `partial_fit`.")
        if not (known is None or classes is None or np.array_equal(np.unique(classes), known)):
            raise ValueError(f"`classes` is not the same as on the last call, {known.tolist()}.")
        return self._take_in(X, y, sample_weight, offset, classes if known is None else known)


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

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Takes one pass of SSAG over a chunk of the data."""
        return self._take_in(X, y, sample_weight, offset)
