"""Settings by column that are pandas Series, against the same settings as plain arrays."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import noisyvr_jax as nv
from noisyvr_jax.estimators import NoisyRegressor, NoisyRegressorCV

X = np.random.default_rng(0).normal(size=(60, 3))
FRAME, Y, KEY = pd.DataFrame(X, columns=list("abc")), X @ [-1, -2, -3], jax.random.key(0)
LEVELS = np.array([0, 0.2, 0.6])
SHUFFLED = pd.Series(LEVELS, index=list("abc"))[["c", "a", "b"]]

COMMON = {
    "l2": lambda x: x,
    "noise": nv.Dropout,
    "bounds": lambda x: (-4 * x, None),
}


def coef(problem):
    return nv.fit(problem, key=KEY).params.coef


@pytest.mark.parametrize(("name", "make"), [*COMMON.items(), ("penalty", nv.L1)])
def test_a_problem_matches_by_name(name, make):
    expected = coef(nv.Problem(X, Y, loss="squared", **{name: make(LEVELS)}))
    named = {name: pickle.loads(pickle.dumps(make(SHUFFLED)))}
    plain = jax.device_put(pickle.loads(pickle.dumps(nv.Problem(FRAME, Y, loss="squared"))))
    for problem in (
        nv.Problem(FRAME, Y, loss="squared", **named),
        plain.replace(l2=0.0).replace(y=Y).replace(**named),
        plain.replace(y=Y, **named),
        nv.Problem(X, Y, loss="squared").replace(X=FRAME, **named),
    ):
        np.testing.assert_allclose(coef(problem), expected, atol=1e-5)


@pytest.mark.parametrize(("name", "make"), [*COMMON.items(), ("l1", lambda x: x)])
def test_an_estimator_matches_by_name(name, make):
    expected = NoisyRegressor(**{name: make(LEVELS)}).fit(X, Y).coef_
    model = clone(NoisyRegressor(**{name: make(SHUFFLED)}))
    np.testing.assert_allclose(model.fit(FRAME, Y).coef_, expected, atol=1e-9)


@pytest.mark.parametrize("rows", [list, pd.DataFrame])
def test_grids_match_by_name(rows):
    def search(X, x, rows):
        noises = {"noises": [nv.Gaussian(x)], "test_noise": nv.Gaussian(x), "random_state": 0}
        return NoisyRegressorCV(l2s=rows([x, 2 * x]), l1s=rows([x]), cv=2, **noises).fit(X, Y)

    expected = search(X, LEVELS, list).scores_
    np.testing.assert_allclose(search(FRAME, SHUFFLED, rows).scores_, expected)
    path = nv.path(nv.Problem(FRAME, Y, loss="squared"), l2s=rows([SHUFFLED]), key=KEY)
    np.testing.assert_allclose(path.l2s, [LEVELS])


def test_without_names_on_both_sides_it_goes_by_position():
    for rows, l2 in [(X, SHUFFLED), (pd.DataFrame(X), SHUFFLED), (FRAME, pd.Series(LEVELS))]:
        np.testing.assert_allclose(nv.Problem(rows, Y, loss="squared", l2=l2).l2, l2.to_numpy())
    numbered = nv.Problem(pd.DataFrame(X), Y, loss="squared", l2=pd.Series(LEVELS)[::-1])
    np.testing.assert_allclose(numbered.l2, LEVELS)


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        ("abd", "nothing for the column 'c'"),
        ("ab", "'c'"),
        ("abcd", "no column 'd'"),
        ("abca", "repeated"),
    ],
)
def test_names_that_do_not_match_are_refused(labels, cause):
    with pytest.raises(ValueError, match=f"`l2` is matched .* by name, but .*{cause}"):
        NoisyRegressor(l2=pd.Series(1.0, index=list(labels))).fit(FRAME, Y)
