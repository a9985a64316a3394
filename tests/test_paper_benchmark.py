"""Runs `benchmarks/paper.py` as a user would, on tiny files."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

SCRIPT = Path(__file__).resolve().parents[1] / "benchmarks" / "paper.py"


def write(path, rows, columns):
    """Three classes, of which the first two columns tell 3 from the rest."""
    rng = np.random.default_rng(rows)
    y = rng.integers(1, 4, rows)
    X = rng.random((rows, columns)) * (rng.random((rows, columns)) < 0.2)
    X[:, 0], X[:, 1] = y == 3, y != 3
    dump_svmlight_file(X, y, str(path), zero_based=False)
    return path


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "has 3 labels (1, 2, 3)"),
        ("--positive 7", "fall in one class"),
        ("--l2 0", "--l2 must be positive"),
        ("--experiments reference", "reference results exist only for"),
        ("--replot", "no results"),
    ],
)
def test_bad_input_is_explained(tmp_path, flags, message, monkeypatch, capsys, x64):
    """The script turns on float64, and the fixture turns it off again."""
    arguments = SCRIPT, write(tmp_path / "tiny.svm", 30, 5), "--output", tmp_path, *flags.split()
    monkeypatch.setattr(sys, "argv", list(map(str, arguments)))
    with pytest.raises(SystemExit) as caught:
        runpy.run_path(str(SCRIPT), run_name="__main__")
    assert caught.value.code
    assert message in f"{caught.value.code} {capsys.readouterr().err}"
