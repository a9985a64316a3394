"""Runs the experiments of Zheng and Kwok (2018) on LIBSVM files, or on a synthetic click log.

Raw results go to OUTPUT/DATA.EXPERIMENT.json. Plots and tables.md are then made from all the
results in that folder, so several commands can add to it. See docs/paper.md.
"""

import argparse
import dataclasses
import json
import sys
from pathlib import Path
from typing import Any

import jax
from paper_experiments import convergence, data, memory, plots, reference, tables, tracking
from paper_experiments.protocol import GRID_SIZE, Settings, default_l2s

EXPERIMENTS = {
    "lambda": convergence.l2_sweep,
    "dropout": convergence.dropout_sweep,
    "auc": convergence.auc_sweep,
    "memory": memory.measure,
    "tracking": tracking.track,
}


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, got {text}")
    return int(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("files", nargs="*", type=Path, help="LIBSVM files (default: a synthetic click log)")
    add("--output", type=Path, default=Path("build/paper"), help="default: %(default)s")
    add(
        "--experiments",
        nargs="+",
        choices=[*EXPERIMENTS, "reference"],
        default=list(EXPERIMENTS),
        help="default: all but reference, which is not the paper's",
    )
    add("--replot", action="store_true", help="run nothing; redraw from the saved results")
    add("--epochs", type=count, default=20, help="default: %(default)s")
    add("--repeats", type=count, default=5, help="default: %(default)s")
    add("--l2", nargs="+", type=float, help="λs (default: powers of ten near 10/n, 1/n, 0.1/n)")
    add("--dropout", nargs="+", type=float, default=[0.1, 0.3, 0.5], help="the dropout sweep's p")
    add("--chunk", type=count, default=GRID_SIZE, help="grid points run at once; fewer save memory")
    add(
        "--score-dtype",
        choices=["float32", "float64"],
        default="float32",
        help="precision of the exact logistic objective; runs are always in float64",
    )
    add("--adagrad-batch", type=count, default=64, help="also SSAG-Adagrad's; default: %(default)s")
    add("--tracking-steps", type=count, default=10_000, help="steps of a_t; default: %(default)s")
    add("--test", nargs="+", type=Path, help="a test file for each file (default: hold out 20%%)")
    add("--positive", nargs="+", type=float, default=[], help="the labels of the positive class")
    add("--scale-columns", action="store_true", help="divide columns by their largest magnitude")
    add("--raw-rows", action="store_true", help="do not scale rows to unit norm")
    args = parser.parse_args()

    names = [data.name_of(path) for path in args.files]
    if missing := [str(path) for path in args.files + (args.test or []) if not path.is_file()]:
        parser.error(f"no such file: {', '.join(missing)}")
    if len(set(names)) < len(names):
        parser.error("results are saved under the files' names, so these must differ")
    if args.test and len(args.test) != len(args.files):
        parser.error("--test needs one file for each training file")
    if not all(0 < l2 < float("inf") for l2 in args.l2 or ()):
        parser.error("--l2 must be positive and finite, since c = 2/λ")
    if not all(0 <= p < 1 for p in args.dropout):
        parser.error("--dropout must be at least 0 and below 1")
    if "reference" in args.experiments and not (names and set(names) <= set(reference.REFERENCES)):
        parser.error(f"reference results exist only for {', '.join(reference.REFERENCES)}")
    return args


def save(folder: Path, name: str, experiment: str, result: dict[str, Any]) -> None:
    path = folder / f"{name}.{experiment}.json"
    path.write_text(json.dumps({"data": name, **result}))
    print(f"Wrote {path}", file=sys.stderr)


def run_experiments(path: Path | None, test_path: Path | None, args: argparse.Namespace) -> None:
    if path is not None and "reference" in args.experiments:
        save(args.output, data.name_of(path), "reference", reference.reproduce(path))
    if not (chosen := [name for name in EXPERIMENTS if name in args.experiments]):
        return
    if path is None:
        rows = data.click_log()
    else:
        rows = data.load(
            path,
            test_path,
            positive=args.positive,
            scale_columns=args.scale_columns,
            unit_rows=not args.raw_rows,
        )
    settings = Settings(
        epochs=args.epochs,
        repeats=args.repeats,
        l2s=tuple(args.l2 or default_l2s(len(rows.y))),
        dropouts=tuple(args.dropout),
        chunk=args.chunk,
        score_dtype=args.score_dtype,
        adagrad_batch=args.adagrad_batch,
        tracking_steps=args.tracking_steps,
    )
    for name in chosen:
        result = EXPERIMENTS[name](rows, settings)
        save(args.output, rows.name, name, {"settings": dataclasses.asdict(settings), **result})


def report(folder: Path) -> None:
    results = {
        name: [json.loads(path.read_text()) for path in sorted(folder.glob(f"*.{name}.json"))]
        for name in (*EXPERIMENTS, "reference")
    }
    if not any(results.values()):
        raise ValueError(f"There are no results in {folder}.")
    plots.draw(results, folder)
    text = tables.render(results)
    (folder / "tables.md").write_text(text, encoding="utf-8")
    print(text)


def main() -> None:
    args = parse_arguments()
    jax.config.update("jax_enable_x64", True)
    try:
        if not args.replot:
            args.output.mkdir(parents=True, exist_ok=True)
            for k, path in enumerate(args.files or [None]):
                run_experiments(path, args.test and args.test[k], args)
        report(args.output)
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
