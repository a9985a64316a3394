"""The LIBSVM loader's three stages: text from a file, rows from text, and the cause of an error.

`TextFile` yields blocks of whole lines, whatever the compression, encoding and line ends.
`parse_block` parses one with array operations, and without a Python loop over tokens. Only if it
refuses a block does `diagnose` go through the lines, to say what is wrong.
"""

import bz2
import gzip
import io
import json
import lzma
import math
import os
import re
import zlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from noisyvr_jax._progress import progress_bar

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

MAX_FEATURES = 2**31 - 1

# Large enough to amortise NumPy's calls, small enough to keep its temporaries in cache.
BLOCK_SIZE = 1 << 16
_CHECKSUM_SEARCH_BYTES = 1 << 26
_UNSUPPORTED_SIGNATURES = {  # Name: (offset, bytes).
    "zip": (0, b"PK\x03\x04"),
    "zstd": (0, b"\x28\xb5\x2f\xfd"),
    "7z": (0, b"7z\xbc\xaf"),
    "tar": (257, b"ustar\x00"),
    "GNU tar": (257, b"ustar  \x00"),
}


class _BadBzip2Data(Exception):
    """Sets bad data apart from a failing disk, which also raises `OSError`."""


_ARCHIVE_ERRORS = (EOFError, gzip.BadGzipFile, zlib.error, lzma.LZMAError, _BadBzip2Data)


class TextFile:
    """A plain, gzip, bzip2 or xz text file, to be read once inside a `with` statement.

    An archive that turns out to be damaged leaves the statement as a `ValueError`.
    """

    def __init__(self, path: str) -> None:
        self._path = path
        self._line = 1

    def __enter__(self) -> "TextFile":
        self._file = open(self._path, "rb")
        self._stream = _decompress(self._file)
        self._bar = progress_bar(
            os.fstat(self._file.fileno()).st_size if self._file.seekable() else None,
            desc=os.path.basename(self._path),
            unit="B",
            unit_scale=True,
            leave=False,
        )
        return self

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        with self._file, self._stream, self._bar:
            if isinstance(error, ValueError) and self._stream is not self._file:
                # A damaged archive can yield garbled lines well before its checksum fails.
                error = self._damage_ahead()
        if isinstance(error, _ARCHIVE_ERRORS):
            state = "truncated" if isinstance(error, EOFError) else "corrupt"
            raise ValueError(
                f"{self._path}, line {self._line} or later: the archive is {state} ({error}); "
                "download or compress it again"
            ) from None

    def blocks(self) -> Iterator[tuple[int, str]]:
        """Yields the number of a block's first line, and its text with LF line ends."""
        head = self._stream.peek(512)
        for name, (offset, signature) in _UNSUPPORTED_SIGNATURES.items():
            if head.startswith(signature, offset):
                raise ValueError(f"{self._path}: this is a {name} archive; extract it first")
        # As in JSON, the first character is ASCII or a byte-order mark, and so tells the encoding.
        # Only comments may hold more than ASCII, so undecodable bytes can be replaced.
        # The wrapper closes the stream when it is dropped, so it has to outlive this generator.
        self._text = io.TextIOWrapper(self._stream, json.detect_encoding(head), errors="replace")
        while block := self._text.read(BLOCK_SIZE):
            block += self._text.readline()
            yield self._line, block
            self._line += block.count("\n")
            is_pipe = not self._file.seekable()
            self._bar.update(len(block) if is_pipe else self._file.tell() - self._bar.n)

    def _damage_ahead(self) -> Exception | None:
        try:
            for _ in range(_CHECKSUM_SEARCH_BYTES // BLOCK_SIZE):
                if not self._stream.read(BLOCK_SIZE):
                    break
        except _ARCHIVE_ERRORS as error:
            return error
        return None


def _decompress(file: io.BufferedReader) -> io.BufferedReader | gzip.GzipFile:
    head = file.peek(6)
    if head.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    if head.startswith(b"BZh"):
        return io.BufferedReader(_ConcatenatedStreams(file, bz2.BZ2Decompressor))
    if head.startswith(b"\xfd7zXZ"):
        return io.BufferedReader(_ConcatenatedStreams(file, lzma.LZMADecompressor))
    return file


class _ConcatenatedStreams(io.RawIOBase):
    """Decompresses bzip2 or xz streams that follow one another, as parallel compressors write.

    `bz2.open` and `lzma.open` take a damaged later stream for the end of the file, which would
    drop rows silently.
    """

    def __init__(
        self,
        file: io.BufferedReader,
        new_decompressor: Callable[[], bz2.BZ2Decompressor | lzma.LZMADecompressor],
    ) -> None:
        self._file = file
        self._new_decompressor = new_decompressor
        self._decompressor = new_decompressor()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer)
        data = b""
        while not data:
            compressed = b""
            if self._decompressor.eof:
                compressed = self._start_of_next_stream()
                if not compressed:
                    return 0
                self._decompressor = self._new_decompressor()
            elif self._decompressor.needs_input:
                compressed = self._file.read(BLOCK_SIZE)
                if not compressed:
                    raise EOFError("it ends before its end-of-stream marker")
            try:
                data = self._decompressor.decompress(compressed, len(view))
            except OSError as error:  # How bz2 reports bad data.
                raise _BadBzip2Data(error) from None
        view[: len(data)] = data
        return len(data)

    def _start_of_next_stream(self) -> bytes:
        """Skips the null bytes that may pad a stream."""
        start = self._decompressor.unused_data.lstrip(b"\0")
        while not start and (more := self._file.read(BLOCK_SIZE)):
            start = more.lstrip(b"\0")
        return start


