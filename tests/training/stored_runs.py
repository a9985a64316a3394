"""The runs behind `tests/fixtures/format-N`. Their data and settings must never change.

`python stored_runs.py FOLDER` stores those of the format that the folder names. A release that
changes the format adds a folder, and keeps the old ones.
"""

import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import optax
import saved_run
import scipy.sparse as sp

import noisyvr_jax as nv
from noisyvr_jax.estimators import (
    NoisyClassifier,
    NoisyClassifierCV,
    NoisyRegressor,
    NoisyRegressorCV,
)

X, Y = saved_run.X, saved_run.Y
RATE = nv.inverse_time(c=20.0, gamma=100.0)
NAMED = {"epochs": 5, "batch_size": 1, "average": True, "sampling": "shuffle"}
CHAIN = optax.chain(nv.scale_by_ssaga(12), optax.adam(0.01), nv.average_iterates(5.0))
LASSO = optax.chain(nv.sgd(0.1), nv.proximal(nv.L1(0.01), 0.1))
POSITIVE = nv.Projection(optax.projections.projection_non_negative)
VIEWS = {"X": np.stack([X, 0.8 * X, X[:, ::-1]], axis=1), "noise": nv.Views()}
LAZY = {"epochs": 5, "batch_size": 2, "average": False, "sampling": "shuffle"}

# The problem's arguments and fit's.
FORMAT_1 = {
    "default": ({}, {}),
    "default-clean": ({"noise": None, "X": X}, {}),
    "default-auc": ({"loss": "auc"}, {}),
    "default-projection": ({"penalty": POSITIVE}, {}),
    "sgd": ({}, NAMED | {"optimizer": "sgd", "learning_rate": RATE}),
    "ssag": ({}, NAMED | {"optimizer": "ssag", "learning_rate": RATE}),
    "running-ssag": ({}, NAMED | {"optimizer": nv.ssag(RATE)}),
    "ssaga": ({"X": X}, NAMED | {"optimizer": "ssaga", "learning_rate": RATE, "batch_size": 4}),
    "smiso": ({"intercept": False}, NAMED | {"optimizer": "smiso", "learning_rate": RATE}),
    "taylor": ({}, NAMED | {"optimizer": "taylor_saga", "learning_rate": RATE}),
    "taylor-projection": (
        {"penalty": POSITIVE},
        NAMED | {"optimizer": "taylor_saga", "learning_rate": RATE},
    ),
    "chain": ({}, NAMED | {"optimizer": CHAIN}),
    "chain-lasso": ({"penalty": nv.L1(0.01), "intercept": False}, NAMED | {"optimizer": LASSO}),
}
FORMAT_2 = {
    "lazy-adam": ({}, LAZY | {"optimizer": nv.lazy(optax.adam(0.01))}),
    "lazy-ssaga": ({}, LAZY | {"optimizer": nv.lazy(CHAIN), "average": True}),
    "default-views": (VIEWS, {}),
    "default-dropout": ({}, {}),
    "default-softmax": ({"noise": None, "loss": "softmax"}, {}),
    "views": (VIEWS, NAMED | {"optimizer": "taylor_saga", "learning_rate": RATE}),
    "views-ssag": (VIEWS, NAMED | {"optimizer": "ssag", "learning_rate": RATE}),
    "newton": ({}, {"optimizer": "newton"}),
    "newton-views": (VIEWS, {"optimizer": nv.newton()}),
    "newton-lasso": ({"penalty": nv.L1(0.01)}, {"optimizer": "newton", "epochs": 1}),
}
BY_COLUMN = {
    "noise": nv.Dropout(np.array([0.25, 0, 0.5, 0.1])),
    "l2": np.array([0.1, 0, 0.2, 0.1]),
    "penalty": nv.L1(np.array([0.01, 0, 0, 0.02])),
    "bounds": (np.array([0, -np.inf, -0.1, -1]), 0.5),
    "offset": np.linspace(-1, 1, 12),
    "sample_weight": np.arange(12.0) % 5,
}
STEPS = NAMED | {"learning_rate": nv.inverse_time(c=2.0, gamma=100.0)}
FORMAT_3 = {
    "default-columns": (BY_COLUMN, {}),
    "default-poisson": ({"loss": "poisson", "y": Y, "offset": BY_COLUMN["offset"]}, {}),
    "default-huber": ({"loss": nv.Huber(0.5), "y": Y, "noise": nv.Gaussian(0.1), "X": X}, {}),
    "columns": (BY_COLUMN, STEPS | {"optimizer": "ssaga"}),
    "gamma": ({"loss": "gamma", "y": Y + 1}, STEPS | {"optimizer": "taylor_saga"}),
    "newton-tweedie": ({"loss": nv.Tweedie(1.5), "y": np.c_[Y, Y[::-1]]}, {"optimizer": "newton"}),
}
FORMATS = {1: FORMAT_1, 2: FORMAT_2, 3: FORMAT_3}
RUNS = FORMAT_1 | FORMAT_2 | FORMAT_3


