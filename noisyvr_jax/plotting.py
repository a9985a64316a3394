"""Plots of runs and of searches. They need the extra `plot`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

try:
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "Plots need matplotlib, which the extra `plot` installs. Or run: pip install matplotlib"
    ) from error

__all__ = ["plot_convergence", "plot_scores"]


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


def plot_scores(search: Any, *, ax: Axes | None = None) -> Axes:
    """Draws a search's mean score against `l2`, one curve a noise, with a star on its choice.

    Args:
        search: A fitted `NoisyClassifierCV` or `NoisyRegressorCV`. A band shows the standard
            error over its folds.
        ax: Where to draw. By default, in a new pyplot figure.

    Returns:
        The axes.
    """
    if not hasattr(search, "scores_"):
        raise TypeError("`search` must be a fitted `NoisyClassifierCV` or `NoisyRegressorCV`.")
    ax, order = ax or _new_axes(), np.argsort(search.l2s_)
    l2s = search.l2s_[order]
    for noise, scores in zip(search.noises_, search.scores_[:, order], strict=True):
        mean, error = scores.mean(axis=1), scores.std(axis=1) / max(scores.shape[1] - 1, 1) ** 0.5
        (line,) = ax.plot(l2s, mean, marker=".", label=str(noise or "no noise"))
        ax.fill_between(l2s, mean - error, mean + error, color=line.get_color(), alpha=0.2, lw=0)
    ax.plot(search.l2_, search.best_score_, "k*", markersize=12)
    if l2s[0] > 0:
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=np.min(l2s, where=l2s > 0, initial=1))
    ax.set(xlabel="l2", ylabel=search.scoring if isinstance(search.scoring, str) else "score")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def _new_axes() -> Axes:
    # Importing pyplot picks a back end, which a caller with its own figure does not need.
    import matplotlib.pyplot as plt

    return plt.figure(layout="constrained").add_subplot()
