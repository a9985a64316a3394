"""The estimators that choose `l2`, the L1 weight and the noise by cross-validation.

A fold is a set of weights on one copy of the data, so sampled fits share their compiled code.
"""

import functools
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter

from noisyvr_jax.estimators import choosing, held_out, scoring
from noisyvr_jax.estimators.base import Data, LinearModel, checked_offset
from noisyvr_jax.estimators.linear import NoisyClassifier, NoisyRegressor
from noisyvr_jax.estimators.predicting import Classifier, Regressor
from noisyvr_jax.problems.augmentation import Views
from noisyvr_jax.problems.problem import Problem, task_of
from noisyvr_jax.solver.goal import Verdict
from noisyvr_jax.training import precision
from noisyvr_jax.training.report import Outcome
from noisyvr_jax.tuning import grids, paths


class _Search(LinearModel):
    """The settings and the search that both estimators share."""

    _model: ClassVar[Any]
    l1s: Any = None  # For pickles that do not have it.
    test_noise: Any = None  # Likewise.
    __metadata_request__fit: ClassVar[Any] = {"groups": False}  # The splitter asks for them.

    def __init__(
        self,
        *,
        loss: Any = "squared",
        l2s: Any = 10,
        l1s: Any = None,
        noises: Sequence[Any] = (None,),
        test_noise: Any = None,
        cv: Any = None,
        scoring: Any = None,
        l1: Any = 0.0,
        bounds: Any = None,
        fit_intercept: bool = True,
        random_state: Any = None,
    ) -> None:
        self.loss = loss
        self.l2s = l2s
        self.l1s = l1s
        self.noises = noises
        self.test_noise = test_noise
        self.cv = cv
        self.scoring = scoring
        self.l1 = l1
        self.bounds = bounds
        self.fit_intercept = fit_intercept
        self.random_state = random_state

    def get_metadata_routing(self) -> MetadataRouter:
        """Which keywords of `fit` go to `cv` and to the scorer, under scikit-learn's routing."""
        return scoring.router(self, self._scorer())

    def _scorer(self) -> Any:
        return check_scoring(self._model(loss=self.loss), self.scoring)

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        offset: Any = None,
        **params: Any,
    ) -> Self:
        """Scores every combination of settings on every fold, and trains the best on all the rows.

        `groups` go to `cv`, and held-out rows are scored with their `offset`. Other `params` go to
        `cv` or to the scorer, by metadata routing.
        """
        noises, l2_grid = self.noises, grids.checked("l2s", self.l2s)
        l1_grid = None if self.l1s is None else grids.checked("l1s", self.l1s)
        if not isinstance(noises, Sequence | np.ndarray) or not len(noises):
            raise TypeError(f"`noises` must be a list of noises, got {noises!r}.")
        data, key, scorer = self._data(X, y, sample_weight), self._key(), self._scorer()
        data = data._replace(offset=checked_offset(offset))
        metadata = scoring.routed(self, scorer, sample_weight, groups, params)
        data = data._replace(weights=None) if metadata.weights is None else data
        scorer = scoring.with_labels(scorer, data.classes)
        splitter = check_cv(self.cv, data.y, classifier=is_classifier(self))
        folds = list(splitter.split(data.X, data.y, metadata.groups, **metadata.split))
        has_views = isinstance(noises[0], Views) and data.X.ndim == 3
        scored = data._replace(X=held_out.rows_to_score(data.X, has_views, self.test_noise, key))
        found: dict[str, Any] = {}

        def attempt(data: Data) -> Outcome:
            whole = self._problem(data, noises[0], 1.0)
            l2s = paths.grid_for(whole, "l2s", l2_grid)
            l1s = None if l1_grid is None else paths.grid_for(whole.replace(l2=0.0), "l1s", l1_grid)
            shape = len(noises), len(l2s), 1 if l1s is None else len(l1s), len(folds)
            scores, missed = np.empty(shape), 0
            wide = task_of(whole).dtype == np.float64 or not widens
            for i, noise in enumerate(noises):
                whole = whole.replace(noise=noise)
                for fold, (train, test) in enumerate(folds):
                    problem = self._on_rows(whole, data, train)
                    fits = self._fits(problem, l2s, l1s, key)
                    if not wide and (lost := [x for x in fits if x.verdict == Verdict.IMPRECISE]):
                        return lost[0]
                    score = functools.partial(scorer, **metadata.of_rows(test, len(data.y)))
                    scores[i, :, :, fold].flat = self._scores_on(problem, scored, test, fits, score)
                    missed += sum(not x.result.converged for x in fits)
            i, j, k = choosing.best_place(
                scores.mean(axis=3), l2s, np.zeros(1) if l1s is None else l1s
            )
            found.update(l2s=l2s, l1s=l1s, scores=scores, missed=missed, place=(i, j, k))
            problem = self._on_rows(whole.replace(noise=noises[i]), data, np.arange(len(data.y)))
            return self._fits(
                problem, l2s[j : j + 1], None if l1s is None else l1s[k : k + 1], key
            )[0]

        narrow = [noise for noise in noises if not precision.can_widen(noise)]
        widens = not narrow
        self._learn(attempt, data, None if widens else narrow[0], converges=True)
        (i, j, k), l2s, l1s, scores = (found[name] for name in ("place", "l2s", "l1s", "scores"))
        self.noises_, self.l2s_, self.l1s_ = list(noises), l2s, l1s
        self.noise_, self.l2_ = noises[i], _plain(l2s[j])
        self.l1_ = self.l1 if l1s is None else _plain(l1s[k])
        self.scores_, means = scores[:, :, 0] if l1s is None else scores, scores[i].mean(axis=2)
        self.best_score_ = float(means[j, k])
        choosing.warn_at_edge("l2", means[:, k], l2s, j)
        if l1s is not None:
            choosing.warn_at_edge("l1", means[j], l1s, k)
        if found["missed"]:
            warnings.warn(
                f"{found['missed']} of the {self.scores_.size} fits on folds did not converge, so "
                "their scores may be off. Scale the columns, leave out the least of `l2s`, and "
                "see that each fold trains on every class.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def _fits(self, problem: Problem, l2s: Any, l1s: Any, key: Any) -> list[Outcome]:
        """One for each `l2`, or for each of those and then each L1 weight."""
        if l1s is None:
            fits = paths.follow(problem, "l2s", l2s, key)
        else:
            fits = [x for l2 in l2s for x in paths.follow(problem.replace(l2=l2), "l1s", l1s, key)]
        results = (x.result._replace(params=self._finished(problem, x.result.params)) for x in fits)
        return [x._replace(result=result) for x, result in zip(fits, results, strict=True)]

    def _on_rows(self, problem: Problem, data: Data, rows: np.ndarray) -> Problem:
        """The problem with no weight on any other rows."""
        counts = np.bincount(np.arange(len(data.y))[rows], minlength=len(data.y))
        weights = counts * (1.0 if data.weights is None else data.weights)
        return problem.replace(sample_weight=self._weights(data._replace(weights=weights)))

    def _scores_on(
        self, problem: Problem, data: Data, rows: np.ndarray, path: list[Outcome], score: Any
    ) -> list[float]:
        X = data.X[rows]
        if X.shape[1:] != problem.shape[1:]:
            raise ValueError(
                f"Training gives {problem.shape[1]} features, but held-out rows have the shape "
                f"{X.shape[1:]}. If the noise maps rows to other features, pass a `test_noise` "
                "that maps them likewise, or several views of each row's features, with `Views`."
            )
        y = data.y[rows] if data.classes is None else data.classes[data.y[rows]]
        model, scores = self._model(loss=self.loss), []
        model._held_out_offset = None if data.offset is None else data.offset[rows]
        for outcome in path:
            model._keep(outcome.result.params, data)
            scores.append(np.nan if outcome.result.diverged else score(model, X, y))
        return scores


def _plain(weight: np.ndarray) -> Any:
    return weight if weight.ndim else float(weight)


class NoisyClassifierCV(_Search, Classifier):
    """`NoisyClassifier`, with `l2`, the noise and perhaps the L1 weight chosen by cross-validation.

    Args:
        loss: As for `NoisyClassifier`.
        l2s: The values of `l2` to try, or how many to space geometrically over a range that suits
            the columns' units. A best value at either end gives a warning. Each value may be a row
            with a number for each column.
        l1s: The same for the L1 weight, as for `path`. None keeps `l1`.
        noises: The noises to try.
        test_noise: A noise to score the held-out rows under. Each row is perturbed once, for all
            the settings. `Dropout(q)` tunes for rows that lack a share q of their features, and
            whose others have been divided by 1 − q.
        cv: A number of folds, a splitter or a list of splits. By default, five stratified folds.
        scoring: A scorer or its name. By default, accuracy. It gets any sample weights,
            unless it takes none or its `set_score_request` declines them.
        l1: The weight of ‖θ‖₁. If it differs by column, the numbers of `l1s` multiply it.
        bounds: (lower, upper) on the coefficients.
        fit_intercept: Whether to fit an intercept.
        class_weight: None, "balanced", or a dict from labels to weights.
        random_state: None, an integer or a `numpy.random.RandomState`.

    Attributes:
        l2_: The chosen `l2`. Of equal scores, the largest wins.
        l1_: The chosen one of `l1s`, likewise, or else `l1`.
        noise_: The chosen noise.
        l2s_: The values of `l2` that were tried.
        l1s_: The L1 weights that were tried, or None.
        noises_: The noises that were tried.
        scores_: Shape (noises, l2s, folds), or with `l1s` (noises, l2s, l1s, folds).
        best_score_: The chosen settings' mean over the folds.
        coef_: As in `NoisyClassifier`, from all the rows; so are `intercept_` and `classes_`.

    Examples:
        >>> from noisyvr_jax.estimators import NoisyClassifierCV
        >>> NoisyClassifierCV(l2s=[1e-1, 1e-3], cv=3).fit(X, y).scores_.shape
        (1, 2, 3)
    """

    _model = NoisyClassifier

    def __init__(
        self,
        *,
        loss: Any = "logistic",
        l2s: Any = 10,
        l1s: Any = None,
        noises: Sequence[Any] = (None,),
        test_noise: Any = None,
        cv: Any = None,
        scoring: Any = None,
        l1: Any = 0.0,
        bounds: Any = None,
        fit_intercept: bool = True,
        class_weight: dict[Any, float] | str | None = None,
        random_state: Any = None,
    ) -> None:
        super().__init__(
            loss=loss,
            l2s=l2s,
            l1s=l1s,
            noises=noises,
            test_noise=test_noise,
            cv=cv,
            scoring=scoring,
            l1=l1,
            bounds=bounds,
            fit_intercept=fit_intercept,
            random_state=random_state,
        )
        self.class_weight = class_weight


class NoisyRegressorCV(_Search, Regressor):
    """`NoisyRegressor`, with `l2`, the noise and perhaps the L1 weight chosen by cross-validation.

    Its arguments and attributes are those of `NoisyClassifierCV`, without the classes. By default
    the loss is "squared", the folds are not stratified, and the score is R².

    Examples:
        >>> from noisyvr_jax.estimators import NoisyRegressorCV
        >>> NoisyRegressorCV(l2s=[1e3, 1e-3], cv=3).fit(X, y).l2_
        0.001
    """

    _model = NoisyRegressor
