"""What the released main stored still opens, and its runs go on."""

import importlib
import io
import pickle
import shutil
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
import stored_runs
from sklearn.metrics import log_loss
from tiny_problems import assert_close

import noisyvr_jax as nv
from noisyvr_jax import _migrations

FIXTURES = Path(__file__).parents[1] / "fixtures"


def unpickled(name, version=1):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # scikit-learn notes that its own version has changed.
        return pickle.loads((FIXTURES / f"format-{version}" / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", stored_runs.RUNS)
def test_a_checkpoint_opens_and_resumes(name, tmp_path):
    version = next(k for k, runs in stored_runs.FORMATS.items() if name in runs)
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
    model.scoring = model.scoring or "r2"  # The stored scores are by that.
    np.testing.assert_allclose(model.fit(X, y).scores_, scores, rtol=1e-2)  # Softmax is sampled.
    assert (model.l2_, model.noise_) == chosen


@pytest.mark.parametrize("name", ["regressor", "classifier", "views"])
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


@pytest.mark.parametrize("name", ["columns", "auc", "tweedie", "huber", "lasso-search"])
def test_an_estimator_of_format_3_predicts_and_fits_again(name):
    (model, predictions), X, y = unpickled("estimators", 3)[name], stored_runs.X, stored_runs.Y
    offset = {"offset": np.zeros(12)} if name == "tweedie" else {}
    np.testing.assert_allclose(model.predict(X, **offset), predictions, rtol=1e-12)
    np.testing.assert_allclose(model.predict(X), predictions, rtol=1e-12)
    coef, offset = model.coef_, dict.fromkeys(offset, stored_runs.BY_COLUMN["offset"])
    model.fit(X, y > 0 if name in ("columns", "auc") else y, **offset)
    np.testing.assert_allclose(model.coef_, coef, rtol=1e-2, atol=1e-3)


def test_a_pickled_warm_run_goes_on_where_it_stopped():
    model, X, y = unpickled("estimators", 3)["warm"][0], stored_runs.X, stored_runs.Y
    twice = stored_runs.warm_model().fit(X, y).fit(X, y)
    np.testing.assert_allclose(model.fit(X, y).coef_, twice.coef_, atol=1e-5)


def test_a_pickled_stream_of_counts_goes_on():
    (model, predictions), X, y = unpickled("estimators", 3)["stream"], stored_runs.X, stored_runs.Y
    np.testing.assert_allclose(model.predict(X), predictions, rtol=1e-12)
    assert model.partial_fit(X, y)._stream.moments.rows == 2 * len(y)


def test_a_pickled_path_and_summary_open():
    problem, path = stored_runs.problem_of("default-poisson"), unpickled("path", 3)
    assert_close(path.params, nv.path(problem, l1s=3, key=jax.random.key(0)).params, 2e-3)
    summary = nv.summary(problem, unpickled("results", 3)["default-poisson"])
    stored = unpickled("summary", 3)
    assert stored.status == summary.status
    np.testing.assert_allclose(stored, summary, rtol=1e-6, atol=1e-12)


def flipped(key, image):
    return jax.numpy.where(jax.random.bernoulli(key), image, image[::-1]).mean(axis=0)


def kinds_of_problem():
    images = (20 * abs(stored_runs.VIEWS["X"])).astype(np.uint8)
    return stored_runs.problems_3() | {
        "views": stored_runs.problem_of("views"),
        "bfloat16": nv.Problem(
            images.astype(jax.numpy.bfloat16), stored_runs.Y > 0, noise=nv.Views()
        ),
        "images": nv.Problem(images, stored_runs.Y > 0, noise=flipped),
        "rounded": nv.Problem(1e9 + stored_runs.X, stored_runs.Y > 0),
    }


def assert_same_problem(found, expected):
    assert repr(found) == repr(expected) and found.classes == expected.classes
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.asarray(a).dtype == np.asarray(b).dtype
        np.testing.assert_allclose(np.asarray(a, float), np.asarray(b, float), rtol=3e-7)


def test_the_problems_of_format_3_open_and_can_be_pickled_again():
    stored = unpickled("problem", 3)
    for name, expected in stored_runs.problems_3().items():
        assert_same_problem(pickle.loads(pickle.dumps(stored[name])), expected)


def classes_in(data):
    """Those of the package that a pickle names."""
    found = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("noisyvr_jax."):
                found.add((module.removeprefix("noisyvr_jax."), name))
            return super().find_class(module, name)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        Reader(io.BytesIO(data)).load()
    return found


def test_a_problem_is_pickled_by_its_public_arguments():
    for problem in kinds_of_problem().values():
        data = pickle.dumps(problem)
        assert {name for _, name in classes_in(data)} <= set(nv.__all__)
        assert_same_problem(pickle.loads(data), problem)
    stack = jax.vmap(lambda l2: problem.replace(l2=l2))(np.ones(2))
    with pytest.raises(TypeError, match="stack of problems"):
        pickle.dumps(stack)


def test_every_class_that_is_stored_is_listed_and_can_be_found():
    listed = {(module, name) for module, names in _migrations.STORED.items() for name in names}
    assert set().union(*(classes_in(x.read_bytes()) for x in FIXTURES.glob("*/*.pickle"))) <= listed
    for module, name in listed:
        assert isinstance(getattr(importlib.import_module(f"noisyvr_jax.{module}"), name), type)


def test_a_class_is_found_after_its_folder_is_gone():
    _migrations.redirect({"gone.away.Old": "problems.params.Params"})
    assert pickle.loads(b"cnoisyvr_jax.gone.away\nOld\n.") is nv.Params
    del sys.modules["noisyvr_jax.gone"], sys.modules["noisyvr_jax.gone.away"]
