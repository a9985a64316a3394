"""The default call under a sampled objective, on raw data, against every mask and every pair."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.ndimage
import scipy.sparse as sp
from masks import Masked

import noisyvr_jax as nv
from noisyvr_jax._arrays import in_float64
from noisyvr_jax.exact import copies
from noisyvr_jax.training import sampled

pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.optimised]
KEY, L2 = jax.random.key(0), 1e-4
TOLERANCE = 3e-4  # As documented.


@dataclasses.dataclass(frozen=True)
class OwnDropout:
    p: float

    def sample(self, key, row):
        return row * jax.random.bernoulli(key, 1 - self.p, row.shape) / (1 - self.p)


def poisson(z, y):
    return jnp.exp(z) - y * z


def huber(z, y):
    return optax.huber_loss(z, y)


def problem_of(X, y, loss, p, noise=nv.Dropout, l2=L2, weights=None, form=np.float32):
    own = {"poisson": poisson, "huber": huber}.get(loss, loss)
    settings = {"loss": own, "noise": noise(p), "l2": l2, "sample_weight": weights}
    return nv.Problem(form(X), y, intercept=True, **settings), Masked(X, y, loss, p, l2, weights)


def assert_solves(*arguments, **settings):
    problem, objective = problem_of(*arguments, **settings)
    result = nv.fit(problem, key=KEY)
    assert result.converged
    assert not result.diverged
    assert objective.share_left(result.params) <= TOLERANCE
    return objective(result.params)


def line(last):
    return np.r_[np.linspace(-1, 1, 30)[:-1], last][:, None]


THIRDS, HALVES = np.arange(30) // 10, np.arange(30) // 15


@pytest.mark.parametrize(
    ("noise", "form"),
    [(nv.Dropout, np.float32), (nv.Dropout, sp.csr_array), (OwnDropout, np.float32)],
)
def test_softmax_with_a_huge_cell(noise, form):
    assert assert_solves(line(1e5), THIRDS, "softmax", 0.3, noise, form=form) < 0.597


@pytest.mark.parametrize("noise", [nv.Dropout, OwnDropout])
def test_auc_under_noise_with_a_huge_cell(noise):
    assert_solves(line(1e3), HALVES, "auc", 0.3, noise)


def table(seed=0, n=400, d=5, outputs=3):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d))
    return X, X[:, :outputs] + 0.1 * rng.normal(size=(n, outputs))


@pytest.mark.parametrize("noise", [nv.Dropout, OwnDropout])
def test_one_cell_does_not_spoil_a_table(noise):
    X, scores = table()
    X[np.argmax(scores[:, 0]), 0] = 99999
    assert_solves(X, scores.argmax(axis=1), "softmax", 0.3, noise)


@pytest.mark.parametrize("columns", ["log-normal", "correlated"])
def test_auc_under_noise_on_raw_columns(columns):
    X, scores = table(n=100, d=3, outputs=2)
    X = np.exp(3 * X) if columns == "log-normal" else X + 30 * X[:, 2:]
    assert_solves(X, 1 * (scores[:, 0] > scores[:, 1]), "auc", 0.01)


@pytest.mark.parametrize("mean", [10, 1000])
def test_a_users_poisson_loss(mean):
    X, _ = table(n=200, d=3)
    y = np.random.default_rng(1).poisson(mean * np.exp(X @ [0.5, -0.3, 0])).astype(float)
    assert_solves(X, y, "poisson", 0.1)
    problem, objective = problem_of(X, y, "poisson", 0.1)
    assert objective.share_left(nv.fit(problem, key=KEY, epochs=200).params) < 0.01


@pytest.mark.parametrize("spread", [1, 1000])
def test_a_users_huber_loss_with_far_targets(spread):
    X, scores = table(n=200, d=3)
    assert_solves(X, 4000 + spread * scores[:, 0], "huber", 0.1, l2=1e-4 / spread)


@pytest.mark.parametrize("d", [2, 6])
def test_a_squared_hinge_with_a_huge_class_weight(d):
    X, scores = table(n=100, d=d, outputs=1)
    y = np.where(scores[:, 0] > 0, 1.0, -1.0)
    assert_solves(X, y, "squared_hinge", 0.3, l2=1e-9, weights=np.where(y > 0, 1e6, 1))


def words(n=600, d=300):
    """Short rows of many columns. The first decides the label, and has a huge cell."""
    rng = np.random.default_rng(0)
    X = np.zeros((n, d))
    X[np.arange(n)[:, None], rng.integers(1, d, (n, 3))] = 1
    X[:, 0] = rng.normal(size=n)
    y = np.where(X[:, 0] + X[:, 1:] @ rng.normal(0, 0.3, d - 1) > 0, 1.0, -1.0)
    X[np.argmax(X[:, 0]), 0] = 1e5
    return X, y


@pytest.mark.parametrize(
    ("loss", "noise", "form"),
    [
        ("smooth_hinge", nv.Dropout, sp.csr_array),
        ("softmax", nv.Dropout, sp.csr_array),
        ("squared_hinge", OwnDropout, np.float32),
    ],
)
def test_a_huge_cell_among_many_columns(loss, noise, form):
    X, y = words()
    y = (y > 0).astype(int) if loss == "softmax" else y
    assert_solves(X, y, loss, 0.3, noise, l2=1e-2, form=form)


@pytest.mark.parametrize("how", ["jit", "vmap", "mesh", "own noise under jit"])
def test_a_traced_or_sharded_call_is_checked_too(how):
    noise = OwnDropout if "own" in how else nv.Dropout
    problem, objective = problem_of(line(1e5), THIRDS, "softmax", 0.3, noise)
    if how == "mesh":
        result = nv.fit(problem, key=KEY, mesh=jax.make_mesh((jax.device_count(),), ("rows",)))
    elif how == "vmap":
        grid = jax.vmap(lambda l2: nv.fit(problem.replace(l2=l2), key=KEY))(np.array([1, L2]))
        result = jax.tree.map(lambda x: x[1], grid)
    else:
        result = jax.jit(lambda problem: nv.fit(problem, key=KEY))(problem)
    assert result.converged
    assert objective.share_left(result.params) <= TOLERANCE


def test_a_forward_derivative_follows_the_optimum():
    problem, _ = problem_of(X := line(300), THIRDS, "softmax", 0.3)

    def best(l2):
        return Masked(X, THIRDS, "softmax", 0.3, l2).descend(np.array([[-3.0, 0, 3], [0] * 3]))[0]

    found = jax.jvp(lambda l2: nv.fit(problem.replace(l2=l2), key=KEY).params, (0.01,), (1.0,))[1]
    np.testing.assert_allclose(found.coef, (best(0.0101) - best(0.0099))[:1] / 2e-4, rtol=0.05)


def heavy_tails(rng, n, d):
    """Rows, and scores to make labels of. A few cells are huge, or whole columns are skewed."""
    Z = rng.normal(size=(n, d)) + rng.choice([0, 3]) * rng.normal(size=(n, 1))
    scores = Z @ rng.normal(size=(d, 3))
    scores = scores / scores.std(axis=0) + rng.choice([0.05, 0.5]) * rng.normal(size=(n, 3))
    X = [Z, np.exp(Z.clip(-5, 5)), Z / rng.uniform(size=Z.shape), Z + 20][rng.integers(4)]
    for _ in range(rng.integers(3)):
        X[rng.integers(n), rng.integers(d)] *= 10.0 ** rng.uniform(2, 6)
    return X * 10.0 ** rng.uniform(-1, 2, d), scores


LABELS = {
    "softmax": lambda scores: np.r_[0, 1, 2, scores.argmax(axis=1)[3:]],
    "poisson": lambda scores: np.round(20 * np.exp(scores[:, 0].clip(-3, 3))),
    "huber": lambda scores: np.float32(4000 + 100 * scores[:, 0] ** 3).astype(float),
}


def count_right_runs(loss, noise, runs):
    """How many of the first seeds converge. Those must be right, and the others must warn."""
    converged = 0
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        X, scores = heavy_tails(rng, 40, 3)
        y = LABELS.get(loss, lambda z: np.where(z[:, 0] > np.median(z[:, 0]), 1.0, -1.0))(scores)
        problem, objective = problem_of(X, y, loss, 0.3, noise, l2=10 ** rng.uniform(-6, -2))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = nv.fit(problem, key=jax.random.key(seed))
        assert bool(caught) != bool(result.converged), seed
        if result.converged:
            converged += 1
            assert objective.share_left(result.params) <= 2 * TOLERANCE, seed
    return converged


@pytest.mark.parametrize("loss", ["softmax", "auc", "squared_hinge"])
def test_a_run_is_right_or_warns(loss):
    """`benchmarks/sweeps` adds a user's losses and noise, whose hard cases are above."""
    assert count_right_runs(loss, nv.Dropout, 3) >= 2


