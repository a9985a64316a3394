"""`fit` ends where scikit-learn, SciPy or a closed form says that the optimum is."""

from typing import NamedTuple

import jax
import numpy as np
import optax
import pytest
from scikit_models import logistic_regression
from scipy.optimize import minimize
from tiny_problems import FORMATS, KEY, flat, signs, targets, weights, well_posed

import noisyvr_jax as nv

pytestmark = pytest.mark.usefixtures("x64")

X = well_posed()
(N, D), L2 = X.shape, 0.05
Y, TARGETS, W = signs(X), targets(X), weights(X)
DECAY = nv.inverse_time(c=2 / L2, gamma=200.0)


def logistic_optimum(intercept):
    model = logistic_regression(
        L2 * W.sum(), fit_intercept=intercept, solver="newton-cholesky", tol=1e-14
    )
    model.fit(X, Y, sample_weight=W)
    return np.append(model.coef_, model.intercept_[: int(intercept)])


def least_squares(mean, variance):
    """The coefficients and then the intercept, for rows with this mean and variance by entry."""
    A, w = np.column_stack([mean, np.ones(N)]), W / W.sum()
    ridge = np.diag(np.append(L2 + w @ variance, 0))
    return np.linalg.solve((A.T * w) @ A + ridge, (A.T * w) @ TARGETS)


def regression(form, noise):
    rows = FORMATS[form](X)
    return nv.Problem(
        rows, TARGETS, loss="squared", noise=noise, l2=L2, intercept=True, sample_weight=W
    )


def relative_error(params, optimum):
    return np.linalg.norm(flat(params) - optimum) / np.linalg.norm(optimum)


def minimum(loss):
    """SciPy's minimiser of the mean of `loss(scores)`, with the regulariser."""
    found = minimize(
        lambda theta: loss(X @ theta).mean() + L2 / 2 * theta @ theta,
        np.zeros(D),
        jac="3-point",
        tol=1e-11,
    )
    return found.x


def test_ssaga_without_noise_matches_scikit_learn():
    problem = nv.Problem(FORMATS["csr"](X), Y, l2=L2, intercept=True, sample_weight=W)
    result = nv.fit(problem, "ssaga", key=KEY, epochs=300, learning_rate=0.3)
    np.testing.assert_allclose(flat(result.params), logistic_optimum(True), rtol=0, atol=1e-9)


def test_smiso_without_noise_matches_scikit_learn():
    problem = nv.Problem(FORMATS["csr"](X), Y, l2=L2, sample_weight=W)
    result = nv.fit(problem, "smiso", key=KEY, epochs=300)
    np.testing.assert_allclose(flat(result.params), logistic_optimum(False), rtol=0, atol=1e-9)


NOISES = {
    "dropout": (nv.Dropout(0.3), X**2 * 0.3 / 0.7),
    "gaussian": (nv.Gaussian(0.2), np.full_like(X, 0.04)),
    "poisson": (nv.Poisson(0.3), 0.3 * X),
}


@pytest.mark.parametrize(
    ("noise", "method", "form"),
    [
        ("dropout", "sgd", "csr"),
        ("gaussian", "ssag", "dense"),
        ("poisson", "ssaga", "csr"),
    ],
)
def test_the_squared_loss_reaches_its_closed_form(noise, method, form):
    noise, variance = NOISES[noise]
    optimum = least_squares(X, variance)
    result = nv.fit(regression(form, noise), method, key=KEY, epochs=2000, learning_rate=DECAY)
    assert relative_error(result.params, optimum) < 0.01
    assert relative_error(least_squares(X, 0 * X), optimum) > 0.05


@pytest.mark.parametrize(
    ("noise", "form", "settings"),
    [
        ("dropout", "csr", {}),
        ("dropout", "dense", {"learning_rate": 0.1, "batch_size": 4}),
        ("gaussian", "csr", {}),
    ],
)
def test_taylor_saga_cancels_the_noise_of_the_squared_loss(noise, form, settings):
    noise, variance = NOISES[noise]
    result = nv.fit(regression(form, noise), "taylor_saga", key=KEY, epochs=400, **settings)
    assert relative_error(result.params, least_squares(X, variance)) < 1e-10


@pytest.mark.parametrize("method", ["taylor_saga", "smiso"])
def test_logistic_dropout_reaches_the_optimum_over_all_masks(method):
    masks = (np.arange(2**D)[:, None] >> np.arange(D)) & 1
    chances = np.prod(np.where(masks, 0.7, 0.3), axis=1)

    def objective(theta):
        margins = (Y[:, None] * X * theta / 0.7) @ masks.T
        return np.mean(np.logaddexp(0, -margins) @ chances) + L2 / 2 * theta @ theta

    problem = nv.Problem(FORMATS["csr"](X), Y, noise=nv.Dropout(0.3), l2=L2)
    result = nv.fit(problem, method, key=KEY, epochs=2000)
    assert relative_error(result.params, minimize(objective, np.zeros(D), tol=1e-9).x) < 0.01


HINGES = {
    "squared_hinge": lambda t: np.maximum(0, 1 - t) ** 2,
    "smooth_hinge": lambda t: np.where(t < 0, 0.5 - t, np.maximum(0, 1 - t) ** 2 / 2),
}


@pytest.mark.parametrize(("loss", "form"), [("smooth_hinge", "csr"), ("squared_hinge", "dense")])
def test_hinge_losses(loss, form):
    result = nv.fit(nv.Problem(FORMATS[form](X), Y, loss=loss, l2=L2), key=KEY, epochs=300)
    assert relative_error(result.params, minimum(lambda z: HINGES[loss](Y * z))) < 1e-6


def test_a_users_loss():
    problem = nv.Problem(FORMATS["csr"](X), TARGETS, loss=optax.log_cosh, l2=L2)
    result = nv.fit(problem, key=KEY, epochs=300)
    assert relative_error(result.params, minimum(lambda z: np.log(np.cosh(z - TARGETS)))) < 1e-6


class Erase(NamedTuple):
    """Zeroes entries without rescaling the others, so that the mean is not the clean row."""

    keep: float

    def sample(self, key, row):
        return row * jax.random.bernoulli(key, self.keep, row.shape)


class EraseWithMean(Erase):
    def mean(self, row):
        return self.keep * row


@pytest.mark.parametrize(
    ("noise", "method", "form"),
    [
        (Erase, "ssaga", "dense"),
        (Erase, "ssag", "csr"),
        (EraseWithMean, "ssaga", "csr"),
    ],
)
def test_a_users_noise(noise, method, form):
    problem = regression(form, noise(0.6))
    result = nv.fit(problem, method, key=KEY, epochs=2000, learning_rate=DECAY)
    assert relative_error(result.params, least_squares(0.6 * X, 0.24 * X**2)) < 0.015
