"""Fixtures that all tests share."""

import gc
import signal
from pathlib import Path

import jax
import numpy as np
import pytest
from sklearn.preprocessing import maxabs_scale, normalize

import noisyvr_jax as nv

jax.config.update("jax_num_cpu_devices", 4)
gc.set_threshold(50_000)  # Tracing makes so many objects that collecting took 4% of the time.

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile every test as for users")


@pytest.fixture(autouse=True)
def room_for_programs():
    """Linux allows a process 65,530 memory maps, and each compiled kernel may hold some."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def ctrl_c():
    """A shell starts background jobs with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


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


@pytest.fixture(autouse=True)
def quick_compilation(request, monkeypatch):
    """Without LLVM's optimisations, compiling takes half the time, and running twice as long.

    That suits small problems. Tests on real data, and those marked `optimised`, keep them.
    """
    asked = request.config.getoption("optimised") or request.node.get_closest_marker("optimised")
    quick = not (asked or "raw_data" in request.fixturenames)
    jax.config.update("jax_disable_most_optimizations", quick)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(quick))  # For child processes.


@pytest.fixture
def compilations():
    """A list that grows by one for each program that is compiled."""
    events = []

    def record(event, duration, **kwargs):
        if event.endswith("backend_compile_duration"):
            events.append(kwargs.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(record)
    jax.jit(lambda x: x + 1)(0.0)
    assert events, "the counter does not see compilations"
    events.clear()
    return events
