"""The LIBSVM loader on clean, untidy and malformed files."""

import bz2
import gzip
import io
import lzma
import os
import sys
import tarfile
import tracemalloc
import types
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from noisyvr_jax import _progress
from noisyvr_jax.datasets import svmlight
from noisyvr_jax.datasets.svmlight import load_svmlight, read_svmlight

SHARED = Path(__file__).resolve().parents[3] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the public files are absent")

CLEAN = "1 1:0.5 3:-2\n-1\n2.5 2:100\n"
DENSE = [[0.5, 0, -2], [0, 0, 0], [0, 100, 0]]
LABELS = [1, -1, 2.5]
COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress]
MANY_LINES = "".join(f"{i % 2} {i % 97 + 1}:{i} 200:1\n" for i in range(20_000)).encode()


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.svm"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def assert_is_clean_file(path):
    X, y = load_svmlight(path)
    assert X.toarray().tolist() == DENSE
    assert X.indices.tolist() == [0, 2, 1]
    assert y.tolist() == LABELS


def test_result_types(write):
    X, y = load_svmlight(str(write(CLEAN)))
    assert type(X) is scipy.sparse.csr_matrix
    assert X.dtype == y.dtype == np.float64
    assert X.indices.dtype == X.indptr.dtype == np.int32
    assert all(part.flags.writeable for part in (X.data, X.indices, X.indptr, y))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN + "\x1a",
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", " \n\n \n "),
        CLEAN.replace(" ", "\t"),
        CLEAN.replace(" ", "\u00a0"),
        CLEAN.replace("\n", "\n\ufeff"),
        "1 3:-2 1:0.5\n-1\n2.5 2:100\n",
        "1 qid:7 1:0.5 3:-2\n-1\tqid:7\n2.5 qid:8 2:100",
        "+1. 01:5E-1 +3:-.2e+1\n-1e0\n2.50 2:1e2\n",
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")),
        *(
            f"{mark}# données 上\r\n{CLEAN}".encode(f"utf-{bits}-{order}")
            for mark in ("", "\ufeff")
            for bits in (16, 32)
            for order in ("le", "be")
        ),
        CLEAN.replace("\n", "# café… 1:2\n").encode("cp1252"),
        CLEAN.replace("\n", " # 表示\n").encode("shift_jis"),
        CLEAN.replace("\n", " # a\u2028b\x85c\fd\n"),
    ],
)
def test_untidy_file_loads_like_a_clean_one(write, content):
    assert_is_clean_file(write(content))


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_compression_is_recognised_by_content(write, compress):
    assert_is_clean_file(write(compress(CLEAN.encode())))
    assert_is_clean_file(write(compress(CLEAN.encode("utf-16"))))
    assert_is_clean_file(write(CLEAN, "plain.gz"))


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_concatenated_and_padded_streams(write, compress):
    parts = CLEAN[:9].encode(), b"", CLEAN[9:].encode()
    assert_is_clean_file(write(b"".join(compress(part) + bytes(4) for part in parts)))


@pytest.mark.skipif(not Path("/dev/fd").is_dir(), reason="pipes have no path here")
def test_pipe():
    reader, writer = os.pipe()
    os.write(writer, gzip.compress(CLEAN.encode()))
    os.close(writer)
    assert_is_clean_file(f"/dev/fd/{reader}")
    os.close(reader)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:1 2:3", "column 2 is repeated"),
        ("1 2:1 5:1 02:3", "column 2 is repeated"),
        ("1 2:0,5", "'2:0,5' has a decimal comma"),
        ("1,5 2:0,5", "label '1,5' has a decimal comma"),
        ("1,5 2:1", "multilabel.*decimal comma"),
        ("1,2,3 2:0.5", "multilabel"),
        ("2:1 3:1", "no label"),
        ("1 2:nan", "NaN or infinity"),
        ("-Inf 2:1", "label '-Inf' is NaN or infinity"),
        ("1 2:1e999", "overflows"),
        *((f"1 1:1 {token}", "cut short") for token in ("2", "2:", ":2", "2:1e", "2:1e-", "2:-")),
        ("1 2: 3", "cut short"),
        ("1,0.5,3", "CSV"),
        ("label;age;height", "CSV"),
        ("1\t0.5\t3", "CSV"),
        ("1,1:0.5,2:3", "CSV"),
        ("cat 1:1", "label 'cat' is not a number"),
        ("1 2:3:4", "not a number"),
        ("1 2:1_0", "not a number"),
        *((f"1 {index}:1", "not a whole number") for index in ("-2", "2.0", "1e1", "age")),
        ("1 2:1 qid:3", "right after the label"),
        ("1 2:1\0\0\0", "binary data"),
        ("1 2147483648:1", "beyond the limit"),
        ("1 4294967297:1", "beyond the limit"),
        ("1 18446744073709551617:1", "beyond the limit"),
        pytest.param(f"1 {'9' * 5000}:1", "beyond the limit", id="5000 digits"),
        ("1 0:1 2147483647:1", "beyond the limit"),
        ("1 2000000000:1", "implausibly large.*n_features=2000000000"),
    ],
)
def test_malformed_line(write, line, cause):
    with pytest.raises(ValueError, match=rf"data\.svm, line 4: .*{cause}"):
        load_svmlight(write(f"# header\r\n\r\n1 1:1\r\n{line}\r\n1 1:1\r\n"))


