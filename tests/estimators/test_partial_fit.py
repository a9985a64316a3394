"""`partial_fit` over chunks, against `fit` on all the rows."""

import pickle

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

import noisyvr_jax as nv
from noisyvr_jax.estimators import NoisyClassifier, NoisyRegressor

rng = np.random.default_rng(0)
N = 4000
PLAIN = rng.normal(size=(N, 6)) + rng.normal(size=(N, 1))
RAW = PLAIN * [1, 100, 0.1, 1, 5, 1] + [2015, 0, 3, -50, 0, 0]
SPARSE = scipy.sparse.csr_array(rng.poisson(0.05, (N, 200)).astype(float))
TARGETS = PLAIN @ [1, -1, 0.5, 0, 0, 0] + rng.normal(size=N)
CLICKS = SPARSE @ rng.normal(size=200) + rng.logistic(size=N) > 1
WEIGHTS = np.where(np.arange(N) < N // 2, 1, 5) * rng.uniform(0.5, 1.5, N)
DRIFT = TARGETS + (np.arange(N) < N // 2) * PLAIN[:, 3] + 1e6


def streamed(model, X, y, weights, passes):
    classes = {"classes": np.unique(y)} if isinstance(model, NoisyClassifier) else {}
    edges = np.r_[0, np.arange(400, N, 400) + np.random.default_rng(1).integers(-20, 20, 9), N]
    for _ in range(passes):
        for rows in map(slice, edges, edges[1:]):
            own = None if weights is None else weights[rows]
            model.partial_fit(X[rows], y[rows], sample_weight=own, **classes)
    return model


@pytest.mark.parametrize(
    ("model", "loss", "X", "y", "weights"),
    [
        (NoisyRegressor(), "squared", RAW, DRIFT, WEIGHTS),
        (NoisyClassifier(noise=nv.Dropout(0.3), l2=1e-3), "logistic", SPARSE, CLICKS, None),
        (NoisyClassifier(), "softmax", RAW, np.digitize(TARGETS, [-1, 1]), None),
    ],
)
def test_chunks_tend_to_the_optimum(model, loss, X, y, weights, x64):
    problem = nv.Problem(
        X, y, loss=loss, noise=model.noise, l2=model.l2, intercept=True, sample_weight=weights
    )

    def objective(model):
        return problem.objective(nv.Params(model.coef_.T.squeeze(), model.intercept_.squeeze()))

    model = clone(model).set_params(random_state=0)
    best = objective(clone(model).fit(X, y, weights))
    early = objective(streamed(model, X, y, weights, 2)) - best
    size = len(pickle.dumps(model))
    late = objective(streamed(pickle.loads(pickle.dumps(model)), X, y, weights, 60)) - best
    assert late < min(early / 8, 2e-3 * best)
    assert len(pickle.dumps(streamed(model, X, y, weights, 3))) == size


@pytest.mark.parametrize("X", [SPARSE, RAW])
def test_chunks_of_like_size_do_not_compile(compilations, X):
    model = NoisyClassifier(noise=nv.Dropout(0.3), l2=1e-3)
    model.partial_fit(X[:460], CLICKS[:460], classes=[False, True])
    compilations.clear()
    for first, rows in enumerate(range(360, 560, 7)):  # Rows and entries pass a power of two.
        model.partial_fit(X[first : first + rows], CLICKS[first : first + rows])
    assert not compilations


def test_l1_gives_the_zeros_of_fit():
    model = NoisyRegressor(noise=nv.Gaussian(0.3), l1=0.2, random_state=0)
    whole = clone(model).fit(PLAIN, TARGETS).coef_
    chunked = streamed(model, PLAIN, TARGETS, None, 10).coef_
    assert 0 < np.count_nonzero(whole) < 6
    np.testing.assert_array_equal(chunked == 0, whole == 0)
    np.testing.assert_allclose(chunked, whole, atol=0.03)


def test_bad_chunks_are_refused_and_lose_nothing():
    model = NoisyClassifier(noise=nv.Dropout(0.3), l2=1e-3)
    with pytest.raises(ValueError, match="`classes` must be passed"):
        model.partial_fit(SPARSE[:400], CLICKS[:400])
    coef = model.partial_fit(SPARSE[:400], np.zeros(400, int), classes=[0, 1]).coef_
    with pytest.raises(ValueError, match="label 2"):
        model.partial_fit(SPARSE[:2], [1, 2])
    with pytest.raises(ValueError, match="features"):
        model.partial_fit(SPARSE[:2, :9], [1, 0])
    assert model.coef_ is coef


# The tests below share one shape of chunk, 60 × 4.
NORMAL = np.random.default_rng(2).normal(size=(6000, 5))
ROWS, ERRORS, THETA = NORMAL[:, :4], 0.1 * NORMAL[:, 4], np.array([1, -2, 0.5, 1.5])


def in_sixties(model, X, y, passes=1, **keywords):
    for _ in range(passes):
        for first in range(0, len(y), 60):
            model.partial_fit(X[first : first + 60], y[first : first + 60], **keywords)
    return model


def rmse(model, X, y):
    return np.sqrt(np.mean((model.predict(X) - y) ** 2))


def test_each_row_is_taken_once():
    """Each row has a column and a target of its own, and only its step joins the two."""
    model = NoisyRegressor(l2=0, fit_intercept=False, random_state=0)
    stream = model.partial_fit(np.eye(53), np.eye(53))._stream
    moves = np.diag(stream.params.coef)
    assert stream.samples == 53
    assert moves.min() > 0.75 * moves.max() > 0


@pytest.mark.parametrize(
    "cells",
    [
        {(0, 0): 1e4},
        {(3000, 0): 1e4},
        {(5990, 2): -1e4},
        {(100, 0): 1e7},
        {(10, 0): 1e4, (21, 0): 2e4, (2000, 1): -1e4},
    ],
    ids=str,
)
@pytest.mark.parametrize("fits", [True, False])
def test_huge_entries_cost_no_accuracy(cells, fits):
    X = ROWS.copy()
    X[tuple(zip(*cells, strict=True))] = list(cells.values())
    y = (X if fits else ROWS) @ THETA + ERRORS
    X = X * [1, 100, 1, 1] + [2015, 0, 3, -50]
    best = rmse(LinearRegression().fit(X, y), X, y)
    model = NoisyRegressor(l2=0, random_state=0)
    assert rmse(in_sixties(model, X, y), X, y) < 1.03 * best
    assert rmse(in_sixties(model, X, y, passes=2), X, y) < 1.01 * best


def test_a_long_row_does_not_stall_the_others():
    X = ROWS * np.where(np.arange(6000) == 5, 1e4, 1)[:, None]
    model = in_sixties(NoisyRegressor(random_state=0), X, X @ THETA + ERRORS)
    np.testing.assert_allclose(model.coef_, THETA, atol=0.01)


@pytest.mark.parametrize("weight", [1e3, 1e6])
def test_a_huge_weight_throws_nothing_off(weight):
    X, weights = ROWS[:1200], np.where(np.arange(1200) == 70, weight, 1)
    model = NoisyRegressor(l2=0, random_state=0)
    for rows in np.split(np.tile(np.arange(1200), 3), 60):
        model.partial_fit(X[rows], X[rows] @ THETA, weights[rows])
    np.testing.assert_allclose(model.coef_, THETA, atol=0.05)


@pytest.mark.parametrize("fits", [True, False])
def test_a_classifier_gets_over_a_huge_entry(fits):
    X, y = ROWS.copy(), ROWS @ THETA + 15 * ERRORS > 0
    X[7, 0], y[7] = 1e4, fits

    def loss(model):
        return np.logaddexp(0, np.where(y, -1, 1) * model.decision_function(X)).mean()

    model = in_sixties(NoisyClassifier(random_state=0), X, y, 3, classes=[False, True])
    assert loss(model) < loss(NoisyClassifier().fit(X, y)) + 1e-3


@pytest.mark.parametrize("edit", ["array", "list", "in_place", "before_any_call"])
def test_it_goes_on_from_a_model_that_the_user_has_set(edit):
    model, X = NoisyRegressor(l2=0, random_state=0), ROWS[:60]
    if edit != "before_any_call":
        model.partial_fit(X, X[:, 0])
    if edit == "in_place":
        model.coef_[:] = THETA
    else:
        model.coef_ = THETA.tolist() if edit == "list" else THETA.copy()
    model.intercept_ = 3.0
    model = pickle.loads(pickle.dumps(model)).partial_fit(X, X @ THETA + 3)
    np.testing.assert_allclose([*model.coef_, model.intercept_], [*THETA, 3], atol=1e-9)


def test_two_rows_are_no_outliers_to_each_other():
    X = np.outer([-1, 1], np.ones(4))
    assert NoisyRegressor(random_state=0).partial_fit(X, X[:, 0]).intercept_ == pytest.approx(0)


@pytest.mark.parametrize("coef", [np.ones(3), np.ones((2, 2)), np.full(4, np.nan)])
def test_a_bad_model_of_the_users_is_named(coef):
    model = NoisyRegressor().partial_fit(ROWS[:60], ERRORS[:60])
    model.coef_ = coef
    with pytest.raises(ValueError, match="coef"):
        model.partial_fit(ROWS[:60], ERRORS[:60])


def test_settings_may_change_between_calls():
    def jitter(key, x):
        return x + 0.01 * jax.random.normal(key, x.shape)

    model, y = NoisyRegressor(random_state=0), ROWS @ THETA + 1
    for change in ({}, {"fit_intercept": False}, {"fit_intercept": True}, {"noise": jitter}):
        in_sixties(model.set_params(**change), ROWS, y)
        np.testing.assert_allclose(model.coef_, THETA, atol=0.05)
        assert model.intercept_ == pytest.approx(float(model.fit_intercept), abs=0.01)
