"""Times `lazy` chains on a click log, beside `nv.ssaga` alone and the dense chains."""

import argparse
import functools
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import optax
from speed_measures.processes import in_new_process, peak_bytes
from speed_measures.solvers import best_seconds, seconds
from speed_measures.tables import print_table

import noisyvr_jax as nv

BATCH, EPOCHS, NOISE = 64, 5, nv.Dropout(0.3)
KDDB = 19_264_097, 29_890_095, 29
ADAGRAD = functools.partial(optax.adagrad, initial_accumulator_value=0.0)
STEPS: dict[str, tuple[Any, tuple[float, ...]]] = {
    "Adagrad": (ADAGRAD, (0.05, 0.1, 0.2)),
    "Adam": (optax.adam, (0.0015, 0.002, 0.003, 0.004, 0.006)),
}


def click_problem(rows: int, columns: int) -> nv.Problem:
    return nv.Problem(*nv.datasets.make_click_log(rows, columns), noise=NOISE, l2=1 / rows)


def make_chain(rows: int, name: str, rate: Any, clipped: bool) -> optax.GradientTransformation:
    clip = optax.clip_by_global_norm(1.0) if clipped else optax.identity()
    return optax.chain(nv.scale_by_ssaga(rows), clip, STEPS[name][0](rate))


def train(problem: nv.Problem, optimizer: Any, epochs: int = EPOCHS) -> nv.FitResult:
    return nv.fit(problem, optimizer, key=jax.random.key(0), epochs=epochs, batch_size=BATCH)


def compare(rows: int, columns: int) -> Iterator[dict[str, Any]]:
    problem, wider = click_problem(rows, columns), click_problem(rows, 10 * columns)
    best = problem.objective(nv.fit(problem, key=jax.random.key(1)).params)
    for name, clipped in itertools.product(STEPS, (False, True)):
        chains = [make_chain(rows, name, rate, clipped) for rate in STEPS[name][1]]
        lazy = nv.lazy(chains[0])
        calls = {
            "alone": (problem, nv.ssaga(1.0, rows)),
            "lazy": (problem, lazy),
            "set-up": (problem, lazy, 0),
            "wider": (wider, lazy),
            "wider set-up": (wider, lazy, 0),
        }
        times = best_seconds({k: functools.partial(train, *x) for k, x in calls.items()}, 5)
        steps = times["lazy"] - times["set-up"], times["wider"] - times["wider set-up"]
        gaps = [problem.objective(train(problem, nv.lazy(x)).params) - best for x in chains]
        with warnings.catch_warnings(action="ignore"):  # That the dense chain is slow.
            dense_gaps = [problem.objective(train(problem, x).params) - best for x in chains]
            dense = seconds(functools.partial(train, problem, chains[0]))
        yield {
            "S-SAGA with": name + ", clipped" * clipped,
            "Lazy, s": times["lazy"],
            "Dense, s": dense,
            "Lazy / nv.ssaga": times["lazy"] / times["alone"],
            "A step, with ten times the columns": steps[1] / steps[0],
            "Gap at the best rate": f"{min(gaps):.1e}",
            "Over the dense chain's, at its best": float(min(gaps) / min(dense_gaps)),
        }


def kddb_epoch() -> dict[str, Any]:
    problem = nv.Problem(*nv.datasets.make_click_log(*KDDB), loss="auc", noise=NOISE, l2=1e-8)
    lazy = nv.lazy(optax.chain(nv.scale_by_ssag(problem.feature_mean), ADAGRAD(0.1)))
    return {
        "Work": "SSAG with Adagrad on AUC, kddb's shape",
        "Set-up, compiling and an epoch, s": round(seconds(lambda: train(problem, lazy, 1))),
        "Peak, GiB": peak_bytes() / 2**30,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=131_072)
    parser.add_argument("--columns", type=int, default=10**6)
    parser.add_argument("--kddb", action="store_true", help="the paper's largest shape instead")
    args = parser.parse_args()
    print_table([in_new_process(kddb_epoch)] if args.kddb else compare(args.rows, args.columns))


if __name__ == "__main__":
    main()