@pytest.mark.parametrize(
    ("line", "options", "cause"),
    [
        (b"1 x:1", {}, "the index in 'x:1'"),
        (b"1 0:1", {"zero_based": False}, "index 0 in a file read as one-based"),
        (b"1 301:1", {"n_features": 300}, "index 301 is beyond n_features=300"),
        (b"1 0:1 300:1", {"n_features": 300}, "zero-based index 300 is beyond n_features=300"),
    ],
)
def test_line_number_deep_in_a_file(write, line, options, cause):
    with pytest.raises(ValueError, match=f"line 20002: {cause}"):
        load_svmlight(write(MANY_LINES + b"\n" + line + b"\n" + MANY_LINES), **options)


@pytest.mark.parametrize(
    "content", ["", "\n \n", "# nothing", "\ufeff", gzip.compress(b"", mtime=0)]
)
def test_empty_file(write, content):
    with pytest.raises(ValueError, match=r"data\.svm, line 1: the file is empty"):
        load_svmlight(write(content))


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_damaged_archive(write, compress):
    archive = compress(MANY_LINES[:100_000].rpartition(b"\n")[0] + b"\n")
    for size in (8, len(archive) // 2, len(archive) - 1):
        with pytest.raises(ValueError, match=r"data\.svm, line \d+ or later: .* truncated"):
            load_svmlight(write(archive[:size]))
    for position in (20, len(archive) // 2, len(archive) - 6):
        damaged = bytearray(archive)
        damaged[position] ^= 0x55
        for content in (damaged, archive + damaged):
            with pytest.raises(ValueError, match=r"archive is (corrupt|truncated)"):
                load_svmlight(write(content))


def test_garbled_line_in_a_corrupt_archive_is_blamed_on_the_archive(write):
    archive = gzip.compress(MANY_LINES, compresslevel=0).replace(b"200:1", b"200;1", 1)
    with pytest.raises(ValueError, match="archive is corrupt"):
        load_svmlight(write(archive))


def test_malformed_line_in_a_sound_archive_is_blamed_on_the_line(write):
    with pytest.raises(ValueError, match="line 1: the label 'x'"):
        load_svmlight(write(gzip.compress(b"x 1:1\n" + MANY_LINES)))


def test_unsupported_archives_are_named(write, tmp_path):
    with zipfile.ZipFile(tmp_path / "a", "w") as archive:
        archive.write(write(CLEAN))
    with tarfile.open(tmp_path / "b", "w:gz") as archive:
        archive.add(write(CLEAN))
    for name, kind in [("a", "zip"), ("b", "tar")]:
        with pytest.raises(ValueError, match=f"{kind} archive; extract it"):
            load_svmlight(tmp_path / name)


@pytest.mark.parametrize(
    ("content", "zero_based", "dense", "base"),
    [
        ("1 1:5", "auto", [[5]], False),
        ("1 1:5", True, [[0, 5]], True),
        ("1 1:5\n1 0:4", "auto", [[0, 5], [4, 0]], True),
        ("1\n2", "auto", [[0], [0]], False),
    ],
)
def test_index_base(write, content, zero_based, dense, base):
    data = read_svmlight(write(content), zero_based=zero_based)
    assert data.X.toarray().tolist() == dense
    assert data.zero_based is base


@pytest.mark.parametrize("index", [1_000_000, 2**24, 29_890_095, 2**25])
def test_hashed_columns_load(write, index):
    assert load_svmlight(write(f"1 {index}:1"))[0].shape == (1, index)


def test_more_entries_make_more_columns_plausible(write, monkeypatch):
    monkeypatch.setattr(svmlight, "_PLAUSIBLE_FEATURES", 1)
    assert load_svmlight(write("1 1:1 8:1"))[0].shape == (1, 8)
    with pytest.raises(ValueError, match="implausibly large"):
        load_svmlight(write("1 1:1 9:1"))


def test_n_features_sets_the_width_and_accepts_a_huge_index(write):
    assert load_svmlight(write(CLEAN), np.int64(10))[0].shape == (3, 10)
    X, _ = load_svmlight(write("1 2147483647:1"), n_features=2**31 - 1)
    assert X.indices.dtype == np.int32
    assert X.indices.tolist() == [2**31 - 2]


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("path", 0, TypeError),
        ("path", io.BytesIO(), TypeError),
        ("n_features", 3.0, TypeError),
        ("n_features", True, TypeError),
        ("n_features", 0, ValueError),
        ("n_features", 2**31, ValueError),
        ("zero_based", "yes", ValueError),
        ("zero_based", None, ValueError),
    ],
)
def test_bad_argument(write, name, value, error):
    with pytest.raises(error, match=f"{name} must be"):
        load_svmlight(**{"path": write(CLEAN), name: value})


