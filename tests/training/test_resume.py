"""Five epochs and five more are ten."""

import jax
import numpy as np
import optax
import pytest
from tiny_problems import FORMATS, KEY, assert_close, assert_same_run, labels, ragged, weights

import noisyvr_jax as nv
from noisyvr_jax.epochs import transformations

X = ragged()
RATE = nv.inverse_time(c=20.0, gamma=40.0, constant_steps=10)
CHAIN = optax.chain(nv.scale_by_ssaga(len(X)), optax.adam(0.01), nv.average_iterates(5.0))


def make_problem(form="csr", loss="logistic", rows=X, **settings):
    settings = {"noise": nv.Dropout(0.3), "l2": 0.1, "sample_weight": weights(rows)} | settings
    return nv.Problem(FORMATS[form](rows), labels(rows, loss), loss=loss, **settings)


@pytest.mark.parametrize(
    ("optimizer", "form", "loss", "settings"),
    [
        ("auto", "csr", "softmax", {}),
        ("ssaga", "csr", "softmax", {"learning_rate": RATE, "batch_size": 4}),
        (nv.ssag(RATE), "dense", "logistic", {"sampling": "uniform"}),
        ("smiso", "csr", "logistic", {}),
        (CHAIN, "dense", "softmax", {}),
    ],
    ids=["defaults", "ssaga", "running_ssag", "smiso", "chain"],
)
def test_two_halves_equal_the_whole(x64, optimizer, form, loss, settings):
    problem = make_problem(form, loss, intercept=optimizer != "smiso")

    def train(epochs, resume=None):
        return nv.fit(problem, optimizer, key=KEY, epochs=epochs, resume=resume, **settings)

    half, whole = train(5), train(10)
    resumed = train(5, half)
    assert_same_run(resumed, whole)
    assert_close(resumed.state, whole.state, 1e-10)
    assert not np.allclose(whole.params.coef, whole.last_params.coef)
    assert (resumed.epochs_run, resumed.state.epoch) == (5, 10)
    # Resuming leaves the earlier result as it was.
    assert_close(half, train(5), 0)


@pytest.fixture(scope="module")
def earlier():
    return nv.fit(make_problem(), "ssag", key=KEY, epochs=0, learning_rate=RATE)


@pytest.mark.parametrize(
    ("problem", "settings", "cause"),
    [
        ({"rows": X[:-1]}, {}, r"shape \(29, 100\).*shape \(28, 100\)"),
        ({"rows": X[:, :-1]}, {}, r"shape \(29, 100\).*shape \(29, 99\)"),
        ({"loss": "softmax"}, {}, "Cannot resume"),
        ({"intercept": True}, {}, "Cannot resume"),
        ({}, {"optimizer": "ssaga"}, "Cannot resume"),
        ({}, {"average": False}, "Cannot resume"),
        ({}, {"init": nv.Params(np.zeros(100))}, "not both"),
    ],
)
def test_another_kind_of_run_is_refused(earlier, problem, settings, cause):
    settings = {"optimizer": "ssag", "learning_rate": RATE} | settings
    with pytest.raises(ValueError, match=cause):
        nv.fit(make_problem(**problem), key=KEY, resume=earlier, **settings)


def test_an_average_and_a_damping_both_survive(x64):
    rng = np.random.default_rng(11)  # Few seeds give a run that stalls.
    X, y = rng.lognormal(0, 2, (24, 3)), np.sign(rng.normal(size=24))
    problem, settings = nv.Problem(X, y, l2=1e-4, intercept=True), {"key": KEY, "average": True}
    first = nv.fit(problem, epochs=12, **settings)
    assert first.state.weight < -1
    resumed = nv.fit(problem, epochs=9, resume=first, **settings)
    assert_same_run(resumed, nv.fit(problem, epochs=21, **settings))


def test_the_mean_is_refreshed_from_the_table_with_and_without_a_trace(monkeypatch):
    """A mean that is far off stands for one that has drifted."""
    X, y = nv.datasets.make_click_log(500, 50, 3)
    problem = nv.Problem(X, y, l2=1e-2)
    settings = {"key": KEY, "optimizer": "ssaga", "learning_rate": 0.05, "epochs": 1}
    first = nv.fit(problem, **settings)
    table = first.state.optimizer._replace(m=nv.Params(first.state.optimizer.m.coef + 0.01))
    folded = X.multiply(np.where(y > 0, 1, -1)[:, None]).T

    def drift(epoch, fit):
        start = first._replace(state=first.state._replace(optimizer=table, epoch=np.int32(epoch)))
        a, m = fit(start).state.optimizer
        return np.abs(m.coef - folded @ np.asarray(a, float) / len(y)).max()

    def fit(start):
        return nv.fit(problem, resume=start, **settings)

    for way in (fit, jax.jit(fit)):
        assert drift(62, way) < 1e-6
    rebuilt = transformations.with_means_rebuilt
    monkeypatch.setattr(
        transformations, "with_means_rebuilt", lambda *x: x[2] if len(x) > 3 else rebuilt(*x)
    )
    for way in (fit, jax.jit(lambda start: fit(start))):  # Now resuming leaves it as it is.
        assert drift(62, way) > 0.009 and drift(63, way) < 1e-6


@pytest.mark.parametrize("optimizer", ["auto", "ssaga", "ssag", "chain"])
def test_resuming_on_other_rows_comes_near_the_optimum_of_them_all(optimizer):
    X, y = nv.datasets.make_click_log(8000, 40, 5)
    settings, result = {"noise": nv.Dropout(0.1), "l2": 1e-3}, None
    if optimizer == "chain":
        optimizer = optax.chain(nv.scale_by_ssaga(1000), optax.sgd(0.01))
    for rows in np.tile(np.arange(8000).reshape(8, -1), (10, 1)):
        chunk = nv.Problem(X[rows], y[rows], **settings)
        result = nv.fit(chunk, optimizer, key=KEY, epochs=1, resume=result)
    whole = nv.Problem(X, y, **settings)
    best = whole.objective(nv.fit(whole, key=KEY).params)
    assert whole.objective(result.params) - best < (np.log(2) - best) / 10


def test_smiso_refuses_to_resume_on_rows_with_other_entries():
    first = nv.fit(make_problem(), "smiso", key=KEY, epochs=2)
    with pytest.raises(ValueError, match="rows with other entries"):
        nv.fit(make_problem(rows=X[:, ::-1]), "smiso", key=KEY, resume=first)
