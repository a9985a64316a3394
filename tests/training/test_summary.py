"""`summary` against closed forms and scikit-learn, and the short `repr` of a result."""

import itertools
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from scikit_models import logistic_regression
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.metrics import log_loss

import noisyvr_jax as nv

KEY, rng = jax.random.key(0), np.random.default_rng(0)
X = rng.normal(size=(200, 4)) * [1, 10, 0.1, 1] + [0, 30, 0, 0]
TARGETS = X @ [1, 0.1, 5, 0] + rng.normal(size=200)
LABELS, COUNTS = TARGETS > 3, rng.poisson(np.exp(X[:, 0]))


def quiet_fit(*args, **settings):
    with warnings.catch_warnings(action="ignore"):
        return nv.fit(*args, key=KEY, **settings)


def test_adam_on_raw_breast_cancer_is_worse_than_the_constant_model():
    X, y = load_breast_cancer(return_X_y=True)
    problem = nv.Problem(X, y, l2=1e-3, intercept=True)
    result = nv.fit(problem, optax.adam(1e-2), key=KEY, epochs=20, batch_size=1)
    found = nv.summary(problem, result)
    best = logistic_regression(1e-3 * len(y), solver="newton-cholesky", tol=1e-10).fit(X, y)
    least = log_loss(y, best.predict_proba(X)) + 1e-3 / 2 * np.sum(best.coef_**2)
    assert not result.diverged and found.status == "worse than constant"
    assert found.objective == problem.objective(result.params) > found.baseline
    assert found.baseline == pytest.approx(log_loss(y, np.full(len(y), y.mean())))
    assert found.gap == pytest.approx(float(found.objective) - least, abs=1e-5)
    assert "worse than the constant model" in found.meaning and len(repr(found)) < 400


@pytest.mark.parametrize(
    ("share", "status"),
    [(1, "converged"), (0.99, "not converged"), (0, "not converged"), (-1, "worse than constant")],
)
def test_the_gap_is_that_of_the_closed_form(share, status, compilations):
    hessian = X.T @ X / len(X) + np.diag(np.mean(X**2, axis=0) / 4)  # With no `l2`.
    best = np.linalg.solve(hessian, X.T @ TARGETS / len(X))
    problem = nv.Problem(X, TARGETS, loss="squared", noise=nv.Dropout(0.2))
    found = nv.summary(problem, nv.Params(share * best))
    assert found.status == status and not compilations
    assert float(found.gap) == pytest.approx((1 - share) ** 2 * best @ hessian @ best / 2, abs=2e-6)


@pytest.mark.parametrize(
    ("rows", "y", "settings"),
    [
        (X, LABELS, {"noise": nv.Dropout(0.3)}),
        (scipy.sparse.csr_array(X), LABELS, {"penalty": nv.L1(0.01)}),
        (scipy.sparse.csr_array(np.c_[np.zeros((200, 999)), X]), LABELS, {}),
        (X, LABELS, {"loss": "auc"}),
        (X, np.digitize(TARGETS, [2, 4]), {"loss": "softmax", "sample_weight": 1 + LABELS}),
        (X, COUNTS, {"loss": "poisson", "offset": X[:, 3]}),
        (X, TARGETS + 1e3, {"loss": nv.Huber(1.0)}),
        (X, X @ [1.0, 2, 3, 4], {"loss": "squared", "l2": 0}),  # It can be fitted exactly.
        (X, rng.random(200) < 0.5, {"l2": 1e4}),  # There is next to nothing to gain.
        (X, LABELS, {"bounds": (1, 2)}),  # The optimum is worse than the constant model.
        (X[:3], TARGETS[:3], {"loss": "squared", "l2": 1e-9}),
        (np.stack([X, 1.1 * X], axis=1), LABELS, {"noise": nv.Views()}),
    ],
)
def test_what_the_default_fit_returns_has_converged(rows, y, settings):
    problem = nv.Problem(rows, y, **{"l2": 1e-3, "intercept": True} | settings)
    result = nv.fit(problem, key=KEY)
    assert result.converged and nv.summary(problem, result).status == "converged"


@pytest.mark.parametrize(
    ("data", "loss", "projection", "radius"),
    [
        (load_breast_cancer, "logistic", optax.projections.projection_l2_ball, 0.1),
        (load_breast_cancer, "logistic", optax.projections.projection_l2_ball, 0.5),
        (load_wine, "softmax", optax.projections.projection_l1_ball, 0.1),
        (load_wine, "softmax", optax.projections.projection_simplex, 0.01),
    ],
)
def test_an_answer_that_rounding_left_off_its_set_has_converged(data, loss, projection, radius):
    settings = {"l2": 1e-4, "penalty": nv.Projection(lambda x: projection(x, radius))}
    problem = nv.Problem(*data(return_X_y=True), loss=loss, intercept=True, **settings)
    result = nv.fit(problem, key=KEY)
    assert nv.summary(problem, result).status == "converged"
    again = nv.fit(problem, key=KEY, init=result.params)
    assert again.converged and np.isfinite(problem.objective(result.params))


def test_the_flags_of_a_result_are_not_taken_on_trust():
    problem = nv.Problem(X, LABELS, l2=1.0)
    assert nv.summary(problem.replace(l2=0.1), nv.fit(problem, key=KEY)).status == "not converged"