def test_peak_memory_is_under_twice_the_result(write):
    path = write(("1 " + " ".join(f"{i}:1" for i in range(1, 22)) + "\n") * 15_000)
    tracemalloc.start()
    X, y = load_svmlight(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2 * sum(part.nbytes for part in (X.data, X.indices, X.indptr, y))


@pytest.mark.parametrize(
    ("place", "delay", "show", "visible"),
    [
        ("log", 0, None, False),
        ("terminal", 0, None, True),
        ("notebook", 0, None, True),
        ("terminal", 60, None, False),
        ("terminal", 0, False, False),
        ("log", 60, True, True),
    ],
)
def test_progress_bar(monkeypatch, capsys, place, delay, show, visible):
    shell = types.SimpleNamespace(kernel=object()) if place == "notebook" else None
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    monkeypatch.setattr(_progress, "_DELAY_SECONDS", delay)
    with _progress.progress_bar(2, show=show) as bar:
        bar.update(2)
    assert bool(capsys.readouterr().err) == visible


def test_loading_prints_only_in_a_terminal(write, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_DELAY_SECONDS", 0)
    load_svmlight(write(CLEAN))
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    load_svmlight(write(CLEAN))
    assert "data.svm" in capsys.readouterr().err


@needs_shared
class TestPublicFiles:
    def load(self, name):
        return load_svmlight(SHARED / "format" / name)

    @pytest.mark.parametrize(
        ("name", "shape", "total"),
        [("heart_scale", (270, 13), -666.4009), ("housing_scale", (506, 13), -1496.4078)],
    )
    def test_values(self, name, shape, total):
        X, _ = self.load(name)
        assert X.shape == shape
        assert X.sum() == pytest.approx(total, abs=1e-4)

    @pytest.mark.parametrize(
        ("name", "shape", "entries", "classes"),
        [
            ("agaricus.txt.test", (1611, 126), 35_442, {0, 1}),
            ("breast-cancer", (683, 10), 6830, {2, 4}),
            ("svmlight_classification.txt", (6, 21), 8, {1, 2, 3, 4}),
        ],
    )
    def test_classes(self, name, shape, entries, classes):
        X, y = self.load(name)
        assert (X.shape, X.nnz, set(y)) == (shape, entries, classes)

    def test_unsorted_row(self):
        X, _ = self.load("svmlight_invalid_order.txt")
        assert (X.indices.tolist(), X.data.tolist()) == ([1, 4, 14], [-5.2, 2.5, 1.5])

    @pytest.mark.parametrize(
        ("name", "message"),
        [
            ("svmlight_invalid.txt", "line 1: the label 'python'"),
            ("svmlight_multilabel.txt", "line 2: .*multilabel file"),
        ],
    )
    def test_errors(self, name, message):
        with pytest.raises(ValueError, match=message):
            self.load(name)
