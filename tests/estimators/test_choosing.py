"""The default score and the default grids of the cross-validated estimators."""

import numpy as np
import pytest
import scipy.sparse
import scipy.special
import sklearn
from sklearn import metrics
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, LeaveOneOut

import noisyvr_jax as nv
from noisyvr_jax.estimators import (
    NoisyClassifier,
    NoisyClassifierCV,
    NoisyRegressor,
    NoisyRegressorCV,
)

rng = np.random.default_rng(0)
X, ERRORS, CHANCES = rng.normal(size=(4000, 5)), rng.normal(size=4000), rng.random(4000)
ROWS, REAL, WEIGHTS = X[:90], X[:90, 0] + ERRORS[:90], 0.5 + CHANCES[:90]
pytestmark = pytest.mark.filterwarnings("error")


def over_pairs(y, z, w):
    shortfalls = np.maximum(1 - z[y, None] + z[~y], 0)
    return np.average(shortfalls**2, weights=np.outer(w[y], w[~y]))


def log_loss(y, z, w):
    z = np.c_[0 * z, z] if z.ndim == 1 else z
    return metrics.log_loss(y, scipy.special.softmax(z, axis=1), sample_weight=w)


def half_deviance(power):
    return lambda y, mean, w: (
        metrics.mean_tweedie_deviance(y, mean, sample_weight=w, power=power) / 2
    )


@pytest.mark.parametrize(
    ("loss", "y", "measure"),
    [
        ("logistic", REAL > 0, log_loss),
        ("logistic", np.digitize(REAL, [-1, 1]), log_loss),
        (
            "squared_hinge",
            REAL > 0,
            lambda y, z, w: w @ (1 - (2 * y - 1) * z).clip(0) ** 2 / w.sum(),
        ),
        ("auc", REAL > 0, over_pairs),
        ("squared", 1e6 + REAL, half_deviance(0)),
        ("squared", np.c_[REAL, -REAL], lambda y, z, w: w @ ((y - z) ** 2).sum(1) / w.sum() / 2),
        ("poisson", np.floor(np.exp(REAL)), half_deviance(1)),
        (nv.Tweedie(1.5), np.floor(np.exp(REAL)), half_deviance(1.5)),
        (nv.Huber(0.5), REAL, lambda y, z, w: w @ scipy.special.huber(0.5, y - z) / w.sum()),
    ],
)
@pytest.mark.parametrize("routes", [False, True])
def test_the_default_score_is_minus_the_held_out_loss(loss, y, measure, routes):
    offset, weights = ROWS[:, 1] / 2, WEIGHTS
    if y.dtype.kind in "bi":
        settings = {"loss": loss, "class_weight": {0: 3.0}}
        search, model = NoisyClassifierCV(**settings), NoisyClassifier(l2=0.1, **settings)
        method, weights = "decision_function", WEIGHTS * np.where(y == 0, 3, 1)
    else:
        search, model = NoisyRegressorCV(loss=loss), NoisyRegressor(loss=loss, l2=0.1)
        method = "predict"
    with sklearn.config_context(enable_metadata_routing=routes):
        search.set_params(l2s=[0.1], cv=KFold(2)).fit(ROWS, y, WEIGHTS, offset=offset)
    for score, (a, b) in zip(search.scores_.flat, KFold(2).split(ROWS), strict=True):
        found = getattr(model.fit(ROWS[a], y[a], WEIGHTS[a], offset[a]), method)(ROWS[b], offset[b])
        assert -score == pytest.approx(measure(y[b], found, weights[b]), rel=2e-3)


def test_a_rare_class_does_not_get_the_constant_model():
    y = scipy.special.expit(0.8 * X[:, 0] - 3.5) > CHANCES
    assert NoisyClassifierCV().fit(X, y).coef_[0, 0] == pytest.approx(0.8, abs=0.15)


@pytest.mark.parametrize("classes", [2, 3])
def test_one_long_row_on_the_wrong_side_does_not_decide(classes):
    rows, y = X[:1000].copy(), np.digitize(2 * X[:1000, 0] + ERRORS[:1000], [0, 1][: classes - 1])
    rows[0, 1:], y[0] = 0, 0
    rows[0, 1], rows[1:, 1] = 1e5, X[1:1000, 0] + X[1:1000, 1]
    search = NoisyClassifierCV(cv=2).fit(rows, y)
    theirs = clone(search).set_params(scoring="neg_log_loss").fit(rows, y)
    np.testing.assert_allclose(search.scores_, theirs.scores_, rtol=1e-6)
    assert search.coef_[-1, 0] > 1


