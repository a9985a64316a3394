"""The files that the command reads and writes. An output appears whole, or not at all."""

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
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.sparse

from noisyvr_jax._cli.model import TrainedModel
from noisyvr_jax.datasets._reader import MAX_FEATURES
from noisyvr_jax.datasets.svmlight import SvmlightData, read_svmlight
from noisyvr_jax.datasets.synthetic import make_click_log

_DEMO_ROWS, _DEMO_TEST_ROWS, _DEMO_COLUMNS = 2_000, 5_000, 2_000
_SUFFIXES = {"save": (".npz",), "plot": (".png", ".svg", ".pdf"), "predictions": ()}
_ROWS_PER_WRITE = 2**14


def read_data(args: argparse.Namespace) -> dict[str, SvmlightData]:
    """The set "train", and "test" if there is one."""
    if args.file is None:
        X, y = make_click_log(_DEMO_ROWS + _DEMO_TEST_ROWS, _DEMO_COLUMNS, seed=args.seed)
        parts = {"train": slice(_DEMO_ROWS), "test": slice(_DEMO_ROWS, None)}
        return {name: SvmlightData(X[rows], y[rows], True) for name, rows in parts.items()}
    train = read_svmlight(
        args.file, args.n_features, "auto" if args.zero_based is None else args.zero_based
    )
    if args.test is None:
        return {"train": train}
    test = read_like(args.test, train.X.shape[1], train.zero_based, "the training file")
    return {"train": train, "test": test}


def read_like(path: Path, width: int, zero_based: bool, source: str) -> SvmlightData:
    """Reads a file with the width and index base of `source`, and drops any later columns."""
    # A CSR matrix takes no memory for its width, so any index can be read and then dropped.
    data = read_svmlight(path, MAX_FEATURES, zero_based)
    if beyond := np.count_nonzero(data.X.indices >= width):
        message = f"ignoring entries beyond {source}'s {width:,} columns ({beyond:,})"
        warnings.warn(f"{path}: {message}", stacklevel=1)
    data.X.resize(len(data.y), width)
    return data


def check_outputs(args: argparse.Namespace) -> None:
    """Finds out before training whether the outputs can be written."""
    taken: dict[str, str] = {}
    for flag, suffixes in _SUFFIXES.items():
        if (path := getattr(args, flag)) is None:
            continue
        if fault := _why_unwritable(path, suffixes, inputs=(args.file, args.test, args.load)):
            raise ValueError(f"--{flag} {path}: {fault}")
        if (other := taken.setdefault(os.path.realpath(path), flag)) != flag:
            raise ValueError(f"--{flag} {path}: --{other} writes there too")
    if args.plot is not None:
        importlib.import_module("noisyvr_jax.plotting")


def save_predictions(path: Path, model: TrainedModel, X: scipy.sparse.csr_matrix) -> None:
    """A line a row: the label or value, and then any probabilities, in the classes' order."""
    with replacing(path) as file:
        for first in range(0, X.shape[0], _ROWS_PER_WRITE):
            z = model.scores(X[first : first + _ROWS_PER_WRITE])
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
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)


def _why_unwritable(
    path: Path, suffixes: Sequence[str], inputs: Sequence[Path | None]
) -> str | None:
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
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Opens a new file that takes the place of `path` once it is complete."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with _removed_on_signal(partial):
            with _create_with_permissions_of(target, partial) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def _create_with_permissions_of(old: Path, new: Path) -> Iterator[BinaryIO]:
    """Opens a new file, which nobody can read who could not read the old one."""
    old_stat = old.stat() if old.exists() else None
    opener = functools.partial(os.open, mode=0o666 if old_stat is None else 0o600)
    with open(new, "xb", opener=opener) as file:
        if old_stat is not None:
            mode = stat.S_IMODE(old_stat.st_mode)
            if new.stat().st_gid != old_stat.st_gid:
                try:
                    os.chown(new, -1, old_stat.st_gid)
                except PermissionError:
                    mode &= ~stat.S_IRWXG
            if new.stat().st_uid != old_stat.st_uid:
                with contextlib.suppress(PermissionError):
                    os.chown(new, old_stat.st_uid, -1)
            with contextlib.suppress(PermissionError):  # Some file systems have no modes.
                new.chmod(mode)
        yield file


@contextlib.contextmanager
def _removed_on_signal(path: Path) -> Iterator[None]:
    """Removes the file before SIGTERM or SIGHUP ends the process, which runs no `finally`."""

    def remove(number: int, frame: object) -> None:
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
