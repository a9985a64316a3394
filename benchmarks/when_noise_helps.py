"""Compares tuned L2 with tuned dropout on real data, clean and with features missing.

It prints the tables of docs/when-noise-helps.md, and can draw its plot. Nothing is timed.
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.stats
from matplotlib.figure import Figure
from noise_experiments.measurement_error import effects
from noise_experiments.nested import FOLDS, MISSING, Data, Scores, compare
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import StandardScaler
from speed_measures.tables import Rows, print_table
from tqdm import tqdm

import noisyvr_jax as nv

# The file, its scaling, the measure, and the largest and the least power of ten for `l2`.
SETS = {
    "polarity, counts": ("polarity", None, "Accuracy", -2, -5),
    "polarity, TF-IDF": ("polarity", TfidfTransformer(), "Accuracy", -3, -6),
    "news20, counts": ("news20", None, "Accuracy", -2, -5),
    "news20, TF-IDF": ("news20", TfidfTransformer(), "Accuracy", -4, -7),
    "sms, counts": ("sms", None, "Accuracy", -2, -7),
    "avazu10k": ("avazu10k", None, "AUC", -1, -6),
    "w8a": ("w8a", None, "AUC", -2, -6),
    "a9a": ("a9a", None, "Accuracy", -1, -5),
    "covtype15k": ("covtype15k", StandardScaler(), "Accuracy", 0, -6),
    "housing": ("housing", StandardScaler(), "R²", 1, -4),
}
SHARES = ("Clean", "A quarter missing", "Half missing")


def load(name: str, folder: Path) -> Data:
    file, scaler, measure, largest, least = SETS[name]
    X, y = nv.load_svmlight(folder / f"{file}.svm.gz")
    X = X.toarray() if isinstance(scaler, StandardScaler) else X
    return Data(X, y, measure, 10.0 ** np.arange(largest, least - 1, -1), scaler)


def gains(scores: Scores) -> tuple[np.ndarray, np.ndarray]:
    """The mean gain of noise over L2 in points, and its standard error, for each share missing."""
    differences = 100 * (scores.noise - scores.l2)
    return differences.mean(axis=0), scipy.stats.sem(differences)


def table(found: dict[str, Scores], k: int) -> Rows:
    def cell(scores: np.ndarray) -> str:
        return f"{100 * scores[:, k].mean():.1f} ± {100 * scipy.stats.sem(scores[:, k]):.1f}"

    for name, scores in found.items():
        gain, error = (x[k] for x in gains(scores))
        is_clear = abs(gain) > scipy.stats.t.ppf(0.975, FOLDS - 1) * error
        row = {"Data": name, "Measure": SETS[name][2], "L2": cell(scores.l2)}
        row |= {"Dropout": cell(scores.noise), "Gain": f"{gain:+.2f} ± {error:.2f}"}
        row |= {"Outcome": ("Win" if gain > 0 else "Loss") if is_clear else "Tie"}
        row |= {"Rate": f"{np.median(scores.rates[:, k]):g}"}
        yield row | ({"Not rescaled": cell(scores.unscaled)} if MISSING[k] else {})


def draw(found: dict[str, Scores], path: Path) -> None:
    figure = Figure((7, 4), layout="constrained")
    axes, places = figure.add_subplot(), np.arange(len(found))
    means, errors = np.transpose([gains(x) for x in found.values()], (1, 2, 0))
    for k, share in enumerate(SHARES):
        axes.barh(places + 0.27 * (k - 1), means[k], 0.27, xerr=errors[k], label=share)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(places, list(found))
    axes.invert_yaxis()
    axes.set_xlabel("Points gained by tuned dropout over tuned L2, ± a standard error")
    axes.legend(title="Test features")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the real data sets, NAME.svm.gz")
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS), metavar="NAME")
    parser.add_argument("--plot", type=Path, help="where to draw the gains")
    args = parser.parse_args()
    found = {name: compare(load(name, args.data)) for name in tqdm(args.sets, unit="set")}
    for k, share in enumerate(SHARES):
        print(f"\n{share}\n")
        print_table(table(found, k))
    print(f"\n{effects.__doc__}\n")
    print_table(effects())
    if args.plot:
        draw(found, args.plot)


if __name__ == "__main__":
    main()
