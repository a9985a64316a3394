"""`linear_grad` against automatic differentiation of optax's losses."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import noisyvr_jax as nv

RNG = np.random.default_rng(0)
X, W = RNG.normal(size=(4, 3)) + np.array([0, 5, 0]), np.array([0.5, 1, 2, 0.5])
BITS, CLASSES, REALS = np.array([1, 0, 0, 1]), np.array([2, 0, 1, 2]), RNG.normal(size=(4, 3))


def layer(outputs):
    shapes = {"kernel": (3, outputs), "bias": (outputs,)}
    return {name: jnp.asarray(RNG.normal(size=shape) / 3) for name, shape in shapes.items()}


def logistic(z):
    return optax.sigmoid_binary_cross_entropy(z[:, 0], BITS)


def huber(z, y):
    return optax.huber_loss(z, y).sum(axis=-1)


@pytest.mark.parametrize(
    ("loss", "outputs", "labels", "reference"),
    [
        ("logistic", 1, BITS, logistic),
        ("logistic", 1, BITS > 0, logistic),
        ("logistic", 1, 2.0 * BITS[:, None] - 1, logistic),
        ("squared_hinge", 1, 0 * BITS, lambda z: jnp.maximum(1 + z[:, 0], 0) ** 2),
        ("softmax", 3, CLASSES, lambda z: -jax.nn.log_softmax(z)[np.arange(4), CLASSES]),
        ("squared", 1, REALS[:, 0], lambda z: (z[:, 0] - REALS[:, 0]) ** 2 / 2),
        (huber, 3, REALS, lambda z: huber(z, REALS)),
    ],
)
def test_the_gradient_and_the_keywords_agree_with_autodiff(loss, outputs, labels, reference):
    params, opt = {"params": layer(outputs)}, nv.scale_by_ssaga(4)

    def objective(params, l2):
        kernel, bias = params["params"]["kernel"], params["params"]["bias"]
        return jnp.mean(W * reference(X @ kernel + bias)) + l2 / 2 * jnp.sum(kernel**2)

    @jax.jit
    def both(params, labels):
        rows = {"indices": np.arange(4), "mean_features": X, "sample_weight": W}
        grads, extras = nv.linear_grad(params, X, labels, loss=loss, l2=0.1, **rows)
        # After all the rows, S-SAGA's m is the loss's gradient.
        m = opt.update(grads, opt.init(params), **extras)[1].m
        return (grads, m), tuple(jax.grad(objective)(params, l2) for l2 in (0.1, 0))

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), *both(params, labels))


def test_labels_are_folded_into_params_and_plain_arrays():
    grads, extras = nv.linear_grad(nv.Params(jnp.zeros(3), jnp.zeros(())), X, BITS)
    signs = 2 * BITS - 1
    np.testing.assert_allclose(extras["features"].coef, signs[:, None] * X, rtol=1e-6)
    np.testing.assert_array_equal(extras["features"].intercept, signs)
    np.testing.assert_allclose(grads.coef, -signs @ X / 8, atol=1e-6)
    np.testing.assert_array_equal(nv.linear_grad(jnp.zeros(3), X, BITS)[0], grads.coef)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"labels": BITS + 1}, "0 and 1"),
        ({"labels": BITS[:3]}, "`labels` must have the shape"),
        ({"features": X[0]}, "`features` must have the shape"),
        ({"mean_features": X[:1]}, "`mean_features` must have the shape"),
        ({"params": {"a": layer(1), "b": layer(1)}}, "one layer"),
        ({"params": layer(3)}, "softmax"),
        ({"params": layer(2), "labels": CLASSES, "loss": "softmax"}, "from 0 to 1"),
        ({"params": layer(3), "loss": "squared"}, "`labels` must have the shape"),
        ({"loss": "auc"}, "pairs"),
        ({"l2": -1}, "l2"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nv.linear_grad(**{"params": layer(1), "features": X, "labels": BITS} | changes)


def test_a_traced_label_out_of_range_gives_nan():
    assert np.isnan(jax.jit(nv.linear_grad)(jnp.zeros(3), X, CLASSES)[0]).all()
