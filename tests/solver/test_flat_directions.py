"""Where F is flat, or falls for ever, the answer stays moderate. So does the number of steps."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from glm import Listed
from scikit_models import logistic_regression
from sklearn.metrics import log_loss

import noisyvr_jax as nv

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


@pytest.mark.parametrize("intercept", [False, True])
def test_softmax_without_l2_where_a_rare_column_excludes_classes(fit, intercept):
    for seed in range(20):
        r = np.random.default_rng(seed)
        X = np.c_[r.normal(size=(200, 2)), np.arange(200) < 3]
        y = np.r_[0, 1, 1, r.integers(0, 4, 197)]
        problem = nv.Problem(X, y, loss="softmax", intercept=intercept)
        with pytest.warns(match="no finite optimum"):
            result = fit(problem)
        assert not result.converged and abs(np.asarray(result.params.coef)).max() < 20
        peer = logistic_regression(1e-12, tol=1e-10, max_iter=10_000, fit_intercept=intercept)
        least = log_loss(y, peer.fit(X, y).predict_proba(X))
        assert Listed(X, y, loss="softmax", intercept=intercept)(result.params) < least + 1e-5


def beside_levels(seed, loss, kind, shape=(20, 40)):
    """Unpenalised columns of which some sum is constant, and then penalised ones."""
    r, places = np.random.default_rng(seed), np.arange(shape[0])
    Z = r.normal(size=shape)
    y = r.poisson(np.exp(Z[:, 0])) + 1
    y = {"logistic": np.where(places % 5 < 2, 1, -1), "softmax": places // 6 % 3}.get(loss, y)
    two, three, constant = np.eye(2)[places % 2], np.eye(3)[places % 3], np.full((len(y), 1), 7.3)
    free = {"levels": two, "constant": constant, "all": np.c_[two, three, constant]}[kind]
    l2 = np.r_[0 * free[0], np.full(shape[1], 0.01)]
    return {"X": np.float32(np.c_[free, Z]), "y": y, "loss": loss, "l2": l2, "intercept": True}


def assert_moderate_optimum(result, arguments):
    assert abs(np.asarray(result.params.coef)).max() < 5
    assert result.converged and Listed(**arguments).gap(result.params) < 1e-5


LOSSES, KINDS = ["poisson", "squared", "logistic", "softmax"], ["levels", "constant", "all"]


def check_unpenalised_columns(fit, loss, kind, seeds):
    for seed in seeds:
        arguments = beside_levels(seed, loss, kind)
        arguments["penalty"] = nv.L1(arguments["l2"]) if seed % 4 == 3 else None
        X = sp.csr_array(arguments["X"]) if seed % 3 == 1 else arguments["X"]
        assert_moderate_optimum(fit(nv.Problem(**arguments | {"X": X})), arguments)


@pytest.mark.parametrize("fit", ["auto"], indirect=True)
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kind", KINDS)
def test_unpenalised_columns_beside_an_intercept(fit, loss, kind):
    check_unpenalised_columns(fit, loss, kind, range(4))


@pytest.mark.parametrize("fit", ["jax"], indirect=True)
@pytest.mark.parametrize(
    ("loss", "kind", "seeds"),
    [
        ("poisson", "all", [0, 2]),
        ("squared", "constant", [1, 4]),  # Sparse rows.
        ("logistic", "levels", [3]),  # L1.
        ("softmax", "all", [7]),  # Both.
    ],
)
def test_the_same_on_the_passes_of_jax(fit, loss, kind, seeds):
    """Each of these compiles a pass. `benchmarks/sweeps` has all the combinations."""
    check_unpenalised_columns(fit, loss, kind, seeds)


@pytest.mark.parametrize("shape", [(60, 3000), (3000, 8), (700, 900)])
def test_the_same_under_each_preconditioner(shape):
    arguments = beside_levels(2, "poisson", "all", shape)
    result = nv.fit(nv.Problem(**arguments), key=jax.random.key(0))
    assert_moderate_optimum(result, arguments)


@pytest.mark.parametrize("backend", ["auto", "jax"])
def test_the_same_in_a_trace_in_float32(backend):
    fit = jax.jit(lambda problem: nv.fit(problem, key=jax.random.key(0), backend=backend))
    for seed in range(8):
        arguments = beside_levels(seed, "poisson", "levels")
        result = fit(nv.Problem(**arguments))
        assert abs(np.asarray(result.params.coef)).max() < 5
        assert Listed(**arguments).gap(result.params) < 1e-5
        assert result.converged or backend == "jax"


def with_a_long_row(seed, loss):
    r = np.random.default_rng(seed)
    X = r.poisson(r.choice([0.3, 0.3, 2, 50], 70), (40, 70)) * (r.random((40, 70)) < 0.4) * 1.0
    X[6] *= 1e4
    X[:, ::9] = r.lognormal(8, 2, (40, 8)) * (r.random((40, 8)) < 0.4)
    y = r.exponential(5000, 40) * (r.random(40) < 0.15)
    y[0], y[6] = 3000, 0
    y = y.round() if loss == "poisson" else y
    return np.float32(X).astype(float), np.float32(y).astype(float), r.lognormal(0, 2, 40)


@pytest.mark.parametrize("power", [1, 1.5])
@pytest.mark.parametrize("seed", range(4))
def test_a_long_row_under_poisson_noise_and_a_log_link(x64, power, seed):
    """E exp(c·ẑ) = exp(Σ x·expm1(c·θ)) gives the slopes, which must be those of an optimum."""
    X, y, weights = with_a_long_row(seed, "poisson" if power == 1 else "tweedie")
    loss, l2, l1 = "poisson" if power == 1 else nv.Tweedie(power), 1e-4, 0.01
    settings = {"noise": nv.Poisson(1.0), "l2": l2, "penalty": nv.L1(l1), "intercept": True}
    problem = nv.Problem(X, y, loss=loss, sample_weight=weights, **settings)
    result = nv.fit(problem, key=jax.random.key(0))
    assert result.converged and result.epochs_run < 100

    coef, intercept = map(np.asarray, result.params)
    slopes, shares = l2 * coef, weights / weights.sum()
    for c, factors in ((2 - power, np.ones(40)), (1 - power, -y)):
        scores = np.where(factors == 0, 0, c * intercept + X @ np.expm1(c * coef))
        slopes += (shares * factors * np.exp(scores)) @ X * np.exp(c * coef)
    violations = np.where(coef == 0, np.maximum(abs(slopes) - l1, 0), slopes + l1 * np.sign(coef))
    # Strong convexity bounds the gap.
    assert violations @ violations / (2 * l2) < 1e-3 * problem.objective(result.params)
