"""What a loop of one's own may choose: its rows, its first table, and a head to correct."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
import scipy.special

import noisyvr_jax as nv

N, D, L2, KEY = 12, 5, 0.2, jax.random.key(0)
RNG = np.random.default_rng(0)
X = np.float32(RNG.normal(size=(N, D)) * (RNG.random((N, D)) < 0.6))
SIGNS, W = np.where(np.arange(N) % 3, 1, -1), RNG.uniform(0.5, 2, N)
THETA, B = np.float32(RNG.normal(size=D)), np.float32(0.3)
PARAMS = nv.Params(THETA, B)
SLOPES = -W / W.mean() * scipy.special.expit(-SIGNS * (X @ THETA + B))
CSR = scipy.sparse.csr_array(X)


def make(rows=X, **settings):
    return nv.Problem(rows, SIGNS, l2=L2, intercept=True, sample_weight=W, **settings)


@pytest.mark.parametrize("rows", [X, CSR], ids=type)
def test_the_gradient_is_that_of_the_given_rows(rows):
    chosen = [7, 0, 7, 11]
    grads, extras = make(rows).sample_grad(PARAMS, KEY, indices=chosen)
    shares = (SIGNS * SLOPES)[chosen] / 4
    np.testing.assert_allclose(grads.coef, shares @ X[chosen] + L2 * THETA, atol=1e-6)
    np.testing.assert_allclose(grads.intercept, shares.sum(), atol=1e-6)
    assert extras["indices"].tolist() == chosen


def test_drawn_rows_get_the_same_noise_when_they_are_given():
    problem = make(noise=nv.Dropout(0.5))
    drawn, extras = problem.sample_grad(PARAMS, KEY, 6)
    given = problem.sample_grad(PARAMS, KEY, 6, indices=extras["indices"])[0]
    np.testing.assert_allclose(given.coef, drawn.coef, atol=1e-6)


def test_all_pairs_give_the_gradient_of_auc():
    pairs = np.array(list(itertools.product(*(np.flatnonzero(x == SIGNS) for x in (1, -1)))))
    problem = nv.Problem(CSR, SIGNS, loss="auc")
    differences = X[pairs[:, 0]] - X[pairs[:, 1]]
    expected = -2 * np.maximum(1 - differences @ THETA, 0) @ differences / len(pairs)
    grads = problem.sample_grad(nv.Params(THETA), KEY, indices=pairs)[0]
    np.testing.assert_allclose(grads.coef, expected, atol=1e-5)
    with pytest.raises(ValueError, match="a positive row and then a negative"):
        problem.sample_grad(nv.Params(THETA), KEY, indices=pairs[:, ::-1])
    with pytest.raises(ValueError, match="pairs"):
        problem.sample_grad(nv.Params(THETA), KEY, indices=pairs[:, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"indices": [0, N]}, "must lie in"),
        ({"indices": [-1]}, "must lie in"),
        ({"indices": [2**32]}, "must lie in"),
        ({"indices": [0.0]}, "integers"),
        ({"indices": [True]}, "integers"),
        ({"indices": 3}, "shape"),
        ({"indices": np.zeros(0, int)}, "shape"),
        ({"indices": [0, 1], "batch_size": 3}, "shape"),
        ({"importance": [1.0]}, "goes with"),
        ({"indices": [0], "importance": [1, 2]}, "shape"),
        ({"indices": [0], "importance": [0]}, "positive"),
        ({"indices": [0], "importance": [2], "touch_chances": True}, "uniform"),
        ({"indices": [0, 1], "touch_chances": True}, r"touch_chances\(2\)"),
    ],
    ids=str,
)
def test_bad_rows_are_refused(arguments, message):
    problem = make(CSR)
    chances = {"touch_chances": problem.touch_chances(1)} if "touch_chances" in arguments else {}
    with pytest.raises((TypeError, ValueError), match=message):
        problem.sample_grad(PARAMS, KEY, **arguments | chances)


def test_traced_rows_may_have_a_dtype_that_cannot_hold_their_count():
    problem = nv.Problem(np.tile(X, (30, 1)), np.tile(SIGNS, 30), intercept=True)
    gradient = jax.jit(lambda rows: problem.sample_grad(PARAMS, KEY, indices=rows)[0].coef)
    np.testing.assert_array_equal(gradient(np.uint8([200, 7])), gradient(np.int32([200, 7])))


def test_a_traced_row_out_of_range_gives_nan():
    grads = jax.vmap(lambda rows: make(CSR).sample_grad(PARAMS, KEY, indices=rows)[0])
    found = grads(jnp.array([[0, N - 1], [0, N], [-1, 0]]))
    assert np.isnan(found.coef).any(axis=1).tolist() == [False, True, True]


@pytest.mark.parametrize("opt", [nv.ssaga(0.1, N), nv.smiso(0.05, N, L2)], ids=["ssaga", "smiso"])
def test_a_sampler_that_favours_some_rows_reaches_the_same_optimum(opt):
    problem, chances = nv.Problem(X, SIGNS, loss="squared", l2=L2), W**2 / np.sum(W**2)
    batches = RNG.choice(N, (6000, 2), p=chances)

    def step(carry, inputs):
        grads, extras = problem.sample_grad(carry[0], KEY, **inputs)
        updates, state = opt.update(grads, carry[1], carry[0], **extras)
        return (optax.apply_updates(carry[0], updates), state), None

    inputs = {"indices": batches, "importance": 1 / (N * chances[batches])}
    zeros = problem.init_params()
    params = jax.lax.scan(step, (zeros, opt.init(zeros)), inputs)[0][0]
    ridge = np.linalg.solve(X.T @ X / N + L2 * np.eye(D), X.T @ SIGNS / N)
    np.testing.assert_allclose(params.coef, ridge, atol=1e-4)


def test_the_chances_of_a_shuffle_are_those_of_an_enumeration():
    touched = [(X[list(rows)] != 0).any(axis=0) for rows in itertools.combinations(range(N), 3)]
    found = make(CSR).touch_chances(3, shuffled=True).values
    np.testing.assert_allclose(found, np.mean(touched, axis=0), rtol=1e-5)


@pytest.mark.parametrize("traced", [False, True])
def test_the_first_pass_is_the_papers(traced):
    fill = jax.jit(nv.first_pass) if traced else nv.first_pass
    opt = optax.chain(nv.scale_by_ssaga(N), optax.adam(0.1))
    table, _ = fill(make(CSR, noise=nv.Dropout(0.3)), PARAMS, opt.init(PARAMS))
    np.testing.assert_allclose(table.a, SLOPES, atol=1e-6)
    np.testing.assert_allclose(table.m.coef, (SIGNS * SLOPES) @ X / N, atol=1e-6)
    np.testing.assert_allclose(table.m.intercept, np.mean(SIGNS * SLOPES), atol=1e-6)


def test_the_first_pass_is_that_of_fit():
    problem = nv.Problem(CSR, np.arange(N) % 3, loss="softmax", intercept=True)
    opt, params = nv.lazy(nv.ssaga(0.1, N)), nv.Params(X[:3].T, THETA[:3])
    expected = nv.fit(problem, opt, key=KEY, init=params, epochs=0).state.optimizer
    found = nv.first_pass(problem, params, opt.init(params))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), found, expected)


def test_after_a_first_pass_a_layers_first_step_is_the_full_gradient():
    layer, opt = {"kernel": THETA[:, None], "bias": B[None]}, nv.scale_by_ssaga(N)
    state = nv.first_pass(nv.Problem(X, SIGNS, intercept=True), layer, opt.init(layer))
    grads, extras = nv.linear_grad(layer, X[:2], SIGNS[:2], indices=[0, 1], mean_features=X[:2])
    full, found = nv.linear_grad(layer, X, SIGNS)[0], opt.update(grads, state, **extras)[0]
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), found, full)


@pytest.mark.parametrize(
    ("opt", "message"), [(optax.sgd(0.1), "no table"), (nv.ssaga(0.1, N + 1), "num_samples")]
)
def test_a_first_pass_needs_the_problems_table(opt, message):
    with pytest.raises(ValueError, match=message):
        nv.first_pass(make(), PARAMS, opt.init(PARAMS))


HEAD = {"kernel": X[:3].T, "bias": THETA[:3]}
NETWORK = {"params": {"body": {"kernel": X[:D], "bias": THETA}, "head": HEAD}}
PARTS = {"params": {"body": "body", "head": "head"}}


@pytest.mark.parametrize(
    "nest", [lambda x: x, lambda x: {"params": {"head": x}}], ids=["bare", "in"]
)
@pytest.mark.parametrize("name", ["ssag", "ssaga"])
def test_a_masked_head_takes_its_own_keywords_alone(name, nest):
    mean = {"kernel": X.mean(axis=0), "bias": np.ones(())}
    make_opt = {"ssag": lambda f: nv.ssag(0.1, f(mean)), "ssaga": lambda f: nv.ssaga(0.1, N)}[name]
    whole = optax.partition({"body": optax.sgd(0.1), "head": make_opt(nest)}, PARTS)
    alone, rows = make_opt(lambda x: x), np.arange(4)
    settings = {"loss": "softmax", "indices": rows, "mean_features": X[rows]}

    @jax.jit
    def twice():
        grads, extras = nv.linear_grad(HEAD, X[rows], rows % 3, **settings)
        nested = nv.linear_grad(nest(HEAD), X[rows], rows % 3, **settings)[1]
        all_grads = {"params": NETWORK["params"] | {"head": grads}}
        states = whole.init(NETWORK), alone.init(HEAD)
        for _ in range(2):
            found = whole.update(all_grads, states[0], **nested)
            expected = alone.update(grads, states[1], **extras)
            states = found[1], expected[1]
        return found[0]["params"]["head"], expected[0]

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), *twice())


def test_the_keywords_of_another_layer_are_refused():
    opt = optax.partition({"body": optax.sgd(0.1), "head": nv.ssag(0.1)}, PARTS)
    extras = nv.linear_grad({"body": HEAD}, X[:2], np.arange(2), loss="softmax")[1]
    with pytest.raises(ValueError, match="structure"):
        opt.update(NETWORK, opt.init(NETWORK), **extras)
