"""For one key and the same settings, the kernel takes the scan's steps."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import noisyvr_jax as nv
from noisyvr_jax import kernels

pytestmark = pytest.mark.skipif(kernels.extension is None, reason="the kernels are not built")

METHODS = ["sgd", "ssag", "ssaga", "taylor_saga", "smiso", "taylor_saga", "running"]
LOSSES = ["logistic", "softmax", "squared", "smooth_hinge", "squared_hinge", "poisson"]
LOSSES += ["gamma", nv.Tweedie(1.4), nv.Huber(0.7), "softmax", "auc"]


def random_run(seed, dtype=np.float64):
    """A problem and `fit`'s arguments. Consecutive seeds go through the pairs of method and loss."""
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


@pytest.mark.parametrize(
    "seed", [*range(11), *(pytest.param(x, marks=pytest.mark.slow) for x in range(11, 77))]
)
def test_the_kernel_takes_the_steps_of_the_scan(x64, seed):
    assert_same_run(*random_run(seed), 1e-9)


@pytest.mark.parametrize("seed", range(100, 104))
def test_in_float32_too(seed):
    assert_same_run(*random_run(seed, np.float32), 2e-4)
