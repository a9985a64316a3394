"""The paper's protocol: tune each method's step on a grid, then repeat the best run."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

import noisyvr_jax as nv

Score = Callable[[nv.Params], float]

DROPOUT = 0.3
GRID_SIZE = 10
ADAGRAD_RATES = (1e-3, 5e-3, 1e-2, 5e-2, 0.1, 0.5, 1.0, 5.0)
LABELS = {
    "sgd": "SGD",
    "smiso": "S-MISO",
    "ssag": "SSAG",
    "ssaga": "S-SAGA",
    "adagrad": "Adagrad",
    "ssag_adagrad": "SSAG-Adagrad",
}
ADAPTIVE = ("adagrad", "ssag_adagrad")


@dataclasses.dataclass(frozen=True)
class Settings:
    """The command's flags; see its `--help`."""

    epochs: int
    repeats: int
    l2s: tuple[float, ...]
    dropouts: tuple[float, ...]
    chunk: int
    score_dtype: str
    adagrad_batch: int
    tracking_steps: int

    @property
    def middle_l2(self) -> float:
        return sorted(self.l2s)[len(self.l2s) // 2]

    @property
    def checkpoints(self) -> list[int]:
        """The epochs after which the exact objective is taken, since it costs several epochs."""
        return sorted({round(epoch) for epoch in np.geomspace(1, self.epochs, 10).tolist()})

    @property
    def keys(self) -> list[Array]:
        """One for each repeat. Key 0 is kept for tuning."""
        return [jax.random.key(seed) for seed in range(1, self.repeats + 1)]


def default_l2s(rows: int) -> tuple[float, ...]:
    """The powers of ten nearest 10/n, 1/n and 0.1/n: on the paper's data, 1e-6, 1e-7 and 1e-8."""
    middle = round(-math.log10(rows))
    return tuple(float(f"1e{middle + shift}") for shift in (1, 0, -1))


def gamma_grid(problem: nv.Problem) -> list[float]:
    """Powers of ten and five times those, up to the first that passes 100(n + L/λ)."""
    top = 100 * (problem.shape[0] + float(nv.smoothness(problem)) / problem.l2)
    ladder = [factor * 10.0**power for power in range(30) for factor in (1, 5)][1:]
    stop = int(np.searchsorted(ladder, top)) + 1
    return ladder[max(0, stop - GRID_SIZE) : stop]


def run(
    problem: nv.Problem,
    method: str,
    setting: Any,
    key: Array,
    epochs: int,
    batch_size: int = 1,
    resume: nv.FitResult | None = None,
) -> nv.FitResult:
    """One run, which yields both the last and the averaged iterate.

    `setting` is γ, or Adagrad's learning rate.
    """
    if method in ADAPTIVE:
        first = optax.identity() if method == "adagrad" else nv.scale_by_ssag(problem.feature_mean)
        chain = optax.chain(first, optax.adagrad(setting, initial_accumulator_value=0.0))
        optimizer, options = nv.lazy(chain), {}
    else:
        c = 2 * problem.shape[0] if method == "smiso" else 2 / problem.l2
        optimizer, options = method, {"learning_rate": nv.inverse_time(c, setting), "average": True}
    return nv.fit(
        problem,
        optimizer,
        key=key,
        epochs=epochs,
        batch_size=batch_size,
        sampling="uniform",
        resume=resume,
        **options,
    )


_run = jax.jit(run, static_argnames=("method", "epochs", "batch_size"))


@functools.partial(jax.jit, static_argnames=("method", "epochs", "batch_size"))
def _run_grid(
    problem: nv.Problem, method: str, grid: Array, key: Array, epochs: int, batch_size: int
) -> dict[bool, Array]:
    """The final coefficients, by whether they are averaged. One key lets runs share their draws."""
    result = jax.vmap(lambda setting: run(problem, method, setting, key, epochs, batch_size))(grid)
    return {False: result.last_params.coef, True: result.params.coef}


def compare(
    problem: nv.Problem,
    methods: tuple[str, ...],
    objective: Score,
    score: Score,
    checkpoints: Sequence[int],
    settings: Settings,
) -> dict[str, Any]:
    """Each method's `score` after the epochs in `checkpoints`, at the lowest final `objective`.

    The last and the averaged iterate ("IA-", as in the paper) are tuned separately. A grid whose
    largest value is the best grows by a factor of ten.
    """
    curves = {}
    for method in methods:
        adagrad = method in ADAPTIVE
        grid = list(ADAGRAD_RATES) if adagrad else gamma_grid(problem)
        batch_size = settings.adagrad_batch if adagrad else 1
        finals = _tune(problem, method, grid, batch_size, objective, settings)
        if not all(np.isfinite(values).any() for values in finals.values()):
            raise ValueError(f"{LABELS[method]} diverged on its whole grid, at λ = {problem.l2:g}.")
        if any(np.argmin(values) == len(grid) - 1 for values in finals.values()):
            beyond = [10 * setting for setting in grid[-2:]]
            more = _tune(problem, method, beyond, batch_size, objective, settings)
            grid, finals = grid + beyond, {form: finals[form] + more[form] for form in finals}
        best = {averaged: grid[int(np.argmin(values))] for averaged, values in finals.items()}
        scores: dict[bool, list[float]] = {averaged: [] for averaged in best}
        for setting in set(best.values()):
            for result in _repeat(problem, method, setting, batch_size, checkpoints, settings):
                for averaged in (form for form in best if best[form] == setting):
                    scores[averaged].append(
                        score(result.params if averaged else result.last_params)
                    )
        for averaged, setting in best.items():
            curves["IA-" * averaged + LABELS[method]] = {
                "setting": setting,
                "grid": grid,
                "grid_objectives": finals[averaged],
                "scores": np.reshape(scores[averaged], (settings.repeats, -1)).tolist(),
            }
    return {"l2": problem.l2, "epochs": list(checkpoints), "curves": curves}


def _tune(
    problem: nv.Problem,
    method: str,
    grid: list[float],
    batch_size: int,
    objective: Score,
    settings: Settings,
) -> dict[bool, list[float]]:
    """The final objective at each grid point, by whether the iterate is averaged."""
    at_zero = objective(problem.init_params())

    def value(coef: np.ndarray) -> float:
        # The regulariser alone rules out a run that blew up, whose exact objective is slow.
        with np.errstate(over="ignore", invalid="ignore"):
            plausible = problem.l2 / 2 * (coef @ coef) <= 10 * at_zero
        return objective(nv.Params(coef)) if plausible else math.inf

    finals: dict[bool, list[float]] = {False: []} if method in ADAPTIVE else {False: [], True: []}
    for first in range(0, len(grid), settings.chunk):
        chunk = np.asarray(grid[first : first + settings.chunk])
        coefs = _run_grid(problem, method, chunk, jax.random.key(0), settings.epochs, batch_size)
        for averaged, values in finals.items():
            values.extend(map(value, np.asarray(coefs[averaged])))
    return finals


def _repeat(
    problem: nv.Problem,
    method: str,
    setting: float,
    batch_size: int,
    checkpoints: Sequence[int],
    settings: Settings,
) -> Iterator[nv.FitResult]:
    """The result at each checkpoint of each repeat."""
    for key in settings.keys:
        result = _run(problem, method, setting, key, 0, batch_size)
        for epoch in range(1, settings.epochs + 1):
            result = _run(problem, method, setting, key, 1, batch_size, result)
            if epoch in checkpoints:
                yield result
