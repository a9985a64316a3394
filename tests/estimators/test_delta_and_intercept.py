"""What the estimators take from the data: Huber's δ, and a log link's intercept on clean rows."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.linear_model import HuberRegressor, LinearRegression

import noisyvr_jax as nv
from noisyvr_jax.estimators import NoisyRegressor, NoisyRegressorCV

rng = np.random.default_rng(0)
X, ERRORS = rng.normal(size=(1200, 4)), rng.normal(size=1200)
THETA = np.array([5, -3, 1, 0])
Y, WEIGHTS = X @ THETA + ERRORS, rng.integers(0, 4, 1200)
OFFSET = np.log(rng.uniform(0.2, 3, 1200))
COUNTS = rng.poisson(np.exp(X @ THETA / 8 + OFFSET))
# `HuberRegressor` of scikit-learn 1.6 passes an option that SciPy has deprecated.
pytestmark = pytest.mark.filterwarnings("error", "ignore:.*`iprint`:DeprecationWarning")


def huber(X, y, **keywords):
    return NoisyRegressor(loss=nv.Huber()).fit(X, y, **keywords)


@pytest.mark.parametrize("wild", [None, *range(6)])
def test_a_steep_line_keeps_its_slope(wild):
    x = np.arange(1.0, 7)
    y = np.where(np.arange(6) == wild, 1e9, 50_000 * x + 100_000)
    assert huber(x[:, None], y).coef_ == pytest.approx(
        50_000, rel=0.04 if wild is not None else 1e-3
    )


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_delta_is_that_of_the_errors_in_any_unit(unit):
    model = huber(X + 2020, unit * (Y + 1e3 * OFFSET + 100), offset=unit * 1e3 * OFFSET)
    assert model.delta_ == pytest.approx(1.345 * unit, rel=0.1)
    np.testing.assert_allclose(model.coef_ / unit, THETA, atol=0.1)
    assert model.get_params()["loss"] == nv.Huber()


@pytest.mark.parametrize("model", [NoisyRegressor(), NoisyRegressorCV(cv=2)], ids=str)
def test_wild_targets_move_neither_delta_nor_the_model(model):
    model = clone(model).set_params(loss=nv.Huber())
    clean, wild = clone(model).fit(X, 1e5 * Y), clone(model).fit(X, np.r_[1e15, 1e5 * Y[1:]])
    assert wild.delta_ == pytest.approx(clean.delta_, rel=0.01)
    np.testing.assert_allclose(wild.coef_, clean.coef_, atol=2e3)
    y = Y + 50 * (np.arange(1200) % 10 == 0)
    np.testing.assert_allclose(model.fit(X, y).coef_, HuberRegressor().fit(X, y).coef_, atol=0.05)


def test_a_given_delta_stays_and_a_problem_takes_one():
    model = NoisyRegressor(loss=nv.Huber(1.0)).fit(X, 1e6 * Y)
    assert model.delta_ == 1 and abs(model.coef_).max() < 1e4
    assert not hasattr(model.set_params(loss="squared").fit(X, Y), "delta_")
    assert nv.Problem(X, Y, loss=nv.Huber()).loss == nv.Huber(1.0)


def test_a_weight_is_as_many_copies_and_none_is_no_row():
    y = np.where(WEIGHTS, Y, 1e4)
    copies = huber(X.repeat(WEIGHTS, axis=0), y.repeat(WEIGHTS))
    assert huber(X, y, sample_weight=WEIGHTS / 7).delta_ == pytest.approx(copies.delta_, rel=1e-4)


def test_targets_that_are_mostly_equal_still_have_a_scale():
    rows = scipy.sparse.csr_array(X * (np.arange(1200) % 10 == 0)[:, None])
    np.testing.assert_allclose(huber(rows, 1e5 * (rows @ THETA)).coef_, 1e5 * THETA, atol=2e3)
    for first in (7, 1e9):
        np.testing.assert_allclose(huber(X, np.r_[first, np.full(1199, 7)]).predict(X), 7, atol=0.1)


def test_columns_that_could_fit_every_row_do_not_shrink_delta():
    y = 1e3 * ERRORS[:200]
    assert huber(np.eye(200), y).delta_ == pytest.approx(1345, rel=0.15)


def test_the_larger_of_two_outputs_is_not_held_back():
    y = np.c_[Y, 1e6 * Y]
    np.testing.assert_allclose(huber(X, y).coef_, LinearRegression().fit(X, y).coef_, 0.02, 3e4)


def streamed(model, y, passes, size=60, **keywords):
    for rows in np.tile(np.arange(1200).reshape(-1, size), (passes, 1)):
        model.partial_fit(X[rows], y[rows], **{name: x[rows] for name, x in keywords.items()})
    return model


def test_a_stream_finds_the_delta_of_fit():
    y = np.r_[1e12, 1e5 * Y[1:]]
    model, whole = streamed(NoisyRegressor(loss=nv.Huber(), random_state=0), y, 3), huber(X, y)
    assert model.delta_ == pytest.approx(whole.delta_, rel=0.1)
    np.testing.assert_allclose(model.coef_, whole.coef_, atol=5e3)


@pytest.mark.parametrize("noise", [nv.Dropout(0.4), nv.Gaussian(0.5)], ids=str)
@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_a_log_link_has_the_best_intercept_for_clean_rows(noise, power):
    y = COUNTS + (power == 2)
    settings = {"loss": nv.Tweedie(power), "noise": noise, "l2": 1e-4}
    model = NoisyRegressor(**settings).fit(X, y, WEIGHTS, OFFSET)
    means = model.predict(X, OFFSET)
    slopes = WEIGHTS * means ** (1 - power)
    assert slopes @ means == pytest.approx(slopes @ y, rel=1e-6)

    problem = nv.Problem(X, y, intercept=True, sample_weight=WEIGHTS, offset=OFFSET, **settings)
    optimum = nv.fit(problem, key=np.zeros(2, np.uint32)).params
    np.testing.assert_allclose(model.coef_, optimum.coef, atol=2e-3)
    assert power != 1 or model.intercept_ - optimum.intercept > 0.03


def test_so_have_a_search_and_each_of_two_outputs():
    settings = {"loss": "poisson", "noises": [nv.Dropout(0.4)], "l2s": [1e-3], "cv": 2}
    y = np.c_[COUNTS, COUNTS[::-1]]
    sums = NoisyRegressorCV(**settings).fit(X, y).predict(X).sum(axis=0)
    np.testing.assert_allclose(sums, y.sum(axis=0), rtol=1e-6)


@pytest.mark.parametrize("seed", [0, 3, 8])
def test_so_has_a_stream(seed):
    model = NoisyRegressor(loss="poisson", noise=nv.Dropout(0.4), random_state=seed)
    means = streamed(model, COUNTS, 10, offset=OFFSET).predict(X, OFFSET)
    assert means.sum() == pytest.approx(COUNTS.sum(), rel=0.01)
    rows = X[:60] + 300 * np.eye(60, 1) * [1, 0, 0, 0]  # One huge cell.
    for _ in range(3):
        model.partial_fit(rows, COUNTS[:60], offset=OFFSET[:60])
        means = streamed(model, COUNTS, 1, offset=OFFSET).predict(X, OFFSET)
        assert means.sum() == pytest.approx(COUNTS.sum(), rel=0.05)
