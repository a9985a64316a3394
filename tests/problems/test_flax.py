"""Loops over real Flax layers reach the optimum that Newton's method finds."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen
from flax.training.train_state import TrainState

import noisyvr_jax as nv

rng, KEY = np.random.default_rng(0), jax.random.key(0)
X = np.float32(rng.normal(size=(64, 5)) + 0.5)
Y = (X[:, :3] + rng.normal(size=(64, 3))).argmax(axis=1)
BATCHES = rng.integers(64, size=(1500, 8))
PROBLEM = nv.Problem(X, Y, loss="softmax", l2=0.1, intercept=True)


@pytest.fixture
def nnx():
    """NNX uses JAX's private names, so a new JAX may break it. CI also has ones that do not."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def gradient(params, rows):
    x, y = jnp.asarray(X)[rows], jnp.asarray(Y)[rows]
    return nv.linear_grad(params, x, y, loss="softmax", l2=0.1, indices=rows, mean_features=x)


def assert_is_optimal(kernel, bias, problem=PROBLEM):
    assert nv.summary(problem, nv.Params(kernel, bias)).status == "converged"


@pytest.mark.parametrize("use_bias", [True, False])
@pytest.mark.parametrize("nested", [True, False])
def test_the_gradient_of_an_nnx_state_is_that_of_the_layer(nnx, use_bias, nested):
    layer = nnx.Linear(5, 3, use_bias=use_bias, bias_init=linen.initializers.ones, rngs=nnx.Rngs(0))
    model = nnx.Sequential(layer) if nested else layer
    graph, state = nnx.split(model)

    def objective(state):
        model = nnx.merge(graph, state)
        kernel = (model.layers[0] if nested else model).kernel[...]
        losses = optax.softmax_cross_entropy_with_integer_labels(model(X), Y)
        return losses.mean() + 0.05 * jnp.sum(kernel**2)

    grads, wanted = gradient(state, np.arange(64))[0], jax.grad(objective)(state)
    assert jax.tree.structure(grads) == jax.tree.structure(state)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), grads, wanted)


def test_a_state_with_two_layers_is_refused(nnx):
    layers = (nnx.Linear(5, 5, rngs=nnx.Rngs(0)), nnx.Linear(5, 3, rngs=nnx.Rngs(0)))
    with pytest.raises(TypeError, match="one layer"):
        gradient(nnx.state(nnx.Sequential(*layers)), np.arange(64))


@pytest.mark.parametrize(
    "optimizer",
    [nv.ssaga(0.1, 64), optax.chain(nv.scale_by_ssaga(64), optax.adagrad(0.3))],
    ids=["alias", "chain"],
)
def test_a_loop_over_an_nnx_state(nnx, optimizer):
    layer = nnx.Linear(5, 3, rngs=nnx.Rngs(0))

    def step(carry, rows):
        params, state = carry
        grads, extras = gradient(params, rows)
        updates, state = optimizer.update(grads, state, params, **extras)
        return (optax.apply_updates(params, updates), state), None

    params = nnx.state(layer, nnx.Param)
    nnx.update(layer, jax.lax.scan(step, (params, optimizer.init(params)), BATCHES)[0][0])
    assert_is_optimal(layer.kernel[...], layer.bias[...])


@pytest.mark.parametrize("optimizer", [nv.ssaga(0.1, 64), nv.ssag(0.02)], ids=["ssaga", "ssag"])
def test_nnx_optimizer_forwards_the_keywords(nnx, optimizer):
    layer = nnx.Linear(5, 3, rngs=nnx.Rngs(0))
    params = nv.Params(layer.kernel[...], layer.bias[...])
    wrapped, state = nnx.Optimizer(layer, optimizer, wrt=nnx.Param), optimizer.init(params)

    @nnx.jit
    def step(layer, wrapped, rows):
        grads, extras = gradient(nnx.state(layer, nnx.Param), rows)
        wrapped.update(layer, grads, **extras)

    for rows in BATCHES[:3]:
        step(layer, wrapped, rows)
        grads, extras = gradient(params, rows)
        updates, state = optimizer.update(grads, state, params, **extras)
        params = optax.apply_updates(params, updates)
    np.testing.assert_allclose(layer.kernel[...], params.coef, atol=1e-6)
    np.testing.assert_allclose(layer.bias[...], params.intercept, atol=1e-6)


def test_a_loop_over_a_linen_train_state():
    model = linen.Dense(3)
    state = TrainState.create(apply_fn=model.apply, params=model.init(KEY, X), tx=nv.ssaga(0.1, 64))

    def step(state, rows):
        grads, extras = gradient(state.params, rows)
        updates, opt_state = state.tx.update(grads, state.opt_state, state.params, **extras)
        params = optax.apply_updates(state.params, updates)
        return state.replace(step=state.step + 1, params=params, opt_state=opt_state), None

    with pytest.raises((TypeError, ValueError), match=r"slopes|features|indices"):
        state.apply_gradients(grads=gradient(state.params, BATCHES[0])[0])
    state = jax.lax.scan(step, state, BATCHES)[0]
    assert_is_optimal(state.params["params"]["kernel"], state.params["params"]["bias"])


def test_the_loops_in_the_docs_run(nnx):
    page = (Path(__file__).parents[2] / "docs" / "transformations.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```py\w*\n(.*?)```", page[: page.index("### The head of a")], re.DOTALL)
    exec("".join(blocks), names := {})
    assert names["state"].step == names["optimizer"].step[...] == 500
