"""The scikit-learn estimators. Tests share a few shapes, as each new one is compiled."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression, Ridge, SGDRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import compute_sample_weight
from sklearn.utils.estimator_checks import parametrize_with_checks

import noisyvr_jax as nv
from noisyvr_jax.estimators import NoisyClassifier, NoisyRegressor

N = 120
rng = np.random.default_rng(0)
X = rng.normal(size=(N, 5))
TARGETS = X @ [2.0, -1.0, 0.5, 0.0, 0.0] + 1 + rng.normal(size=N)
LABELS = np.where(TARGETS > 0, "spam", "ham")
THREE_LABELS = np.array(["low", "mid", "top"])[np.digitize(TARGETS, [0, 2])]
WEIGHTS = rng.uniform(0.2, 3, N)

STOCHASTIC = "a weighted row and its copies are sampled differently, and agree only in the limit"
EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": STOCHASTIC,
    "check_sample_weight_equivalence_on_sparse_data": STOCHASTIC,
}


@pytest.fixture
def quick_compilation():
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.fixture
def compilations():
    events = []

    def record(event, duration, **kwargs):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(record)
    return events


def noisy_classifier(**settings):
    return NoisyClassifier(noise=nv.Dropout(0.2), l2=1e-2, random_state=0).set_params(**settings)


def assert_same_model(ours, theirs, atol=1e-3):
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=atol)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=atol)
    assert ours.coef_.shape == theirs.coef_.shape


@pytest.mark.slow
@parametrize_with_checks(
    [NoisyClassifier(noise=nv.Dropout(0.01)), NoisyRegressor(noise=nv.Dropout(0.01))],
    expected_failed_checks=lambda _: EXPECTED_FAILURES,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def logistic_regression(C, l1_ratio, **settings):
    if (
        LogisticRegression().get_params().get("penalty") == "l2"
    ):  # Later versions go by `l1_ratio` alone.
        settings["penalty"] = "elasticnet"
    return LogisticRegression(
        C=C, l1_ratio=l1_ratio, solver="saga", tol=1e-9, max_iter=10_000, **settings
    )


@pytest.mark.parametrize(
    ("y", "l1_ratio", "class_weight"),
    [
        (LABELS, 0.0, None),
        (LABELS, 0.6, None),
        (LABELS, 1.0, None),
        (LABELS, 0.0, {"ham": 3.0}),
        (THREE_LABELS, 0.0, None),
    ],
)
def test_converts_c_and_l1_ratio(y, l1_ratio, class_weight):
    C, total = 0.1, np.sum(WEIGHTS * compute_sample_weight(class_weight, y))
    theirs = logistic_regression(C, l1_ratio, class_weight=class_weight).fit(X, y, WEIGHTS)
    ours = NoisyClassifier(
        l2=(1 - l1_ratio) / (C * total),
        l1=l1_ratio / (C * total),
        epochs=200,
        class_weight=class_weight,
        random_state=0,
    ).fit(X, y, WEIGHTS)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-3)
    np.testing.assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-3)
    np.testing.assert_allclose(ours.predict_log_proba(X), theirs.predict_log_proba(X), atol=1e-2)
    np.testing.assert_array_equal(ours.predict(X), theirs.predict(X))
    assert ours.decision_function(X).shape == theirs.decision_function(X).shape
    assert ours.intercept_.shape == theirs.intercept_.shape


@pytest.mark.parametrize(
    ("theirs", "l2", "l1"),
    [
        (Ridge(alpha=30.0), 30.0 / WEIGHTS.sum(), 0.0),
        (Lasso(alpha=0.2, tol=1e-9), 0.0, 0.2),
        (ElasticNet(alpha=0.2, l1_ratio=0.25, tol=1e-9), 0.2 * 0.75, 0.2 * 0.25),
    ],
)
def test_converts_alpha(theirs, l2, l1):
    ours = NoisyRegressor(l2=l2, l1=l1, epochs=200, random_state=0).fit(X, TARGETS, WEIGHTS)
    assert_same_model(ours, theirs.fit(X, TARGETS, WEIGHTS))
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-2)


def test_converts_the_alpha_of_sgd():
    theirs = SGDRegressor(
        penalty="elasticnet", alpha=0.2, l1_ratio=0.25, tol=None, max_iter=2000, random_state=0
    )
    ours = NoisyRegressor(l2=0.2 * 0.75, l1=0.2 * 0.25, epochs=200, random_state=0)
    assert_same_model(ours.fit(X, TARGETS, np.ones(N)), theirs.fit(X, TARGETS), atol=1e-2)


def test_balanced_gives_each_class_the_same_total_weight():
    by_class = {label: 1 / WEIGHTS[label == LABELS].sum() for label in ("ham", "spam")}
    balanced, explicit = (
        NoisyClassifier(l2=1e-2, class_weight=weights, random_state=0).fit(X, LABELS, WEIGHTS)
        for weights in ("balanced", by_class)
    )
    assert_same_model(balanced, explicit)


def test_gaussian_noise_is_ridge_on_sparse_rows_with_two_targets():
    rows, targets = scipy.sparse.coo_array(X * (X > 0)), np.c_[TARGETS, X[:, 3]]
    ours = NoisyRegressor(
        noise=nv.Gaussian(0.5), l2=0.0, fit_intercept=False, epochs=200, random_state=0
    ).fit(rows, targets)
    theirs = Ridge(alpha=N * 0.5**2, fit_intercept=False).fit(rows.toarray(), targets)
    assert_same_model(ours, theirs, atol=1e-2)
    np.testing.assert_allclose(ours.predict(rows), theirs.predict(rows), atol=5e-2)


def test_data_frames_clones_and_pickles():
    frame = pd.DataFrame(X, columns=list("abcde"))
    model = noisy_classifier().fit(frame, pd.Series(LABELS))
    assert list(model.feature_names_in_) == list("abcde")
    assert list(model.classes_) == ["ham", "spam"]
    assert type(model.coef_) is type(model.intercept_) is np.ndarray
    assert model.n_iter_ == model.epochs
    assert model.score(frame, LABELS) > 0.8

    restored = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(restored.predict_proba(frame), model.predict_proba(frame))
    assert restored.get_params() == model.get_params()
    with pytest.raises(NotFittedError):
        clone(model).predict(frame)
    np.testing.assert_array_equal(clone(model).fit(X, LABELS).coef_, model.coef_)
    assert not np.array_equal(noisy_classifier(random_state=1).fit(X, LABELS).coef_, model.coef_)


def test_a_grid_search_compiles_no_more_than_one_fit(compilations):
    jax.jit(lambda x: x + 1)(0.0)
    assert compilations, "the counter does not see compilations"
    pipeline = make_pipeline(StandardScaler(), noisy_classifier()).fit(X, LABELS)
    compilations.clear()
    grid = {
        "noisyclassifier__l2": [0, 1e-3, np.float64(1e-1)],
        "noisyclassifier__l1": [0, 1e-2],
        "noisyclassifier__noise": [nv.Dropout(0), nv.Dropout(0.5)],
        "noisyclassifier__epochs": [5, 20],
    }
    every_row = np.arange(N)
    search = GridSearchCV(
        pipeline, grid, cv=[(every_row, every_row)], scoring="neg_log_loss", error_score="raise"
    ).fit(X, LABELS)
    assert not compilations
    assert len(set(search.cv_results_["mean_test_score"])) > 12
    assert search.best_params_["noisyclassifier__noise"] == nv.Dropout(0)


@pytest.mark.filterwarnings("error")
def test_tol_stops_early_or_warns():
    model = NoisyRegressor(l2=0.1, epochs=500, tol=1e-4, random_state=0)
    assert model.fit(X, TARGETS, WEIGHTS).n_iter_ < 500
    with pytest.warns(ConvergenceWarning, match="not reached in 1 epochs"):
        model.set_params(epochs=1).fit(X, TARGETS, WEIGHTS)
    with pytest.warns(ConvergenceWarning, match="no certificate"):
        model.set_params(l2=0.0).fit(X, TARGETS, WEIGHTS)


def test_divergence_is_an_error():
    with pytest.raises(ValueError, match="diverged"):
        NoisyRegressor().fit(X, np.sign(TARGETS) * 3e38, WEIGHTS)


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({"l1": -1}, {}, "`l1`"),
        ({"l2": -1}, {}, "`l2`"),
        ({"epochs": 0}, {}, "`epochs`"),
        ({"noise": 0.3}, {}, "`noise`"),
        ({"class_weight": "even"}, {}, "class_weight"),
        ({}, {"y": np.full(N, "ham")}, "one class, 'ham'"),
        ({}, {"y": TARGETS}, "continuous"),
        ({}, {"sample_weight": -WEIGHTS}, "Negative"),
        ({}, {"sample_weight": WEIGHTS[1:]}, "sample_weight"),
    ],
)
def test_bad_input_names_its_cause(settings, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        NoisyClassifier(**settings).fit(**{"X": X, "y": LABELS} | arguments)


def test_the_extras_are_optional():
    code = """
import sys, noisyvr_jax.__main__
assert not {"sklearn", "matplotlib"} & set(sys.modules)
sys.modules["sklearn"] = None
import noisyvr_jax.estimators
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: noisyvr_jax.estimators needs scikit-learn" in run.stderr
