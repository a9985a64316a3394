"""Small seeded data sets, and the comparisons that the tests of `fit` share."""

import jax
import numpy as np
import scipy.sparse as sp

KEY = jax.random.key(0)
FORMATS = {"dense": np.asarray, "csr": sp.csr_array}


def ragged():
    """Rows that are empty, repeated, full, and on either side of a tile's length."""
    rng = np.random.default_rng(0)
    lengths = [0, 1, 15, 16, 17, 31, 32, 33, 64, 65, 99, 0, *rng.integers(1, 9, 17)]
    X = np.zeros((len(lengths), 100))  # The last column stays empty.
    for row, length in zip(X, lengths, strict=True):
        row[rng.choice(99, length, replace=False)] = rng.normal(size=length) / max(length, 1) ** 0.5
    X[[20, 21]] = X[5]
    return X


def well_posed(n=60, d=6):
    """Non-negative rows with many zeros and a norm of at most 1."""
    rng = np.random.default_rng(1)
    X = rng.uniform(0.3, 1, (n, d)) * (rng.random((n, d)) < 0.5)
    return X / np.linalg.norm(X, axis=1).max()


def targets(X, outputs=()):
    """Real targets with an offset, on which every other column has no effect."""
    rng = np.random.default_rng(2)
    coef = 3 * rng.normal(size=(X.shape[1], *outputs))
    coef[1::2] = 0
    return X @ coef + 0.5 * rng.normal(size=(len(X), *outputs)) + 1


def signs(X):
    """Labels of ±1, of which about 40% are positive."""
    scores = targets(X)
    return np.where(scores > np.quantile(scores, 0.6), 1.0, -1.0)


def labels(X, loss):
    """What `loss` takes as `y`. Softmax gets three classes."""
    if loss == "softmax":
        scores = targets(X, (3,))
        return (scores - scores.mean(axis=0)).argmax(axis=1)
    return targets(X) if loss == "squared" else signs(X)


def weights(X):
    """Uneven weights, one of them zero."""
    w = np.random.default_rng(3).uniform(0.5, 3, len(X))
    w[3] = 0
    return w


def flat(params):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)])


def assert_close(actual, expected, tolerance):
    """Two pytrees agree in structure and value, and are finite."""
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, equal_nan=False)


def assert_same_run(actual, expected, tolerance=1e-10):
    """Two runs went somewhere, and ended in the same place."""
    assert not expected.diverged
    assert np.abs(expected.params.coef).max() > 0.01
    assert_close(actual.last_params, expected.last_params, tolerance)
    assert_close(actual.params, expected.params, tolerance)