_COMMENT = re.compile(r"#.*")
_QUERY_ID = re.compile(r"(\n *[^ \n]+) +qid:[+-]?[0-9]+(?=[ \n])")
# Besides tabs and the like: DOS's end-of-file mark, no-break spaces and the byte-order mark,
# which `cat` also leaves in the middle of a file.
_BLANKS = "\t\v\f\x1a\u00a0\u202f\ufeff"
_ALPHABET = b"0123456789+-.eE: \n"
_SEPARATORS_TO_SPACES = bytes.maketrans(b":\n", b"  ")


class ParsedRows(NamedTuple):
    """The rows of one block."""

    labels: np.ndarray
    lengths: np.ndarray  # The number of entries in each row.
    lines: np.ndarray  # The line of each row, counted from 0 within the block.
    indices: np.ndarray  # As written in the file, sorted within each row.
    values: np.ndarray

    def line_of(self, entry: np.integer) -> int:
        """Returns the line that holds an entry."""
        return int(np.repeat(self.lines, self.lengths)[entry])


def _strip_extras(block: str) -> str:
    """Leaves labels, pairs and spaces on their lines, and adds a newline at either end."""
    text = f"\n{block}\n"
    if "#" in text:
        text = _COMMENT.sub("", text)
    for blank in _BLANKS:
        text = text.replace(blank, " ")
    if "q" in text:
        text = _QUERY_ID.sub(r"\1", text)
    return text


def parse_block(block: str) -> ParsedRows | None:
    """Returns the rows in some whole lines, or None if any line is malformed."""
    text = _strip_extras(block).encode()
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
        ParsedRows(numbers[label_fields], lengths, lines, indices.astype(np.int32), values)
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


def _sort_columns(rows: ParsedRows) -> ParsedRows | None:
    """Sorts each row by index, or returns None if a row repeats one."""
    keys = np.repeat(rows.lines.astype(np.int64) << 32, rows.lengths) + rows.indices
    if (keys[1:] > keys[:-1]).all():
        return rows
    order = np.argsort(keys)
    if not np.diff(keys[order]).all():
        return None
    return rows._replace(indices=rows.indices[order], values=rows.values[order])