def share_above_the_masks(X, y, loss, p, l2, answer, **settings):
    """(F − F*)/(F₀ − F*), by `Masked`. L-BFGS stalls on these, so its rows get an exact fit."""
    masked, own = Masked(X, y, loss, p, l2), nv.Huber(1.0) if loss == "huber" else loss
    l1 = getattr(settings.get("penalty"), "weight", 0)
    with in_float64():
        settings |= {"loss": own, "l2": l2, "intercept": True, "sample_weight": masked.shares}
        listed = nv.Problem(sp.csr_array(masked.rows), masked.y, **settings)
        best = nv.fit(listed, key=KEY)
        baseline = float(nv.summary(listed, best).baseline)
    value, least = (
        masked(x) + np.sum(l1 * abs(np.asarray(x.coef)).T) for x in (answer, best.params)
    )
    return (value - least) / (baseline - least)


@pytest.mark.parametrize("width", [128, 130])
@pytest.mark.parametrize("outlier", [False, True])
def test_far_targets_on_one_hot_rows_at_any_width(width, outlier):
    groups = np.arange(600) % width
    X = np.eye(width, dtype=np.float32)[groups]
    y = np.float32(1e4 * (5 + np.random.default_rng(0).normal(size=width)[groups])).astype(float)
    y[0] = np.float32(1e11) if outlier else y[0]
    problem = nv.Problem(X, y, loss=nv.Huber(1.0), noise=nv.Dropout(0.3), l2=1e-6, intercept=True)
    result = nv.fit(problem, key=KEY)
    assert result.converged and nv.summary(problem, result).status == "converged"
    assert share_above_the_masks(X, y, "huber", 0.3, 1e-6, result.params) <= TOLERANCE

    short, masked = nv.fit(problem, key=KEY, epochs=14), Masked(X, y, "huber", 0.3, 1e-6)
    summary = nv.summary(problem, short)
    assert summary.status != "converged"
    np.testing.assert_allclose(summary.gap, masked(short.params) - masked(result.params), rtol=0.02)


