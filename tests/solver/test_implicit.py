"""Derivatives of the optimum, against differences of optima that NumPy finds in float64."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax import lax
from jax.experimental import sparse
from scipy import special, stats
from sklearn import datasets

import noisyvr_jax as nv
from noisyvr_jax.solver.implicit import at_optimum
from noisyvr_jax.training.derivatives import forward_only

N, D = 40, 3
_rng = np.random.default_rng(0)
UNIT = _rng.normal(size=(N, D))
RAW = (UNIT * [3, 0.01, 100] + [2020, 0, 50]).astype(np.float32).astype(float)
REAL = UNIT @ [1, -2, 0.1] + _rng.normal(size=N)
SIGNS, WEIGHTS = np.sign(REAL), _rng.uniform(0.5, 2, N)


def outcomes(noise, level, X):
    """The chances (n, m) and the values (n, m, d) of the perturbed rows."""
    if noise is None:
        return np.ones((len(X), 1)), X[:, None]
    if noise is nv.Gaussian:
        nodes, masses = np.polynomial.hermite_e.hermegauss(9)
        grid = np.array(list(itertools.product(range(9), repeat=X.shape[1])))
        return masses[grid].prod(1)[None] / masses.sum() ** X.shape[1], X[:, None] + level * nodes[
            grid
        ]
    grid = np.array(
        list(itertools.product(range(2 if noise is nv.Dropout else 15), repeat=X.shape[1]))
    )
    if noise is nv.Dropout:
        return np.where(grid, 1 - level, level).prod(1)[None], X[:, None] * grid / (1 - level)
    chances = stats.poisson.pmf(grid, X[:, None] / level).prod(2)
    return chances, np.broadcast_to(level * grid, (len(X), *grid.shape))


def optimum(loss, noise, X, y, w, l2, level=0.0, l1=0.0, signs=None):
    """(θ, b) by Newton's method. Under L1, `signs` are θ's at the optimum."""
    chances, rows = outcomes(noise, level, X)
    shares = (chances * w[:, None] / w.sum()).ravel()
    y = np.repeat(y, rows.shape[1])
    rows = np.c_[rows.reshape(len(y), -1), np.ones(len(y))]
    ridge = np.r_[np.full(X.shape[1], l2), 0]
    signs = np.ones(len(ridge)) if signs is None else np.r_[signs, 1]
    free, point = signs != 0, np.zeros(len(ridge))
    for _ in range(25):
        z = rows @ point
        slope, curvature = z - y, 1
        if loss == "logistic":
            slope, curvature = -y * special.expit(-y * z), special.expit(z) * special.expit(-z)
        gradient = (shares * slope) @ rows + ridge * point + l1 * np.r_[signs[:-1], 0]
        hessian = (rows.T * shares * curvature) @ rows + np.diag(ridge)
        point[free] -= np.linalg.solve(hessian[free][:, free], gradient[free])
    return point


def solution(loss, noise, point, layout=None):
    """The function from the inputs to (θ, b), given their value there."""

    def function(inputs):
        problem = nv.Problem(
            inputs["X"] if layout is None else layout,
            inputs["y"],
            loss=loss,
            noise=noise and noise(inputs["level"]),
            l2=inputs["l2"],
            penalty=nv.L1(inputs["l1"]) if "l1" in inputs else None,
            intercept=True,
            sample_weight=inputs["w"],
        )
        found = jnp.asarray(point, problem.dtype)
        coef, intercept = at_optimum(problem, nv.Params(found[:-1], found[-1]))
        return jnp.concatenate([coef, intercept[None]])

    return function


def check(loss, noise, inputs, names, modes=(jax.jacrev,), layout=None, signs=None, rtol=0.01):
    """Compares each entry's derivative along a random change of each named input."""
    rng = np.random.default_rng(1)
    changes = {k: inputs[k] * rng.normal(size=np.shape(inputs[k])) for k in names}
    if "X" in names:  # Entries that are zero move too, but only up.
        changes["X"] = inputs["X"].std(axis=0) * rng.random(inputs["X"].shape)
    if "level" in names:
        changes["level"] = 1.0
    point = optimum(loss, noise, signs=signs, **inputs)
    function = solution(loss, noise, point, layout)

    def moved(steps):
        return function(inputs | {k: inputs[k] + steps[k] * changes[k] for k in names})

    for mode in modes:
        found = jax.jit(mode(moved))(dict.fromkeys(names, 0.0))
        for k in names:
            near, far = (
                optimum(loss, noise, signs=signs, **inputs | {k: inputs[k] + h * changes[k]})
                for h in (1e-5, 2e-5)
            )
            expected = (4 * near - far - 3 * point) / 2e-5
            # An entry that hardly moves is judged by the others, in units of the scores.
            units = np.r_[inputs["X"].std(axis=0), 0]
            scale = np.abs(expected * units).max()
            slack = np.r_[scale / units[:-1], scale] * rtol / 5
            assert np.all(np.abs(found[k] - expected) <= rtol * np.abs(expected) + slack), (
                k,
                found[k],
                expected,
            )


