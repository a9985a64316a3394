"""`python -m noisyvr_jax`: trains on a LIBSVM file, or compares methods on synthetic data."""

import argparse
import math
import os
import sys
import warnings
from collections.abc import Iterable, Sequence

import jax

from noisyvr_jax._cli import data, epochs, flags, outputs
from noisyvr_jax.problems.certificate import why_uncertified
from noisyvr_jax.problems.objective import why_inexact
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.problem import Problem

_FAILED, _BAD_USAGE, _INTERRUPTED = 1, 2, 130
_TITLES = {"sgd": "SGD", "ssag": "SSAG", "ssaga": "S-SAGA", "smiso": "S-MISO"}


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command, and returns its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _tell("note", message)  # type: ignore[assignment,misc]
            return _run(flags.parse(argv))
    except KeyboardInterrupt:
        _tell("note", "interrupted")
        return _INTERRUPTED
    except flags.UsageError as error:
        print(f"error: {error} (see --help)", file=sys.stderr)
        return _BAD_USAGE
    except BrokenPipeError:  # As under `head`. Python would flush into the pipe again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        _tell("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except MemoryError:
        _tell("error", "out of memory")
    except (ValueError, ImportError, jax.errors.JaxRuntimeError) as error:
        _tell("error", error)
    return _FAILED


def _run(args: argparse.Namespace) -> int:
    outputs.check(args)
    sets = data.load(args)
    X, y, zero_based = sets["train"]
    penalty = L1(args.l1) if args.l1 else None
    problem = Problem(
        X,
        y,
        loss=args.loss,
        noise=args.noise,
        l2=args.l2,
        penalty=penalty,
        intercept=args.intercept,
    )
    if "test" in sets:
        data.check_test_labels(problem, sets["test"].y)
    if args.tol is not None and (reason := why_uncertified(problem._task)):
        raise ValueError(f"--tol needs a certificate, and this problem has none: {reason}")

    titles = [_TITLES.get(method, method) for method in args.methods]
    exact = why_inexact(problem._task) is None
    quantity = "objective" if exact else "sampled objective"
    print(f"{args.file or 'Synthetic click log'}: {len(y):,} rows, {X.shape[1]:,} columns")
    print(f"{args.loss} loss, noise={args.noise}, l2={args.l2:g}, l1={args.l1:g}\n")
    if len(titles) > 1:
        print(f"The {quantity} of each method:")
    _print_row("epoch", titles if len(titles) > 1 else [quantity])

    objectives, last, interrupted = _train(problem, args)
    if interrupted:
        kept = f"keeping epoch {len(objectives)}" if objectives else "no epoch had finished"
        _tell("note", f"interrupted; {kept}")
        if not objectives:
            return _INTERRUPTED
    histories = dict(zip(titles, zip(*objectives, strict=True), strict=True))
    if args.save:
        outputs.save_model(args.save, problem, last[0].params, histories[titles[0]], zero_based)
    if args.plot:
        # Only their distances from the minimum tell good methods apart.
        compare = len(titles) > 1 and exact and not interrupted
        optimum = epochs.estimate_optimum(problem, args) if compare else None
        outputs.save_plot(args.plot, histories, quantity, optimum)

    print()
    for name, rows in sets.items():
        measures, values = zip(*(data.score(problem, x.params, rows) for x in last), strict=True)
        cells = ("undefined" if math.isnan(x) else f"{x:.4f}" for x in values)
        _print_row(f"{name} {measures[0]}", cells)
    if interrupted:
        return _INTERRUPTED
    if args.tol is not None:
        _print_row("gap at most", (f"{x.gap:.2e}" for x in last))
        if not _certified(last, args.tol):
            _tell("note", f"--tol {args.tol:g} was not certified; raise --epochs")
    return 0


def _train(
    problem: Problem, args: argparse.Namespace
) -> tuple[list[list[float]], Sequence[epochs.Epoch], bool]:
    """Returns each epoch's objectives, each method's last epoch, and whether Ctrl-C came."""
    objectives: list[list[float]] = []
    last: Sequence[epochs.Epoch] = ()
    try:
        for row in zip(*(epochs.run(problem, name, args) for name in args.methods), strict=True):
            objectives, last = [*objectives, [x.objective for x in row]], row
            _print_row(len(objectives), (f"{x:#.7g}" for x in objectives[-1]))
            if args.tol is not None and _certified(last, args.tol):
                break
    except KeyboardInterrupt:
        return objectives, last, True
    return objectives, last, False


def _certified(row: Sequence[epochs.Epoch], tol: float) -> bool:
    return all(x.gap <= tol for x in row)


def _print_row(label: object, cells: Iterable[str]) -> None:
    print(f"{label:<14}", *(f"{cell:>17}" for cell in cells), flush=True)


def _tell(kind: str, message: object) -> None:
    print(f"{kind}: {flags.reword(str(message))}", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())
