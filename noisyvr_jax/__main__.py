"""`python -m noisyvr_jax`: trains on a LIBSVM file, scores a saved model, or compares methods."""

import argparse
import functools
import itertools
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax

from noisyvr_jax import _startup
from noisyvr_jax._checks import InputError
from noisyvr_jax._cli import cache, data, epochs, flags, model, outputs
from noisyvr_jax.datasets.svmlight import SvmlightData
from noisyvr_jax.epochs.methods import TITLES
from noisyvr_jax.exact.certificate import why_uncertified
from noisyvr_jax.exact.kinds import why_inexact
from noisyvr_jax.problems.losses import Huber
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.problem import Problem, task_of
from noisyvr_jax.training.arguments import check_classes_fit
from noisyvr_jax.tuning import delta

_FAILED, _BAD_USAGE, _INTERRUPTED = 1, 2, _startup.INTERRUPTED


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command, and returns its exit status."""
    try:
        _startup.finish()
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            outputs.check(args := flags.parse(argv))
            return _run(args) if args.load is None else _run_saved(args)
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


def _run_saved(args: argparse.Namespace) -> int:
    saved = model.load(args.load)
    width, base = len(saved.coef), saved.zero_based if args.zero_based is None else args.zero_based
    paths = {"": args.file} | ({} if args.test is None else {"test": args.test})
    sets = {name: data.read_like(path, width, base, "the model") for name, path in paths.items()}
    last = list(sets)[-1]
    scored = {
        name: rows
        for name, rows in sets.items()
        if data.can_score(
            saved, rows.y, str(paths[name]), "the model", must=not args.predictions or name != last
        )
    }
    print(f"{args.file}: {len(sets[''].y):,} rows")
    print(f"{args.load}: {saved.loss.name} loss, {width:,} columns\n")
    if args.predictions:
        outputs.save_predictions(args.predictions, saved, sets[last].X)
    _print_scores([saved], scored)
    return 0


def _run(args: argparse.Namespace) -> int:
    sets = data.load(args)
    X, y, zero_based = sets["train"]
    problem_of = functools.partial(
        Problem,
        y=y,
        loss=args.loss or data.loss_for(y),
        noise=args.noise,
        l2=args.l2,
        penalty=L1(args.l1) if args.l1 else None,
        intercept=args.intercept,
    )
    problem = problem_of(X)
    check_classes_fit(task_of(problem))
    if delta.is_wanted(args.loss):
        problem = problem.replace(loss=Huber(delta.of_problem(problem)))
    to_predict = sets.get("test", sets["train"]).X
    blank = model.of(problem, problem.init_params(), zero_based)
    if "test" in sets and not data.can_score(
        blank, sets["test"].y, "the test file", "the training file", must=not args.predictions
    ):
        del sets["test"]
    if args.tol is not None and (reason := why_uncertified(task_of(problem))):
        reason = reason if args.l2 else "it needs --l2 above 0"
        raise ValueError(f"--tol needs a certificate, and this problem has none: {reason}")

    exact = why_inexact(task_of(problem)) is None
    quantity = "objective" if exact else "sampled objective"
    print(f"{args.file or 'Synthetic click log'}: {len(y):,} rows, {X.shape[1]:,} columns")
    print(f"{problem.loss} loss, noise={args.noise}, l2={args.l2:g}, l1={args.l1:g}\n")

    def problem_in_force(X: Any) -> Problem:
        if jax.dtypes.canonicalize_dtype(float) == task_of(problem).dtype:
            return problem
        _tell("note", "float32 has too few digits for this data; starting again in float64")
        return problem_of(X, loss=problem.loss)

    runs, interrupted = _train(problem_in_force, X, args, quantity)
    if not runs:
        return _INTERRUPTED
    histories = {title: run.objectives for title, run in runs.items()}
    for run in runs.values():
        run.finish()
    models = [model.of(problem, run.params, zero_based) for run in runs.values()]
    if args.save:
        outputs.save_model(args.save, models[0], problem, *(x.objectives for x in runs.values()))
    if args.predictions:
        outputs.save_predictions(args.predictions, models[0], to_predict)
    if args.plot:
        # Only their distances from the minimum tell good methods apart.
        compare = len(runs) > 1 and exact and not interrupted
        optimum = epochs.estimate_optimum(problem, args) if compare else None
        outputs.save_plot(args.plot, histories, quantity, optimum)

    print()
    _print_scores(models, sets)
    if interrupted:
        return _INTERRUPTED
    if args.tol is not None:
        _print_row("gap at most", (f"{run.gap:.2e}" for run in runs.values()))
    for run in runs.values():
        if run.shortfall is not None:
            _tell("note", run.shortfall)
        elif args.tol is not None and not run.gap <= args.tol:
            _tell("note", f"--tol {args.tol:g} was not certified; raise --epochs, or leave it out")
    return 0


def _train(
    problem_of: Callable[[Any], Problem], X: Any, args: argparse.Namespace, quantity: str
) -> tuple[dict[str, epochs.Watch], bool]:
    """Prints the objectives. Returns the runs that have a model, and whether Ctrl-C came."""
    alone, interrupted = len(args.methods) == 1, False

    def show(label: object, objective: float) -> None:
        if alone:
            _print_row(label, [f"{objective:#.7g}"])

    runs = {TITLES.get(name, name): epochs.Watch(name, args, show) for name in args.methods}
    if not alone:
        print(f"The {quantity} of each method:")
    _print_row("epoch", [quantity] if alone else runs)
    try:
        for run in runs.values():
            run.run(problem_of, X)
    except KeyboardInterrupt:
        runs, interrupted = {title: run for title, run in runs.items() if run.objectives}, True
        kept = [len(run.objectives) for run in runs.values()]
        _tell(
            "note",
            "interrupted; " + (f"keeping epoch {kept[-1]}" if kept else "no epoch had finished"),
        )
    if not alone:
        for epoch, row in enumerate(itertools.zip_longest(*(x.objectives for x in runs.values()))):
            _print_row(epoch + 1, ("" if x is None else f"{x:#.7g}" for x in row))
    return runs, interrupted


def _print_scores(models: list[model.TrainedModel], sets: dict[str, SvmlightData]) -> None:
    for name, rows in sets.items():
        scores = [data.score(x, rows) for x in models]
        cells = ("undefined" if math.isnan(x) else f"{x:.4f}" for _, x in scores)
        _print_row(f"{name} {scores[0][0]}".strip(), cells)


def _print_row(label: object, cells: Iterable[str]) -> None:
    print(f"{label:<14}", *(f"{cell:>17}" for cell in cells), flush=True)


def _tell(kind: str, message: object) -> None:
    text = message.for_command if isinstance(message, InputError) else str(message)
    print(f"{kind}:", *text.splitlines(), file=sys.stderr)


def _show_warning(message: Warning | str, *ignored: Any) -> None:
    _tell("note", message)


if __name__ == "__main__":
    if jax.config.values["jax_enable_compilation_cache"]:
        cache.turn_on()
    sys.exit(main())
