"""The kernels give the results of JAX and SciPy, at every width and on any number of threads."""

import importlib
import multiprocessing
import os
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from glm import targets

import noisyvr_jax as nv
from noisyvr_jax import kernels
from noisyvr_jax.problems import placement
from noisyvr_jax.problems.host_rows import HostRows
from noisyvr_jax.problems.rows import magnitude, squared, unchanged
from noisyvr_jax.solver.passes import JaxPasses, KernelPasses

pytestmark = pytest.mark.skipif(kernels.extension is None, reason="the kernels are not built")

KEY = jax.random.key(0)
ROWS, COLUMNS = 60, 13
LEVELS = np.r_[0, np.linspace(0.1, 0.5, COLUMNS - 1)]


@pytest.fixture
def widths(monkeypatch):
    """Makes each build that this processor runs the one in use, in turn."""

    def each():
        for name in kernels.extension.runnable_widths():
            monkeypatch.setattr(
                kernels, "extension", importlib.import_module(f"noisyvr_kernels.{name}")
            )
            yield name

    return each


def counts(rows, columns, share=0.4):
    rng = np.random.default_rng(0)
    X = rng.poisson(2, (rows, columns)) * (rng.random((rows, columns)) < share) * 0.5
    X[0], X[1] = 0, 7.5
    return X


def a_pass(passes, point, digits, rough):
    found = passes.evaluate(point.copy(), digits, rough)
    hessian = passes.hessian(point, found, passes.regulariser.l2)
    return found.value, found.gradient, hessian.ridge, hessian.loss_product(np.cos(point), 1e300)


@pytest.mark.parametrize(
    ("loss", "noise", "form"),
    [
        ("logistic", None, np.asarray),
        ("logistic", nv.Dropout(0.5), sp.csr_array),
        ("logistic", nv.Dropout(LEVELS), np.asarray),
        ("logistic", nv.Poisson(2 * LEVELS), sp.csr_array),
        ("logistic", nv.Gaussian(LEVELS), sp.csr_array),
        ("poisson", None, sp.csr_array),
        ("poisson", nv.Dropout(0.3), np.asarray),
        ("gamma", nv.Poisson(0.5), np.asarray),
        (nv.Tweedie(1.4), nv.Dropout(LEVELS), sp.csr_array),
        (nv.Tweedie(1.4), nv.Poisson(LEVELS), sp.csr_array),
        ("squared", nv.Poisson(0.5), sp.csr_array),
        ("softmax", None, sp.csr_array),
    ],
)
def test_a_pass_is_that_of_the_formula_in_jax(x64, widths, loss, noise, form):
    X, rng = counts(ROWS, COLUMNS), np.random.default_rng(1)
    y = targets(loss, rng.normal(size=ROWS), rng)
    data = {"sample_weight": np.arange(ROWS) % 4, "offset": rng.normal(size=ROWS) / 2}
    settings = {"loss": loss, "noise": noise, "l2": 0.1, "intercept": True} | data
    tasks = [(nv.Problem(form(X.astype(t)), y, **settings)) for t in (float, np.float32)]
    formula = JaxPasses(tasks[0], np.dtype(float))
    direction = rng.normal(size=(COLUMNS + 1, *tasks[0].output_shape))
    # Large coefficients cut moves short, and make the loss of some rows linear.
    points = [size * direction for size in ((0, 0.1, 1, 8) if loss == "logistic" else (0, 0.1))]
    # Up to 13 digits, a quadrature is taken in float32.
    cases = [(36.0, False, 1e-10), (12.0, False, 3e-4)] + [
        (12.0, True, 1e-10)
    ] * formula.has_entry_quadrature
    for digits, rough, error in cases:
        expected = [a_pass(formula, x, 36.0, rough) for x in points]
        for _ in widths():
            for task, least in zip(tasks, (0, 1e-5), strict=True):
                with placement.on_host(task) as host:
                    found = [a_pass(KernelPasses(host), x, digits, rough) for x in points]
                for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
                    np.testing.assert_allclose(a, b, atol=max(error, least) * (1 + np.abs(b).max()))


def matrix_of(X, threads=2):
    arrays = (X.data, X.indptr, X.indices) if sp.issparse(X) else (X, None, None)
    return HostRows(*arrays, X.shape[1], kernels.extension.Team(threads))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("shape", [(2, 1), (3, 70), (9000, 37)])
