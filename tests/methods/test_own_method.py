"""A new method is a transformation, a `Method` and a line in the registry."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse as sp

import noisyvr_jax as nv
from noisyvr_jax.methods.base import Factors, Method, Move
from noisyvr_jax.methods.registry import METHODS
from noisyvr_jax.problems.gradients import slopes_at

KEY, LIMIT = jax.random.key(0), 0.5
rng = np.random.default_rng(0)
X = rng.normal(size=(64, 12)) * (rng.random((64, 12)) < 0.4)
Y = X @ rng.normal(size=12) + rng.standard_t(1, 64)


def clip_slopes():
    """Takes what a slope has beyond the limit out of the gradient."""

    def update(updates, state, params=None, *, features, slopes, **ignored):
        excess = (slopes - jnp.clip(slopes, -LIMIT, LIMIT)) / len(slopes)
        return jax.tree.map(lambda g, x: g - excess @ x, updates, features), state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)


class Clipped(Method):
    title = "Clipped SGD"

    def transformation(self, task, rate):
        return optax.chain(clip_slopes(), optax.sgd(rate))

    def move(self, task, step, sums, slopes, stats):
        d = slopes_at(task.loss, step.labels, sums.noisy)
        return Move(Factors(noisy=step.shares * jnp.clip(d, -LIMIT, LIMIT)))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(METHODS, "clipped", Clipped)


def problem(rows, **settings):
    return nv.Problem(rows, Y, loss="squared", l2=0.01, intercept=True, **settings)


@pytest.mark.parametrize("rows", [X, sp.csr_array(X)], ids=["dense", "sparse"])
def test_it_takes_the_steps_of_its_transformation(rows):
    settings, noise = {"key": KEY, "epochs": 5, "batch_size": 4}, nv.Dropout(0.2)
    chain = Clipped().transformation(None, 0.1)
    expected = nv.fit(problem(X, noise=noise), chain, **settings).params
    actual = nv.fit(problem(rows, noise=noise), "clipped", learning_rate=0.1, **settings).params
    chex.assert_trees_all_close(actual, expected, atol=1e-5)


@pytest.mark.slow
def test_sharded_it_minimises_the_huber_loss():
    def huber(z, y):
        return optax.huber_loss(z, y, delta=LIMIT)

    mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    actual = nv.fit(problem(sp.csr_array(X)), "clipped", key=KEY, epochs=1000, mesh=mesh).params
    robust = problem(X).replace(loss=huber)
    best = nv.fit(robust, key=KEY).params
    assert robust.objective(jax.device_get(actual)) - robust.objective(best) < 1e-3
