"""The pool of default steps and the columns' rarities, against a count of its entries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tiny_problems import FORMATS

import noisyvr_jax as nv
from noisyvr_jax.epochs.scaling import scale_columns
from noisyvr_jax.problems.sampling import make_pool


@pytest.mark.parametrize(("n", "most"), [(2, 1), (2, 2), (50, 2), (5000, 1), (5000, 5)])
def test_each_row_has_as_many_copies_as_asked_for(n, most):
    copies = np.where(np.arange(n) % max(2, 2 * most - 2) == 1, most, 1).astype(np.int32)
    task = nv.Problem(np.ones((n, 1)), np.arange(n) % 2)
    pool = jax.jit(make_pool)(task, jnp.asarray(copies))
    assert pool.sizes.tolist() == [copies.sum()]
    extras = np.repeat(np.arange(n), copies - 1)
    np.testing.assert_array_equal(pool.extras[: len(extras)], extras)
    assert 0 <= pool.extras.min() <= pool.extras.max() < n


@pytest.mark.parametrize(("form", "loss"), [("csr", "logistic"), ("dense", "auc"), ("csr", "auc")])
def test_rarity_is_one_over_the_chance_of_an_entry(form, loss):
    rng = np.random.default_rng(0)
    n, y = 6000, rng.random(6000) < 0.3
    X = rng.lognormal(0, 1, (n, 1)) * (rng.random((n, 20)) < np.linspace(0, 1, 20))
    task = nv.Problem(FORMATS[form](X), y, loss=loss, noise=nv.Dropout(0.3))
    pool, scales = jax.jit(scale_columns, static_argnums=(1, 2))(task, 1, True)

    listed = np.concatenate([np.arange(n), pool.extras[: pool.sizes.sum() - n]])
    assert len(listed) > n + 1024
    strata = [listed] if loss == "logistic" else [listed[y[listed]], listed[~y[listed]]]
    chances = 1 - np.prod([(X[stratum] == 0).mean(axis=0) for stratum in strata], axis=0)
    assert scales.rarity[0] == 0
    np.testing.assert_allclose(scales.rarity[1:] * chances[1:], 1, rtol=1e-5)
