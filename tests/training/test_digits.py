"""Data that float32 cannot hold gets a warning or float64, by every path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import noisyvr_jax as nv
from noisyvr_jax.estimators import NoisyClassifier, NoisyRegressor

pytestmark = pytest.mark.optimised
KEY, RNG = jax.random.key(0), np.random.default_rng(0)
SECONDS, OTHER = RNG.uniform(0, 60, 400), RNG.normal(size=400)
PLAIN = np.c_[SECONDS - 30, OTHER]
STAMPED = PLAIN + np.array([1.7e9, 0])  # There, float32 counts in steps of 128.
TARGETS = 0.1 * PLAIN[:, 0] + OTHER


def jitter(key, row):
    return row + jnp.array([0, 0.1]) * jax.random.normal(key, row.shape)


def squared(X, y, **settings):
    return nv.Problem(X, y, loss="squared", intercept=True, l2=1e-4, **settings)


def test_a_users_noise_converges_only_where_the_digits_are_enough():
    result = nv.fit(squared(PLAIN, TARGETS, noise=jitter), key=KEY)
    assert result.converged
    assert result.params.coef[0] == pytest.approx(0.1, abs=2e-3)
    far = [(PLAIN, 1e9 + 20 + TARGETS), (PLAIN, np.float32(3e7 + TARGETS))]
    for X, y in [(STAMPED, TARGETS), *far]:
        with pytest.warns(RuntimeWarning, match="x64"):
            assert not nv.fit(squared(X, y, noise=jitter), key=KEY).converged


@pytest.mark.parametrize("noise", [None, nv.Gaussian(0.1), jitter])
@pytest.mark.parametrize("loss", ["squared", nv.Huber(10.0)])
def test_an_intercept_converges_only_where_the_dtype_can_hold_it(loss, noise):
    """Near 1e9, float32 counts in steps of 64."""
    settings = {"loss": loss, "noise": noise, "intercept": True, "l2": 1e-4}
    problem = nv.Problem(PLAIN, 1e9 + TARGETS, **settings)
    result = nv.fit(problem, key=KEY)
    assert result.converged
    assert result.params.intercept == 1e9
    assert result.params.coef == pytest.approx([0.1, 1], rel=0.02)
    assert nv.summary(problem, result).baseline == pytest.approx(TARGETS.var() / 2, rel=1e-4)

    problem = nv.Problem(PLAIN, 1e9 + 5 + TARGETS, **settings)
    with pytest.warns(RuntimeWarning, match="too few digits.*x64"):
        result = nv.fit(problem, key=KEY)
    assert not result.converged
    assert nv.summary(problem, result).status != "converged"


def test_views_that_the_cast_erases_name_x64():
    problem = squared(np.stack([STAMPED, STAMPED], axis=1), TARGETS, noise=nv.Views())
    with pytest.warns(RuntimeWarning, match="x64"):
        assert not nv.fit(problem, key=KEY).converged


@pytest.mark.parametrize("method", ["ssaga", "newton"])
def test_a_certificate_of_the_cast_rows_does_not_count(method):
    X = np.c_[1 + 1e-9 * SECONDS, OTHER]  # The cast leaves a constant, which is easy to certify.
    problem = nv.Problem(X, TARGETS, loss="squared", l2=1e-12)
    with pytest.warns(RuntimeWarning, match="too few digits.*x64"):
        assert not nv.fit(problem, method, key=KEY, epochs=50, tol=1e3).converged


@pytest.mark.parametrize("noise", [None, nv.Gaussian(0.1)])
def test_an_estimator_with_epochs_warns_of_a_column_that_it_has_not_learnt(noise):
    model = NoisyClassifier(noise=noise, epochs=10, random_state=0)
    with pytest.warns(ConvergenceWarning, match="still to come"):
        model.fit(STAMPED, np.digitize(TARGETS, [-1, 1]))


@pytest.mark.filterwarnings("error")
def test_a_regressor_with_epochs_takes_far_and_constant_targets():
    model = NoisyRegressor(l2=0, epochs=40, random_state=0)
    assert model.fit(PLAIN, 1e9 + TARGETS).coef_ == pytest.approx([0.1, 1], rel=1e-3)
    rounded = np.float32(3e7 + TARGETS)  # No cast takes digits, but the intercept lacks them.
    best = np.linalg.lstsq(np.c_[PLAIN, np.ones(400)], rounded - 3e7)[0]
    assert model.fit(PLAIN, rounded).coef_ == pytest.approx(best[:2], rel=1e-3)
    assert model.fit(PLAIN, np.full(400, 5.0)).predict(PLAIN) == pytest.approx(5)


def test_a_stream_keeps_the_digits_of_views_and_warns_under_a_users_noise():
    X, model = STAMPED - [1.6e9, 0], NoisyRegressor(noise=nv.Views(), random_state=0)
    for _ in range(20):
        model.partial_fit(np.stack([X, X], axis=1), TARGETS)
    assert model.coef_ == pytest.approx([0.1, 1], rel=1e-2)
    with pytest.warns(ConvergenceWarning, match="x64"):
        NoisyRegressor(noise=jitter).partial_fit(STAMPED, TARGETS)
