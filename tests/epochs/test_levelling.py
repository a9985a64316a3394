"""What softmax's outputs share must not grow under default Taylor steps."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from sklearn.datasets import load_iris

import noisyvr_jax as nv

KEY = jax.random.key(0)
X, Y = load_iris(return_X_y=True)
SETTINGS = {"loss": "softmax", "noise": nv.Dropout(0.2), "l2": 0.01, "intercept": True}


def enumerated_objective(params, l1=0.0):
    """Over the sixteen ways to drop four entries."""
    coef, masks = np.float64(params.coef), (np.arange(16)[:, None] >> np.arange(4)) & 1
    chances = np.where(masks, 0.8, 0.2).prod(axis=1)
    z = (masks[:, None] * X / 0.8) @ coef + np.float64(params.intercept)
    losses = np.log(np.exp(z).sum(axis=2)) - z[:, np.arange(len(Y)), Y]
    return chances @ losses.mean(axis=1) + 0.005 * np.sum(coef**2) + l1 * np.abs(coef).sum()


def optimum(l1):
    def objective(x):
        return enumerated_objective(nv.Params(x[:12].reshape(4, 3), x[12:]), l1)

    return scipy.optimize.minimize(objective, np.zeros(15)).fun


@pytest.mark.parametrize(
    ("rows", "l1", "batch_size", "gap"),
    [
        (scipy.sparse.csr_matrix(X), 0, None, 1e-3),
        (X, 0, None, 1e-3),
        (X, 0, 64, 6e-4),
        (X, 1e-4, None, 1e-2),
    ],
    ids=["sparse", "dense", "products", "l1"],
)
def test_every_key_gets_near_the_optimum_of_raw_iris(rows, l1, batch_size, gap):
    problem = nv.Problem(rows, Y, penalty=nv.L1(l1) if l1 else None, **SETTINGS)
    best = optimum(l1)
    for seed in range(8):
        result = nv.fit(problem, key=jax.random.key(seed), epochs=100, batch_size=batch_size)
        assert enumerated_objective(result.params, l1) - best < gap


def test_a_resumed_run_has_the_same_average():
    problem = nv.Problem(scipy.sparse.csr_matrix(X), Y, **SETTINGS)
    resumed = nv.fit(problem, key=KEY, epochs=1, resume=nv.fit(problem, key=KEY, epochs=4))
    whole = nv.fit(problem, key=KEY, epochs=5)
    np.testing.assert_allclose(resumed.params.coef, whole.params.coef, atol=1e-4)
