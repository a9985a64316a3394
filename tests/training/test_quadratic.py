"""The estimators behind the default steps of the logistic loss and of softmax."""

import itertools

import numpy as np
import pytest
from scipy import special, stats
from tiny_problems import FORMATS, KEY, signs, slow, well_posed

import noisyvr_jax as nv
from noisyvr_jax.methods.base import Step, Sums, terms_of
from noisyvr_jax.methods.taylor_saga import TaylorSAGA
from noisyvr_jax.problems.samples import Labels

ROW, THETA = np.array([1.0, -0.5, 1.5]), np.array([0.6, -0.4, 0.3])


def outcomes(noise, x):
    """The values that one entry can take, with their chances."""
    if isinstance(noise, nv.Dropout):
        return [(0.0, noise.p), (x / (1 - noise.p), 1 - noise.p)]
    if isinstance(noise, nv.Gaussian):
        nodes, chances = special.roots_hermitenorm(12)
        return zip(x + noise.sigma * nodes, chances / chances.sum(), strict=True)
    law = stats.poisson(abs(x) / noise.scale)
    return [(np.sign(x) * noise.scale * k, law.pmf(k)) for k in range(28)]


def moments(method, noise):
    """Over all outcomes: the direction's mean and variance, and the mean that it should have."""
    table = np.array(list(itertools.product(*(outcomes(noise, x) for x in ROW))))
    noisy, chances = table[..., 0], table[..., 1].prod(axis=1)
    ones, variance = np.ones(len(noisy)), np.abs(ROW) ** noise.variance_power
    task = nv.Problem(np.eye(2), [0, 1], noise=noise)._task
    step = Step(Labels(ones, 2 * ones, ones), ones, None, None, 0, 1.0, 0.0)
    sums = {"noisy": noisy @ THETA, "clean": ones * (ROW @ THETA)}
    sums["variance"] = ones * (variance @ THETA**2)
    slopes = method.move(task, step, Sums(**sums), ones, None).slopes
    terms = terms_of(method.move(task, step, Sums(**sums), slopes, None))
    bases = {"noisy": noisy, "clean": ROW, "variance": variance * THETA}
    bases["skew"] = variance * noise.skew(ROW) * THETA**2
    parts = (terms["grad"] | terms["pull"]).items()
    directions = np.asarray(sum(c[:, None] * bases[name] for name, c in parts))
    mean = chances @ directions
    gradient = chances * -2 * special.expit(-sums["noisy"]) @ noisy
    return mean, chances @ ((directions - mean) ** 2).sum(axis=1), gradient - slopes[0] * ROW


@pytest.mark.parametrize(
    "noise", [nv.Dropout(0.1), nv.Dropout(0.6), nv.Gaussian(0.7), nv.Poisson(0.5)], ids=repr
)
def test_is_unbiased_and_has_less_variance(noise, x64):
    mean, variance, expected = moments(TaylorSAGA(expansion="second"), noise)
    np.testing.assert_allclose(mean, expected, atol=1e-12)
    assert variance < 0.7 * moments(TaylorSAGA(), noise)[1]


@pytest.mark.parametrize("p", [0.1, 0.6])
def test_that_of_softmax_is_unbiased_too(p, x64):
    theta = np.cos(np.arange(12.0)).reshape(3, 4) / 2
    table = np.array(list(itertools.product(*(outcomes(nv.Dropout(p), x) for x in ROW))))
    noisy, chances, ones = table[..., 0], table[..., 1].prod(axis=1), np.ones(8)
    task = nv.Problem(np.eye(4), range(4), loss="softmax", noise=nv.Dropout(p))._task
    step = Step(Labels(np.full(8, 2), 2 * ones, ones), ones, None, None, 0, 1.0, 0.0)
    sums = Sums(
        noisy=np.repeat((noisy @ theta)[:, None], 4, axis=1),
        clean=np.outer(ones, ROW @ theta),
        variance=np.outer(ones, ROW**2 @ theta**2),
    )
    move = TaylorSAGA(expansion="softmax", copies=4).move(task, step, sums, np.zeros((8, 4)), None)
    q, variance = move.grad.coupling, ROW[:, None] ** 2
    directions = noisy[..., None] * move.grad.noisy.sum(axis=1)[:, None]
    directions += ROW[:, None] * move.grad.clean[:, None]
    directions += variance * (
        move.pull.variance[:, None] * theta - (q @ theta.T)[..., None] * q[:, None]
    )
    plain = 2 * noisy[..., None] * (special.softmax(noisy @ theta, axis=1) - np.eye(4)[2])[:, None]
    gradient = np.tensordot(chances, plain, 1)
    np.testing.assert_allclose(np.tensordot(chances, directions, 1), gradient, atol=1e-12)
    ours, theirs = (chances @ ((x - gradient) ** 2).sum(axis=(1, 2)) for x in (directions, plain))
    assert ours < theirs / 5


@pytest.mark.parametrize("form", ["csr", slow("dense")])
@pytest.mark.parametrize("epochs", [20, slow(None)])
@pytest.mark.slow
def test_units_do_not_matter_where_a_cube_would_overflow(form, epochs):
    X = well_posed()

    def coef(unit):
        rows = FORMATS[form]((X * unit).astype("float32"))
        problem = nv.Problem(rows, signs(X), noise=nv.Dropout(0.3), l2=0.01 * unit**2)
        return unit * nv.fit(problem, key=KEY, epochs=epochs).params.coef

    usual = coef(1.0)
    assert np.abs(usual).max() > 0.1
    for unit in (2.0**-48, 2.0**48):
        np.testing.assert_allclose(coef(unit), usual, atol=1e-4)
