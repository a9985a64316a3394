"""Proximal steps among wrappers that drop keywords or hold steps: the optimum, or a refusal."""

import jax
import numpy as np
import optax
import pytest
from sklearn.linear_model import Lasso

import noisyvr_jax as nv

N, RATE, KEY, L1 = 64, 0.2, jax.random.key(0), nv.L1(0.1)
X = np.random.default_rng(0).normal(size=(N, 3))
Y = X @ [1, 0.3, 0] + 2
PROBLEM = nv.Problem(X, Y, loss="squared", penalty=L1, intercept=True)
SAGA, SGD, PROX = nv.scale_by_ssaga(N), optax.sgd(RATE), nv.proximal(L1, RATE)


def accumulating(*parts):
    return optax.MultiSteps(optax.chain(*parts), 4).gradient_transformation()


def only_batch_keywords():
    def update(grads, state, params, *, features, slopes, indices, mean_features):
        return grads, state

    return optax.GradientTransformationExtraArgs(optax.identity().init, update)


def assert_is_the_lasso(params):
    model = Lasso(0.1, tol=1e-10).fit(X, Y)
    np.testing.assert_allclose(params.coef, model.coef_, atol=1e-4)
    np.testing.assert_allclose(params.intercept, model.intercept_, atol=1e-4)


RIGHT = {
    "inside_multi_steps": [SAGA, accumulating(SGD, PROX)],
    "before_multi_steps": [SAGA, SGD, PROX, accumulating(optax.identity())],
    "strict_neighbour": [SAGA, only_batch_keywords(), SGD, PROX],
    "apply_if_finite": [optax.apply_if_finite(optax.chain(SAGA, SGD, PROX), 1)],
}


@pytest.mark.parametrize("name", RIGHT)
def test_fit_reaches_the_optimum(name):
    opt = optax.chain(*RIGHT[name])
    assert_is_the_lasso(nv.fit(PROBLEM, opt, key=KEY, batch_size=4, epochs=200).params)


def test_an_own_loop_spares_the_intercept_inside_multi_steps():
    opt = optax.chain(SAGA, accumulating(SGD, PROX))

    def step(carry, key):
        grads, extras = PROBLEM.sample_grad(carry[0], key, 4)
        updates, state = opt.update(grads, carry[1], carry[0], **extras)
        return (optax.apply_updates(carry[0], updates), state), None

    zeros = PROBLEM.init_params()
    assert_is_the_lasso(
        jax.lax.scan(step, (zeros, opt.init(zeros)), jax.random.split(KEY, 3000))[0][0]
    )


OTHER = nv.proximal(nv.L1(0.5), RATE)
EVEN = optax.conditionally_mask(SGD, lambda step: step % 2 == 0)
WRONG = {
    "after_multi_steps": (lambda: [SAGA, accumulating(SGD), PROX], "follows"),
    "after_apply_every": (lambda: [SAGA, SGD, optax.apply_every(4), PROX], "apply_every"),
    "before_apply_every": (lambda: [SAGA, SGD, PROX, optax.apply_every(4)], "apply_every"),
    "after_a_mask_in_time": (lambda: [SAGA, EVEN, PROX], "follows"),
    "named": (lambda: [optax.named_chain(("z", accumulating(SGD)), ("a", PROX))], "follows"),
    "adaptive": (
        lambda: [SAGA, accumulating(optax.identity()), nv.adaptive_steps(PROBLEM)],
        "follows",
    ),
    "penalty_inside": (lambda: [SAGA, accumulating(SGD, OTHER)], "has penalty"),
    "penalty_beside_strict": (lambda: [SAGA, only_batch_keywords(), SGD, OTHER], "has penalty"),
    "penalty_in_sam": (lambda: [optax.contrib.sam(optax.chain(SGD, OTHER), SGD)], "has penalty"),
    "adaptive_without_l1": (
        lambda: [SAGA, nv.adaptive_steps(PROBLEM.replace(penalty=None))],
        "has penalty",
    ),
    "flattened": (lambda: [SAGA, accumulating(optax.flatten(optax.chain(SGD, PROX)))], "intercept"),
}


@pytest.mark.parametrize("name", WRONG)
def test_fit_refuses_what_would_miss_it(name):
    parts, cause = WRONG[name]
    with pytest.raises(ValueError, match=cause):
        nv.fit(PROBLEM, optax.chain(*parts()), key=KEY)


def test_a_penalty_that_the_problem_lacks_is_refused():
    problem = PROBLEM.replace(penalty=None)
    with pytest.raises(ValueError, match="has penalty=None"):
        nv.fit(problem, optax.chain(SAGA, accumulating(SGD, PROX)), key=KEY)


def test_smiso_is_checked_beside_an_update_that_refuses_keywords():
    problem = PROBLEM.replace(intercept=False, penalty=None, l2=0.1)
    with pytest.raises(ValueError, match="has l2"):
        nv.fit(problem, optax.chain(only_batch_keywords(), nv.smiso(0.1, N, 1.0)), key=KEY)


def test_a_projection_may_follow_multi_steps():
    positive = nv.Projection(optax.projections.projection_non_negative)
    opt = optax.chain(SAGA, accumulating(SGD), nv.proximal(positive, RATE))
    problem = PROBLEM.replace(y=X @ [1, 0.3, 0] - 2, penalty=positive)
    params = nv.fit(problem, opt, key=KEY, batch_size=4, epochs=200).params
    np.testing.assert_allclose(np.r_[params.coef, params.intercept], [1, 0.3, 0, -2], atol=1e-4)
