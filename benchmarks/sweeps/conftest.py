"""Long sweeps and runs on real data: `pytest -n 2 benchmarks/sweeps`.

They take their oracles, their checks and their fixtures from `tests/`.
"""

import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.preprocessing import maxabs_scale, normalize

import noisyvr_jax as nv

ROOT = Path(__file__).resolve().parents[2]
SHARED_DATA = ROOT.parent / "shared" / "data"

sys.path += map(str, [ROOT, *sorted({x.parent for x in ROOT.glob("tests/**/test_*.py")})])
pytest_plugins = ["tests.conftest", "tests.solver.conftest"]


@pytest.fixture
def raw_data():
    """Loads a real data set by name, as it is stored. Skips where the files are absent."""

    def load(name):
        if not SHARED_DATA.is_dir():
            pytest.skip("the real data sets are not beside the checkout")
        width = 1_000_000 if name == "avazu10k" else None
        return nv.load_svmlight(SHARED_DATA / f"{name}.svm.gz", n_features=width)

    return load


@pytest.fixture
def reference_data(raw_data):
    """Loads a data set as the reference results use it: binary, with rows of unit norm."""

    def load(name):
        X, y = raw_data(name)
        if name == "covtype15k":
            X, y = maxabs_scale(X), y <= 3
        if name == "news20":
            y = y <= 10
        return normalize(X), np.where(y > 0, 1, -1)

    return load
