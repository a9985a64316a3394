"""`lazy` in a loop of one's own."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental import sparse

import noisyvr_jax as nv
from noisyvr_jax.problems.sampling import touch_chances

N = D = 12  # Equal, so that a table of rows could be taken for a vector of columns.
BATCH, L2 = 3, 0.05
RNG = np.random.default_rng(0)
FULL = RNG.normal(size=(N, D)) / 3
RAGGED = 2 * FULL * (RNG.random((N, D)) < np.linspace(0, 1, D) ** 2)
RAGGED[0, 1] = 1
Y = np.arange(N) % 2
CLIP = optax.clip_by_global_norm(0.3)


def make(X, y=Y, **settings):
    return nv.Problem(scipy.sparse.csr_array(X), y, **{"l2": L2} | settings)


def train(problem, opt, steps, chances=None, taylor=False):
    def step(carry, key):
        params, state = carry
        grads, extras = problem.sample_grad(
            params, key, BATCH, taylor=taylor, touch_chances=chances
        )
        updates, state = opt.update(grads, state, params, **extras)
        return (nv.apply_lazy_updates(params, updates), state), None

    params, keys = problem.init_params(), jax.random.split(jax.random.key(0), steps)
    return jax.lax.scan(step, (params, opt.init(params)), keys)[0]


@pytest.mark.parametrize(
    ("loss", "chain"),
    [
        ("softmax", lambda p: [nv.scale_by_taylor_saga(N), CLIP, optax.adamw(0.1, eps=1e-3)]),
        ("auc", lambda p: [nv.scale_by_ssag(p.feature_mean), optax.adagrad(0.3)]),
        ("logistic", lambda p: [nv.ssag(0.3), nv.proximal(nv.L1(0.02), 0.3), optax.trace(0.5)]),
    ],
    ids=["taylor", "auc", "running_mean"],
)
def test_with_every_column_touched_it_is_the_dense_chain(loss, chain):
    y = np.arange(N) % 3 if loss == "softmax" else Y
    problem = make(FULL, y, loss=loss, noise=nv.Dropout(0.3), intercept=True)
    opt = optax.chain(*chain(problem), nv.average_iterates(2.0))
    params, state = train(problem, nv.lazy(opt), 20, problem.touch_chances(BATCH))
    expected = jax.tree.leaves(train(problem, opt, 20))
    for a, b in zip(jax.tree.leaves((params, state.inner_state)), expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("l1", [0.0, 0.03])
def test_it_rests_at_the_optimum_with_rare_and_frequent_columns(l1):
    targets, p = RAGGED @ np.ones(D) + Y, 0.3
    problem = make(RAGGED, targets, loss="squared", noise=nv.Dropout(p))
    opt = optax.chain(nv.taylor_saga(0.1, N), nv.proximal(nv.L1(l1), 0.1))
    params, _ = train(problem, nv.lazy(opt), 3000, problem.touch_chances(BATCH))

    hessian = RAGGED.T @ RAGGED / N + np.diag(np.mean(RAGGED**2, axis=0) * p / (1 - p) + L2)
    theta = np.zeros(D)
    for _ in range(3000):
        theta -= 0.3 * (hessian @ theta - RAGGED.T @ targets / N)
        theta -= np.clip(theta, -0.3 * l1, 0.3 * l1)
    np.testing.assert_allclose(params.coef, theta, atol=1e-4)
    np.testing.assert_array_equal(params.coef == 0, theta == 0)


@pytest.mark.parametrize(
    ("correction", "taylor"), [(nv.scale_by_ssag(), False), (nv.scale_by_ssaga(N), True)]
)
def test_an_adaptive_chains_average_nears_the_optimum(correction, taylor):
    problem = make(RAGGED, noise=nv.Dropout(0.3), intercept=True)
    opt = nv.lazy(optax.chain(correction, optax.adagrad(0.3), nv.average_iterates(1.0)))
    _, state = train(problem, opt, 20_000, problem.touch_chances(BATCH), taylor)
    assert problem.gap_bound(nv.averaged_params(state)) < 3e-4


def test_the_chances_are_those_of_an_enumeration():
    def share(batches):
        return np.mean([(RAGGED[list(rows)] != 0).any(axis=0) for rows in batches], axis=0)

    sides = (range(0, N, 2), range(1, N, 2)) * 2
    found = {
        itertools.product(range(N), repeat=BATCH): make(RAGGED).touch_chances(BATCH).values,
        itertools.product(*sides): make(RAGGED, loss="auc").touch_chances(2).values,
        itertools.combinations(range(N), 5): touch_chances((make(RAGGED)), 5, True),
    }
    for batches, chances in found.items():
        np.testing.assert_allclose(chances, share(batches), rtol=1e-5)


@pytest.mark.optimised
def test_a_step_copies_no_array_of_columns():
    width = 54_321
    problem = make(np.pad(RAGGED, ((0, 0), (0, width - D))), noise=nv.Dropout(0.3))
    opt = nv.lazy(optax.chain(nv.scale_by_taylor_saga(N), CLIP, optax.adam(0.1)))
    run = jax.jit(lambda problem, chances: train(problem, opt, 9, chances))
    text = run.lower(problem, problem.touch_chances(BATCH)).compile().as_text()
    loops = text[: text.index("\nENTRY")]
    assert re.search(rf"\[{width}\]\S* scatter\(", loops)
    assert not re.search(rf"\[{width}\]\S* (copy|add|multiply|select)\(", loops)


BALL = nv.Projection(optax.projections.projection_l2_ball)
REFUSED = {
    "lbfgs": (optax.lbfgs(), "L-BFGS"),
    "adafactor": (optax.adafactor(0.1), "factored"),
    "smiso": (nv.smiso(0.1, N, L2), "S-MISO"),
    "multi_steps": (optax.MultiSteps(optax.sgd(0.1), 2).gradient_transformation(), "accumulate"),
    "ball": (nv.proximal(BALL, 0.1), "proximal map"),
    "lamb": (optax.lamb(optax.linear_schedule(0, 0.1, 10, 50)), "coordinate-wise"),
    "fromage": (optax.fromage(0.1), "coordinate-wise"),
    "block_rms": (optax.clip_by_block_rms(1.0), "coordinate-wise"),
    "idle_block_rms": (optax.chain(optax.adam(0.1), optax.clip_by_block_rms(1e6)), "block RMS"),
    "mechanize": (optax.contrib.mechanize(optax.adam(0.1)), "mechanize"),
    "schedule_free": (optax.chain(CLIP, optax.contrib.schedule_free_sgd()), "schedule-free"),
    "acprop": (optax.contrib.acprop(0.1), "ACProp"),
    "centralize": (optax.centralize(), "coordinate-wise"),
    "muon": (optax.contrib.muon(0.1), "coordinate-wise"),
    "prodigy": (optax.contrib.prodigy(), "coordinate-wise"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_couples_the_columns_is_refused_at_init(name):
    chain, reason = REFUSED[name]
    with pytest.raises(ValueError, match=reason):
        jax.jit(nv.lazy(chain).init).trace(jnp.zeros((D, D)))


def one_step(opt, **changes):
    """On a vector whose second column is listed twice."""
    params = jnp.array([1.0, 2, 3, 4])
    grads = sparse.BCOO((jnp.array([1.0, 2, 4, 9]), jnp.array([[1], [3], [1], [4]])), shape=(4,))
    extras = {"l2": 0.5, "touch_chances": jnp.array([1, 0.5, 1, 0.25])} | changes
    return nv.apply_lazy_updates(params, opt.update(grads, opt.init(params), params, **extras)[0])


def test_one_step_by_hand_and_its_guards():
    opt = nv.lazy(optax.sgd(0.1))
    np.testing.assert_allclose(one_step(opt), [1, 2 - 0.1 * (5 + 2), 3, 4 - 0.1 * (2 + 8)])
    with pytest.raises(TypeError, match="`l2`"):
        one_step(opt, l2=None)
    with pytest.raises(ValueError, match="touch_chances"):
        one_step(opt, touch_chances=jnp.ones(3))
    with pytest.raises(ValueError, match="rarest columns"):
        one_step(opt, l2=6.0)
    assert np.isnan(jax.jit(lambda l2: one_step(opt, l2=l2))(6.0)).tolist() == [0, 0, 0, 1]
    problem = make(RAGGED)
    with pytest.raises(ValueError, match=r"touch_chances\(3\)"):
        train(problem, opt, 1, problem.touch_chances(2))


def test_a_traced_chain_that_is_not_coordinate_wise_gives_nan():
    def both(rate):
        return [one_step(nv.lazy(opt(rate))) for opt in (optax.adam, optax.lars)]

    adam, lars = jax.jit(jax.vmap(both))(jnp.array([0.1, 0.2]))
    np.testing.assert_allclose(adam[:, 1], [1.9, 1.8], rtol=1e-5)
    assert np.isnan(lars[:, 1]).all()


def test_a_mean_over_the_columns_is_refused_whatever_is_traced():
    with pytest.raises(ValueError, match="block RMS"):
        jax.eval_shape(lambda rms: nv.lazy(optax.clip_by_block_rms(rms)).init(jnp.zeros(D)), 1.0)


def test_blank_slots_have_the_state_of_an_idle_column():
    """COCOB divides by its state, so one of zeros would give the norm a NaN."""
    chain = optax.chain(optax.contrib.cocob(), optax.clip_by_global_norm(1e-3))
    params = jnp.array([1.0, 2, 3, 4])
    updates, _ = chain.update(jnp.array([0.0, 7, 0, 10]), chain.init(params), params)
    np.testing.assert_allclose(one_step(nv.lazy(chain)), params + updates, rtol=1e-6)


def test_grad_goes_through_update():
    problem = make(RAGGED)
    chances = problem.touch_chances(BATCH)

    def size(settings):
        rate, l2 = settings
        opt = nv.lazy(optax.chain(nv.scale_by_ssaga(N), optax.adam(rate, eps=1e-2)))
        return jnp.sum(train(problem.replace(l2=l2), opt, 10, chances)[0].coef ** 2)

    points = 0.1 + 1e-3 * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    values, gradients = jax.jit(lambda x: jax.lax.map(jax.value_and_grad(size), x))(points)
    np.testing.assert_allclose(gradients[0], (values[1:3] - values[3:]) / 2e-3, rtol=5e-3)
