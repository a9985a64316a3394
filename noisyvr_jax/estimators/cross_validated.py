"""The estimators that choose `l2`, the L1 weight and the noise by cross-validation.

A fold is a set of weights on one copy of the data, so sampled fits share their compiled code.
"""

import functools
import itertools
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from sklearn import config_context, get_config
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter

from noisyvr_jax.estimators import choosing, folds, held_out, scoring
from noisyvr_jax.estimators.base import Data, LinearModel, checked_offset
from noisyvr_jax.estimators.linear import NoisyClassifier, NoisyRegressor
from noisyvr_jax.estimators.predicting import Classifier, Regressor
from noisyvr_jax.problems.augmentation import Views
from noisyvr_jax.problems.losses import Huber
from noisyvr_jax.problems.names import by_name, rows_by_name
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem, task_of
from noisyvr_jax.solver.goal import Verdict
from noisyvr_jax.training import precision
from noisyvr_jax.training.report import Outcome
from noisyvr_jax.tuning import delta, grids, paths


class _Search(LinearModel):
    """The settings and the search that both estimators share."""

    _model: ClassVar[Any]
    l1s: Any = None  # For pickles that do not have it.
    test_noise: Any = None  # Likewise.
    n_jobs: Any = None  # Likewise.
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
        n_jobs: int | None = None,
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
        self.n_jobs = n_jobs

    def get_metadata_routing(self) -> MetadataRouter:
        """Which keywords of `fit` go to `cv` and to the scorer, under scikit-learn's routing."""
        return scoring.router(self, self._scorer())

    def _scorer(self) -> Any:
        """None stands for the held-out loss."""
        return None if self.scoring is None else check_scoring(self._model(), self.scoring)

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
        if not isinstance(self.noises, Sequence | np.ndarray) or not len(self.noises):
            raise TypeError(f"`noises` must be a list of noises, got {self.noises!r}.")
        data, key, scorer = self._data(X, y, sample_weight), self._key(), self._scorer()
        offset = checked_offset(offset, len(data.y))
        own = {"sample_weight": sample_weight, "offset": offset, "groups": groups}
        metadata = scoring.routed(self, scorer, own, params)
        data = data._replace(
            weights=None if "sample_weight" in metadata.declined else data.weights,
            offset=None if "offset" in metadata.declined else offset,
        )
        noises = [by_name("noises", noise, data.names) for noise in self.noises]
        scorer = scoring.with_labels(scorer, data.classes)
        splitter = check_cv(self.cv, data.y, classifier=is_classifier(self))
        splits = list(splitter.split(data.X, data.y, metadata.groups, **metadata.split))
        has_views = isinstance(noises[0], Views) and data.X.ndim == 3
        test_noise = by_name("test_noise", self.test_noise, data.names)
        scored = data._replace(X=held_out.rows_to_score(data.X, has_views, test_noise, key))
        found: dict[str, Any] = {}
        scoring_lock, config = threading.Lock(), get_config()  # A scorer need not know of threads.

        def attempt(data: Data) -> Outcome:
            whole, search = self._start(data, noises[0])
            problems = [whole.replace(noise=noise) for noise in noises]
            parts = self._folds(whole, data, splits)
            jobs = list(itertools.product(range(len(noises)), range(len(parts))))
            workers, missed = folds.workers_for(self.n_jobs, task_of(whole)), 0
            starts = {job: folds.Starts() for job in jobs}
            wide = task_of(whole).dtype == np.float64 or not widens

            def run(job: tuple[int, int], pause: Callable[[], None]) -> Any:
                """The fits' scores and how many fell short, or one that needs more digits."""
                train, test = parts[job[1]]
                problem = self._on_rows(problems[job[0]], data, train)
                loss, score = self._scorers(problem, scored, test, scorer, metadata)
                fit = folds.fitter(problem, key, loss)
                l2s = search.wanted[0] if self.l1s is None else []  # type: ignore[index]
                fits = self._fits(problem, search.wanted, key, fit, pause, starts[job].before(l2s))
                if not wide and (lost := [x for x in fits if x.verdict == Verdict.IMPRECISE]):
                    return lost[0]
                with scoring_lock, config_context(**config):
                    values = [np.nan if x.result.diverged else score(x.result.params) for x in fits]
                starts[job].record(l2s, [x.result.params for x in fits], values)
                return values, sum(not x.result.converged for x in fits)

            while search.wanted is not None:
                scores = np.empty((len(noises), *map(len, search.wanted), len(parts)))
                for (i, k), done in zip(jobs, folds.side_by_side(run, jobs, workers), strict=True):
                    if isinstance(done, Outcome):
                        return done
                    scores[i, :, :, k].flat, missed = done[0], missed + done[1]
                search.record(scores)
            found.update(search=search, missed=missed, loss=whole.loss)
            (i, j, k), (l2s, l1s) = search.best(), search.weights
            problem = self._on_rows(problems[i], data, np.arange(len(data.y)))
            best, fit = [l2s[j : j + 1], l1s[k : k + 1]], paths.fitter(problem, "auto", key)
            return self._fits(problem, best, key, fit, lambda: None, [])[0]

        narrow = [noise for noise in noises if not precision.can_widen(noise)]
        widens = not narrow
        self._learn(attempt, data, None if widens else narrow[0], converges=True)
        self._keep_delta(found["loss"])
        self._keep_choice(found["search"])
        found["search"].warn_at_edge()
        if found["missed"]:
            warnings.warn(
                f"{found['missed']} of the {self.scores_.size} fits on folds did not converge, so "
                "their scores may be off. Scale the columns, leave out the least of `l2s`, and "
                "see that each fold trains on every class.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def _start(self, data: Data, noise: Any) -> tuple[Problem, choosing.Search]:
        """The problem on all the rows, and a search that has tried nothing yet."""

        def grid(
            problem: Problem, name: str, of_count: Callable[..., grids.FirstGrid]
        ) -> grids.FirstGrid:
            given = grids.checked(name, rows_by_name(name, getattr(self, name), data.names))
            if isinstance(given, int):
                return of_count(task_of(problem), given)
            return grids.FirstGrid(paths.grid_for(problem, name, given))

        whole = self._problem(data, noise, 1.0)
        l2s = grid(whole, "l2s", grids.l2_search)
        if delta.is_wanted(self.loss):  # All the fits have one δ, so that their losses compare.
            lightest = whole.replace(l2=min(l2s.weights, key=np.sum))
            lightest = lightest if self.l1s is None else lightest.replace(penalty=None)
            whole = whole.replace(loss=Huber(delta.of_problem(lightest)))
        if self.l1s is None:
            return whole, choosing.Search(l2s, grids.FirstGrid(np.zeros(1)))
        return whole, choosing.Search(l2s, grid(whole.replace(l2=0.0), "l1s", grids.l1_search))

    def _folds(self, problem: Problem, data: Data, splits: list[Any]) -> list[Any]:
        """The splits, without the held-out rows and the folds that cannot be scored."""
        rows, weights, kept = np.arange(len(data.y)), self._row_weights(data), []
        offsets = np.zeros(len(rows)) if data.offset is None else data.offset
        has_exposure = np.isfinite(offsets).reshape(len(rows), -1).all(axis=1)
        for train, test in ((rows[a], rows[b]) for a, b in splits):
            test = test[has_exposure[test]]  # `Problem` has checked that the others have no weight.
            if self.scoring is None:
                test = test[weights[test] > 0]
                if data.classes is not None:  # The loss of an unseen class tells nothing.
                    test = test[np.isin(data.y[test], data.y[train][weights[train] > 0])]
                if task_of(problem).loss.pairs and len(np.unique(data.y[test])) < 2:
                    continue
            kept += [(train, test)] if len(test) else []
        if not kept:
            raise ValueError(
                "No fold can be scored. One must hold out a row that has weight, of a class that "
                "it trains on, and under AUC a row of each class. Check `cv`."
            )
        return kept

    def _fits(
        self, problem: Problem, weights: Any, key: Any, fit: paths.Fit, after_fit: Any, earlier: Any
    ) -> list[Outcome]:
        """One for each `l2`, or for each of those and then each L1 weight."""
        l2s, l1s = weights
        follow = functools.partial(
            paths.follow, key=key, fit=fit, after_fit=after_fit, earlier=earlier
        )
        if self.l1s is None:
            fits = follow(problem, "l2s", l2s)
        else:
            fits = [x for l2 in l2s for x in follow(problem.replace(l2=l2), "l1s", l1s)]
        results = (x.result._replace(params=self._finished(problem, x.result.params)) for x in fits)
        return [x._replace(result=result) for x, result in zip(fits, results, strict=True)]

    def _row_weights(self, data: Data) -> np.ndarray:
        return np.ones(len(data.y)) if (weights := self._weights(data)) is None else weights

    def _on_rows(self, problem: Problem, data: Data, rows: np.ndarray) -> Problem:
        """The problem with no weight on any other rows."""
        counts = np.bincount(rows, minlength=len(data.y))
        weights = counts * (1.0 if data.weights is None else data.weights)
        return problem.replace(sample_weight=self._weights(data._replace(weights=weights)))

    def _scorers(
        self,
        problem: Problem,
        data: Data,
        rows: np.ndarray,
        scorer: Any,
        metadata: scoring.Metadata,
    ) -> tuple[Callable[[Params], float] | None, Callable[[Params], float]]:
        """A model's loss on these rows, if they have one, and its score."""
        X, y, weights = data.X[rows], data.y[rows], self._row_weights(data)[rows]
        if X.shape[1:] != problem.shape[1:]:
            raise ValueError(
                f"Training gives {problem.shape[1]} features, but held-out rows have the shape "
                f"{X.shape[1:]}. If the noise maps rows to other features, pass a `test_noise` "
                "that maps them likewise, or several views of each row's features, with `Views`."
            )
        model, keywords = self._model(loss=problem.loss), metadata.of_rows(rows, len(data.y))
        model._held_out_offset = None if data.offset is None else data.offset[rows]
        try:
            task = held_out.loss_task(problem, y, weights)
        except ValueError:  # A scorer may do without any weight, or under AUC without a pair.
            if scorer is None:
                raise
            task = None

        def loss(params: Params) -> float:
            model._keep(params, data)
            return held_out.mean_loss(task, model._scores(X, None), y)  # type: ignore[arg-type]

        def score(params: Params) -> float:
            if scorer is None:
                return -loss(params)
            model._keep(params, data)
            return scorer(model, X, y if data.classes is None else data.classes[y], **keywords)

        return None if task is None else loss, score

    def _keep_choice(self, search: choosing.Search) -> None:
        (i, j, k), (l2s, l1s), has_l1s = search.best(), search.weights, self.l1s is not None
        self.noises_, self.l2s_, self.l1s_ = list(self.noises), l2s, l1s if has_l1s else None
        self.noise_, self.l2_ = self.noises[i], _plain(l2s[j])
        self.l1_ = _plain(l1s[k]) if has_l1s else self.l1
        self.scores_ = search.scores if has_l1s else search.scores[:, :, 0]
        self.best_score_ = float(search.scores[i, j, k].mean())


def _plain(weight: np.ndarray) -> Any:
    return weight if weight.ndim else float(weight)


class NoisyClassifierCV(_Search, Classifier):
    """`NoisyClassifier`, with `l2`, the noise and perhaps the L1 weight chosen by cross-validation.

    Args:
        loss: As for `NoisyClassifier`.
        l2s: The values of `l2` to try, each of which may be a row with a number for each column.
            A best value at either end gives a warning. Or how many to start with, over a range that
            suits the columns' units. More are added while the score still rises at an edge.
        l1s: The same for the L1 weight, from the one that zeroes all. None keeps `l1`.
        noises: The noises to try.
        test_noise: A noise to score the held-out rows under. Each row is perturbed once, for all
            the settings. `Dropout(q)` tunes for rows that lack a share q of their features, and
            whose others have been divided by 1 − q.
        cv: A number of folds, a splitter or a list of splits. By default, five stratified folds.
        scoring: A scorer or its name. It gets any sample weights, unless it takes none or its
            `set_score_request` declines them. By default the score is minus the mean of the
            trained loss over the held-out rows, with their sample and class weights.
        l1: The weight of ‖θ‖₁. If it differs by column, the numbers of `l1s` multiply it.
        bounds: (lower, upper) on the coefficients.
        fit_intercept: Whether to fit an intercept.
        class_weight: None, "balanced", or a dict from labels to weights.
        random_state: None, an integer or a `numpy.random.RandomState`.
        n_jobs: How many folds to fit at once, in threads that share the data; −1 for one on each
            core. None takes joblib's `parallel_config`, or else the cores that one fit would use.
            The result does not depend on it.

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
        n_jobs: int | None = None,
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
            n_jobs=n_jobs,
        )
        self.class_weight = class_weight


class NoisyRegressorCV(_Search, Regressor):
    """`NoisyRegressor`, with `l2`, the noise and perhaps the L1 weight chosen by cross-validation.

    Its arguments and attributes are those of `NoisyClassifierCV`, without the classes. By default
    the loss is "squared", and the folds are not stratified. Under `Huber`, all the fits have one δ,
    which is `delta_`.

    Examples:
        >>> from noisyvr_jax.estimators import NoisyRegressorCV
        >>> NoisyRegressorCV(l2s=[1e3, 1e-3], cv=3).fit(X, y).l2_
        0.001
    """

    _model = NoisyRegressor
