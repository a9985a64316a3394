"""Trains on click logs of the paper's two shapes, each method in a new process. Needs 24 GiB."""

import argparse
import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse
from speed_measures.processes import in_new_process, peak_bytes
from speed_measures.solvers import ours, seconds
from speed_measures.tables import print_table

import noisyvr_jax as nv

SHAPES = {"avazu-app": (12_642_186, 1_000_000, 15), "kddb": (19_264_097, 29_890_095, 29)}
METHODS = ("sgd", "ssag", "ssaga", "taylor_saga")
MIB = 2**20


def generate(name: str, unequal: bool, folder: Path) -> None:
    X, y = nv.datasets.make_click_log(*SHAPES[name])
    X.data[0] *= 1 + unequal
    scipy.sparse.save_npz(folder / "X.npz", X, compressed=False)
    np.save(folder / "y.npy", y.astype(np.int8))


def train(method: str, folder: Path) -> dict[str, Any]:
    """The caller's matrix stays in memory throughout, beside the problem's copy."""
    runtime = peak_bytes()
    X, y = scipy.sparse.load_npz(folder / "X.npz"), np.load(folder / "y.npy")
    problem = nv.Problem(X, y, noise=nv.Dropout(0.3), l2=1e-8)
    result = ours(problem, method, 1)()
    assert not result.diverged
    state = sum(x.nbytes for x in jax.tree.leaves(result.state.optimizer))
    del result
    set_up = seconds(ours(problem, method, 0))
    return {
        "set-up": set_up,
        "epoch": seconds(ours(problem, method, 1)) - set_up,
        "peak": peak_bytes(),
        "runtime": runtime,
        "csr": X.data.nbytes + X.indices.nbytes + X.indptr.nbytes,
        "state": state + (method == "ssag") * X.shape[1] * X.dtype.itemsize,  # x̃ is recomputed.
    }


def default_call(folder: Path, l2: float) -> dict[str, Any]:
    X, y = scipy.sparse.load_npz(folder / "X.npz"), np.load(folder / "y.npy")
    problem = nv.Problem(X, y, noise=nv.Dropout(0.3), l2=l2)
    took = seconds(ours(problem, "auto", None, average=None))
    return {"Seconds": round(took), "Peak, MiB": round(peak_bytes() / MIB)}


def measure_default(name: str, unequal: bool, l2: float) -> Iterator[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(generate, name, unequal, Path(folder))
        yield {"Shape": name} | in_new_process(default_call, Path(folder), l2)


def measure(name: str, unequal: bool, methods: list[str]) -> Iterator[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(generate, name, unequal, Path(folder))
        for method in methods:
            run = in_new_process(train, method, Path(folder))
            yield {
                "Shape": name,
                "Method": method,
                "Set-up, s": round(run["set-up"]),
                "Epoch, s": round(run["epoch"]),
                "Peak, MiB": round(run["peak"] / MIB),
                "Peak / CSR": run["peak"] / run["csr"],
                "Less the idle runtime and the state": (run["peak"] - run["runtime"] - run["state"])
                / run["csr"],
                "State beyond SGD's, MiB": f"{run['state'] / MIB:.1f}",
            }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--unequal", action="store_true", help="make the entries' values differ")
    parser.add_argument("--default", type=float, metavar="L2", help="time the default call instead")
    args = parser.parse_args()
    rows = functools.partial(measure, methods=args.methods)
    if args.default is not None:
        rows = functools.partial(measure_default, l2=args.default)
    print_table(row for name in args.shapes for row in rows(name, args.unequal))


if __name__ == "__main__":
    main()
