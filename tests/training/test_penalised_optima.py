"""Proximal runs reach the optimum, with its exact zeros."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import nnls
from sklearn.linear_model import ElasticNet
from tiny_problems import FORMATS, KEY, flat, targets, weights, well_posed

import noisyvr_jax as nv

pytestmark = pytest.mark.usefixtures("x64")

X = well_posed(d=10)
(N, D), Y, W, L1 = X.shape, targets(X) - 2, weights(X), 0.02


def elastic_net(l2, intercept):
    model = ElasticNet(
        alpha=L1 + l2, l1_ratio=L1 / (L1 + l2), fit_intercept=intercept, tol=1e-14, max_iter=10**5
    )
    model.fit(X, Y, sample_weight=W)
    assert 0 < np.count_nonzero(model.coef_) < D
    return np.append(model.coef_, [model.intercept_] if intercept else [])


def regression(form, **settings):
    return nv.Problem(FORMATS[form](X), Y, loss="squared", sample_weight=W, **settings)


def assert_optimal(params, optimum):
    np.testing.assert_allclose(flat(params), optimum, rtol=0, atol=1e-8)
    np.testing.assert_array_equal(flat(params) == 0, optimum == 0)


@pytest.mark.parametrize(
    ("form", "settings"),
    [
        ("dense", {"learning_rate": 0.1}),
        ("csr", {"learning_rate": 0.1}),
        ("csr", {"learning_rate": 0.2, "batch_size": 4}),
        ("csr", {}),
    ],
)
def test_lasso_and_elastic_net_match_scikit_learn(form, settings):
    for l2 in (0.0, 0.05):
        problem = regression(form, l2=l2, penalty=nv.L1(L1), intercept=True)
        result = nv.fit(problem, "ssaga", key=KEY, epochs=1000, **settings)
        assert_optimal(result.last_params, elastic_net(l2, intercept=True))


def test_proximal_smiso_matches_scikit_learn():
    problem = regression("csr", l2=0.05, penalty=nv.L1(L1))
    result = nv.fit(problem, "smiso", key=KEY, epochs=500)
    assert_optimal(result.last_params, elastic_net(0.05, intercept=False))


@pytest.mark.parametrize("method", ["sgd", "ssag"])
def test_proximal_methods_without_a_table_approach_the_optimum(method):
    problem = regression("csr", l2=0.05, penalty=nv.L1(L1), intercept=True)
    rate = nv.inverse_time(c=40.0, gamma=200.0)
    result = nv.fit(problem, method, key=KEY, epochs=2000, learning_rate=rate)
    np.testing.assert_allclose(flat(result.params), elastic_net(0.05, True), rtol=0, atol=0.01)


def test_three_points_give_one_answer_for_every_seed():
    y = np.array([-1.0, 0.0, 1.0])
    problem = nv.Problem(
        FORMATS["csr"](y[:, None]), y, loss="squared", l2=0.35, penalty=nv.L1(0.15)
    )
    keys = jax.vmap(jax.random.key)(jnp.arange(100))
    results = jax.vmap(lambda key: nv.fit(problem, "ssaga", key=key, epochs=200))(keys)
    np.testing.assert_allclose(results.params.coef, np.full((100, 1), 0.508197), rtol=0, atol=5e-7)


@pytest.mark.parametrize(
    ("optimizer", "form"),
    [("auto", "csr"), (optax.chain(nv.scale_by_ssaga(N), optax.sgd(0.2)), "dense")],
    ids=["name", "chain"],
)
def test_a_projection_gives_non_negative_least_squares(optimizer, form):
    roots = np.sqrt(W / W.sum())
    stacked = np.vstack([roots[:, None] * X, np.sqrt(0.05) * np.eye(D)])
    optimum, _ = nnls(stacked, np.append(roots * Y, np.zeros(D)))
    assert 0 < np.count_nonzero(optimum) < D

    penalty = nv.Projection(optax.projections.projection_non_negative)
    result = nv.fit(regression(form, l2=0.05, penalty=penalty), optimizer, key=KEY, epochs=500)
    assert_optimal(result.params, optimum)


class Net(NamedTuple):
    """The whole elastic net, as a user's penalty."""

    l1: float
    l2: float

    def value(self, x):
        return self.l1 * jnp.abs(x).sum() + self.l2 / 2 * jnp.sum(x**2)

    def prox(self, x, step):
        return jnp.sign(x) * jnp.maximum(jnp.abs(x) - step * self.l1, 0) / (1 + step * self.l2)


def test_a_users_penalty_spares_the_intercept():
    problem = regression("dense", penalty=Net(L1, 0.05), intercept=True)
    result = nv.fit(problem, "ssaga", key=KEY, epochs=500, learning_rate=0.1)
    assert_optimal(result.params, elastic_net(0.05, intercept=True))
