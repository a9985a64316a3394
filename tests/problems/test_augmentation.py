"""Stored views, and noises that map rows to features, through `fit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from scikit_models import logistic_regression

import noisyvr_jax as nv

KEY, L2, N, K = jax.random.key(0), 1e-2, 150, 4


def make_views(width=6, classes=2):
    """Whole numbers, which every narrow dtype holds exactly."""
    rng = np.random.default_rng(0)
    rows = rng.integers(2, 9, (N, width))
    y = np.argmax((rows - 5) @ rng.normal(size=(width, classes)) + rng.gumbel(size=(N, classes)), 1)
    return (rows[:, None] + rng.integers(-2, 3, (N, K, width))).astype(np.float32), y


def optimum_of_copies(views, y, weights=None):
    """scikit-learn's parameters for all the views as rows."""
    weights = np.repeat(np.ones(len(y)) if weights is None else weights, views.shape[1])
    model = logistic_regression(L2 * weights.sum(), solver="newton-cg", tol=1e-10)
    model.fit(np.float64(views).reshape(len(weights), -1), np.repeat(y, views.shape[1]), weights)
    return nv.Params(model.coef_.T.squeeze(), model.intercept_.squeeze())


def with_views(views, y, **settings):
    loss = "softmax" if y.max() > 1 else "logistic"
    return nv.Problem(views, y, loss=loss, noise=nv.Views(), l2=L2, intercept=True, **settings)


def gap(params, views, y, weights=None):
    """Worked out in NumPy."""

    def objective(params):
        z = np.float64(views) @ np.float64(params.coef) + np.float64(params.intercept)
        z = z if z.ndim == 3 else np.stack([0 * z, z], axis=2)
        losses = np.logaddexp.reduce(z, axis=2) - z[np.arange(len(y)), :, y]
        ridge = L2 / 2 * np.sum(np.square(params.coef))
        return np.average(losses.mean(axis=1), weights=weights) + ridge

    return objective(params) - objective(optimum_of_copies(views, y, weights))


@pytest.mark.parametrize("dtype", [np.uint8, np.float16])
def test_views_reach_the_optimum_of_all_the_copies(dtype):
    views, y = make_views()
    weights = np.linspace(0, 3, N)
    problem = with_views(views.astype(dtype), y, sample_weight=weights)
    result = nv.fit(problem, key=KEY)
    assert result.converged
    assert result.params.coef.dtype == np.float32
    assert abs(gap(result.params, views, y, weights)) < 1e-6
    assert [x.dtype for x in jax.tree.leaves(problem) if np.size(x) >= views.size] == [dtype]


@pytest.mark.parametrize("settings", [{}, {"optimizer": "ssaga", "epochs": 2}], ids=str)
def test_bfloat16_views_give_the_run_of_their_values(settings):
    views, y = make_views()
    narrow = (views / 7).astype(jnp.bfloat16)
    fits = (nv.fit(with_views(x, y), key=KEY, **settings) for x in (narrow, np.float32(narrow)))
    np.testing.assert_allclose(*(result.params.coef for result in fits), rtol=1e-5)


@pytest.mark.parametrize("rows", [4000, 4100], ids=["host", "compiled"])
def test_a_run_makes_no_wide_copy_of_narrow_views(rows):
    """On a CPU, XLA widens bfloat16 for most operations."""
    views = np.ones((rows, 16, 256), jnp.bfloat16)
    problem = with_views(views, np.arange(len(views)) % 3)
    program = jax.jit(lambda problem: nv.fit(problem, key=KEY).params).lower(problem).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2 * views.size


def test_epochs_on_views_leave_no_noise_and_resume_within_a_pass():
    views, y = make_views(width=180, classes=3)
    problem = with_views(views / 30, y)
    whole = nv.fit(problem, key=KEY, epochs=200)
    assert abs(gap(whole.params, views / 30, y)) < 1e-6
    first = nv.fit(problem, key=KEY, epochs=3)
    resumed = nv.fit(problem, key=KEY, epochs=3, resume=first)
    np.testing.assert_array_equal(
        resumed.params.coef, nv.fit(problem, key=KEY, epochs=6).params.coef
    )


def test_one_pass_visits_every_view():
    views, y = make_views()
    result = nv.fit(with_views(views, y), key=KEY, epochs=K, sampling="shuffle")
    assert result.state.optimizer.a.shape == (N * K,)
    assert np.all(result.state.optimizer.a != 0)


