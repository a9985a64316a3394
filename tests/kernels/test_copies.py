"""A pass over a fixed sample: the kernel, JAX's version, and the sample once it is stored."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import noisyvr_jax as nv
from noisyvr_jax import kernels
from noisyvr_jax.exact import copies
from noisyvr_jax.exact.objective import evaluate
from noisyvr_jax.problems import placement
from noisyvr_jax.problems.sampling import FixedSample

pytestmark = [
    pytest.mark.skipif(kernels.extension is None, reason="The kernels are not built."),
    pytest.mark.usefixtures("x64"),
]
N, D = 21, 7
LEVELS = np.linspace(0, 0.6, D)
CASES = {
    "softmax": ("softmax", nv.Dropout(LEVELS), sp.csr_array, 1024),
    "softmax, filled": ("softmax", nv.Gaussian(0.5), sp.csr_array, 8),
    "smooth hinge": ("smooth_hinge", nv.Poisson(LEVELS), np.asarray, 64),
    "squared hinge": ("squared_hinge", nv.Gaussian(LEVELS), np.asarray, 1),
    "huber": (nv.Huber(0.7), nv.Dropout(0.3), sp.csr_array, 32),
}


def sampled_task(case, dtype=np.float64):
    (loss, noise, form, count), rng = CASES[case], np.random.default_rng(0)
    X = rng.poisson(1, (N, D)) * (np.arange(N) != 3)[:, None]
    y = {"softmax": np.arange(N) % 5, "huber": rng.normal(size=(N, 2))}.get(case.split(",")[0])
    y, weights = np.arange(N) % 2 if y is None else y, rng.random(N) * (np.arange(N) != 5)
    settings = {"loss": loss, "noise": noise, "sample_weight": weights, "intercept": True}
    problem = nv.Problem(form(X.astype(dtype)), y, offset=rng.normal(size=N), **settings)
    params = jax.tree.map(lambda x: rng.normal(0, 0.5, x.shape), problem.init_params())
    sample = FixedSample(np.uint32([1, 2]), np.int32(count))
    return problem.with_fields(sample=sample), params


def in_kernel(task, params):
    with placement.on_host(task) as host:
        return evaluate(host, params, 2)


def assert_same(found, wanted, tolerance=1e-9):
    for a, b in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("case", CASES)
def test_the_kernel_has_the_value_and_the_gradient_of_the_stored_sample(case):
    task, params = sampled_task(case)
    with placement.on_host(task) as host:
        stored = copies.stored(host, int(task.sample.copies))
    assert_same(in_kernel(task, params)[:2], in_kernel(stored, params)[:2])


@pytest.mark.parametrize("case", ["softmax", "softmax, filled", "squared hinge", "huber"])
def test_float32_rows_give_the_same_pass(case):
    assert_same(*(in_kernel(*sampled_task(case, x))[:3] for x in (np.float32, np.float64)), 1e-4)


@pytest.mark.parametrize("case", CASES)
def test_jax_gives_the_same_pass(case):
    task, params = sampled_task(case)
    assert_same(in_kernel(task, params), jax.jit(evaluate, static_argnums=2)(task, params, 2))


def test_each_entry_is_kept_in_its_share_of_the_copies():
    problem = nv.Problem(np.ones((2, D)), [0, 1], loss="smooth_hinge", noise=nv.Dropout(LEVELS))
    task = problem.with_fields(sample=FixedSample(np.uint32([3, 4]), np.int32(256)))
    with placement.on_host(task) as host:
        kept = copies.stored(host, 256).rows.values.reshape(256, 2, D) != 0
    assert abs(kept.mean(axis=0) - (1 - LEVELS)).max() <= 1 / 256
