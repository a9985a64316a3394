"""The objective against enumeration, quadrature and known optima."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy import special, stats

import noisyvr_jax as nv
from noisyvr_jax.exact.evaluation import digits_of
from noisyvr_jax.exact.formula import Grid
from noisyvr_jax.exact.objective import evaluate

N, D, L2 = 6, 11, 0.01
_rng = np.random.default_rng(0)
X = _rng.normal(size=(N, D)) * (_rng.random((N, D)) < 0.7)
X[0], X[1] = 0, _rng.normal(size=D)
Y = np.array([1, -1, 1, 1, -1, -1])
W = np.array([1, 2, 0, 0.5, 3, 1])
MASKS = np.array(list(itertools.product([0, 1], repeat=D)))
KEY = jax.random.key(0)

both_layouts = pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
value_and_grad = jax.jit(jax.value_and_grad(nv.Problem.objective, 1))

LOSSES = {
    "logistic": lambda z, y: (np.logaddexp(0, -y * z), -y * special.expit(-y * z)),
    "squared": lambda z, y: ((z - y) ** 2 / 2, z - y),
    "squared_hinge": lambda z, y: (np.maximum(1 - y * z, 0) ** 2, -2 * y * (1 - y * z).clip(0)),
    "smooth_hinge": lambda z, y: (
        np.select([y * z < 0, y * z < 1], [0.5 - y * z, (1 - y * z) ** 2 / 2]),
        -y * np.clip(1 - y * z, 0, 1),
    ),
}


def dropout_outcomes(p):
    chances = np.where(MASKS, 1 - p, p).prod(axis=1)
    return lambda x: (chances, MASKS * x / (1 - p))


def enumerated(outcomes, params, loss="logistic", X=X):
    """F and its gradient, where `outcomes(x)` lists the chances and the values of x̂."""
    value, coef, intercept = L2 / 2 * params.coef @ params.coef, L2 * params.coef, 0
    for x, y, w in zip(X, Y, W / W.sum(), strict=True):
        chances, rows = outcomes(x)
        losses, slopes = LOSSES[loss](rows @ params.coef + params.intercept, y)
        value += w * chances @ losses
        coef = coef + w * (chances * slopes) @ rows
        intercept += w * chances @ slopes
    return value, nv.Params(coef, intercept)


def make(X, noise, loss="logistic"):
    return nv.Problem(X, Y, loss=loss, noise=noise, l2=L2, intercept=True, sample_weight=W)


def params_with_margin(margin, X=X):
    coef = np.random.default_rng(1).normal(size=X.shape[1])
    return nv.Params(coef * margin / np.abs(X @ coef).max(), np.float64(-0.1 * margin))


def assert_matches(problem, params, expected, tolerance=1e-9):
    actual = value_and_grad(problem, params)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-13, atol=tolerance)


@both_layouts
@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_dropout_matches_enumeration(layout, loss, x64):
    for p, margin in itertools.product([0, 0.001, 0.1, 0.5, 0.9, 0.99], [0, 0.01, 1, 10, 100]):
        params = params_with_margin(margin)
        expected = enumerated(dropout_outcomes(p), params, loss)
        tolerance = 1e-9 if loss == "logistic" else 1e-9 * (1 + expected[0])
        assert_matches(make(layout(X), nv.Dropout(p), loss), params, expected, tolerance)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_vanishing_factor_of_the_characteristic_function(dtype, x64):
    # At p = ½, the factor of an entry is zero at the node k if 2·x·θ·k/period is ½.
    ones = np.zeros_like(X)
    ones[:, :3] = 1
    problem = make(ones.astype(dtype), nv.Dropout(0.5))
    period = float(Grid.covering(*jnp.full(2, 4, dtype), digits_of(dtype)).period)
    for k, nudge in itertools.product([3, 4], [0, *np.logspace(-16, -4, 25)]):
        coef = np.zeros(D)
        coef[:3] = period / (4 * k) * (1 + nudge), 0.3, -0.2
        params = nv.Params(coef, np.float64(0))
        expected = enumerated(dropout_outcomes(0.5), params, X=ones)
        assert_matches(problem, params, expected, 1e-9 if dtype == np.float64 else 1e-5)


@both_layouts
@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_gaussian_matches_quadrature(layout, loss, x64):
    grid = np.linspace(-10, 10, 8001)
    for sigma, margin in itertools.product([0.0, 0.1, 2.0], [0.1, 3, 100]):
        params = params_with_margin(margin)
        # Noise across the coefficients changes neither the loss nor the mean gradient.
        along = sigma * grid[:, None] * params.coef / np.linalg.norm(params.coef)
        chances = special.softmax(-(grid**2) / 2)
        expected = enumerated(lambda x, c=chances, a=along: (c, x + a), params, loss)
        assert_matches(make(layout(X), nv.Gaussian(sigma), loss), params, expected)


@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_poisson_matches_its_sum(loss, x64):
    rates, counts = np.abs(X[:, :2]), np.array(list(itertools.product(range(110), repeat=2)))
    for scale, margin in itertools.product([0.05, 1.0, 20.0], [0.1, 3, 100]):

        def outcomes(x, scale=scale):
            return stats.poisson.pmf(counts, x / scale).prod(axis=1), scale * counts

        params = params_with_margin(margin, rates)
        problem = make(scipy.sparse.csr_array(rates), nv.Poisson(scale), loss)
        assert_matches(problem, params, enumerated(outcomes, params, loss, rates))


@pytest.mark.parametrize("loss", LOSSES)
def test_without_noise(loss, x64):
    params = params_with_margin(2)
    expected = enumerated(lambda x: (np.ones(1), x[None]), params, loss)
    assert_matches(make(X, None, loss), params, expected, 1e-13)


def test_many_ragged_rows_with_k_outputs(x64):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(5000, 30)) * (rng.random((5000, 30)) < rng.random((5000, 1)))
    y, coef = rng.normal(size=(5000, 2)), rng.normal(size=(30, 2))
    problem = nv.Problem(scipy.sparse.csr_array(X), y, loss="squared", noise=nv.Dropout(0.5))
    errors, ridge = X @ coef - y, np.mean(X**2, axis=0)[:, None]
    value = np.sum(errors**2) / 1e4 + np.sum(ridge * coef**2) / 2
    assert_matches(problem, nv.Params(coef), (value, X.T @ errors / 5000 + ridge * coef))


def test_vmap_and_the_derivative_by_the_settings(x64):
    params, ps = params_with_margin(3), np.array([0.1, 0.8])
    problem = make(X, None)

    def objective(p, l2):
        return problem.replace(noise=nv.Dropout(p), l2=l2).objective(params)

    def expected(p):
        return enumerated(dropout_outcomes(p), params)[0]

    values, (by_p, by_l2) = jax.jit(jax.vmap(jax.value_and_grad(objective, (0, 1)), (0, None)))(
        ps, L2
    )
    np.testing.assert_allclose(values, [expected(p) for p in ps], atol=1e-9)
    slopes = [(expected(p + 1e-6) - expected(p - 1e-6)) / 2e-6 for p in ps]
    np.testing.assert_allclose(by_p, slopes, atol=1e-7)
    np.testing.assert_allclose(by_l2, params.coef @ params.coef / 2)


def test_the_hessian_at_zero(x64):
    problem, direction = make(X, nv.Dropout(0.5)), params_with_margin(1).coef

    def gradient(coef):
        return value_and_grad(problem, nv.Params(coef, 0.0))[1].coef

    second = (X.T * W / W.sum()) @ X
    hessian = (second + np.diag(np.diag(second))) / 4 + L2 * np.eye(D)
    product = jax.jvp(gradient, (np.zeros(D),), (direction,))[1]
    np.testing.assert_allclose(product, hessian @ direction, atol=1e-9)


def test_float32_is_close_and_wild_parameters_terminate():
    for p, margin in itertools.product([0.001, 0.5, 0.9], [0.1, 5, 100]):
        problem, params = make(X, nv.Dropout(p)), params_with_margin(margin)
        expected = enumerated(dropout_outcomes(p), params)
        assert_matches(problem, params, expected, 2e-6 * (1 + margin / (1 - p)))

    huge = params_with_margin(1e9)
    expected = enumerated(dropout_outcomes(0.9), huge)[0]
    assert value_and_grad(problem, huge)[0] == pytest.approx(expected, rel=1e-3)
    for value in (np.nan, np.inf, 1e38):
        assert not np.isfinite(value_and_grad(problem, huge._replace(coef=np.full(D, value)))[0])


def assert_close_by_entry(problem, params, expected, tolerance):
    """Each number is right to its own size, however large the others are."""
    actual = value_and_grad(problem, params)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def test_three_rows_with_an_outlier():
    problem = nv.Problem([[1.0], [2.0], [999999.0]], [1, -1, 1], noise=nv.Dropout(0.5), l2=0.1)
    params = nv.Params(np.ones(1))
    value = (3 * np.log(2) + np.logaddexp(0, -2) + np.logaddexp(0, 4)) / 6 + 0.05
    slope = (2 * special.expit(4) - special.expit(-2)) / 3 + 0.1
    assert_close_by_entry(problem, params, (value, slope), 2e-6)
    assert problem.gap_bound(params) == pytest.approx(slope**2 / 0.2, rel=1e-5)


def with_outliers(X, size):
    """Yields X with one entry, two entries or a whole row enlarged, in rows of either label."""
    for row, columns in itertools.product([1, 3, 4], [[0], [1], [0, 1], slice(None)]):
        spoilt = X.copy()
        spoilt[row, columns] = size * (0.5 + np.abs(X[1, columns]))
        yield spoilt.astype(np.float32).astype(float)


@both_layouts
@pytest.mark.optimised
def test_outliers_under_dropout(layout):
    params = params_with_margin(2)
    for p, size in itertools.product([0, 0.1, 0.5], [1e6, -1e12]):
        for spoilt in with_outliers(X, size):
            expected = enumerated(dropout_outcomes(p), params, X=spoilt)
            if np.sum(np.abs(spoilt) > 1e3) > 2 and p > 0:
                # Outliers of both signs make the loss itself huge, and it is right to that size.
                assert_matches(
                    make(layout(spoilt), nv.Dropout(p)), params, expected, abs(size) / 1e5
                )
            else:
                assert_close_by_entry(make(layout(spoilt), nv.Dropout(p)), params, expected, 1e-5)


@both_layouts
def test_outliers_under_gaussian_noise(layout):
    params, grid = params_with_margin(2), np.linspace(-10, 10, 801)
    along = 0.5 * grid[:, None] * params.coef / np.linalg.norm(params.coef)
    for spoilt in (*with_outliers(X, 1e6), *with_outliers(X, -1e12)):
        expected = enumerated(
            lambda x: (special.softmax(-(grid**2) / 2), x + along), params, X=spoilt
        )
        assert_close_by_entry(make(layout(spoilt), nv.Gaussian(0.5)), params, expected, 1e-5)


@both_layouts
def test_outliers_under_poisson_noise(layout):
    def outcomes(x):
        counts = [np.arange(max(0, int(r - 7 * r**0.5)), r + 7 * r**0.5 + 20) for r in x]
        chances = np.outer(*map(stats.poisson.pmf, counts, x))
        return chances.ravel(), np.stack(np.meshgrid(*counts, indexing="ij"), -1).reshape(-1, 2)

    # A huge count, a huge count that its coefficient makes up for, and a huge jump.
    for row, (count, coef) in itertools.product([1, 4], [(1e6, 1), (1e6, -2e-6), (1, 1e6)]):
        rates = np.abs(X[:, :2]).round(2)
        rates[:, 0] *= coef < 1e6
        rates[row, 0] = count
        params = nv.Params(np.array([coef, -0.5]), np.float64(0.3))
        value, (by_coef, by_intercept) = enumerated(outcomes, params, X=rates)
        actual, gradient = value_and_grad(make(layout(rates), nv.Poisson()), params)
        np.testing.assert_allclose(actual, value, rtol=1e-5)
        np.testing.assert_allclose(gradient.coef, by_coef, rtol=1e-5, atol=1e-5)
        np.testing.assert_allclose(gradient.intercept, by_intercept, atol=1e-5)


def test_fewer_digits_are_as_good_as_they_say():
    task, params = (make(X, nv.Dropout(0.5))), params_with_margin(5)
    value, (coef, _) = enumerated(dropout_outcomes(0.5), params)
    params = jax.tree.map(jnp.float32, params)
    rough = jax.jit(lambda digits: evaluate(task, params, digits=digits)[:2])
    for digits in (4, 7, 10):
        loss, gradient = rough(digits)
        assert abs(loss + task.regulariser.value(params.coef) - value) < np.exp(-digits)
        np.testing.assert_allclose(gradient[:-1] + L2 * params.coef, coef, atol=np.exp(-digits))


class OwnDropout:
    def sample(self, key, row):
        return row * jax.random.bernoulli(key, 0.5, row.shape) * 2


def auc_objective(params):
    scores = 2 * (MASKS * X[:, None]) @ params.coef
    total = sum(
        W[i] * W[j] * np.mean(np.maximum(1 - scores[i][:, None] + scores[j], 0) ** 2)
        for i, j in itertools.product(np.flatnonzero(Y > 0), np.flatnonzero(Y < 0))
    )
    return total / W[Y > 0].sum() / W[Y < 0].sum() + L2 / 2 * params.coef @ params.coef


@pytest.mark.parametrize(
    ("loss", "noise", "layout"),
    [
        ("smooth_hinge", nv.Dropout(0.5), np.asarray),
        ("logistic", OwnDropout(), scipy.sparse.csr_array),
        ("auc", nv.Dropout(0.5), scipy.sparse.csr_array),
    ],
)
def test_a_sampled_objective_needs_a_key_and_is_unbiased(loss, noise, layout):
    problem, params = make(layout(X), noise, loss), params_with_margin(2)
    with pytest.raises(ValueError, match="`key`"):
        problem.objective(params)
    keys = jax.random.split(KEY, 8000)
    values = jax.jit(jax.vmap(lambda key: problem.objective(params, key=key, samples=3)))(keys)
    expected = (
        auc_objective(params)
        if loss == "auc"
        else enumerated(dropout_outcomes(0.5), params, loss)[0]
    )
    assert stats.ttest_1samp(np.asarray(values, float), expected).pvalue > 1e-4
