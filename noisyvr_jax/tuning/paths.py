"""`path`: one fit for each weight of a regulariser, each starting from those before it."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from numpy.typing import ArrayLike

from noisyvr_jax._arrays import select
from noisyvr_jax._progress import progress_bar
from noisyvr_jax._tracing import is_in_trace, is_traced
from noisyvr_jax.epochs.methods import NEWTON, is_auto, needs_zero_start
from noisyvr_jax.exact.evaluation import why_inexact
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.settings import rows_by_name
from noisyvr_jax.training import arguments
from noisyvr_jax.training.fit import complaint, solve
from noisyvr_jax.training.pruning import with_exact_zeros
from noisyvr_jax.training.result import Outcome, short_repr
from noisyvr_jax.tuning import grids

Fit = Callable[[Problem, Params | None], Outcome]
"""Fits a problem from a start."""

Solved = tuple[float, Params]
"""A weight, or the mean of those by column, and the answer there."""

_OPTIONS = (
    "epochs",
    "batch_size",
    "learning_rate",
    "average",
    "sampling",
    "tol",
    "mesh",
    "backend",
)


class PathResult(NamedTuple):
    """The outcome of `path`. Every array has a first axis for the fits, in the weights' order.

    Attributes:
        params: The models.
        l1s: The L1 weights, or None on a path over `l2s`.
        l2s: The values of `l2`, or None on a path over `l1s`.
        converged: As in `FitResult`, and so are `diverged` and `epochs_run`.
    """

    params: Params
    l1s: Array | None
    l2s: Array | None
    converged: Array
    diverged: Array
    epochs_run: Array

    def __repr__(self) -> str:
        return short_repr(self, ("converged", "diverged", "epochs_run"), ("params", "l1s", "l2s"))


def path(
    problem: Problem,
    optimizer: str | optax.GradientTransformation = "auto",
    *,
    key: Array,
    l1s: ArrayLike | None = None,
    l2s: ArrayLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> PathResult:
    """Fits a problem at many weights of L1 or of `l2`: from the largest down, with warm starts.

    A weight takes the place of the problem's own. If that differs by column, the weight multiplies
    it instead, so a column that is unpenalised stays so. `jit`, `vmap` and `jax.grad` work as they
    do through `fit`.

    Args:
        problem: What to minimise.
        optimizer: As for `fit`.
        key: A JAX key.
        l1s: The L1 weights, in any order, or a row of them by column for each fit. A count spaces
            so many geometrically, from the weight that zeroes every penalised coefficient down to
            a thousandth of it, or a hundredth if there are more columns than rows.
        l2s: The same for `l2`. A count goes from a nearly constant model to a nearly free one.
        progress: Whether to show a bar. By default, on long runs in a terminal or notebook.
        **options: `epochs`, `batch_size`, `learning_rate`, `average`, `sampling`, `tol`, `mesh`
            or `backend`, for each fit.

    Returns:
        A `PathResult`. Called directly, `path` warns once if any fit fell short.

    Examples:
        >>> result = nv.path(nv.Problem(X, y, intercept=True), l1s=10, key=key)
        >>> result.params.coef.shape, bool(result.params.coef[0].any())
        ((10, 5), False)
    """
    arguments.check_problem(problem)
    if unknown := sorted(set(options) - set(_OPTIONS)):
        raise TypeError(f"`path` takes no `{unknown[0]}`. Its options are {', '.join(_OPTIONS)}.")
    if (l1s is None) == (l2s is None):
        raise TypeError("Pass either `l1s` or `l2s`: a list of weights, or how many to choose.")
    name = "l1s" if l2s is None else "l2s"
    weights = grid_for(problem, name, l1s if l2s is None else l2s, options.get("backend", "auto"))
    fit = fitter(problem, optimizer, key, **options)
    if is_in_trace() or is_traced((problem, weights, key, options)):
        fits = _fit_path_traced(problem, name, weights, fit)
    else:
        with progress_bar(len(weights), show=progress, unit="fit", leave=False) as bar:
            outcomes = fit_path(problem, name, weights, key, fit, bar.update)
        _warn(problem, outcomes)
        fits = jax.tree.map(lambda *x: np.stack(x), *map(_path_entry, outcomes))
    if not is_traced(weights):
        weights = weights.astype(problem.dtype)
    fits, grid = jax.device_put((fits, weights))
    return fits._replace(l1s=grid) if l2s is None else fits._replace(l2s=grid)


def grid_for(
    problem: Problem, name: str, grid: ArrayLike | None, backend: str = "auto"
) -> grids.Weights:
    """The weights for a user's "l1s" or "l2s"."""
    grid = grids.check_grid(name, rows_by_name(name, grid, problem.column_names))
    if name == "l1s" and not problem.separable_penalty:
        raise ValueError(f"`l1s` would take the place of the problem's penalty, {problem.penalty}.")
    if isinstance(grid, int):
        return (
            grids.l1_grid(problem, grid, backend) if name == "l1s" else grids.l2_grid(problem, grid)
        )
    if grid.shape[1:] not in ((), (problem.width,)):
        raise ValueError(
            f"Each row of `{name}` needs {problem.width} weights, got {grid.shape[1]}."
        )
    return grid


