"""Runs `fit` one epoch at a time, so that each can be printed, and kept after Ctrl-C."""

import argparse
import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax

from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.training.fit import fit

# A certificate can cost several epochs, so the next waits until the run is this much longer.
_CHECK_GROWTH = 1.25


class Epoch(NamedTuple):
    """Where a run stands after an epoch.

    Attributes:
        params: The model, as NumPy arrays.
        objective: F, or an estimate from the same perturbations at every epoch.
        gap: The certified bound on F − F*, or infinity if it was not computed.
    """

    params: Params
    objective: float
    gap: float


def run(problem: Problem, method: str, args: argparse.Namespace) -> Iterator[Epoch]:
    """Yields `args.epochs` epochs. Together they are exactly one longer call of `fit`."""
    key = jax.random.key(args.seed)
    result, next_check = None, 1
    for epoch in range(1, args.epochs + 1):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The run diverged")
            result = fit(
                problem,
                method,
                key=key,
                epochs=1,
                batch_size=args.batch_size,
                resume=result,
                progress=False,
            )
        objective = math.nan
        if not result.diverged:
            objective = float(problem.objective(result.params, key=jax.random.fold_in(key, 1)))
        if not math.isfinite(objective):
            raise ValueError(
                f"the run diverged in epoch {epoch}. Scale the features and labels to moderate "
                "values, or try another --method."
            )
        gap = math.inf
        if args.tol is not None and epoch in (next_check, args.epochs):
            gap = float(problem.gap_bound(result.params))
            next_check = math.ceil(epoch * _CHECK_GROWTH)
        yield Epoch(jax.device_get(result.params), objective, gap)


def estimate_optimum(problem: Problem, args: argparse.Namespace) -> float:
    """An exact objective's minimum, as far as a much longer run of the best method finds it."""
    result = fit(problem, key=jax.random.key(args.seed), epochs=10 * args.epochs)
    return float(problem.objective(result.params))
