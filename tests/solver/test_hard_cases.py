"""Data on which a solver is easily misled, each with its right answer."""

import itertools
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse as sp
from oracles import Objective, assert_converged
from sklearn.linear_model import LassoLars, Ridge

import noisyvr_jax as nv
from noisyvr_jax.estimators import NoisyRegressor
from noisyvr_jax.solver.passes import Passes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

KEY = jax.random.key(0)
POSITIVE = nv.Projection(optax.projections.projection_non_negative)
BOX = nv.Projection(lambda x: jnp.clip(x, -0.5, 0.5))


def huber(z, y):
    return optax.huber_loss(z, y)


def with_outlier(size):
    X = np.linspace(-1, 1, 30)[:, None]
    X[-1] = size
    return X, np.where(np.arange(30) < 15, -1, 1)


@pytest.mark.parametrize("p", [0.0, 0.3])
def test_one_huge_cell(fit, p):
    for size in (1e3, 1e5, 1e8, 1e12, -1e3):
        X, y = with_outlier(size)
        result = fit(nv.Problem(X, y, noise=nv.Dropout(p) if p else None, l2=1e-4, intercept=True))
        assert result.converged
        objective = Objective(X, y, "logistic", 1e-4, p=p)
        value = assert_converged(objective, result.params, ([10.0], 0))
        assert size < 0 or value == pytest.approx(0.24356 if p else 0.057825, abs=1e-5)


@pytest.mark.parametrize("noise", [nv.Gaussian(0.3), nv.Dropout(0.3)])
def test_how_huge_the_cell_is_makes_no_difference(fit, noise):
    problems = [
        nv.Problem(*with_outlier(x), noise=noise, l2=1e-4, intercept=True) for x in (1e3, 1e8, 1e12)
    ]
    values = [float(problem.objective(fit(problem).params)) for problem in problems]
    np.testing.assert_allclose(values, values[0], rtol=2e-5)


@pytest.mark.parametrize("l1", [0.0, 0.05])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_hessian_with_no_room_for_its_entries(monkeypatch, form, l1):
    monkeypatch.setattr("noisyvr_jax.exact.objective._MOST_KEPT", 0)
    X, y = with_outlier(1e8)
    X = np.c_[X, np.random.default_rng(0).lognormal(size=(30, 4))]
    settings = {"noise": nv.Dropout(0.3), "l2": 1e-4, "penalty": nv.L1(l1) if l1 else None}
    result = nv.fit(nv.Problem(form(X), y, intercept=True, **settings), key=KEY)
    assert result.converged
    start = 10 * np.eye(5)[0], 0
    assert_converged(Objective(X, y, "logistic", 1e-4, l1, p=0.3), result.params, start)


def test_one_huge_cell_with_tol_and_under_jit():
    X, y = with_outlier(1e8)
    problem = nv.Problem(X, y, noise=nv.Dropout(0.3), l2=1e-4, intercept=True)
    certified = nv.fit(problem, key=KEY, tol=1e-6)
    assert problem.gap_bound(certified.params) <= 1e-6
    for result in (certified, jax.jit(lambda problem: nv.fit(problem, key=KEY))(problem)):
        assert result.converged
        assert problem.objective(result.params) == pytest.approx(0.24356, abs=1e-5)


def test_an_outlier_is_not_taken_for_separable_classes():
    X, y = with_outlier(1e8)
    y[10] = 1
    result = nv.fit(nv.Problem(X, y, intercept=True), key=KEY)
    assert_converged(Objective(X, y, "logistic"), result.params, ([5.0], 0))


def test_a_column_that_separates_only_its_own_rows_has_no_optimum():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200, 3)), rng.random(200) < 0.5
    X[:, 2] = y & (rng.random(200) < 0.1)
    with pytest.warns(RuntimeWarning, match="no finite optimum"):
        assert not nv.fit(nv.Problem(X, y, intercept=True), key=KEY).converged


def test_a_gap_in_a_warning_is_right_to_a_factor_of_ten():
    rng, stated = np.random.default_rng(0), 0
    plain = rng.normal(size=(30, 1)), rng.choice([-1, 1], 30)
    for (X, y), p, steps in itertools.product([plain, with_outlier(1e8)], [0.0, 0.3], range(1, 12)):
        problem = nv.Problem(X, y, noise=nv.Dropout(p) if p else None, l2=1e-4, intercept=True)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            params = nv.fit(problem, "newton", key=KEY, epochs=steps).params
        for gap in re.findall(r"about (\S+) above", "".join(str(x.message) for x in caught)):
            objective, stated = Objective(X, y, "logistic", 1e-4, p=p), stated + 1
            true = objective(*params) - objective.least(params, ([10.0], 0))
            assert true / 10 <= float(gap) <= 10 * true
    assert stated


