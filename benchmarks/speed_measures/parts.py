"""Where the default call's time goes."""

import collections
import contextlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

from paper_experiments.reference import L2, REFERENCES

import noisyvr_jax as nv
from noisyvr_jax.solver import hessian, passes
from speed_measures.solvers import ours, seconds
from speed_measures.tables import Rows
from speed_measures.workloads import available, load

_PARTS = [
    ("Building", nv.Problem, "__init__"),
    ("Passes", passes.Passes, "evaluate"),
    ("Products", hessian.Hessian, "loss_product"),
    ("Preconditioning", hessian.Hessian, "__init__"),
    *(("Preconditioning", hessian, f"by_{x}") for x in ("gram", "sampled_gram", "sample")),
]


def _split(X: Any, y: Any, noise: Any) -> dict[str, float]:
    spent: Any = collections.Counter()

    def timed(part: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            began, result = time.perf_counter(), function(*arguments, **options)
            spent[part] += time.perf_counter() - began
            return result

        return call

    with contextlib.ExitStack() as patches:
        for part, owner, name in _PARTS:
            patches.enter_context(mock.patch.object(owner, name, timed(part, getattr(owner, name))))
        whole = seconds(
            lambda: ours(nv.Problem(X, y, noise=noise, l2=L2), "auto", None, average=None)()
        )
    return dict(spent) | {"The rest": whole - spent.total()}


def profile(folder: Path | None) -> Rows:
    """Milliseconds in each part of the default call, from arrays."""
    for name in available(REFERENCES, folder):
        for noise in (None, nv.Dropout(0.3)):
            runs = [_split(*load(name, folder), noise) for _ in range(5)]
            least = {part: round(1e3 * min(run[part] for run in runs)) for part in runs[0]}
            yield {"Data": name, "Dropout": "No" if noise is None else "Yes"} | least