def with_weight(problem: Problem, name: str, weight: grids.Weights) -> Problem:
    """The problem at one of its "l1s" or "l2s"."""
    own = problem.l2 if name == "l2s" else getattr(problem.penalty, "weight", 1)
    weight = weight if np.ndim(weight) else weight * grids.column_factors(own)
    return problem.replace(l2=weight) if name == "l2s" else problem.replace(penalty=L1(weight))


def fit_path(
    problem: Problem,
    name: str,
    weights: grids.Weights,
    key: Array,
    fit: Fit,
    after_fit: Callable[[], object],
    earlier: Sequence[Solved] = (),
) -> list[Outcome]:
    """The outcome at each weight, in NumPy's arrays and without its state. Nothing is traced.

    The first fit starts from the `earlier` answers, which are in order of falling weight.
    """
    sizes, outcomes = np.asarray(_mean_weights(weights)), {}
    found = list(earlier)
    for k in np.argsort(-sizes, stable=True):
        weighted = with_weight(problem, name, weights[k])
        outcome = fit(weighted, _extrapolate(found[-2:], sizes[k]))
        if jax.process_count() == 1:  # Each process would prune by its own rows.
            outcome = with_exact_zeros(weighted, outcome, key)
        result = jax.device_get(outcome.result._replace(state=None))  # type: ignore[arg-type]
        outcomes[k] = outcome._replace(result=result)
        found += [] if result.diverged else [(sizes[k], result.params)]
        after_fit()
    return [outcomes[k] for k in range(len(weights))]


def fitter(
    problem: Problem, optimizer: str | optax.GradientTransformation, key: Array, **options: Any
) -> Fit:
    """`fit` with these options, as a function of the problem and the start.

    Where it can, it takes "newton" for "auto", which would also fill a table that a path discards.
    """
    asks_for_epochs = any(
        x is not None for k, x in options.items() if k not in ("tol", "mesh", "backend")
    )
    if is_auto(optimizer) and not asks_for_epochs and why_inexact(problem.views_as_rows()) is None:
        optimizer = NEWTON
    warm, options = (
        not needs_zero_start(problem, optimizer),
        options | {"key": key, "progress": False},
    )
    return lambda weighted, init: solve(weighted, optimizer, init=init if warm else None, **options)


def _fit_path_traced(problem: Problem, name: str, weights: grids.Weights, fit: Fit) -> PathResult:
    def step(init: Params, weight: Array) -> tuple[Params, PathResult]:
        found = _path_entry(fit(with_weight(problem, name, weight), init))
        return select(found.diverged, init, lax.stop_gradient(found.params)), found

    order = jnp.argsort(-_mean_weights(weights := jnp.asarray(weights)))
    fits = lax.scan(step, problem.zero_params(), weights[order])[1]
    return jax.tree.map(lambda x: x[jnp.argsort(order)], fits)


def _mean_weights(weights: grids.Weights) -> grids.Weights:
    return weights.reshape(len(weights), -1).mean(axis=1)


def _path_entry(outcome: Outcome) -> PathResult:
    result = outcome.result
    flags = result.converged, result.diverged, result.epochs_run
    return PathResult(result.params, None, None, *flags)


def _extrapolate(found: list[Solved], size: float) -> Params | None:
    """A start, extrapolated from the last two answers in log weight. It saves a step in five."""
    if len(found) < 2 or not 0 < size < found[-1][0] < found[-2][0]:
        return found[-1][1] if found else None
    (far_size, far), (near_size, near) = found
    share = min(math.log(near_size / size) / math.log(far_size / near_size), 1)
    return jax.tree.map(lambda a, b: b + share * (b - a) * (b != 0), far, near)


def _warn(problem: Problem, outcomes: list[Outcome]) -> None:
    messages = {k: text for k, x in enumerate(outcomes) if (text := complaint(problem, x))}
    if messages:
        first = min(messages)
        warnings.warn(
            f"{len(messages)} of the {len(outcomes)} fits fell short, the first at index {first}. "
            + messages[first],
            RuntimeWarning,
            stacklevel=3,
        )
