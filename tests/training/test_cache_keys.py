"""No fit runs a program that was compiled for another."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from tiny_problems import KEY, signs, well_posed

import noisyvr_jax as nv
from noisyvr_jax.epochs.methods import TITLES, Method
from noisyvr_jax.problems.rows import DenseRows, ViewRows

X = well_posed()


def test_methods_and_kinds_of_rows_have_keys_of_their_own():
    nodes = [*map(Method, TITLES), DenseRows(X), ViewRows(X)]
    for a, b in itertools.combinations(map(jax.tree.structure, nodes), 2):
        assert a != b


def noise_class(power):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Scaled:
        level: float

        def sample(self, key, row):
            return row * self.level**power

    return Scaled


def test_two_noises_with_the_same_fields_are_told_apart():
    params = nv.Params(np.ones(X.shape[1]))
    for power in (1, 2):
        problem = nv.Problem(X, signs(X), noise=noise_class(power)(0.9))
        expected = np.logaddexp(0, -signs(X) * X.sum(axis=1) * 0.9**power).mean()
        assert problem.objective(params, key=KEY) == pytest.approx(expected, rel=1e-5)