def test_a_sampled_gap_is_that_by_enumeration():
    rows = X[:, [0, 2, 3]] * [1, 10, 1]
    problem = nv.Problem(rows, LABELS, loss="squared_hinge", noise=nv.Dropout(0.3), l2=1e-2)
    masks = np.array(list(itertools.product([0, 1], repeat=3)))
    copies, repeats = (rows[:, None] * masks / 0.7).reshape(-1, 3), np.arange(200).repeat(8)
    weights = np.tile(np.where(masks, 0.7, 0.3).prod(axis=1), 200)
    exact = nv.Problem(
        copies, LABELS[repeats], loss="squared_hinge", l2=1e-2, sample_weight=weights
    )
    best = nv.fit(exact, key=KEY).params
    assert nv.summary(problem, best).status == "converged"
    assert nv.summary(problem, nv.fit(problem, key=jax.random.key(5))).status == "converged"
    found = nv.summary(problem, off := nv.Params(0.8 * best.coef), key=KEY)
    assert found.status == "not converged"
    np.testing.assert_allclose(found.objective, exact.objective(off), rtol=0.01)
    np.testing.assert_allclose(found.gap, exact.objective(off) - exact.objective(best), rtol=0.1)


def test_a_failure_is_named():
    stamps = np.c_[1.7e9 + 1e3 * X[:, 0], X[:, 1]]
    for status, problem in {
        "no optimum": nv.Problem(X, X[:, 0] > 0),
        "imprecise": nv.Problem(stamps, TARGETS, loss="squared", intercept=True),
    }.items():
        assert nv.summary(problem, quiet_fit(problem)).status == status
    wild = quiet_fit(problem := nv.Problem(X, LABELS), "sgd", learning_rate=100.0, epochs=1)
    assert nv.summary(problem, wild).status == "diverged"
    assert nv.summary(problem, wild.params).status == "worse than constant"
    for problem, value in [
        (nv.Problem(X, LABELS, l2=1.0), np.nan),
        (nv.Problem(X, COUNTS, loss="poisson"), 1e3),
        (nv.Problem(X, LABELS, bounds=(0, 1)), 2.0),
    ]:
        found = nv.summary(problem, nv.Params(np.full(4, value)))
        assert (found.status, found.gap) == ("diverged", np.inf)


def test_a_grid_is_summed_up_under_jit_and_vmap():
    problem = nv.Problem(X, X[:, 0] > 0)
    params = nv.fit(problem.replace(l2=0.1), key=KEY).params

    def at(l2, scale):
        return nv.summary(problem.replace(l2=l2), nv.Params(scale * params.coef))

    grid = np.array([0.1, 0.01, 0.1, 0.0]), np.array([1.0, 1.0, -1.0, 1.0])
    found = jax.jit(jax.vmap(at))(*grid)
    assert found.status.tolist() == [
        "converged",
        "not converged",
        "worse than constant",
        "no optimum",
    ]
    np.testing.assert_allclose(found.gap, [at(*x).gap for x in zip(*grid, strict=True)], atol=1e-5)
    assert "gap=" in repr(found)
    with pytest.raises(TypeError, match="use `code`"):
        jax.jit(lambda l2: at(l2, 1.0).status)(0.1)


def test_a_sampled_summary_can_be_traced():
    problem = nv.Problem(X[:, ::3], LABELS, loss="smooth_hinge", noise=nv.Gaussian(0.5), l2=0.1)
    params = nv.Params(jnp.array([0.1, 0.0]))
    traced, direct = jax.jit(nv.summary)(problem, params), nv.summary(problem, params)
    assert traced.status == direct.status == "not converged"
    np.testing.assert_allclose(traced.gap, direct.gap, rtol=0.01)


def test_bad_arguments_are_named():
    problem = nv.Problem(X, LABELS, l2=1.0)
    with pytest.raises(TypeError, match="`FitResult` or `Params`, got ndarray"):
        nv.summary(problem, np.zeros(4))
    with pytest.raises(ValueError, match="the problem needs"):
        nv.summary(problem, nv.Params(np.zeros(5)))
    with pytest.raises(TypeError, match="Problem"):
        nv.summary(nv.Params(np.zeros(4)), problem)


def test_a_result_prints_in_a_few_lines_in_every_form():
    problem = nv.Problem(rng.normal(size=(200, 300)), LABELS, l2=1.0, intercept=True)
    result, texts = nv.fit(problem, key=KEY), []

    def at(l2):
        texts.append(repr(traced := nv.fit(problem.replace(l2=l2), key=KEY)))
        return traced

    grid = jax.vmap(at)(jnp.linspace(1, 2, 6))
    assert repr(result).startswith("FitResult(converged=True, diverged=False, epochs_run=")
    assert "coef=float32[300]" in str(result) and "converged=<6 of 6>" in repr(grid)
    others = (
        jax.eval_shape(at, 1.0),
        jax.tree.map(lambda x: None, result),
        jax.tree.map(str, result),
    )
    others += result._replace(history={"a": np.ones(999)}), nv.path(problem, l2s=[1, 2], key=KEY)
    for text in texts + [
        repr(x) for x in (result, grid, pickle.loads(pickle.dumps(result)), *others)
    ]:
        assert text.split("(")[1].startswith("converged=") and len(text) < 350
