"""`Problem.sample_grad`, and the estimators that the transformations make of it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
import scipy.stats
from jax.experimental import sparse
from jax.flatten_util import ravel_pytree

import noisyvr_jax as nv

X = np.array([[1.0, 0, 2], [0, 0, 0], [0.5, 1.5, 1], [0, 2, 0.5]])
SIGNS, CLASSES = np.array([1, -1, -1, 1]), np.array([0, 1, 2, 1])
W = np.array([1, 2, 0.5, 3])
(N, D), P, L2 = X.shape, 0.4, 0.1
MASKS = np.array(list(itertools.product([0, 1], repeat=D)))
KEYS = jax.random.split(jax.random.key(0), 20_000)
DENSE, CSR = np.asarray, scipy.sparse.csr_array


def log_cosh(z, y):
    return jnp.log(jnp.cosh(z - y))


LOSSES = {
    "logistic": lambda z, y: jnp.log1p(jnp.exp(-y * z)),
    "squared": lambda z, y: (z - y) ** 2 / 2,
    "smooth_hinge": lambda z, y: optax.huber_loss(jnp.maximum(1 - y * z, 0)),
    "squared_hinge": lambda z, y: jnp.maximum(1 - y * z, 0) ** 2,
    "softmax": optax.softmax_cross_entropy_with_integer_labels,
    log_cosh: log_cosh,
}


class Shift:
    """Rolls a row by one place, half of the time."""

    def sample(self, key, row):
        return jnp.roll(row, jax.random.bernoulli(key).astype(int))


class ShiftWithMean(Shift):
    def mean(self, row):
        return (row + jnp.roll(row, 1)) / 2


def outcomes(noise):
    """The chances, shape (N, outcomes), and the values of every perturbed row."""
    if noise is None:
        return np.ones((N, 1)), X[:, None]
    if isinstance(noise, Shift):
        return np.full((N, 2), 0.5), np.stack([X, np.roll(X, 1, axis=1)], axis=1)
    if isinstance(noise, nv.Dropout):
        chances = np.where(MASKS, 1 - P, P).prod(axis=1)
        return np.tile(chances, (N, 1)), X[:, None] * MASKS / (1 - P)
    grid = np.array(list(itertools.product(range(20), repeat=D)))
    if isinstance(noise, nv.Poisson):
        chances = scipy.stats.poisson.pmf(grid, X[:, None] / noise.scale).prod(axis=2)
        return chances, np.tile(noise.scale * grid, (N, 1, 1))
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    chances = (weights / weights.sum())[grid].prod(axis=1)
    return np.tile(chances, (N, 1)), X[:, None] + noise.sigma * nodes[grid]


def labels_for(loss):
    return CLASSES if loss == "softmax" else SIGNS


def make(loss, noise, layout=DENSE):
    """A problem with weights and an intercept, and some parameters."""
    settings = {"loss": loss, "noise": noise, "l2": L2, "intercept": True, "sample_weight": W}
    problem = nv.Problem(layout(X), labels_for(loss), **settings)
    return problem, random_like(problem.init_params())


def random_like(tree, seed=0):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda x: (0.4 * rng.normal(size=x.shape)).astype(x.dtype), tree)


def flat(tree):
    return ravel_pytree(tree)[0]


def true_gradient(problem, params):
    chances, rows = outcomes(problem.noise)
    y = np.broadcast_to(labels_for(problem.loss)[:, None], chances.shape)

    def objective(params):
        losses = LOSSES[problem.loss](rows @ params.coef + params.intercept, y)
        return W @ jnp.sum(chances * losses, axis=1) / W.sum() + L2 / 2 * jnp.sum(params.coef**2)

    return np.asarray(jax.jit(lambda params: flat(jax.grad(objective)(params)))(params))


def densified(tree):
    def is_bcoo(x):
        return isinstance(x, sparse.BCOO)

    return jax.tree.map(lambda x: x.todense() if is_bcoo(x) else x, tree, is_leaf=is_bcoo)


def estimators(problem, params, sample):
    """Each method's direction for each of `KEYS`, from an arbitrary valid state."""
    slopes = random_like(np.zeros((N, *params.intercept.shape), params.coef.dtype), seed=1)
    chances, rows = outcomes(problem.noise)
    known = problem.feature_mean is not None
    means = np.einsum("no,nod->nd", chances, rows) if known else X
    is_margin = problem.loss in ("logistic", "smooth_hinge", "squared_hinge")
    folded = (slopes.T * SIGNS).T if is_margin else slopes
    m = nv.Params(means.T @ folded / N, folded.mean(axis=0))
    ssaga, ssag = nv.scale_by_ssaga(N), nv.scale_by_ssag(problem.feature_mean)
    table = ssaga.init(params)._replace(a=slopes, m=m)
    tracker = ssag.init(params)._replace(a_tilde=slopes[0], s=np.ones((), slopes.dtype))
    has_taylor = problem.loss != log_cosh and not isinstance(problem.noise, Shift)

    def directions(key):
        grads, extras = sample(params, key, taylor=False)
        found = {"sgd": grads, "ssaga": ssaga.update(grads, table, **extras)[0]}
        if known:
            found["ssag"] = ssag.update(grads, tracker, **extras)[0]
        if has_taylor:
            better, keywords = sample(params, key, taylor=True)
            found["taylor"] = ssaga.update(better, table, **keywords)[0]
            taylor = nv.scale_by_taylor_saga(N)
            found["taylor_saga"] = taylor.update(grads, table, params, **extras)[0]
            found["taylor_twice"] = taylor.update(better, table, params, **keywords)[0]
        return {name: flat(v) for name, v in found.items()}, densified(extras)

    found, extras = jax.tree.map(np.asarray, jax.jit(jax.vmap(directions))(KEYS))
    for name in {"taylor_saga", "taylor_twice"} & set(found):
        np.testing.assert_allclose(found[name], found["taylor"], rtol=1e-4, atol=1e-4)
    return found, extras


