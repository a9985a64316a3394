"""Whole catalogues and cross products, of which `tests/` runs a selection."""

import pytest
import test_at_once as at_once
import test_epochs as epochs
import test_every_lazy as every_lazy
import test_in_fit as in_fit
import test_linear as linear
import test_lowering as lowering
import test_mesh as mesh
from optax_optimizers import optax_optimizers
from sklearn.utils.estimator_checks import parametrize_with_checks

import noisyvr_jax as nv
from noisyvr_jax.estimators import NoisyClassifier, NoisyRegressor, NoisyRegressorCV

problem = every_lazy.problem  # A fixture.


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", every_lazy.NAMES)
def test_every_lazy_optimizer_converges_or_is_refused(problem, name):
    every_lazy.test_it_converges_or_is_refused(problem, name)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_every_optimizer_of_optax_can_be_traced_or_is_refused_with_the_cause():
    in_fit.check_optimizers_of_optax(dict(optax_optimizers(0.1)))


@pytest.mark.parametrize("batch_size", [1, 8])
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("name", lowering.PATHS)
def test_path_lowers(name, dense, batch_size):
    lowering.test_path_lowers(name, dense, batch_size)


@pytest.mark.parametrize("batch_size", [1, 8])
@pytest.mark.parametrize("name", lowering.PATHS)
def test_on_a_gpu_a_step_has_no_loop_of_unknown_length(name, batch_size):
    lowering.test_on_a_gpu_a_step_has_no_loop_of_unknown_length(name, batch_size)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("loss", "noise"), at_once.EXACT)
def test_the_traced_solver_agrees_with_the_host(loss, noise):
    at_once.test_the_traced_solver_agrees_with_the_host(loss, noise)


@epochs.pytestmark
@pytest.mark.parametrize("batch_size", [1, 5])
@pytest.mark.parametrize("rate", [None, epochs.RATE], ids=["default", "named"])
@pytest.mark.parametrize("method", ["ssaga", "taylor_saga"])
def test_one_output_on_sparse_float32_rows(method, rate, batch_size):
    epochs.test_one_output_on_sparse_float32_rows(method, rate, batch_size)


@mesh.pytestmark
@pytest.mark.parametrize("name", ["auto", "sgd", "ssag", "ssaga", "smiso"])
def test_each_method_nears_the_noisy_optimum_on_a_mesh_of_two_axes(name):
    mesh.test_each_method_nears_the_noisy_optimum_on_a_mesh_of_two_axes(name)


@parametrize_with_checks(
    [
        NoisyClassifier(noise=nv.Dropout(0.01)),
        NoisyClassifier(loss="squared_hinge"),
        NoisyClassifier(bounds=(-5, 5)),
        NoisyRegressor(loss=nv.Huber()),
        NoisyRegressorCV(loss=nv.Huber(1), l2s=[1e-2], l1s=[1e-2, 1e-3], bounds=(-99, 99), cv=2),
    ],
    expected_failed_checks=linear.failures_by_chance,
)
def test_scikit_learn_checks_with_more_settings(estimator, check):
    check(estimator)
