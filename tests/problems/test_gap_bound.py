"""The certificate against the true gap, with the optimum found in NumPy."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from scipy import special

import noisyvr_jax as nv

N, D, K, P, L2, L1_WEIGHT = 20, 4, 3, 0.3, 0.05, 0.04
_rng = np.random.default_rng(0)
X = _rng.normal(size=(N, D)) * (_rng.random((N, D)) < 0.8) + np.array([1, 0, 0, 0])
W = _rng.random(N) ** 2
SIGNS = np.where(X[:, 1] + _rng.normal(size=N) > 0.7, 1, -1)
CLASSES = np.argmax(X[:, :K] + _rng.normal(size=(N, K)), axis=1)
REALS = X[:, :2] + _rng.normal(size=(N, 2)) + 50
MASKS = (np.arange(2**D)[:, None] >> np.arange(D)) & 1

# For each loss: the targets, the shape of one prediction, and the slope of predictions z.
LOSSES = {
    "logistic": (SIGNS, (), lambda z: -SIGNS * special.expit(-SIGNS * z)),
    "squared_hinge": (SIGNS, (), lambda z: -2 * SIGNS * np.maximum(1 - SIGNS * z, 0)),
    "softmax": (CLASSES, (K,), lambda z: special.softmax(z, axis=-1) - np.eye(K)[CLASSES]),
    "squared": (REALS, (2,), lambda z: z - REALS),
}


class OwnL1:
    def prox(self, x, step):
        return jnp.sign(x) * jnp.maximum(jnp.abs(x) - step * L1_WEIGHT, 0)

    def value(self, x):
        return L1_WEIGHT * jnp.abs(x).sum()


def shrink(x, step):
    return np.sign(x) * np.maximum(np.abs(x) - step * L1_WEIGHT, 0)


BALL = nv.Projection(functools.partial(optax.projections.projection_l2_ball, scale=0.3))
PENALTIES = {
    "none": (None, lambda x, step: x),
    "l1": (nv.L1(L1_WEIGHT), shrink),
    "own": (OwnL1(), shrink),
    "ball": (BALL, lambda x, step: x * 0.3 / max(0.3, np.linalg.norm(x))),
}


@dataclasses.dataclass(frozen=True)
class Case:
    loss: str
    p: float
    penalty: str
    intercept: bool

    def problem(self, dtype):
        return nv.Problem(
            X.astype(dtype),
            LOSSES[self.loss][0],
            loss=self.loss,
            noise=nv.Dropout(self.p) if self.p else None,
            l2=L2,
            penalty=PENALTIES[self.penalty][0],
            intercept=self.intercept,
            sample_weight=W,
        )

    def params(self, coef, intercept):
        return nv.Params(coef, intercept if self.intercept else None)

    def optimum(self):
        """By proximal gradient descent on the sum over all masks."""
        _, shape, slope = LOSSES[self.loss]
        rows = MASKS[:, None] * X / (1 - self.p)
        chances = np.where(MASKS, 1 - self.p, self.p).prod(axis=1)[:, None] * W / W.sum()
        coef, intercept, step = np.zeros((D, *shape)), np.zeros(shape), 0.25
        for _ in range(3000):
            slopes = (chances.T * slope(rows @ coef + intercept).T).T
            gradient = np.tensordot(rows, slopes, ((0, 1), (0, 1))) + L2 * coef
            coef = PENALTIES[self.penalty][1](coef - step * gradient, step)
            intercept = intercept - self.intercept * step * slopes.sum(axis=(0, 1))
        return coef, intercept


CASES = [
    Case("logistic", P, "l1", True),
    Case("logistic", 0, "none", False),
    Case("logistic", 0, "ball", True),
    Case("squared_hinge", 0, "own", True),
    Case("softmax", 0, "l1", True),
    Case("squared", P, "none", True),
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, vars(case).values())))
def test_the_bound_is_above_the_gap_and_tiny_at_the_optimum(case, x64):
    problem, (coef, intercept) = case.problem(np.float64), case.optimum()
    best = case.params(coef, intercept)
    lowest = problem.objective(best)
    assert problem.gap_bound(best) < 1e-12
    assert case.problem(np.float32).gap_bound(best) < 1e-6

    rng = np.random.default_rng(0)
    for _ in range(150):
        far, further = 10 ** rng.uniform(-5, 1), 10 ** rng.uniform(-5, 3.5)
        moved = PENALTIES[case.penalty][1](coef + far * rng.normal(size=coef.shape), 0)
        params = case.params(moved, intercept + further * rng.normal(size=intercept.shape))
        gap = problem.objective(params) - lowest
        assert gap * (1 - 1e-9) - 1e-11 <= problem.gap_bound(params) < np.inf

    assert problem.gap_bound(best._replace(coef=coef * np.nan)) == np.inf


def test_the_bound_under_vmap_with_a_traced_l2():
    problem = nv.Problem(scipy.sparse.csr_array(X), REALS[:, 0], loss="squared", intercept=True)
    params, l2s = problem.init_params(), np.array([0, 0.1, 100])
    bounds = jax.jit(jax.vmap(lambda l2: problem.replace(l2=l2).gap_bound(params)))(l2s)
    x, y = X - X.mean(axis=0), REALS[:, 0] - REALS[:, 0].mean()
    assert bounds[0] == np.inf
    for l2, bound in zip(l2s[1:], bounds[1:], strict=True):
        coef = np.linalg.solve(x.T @ x / N + l2 * np.eye(D), x.T @ y / N)
        gap = np.mean(REALS[:, 0] ** 2 - (x @ coef - y) ** 2) / 2 - l2 / 2 * coef @ coef
        assert gap <= bound < 2.1 * gap


def test_a_projection_that_rounds_badly_certifies_nothing_false():
    simplex = nv.Projection(optax.projections.projection_simplex)
    problem = nv.Problem(X, SIGNS, penalty=simplex)
    corners = [nv.Params(corner) for corner in np.eye(D)]
    values = np.array([problem.objective(corner) for corner in corners])
    for l2 in np.logspace(-10, -4, 13):
        bounds = np.array([problem.replace(l2=l2).gap_bound(corner) for corner in corners])
        assert np.all(bounds >= values - values.min())


def test_there_is_no_bound_off_the_constraint():
    assert CASES[2].problem(np.float32).gap_bound(nv.Params(np.ones(D), 0.0)) == np.inf
