"""`test_noise`, against the expected loss under it and scores worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.model_selection import KFold

import noisyvr_jax as nv
from noisyvr_jax.estimators import NoisyClassifierCV, NoisyRegressor, NoisyRegressorCV, held_out

rng = np.random.default_rng(0)
SIGNAL = rng.poisson(3, size=20_000)
X = np.c_[SIGNAL, 10 * (SIGNAL + rng.poisson(1, 20_000)), rng.random(20_000) < 0.1].astype(float)
Y = SIGNAL + rng.normal(size=20_000) / 10
SETTINGS = {"l2s": [1e-3], "cv": 2, "scoring": "neg_mean_squared_error", "random_state": 0}


def seen(X, y=Y, **settings):
    """The rows that the scorer gets, for each fold and setting."""
    rows = []
    scoring = {"scoring": lambda model, X, y: rows.append(X) or 0.0}
    NoisyRegressorCV(**SETTINGS | scoring | settings).fit(X, y[: X.shape[0]])
    return rows


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("noise", "variance"),
    [
        (nv.Dropout(0.5), X**2),
        (nv.Dropout(np.array([0.2, 0, 0.5])), X**2 * [0.25, 0, 1]),
        (nv.Poisson(0.5), X / 2),
        (nv.Gaussian(2.0), 4 + 0 * X),
        (lambda key, row: row + 2 * jax.random.normal(key, row.shape), 4 + 0 * X),
    ],
)
def test_the_score_is_the_expected_one_under_the_noise(form, noise, variance):
    search = NoisyRegressorCV(test_noise=noise, **SETTINGS).fit(given := form(X.copy()), Y)
    for score, (train, test) in zip(search.scores_.flat, KFold(2).split(X), strict=True):
        model = NoisyRegressor(l2=1e-3, noise=None).fit(X[train], Y[train])
        errors = (model.predict(X[test]) - Y[test]) ** 2 + variance[test] @ model.coef_**2
        assert -score == pytest.approx(errors.mean(), rel=0.06)
    np.testing.assert_array_equal(scipy.sparse.csr_array(given).toarray(), X)


def test_missing_features_call_for_the_same_dropout():
    noises = [None, nv.Dropout(0.1), nv.Dropout(0.5), nv.Dropout(0.9)]
    search = NoisyRegressorCV(noises=noises, **SETTINGS)
    assert search.fit(X, Y).noise_ is None
    search = clone(search.set_params(test_noise=nv.Dropout(0.5))).fit(X, Y)
    assert search.noise_ == nv.Dropout(0.5)
    np.testing.assert_allclose(search.predict(X), X @ search.coef_ + search.intercept_)


def test_all_settings_get_the_same_rows_and_the_seed_repeats_them():
    settings = {
        "l2s": [1.0, 0.1],
        "noises": [None, nv.Gaussian(1.0)],
        "test_noise": nv.Dropout(0.5),
    }
    rows = seen(X[:100], **settings)
    assert len(rows) == 8 and len({x.tobytes() for x in rows}) == 2
    np.testing.assert_array_equal(rows, seen(X[:100], **settings))
    assert not np.array_equal(rows, seen(X[:100], **settings, random_state=1))


def test_rows_keep_their_digits_and_wide_ones_stay_sparse():
    stamps = X[:100] + 1.7e9 + 0.25
    rows = np.vstack(seen(stamps, test_noise=nv.Dropout(0.5)))
    assert ((rows == 0) | (rows == 2 * stamps)).all() and 100 < np.count_nonzero(rows) < 200
    wide = scipy.sparse.eye_array(20_000, 2_000_000, format="csr")
    assert scipy.sparse.issparse(seen(wide, test_noise=nv.Dropout(0.5))[0])
    with pytest.raises(ValueError, match=r"`test_noise`.* GiB"):
        seen(wide, test_noise=nv.Gaussian(1.0))


def test_a_device_without_float64_draws_in_float32(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    rows = held_out.rows_to_score(X[:100], False, nv.Dropout(0.5), jax.random.key(0))
    assert rows.dtype == np.float32 and ((rows == 0) | (rows == 2 * X[:100])).all()


def test_views_are_scored_by_their_mean_or_one_at_a_time():
    views = np.stack([X[:100], X[:100] + 2], axis=1)
    rows = np.vstack(seen(views, noises=[nv.Views()], test_noise=nv.Dropout(0.5)))
    assert ((rows == 0) | (rows == 2 * (X[:100] + 1))).all()
    rows = np.vstack(seen(views, noises=[nv.Views()], test_noise=nv.Views()))
    assert {tuple(x) for x in rows - X[:100]} == {(0, 0, 0), (2, 2, 2)}


def test_a_noise_that_maps_rows_is_scored_through_the_same_map():
    def embed(key, image):
        return image.sum(axis=0) + jax.random.normal(key, (2,)) / 100

    images = rng.normal(size=(200, 3, 2))
    search = NoisyClassifierCV(l2s=[1e-3], noises=[embed], test_noise=embed, cv=2, random_state=0)
    assert search.fit(images, images[..., 0].sum(axis=1) > 0).best_score_ > -0.1


@pytest.mark.parametrize(
    ("noise", "error", "cause"),
    [
        (0.5, TypeError, "`test_noise`"),
        (nv.Poisson(), ValueError, "`test_noise`.*negative"),
        (nv.Dropout(np.full(5, 0.1)), ValueError, "`test_noise`.*5"),
        (nv.Views(), ValueError, "`test_noise`.*views"),
        (lambda key, row: jnp.tile(row, 2), ValueError, "3 features.*`test_noise`"),
    ],
)
def test_a_noise_that_does_not_suit_is_named(noise, error, cause):
    with pytest.raises(error, match=cause):
        seen(X[:100] - 1, test_noise=noise)
