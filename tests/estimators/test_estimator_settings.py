"""The estimators' losses, bounds, offsets and settings by column, and the search over `l1s`."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from glm import Listed, targets
from matplotlib.figure import Figure
from sklearn.base import clone
from sklearn.linear_model import LassoCV, LinearRegression, PoissonRegressor
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import KFold
from sklearn.svm import LinearSVC

import noisyvr_jax as nv
from noisyvr_jax.estimators import (
    NoisyClassifier,
    NoisyClassifierCV,
    NoisyRegressor,
    NoisyRegressorCV,
)
from noisyvr_jax.plotting import plot_scores

N, UNITS = 300, np.array([3, 0.01, 100, 1])
rng = np.random.default_rng(0)
UNIT = rng.normal(size=(N, 4))
X, SCORES = UNIT * UNITS + [2020, 0, 50, 0], UNIT @ [0.5, -0.4, 0.2, 0]
EXPOSURE = rng.uniform(0.2, 5, N)
OFFSET, COUNTS = np.log(EXPOSURE), rng.poisson(EXPOSURE * np.exp(SCORES))
REAL = SCORES + rng.normal(size=N)


def poisson_regressor(l2, rows=slice(None)):
    """Rates, weighted by their exposure, have the likelihood of counts with an offset."""
    model = PoissonRegressor(alpha=l2 / EXPOSURE[rows].mean(), solver="newton-cholesky", tol=1e-10)
    return model.fit(X[rows], (COUNTS / EXPOSURE)[rows], EXPOSURE[rows])


def test_a_log_link_predicts_the_mean_with_its_offset():
    model = NoisyRegressor(loss="poisson", l2=0.01).fit(X, COUNTS, offset=OFFSET)
    rates = poisson_regressor(0.01).predict(X)
    np.testing.assert_allclose(model.predict(X, offset=0), rates, rtol=1e-3)
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(copy.predict(X, offset=OFFSET), EXPOSURE * rates, rtol=1e-3)
    with pytest.raises(ValueError, match="300 rows, but `offset`"):
        model.predict(X, offset=OFFSET[1:])


@pytest.mark.parametrize("loss", ["logistic", "squared", "gamma", nv.Tweedie(1.5)], ids=str)
def test_every_setting_reaches_the_problem(loss):
    y, l1 = targets(loss, SCORES, np.random.default_rng(1)), UNITS * [0, 0.01, 0.02, 0.5]
    settings = {"loss": loss, "noise": nv.Dropout([0, 0.3, 0.1, 0]), "l2": UNITS**2 * [0, 1, 0, 1]}
    settings["bounds"] = None, [0.1, np.inf, np.inf, np.inf]
    kind = NoisyClassifier if loss == "logistic" else NoisyRegressor
    model = clone(kind(l1=l1, **settings)).fit(sp.csr_array(X), y, offset=OFFSET)
    oracle = Listed(X, y, penalty=nv.L1(l1), offset=OFFSET, intercept=True, **settings)
    coef = model.coef_.ravel()
    intercept = np.ravel(model.intercept_)[0]
    if loss not in ("logistic", "squared"):  # A log link's is set for the clean rows instead.
        along = lambda shift: oracle.gap(nv.Params(coef, intercept + shift))  # noqa: E731
        intercept += scipy.optimize.minimize_scalar(along, bounds=(-1, 1)).x
    assert oracle.gap(nv.Params(coef, intercept)) < 1e-5
    assert coef[3] == 0


def test_bounds_match_a_positive_linear_regression():
    ours = NoisyRegressor(l2=0, bounds=(0, None)).fit(X, REAL)
    theirs = LinearRegression(positive=True).fit(X, REAL)
    np.testing.assert_allclose(ours.coef_ * UNITS, theirs.coef_ * UNITS, atol=1e-4)


@pytest.mark.parametrize("kind", [NoisyClassifier, NoisyClassifierCV])
@pytest.mark.parametrize("loss", ["squared_hinge", "smooth_hinge", "auc"])
def test_only_the_logistic_loss_has_probabilities(kind, loss):
    assert hasattr(kind(), "predict_proba")
    model = kind(loss=loss, **{"l2": 1e-6} if kind is NoisyClassifier else {"l2s": [1e-6], "cv": 2})
    assert model.fit(X, SCORES > 0).score(X, SCORES > 0) > 0.9
    assert not hasattr(model, "predict_proba") and not hasattr(model, "predict_log_proba")


def test_the_squared_hinge_matches_linear_svc():
    ours = NoisyClassifier(loss="squared_hinge", l2=0.1, fit_intercept=False).fit(UNIT, REAL > 0)
    theirs = LinearSVC(C=1 / (0.1 * N), fit_intercept=False, tol=1e-10).fit(UNIT, REAL > 0)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (NoisyRegressor(loss="logistic"), REAL, "Use a classifier"),
        (NoisyClassifier(loss="poisson"), COUNTS, "Use a regressor"),
        (NoisyClassifier(loss="squared_hinge"), COUNTS, "Only binary"),
        (NoisyRegressor(loss="poisson"), REAL, "not negative"),
        (NoisyRegressor(l1=[0, 0]), REAL, "`l1`.*4 columns"),
        (NoisyRegressorCV(bounds=(1, 0)), REAL, "crossed"),
    ],
)
def test_bad_settings_are_named(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)


def test_a_search_over_l1s_matches_lasso_cv():
    search = NoisyRegressorCV(l2s=[0], l1s=12, cv=3, scoring="neg_mean_squared_error")
    search.fit(UNIT, REAL)
    theirs = LassoCV(alphas=search.l1s_, cv=3, tol=1e-10).fit(UNIT, REAL)
    np.testing.assert_allclose(-search.scores_[0, 0], theirs.mse_path_, rtol=1e-4)
    assert search.l1_ == pytest.approx(theirs.alpha_)
    np.testing.assert_allclose(search.coef_, theirs.coef_, atol=1e-4)
    ax = plot_scores(search, ax=Figure().add_subplot())
    assert ax.get_xlabel() == "l1"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), -theirs.mse_path_.mean(axis=1)[::-1], 1e-4)


def test_held_out_rows_are_scored_with_their_offsets():
    scoring = "neg_mean_poisson_deviance"
    search = NoisyRegressorCV(loss="poisson", l2s=[0.01], cv=2, scoring=scoring)
    search.fit(X, COUNTS, offset=OFFSET)
    for score, (train, test) in zip(search.scores_.ravel(), KFold(2).split(X), strict=True):
        means = EXPOSURE[test] * poisson_regressor(0.01, train).predict(X[test])
        assert -score == pytest.approx(mean_poisson_deviance(COUNTS[test], means), rel=1e-3)
    assert search.l1_ == 0 and search.predict(X[:3], OFFSET[:3]).shape == (3,)


@pytest.mark.parametrize("loss", ["poisson", nv.Huber(0.5)], ids=str)
def test_a_stream_nears_the_optimum(loss):
    y = COUNTS if loss == "poisson" else REAL + OFFSET + 100
    settings = {"loss": loss, "noise": nv.Dropout([0, 0.3, 0, 0]), "l2": UNITS**2 * [0, 0.1, 0, 1]}
    settings["bounds"] = None, [0.125, np.inf, np.inf, np.inf]
    model = NoisyRegressor(random_state=0, **settings)
    for rows in np.tile(np.arange(N).reshape(3, -1), (60, 1)):
        model.partial_fit(X[rows], y[rows], offset=OFFSET[rows])
    oracle = Listed(X, y, offset=OFFSET, intercept=True, **settings)
    assert oracle.gap(nv.Params(model.coef_, model.intercept_)) < 0.01


@pytest.mark.parametrize("noise", [None, nv.Views()])
def test_an_auc_classifier_gets_the_intercept_of_a_weighted_hinge(noise):
    y, views = np.where(REAL > 1, 1, -1), np.stack([X + UNITS / 9, X - UNITS / 9], axis=1)
    model = NoisyClassifier(loss="auc", noise=noise, class_weight={1: 2, -1: 1})
    model.fit(X if noise is None else views, y, offset=OFFSET)
    slopes = (1.5 * y + 0.5) * np.maximum(0.5 - y * model.decision_function(X, OFFSET), 0)
    assert abs(slopes.sum()) < 1e-3 * abs(slopes).sum()
