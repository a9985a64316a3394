"""`adaptive_steps`, against the rule in plain NumPy, and the fast path against `adaptive_steps`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse as sp
from tiny_problems import KEY, assert_close, labels, weights

import noisyvr_jax as nv
from noisyvr_jax.optimizers.adaptive import Bounds, Pacing, scale_by_adaptive_steps
from noisyvr_jax.problems.penalties import Regulariser

N, D = 24, 5
RAW = np.random.default_rng(0).lognormal(size=(N, D)) * [0.01, 1, 1, 30, 1]


def test_the_rule_is_the_documented_one(x64):
    rng, k, l2 = np.random.default_rng(1), 3, 0.01
    X = RAW * (rng.random(RAW.shape) < 0.6)
    bound, sizes, counts = rng.uniform(1, 5, D), rng.uniform(0.1, 1.5, N), (X != 0).sum(axis=0)
    opt = scale_by_adaptive_steps(
        Bounds(bound, (X**2).mean(axis=0), counts),
        sizes,
        Regulariser(jnp.asarray(l2), jnp.zeros(()), False, None, None),
        Pacing(N, True, True, k, jnp.float64),
        adapts=True,
    )
    state, table, update = opt.init(jnp.zeros((D, k))), np.zeros((N, k)), jax.jit(opt.update)
    stiffness = bound[:, None]
    for t in range(4 * N):
        late = max(t / N - 1, 0)
        if t and t % N == 0:
            own = X.T**2 @ table / (X**2).sum(axis=0)[:, None]
            own = (counts[:, None] * own + table.mean()) / (counts[:, None] + 1)
            share = np.sqrt(2 * own).clip(0.5 / np.sqrt(k * (1 + late / 2)), 1)
            size = max((sizes @ table).sum() / table.sum(), (2 * table.mean()) ** 0.75)
            stiffness = bound[:, None] * share * min(size, 1)
        i, slopes = rng.integers(N), rng.normal(size=k) * [0.5, 0.1, 0.001]
        table[i] = abs(slopes)
        keywords = {"slopes": slopes[None], "indices": np.array([i]), "mean_features": X[[i]]}
        steps, state = update(jnp.ones((D, k)), state, **keywords)
        rate = 1.3 / np.sqrt(1 + late / 2)
        expected = -np.ones(k) / ((stiffness + l2) / rate + l2 * N * late / 4)
        np.testing.assert_allclose(steps, expected, rtol=1e-10)
    assert len(np.unique(steps.round(8))) > D


def from_zero(correction):
    """The correction with a state that `fit` does not know, and so leaves empty."""

    def update(updates, state, params=None, **extras):
        updates, state = correction.update(updates, kind(*state), params, **extras)
        return updates, tuple(state)

    kind = type(correction.init(nv.Params(jnp.zeros(D))))
    return optax.GradientTransformationExtraArgs(lambda x: tuple(correction.init(x)), update)


def correction_of(method, problem):
    if method == "ssag":
        return nv.scale_by_ssag(problem.feature_mean)
    tables = {"ssaga": from_zero(nv.scale_by_ssaga(N)), "taylor_saga": nv.scale_by_taylor_saga(N)}
    return tables.get(method, optax.identity())


@pytest.mark.parametrize(
    ("method", "loss", "noise", "size", "form"),
    [
        ("ssaga", "softmax", nv.Dropout(0.3), 1, sp.csr_array),
        ("taylor_saga", "smooth_hinge", nv.Dropout(0.3), 2, np.asarray),
        ("taylor_saga", "logistic", nv.Poisson(0.1), 4, sp.csr_array),
        ("ssaga", "logistic", nv.Gaussian(0.1), 1, np.asarray),
        ("ssaga", "logistic", None, 1, sp.csr_array),
        ("ssaga", "squared", nv.Dropout(0.3), 1, np.asarray),
        ("ssag", "squared_hinge", nv.Dropout(0.3), 3, np.asarray),
        ("sgd", "logistic", nv.Dropout(0.3), 1, sp.csr_array),
    ],
)
def test_the_default_steps_are_the_transformations(method, loss, noise, size, form, x64):
    """Rows without zeros, as sparse steps shrink only the columns that they touch."""
    settings = {"loss": loss, "noise": noise, "l2": 0.01, "sample_weight": weights(RAW)}
    problem = nv.Problem(form(RAW), labels(RAW / RAW.mean(0), loss), intercept=True, **settings)
    steps = nv.adaptive_steps(problem, method, batch_size=size)
    settings = {"key": KEY, "epochs": 5, "batch_size": size, "sampling": "shuffle"}
    expected = nv.fit(problem, optax.chain(correction_of(method, problem), steps), **settings)
    assert np.abs(expected.last_params.coef).max() > 0.01
    assert_close(nv.fit(problem, method, **settings).last_params, expected.last_params, 1e-9)


def test_on_sparse_rows_too(x64):
    """There S-SAGA's mean acts on a row's own columns alone, over their chance of being touched."""
    X = RAW * (np.random.default_rng(1).random(RAW.shape) < 0.5)
    y, rarity = labels(X / X.mean(axis=0), "softmax"), 1 / (X != 0).mean(axis=0)
    problem = nv.Problem(sp.csr_array(X), y, loss="softmax", noise=nv.Dropout(0.3), l2=0.0)
    saga = from_zero(nv.scale_by_ssaga(N))

    def update(updates, state, params=None, **extras):
        updates, new = saga.update(updates, state, params, **extras)
        visits = (extras["mean_features"].coef.todense()[0] != 0) * rarity
        return nv.Params(updates.coef + (visits[:, None] - 1) * state[1].coef), new

    touched = optax.GradientTransformationExtraArgs(saga.init, update)
    settings = {"key": KEY, "epochs": 5, "batch_size": 1, "sampling": "shuffle"}
    expected = nv.fit(problem, optax.chain(touched, nv.adaptive_steps(problem)), **settings)
    assert_close(nv.fit(problem, "ssaga", **settings).last_params, expected.last_params, 1e-9)


def test_it_converges_on_raw_columns_in_a_grid():
    def gap(l2):
        y = labels(RAW / RAW.mean(axis=0), "logistic")
        problem = nv.Problem(RAW, y, noise=nv.Dropout(0.3), l2=l2, intercept=True)
        opt = optax.chain(nv.scale_by_taylor_saga(N), nv.adaptive_steps(problem, "taylor_saga"))
        found = nv.fit(problem, opt, key=KEY, epochs=400, average=True).params
        return problem.objective(found) - problem.objective(nv.fit(problem, key=KEY).params)

    assert np.abs(jax.jit(jax.vmap(gap))(np.array([1e-3, 1e-1]))).max() < 2e-3


def test_what_cannot_work_is_refused():
    problem = nv.Problem(sp.csr_array(RAW), labels(RAW, "logistic"), l2=0.01)
    with pytest.raises(ValueError, match="method"):
        nv.adaptive_steps(problem, "smiso")
    steps, params = nv.adaptive_steps(problem), problem.init_params()
    with pytest.raises(TypeError, match="`slopes`"):
        steps.update(params, steps.init(params))


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_inside_lazy_they_are_the_steps_of_the_name(x64, loss):
    X = RAW * (np.random.default_rng(1).random(RAW.shape) < 0.5)
    settings = {"loss": loss, "noise": nv.Dropout(0.3), "l2": 0.01, "intercept": True}
    problem = nv.Problem(sp.csr_array(X), labels(X / X.mean(axis=0), loss), **settings)
    chain = optax.chain(from_zero(nv.scale_by_ssaga(N)), nv.adaptive_steps(problem))
    settings = {"key": KEY, "epochs": 5, "batch_size": 1, "sampling": "shuffle"}
    expected = nv.fit(problem, "ssaga", **settings).last_params
    assert_close(nv.fit(problem, nv.lazy(chain), **settings).last_params, expected, 1e-9)
