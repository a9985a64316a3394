"""Parses a block of LIBSVM lines with array operations, without a Python loop over tokens."""

import re
from typing import NamedTuple

import numpy as np

MAX_FEATURES = 2**31 - 1

_COMMENT = re.compile(r"#.*")
_QUERY_ID = re.compile(r"(\n *[^ \n]+) +qid:[+-]?[0-9]+(?=[ \n])")
# Besides tabs and the like: DOS's end-of-file mark, no-break spaces and the byte-order mark,
# which `cat` also leaves in the middle of a file.
_BLANKS = "\t\v\f\x1a\u00a0\u202f\ufeff"
_ALPHABET = b"0123456789+-.eE: \n"
_SEPARATORS_TO_SPACES = bytes.maketrans(b":\n", b"  ")


class Rows(NamedTuple):
    """The rows of one block."""

    labels: np.ndarray
    lengths: np.ndarray  # The number of entries in each row.
    lines: np.ndarray  # The line of each row, counted from 0 within the block.
    indices: np.ndarray  # As written in the file, sorted within each row.
    values: np.ndarray

    def line_of(self, entry: np.integer) -> int:
        """Returns the line that holds an entry."""
        return int(np.repeat(self.lines, self.lengths)[entry])


def strip_extras(block: str) -> str:
    """Leaves labels, pairs and spaces on their lines, and adds a newline at either end."""
    text = f"\n{block}\n"
    if "#" in text:
        text = _COMMENT.sub("", text)
    for blank in _BLANKS:
        text = text.replace(blank, " ")
    if "q" in text:
        text = _QUERY_ID.sub(r"\1", text)
    return text


def parse_block(block: str) -> Rows | None:
    """Returns the rows in some whole lines, or None if any line is malformed."""
    text = strip_extras(block).encode()
    if text.translate(None, _ALPHABET):
        return None
    chars = np.frombuffer(text, np.uint8)
    spaced = text.translate(_SEPARATORS_TO_SPACES)

    # A field is one number. The colons beside it make it an index, a value or a label.
    in_field = np.frombuffer(spaced, np.uint8) != ord(" ")
    edges = np.flatnonzero(in_field[1:] != in_field[:-1])
    before, last = edges[0::2], edges[1::2]
    is_index = chars[last + 1] == ord(":")
    is_value = chars[before] == ord(":")
    n_colons = np.count_nonzero(chars == ord(":"))
    if not np.count_nonzero(is_index) == np.count_nonzero(is_value) == n_colons:
        return None
    if (is_index & is_value).any():
        return None

    # Every line that has fields starts with a label, and there are no other labels.
    line_starts = np.searchsorted(before, np.flatnonzero(chars == ord("\n")))
    fields_per_line = np.diff(line_starts)
    lines = np.flatnonzero(fields_per_line)
    label_fields = line_starts[lines]
    if not np.array_equal(label_fields, np.flatnonzero(~(is_index | is_value))):
        return None

    # An index is written without a point, an exponent or a minus.
    marks = (chars == ord(".")) | ((chars | 0x20) == ord("e")) | (chars == ord("-"))
    if is_index[np.searchsorted(last, np.flatnonzero(marks))].any():
        return None

    numbers = _parse_numbers(spaced)
    if numbers is None:
        return None
    index_fields = np.flatnonzero(is_index)
    indices, values = numbers[index_fields], numbers[index_fields + 1]
    if indices.max(initial=0) > MAX_FEATURES:
        return None
    lengths = (fields_per_line[lines] // 2).astype(np.int32)
    return _sort_columns(
        Rows(numbers[label_fields], lengths, lines, indices.astype(np.int32), values)
    )


def _parse_numbers(text: bytes) -> np.ndarray | None:
    """Returns the correctly rounded numbers in one line, or None unless all are finite."""
    if text.isspace():
        return np.empty(0)
    try:
        numbers = np.loadtxt([text.decode()], comments=None, ndmin=1)
    except ValueError:
        return None
    return numbers if np.isfinite(numbers).all() else None


def _sort_columns(rows: Rows) -> Rows | None:
    """Sorts each row by index, or returns None if a row repeats one."""
    keys = np.repeat(rows.lines.astype(np.int64) << 32, rows.lengths) + rows.indices
    if (keys[1:] > keys[:-1]).all():
        return rows
    order = np.argsort(keys)
    if not np.diff(keys[order]).all():
        return None
    return rows._replace(indices=rows.indices[order], values=rows.values[order])
