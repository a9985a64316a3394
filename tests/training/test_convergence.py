"""The default call returns the optimum on data as it comes, or says that it did not."""

import re
import warnings

import chex
import jax
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.special
from sklearn.datasets import load_breast_cancer, load_digits, load_wine
from tiny_problems import FORMATS, KEY, signs, targets, weights, well_posed

import noisyvr_jax as nv
from noisyvr_jax.training import sampled

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def optimum(problem, **settings):
    result = nv.fit(problem, key=KEY, **settings)
    assert result.converged
    return result.params


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(("first", "offset"), [(2015, 0), (1, 1e6)])
def test_offsets_do_not_change_the_slope(first, offset, form):
    x = np.arange(10.0)
    rows = FORMATS[form](first + x[:, None])
    problem = nv.Problem(rows, offset + 2 * x, loss="squared", intercept=True)
    assert optimum(problem).coef == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("load", "noise", "expected"),
    [
        (load_wine, None, 0.007373),
        (load_digits, None, 0.002884),
        (load_breast_cancer, None, 0.075769),
        (load_breast_cancer, nv.Dropout(0.1), 0.157171),
    ],
)
def test_raw_tables(load, noise, expected):
    X, y = load(return_X_y=True)
    loss = "softmax" if y.max() > 1 else "logistic"
    problem = nv.Problem(X, y, loss=loss, noise=noise, l2=1e-4, intercept=True)
    assert problem.objective(optimum(problem)) == pytest.approx(expected, abs=1e-5)


def test_float32_that_cannot_hold_the_answer_names_x64():
    x = np.arange(10.0)
    problem = nv.Problem(1.7e9 + x[:, None], 2 * x, loss="squared", intercept=True)
    with pytest.warns(RuntimeWarning, match="x64"):
        assert not nv.fit(problem, key=KEY).converged


def test_separable_classes_stop_soon():
    X = load_breast_cancer().data
    problem = nv.Problem(X, X[:, 0] > 14, l2=0, intercept=True)
    with pytest.warns(RuntimeWarning, match="no finite optimum"):
        result = nv.fit(problem, key=KEY)
    assert not result.converged
    assert result.epochs_run < 60


def test_a_sampled_objective_goes_on_while_it_falls():
    X = well_posed()
    problem = nv.Problem(X, signs(X), loss="smooth_hinge", noise=nv.Dropout(0.2), l2=0.05)
    long = nv.fit(problem, key=KEY, epochs=5000).params
    gap = np.subtract(
        *(problem.objective(x, key=KEY, samples=2000) for x in (optimum(problem), long))
    )
    assert gap < 3e-4
    raw = problem.replace(X=X * np.geomspace(1, 1e3, 6) + 300, l2=1e-6, intercept=True)
    params = optimum(raw.replace(noise=nv.Dropout(1e-12)))
    assert raw.replace(noise=None).objective(params) == pytest.approx(0.112108, abs=1e-4)
    X, y = load_breast_cancer(return_X_y=True)
    raw = raw.replace(X=X, y=y, noise=None)
    values = [raw.objective(optimum(raw.replace(noise=x))) for x in (nv.Dropout(1e-12), None)]
    assert values[0] == pytest.approx(float(values[1]), abs=5e-4)
    own = raw.objective(optimum(raw.replace(noise=lambda key, x: x)))
    assert own == pytest.approx(float(values[1]), abs=1e-4)


def test_a_sampled_objective_that_is_still_falling_warns(monkeypatch):
    X, y = nv.datasets.make_click_log(500, 2000, 10)
    problem = nv.Problem(X, y, loss="squared_hinge", noise=nv.Dropout(0.5), l2=1e-6)
    best = nv.fit(problem, key=jax.random.key(1)).params
    monkeypatch.setattr(sampled, "_MOST_ROUNDS", 2)
    with pytest.warns(RuntimeWarning, match="still falling") as caught:
        result = nv.fit(problem, key=KEY)
    assert not result.converged
    gap = np.subtract(*(problem.objective(x, key=KEY, samples=5000) for x in (result.params, best)))
    assert gap / 3 < float(re.search(r"about (\S+) above", str(caught[0].message))[1]) < 3 * gap
    # Late in a run the epochs fall little, however much is left.
    late = nv.fit(problem, key=KEY, epochs=300)
    with pytest.warns(RuntimeWarning, match="still falling"):
        assert not nv.fit(problem, key=KEY, resume=late).converged


@pytest.mark.parametrize("form", FORMATS)
def test_entries_that_round_to_zero(form):
    X = np.tile([[1, 1e-50], [1e-50, 1]], (2, 1))
    problem = nv.Problem(FORMATS[form](X), [1, -1, 1, -1], noise=nv.Dropout(0.3), l2=0.1)
    coef = nv.fit(problem, key=KEY, epochs=2000).params.coef
    np.testing.assert_allclose(coef, [0.984, -0.984], atol=5e-3)


