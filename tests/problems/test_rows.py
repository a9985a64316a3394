"""Every form of the rows has NumPy's products, in one block and in many."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import noisyvr_jax as nv
from noisyvr_jax import kernels
from noisyvr_jax.exact import copies, formula
from noisyvr_jax.problems import host_rows, placement, rows

N, D = 90, 40
RNG = np.random.default_rng(0)
LENGTHS = np.r_[0, 0, D, RNG.integers(4, size=N - 4), 0]  # Empty rows at both ends, and a long one.
X = RNG.normal(size=(N, D)) * (RNG.random((N, D)).argsort(axis=1) < LENGTHS[:, None])
Y, V, A = np.arange(N) % 2, RNG.normal(size=(D, 3)), RNG.normal(size=(N, 3))
both_forms = pytest.mark.parametrize("form", [np.asarray, sp.csr_array])


def use_small_blocks(monkeypatch):
    for module in (rows, copies, formula):
        monkeypatch.setattr(module, "block_entries", lambda: 64)
    monkeypatch.setattr(host_rows, "_SPARSE_ENTRIES", 32)
    monkeypatch.setattr(host_rows, "_DENSE_ENTRIES", 32)


def cubed(x, columns):
    return x**3 * (columns % 2)


def check_products(products):
    cubes = X**3 * (np.arange(D) % 2)
    expected = X @ V, X.T @ A, cubes @ V, (X * X).T @ A, X @ V, X.T @ X
    for found, wanted in zip(products, expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-11)


def products_of(matrix):
    v, a = matrix.xp.asarray(V), matrix.xp.asarray(A)
    return (
        *(matrix.times(v), matrix.column_sums(a)),
        *(matrix.times(v, cubed), matrix.column_sums(a, rows.squared)),
        matrix.map_dense(lambda x, ids: x @ v),
        matrix.sum_dense(lambda x, ids, real: (x.T * real) @ x),
    )


@both_forms
@pytest.mark.parametrize("is_cut", [False, True])
def test_products_in_jax(x64, monkeypatch, form, is_cut):
    matrix = nv.Problem(form(X), Y).rows
    if is_cut:
        use_small_blocks(monkeypatch)
        assert matrix.product_blocks(V)[0] > 1
    check_products(jax.jit(lambda matrix: products_of(matrix))(matrix))


@both_forms
def test_products_on_the_host_without_the_kernels(x64, monkeypatch, form):
    use_small_blocks(monkeypatch)
    monkeypatch.setattr(kernels, "extension", None)
    with placement.on_host(nv.Problem(form(X), Y)) as host:
        check_products(products_of(host.rows))


@pytest.mark.parametrize(
    ("form", "loss", "noise"),
    [
        (sp.csr_array, "logistic", nv.Dropout(0.5)),
        (sp.csr_array, "smooth_hinge", nv.Dropout(0.5)),
        (np.asarray, "smooth_hinge", nv.Gaussian(0.5)),
    ],
)
def test_the_objective_does_not_depend_on_the_blocks(x64, monkeypatch, form, loss, noise):
    problem, params = nv.Problem(form(X), Y, loss=loss, noise=noise), nv.Params(V[:, 0])
    expected = problem.objective(params, key=jax.random.key(0))
    use_small_blocks(monkeypatch)
    found = jax.jit(lambda x: x.objective(params, key=jax.random.key(0)))(problem)
    np.testing.assert_allclose(found, expected, rtol=1e-9)
