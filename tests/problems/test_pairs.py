"""The AUC loss from sorted scores is that of all pairs, listed in NumPy."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import noisyvr_jax as nv
from noisyvr_jax.exact.objective import evaluate
from noisyvr_jax.exact.pairs import over_pairs
from noisyvr_jax.problems import placement
from noisyvr_jax.training.chunks import padded_chunk

RNG = np.random.default_rng(0)
N = 37
X, Y = np.float32(RNG.normal(size=(N, 3))), np.arange(N) % 3 == 0
W = np.float32(RNG.exponential(size=N) * (np.arange(N) % 5 > 0))
Z, COEF = X[:, 0], np.float32([0.5, -1, 0.25])


def listed(z, y=Y, weights=W):
    """The loss, and its gradient and Hessian by the scores."""
    unit, weights = np.eye(len(z)), np.float64(weights)
    pairs = (unit[y][:, None] - unit[~y][None]).reshape(-1, len(z))
    shares = np.outer(weights[y], weights[~y]).ravel()
    shares, short = shares / shares.sum(), (1 - pairs @ z).clip(0)
    hessian = 2 * pairs.T * (shares * (short > 0)) @ pairs
    return shares @ short**2, -2 * (shares * short) @ pairs, hessian


def with_score(row, score):
    return np.where(np.arange(N) == row, score, Z)


SCORES = {
    "plain": Z,
    "all equal": 0 * Z,
    "ties within a class": np.round(Z) + 0.5 * Y,
    "an offset": np.round(64 * Z) / 64 + 2**-7 * Y + 2**14,
    "a huge right score": with_score(3, 1e9),
    "a huge wrong score": with_score(3, -1e6),
    "a huge score without weight": with_score(15, -1e12),
    "no loss": Z + 10 * Y,
}


@jax.jit
def traced_terms(task, z, change):
    terms = over_pairs(task, z)
    return terms, terms.laplacian.times(change)


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize("traced", [False, True])
def test_the_terms_are_those_of_listed_pairs(name, traced):
    task, z = nv.Problem(X, Y, loss="auc", sample_weight=W), np.float32(SCORES[name])
    change = z + X[:, 1]  # It has the offsets and the huge entries too.
    if traced:
        terms, product = traced_terms(task, z, change)
    else:
        with placement.on_host(task) as host:
            terms = over_pairs(host, np.float64(z))
            product = terms.laplacian.times(np.float64(change))
    value, slopes, hessian = listed(z)
    found = terms.value, terms.slopes, terms.curvatures * task.shares(), product
    for a, b in zip(found, (value, slopes, np.diag(hessian), hessian @ change), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=2e-6 * np.abs(b).max())


def test_pairs_exactly_on_the_margin_have_no_loss_or_slope():
    z = np.round(Z)
    terms = traced_terms(nv.Problem(X, Y, loss="auc", sample_weight=W), z, z)[0]
    np.testing.assert_allclose(terms.value, listed(z)[0], rtol=1e-6)
    np.testing.assert_allclose(terms.slopes, listed(z)[1], atol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_objective_needs_no_key_and_ignores_the_intercept(form):
    problem = nv.Problem(form(X), Y, loss="auc", l2=0.1, sample_weight=W, intercept=True)
    params, (value, slopes, _) = nv.Params(COEF, np.float32(1e9)), listed(X @ COEF)
    assert problem.objective(params) == pytest.approx(value + 0.05 * COEF @ COEF, rel=1e-6)
    assert problem.objective(params, key=jax.random.key(1), samples=2) == problem.objective(params)
    gradient, expected = jax.grad(problem.objective)(params), slopes @ X + 0.1 * COEF
    np.testing.assert_allclose(gradient.coef, expected, rtol=1e-5)
    assert gradient.intercept == 0
    assert problem.gap_bound(params) == pytest.approx(expected @ expected / 0.2, rel=1e-5)


@pytest.mark.parametrize("weights", [None, W])
def test_padding_and_the_scale_of_a_class_change_nothing(weights):
    task = nv.Problem(X, Y, loss="auc")
    task = task.with_fields(positives_first=None, weights=weights)
    padded = padded_chunk(task, None)[0]
    assert padded.rows.shape[0] > N
    value, slopes, _ = listed(X @ COEF, weights=np.ones(N) if weights is None else weights)
    found = jax.jit(evaluate)(padded, nv.Params(COEF))
    np.testing.assert_allclose(found.value, value, rtol=1e-5)
    np.testing.assert_allclose(found.gradient[:-1], slopes @ X, rtol=1e-5)


def test_each_view_is_a_row():
    views = np.stack([X, X[:, ::-1]], axis=1)
    problem = nv.Problem(views, Y, loss="auc", noise=nv.Views(), sample_weight=W)
    expected = listed((views @ COEF).ravel(), Y.repeat(2), W.repeat(2))[0]
    assert problem.objective(nv.Params(COEF)) == pytest.approx(expected, rel=1e-6)
    flat = nv.Problem(views.reshape(-1, 3), Y.repeat(2), loss="auc")
    np.testing.assert_array_equal(problem.views_as_rows().positives_first, flat.positives_first)


def test_float32_keeps_its_digits_over_a_million_rows():
    copies = 2**20 // N
    problem = nv.Problem(np.tile(X, (copies, 1)), np.tile(Y, copies), loss="auc")
    found = jax.jit(evaluate)(problem, nv.Params(COEF))
    value, slopes, _ = listed(X @ COEF, weights=np.ones(N))
    np.testing.assert_allclose(found.value, value, rtol=1e-5)
    np.testing.assert_allclose(found.gradient[:-1], slopes @ X, rtol=1e-5)