def test_a_method_that_draws_the_views_stops_at_a_certified_gap():
    views, y = make_views()
    views = (views - 5) / 5
    result = nv.fit(with_views(views, y), "ssaga", key=KEY, epochs=2000, tol=2e-3)
    assert result.converged
    assert result.epochs_run < 2000
    assert gap(result.params, views, y) <= 2e-3


def test_views_on_a_mesh():
    views, y = make_views(width=180, classes=3)
    mesh = Mesh(np.array(jax.devices()), ("data",))
    result = nv.fit(with_views(views.astype(np.uint8), y), key=KEY, mesh=mesh)
    assert result.converged
    assert gap(result.params, views, y) < 1e-5


IMAGES = np.random.default_rng(1).integers(0, 256, (N, 4, 5)).astype(np.uint8)
NETWORK = np.random.default_rng(2).normal(size=(16, 7)).astype(np.float32)
LABELS = (IMAGES[:, :2].mean(axis=(1, 2)) > 125).astype(int)


def embed(crop):
    return jnp.tanh((crop.ravel() / 255 - 0.5) @ NETWORK) + 3


def crop_and_embed(key, image):
    return embed(jax.lax.dynamic_slice_in_dim(image, jax.random.randint(key, (), 0, 2), 4, axis=1))


def test_a_noise_that_maps_images_reaches_the_optimum_of_all_its_outcomes():
    images, labels = np.tile(IMAGES, (8, 1, 1)), np.tile(LABELS, 8)
    problem = nv.Problem(images, labels, noise=crop_and_embed, l2=L2, intercept=True)
    result = nv.fit(problem, key=KEY)
    views = np.stack([jax.vmap(embed)(IMAGES[:, :, k : k + 4]) for k in range(2)], axis=1)
    assert result.converged
    assert gap(result.params, views, LABELS) < 2e-4


def test_the_noise_is_called_on_batches_once_a_sample():
    sizes = []

    def counted(key, image):
        def count(rows):
            sizes.append(len(rows))
            return rows

        features = crop_and_embed(key, image)
        return jax.pure_callback(count, features, features, vmap_method="expand_dims")

    n = 16 * 128
    problem = nv.Problem(np.resize(IMAGES, (n, 4, 5)), np.resize(LABELS, n), noise=counted, l2=L2)
    assert sum(sizes) == n
    sizes.clear()
    jax.block_until_ready(nv.fit(problem, key=KEY, epochs=3))
    assert 3 * n <= sum(sizes) <= 3.5 * n
    assert min(sizes) >= 64


def sometimes_nan(key, row):
    """It spoils only the row that starts with 100, and seldom."""
    return jnp.where((row[0] == 100) & (jax.random.uniform(key) < 0.1), jnp.nan, row)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"optimizer": "ssag", "learning_rate": 1e-4, "epochs": 80},
    ],
)
def test_nan_from_a_noise_is_an_error_that_names_the_row(settings):
    views, y = make_views()
    X = views[:, 0]
    X[17, 0] = 100
    with pytest.raises(ValueError, match="noise gave NaN or infinity for row 17"):
        nv.fit(nv.Problem(X, y, noise=sometimes_nan, l2=L2), key=KEY, **settings)


def test_a_step_that_is_too_large_is_not_blamed_on_the_noise():
    problem = nv.Problem(IMAGES, LABELS, loss="squared", noise=crop_and_embed)
    with pytest.warns(RuntimeWarning, match="diverged"):
        nv.fit(problem, "sgd", key=KEY, learning_rate=10.0, epochs=2)


@pytest.mark.parametrize(
    ("X", "noise", "message"),
    [
        (IMAGES[:, 0], nv.Views(), r"shape \(rows, views, columns\), got \(150, 5\)"),
        (IMAGES, None, r"Views need `noise=Views\(\)`"),
        (IMAGES, lambda key, image: image, "must give one vector of features"),
        (IMAGES[:, :3], crop_and_embed, r"fails on a row of shape \(3, 5\)"),
        (IMAGES, lambda key, image: jnp.log(image[0] - 300), "NaN or infinity for row 0"),
        (np.broadcast_to(np.float32(0), (N, 2**20, 2**10)), nv.Views(), "GiB.*fewer views"),
    ],
)
def test_bad_input_names_its_cause(X, noise, message):
    with pytest.raises(ValueError, match=message):
        nv.Problem(X, LABELS, noise=noise)