def assert_mean_is(values, expected):
    values = np.asarray(values, float)
    error = values.std(axis=0) / np.sqrt(len(values))
    np.testing.assert_array_less(np.abs(values.mean(axis=0) - expected), 4.5 * error + 1e-6)


@pytest.mark.parametrize(
    ("loss", "noise", "layout"),
    [
        ("logistic", nv.Dropout(P), CSR),
        ("squared", nv.Dropout(P), DENSE),
        ("smooth_hinge", nv.Dropout(P), DENSE),
        ("squared_hinge", nv.Dropout(P), DENSE),
        ("softmax", nv.Dropout(P), CSR),
        ("logistic", None, DENSE),
        ("logistic", Shift(), CSR),
        (log_cosh, ShiftWithMean(), DENSE),
    ],
    ids=lambda x: getattr(x, "__name__", x if isinstance(x, str) else type(x).__name__),
)
def test_every_estimator_is_unbiased_by_enumeration(loss, noise, layout, x64):
    problem, params = make(loss, noise, layout)
    directions, extras = estimators(problem, params, problem.sample_grad)
    # Each outcome is recognised among the samples, and then counts with its exact chance.
    chances, rows = outcomes(noise)
    seen = extras["features"].coef[:, 0] * extras["features"].intercept
    picks = [
        np.flatnonzero((extras["indices"][:, 0] == i) & np.isclose(seen, row).all(axis=1))[0]
        for i in range(N)
        for row in rows[i]
    ]
    expected = true_gradient(problem, params)
    for name, values in directions.items():
        mean = chances.ravel() @ values[picks] / N
        np.testing.assert_allclose(mean, expected, atol=1e-12, err_msg=name)
        assert_mean_is(values, expected)


@pytest.mark.parametrize(
    ("loss", "noise", "layout"),
    [
        ("logistic", nv.Poisson(0.5), CSR),
        ("squared", nv.Poisson(0.5), DENSE),
        ("softmax", nv.Gaussian(0.7), CSR),
        ("squared", nv.Gaussian(0.7), DENSE),
    ],
    ids=lambda x: getattr(x, "__name__", str(x)),
)
def test_every_estimator_is_unbiased_under_unbounded_noise(loss, noise, layout):
    problem, params = make(loss, noise, layout)
    directions, _ = estimators(problem, params, lambda *a, **k: problem.sample_grad(*a, 3, **k))
    expected = true_gradient(problem, params)
    for values in directions.values():
        assert_mean_is(values, expected)


@pytest.mark.parametrize("noise", [nv.Dropout(P), Shift()], ids=lambda x: type(x).__name__)
def test_importance_sampling_keeps_every_estimator_unbiased(noise):
    problem, params = make("logistic", noise)

    def sample(params, key, taylor):
        chances, (row_key, noise_key) = jnp.array([1, 1, 3, 1]) / 6, jax.random.split(key)
        rows = jax.random.choice(row_key, N, (2,), p=chances)
        own = {"indices": rows, "importance": 1 / (N * chances[rows])}
        return problem.sample_grad(params, noise_key, taylor=taylor, **own)

    expected = true_gradient(problem, params)
    for values in estimators(problem, params, sample)[0].values():
        assert_mean_is(values, expected)


