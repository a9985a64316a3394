"""What a task can hold beyond a `Problem`'s arguments reaches the passes and the engines."""

import dataclasses
import itertools

import chex
import jax
import numpy as np
import optax
import pytest
import scipy.sparse as sp

import noisyvr_jax as nv
from noisyvr_jax.problems.boxes import box

pytestmark = pytest.mark.usefixtures("x64")

KEY, N, D = jax.random.key(0), 130, 4
rng = np.random.default_rng(0)
X = rng.normal(size=(N, D)) * (rng.random((N, D)) < 0.7) / 2
Y, COEF = rng.choice([-1.0, 1.0], N), rng.normal(size=D)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def changed(problem, **fields):
    problem._task = dataclasses.replace(problem._task, **fields)
    return problem


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_exact_objective_has_offsets_and_a_level_for_each_column(form):
    p, offsets = np.array([0, 0.2, 0.5, 0.7]), rng.normal(size=N)
    problem = changed(nv.Problem(form(X), Y), noise_box=box(nv.Dropout(p)), offsets=offsets)
    masks = np.array(list(itertools.product([0, 1], repeat=D)))
    chances = np.where(masks, 1 - p, p).prod(axis=1)
    scores = (X * COEF / (1 - p)) @ masks.T + offsets[:, None]
    expected = (np.logaddexp(0, -Y[:, None] * scores) @ chances).mean()
    assert problem.objective(nv.Params(COEF)) == pytest.approx(expected, abs=1e-10)
    sampled = problem.sample_grad(nv.Params(COEF), KEY, 200_000)[0].coef
    slopes = -Y[:, None] * chances / (1 + np.exp(Y[:, None] * scores))
    np.testing.assert_allclose(sampled, (slopes @ masks * X / (1 - p)).mean(axis=0), atol=5e-3)


@pytest.mark.parametrize(
    ("form", "loss", "arguments"),
    [
        (sp.csr_array, "logistic", {"optimizer": "ssaga", "learning_rate": 0.1}),
        slow(np.asarray, "logistic", {"optimizer": "ssaga", "learning_rate": 1, "batch_size": 64}),
        slow(sp.csr_array, "auc", {"optimizer": "sgd", "learning_rate": 0.1}),
        slow(sp.csr_array, "squared", {"optimizer": nv.lazy(optax.sgd(0.1))}),
    ],
)
def test_offsets_in_the_columns_span_only_move_the_start(form, loss, arguments):
    plain = nv.Problem(form(X), Y, loss=loss)
    shifted = changed(nv.Problem(form(X), Y, loss=loss), offsets=X @ COEF)
    expected = nv.fit(plain, key=KEY, epochs=3, init=nv.Params(COEF), **arguments).params.coef
    actual = nv.fit(shifted, key=KEY, epochs=3, **arguments).params.coef
    assert np.abs(actual).max() > 0.05
    chex.assert_trees_all_close(actual + COEF, expected, atol=1e-10)
