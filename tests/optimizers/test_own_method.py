"""A user's own S-SAGA under `lazy`: it reaches the optimum if it reads `touched`, or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import noisyvr_jax as nv

N, D, L2, KEY = 40, 12, 0.05, jax.random.key(0)
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, D)) * (RNG.random((N, D)) < np.linspace(0.05, 1, D) ** 2) / 2
Y = X @ RNG.normal(size=D) + RNG.normal(size=N) + 3
PROBLEM = nv.Problem(scipy.sparse.csr_array(X), Y, loss="squared", l2=L2, intercept=True)


def own_ssaga(scaled=nv.divide_by_chances, n=N):
    def init(params):
        return jnp.zeros((n, *params.coef.shape[1:])), optax.tree.zeros_like(params)

    def update(g, state, params=None, *, features, mean_features, slopes, indices, **extras):
        table, m = state
        old, mean = table[indices], scaled(m, extras.get("touched"))
        v = jax.tree.map(lambda g, m, x: g - x.T @ old / len(old) + m, g, mean, features)
        m = jax.tree.map(lambda m, x: m + x.T @ (slopes - old) / n, m, mean_features)
        return v, (table.at[indices].add(slopes - old), m)

    return optax.GradientTransformationExtraArgs(init, update)


def stalling(n=N):
    return own_ssaga(lambda m, touched: m, n)


def dropping(*parts):
    """As `MultiSteps.gradient_transformation` does."""
    return optax.GradientTransformation(*optax.chain(*parts))


def without_touched(inner):
    def update(grads, state, params, *, touched=None, **extras):
        return inner.update(grads, state, params, **extras)

    return optax.GradientTransformationExtraArgs(inner.init, update)


def test_it_reaches_the_closed_form_with_rare_and_frequent_columns():
    opt = nv.lazy(optax.chain(own_ssaga(), optax.sgd(0.3)))
    params = nv.fit(PROBLEM, opt, key=KEY, batch_size=4, epochs=200).params
    rows = np.c_[X, np.ones(N)]
    best = np.linalg.solve(rows.T @ rows / N + np.diag([L2] * D + [0]), rows.T @ Y / N)
    np.testing.assert_allclose(np.r_[params.coef, params.intercept], best, atol=1e-4)


SPARSE, L1 = PROBLEM.replace(penalty=nv.L1(0.1)), nv.L1(0.1)
IGNORING = {
    "alone": lambda: [stalling()],
    "many_rows": lambda: [stalling(10**7), optax.sgd(1e-3)],
    "adam": lambda: [stalling(), optax.clip_by_global_norm(1.0), optax.adam(0.1)],
    "warm_up": lambda: [stalling(), optax.lion(optax.linear_schedule(0, 0.1, 10, 50))],
    # These read `touched` themselves.
    "proximal": lambda: [stalling(), optax.sgd(0.1), nv.proximal(L1, 0.1), nv.average_iterates()],
    "adaptive": lambda: [stalling(), nv.adaptive_steps(SPARSE)],
    "built_in_behind_a_wrapper": lambda: [without_touched(nv.ssaga(0.1, N))],
    "dropped_proximal": lambda: [dropping(optax.sgd(0.1), nv.proximal(L1, 0.1))],
    "dropped_average": lambda: [dropping(optax.sgd(0.1), nv.average_iterates())],
}


@pytest.mark.parametrize("name", IGNORING)
def test_one_that_ignores_the_chances_is_refused(name):
    with pytest.raises(ValueError, match="`touched`"):
        jax.eval_shape(nv.lazy(optax.chain(*IGNORING[name]())).init, PROBLEM.init_params())


def test_it_is_refused_with_several_outputs_and_diverges_in_a_grid():
    with pytest.raises(ValueError, match="`touched`"):
        nv.lazy(stalling()).init(nv.Params(jnp.zeros((D, 3)), jnp.zeros(3)))

    def run(rate):
        opt = nv.lazy(optax.chain(stalling(), optax.sgd(rate)))
        return nv.fit(PROBLEM, opt, key=KEY, batch_size=4, epochs=1).diverged

    assert jax.vmap(run)(jnp.array([0.1, 0.2])).all()


def test_one_that_keeps_nothing_of_the_rows_needs_no_chances():
    def update(g, state, params=None, *, slopes, **ignored):
        return optax.tree.scale(1 / (1 + abs(slopes).mean()), g), state

    damped = optax.GradientTransformationExtraArgs(optax.identity().init, update)
    state = nv.lazy(optax.chain(damped, optax.adam(0.1))).init(PROBLEM.init_params())
    assert state.findings.sliceable


def test_a_mean_over_the_columns_is_seen_in_code_that_needs_their_number():
    def capped(g, params):
        return g / jnp.maximum(jnp.linalg.norm(g) / np.sqrt(len(g)) / 1e9, 1)

    with pytest.raises(ValueError, match="coordinate-wise"):
        nv.lazy(optax.stateless(capped)).init(jnp.zeros(D))
