"""Draws saved results: one figure an experiment, with a row for each data set."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from paper_experiments.tracking import relative_errors, step_label

Result = dict[str, Any]

COLOURS = {
    "SGD": "#555555",
    "S-MISO": "#009e73",
    "SSAG": "#0072b2",
    "S-SAGA": "#d55e00",
    "Adagrad": "#cc79a7",
    "SSAG-Adagrad": "#56b4e9",
}


def draw(results: dict[str, list[Result]], folder: Path) -> None:
    for name, figure in _figures(results):
        path = folder / f"paper-{name}.png"
        figure.savefig(path, dpi=90)
        with Image.open(path) as image:  # A palette makes the file a third of the size.
            small = image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
        small.save(path, optimize=True)


def _figures(results: dict[str, list[Result]]) -> Iterator[tuple[str, Figure]]:
    if results["lambda"]:
        yield "lambda", _sweep(results["lambda"], "F − F*", averaged=False)
        yield "averaging", _sweep(results["lambda"], "F − F*", averaged=True)
    if results["dropout"]:
        yield "dropout", _sweep(results["dropout"], "F − F*", averaged=False)
    if results["auc"]:
        yield "auc", _sweep(results["auc"], "Held-out AUC", averaged=True, log=False)
    if results["tracking"]:
        yield "tracking", _tracking(results["tracking"])


def _grid(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(max(3.4 * columns, 6.5), 2.4 * rows + 0.6), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _finish(figure: Figure, first: Axes) -> Figure:
    for axes in figure.axes:
        axes.grid(alpha=0.25)
        axes.title.set_fontsize(10)
        axes.set_visible(bool(axes.lines))
    handles, labels = first.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5 if len(labels) <= 5 else 4)
    return figure


def _sweep(results: list[Result], quantity: str, *, averaged: bool, log: bool = True) -> Figure:
    figure, grid = _grid(len(results), max(len(result["panels"]) for result in results))
    for row, result in zip(grid, results, strict=True):
        row[0].set_ylabel(quantity)
        for axes, panel in zip(row, result["panels"], strict=False):
            for label, curve in panel["curves"].items():
                is_average = label.startswith("IA-")
                if averaged or not is_average:
                    axes.plot(
                        panel["epochs"],
                        np.mean(curve["scores"], axis=0),
                        ".--" if is_average else ".-",
                        color=COLOURS[label.removeprefix("IA-")],
                        label=label,
                    )
            axes.set_title(f"{result['data']}, λ = {panel['l2']:.0e}, p = {panel['p']:g}")
            axes.set_yscale("log" if log else "linear")
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    for axes in grid[-1]:
        axes.set_xlabel("Epoch")
    return _finish(figure, grid[0, 0])


def _tracking(results: list[Result]) -> Figure:
    figure, grid = _grid(2, len(results))
    for (values, errors), result in zip(grid.T, results, strict=True):
        t, runs = result["t"], result["runs"]
        for run, colour in zip(
            runs, colormaps["viridis"](np.linspace(0, 0.85, len(runs))), strict=True
        ):
            values.semilogx(t, run["a"][0], color=colour, label=step_label(run))
            values.semilogx(t, run["a_star"][0], "--", color=colour)
            errors.loglog(t, relative_errors(run).mean(axis=0), color=colour)
        values.set_title(f"{result['data']}, λ = {result['l2']:.0e}")
        errors.axhline(0.01, color="black", linestyle=":")
        errors.set_xlabel("Step t")
    grid[0, 0].set_ylabel("$a_t$, and $a^*_t$ dashed")
    grid[1, 0].set_ylabel("Mean relative error")
    return _finish(figure, grid[0, 0])
