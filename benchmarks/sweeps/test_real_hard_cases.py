"""Real data on which a solver is easily misled, each with its right answer."""

import numpy as np
import pytest
from oracles import Objective, assert_converged
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import normalize
from test_hard_cases import KEY, POSITIVE, huber, passes  # noqa: F401

import noisyvr_jax as nv
from noisyvr_jax.solver.hessian import Hessian

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


def test_sparse_logistic_regression_on_text(raw_data):
    X, y = raw_data("news20")
    problem = nv.Problem(normalize(X[::12]), y[::12] <= 10, penalty=nv.L1(5e-5))
    result = nv.fit(problem, key=KEY)
    assert result.converged and result.epochs_run < 40
    assert problem.objective(result.params) == pytest.approx(0.162918, abs=1e-6)


def test_l1_on_raw_text_whose_columns_depend_on_each_other(raw_data, monkeypatch):
    products, multiply = [], Hessian.loss_product
    monkeypatch.setattr(Hessian, "loss_product", lambda *x: products.append(None) or multiply(*x))
    problem = nv.Problem(*raw_data("polarity"), penalty=nv.L1(1e-5))
    result = nv.fit(problem, key=KEY)
    assert result.converged and len(products) < 20_000
    assert problem.objective(result.params) == pytest.approx(0.1332015, abs=1e-6)  # By liblinear.


def test_a_constraint_on_raw_housing_in_float64(fit, raw_data, x64):
    X, y = raw_data("housing")
    X = X.toarray().astype(float)
    result = fit(nv.Problem(X, y, loss="squared", intercept=True, penalty=POSITIVE))
    assert result.converged
    expected = LinearRegression(positive=True).fit(X, y).coef_
    np.testing.assert_allclose(result.params.coef, expected, rtol=1e-3, atol=1e-9)


def test_raw_counts_with_a_tiny_l2_take_few_passes(passes, raw_data, x64):  # noqa: F811
    X, y = raw_data("sms")
    problem = nv.Problem(X.astype(float), y, noise=nv.Dropout(0.3), l2=1e-8, intercept=True)
    params = nv.fit(problem, key=KEY).params
    assert len(passes) <= 30
    best = nv.fit(problem, key=KEY, init=params, tol=1e-10).params
    assert problem.objective(params) <= (1 + 1e-5) * problem.objective(best)


def test_rare_columns_with_a_tiny_l2_are_not_taken_for_a_lack_of_digits(raw_data, x64):
    X, y = raw_data("covtype15k")
    narrow, wide = (
        nv.Problem(X.astype(dtype), y > 4, noise=nv.Dropout(0.3), l2=1e-8, intercept=True)
        for dtype in (np.float32, np.float64)
    )
    params = nv.fit(narrow, key=KEY).params
    best = nv.fit(wide, key=KEY, init=params, tol=1e-8).params
    assert wide.objective(params) <= wide.objective(best) + 1e-6


def test_a_users_huber_loss_on_raw_housing(raw_data):
    X, y = raw_data("housing")
    problem = nv.Problem(X, y, loss=huber, intercept=True)
    assert problem.init_params().coef.dtype == np.float32
    result = nv.fit(problem, key=KEY)
    assert result.converged and result.epochs_run < 100
    assert_converged(Objective(X.toarray(), y, "huber"), result.params)
