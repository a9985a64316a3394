"""Dense batches take the transformations' steps, and their default steps suit raw data."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from jax import export
from jax.sharding import Mesh
from scikit_models import logistic_regression

import noisyvr_jax as nv
from noisyvr_jax.epochs import metric
from noisyvr_jax.optimizers.adaptive import DenseBounds

KEY, N, L2, BATCH = jax.random.key(0), 203, 1e-2, 64
RATE = nv.inverse_time(c=20.0, gamma=60.0, constant_steps=2)


def make_data(n=N, width=12, loss="softmax"):
    """Rows that share three directions and an offset."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 3)) @ rng.normal(size=(3, width)) + rng.normal(size=(n, width))
    X /= width**0.5
    scores = X @ rng.normal(size=(width, 3)) + rng.gumbel(size=(n, 3))
    y = {"softmax": scores.argmax(axis=1), "squared": scores}.get(loss, scores[:, 0] > 0.5)
    return X + 0.2, y


def make_problem(loss="softmax", **settings):
    weights = np.linspace(0, 2, N)
    usual = {"noise": nv.Dropout(0.3), "l2": L2, "intercept": True, "sample_weight": weights}
    return nv.Problem(*make_data(loss=loss), loss=loss, **usual | settings)


def assert_same(actual, expected, tolerance=1e-9):
    assert np.abs(expected.params.coef).max() > 0.01
    for a, b in zip(*(jax.tree.leaves(x[:2]) for x in (actual, expected)), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance, equal_nan=False)


def jitter(key, row):
    return row + 0.1 * jax.random.normal(key, row.shape)


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("ssaga", {}),
        ("ssaga", {"noise": jitter, "loss": "logistic"}),
        ("ssaga", {"noise": None, "penalty": nv.L1(0.01)}),
        ("ssag", {"loss": "auc", "intercept": False}),
        ("ssag", {"loss": "auc", "intercept": False, "noise": None}),
        ("running", {"noise": nv.Gaussian(0.1)}),
        ("sgd", {"loss": "squared", "intercept": False}),
    ],
)
def test_named_rates_take_the_transformations_steps(x64, method, settings):
    problem = make_problem(**settings)
    alias = {
        "ssaga": lambda: nv.ssaga(RATE, N),
        "ssag": lambda: nv.ssag(RATE, problem.feature_mean),
        "running": lambda: nv.ssag(RATE),
        "sgd": lambda: nv.sgd(RATE),
    }[method]()
    chain = optax.chain(alias)
    if problem.penalty is not None:
        prox = optax.masked(nv.proximal(problem.penalty, RATE), nv.Params(True, False))
        chain = optax.chain(chain, prox)
    chain = optax.chain(chain, nv.average_iterates(RATE.gamma, RATE.constant_steps))
    run = {"key": KEY, "epochs": 5, "batch_size": BATCH, "sampling": "uniform"}
    assert_same(nv.fit(problem, alias, average=True, **run), nv.fit(problem, chain, **run))


@pytest.mark.parametrize("loss", ["softmax", "squared"])
def test_default_steps_are_taylor_saga_with_a_preconditioner(x64, monkeypatch, loss):
    problem = make_problem(loss)
    bounds = jax.jit(lambda problem: metric.measure(problem, BATCH, False)[1])(problem)
    found = jax.device_get(bounds.metric.times(2.0))
    # No other test has these settings, so none meets a program that this compiles.
    monkeypatch.setattr(DenseBounds, "inverse", lambda *_: found.inverse())

    # The metric as a matrix on (θ, b), inverted by NumPy.
    centring = np.eye(13)
    centring[-1, :-1] = found.centre
    block = np.diag(found.diagonal) + found.factors.T @ found.factors
    inverse = np.linalg.inv(centring.T @ scipy.linalg.block_diag(block, found.intercept) @ centring)

    def precondition(updates, params):
        step = -inverse @ jnp.vstack([updates.coef, updates.intercept])
        return nv.Params(step[:-1], step[-1])

    chain = optax.chain(nv.scale_by_taylor_saga(N), optax.stateless(precondition))
    run = {"key": KEY, "batch_size": BATCH, "sampling": "shuffle", "average": False}
    expected = None
    for _ in range(3):
        expected = nv.fit(problem, chain, epochs=1, resume=expected, **run)
        if loss == "softmax":  # An epoch ends by taking out what the outputs share.
            coef, intercept = expected.last_params
            level = nv.Params(coef - coef.mean(axis=1, keepdims=True), intercept)
            expected = expected._replace(params=level, last_params=level)
    assert_same(nv.fit(problem, epochs=3, **run), expected)


