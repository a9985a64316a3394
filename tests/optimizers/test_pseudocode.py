"""The transformations against the paper's pseudo-code, written out in NumPy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import sparse

import noisyvr_jax as nv

pytestmark = pytest.mark.usefixtures("x64")

N, D, STEPS, L2 = 7, 6, 25, 0.3


class Stream(NamedTuple):
    """Least squares with dropout: the data, and each step's rows and their perturbed values."""

    X: np.ndarray
    y: np.ndarray
    rows: np.ndarray
    noisy: np.ndarray

    def zeros(self):
        return np.zeros((D, *self.y.shape[1:]))

    def steps(self):
        return zip(range(1, STEPS + 1), self.rows, self.noisy, strict=True)


def make_stream(batch, outputs=()):
    rng = np.random.default_rng(batch)
    X = rng.normal(size=(N, D)) * (rng.random((N, D)) < 0.6) / 2
    X[0] = 0
    rows = rng.integers(N, size=(STEPS, batch))
    rows[0] = 0  # Leaves SSAG's s at zero.
    noisy = X[rows] * (rng.random((STEPS, batch, D)) > 0.3) / 0.7
    return Stream(X, rng.normal(size=(N, *outputs)), rows, noisy)


def eta(t):
    return 3 / (10 + t)


def shrink(x, threshold):
    return np.sign(x) * np.maximum(np.abs(x) - threshold, 0)


def algorithm_1(stream, known_mean=True, beta=lambda t: t**-0.75, l1=0.0):
    theta, a, a_tilde, s = stream.zeros(), np.zeros(stream.y.shape[1:]), 0, 0
    x_tilde, iterates = stream.X.mean(0), []
    for t, rows, x in stream.steps():
        if not known_mean:
            x_tilde = (1 - 1 / t) * x_tilde + x.mean(0) / t
        d = x @ theta - stream.y[rows]
        v = x.T @ (d - a) / len(x) + np.multiply.outer(x_tilde, a) + L2 * theta
        theta = shrink(theta - eta(t) * v, eta(t) * l1)
        norms = (x**2).sum(1)
        a_tilde = (1 - beta(t)) * a_tilde + beta(t) * (norms @ d) / len(x)
        s = (1 - beta(t)) * s + beta(t) * norms.mean()
        a = a_tilde / s if s else a
        iterates.append(theta)
    return np.array(iterates)


def algorithm_2(stream, l1=0.0):
    theta, a, iterates = stream.zeros(), np.zeros_like(stream.y), []
    for t, rows, x in stream.steps():
        d = x @ theta - stream.y[rows]
        v = x.T @ (d - a[rows]) / len(x) + stream.X.T @ a / N + L2 * theta
        theta = shrink(theta - eta(t) * v, eta(t) * l1)
        for i, slope in zip(rows, d, strict=True):
            a[i] = slope
        iterates.append(theta)
    return np.array(iterates)


def taylor_steps(stream):
    """With a d₀ and an h that are not the loss's own, since any will do."""
    theta, a, iterates = stream.zeros(), np.zeros_like(stream.y), []
    for t, rows, noisy in stream.steps():
        v, fresh = stream.X.T @ a / N + L2 * theta, a.copy()
        for i, x_hat in zip(rows, noisy, strict=True):
            x, outer = stream.X[i], np.multiply.outer
            d, d0 = x_hat @ theta - stream.y[i], np.tanh(x @ theta - stream.y[i])
            h = 1 - d0**2
            term = outer(x_hat, d - d0 - h * ((x_hat - x) @ theta)) + outer(x, d0 - a[i])
            v += (term + outer(x**2 * 3 / 7, h) * theta) / len(rows)
            fresh[i] = d0
        theta, a = theta - eta(t) * v, fresh
        iterates.append(theta)
    return np.array(iterates)


def s_miso(stream, l1=0.0):
    theta, iterates = stream.zeros(), []
    z = np.zeros((N, *theta.shape))
    for t, rows, x in stream.steps():
        old = z.copy()
        for i, x_i in zip(rows, x, strict=True):
            gradient = np.multiply.outer(x_i, x_i @ theta - stream.y[i])
            z[i] = (1 - eta(t)) * old[i] - eta(t) / L2 * gradient
        theta = shrink(z.mean(0), l1 / L2)
        iterates.append(theta)
    return np.array(iterates)


def with_duplicates(x):
    half = sparse.BCOO.fromdense(x / 2, nse=x.size)
    return sparse.BCOO((jnp.tile(half.data, 2), jnp.tile(half.indices, (2, 1))), shape=x.shape)


FORMATS = {
    "dense": lambda x: x,
    "bcoo": lambda x: sparse.BCOO.fromdense(x, nse=x.size),
    "batched": lambda x: sparse.BCOO.fromdense(x, n_batch=1, nse=x[0].size),
    "duplicates": with_duplicates,
    "bcsr": lambda x: sparse.BCSR.fromdense(x, nse=x.size) if x.ndim == 2 else x,
}


def split(x, axis=0):
    """Spreads the D columns over a pytree with a scalar, a vector and a matrix."""
    scalar, vector, matrix = jnp.split(x, [1, 2], axis)
    square = matrix.reshape(*x.shape[:axis], 2, 2, *x.shape[axis + 1 :])
    return {"a": scalar.squeeze(axis), "b": (vector, [square])}


def join(tree):
    scalar, vector, square = jax.tree.leaves(tree)
    return jnp.concatenate([scalar[None], vector, square.reshape(4, *scalar.shape)])


