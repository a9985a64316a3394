"""With one key, dense rows, CSR rows and the equivalent optax chain take the same steps."""

import numpy as np
import optax
import pytest
import scipy.sparse as sp
from tiny_problems import KEY, assert_same_run, labels, ragged, targets, weights

import noisyvr_jax as nv

pytestmark = pytest.mark.usefixtures("x64")

X = ragged()
N, L2, GAMMA, CONSTANT_STEPS = len(X), 0.1, 40.0, 4
RATE = nv.inverse_time(c=2 / L2, gamma=GAMMA, constant_steps=CONSTANT_STEPS)


def both_formats(loss="logistic", *, extras=False, **settings):
    settings = {"loss": loss, "noise": nv.Dropout(0.3), "l2": L2} | settings
    if extras:
        settings = {"intercept": True, "sample_weight": weights(X)} | settings
    y = targets(X, (2,)) if loss == "squared" else labels(X, loss)
    return [nv.Problem(rows, y, **settings) for rows in (X, sp.csr_array(X))]


def as_alias(method):
    """`fit`'s arguments for the method's own fast path."""
    if method == "running_ssag":
        return {"optimizer": nv.ssag(RATE)}
    return {"optimizer": method, "learning_rate": RATE}


def as_chain(method, problem):
    pieces = {
        "sgd": lambda: optax.sgd(RATE),
        "ssag": lambda: optax.chain(nv.scale_by_ssag(problem.feature_mean), optax.sgd(RATE)),
        "running_ssag": lambda: optax.chain(nv.scale_by_ssag(), optax.sgd(RATE)),
        "ssaga": lambda: optax.chain(nv.scale_by_ssaga(N), optax.sgd(RATE)),
        "taylor_saga": lambda: optax.chain(nv.scale_by_taylor_saga(N), optax.sgd(RATE)),
        "smiso": lambda: nv.smiso(RATE, N, L2, problem.penalty),
    }
    return optax.chain(pieces[method](), nv.average_iterates(GAMMA, CONSTANT_STEPS))


def check_three_ways(method, dense, csr, **settings):
    settings = {"key": KEY, "epochs": 8, "sampling": "uniform"} | settings
    expected = nv.fit(csr, as_chain(method, csr), **settings)
    for problem in (dense, csr):
        assert_same_run(nv.fit(problem, **as_alias(method), **settings), expected)


@pytest.mark.parametrize(
    ("method", "batch_size", "loss"),
    [
        ("ssag", 1, "logistic"),
        ("ssaga", 8, "softmax"),
        ("running_ssag", 8, "softmax"),
        ("sgd", N + 5, "squared"),
        ("running_ssag", 1, "logistic"),
    ],
)
def test_with_an_intercept_and_weights(method, batch_size, loss):
    check_three_ways(method, *both_formats(loss, extras=True), batch_size=batch_size)


@pytest.mark.parametrize(
    ("batch_size", "loss", "penalty"), [(1, "logistic", None), (8, "softmax", nv.L1(0.002))]
)
def test_smiso(batch_size, loss, penalty):
    problems = both_formats(loss, sample_weight=weights(X), penalty=penalty)
    check_three_ways("smiso", *problems, batch_size=batch_size)


def test_taylor_saga():
    """Rows without zeros, as sparse steps shrink only the columns that they touch."""
    full = np.where(X[:, :20] == 0, 0.1, X[:, :20])
    settings = {"noise": nv.Dropout(0.3), "l2": L2, "intercept": True}
    problems = [
        nv.Problem(x, labels(X, "logistic"), **settings) for x in (full, sp.csr_array(full))
    ]
    check_three_ways("taylor_saga", *problems, batch_size=1)


def test_auc_pairs():
    check_three_ways("ssag", *both_formats("auc"), batch_size=4)


def test_steps_that_shrink_the_coefficients_a_hundredfold():
    """The sparse path divides by the product of 1 − η·l2, which here soon underflows."""
    _, csr = both_formats(l2=1.0)
    settings = {"key": KEY, "epochs": 10, "batch_size": 1, "average": True}
    chain = optax.chain(nv.scale_by_ssaga(N), optax.sgd(0.99))
    assert_same_run(nv.fit(csr, nv.ssaga(0.99, N), **settings), nv.fit(csr, chain, **settings))


def test_an_alias_keeps_its_beta_and_its_feature_mean():
    _, csr = both_formats()
    mean = nv.Params(2 * csr.feature_mean.coef)
    chain = optax.chain(nv.scale_by_ssag(mean, beta=0.3), optax.sgd(0.5))
    settings = {"key": KEY, "epochs": 3, "batch_size": 1}
    alias = nv.ssag(0.5, mean, beta=0.3)
    assert_same_run(nv.fit(csr, alias, **settings), nv.fit(csr, chain, **settings))


def test_dense_l1_is_the_proximal_chain():
    dense, _ = both_formats(extras=True, penalty=nv.L1(0.005))
    prox = optax.masked(nv.proximal(dense.penalty, 0.3), nv.Params(coef=True, intercept=False))
    settings = {"key": KEY, "epochs": 3, "batch_size": 1}
    assert_same_run(
        nv.fit(dense, "ssaga", learning_rate=0.3, **settings),
        nv.fit(dense, optax.chain(nv.ssaga(0.3, N), prox), **settings),
    )


@pytest.mark.parametrize(
    ("loss", "settings"),
    [
        ("logistic", {}),
        ("softmax", {"batch_size": 8, "epochs": 20}),
    ],
)
def test_dense_equals_csr_with_the_defaults(loss, settings):
    dense, csr = both_formats(loss, extras=True)
    assert_same_run(nv.fit(csr, key=KEY, **settings), nv.fit(dense, key=KEY, **settings), 1e-9)


def test_dense_and_csr_converge_alike_under_a_sampled_objective():
    """Only the dense rows are centred, so the iterates differ."""
    problems = both_formats("softmax", extras=True)
    results = [nv.fit(problem, key=KEY) for problem in problems]
    assert all(result.converged for result in results)
    dense, csr = (float(problems[0].objective(x.params, key=KEY, samples=2000)) for x in results)
    assert dense == pytest.approx(csr, abs=2e-4)


def test_wide_rows_and_long_epochs():
    """Enough columns and steps that the sparse path takes both in several pieces."""
    rows, y = nv.datasets.make_click_log(1500, 2500, 12)
    problem = nv.Problem(rows.astype(float), y, noise=nv.Dropout(0.3), l2=L2, intercept=True)
    chain = optax.chain(nv.ssaga(RATE, 1500), nv.average_iterates(GAMMA, CONSTANT_STEPS))
    settings = {"key": KEY, "epochs": 3, "batch_size": 1}
    assert_same_run(
        nv.fit(problem, "ssaga", learning_rate=RATE, **settings), nv.fit(problem, chain, **settings)
    )
