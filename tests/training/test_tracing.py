"""`fit` under `jit` and `vmap`, what it compiles, and what it prints."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from tiny_problems import FORMATS, KEY, assert_close, assert_same_run, ragged, signs

import noisyvr_jax as nv

X = ragged()
Y = signs(X)
L2S, RATES, STEPS = (0.1, 1e-3, 0.0), (0.3, 0.0, 0.6), (0.5, 0.2, 0.05)


def check_grid(train, *grids):
    grids = [jnp.asarray(grid) for grid in grids]
    together = jax.vmap(train)(*grids)
    for k, point in enumerate(zip(*grids, strict=True)):
        assert_same_run(jax.tree.map(lambda x, k=k: x[k], together), train(*point))
    assert not together.diverged.any()
    assert len(np.unique(together.params.coef, axis=0)) == len(grids[0])


@pytest.mark.parametrize(
    ("method", "form", "batch_size", "own_keys"),
    [
        ("ssaga", "csr", 1, False),
        ("ssag", "dense", 1, True),
        ("sgd", "csr", 4, False),
    ],
)
def test_a_grid_over_l2_dropout_step_and_key(x64, method, form, batch_size, own_keys):
    problem = nv.Problem(FORMATS[form](X), Y, intercept=True)

    def train(l2, p, step, key):
        return nv.fit(
            problem.replace(l2=l2, noise=nv.Dropout(p)),
            method,
            key=key if own_keys else KEY,
            epochs=4,
            batch_size=batch_size,
            learning_rate=nv.inverse_time(c=50 * step, gamma=50.0),
        )

    check_grid(train, L2S, RATES, STEPS, jax.random.split(KEY, 3))


def test_a_grid_with_the_defaults(x64):
    problem = nv.Problem(FORMATS["csr"](X), Y, intercept=True)

    def train(l2, p, l1):
        return nv.fit(problem.replace(l2=l2, noise=nv.Dropout(p), penalty=nv.L1(l1)), key=KEY)

    check_grid(train, L2S, RATES, (0.0, 1e-3, 2e-3))


def test_a_grid_over_the_step_of_a_chain(x64):
    problem = nv.Problem(X, Y, noise=nv.Dropout(0.3), l2=0.1)

    def train(step):
        chain = optax.chain(nv.scale_by_ssaga(len(X)), optax.sgd(step))
        return nv.fit(problem, chain, key=KEY, epochs=3)

    check_grid(train, STEPS[:2])


def sparse_problem(scale=1.0, l2=0.1, p=0.3, l1=1e-3):
    rows = FORMATS["csr"](scale * X)
    return nv.Problem(rows, Y, noise=nv.Dropout(p), l2=l2, penalty=nv.L1(l1))


def train(problem, key=KEY, c=20.0, **settings):
    rate = nv.inverse_time(c, 50.0)
    return nv.fit(problem, "ssag", key=key, epochs=3, learning_rate=rate, **settings)


def test_jit_changes_nothing():
    problem = sparse_problem()
    assert_close(jax.jit(train)(problem, KEY), train(problem), 1e-5)


def test_the_key_is_the_only_source_of_randomness():
    problem = sparse_problem()
    first = train(problem).params
    assert_close(train(problem).params, first, 0)
    assert_close(train(problem, jax.random.PRNGKey(0)).params, first, 0)
    assert not np.allclose(train(problem, jax.random.key(1)).params.coef, first.coef)


def test_other_values_of_the_same_shapes_compile_nothing(caplog):
    def compilations(problem, **settings):
        caplog.clear()
        with jax.log_compiles():
            train(problem, monitor=problem.objective, **settings)
        return [message for message in caplog.messages if message.startswith("Compiling")]

    assert compilations(sparse_problem())
    other = sparse_problem(scale=0.5, l2=0.2, p=0.1, l1=0.0)
    assert not compilations(other, key=jax.random.key(1), c=10.0)


@pytest.mark.parametrize(
    ("settings", "arguments", "compiled"),
    [
        ({"noise": None}, {"epochs": 20}, []),
        ({"intercept": True}, {"optimizer": "ssaga", "epochs": 40, "tol": 1e-9}, []),
        ({"loss": "auc"}, {"optimizer": "ssag", "epochs": 3, "learning_rate": 0.1}, []),
        ({}, {"optimizer": "smiso", "epochs": 3}, []),
        (
            {},
            {"optimizer": optax.adam(0.01), "epochs": 3},
            ["jit(_first_chain_state)", "jit(take_epoch)"],
        ),
    ],
)
def test_a_first_call_compiles_a_scan_at_most(compilations, settings, arguments, compiled):
    """A chain's `init` is the user's own JAX code."""
    settings = {"noise": nv.Dropout(0.3), "l2": 0.1} | settings
    jax.clear_caches()
    problem = nv.Problem(FORMATS["csr"](X[:-7]), Y[:-7], **settings)
    with warnings.catch_warnings(action="ignore"):  # `tol` is out of reach.
        first = nv.fit(problem, key=KEY, **arguments)
        nv.fit(problem, key=KEY, resume=first, **arguments)
    assert compilations == compiled


@pytest.mark.parametrize("form", FORMATS)
def test_the_data_is_an_argument_and_not_a_constant(form):
    def program(scale):
        problem = nv.Problem(FORMATS[form](scale * X), Y, noise=nv.Dropout(0.3), l2=0.1)
        return jax.jit(lambda problem: nv.fit(problem, key=KEY)).lower(problem).as_text()

    same = program(1.0) == program(0.7)  # A diff of the two texts would take minutes.
    assert same


def test_nothing_is_printed_unless_asked_for(capfd, recwarn):
    train(sparse_problem())
    assert capfd.readouterr() == ("", "")
    assert not recwarn.list
    train(sparse_problem(), progress=True)
    assert "epoch" in capfd.readouterr().err
