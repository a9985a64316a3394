"""What `fit` returns. These names and fields are a stored format: checkpoints depend on them."""

from typing import Any, NamedTuple

from jax import Array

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
