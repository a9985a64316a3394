"""The estimators that choose `l2` and the noise by cross-validation.

A fold is a set of weights on one copy of the data, so sampled fits share their compiled code.
"""

import functools
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter

from noisyvr_jax.estimators import grids, scoring
from noisyvr_jax.estimators.base import Classifier, Data, LinearModel, Regressor
from noisyvr_jax.estimators.linear import NoisyClassifier, NoisyRegressor
from noisyvr_jax.problems.objective import why_inexact
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem, task_of
from noisyvr_jax.solver.state import Verdict
from noisyvr_jax.training import precision
from noisyvr_jax.training.fit import solve
from noisyvr_jax.training.pruning import with_exact_zeros
from noisyvr_jax.training.report import Outcome


class _Search(LinearModel):
    """The settings and the search that both estimators share."""

    _model: ClassVar[Any]
    __metadata_request__fit: ClassVar[Any] = {"groups": False}  # The splitter asks for them.

    def __init__(
        self,
        *,
        l2s: int | Sequence[float] = 10,
        noises: Sequence[Any] = (None,),
        cv: Any = None,
        scoring: Any = None,
        l1: float = 0.0,
        fit_intercept: bool = True,
        random_state: Any = None,
    ) -> None:
        self.l2s = l2s
        self.noises = noises
        self.cv = cv
        self.scoring = scoring
        self.l1 = l1
        self.fit_intercept = fit_intercept
        self.random_state = random_state

    def get_metadata_routing(self) -> MetadataRouter:
        """Which keywords of `fit` go to `cv` and to the scorer, under scikit-learn's routing."""
        return scoring.router(self, self._scorer())

    def _scorer(self) -> Any:
        return check_scoring(self._model(), self.scoring)

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, **params: Any
    ) -> Self:
        """Scores every pair of settings on every fold, and trains the best on all the rows.

        `groups` go to `cv`. Other `params` go to it or to the scorer, by metadata routing.
        """
        grid, noises = grids.checked_l2s(self.l2s), self.noises
        if not isinstance(noises, Sequence | np.ndarray) or not len(noises):
            raise TypeError(f"`noises` must be a list of noises, got {noises!r}.")
        data, key, scorer = self._data(X, y, sample_weight), self._key(), self._scorer()
        metadata = scoring.routed(self, scorer, sample_weight, groups, params)
        data = data._replace(weights=None) if metadata.weights is None else data
        scorer = scoring.with_labels(scorer, data.classes)
        splitter = check_cv(self.cv, data.y, classifier=is_classifier(self))
        folds = list(splitter.split(data.X, data.y, metadata.groups, **metadata.split))
        found: dict[str, Any] = {}

        def attempt(data: Data) -> Outcome:
            problem = self._problem(data, noises[0], 1.0)
            l2s = grids.scaled_l2s(problem, grid) if isinstance(grid, int) else grid
            scores, missed = np.empty((len(noises), len(l2s), len(folds))), 0
            wide = task_of(problem).dtype == np.float64 or not widens
            for i, noise in enumerate(noises):
                problem = problem.replace(noise=noise)
                for k, (train, test) in enumerate(folds):
                    path = _path(self._on_rows(problem, data, train), l2s, key)
                    if not wide and (lost := [x for x in path if x.verdict == Verdict.IMPRECISE]):
                        return lost[0]
                    score = functools.partial(scorer, **metadata.of_rows(test, len(data.y)))
                    scores[i, :, k] = self._scores_on(problem, data, test, path, score)
                    missed += sum(not x.result.converged for x in path)
            i, j = grids.best_place(scores.mean(axis=2), l2s)
            found.update(l2s=l2s, scores=scores, missed=missed, noise=noises[i], l2=float(l2s[j]))
            problem = self._on_rows(problem.replace(noise=noises[i]), data, np.arange(len(data.y)))
            return _path(problem, l2s[j : j + 1], key)[0]

        narrow = [noise for noise in noises if not precision.can_widen(noise)]
        widens = not narrow
        self._learn(attempt, data, None if widens else narrow[0], converges=True)
        self.l2s_, self.noises_, self.scores_ = found["l2s"], list(noises), found["scores"]
        self.l2_, self.noise_ = found["l2"], found["noise"]
        self.best_score_ = float(np.nanmax(self.scores_.mean(axis=2)))
        grids.warn_at_edge(self.scores_.mean(axis=2), self.l2s_)
        if found["missed"]:
            warnings.warn(
                f"{found['missed']} of the {self.scores_.size} fits on folds did not converge, so "
                "their scores may be off. Scale the columns, leave out the least of `l2s`, and "
                "see that each fold trains on every class.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def _on_rows(self, problem: Problem, data: Data, rows: np.ndarray) -> Problem:
        """The problem with no weight on any other rows."""
        counts = np.bincount(np.arange(len(data.y))[rows], minlength=len(data.y))
        weights = counts * (1.0 if data.weights is None else data.weights)
        return problem.replace(sample_weight=self._weights(data._replace(weights=weights)))

    def _scores_on(
        self, problem: Problem, data: Data, rows: np.ndarray, path: list[Outcome], score: Any
    ) -> list[float]:
        X = data.X[rows].mean(axis=1, dtype=float) if task_of(problem).has_views else data.X[rows]
        if X.shape[1:] != problem.shape[1:]:
            raise ValueError(
                "Folds are scored on rows as they are, and this noise maps them to other features. "
                "Pass several views of each row's features, with `Views`."
            )
        y = data.y[rows] if data.classes is None else data.classes[data.y[rows]]
        model, scores = self._model(), []
        for outcome in path:
            model._keep(outcome.result.params, data)
            scores.append(np.nan if outcome.result.diverged else score(model, X, y))
        return scores


def _path(problem: Problem, l2s: np.ndarray, key: jax.Array) -> list[Outcome]:
    """A fit for each of `l2s`, from the largest down, each starting from those before."""
    method = "newton" if why_inexact(task_of(problem).separated()) is None else "auto"
    outcomes = {}
    found: list[tuple[float, Params]] = []
    for j in np.argsort(-l2s):
        own = problem.replace(l2=l2s[j])
        init = _predicted(found[-2 if method == "newton" else -1 :], l2s[j])
        outcome = solve(own, method, key=key, init=init, progress=False)
        outcome = with_exact_zeros(own, outcome, key)
        result = jax.device_get(outcome.result._replace(state=None))  # type: ignore[arg-type]
        outcomes[j] = outcome._replace(result=result)
        found += [] if result.diverged else [(l2s[j], result.params)]
    return [outcomes[j] for j in range(len(l2s))]


def _predicted(found: list[tuple[float, Params]], l2: float) -> Params | None:
    """The optimum, by a line through the last two against log `l2`. That spares a step in five."""
    if len(found) < 2 or not 0 < l2 < found[-1][0] < found[-2][0]:
        return found[-1][1] if found else None
    (far_l2, far), (near_l2, near) = found
    share = min(np.log(near_l2 / l2) / np.log(far_l2 / near_l2), 1)
    return jax.tree.map(lambda a, b: b + share * (b - a) * (b != 0), far, near)


class NoisyClassifierCV(_Search, Classifier):
    """`NoisyClassifier`, with `l2` and the noise chosen by cross-validation.

    Args:
        l2s: The values of `l2` to try, or how many to space geometrically over a range that suits
            the columns' units. A best value at either end gives a warning.
        noises: The noises to try.
        cv: A number of folds, a splitter or a list of splits. By default, five stratified folds.
        scoring: A scorer or its name. By default, accuracy. It gets any sample weights,
            unless it takes none or its `set_score_request` declines them.
        l1: The weight of ‖θ‖₁.
        fit_intercept: Whether to fit an intercept.
        class_weight: None, "balanced", or a dict from labels to weights.
        random_state: None, an integer or a `numpy.random.RandomState`.

    Attributes:
        l2_: The chosen `l2`. Of equal scores, the largest wins.
        noise_: The chosen noise.
        l2s_: The values of `l2` that were tried.
        noises_: The noises that were tried.
        scores_: Shape (noises, l2s, folds).
        best_score_: The chosen pair's mean over the folds.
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
        l2s: int | Sequence[float] = 10,
        noises: Sequence[Any] = (None,),
        cv: Any = None,
        scoring: Any = None,
        l1: float = 0.0,
        fit_intercept: bool = True,
        class_weight: dict[Any, float] | str | None = None,
        random_state: Any = None,
    ) -> None:
        super().__init__(
            l2s=l2s,
            noises=noises,
            cv=cv,
            scoring=scoring,
            l1=l1,
            fit_intercept=fit_intercept,
            random_state=random_state,
        )
        self.class_weight = class_weight


class NoisyRegressorCV(_Search, Regressor):
    """`NoisyRegressor`, with `l2` and the noise chosen by cross-validation.

    Its arguments and attributes are those of `NoisyClassifierCV`, without the classes. By default
    the folds are not stratified, and the score is R².

    Examples:
        >>> from noisyvr_jax.estimators import NoisyRegressorCV
        >>> NoisyRegressorCV(l2s=[1e3, 1e-3], cv=3).fit(X, y).l2_
        0.001
    """

    _model = NoisyRegressor
