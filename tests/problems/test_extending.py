"""A loss and noises that the package has never heard of get exact objectives, and can be fitted."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy import special, stats

import noisyvr_jax as nv
from noisyvr_jax.problems.losses import Loss
from noisyvr_jax.problems.losses.base import Expectation
from noisyvr_jax.problems.noises import EntryNoise

N, D, L2, SIGMA = 48, 4, 0.1, 0.4
_rng = np.random.default_rng(0)
X = _rng.normal(size=(N, D)) * (_rng.random((N, D)) < 0.7) / 2
Y = np.where(X @ np.arange(D) > _rng.logistic(size=N), 1, -1)
FOLDED, COEF = Y[:, None] * X, _rng.normal(size=D)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Exponential(Loss):
    name, labels = "exponential", "binary"

    def value(self, z, y):
        return np.e**-z

    def slope(self, z, y):
        return -self.value(z, y)

    def curvature(self, z, y):
        return self.value(z, y)

    def expectation(self, noise):
        return Expectation.NORMAL if noise.is_normal else None

    def under_normal(self, z, variance, y):
        return [(-1) ** k * self.value(z - variance / 2, y) for k in range(5)]


EXPONENTIAL = Exponential()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class TwoCoins(EntryNoise):
    """Multiplies each entry by the number of heads in two tosses."""

    variance_power = 2
    is_counted = True
    max_count = 2

    def perturb(self, bits, x):
        return x * ((bits >> 31) + (bits >> 30 & 1)).astype(x.dtype)

    def variance(self, x):
        return x * x / 2

    def skew(self, x):
        return jnp.zeros_like(x)

    def jump(self, x):
        return x

    def in_range(self):
        return True

    def log_characteristic(self, x, t):
        return jnp.log(jnp.cos(t * x / 2) ** 2), t * x

    def tilted_score(self, x, coef, t):
        return 2 * (jax.nn.softplus(t * coef * x) - jnp.log(2)) / t


def exponential_objective(coef):
    terms = np.exp(SIGMA**2 * coef @ coef / 2 - FOLDED @ coef) / N
    gradient = (SIGMA**2 * terms.sum() + L2) * coef - terms @ FOLDED
    return terms.sum() + L2 / 2 * coef @ coef, gradient


def two_coins_objective(coef):
    heads = np.array(list(itertools.product(range(3), repeat=D)))
    chances = np.tile(stats.binom.pmf(heads, 2, 0.5).prod(axis=1), N) / N
    rows = (FOLDED[:, None] * heads).reshape(-1, D)
    value = chances @ np.logaddexp(0, -rows @ coef) + L2 / 2 * coef @ coef
    return value, L2 * coef - (chances * special.expit(-rows @ coef)) @ rows


cases = pytest.mark.parametrize(
    ("settings", "objective"),
    [
        ({"loss": EXPONENTIAL, "noise": nv.Gaussian(SIGMA)}, exponential_objective),
        ({"noise": TwoCoins()}, two_coins_objective),
    ],
    ids=["loss", "noise"],
)


@cases
def test_the_objective_is_exact(settings, objective):
    problem = nv.Problem(scipy.sparse.csr_array(X), Y, l2=L2, **settings)
    value, gradient = jax.value_and_grad(problem.objective)(nv.Params(COEF))
    np.testing.assert_allclose(value, objective(COEF)[0], atol=2e-6)
    np.testing.assert_allclose(gradient.coef, objective(COEF)[1], atol=2e-6)


def test_a_formula_for_normal_noise_is_not_used_under_another():
    problem = nv.Problem(X, Y, loss=EXPONENTIAL, noise=nv.Dropout(0.5))
    with pytest.raises(ValueError, match="exponential loss has no formula under this noise"):
        problem.objective(nv.Params(COEF))


@cases
@pytest.mark.parametrize(
    "layout",
    ["dense", "sparse", "mesh"],
)
def test_fit_finds_the_optimum(settings, objective, layout):
    problem = nv.Problem(
        X if layout == "dense" else scipy.sparse.csr_array(X), Y, l2=L2, **settings
    )
    mesh = jax.make_mesh((jax.device_count(),), ("data",)) if layout == "mesh" else None
    result = nv.fit(problem, key=jax.random.key(0), epochs=200, mesh=mesh)
    best = scipy.optimize.minimize(objective, np.zeros(D), jac=True).fun
    assert objective(np.asarray(result.params.coef, float))[0] - best < 2e-4
