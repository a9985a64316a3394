"""The default call with settings by column, offsets, bounds and the losses of real targets."""

import warnings

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import statsmodels.api as sm
from glm import Listed, random_problem
from sklearn.linear_model import TweedieRegressor

import noisyvr_jax as nv

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

KEY, N = jax.random.key(0), 200
rng = np.random.default_rng(0)
UNIT, UNITS = rng.normal(size=(N, 4)), np.array([3, 0.01, 100, 1])
RAW = np.float32(UNIT * UNITS + [2020, 0, 50, 0]).astype(float)
SCORES = UNIT @ [0.5, -0.4, 0.2, 0]
REAL = np.float32(SCORES + rng.normal(size=N)).astype(float)
COUNTS = rng.poisson(np.exp(SCORES)).astype(float)


def check_random_problem(seed, solve):
    """Whether the run converged. If it says so, it is right, and so is any certificate."""
    arguments = random_problem(seed)
    oracle, rows = Listed(**arguments), arguments.pop("X")
    problem = nv.Problem(sp.csr_array(rows) if seed % 2 else rows, **arguments)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solve(problem)
    assert bool(caught) != bool(result.converged), seed
    value = oracle(result.params)
    if result.converged:
        assert oracle.gap(result.params) < 1e-5, seed
        assert problem.objective(result.params) == pytest.approx(value, rel=1e-5), seed
    if np.all(arguments["l2"]):
        rough = result.params._replace(coef=np.clip(0.999 * result.params.coef, *oracle.bounds))
        assert problem.gap_bound(rough) >= oracle(rough) - value - 1e-6 * value, seed
    return bool(result.converged)


def test_random_raw_problems_are_solved():
    assert all(check_random_problem(seed, lambda x: nv.fit(x, key=KEY)) for seed in range(12))


@pytest.mark.parametrize("seed", range(2))
def test_random_raw_problems_are_solved_on_a_mesh(seed):
    mesh = jax.make_mesh((min(jax.device_count(), 3),), ("rows",))
    assert check_random_problem(seed, lambda x: nv.fit(x, key=KEY, mesh=mesh))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("kind", [nv.Dropout, nv.Gaussian, nv.Poisson])
def test_least_squares_is_ridge_with_a_weight_for_each_column(kind, form):
    X, offset, l2 = abs(RAW), UNIT[:, 3], np.array([0.1, 0, 30, 0])
    levels = np.array([0, 0.5, 0.2, 0]) * (1 if kind is nv.Dropout else UNITS)
    variances = {
        nv.Dropout: lambda: (X**2).mean(axis=0) * levels / (1 - levels),
        nv.Gaussian: lambda: levels**2,
        nv.Poisson: lambda: X.mean(axis=0) * levels,
    }[kind]()
    centred = X - X.mean(axis=0)
    hessian = centred.T @ centred / N + np.diag(l2 + variances)
    expected = np.linalg.solve(hessian, centred.T @ (REAL - offset) / N)
    settings = {"noise": kind(levels), "l2": l2, "offset": offset, "intercept": True}
    result = nv.fit(nv.Problem(form(X), REAL, loss="squared", **settings), key=KEY)
    np.testing.assert_allclose(result.params.coef * UNITS, expected * UNITS, atol=1e-4)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_poisson_regression_with_exposure_on_raw_randhie(form):
    data = sm.datasets.randhie.load_pandas()
    X, y = data.exog.to_numpy(float), data.endog.to_numpy(float)
    exposure = np.random.default_rng(0).uniform(0.2, 3, len(y))
    theirs = sm.GLM(y, sm.add_constant(X), sm.families.Poisson(), exposure=exposure).fit(tol=1e-12)
    problem = nv.Problem(form(X), y, loss="poisson", offset=np.log(exposure), intercept=True)
    coef, intercept = params = nv.fit(problem, key=KEY).params
    assert np.abs((np.r_[intercept, coef] - theirs.params) / theirs.bse).max() < 0.02
    assert problem.objective(params) == pytest.approx(theirs.deviance / (2 * len(y)), rel=1e-6)


