"""Offsets after a fit, in searches, and where the exposure is zero."""

import pickle

import jax
import numpy as np
import pytest
import sklearn
from sklearn.base import clone
from sklearn.metrics import make_scorer, mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, cross_val_predict

import noisyvr_jax as nv
from noisyvr_jax.estimators import NoisyClassifier, NoisyRegressor, NoisyRegressorCV

X = (np.arange(20.0) % 2)[:, None]
EXPOSURE = np.where(X[:, 0] == 0, 4.0, 1)
OFFSET, Y = np.log(EXPOSURE), np.tile([7.0, 9, 9, 7], 5)
L2S, DEVIANCE = [100, 1e-4], "neg_mean_poisson_deviance"
MODEL = NoisyRegressor(loss="poisson")

# Two more rows, without exposure.
MORE, COUNTS = np.r_[[[1.0]], X, [[0.0]]], np.r_[0, Y, 0]
ENDLESS, WEIGHTS = np.r_[-np.inf, OFFSET, -np.inf], np.r_[0, np.ones(20), 0]


@pytest.mark.parametrize(
    ("model", "y", "methods"),
    [
        (MODEL, Y, ["predict"]),
        (NoisyRegressorCV(l2s=L2S), Y, ["predict"]),
        (NoisyClassifier(), Y > 8, ["predict", "predict_proba", "decision_function"]),
    ],
)
def test_a_model_that_was_fitted_with_offsets_needs_them(model, y, methods):
    model = pickle.loads(pickle.dumps(clone(model).fit(X, y, offset=OFFSET)))
    for method in (getattr(model, name) for name in methods):
        np.testing.assert_array_equal(method(X, offset=0), method(X, offset=np.zeros(20)))
        with pytest.raises(ValueError, match="`offset=0` for rates"):
            method(X)
    for method in (model.score, getattr(model, "partial_fit", model.score)):
        with pytest.raises(ValueError, match="fitted with an `offset`"):
            method(X, y)
    assert model.fit(X, y).predict(X).shape == (20,)


def test_scikit_learns_tools_cannot_drop_the_offset():
    search = GridSearchCV(MODEL, {"l2": L2S}, scoring=DEVIANCE, error_score="raise")
    with pytest.raises(ValueError, match="In a search, use"):
        search.fit(X, Y, offset=OFFSET)
    with pytest.raises(ValueError, match="cross_val_predict"):
        cross_val_predict(MODEL, X, Y, params={"offset": OFFSET})


def test_each_way_that_the_error_names_finds_the_rate():
    ours = NoisyRegressorCV(loss="poisson", l2s=L2S, scoring=DEVIANCE).fit(X, Y, offset=OFFSET)
    with sklearn.config_context(enable_metadata_routing=True):
        model = clone(MODEL).set_fit_request(offset=True).set_score_request(offset=True)
        routed = GridSearchCV(model, {"l2": L2S}, error_score="raise").fit(X, Y, offset=OFFSET)
    rates = GridSearchCV(MODEL, {"l2": L2S}, scoring=DEVIANCE, error_score="raise")
    rates.fit(X, Y / EXPOSURE, sample_weight=EXPOSURE)
    for model in (ours, routed.best_estimator_, rates.best_estimator_):
        assert model.coef_ == pytest.approx(np.log(4), abs=0.01)
    found = cross_val_predict(MODEL, X, Y / EXPOSURE, params={"sample_weight": EXPOSURE})
    np.testing.assert_allclose(found * EXPOSURE, 8, rtol=1e-3)


@pytest.mark.parametrize("kind", ["function", "routed function", "metric"])
def test_a_scorer_that_asks_for_the_offset_gets_that_of_its_rows(kind):
    def metric(y, means, offset):
        return -mean_poisson_deviance(y / np.exp(offset), means / np.exp(offset))

    def function(model, X, y, offset):
        return metric(y, model.predict(X, offset=offset), offset)

    with sklearn.config_context(enable_metadata_routing=kind != "function"):
        scorer = (
            make_scorer(metric).set_score_request(offset=True) if kind == "metric" else function
        )
        search = NoisyRegressorCV(loss="poisson", l2s=L2S, scoring=scorer).fit(X, Y, offset=OFFSET)
    expected = -mean_poisson_deviance(Y / EXPOSURE, 8 / EXPOSURE)
    assert search.best_score_ == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        MODEL,
        NoisyRegressor(loss=nv.Tweedie(1.5), noise=nv.Dropout(0.2)),
        NoisyRegressor(loss=nv.Huber()),
        NoisyRegressorCV(loss="poisson", l2s=L2S),
        NoisyRegressorCV(loss="poisson", l2s=L2S, scoring=DEVIANCE),
    ],
    ids=str,
)
def test_a_row_without_exposure_is_ignored_at_weight_zero_and_otherwise_named(model):
    found = clone(model).fit(MORE, COUNTS, WEIGHTS, offset=ENDLESS)
    expected = clone(model).fit(X, Y, offset=OFFSET)
    np.testing.assert_allclose(found.predict(X, OFFSET), expected.predict(X, OFFSET), rtol=1e-3)
    score = found.score(X, Y, offset=OFFSET)
    assert found.score(MORE, COUNTS, WEIGHTS, ENDLESS) == pytest.approx(score)
    with pytest.raises(ValueError, match=r"zero exposure, in rows 0, 21\."):
        clone(model).fit(MORE, COUNTS, offset=ENDLESS)


def test_no_exposure_predicts_no_counts():
    assert clone(MODEL).fit(X, Y, offset=OFFSET).predict(MORE, ENDLESS)[0] == 0
    with pytest.raises(ValueError, match="rows 0, 21"):
        NoisyRegressor().fit(X, Y, offset=OFFSET).predict(MORE, ENDLESS)
    with pytest.raises(ValueError, match=r"NaN or infinity in rows 0, 1, 2, 3, 4 and 15 more"):
        clone(MODEL).fit(X, Y, offset=OFFSET * np.nan)


def test_a_problem_does_not_let_an_ignored_row_count_later():
    settings = {"loss": "poisson", "intercept": True}
    problem = nv.Problem(MORE, COUNTS, offset=ENDLESS, sample_weight=WEIGHTS, **settings)
    problem = pickle.loads(pickle.dumps(problem.replace(y=COUNTS)))
    params = nv.fit(problem, key=jax.random.key(0)).params
    assert params.coef == pytest.approx(np.log(4), rel=1e-3)
    with pytest.raises(ValueError, match=r"in row 21\."):
        problem.replace(sample_weight=np.arange(22))

    value = jax.jit(lambda weights: problem.replace(sample_weight=weights).objective(params))
    assert value(WEIGHTS) == pytest.approx(float(problem.objective(params)), rel=1e-5)
    # With weight, no counts at no exposure have no loss, and only dilute the mean.
    assert value(np.ones(22)) == pytest.approx(float(value(WEIGHTS)) * 20 / 22, rel=1e-4)