def run(opt, stream, layout="dense"):
    """Each step's parameters, and the last state."""

    def as_features(x):
        return jax.tree.map(FORMATS[layout], split(x, 1))

    def step(carry, batch):
        (params, state), (rows, x, clean, y) = carry, batch
        d = x @ join(params) - y
        grads = split(x.T @ d / len(x) + L2 * join(params))
        extras = {"features": as_features(x), "mean_features": as_features(clean)}
        d0 = jnp.tanh(clean @ join(params) - y)
        extras |= {"smoothed_slopes": d0, "curvatures": 1 - d0**2}
        extras |= {
            "score_noise": (x - clean) @ join(params),
            "variances": as_features(clean**2 * 3 / 7),
        }
        updates, state = opt.update(grads, state, params, slopes=d, indices=rows, **extras)
        params = optax.apply_updates(params, updates)
        return (params, state), join(params)

    @jax.jit
    def scan(zeros, batches):
        return jax.lax.scan(step, (split(zeros), opt.init(split(zeros))), batches)

    batches = stream.rows, stream.noisy, stream.X[stream.rows], stream.y[stream.rows]
    (_, state), iterates = scan(stream.zeros(), batches)
    return np.asarray(iterates), state


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-10)


RATE = nv.inverse_time(c=3, gamma=10)
CASES = [
    (1, (), "dense"),
    (5, (3,), "bcoo"),
    (5, (), "duplicates"),
    (3, (1,), "batched"),
    (200, (), "bcsr"),
]
every_case = pytest.mark.parametrize(("batch", "outputs", "layout"), CASES, ids=str)


@every_case
def test_ssag_is_algorithm_1(batch, outputs, layout):
    stream = make_stream(batch, outputs)
    opt = nv.ssag(RATE, split(stream.X.mean(0)))
    assert_close(run(opt, stream, layout)[0], algorithm_1(stream))


@pytest.mark.parametrize(("batch", "outputs", "layout"), CASES[:2], ids=str)
def test_ssag_keeps_a_running_mean(batch, outputs, layout):
    stream = make_stream(batch, outputs)
    assert_close(run(nv.ssag(RATE), stream, layout)[0], algorithm_1(stream, known_mean=False))


@pytest.mark.parametrize(
    ("beta", "reference"), [(0.2, lambda t: 0.2), (lambda count: 1 / (count + 1), lambda t: 1 / t)]
)
def test_ssag_takes_a_number_or_a_schedule_for_beta(beta, reference):
    stream = make_stream(1)
    opt = nv.ssag(RATE, split(stream.X.mean(0)), beta)
    np.testing.assert_allclose(run(opt, stream)[0], algorithm_1(stream, beta=reference), atol=1e-7)


@every_case
def test_ssaga_is_algorithm_2_and_keeps_m_exact(batch, outputs, layout):
    stream = make_stream(batch, outputs)
    iterates, (state, _) = run(nv.ssaga(RATE, N), stream, layout)
    assert_close(iterates, algorithm_2(stream))
    assert_close(join(state.m), stream.X.T @ np.asarray(state.a) / N)


@pytest.mark.parametrize(("batch", "outputs", "layout"), CASES[:2], ids=str)
def test_taylor_saga_follows_its_equations(batch, outputs, layout):
    stream = make_stream(batch, outputs)
    assert_close(run(nv.taylor_saga(RATE, N), stream, layout)[0], taylor_steps(stream))


@pytest.mark.parametrize(("batch", "outputs", "layout"), CASES[:3], ids=str)
def test_smiso_is_s_miso(batch, outputs, layout):
    stream = make_stream(batch, outputs)
    assert_close(run(nv.smiso(RATE, N, L2), stream, layout)[0], s_miso(stream))


@pytest.mark.parametrize("method", ["ssag", "ssaga", "smiso"])
def test_proximal_forms_match_and_have_exact_zeros(method):
    stream, l1 = make_stream(3), 0.05
    prox = nv.proximal(nv.L1(l1), RATE)
    opt, reference = {
        "ssag": (optax.chain(nv.ssag(RATE, split(stream.X.mean(0))), prox), algorithm_1),
        "ssaga": (optax.chain(nv.ssaga(RATE, N), prox), algorithm_2),
        "smiso": (nv.smiso(RATE, N, L2, nv.L1(l1)), s_miso),
    }[method]
    iterates, expected = run(opt, stream)[0], reference(stream, l1=l1)
    assert_close(iterates, expected)
    assert 0 < np.mean(expected[5:] == 0) < 1
    np.testing.assert_array_equal(iterates == 0, expected == 0)


@pytest.mark.parametrize(("gamma", "start"), [(None, 0), (10.0, 0), (0.0, 4), (3.0, 9), (1.0, 99)])
def test_the_average_gives_each_iterate_its_weight(gamma, start):
    stream = make_stream(1)
    iterates, state = run(optax.chain(nv.sgd(RATE), nv.average_iterates(gamma, start)), stream)
    before = np.concatenate([stream.zeros()[None], iterates[:-1]])[min(start, STEPS - 1) :]
    weights = None if gamma is None else gamma + np.arange(len(before))
    assert_close(join(nv.averaged_params(state)), np.average(before, 0, weights))


def test_a_scalar_model_may_have_a_matrix_of_parameters():
    rng = np.random.default_rng(0)
    x, d, zeros = rng.normal(size=(2, 3, 4)), rng.normal(size=2), jnp.zeros((3, 4))
    opt = nv.scale_by_ssaga(2)
    extras = {"features": x, "mean_features": x, "slopes": d, "indices": np.arange(2)}
    _, state = jax.jit(opt.update)(zeros, opt.init(zeros), **extras)
    assert_close(state.m, np.tensordot(d, x, 1) / 2)
