"""The run behind `tests/fixtures/result-0.1`. Its data and settings must never change.

`python saved_run.py NEW [OLD]` runs five epochs, from the checkpoint OLD if one is given, and saves
the result as NEW. A release that changes the format adds a fixture, and keeps the old ones.
Empty a new fixture's commit_success.txt, in which Orbax writes the path.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp
import scipy.sparse as sp

import noisyvr_jax as nv

X = (np.arange(48).reshape(12, 4) ** 2 % 7 - 1) / 4
Y = np.arange(12) % 3


def train(epochs, resume=None):
    problem = nv.Problem(
        sp.csr_array(X), Y, loss="softmax", noise=nv.Dropout(0.25), l2=0.1, intercept=True
    )
    return nv.fit(
        problem,
        "ssaga",
        key=jax.random.key(0),
        epochs=epochs,
        batch_size=1,
        learning_rate=nv.inverse_time(c=20.0, gamma=100.0),
        average=True,
        sampling="shuffle",
        resume=resume,
    )


def save(path, result):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(Path(path).resolve(), result)


def restore(path):
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(Path(path).resolve(), train(0))


if __name__ == "__main__":
    new, *old = sys.argv[1:]
    save(new, train(5, restore(*old) if old else None))
