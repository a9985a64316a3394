"""The estimators that choose `l2`, the L1 weight and the noise by cross-validation.

A fold is a set of weights on one copy of the data, so sampled fits share their compiled code.
"""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import check_scoring
from sklearn.model_selection import BaseCrossValidator, BaseShuffleSplit, check_cv
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)

from noisyvr_jax._hashing import key_from
from noisyvr_jax.estimators import folds, held_out
from noisyvr_jax.estimators.base import (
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
from noisyvr_jax.estimators.linear import NoisyClassifier, NoisyRegressor
from noisyvr_jax.problems.augmentation import Views
from noisyvr_jax.problems.losses import Huber, LossLike
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.settings import by_name, rows_by_name
from noisyvr_jax.solver.criteria import Verdict
from noisyvr_jax.training import precision
from noisyvr_jax.training.result import Outcome
from noisyvr_jax.tuning import calibration, grids, paths

Split = tuple[np.ndarray, np.ndarray]
"""The indices of the training rows and of the held-out rows."""


class _Setup(NamedTuple):
    """What every fit of a search shares, in float32 and in float64.

    Attributes:
        scored: The data, with its rows under `test_noise`.
        scorer: None for the held-out loss.
    """

    noises: list[Noise]
    splits: list[Split]
    scored: Data
    scorer: held_out.Scorer | None
    key: Array


@dataclasses.dataclass(kw_only=True, repr=False, eq=False)
class _Search(LinearModel):
    """The settings and the search that both estimators share."""

    loss: LossLike = "squared"
    l2s: ArrayLike = 10
    l1s: ArrayLike | None = None
    noises: Sequence[Noise] = (None,)
    test_noise: Noise = None
    cv: int | BaseCrossValidator | BaseShuffleSplit | Iterable[Split] | None = None
    scoring: str | Callable[..., float] | None = None
    l1: ArrayLike = 0.0
    bounds: Bounds = None
    fit_intercept: bool = True
    random_state: Seed = None
    n_jobs: int | None = None

    _model: ClassVar[type[NoisyClassifier | NoisyRegressor]]
    __metadata_request__fit: ClassVar = {"groups": False}  # The splitter asks for them.

    def get_metadata_routing(self) -> MetadataRouter:
        """Which keywords of `fit` go to `cv` and to the scorer, under scikit-learn's routing."""
        scorer = self._scorer()
        requests = get_routing_for_object(scorer)
        if scorer is not None and not held_out.has_request(scorer, "sample_weight"):
            # It gets the training's weights from `fit`, and not by routing.
            requests.score.add_request(param="sample_weight", alias=False)
        return (
            MetadataRouter(owner=type(self).__name__)
            .add_self_request(self)
            .add(splitter=self.cv, method_mapping=MethodMapping().add(caller="fit", callee="split"))
            .add(scorer=requests, method_mapping=MethodMapping().add(caller="fit", callee="score"))
        )

    def fit(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        **params: ArrayLike,
    ) -> Self:
        """Scores every combination of settings on every fold, and trains the best on all the rows.

        `groups` go to `cv`, and held-out rows are scored with their `offset`. Other `params` go to
        `cv` or to the scorer, by metadata routing.
        """
        if not isinstance(self.noises, Sequence | np.ndarray) or not len(self.noises):
            raise TypeError(f"`noises` must be a list of noises, got {self.noises!r}.")
        data, key = self._check_data(X, y, sample_weight), key_from(self._seed())
        data = data._replace(offset=checked_offset(offset, len(data.y)))
        data, for_splitter, scorer = self._route(data, params)
        noises = [by_name("noises", noise, data.names) for noise in self.noises]
        splitter = check_cv(self.cv, data.y, classifier=is_classifier(self))
        groups = for_splitter.pop("groups", groups)
        splits = list(splitter.split(data.X, data.y, groups, **for_splitter))
        has_views = isinstance(noises[0], Views) and data.X.ndim == 3
        test_noise = by_name("test_noise", self.test_noise, data.names)
        scored = data._replace(X=held_out.rows_to_score(data.X, has_views, test_noise, key))
        setup = _Setup(noises, splits, scored, scorer, key)
        whole: Problem
        grid: grids.GrowingGrid
        unconverged = 0

        def attempt(data: Data) -> Outcome:
            nonlocal whole, grid, unconverged
            whole, grid = self._start(data, noises[0])
            unconverged, imprecise = self._score_grid(grid, whole, data, setup)
            if imprecise is not None:
                return imprecise
            (i, j, k), (l2s, l1s) = grid.best(), grid.weights
            problem = self._on_rows(whole.replace(noise=noises[i]), data, np.arange(len(data.y)))
            fit = paths.fitter(problem, "auto", key)
            return self._fit_grid(problem, l2s[j : j + 1], l1s[k : k + 1], key, fit)[0]

        # One noise that needs float32 keeps the whole search in it.
        strictest = min(noises, key=precision.can_widen)
        self._train(attempt, data, strictest, until_converged=True)
        self._set_delta(whole.loss_fn)
        self._set_choice(grid)
        grid.warn_at_edge()
        if unconverged:
            warnings.warn(
                f"{unconverged} of the {self.scores_.size} fits on folds did not converge, so "
                "their scores may be off. Scale the columns, leave out the least of `l2s`, and "
                "see that each fold trains on every class.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def _scorer(self) -> Callable[..., float] | None:
        return None if self.scoring is None else check_scoring(self._model(), self.scoring)

    def _route(
        self, data: Data, params: dict[str, ArrayLike]
    ) -> tuple[Data, dict[str, ArrayLike], held_out.Scorer | None]:
        """Shares out `fit`'s keywords: the data to train on, those for `cv`, and the scorer."""
        function = self._scorer()
        both = {"sample_weight": data.weights, "offset": data.offset}
        given = {name: x for name, x in both.items() if x is not None}
        requested = {name: x for name, x in given.items() if held_out.has_request(function, name)}
        unrequested = {name: x for name, x in given.items() if name not in requested}
        for_splitter, for_scorer = {}, {}
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", **params, **requested)
            for_splitter, for_scorer = dict(routed.splitter.split), dict(routed.scorer.score)
            for_fit = super().get_metadata_routing().fit.requests
            if "sample_weight" in for_scorer and for_fit["sample_weight"] is False:
                data = data._replace(weights=None)
            if "offset" in for_scorer and for_fit["offset"] is False:
                data = data._replace(offset=None)
        elif params:
            raise TypeError(
                f"`fit` got the keyword `{next(iter(params))}`. To route it to the scorer or to "
                "`cv`, call `sklearn.set_config(enable_metadata_routing=True)`."
            )
        scorer = None if function is None else held_out.Scorer(function, for_scorer, unrequested)
        return data, for_splitter, scorer

    def _start(self, data: Data, noise: Noise) -> tuple[Problem, grids.GrowingGrid]:
        """The problem on all the rows, and a grid that has no scores yet."""

        def initial_grid(problem: Problem, name: str) -> grids.InitialGrid:
            given = grids.check_grid(name, rows_by_name(name, getattr(self, name), data.names))
            if isinstance(given, int):
                spaced = grids.initial_l2s if name == "l2s" else grids.initial_l1s
                return spaced(problem, given)
            return grids.InitialGrid(np.asarray(paths.grid_for(problem, name, given)))

        whole = self._make_problem(data, noise, 1.0)
        l2s, l1s = initial_grid(whole, "l2s"), grids.InitialGrid(np.zeros(1))
        if calibration.needs_delta(self.loss):  # All fits have one δ, so that their losses compare.
            min_share = whole.replace(l2=min(l2s.weights, key=np.sum))
            min_share = min_share if self.l1s is None else min_share.replace(penalty=None)
            whole = whole.replace(loss=Huber(calibration.estimate_delta(min_share)))
        if self.l1s is not None:
            l1s = initial_grid(whole.replace(l2=0.0), "l1s")
        return whole, grids.GrowingGrid(l2s, l1s)

    def _score_grid(
        self, grid: grids.GrowingGrid, whole: Problem, data: Data, setup: _Setup
    ) -> tuple[int, Outcome | None]:
        """Scores the grid's weights under each noise on each fold, until it wants no more.

        Returns how many fits did not converge, and any fit that stopped it by needing float64.
        """
        problems = [whole.replace(noise=noise) for noise in setup.noises]
        splits = self._scorable(whole, data, setup.splits)
        jobs = list(itertools.product(range(len(problems)), range(len(splits))))
        starts = {job: folds.WarmStarts() for job in jobs}
        workers = folds.workers_for(self.n_jobs, whole)
        can_widen = whole.dtype != np.float64 and all(map(precision.can_widen, setup.noises))

        def run(
            job: tuple[int, int], after_fit: Callable[[], None]
        ) -> tuple[list[float], int] | Outcome:
            (train, test), start = splits[job[1]], starts[job]
            problem = self._on_rows(problems[job[0]], data, train)
            model, weights = self._model(loss=problem.loss), self._row_weights(data)[test]
            rows = held_out.HeldOutRows(model, problem, setup.scored, test, weights, setup.scorer)
            fit = folds.fitter(problem, setup.key, rows.loss if rows.has_loss else None)
            path = l2s if self.l1s is None else np.empty(0)
            fits = self._fit_grid(problem, l2s, l1s, setup.key, fit, after_fit, start.before(path))
            if can_widen and (imprecise := [x for x in fits if x.verdict == Verdict.IMPRECISE]):
                return imprecise[0]
            results = [x.result for x in fits]
            scores = [np.nan if x.diverged else rows.score(x.params) for x in results]
            start.record(path, [x.params for x in results], scores)
            return scores, sum(not x.converged for x in results)

        unconverged = 0
        while grid.pending is not None:
            l2s, l1s = grid.pending
            table = np.empty((len(problems), len(l2s), len(l1s), len(splits)))
            for (i, k), done in zip(jobs, folds.side_by_side(run, jobs, workers), strict=True):
                if isinstance(done, Outcome):
                    return unconverged, done
                table[i, :, :, k] = np.reshape(done[0], (len(l2s), len(l1s)))
                unconverged += done[1]
            grid.record(table)
        return unconverged, None

    def _scorable(self, problem: Problem, data: Data, splits: list[Split]) -> list[Split]:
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
                if problem.loss_fn.pairs and len(np.unique(data.y[test])) < 2:
                    continue
            kept += [(train, test)] if len(test) else []
        if not kept:
            raise ValueError(
                "No fold can be scored. One must hold out a row that has weight, of a class that "
                "it trains on, and under AUC a row of each class. Check `cv`."
            )
        return kept

    def _fit_grid(
        self,
        problem: Problem,
        l2s: np.ndarray,
        l1s: np.ndarray,
        key: Array,
        fit: paths.Fit,
        after_fit: Callable[[], None] = lambda: None,
        earlier: Sequence[paths.Solved] = (),
    ) -> list[Outcome]:
        """A path over `l2s`, or in a search over `l1s`, a path over those for each `l2`."""
        if self.l1s is None:
            fits = paths.fit_path(problem, "l2s", l2s, key, fit, after_fit, earlier)
        else:
            fits = []
            for l2 in l2s:
                fits += paths.fit_path(
                    problem.replace(l2=l2), "l1s", l1s, key, fit, after_fit, earlier
                )
        results = (
            x.result._replace(params=self._with_final_intercept(problem, x.result.params))
            for x in fits
        )
        return [x._replace(result=result) for x, result in zip(fits, results, strict=True)]

    def _row_weights(self, data: Data) -> np.ndarray:
        return (
            np.ones(len(data.y)) if (weights := self._training_weights(data)) is None else weights
        )

    def _on_rows(self, problem: Problem, data: Data, rows: np.ndarray) -> Problem:
        """The problem with no weight on any other rows."""
        counts = np.bincount(rows, minlength=len(data.y))
        weights = counts * (1.0 if data.weights is None else data.weights)
        return problem.replace(sample_weight=self._training_weights(data._replace(weights=weights)))

    def _set_choice(self, grid: grids.GrowingGrid) -> None:
        (i, j, k), (l2s, l1s), has_l1s = grid.best(), grid.weights, self.l1s is not None
        self.noises_, self.l2s_, self.l1s_ = list(self.noises), l2s, l1s if has_l1s else None
        self.noise_, self.l2_ = self.noises[i], _float_or_row(l2s[j])
        self.l1_ = _float_or_row(l1s[k]) if has_l1s else self.l1
        self.scores_ = grid.scores if has_l1s else grid.scores[:, :, 0]
        self.best_score_ = float(grid.scores[i, j, k].mean())


def _float_or_row(weight: np.ndarray) -> np.ndarray | float:
    return weight if weight.ndim else float(weight)


@dataclasses.dataclass(kw_only=True, repr=False, eq=False)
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

    loss: LossLike = "logistic"
    class_weight: ClassWeight = None

    _model = NoisyClassifier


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
