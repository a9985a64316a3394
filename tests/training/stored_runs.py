"""The runs behind `tests/fixtures/format-1`. Their data and settings must never change.

`python stored_runs.py FOLDER` stores them all. A release that changes the format adds a folder,
and keeps the old ones.
"""

import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import jax
import optax
import saved_run
import scipy.sparse as sp

import noisyvr_jax as nv
from noisyvr_jax.estimators import NoisyClassifier, NoisyRegressor

X, Y = saved_run.X, saved_run.Y
RATE = nv.inverse_time(c=20.0, gamma=100.0)
NAMED = {"epochs": 5, "batch_size": 1, "average": True, "sampling": "shuffle"}
CHAIN = optax.chain(nv.scale_by_ssaga(12), optax.adam(0.01), nv.average_iterates(5.0))
LASSO = optax.chain(nv.sgd(0.1), nv.proximal(nv.L1(0.01), 0.1))
POSITIVE = nv.Projection(optax.projections.projection_non_negative)

# The problem's arguments and fit's.
RUNS = {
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


def problem_of(name):
    settings = {"X": sp.csr_array(X), "noise": nv.Dropout(0.25), "l2": 0.1, "intercept": True}
    return nv.Problem(y=Y > 0, **settings | RUNS[name][0])


def train(name, **changes):
    return nv.fit(problem_of(name), key=jax.random.key(0), **RUNS[name][1] | changes)


def store(folder):
    folder.mkdir()
    results = {name: train(name) for name in RUNS}
    with tempfile.TemporaryDirectory() as scratch:
        for name, result in results.items():
            saved_run.save(Path(scratch, name), result)
            for marker in Path(scratch, name).glob("commit_success.txt"):
                marker.write_text("")  # Orbax writes the path in it.
        shutil.make_archive(str(folder / "checkpoints"), "zip", scratch)
    models = {
        "classifier": NoisyClassifier(noise=nv.Dropout(0.25), l1=0.01, random_state=0).fit(X, Y),
        "regressor": NoisyRegressor(noise=nv.Gaussian(0.1), random_state=0).fit(X, Y),
    }
    pickles = {
        "results": jax.device_get(results),
        "estimators": {name: (model, model.predict(X)) for name, model in models.items()},
        "problem": jax.device_get((problem_of("default"), RATE, nv.L1(0.5), nv.Poisson(2.0))),
    }
    for name, value in pickles.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))


if __name__ == "__main__":
    store(Path(sys.argv[1]))
