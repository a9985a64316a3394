"""A run that diverges never looks like a success, and a sound one is not accused."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from tiny_problems import FORMATS, KEY, targets, well_posed

import noisyvr_jax as nv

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


@pytest.mark.slow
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
