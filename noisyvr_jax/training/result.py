"""What `fit` returns. These names and fields are a stored format: checkpoints depend on them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from noisyvr_jax._checks import is_traced
from noisyvr_jax.optimizers.averaging import AverageState
from noisyvr_jax.problems.params import Params


class FitState(NamedTuple):
    """All that a run needs to go on.

    Attributes:
        optimizer: The method's own state.
        average: The average of the iterates, if `fit` keeps one.
        weight: The sum of the averaging weights so far. Where a stall has damped the default
            steps it is minus the damping, and the sum follows from `step`.
        step: Steps taken since the first start.
        epoch: Epochs run since the first start.
        shape: The problem's (rows, columns).
    """

    optimizer: Any
    average: AverageState | None
    weight: Array
    step: Array
    epoch: Array
    shape: Array


class FitResult(NamedTuple):
    """The outcome of `fit`, a pytree of arrays.

    Attributes:
        params: The answer: the average of the iterates when averaging, and otherwise the last.
        last_params: The last iterate.
        state: What `resume` needs. `state.epoch` and `state.step` count from the first start.
        history: `monitor`'s value after each of this call's epochs, NaN after an early stop.
            None without a monitor.
        epochs_run: How many epochs this call ran, or if it ran none, how many Newton steps.
        diverged: Whether the parameters are not finite, or are far worse than at the start.
        converged: Whether `tol` was certified, or a run without `epochs` reached the optimum.
    """

    params: Params
    last_params: Params
    state: FitState
    history: Any
    epochs_run: Array
    diverged: Array
    converged: Array

    def __repr__(self) -> str:
        return short_repr(self, ("converged", "diverged", "epochs_run"), ("params", "history"))


def short_repr(result: Any, flags: tuple[str, ...], arrays: tuple[str, ...]) -> str:
    """The values of some fields, the shapes of some more, and the names of the others."""

    def shape(x: Any) -> str:
        return f"{x.dtype}{list(x.shape)}" if hasattr(x, "dtype") else f"{x!r:.30}"

    def value(x: Any) -> str:
        is_known = isinstance(x, jax.Array | np.ndarray | np.generic) and not is_traced(x)
        if not is_known or not getattr(x, "is_fully_replicated", True) or not x.size:
            return shape(x)
        if x.size <= 4:
            return str(np.asarray(x).tolist())
        x = np.asarray(x)
        return f"<{x.sum()} of {x.size}>" if x.dtype == bool else f"<{x.min()} to {x.max()}>"

    def outline(tree: Any) -> str:
        if isinstance(tree, Params):
            return f"Params(coef={shape(tree.coef)}, intercept={shape(tree.intercept)})"
        return shape(tree) if tree is None or hasattr(tree, "dtype") else "..."

    lines = [", ".join(f"{name}={value(getattr(result, name))}" for name in flags)]
    lines += [f"{name}={outline(getattr(result, name))}" for name in arrays]
    if others := [f"{name}=..." for name in result._fields if name not in flags + arrays]:
        lines.append(", ".join(others))
    start = f"{type(result).__name__}("
    return start + f",\n{' ' * len(start)}".join(lines) + ")"
