"""The seeded sweeps at full length. `tests/` runs the first few seeds of each."""

import pytest
import test_all_pairs as all_pairs
import test_convergence as convergence
import test_epochs as epochs
import test_flat_directions as flat_directions
import test_properties as properties
import test_samples as samples
import test_settings as settings

import noisyvr_jax as nv

fit_pairs = all_pairs.fit  # A fixture.
strict = pytest.mark.filterwarnings("error::RuntimeWarning")


@epochs.pytestmark
@pytest.mark.parametrize("seed", range(77))
def test_the_kernel_takes_the_steps_of_the_scan(x64, seed):
    epochs.assert_same_run(*epochs.random_run(seed), 1e-9)


@pytest.mark.parametrize("kind", properties.KINDS)
def test_an_exact_run_is_right_or_warns(fit, kind):
    assert properties.count_right_runs(fit, kind, 25) >= 24


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize("loss", flat_directions.LOSSES)
@pytest.mark.parametrize("kind", flat_directions.KINDS)
def test_unpenalised_columns_beside_an_intercept(fit, loss, kind):
    flat_directions.check_unpenalised_columns(fit, loss, kind, range(8))


@pytest.mark.parametrize("kind", all_pairs.KINDS)
def test_a_run_on_all_pairs_is_right_or_warns(fit_pairs, kind):
    assert all_pairs.count_right_runs(fit_pairs, kind, 15) >= 14


@strict
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("loss", "noise"),
    [
        ("softmax", nv.Dropout),
        ("softmax", samples.OwnDropout),
        ("logistic", samples.OwnDropout),
        ("auc", nv.Dropout),
        ("auc", samples.OwnDropout),
        ("squared_hinge", nv.Dropout),
        ("smooth_hinge", samples.OwnDropout),
        ("poisson", nv.Dropout),
        ("huber", nv.Dropout),
    ],
)
def test_a_sampled_run_is_right_or_warns(loss, noise):
    assert samples.count_right_runs(loss, noise, 10) >= 5


@strict
@pytest.mark.optimised
@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("loss", samples.WIDE_LOSSES)
def test_each_run_on_wide_rows_reaches_the_optimum(loss, stored, monkeypatch):
    samples.test_each_run_on_wide_rows_reaches_the_optimum(loss, stored, range(10), monkeypatch)


@strict
def test_random_raw_problems_are_solved():
    def solve(problem):
        return nv.fit(problem, key=settings.KEY)

    assert sum(settings.check_random_problem(seed, solve) for seed in range(60)) >= 58


@strict
@pytest.mark.parametrize("seed", range(4))
def test_random_raw_problems_are_solved_on_a_mesh(seed):
    settings.test_random_raw_problems_are_solved_on_a_mesh(seed)


@strict
@pytest.mark.parametrize(("loss", "form", "small"), convergence.ILL_CONDITIONED)
def test_random_ill_conditioned_problems_converge_or_warn(monkeypatch, loss, form, small):
    assert convergence.count_right_runs(monkeypatch, loss, form, small, 100) >= 40