@pytest.mark.parametrize(
    ("optimizer", "penalty"), [("taylor_saga", None), ("ssaga", None), ("ssaga", nv.L1(0.0))]
)
def test_a_tiny_l2_acts_in_float32(optimizer, penalty):
    """The squared hinge is flat beyond the margin, and the logistic loss nearly so."""
    X, y = np.tile([[1.0], [-1.0]], (500, 1)), np.tile([1, -1], 500)
    problem, start = nv.Problem(X, y, l2=1e-8, penalty=penalty), nv.Params(np.array([100.0]))
    ends = [
        nv.fit(x, optimizer, key=KEY, epochs=100, init=start).last_params.coef[0]
        for x in (problem, problem.replace(l2=1e-5))
    ]
    tiny, small = np.log(np.array(ends, float) / 100)
    assert tiny == pytest.approx(small / 1000, rel=0.2)


def test_under_jit_and_vmap_and_on_a_mesh():
    X = well_posed() * [1, 100, 1, 0.01, 1, 1] + [50, 0, 0, 0, 0, 0]
    y, w, l2s = targets(X), weights(X), np.array([1e-5, 0.1])
    problem = nv.Problem(X, y, loss="squared", intercept=True, sample_weight=w)
    centred = X - np.average(X, axis=0, weights=w)
    gram = centred.T * w @ centred / w.sum()
    best = np.stack(
        [np.linalg.solve(gram + x * np.eye(6), centred.T * w @ y / w.sum()) for x in l2s]
    )

    grid = jax.jit(jax.vmap(lambda l2: nv.fit(problem.replace(l2=l2), key=KEY)))(l2s)
    assert grid.converged.all()
    chex.assert_trees_all_close(grid.params.coef, best, rtol=1e-2, atol=1e-3)
    sharded = optimum(problem.replace(l2=0.1), mesh=jax.make_mesh((jax.device_count(),), ("rows",)))
    chex.assert_trees_all_close(sharded.coef, best[1], rtol=1e-2, atol=1e-3)


def ill_conditioned(rng, loss, n=200, d=8):
    """Offsets, scales, correlation, heavy tails, a constant column and a rare class."""
    Z = rng.standard_t(rng.choice([1.5, 3, 30]), (n, d))
    Z += rng.choice([0, 3, 100]) * rng.normal(size=(n, 1))
    Z[:, 1] = Z[:, 0] + 10.0 ** rng.uniform(-5, 0) * Z[:, 1]
    z = Z @ rng.normal(size=d)
    z = z / z.std() + rng.normal(size=n) / 2
    Z[:, -1] *= rng.integers(2)
    X = (Z + rng.choice([0, 10, 1e3, 1e6]) * rng.normal(size=d)) * 10.0 ** rng.uniform(-3, 3, d)
    if loss == "squared":
        return X, (z + rng.choice([0, 1e4])) * 10.0 ** rng.uniform(-3, 3)
    return X, np.where(z > np.quantile(z, rng.choice([0.5, 0.98])), 1.0, -1.0)


def reference(X, y, loss, l2):
    """F as a function, F* by damped Newton steps in float64 on standard columns, and F₀."""
    centre, size = X.mean(axis=0), np.sqrt(X.var(axis=0) + l2)
    A, ridge = np.c_[(X - centre) / size, np.ones(len(X))], np.r_[l2 / size**2, 0]

    def value(z, coef):
        losses = (z - y) ** 2 / 2 if loss == "squared" else np.logaddexp(0, -y * z)
        return losses.mean() + l2 / 2 * coef @ coef

    u = np.r_[0 * size, y.mean() if loss == "squared" else scipy.special.logit(np.mean(y > 0))]
    baseline = least = value(A @ u, 0 * size)
    for _ in range(100):
        p = scipy.special.expit(-y * (A @ u))
        slope, curvature = (A @ u - y, 1) if loss == "squared" else (-y * p, p * (1 - p))
        hessian = A.T * curvature @ A / len(X) + np.diag(ridge)
        step = np.linalg.lstsq(hessian, A.T @ slope / len(X) + ridge * u, rcond=1e-15)[0]
        tries = [u - step / 2**k for k in range(20)]
        least, u = min(((value(A @ v, v[:-1] / size), v) for v in tries), key=lambda x: x[0])
    return lambda coef, b: value(X @ coef + b, coef), least, baseline


ILL_CONDITIONED = [
    ("logistic", np.asarray, True),
    ("squared", np.asarray, True),
    ("logistic", sp.csr_array, False),
    ("squared", sp.csr_array, False),
]


def count_right_runs(monkeypatch, loss, form, small, runs):
    """How many of the first seeds converge. Those must be right, and the others must warn."""
    monkeypatch.setattr("noisyvr_jax.training.fit.is_small", lambda problem: small)
    converged = 0
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        (X, y), l2 = ill_conditioned(rng, loss), 10.0 ** rng.uniform(-8, -1)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = nv.fit(nv.Problem(form(X), y, loss=loss, l2=l2, intercept=True), key=KEY)
        assert bool(caught) != bool(result.converged), seed
        if result.converged:
            objective, least, baseline = reference(X, y, loss, l2)
            gap = objective(*(np.asarray(x, float) for x in result.params)) - least
            assert gap <= 1e-5 * (baseline - least) + 1e-12 * baseline, seed
            converged += 1
    return converged


@pytest.mark.parametrize(("loss", "form", "small"), ILL_CONDITIONED)
def test_random_ill_conditioned_problems_converge_or_warn(monkeypatch, loss, form, small):
    assert count_right_runs(monkeypatch, loss, form, small, 20) >= 8
