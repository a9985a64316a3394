"""For one key and the same settings, the kernel takes the scan's steps."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import noisyvr_jax as nv
from noisyvr_jax import kernels
from noisyvr_jax.problems import placement
from noisyvr_jax.training import streaming

pytestmark = pytest.mark.skipif(kernels.extension is None, reason="the kernels are not built")

METHODS = ["sgd", "ssag", "ssaga", "taylor_saga", "smiso", "taylor_saga", "running"]
LOSSES = ["logistic", "softmax", "squared", "smooth_hinge", "squared_hinge", "poisson"]
LOSSES += ["gamma", nv.Tweedie(1.4), nv.Huber(0.7), "softmax", "auc"]
RATE = nv.inverse_time(1.0, 30.0, 3)


def random_run(seed, dtype=np.float64):
    """A problem and `fit`'s arguments. The seeds go through the pairs of method and loss."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def setting(size):
        return pick(size, size, size * rng.uniform(0.2, 1.5, d))

    method, loss = METHODS[seed % len(METHODS)], LOSSES[seed % len(LOSSES)]
    method = pick("sgd", "ssag", "running") if loss == "auc" else method
    n, d = pick(37, 70), pick(5, 19, 40)
    X = rng.lognormal(-1, 0.7, (n, d)) * (rng.random((n, d)) < rng.uniform(0.1, 0.7, (n, 1)))
    X[3], X[:, 1], X[5, 2] = 0, 0, 4
    outputs, y = (), rng.random(n) < 0.4
    if loss == "softmax":
        y = np.arange(n) % (classes := pick(3, 11, 19))
        outputs = (classes,)
    elif loss not in ("logistic", "smooth_hinge", "squared_hinge", "auc"):
        outputs = pick((), (), (2,))
        y = rng.poisson(1.5, (n, *outputs)) + 0.3 * (loss == "gamma")
    noises = (
        nv.Dropout(setting(0.3)),
        nv.Gaussian(setting(0.1)),
        nv.Poisson(setting(pick(0.3, 0.02))),
    )
    problem = nv.Problem(
        pick(np.asarray, sp.csr_array)(X.astype(dtype)),
        y,
        loss=loss,
        noise=pick(None, None, noises[0], *noises),
        l2=setting(0.05),
        penalty=pick(None, None, nv.L1(setting(0.003))),
        bounds=pick(None, None, None, (-setting(0.2), 0.1)),
        intercept=method != "smiso" and pick(True, False),
        sample_weight=pick(None, rng.uniform(0.5, 2, n) * (np.arange(n) != 7)),
        offset=pick(None, None, rng.normal(0, 0.3, (n, *pick((), outputs)))),
    )
    rate = pick(None, None, 0.03, nv.inverse_time(1.0, 30.0, 3))
    if method == "running":
        method, rate = nv.ssag(rate or 0.03, beta=pick(None, 0.2)), None
    return problem, {
        "optimizer": method,
        "key": jax.random.key(seed),
        "epochs": 4,
        "learning_rate": rate,
        "batch_size": pick(1, 1, 1, 3, 16, 64),
        "sampling": pick(None, None, "uniform", "shuffle"),
        "average": pick(None, True),
    }


def assert_same_run(problem, arguments, tolerance):
    kernel, scan = (nv.fit(problem, backend=x, **arguments) for x in ("auto", "jax"))
    assert not scan.diverged and np.any(scan.last_params.coef)
    assert jax.tree.structure(kernel) == jax.tree.structure(scan)
    for a, b in zip(*map(jax.tree.leaves, (kernel, scan)), strict=True):
        assert a.dtype == b.dtype
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, equal_nan=False)


@pytest.mark.parametrize("seed", range(len(LOSSES)))
def test_the_kernel_takes_the_steps_of_the_scan(x64, seed):
    assert_same_run(*random_run(seed), 1e-9)


@pytest.mark.parametrize("seed", range(100, 104))
def test_in_float32_too(seed):
    assert_same_run(*random_run(seed, np.float32), 2e-4)


@pytest.mark.parametrize(
    ("method", "rate", "batch_size"),
    [("ssaga", None, 1), ("ssaga", RATE, 5), ("taylor_saga", None, 5), ("taylor_saga", RATE, 1)],
)
def test_one_output_on_sparse_float32_rows(method, rate, batch_size):
    """These have a layout of their own. The rows' lengths go past two whole vectors."""
    rng = np.random.default_rng(0)
    X = rng.random((50, 40), np.float32) * (rng.random((50, 40)) < np.linspace(0, 1, 50)[:, None])
    settings = {"noise": nv.Dropout(0.3), "l2": 0.05, "intercept": True}
    problem = nv.Problem(sp.csr_array(X), rng.random(50) < 0.4, **settings)
    arguments = {"optimizer": method, "key": jax.random.key(0), "epochs": 4}
    assert_same_run(problem, arguments | {"learning_rate": rate, "batch_size": batch_size}, 2e-4)


@pytest.mark.parametrize("l2", [0.0, 0.05])
@pytest.mark.parametrize("batch_size", [1, 5])
@pytest.mark.parametrize("width", [16, 31, 48])
def test_the_lanes_that_only_fill_a_vector_change_nothing(width, batch_size, l2):
    """They step on a spare column, which begins a vector if the width is a multiple of that."""
    rng = np.random.default_rng(0)
    X = rng.random((50, width), np.float32) * (rng.random((50, width)) < 0.4)
    X[:, 0] = 0
    settings = {"y": rng.random(50) < 0.4, "noise": nv.Dropout(0.3), "l2": l2}
    arguments = {"key": jax.random.key(0), "epochs": 4, "batch_size": batch_size}
    whole, wider = (
        nv.fit(nv.Problem(sp.csr_array(x), **settings), "ssaga", **arguments).params.coef
        for x in (X, np.pad(X, ((0, 0), (0, 3))))
    )
    assert np.abs(whole).max() > 0.01
    np.testing.assert_allclose(whole, wider[:width], atol=1e-5, equal_nan=False)


def test_every_random_run_ends_well_in_the_kernel():
    """It compiles nothing, so it is cheap under the sanitizers."""
    for seed in range(231):
        problem, arguments = random_run(seed, np.float32)
        assert not nv.fit(problem, **arguments).diverged


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_stream_takes_the_steps_of_the_scan(x64, monkeypatch, form):
    rng = np.random.default_rng(0)
    X, y = rng.random((150, 9)) * (rng.random((150, 9)) < 0.5), rng.integers(3, size=150)
    settings = {"loss": "softmax", "noise": nv.Dropout(0.3), "l2": 0.01, "intercept": True}
    chunks = [nv.Problem(form(X[x]), y[x], **settings) for x in (slice(83), slice(83, None))]

    def answer():
        stream = streaming.start(chunks[0], None, jax.random.key(0))
        return streaming.take_in(chunks[1], streaming.take_in(chunks[0], stream)[0])[1].coef

    expected = answer()
    monkeypatch.setattr(streaming, "KernelRun", None)
    monkeypatch.setattr(placement, "suits_epoch_kernel", lambda problem: False)
    assert np.abs(expected).max() > 0.01
    np.testing.assert_allclose(answer(), expected, atol=1e-9)
