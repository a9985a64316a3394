"""The LIBSVM loader against scikit-learn's, and against a plain reference parser."""

import math
import random
import re
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_svmlight_file

from noisyvr_jax.datasets import _reader
from noisyvr_jax.datasets._reader import diagnose, parse_block
from noisyvr_jax.datasets.svmlight import load_svmlight

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"

numbers = st.one_of(
    st.builds(
        str.format,
        st.sampled_from(["{!r}", "{:+g}", "{:.6f}", "{:.18e}", "{:.30E}"]),
        st.floats(-1e308, 1e308),
    ),
    st.integers(-(10**25), 10**25).map(str),
    # Ties and near-ties between neighbouring floats, underflow, and a signed zero.
    st.sampled_from(
        ["9007199254740993", "9007199254740993.00000001", "2.4703282292062328e-324", "1e-999", "-0"]
    ),
)
rows = st.tuples(numbers, st.dictionaries(st.integers(0, 9) | st.integers(0, 2**24), numbers))


def assert_same_as_sklearn(path, **options):
    X, y = load_svmlight(path, **options)
    expected_X, expected_y = load_svmlight_file(str(path), **options)
    assert X.shape == expected_X.shape
    np.testing.assert_array_equal(X.indptr, expected_X.indptr)
    np.testing.assert_array_equal(X.indices, expected_X.indices)
    assert X.data.tobytes() == expected_X.data.tobytes()
    assert y.tobytes() == expected_y.tobytes()


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(rows, min_size=1, max_size=6),
    zero_based=st.sampled_from(["auto", True]),
    line_end=st.sampled_from(["\n", " \r\n", "\n\n", " # note\n"]),
    block_size=st.sampled_from([1, 30, 1000]),
)
def test_matches_sklearn(tmp_path_factory, rows, zero_based, line_end, block_size):
    lines = (
        " ".join([label, *(f"{index}:{pairs[index]}" for index in sorted(pairs))])
        for label, pairs in rows
    )
    path = tmp_path_factory.getbasetemp() / "generated.svm"
    path.write_bytes(line_end.join(lines).encode())
    with mock.patch.object(_reader, "BLOCK_SIZE", block_size):
        assert_same_as_sklearn(path, zero_based=zero_based)


@pytest.mark.skipif(not DATA.is_dir(), reason="the public files are absent")
@pytest.mark.parametrize("name", ["avazu10k", "housing", "polarity", "w8a"])
def test_real_data_matches_sklearn(name):
    assert_same_as_sklearn(DATA / f"{name}.svm.gz")


def reference_number(text):
    if "_" in text or not math.isfinite(float(text)):
        raise ValueError(text)
    return float(text)


def reference_row(tokens):
    label, *pairs = tokens
    if pairs and re.fullmatch(r"qid:[+-]?\d+", pairs[0]):
        del pairs[0]
    entries = {}
    for pair in pairs:
        index, value = pair.split(":")
        if not index.removeprefix("+").isdigit() or int(index) in entries or int(index) >= 2**31:
            raise ValueError(pair)
        entries[int(index)] = reference_number(value)
    return reference_number(label), sorted(entries.items())


def reference_parse(text):
    """Returns the rows by line, or the first malformed line."""
    rows = {}
    for number, line in enumerate(text.split("\n")):
        if tokens := line.partition("#")[0].split():
            try:
                rows[number] = reference_row(tokens)
            except ValueError:
                return number
    return rows


def mutated_block(rng):
    chars = list("1 1:0.5 3:-2e1 12:7\n-1 qid:4 9:1 2:.25\n\n+2.\n0 5:1 # note")
    pieces = [*"0129::  \n\t+-.eE,;#_x\0é", "", "", "", "qid:", "nan", "e999", "4294967297"]
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(chars) + 1)
        chars[start : start + rng.choice([0, 1, 1, 4])] = rng.choice(pieces)
    return "".join(chars)


def test_mutated_blocks_match_the_reference_parser(seed=0, n_blocks=10_000):
    rng = random.Random(seed)
    accepted = 0
    for _ in range(n_blocks):
        block = mutated_block(rng)
        expected, rows = reference_parse(block), parse_block(block)
        if rows is None:
            assert diagnose(block)[0] == expected, block
            continue
        accepted += 1
        entries = zip(rows.indices, rows.values, strict=True)
        assert expected == {
            line: (label, [next(entries) for _ in range(length)])
            for line, label, length in zip(rows.lines, rows.labels, rows.lengths, strict=True)
        }, block
    assert 0.1 < accepted / n_blocks < 0.9
