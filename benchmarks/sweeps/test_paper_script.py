"""Every experiment of `benchmarks/paper.py` runs on a small file, and gives sensible figures."""

import json
import subprocess
import sys

import numpy as np
import pytest
from test_paper_benchmark import SCRIPT, write


def run(*arguments):
    command = [sys.executable, SCRIPT, *arguments]
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)


def test_every_experiment_runs_and_replots(tmp_path):
    train, test = write(tmp_path / "tiny.svm", 200, 20), write(tmp_path / "test.svm", 50, 15)
    output = tmp_path / "out"
    flags = "--positive 3 --epochs 3 --repeats 2 --l2 1e-2 --dropout 0.1 --chunk 5"
    done = run(train, "--test", test, "--output", output, *flags.split(), "--tracking-steps", 500)
    assert done.returncode == 0, done.stderr

    def read(experiment):
        return json.loads((output / f"tiny.{experiment}.json").read_text())

    for experiment, p in (("lambda", 0.3), ("dropout", 0.1)):
        (panel,) = read(experiment)["panels"]
        assert (panel["l2"], panel["p"], len(panel["curves"])) == (1e-2, p, 8)
        for label, curve in panel["curves"].items():
            gaps = np.array(curve["scores"])
            assert gaps.shape == (2, 3)
            assert gaps.min() > 0
            # In a run this short, one lucky seed can tune S-MISO to a first step well above 1.
            assert gaps[:, -1].max() < (0.2 if "S-MISO" in label else 0.02)
            assert len(curve["grid_objectives"]) == len(curve["grid"])
            assert curve["setting"] == curve["grid"][np.argmin(curve["grid_objectives"])]
    aucs = read("auc")["panels"][0]["curves"]
    assert set(aucs) == {"SGD", "IA-SGD", "SSAG", "IA-SSAG", "Adagrad", "SSAG-Adagrad"}
    assert min(np.min(curve["scores"]) for curve in aucs.values()) > 0.9
    sizes = read("memory")["bytes"]
    assert sizes["SSAG"] == pytest.approx(8 * 20, abs=32)
    assert sizes["S-SAGA"] == pytest.approx(8 * (200 + 20), abs=32)
    runs = read("tracking")["runs"]
    assert [tracked["slowdown"] for tracked in runs] == [1, 10, 100, 1000]
    for tracked, tolerance in ((runs[0], 0.3), (runs[-1], 0.02)):
        a, a_star = (np.array(tracked[name])[:, -1] for name in ("a", "a_star"))
        np.testing.assert_allclose(a, a_star, rtol=tolerance)

    figures = sorted(output.glob("paper-*.png"))
    assert len(figures) == 5
    for figure in figures:
        figure.unlink()
    assert run("--replot", "--output", output).stdout == done.stdout
    assert sorted(output.glob("paper-*.png")) == figures
