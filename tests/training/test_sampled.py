"""The default call where the objective is only sampled, on rows with nearly flat directions."""

import functools
import os
import re
import signal

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from jax.sharding import Mesh
from scikit_models import logistic_regression
from tiny_problems import KEY, signs, well_posed

import noisyvr_jax as nv
from noisyvr_jax import _progress
from noisyvr_jax.exact import copies
from noisyvr_jax.training import runs, sampled

pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.optimised]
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
    best = logistic_regression(L2 * len(y), solver="newton-cholesky", tol=1e-10).fit(X, y)

    def objective(coef, intercept):
        z = X @ np.asarray(coef, float) + np.asarray(intercept, float)
        loss = np.logaddexp.reduce(z, axis=1) - z[np.arange(len(y)), y]
        return loss.mean() + L2 / 2 * np.sum(np.square(coef))

    least = objective(best.coef_.T, best.intercept_)
    return (objective(*params) - least) / (objective(0 * best.coef_.T, 0) - least)


@pytest.mark.parametrize("noise", [nv.Dropout(0.0), lambda key, row: row])
def test_an_offset_among_sparse_columns_does_not_change_the_answer(noise):
    X, y = words_and_years(0, 3)
    problem = nv.Problem(X, y, loss="softmax", noise=noise, l2=L2, intercept=True)
    result = nv.fit(problem, key=KEY)
    assert result.converged
    assert softmax_share_left(X, y, result.params) < 1e-3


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


@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray])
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


def test_float32_that_cannot_hold_the_answer_names_x64():
    x = np.arange(40.0)
    y = (x + 10 * np.sin(x) > 20).astype(int)
    problem = nv.Problem(1.7e10 + x[:, None], y, loss="auc", l2=L2)
    with pytest.warns(RuntimeWarning, match="x64"):
        assert not nv.fit(problem, key=KEY).converged


def hinge_problem():
    X = well_posed()
    return nv.Problem(X, signs(X), loss="smooth_hinge", noise=nv.Dropout(0.2), l2=0.05)


def test_a_history_is_full_and_ends_at_the_answer():
    x, y = np.r_[np.linspace(-1, 1, 30)[:-1], 1e5][:, None], np.arange(30) // 10
    problem = nv.Problem(x, y, loss="softmax", noise=nv.Dropout(0.3), l2=L2, intercept=True)
    result = nv.fit(problem, key=KEY, monitor=lambda params: params.coef)
    assert np.isfinite(result.history).all()
    np.testing.assert_array_equal(result.history[-1], result.params.coef)


def test_the_bar_shows_the_gap_and_the_expected_length(capfd, monkeypatch):
    monkeypatch.setattr(sampled, "is_quick", lambda *_: False)
    monkeypatch.setattr(_progress, "tqdm", functools.partial(_progress.tqdm, mininterval=0))
    nv.fit(hinge_problem(), key=KEY, progress=True)
    text = capfd.readouterr().err
    assert re.search(r"\d+ samples \[.*?gap \S+, goal \S+\]", text)
    shown = re.findall(r"(\d+)/(\d+) \[.*?gap (\S+), goal (\S+)\]", text)
    assert shown
    for done, total, gap, goal in (map(float, numbers) for numbers in shown):
        assert done <= total
        assert gap > 0
        assert 1e-5 < goal < 3e-4


@pytest.mark.parametrize(("module", "part"), [(runs, "take_epoch"), (copies, "stored")])
def test_ctrl_c_ends_the_epochs_and_the_samples(module, part, monkeypatch, ctrl_c):
    program, calls = getattr(module, part), []

    def interrupted(*arguments):
        calls.append(os.kill(os.getpid(), signal.SIGINT))
        return program(*arguments)

    monkeypatch.setattr(module, part, interrupted)
    with pytest.raises(KeyboardInterrupt):
        nv.fit(hinge_problem(), key=KEY)
    assert len(calls) <= 1
