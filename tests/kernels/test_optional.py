"""A call gives one answer with the kernels, without them, and with `backend="jax"`."""

import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from glm import Listed

import noisyvr_jax as nv
from noisyvr_jax import kernels
from noisyvr_jax.problems import placement
from noisyvr_jax.training import optimum

KEY = jax.random.key(0)
X = np.float32(np.random.default_rng(0).exponential(size=(40, 4)) * [1, 10, 0.1, 1])
SETTINGS = {"noise": nv.Dropout(0.3), "l2": 0.01, "penalty": nv.L1(0.01), "intercept": True}
Y = np.where(X[:, 0] + np.sin(np.arange(40)) > 1, 1.0, -1.0)

needs_kernels = pytest.mark.skipif(kernels.extension is None, reason="the kernels are not built")


def assert_optimal(result):
    assert result.converged and Listed(X, Y, **SETTINGS).gap(result.params) < 1e-5


def test_without_the_kernels_calls_work_and_the_first_says_how_to_get_them(monkeypatch, caplog):
    monkeypatch.setattr(kernels, "extension", None)
    optimum._say_how_to_build.cache_clear()
    problem = nv.Problem(X, Y, **SETTINGS)
    assert_optimal(nv.fit(problem, key=KEY, backend="jax"))
    assert not caplog.messages
    assert_optimal(result := nv.fit(problem, key=KEY))
    assert_optimal(jax.jit(lambda problem: nv.fit(problem, key=KEY))(problem))
    expected = Listed(X, Y, **SETTINGS)(result.params)
    assert problem.objective(result.params) == pytest.approx(expected, rel=1e-6)
    assert len(caplog.messages) == 1 and "C++17 compiler" in caplog.text


@needs_kernels
def test_a_trace_calls_back_once_unless_it_is_kept_in_jax():
    problem = nv.Problem(X, Y, **SETTINGS)
    auto, kept = (jax.jit(lambda x, b=b: nv.fit(x, key=KEY, backend=b)) for b in ("auto", "jax"))
    texts = [call.lower(problem).as_text() for call in (auto, kept)]
    assert [sum("custom_call" in x and "callback" in x for x in t.splitlines()) for t in texts] == [
        1,
        0,
    ]
    assert_optimal(auto(problem))
    assert_optimal(kept(problem))


@needs_kernels
def test_kernels_that_were_built_from_other_sources_are_not_used(monkeypatch):
    assert kernels._load() is kernels.extension
    monkeypatch.setattr(kernels.extension, "source_digest", "0")
    assert kernels._load() is None


def test_the_choices_for_an_accelerator_give_the_same_answer(monkeypatch):
    """On this device, with rows that count as too many to fetch."""
    as_on_an_accelerator(monkeypatch)
    monkeypatch.setattr(optimum, "KernelPasses", None)
    problem, listed = (
        nv.Problem(sp.csr_array(X[1:]), Y[1:], **SETTINGS),
        Listed(X[1:], Y[1:], **SETTINGS),
    )
    result = nv.fit(problem, key=KEY)
    assert result.converged and listed.gap(result.params) < 1e-5
    assert problem.objective(result.params) == pytest.approx(listed(result.params), rel=1e-6)
    assert listed.gap(nv.fit(problem, key=KEY, epochs=20, resume=result).params) < 1e-2


def test_an_unknown_backend_is_refused():
    with pytest.raises(ValueError, match=r"backend 'gpu'.*auto, jax"):
        nv.fit(nv.Problem(X, Y), key=KEY, backend="gpu")


def as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(placement, "_is_cheap_to_fetch", lambda problem: False)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_named_rate_means_the_same_on_an_accelerator(monkeypatch, form):
    rows, y = nv.datasets.make_click_log(4096, 30, 4)
    problem = nv.Problem(form(rows.toarray()), y, noise=nv.Dropout(0.3), l2=1e-3)
    settings = {"key": KEY, "epochs": 2, "learning_rate": nv.inverse_time(2e3, 1e4)}
    expected = nv.fit(problem, "ssaga", **settings)
    as_on_an_accelerator(monkeypatch)
    found = nv.fit(problem, "ssaga", **settings)
    np.testing.assert_allclose(found.params.coef, expected.params.coef, atol=1e-4)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.optimised
def test_default_steps_suit_the_batch_of_an_accelerator(monkeypatch, form):
    rows, y = nv.datasets.make_click_log(32768, 200, 8)
    problem = nv.Problem(form(rows.toarray()), y, noise=nv.Dropout(0.3), l2=1e-4)
    best = problem.objective(nv.fit(problem, key=KEY).params)
    with monkeypatch.context() as patch:
        as_on_an_accelerator(patch)
        found = nv.fit(problem, key=KEY, epochs=10)
    assert found.state.step == 10 * 128
    assert problem.objective(found.params) - best < 1e-4


FORKING = """
import multiprocessing, jax, numpy as np, noisyvr_jax as nv
X, y = nv.datasets.make_click_log(600, 40, 5)
key = jax.random.key(0)

def fit(loss):
    problem = nv.Problem(X, y, loss=loss, noise=nv.Dropout(0.3), l2=1e-2, intercept=True)
    return np.asarray(nv.fit(problem, key=key).params.coef)

losses = ["softmax", "squared_hinge", "auc"]
expected = list(map(fit, losses))
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert all(map(np.array_equal, pool.map_async(fit, losses).get(120), expected))
"""


@needs_kernels
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
def test_a_sampled_fit_runs_in_a_forked_child():
    subprocess.run([sys.executable, "-W", "ignore", "-c", FORKING], check=True, timeout=300)
