"""Checks the library against the reference results of six public data sets."""

from pathlib import Path
from typing import Any, NamedTuple

import jax

import noisyvr_jax as nv
from paper_experiments import data
from paper_experiments.protocol import DROPOUT, LABELS, run

L2, EPOCHS, SEEDS = 1e-5, 30, 10
METHODS = ("sgd", "ssag", "ssaga")


class Reference(NamedTuple):
    """F*, then for each of `METHODS` its γ and the mean F − F* of its averaged iterate."""

    optimum: float
    gammas: tuple[float, ...]
    gaps: tuple[float, ...]
    positive: tuple[int, ...] = ()
    scale_columns: bool = False


REFERENCES = {
    "avazu10k": Reference(0.372712925, (1e5, 5e4, 5e4), (3.8e-3, 1.7e-3, 4.6e-4)),
    "polarity": Reference(0.397935214, (1e5, 5e4, 1e5), (4.5e-3, 1.6e-3, 1.9e-3)),
    "news20": Reference(0.181145370, (1e5, 5e4, 1e5), (1.9e-3, 1.2e-3, 1.5e-3), (*range(1, 11),)),
    "a9a": Reference(0.361377177, (1e6, 5e5, 5e5), (1.1e-4, 6.4e-5, 2.0e-5)),
    "w8a": Reference(0.136017213, (5e5, 5e5, 5e5), (6.8e-5, 6.5e-5, 8.3e-5)),
    "covtype15k": Reference(
        0.572324967, (1e6, 5e5, 5e5), (1.4e-4, 6.4e-5, 3.1e-5), (1, 2, 3), scale_columns=True
    ),
}


def reproduce(path: Path) -> dict[str, Any]:
    """The settings and the preparation of the data are the reference's, whatever the flags."""
    known = REFERENCES[data.name_of(path)]
    rows = data.load(path, positive=known.positive, scale_columns=known.scale_columns)
    problem = nv.Problem(rows.X, rows.y, noise=nv.Dropout(DROPOUT), l2=L2)
    scorer = problem.replace(X=rows.X.astype("float32"))

    def gap(method: str, gamma: float, seed: int) -> float:
        result = run(problem, method, gamma, jax.random.key(seed), EPOCHS)
        return float(scorer.objective(result.params)) - known.optimum

    return {
        "methods": {
            LABELS[method]: {
                "gamma": gamma,
                "reference": expected,
                "gaps": [gap(method, gamma, seed) for seed in range(SEEDS)],
            }
            for method, gamma, expected in zip(METHODS, known.gammas, known.gaps, strict=True)
        }
    }