def test_ridge_with_more_columns_than_rows(fit):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(5, 400)), rng.normal(size=5)
    expected = Ridge(5e-4).fit(X, y).coef_
    found = fit(nv.Problem(X, y, loss="squared", l2=1e-4, intercept=True)).params.coef
    for coef in (found, NoisyRegressor().fit(X, y).coef_):
        assert np.linalg.norm(coef - expected) < 3e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("l2", [1e-8, 1e-2, 100.0])
@pytest.mark.parametrize("offset", [0, 3, 100])
def test_a_large_table_in_float32_with_columns_that_nearly_cancel(offset, l2):
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(1500, 400))
    X = np.float32(offset + Z / 100 + rng.normal(size=(1500, 1)))
    y = np.float32(Z[:, 0] - Z[:, 1] + rng.normal(size=1500)).astype(float)
    result = nv.fit(nv.Problem(X, y, loss="squared", l2=l2), key=KEY)
    ridge = Ridge(1500 * l2, fit_intercept=False, solver="svd").fit(X.astype(float), y)
    objective = Objective(X, y, "squared", l2)
    least, baseline = objective(ridge.coef_, 0), objective(np.zeros(400), 0)
    assert result.converged
    assert objective(result.params.coef, 0) - least <= 1e-5 * min(least, baseline - least)


@pytest.mark.parametrize("shape", [(10, 2100), (60, 3000)])
def test_a_wide_lasso_keeps_the_columns_that_lars_keeps(fit, shape):
    X = np.random.default_rng(0).normal(size=shape)
    y = X[:, :3] @ [3, -2, 1.5]
    expected = LassoLars(0.03).fit(X, y).coef_
    found = fit(nv.Problem(X, y, loss="squared", penalty=nv.L1(0.03), intercept=True)).params.coef
    for coef in (found, NoisyRegressor(l2=0, l1=0.03).fit(X, y).coef_):
        np.testing.assert_array_equal(coef != 0, expected != 0)
        np.testing.assert_allclose(coef, expected, atol=1e-3)


@pytest.mark.parametrize("noise", [None, nv.Dropout(0.3)])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(("size", "penalty"), [(0, None), (0, nv.L1(0.1)), (1, nv.L1(100.0))])
def test_the_start_is_the_optimum(size, penalty, intercept, form, noise):
    X, y = size * np.random.default_rng(0).normal(size=(40, 5)), np.arange(40) < 30
    problem = nv.Problem(form(X), y, noise=noise, penalty=penalty, intercept=intercept)
    result = nv.fit(problem, key=KEY)
    assert result.converged and not result.params.coef.any()
    assert not intercept or result.params.intercept == pytest.approx(np.log(3))


def mixed_units():
    A = np.random.default_rng(0).normal(size=(50, 2))
    return A * [1, 1000], A.sum(axis=1)


def test_a_constraint_on_mixed_units(fit):
    result = fit(nv.Problem(*mixed_units(), loss="squared", intercept=True, penalty=POSITIVE))
    assert result.converged
    np.testing.assert_allclose(result.params.coef, [1, 1e-3], rtol=1e-4)


@pytest.mark.parametrize(
    ("project", "inside"),
    [
        (lambda x: jnp.clip(x, -0.5, 0.5), lambda x: 0.5 - np.abs(x)),
        (lambda x: optax.projections.projection_l2_ball(x, 0.5), lambda x: 0.25 - x @ x),
        (lambda x: optax.projections.projection_l1_ball(x, 0.5), lambda x: 0.5 - np.abs(x).sum()),
    ],
    ids=["box", "ball", "l1 ball"],
)
def test_constraints_that_bind_on_mixed_units(project, inside):
    (X, y), units = mixed_units(), np.array([1, 1e-3, 1])
    objective = Objective(X, y, "squared")
    best = scipy.optimize.minimize(
        lambda u: objective((u * units)[:2], u[2]),
        [0.1, 0.1, 0],
        constraints={"type": "ineq", "fun": lambda u: inside((u * units)[:2])},
        tol=1e-12,
    )
    problem = nv.Problem(X, y, loss="squared", intercept=True, penalty=nv.Projection(project))
    assert objective(*nv.fit(problem, key=KEY).params) == pytest.approx(best.fun, rel=1e-5)


def least_with_bounds(X, y, low, high):
    """The least squared loss with an intercept, by SciPy's active set method."""
    X, y = X - X.mean(axis=0), y - y.mean()
    sizes = np.linalg.norm(X, axis=0) + 1e-30
    found = scipy.optimize.lsq_linear(X / sizes, y, (low * sizes, high * sizes), "bvls", 1e-14)
    return found.cost / len(y)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 15, 22])
