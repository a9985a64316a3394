"""Fixtures that all tests share."""

import gc
import os
import signal
from pathlib import Path

import jax
import pytest
from threadpoolctl import threadpool_limits

jax.config.update("jax_num_cpu_devices", 4)
gc.set_threshold(50_000)  # Tracing makes so many objects that collecting took 4% of the time.


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile every test as for users")


def pytest_configure():
    """The workers fill the cores, so a second thread of BLAS would only spin."""
    threadpool_limits(1, "blas")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # For libraries that load later, and child processes.


def pytest_collection_finish():
    gc.freeze()  # The collector need not walk the imported modules again.


def listen_for_compilations(events):
    def record(event, duration, **kwargs):
        if event.endswith("backend_compile_duration"):
            events.append(kwargs.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(record)
    return events


@pytest.fixture(scope="session")
def recent_programs():
    return listen_for_compilations([])


@pytest.fixture(autouse=True)
def room_for_programs(recent_programs):
    """Linux allows a process 65,530 memory maps, and each compiled kernel may hold some."""
    maps = Path("/proc/self/maps")
    if recent_programs and maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()
    recent_programs.clear()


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
    events = listen_for_compilations([])
    jax.jit(lambda x: x + 1)(0.0)
    assert events, "the counter does not see compilations"
    events.clear()
    return events
