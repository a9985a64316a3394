"""`jax.grad` through `fit`. The linear solve behind it has its own tests, with the solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tiny_problems import FORMATS, KEY, signs, targets, weights, well_posed

import noisyvr_jax as nv

X = well_posed()
Y, W = targets(X), weights(X)


def size(problem, **settings):
    return jnp.sum(nv.fit(problem, key=KEY, **settings).params.coef ** 2)


def test_ridge_under_dropout_against_its_closed_form():
    def fitted(l2, p, X, y, w):
        return size(nv.Problem(X, y, loss="squared", l2=l2, noise=nv.Dropout(p), sample_weight=w))

    def closed(l2, p, X, y, w):
        gram = X.T * (w / w.sum()) @ X
        gram += jnp.diag(l2 + p / (1 - p) * jnp.diag(gram))
        return jnp.sum(jnp.linalg.solve(gram, X.T @ (w / w.sum() * y)) ** 2)

    ours, theirs = (
        jax.jit(jax.vmap(jax.grad(f, range(5)), (0, None, None, None, None)))(
            np.array([1e-3, 0.1]), 0.2, X, Y, W + 0.1
        )
        for f in (fitted, closed)
    )
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-3 * np.abs(b).max())


def test_the_lasso_without_jit_against_finite_differences():
    problem = nv.Problem(X, signs(X), l2=1e-2, intercept=True)

    def fitted(l1):
        return size(problem.replace(penalty=nv.L1(l1)))

    expected = (fitted(0.0101) - fitted(0.0099)) / 2e-4
    assert jax.grad(fitted)(0.01) == pytest.approx(float(expected), rel=0.01)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_without_an_optimum_the_derivative_is_nan():
    problem = nv.Problem(X, X[:, 0] > 0, l2=0.0, intercept=True)
    assert np.isnan(jax.grad(lambda l1: size(problem.replace(penalty=nv.L1(l1))))(0.0))


@pytest.mark.parametrize(
    ("loss", "settings", "cause"),
    [("logistic", {"epochs": 3}, "set length"), ("smooth_hinge", {}, "sampled")],
)
def test_other_runs_name_the_cause(loss, settings, cause):
    problem = nv.Problem(X, signs(X), loss=loss, noise=nv.Dropout(0.1))
    for wrap in (lambda f: f, jax.jit):
        gradient = jax.grad(wrap(lambda l2: size(problem.replace(l2=l2), **settings)))
        with pytest.raises(TypeError, match=cause):
            jax.eval_shape(gradient, 0.1)


def test_a_set_run_may_give_the_start_behind_stop_gradient():
    def fitted(l2):
        problem = nv.Problem(X, Y, loss="squared", l2=l2)
        warm = nv.fit(problem, "ssaga", key=KEY, epochs=2, learning_rate=0.1).params
        return size(problem, init=jax.lax.stop_gradient(warm))

    theta = np.linalg.solve(gram := X.T @ X / len(X) + 0.1 * np.eye(X.shape[1]), X.T @ Y / len(X))
    expected = -2 * theta @ np.linalg.solve(gram, theta)
    assert jax.grad(fitted)(0.1) == pytest.approx(expected, rel=1e-3)


def test_forward_derivatives_go_through_the_steps_of_a_set_run(x64):
    def fitted(rate):
        return size(
            nv.Problem(X, signs(X), l2=0.01), optimizer="ssaga", learning_rate=rate, epochs=2
        )

    expected = (fitted(0.2 + 1e-6) - fitted(0.2 - 1e-6)) / 2e-6
    assert jax.jvp(fitted, (0.2,), (1.0,))[1] == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.parametrize("form", FORMATS)
def test_jacfwd_goes_through_a_set_run(form):
    problem = nv.Problem(FORMATS[form](X), signs(X))

    def fitted(l2):
        return size(problem.replace(l2=l2), optimizer="ssaga", learning_rate=0.2, epochs=2)

    expected = (fitted(0.051) - fitted(0.049)) / 2e-3
    assert jax.jacfwd(fitted)(0.05) == pytest.approx(float(expected), rel=0.01)
