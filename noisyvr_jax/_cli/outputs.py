"""The files that the command writes. Each appears whole, or not at all."""

import argparse
import contextlib
import functools
import importlib
import os
import secrets
import signal
import stat
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from noisyvr_jax._cli.model import TrainedModel, stored
from noisyvr_jax.problems.problem import Problem

_SUFFIXES = {"save": (".npz",), "plot": (".png", ".svg", ".pdf"), "predictions": ()}
_ROWS_A_WRITE = 2**14


def check(args: argparse.Namespace) -> None:
    """Finds out before training whether the outputs can be written."""
    taken: dict[str, str] = {}
    for flag, suffixes in _SUFFIXES.items():
        if (path := getattr(args, flag)) is None:
            continue
        if fault := _fault(path, suffixes, inputs=(args.file, args.test, args.load)):
            raise ValueError(f"--{flag} {path}: {fault}")
        if (other := taken.setdefault(os.path.realpath(path), flag)) != flag:
            raise ValueError(f"--{flag} {path}: --{other} writes there too")
    if args.plot is not None:
        importlib.import_module("noisyvr_jax.plotting")


def save_model(
    path: Path, model: TrainedModel, problem: Problem, objective: Sequence[float]
) -> None:
    with _replacing(path) as file:
        np.savez_compressed(file, **stored(model, problem, objective))


def save_predictions(path: Path, model: TrainedModel, X: Any) -> None:
    """A line a row: the label or value, and then any probabilities, in the classes' order."""
    with _replacing(path) as file:
        for first in range(0, X.shape[0], _ROWS_A_WRITE):
            z = model.scores(X[first : first + _ROWS_A_WRITE])
            rows = np.column_stack([model.predictions(z), model.probabilities(z)]).tolist()
            file.write("".join(" ".join(map(_shortest, row)) + "\n" for row in rows).encode())


def _shortest(number: float) -> str:
    """Text that reads back as the same number."""
    return repr(number).removesuffix(".0")


def save_plot(
    path: Path, histories: Mapping[str, Sequence[float]], quantity: str, optimum: float | None
) -> None:
    from matplotlib.figure import Figure

    from noisyvr_jax.plotting import plot_convergence

    figure = Figure(layout="constrained")
    ylabel = quantity if optimum is None else f"{quantity} − its minimum"
    plot_convergence(histories, optimum=optimum, ylabel=ylabel, ax=figure.add_subplot())
    with _replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)


def _fault(path: Path, suffixes: Sequence[str], inputs: Sequence[Path | None]) -> str | None:
    if path.exists():
        if any(other and other.exists() and path.samefile(other) for other in inputs):
            return "it is an input, and will not be overwritten"
        if not path.is_file():
            return "it is not a regular file"
    if suffixes and path.suffix.lower() not in suffixes:
        return f"the name must end in {' or '.join(suffixes)}"
    folder = Path(os.path.realpath(path)).parent
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        return f"cannot write in {folder}: {error.strerror}"
    return None


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """Opens a new file that takes the place of `path` once it is complete."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with _removed_on_signal(partial):
            with _created_like(target, partial) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def _created_like(old: Path, new: Path) -> Iterator[BinaryIO]:
    """Opens a new file, which nobody can read who could not read the old one."""
    like = old.stat() if old.exists() else None
    opener = functools.partial(os.open, mode=0o666 if like is None else 0o600)
    with open(new, "xb", opener=opener) as file:
        if like is not None:
            mode = stat.S_IMODE(like.st_mode)
            if new.stat().st_gid != like.st_gid:
                try:
                    os.chown(new, -1, like.st_gid)
                except PermissionError:
                    mode &= ~stat.S_IRWXG
            if new.stat().st_uid != like.st_uid:
                with contextlib.suppress(PermissionError):
                    os.chown(new, like.st_uid, -1)
            with contextlib.suppress(PermissionError):  # Some file systems have no modes.
                new.chmod(mode)
        yield file


@contextlib.contextmanager
def _removed_on_signal(path: Path) -> Iterator[None]:
    """SIGTERM and SIGHUP still end the process. Left alone, they would run no `finally`."""

    def remove(number: int, frame: Any) -> None:
        path.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    numbers = [x for x in signal.Signals if x.name in ("SIGTERM", "SIGHUP")]
    may_handle = threading.current_thread() is threading.main_thread()
    with contextlib.ExitStack() as stack:
        for number in numbers:
            if may_handle and signal.getsignal(number) == signal.SIG_DFL:
                stack.callback(signal.signal, number, signal.signal(number, remove))
        yield
