"""A monitor follows a default fit of an exact objective, and does not change it."""

import jax
import numpy as np
import pytest
from tiny_problems import KEY, signs, well_posed

import noisyvr_jax as nv

X = well_posed()
PROBLEM = nv.Problem(X, signs(X), l2=1e-2, intercept=True)
WAYS = {
    "direct": lambda fit: fit(PROBLEM),
    "called back": lambda fit: jax.jit(fit)(PROBLEM),
    "in JAX": lambda fit: jax.jit(lambda x: fit(x, backend="jax"))(PROBLEM),
}


def watched(problem, optimizer="auto", **settings):
    return nv.fit(problem, optimizer, key=KEY, monitor=lambda x: {"coef": x.coef}, **settings)


@pytest.mark.parametrize("way", WAYS)
def test_the_history_has_the_steps_and_then_the_answer(way):
    result = WAYS[way](watched)
    history, steps = np.asarray(result.history["coef"]), int(result.epochs_run)
    assert result.converged and result.state.epoch == 0 and 1 < steps < 20
    assert history.shape == (20, X.shape[1]) and (history[steps - 1 :] == result.params.coef).all()
    values = [PROBLEM.objective(result.params._replace(coef=x)) for x in history[[0, -1]]]
    assert values[0] > values[1]


def test_the_answer_is_that_of_a_fit_without_a_monitor():
    np.testing.assert_array_equal(
        watched(PROBLEM).params.coef, nv.fit(PROBLEM, key=KEY).params.coef
    )


@pytest.mark.parametrize("way", ["direct", "called back"])
def test_under_newton_the_history_is_blank_after_the_last_step(way):
    result = WAYS[way](lambda problem: watched(problem, "newton", epochs=30))
    history, steps = np.asarray(result.history["coef"]), int(result.epochs_run)
    assert len(history) == 30 and np.isnan(history[steps:]).all()
    np.testing.assert_array_equal(history[steps - 1], result.params.coef)


def test_a_start_at_the_optimum_fills_the_history():
    best = nv.fit(PROBLEM, key=KEY).params
    history = watched(PROBLEM, init=best).history["coef"]
    np.testing.assert_allclose(history, np.tile(best.coef, (20, 1)), atol=1e-4)


def test_a_monitor_may_close_over_what_vmap_traces():
    def fit(scale):
        return nv.fit(PROBLEM, key=KEY, monitor=lambda x: scale * x.intercept).history

    once, twice = jax.vmap(fit)(np.float32([1, 2]))
    np.testing.assert_allclose(twice, 2 * once)
    np.testing.assert_allclose(once, fit(1.0))


def test_a_setting_of_the_epochs_gets_twenty_of_them_first():
    result = watched(PROBLEM, batch_size=2)
    assert result.converged and result.state.epoch == 20
    np.testing.assert_array_equal(result.history["coef"][-1], result.params.coef)
