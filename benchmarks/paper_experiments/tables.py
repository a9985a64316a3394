"""Sums up saved results as Markdown tables."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from paper_experiments.memory import PAPER_SHAPES, formula
from paper_experiments.tracking import relative_errors, step_label

Result = dict[str, Any]


def render(results: dict[str, list[Result]]) -> str:
    sections = {
        "lambda": ("Final F − F*, by λ", _gaps),
        "dropout": ("Final F − F*, by dropout", _gaps),
        "auc": ("Final held-out AUC", _aucs),
        "memory": ("MiB beyond SGD", _memory),
        "tracking": ("Largest relative error of a_t, with the last in brackets", _tracking),
        "reference": ("Mean F − F*, with its ratio to the recorded one in brackets", _reference),
    }
    return "\n".join(
        f"## {title}\n\n{table(results[name])}"
        for name, (title, table) in sections.items()
        if results[name]
    )


def _markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |\n" for cells in (header, *rows)]
    return "".join([lines[0], "|---" * len(header) + "|\n", *lines[1:]])


def _short(value: float, digits: int = 1) -> str:
    return f"{value:.{digits}e}".replace("e-0", "e-").replace("e+0", "e")


def _final(curve: Result) -> float:
    return float(np.mean(curve["scores"], axis=0)[-1])


def _edge(curve: Result) -> str:
    return "†" * (curve["setting"] in (curve["grid"][0], curve["grid"][-1]))


def _panels(results: list[Result]) -> Iterator[tuple[list[str], Result]]:
    for result in results:
        for panel in result["panels"]:
            yield [result["data"], _short(panel["l2"], 0), f"{panel['p']:g}"], panel


def _finals(results: list[Result], show: Callable[[float], str]) -> str:
    rows = [
        [*names, *(show(_final(curve)) + _edge(curve) for curve in panel["curves"].values())]
        for names, panel in _panels(results)
    ]
    table = _markdown(["Data", "λ", "p", *results[0]["panels"][0]["curves"]], rows)
    return table + "\n† The best step was at an end of its grid.\n" * ("†" in table)


def _gaps(results: list[Result]) -> str:
    share = max(
        panel["optimum_error_bound"] / abs(min(map(_final, panel["curves"].values())))
        for _, panel in _panels(results)
    )
    note = f"F* is certified to {share:.1%} of the smallest gap in its row."
    return f"{_finals(results, _short)}\n{note}\n"


def _aucs(results: list[Result]) -> str:
    return _finals(results, "{:.4f}".format)


def _mebibytes(size: int) -> str:
    value = size / 2**20
    return f"{value:,.1f}" if value >= 1 else f"{value:.2g}"


def _memory(results: list[Result]) -> str:
    def row(name: str, shape: Sequence[int], sizes: dict[str, int]) -> list[str]:
        return [name, *(f"{x:,}" for x in shape), *(_mebibytes(x) for x in sizes.values())]

    rows = [row(result["data"], result["shape"], result["bytes"]) for result in results]
    rows += [row(f"{name}, by formula", s, formula(*s)) for name, s in PAPER_SHAPES.items()]
    return _markdown(["Data", "Rows", "Columns", "Entries", *results[0]["bytes"]], rows)


def _tracking(results: list[Result]) -> str:
    def cell(run: Result) -> str:
        errors = relative_errors(run)
        return f"{errors.max(axis=1).mean():.3f} ({errors[:, -1].mean():.3f})"

    rows = [[r["data"], f"{r['t'][-1]:,}", *map(cell, r["runs"])] for r in results]
    return _markdown(["Data", "Last t", *map(step_label, results[0]["runs"])], rows)


def _reference(results: list[Result]) -> str:
    def cell(method: Result) -> str:
        mean = float(np.mean(method["gaps"]))
        return f"{_short(mean)} ({mean / method['reference']:.2f})"

    rows = [[result["data"], *map(cell, result["methods"].values())] for result in results]
    return _markdown(["Data", *results[0]["methods"]], rows)
