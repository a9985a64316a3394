"""The defaults converge with no tuning, on data as users have it."""

import jax
import numpy as np
import pytest
import scipy.sparse

import noisyvr_jax as nv

pytestmark = pytest.mark.optimised
KEY = jax.random.key(0)

# F*, and the gap of the paper's tuned S-SAGA after 30 epochs.
REFERENCES = {
    "avazu10k": (0.372712925, 4.6e-4),
    "polarity": (0.397935214, 1.9e-3),
    "news20": (0.181145370, 1.5e-3),
    "a9a": (0.361377177, 2.0e-5),
    "w8a": (0.136017213, 8.3e-5),
    "covtype15k": (0.572324967, 3.1e-5),
}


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


@pytest.mark.parametrize("name", REFERENCES)
def test_fifty_times_closer_than_tuned_ssaga(name, reference_data, x64):
    objective, params = fit_in_float32(*reference_data(name), noise=nv.Dropout(0.3), l2=1e-5)
    optimum, tuned_gap = REFERENCES[name]
    assert -2e-9 < objective(params) - optimum < tuned_gap / 50


@pytest.mark.parametrize(
    ("name", "loss", "optimum"),
    [
        ("covtype15k", "logistic", 0.567616921),
        ("housing", "squared", 5_586_874_406),
    ],
)
def test_unscaled_data(name, loss, optimum, raw_data, x64):
    X, y = raw_data(name)
    settings = {"loss": loss, "noise": nv.Dropout(0.3), "l2": 1e-5, "intercept": True}
    objective, params = fit_in_float32(X, y <= 3 if loss == "logistic" else y, **settings)
    assert abs(share_of_gap_left(objective, params, optimum)) < 1e-3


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


@pytest.mark.parametrize("l2", [1e-3, 1e-5, 1e-8])
@pytest.mark.parametrize("p", [0.0, 0.1, 0.7])
def test_close_to_the_best_step_of_a_grid(l2, p, reference_data, x64):
    X, y = reference_data("polarity")
    X, y, settings = X[::5], y[::5], {"noise": nv.Dropout(p), "l2": l2}
    objective, params = fit_in_float32(X, y, **settings)
    rates = [nv.inverse_time(2 / l2, 2 / (l2 * first)) if p else first for first in (1, 3, 10, 30)]
    grid = [fit_in_float32(X, y, {"learning_rate": rate}, **settings)[1] for rate in rates]
    optimum = min(minimum(objective), *map(objective, [params, *grid]))
    best = min(objective(tried) for tried in grid) - optimum
    assert objective(params) - optimum < max(3 * best, 1e-6)
