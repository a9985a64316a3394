"""A fit on the host compiles nothing, and gives what a wholly traced one does."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from tiny_problems import FORMATS, KEY, assert_close, labels, ragged, weights

import noisyvr_jax as nv
from noisyvr_jax.training.fit import solve

X = ragged()
NAMED = {"learning_rate": 0.1, "batch_size": 1, "sampling": "shuffle", "average": True}

# The problem's arguments and fit's.
RUNS = {
    "named": ({"intercept": True}, {"optimizer": "ssaga", **NAMED}),
    "default steps": ({"sample_weight": weights(X), "intercept": True}, {}),
    "batches": (
        {"penalty": nv.L1(1e-3), "loss": "softmax"},
        {"optimizer": "ssaga", "batch_size": 4},
    ),
    "products": (
        {"intercept": True},
        {"optimizer": "ssaga", **NAMED, "batch_size": 64, "learning_rate": 2.0},
    ),
    "pairs": ({"loss": "auc"}, {}),
    "squared": ({"loss": "squared", "intercept": True}, {}),
    "gaussian": ({"noise": nv.Gaussian(0.1)}, {"optimizer": "ssag"}),
    "newton": ({"noise": None, "intercept": True}, {"optimizer": "newton", "backend": "auto"}),
}


def problem_of(rows, **settings):
    settings = {"noise": nv.Dropout(0.3), "l2": 1e-2} | settings
    return nv.Problem(rows, labels(X, settings.get("loss")), **settings)


def traced(problem, **arguments):
    return jax.jit(lambda problem: nv.fit(problem, key=KEY, **{"backend": "jax"} | arguments))(
        problem
    )


def scattered():
    """`X` among very many empty columns."""
    rows, places = sp.csr_array(X), 7 + 997 * np.arange(X.shape[1])
    return sp.csr_array((rows.data, places[rows.indices], rows.indptr), shape=(len(X), 100_000))


@pytest.mark.parametrize(
    ("name", "form"), [(x, "dense" if x == "products" else "csr") for x in RUNS]
)
def test_the_host_gives_the_values_and_shapes_of_a_traced_fit(x64, name, form):
    settings, arguments = RUNS[name]
    problem = problem_of(FORMATS[form](X), **settings)
    result = nv.fit(problem, key=KEY, epochs=3, **arguments)
    expected = traced(problem, epochs=3, **arguments)
    assert jax.tree.map(np.shape, result) == jax.tree.map(np.shape, expected)
    assert np.abs(result.params.coef).max() > 0.01
    assert_close(result, expected, 1e-9)


def test_leaving_out_empty_columns_keeps_the_noise_and_the_start(x64):
    problem = problem_of(scattered(), intercept=True)
    init = nv.Params(np.zeros(100_000), np.zeros(()))
    init.coef[[3, 7]] = 1  # The first of these is in an empty column.
    arguments = {"optimizer": "ssaga", **NAMED}
    expected = traced(problem, epochs=3, init=init, **arguments)
    first = nv.fit(problem, key=KEY, epochs=1, init=init, **arguments)
    result = nv.fit(problem, key=KEY, epochs=2, resume=first, **arguments)
    assert 0 < result.last_params.coef[3] < 1
    assert_close(result[:3], expected[:3], 1e-9)


def test_a_grid_that_only_a_schedule_sees_gets_all_its_columns_back():
    problem = problem_of(scattered())

    def train(rate):
        return nv.fit(problem, "sgd", key=KEY, epochs=1, learning_rate=lambda step: rate).params

    grid = jax.vmap(train)(np.array([0.1, 0.2], np.float32))
    assert_close(jax.tree.map(lambda x: x[1], grid), train(0.2), 1e-6)


def test_an_observer_sees_the_true_shapes(x64):
    seen, problem = [], problem_of(sp.csr_array(X), intercept=True)
    outcome = solve(problem, "ssaga", key=KEY, epochs=3, observer=seen.append, **NAMED)
    assert_close(seen[-1], outcome.result.params, 1e-12)


@pytest.mark.filterwarnings("ignore:The run did not converge")
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("form", FORMATS)
def test_built_in_parts_compile_nothing(compilations, name, form):
    settings, arguments = RUNS[name]
    jax.clear_caches()
    problem = problem_of(FORMATS[form](X), **settings)
    first = nv.fit(problem, key=KEY, epochs=2, **arguments)
    result = nv.fit(problem, key=KEY, epochs=1, resume=first, **arguments)
    assert np.any(np.asarray(result.params.coef)) and not compilations


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("loss", ["softmax", "smooth_hinge", "auc"])
@pytest.mark.parametrize("noise", [nv.Dropout(0.3), nv.Poisson(0.1)], ids=repr)
def test_a_sampled_fit_compiles_nothing(compilations, form, loss, noise):
    jax.clear_caches()
    nv.fit(problem_of(FORMATS[form](abs(X)), loss=loss, noise=noise, intercept=True), key=KEY)
    assert not compilations
