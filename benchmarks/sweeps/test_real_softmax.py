"""Softmax on real data with many classes."""

import numpy as np
from scikit_models import logistic_regression
from sklearn.preprocessing import maxabs_scale, normalize
from tiny_problems import KEY

import noisyvr_jax as nv


def test_covtype_matches_scikit_learn(raw_data, x64):
    X, y = raw_data("covtype15k")
    X, l2 = maxabs_scale(X).toarray(), 1e-3
    model = logistic_regression(l2 * len(y), solver="newton-cg", tol=1e-10).fit(X, y)
    problem = nv.Problem(X, y, loss="softmax", l2=l2, intercept=True)
    params = nv.fit(problem, key=KEY, epochs=100).params
    np.testing.assert_allclose(params.coef.T, model.coef_, rtol=0, atol=1e-5)
    # Adding one number to every intercept changes nothing.
    assert np.ptp(params.intercept - model.intercept_) < 1e-5


def test_news20_trains_with_dropout_on_sparse_rows(raw_data):
    X, y = raw_data("news20")
    X, held_out = normalize(X), np.arange(len(y)) % 5 == 0
    problem = nv.Problem(X[~held_out], y[~held_out], loss="softmax", noise=nv.Dropout(0.3), l2=1e-5)
    result = nv.fit(problem, key=KEY, epochs=5)
    scores = X[held_out] @ np.asarray(result.params.coef)
    predicted = np.take(problem.classes, scores.argmax(axis=1))
    assert np.mean(predicted == y[held_out]) > 0.8
