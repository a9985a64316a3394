"""The estimators that choose their settings, against a plain grid search."""

import numpy as np
import pytest
import scipy.sparse
from matplotlib.figure import Figure
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss, r2_score
from sklearn.model_selection import GroupKFold, StratifiedKFold

import noisyvr_jax as nv
from noisyvr_jax.estimators import NoisyClassifierCV, NoisyRegressorCV
from noisyvr_jax.plotting import plot_scores

rng = np.random.default_rng(0)
X = rng.normal(size=(90, 20)) + 5
TARGETS = X[:, :5].sum(axis=1) + 2 * rng.normal(size=90)
LABELS = np.where(TARGETS > 26, "spam", "ham")
L2S = [0.1, 10.0, 1e-3]


def test_the_scores_are_those_of_logistic_regression_on_each_fold():
    search = NoisyClassifierCV(l2s=L2S, cv=3, scoring="neg_log_loss", class_weight="balanced")
    search.fit(X, LABELS)

    def fitted(l2, rows):
        model = LogisticRegression(
            C=1 / (l2 * len(rows)), class_weight="balanced", solver="newton-cholesky", tol=1e-10
        )
        return model.fit(X[rows], LABELS[rows])

    folds = list(StratifiedKFold(3).split(X, LABELS))
    expected = np.array(
        [[-log_loss(LABELS[b], fitted(l2, a).predict_proba(X[b])) for a, b in folds] for l2 in L2S]
    )
    np.testing.assert_allclose(search.scores_[0], expected, rtol=1e-4)
    assert (search.l2_, search.noise_) == (L2S[expected.mean(axis=1).argmax()], None)
    np.testing.assert_allclose(search.coef_, fitted(search.l2_, np.arange(90)).coef_, atol=1e-5)


def test_gaussian_noise_scores_as_ridge_with_weights_and_groups(compilations):
    weights, groups, rows = rng.uniform(1, 3, 90), np.arange(90) // 7, scipy.sparse.csr_array(X)
    NoisyRegressorCV(l2s=[1.0], noises=[nv.Gaussian(1.0)], cv=2).fit(rows, TARGETS, weights)
    compilations.clear()
    sigmas, cv = [0.0, 0.7], GroupKFold(3)
    search = NoisyRegressorCV(l2s=L2S, noises=[nv.Gaussian(s) for s in sigmas], cv=cv)
    search.fit(rows, TARGETS, weights, groups)
    assert not compilations

    def score(alpha, a, b):
        model = Ridge(alpha * weights[a].sum()).fit(X[a], TARGETS[a], weights[a])
        return r2_score(TARGETS[b], model.predict(X[b]), sample_weight=weights[b])

    folds = list(cv.split(X, groups=groups))
    expected = np.array([[[score(l2 + s**2, *f) for f in folds] for l2 in L2S] for s in sigmas])
    np.testing.assert_allclose(search.scores_, expected, atol=1e-5)
    i, j = np.unravel_index(expected.mean(axis=2).argmax(), (2, 3))
    assert (search.noise_, search.l2_) == (nv.Gaussian(sigmas[i]), L2S[j])

    ax = plot_scores(search, ax=Figure().add_subplot())
    np.testing.assert_allclose(ax.lines[1].get_ydata(), expected[1, [2, 0, 1]].mean(1), atol=1e-5)
    assert ax.lines[2].get_xydata().tolist() == [[search.l2_, search.best_score_]]


def test_folds_that_do_not_converge_are_counted():
    with pytest.warns(ConvergenceWarning, match="of the 6 fits"):
        NoisyClassifierCV(l2s=[0, 1.0], cv=3, scoring="neg_log_loss").fit(X, X[:, 0] > 5)


@pytest.mark.parametrize(
    "settings", [{"l2s": 0}, {"l2s": []}, {"l2s": [-1]}, {"l2s": 0.1}, {"noises": nv.Dropout(0.1)}]
)
def test_a_bad_grid_is_named(settings):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(settings))}`"):
        NoisyClassifierCV(**settings).fit(X, LABELS)
