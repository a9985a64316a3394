"""Newton's steps on the AUC loss reach the optimum of all pairs, listed in NumPy."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse as sp
from oracles import PairObjective
from test_properties import counts, huge_cells, table

import noisyvr_jax as nv
from noisyvr_jax.training import optimum

KEY = jax.random.key(0)
POSITIVE = nv.Projection(optax.projections.projection_non_negative)
RNG = np.random.default_rng(0)
X = np.float32(RNG.normal(size=(40, 4)))
Y = X @ [1, -1, 0.5, 0] + RNG.normal(size=40) > 0.3
W = np.float32(RNG.exponential(size=40) * (np.arange(40) % 7 > 0))


@pytest.fixture(params=["host", "unpolished", "jax"])
def fit(request, monkeypatch):
    """The default call, also as it runs on more rows."""
    if request.param != "host":
        monkeypatch.setattr(optimum, "_SMALL_ENTRIES", 0)
    backend = "jax" if request.param == "jax" else "auto"

    def fit(problem, **settings):
        return nv.fit(problem, key=KEY, backend=backend, **settings)

    return fit


@pytest.mark.parametrize("last", [1e3, 1e5, -1e5])
def test_one_huge_entry(fit, last):
    x, y = np.append(np.linspace(-1, 1, 30)[:-1], last)[:, None], np.arange(30) >= 15
    result = fit(nv.Problem(x, y, loss="auc", l2=1e-4))
    assert result.converged
    value = PairObjective(x, y, l2=1e-4).assert_converged(result.params.coef)
    assert value < 0.004 or last < 0


@pytest.mark.parametrize(("seed", "huge"), [(90, 1e7), (132, 1e5), (216, 1e5)])
def test_a_huge_row_that_keeps_most_of_its_pairs_at_each_step(fit, seed, huge):
    """Its slope shows that it is leaving them, and its curvature does not."""
    rng, y = np.random.default_rng(seed), np.arange(60) >= 40
    rows = np.c_[rng.normal(size=60) + y, y - rng.lognormal(size=60)]
    rows[-1, 1] = huge
    result = fit(nv.Problem(rows, y, loss="auc"))
    assert result.converged
    PairObjective(rows, y).assert_converged(result.params.coef)


def test_an_exact_fit_that_rounding_spoils_warns(monkeypatch):
    monkeypatch.setattr(optimum, "_SMALL_ENTRIES", 0)
    rng, y = np.random.default_rng(617), np.arange(12) % 2
    rows = rng.normal(size=(12, 6))
    rows[0] *= 10 ** rng.uniform(3, 8)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = nv.fit(nv.Problem(rows, y, loss="auc"), key=KEY)
    assert caught or PairObjective(rows, y)(result.params.coef) < 1e-7


@pytest.mark.parametrize(
    "rows",
    [np.exp(3 * X), X[:, :1] + X / 100, X + 1e3, X * [1e-3, 1, 1e3, 1e5]],
    ids=["log-normal", "correlated", "offset", "units"],
)
def test_awkward_columns(fit, rows):
    result = fit(nv.Problem(rows, Y, loss="auc", l2=1e-6))
    assert result.converged
    PairObjective(rows, Y, l2=1e-6).assert_converged(result.params.coef)


def test_one_hot_and_constant_columns_without_l2(fit):
    """Pairs ignore a shift, so these columns have directions with no curvature at all."""
    rng = np.random.default_rng(0)
    kinds, y = rng.integers(5, size=(5000, 2)), np.arange(5000) % 50 == 0
    rows = np.c_[np.eye(5)[kinds].reshape(-1, 10), np.full(5000, 7.3), y + rng.normal(size=5000)]
    result = fit(problem := nv.Problem(rows, y, loss="auc"))
    independent = fit(nv.Problem(rows[:, [1, 2, 3, 4, 6, 7, 8, 9, 11]], y, loss="auc")).params.coef
    coef = np.insert(np.asarray(independent), [0, 4, 8], 0)
    assert result.converged
    assert problem.objective(result.params) == pytest.approx(problem.objective(nv.Params(coef)))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("penalty", [None, nv.L1(0.5), POSITIVE], ids=["none", "l1", "positive"])
def test_penalties_and_weights(fit, form, penalty):
    problem = nv.Problem(form(X), Y, loss="auc", l2=1e-3, penalty=penalty, sample_weight=W)
    l1, positive = getattr(penalty, "weight", 0.0), penalty is POSITIVE
    result = fit(problem.replace(intercept=True))
    assert result.converged and result.params.intercept == 0
    assert np.any(np.asarray(result.params.coef) == 0) == (penalty is not None)
    PairObjective(X, Y, 1e-3, l1, W, positive).assert_converged(result.params.coef)


@pytest.mark.parametrize("coef", [0.1, -100.0])
def test_the_intercept_stays_where_it_began(coef):
    problem = nv.Problem(X, Y, loss="auc", l2=1e-3, intercept=True)
    result = nv.fit(problem, key=KEY, init=nv.Params(np.full(4, coef), 3.0))
    assert result.converged and result.params.intercept == 3


@pytest.mark.parametrize("optimizer", ["auto", "newton"])
@pytest.mark.parametrize("views", [False, True])
def test_a_certified_run_compiles_nothing(compilations, optimizer, views):
    rows, noise = (np.stack([X, X[:, ::-1] + X], axis=1), nv.Views()) if views else (X, None)
    problem = nv.Problem(rows, Y, loss="auc", noise=noise, l2=1e-2)
    result = nv.fit(problem, optimizer, key=KEY, tol=1e-9)
    assert float(problem.gap_bound(result.params)) <= 1e-9
    assert not compilations
    assert result.converged
    listed = PairObjective(rows.reshape(-1, 4), Y.repeat(1 + views), 1e-2)
    listed.assert_converged(result.params.coef)


def test_a_grid(fit):
    problem, l2s = nv.Problem(X, Y, loss="auc"), np.float32([1e-4, 1e-2, 1])
    result = jax.jit(jax.vmap(lambda l2: fit(problem.replace(l2=l2))))(l2s)
    assert result.converged.all()
    for l2, coef in zip(l2s, result.params.coef, strict=True):
        PairObjective(X, Y, float(l2)).assert_converged(coef)


def test_derivatives_of_the_optimum(x64):
    inputs = {"l2": 0.01, "l1": 0.5, "weights": np.float64(W), "X": np.float64(X)}
    problem, probe = nv.Problem(inputs["X"], Y, loss="auc", intercept=True), np.arange(1.0, 5)

    def score(at):
        changes = {"X": at["X"], "sample_weight": at["weights"], "penalty": nv.L1(at["l1"])}
        params = nv.fit(problem.replace(l2=at["l2"], **changes), key=KEY).params
        return jnp.vdot(params.coef, probe) + params.intercept

    gradient, step = jax.grad(score)(inputs), 1e-7
    # Every change is upwards, as some weights are zero.
    changes = {name: np.random.default_rng(0).random(np.shape(x)) for name, x in inputs.items()}
    slopes = {name: np.vdot(gradient[name], change) for name, change in changes.items()}
    for name, slope in slopes.items():
        moved = inputs | {name: inputs[name] + step * changes[name]}
        np.testing.assert_allclose(slope, (score(moved) - score(inputs)) / step, 1e-3, err_msg=name)
    np.testing.assert_allclose(jax.jvp(score, (inputs,), (changes,))[1], sum(slopes.values()), 1e-5)


KINDS = {
    "table": lambda rng: table(rng, 30, 5)[:2],
    "wide": lambda rng: table(rng, 12, 40)[:2],
    "huge cells": lambda rng: huge_cells(rng, 30, 3),
    "counts": lambda rng: counts(rng, 30, 6),
}


def count_right_runs(fit, kind, runs):
    """How many of the first seeds converge. Those must be right, and the others must warn."""
    converged = 0
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        rows, scores = KINDS[kind](rng)
        y, weights = scores > np.quantile(scores, 0.6), rng.lognormal(0, seed % 3, len(rows))
        l2 = 10 ** rng.uniform(-8, -2) * (seed % 5 > 0)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = fit(nv.Problem(np.float32(rows), y, loss="auc", l2=l2, sample_weight=weights))
        assert bool(caught) != bool(result.converged), seed
        if result.converged:
            converged += 1
            PairObjective(rows, y, l2, weights=weights).assert_converged(result.params.coef, 1e-9)
    return converged


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_is_right_or_warns(fit, kind):
    assert count_right_runs(fit, kind, 3) == 3