def wide_rows(rng, loss, n=400, d=130):
    """Short rows of rare columns, at times with a huge cell, a far target or settings by column."""
    X, length = np.zeros((n, d), np.float32), rng.integers(1, 5)
    values = [1, rng.lognormal(0, 1, (n, length)), rng.poisson(2, (n, length)) + 1]
    X[np.arange(n)[:, None], rng.integers(0, d, (n, length))] = values[rng.integers(3)]
    X *= 10 ** rng.uniform(-1, 1, d) if rng.random() < 0.5 else 1
    scores = X / np.maximum(X.max(axis=0), 1e-9) @ rng.normal(size=(d, 3))
    scores += rng.choice([0.05, 0.5]) * rng.normal(size=(n, 3))
    if rng.random() < 0.3:
        X[rng.integers(n), rng.integers(d)] = 1e5
    y = np.where(scores[:, 0] > np.median(scores[:, 0]), 1.0, -1.0)
    if loss == "huber":
        y = np.float32(10 ** rng.uniform(0, 4) * (5 + scores[:, 0])).astype(float)
        y[0] = np.float32(1e11) if rng.random() < 0.5 else y[0]
    p = rng.uniform(0, 0.6, d) * (rng.random(d) < 0.8) if rng.random() < 0.7 else 0.3
    l2 = 10 ** rng.uniform(-7, -2) * (10 ** rng.uniform(-1, 1, d) if rng.random() < 0.7 else 1)
    settings = [
        {},
        {},
        {"penalty": nv.L1(10 ** rng.uniform(-5, -3, d))},
        {"bounds": (-0.5, np.inf)},
    ]
    return X, scores.argmax(axis=1) if loss == "softmax" else y, p, l2, settings[rng.integers(4)]


WIDE_LOSSES = ["huber", "smooth_hinge", "squared_hinge", "softmax", "auc"]


@pytest.mark.parametrize(
    ("loss", "stored", "seeds"),
    [
        (x, stored, [(k + stored) % 2])
        for k, x in enumerate(WIDE_LOSSES)
        for stored in (True, False)
    ],
    ids=str,
)
def test_each_run_on_wide_rows_reaches_the_optimum(loss, stored, seeds, monkeypatch):
    """Without storing, these stand for problems that are too large to list."""
    if not stored:
        monkeypatch.setattr(copies, "_STORED_WORK", 0)
    for seed in seeds:
        X, y, p, l2, settings = wide_rows(np.random.default_rng(seed), loss)
        own = {"loss": nv.Huber(1.0) if loss == "huber" else loss, "noise": nv.Dropout(p), "l2": l2}
        problem = nv.Problem(
            sp.csr_array(X) if seed % 2 else X, y, intercept=True, **own, **settings
        )
        result = nv.fit(problem, key=jax.random.key(seed))
        assert result.converged, seed
        share = share_above_the_masks(X, y, loss, p, l2, result.params, **settings)
        assert share <= 2 * TOLERANCE, seed


def test_a_noise_that_moves_the_columns_together(monkeypatch):
    """Its variances alone would hide the flat directions of smooth signals."""
    monkeypatch.setattr(copies, "_STORED_WORK", 0)
    monkeypatch.setattr(sampled, "is_quick", lambda *_: True)
    rng = np.random.default_rng(0)
    X = scipy.ndimage.gaussian_filter1d(rng.normal(size=(600, 32)), 2, mode="wrap").astype("f4")
    y = X[:, 8] - 2 * X[:, 9] + X[:, 10] + 0.02 * rng.normal(size=600) > 0

    def shifted(key, row):
        return jnp.roll(row, jax.random.randint(key, (), -1, 2))

    views = np.stack([np.roll(X, k, axis=1) for k in (-1, 0, 1)], axis=1)
    result = nv.fit(nv.Problem(X, y, noise=shifted, l2=1e-7), key=KEY)
    summary = nv.summary(nv.Problem(views, y, noise=nv.Views(), l2=1e-7), result)
    assert result.converged
    assert summary.gap <= 2 * TOLERANCE * (summary.baseline - summary.objective)