BOTH = jax.jacrev, jax.jacfwd
BASE = {"X": RAW, "y": SIGNS, "w": WEIGHTS, "l2": 1e-4}


def test_ridge_regression_on_raw_columns():
    inputs = BASE | {"y": REAL + 1000, "level": 1e-6}
    check("squared", nv.Dropout, inputs, ["l2", "w", "X", "y"])


def test_logistic_regression_under_dropout():
    inputs = BASE | {"X": UNIT * [1, 0.01, 100] * (UNIT > -1), "level": 0.5}
    check("logistic", nv.Dropout, inputs, ["l2", "level"])


@pytest.mark.parametrize(
    ("loss", "noise", "X", "level", "names", "mode"),
    [
        ("logistic", nv.Dropout, RAW * (UNIT > -1), 0.1, ["X"], jax.jacrev),
        ("logistic", nv.Dropout, RAW, 0.1, ["X", "w"], jax.jacfwd),
        ("logistic", nv.Gaussian, UNIT, 0.3, ["X", "level"], jax.jacrev),
        ("logistic", nv.Poisson, UNIT[:, :2].clip(0), 1.0, ["X"], jax.jacrev),
    ],
)
def test_by_the_rows_under_each_noise(loss, noise, X, level, names, mode):
    check(loss, noise, BASE | {"X": X, "level": level}, names, [mode])


def test_sparse_rows_a_weightless_one_and_no_dropout_yet_in_float64(x64):
    X = UNIT * (UNIT > -1)
    inputs = BASE | {"X": X, "level": 0.0, "w": np.r_[0, WEIGHTS[1:]]}
    layout = scipy.sparse.csr_array(X)
    check("logistic", nv.Dropout, inputs, ["level", "w"], layout=layout, rtol=1e-4)


def test_raw_breast_cancer():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    inputs = {"X": X, "y": 2.0 * y - 1, "w": np.ones(len(y)), "l2": 1e-4}
    check("logistic", None, inputs, ["l2", "w"])


def test_the_lasso_moves_on_its_active_set():
    inputs, signs = BASE | {"X": UNIT, "y": REAL, "l1": 0.4}, np.array([1, -1, 0])
    point = optimum("squared", None, signs=signs, **inputs)
    slopes = (WEIGHTS * (UNIT @ point[:-1] + point[-1] - REAL)) @ UNIT / WEIGHTS.sum()
    assert np.array_equal(np.sign(point[:-1]), signs)
    assert abs(slopes[2]) < 0.4
    check("squared", None, inputs, ["l1", "l2", "y"], BOTH, signs=signs)


def ridge(X, l2):
    """The least-norm θ, and its derivative by `l2`."""
    inverse = np.linalg.pinv(X.T @ X / N + l2 * np.eye(X.shape[1]))
    coef = inverse @ X.T @ REAL / N
    return coef, -inverse @ coef


def ridge_optimum(X, l2, coef, **settings):
    problem = nv.Problem(X, REAL, **{"loss": "squared", "l2": l2} | settings)
    return at_optimum(problem, nv.Params(jnp.asarray(coef, jnp.float32))).coef


