"""Loads files in the LIBSVM (SVMlight) text format."""

import numbers
import os
from array import array
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse

from noisyvr_jax._checks import InputError
from noisyvr_jax.datasets._reader import MAX_FEATURES, ParsedRows, TextFile, diagnose, parse_block

# Training allocates several vectors with one float per column. Without `n_features`, a file may
# therefore have this many columns, or this many for each of its entries if that is more.
_PLAUSIBLE_FEATURES = 2**25
_PLAUSIBLE_FEATURES_PER_ENTRY = 4


class SvmlightData(NamedTuple):
    """The contents of a LIBSVM file.

    Attributes:
        X: The examples, one per row.
        y: Their labels.
        zero_based: Whether the file's indices were read as starting from 0.
    """

    X: scipy.sparse.csr_matrix
    y: np.ndarray
    zero_based: bool


def load_svmlight(
    path: str | os.PathLike[str],
    n_features: int | None = None,
    zero_based: bool | Literal["auto"] = "auto",
) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
    r"""Loads a LIBSVM (SVMlight) file, plain or compressed with gzip, bzip2 or xz.

    A load that takes a while shows a progress bar in a terminal or a notebook.

    Args:
        path: The file. Its compression and encoding are recognised from its content.
        n_features: The number of columns. By default the largest index sets it, and an index
            that is implausibly large for the file is refused.
        zero_based: Whether indices start from 0 or from 1. With "auto" they start from 0 if the
            file has an index 0.

    Returns:
        A float64 CSR matrix with sorted columns and one row per example, and the float64 labels.

    Raises:
        ValueError: If the file is malformed, with its name, the line and the cause, or if an
            argument is out of range.
        TypeError: If an argument has the wrong type.
        OSError: If the file cannot be read.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "train.svm")
        ...     _ = path.write_text("+1 1:0.5 3:2\n-1 2:1\n")
        ...     X, y = nv.load_svmlight(path)
        >>> X.toarray()
        array([[0.5, 0. , 2. ],
               [0. , 1. , 0. ]])
        >>> y
        array([ 1., -1.])
    """
    X, y, _ = read_svmlight(path, n_features, zero_based)
    return X, y


def read_svmlight(
    path: str | os.PathLike[str],
    n_features: int | None = None,
    zero_based: bool | Literal["auto"] = "auto",
) -> SvmlightData:
    """Like `load_svmlight`, but also returns the index base, to read a test file with."""
    _check_arguments(path, n_features, zero_based)
    path = os.fsdecode(path)
    contents = _Contents()
    with TextFile(path) as file:
        for first_line, block in file.blocks():
            rows = parse_block(block)
            if rows is None:
                line, cause = diagnose(block)
                raise ValueError(f"{path}, line {first_line + line}: {cause}")
            contents.append(rows, first_line)
    if not contents.labels:
        raise ValueError(f"{path}, line 1: the file is empty, or has only blank lines and comments")

    zero_based = contents.zero_line is not None if zero_based == "auto" else bool(zero_based)
    if contents.zero_line is not None and not zero_based:
        cause = f"{path}, line {contents.zero_line}: index 0 in a file read as one-based"
        raise InputError(
            f"{cause} (zero_based=False)", f"{cause} (--zero-based reads every file from index 0)"
        )
    width = max(contents.max_index + zero_based, 1)
    if fault := _width_fault(width, n_features, len(contents.values)):
        index = f"{'zero-based ' if zero_based else ''}index {contents.max_index}"
        place = f"{path}, line {contents.max_line}: {index} "
        raise InputError(place + fault.format("n_features="), place + fault.format("--n-features "))
    X = contents.to_matrix(int(n_features or width), zero_based)
    return SvmlightData(X, np.frombuffer(contents.labels), zero_based)


def _check_arguments(path: object, n_features: object, zero_based: object) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a str or os.PathLike, got {type(path).__name__}")
    if n_features is not None:
        if isinstance(n_features, bool) or not isinstance(n_features, numbers.Integral):
            raise TypeError(f"n_features must be an integer or None, got {n_features!r}")
        if not 1 <= int(n_features) <= MAX_FEATURES:
            raise ValueError(f"n_features must be from 1 to {MAX_FEATURES}, got {n_features}")
    is_auto = isinstance(zero_based, str) and zero_based == "auto"
    if not (is_auto or isinstance(zero_based, bool | np.bool_)):
        raise ValueError(f"zero_based must be True, False or 'auto', got {zero_based!r}")


def _width_fault(width: int, n_features: int | None, n_entries: int) -> str | None:
    """Says what is wrong with an index that needs `width` columns, if anything is.

    Braces stand for the name of the argument `n_features`.
    """
    if width > MAX_FEATURES:
        return f"is beyond the limit of {MAX_FEATURES} columns"
    if n_features is not None:
        return f"is beyond {{}}{n_features}" if width > n_features else None
    if width > max(_PLAUSIBLE_FEATURES, _PLAUSIBLE_FEATURES_PER_ENTRY * n_entries):
        return (
            f"is implausibly large for a file with {n_entries} entries; "
            f"if it is right, pass {{}}{width} or more to accept it"
        )
    return None


class _Contents:
    """The rows read so far, in buffers that grow in place and become the result uncopied."""

    def __init__(self) -> None:
        self.labels, self.values = array("d"), array("d")
        self.lengths, self.indices = array("i"), array("i")
        self.zero_line: int | None = None  # The first line with an index 0.
        self.max_index, self.max_line = 0, 1

    def append(self, rows: ParsedRows, first_line: int) -> None:
        self.labels.frombytes(rows.labels.tobytes())
        self.values.frombytes(rows.values.tobytes())
        self.lengths.frombytes(rows.lengths.tobytes())
        self.indices.frombytes(rows.indices.tobytes())
        if not rows.indices.size:
            return
        lowest, highest = rows.indices.argmin(), rows.indices.argmax()
        if self.zero_line is None and rows.indices[lowest] == 0:
            self.zero_line = first_line + rows.line_of(lowest)
        if rows.indices[highest] > self.max_index:
            self.max_index = int(rows.indices[highest])
            self.max_line = first_line + rows.line_of(highest)

    def to_matrix(self, n_features: int, zero_based: bool) -> scipy.sparse.csr_matrix:
        indices = np.frombuffer(self.indices, np.int32)
        if not zero_based:
            indices -= 1
        fits_int32 = indices.size <= np.iinfo(np.int32).max
        indptr = np.zeros(len(self.labels) + 1, np.int32 if fits_int32 else np.int64)
        np.cumsum(np.frombuffer(self.lengths, np.int32), dtype=indptr.dtype, out=indptr[1:])
        return scipy.sparse.csr_matrix(
            (np.frombuffer(self.values), indices, indptr), shape=(len(self.labels), n_features)
        )
