"""Reads a file as blocks of whole lines, whatever its compression, encoding and line ends."""

import bz2
import gzip
import io
import json
import lzma
import os
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from noisyvr_jax._progress import progress_bar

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

    def readinto(self, buffer: Any) -> int:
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
                data = self._decompressor.decompress(compressed, len(buffer))
            except OSError as error:  # How bz2 reports bad data.
                raise _BadBzip2Data(error) from None
        buffer[: len(data)] = data
        return len(data)

    def _start_of_next_stream(self) -> bytes:
        """Skips the null bytes that may pad a stream."""
        start = self._decompressor.unused_data.lstrip(b"\0")
        while not start and (more := self._file.read(BLOCK_SIZE)):
            start = more.lstrip(b"\0")
        return start
