"""Where the default call's time goes."""

import collections
import time
from pathlib import Path
from typing import Any
from unittest import mock

import jax
from paper_experiments.reference import REFERENCES

import noisyvr_jax as nv
from noisyvr_jax.training import programs
from speed_measures.solvers import ours, seconds
from speed_measures.tables import Rows
from speed_measures.workloads import available, load, problem_of

_PARTS = {
    programs.start: "Set-up",
    programs.advance: "Epochs",
    programs.answer: "Epochs",
    programs.begin: "Newton",
    programs.take_steps: "Newton",
    programs.conclude: "Result",
}


def _split(X: Any, y: Any, noise: Any) -> dict[str, float]:
    spent, call = collections.Counter(), programs.Program.__call__

    def timed(program: programs.Program, *arguments: Any) -> Any:
        began = time.perf_counter()
        results = jax.block_until_ready(call(program, *arguments))
        spent[_PARTS[program]] += time.perf_counter() - began
        return results

    def train() -> nv.FitResult:
        return ours(problem_of(X, y).replace(noise=noise), "auto", None, average=None)()

    with mock.patch.object(programs.Program, "__call__", timed):
        whole = seconds(train)
    return {part: spent[part] for part in _PARTS.values()} | {"Python": whole - spent.total()}


def profile(folder: Path | None) -> Rows:
    """Milliseconds in each part of the default call, from arrays, once all is compiled."""
    for name in available(REFERENCES, folder):
        for noise in (None, nv.Dropout(0.3)):
            runs = [_split(*load(name, folder), noise) for _ in range(5)]
            least = {part: round(1e3 * min(run[part] for run in runs)) for part in runs[0]}
            yield {"Data": name, "Dropout": "No" if noise is None else "Yes"} | least