def test_overdispersed_counts_keep_their_coefficient():
    rng = np.random.default_rng(1)
    y = rng.poisson(np.exp(X[:, 0]) * rng.gamma(0.3, 1 / 0.3, len(X)))
    assert NoisyRegressorCV(loss="poisson").fit(X, y).coef_[0] == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("grid", [{}, {"l2s": [0], "l1s": 10}, {"l2s": 3, "l1s": 4}], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_no_choice_of_units_hides_a_column(grid, seed):
    rows = X[:400] * 10 ** np.random.default_rng(seed).uniform(-4, 4, 5)
    y = X[:400].sum(axis=1) + ERRORS[:400]
    search = NoisyRegressorCV(cv=2, **grid).fit(rows, y)
    assert search.score(rows, y) > LinearRegression().fit(X[:400], y).score(X[:400], y) - 0.01


def test_a_huge_column_does_not_move_the_grid():
    y = X[:400, 0] + ERRORS[:400]
    plain, huge = (NoisyRegressorCV(cv=2).fit(X[:400] * [1, 1, 1, 1, x], y) for x in (1, 1e4))
    assert huge.l2s_[0] == pytest.approx(plain.l2s_[0], rel=0.2)
    assert len(huge.l2s_) == len(plain.l2s_) == 10


@pytest.mark.parametrize("side", ["above", "below"])
def test_the_grid_grows_past_its_edge_and_lists_what_was_tried(side):
    rng = np.random.default_rng(2)
    if side == "above":  # Many weak columns.
        rows = rng.normal(size=(200, 1000)) + 3 * rng.normal(size=(200, 1))
        y = rows.mean(axis=1) + 3 * rng.normal(size=200)
    else:  # The signal is the difference of two columns that are nearly the same.
        rows = np.c_[X[:200, 0], X[:200, 0] + 1e-3 * X[:200, 1], X[:200, 2:]]
        y = X[:200, 1] + 2 * ERRORS[:200]
    search = NoisyRegressorCV(l2s=6, noises=[None, nv.Gaussian(1.0)], cv=3).fit(rows, y)
    assert search.l2_ > 100 if side == "above" else search.l2_ < 1e-6
    assert search.l2s_[0] > search.l2_ > search.l2s_[-1] and (np.diff(search.l2s_) < 0).all()
    listed = clone(search).set_params(l2s=search.l2s_).fit(rows, y)
    np.testing.assert_allclose(search.scores_, listed.scores_, rtol=2e-3)
    assert search.l2_ == listed.l2_


def test_both_weights_can_grow_and_their_scores_stay_in_place():
    def score(model, X, y):
        return -abs(np.log(abs(1 - model.coef_[0]) / 1e-6))

    x = np.tile([-1.0, 1], 10)[:, None]  # Its coefficient is (1 − l1)/(1 + l2).
    search = NoisyRegressorCV(l2s=4, l1s=4, cv=2, scoring=score).fit(x, x[:, 0])
    l2, l1 = search.l2s_[:, None], search.l1s_.clip(max=1)
    expected = -abs(np.log((l1 + l2) / (1 + l2) / 1e-6))
    np.testing.assert_allclose(search.scores_[0].mean(axis=-1), expected, atol=0.01)
    assert search.best_score_ > -1.2


def test_a_score_that_rises_for_ever_ends_with_a_warning():
    search = NoisyRegressorCV(cv=2, scoring=lambda model, X, y: -np.log(abs(model.coef_).sum()))
    with pytest.warns(UserWarning, match="edge of the grid"):
        assert len(search.fit(ROWS, REAL).l2s_) == 40


def test_columns_that_do_not_vary_still_get_a_grid():
    search = NoisyRegressorCV(l1s=2, l2s=2, cv=2).fit(scipy.sparse.csr_array((90, 3)), REAL)
    assert search.intercept_ == pytest.approx(REAL.mean())


def test_a_class_that_a_fold_has_not_seen_does_not_sway_the_choice():
    y = np.r_[2, (REAL > 0)[1:]]
    search = NoisyClassifierCV(l2s=[0.1], cv=[(np.arange(30, 90), np.arange(30))])
    with pytest.warns(ConvergenceWarning, match="trains on every class"):
        search.fit(ROWS, y)
    chances = (
        NoisyClassifier(loss="softmax", l2=0.1).fit(ROWS[30:], y[30:]).predict_proba(ROWS[1:30])
    )
    assert -search.best_score_ == pytest.approx(metrics.log_loss(y[1:30], chances), rel=1e-2)


def test_folds_that_cannot_be_scored_are_left_out_or_named():
    weights = np.arange(90) >= 30
    assert NoisyRegressorCV(l2s=[0.1], cv=3).fit(ROWS, REAL, weights).scores_.shape == (1, 1, 2)
    with pytest.raises(ValueError, match="under AUC a row of each class"):
        NoisyClassifierCV(loss="auc", cv=LeaveOneOut()).fit(ROWS, REAL > 0)