@pytest.mark.parametrize(("loss", "power"), [("poisson", 1), (nv.Tweedie(1.3), 1.3), ("gamma", 2)])
@pytest.mark.parametrize("unit", [1e-6, 1e7])
def test_log_links_agree_with_scikit_learn_in_any_unit_of_y(loss, power, unit):
    y = COUNTS + 0.5 * (power == 2)
    theirs = TweedieRegressor(power=power, alpha=0.01, solver="newton-cholesky", tol=1e-12)
    theirs.fit(RAW, y)
    problem = nv.Problem(RAW, y * unit, loss=loss, l2=0.01 * unit ** (2 - power), intercept=True)
    coef, intercept = nv.fit(problem, key=KEY).params
    np.testing.assert_allclose(np.exp(RAW @ coef + intercept) / unit, theirs.predict(RAW), 2e-3)


@pytest.mark.parametrize("shape", [(80, 30), (20, 60)])
def test_bounds_solve_non_negative_least_squares(fit, shape):
    rng = np.random.default_rng(1)
    X = rng.normal(size=shape) + 2 * rng.normal(size=(shape[0], 1)) + 3
    X = np.float32(X * 10.0 ** rng.uniform(-3, 3, shape[1])).astype(float)
    y = np.float32(rng.normal(size=shape[0]) + X[:, :5] @ (1 / X[:, :5].std(axis=0))).astype(float)
    expected, residual = scipy.optimize.nnls(X, y)
    coef = np.asarray(fit(nv.Problem(X, y, loss="squared", bounds=(0, np.inf))).params.coef)
    np.testing.assert_array_equal(coef > 0, expected > 0)
    assert coef.min() == 0
    assert np.linalg.norm(X @ coef - y) == pytest.approx(residual, rel=1e-4)


def test_bounds_hold_an_empty_column_and_can_fix_a_coefficient():
    X = sp.csr_array(np.c_[UNIT, np.zeros((N, 300))])
    lower, upper = np.full(304, -np.inf), np.full(304, np.inf)
    lower[[0, 100]], upper[[0, 200]] = (2, 0.5), (2, -0.25)
    problem = nv.Problem(X, REAL, loss="squared", l2=1e-9, bounds=(lower, upper))
    expected = np.zeros(304)
    expected[[0, 100, 200]] = 2, 0.5, -0.25
    expected[1:4] = np.linalg.lstsq(UNIT[:, 1:], REAL - 2 * UNIT[:, 0])[0]
    np.testing.assert_allclose(nv.fit(problem, key=KEY).params.coef, expected, atol=1e-4)


@pytest.mark.parametrize("loss", ["squared", nv.Huber(0.5), nv.Huber(1e-4)])
def test_a_huge_offset_cancels_against_the_targets(loss):
    offset = 1e9 * UNIT[:, 0]
    problem = nv.Problem(RAW, REAL + offset, loss=loss, offset=offset, intercept=True)
    oracle = Listed(RAW, REAL, loss=loss, intercept=True)
    assert oracle.gap(nv.fit(problem, key=KEY).params) < 1e-5


def test_huber_under_gaussian_noise_matches_a_fine_quadrature():
    sigma, y = np.array([1, 0, 30, 0.5]), REAL + 1e4 * (np.arange(N) == 7)
    problem = nv.Problem(RAW, y, loss=nv.Huber(0.3), noise=nv.Gaussian(sigma), intercept=True)
    nodes = np.linspace(-7, 7, 1001)
    weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()

    def objective(point):
        residuals = (UNIT @ point[:4] + point[4] - y)[:, None]
        noise = np.linalg.norm(sigma / UNITS * point[:4]) * nodes
        return np.mean(scipy.special.huber(0.3, residuals + noise) @ weights)

    expected = scipy.optimize.minimize(objective, np.full(5, 0.1), method="Powell", tol=1e-12).x
    coef = nv.fit(problem, key=KEY).params.coef
    np.testing.assert_allclose(coef * UNITS, expected[:4], atol=2e-3)


