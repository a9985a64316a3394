"""`tol` stops a run only on a true certificate, and `history` shows where."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import ElasticNet, Ridge
from tiny_problems import FORMATS, KEY, assert_close, signs, targets, well_posed

import noisyvr_jax as nv

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("error::RuntimeWarning")]

X = well_posed()
Y, L2, EPOCHS = targets(X), 0.05, 200


def true_gap(params, l1=0.0):
    def objective(coef, intercept):
        penalty = L2 / 2 * coef @ coef + l1 * np.abs(coef).sum()
        return np.mean((X @ coef + intercept - Y) ** 2) / 2 + penalty

    best = ElasticNet(l1 + L2, l1_ratio=l1 / (l1 + L2), tol=1e-14) if l1 else Ridge(len(X) * L2)
    best.fit(X, Y)
    return objective(*map(np.asarray, params)) - objective(best.coef_, best.intercept_)


def train(tol, l2=L2, step=0.1, penalty=None):
    rows = FORMATS["csr"](X)
    problem = nv.Problem(rows, Y, loss="squared", intercept=True).replace(l2=l2, penalty=penalty)
    settings = {"epochs": EPOCHS, "learning_rate": step, "monitor": problem.objective}
    return nv.fit(problem, "ssaga", key=KEY, tol=tol, **settings)


def test_a_run_stops_once_it_is_within_tol():
    loose, tight = train(1e-3), train(1e-11)
    assert loose.converged and tight.converged
    assert 0 < loose.epochs_run < tight.epochs_run < EPOCHS
    assert 1e-11 < true_gap(loose.params) <= 1e-3
    assert true_gap(tight.params) <= 1e-11


def test_the_history_ends_in_nan_after_an_early_stop():
    result = train(1e-6)
    done = int(result.epochs_run)
    np.testing.assert_array_equal(np.isnan(result.history), np.arange(EPOCHS) >= done)
    problem = nv.Problem(X, Y, loss="squared", l2=L2, intercept=True)
    assert_close(result.history[done - 1], problem.objective(result.params), 1e-12)
    assert result.state.epoch == done


def test_running_out_of_epochs_warns():
    with pytest.warns(RuntimeWarning, match=f"did not converge.*{EPOCHS} epochs"):
        result = train(1e-9, step=1e-5)
    assert not result.converged and not result.diverged
    assert result.epochs_run == EPOCHS
    assert np.isfinite(result.history).all()


def test_each_run_of_a_compiled_grid_stops_by_itself():
    tols, l2s = jnp.array([1e-3, 1e-11, 1e-9, 1e3]), jnp.array([L2, L2, L2, 0.0])
    grid = jax.jit(jax.vmap(train))(tols, l2s, jnp.array([0.1, 0.1, 1e-5, 0.1]))
    # The third is too slow, and the fourth has no certificate.
    assert grid.converged.tolist() == [True, True, False, False]
    assert grid.epochs_run[2:].tolist() == [EPOCHS, EPOCHS]
    for k, tol in enumerate(tols[:2].tolist()):
        lane, alone = jax.tree.map(lambda x, k=k: x[k], grid), train(tol)
        assert lane.epochs_run == alone.epochs_run
        assert_close((lane.params, lane.state), (alone.params, alone.state), 1e-10)
        np.testing.assert_allclose(lane.history, alone.history, rtol=1e-10)


def test_tol_is_reached_with_l1():
    result = train(1e-9, penalty=nv.L1(0.02))
    assert result.converged
    assert true_gap(result.params, l1=0.02) <= 1e-9


@pytest.mark.parametrize("noise", [None, nv.Dropout(0.3)])
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_rows_that_only_pad_do_not_enter_the_certificate(loss, noise):
    problem = nv.Problem(X, 1.0 * (signs(X) > 0), loss=loss, noise=noise, l2=L2, intercept=True)
    result = nv.fit(problem, "taylor_saga", key=KEY, epochs=2000, tol=1e-4)
    assert result.epochs_run < 2000 and problem.gap_bound(result.params) <= 1e-4


def test_the_defaults_reach_tol_under_dropout_in_float32():
    settings = {"noise": nv.Dropout(0.3), "l2": L2, "penalty": nv.L1(0.01), "intercept": True}
    result = nv.fit(nv.Problem(np.float32(X), signs(X), **settings), key=KEY, epochs=2000, tol=1e-5)
    assert result.converged and result.epochs_run < 2000
    assert result.params.coef.dtype == np.float32
    assert nv.Problem(X, signs(X), **settings).gap_bound(result.params) <= 1.01e-5


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({}, "l2 > 0"),
        ({"loss": "smooth_hinge", "noise": nv.Dropout(0.3), "l2": L2}, "sampled"),
    ],
)
def test_without_a_certificate_convergence_is_never_claimed(settings, reason):
    problem = nv.Problem(X, signs(X), **settings)
    with pytest.warns(UserWarning, match=f"no certificate.*{reason}"):
        result = nv.fit(problem, "sgd", key=KEY, epochs=40, learning_rate=0.1, tol=1e3)
    assert not result.converged
    assert result.epochs_run == 40


def test_a_monitor_sees_the_answer_after_each_epoch():
    def monitor(params):
        return {"coef": params.coef, "positive": (params.coef > 0).sum()}

    problem = nv.Problem(X, signs(X), noise=nv.Dropout(0.3), l2=L2)
    settings = {"key": KEY, "learning_rate": 0.1, "average": True}
    result = nv.fit(problem, "sgd", epochs=3, monitor=monitor, **settings)
    assert not result.converged
    for epoch in range(3):
        shorter = nv.fit(problem, "sgd", epochs=epoch + 1, **settings)
        assert shorter.history is None
        seen = {name: values[epoch] for name, values in result.history.items()}
        assert_close(seen, monitor(shorter.params), 1e-12)
