"""What compiling costs. Each measure yields the rows of one table."""

import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from paper_experiments.reference import L2

import noisyvr_jax as nv
from speed_measures.processes import in_new_process, peak_bytes
from speed_measures.solvers import seconds
from speed_measures.tables import Rows
from speed_measures.workloads import available, load, problem_of


def _default_grid(X: Any, y: np.ndarray) -> tuple[float, float]:
    """The seconds that sixteen default fits take to compile, and then to run."""

    def train(problem: nv.Problem, l2: jax.Array, p: jax.Array) -> nv.Params:
        return nv.fit(problem.replace(l2=l2, noise=nv.Dropout(p)), key=jax.random.key(0)).params

    grid = jax.jit(jax.vmap(train, (None, 0, 0)))
    settings = np.meshgrid(np.geomspace(1e-3, 1e-6, 4), np.linspace(0.1, 0.55, 4))
    arguments = problem_of(X, y), *(np.float32(x.ravel()) for x in settings)
    first, later = seconds(lambda: grid(*arguments)), seconds(lambda: grid(*arguments))
    return first - later, later


def _first_scan() -> float:
    """Adam on the logistic loss with dropout, as a user of optax would write it."""
    X, y, adam = np.ones((1000, 100), np.float32), np.ones(1000, np.float32), optax.adam(0.01)

    def loss(coef: jax.Array, X: jax.Array, y: jax.Array, key: jax.Array) -> jax.Array:
        row_key, noise_key = jax.random.split(key)
        rows = jax.random.randint(row_key, (32,), 0, len(y))
        noisy = X[rows] * jax.random.bernoulli(noise_key, 0.7, (32, X.shape[1])) / 0.7
        return optax.sigmoid_binary_cross_entropy(noisy @ coef, y[rows]).mean() + L2 * coef @ coef

    @jax.jit
    def train(X: jax.Array, y: jax.Array, key: jax.Array) -> jax.Array:
        def step(carry: Any, key: jax.Array) -> Any:
            updates, state = adam.update(jax.grad(loss)(carry[0], X, y, key), carry[1])
            return (optax.apply_updates(carry[0], updates), state), None

        coef = jnp.zeros(X.shape[1])
        return jax.lax.scan(step, (coef, adam.init(coef)), jax.random.split(key, 100))[0][0]

    return seconds(lambda: train(X, y, jax.random.key(0)))


def compiling(folder: Path | None) -> Rows:
    """A default grid under `jit(vmap(...))` and a plain optax scan, each in a new process."""
    for name in available(["polarity", "a9a"], folder):
        compiles, runs = in_new_process(_default_grid, *load(name, folder))
        scan = in_new_process(_first_scan)
        yield {"Data": name, "Compiling / the scan's": compiles / scan, "A call, s": runs}


def _first_epochs(work: str, X: Any, y: np.ndarray) -> float:
    """From arrays."""
    key, lazy = (
        jax.random.key(0),
        nv.lazy(optax.chain(nv.scale_by_ssaga(len(y)), optax.adagrad(0.3))),
    )

    def train(problem: nv.Problem, l2: jax.Array, p: jax.Array) -> nv.Params:
        return nv.fit(
            problem.replace(l2=l2, noise=nv.Dropout(p)), "ssaga", key=key, epochs=3
        ).params

    settings = np.float32([np.geomspace(1e-3, 1e-6, 16), np.linspace(0.1, 0.55, 16)])
    call = {
        "Scan of S-SAGA": lambda: nv.fit(
            problem_of(X, y), "ssaga", key=key, epochs=3, backend="jax"
        ),
        "lazy": lambda: nv.fit(problem_of(X, y), lazy, key=key, epochs=3),
        "Grid": lambda: jax.jit(jax.vmap(train, (None, 0, 0)))(problem_of(X, y), *settings),
    }[work]
    return seconds(call)


def epochs_first(folder: Path | None) -> Rows:
    """First calls that compile, over a plain optax scan's. Each is the best of three processes."""
    works = "Scan of S-SAGA", "lazy", "Grid"
    for name in available(["polarity", "a9a"], folder):
        calls = [(_first_scan,), *((_first_epochs, work, *load(name, folder)) for work in works)]
        scan, *times = np.min([[in_new_process(*call) for call in calls] for _ in range(3)], axis=0)
        yield {"Data": name, "Scan, s": scan} | dict(zip(works, times / scan, strict=True))


def _memory_by_shape(loss: str) -> list[int]:
    rng, peaks = np.random.default_rng(0), []
    for width in range(3, 103):
        X = rng.normal(size=(200 + width, width)) / width**0.5
        with warnings.catch_warnings(action="ignore"):
            nv.fit(problem_of(X, X[:, 0] > 0, loss=loss).replace(l2=0.1), key=jax.random.key(0))
        peaks.append(peak_bytes() // 2**20)
    return peaks


def shapes(folder: Path | None) -> Rows:
    """Peak MiB of a process that fits dense tables of 100 widths by the default call."""
    for objective, loss in {"Exact": "logistic", "Sampled": "squared_hinge"}.items():
        peaks = in_new_process(_memory_by_shape, loss)
        yield {"Objective": objective} | {f"After {k}": peaks[k - 1] for k in (1, 25, 50, 75, 100)}
