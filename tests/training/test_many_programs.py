"""A process that fits many shapes keeps a bounded number of programs."""

import functools
import gc
from pathlib import Path

import jax
import numpy as np
import pytest

import noisyvr_jax as nv
from noisyvr_jax import _programs

MAPS = Path("/proc/self/maps")


def count_maps():
    gc.collect()
    return len(MAPS.read_bytes().splitlines())


def check_ridge(width):
    rng = np.random.default_rng(width)
    X, y = rng.normal(size=(40, width)), rng.normal(size=40)
    result = nv.fit(nv.Problem(X, y, loss="squared", l2=0.1), key=jax.random.key(0), epochs=200)
    expected = np.linalg.solve(X.T @ X / 40 + 0.1 * np.eye(width), X.T @ y / 40)
    np.testing.assert_allclose(result.params.coef, expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.skipif(not MAPS.exists(), reason="the limit on memory maps is Linux's")
def test_old_programs_are_freed_and_the_users_own_are_not(monkeypatch, compilations):
    small = functools.lru_cache(2)(_programs._program.__wrapped__)
    monkeypatch.setattr(_programs, "_program", small)
    own = jax.jit(lambda x: x + 1)
    own(0.0)
    check_ridge(2)
    before = count_maps()
    check_ridge(3)
    a_fit = count_maps() - before
    assert a_fit > 0
    for width in range(4, 9):
        check_ridge(width)
    assert count_maps() < before + 3 * a_fit
    compilations.clear()
    own(0.0), check_ridge(8)
    assert not compilations
