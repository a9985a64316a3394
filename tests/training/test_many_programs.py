"""A process that fits many shapes stays under the system's limit on memory maps."""

import gc
from pathlib import Path

import jax
import numpy as np
import pytest

import noisyvr_jax as nv
from noisyvr_jax import _memory

MAPS = Path("/proc/self/maps")


def count_maps():
    return len(MAPS.read_bytes().splitlines())


def check_ridge(width):
    rng = np.random.default_rng(width)
    X, y = rng.normal(size=(40, width)), rng.normal(size=40)
    result = nv.fit(nv.Problem(X, y, loss="squared", l2=0.1), key=jax.random.key(0), epochs=200)
    expected = np.linalg.solve(X.T @ X / 40 + 0.1 * np.eye(width), X.T @ y / 40)
    np.testing.assert_allclose(result.params.coef, expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.skipif(not MAPS.exists(), reason="the limit is Linux's")
def test_programs_are_freed_near_the_limit(tmp_path, monkeypatch):
    jax.clear_caches()
    gc.collect()
    check_ridge(2)
    before = count_maps()
    check_ridge(3)
    a_fit = count_maps() - before
    assert a_fit > 0
    limit = int((count_maps() + a_fit / 2) / 0.75)
    (tmp_path / "limit").write_text(f"{limit}\n")
    monkeypatch.setattr(_memory, "_MAP_LIMIT", tmp_path / "limit")
    for width in range(4, 8):
        check_ridge(width)
        assert count_maps() < before + 3 * a_fit
