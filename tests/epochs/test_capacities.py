"""On ragged rows a step is compiled for several sizes, and gives what the largest alone would."""

import re

import jax
import numpy as np
import optax
import pytest
import scipy.sparse

import noisyvr_jax as nv
from noisyvr_jax.epochs import scan

N, D, KEY = 1024, 1234, jax.random.key(0)
RNG = np.random.default_rng(0)
LENGTHS = np.r_[0, 1200, RNG.lognormal(1.5, 1, N - 2).astype(int)]
X = scipy.sparse.csr_array(RNG.random((N, D)).argsort(axis=1) < LENGTHS[:, None]) / 30
Y = RNG.integers(2, size=N)
PROBLEM = nv.Problem(X, Y, noise=nv.Dropout(0.3), l2=1e-3, intercept=True)


def lazy_chain():
    return nv.lazy(optax.chain(nv.scale_by_ssag(), optax.adagrad(0.3)))


@pytest.fixture
def sizes(monkeypatch):
    """Those of each epoch that is traced."""
    seen, choose = [], scan.capacities
    monkeypatch.setattr(scan, "capacities", lambda *x: seen.append(choose(*x)) or seen[-1])
    return seen


def assert_same_params(a, b):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), a.params, b.params)


@pytest.mark.parametrize("batch_size", [1, 8])
def test_the_scan_takes_the_steps_that_it_takes_on_dense_rows(batch_size, sizes):
    settings = {"key": KEY, "epochs": 2, "batch_size": batch_size}
    opt = optax.chain(nv.scale_by_ssaga(N), optax.sgd(0.5))
    found = nv.fit(PROBLEM, opt, **settings)
    assert len(sizes[-1]) > 2
    assert_same_params(found, nv.fit(PROBLEM.replace(X=X.toarray()), opt, **settings))


@pytest.mark.parametrize("case", ["auc", "mesh", "grid"])
def test_a_lazy_chain_takes_the_steps_of_padded_rows(case, sizes, monkeypatch):
    problem = PROBLEM.replace(loss="auc") if case == "auc" else PROBLEM
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("rows",)) if case == "mesh" else None

    def run():
        def fit(key):
            return nv.fit(problem, lazy_chain(), key=key, epochs=2, batch_size=4, mesh=mesh)

        return jax.vmap(fit)(jax.random.split(KEY, 3)) if case == "grid" else fit(KEY)

    found = run()
    assert len(sizes[-1]) > 2
    monkeypatch.setattr(scan, "capacities", lambda problem, method: [None])
    assert_same_params(found, run())


@pytest.mark.optimised
def test_no_step_copies_an_array_of_columns():
    def run(key):
        return nv.fit(PROBLEM, lazy_chain(), key=key, epochs=1, batch_size=4).params

    text = jax.jit(run).lower(KEY).compile().as_text()
    loops = text[: text.index("\nENTRY")]
    assert len(re.findall(rf"s32\[{D}\]\S* scatter\(", loops)) > 2  # One for each size.
    assert not re.search(rf"\[{D}\]\S* copy\(", loops)
