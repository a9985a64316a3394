"""`partial_fit` over chunks, against `fit` on all the rows."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone

import noisyvr_jax as nv
from noisyvr_jax.estimators import NoisyClassifier, NoisyRegressor

rng = np.random.default_rng(0)
N = 4000
PLAIN = rng.normal(size=(N, 6)) + rng.normal(size=(N, 1))
RAW = PLAIN * [1, 100, 0.1, 1, 5, 1] + [2015, 0, 3, -50, 0, 0]
SPARSE = scipy.sparse.csr_array(rng.poisson(0.05, (N, 200)).astype(float))
TARGETS = PLAIN @ [1, -1, 0.5, 0, 0, 0] + rng.normal(size=N)
CLICKS = SPARSE @ rng.normal(size=200) + rng.logistic(size=N) > 1
WEIGHTS = np.where(np.arange(N) < N // 2, 1, 5) * rng.uniform(0.5, 1.5, N)
DRIFT = TARGETS + (np.arange(N) < N // 2) * PLAIN[:, 3] + 1e6


def streamed(model, X, y, weights, passes):
    classes = {"classes": np.unique(y)} if isinstance(model, NoisyClassifier) else {}
    edges = np.r_[0, np.arange(400, N, 400) + np.random.default_rng(1).integers(-20, 20, 9), N]
    for _ in range(passes):
        for rows in map(slice, edges, edges[1:]):
            own = None if weights is None else weights[rows]
            model.partial_fit(X[rows], y[rows], sample_weight=own, **classes)
    return model


@pytest.mark.parametrize(
    ("model", "loss", "X", "y", "weights"),
    [
        (NoisyRegressor(), "squared", RAW, DRIFT, WEIGHTS),
        (NoisyClassifier(noise=nv.Dropout(0.3), l2=1e-3), "logistic", SPARSE, CLICKS, None),
        (NoisyClassifier(), "softmax", RAW, np.digitize(TARGETS, [-1, 1]), None),
    ],
)
@pytest.mark.slow
def test_chunks_tend_to_the_optimum(model, loss, X, y, weights, x64):
    problem = nv.Problem(
        X, y, loss=loss, noise=model.noise, l2=model.l2, intercept=True, sample_weight=weights
    )

    def objective(model):
        return problem.objective(nv.Params(model.coef_.T.squeeze(), model.intercept_.squeeze()))

    model = clone(model).set_params(random_state=0)
    best = objective(clone(model).fit(X, y, weights))
    early = objective(streamed(model, X, y, weights, 2)) - best
    size = len(pickle.dumps(model))
    late = objective(streamed(pickle.loads(pickle.dumps(model)), X, y, weights, 60)) - best
    assert late < min(early / 8, 2e-3 * best)
    assert len(pickle.dumps(streamed(model, X, y, weights, 3))) == size


@pytest.mark.parametrize("X", [SPARSE, pytest.param(RAW, marks=pytest.mark.slow)])
def test_chunks_of_like_size_do_not_compile(compilations, X):
    model = NoisyClassifier(noise=nv.Dropout(0.3), l2=1e-3)
    model.partial_fit(X[:460], CLICKS[:460], classes=[False, True])
    compilations.clear()
    for first, rows in enumerate(range(360, 560, 7)):  # Rows and entries pass a power of two.
        model.partial_fit(X[first : first + rows], CLICKS[first : first + rows])
    assert not compilations


def test_l1_gives_the_zeros_of_fit():
    model = NoisyRegressor(noise=nv.Gaussian(0.3), l1=0.2, random_state=0)
    whole = clone(model).fit(PLAIN, TARGETS).coef_
    chunked = streamed(model, PLAIN, TARGETS, None, 10).coef_
    assert 0 < np.count_nonzero(whole) < 6
    np.testing.assert_array_equal(chunked == 0, whole == 0)
    np.testing.assert_allclose(chunked, whole, atol=0.03)


def test_bad_chunks_are_refused_and_lose_nothing():
    model = NoisyClassifier(noise=nv.Dropout(0.3), l2=1e-3)
    with pytest.raises(ValueError, match="`classes` must be passed"):
        model.partial_fit(SPARSE[:400], CLICKS[:400])
    coef = model.partial_fit(SPARSE[:400], np.zeros(400, int), classes=[0, 1]).coef_
    with pytest.raises(ValueError, match="label 2"):
        model.partial_fit(SPARSE[:2], [1, 2])
    with pytest.raises(ValueError, match="features"):
        model.partial_fit(SPARSE[:2, :9], [1, 0])
    assert model.coef_ is coef
