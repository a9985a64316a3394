"""What an epoch costs. Each measure yields the rows of one table."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import optax

import noisyvr_jax as nv
from speed_measures import solvers
from speed_measures.processes import in_new_process, peak_bytes
from speed_measures.solvers import PAPER_STEPS, best_seconds, ours
from speed_measures.tables import Rows
from speed_measures.workloads import NAMES, available, load, problem_of


def _epochs(X: Any) -> int:
    """Enough for about 30 million entries, and at least four."""
    return max(4, round(3e7 / X.size))


def samples(folder: Path | None) -> Rows:
    """Nanoseconds a sample, and ratios. "paper" is `inverse_time`; the rest have default steps."""
    for name in available(NAMES, folder):
        X, y = load(name, folder)
        problem, epochs = problem_of(X, y), _epochs(X)
        calls = {
            "scikit-learn": solvers.sklearn_saga(X, y, epochs),
            "S-SAGA, 1, paper": ours(
                problem, "ssaga", epochs, batch_size=1, learning_rate=PAPER_STEPS
            ),
            "S-SAGA, 1": ours(problem, "ssaga", epochs, batch_size=1),
            "SSAG, 1": ours(problem, "ssag", epochs, batch_size=1),
            "S-SAGA": ours(problem, "ssaga", epochs),
            "SSAG": ours(problem, "ssag", epochs),
            "Taylor": ours(problem, "taylor_saga", epochs),
        }
        if solvers.HAS_CYANURE:
            calls["cyanure"] = solvers.cyanure_miso(X, y, epochs)
        ns = {call: 1e9 * t / (epochs * len(y)) for call, t in best_seconds(calls).items()}
        peer = "cyanure" if solvers.HAS_CYANURE else "scikit-learn"
        pairs = [(call, "scikit-learn") for call in calls if ", 1" in call]
        pairs += [("S-SAGA", peer), ("SSAG", peer), ("Taylor", "S-SAGA")]
        yield (
            {"Data": name}
            | {f"{call}, ns": round(ns[call]) for call in ("scikit-learn", peer, "S-SAGA")}
            | {f"{a} / {b}": ns[a] / ns[b] for a, b in pairs}
        )


def _first_ten(who: str, X: Any, y: Any) -> float:
    if who == "cyanure":
        return solvers.seconds(solvers.cyanure_miso(X, y, 10))
    return solvers.seconds(lambda: ours(problem_of(X, y), "ssaga", 10)())


def first_ten(folder: Path | None) -> Rows:
    """Ten epochs of S-SAGA from arrays, as a first call. Each is the best of three processes."""
    for name in available(NAMES, folder) if solvers.HAS_CYANURE else ():
        own, peer = (
            min(in_new_process(_first_ten, who, *load(name, folder)) for _ in range(3))
            for who in ("ours", "cyanure")
        )
        yield {"Data": name, "cyanure, ms": 1e3 * peer, "Ours / cyanure": own / peer}


def _logistic(z: jax.Array, y: jax.Array) -> jax.Array:
    return jax.nn.softplus(-y * z)


def own_loss(folder: Path | None) -> Rows:
    """Twenty epochs of S-SAGA with the logistic loss as a user's function, against the built-in."""
    for name in available(["polarity", "news20", "a9a"], folder):
        X, y = load(name, folder)
        plain, own = problem_of(X, y), problem_of(X, 2 * y - 1, loss=_logistic)
        calls = {"own": ours(own, "ssaga", 20), "built-in": ours(plain, "ssaga", 20)}
        times, best = best_seconds(calls), plain.objective(ours(plain, "auto", None)().params)
        gaps = {f"Gap, {x}": float(plain.objective(f().params) - best) for x, f in calls.items()}
        yield {"Data": name, "Time / the built-in's": times["own"] / times["built-in"]} | gaps


def variants(folder: Path | None) -> Rows:
    """An epoch on the click log, against the plain logistic epoch that is most like it."""
    X, y = load("click log")
    plain, auc = problem_of(X, y), problem_of(X, y, loss="auc")
    lasso, paper = plain.replace(penalty=nv.L1(1e-6)), {"learning_rate": PAPER_STEPS}
    pairs = {
        "L1 / L2, S-SAGA": (ours(lasso, "ssaga", 3), ours(plain, "ssaga", 3)),
        "L1 / L2, S-SAGA, paper": (
            ours(lasso, "ssaga", 3, **paper),
            ours(plain, "ssaga", 3, **paper),
        ),
        "AUC / logistic, SSAG": (ours(auc, "ssag", 3), ours(plain, "ssag", 3)),
        "Adagrad on AUC / SSAG on AUC": (ours(auc, optax.adagrad(0.1), 3), ours(auc, "ssag", 3)),
        "S-MISO / S-SAGA": (ours(plain, "smiso", 3), ours(plain, "ssaga", 3)),
    }
    for name, (call, baseline) in pairs.items():
        times = best_seconds({"call": call, "baseline": baseline}, 1)
        yield {
            "Epoch": name,
            "Seconds": times["call"] / 3,
            "Ratio": times["call"] / times["baseline"],
        }


def grid(folder: Path | None) -> Rows:
    """Sixteen default fits over `l2` and dropout with one key: under `vmap`, and one by one."""
    l2s, ps = (x.ravel() for x in jnp.meshgrid(jnp.logspace(-6, -3, 4), jnp.linspace(0.1, 0.4, 4)))
    for name in available(NAMES, folder):
        X, y = load(name, folder)
        problem, epochs = problem_of(X, y), max(1, _epochs(X) // 10)

        def solve(problem: nv.Problem, l2: Any, p: Any, epochs: int = epochs) -> nv.Params:
            return ours(problem.replace(l2=l2, noise=nv.Dropout(p)), "auto", epochs)().params

        together = jax.jit(jax.vmap(solve, (None, 0, 0)))
        calls = {
            "vmap": lambda f=together, problem=problem: f(problem, l2s, ps),
            "apart": lambda problem=problem: [
                solve(problem, *x) for x in zip(l2s, ps, strict=True)
            ],
        }
        times = best_seconds(calls, 1)
        yield {"Data": name, "vmap / one by one": times["vmap"] / times["apart"]}


def _time_and_memory(rows: int) -> tuple[float, int]:
    before = peak_bytes()
    call = ours(problem_of(*nv.datasets.make_click_log(rows, 1_000_000, 15)), "auto", 1)
    return best_seconds({"fit": call}, 1)["fit"], peak_bytes() - before


def growth(folder: Path | None) -> Rows:
    """Ten million rows of the click log against one million, each in a new process."""
    small, large = (in_new_process(_time_and_memory, rows) for rows in (10**6, 10**7))
    yield {"Time": large[0] / small[0], "Peak memory": large[1] / small[1]}
