"""Epochs, chains and `sample_grad` with settings by column, offsets, bounds and log links."""

import chex
import jax
import jax.extend
import numpy as np
import optax
import pytest
import scipy.sparse as sp
from glm import Listed, targets
from tiny_problems import FORMATS, KEY

import noisyvr_jax as nv

N, LEVELS = 96, np.array([0.3, 0, 0.15, 0])
_rng = np.random.default_rng(0)
X = _rng.uniform(0.3, 1, (N, 4)) * (_rng.random((N, 4)) < 0.6)
OFFSET, COEF = _rng.normal(size=N) / 2, np.array([1.5, -1.5, 1, 0.5])
L2, L1 = np.array([0.02, 0, 0.05, 0.1]), np.array([0, 0.005, 0.01, 0.3])
BOUNDS = [-np.inf, -0.25, -np.inf, -1], [0.375, np.inf, np.inf, 1]


def arguments(loss, kind, form="dense", **changes):
    y = targets(loss, X @ COEF + OFFSET - 0.5, np.random.default_rng(1))
    settings = {"loss": loss, "noise": kind and kind(LEVELS), "l2": L2, "penalty": nv.L1(L1)}
    settings |= {"bounds": BOUNDS, "offset": OFFSET, "intercept": True} | changes
    return nv.Problem(FORMATS[form](X), y, **settings), Listed(X, y, **settings)


def share_left(oracle, params):
    """Of the way from the best model without coefficients to the optimum."""
    least = oracle.least()
    return oracle.gap(params) / oracle.gap(least._replace(coef=0 * params.coef))


def chain(rate):
    return optax.chain(nv.scale_by_ssaga(N), optax.scale(-rate), nv.proximal(nv.L1(L1), rate))


NO_ZERO = {"l2": L2 + 0.02, "intercept": False}


@pytest.mark.parametrize(
    ("optimizer", "loss", "kind", "form", "batch_size", "changes"),
    [
        ("auto", "poisson", nv.Dropout, "csr", None, {}),
        ("ssag", nv.Tweedie(1.5), nv.Poisson, "csr", 8, {}),
        ("taylor_saga", "gamma", nv.Gaussian, "dense", 1, {}),
        ("taylor_saga", "logistic", nv.Dropout, "dense", 32, {}),
        ("sgd", nv.Huber(0.5), nv.Dropout, "csr", 1, {"penalty": None, "bounds": None}),
        ("ssaga", "softmax", nv.Dropout, "csr", 1, {}),
        ("smiso", "poisson", nv.Dropout, "csr", 1, NO_ZERO),
        (chain(0.02), "poisson", nv.Dropout, "dense", 4, {}),
        (nv.lazy(chain(0.02)), "squared", nv.Poisson, "csr", 4, {}),
    ],
)
def test_epochs_near_the_optimum(optimizer, loss, kind, form, batch_size, changes):
    problem, oracle = arguments(loss, kind, form, **changes)
    result = nv.fit(problem, optimizer, key=KEY, epochs=400, batch_size=batch_size)
    assert share_left(oracle, result.params) < 0.01


@pytest.mark.parametrize(("loss", "form"), [(nv.Huber(0.5), "csr"), ("softmax", "dense")])
def test_the_default_call_solves_a_sampled_objective(loss, form):
    problem, oracle = arguments(loss, nv.Dropout, form)
    result = nv.fit(problem, key=KEY)
    assert result.converged
    assert share_left(oracle, result.params) < 1e-3


@pytest.mark.parametrize(
    ("loss", "kind", "form", "taylor"),
    [
        ("poisson", nv.Poisson, "csr", False),
        (nv.Tweedie(1.5), nv.Dropout, "csr", True),
        (nv.Huber(0.5), nv.Gaussian, "dense", True),
    ],
)
def test_sample_grad_is_unbiased(loss, kind, form, taylor):
    problem, oracle = arguments(loss, kind, form)
    params = nv.Params(np.float32(COEF / 2), np.float32(-0.2))
    grads, _ = problem.sample_grad(params, KEY, 100_000, taylor=taylor)
    chex.assert_trees_all_close(tuple(grads), oracle.smooth(*params)[1:], atol=0.01)


