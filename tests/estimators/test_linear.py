"""The scikit-learn estimators. Tests share a few shapes, as each new one is compiled."""

import copy
import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn
from scikit_models import logistic_regression
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, load_digits, load_wine
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import ElasticNet, Lasso, Ridge, SGDRegressor
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import compute_sample_weight
from sklearn.utils.estimator_checks import parametrize_with_checks

import noisyvr_jax as nv
from noisyvr_jax.estimators import (
    NoisyClassifier,
    NoisyClassifierCV,
    NoisyRegressor,
    NoisyRegressorCV,
)
from noisyvr_jax.training import sampled

N = 120
rng = np.random.default_rng(0)
X = rng.normal(size=(N, 5))
TARGETS = X @ [2.0, -1.0, 0.5, 0.0, 0.0] + 1 + rng.normal(size=N)
LABELS = np.where(TARGETS > 0, "spam", "ham")
THREE_LABELS = np.array(["low", "mid", "top"])[np.digitize(TARGETS, [0, 2])]
WEIGHTS = rng.uniform(0.2, 3, N)


def noisy_classifier(**settings):
    return NoisyClassifier(noise=nv.Dropout(0.2), l2=1e-2, random_state=0).set_params(**settings)


def assert_same_model(ours, theirs, atol=1e-3):
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=atol)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=atol)
    assert ours.coef_.shape == theirs.coef_.shape


def failures_by_chance(estimator):
    if isinstance(estimator, NoisyClassifier) and estimator.noise is not None:
        reason = "softmax under dropout is sampled, so two fits do not agree to seven digits"
    elif estimator.loss == "squared_hinge" and sklearn.__version__.startswith("1.6."):
        reason = "this check makes two classes by the first label, which differs between its fits"
    else:
        return {}
    return {f"check_sample_weight_equivalence_on_{x}_data": reason for x in ("dense", "sparse")}


