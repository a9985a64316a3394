"""Plots of runs, paths and searches. They need the extra `plot`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from noisyvr_jax.tuning.paths import PathResult

try:
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "Plots need matplotlib, which the extra `plot` installs. Or run: pip install matplotlib"
    ) from error

if TYPE_CHECKING:  # Plots do not need scikit-learn.
    from noisyvr_jax.estimators import NoisyClassifierCV, NoisyRegressorCV

__all__ = ["plot_convergence", "plot_path", "plot_scores"]

_MAX_LABELS = 10  # The number of colours in Matplotlib's cycle.


def plot_convergence(
    histories: Mapping[str, ArrayLike],
    *,
    optimum: float | None = None,
    ylabel: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws one curve a run, against the epoch.

    Args:
        histories: For each label, a value after each epoch, such as `FitResult.history`. Several
            runs, of shape (runs, epochs), are drawn as their median in a band from least to most.
        optimum: F*. If it is given, the plot shows F − F* on a logarithmic axis, and leaves out
            values that are not above F*.
        ylabel: What the values are, if not the objective.
        ax: Where to draw. By default, in a new pyplot figure.

    Returns:
        The axes.

    Examples:
        >>> from noisyvr_jax.plotting import plot_convergence
        >>> ax = plot_convergence({"SGD": [0.5, 0.42, 0.41]}, optimum=0.4)
        >>> ax.get_yscale()
        'log'
    """
    if not isinstance(histories, Mapping):
        raise TypeError("`histories` must be a dict from labels to values, as {'SGD': history}.")
    curves = {label: np.asarray(values, float) for label, values in histories.items()}
    for label, values in curves.items():
        if values.ndim not in (1, 2):
            raise ValueError(
                f"The history of {label!r} must have shape (epochs,) or (runs, epochs), got "
                f"{values.shape}. `fit` keeps a history only when it is given a `monitor`."
            )
    ax = ax or _new_axes()
    for label, values in curves.items():
        runs = np.atleast_2d(values) - (0 if optimum is None else float(optimum))
        epochs = np.arange(1, runs.shape[1] + 1)
        (line,) = ax.plot(epochs, np.median(runs, axis=0), marker=".", label=label)
        if len(runs) > 1:
            band = runs.min(axis=0), runs.max(axis=0)
            ax.fill_between(epochs, *band, color=line.get_color(), alpha=0.2, linewidth=0)
    if optimum is not None:
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="epoch", ylabel=ylabel or ("objective" if optimum is None else "F − F*"))
    ax.xaxis.set_major_locator(
        MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    )
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def plot_path(
    result: PathResult, *, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draws each coefficient against the weight, one curve for each that is ever not zero.

    Args:
        result: What `path` returned.
        names: Those of the columns. A legend then names the ten largest coefficients.
        ax: Where to draw. By default, in a new pyplot figure.

    Returns:
        The axes.

    Examples:
        >>> from noisyvr_jax.plotting import plot_path
        >>> plot_path(nv.path(nv.Problem(X, y), l1s=5, key=key)).get_xlabel()
        'l1'
    """
    if not isinstance(result, PathResult):
        raise TypeError(f"`result` must come from `path`, got {type(result).__name__}.")
    coef = np.asarray(result.params.coef)
    if names is not None and len(names) != coef.shape[1]:
        raise ValueError(f"There are {coef.shape[1]} columns, but {len(names)} `names`.")
    ax, name = ax or _new_axes(), "l1" if result.l2s is None else "l2"
    weights, order = _weight_axis(ax, name, getattr(result, f"{name}s"))
    curves = coef[order].reshape(len(coef), -1)
    sizes = np.abs(np.nan_to_num(curves)).max(axis=0)
    shown = np.argsort(-sizes, stable=True)[: np.count_nonzero(sizes)]
    lines = ax.plot(weights, curves[:, shown]) if len(shown) else ax.plot(weights, 0 * weights)
    if names is not None and len(shown):
        for line, place in zip(lines[:_MAX_LABELS], shown, strict=False):
            column, *output = np.unravel_index(place, coef.shape[1:])
            line.set_label(str(np.asarray(names)[column]) + "".join(f" ({k})" for k in output))
        ax.legend()
    ax.set_ylabel("coefficient")
    return ax


def plot_scores(search: "NoisyClassifierCV | NoisyRegressorCV", *, ax: Axes | None = None) -> Axes:
    """Draws a search's mean score against `l2`, one curve a noise, with a star on its choice.

    A search over several `l1s` is drawn against those, at the `l2` that it chose.

    Args:
        search: A fitted `NoisyClassifierCV` or `NoisyRegressorCV`. A band shows the standard
            error over its folds.
        ax: Where to draw. By default, in a new pyplot figure.

    Returns:
        The axes.
    """
    if not hasattr(search, "scores_"):
        raise TypeError("`search` must be a fitted `NoisyClassifierCV` or `NoisyRegressorCV`.")
    ax, name, table = ax or _new_axes(), "l2", search.scores_
    if table.ndim == 4 and table.shape[2] > 1:
        chosen = [np.array_equal(x, search.l2_) for x in search.l2s_].index(True)
        name, table = "l1", table[:, chosen]
    elif table.ndim == 4:
        table = table[:, :, 0]
    weights, order = _weight_axis(ax, name, getattr(search, f"{name}s_"))
    for noise, scores in zip(search.noises_, table[:, order], strict=True):
        mean, error = scores.mean(axis=1), scores.std(axis=1) / max(scores.shape[1] - 1, 1) ** 0.5
        (line,) = ax.plot(weights, mean, marker=".", label=str(noise or "no noise"))
        ax.fill_between(
            weights, mean - error, mean + error, color=line.get_color(), alpha=0.2, lw=0
        )
    ax.plot(np.mean(getattr(search, f"{name}_")), search.best_score_, "k*", markersize=12)
    ax.set_ylabel(search.scoring if isinstance(search.scoring, str) else "score")
    ax.legend()
    return ax


def _weight_axis(ax: Axes, name: str, grid: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Sets up a logarithmic x axis. Gives the sorted weights, or their means, and their order."""
    weights = np.asarray(grid, float)
    weights = weights.reshape(len(weights), -1).mean(axis=1)
    if weights.min() > 0:
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=np.min(weights, where=weights > 0, initial=1))
    ax.set_xlabel(name)
    ax.grid(alpha=0.3)
    return np.sort(weights), np.argsort(weights)


def _new_axes() -> Axes:
    # Importing pyplot picks a back end, which a caller with its own figure does not need.
    import matplotlib.pyplot as plt

    return plt.figure(layout="constrained").add_subplot()
