"""The defaults converge with no tuning, on data as users have it."""

import jax
import numpy as np
import pytest
import scipy.sparse

import noisyvr_jax as nv

pytestmark = pytest.mark.optimised
KEY = jax.random.key(0)


def fit_in_float32(X, y, arguments=None, **settings):
    """The objective in float64, and where 30 epochs in float32 end."""
    problem = nv.Problem(X.astype("float32"), y, **settings)
    result = nv.fit(problem, key=KEY, epochs=30, **arguments or {})
    assert result.params.coef.dtype == np.float32
    return nv.Problem(X.astype("float64"), y, **settings).objective, result.params


def minimum(objective):
    """By Newton's method in float64, which shares no code with the epochs."""
    result = nv.fit(objective.__self__, key=KEY)
    assert result.converged
    return objective(result.params)


def share_of_gap_left(objective, params, optimum):
    zeros = jax.tree.map(np.zeros_like, params)
    return (objective(params) - optimum) / (objective(zeros) - optimum)


def awkward(kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40_000 if kind == "batched" else 2000, 12))
    z = X @ rng.normal(size=12) / 3 + rng.normal(size=len(X))
    spread = np.exp(rng.normal(size=len(X)))
    return {
        "uneven rows": (X * spread[:, None] ** 1.5, z > 0, {}),
        "uneven columns": (X * np.logspace(-1, 4, 12), z > 0, {}),
        "uneven weights": (X, z > 0, {"sample_weight": spread**3}),
        "far intercept": (X, z + 1000, {"loss": "squared"}),
        "batched": (X + 1, z > 0, {}),
        "gaussian": (scipy.sparse.csr_matrix(X * (X > 1)), z > 0, {"noise": nv.Gaussian(0.5)}),
        "counts": (rng.poisson(np.exp(X)), z > 0, {"noise": nv.Poisson()}),
        "labels at random": (np.sign(X), spread > 1, {"noise": None, "l2": 0.0}),
    }[kind]


@pytest.mark.parametrize(
    "kind",
    [
        "uneven rows",
        "uneven columns",
        "uneven weights",
        "far intercept",
        "batched",
        "gaussian",
        "counts",
        "labels at random",
    ],
)
def test_awkward_data(kind, x64):
    X, y, settings = awkward(kind)
    settings = {"noise": nv.Dropout(0.3), "l2": 1e-4, "intercept": True} | settings
    objective, params = fit_in_float32(X, y, **settings)
    assert share_of_gap_left(objective, params, minimum(objective)) < 1e-3