def test_linear_grad_takes_an_offset_and_l2_by_column():
    _, oracle = arguments("gamma", None)
    params = nv.Params(COEF / 2, np.float32(-0.2))
    grads, _ = nv.linear_grad(params, X, oracle.y, loss="gamma", l2=L2, offset=OFFSET)
    chex.assert_trees_all_close(tuple(grads), oracle.smooth(*params)[1:], atol=1e-6)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("form", "loss", "options"),
    [
        ("csr", "logistic", {"optimizer": "ssaga", "learning_rate": 0.1}),
        ("csr", "auc", {"optimizer": "sgd", "learning_rate": 0.1}),
    ],
)
def test_offsets_in_the_columns_span_only_move_the_start(form, loss, options):
    plain = nv.Problem(FORMATS[form](X), OFFSET > 0, loss=loss)
    expected = nv.fit(plain, key=KEY, epochs=3, init=nv.Params(COEF), **options).params.coef
    actual = nv.fit(plain.replace(offset=X @ COEF), key=KEY, epochs=3, **options).params.coef
    assert np.abs(actual).max() > 0.05
    chex.assert_trees_all_close(actual + COEF, expected, atol=1e-10)


def test_settings_follow_their_columns_when_the_empty_ones_are_left_out():
    width, places = 50_000, np.array([7, 300, 20_001, 49_999])
    rows = sp.csr_array(X)
    rows = sp.csr_array((rows.data, places[rows.indices], rows.indptr), (N, width))

    def wide(values, others):
        spread = np.full(width, others)
        spread[places] = values
        return spread

    _, oracle = arguments("poisson", nv.Dropout)
    problem = nv.Problem(
        rows,
        arguments("poisson", None)[1].y,
        loss="poisson",
        noise=nv.Dropout(wide(LEVELS, 0.9)),
        l2=wide(L2, 5.0),
        penalty=nv.L1(wide(L1, 5.0)),
        bounds=(wide(BOUNDS[0], 0.0), wide(BOUNDS[1], 0.0)),
        offset=OFFSET,
        intercept=True,
    )
    for epochs in (None, 400):
        coef, intercept = nv.fit(problem, key=KEY, epochs=epochs).params
        assert share_left(oracle, nv.Params(np.asarray(coef)[places], intercept)) < 0.01


def test_smiso_refuses_an_unpenalised_column():
    problem, _ = arguments("logistic", nv.Dropout, intercept=False)
    with pytest.raises(ValueError, match=r"S-MISO divides by `l2`.*every column.*index 1"):
        nv.fit(problem, "smiso", key=KEY, epochs=1)


def test_a_line_search_refuses_bounds():
    problem, _ = arguments("squared", None, penalty=None)
    with pytest.raises(ValueError, match="line search does not know"):
        nv.fit(problem, optax.lbfgs(), key=KEY)


def test_a_lazy_step_computes_no_array_as_wide_as_the_settings():
    width = 10_007
    rows = sp.csr_array((np.ones(N), np.arange(N), np.arange(N + 1)), (N, width))
    levels = np.linspace(0, 0.5, width)
    problem = nv.Problem(rows, OFFSET > 0, noise=nv.Dropout(levels), l2=levels)

    chances = problem.touch_chances(2)

    def step(problem, params):
        return problem.sample_grad(params, KEY, 2, touch_chances=chances)[0].coef.data

    def shapes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (x.aval.shape for x in equation.outvars)
            for inner in jax.tree.leaves(equation.params):
                if hasattr(inner, "eqns"):
                    yield from shapes(inner)

    assert not any(width in x for x in shapes(jax.make_jaxpr(step)(problem, problem.init_params())))
