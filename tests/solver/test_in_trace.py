"""Steps that stay in a trace may give up on raw columns, but never claim a false convergence."""

import jax
import numpy as np
import pytest
from glm import Listed, targets

import noisyvr_jax as nv


def raw_tables(loss):
    """Plain columns first, and then each hazard at growing sizes."""
    rng = np.random.default_rng(0)
    for size in (1, 1e2, 1e4, 1e5, 1e6):
        for hazard in ("units", "offset", "collinear", "cell", "row"):
            X = rng.normal(size=(60, 5))
            y = targets(loss, X @ rng.normal(size=5) / 3, rng)
            X *= size ** np.linspace(-1, 1, 5) if hazard == "units" else 1
            X[:, 0] += size * (hazard == "offset")
            X[:, 1] = X[:, 2] + X[:, 1] / size if hazard == "collinear" else X[:, 1]
            X[0, 0] *= size if hazard == "cell" else 1
            X[1] *= size if hazard == "row" else 1
            yield size, np.float32(X), y


@pytest.mark.parametrize(
    ("loss", "settings"),
    [
        ("logistic", {"l2": 1e-4}),
        ("squared", {}),
        ("poisson", {"penalty": nv.L1(0.01)}),
        ("softmax", {"l2": 1e-3}),
        ("softmax", {"l2": 1e-3, "bounds": (-1, 1)}),
    ],
)
def test_converged_is_true_only_at_the_optimum(loss, settings):
    settings = settings | {"loss": loss, "intercept": True}
    fit = jax.jit(lambda problem: nv.fit(problem, key=jax.random.key(0), backend="jax"))
    for size, X, y in raw_tables(loss):
        result = fit(nv.Problem(X, y, **settings))
        assert result.converged or size > 1
        if result.converged:
            listed = Listed(X, y, **settings)
            best = nv.fit(nv.Problem(X, y, **settings), "newton", key=jax.random.key(0), epochs=200)
            assert listed.gap(result.params) < 1e-5
            assert listed(result.params) < (1 + 1e-5) * listed(best.params)


@pytest.mark.parametrize(
    ("loss", "l2"),
    [("squared_hinge", 1e-2), (nv.Huber(1.0), 0.0)],
)
def test_one_long_row_does_not_stall_the_steps(loss, l2):
    fit = jax.jit(lambda problem: nv.fit(problem, key=jax.random.key(0), backend="jax"))
    for seed in (16, 17, 23, 46, 53):
        rng = np.random.default_rng(seed)
        X = np.float32(rng.standard_t(2, (200, 6)))
        y = X[:, :3].clip(-3, 3).sum(axis=1) + rng.logistic(size=200)
        X[1] *= 10 ** (seed % 6)
        y = y > 0 if loss == "squared_hinge" else y
        problem = nv.Problem(X, y, loss=loss, l2=l2, intercept=True)
        best = nv.fit(problem, key=jax.random.key(0))
        assert best.converged
        assert problem.objective(fit(problem).params) < 1.0001 * problem.objective(best.params)


class OwnL1:
    def prox(self, x, step):
        return x - x.clip(-1e-4 * step, 1e-4 * step)

    def value(self, x):
        return 1e-4 * abs(x).sum()


@pytest.mark.parametrize("penalty", [nv.L1(1e-4), OwnL1()])
def test_l1_pulls_on_a_column_whose_rows_are_beyond_the_margin(penalty):
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(200, 2)), np.arange(200) == 0]
    y = np.r_[True, X[1:, 0] > rng.logistic(size=199)]
    problem = nv.Problem(X, y, loss="squared_hinge", penalty=nv.L1(1e-4))
    best = nv.fit(problem, key=jax.random.key(0)).params
    start = best._replace(coef=best.coef.at[2].set(50))

    @jax.jit
    def fit(problem):
        return nv.fit(problem, key=jax.random.key(0), init=start, backend="jax")

    result = fit(problem.replace(penalty=penalty))
    assert result.converged or isinstance(penalty, OwnL1)
    if result.converged:
        assert problem.objective(result.params) < (1 + 1e-5) * problem.objective(best)


def test_no_shift_of_a_huge_columns_classes_lowers_the_regulariser():
    fit = jax.jit(lambda problem: nv.fit(problem, key=jax.random.key(0), backend="jax"))
    rng, shifts = np.random.default_rng(0), np.linspace(-1, 1, 2001)[:, None, None]
    for l1, l2 in [(0.0, 1e-3), (1e-3, 0.0), (1e-4, 1e-3), (1e-3, 1e-3)] * 3:
        X = rng.normal(size=(60, 4))
        y = np.r_[0:4, (X @ rng.normal(size=(4, 4)) + rng.gumbel(size=(60, 4))).argmax(axis=1)[4:]]
        X[0, 0] *= 1e5
        settings = {"penalty": nv.L1(l1), "l2": l2, "bounds": (-1, 2)}
        coef = np.float64(fit(nv.Problem(X, y, loss="softmax", **settings)).params.coef)
        moved = coef + shifts
        values = (l1 * abs(moved) + l2 / 2 * moved**2).sum(axis=2)
        allowed = ((moved >= -1) & (moved <= 2)).all(axis=2)
        assert (values[1000] <= values.min(axis=0, where=allowed, initial=np.inf) + 1e-8).all()


def test_heavy_damping_does_not_pass_for_rounding():
    fit = jax.jit(lambda problem: nv.fit(problem, key=jax.random.key(0), backend="jax"))
    rng, claims = np.random.default_rng(0), 0
    for _ in range(60):
        X = np.float32(rng.poisson(rng.gamma(0.3, 2, 40), (30, 40)))
        X[1] *= 1e3
        problem = nv.Problem(X, np.arange(30) % 2, loss="smooth_hinge", l2=1e-6, intercept=True)
        if (result := fit(problem)).converged:
            best, claims = nv.fit(problem, key=jax.random.key(0)).params, claims + 1
            assert problem.objective(result.params) < 1.01 * problem.objective(best)
    assert claims
