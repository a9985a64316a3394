"""A run that diverges never looks like a success, and a sound one is not accused."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from tiny_problems import FORMATS, KEY, targets, well_posed

import noisyvr_jax as nv
from noisyvr_jax.optimizers import adaptive

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

X = well_posed()
Y = targets(X)


def regression(l2=0.01):
    return nv.Problem(FORMATS["csr"](X), Y, loss="squared").replace(l2=l2)


def train(step, l2=0.01, epochs=50, **settings):
    return nv.fit(regression(l2), "ssaga", key=KEY, epochs=epochs, learning_rate=step, **settings)


@pytest.mark.parametrize(("epochs", "finite"), [(1, True), (50, False)])
def test_a_direct_call_warns(epochs, finite):
    with pytest.warns(RuntimeWarning, match="diverged"):
        result = train(8.0, epochs=epochs)
    assert result.diverged
    assert np.isfinite(result.params.coef).all() == finite


def test_a_chain_that_diverges_warns():
    with pytest.warns(RuntimeWarning, match="diverged"):
        assert nv.fit(regression(), optax.sgd(50.0), key=KEY).diverged


def test_a_compiled_grid_marks_only_its_failures():
    # Sound; too large a step; η·l2 of 1 and of 3; an `l2` that a direct call would refuse.
    steps, l2s = jnp.array([0.1, 8.0, 0.1, 0.1, 0.1]), jnp.array([0.01, 0.01, 10.0, 30.0, -1e-3])
    grid = jax.jit(jax.vmap(lambda step, l2: train(step, l2, tol=1e-5)))(steps, l2s)
    assert grid.diverged[np.array([0, 1, 3, 4])].tolist() == [False, True, True, True]
    assert grid.converged[0]
    assert not (grid.converged & grid.diverged).any()
    for k in (0, 2):
        ridge = np.linalg.solve(X.T @ X + len(X) * float(l2s[k]) * np.eye(6), X.T @ Y)
        assert grid.diverged[k] or np.allclose(grid.params.coef[k], ridge, rtol=0, atol=0.02)


@pytest.mark.parametrize("step", [1.0, 3.0, nv.inverse_time(c=20.0, gamma=9.0)])
def test_a_step_that_the_regulariser_overshoots_is_refused(step):
    with pytest.raises(ValueError, match="learning_rate · l2"):
        train(step, l2=1.0)


def test_no_regulariser_gives_least_squares():
    result = train(0.3, l2=0.0, epochs=200)
    np.testing.assert_allclose(result.params.coef, np.linalg.lstsq(X, Y)[0], rtol=0, atol=1e-4)


def test_slow_progress_from_a_distant_start_is_not_divergence():
    first = train(1e-3, epochs=1, init=nv.Params(np.full(6, 100.0)))
    assert not first.diverged
    assert 90 < first.params.coef.min() < 100
    assert not train(1e-3, epochs=1, resume=first).diverged


def test_a_diverged_run_stays_diverged_when_resumed():
    with pytest.warns(RuntimeWarning, match="diverged"):
        first = train(8.0, epochs=1)
    with pytest.warns(RuntimeWarning, match="diverged"):
        assert train(8.0, epochs=1, resume=first).diverged


def heavy_tailed_counts():
    rng = np.random.default_rng(4)
    rows = rng.standard_t(2, (2000, 3))
    counts = rng.poisson(np.exp(0.5 * rows[:, 0].clip(-3, 3)))
    return nv.Problem(rows, counts, loss="poisson", noise=nv.Dropout(0.3), l2=1e-4, intercept=True)


@pytest.mark.parametrize("batch_size", [None, 64])
@pytest.mark.parametrize("method", ["ssaga", "taylor_saga", "ssag", "sgd"])
def test_default_steps_bear_a_log_link_under_dropout(method, batch_size):
    problem = heavy_tailed_counts()
    best, constant = (
        problem.objective(nv.fit(problem, key=KEY, epochs=x).params) for x in (None, 0)
    )
    for seed in range(10):
        result = nv.fit(problem, method, key=jax.random.key(seed), batch_size=batch_size)
        assert problem.objective(result.params) - best < (constant - best) / 2


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("loss", ["logistic", "squared", "squared_hinge", "poisson"])
@pytest.mark.parametrize("where", [(3, 2), 3], ids=["cell", "row"])
def test_default_steps_bear_one_huge_cell_or_row(form, loss, where):
    rows = well_posed(300)
    y = (targets(rows) > 1).astype(float)
    rows[where] = 1e4
    for noise in (None, nv.Dropout(0.3)):
        problem = nv.Problem(
            FORMATS[form](rows), y, loss=loss, noise=noise, l2=1e-4, intercept=True
        )
        for method in ("ssag", "sgd", "ssaga"):
            for seed in range(3):
                assert not nv.fit(problem, method, key=jax.random.key(seed)).diverged


@pytest.mark.parametrize("backend", ["auto", "jax"])
def test_default_steps_that_diverge_are_shortened_and_stay_so(monkeypatch, backend):
    monkeypatch.setattr(adaptive, "_RATE", 20.0)
    problem = nv.Problem(X[:-3], Y[:-3], loss="squared", l2=0.01)  # No other test's program.
    ridge = np.linalg.solve(X[:-3].T @ X[:-3] + 57 * 0.01 * np.eye(6), X[:-3].T @ Y[:-3])

    def fit(key, resume=None):
        return nv.fit(problem, "ssaga", key=key, epochs=50, resume=resume, backend=backend)

    for first in (fit(KEY), jax.jit(fit)(KEY)):
        assert not first.diverged and first.state.weight <= -4
        np.testing.assert_allclose(fit(KEY, first).params.coef, ridge, atol=1e-3)
