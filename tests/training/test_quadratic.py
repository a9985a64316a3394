"""The estimators behind the default steps of the logistic loss and of softmax."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from tiny_problems import FORMATS, KEY, signs, well_posed

import noisyvr_jax as nv
from noisyvr_jax.problems import gradients
from noisyvr_jax.problems.gradients import SOFTMAX_COPIES, refined_gradient
from noisyvr_jax.problems.samples import read_samples
from noisyvr_jax.problems.sampling import Draws

ROW, THETA = np.array([1.0, 0.5, 1.5]), np.array([0.6, -0.4, 0.3])


def outcomes(noise, x):
    """The values that one entry can take, with their chances."""
    if isinstance(noise, nv.Dropout):
        return [(0.0, noise.p), (x / (1 - noise.p), 1 - noise.p)]
    if isinstance(noise, nv.Gaussian):
        nodes, chances = special.roots_hermitenorm(12)
        return zip(x + noise.sigma * nodes, chances / chances.sum(), strict=True)
    law = stats.poisson(abs(x) / noise.scale)
    return [(np.sign(x) * noise.scale * k, law.pmf(k)) for k in range(28)]


def all_outcomes(noise):
    """Each value that the perturbed row can take, and its chance."""
    table = np.array(list(itertools.product(*(outcomes(noise, x) for x in ROW))))
    return table[..., 0], table[..., 1].prod(axis=1)


def directions(gradient, problem, theta, noisy):
    """The first row's corrected gradient for each of `noisy`, once the table holds its slope."""
    task = problem
    draws = Draws(jnp.zeros((1, 1), jnp.int32), jnp.zeros((1, 1), jnp.uint32), None)

    def direction(values):
        samples = read_samples(task, draws)
        samples.batch.noisy = values[None]
        grads, extras = gradient(task, nv.Params(jnp.asarray(theta)), samples)
        slopes = extras["slopes"]
        cancelled = jnp.tensordot(extras["features"].coef, slopes, (0, 0))
        return grads.coef - cancelled + jnp.tensordot(ROW[None], slopes, (0, 0))

    return np.asarray(jax.jit(jax.vmap(direction))(noisy))


def mean_and_variance(chances, values):
    mean = np.tensordot(chances, values, 1)
    return mean, np.tensordot(chances, (values - mean) ** 2, 1).sum()


@pytest.mark.parametrize(
    "noise", [nv.Dropout(0.1), nv.Dropout(0.6), nv.Gaussian(0.7), nv.Poisson(0.5)], ids=repr
)
def test_is_unbiased_and_has_less_variance(noise, x64):
    noisy, chances = all_outcomes(noise)
    problem = nv.Problem([ROW, ROW], [1, 0], noise=noise, sample_weight=[3, 1])
    mean, variance = mean_and_variance(chances, directions(refined_gradient, problem, THETA, noisy))
    expected = chances * -1.5 * special.expit(-noisy @ THETA) @ noisy
    np.testing.assert_allclose(mean, expected, atol=1e-12)

    def first_order(task, params, samples):
        grads, extras = gradients.gradient_of(task, params, samples, True)
        return grads, extras | {"features": extras["mean_features"]}

    plain = directions(first_order, problem, THETA, noisy)
    assert variance < 0.7 * mean_and_variance(chances, plain)[1]


@pytest.mark.parametrize("p", [0.1, 0.6])
def test_that_of_softmax_is_unbiased_too(p, x64):
    theta = np.cos(np.arange(12.0)).reshape(3, 4) / 2
    noisy, chances = all_outcomes(nv.Dropout(p))
    problem = nv.Problem([ROW] * 4, [2, 0, 1, 3], loss="softmax", noise=nv.Dropout(p))
    copies = np.repeat(noisy[..., None], SOFTMAX_COPIES, axis=2)
    ours = mean_and_variance(chances, directions(refined_gradient, problem, theta, copies))
    plain = noisy[..., None] * (special.softmax(noisy @ theta, axis=1) - np.eye(4)[2])[:, None]
    theirs = mean_and_variance(chances, plain)
    np.testing.assert_allclose(ours[0], theirs[0], atol=1e-12)
    assert ours[1] < theirs[1] / 5


@pytest.mark.parametrize("form", ["csr", "dense"])
@pytest.mark.parametrize("epochs", [20, None])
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
