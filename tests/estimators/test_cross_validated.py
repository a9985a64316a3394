"""The estimators that choose their settings, against a plain grid search."""

import numpy as np
import pytest
import scipy.sparse
import sklearn
from matplotlib.figure import Figure
from scikit_models import fold_scores, logistic_regression
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.metrics import log_loss, make_scorer, r2_score
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    StratifiedKFold,
    cross_val_score,
    cross_validate,
)

import noisyvr_jax as nv
from noisyvr_jax.estimators import NoisyClassifierCV, NoisyRegressor, NoisyRegressorCV
from noisyvr_jax.plotting import plot_scores

rng = np.random.default_rng(0)
X = rng.normal(size=(90, 20)) + 5
TARGETS = X[:, :5].sum(axis=1) + 2 * rng.normal(size=90)
LABELS = np.where(TARGETS > 26, "spam", "ham")
L2S = [0.1, 10.0, 1e-3]
WEIGHTS, GROUPS = np.random.default_rng(1).uniform(0.1, 3, 90), np.arange(90) // 7
pytestmark = pytest.mark.filterwarnings("ignore:The best `l2`")


def test_the_scores_are_those_of_logistic_regression_on_each_fold():
    search = NoisyClassifierCV(l2s=L2S, cv=3, scoring="neg_log_loss", class_weight="balanced")
    search.fit(X, LABELS)

    def fitted(l2, rows):
        model = logistic_regression(
            l2 * len(rows), class_weight="balanced", solver="newton-cholesky", tol=1e-10
        )
        return model.fit(X[rows], LABELS[rows])

    folds = list(StratifiedKFold(3).split(X, LABELS))
    expected = np.array(
        [[-log_loss(LABELS[b], fitted(l2, a).predict_proba(X[b])) for a, b in folds] for l2 in L2S]
    )
    np.testing.assert_allclose(search.scores_[0], expected, rtol=1e-4)
    assert (search.l2_, search.noise_) == (L2S[expected.mean(axis=1).argmax()], None)
    np.testing.assert_allclose(search.coef_, fitted(search.l2_, np.arange(90)).coef_, atol=1e-5)


def test_gaussian_noise_scores_as_ridge_with_weights_and_groups(compilations):
    weights, groups, rows = rng.uniform(1, 3, 90), np.arange(90) // 7, scipy.sparse.csr_array(X)
    NoisyRegressorCV(l2s=[1.0], noises=[nv.Gaussian(1.0)], cv=2).fit(rows, TARGETS, weights)
    compilations.clear()
    sigmas, cv = [0.0, 0.7], GroupKFold(3)
    search = NoisyRegressorCV(l2s=L2S, noises=[nv.Gaussian(s) for s in sigmas], cv=cv, scoring="r2")
    search.fit(rows, TARGETS, weights, groups)
    assert not compilations

    def score(alpha, a, b):
        model = Ridge(alpha * weights[a].sum()).fit(X[a], TARGETS[a], weights[a])
        return r2_score(TARGETS[b], model.predict(X[b]), sample_weight=weights[b])

    folds = list(cv.split(X, groups=groups))
    expected = np.array([[[score(l2 + s**2, *f) for f in folds] for l2 in L2S] for s in sigmas])
    np.testing.assert_allclose(search.scores_, expected, atol=1e-5)
    i, j = np.unravel_index(expected.mean(axis=2).argmax(), (2, 3))
    assert (search.noise_, search.l2_) == (nv.Gaussian(sigmas[i]), L2S[j])

    ax = plot_scores(search, ax=Figure().add_subplot())
    np.testing.assert_allclose(ax.lines[1].get_ydata(), expected[1, [2, 0, 1]].mean(1), atol=1e-5)
    assert ax.lines[2].get_xydata().tolist() == [[search.l2_, search.best_score_]]


def test_folds_that_do_not_converge_are_counted():
    with pytest.warns(ConvergenceWarning, match="of the 6 fits"):
        NoisyClassifierCV(l2s=[0, 1.0], cv=3, scoring="neg_log_loss").fit(X, X[:, 0] > 5)


