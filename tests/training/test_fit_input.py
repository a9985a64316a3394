"""`fit` refuses bad arguments before it compiles, and names the cause."""

import jax
import numpy as np
import optax
import pytest
import scipy.sparse as sp
from tiny_problems import KEY, signs, well_posed

import noisyvr_jax as nv
from noisyvr_jax.epochs.methods import seeks_optimum

X = well_posed()
(N, D), Y = X.shape, signs(X)


class Flip:
    def sample(self, key, row):
        return row * jax.random.rademacher(key, row.shape, row.dtype)


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"problem": (X, Y)}, TypeError, "`Problem`"),
        ({"optimizer": "adam"}, ValueError, "'adam'.*auto, sgd, ssag, ssaga, smiso, taylor_saga"),
        ({"optimizer": optax.adam}, TypeError, "optax transformation"),
        ({"key": 0}, TypeError, "`key`"),
        ({"key": jax.random.split(KEY, 2)}, TypeError, "one JAX key"),
        ({"epochs": -1}, ValueError, "`epochs`"),
        ({"epochs": 2.5}, TypeError, "`epochs`"),
        ({"batch_size": 0}, ValueError, "`batch_size`"),
        ({"batch_size": True}, TypeError, "`batch_size`"),
        ({"learning_rate": 0.0}, ValueError, "`learning_rate`.*positive"),
        ({"learning_rate": np.nan}, ValueError, "`learning_rate`.*finite"),
        ({"learning_rate": "fast"}, TypeError, "`learning_rate`"),
        ({"learning_rate": np.ones(2)}, TypeError, "vmap"),
        ({"optimizer": nv.sgd(0.1), "learning_rate": 0.1}, ValueError, "has its own"),
        ({"average": "yes"}, TypeError, "`average`"),
        ({"sampling": "cyclic"}, ValueError, "'cyclic'.*uniform, shuffle"),
        ({"tol": -1.0}, ValueError, "`tol`"),
        ({"monitor": "objective"}, TypeError, "`monitor`"),
        ({"init": np.zeros(D)}, TypeError, "Params"),
        ({"init": nv.Params(np.zeros(D + 1))}, ValueError, "shapes"),
        ({"init": nv.Params(np.zeros(D), 0.0)}, ValueError, "shapes"),
        ({"init": nv.Params(np.full(D, np.inf))}, ValueError, "`init`.*infinity"),
        ({"resume": nv.Params(np.zeros(D))}, TypeError, "`resume`"),
        ({"optimizer": nv.ssaga(0.1, N + 1)}, ValueError, f"`num_samples`.*{N} rows"),
        ({"optimizer": optax.chain(nv.ssaga(0.1, N - 1))}, ValueError, "`num_samples`"),
        ({"optimizer": nv.ssag(0.1, nv.Params(np.zeros(D + 1)))}, ValueError, "`feature_mean`"),
        ({"optimizer": "smiso", "init": nv.Params(np.ones(D))}, ValueError, "`init` must be zero"),
        ({"optimizer": nv.smiso(0.1, N, l2=0.5)}, ValueError, "l2=0.5"),
        ({"optimizer": nv.smiso(0.1, N, 0.1, nv.L1(0.1))}, ValueError, "penalty"),
    ],
)
def test_bad_arguments(arguments, error, cause):
    with pytest.raises(error, match=cause):
        nv.fit(**{"problem": nv.Problem(X, Y, l2=0.1), "key": KEY} | arguments)


@pytest.mark.parametrize(
    ("optimizer", "settings", "cause"),
    [
        ("smiso", {"l2": 0.1, "intercept": True}, "intercept"),
        ("smiso", {}, "`l2`.*positive"),
        ("taylor_saga", {"noise": Flip()}, "variance"),
        ("taylor_saga", {"loss": optax.log_cosh, "noise": nv.Dropout(0.3)}, "built-in loss"),
        (optax.adam(0.1), {"penalty": nv.L1(0.1)}, "proximal"),
    ],
)
def test_methods_refuse_what_they_cannot_solve(optimizer, settings, cause):
    with pytest.raises(ValueError, match=cause):
        nv.fit(nv.Problem(X, Y, **settings), optimizer, key=KEY)


def one_entry_a_row(n, d, **settings):
    return nv.Problem(sp.eye_array(n, d, format="csr"), np.arange(n) % 2, l2=0.1, **settings)


def test_smiso_refuses_a_table_that_would_not_fit():
    problem = one_entry_a_row(10**6, 10**7, noise=nv.Gaussian(0.1))
    with pytest.raises(ValueError, match=r"table would take.*GiB"):
        nv.fit(problem, "smiso", key=KEY)


def test_a_chain_on_wide_sparse_data_warns_that_it_is_slow():
    problem = one_entry_a_row(1000, 10**5)
    with pytest.warns(UserWarning, match="all 100,000 columns"):
        nv.fit(problem, optax.sgd(0.1), key=KEY, epochs=0, batch_size=1)


def test_no_epochs_return_the_start():
    init = nv.Params(np.arange(D, dtype=np.float32) / 8, np.float32(0.5))
    problem = nv.Problem(X, Y, noise=nv.Dropout(0.3), l2=0.1, intercept=True)
    result = nv.fit(problem, key=KEY, epochs=0, init=init)
    np.testing.assert_array_equal(result.params.coef, init.coef)
    assert result.params.intercept == 0.5
    assert result.epochs_run == 0 and not result.diverged


def test_newton_seeks_the_optimum_by_its_name_and_by_its_alias():
    for optimizer in ("auto", "newton", nv.newton()):
        assert seeks_optimum(optimizer, None)
        assert not seeks_optimum(optimizer, 5)
    for optimizer in ("ssaga", "unknown", nv.sgd(0.1), optax.chain(nv.newton())):
        assert not seeks_optimum(optimizer, None)