@pytest.mark.parametrize("loss", ["poisson", "gamma", nv.Tweedie(1.5), nv.Huber(1)])
def test_constant_targets_give_the_constant_model(loss):
    problem = nv.Problem(RAW, np.full(N, 3.0), loss=loss, l2=1e-3, intercept=True)
    coef, intercept = nv.fit(problem, key=KEY).params
    expected = 3 if isinstance(loss, nv.Huber) else np.log(3)
    np.testing.assert_allclose(RAW @ coef + intercept, expected, atol=1e-4)


@pytest.mark.parametrize("loss", ["poisson", nv.Tweedie(1.5), "logistic"])
def test_an_unpenalised_column_that_separates_has_no_optimum(loss):
    X, l2 = np.c_[UNIT, (COUNTS == 0) & (UNIT[:, 3] > 0)], np.r_[np.full(4, 0.1), 0]
    y = COUNTS > 0 if loss == "logistic" else COUNTS
    problem = nv.Problem(X, y, loss=loss, l2=l2, intercept=True)
    with pytest.warns(RuntimeWarning, match="no finite optimum"):
        assert not nv.fit(problem, key=KEY).converged
    assert nv.fit(problem.replace(bounds=(-5, None)), key=KEY).params.coef[4] == -5


def test_counts_that_are_all_zero_have_no_optimum():
    problem = nv.Problem(UNIT, np.zeros(N), loss="poisson", l2=0.1, intercept=True)
    with pytest.warns(RuntimeWarning, match="some target is not zero"):
        assert not nv.fit(problem, key=KEY).converged


def test_there_is_no_certificate_with_an_unpenalised_column():
    problem = nv.Problem(RAW, COUNTS, loss="poisson", l2=[1, 1, 0, 1], intercept=True)
    with pytest.warns(UserWarning, match="no certificate.*every column"):
        result = nv.fit(problem, key=KEY, tol=1e-6)
    with pytest.raises(ValueError, match=r"no certificate.*every column"):
        problem.gap_bound(result.params)


def test_an_overflow_is_named():
    problem = nv.Problem(RAW, COUNTS, loss="poisson", noise=nv.Gaussian(UNITS * 100))
    with pytest.raises(ValueError, match=r"overflows.*under the noise"):
        problem.objective(nv.Params(np.array([0, 0, 0, 1.0])))
    with pytest.raises(ValueError, match=r"overflows.*under the noise"):
        nv.fit(problem.replace(bounds=([0, 0, 0, 1], None)), key=KEY)
    with pytest.raises(ValueError, match=r"overflows.*`offset` is a logarithm"):
        nv.fit(problem.replace(noise=None, offset=np.full(N, 3650)), key=KEY)


def test_a_grid_of_powers_levels_and_bounds_runs_under_vmap():
    def settings(power, p, top):
        loss, noise = nv.Tweedie(power), nv.Dropout(p * np.array([0, 1, 1, 1]))
        return {"loss": loss, "noise": noise, "bounds": (None, top), "intercept": True}

    def run(*values):
        return nv.fit(nv.Problem(RAW[:40], COUNTS[:40] + 1, **settings(*values)), key=KEY)

    grid = np.array([[1, 0.3, 0.01], [1.5, 0, 9], [2, 0.5, 0], [2.5, 0.1, 1]], np.float32)
    results = jax.jit(jax.vmap(run))(*grid.T)
    assert results.converged.tolist() == [True, True, True, False]
    for k, values in enumerate(grid[:3].tolist()):
        oracle = Listed(RAW[:40], COUNTS[:40] + 1, **settings(*values))
        assert oracle.gap(nv.Params(*(x[k] for x in results.params))) < 1e-5