def problem_of(name):
    settings = {"X": sp.csr_array(X), "noise": nv.Dropout(0.25), "l2": 0.1, "intercept": True}
    return nv.Problem(**settings | {"y": Y > 0} | RUNS[name][0])


def train(name, **changes):
    return nv.fit(problem_of(name), key=jax.random.key(0), **RUNS[name][1] | changes)


def streams():
    """Estimators that have seen one chunk."""
    return {
        "classifier": NoisyClassifier(noise=nv.Dropout(0.25), l1=0.01, random_state=0).partial_fit(
            sp.csr_array(X), Y, classes=np.unique(Y)
        ),
        "regressor": NoisyRegressor(random_state=0).partial_fit(X, Y),
        "views": NoisyRegressor(noise=nv.Views(), random_state=0).partial_fit(VIEWS["X"], Y),
    }


def pickles_1():
    models = {
        "classifier": NoisyClassifier(noise=nv.Dropout(0.25), l1=0.01, random_state=0).fit(X, Y),
        "regressor": NoisyRegressor(noise=nv.Gaussian(0.1), random_state=0).fit(X, Y),
    }
    return {
        "estimators": {name: (model, model.predict(X)) for name, model in models.items()},
        "problem": jax.device_get((problem_of("default"), RATE, nv.L1(0.5), nv.Poisson(2.0))),
    }


def pickles_2():
    settings = {"l2s": [1.0, 0.1, 0.01], "noises": [None, nv.Dropout(0.25)], "cv": 2}
    searches = {
        "classifier": NoisyClassifierCV(scoring="neg_log_loss", **settings).fit(X, Y),
        "regressor": NoisyRegressorCV(**settings).fit(X, Y),
    }
    later = {name: model.partial_fit(*chunk(name)).coef_ for name, model in streams().items()}
    return {
        "searches": {name: (model, model.predict(X)) for name, model in searches.items()},
        "streams": {name: (x, x.predict(X), later[name]) for name, x in streams().items()},
        "problem": jax.device_get(problem_of("views")),
    }


def problems_3():
    far = {"y": 1e9 + Y / 8, "offset": np.full(12, 1e9 + 0.3)}  # Float32 cannot hold these.
    return {name: problem_of(name) for name in FORMAT_3} | {
        "labels": nv.Problem(X, np.array(list("abc"))[Y], loss="softmax", classes=list("abcd")),
        "far": nv.Problem(X, loss="squared", **far),
        "auc": nv.Problem(X, Y > 0, loss="auc", sample_weight=BY_COLUMN["sample_weight"]),
    }


def warm_model():
    settings = {"epochs": 5, "warm_start": True, "random_state": 0}
    return NoisyRegressor(loss="poisson", noise=nv.Dropout(0.25), l2=0.1, **settings)


def pickles_3():
    columns = {name: BY_COLUMN[name] for name in ("noise", "l2", "bounds")}
    models = {
        "columns": NoisyClassifier(l1=BY_COLUMN["penalty"].weight, **columns).fit(X, Y > 0),
        "auc": NoisyClassifier(loss="auc").fit(X, Y > 0),
        "tweedie": NoisyRegressor(loss=nv.Tweedie(1.5)).fit(X, Y, offset=BY_COLUMN["offset"]),
        "huber": NoisyRegressor(loss=nv.Huber(0.5)).fit(X, Y),
        "lasso-search": NoisyRegressorCV(l2s=[0], l1s=3, cv=2).fit(X, Y),
        "warm": warm_model().fit(X, Y),
        "stream": NoisyRegressor(loss="poisson", random_state=0).partial_fit(X, Y),
    }
    offsets = {name: {"offset": np.zeros(12)} if name == "tweedie" else {} for name in models}
    problem = problem_of("default-poisson")
    return {
        "estimators": {name: (x, x.predict(X, **offsets[name])) for name, x in models.items()},
        "problem": jax.device_get(problems_3()),
        "path": jax.device_get(nv.path(problem, l1s=3, key=jax.random.key(0))),
        "summary": jax.device_get(nv.summary(problem, train("default-poisson"))),
    }


def chunk(name):
    """The second chunk of a stream."""
    return (VIEWS["X"] if name == "views" else X)[::-1], Y[::-1]


def store(folder):
    version = int(folder.name.removeprefix("format-"))
    runs, pickles = FORMATS[version], {1: pickles_1, 2: pickles_2, 3: pickles_3}[version]
    folder.mkdir()
    results = {name: train(name) for name in runs}
    with tempfile.TemporaryDirectory() as scratch:
        for name, result in results.items():
            saved_run.save(Path(scratch, name), result)
            for marker in Path(scratch, name).glob("commit_success.txt"):
                marker.write_text("")  # Orbax writes the path in it.
        shutil.make_archive(str(folder / "checkpoints"), "zip", scratch)
    for name, value in (pickles() | {"results": jax.device_get(results)}).items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))


if __name__ == "__main__":
    store(Path(sys.argv[1]))
