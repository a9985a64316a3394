"""AUC maximisation reaches the optimum over all pairs and masks, listed in NumPy."""

import functools

import numpy as np
import optax
import pytest
from scipy.optimize import minimize
from tiny_problems import FORMATS, KEY, signs, weights, well_posed

import noisyvr_jax as nv

X = well_posed(n=30, d=3)
Y, W, L2, P = signs(X), weights(X), 0.1, 0.3
DECAY = nv.inverse_time(c=2 / L2, gamma=200.0)


@functools.cache
def optimum():
    masks = (np.arange(8)[:, None] >> np.arange(3)) & 1
    rows = X[:, None] * masks / (1 - P)
    chances = W[:, None] * np.prod(np.where(masks, 1 - P, P), axis=1)
    pair_chances = np.outer(chances[Y > 0], chances[Y < 0])

    def objective(theta):
        margins = np.subtract.outer((rows[Y > 0] @ theta).ravel(), (rows[Y < 0] @ theta).ravel())
        losses = np.maximum(0, 1 - margins) ** 2
        return np.average(losses, weights=pair_chances) + L2 / 2 * theta @ theta

    return minimize(objective, np.zeros(3), tol=1e-9).x


@pytest.mark.parametrize(
    ("optimizer", "form", "settings"),
    [
        ("auto", "csr", {}),
        ("sgd", "csr", {"learning_rate": DECAY}),
        ("ssag", "dense", {"learning_rate": DECAY, "batch_size": 4}),
        (optax.adagrad(0.2), "csr", {"average": True}),
    ],
    ids=["auto", "sgd", "ssag", "adagrad"],
)
def test_the_last_and_the_averaged_iterate_reach_the_optimum(optimizer, form, settings):
    problem = nv.Problem(
        FORMATS[form](X), Y, loss="auc", noise=nv.Dropout(P), l2=L2, sample_weight=W
    )
    result = nv.fit(problem, optimizer, key=KEY, epochs=4000, **settings)
    scale = np.linalg.norm(optimum())
    assert np.linalg.norm(result.params.coef - optimum()) < 0.02 * scale
    assert np.linalg.norm(result.last_params.coef - optimum()) < 0.1 * scale
    assert not np.array_equal(result.params.coef, result.last_params.coef)


@pytest.mark.parametrize(
    "optimizer",
    [
        "ssaga",
        "smiso",
        nv.ssaga(0.1, len(X)),
        optax.chain(nv.scale_by_ssaga(len(X)), optax.sgd(0.1)),
        optax.chain(nv.smiso(0.1, len(X), L2)),
    ],
)
def test_methods_with_a_table_refuse_pairs(optimizer):
    with pytest.raises(ValueError, match=r"table.*pairs.*SSAG"):
        nv.fit(nv.Problem(X, Y, loss="auc", l2=L2), optimizer, key=KEY)


def test_taylor_saga_refuses_pairs():
    problem = nv.Problem(X, Y, loss="auc", noise=nv.Dropout(P), l2=L2)
    with pytest.raises(ValueError, match=r"(?i)auc"):
        nv.fit(problem, "taylor_saga", key=KEY)