def test_products_are_those_of_numpy(widths, dtype, form, shape):
    X, rng = counts(*shape) * (-1) ** np.arange(shape[1]), np.random.default_rng(1)
    A, h = np.c_[X, np.ones(len(X))], rng.random(len(X)) * (np.arange(len(X)) % 5 > 0)
    kept, mean = np.arange(0, shape[1], 3), A.mean(axis=0)

    def check(found, expected, error=1e-12):
        np.testing.assert_allclose(found, expected, atol=error * (1 + np.abs(expected).max()))

    for _ in widths():
        matrix = matrix_of(form(X.astype(dtype)))
        for transform, raised in {unchanged: X, squared: X**2, magnitude: abs(X)}.items():
            for outputs in ((), (3,), (19,), (40,)):
                v, a = (rng.normal(size=(size, *outputs)) for size in shape[::-1])
                check(matrix.times(v, transform), raised @ v)
                check(matrix.column_sums(a, transform), raised.T @ a)
                check(matrix.times(v, transform, quick=True), raised @ v, 1e-5)
                check(matrix.column_sums(a, transform, quick=True), raised.T @ a, 1e-5)
        check(matrix.moments(-h, h), [-h @ X, h @ X, h @ X**2])
        check(matrix.hessian_product(h, mean), h * (A @ mean) @ A)
        check(matrix.gram(np.arange(len(X)), h, mean), h * (A - mean).T @ (A - mean))
        check(matrix.only(kept).dense(np.arange(len(X))), X[:, kept])


@pytest.mark.parametrize("size", [1, 7, 70])
def test_inner_products_and_their_factor_are_those_of_numpy(widths, size):
    X = np.random.default_rng(0).normal(size=(size, 75))
    for _ in widths():
        np.testing.assert_allclose(square := matrix_of(X).inner_products(), X @ X.T, atol=1e-12)
        kernels.extension.cholesky(square)
        np.testing.assert_allclose(np.tril(square), np.linalg.cholesky(X @ X.T), atol=1e-10)
        kernels.extension.cholesky(square := -X @ X.T)
        assert np.isnan(square[-1, -1])


def test_entries_that_are_all_equal_may_be_kept_as_one(widths):
    X, v = sp.csr_array(counts(50, 20) > 0) * np.float32(0.25), np.arange(20.0)
    for _ in widths():
        team, value = kernels.extension.Team(1), np.asarray(X.data[0])
        np.testing.assert_allclose(
            HostRows(value, X.indptr, X.indices, X.shape[1], team).times(v), X @ v
        )


@pytest.mark.parametrize("size", [1e30, np.inf, np.nan])
@pytest.mark.parametrize("noise", [None, nv.Dropout(0.5), nv.Poisson(1.0), nv.Gaussian(1.0)])
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_wild_coefficients_give_no_small_objective(loss, noise, size):
    problem = nv.Problem(sp.csr_array(counts(8, 5)), np.arange(8) % 2, loss=loss, noise=noise)
    with placement.on_host(problem) as host:
        point = size * np.array([1, -1, 1e-3, 1, 1, 0])
        assert not KernelPasses(host).evaluate(point, 20.0).value < 1e3


def large_problem():
    X = sp.csr_array(counts(4000, 200, 0.2))
    return nv.Problem(X, np.arange(4000) % 3 == 0, noise=nv.Dropout(0.3), l2=1e-3, intercept=True)


def test_the_answer_does_not_depend_on_the_number_of_threads(monkeypatch):
    answers = []
    for threads in (1, 2, 7):
        monkeypatch.setattr(kernels, "thread_count", lambda threads=threads: threads)
        with placement.on_host(large_problem()) as host:
            answers.append(a_pass(KernelPasses(host), np.sin(np.arange(201)) / 9, 12.0, False))
    for other in answers[1:]:
        jax.tree.map(np.testing.assert_array_equal, other, answers[0])


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="it counts Linux's threads")
@pytest.mark.parametrize(("limit", "most"), [("1", 1), ("3,2", 3), ("64", 8), ("", 8), ("x", 8)])
def test_threads_obey_omp_num_threads(monkeypatch, limit, most):
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8))
    with placement.on_host(large_problem()) as host:
        before = set(os.listdir("/proc/self/task"))
        KernelPasses(host).evaluate(np.zeros(201), 12.0)
        assert len(set(os.listdir("/proc/self/task")) - before) == most - 1


@pytest.mark.filterwarnings("ignore:.*fork")
def test_products_go_on_after_a_fork():
    X, v = sp.csr_array(counts(9000, 37)), np.ones(37)

    def multiply():
        np.testing.assert_array_equal(matrix_of(X).times(v), X @ v)

    multiply()
    (child := multiprocessing.get_context("fork").Process(target=multiply, daemon=True)).start()
    child.join(60)
    assert child.exitcode == 0


def test_arrays_that_do_not_fit_are_refused():
    X, team = sp.csr_array(counts(5, 4)), kernels.extension.Team(1)
    for indptr, columns in [
        (X.indptr[:-1], X.indices),
        (X.indptr[::-1].copy(), X.indices),
        (X.indptr, X.indices[:-1]),
        (X.indptr, X.indices + 1),
        (X.indptr, X.indices - 1),
    ]:
        with pytest.raises(ValueError, match=r"rows|column"):
            kernels.extension.Rows64(team, *X.shape, X.data, indptr, columns)
    with pytest.raises(ValueError, match="wrong size"):
        matrix_of(X).hessian_product(np.ones(5), np.ones(4))
