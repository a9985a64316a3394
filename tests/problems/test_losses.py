"""The losses of real targets under noise, and the errors of their settings and the others'."""

import pickle

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.sparse as sp
import scipy.special
import scipy.stats
from glm import Listed, targets

import noisyvr_jax as nv

rng = np.random.default_rng(0)
X = rng.exponential(size=(12, 3)) * (rng.random((12, 3)) < 0.7)
COUNTS = rng.poisson(2, 12)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("kind", [nv.Dropout, nv.Gaussian, nv.Poisson])
@pytest.mark.parametrize(
    "loss", ["poisson", "gamma", *map(nv.Tweedie, (1, 1.001, 1.6, 2))], ids=str
)
def test_a_log_link_is_exact_under_each_noise(loss, kind):
    rng = np.random.default_rng(1)
    for form, outputs in ((np.asarray, ()), (sp.csr_array, (2,))):
        y, offset = targets(loss, np.zeros((12, *outputs)), rng), rng.normal(size=12)
        settings = {"loss": loss, "noise": kind([0.4, 0, 0.7]), "offset": offset, "intercept": True}
        params = nv.Params(rng.normal(size=(3, *outputs)) / 3, rng.normal(size=outputs))
        value = nv.Problem(form(X), y, **settings).objective(params)
        assert value == pytest.approx(Listed(X, y, **settings)(params), rel=1e-9)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("deviation", [1e-6, 0.3, 7.9, 8.1, 1e6])
def test_huber_is_exact_under_gaussian_noise(deviation):
    for residual in (0, 0.9, -1, 3, -1e3):

        def weighted(u, residual=residual):
            return scipy.special.huber(1, residual + deviation * u) * scipy.stats.norm.pdf(u)

        kinks = np.clip((np.array([-1, 1]) - residual) / deviation, -9, 9)
        expected = scipy.integrate.quad(weighted, -10, 10, points=kinks, epsabs=0, epsrel=1e-11)[0]
        noise = nv.Gaussian(deviation)
        problem = nv.Problem(np.zeros((1, 1)), [-1.0 * residual], loss=nv.Huber(1), noise=noise)
        assert problem.objective(nv.Params(np.ones(1))) == pytest.approx(expected, rel=1e-9)


def test_the_objective_is_infinite_beyond_the_bounds():
    problem = nv.Problem(X, COUNTS, loss="poisson", l2=0.1, bounds=(0, None))
    beyond = nv.Params(np.array([0.1, -0.01, 0]))
    assert problem.objective(beyond) == problem.gap_bound(beyond) == np.inf


def test_a_problem_keeps_its_settings_through_replace_and_a_pickle():
    settings = {"loss": nv.Tweedie(1.5), "l2": [1, 0, 2], "bounds": (0, 1), "offset": X[:, 0]}
    problem, params = nv.Problem(X, COUNTS, **settings), nv.Params(np.full(3, 0.1))
    copy = pickle.loads(pickle.dumps(problem)).replace(sample_weight=np.ones(12))
    assert copy.loss == nv.Tweedie(1.5)
    assert copy.objective(params) == pytest.approx(Listed(X, COUNTS, **settings)(params))


def test_levels_by_column_compare_and_hash_by_value():
    assert len({nv.Dropout([0.1, 0]), nv.Dropout(np.array([0.1, 0])), nv.Dropout([0.1, 0.1])}) == 2


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (lambda: {"l2": [1, 2]}, ValueError, r"`l2`.*each of the 3 columns.*\(2,\)"),
        (lambda: {"l2": [1, -2, 3]}, ValueError, "not negative, got -2.0 at index 1"),
        (lambda: {"noise": nv.Dropout([0.1])}, ValueError, "Dropout's level.*3 columns"),
        (lambda: {"noise": nv.Dropout([0, 1, 0])}, ValueError, "got 1.0 at index 1"),
        (lambda: {"noise": nv.Gaussian(np.ones((3, 1)))}, ValueError, "3 columns"),
        (lambda: {"penalty": nv.L1([1, 2])}, ValueError, "L1's `weight`.*3 columns"),
        (lambda: {"offset": np.zeros(11)}, ValueError, "`offset`.*each of the 12 rows"),
        (lambda: {"offset": np.r_[-np.inf, np.zeros(11)]}, ValueError, "`offset`"),
        (lambda: {"bounds": (1, 0)}, ValueError, "crossed"),
        (lambda: {"bounds": ([0, 2, 0], 1)}, ValueError, "crossed.*index 1"),
        (lambda: {"bounds": ([0, 0], None)}, ValueError, "lower.*3 columns"),
        (lambda: {"bounds": (np.nan, 1)}, ValueError, "`bounds`"),
        (lambda: {"bounds": 0}, TypeError, "a pair"),
        (lambda: {"bounds": (0, 1), "penalty": nv.Projection(abs)}, ValueError, "go with L1"),
        (lambda: {"y": COUNTS - 9}, ValueError, "poisson loss needs targets that are not negative"),
        (lambda: {"loss": "gamma", "y": 0 * COUNTS}, ValueError, "needs positive targets"),
        (lambda: {"loss": nv.Tweedie(0.5)}, ValueError, r"`power` must be in \[1, 2\]"),
        (lambda: {"loss": nv.Huber(0)}, ValueError, "`delta` must be finite and positive"),
        (lambda: {"loss": nv.Huber([1, 2])}, ValueError, "one setting"),
        (lambda: {"loss": nv.Poisson()}, TypeError, 'is a noise.*loss="poisson"'),
        (lambda: {"loss": "huber"}, ValueError, r"Huber\(delta\)"),
    ],
)
def test_bad_settings_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        nv.Problem(**{"X": X, "y": COUNTS, "loss": "poisson"} | arguments())


def test_a_wrong_length_is_named_under_jit():
    with pytest.raises(ValueError, match="each of the 3 columns"):
        jax.jit(lambda l2: nv.Problem(X, COUNTS, loss="poisson", l2=l2))(np.ones(4))