@parametrize_with_checks(
    [
        NoisyClassifier(),
        NoisyRegressor(noise=nv.Dropout(0.01)),
        NoisyRegressor(loss="poisson"),
        NoisyClassifierCV(l2s=[1e-2], cv=2),
        NoisyRegressorCV(l2s=[1e-2], noises=[nv.Dropout(0.01)], cv=2),
    ],
    expected_failed_checks=failures_by_chance,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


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
    settings = {"solver": "saga", "tol": 1e-9, "max_iter": 10_000, "class_weight": class_weight}
    theirs = logistic_regression(1 / C, l1_ratio, **settings).fit(X, y, WEIGHTS)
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
    positives_first = {label: 1 / WEIGHTS[label == LABELS].sum() for label in ("ham", "spam")}
    balanced, explicit = (
        NoisyClassifier(l2=1e-2, class_weight=weights, random_state=0).fit(X, LABELS, WEIGHTS)
        for weights in ("balanced", positives_first)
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
    model = noisy_classifier(epochs=50).fit(frame, pd.Series(LABELS))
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
    assert not np.array_equal(
        noisy_classifier(epochs=50, random_state=1).fit(X, LABELS).coef_, model.coef_
    )


def test_a_grid_search_compiles_no_more_than_one_fit_with_l1_and_one_without(compilations):
    pipeline = make_pipeline(StandardScaler(), noisy_classifier()).fit(X, LABELS)
    pipeline.set_params(noisyclassifier__l1=0.1).fit(X, LABELS)  # Without L1 there is less to do.
    compilations.clear()
    grid = {
        "noisyclassifier__l2": [0, 1e-3, np.float64(1e-1)],
        "noisyclassifier__l1": [0, 1e-2],
        "noisyclassifier__noise": [nv.Dropout(0), nv.Dropout(0.5)],
    }
    every_row = np.arange(N)
    search = GridSearchCV(
        pipeline, grid, cv=[(every_row, every_row)], scoring="neg_log_loss", error_score="raise"
    ).fit(X, LABELS)
    assert not compilations
    assert len(set(search.cv_results_["mean_test_score"])) == 12
    assert search.best_params_["noisyclassifier__noise"] == nv.Dropout(0)


def test_a_new_number_of_epochs_does_not_compile(compilations):
    noisy_classifier(epochs=50).fit(X, LABELS)
    compilations.clear()
    assert noisy_classifier(epochs=80).fit(X, LABELS).n_iter_ == 80
    assert not compilations


@pytest.mark.filterwarnings("error")
def test_tol_stops_early_or_warns():
    model = NoisyRegressor(l2=0.1, epochs=500, tol=1e-4, random_state=0)
    assert model.fit(X, TARGETS, WEIGHTS).n_iter_ < 500
    with pytest.warns(ConvergenceWarning, match="not reached in 1 epochs"):
        model.set_params(epochs=1).fit(X, TARGETS, WEIGHTS)
    with pytest.warns(ConvergenceWarning, match="no certificate"):
        model.set_params(l2=0.0, epochs=500).fit(X, TARGETS, WEIGHTS)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("load", "optimum"), [(load_wine, 0.0074), (load_digits, 0.0029), (load_breast_cancer, 0.0758)]
)
def test_the_default_finds_the_optimum_of_raw_tables(load, optimum):
    X, y = load(return_X_y=True)
    model = NoisyClassifier().fit(X, y)
    value = log_loss(y, model.predict_proba(X)) + 1e-4 / 2 * np.sum(model.coef_**2)
    assert value == pytest.approx(optimum, abs=5e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("rows", "first"), [(10, 2015), (10, 1.7e9), (140_000, 1.7e12)])
def test_offsets_do_not_change_the_slope(rows, first):
    x = np.arange(rows) % 10.0
    model = NoisyRegressor(l2=0).fit(first + x[:, None], 1e6 + 2 * x)
    assert model.coef_ == pytest.approx(2, rel=1e-4)
    assert model.predict([[first + 3]]) == pytest.approx(1e6 + 6, abs=1e-2)
    assert not jax.config.jax_enable_x64


def test_it_warns_of_few_epochs_and_of_separable_classes():
    with pytest.warns(ConvergenceWarning, match="still to come"):
        NoisyRegressor(epochs=50).fit(X + 2000, TARGETS, WEIGHTS)
    with pytest.warns(ConvergenceWarning, match="no finite optimum"):
        NoisyClassifier(l2=0).fit(X, X[:, 0] > 0)


def test_a_few_steps_judge_epochs_whose_samples_are_too_large_to_store(monkeypatch):
    steps, solve = [], sampled._solve_sample

    def counted(*arguments, **settings):
        found = solve(*arguments, **settings)
        steps.append(found.steps)
        return found

    monkeypatch.setattr(sampled, "_solve_sample", counted)
    monkeypatch.setattr(sampled.samples, "_STORED_WORK", 1)
    model = NoisyClassifier(noise=nv.Dropout(0.1), l2=1e-6, epochs=1, random_state=0)
    with pytest.warns(ConvergenceWarning, match="still to come"):
        model.fit(*load_digits(return_X_y=True))
    assert steps == [2]


@pytest.mark.parametrize(("y", "epochs"), [(LABELS, None), (LABELS, 50), (THREE_LABELS, None)])
def test_l1_gives_exact_zeros_under_noise(y, epochs):
    coef = noisy_classifier(l1=0.06, epochs=epochs).fit(X, y).coef_
    assert coef[-1, 0] > 0.1
    assert not coef[:, 3:].any()


def test_a_sparse_target_is_its_dense_one():
    targets = np.c_[TARGETS, X[:, 3]]
    sparse, dense = (NoisyRegressor().fit(X, y) for y in (scipy.sparse.csr_array(targets), targets))
    assert_same_model(sparse, dense, atol=1e-9)


def test_it_trains_on_views_and_predicts_on_rows():
    views = (X[:, None] + np.random.default_rng(1).normal(size=(N, 3, 5))).astype(np.float16)
    ours = NoisyClassifier(noise=nv.Views(), l2=0.01).fit(views, LABELS)
    theirs = logistic_regression(0.01 * 3 * N, tol=1e-9)
    assert_same_model(ours, theirs.fit(views.reshape(-1, 5).astype(float), LABELS.repeat(3)))
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-3)
    with pytest.raises(ValueError, match="plain rows of 5"):
        ours.predict(views)


