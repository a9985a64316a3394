"""The default call where the objective is only sampled, on rows with nearly flat directions."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from jax.sharding import Mesh
from sklearn.linear_model import LogisticRegression
from tiny_problems import KEY, signs, slow, well_posed

import noisyvr_jax as nv

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
L2 = 1e-3


def words_and_years(seed, outputs, n=1000, d=300):
    """Word counts, a year, a column that is nearly constant, and two that are nearly equal."""
    rng = np.random.default_rng(seed)
    words, hidden = rng.poisson(5 / d, (n, d)), rng.normal(size=(n, 3))
    start = rng.lognormal(5, 1, n)
    others = np.c_[2020 + 3 * hidden[:, 0], 30 + hidden[:, 1] / 3, start, start + hidden[:, 2]]
    scores = words @ rng.normal(0, 0.2, (d, outputs)) + hidden @ rng.normal(size=(3, outputs))
    return sp.csr_array(np.c_[words, others]), (scores + rng.gumbel(size=scores.shape)).argmax(1)


def softmax_share_left(X, y, params):
    best = LogisticRegression(C=1 / (L2 * len(y)), solver="newton-cholesky", tol=1e-10).fit(X, y)

    def objective(coef, intercept):
        z = X @ np.asarray(coef, float) + np.asarray(intercept, float)
        loss = np.logaddexp.reduce(z, axis=1) - z[np.arange(len(y)), y]
        return loss.mean() + L2 / 2 * np.sum(np.square(coef))

    least = objective(best.coef_.T, best.intercept_)
    return (objective(*params) - least) / (objective(0 * best.coef_.T, 0) - least)


def test_an_offset_among_sparse_columns_does_not_change_the_answer():
    X, y = words_and_years(0, 3)
    problem = nv.Problem(X, y, loss="softmax", noise=nv.Dropout(0.0), l2=L2, intercept=True)
    result = nv.fit(problem, key=KEY)
    assert result.converged
    assert softmax_share_left(X, y, result.params) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("how", ["vmap", "mesh"])
def test_nor_in_a_grid_or_on_a_mesh(how):
    X, y = words_and_years(1, 3, n=300, d=10)
    problem = nv.Problem(X, y, loss="softmax", l2=L2, intercept=True)

    def solve(p, **settings):
        settings |= {"key": KEY, "batch_size": 150, "monitor": lambda params: params.intercept}
        return nv.fit(problem.replace(noise=nv.Dropout(p)), **settings)

    if how == "mesh":
        result = solve(0.0, mesh=Mesh(np.array(jax.devices()[:2]), ("data",)))
    else:
        result = jax.tree.map(lambda x: x[0], jax.vmap(solve)(np.array([0.0, 1e-12])))
    assert result.converged
    np.testing.assert_array_equal(result.history[-1], result.params.intercept)
    assert softmax_share_left(X, y, result.params) < 1e-3


@pytest.mark.parametrize("form", [slow(sp.csr_array), slow(sp.csr_array.toarray)])
def test_auc_is_near_the_optimum_of_all_pairs(form):
    for seed in range(3):
        X, y = words_and_years(seed, 2, n=400, d=20)
        rows = X.toarray() - X.mean(axis=0)
        basis = np.linalg.inv(np.linalg.cholesky(np.cov(rows.T) + L2 * np.eye(24))).T

        def objective(coef, rows=rows, y=y):
            z = rows @ coef
            short = np.maximum(1 - z[y == 1, None] + z[None, y == 0], 0)
            slope = short.mean(0) @ rows[y == 0] / (y == 0).sum()
            slope -= short.mean(1) @ rows[y == 1] / (y == 1).sum()
            return np.mean(short**2) + L2 / 2 * coef @ coef, 2 * slope + L2 * coef

        def whitened(v, basis=basis):
            value, slope = objective(basis @ v)
            return value, slope @ basis

        least = scipy.optimize.minimize(whitened, np.zeros(24), jac=True).fun
        result = nv.fit(nv.Problem(form(X), y, loss="auc", l2=L2), key=KEY)
        assert result.converged
        assert objective(np.asarray(result.params.coef, float))[0] - least < 2e-3 * (1 - least)


@pytest.mark.slow
def test_a_well_scaled_answer_is_left_to_the_epochs():
    X = well_posed()
    problem = nv.Problem(X, signs(X), loss="smooth_hinge", noise=nv.Dropout(0.2), l2=0.05)
    for seed in range(20):
        result = nv.fit(problem, key=jax.random.key(seed))
        assert result.converged
        np.testing.assert_array_equal(result.params.coef, result.state.average.average.coef)


@pytest.mark.slow
def test_float32_that_cannot_hold_the_answer_names_x64():
    x = np.arange(40.0)
    y = (x + 10 * np.sin(x) > 20).astype(int)
    problem = nv.Problem(1.7e10 + x[:, None], y, loss="auc", l2=L2)
    with pytest.warns(RuntimeWarning, match="x64"):
        assert not nv.fit(problem, key=KEY).converged
