"""Seeded problems of awkward kinds: each run is right, or warns."""

import warnings

import jax
import numpy as np
import optax
import pytest
from oracles import Objective, assert_converged

import noisyvr_jax as nv

KEY = jax.random.key(0)
POSITIVE = nv.Projection(optax.projections.projection_non_negative)


def huber(z, y):
    return optax.huber_loss(z, y)


def table(rng, n, d):
    """Columns in mixed units, some of them correlated, and the scores of a model on them."""
    Z = rng.standard_t(rng.choice([2, 30]), (n, d)) + rng.choice([0, 3]) * rng.normal(size=(n, 1))
    coef = rng.normal(size=d) * (np.arange(d) < 3)
    scores = Z @ coef / np.std(Z @ coef) + rng.choice([0.02, 0.5]) * rng.normal(size=n)
    return (Z + rng.choice([0, 5])) * 10.0 ** rng.uniform(-2, 2, d), scores, Z


def huge_cells(rng, n, d):
    X, scores, _ = table(rng, n, d)
    for _ in range(rng.integers(1, 3)):
        X[rng.integers(n), rng.integers(d)] *= 10.0 ** rng.uniform(2, 9)
    return X, scores


def counts(rng, n, d):
    X = rng.poisson(np.exp(rng.normal(-1, 1.5, (n, d)))).astype(float)
    return X + np.eye(n, d), np.log1p(X) @ rng.normal(size=d) + rng.normal(size=n) / 10


def tiny(rng):
    return 10.0 ** rng.uniform(-8, -2)


# Each gives the rows, scores to make labels of, and the objective's settings.
KINDS = {
    "huge cells": lambda rng: (*huge_cells(rng, 60, 3), {"loss": "logistic", "l2": tiny(rng)}),
    "huge cells, hinge": lambda rng: (
        *huge_cells(rng, 60, 3),
        {"loss": "squared_hinge", "l2": 1e-3},
    ),
    "huge cells, dropout": lambda rng: (
        *huge_cells(rng, 40, 3),
        {"loss": "logistic", "l2": 1e-4, "p": rng.choice([0.05, 0.3, 0.6])},
    ),
    "counts, dropout": lambda rng: (
        *counts(rng, 30, 6),
        {"loss": "logistic", "l2": tiny(rng), "p": 0.2},
    ),
    "wide ridge": lambda rng: (*table(rng, 8, 60)[:2], {"loss": "squared", "l2": tiny(rng)}),
    "wide lasso": lambda rng: (
        *table(rng, 12, 80)[:2],
        {"loss": "squared", "l1": 10 ** rng.uniform(-3, 0)},
    ),
    "sparse logistic": lambda rng: (
        *table(rng, 40, 60)[:2],
        {"loss": "logistic", "l1": 10 ** rng.uniform(-4, -1)},
    ),
    "lasso, dropout": lambda rng: (
        *table(rng, 40, 5)[:2],
        {"loss": "logistic", "l1": 10 ** rng.uniform(-3, -1), "p": 0.3},
    ),
    "non-negative": lambda rng: (*table(rng, 50, 6)[:2], {"loss": "squared", "positive": True}),
    "huber": lambda rng: (*table(rng, 80, 4)[:2], {"loss": "huber", "l2": tiny(rng) / 1e4}),
}


def count_right_runs(fit, kind, runs):
    """How many of the first seeds converge. Those must be right, and the others must warn."""
    converged = 0
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        X, scores, settings = KINDS[kind](rng)
        y = np.where(scores > np.median(scores), 1.0, -1.0)
        if settings["loss"] in ("squared", "huber"):
            y = np.float32((scores + rng.choice([0, 20])) * 10.0 ** rng.uniform(-1, 4)).astype(
                float
            )
        penalty = nv.L1(settings["l1"]) if "l1" in settings else None
        problem = nv.Problem(
            np.float32(X),
            y,
            loss=huber if settings["loss"] == "huber" else settings["loss"],
            noise=nv.Dropout(settings["p"]) if "p" in settings else None,
            l2=settings.get("l2", 0.0),
            penalty=POSITIVE if "positive" in settings else penalty,
            intercept=True,
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = fit(problem)
        assert bool(caught) != bool(result.converged), seed
        if result.converged:
            objective, converged = Objective(X, y, **settings), converged + 1
            # Without the huge cells, a start cannot be caught in their tails.
            bounds = np.quantile(X, [0.05, 0.95], axis=0)
            tame = nv.fit(problem.replace(X=X.clip(*bounds), l2=1e-3), key=KEY).params
            assert_converged(objective, result.params, tame, rounding=1e-9)
    return converged


@pytest.mark.parametrize(
    ("fit", "kind"),
    [
        *(("auto", kind) for kind in KINDS),
        *(("jax", kind) for kind in ("huge cells, dropout", "sparse logistic", "non-negative")),
    ],
    indirect=["fit"],
)
def test_a_run_is_right_or_warns(fit, kind):
    assert count_right_runs(fit, kind, 4) == 4
