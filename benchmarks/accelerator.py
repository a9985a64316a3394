"""Times default fits, epochs, a chain and a grid on JAX's default device, and on the CPU.

It needs no data file and no install, and ends within eight minutes. Each answer is checked on the
CPU against a certified optimum. The exit status is 1 if one is wrong or missing.
Without the kernels the CPU may run out of time, which shows as NaN and is no failure.
"""

import argparse
import contextlib
import functools
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import jax
import numpy as np
import optax
from speed_measures.tables import print_table

import noisyvr_jax as nv
from noisyvr_jax import kernels

SECONDS = 190  # For each device. The rest is for the checks.
L2S = np.geomspace(1e-2, 1e-4, 8, dtype=np.float32)


@functools.cache
def problem_of(name: str, scale: float) -> nv.Problem:
    """Logistic regression. The large ones have too many entries to be fetched to the host."""
    rows = round(scale * {"small": 20_000, "large": 1_200_000, "dense": 40_000}[name])
    if name != "dense":
        X, y = nv.datasets.make_click_log(rows, max(rows // 4, 100), 15)
        return nv.Problem(X, y, noise=nv.Dropout(0.3), l2=1e-4)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, 512), np.float32) / np.float32(512**0.5)
    y = X @ rng.normal(0, 3, 512) > rng.logistic(size=rows)
    return nv.Problem(X, y, noise=nv.Gaussian(0.01), l2=1e-4)


def fit(problem: nv.Problem, *arguments: Any, **settings: Any) -> nv.Params:
    return nv.fit(problem, *arguments, key=jax.random.key(0), progress=False, **settings).params


@functools.cache
def lazy_chain(rows: int) -> Any:
    return nv.lazy(optax.chain(nv.scale_by_ssaga(rows), optax.adagrad(1.0)))


def chain(problem: nv.Problem) -> nv.Params:
    return fit(problem, lazy_chain(problem.shape[0]), epochs=5, batch_size=64, average=True)


@functools.partial(jax.jit, static_argnames="epochs")
def grid(problem: nv.Problem, epochs: int | None = None) -> nv.Params:
    """The run with the problem's own `l2`, of eight."""
    settings = {} if epochs is None else {"epochs": epochs, "batch_size": 64}
    runs = jax.vmap(lambda l2: fit(problem.replace(l2=l2), **settings))(L2S)
    return jax.tree.map(lambda x: x[-1], runs)


class Work(NamedTuple):
    """A call, and the share of the objective's fall that it may leave."""

    data: str
    call: Callable[[nv.Problem], nv.Params]
    allowed: float


WORKS = {
    "Default fit, small": Work("small", fit, 1e-5),
    'Default fit, small, `backend="jax"`': Work(
        "small", functools.partial(fit, backend="jax"), 1e-5
    ),
    "Default fit, dense": Work("dense", fit, 1e-5),
    "Three epochs, small": Work("small", functools.partial(fit, epochs=3), 1e-2),
    "Five epochs at batch 256, dense": Work(
        "dense", functools.partial(fit, epochs=5, batch_size=256), 1e-2
    ),
    "Five epochs of a `lazy` chain, small": Work("small", chain, 0.15),
    "Eight default fits under `vmap`, small": Work("small", grid, 1e-5),
    "Eight runs of five epochs, small": Work("small", functools.partial(grid, epochs=5), 1e-2),
    "Default fit, large": Work("large", fit, 1e-5),
}


def measure(folder: Path, scale: float) -> None:
    """Stores each work's answer, with the seconds of its first call and of its second."""
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}", flush=True)
    for number, work in enumerate(WORKS.values()):
        problem, times = problem_of(work.data, scale), []
        for _ in range(2):
            began, params = time.perf_counter(), jax.device_get(work.call(problem))
            times.append(time.perf_counter() - began)
        (folder / str(number)).write_bytes(pickle.dumps((params, times)))


def measured(environment: dict[str, str], scale: float) -> dict[int, Any]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, __file__, "--scale", str(scale), "--store", folder]
        with contextlib.suppress(subprocess.TimeoutExpired):
            subprocess.run(command, env=os.environ | environment, timeout=SECONDS, check=False)
        return {int(x.name): pickle.loads(x.read_bytes()) for x in Path(folder).iterdir()}


def share_left(problem: nv.Problem, params: nv.Params, best: nv.Params) -> float:
    """An upper bound on (F − F*)/(F₀ − F*)."""
    first, value, least = (problem.objective(x) for x in (problem.init_params(), params, best))
    return float((value - least + problem.gap_bound(best)) / (first - least))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="a factor on the numbers of rows")
    parser.add_argument("--store", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.store:
        return measure(args.store, args.scale)

    print("The kernels are", "not built." if kernels.extension is None else "built.", flush=True)
    places = {"Device": {}, "CPU": {"JAX_PLATFORMS": "cpu"}}
    runs = {place: measured(environment, args.scale) for place, environment in places.items()}
    jax.config.update("jax_platforms", "cpu")
    best = functools.cache(lambda name: fit(problem_of(name, args.scale), tol=1e-7))
    rows, failed = [], False
    for number, (name, work) in enumerate(WORKS.items()):
        rows.append({"Work": name})
        for place, run in runs.items():
            (params, times), left = run.get(number, (None, [np.nan] * 2)), np.nan
            if params is not None:
                left = share_left(problem_of(work.data, args.scale), params, best(work.data))
            is_excused = params is None and place == "CPU" and kernels.extension is None
            failed |= (fails := not (left <= work.allowed or is_excused))
            rows[-1] |= {f"{place}, first, s": times[0], f"{place}, later, s": times[1]}
            rows[-1][f"{place}, left"] = f"{left:.0e}" + ": failed" * fails
    print_table(rows)
    sys.exit(int(failed))


if __name__ == "__main__":
    main()
