"""The memory that each method needs beyond SGD's."""

from typing import Any

import jax

import noisyvr_jax as nv
from paper_experiments.data import Data
from paper_experiments.protocol import DROPOUT, LABELS, Settings, run

# Rows, columns and entries. The paper gives no entry counts: these assume 15 and 29.4 a row.
PAPER_SHAPES = {
    "avazu-app": (12_642_186, 1_000_000, 12_642_186 * 15),
    "kddb": (19_264_097, 29_890_095, round(19_264_097 * 29.4)),
}


def formula(rows: int, columns: int, entries: int) -> dict[str, int]:
    """Bytes, in doubles: a z for each entry; x̃; and a slope for each row, with m."""
    return {"S-MISO": 8 * entries, "SSAG": 8 * columns, "S-SAGA": 8 * (rows + columns)}


def measure(data: Data, settings: Settings) -> dict[str, Any]:
    """Adds up the arrays of each method's state. SSAG's x̃ is a constant, so it is kept apart."""
    problem = nv.Problem(data.X, data.y, noise=nv.Dropout(DROPOUT), l2=settings.middle_l2)

    def size(method: str) -> int:
        state = run(problem, method, 4.0 * len(data.y), jax.random.key(0), epochs=0).state.optimizer
        constants = problem.feature_mean if method == "ssag" else None
        return sum(array.nbytes for array in jax.tree.leaves((state, constants)))

    baseline = size("sgd")
    return {
        "shape": [*data.X.shape, data.X.nnz],
        "bytes": {LABELS[method]: size(method) - baseline for method in ("smiso", "ssag", "ssaga")},
    }