def test_the_running_mean_has_the_bias_of_proposition_1(x64):
    chances, rows = outcomes(nv.Dropout(P))
    chances, rows, y = chances.ravel() / N, rows.reshape(-1, D), np.repeat(SIGNS, len(MASKS))
    theta, mean, a, t = np.array([0.3, -0.2, 0.5]), np.array([1.0, -2, 0.5]), 0.7, 5
    slopes, opt = rows @ theta - y, nv.scale_by_ssag()
    state = opt.init(theta)._replace(a_tilde=np.array(2 * a), s=np.array(2.0), mean=mean)
    state = state._replace(count=np.int32(t - 1))

    def direction(x, d):
        return opt.update(d * x, state, features=x[None], slopes=d[None])[0]

    bias = chances @ jax.jit(jax.vmap(direction))(rows, slopes) - (chances * slopes) @ rows
    np.testing.assert_allclose(bias, a * (1 - 1 / t) * (mean - X.mean(axis=0)), atol=1e-12)


@pytest.mark.parametrize("layout", [DENSE, CSR])
def test_a_pair_is_two_independently_perturbed_rows(layout):
    problem, params = make("auc", nv.Dropout(P), layout)
    grads, extras = jax.jit(jax.vmap(lambda key: densified(problem.sample_grad(params, key))))(KEYS)
    chances, rows = outcomes(problem.noise)
    positive, negative = SIGNS > 0, SIGNS < 0
    pairs = (rows[positive].reshape(-1, 1, D) - rows[negative].reshape(-1, D)).reshape(-1, D)

    def pair_chances(w):
        sides = ((chances.T * w).T[side] / w[side].sum() for side in (positive, negative))
        return np.outer(*sides).ravel()

    features, uniform = np.asarray(extras["features"].coef[:, 0]), pair_chances(np.ones(N))
    assert_mean_is(features, uniform @ pairs)
    assert_mean_is(features**2, uniform @ pairs**2)
    np.testing.assert_allclose(problem.feature_mean.coef, uniform @ pairs, atol=1e-6)
    slopes = -2 * np.maximum(1 - pairs @ params.coef, 0)
    assert_mean_is(grads.coef, (pair_chances(W) * slopes) @ pairs + L2 * params.coef)
    assert not np.any(grads.intercept)


@pytest.mark.parametrize("loss", ["logistic", "auc"])
def test_dense_and_sparse_rows_give_the_same_sample(loss):
    rng = np.random.default_rng(0)
    ragged = rng.normal(size=(12, 40)) * (rng.random((12, 40)) < np.linspace(0, 1, 12)[:, None])

    @jax.jit
    def sample(problem):
        params = random_like(problem.init_params())
        return densified(problem.sample_grad(params, KEYS[0], 32))

    settings = {"y": np.arange(12) % 2, "loss": loss, "noise": nv.Dropout(P), "intercept": True}
    dense, csr = (sample(nv.Problem(layout(ragged), **settings)) for layout in (DENSE, CSR))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), dense, csr)


@pytest.mark.parametrize("loss", [name for name in LOSSES if isinstance(name, str)])
def test_taylor_lowers_the_variance_that_noise_leaves(loss):
    # One row, so that all the variance is the noise's.
    row = np.random.default_rng(0).random((1, 30)) / 3
    classes = {"softmax": [0, 1, 2], "squared": None}.get(loss, [0, 1])
    problem = nv.Problem(row, [1], loss=loss, noise=nv.Dropout(0.3), classes=classes)
    # As in training, softmax's coefficients add up to zero over the classes.
    coef = random_like(problem.init_params()).coef
    params = nv.Params(coef - coef.mean(axis=-1, keepdims=True))

    @jax.jit
    def variances(keys):
        plain, extras = jax.vmap(lambda key: problem.sample_grad(params, key))(keys)
        taylor, _ = jax.vmap(lambda key: problem.sample_grad(params, key, taylor=True))(keys)
        # S-SAGA at its best: the table holds the mean slope.
        control = jnp.tensordot(
            extras["features"].coef[:, 0], extras["slopes"].mean(axis=(0, 1)), 0
        )
        return (plain.coef - control).var(axis=0).sum(), taylor.coef.var(axis=0).sum()

    ssaga, taylor = variances(KEYS[:2000])
    assert taylor < (0.9 if loss == "smooth_hinge" else 0.6) * ssaga


@pytest.mark.parametrize("layout", [DENSE, CSR])
def test_taylor_saga_reaches_the_closed_form_of_least_squares(layout, x64):
    problem, params = make("squared", nv.Dropout(P), layout)
    opt = nv.ssaga(0.05, N)

    def step(carry, key):
        params, state = carry
        grads, extras = problem.sample_grad(params, key, 2, taylor=True)
        updates, state = opt.update(grads, state, params, **extras)
        return (optax.apply_updates(params, updates), state), None

    (params, _), _ = jax.lax.scan(step, (params, opt.init(params)), KEYS[:4000])
    A, w = np.c_[X, np.ones(N)], W / W.sum()
    ridge = np.r_[w @ X**2 * P / (1 - P) + L2, 0]
    expected = np.linalg.solve(A.T * w @ A + np.diag(ridge), A.T * w @ SIGNS)
    np.testing.assert_allclose(flat(params), expected, rtol=1e-10)
