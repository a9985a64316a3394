"""Compares load_svmlight's time and peak memory with scikit-learn's loader on generated files.

Usage: python benchmarks/loader.py [--megabytes 30] [--repeats 5]
"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import load_svmlight_file

from noisyvr_jax.datasets.svmlight import load_svmlight

Loader = Callable[[Path], Any]
ValueWriter = Callable[[np.random.Generator, int], list[Any]]

# Name: (columns, entries per row, values).
KINDS: dict[str, tuple[int, int, ValueWriter]] = {
    "Binary click log": (1_000_000, 21, lambda rng, n: [1] * n),
    "Word counts": (50_000, 90, lambda rng, n: rng.geometric(0.4, n).tolist()),
    "Long decimals": (2_000, 50, lambda rng, n: rng.normal(size=n).tolist()),
}


def write_file(path: Path, kind: str, megabytes: float) -> None:
    n_features, n_entries, draw_values = KINDS[kind]
    rng = np.random.default_rng(0)
    size = 0
    with path.open("w") as file:
        while size < megabytes * 1e6:
            indices = np.sort(rng.choice(n_features, n_entries, replace=False)) + 1
            pairs = map("{}:{}".format, indices.tolist(), draw_values(rng, n_entries))
            size += file.write(f"{rng.integers(2)} {' '.join(pairs)}\n")


def seconds(load: Loader, path: Path) -> float:
    start = time.perf_counter()
    load(path)
    return time.perf_counter() - start


def peak_and_result_bytes(load: Loader, path: Path) -> tuple[int, int]:
    tracemalloc.start()
    X, y = load(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak, X.data.nbytes + X.indices.nbytes + X.indptr.nbytes + y.nbytes


def compare(path: Path, repeats: int) -> list[str]:
    # The loaders take turns, so that a busy spell slows both.
    times = [
        (seconds(load_svmlight, path), seconds(load_svmlight_file, path)) for _ in range(repeats)
    ]
    ours, theirs = np.min(times, axis=0)
    peak, result = peak_and_result_bytes(load_svmlight, path)
    their_peak, _ = peak_and_result_bytes(load_svmlight_file, path)
    ratios = (ours / theirs, peak / their_peak, peak / result)
    return [f"{path.stat().st_size / 1e6 / ours:.0f}", *(f"{ratio:.2f}" for ratio in ratios)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, default=30, help="size of each file")
    parser.add_argument("--repeats", type=int, default=5, help="timed loads; the best counts")
    args = parser.parse_args()
    print("| File | MB/s | Time / scikit-learn's | Peak memory / scikit-learn's | Peak / result |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.svm")
        for kind in KINDS:
            write_file(path, kind, args.megabytes)
            print(f"| {' | '.join([kind, *compare(path, args.repeats)])} |", flush=True)


if __name__ == "__main__":
    main()
