"""The default steps, and a user's own method, converge on real data with no tuning."""

import numpy as np
import optax
import pytest
from test_defaults import KEY, fit_in_float32, minimum, share_of_gap_left
from test_own_method import own_ssaga

import noisyvr_jax as nv

# F*, and the gap of the paper's tuned S-SAGA after 30 epochs.
REFERENCES = {
    "avazu10k": (0.372712925, 4.6e-4),
    "polarity": (0.397935214, 1.9e-3),
    "news20": (0.181145370, 1.5e-3),
    "a9a": (0.361377177, 2.0e-5),
    "w8a": (0.136017213, 8.3e-5),
    "covtype15k": (0.572324967, 3.1e-5),
}


@pytest.mark.parametrize("name", REFERENCES)
def test_fifty_times_closer_than_tuned_ssaga(name, reference_data, x64):
    objective, params = fit_in_float32(*reference_data(name), noise=nv.Dropout(0.3), l2=1e-5)
    optimum, tuned_gap = REFERENCES[name]
    assert -2e-9 < objective(params) - optimum < tuned_gap / 50


@pytest.mark.parametrize(
    ("name", "loss", "optimum"),
    [
        ("covtype15k", "logistic", 0.567616921),
        ("housing", "squared", 5_586_874_406),
    ],
)
def test_unscaled_data(name, loss, optimum, raw_data, x64):
    X, y = raw_data(name)
    settings = {"loss": loss, "noise": nv.Dropout(0.3), "l2": 1e-5, "intercept": True}
    objective, params = fit_in_float32(X, y <= 3 if loss == "logistic" else y, **settings)
    assert abs(share_of_gap_left(objective, params, optimum)) < 1e-3


@pytest.mark.parametrize("l2", [1e-3, 1e-5, 1e-8])
@pytest.mark.parametrize("p", [0.0, 0.1, 0.7])
def test_close_to_the_best_step_of_a_grid(l2, p, reference_data, x64):
    X, y = reference_data("polarity")
    X, y, settings = X[::5], y[::5], {"noise": nv.Dropout(p), "l2": l2}
    objective, params = fit_in_float32(X, y, **settings)
    rates = [nv.inverse_time(2 / l2, 2 / (l2 * first)) if p else first for first in (1, 3, 10, 30)]
    grid = [fit_in_float32(X, y, {"learning_rate": rate}, **settings)[1] for rate in rates]
    optimum = min(minimum(objective), *map(objective, [params, *grid]))
    best = min(objective(tried) for tried in grid) - optimum
    assert objective(params) - optimum < max(3 * best, 1e-6)


@pytest.mark.parametrize(("epochs", "error"), [(None, 4e-6), (100, 1e-7)])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_counts_settle_with_and_without_a_set_length(raw_data, epochs, error):
    problem = nv.Problem(*raw_data("sms"), l2=1e-4, intercept=True)
    params = nv.fit(problem, key=KEY, epochs=epochs).params
    assert problem.objective(params) == pytest.approx(0.026966933, abs=error)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_many_classes_on_raw_counts_converge_and_print_nothing(raw_data, capfd):
    """XLA's alarms about slow constant folding go straight to the process's stderr."""
    X, y = raw_data("news20")
    kept = np.arange(len(y)) % 4 > 0
    problem = nv.Problem(X[kept], y[kept], loss="softmax", noise=nv.Dropout(0.5), l2=1e-4)
    short, default = nv.fit(problem, key=KEY, epochs=100), nv.fit(problem, key=KEY)
    before, after = (problem.objective(x.params, key=KEY, samples=64) for x in (short, default))
    assert before <= 0.240 and after <= 0.238
    # Samples of 4,096 copies put the short run 3.7e-3 above the optimum, and the goal is 8.3e-4.
    assert default.converged and before - after > 2e-3
    assert not capfd.readouterr().err


def test_it_is_as_good_as_the_built_in_one_on_text(reference_data):
    rows, y = reference_data("polarity")
    problem = nv.Problem(rows, y, noise=nv.Dropout(0.3), l2=1e-4)
    best = problem.objective(nv.fit(problem, key=KEY).params)

    def gap(correction):
        opt = nv.lazy(optax.chain(correction, optax.sgd(4.0)))
        return problem.objective(nv.fit(problem, opt, key=KEY, batch_size=32).params) - best

    assert gap(own_ssaga(n=len(y))) < min(1.3 * gap(nv.scale_by_ssaga(len(y))), 3e-3)
