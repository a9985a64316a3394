"""What `fit` samples, and its steps on those samples against the paper's, in plain NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse as sp
from scipy.special import expit
from tiny_problems import KEY, ragged, signs

import noisyvr_jax as nv

pytestmark = pytest.mark.usefixtures("x64")

X = ragged()
Y = signs(X)
FOLDED = Y[:, None] * X
(N, D), EPOCHS, L2, P, GAMMA = X.shape, 5, 0.1, 0.3, 30.0
SETTINGS = {"key": KEY, "epochs": EPOCHS, "batch_size": 1}


@functools.cache
def samples(sampling):
    """The row number and the perturbed, folded row of each step."""

    def init(params):
        return {
            "t": jnp.int32(0),
            "i": jnp.zeros(EPOCHS * N, int),
            "x": jnp.zeros((EPOCHS * N, D)),
        }

    def update(grads, log, params=None, *, indices, features, **_):
        t = log["t"]
        i, x = log["i"].at[t].set(indices[0]), log["x"].at[t].set(features.coef[0])
        return jax.tree.map(jnp.zeros_like, grads), {"t": t + 1, "i": i, "x": x}

    recorder = optax.GradientTransformationExtraArgs(init, update)
    problem = nv.Problem(X, Y, noise=nv.Dropout(P), l2=L2)
    log = nv.fit(problem, recorder, sampling=sampling, **SETTINGS).state.optimizer
    assert log["t"] == EPOCHS * N
    return np.asarray(log["i"]), np.asarray(log["x"])


def replay(method):
    """The last and the averaged iterate of Algorithm 1 or 2."""
    theta, a_tilde, s, iterates = np.zeros(D), 0.0, 0.0, []
    table = -expit(-FOLDED @ theta)
    m = table @ FOLDED / N
    for t, (i, x) in enumerate(zip(*samples("uniform"), strict=True), 1):
        iterates.append(theta)
        d = -expit(-x @ theta)
        if method == "ssag":
            a, beta = a_tilde / s if s else 0.0, t**-0.75
            v = (d - a) * x + a * FOLDED.mean(axis=0)
            a_tilde = (1 - beta) * a_tilde + beta * d * (x @ x)
            s = (1 - beta) * s + beta * (x @ x)
        else:
            v = (d - table[i]) * x + m
            m = m + (d - table[i]) * FOLDED[i] / N
            table[i] = d
        theta = theta - 2 / L2 / (GAMMA + t) * (v + L2 * theta)
    return theta, np.average(iterates, axis=0, weights=GAMMA + np.arange(len(iterates)))


@pytest.mark.parametrize("method", ["ssag", "ssaga"])
def test_sparse_steps_are_the_papers(method):
    problem = nv.Problem(sp.csr_array(X), Y, noise=nv.Dropout(P), l2=L2)
    rate = nv.inverse_time(2 / L2, GAMMA)
    result = nv.fit(problem, method, learning_rate=rate, sampling="uniform", **SETTINGS)
    last, average = replay(method)
    np.testing.assert_allclose(result.last_params.coef, last, rtol=0, atol=1e-10)
    np.testing.assert_allclose(result.params.coef, average, rtol=0, atol=1e-10)


def test_shuffling_visits_each_row_once_an_epoch_in_a_new_order():
    orders = samples("shuffle")[0].reshape(EPOCHS, N)
    assert (np.sort(orders) == np.arange(N)).all()
    assert len(np.unique(orders, axis=0)) == EPOCHS


def test_uniform_sampling_repeats_rows():
    for epoch in samples("uniform")[0].reshape(EPOCHS, N):
        assert N / 3 < len(set(epoch)) < N


def test_each_visit_gets_a_fresh_mask():
    rows, noisy = samples("shuffle")
    clean = FOLDED[rows]
    np.testing.assert_allclose(noisy, np.where(noisy == 0, 0, clean / (1 - P)))
    assert np.mean(noisy[clean != 0] == 0) == pytest.approx(P, abs=0.04)
    longest = np.count_nonzero(X, axis=1).argmax()
    assert len(np.unique(noisy[rows == longest], axis=0)) == EPOCHS
