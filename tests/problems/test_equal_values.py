"""Large sparse rows whose entries are all equal keep one value, and act as any others do."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.sharding import Mesh

import noisyvr_jax as nv
from noisyvr_jax.problems import inputs

RNG = np.random.default_rng(0)
X = sp.csr_array(0.3 * (RNG.random((40, 30)) < RNG.random((40, 1)) ** 2))
Y = RNG.random(40) < 0.5


def both(monkeypatch, X, **settings):
    def build():
        return nv.Problem(X, Y, noise=nv.Dropout(0.3), l2=0.1, **settings)

    plain = build()
    monkeypatch.setattr(inputs, "MANY_ENTRIES", 1)
    return plain, build()


def size(problem):
    return sum(np.size(x) for x in jax.tree.leaves(problem))


def test_the_objective_is_the_same_from_less_memory(monkeypatch):
    plain, lean = both(monkeypatch, X, loss="squared")
    params = nv.Params(np.linspace(-1, 1, 30))
    assert size(lean) == size(plain) - X.nnz + 1
    np.testing.assert_allclose(lean.objective(params), plain.objective(params), rtol=1e-6)


def test_one_other_value_keeps_them_all(monkeypatch):
    other = X.copy()
    other.data[-1] = 0.4
    plain, lean = both(monkeypatch, other)
    assert size(lean) == size(plain)


@pytest.mark.parametrize(("method", "sharded"), [("smiso", False), ("ssaga", True)])
def test_runs_are_the_same(monkeypatch, method, sharded):
    mesh = Mesh(np.array(jax.devices()), ("data",)) if sharded else None
    settings = {"key": jax.random.key(0), "epochs": 2, "learning_rate": 0.1, "mesh": mesh}
    plain, lean = (nv.fit(problem, method, **settings) for problem in both(monkeypatch, X))
    assert np.abs(plain.params.coef).max() > 0.01
    for a, b in zip(jax.tree.leaves(lean), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-6)
