"""`python -m noisyvr_jax`: trains on a LIBSVM file, scores a saved model, or compares methods."""

import argparse
import contextlib
import functools
import itertools
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import jax
import numpy as np
import scipy.sparse

from noisyvr_jax import _startup
from noisyvr_jax._checks import InputError
from noisyvr_jax._cli import files, flags, model
from noisyvr_jax._cli.model import TrainedModel
from noisyvr_jax._hashing import key_from
from noisyvr_jax.datasets.svmlight import SvmlightData
from noisyvr_jax.epochs.methods import TITLES
from noisyvr_jax.exact.certificate import why_uncertified
from noisyvr_jax.exact.evaluation import why_inexact
from noisyvr_jax.problems.losses import Huber
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.training import precision
from noisyvr_jax.training.arguments import check_classes_fit
from noisyvr_jax.training.fit import solve
from noisyvr_jax.training.precision import with_enough_digits
from noisyvr_jax.training.pruning import with_exact_zeros
from noisyvr_jax.training.result import Advice, Outcome, shortfall
from noisyvr_jax.tuning import calibration

_FAILED, _BAD_USAGE, _INTERRUPTED = 1, 2, _startup.INTERRUPTED
_FEW = 10  # Classes, or rows to a class. House prices have 5 rows to a label.
# A certificate can cost several epochs, so the next waits until the run is this much longer.
_CHECK_GROWTH = 1.25
_ADVICE = Advice(more="Pass a larger --epochs.", precision="set JAX_ENABLE_X64=1", l2="--l2")


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command, and returns its exit status."""
    try:
        _startup.finish()
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell("note", message)
            files.check_outputs(args := flags.parse(argv))
            return _train_and_score(args) if args.load is None else _score_saved(args)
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


def _score_saved(args: argparse.Namespace) -> int:
    saved = model.load(args.load)
    width, base = len(saved.coef), saved.zero_based if args.zero_based is None else args.zero_based
    paths = {"": args.file} | ({} if args.test is None else {"test": args.test})
    sets = {name: files.read_like(path, width, base, "the model") for name, path in paths.items()}
    last = list(sets)[-1]
    scored = {
        name: rows
        for name, rows in sets.items()
        if saved.can_score(
            rows.y, str(paths[name]), "the model", must=not args.predictions or name != last
        )
    }
    print(f"{args.file}: {len(sets[''].y):,} rows")
    print(f"{args.load}: {saved.loss.name} loss, {width:,} columns\n")
    if args.predictions:
        files.save_predictions(args.predictions, saved, sets[last].X)
    _print_scores([saved], scored)
    return 0


def _train_and_score(args: argparse.Namespace) -> int:
    sets = files.read_data(args)
    X, y, zero_based = sets["train"]
    problem_of = functools.partial(
        Problem,
        y=y,
        loss=args.loss or default_loss(y),
        noise=args.noise,
        l2=args.l2,
        penalty=L1(args.l1) if args.l1 else None,
        intercept=args.intercept,
    )
    problem = problem_of(X)
    check_classes_fit(problem)
    if calibration.needs_delta(args.loss):
        problem = problem.replace(loss=Huber(calibration.estimate_delta(problem)))
    to_predict = sets.get("test", sets["train"]).X
    untrained = TrainedModel.from_params(problem, problem.init_params(), zero_based)
    if "test" in sets and not untrained.can_score(
        sets["test"].y, "the test file", "the training file", must=not args.predictions
    ):
        del sets["test"]
    if args.tol is not None and (reason := why_uncertified(problem)):
        reason = reason if args.l2 else "it needs --l2 above 0"
        raise ValueError(f"--tol needs a certificate, and this problem has none: {reason}")

    exact = why_inexact(problem) is None
    quantity = "objective" if exact else "sampled objective"
    print(f"{args.file or 'Synthetic click log'}: {len(y):,} rows, {X.shape[1]:,} columns")
    print(f"{problem.loss} loss, noise={args.noise}, l2={args.l2:g}, l1={args.l1:g}\n")

    def problem_for_attempt(X: scipy.sparse.csr_matrix) -> Problem:
        """The problem, which is built again if the attempt has turned on x64."""
        if jax.dtypes.canonicalize_dtype(float) == problem.dtype:
            return problem
        _tell("note", "float32 has too few digits for this data; starting again in float64")
        return problem_of(X, loss=problem.loss)

    runs, interrupted = _run_methods(problem_for_attempt, X, args, quantity)
    if not runs:
        return _INTERRUPTED
    histories = {title: run.objectives for title, run in runs.items()}
    for run in runs.values():
        run.finish()
    models = [TrainedModel.from_params(problem, run.params, zero_based) for run in runs.values()]
    if args.save:
        (run,) = runs.values()
        with files.replacing(args.save) as file:
            model.save(file, models[0], problem, run.objectives)
    if args.predictions:
        files.save_predictions(args.predictions, models[0], to_predict)
    if args.plot:
        # Only their distances from the minimum tell good methods apart.
        optimum = None
        if len(runs) > 1 and exact and not interrupted:
            optimum = float(
                problem.objective(solve(problem, key=key_from(args.seed)).result.params)
            )
        files.save_plot(args.plot, histories, quantity, optimum)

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


def default_loss(y: np.ndarray) -> str:
    """The loss where none is named. Amounts taken for classes would give a useless model."""
    labels = np.unique(y)
    are_numbered = not np.any(labels % 1) and np.ptp(labels) < 2 * len(labels)
    if len(labels) > max(_FEW, len(y) / _FEW) and not are_numbered:
        raise ValueError(
            f"the file has {len(labels):,} different labels in {len(y):,} rows, so they look like "
            "real targets. Pass --loss squared for those, or --loss softmax if they are classes."
        )
    return "softmax" if len(labels) > 2 else "logistic"


class _MethodRun:
    """One method's run, recorded after each epoch or Newton step so that Ctrl-C loses nothing.

    Attributes:
        objectives: F after each epoch, or an estimate from the same perturbations at each.
            The last is that of `params`.
        params: The model, as NumPy arrays; not set until an epoch has finished.
        gap: The last certified bound on F − F*.
        shortfall: Why the run did not converge, if it was asked to.
    """

    def __init__(
        self, method: str, args: argparse.Namespace, show: Callable[[int | str, float], None]
    ) -> None:
        self._method, self._args, self._show = method, args, show
        self.objectives: list[float] = []
        self.params: Params
        self.gap = math.inf
        self.shortfall: str | None = None

    def run(
        self, problem_of: Callable[[scipy.sparse.csr_matrix], Problem], X: scipy.sparse.csr_matrix
    ) -> None:
        """Trains on `problem_of(X)`. If float32 is not enough, it starts again from epoch 1."""
        outcome = with_enough_digits(lambda X: self._attempt(problem_of(X)), X, self._args.noise)
        if outcome.result.diverged or not math.isfinite(self.objectives[-1]):
            raise ValueError(
                f"the run diverged in epoch {len(self.objectives)}. Scale the features and labels "
                "to moderate values, or try another --method."
            )
        self.params = jax.device_get(outcome.result.params)
        self.shortfall = shortfall(outcome, _ADVICE)

    def finish(self) -> None:
        """Makes `params` the model to predict with. Its objective may be a little higher."""
        if calibration.needs_clean_intercept(self._problem):
            self.params = calibration.with_clean_intercept(self._problem, self.params)
            self.objectives = [*self.objectives[:-1], float(self._problem.objective(self.params))]
            self._show("final", self.objectives[-1])

    def _attempt(self, problem: Problem) -> Outcome:
        args, key = self._args, key_from(self._args.seed)
        self._problem, self.objectives, next_check = problem, [], 1
        exact = why_inexact(problem) is None
        sampling_key = None if exact else jax.random.fold_in(key, 1)

        def observe(params: Params) -> bool:
            nonlocal next_check
            objective = float(problem.objective(params, key=sampling_key))
            self.objectives, self.params = [*self.objectives, objective], params
            if not math.isfinite(objective):
                return True
            self._show(len(self.objectives), objective)
            if args.tol is None or args.epochs is None or len(self.objectives) < next_check:
                return False
            next_check = math.ceil(len(self.objectives) * _CHECK_GROWTH)
            return bool(problem.gap_bound(params) <= args.tol)

        outcome = solve(
            problem,
            self._method,
            key=key,
            epochs=args.epochs,
            batch_size=args.batch_size,
            tol=args.tol if args.epochs is None else None,  # Newton steps would add to --epochs.
            progress=False,
            observer=observe,
        )
        outcome = with_exact_zeros(problem, precision.with_digits_checked(problem, outcome), key)
        answer = outcome.result.params
        if self.objectives and not np.array_equal(answer.coef, self.params.coef, equal_nan=True):
            # Newton steps or pruning have moved it since the last epoch.
            self.objectives[-1] = float(problem.objective(answer, key=sampling_key))
            self._show("final", self.objectives[-1])
        if args.tol is not None:
            self.gap = float(problem.gap_bound(outcome.result.params))
        return outcome


def _run_methods(
    problem_of: Callable[[scipy.sparse.csr_matrix], Problem],
    X: scipy.sparse.csr_matrix,
    args: argparse.Namespace,
    quantity: str,
) -> tuple[dict[str, _MethodRun], bool]:
    """Prints the objectives. Returns the runs that have a model, and whether Ctrl-C came."""
    alone, interrupted = len(args.methods) == 1, False

    def show(label: object, objective: float) -> None:
        if alone:
            _print_row(label, [f"{objective:#.7g}"])

    runs = {TITLES.get(name, name): _MethodRun(name, args, show) for name in args.methods}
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


def _print_scores(models: list[TrainedModel], sets: dict[str, SvmlightData]) -> None:
    for name, rows in sets.items():
        scores = [x.metric(rows.X, rows.y) for x in models]
        cells = ("undefined" if math.isnan(x) else f"{x:.4f}" for _, x in scores)
        _print_row(f"{name} {scores[0][0]}".strip(), cells)


def _print_row(label: object, cells: Iterable[str]) -> None:
    print(f"{label:<14}", *(f"{cell:>17}" for cell in cells), flush=True)


def _tell(kind: str, message: object) -> None:
    text = message.for_command if isinstance(message, InputError) else str(message)
    print(f"{kind}:", *text.splitlines(), file=sys.stderr)


def _use_compilation_cache() -> None:
    """Turns on JAX's persistent cache, unless the user has chosen a place or there is none."""
    with contextlib.suppress(OSError, RuntimeError):
        if not jax.config.jax_compilation_cache_dir:
            home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
            (folder := Path(home, "noisyvr_jax")).mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


if __name__ == "__main__":
    if jax.config.jax_enable_compilation_cache:
        _use_compilation_cache()
    sys.exit(main())