def test_a_warm_start_goes_on_from_the_last_fit():
    model = NoisyClassifier(warm_start=True).fit(X, LABELS)
    first = copy.deepcopy(model)
    assert model.fit(X, LABELS).n_iter_ <= 1 < first.n_iter_
    assert_same_model(model, first, atol=1e-6)
    with pytest.raises(ValueError, match="classes"):
        model.fit(X, THREE_LABELS)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_warm_calls_of_one_epoch_add_up_to_one_run():
    model = noisy_classifier(epochs=1, warm_start=True)
    for _ in range(12):
        model = pickle.loads(pickle.dumps(model.fit(X, LABELS)))
    assert_same_model(model, noisy_classifier(epochs=12).fit(X, LABELS), atol=1e-5)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("change", ["X", "y", "l2", "noise", "coef_"])
def test_a_warm_run_starts_its_steps_anew_after_a_change(change):
    model, rows, y = noisy_classifier(epochs=3, warm_start=True), X.copy(), LABELS.copy()
    model.fit(rows, y)
    rows[0, 0] += change == "X"
    y[:9] = "ham" if change == "y" else y[:9]
    model.coef_[0, 0] += change == "coef_"
    model.l2 *= 1 + (change == "l2")
    model.noise = nv.Dropout(0.1) if change == "noise" else model.noise
    fresh = clone(model)
    fresh.coef_, fresh.intercept_, fresh.classes_ = model.coef_, model.intercept_, model.classes_
    assert_same_model(model.fit(rows, y), fresh.fit(rows, y), atol=0)


def test_select_from_model_keeps_what_the_lasso_keeps():
    y = X @ [10, 1, 0.5, 0, 0]
    models = Lasso(0.05), NoisyRegressor(l1=0.05, l2=0), NoisyRegressorCV(l2s=[0], l1s=[0.05])
    for model in models:
        assert SelectFromModel(model).fit(X, y).get_support().tolist() == [1, 1, 1, 0, 0]
    assert SelectFromModel(NoisyRegressor()).fit(X, y).get_support().sum() == 1
    model = NoisyClassifier(l1=0.02).fit(X, y > 0)
    np.testing.assert_array_equal(
        SelectFromModel(model, prefit=True).get_support(), model.coef_[0] != 0
    )


def test_softmax_on_two_classes_has_one_row_of_coefficients():
    """Each output takes half of it, so that the penalty is half of the logistic loss's."""
    offset = np.c_[X[:, 3], X[:, 4]]
    model = NoisyClassifier(loss="softmax", l2=0.1, warm_start=True).fit(X, LABELS, offset=offset)
    logistic = NoisyClassifier(l2=0.05).fit(X, LABELS, offset=X[:, 4] - X[:, 3])
    assert_same_model(model, logistic)
    assert model.intercept_.shape == (1,)
    expected = logistic.predict_proba(X, X[:, 4] - X[:, 3])
    np.testing.assert_allclose(model.predict_proba(X, offset), expected, atol=1e-3)
    assert model.fit(X, LABELS, offset=offset).n_iter_ == 1
    search = NoisyClassifierCV(loss="softmax", l2s=[0.1], cv=2).fit(X, LABELS)
    assert_same_model(search, NoisyClassifier(l2=0.05).fit(X, LABELS))


def test_too_many_classes_are_named_before_memory_runs_out():
    labels = np.arange(400_000) // 2
    with pytest.raises(ValueError, match=r"200,000 classes.* GiB"):
        NoisyClassifier().fit(np.ones((len(labels), 1)), labels)


def test_a_column_of_targets_keeps_its_axis():
    model = NoisyRegressor().fit(X, TARGETS[:, None])
    shapes = [x.shape for x in (model.coef_, model.intercept_, model.predict(X))]
    assert shapes == [(1, 5), (1,), (N, 1)]


def test_divergence_is_an_error():
    with pytest.raises(ValueError, match="diverged"):
        NoisyRegressor(epochs=50).fit(X, np.sign(TARGETS) * 3e38, WEIGHTS)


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
        ({}, {"y": np.ma.masked_equal(THREE_LABELS, "low")}, "masked"),
        ({}, {"X": np.ma.masked_less(X, -2)}, "masked"),
        ({}, {"sample_weight": np.ma.masked_less(WEIGHTS, 1)}, "masked"),
        ({}, {"X": X[:, None]}, "Views"),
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