@pytest.mark.parametrize(
    "settings", [{"l2s": 0}, {"l2s": []}, {"l2s": [-1]}, {"l2s": 0.1}, {"noises": nv.Dropout(0.1)}]
)
def test_a_bad_grid_is_named(settings):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(settings))}`"):
        NoisyClassifierCV(**settings).fit(X, LABELS)


def test_the_scores_are_those_of_logistic_regression_cv():
    l2s, settings = np.array([1.0, 0.1]), {"cv": 3, "scoring": "neg_log_loss"}
    expected = fold_scores(60 * l2s, X, LABELS, solver="newton-cholesky", tol=1e-10, **settings)
    search = NoisyClassifierCV(l2s=l2s, **settings).fit(X, LABELS)
    np.testing.assert_allclose(search.scores_[0], expected, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:The least pop")
@pytest.mark.parametrize("y", [[0, 1, 2, 0, 1], ["a", "b", "a", "a", "a"]], ids=str)
def test_a_fold_may_lack_a_class(y):
    x, y = np.arange(5.0)[:, None], np.array(y)
    search = NoisyClassifierCV(l2s=[1.0], cv=2, scoring="neg_log_loss").fit(x, y)
    assert np.isfinite(search.scores_).all()
    search.set_params(cv=[([0, 1, 2, 4], [3])]).fit(x, y)
    model = logistic_regression(4.0, tol=1e-10).fit(x[[0, 1, 2, 4]], y[[0, 1, 2, 4]])
    assert search.best_score_ == pytest.approx(np.log(model.predict_proba(x[3:])[0, 0]), rel=1e-4)


def test_the_default_grid_follows_the_columns_units():
    rng = np.random.default_rng(2)
    x, noise = rng.normal(size=(20, 12)), rng.normal(size=20)
    plain, large = (NoisyRegressorCV(scoring="r2").fit(unit * x + 1e3, noise) for unit in (1, 100))
    np.testing.assert_allclose(large.l2s_, 1e4 * plain.l2s_)
    np.testing.assert_allclose(large.scores_, plain.scores_, rtol=1e-3)
    constant = cross_val_score(Ridge(1e12), x, noise).mean()
    assert large.best_score_ > constant - 0.02


def test_the_default_grid_spares_the_smallest_column():
    x = np.c_[X[:, :2] * [1e-4, 1e3], np.ones(90), np.zeros(90)]
    search = NoisyRegressorCV(cv=3, scoring="r2").fit(scipy.sparse.csr_array(x), X[:, 0] + X[:, 1])
    assert search.best_score_ > 0.999


@pytest.mark.filterwarnings("error")
def test_only_a_best_value_at_the_edge_warns():
    assert NoisyRegressorCV(l2s=[1e3, 1e-6, 0.3]).fit(X, TARGETS).l2_ == 0.3
    assert NoisyRegressorCV(l2s=[1e3, 1e2, 0]).fit(X, TARGETS).l2_ == 0
    for end, l2s in {"least": [1e3, 10, 1e2], "largest": [1e-3, 1e-2, 1e-4]}.items():
        with pytest.warns(UserWarning, match=f"edge of the grid: it is the {end}"):
            NoisyRegressorCV(l2s=l2s).fit(X, TARGETS)


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


@pytest.mark.parametrize(("trains", "scores"), [(True, False), (True, True), (False, True)])
def test_routed_weights_and_groups_go_where_grid_search_sends_them(routing, trains, scores):
    scorer = make_scorer(r2_score).set_score_request(sample_weight=scores)
    ours = NoisyRegressorCV(l2s=L2S, cv=GroupKFold(3), scoring=scorer)
    plain = NoisyRegressor().set_fit_request(sample_weight=trains)
    theirs = GridSearchCV(plain, {"l2": L2S}, cv=GroupKFold(3), scoring=scorer)
    params = {"sample_weight": WEIGHTS, "groups": GROUPS}
    found = [
        cross_validate(x, X, TARGETS, cv=2, scoring=scorer, params=params, return_estimator=True)
        for x in (ours.set_fit_request(sample_weight=trains), theirs)
    ]
    np.testing.assert_allclose(*(x["test_score"] for x in found), atol=1e-5)
    ours, theirs = (x["estimator"][0] for x in found)
    expected = theirs.cv_results_["mean_test_score"]
    np.testing.assert_allclose(ours.scores_[0].mean(axis=1), expected, atol=1e-5)


def test_a_scorer_gets_its_own_metadata_or_else_the_weights_of_fit(routing):
    def scores(scoring, **params):
        return NoisyRegressorCV(l2s=[1.0], scoring=scoring).fit(X, TARGETS, **params).scores_

    named = make_scorer(r2_score).set_score_request(sample_weight="importance")
    expected = scores(named, sample_weight=WEIGHTS, importance=WEIGHTS)
    for scoring in ("r2", make_scorer(r2_score)):
        np.testing.assert_array_equal(scores(scoring, sample_weight=WEIGHTS), expected)
    assert not np.allclose(scores(named, sample_weight=WEIGHTS), expected)
    with pytest.raises(TypeError, match="importnace"):
        scores(named, importnace=WEIGHTS)


@pytest.mark.parametrize("routes", [False, True])
def test_a_scorer_that_takes_no_weights_scores_without_them(routes):
    search = NoisyRegressorCV(l2s=[1.0], cv=[(np.arange(60), np.arange(60, 90))])
    model = Ridge(WEIGHTS[:60].sum()).fit(X[:60], TARGETS[:60], WEIGHTS[:60])
    for scoring in (lambda model, X, y: model.score(X, y), make_scorer(lambda *y: r2_score(*y))):
        with (
            sklearn.config_context(enable_metadata_routing=routes),
            pytest.warns(UserWarning, match="unweighted"),
        ):
            search.set_params(scoring=scoring).fit(X, TARGETS, WEIGHTS)
        assert search.best_score_ == pytest.approx(model.score(X[60:], TARGETS[60:]), abs=1e-5)


def test_other_keywords_need_routing():
    with pytest.raises(TypeError, match="enable_metadata_routing"):
        NoisyRegressorCV().fit(X, TARGETS, importance=WEIGHTS)
