"""The time of epochs to an answer, once compiled. Each measure yields the rows of one table."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from paper_experiments.reference import L2, REFERENCES

import noisyvr_jax as nv
from speed_measures import peers
from speed_measures.solvers import best_seconds, ours
from speed_measures.tables import Rows
from speed_measures.workloads import available, load, problem_of


def warm(folder: Path | None) -> Rows:
    """Without noise, from arrays to a gap of 1e-6. Ratios are to the fastest peer's time."""
    for name in available(REFERENCES, folder):
        X, y = load(name, folder)
        gap = peers.gap_function(X, y)
        others = peers.tuned_peers(X, y, gap)
        epochs, _ = peers.least_effort(peers.ours, X, y, gap, np.inf) or (None, None)
        times = best_seconds(others | {"ours": functools.partial(peers.ours, X, y, epochs)}, 4)
        fastest = min(others, key=times.get)
        yield {
            "Data": name,
            "Fastest peer": fastest,
            "Peer, ms": round(1e3 * times[fastest]),
            "Our epochs": epochs,
            "Those / peer": times["ours"] / times[fastest],
        }


def dropout(folder: Path | None) -> Rows:
    """With dropout: the way to the mean gap of 100 epochs of tuned S-SAGA."""
    for name in available(REFERENCES, folder):
        problem, known = problem_of(*load(name, folder)), REFERENCES[name]

        def gap(
            optimizer: str, epochs: int, problem: nv.Problem = problem, **settings: Any
        ) -> float:
            keys = map(jax.random.key, range(3))
            fits = (ours(problem, optimizer, epochs, key=key, **settings)() for key in keys)
            return np.mean([float(problem.objective(fit.params)) for fit in fits])

        rate = nv.inverse_time(2 / L2, known.gammas[-1])
        tuned = {"learning_rate": rate, "batch_size": 1, "sampling": "uniform"}
        target = gap("ssaga", 100, **tuned)
        epochs = next(k for k in range(1, 101) if gap("auto", k) <= target or k == 100)
        calls = {
            "tuned": ours(problem, "ssaga", 100, **tuned),
            "auto": ours(problem, "auto", epochs),
        }
        times = best_seconds(calls)
        yield {
            "Data": name,
            "S-SAGA's gap": f"{target - known.optimum:.1e}",
            "Our epochs": epochs,
            "Times sooner": times["tuned"] / times["auto"],
        }