@pytest.mark.parametrize("kind", ["long row", "huge cell", "constant column"])
def test_a_constraint_on_awkward_rows(kind, seed, x64):
    rng = np.random.default_rng(seed)
    X = np.float32(rng.normal(size=(200, 20) if kind == "huge cell" else (40, 60))).astype(float)
    y, (low, high) = X[:, :3] @ [2, -1, 1] + 3 * rng.normal(size=len(X)), (0, np.inf)
    if kind == "long row":
        X[0] *= 2**12
    elif kind == "huge cell":
        X[0, 5], (low, high) = 2**33, (-0.5, 0.5)
    else:
        X[:, 30] = 7
    penalty = POSITIVE if low == 0 else BOX
    params = nv.fit(
        nv.Problem(X, y, loss="squared", intercept=True, penalty=penalty), key=KEY
    ).params
    least = least_with_bounds(X, y, low, high)
    assert Objective(X, y, "squared")(*params) == pytest.approx(least, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("shape", [(40, 60), (30, 100)])
def test_a_constant_column_beside_the_intercept(shape):
    rng = np.random.default_rng(0)
    X, y = np.c_[rng.normal(size=shape), np.full(shape[0], 7)], rng.normal(size=shape[0])
    params = nv.fit(nv.Problem(X, y, loss="squared", intercept=True), key=KEY).params
    np.testing.assert_allclose(X @ np.asarray(params.coef) + params.intercept, y, atol=1e-4)


def clicks_under_l1(weight=1e-3):
    X, y = nv.datasets.make_click_log(3000, 2000, 10)
    return nv.Problem(X[:2000], y[:2000], noise=nv.Dropout(0.3), l2=1e-3, penalty=nv.L1(weight))


def test_a_loose_tol_leaves_the_right_zeros(fit):
    assert np.count_nonzero(fit(clicks_under_l1(), tol=1e-4).params.coef) == 78


def test_a_loose_tol_leaves_the_right_derivative():
    def size(weight, tol):
        return jnp.sum(nv.fit(clicks_under_l1(weight), key=KEY, tol=tol).params.coef ** 2)

    expected = (size(1.002e-3, 1e-11) - size(0.998e-3, 1e-11)) / 4e-6
    assert jax.grad(size)(1e-3, 1e-4) == pytest.approx(float(expected), rel=0.02)


@pytest.fixture
def passes(monkeypatch):
    """A list that grows by one for each pass with a quadrature."""
    calls, evaluate = [], Passes.evaluate

    def counted(passes, point, digits, rough, *others):
        calls.extend([None] * (not rough))
        return evaluate(passes, point, digits, rough, *others)

    monkeypatch.setattr(Passes, "evaluate", counted)
    return calls


def test_one_long_row_takes_few_passes(passes):
    X, y = nv.datasets.make_click_log(5000, 50_000, 10)
    X, y = sp.vstack([X, np.ones((1, 50_000))]), np.r_[y, 1]
    problem = nv.Problem(X, y, noise=nv.Dropout(0.3), l2=1e-4)
    assert problem.gap_bound(nv.fit(problem, key=KEY).params) < 1e-5
    assert len(passes) <= 12


@pytest.mark.parametrize("spread", [1.0, 1e4])
def test_a_users_huber_loss_far_from_zero(fit, spread):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 5))
    y = np.float32(2e5 + spread * (X @ np.arange(5) + rng.normal(size=300))).astype(float)
    problem = nv.Problem(X, y, loss=huber, intercept=True)
    result = fit(problem)
    assert result.converged
    start = spread * np.arange(5.0), 2e5
    assert_converged(Objective(X, y, "huber"), result.params, start, rounding=1e-4 / spread)


@pytest.mark.parametrize("l1", [0.0, 1e-3])
@pytest.mark.parametrize("shape", [(300, 6), (40, 60)])
def test_a_users_huber_loss_that_starts_linear_in_nearly_every_row(shape, l1, x64):
    X = np.float32(np.random.default_rng(0).normal(size=shape)).astype(float)
    y, penalty = 2e5 + 1e3 * X[:, 0], nv.L1(l1) if l1 else None
    result = nv.fit(nv.Problem(X, y, loss=huber, intercept=True, penalty=penalty), key=KEY)
    assert result.converged and result.epochs_run < 100
    truth = 1e3 * np.eye(shape[1])[0], 2e5
    assert_converged(Objective(X, y, "huber", l1=l1), result.params, truth)
