"""Draws the gap by epoch: the defaults against the paper's methods, each with its best γ."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
from paper_experiments.protocol import LABELS
from paper_experiments.reference import EPOCHS, L2, METHODS, REFERENCES
from speed_measures.workloads import load, problem_of

import noisyvr_jax as nv
from noisyvr_jax.plotting import plot_convergence


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of avazu10k.svm.gz")
    parser.add_argument("output", type=Path)
    args = parser.parse_args()
    problem, known = problem_of(*load("avazu10k", args.data)), REFERENCES["avazu10k"]
    shared = {"key": jax.random.key(0), "epochs": EPOCHS, "monitor": problem.objective}
    histories = {}
    for method, gamma in zip(METHODS, known.gammas, strict=True):
        rate = nv.inverse_time(2 / L2, gamma)
        result = nv.fit(problem, method, learning_rate=rate, sampling="uniform", **shared)
        histories[f"{LABELS[method]}, tuned and averaged"] = result.history
    histories["Default epochs"] = nv.fit(problem, **shared).history
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    plot_convergence(histories, optimum=known.optimum, ax=axes)
    axes.set_ylim(bottom=2e-7)  # A float32 objective resolves no less.
    axes.legend(loc="center right")
    axes.set_title("Logistic regression on avazu10k, dropout 0.3, l2 = 1e-5")
    figure.savefig(args.output, dpi=100)


if __name__ == "__main__":
    main()