def test_vmap_with_equal_columns_down_to_no_ridge():
    X, l2s = UNIT[:, [0, 0, 1]], np.array([0, 0.01, 1])
    coefs, expected = map(np.array, zip(*(ridge(X, l2) for l2 in l2s), strict=True))
    found = jax.vmap(jax.jacrev(lambda l2, coef: ridge_optimum(X, l2, coef)))(l2s, coefs)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_many_columns_and_a_solve_that_fails():
    rng = np.random.default_rng(0)
    X = scipy.sparse.csr_array(rng.normal(size=(N, 600)) * (rng.random((N, 600)) < 0.1))
    slope = jax.jit(jax.grad(lambda l2, coef: ridge_optimum(X, l2, coef).sum()))
    coef, expected = ridge(X.toarray(), 1e-3)
    assert slope(1e-3, coef) == pytest.approx(expected.sum(), rel=0.01)
    # Without a ridge, the optimum does not determine the sum of the coefficients.
    assert np.isnan(slope(0.0, ridge(X.toarray(), 0)[0]))


def test_softmax_on_raw_wine():
    X, y = datasets.load_wine(return_X_y=True)
    rows, hot = np.c_[X, np.ones(len(X))], np.eye(3)[y]

    def best(l2):
        point, ridge = np.zeros((14, 3)), np.r_[np.full(13, l2), 0]
        for _ in range(30):
            p = special.softmax(rows @ point, axis=1)
            bends = p[:, :, None] * (np.eye(3) - p[:, None]) / len(X)
            hessian = np.einsum("ij,ikl,im->jkml", rows, bends, rows).reshape(42, 42)
            hessian += np.diag(ridge.repeat(3)) + np.kron(np.eye(14), np.ones((3, 3)))
            gradient = rows.T @ (p - hot) / len(X) + ridge[:, None] * point
            point -= np.linalg.solve(hessian, gradient.ravel()).reshape(14, 3)
        return point

    def function(l2):
        task = nv.Problem(X, y, loss="softmax", l2=l2, intercept=True)
        point = jnp.asarray(best(1e-4), jnp.float32)
        return jnp.vstack(at_optimum(task, nv.Params(point[:-1], point[-1])))

    expected = (best(1.001e-4) - best(0.999e-4)) / 2e-7
    np.testing.assert_allclose(jax.jacrev(function)(1e-4), expected, rtol=0.01, atol=1)


def test_what_is_not_defined_is_refused():
    coef = ridge(UNIT, 0.1)[0]
    stored = sparse.BCOO.fromdense(UNIT)

    def total(X=UNIT, l2=0.1, **settings):
        return ridge_optimum(X, l2, coef, **settings).sum()

    def own(z, y):
        return (z - y) ** 2

    ball = nv.Projection(optax.projections.projection_l2_ball)
    refusals = {
        "neither None nor L1": lambda t: total(l2=t, penalty=ball),
        "only be sampled": lambda t: total(l2=t, loss=own, noise=nv.Dropout(0.1)),
        "closes over": lambda t: total(loss=lambda z, y: t * own(z, y)),
        "dense matrix": lambda t: total(X=stored * t, loss=own),
        "twice": jax.grad(lambda t: total(l2=t)),
    }
    for message, function in refusals.items():
        for wrap in (lambda f: f, jax.jit):
            with pytest.raises(TypeError, match=message):
                jax.eval_shape(jax.grad(wrap(function)), 0.1)


def test_forward_only():
    def bare(x):
        return {"x": lax.while_loop(lambda x: x < 10, lambda x: x * x, x), "n": jnp.int32(1)}

    def guarded(x):
        return forward_only(bare(x), "it ran for some epochs")["x"]

    np.testing.assert_allclose(jax.jit(jax.vmap(jax.jacfwd(guarded)))(jnp.array([2.0, 4])), [32, 8])
    assert jax.jacfwd(jax.jacfwd(guarded))(2.0) == 48
    for function in (guarded, jax.jit(guarded), lambda x: jax.vmap(guarded)(x[None])[0]):
        with pytest.raises(TypeError, match="it ran for some epochs"):
            jax.grad(function)(jnp.float32(2))
    programs = (jax.jit(lambda x, f=f: f(x)).lower(2.0) for f in (guarded, lambda x: bare(x)["x"]))
    assert len({program.as_text() for program in programs}) == 1