def test_resumes_exactly_and_a_grid_equals_its_runs(x64):
    problem, run = make_problem(), {"key": KEY, "batch_size": BATCH}
    whole = nv.fit(problem, epochs=7, **run)
    first = nv.fit(problem, epochs=3, **run)
    assert_same(nv.fit(problem, epochs=4, resume=first, **run), whole)
    grid = jax.vmap(lambda l2: nv.fit(problem.replace(l2=l2), epochs=7, **run))(jnp.array([1, L2]))
    assert_same(jax.tree.map(lambda x: x[1], grid), whole)


def gap(params, X, y, l2=L2):
    """Above scikit-learn's optimum, worked out in NumPy."""
    centre = X.mean(axis=0)
    model = logistic_regression(l2 * len(y), solver="newton-cholesky", tol=1e-10)
    model.fit(X - centre, y)

    def objective(z, coef):
        losses = np.logaddexp.reduce(z, axis=1) - z[np.arange(len(y)), y]
        return losses.mean() + l2 / 2 * np.sum(coef**2)

    coef, intercept = map(np.float64, params)
    least = objective(model.decision_function(X - centre), model.coef_)
    return objective(X @ coef + intercept, coef) - least


def raw_table():
    """Offsets, mixed units, outliers, and columns that are constant, empty, rare or repeated."""
    X, y = make_data(2048, 180)
    rng = np.random.default_rng(1)
    X[:3] *= 20
    X = X * 10 ** rng.uniform(-1, 2, 180) + 10 ** rng.uniform(-1, 3, 180)
    X[:, 0], X[:, 1], X[:, 2], X[:, 3] = 1234.5, 0, 50 * (np.arange(2048) == 9), X[:, 4]
    return np.float64(np.float32(X)), y


def test_default_epochs_suit_a_raw_table():
    X, y = raw_table()
    problem = nv.Problem(X, y, loss="softmax", l2=L2, intercept=True)
    assert gap(nv.fit(problem, key=KEY, epochs=30).params, X, y) < 1e-4


def test_default_steps_are_stable_where_the_loss_has_all_its_curvature():
    """Two classes that the rows say nothing about, and a third that is rare."""
    X, _ = make_data(2048, 180)
    y = np.where(np.arange(2048) < 5, 2, np.arange(2048) % 2)
    problem = nv.Problem(X, y, loss="softmax", l2=L2, intercept=True)
    assert gap(nv.fit(problem, key=KEY, epochs=30).params, X, y) < 1e-3


def test_the_finish_on_many_columns_is_as_near_as_it_claims():
    X, y = make_data(600, 300)
    X = X * 10 ** np.random.default_rng(1).uniform(0, 2, 300) + 100
    y = np.where(np.arange(600) < 3, 3, y)  # A rare class.
    result = nv.fit(nv.Problem(X, y, loss="softmax", l2=L2, intercept=True), key=KEY)
    assert result.converged
    assert gap(result.params, X, y) < 1e-5


def test_a_mesh_reaches_the_optimum():
    X, y = make_data(1001, 180)
    problem = nv.Problem(X, y, loss="softmax", l2=L2, intercept=True)
    mesh = Mesh(np.array(jax.devices()), ("data",))
    assert gap(nv.fit(problem, key=KEY, epochs=60, mesh=mesh).params, X, y) < 1e-5


def test_sparse_rows_under_gaussian_noise_run_as_dense_ones(x64):
    X, y = make_data(loss="logistic")
    X *= X > 0.3
    dense, csr = (
        nv.fit(nv.Problem(x, y, noise=nv.Gaussian(0.1), l2=L2), key=KEY, epochs=4, batch_size=BATCH)
        for x in (X, scipy.sparse.csr_array(X))
    )
    assert_same(csr, dense)


def test_lowers_for_accelerators():
    problem = make_problem()
    settings = {"epochs": 2, "batch_size": BATCH, "backend": "jax"}
    run = jax.jit(lambda key: nv.fit(problem, key=key, **settings).params.coef)
    text = export.export(run, platforms=["cuda", "tpu"])(KEY).mlir_module()
    assert "dot_general" in text
    assert "callback" not in text and "lapack" not in text


def test_auc_on_views_with_default_steps():
    """The squared hinge over all pairs of views, minimised by SciPy."""
    X, y = make_data(loss="logistic")
    views = 5 + X[:, None] + 0.2 * np.random.default_rng(1).normal(size=(N, 2, 12))
    positive, negative = views[y].reshape(-1, 12), views[~y].reshape(-1, 12)

    def objective(coef):
        margins = (positive @ coef)[:, None] - (negative @ coef)[None]
        return np.mean(np.maximum(1 - margins, 0) ** 2) + L2 / 2 * coef @ coef

    problem = nv.Problem(views, y, loss="auc", noise=nv.Views(), l2=L2)
    coef = np.float64(nv.fit(problem, key=KEY, epochs=300).params.coef)
    assert objective(coef) - scipy.optimize.minimize(objective, np.zeros(12)).fun < 2e-3
