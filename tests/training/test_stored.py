"""What the released main stored still opens, and its runs go on."""

import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import orbax.checkpoint as ocp
import pytest
import stored_runs
from sklearn.metrics import log_loss
from tiny_problems import assert_close, slow

import noisyvr_jax as nv

FIXTURES = Path(__file__).parents[1] / "fixtures"


def unpickled(name, version=1):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # scikit-learn notes that its own version has changed.
        return pickle.loads((FIXTURES / f"format-{version}" / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", [n if n == "default" else slow(n) for n in stored_runs.RUNS])
def test_a_checkpoint_opens_and_resumes(name, tmp_path):
    version = 1 if name in stored_runs.FORMAT_1 else 2
    shutil.unpack_archive(FIXTURES / f"format-{version}" / "checkpoints.zip", tmp_path)
    with ocp.StandardCheckpointer() as checkpointer:
        stored = checkpointer.restore(tmp_path / name, stored_runs.train(name, epochs=0))
    assert_close(stored, unpickled("results", version)[name], 0)

    if name.startswith("newton"):  # Its steps end at the optimum, however many are allowed.
        resumed = stored_runs.train(name, epochs=None, resume=stored)
        assert resumed.converged and resumed.state.epoch == stored.state.epoch + resumed.epochs_run
        assert_close(resumed.params, stored_runs.train(name, epochs=None).params, 2e-3)
        return
    resumed = stored_runs.train(name, epochs=5, resume=stored)
    assert resumed.state.epoch == stored.state.epoch + 5 and not resumed.diverged
    if not name.startswith("default"):  # With every setting named, the iterates never change.
        whole = stored_runs.train(name, epochs=10)
        assert_close((resumed.params, resumed.state), (whole.params, whole.state), 1e-5)


def opened(name):
    model, predictions = unpickled("estimators")[name]
    np.testing.assert_allclose(model.predict(stored_runs.X), predictions, rtol=1e-12)
    return model


def test_a_pickled_regressor_predicts_and_fits_again():
    model = opened("regressor")
    coef = model.coef_
    np.testing.assert_allclose(model.fit(stored_runs.X, stored_runs.Y).coef_, coef, atol=1e-3)


def test_a_pickled_classifier_predicts_and_fits_again_at_least_as_well():
    model, X, y = opened("classifier"), stored_runs.X, stored_runs.Y
    masks = (np.arange(16)[:, None] >> np.arange(4)) & 1  # Every way to drop four entries.
    chances = np.where(masks, 0.75, 0.25).prod(axis=1)

    def objective():
        losses = [log_loss(y, model.predict_proba(mask * X / 0.75)) for mask in masks]
        coef = model.coef_
        return chances @ losses + model.l2 / 2 * np.sum(coef**2) + model.l1 * np.abs(coef).sum()

    # Under L1 the stored average has no zeros, where the optimum has these.
    stored, zeros = objective(), np.abs(model.coef_) < 5e-3
    np.testing.assert_array_equal(model.fit(X, y).coef_ == 0, zeros)
    assert objective() <= stored


def test_a_pickled_problem_and_its_settings_open():
    problem, rate, penalty, noise = unpickled("problem")
    params = unpickled("results")["default"].params
    assert problem.objective(params) == stored_runs.problem_of("default").objective(params)
    assert (rate(0), penalty, noise) == (stored_runs.RATE(0), nv.L1(0.5), nv.Poisson(2.0))


def test_a_pickled_problem_of_views_opens():
    params = unpickled("results", 2)["default-views"].params
    expected = stored_runs.problem_of("views").objective(params)
    assert unpickled("problem", 2).objective(params) == expected


@pytest.mark.parametrize("name", ["classifier", "regressor"])
def test_a_pickled_search_predicts_and_fits_again(name):
    (model, predictions), X, y = unpickled("searches", 2)[name], stored_runs.X, stored_runs.Y
    np.testing.assert_allclose(model.predict(X), predictions, rtol=1e-12)
    chosen, scores = (model.l2_, model.noise_), model.scores_
    np.testing.assert_allclose(model.fit(X, y).scores_, scores, rtol=1e-2)  # Softmax is sampled.
    assert (model.l2_, model.noise_) == chosen


@pytest.mark.parametrize("name", ["regressor", slow("classifier"), slow("views")])
def test_a_pickled_stream_goes_on(name):
    """A chunk of next to no weight must leave all that was stored as it is."""
    model, predictions, _ = unpickled("streams", 2)[name]
    np.testing.assert_allclose(model.predict(stored_runs.X), predictions, rtol=1e-12)
    (X, y), old, coef = stored_runs.chunk(name), model._stream, model.coef_
    model.partial_fit(X, y, sample_weight=np.full(len(y), 1e-9))
    np.testing.assert_allclose(model.coef_, coef, atol=1e-6)
    np.testing.assert_allclose(model._stream.params.coef, old.params.coef, atol=1e-6)
    np.testing.assert_allclose(model._stream.moments.variance, old.moments.variance, rtol=1e-6)
    assert model._stream.moments.rows == old.moments.rows + len(y)
    assert model._stream.optimizer.count > old.optimizer.count
    assert not np.allclose(model.partial_fit(X, y).coef_, coef, atol=1e-3)
