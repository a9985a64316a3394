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
        pytest.param("poisson", {"penalty": nv.L1(0.01)}, marks=pytest.mark.slow),
        pytest.param("softmax", {"l2": 1e-3}, marks=pytest.mark.slow),
        pytest.param("softmax", {"l2": 1e-3, "bounds": (-1, 1)}, marks=pytest.mark.slow),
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
    [("squared_hinge", 1e-2), pytest.param(nv.Huber(1.0), 0.0, marks=pytest.mark.medium)],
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
