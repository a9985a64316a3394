"""Watches a run epoch by epoch, so that each can be printed, and kept after Ctrl-C."""

import argparse
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from noisyvr_jax._hashing import key_from
from noisyvr_jax.exact.kinds import why_inexact
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem, task_of
from noisyvr_jax.training import precision
from noisyvr_jax.training.fit import solve
from noisyvr_jax.training.precision import with_enough_digits
from noisyvr_jax.training.pruning import with_exact_zeros
from noisyvr_jax.training.report import Advice, Outcome, shortfall
from noisyvr_jax.tuning import intercepts

# A certificate can cost several epochs, so the next waits until the run is this much longer.
_CHECK_GROWTH = 1.25
_ADVICE = Advice(more="Pass a larger --epochs.", precision="set JAX_ENABLE_X64=1", l2="--l2")


class Watch:
    """One method's run, as far as it has come. A Newton step counts as an epoch.

    Attributes:
        objectives: F after each epoch, or an estimate from the same perturbations at each.
            The last is that of `params`.
        params: The model, as NumPy arrays; None until an epoch has finished.
        gap: The last certified bound on F − F*.
        shortfall: Why the run did not converge, if it was to.
    """

    def __init__(self, method: str, args: argparse.Namespace, show: Callable[..., None]) -> None:
        self._method, self._args, self._show = method, args, show
        self.objectives: list[float] = []
        self.params: Any = None
        self.gap = math.inf
        self.shortfall: str | None = None

    def run(self, problem_of: Callable[[Any], Problem], X: Any) -> None:
        """Trains on `problem_of(X)`. If float32 is not enough, it starts again from epoch 1."""
        outcome = with_enough_digits(lambda X: self._attempt(problem_of(X)), X, self._args.noise)
        if outcome.result.diverged or not math.isfinite(self.objectives[-1]):
            raise ValueError(
                f"the run diverged in epoch {len(self.objectives)}. Scale the features and labels "
                "to moderate values, or try another --method."
            )
        self.params = jax.device_get(outcome.result.params)
        self.shortfall = shortfall(outcome, _ADVICE)

    def finish(self) -> None:
        """Makes `params` the model to predict with. Its objective may be a little higher."""
        if intercepts.is_wanted(self._problem):
            self.params = intercepts.for_clean_rows(self._problem, self.params)
            self.objectives = [*self.objectives[:-1], float(self._problem.objective(self.params))]
            self._show("final", self.objectives[-1])

    def _attempt(self, problem: Problem) -> Outcome:
        args, key = self._args, key_from(self._args.seed)
        self._problem, self.objectives, next_check = problem, [], 1
        exact = why_inexact(task_of(problem)) is None
        sampling_key = None if exact else jax.random.fold_in(key, 1)

        def observe(params: Params) -> bool:
            nonlocal next_check
            objective = float(problem.objective(params, key=sampling_key))
            self.objectives, self.params = [*self.objectives, objective], params
            if not math.isfinite(objective):
                return True
            self._show(len(self.objectives), objective)
            if args.tol is None or args.epochs is None or len(self.objectives) < next_check:
                return False
            next_check = math.ceil(len(self.objectives) * _CHECK_GROWTH)
            return bool(problem.gap_bound(params) <= args.tol)

        outcome = solve(
            problem,
            self._method,
            key=key,
            epochs=args.epochs,
            batch_size=args.batch_size,
            tol=args.tol if args.epochs is None else None,  # Newton steps would add to --epochs.
            progress=False,
            observer=observe,
        )
        outcome = with_exact_zeros(problem, precision.with_digits_checked(problem, outcome), key)
        answer = outcome.result.params
        if self.objectives and not np.array_equal(answer.coef, self.params.coef, equal_nan=True):
            # Newton steps or pruning have moved it since the last epoch.
            self.objectives[-1] = float(problem.objective(answer, key=sampling_key))
            self._show("final", self.objectives[-1])
        if args.tol is not None:
            self.gap = float(problem.gap_bound(outcome.result.params))
        return outcome


def estimate_optimum(problem: Problem, args: argparse.Namespace) -> float:
    """An exact objective's minimum."""
    result = solve(problem, key=key_from(args.seed)).result
    return float(problem.objective(result.params))