_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_NUMBER_PREFIX = re.compile(r"[+-]?(\.?|[0-9.]+[eE][+-]?)")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[+-]?[0-9.]*,[0-9]+([eE][+-]?[0-9]+)?")
_LABEL_LIST = re.compile(r"[+-]?[0-9]+(,[+-]?[0-9]+)+")
_INDEX = re.compile(r"\+?[0-9]+")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")
_FORMAT = "'label index:value index:value ...'"


def diagnose(block: str) -> tuple[int, str]:
    """Returns the first malformed line of a block, counted from 0, and the cause."""
    for number, line in enumerate(_strip_extras(block).split("\n")[1:]):
        tokens = [token for token in line.split(" ") if token]
        if tokens and (cause := _line_fault(tokens)):
            return number, cause
    raise AssertionError("The parser refused a block in which every line is well formed.")


def _line_fault(tokens: list[str]) -> str | None:
    label, *pairs = tokens
    line = " ".join(tokens)
    if _CONTROL_CHARACTER.search(line):
        return f"{_quote(line)} has control characters, as in binary data or coloured output"
    if ":" not in line and ("," in line or ";" in line or _is_table_row(tokens)):
        return f"{_quote(line)} looks like a row of a CSV file or table; expected {_FORMAT}"
    if ":" in label and ("," in label.partition(":")[0] or ";" in label):
        return f"{_quote(line)} is delimited like a CSV file; separate the tokens with spaces"
    return _label_fault(label, pairs) or _pairs_fault(pairs)


def _is_table_row(tokens: list[str]) -> bool:
    # Two numbers are more likely a label and a pair that was cut short.
    return len(tokens) > 2 and all(map(_NUMBER.fullmatch, tokens))


def _label_fault(label: str, pairs: list[str]) -> str | None:
    if ":" in label:
        return (
            f"there is no label before {_quote(label)}; "
            "unlabelled and multilabel files are not supported"
        )
    if _LABEL_LIST.fullmatch(label) and not any("," in pair for pair in pairs):
        cause = f"the labels {_quote(label)} make this a multilabel file, which is not supported"
        could_be_one_number = label.count(",") == 1 and not any("." in pair for pair in pairs)
        return f"{cause}; if that is a decimal comma, use a point" if could_be_one_number else cause
    fault = _number_fault(label)
    return fault and f"the label {_quote(label)} {fault}"


def _pairs_fault(pairs: list[str]) -> str | None:
    seen = set()
    for pair in pairs:
        index, colon, value = pair.partition(":")
        if index == "qid":
            return f"{_quote(pair)} must hold a whole number and come right after the label"
        if not (index and colon and value):
            return f"{_quote(pair)} is cut short or is not an index:value pair"
        if not _INDEX.fullmatch(index):
            return f"the index in {_quote(pair)} is not a whole number of 0 or more"
        column = float(index)  # Unlike int, float takes any number of digits.
        if column > MAX_FEATURES:
            return f"the index in {_quote(pair)} is beyond the limit of {MAX_FEATURES} columns"
        if fault := _number_fault(value):
            return f"the value in {_quote(pair)} {fault}"
        if column in seen:
            return f"column {column:.0f} is repeated"
        seen.add(column)
    return None


def _number_fault(text: str) -> str | None:
    if _NUMBER.fullmatch(text):
        return None if math.isfinite(float(text)) else "overflows float64 to infinity"
    if _NOT_FINITE.fullmatch(text):
        return "is NaN or infinity; numbers must be finite"
    if _DECIMAL_COMMA.fullmatch(text):
        return "has a decimal comma; use a point, and no thousands separator"
    if _NUMBER_PREFIX.fullmatch(text):
        return "is cut short"
    return "is not a number"


def _quote(text: str, limit: int = 40) -> str:
    return ascii(text if len(text) <= limit else f"{text[:limit]}...")
