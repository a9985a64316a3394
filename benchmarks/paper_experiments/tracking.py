"""How closely SSAG's a_t follows the best coefficient, a* = E[φ′·‖x̂‖²] / E‖x̂‖²."""

from typing import Any

import jax
import numpy as np
import optax
from jax import Array
from scipy.special import expit

import noisyvr_jax as nv
from paper_experiments.data import Data
from paper_experiments.protocol import DROPOUT, Settings

PERTURBATIONS = 5
# The paper does not give this experiment's step, and the error depends on it.
SLOWDOWNS = (1, 10, 100, 1000)


def track(data: Data, settings: Settings) -> dict[str, Any]:
    """Runs with Theorem 1's schedule, whose first step is 1/L, and with smaller first steps."""
    problem = nv.Problem(data.X, data.y, noise=nv.Dropout(DROPOUT), l2=settings.middle_l2)
    theorem = nv.theorem_schedule(problem, "ssag")
    times = np.unique(np.geomspace(2, settings.tracking_steps + 1, 30).round().astype(int)).tolist()
    runs = []
    for slowdown in SLOWDOWNS:
        schedule = nv.inverse_time(theorem.c, slowdown * (theorem.gamma + 1) - 1)
        runs.append({"slowdown": slowdown, **_follow(data, problem, schedule, times, settings)})
    return {"l2": problem.l2, "t": times, "runs": runs}


def relative_errors(run: dict[str, Any]) -> np.ndarray:
    """|a_t − a*_t| / |a*_t|, by repeat and time."""
    return np.abs(np.divide(run["a"], run["a_star"]) - 1)


def step_label(run: dict[str, Any]) -> str:
    return f"η₁ = {1 / run['slowdown']:g}/L"


def _follow(
    data: Data, problem: nv.Problem, schedule: optax.Schedule, times: list[int], settings: Settings
) -> dict[str, Any]:
    """Runs the transformation, since `fit` stops only between epochs. A step costs O(d)."""
    mean = problem.feature_mean
    rng, estimates, targets = np.random.default_rng(0), [], []
    for key in settings.keys:
        params, done = problem.init_params(), 0
        state = nv.ssag(schedule, mean).init(params)
        for t in times:  # a_t and a*_t are those of θ_{t−1}.
            params, state = _advance(problem, schedule, mean, key, (params, state), done, t - 1)
            done = t - 1
            a_tilde, s = (float(optax.tree.get(state, name)) for name in ("a_tilde", "s"))
            estimates.append(a_tilde / s if s > 0 else 0.0)
            targets.append(_best_coefficient(data, np.asarray(params.coef), rng))
    return {
        "a": np.reshape(estimates, (-1, len(times))).tolist(),
        "a_star": np.reshape(targets, (-1, len(times))).tolist(),
    }


@jax.jit
def _advance(
    problem: nv.Problem,
    schedule: optax.Schedule,
    mean: nv.Params,
    key: Array,
    carry: Any,
    first: int,
    stop: int,
) -> Any:
    optimizer = nv.ssag(schedule, mean)

    def step(count: Array, carry: Any) -> Any:
        params, state = carry
        grads, extras = problem.sample_grad(params, jax.random.fold_in(key, count))
        updates, state = optimizer.update(grads, state, params, **extras)
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(first, stop, step, carry)


def _best_coefficient(data: Data, coef: np.ndarray, rng: np.random.Generator) -> float:
    """a*, from five perturbations of every row, with the labels folded into the rows."""
    moment = total = 0.0
    for _ in range(PERTURBATIONS):
        noisy = data.X.copy()
        noisy.data *= (rng.random(noisy.nnz) >= DROPOUT) / (1 - DROPOUT)
        slopes = -expit(-data.y * (noisy @ coef))
        noisy.data **= 2
        squares = noisy @ np.ones(len(coef))
        moment, total = moment + slopes @ squares, total + squares.sum()
    return float(moment / total)
